"""H as a block-sparse matrix: symmetric interior penalty on each cell's polynomials.

With D = ∇ − iqA/ħ, H/ħ is −Σₖ Dₖ(aₖDₖ) − iΣₖ MₖDₖ + V/ħ. The flux that is continuous across a face, and that
a Neumann side sets to zero, is q = Σₖ nₖ(aₖDₖ + iMₖ/2)ψ.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, held_fixed, namespace, padded, summed, take
from ..dg.absorbing import ANGLE
from ..dg.domain import Domain
from ..dg.norms import square
from ..linalg import Pattern
from ..problem import Dirichlet, Problem, Robin
from ..problem.components import as_matrix, entries, share_of
from .coefficients import Coefficients, Entries, by_component, checked, why_not_hermitian
from .polynomials import CellPolynomials

# A larger multiple of the stable penalty would add more round-off than it takes error away.
_STIFFEST = 1e6


def quadrature_order(domain: Domain, degree: int) -> int:
    """The number of Gauss points along each axis of a cell."""
    return degree + (5 if domain.topology.is_curved else 3)


def slowest(problem: Problem) -> float:
    """The scale of the lowest kinetic frequency that the domain allows."""
    size = np.ptp(problem.mesh.topology.bounds, axis=0).max()
    return problem.hbar / (2 * problem.mass_term.heaviest * size**2)


class Side(NamedTuple):
    """One side of some faces, with a rule and its outward normals.

    Attributes:
        values, slopes: The functions (faces, q, n) of its `cells`, and their derivatives D along each axis.
    """

    cells: NDArray
    values: AnyArray
    slopes: list[AnyArray]
    offsets: AnyArray
    weights: AnyArray
    normals: AnyArray


class Hamiltonian:
    """On the `polynomials` of a domain, whose values may be traced.

    A cell's unknowns are the coefficients of the first component, then those of the next, and so on.

    In a layer the coordinates are scaled by s = exp(iθ). A cell's functions are then divided by the root of
    its Jacobian J = Πs, so that the mass matrix stays the identity.

    Attributes:
        points: Those of the `rule`, in the domain.
        a, least_a: The bounds of ħ/2m on each cell.
        means: About the least frequency that a wave can have on each cell. For a scalar, the mean of Re V/ħ.
        degrees: That of the polynomial of each of a cell's unknowns.
        pattern: Where the `blocks` stand. The faces of the mask `free` get none, as if they were Neumann's.
    """

    def __init__(self, domain: Domain, degree: int, parts: int = 1, free: NDArray | None = None) -> None:
        self.domain = domain
        self.degree = degree
        self.parts = parts
        self.orders = (quadrature_order(domain, degree),) * domain.dim
        self.cells = cells = domain.all_cells
        self.coefficients = coefficients = Coefficients(domain, self.orders, parts)
        self.rule = coefficients.rule
        self.components = coefficients.components
        xp = namespace(coefficients.largest_a)
        self.a, self.least_a = (
            reduce(xp.maximum, coefficients.largest_a),
            reduce(xp.minimum, coefficients.least_a),
        )
        self.means = coefficients.lowest_means
        self.points = domain.place(cells, self.rule.points)
        field = domain.field(self.points, cells)
        field = None if field is None else checked(field, "The vector potential")
        self.polynomials = CellPolynomials(self.rule, degree, field)
        self.degrees = np.tile(self.polynomials.powers.sum(1), self.components)

        labels = domain.face_labels if free is None else np.where(free, -2, domain.face_labels)
        walls = [i for i, condition in enumerate(domain.conditions) if isinstance(condition, Dirichlet)]
        self._interior = np.flatnonzero(labels == -1)
        self._walls = np.flatnonzero(np.isin(labels, walls))
        self._robin = [
            (np.flatnonzero(labels == i), condition.theta)
            for i, condition in enumerate(domain.conditions)
            if isinstance(condition, Robin) and (labels == i).any()
        ]
        pairs = domain.topology.face_cells[self._interior].T
        rows, cols = (np.concatenate([cells, *sides]) for sides in (pairs, pairs[::-1]))
        self.pattern = Pattern(rows, cols, np.arange(len(rows)), domain.topology.centres)

    def blocks(self, angle: complex = ANGLE) -> AnyArray:
        """Those of H/ħ: for each cell, and then across each interior face from side 0, and from side 1."""
        terms = _Terms(self, angle)
        potential = {index: terms.weighted(own) for index, own in self.coefficients.in_layers(angle).items()}
        each: Entries = {(j, j): terms.kinetic(j, potential.pop((j, j))) for j in range(self.components)}
        each |= {
            index: padded(own, len(self.pattern.ids), mode="constant") for index, own in potential.items()
        }
        # By block, and then by the component and the function of the row, and those of the column.
        blocks = as_matrix(each, self.components).transpose(2, 0, 3, 1, 4)
        for (axis,), matrix in entries(self.domain.problem.spin_orbit).items():
            blocks = blocks + matrix[:, None, :, None] * terms.momentum(axis)[:, None, :, None]
        return blocks.reshape(-1, len(self.degrees), len(self.degrees))

    def fluxes(self) -> AnyArray:
        """From a cell's unknowns to those of the flux (aₖDₖ + iMₖ/2)ψ along each axis, (cells, d, N, N)."""
        values, slopes = self.polynomials.sample(self.cells, self.rule.points)
        tests = (self.rule.weights[..., None] * values).conj().mT
        spin_orbit = entries(self.domain.problem.spin_orbit)
        xp = namespace(tests, self.coefficients.a, spin_orbit)

        def along(axis: int) -> AnyArray:
            each: Entries = {
                (j, j): tests @ (a[..., axis, None] * slopes[axis]) for j, a in enumerate(self.coefficients.a)
            }
            flux = as_matrix(each, self.components).transpose(2, 0, 3, 1, 4)
            flux = flux.reshape(-1, len(self.degrees), len(self.degrees))
            if (axis,) in spin_orbit:
                flux = flux + 0.5j * xp.kron(spin_orbit[axis,], np.eye(values.shape[-1]))
            return flux

        return xp.stack([along(axis) for axis in range(self.domain.dim)], 1)

    @property
    def is_hermitian(self) -> bool:
        """For a concrete problem without a layer."""
        has_loss = any(np.any(np.real(jax.tree.leaves(theta))) for _, theta in self._robin)
        return not has_loss and why_not_hermitian(self.coefficients.potential) is None

    @property
    def top(self) -> NDArray:
        """Which of a cell's unknowns have the highest degrees. Their coefficients are its *tail*."""
        return self.degrees >= self.degree - (self.degree > 3)

    def tails(self, vectors: AnyArray) -> AnyArray:
        """The relative amplitude (…) in the tails of the mesh's cells, of all columns of (…, unknowns, m)."""
        squares = square(held_fixed(vectors)).sum(-1).reshape(*vectors.shape[:-2], len(self.cells), -1)
        squares = (squares * self.domain.physical[:, None]).sum(-2)
        total = squares.sum(-1)
        return ((squares * self.top).sum(-1) / (total + (total == 0))) ** 0.5

    def column_tails(self, vectors: AnyArray) -> AnyArray:
        return self.tails(vectors.T[..., None])

    @property
    def scales(self) -> tuple[AnyArray, AnyArray]:
        return self.means.min(), slowest(self.domain.problem)

    def on_side(self, faces: NDArray, side: int) -> Side:
        cells = self.domain.topology.face_cells[faces, side]
        offsets, weights, normals = self.domain.side_rule(faces, side, self.orders[1:])
        u, slopes = self.polynomials.sample(cells, offsets)
        if side and (phases := self.domain.phases(faces)) is not None:
            u, *slopes = (phases[:, None, None] * part for part in (u, *slopes))
        return Side(cells, u, slopes, offsets, weights, normals)

    def normal_a(self, side: Side, component: int = 0) -> AnyArray:
        """Σₖ nₖ²aₖ (faces, q) just within a side's cells."""
        own = by_component(self.domain)[component]
        a = own.a_at(own.place(side.cells, (1 - 1e-12) * side.offsets), side.cells)
        return (side.normals**2 * a).sum(-1)

    @cached_property
    def penalised(self) -> list[list[Side]]:
        """Both sides of the interior faces, and the one side of the Dirichlet walls, if there are any."""
        groups = (self._interior, 2), (self._walls, 1)
        return [[self.on_side(faces, side) for side in range(width)] for faces, width in groups if len(faces)]

    @cached_property
    def on_robin_faces(self) -> list[tuple[Side, AnyArray]]:
        """The faces of each Robin condition, and its θ."""
        return [(self.on_side(faces, 0), theta) for faces, theta in self._robin]

    @cached_property
    def stable(self) -> AnyArray:
        """A penalty that is enough for each cell's polynomials, if a is 1."""
        every = self.domain.topology.face_cells
        areas = self.domain.side_rule(np.arange(len(every)), 0, (2,) * (self.domain.dim - 1))[1].sum(1)
        surfaces = summed(areas.repeat(2), every.ravel() + 1, len(self.cells) + 1)[1:]
        return 2 * (self.degree + 1) ** 2 * surfaces / self.rule.weights.sum(1)


