"""H as a block-sparse matrix, by the symmetric interior penalty method on each cell's polynomials.

With D = ∇ − iqA/ħ and the spin-orbit matrices Mₖ, H/ħ is −Σₖ Dₖ(aₖDₖ) − iΣₖ MₖDₖ + V/ħ. The flux q = Σₖ
nₖ(aₖDₖ + iMₖ/2)ψ is continuous across a face, and is zero on a Neumann side.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import Entries, FaceNumbers, Scalar
from .._tracing import AnyArray, held_fixed, namespace, padded, summed, take
from ..dg.absorbing import ANGLE
from ..dg.domain import Domain
from ..dg.norms import square
from ..linalg import Pattern
from ..problem import Dirichlet, Problem, Robin
from ..problem.components import as_matrix, entries, entry_of
from .aliases import MatrixBlocks
from .coefficients import Coefficients, by_component, checked, why_not_hermitian
from .polynomials import CellPolynomials

# The penalty is at most this multiple of the one needed for stability. A larger one would add more round-off
# than it removes error.
_MOST_PENALTY = 1e6

DiagonalBlocks = Inexact[AnyArray, "cells n n"]
Fluxes = tuple[Inexact[AnyArray, "faces q n"], Inexact[AnyArray, "faces q n"]]
"""On one side of some faces: the flux q̄ᵥ of the test functions, and the flux q of the trial functions."""
FacePenalties = Float[AnyArray, "faces 1 1"]


def quadrature_order(domain: Domain, degree: int) -> int:
    """The number of Gauss points along each axis of a cell."""
    return degree + (5 if domain.topology.is_curved else 3)


def kinetic_scale(problem: Problem) -> float:
    """The scale ħ/2mL² of the lowest kinetic frequency in a domain of size L, for the heaviest mass."""
    size = np.ptp(problem.mesh.topology.bounds, axis=0).max()
    return problem.hbar / (2 * problem.mass_term.heaviest * size**2)


class FaceSide(NamedTuple):
    """One side of some faces, with a quadrature rule and the outward normals.

    Attributes:
        cells: The cell on this side of each face.
        values, slopes: The basis functions of those cells, and their covariant derivative D along each axis.
        offsets: The rule's points, relative to the cells' centres.
    """

    cells: Int[NDArray, " faces"]
    values: Inexact[AnyArray, "faces q n"]
    slopes: list[Inexact[AnyArray, "faces q n"]]
    offsets: Float[AnyArray, "faces q d"]
    weights: Float[AnyArray, "faces q"]
    normals: Float[AnyArray, "faces #q d"]


class Hamiltonian:
    """The discrete H/ħ on the cells of a domain, whose values may be traced.

    A cell's unknowns are the coefficients of the first component, then those of the next, and so on. The
    `polynomials` are orthonormal, so the mass matrix is the identity.

    In an absorbing layer the coordinates are scaled by s = exp(iθ). A cell's functions are then divided by
    the square root of its Jacobian J = Πs, so that the mass matrix stays the identity.

    The faces in the mask `free` get no terms, as if they had a Neumann condition. Leads are attached there.

    Attributes:
        points: The points of the `rule`, in the domain's coordinates.
        largest_a, least_a: The bounds of ħ/2m on each cell, over all components.
        mean_potential: The mean of Re V/ħ on each cell; with components, see `Coefficients.lowest_means`.
        degrees: The polynomial degree of each of a cell's unknowns.
        pattern: The rows and columns of the `blocks`.
    """

    def __init__(
        self, domain: Domain, degree: int, parts: int = 1, free: Bool[NDArray, " faces"] | None = None
    ) -> None:
        self.domain = domain
        self.degree = degree
        self.parts = parts
        self.orders = (quadrature_order(domain, degree),) * domain.dim
        self.cells = cells = domain.all_cells
        self.coefficients = coefficients = Coefficients(domain, self.orders, parts)
        self.rule = coefficients.rule
        self.components = coefficients.components
        xp = namespace(coefficients.largest_a)
        self.largest_a, self.least_a = (
            reduce(xp.maximum, coefficients.largest_a),
            reduce(xp.minimum, coefficients.least_a),
        )
        self.mean_potential = coefficients.lowest_means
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

    def blocks(self, angle: complex = ANGLE) -> Inexact[AnyArray, "blocks n n"]:
        """The blocks of H/ħ, with the layers scaled by the `angle`.

        First come the cells' diagonal blocks. Then come those of the interior faces with the row on side 0,
        and then those with the row on side 1.
        """
        terms = _OperatorBlocks(self, angle)
        potential = {
            index: terms.weighted(entry) for index, entry in self.coefficients.in_layers(angle).items()
        }
        each: Entries = {(j, j): terms.kinetic(j, potential.pop((j, j))) for j in range(self.components)}
        each |= {
            index: padded(entry, len(self.pattern.ids), mode="constant") for index, entry in potential.items()
        }
        # The axes are: block, the row's component and function, and the column's component and function.
        blocks = as_matrix(each, self.components).transpose(2, 0, 3, 1, 4)
        for (axis,), matrix in entries(self.domain.problem.spin_orbit).items():
            blocks = blocks + matrix[:, None, :, None] * terms.momentum(axis)[:, None, :, None]
        return blocks.reshape(-1, len(self.degrees), len(self.degrees))

    def fluxes(self) -> Inexact[AnyArray, "cells d n n"]:
        """The matrices that map a cell's unknowns to those of the flux (aₖDₖ + iMₖ/2)ψ along each axis."""
        values, slopes = self.polynomials.sample(self.cells, self.rule.points)
        tests = (self.rule.weights[..., None] * values).conj().mT
        spin_orbit = entries(self.domain.problem.spin_orbit)
        xp = namespace(tests, self.coefficients.a, spin_orbit)

        def along(axis: int) -> DiagonalBlocks:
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
        """Whether V is Hermitian and no Robin wall absorbs. The problem must be concrete and unscaled."""
        has_loss = any(np.any(np.real(jax.tree.leaves(theta))) for _, theta in self._robin)
        return not has_loss and why_not_hermitian(self.coefficients.potential) is None

    @property
    def is_tail(self) -> Bool[NDArray, " n"]:
        """Which of a cell's unknowns form its *tail*.

        These are the two highest degrees, or only the highest if the degree is 3 or less.
        """
        return self.degrees >= self.degree - (self.degree > 3)

    def tails(self, vectors: Inexact[AnyArray, "... unknowns m"]) -> Float[AnyArray, "..."]:
        """The norm of the tails relative to that of the states, over all m columns together.

        The cells of absorbing layers are left out.
        """
        squares = square(held_fixed(vectors)).sum(-1).reshape(*vectors.shape[:-2], len(self.cells), -1)
        squares = (squares * self.domain.physical[:, None]).sum(-2)
        total = squares.sum(-1)
        return ((squares * self.is_tail).sum(-1) / (total + (total == 0))) ** 0.5

    def column_tails(self, vectors: Inexact[AnyArray, "unknowns m"]) -> Float[AnyArray, " m"]:
        """The `tails` of each column by itself."""
        return self.tails(vectors.T[..., None])

    @property
    def scales(self) -> tuple[Scalar, Scalar]:
        """Estimates of the lowest frequency that a level can have, and of the smallest gap between levels."""
        return self.mean_potential.min(), kinetic_scale(self.domain.problem)

    def on_side(self, faces: FaceNumbers, side: int) -> FaceSide:
        """Sample the basis on side 0 or 1 of some faces. Side 1 of a periodic face has the Bloch phase."""
        cells = self.domain.topology.face_cells[faces, side]
        offsets, weights, normals = self.domain.side_rule(faces, side, self.orders[1:])
        u, slopes = self.polynomials.sample(cells, offsets)
        if side and (phases := self.domain.phases(faces)) is not None:
            u, *slopes = (phases[:, None, None] * part for part in (u, *slopes))
        return FaceSide(cells, u, slopes, offsets, weights, normals)

    def normal_a(self, side: FaceSide, component: int = 0) -> Float[AnyArray, "faces q"]:
        """The coefficient Σₖ nₖ²aₖ in the normal direction, just inside the side's cells."""
        part = by_component(self.domain)[component]
        a = part.a_at(part.place(side.cells, (1 - 1e-12) * side.offsets), side.cells)
        return (side.normals**2 * a).sum(-1)

    @cached_property
    def penalised_faces(self) -> list[list[FaceSide]]:
        """The groups of faces with a penalty: interior ones with two sides, and Dirichlet walls with one."""
        groups = (self._interior, 2), (self._walls, 1)
        return [[self.on_side(faces, side) for side in range(width)] for faces, width in groups if len(faces)]

    @cached_property
    def on_robin_faces(self) -> list[tuple[FaceSide, AnyArray]]:
        """The faces of each Robin condition, and its θ."""
        return [(self.on_side(faces, 0), theta) for faces, theta in self._robin]

    @cached_property
    def stable_penalty(self) -> Float[AnyArray, " cells"]:
        """For each cell, a penalty that makes the form stable if a = 1."""
        every = self.domain.topology.face_cells
        areas = self.domain.side_rule(np.arange(len(every)), 0, (2,) * (self.domain.dim - 1))[1].sum(1)
        surfaces = summed(areas.repeat(2), every.ravel() + 1, len(self.cells) + 1)[1:]
        return 2 * (self.degree + 1) ** 2 * surfaces / self.rule.weights.sum(1)


