"""The geometry and coefficients of the cells that are computed on: the problem's, and any layer's."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from .._host import namespace, take
from .._values import assign, cell_labels, per_cell
from ..basis import Basis, Cell, PlaneWaves
from ..basis.protocol import Profile
from ..boundary import Condition, Dirichlet, Flux, Open, Penalty
from ..functions import Function
from ..mesh import geometry
from ..mesh.geometry import AnyArray
from ..problem import Problem
from ..quadrature import cell_rule, face_rule
from .layer import ANGLE, Layer


class Domain:
    """A view of a problem. Cells and faces are chosen by concrete indices; results may be traced.

    Attributes:
        parent: For each cell, the problem's cell that it is or continues.
        inside: For each of the problem's cells, its index here.
        physical: Whether each cell is one of the problem's.
    """

    def __init__(self, problem: Problem, layer: Layer | None) -> None:
        self.problem, self.layer = problem, layer
        self.mesh = problem.mesh if layer is None else layer.derived.apply(problem.mesh)
        self.topology, self.dim = self.mesh._topology, self.mesh.dim
        self.moved = self.mesh._moved is not None
        everywhere = np.arange(self.topology.n_cells)
        self.parent: NDArray = layer.derived.parent if layer else everywhere
        self.inside: NDArray = layer.inside if layer else everywhere
        self.physical = np.isin(everywhere, self.inside) if layer else np.ones(len(everywhere), bool)

    @cached_property
    def centres(self) -> AnyArray:
        return self.mesh.centres

    def corners(self, cells: NDArray) -> Float[Array, "cells pieces corners d"]:
        """Measured from each cell's centre."""
        return take(self.mesh.points, self.topology.pieces[cells]) - take(self.centres, cells)[:, None, None]

    def diameters(self, cells: NDArray) -> Float[Array, " cells"]:
        return geometry.diameters(self.corners(cells)) if self.moved else self.topology.diameters[cells]

    def side_rule(self, faces: NDArray, side: Any, orders: tuple[int, ...], parts: int = 1) -> tuple:
        """Points from the centre of the cell on `side` (0 or 1), weights, and its outward normals."""
        corners = take(self.mesh.points, self.topology.face_nodes[faces, side])
        corners = corners - take(self.centres, self.topology.face_cells[faces, side])[:, None]
        return face_rule(corners, self.topology.face_sign[faces] * (1 - 2 * side), orders, parts)

    def place(
        self, cells: NDArray, offsets: Float[Array, "*cells q d"], classes: NDArray | None = None
    ) -> Array:
        """The points on `cells` that lie at `offsets`, or `offsets[classes]`, from their centres."""
        # The barrier stops XLA from evaluating users' functions at compile time, which is slow.
        centres, offsets = jax.lax.optimization_barrier((take(self.centres, cells), offsets))
        return centres[..., None, :] + (offsets if classes is None else take(offsets, classes))

    def a(self, cells: NDArray) -> AnyArray:
        """ħ/2m."""
        mass = per_cell(self.problem.mass, self.problem.mesh._topology, self.parent[cells])
        return self.problem.hbar / (2 * mass)

    def constant_potential(self, cells: NDArray) -> Array:
        """V/ħ, where it is no function."""
        problem = self.problem
        return per_cell(problem.potential, problem.mesh._topology, self.parent[cells]) / problem.hbar

    def potential_at(self, points: Float[Array, "*batch d"]) -> Array:
        """V/ħ from a function. A layer continues the values at the edge of the domain."""
        if self.layer is not None:
            nodes = self.problem.mesh.points[np.unique(self.problem.mesh._topology.pieces)]
            low, high = nodes.min(0), nodes.max(0)
            points = jnp.clip(points, low + 1e-12 * (high - low), high - 1e-12 * (high - low))
        return self.problem.potential.at(points) / self.problem.hbar

    def cells(
        self, cells: NDArray, basis: Basis, duration: Any, orders: tuple[int, ...] | None = None
    ) -> Cell:
        """What a basis needs to know. With `orders`, a potential function is also sampled."""
        problem, n, profile = self.problem, len(cells), None
        if isinstance(problem.potential, Function):
            centres = take(self.centres, cells)
            potential = self.potential_at(centres)
            if orders is not None and basis._follows_potential:
                offsets, weights = cell_rule(self.corners(cells), orders)
                profile = Profile(offsets, weights, self.potential_at(self.place(cells, offsets)))
        else:
            potential = self.constant_potential(cells)
        radius = geometry.extents(self.corners(cells)) if self.moved else self.topology.extents[cells]
        stretch: Any = np.exp(1j * ANGLE * self.layer.scaled[cells]) if self.layer else np.ones((n, self.dim))
        labels = basis._labels(problem.mesh._topology)[self.parent[cells]]
        ones = np.ones(n)
        return Cell(
            potential, self.a(cells), radius, duration * ones, problem.hbar * ones, stretch, labels, profile
        )

    def cell_keys(self, basis: Basis) -> list[NDArray]:
        """Integers that agree where two cells can share their work."""
        problem, topology = self.problem, self.problem.mesh._topology
        own = [basis._labels(topology), cell_labels(problem.mass, topology, "mass")]
        if self.moved or isinstance(problem.potential, Function):
            return [np.arange(self.topology.n_cells)]
        own.append(cell_labels(problem.potential, topology, "potential"))
        scaled = [self.layer.scaled] if self.layer else []
        return [self.topology.cell_class, *(key[self.parent] for key in own), *scaled]

    @cached_property
    def conditions(self) -> list[Condition]:
        """The boundary conditions, in the order of `face_labels`. A wall stands behind each layer."""
        named: Mapping[str, Condition] = self.problem.boundary
        return [Dirichlet() if isinstance(named[name], Open) else named[name] for name in sorted(named)]

    @cached_property
    def face_labels(self) -> NDArray:
        """Each face's place in `conditions`, or -1 between cells. The wall behind a layer comes last."""
        if self.layer is None:
            return self.problem._face_labels()
        topology, names = self.topology, sorted(self.problem.boundary)
        labels = assign(names, topology.boundary, len(topology.outer), "boundary", "faces")
        middles = topology.points[topology.face_nodes[:, 0]].mean(1)
        behind = np.zeros(len(labels), bool)
        for (axis, sign), widths in self.layer.sides:
            behind |= sign * middles[:, axis] > (sign * topology.bounds[:, axis]).max() - 1e-6 * widths[-1]
        return np.where(topology.outer, np.where(behind, len(names), labels), -1)

    def condition(self, label: int) -> Condition:
        return self.conditions[label] if label < len(self.conditions) else Dirichlet()

    def pin(self, flux: Flux, basis: Basis, cells: NDArray) -> Flux:
        """`flux` with its wavenumber taken from the basis, where the defaults need one."""
        if isinstance(basis, PlaneWaves) or flux.wavenumber is not None:
            return flux
        wavenumber = basis.reach(self.cells(cells, basis, 0.0)).wavenumber
        return Flux(flux.alpha, flux.beta, flux.delta, wavenumber=namespace(wavenumber).max(wavenumber))

    def penalty(self, flux: Flux, faces: NDArray, degree: int) -> Penalty:
        """The parameters of a pinned flux on faces, for a basis of the given degree."""
        first, second = self.topology.face_cells[faces].T
        second = np.where(second < 0, first, second)
        h = namespace(self.mesh).minimum(self.diameters(first), self.diameters(second))
        kappa = None
        if flux.wavenumber is not None:
            kappa = namespace(h, flux).maximum(flux.wavenumber, 2 * max(degree, 1) / h)
        return flux._on(h, (self.a(first) + self.a(second)) / 2, kappa)