class _Terms:
    """The blocks of H's scalar operators, with the layers scaled by an angle."""

    def __init__(self, h: Hamiltonian, angle: complex) -> None:
        self.h = h
        self.coefficients = h.coefficients
        layer = h.domain.layer
        self.stretch = np.exp(1j * angle * layer.scaled) if layer else np.ones((len(h.cells), h.domain.dim))
        self.roots = np.sqrt(self.stretch.prod(1))[:, None, None]
        self.weights = h.rule.weights[..., None]
        self.values, self.slopes = h.polynomials.sample(h.cells, h.rule.points)

    def weighted(self, values: AnyArray) -> AnyArray:
        """The cells' own blocks of the product with a function that has these values (cells, q)."""
        return self.values.conj().mT @ (self.weights * values[..., None] * self.values)

    def kinetic(self, component: int, diagonal: AnyArray) -> AnyArray:
        """Those of −Σₖ Dₖ(aₖDₖ) for one component, with a `diagonal` added."""
        h, a = self.h, self.coefficients.a[component]
        scales = self.stretch[..., None, None] ** -2
        # A flux that is no polynomial is projected on the cell's. The mass is then never sampled on a face,
        # where it may jump.
        projected = []
        for axis, slope in enumerate(self.slopes):
            weighted = self.weights * a[..., axis, None] * slope
            diagonal = diagonal + scales[:, axis] * (slope.conj().mT @ weighted)
            if a.shape[1] > 1:
                projected.append(self.values.conj().mT @ weighted)
        for side, theta in h.on_robin_faces:
            impedance = share_of(theta, component) * h.normal_a(side, component)
            block = side.values.conj().mT @ ((impedance * side.weights)[..., None] * side.values)
            diagonal = diagonal - 1j * summed(block, side.cells, len(h.cells))

        def fluxes(side: Side) -> tuple[AnyArray, AnyArray]:
            if not projected:
                along = [take(a, side.cells)[..., k, None] * slope for k, slope in enumerate(side.slopes)]
            else:
                along = [side.values @ take(own, side.cells) for own in projected]
            factors = [side.normals[..., k, None] * scales[side.cells, k] for k in range(len(along))]
            # Only the functions are conjugated, and not the scaling.
            tests = sum(factor * own.conj() for factor, own in zip(factors, along))
            return tests, sum(factor * own for factor, own in zip(factors, along))

        faces = [([fluxes(side) for side in sides], self._penalty(sides, component)) for sides in h.penalised]
        return self._with_faces(diagonal, faces)

    def momentum(self, axis: int) -> AnyArray:
        """Those of −iD along one axis, in the cells that keep the spin-orbit term."""
        factors = (0.5j * ~self.coefficients.is_gauged_away / self.stretch[:, axis])[:, None, None]
        half = self.slopes[axis].conj().mT @ (self.weights * self.values)

        def fluxes(side: Side) -> tuple[AnyArray, AnyArray]:
            factor = factors[side.cells] * side.normals[..., axis, None]
            return -factor * side.values.conj(), factor * side.values

        faces = [([fluxes(side) for side in sides], 0.0) for sides in self.h.penalised]
        return self._with_faces(factors * (half - half.conj().mT), faces)

    def _with_faces(self, diagonal: AnyArray, faces: list[tuple[list, AnyArray]]) -> AnyArray:
        """All blocks, with ∫ σ[u][v̄] − {q}[v̄] − [u]{q̄ᵥ} added for v and u on each pair of sides.

        For each of the `penalised` groups, `faces` has (q̄ᵥ, q) on each side, and σ.
        """
        across = []
        for sides, (fluxes, sigma) in zip(self.h.penalised, faces):
            w, shares = sides[0].weights[..., None], self._shares(sides)
            tests, trials = [], []
            for side, share, (of_test, of_trial) in zip(sides, shares.T, fluxes):
                root = self.roots[side.cells]
                tests.append((side.values.conj() / root, share[:, None, None] * root * of_test))
                trials.append((side.values / root, share[:, None, None] * root * of_trial))
            for i, j in np.ndindex(len(sides), len(sides)):
                (v, flux_v), (u, flux_u) = tests[i], trials[j]
                block = v.mT @ (w * (sigma * u - flux_u)) - flux_v.mT @ (w * u)
                if i == j:
                    diagonal = diagonal + summed(block, sides[i].cells, len(self.h.cells))
                else:
                    across.append(-block)
        return namespace(diagonal, across).concatenate([diagonal, *across])

    def _shares(self, sides: list[Side]) -> AnyArray:
        """Each side's share (faces, sides) of the mean flux.

        The thicker cell gives most of it, so that a thin one needs no large penalty and adds no round-off.
        """
        stable = take(self.h.stable * self.h.a, _cells_of(sides))
        return 1 / (stable * (1 / stable).sum(1, keepdims=True))

    def _penalty(self, sides: list[Side], component: int) -> AnyArray:
        """σ (faces, 1, 1). Beside a wall it shifts the levels rightly even if the decay is not resolved."""
        coefficients, shares = self.coefficients, self._shares(sides)
        means = coefficients.mean(coefficients.potential[component, component].real)
        own = self.h.stable, means, coefficients.largest_a[component]
        stable, means, a = (take(values, _cells_of(sides)) for values in own)
        xp = namespace(stable, means, a)
        penalty = len(sides) * (shares**2 * stable * a).sum(1)
        excess = means - means.min(1, keepdims=True)
        wall = (shares**2 * xp.sqrt(a * xp.maximum(excess, 1e-200))).max(1)
        return xp.clip(wall, penalty, _STIFFEST * penalty)[:, None, None]


def _cells_of(sides: list[Side]) -> NDArray:
    return np.stack([side.cells for side in sides], 1)