class _OperatorBlocks:
    """Assembles the blocks of the scalar operators in H, with the layers scaled by an angle."""

    def __init__(self, h: Hamiltonian, angle: complex) -> None:
        self.h = h
        self.coefficients = h.coefficients
        layer = h.domain.layer
        self.stretch = np.exp(1j * angle * layer.scaled) if layer else np.ones((len(h.cells), h.domain.dim))
        self.roots = np.sqrt(self.stretch.prod(1))[:, None, None]
        self.weights = h.rule.weights[..., None]
        self.values, self.slopes = h.polynomials.sample(h.cells, h.rule.points)

    def weighted(self, values: Inexact[AnyArray, "cells q"]) -> DiagonalBlocks:
        """The diagonal blocks of multiplication by a function with these values."""
        return self.values.conj().mT @ (self.weights * values[..., None] * self.values)

    def kinetic(self, component: int, diagonal: DiagonalBlocks) -> MatrixBlocks:
        """The blocks of −Σₖ Dₖ(aₖDₖ) for one component, with `diagonal` added to the cells' own blocks."""
        h, a = self.h, self.coefficients.a[component]
        scales = self.stretch[..., None, None] ** -2
        # Where the mass varies within a cell, the flux is projected onto the cell's polynomials. The mass is
        # then never sampled on a face, where it may jump.
        projected = []
        for axis, slope in enumerate(self.slopes):
            weighted = self.weights * a[..., axis, None] * slope
            diagonal = diagonal + scales[:, axis] * (slope.conj().mT @ weighted)
            if a.shape[1] > 1:
                projected.append(self.values.conj().mT @ weighted)
        for side, theta in h.on_robin_faces:
            impedance = entry_of(theta, component) * h.normal_a(side, component)
            block = side.values.conj().mT @ ((impedance * side.weights)[..., None] * side.values)
            diagonal = diagonal - 1j * summed(block, side.cells, len(h.cells))

        def fluxes(side: FaceSide) -> Fluxes:
            if not projected:
                along = [take(a, side.cells)[..., k, None] * slope for k, slope in enumerate(side.slopes)]
            else:
                along = [side.values @ take(term, side.cells) for term in projected]
            factors = [side.normals[..., k, None] * scales[side.cells, k] for k in range(len(along))]
            # Only the functions are conjugated, and not the scaling.
            tests = sum(factor * term.conj() for factor, term in zip(factors, along))
            return tests, sum(factor * term for factor, term in zip(factors, along))

        faces = [
            ([fluxes(side) for side in sides], self._penalty(sides, component)) for sides in h.penalised_faces
        ]
        return self._with_faces(diagonal, faces)

    def momentum(self, axis: int) -> MatrixBlocks:
        """The blocks of −iD along one axis, in the cells where the spin-orbit term is not gauged away."""
        factors = (0.5j * ~self.coefficients.is_gauged_away / self.stretch[:, axis])[:, None, None]
        half = self.slopes[axis].conj().mT @ (self.weights * self.values)

        def fluxes(side: FaceSide) -> Fluxes:
            factor = factors[side.cells] * side.normals[..., axis, None]
            return -factor * side.values.conj(), factor * side.values

        faces = [([fluxes(side) for side in sides], 0.0) for sides in self.h.penalised_faces]
        return self._with_faces(factors * (half - half.conj().mT), faces)

    def _with_faces(
        self, diagonal: DiagonalBlocks, faces: list[tuple[list[Fluxes], FacePenalties | float]]
    ) -> MatrixBlocks:
        """All blocks: `diagonal`, plus the face terms ∫ σ[u][v̄] − {q}[v̄] − [u]{q̄ᵥ} for trial u and test v.

        For each group of `penalised_faces`, `faces` holds the fluxes (q̄ᵥ, q) on each side, and the penalty
        σ.
        """
        across = []
        for sides, (fluxes, sigma) in zip(self.h.penalised_faces, faces):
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

    def _shares(self, sides: list[FaceSide]) -> Float[AnyArray, "faces sides"]:
        """The weight of each side in the mean flux {q}.

        The thicker cell gets the larger weight, so that a thin cell needs no large penalty and adds no
        round-off.
        """
        stable_penalty = take(self.h.stable_penalty * self.h.largest_a, _cells_of(sides))
        return 1 / (stable_penalty * (1 / stable_penalty).sum(1, keepdims=True))

    def _penalty(self, sides: list[FaceSide], component: int) -> FacePenalties:
        """The penalty σ.

        Beside a high wall of V it is raised in proportion to √(aΔV). That gives the levels the right shift
        even if the cells do not resolve the decay into the wall.
        """
        coefficients, shares = self.coefficients, self._shares(sides)
        mean_potential = coefficients.mean(coefficients.potential[component, component].real)
        by_cell = self.h.stable_penalty, mean_potential, coefficients.largest_a[component]
        stable_penalty, mean_potential, a = (take(values, _cells_of(sides)) for values in by_cell)
        xp = namespace(stable_penalty, mean_potential, a)
        penalty = len(sides) * (shares**2 * stable_penalty * a).sum(1)
        excess = mean_potential - mean_potential.min(1, keepdims=True)
        wall = (shares**2 * xp.sqrt(a * xp.maximum(excess, 1e-200))).max(1)
        return xp.clip(wall, penalty, _MOST_PENALTY * penalty)[:, None, None]


def _cells_of(sides: list[FaceSide]) -> Int[NDArray, "faces sides"]:
    return np.stack([side.cells for side in sides], 1)
