"""H as a block-sparse matrix: symmetric interior penalty on each cell's polynomials."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, held_fixed, is_traced, namespace, summed, take
from ..dg.absorbing import ANGLE
from ..dg.domain import Domain
from ..dg.inputs import sampled_potential
from ..linalg import Pattern
from ..problem import Dirichlet, Robin
from ..problem.boundary import conormal
from .polynomials import CellPolynomials

# A larger multiple of the stable penalty would add more round-off than it takes error away.
_STIFFEST = 1e6


class Hamiltonian:
    """On the `polynomials` of a domain, whose values may be traced.

    In a layer the coordinates are scaled by s = exp(iθ). A cell's functions are then divided by the root of
    its Jacobian J = Πs, so that the mass matrix stays the identity.

    Attributes:
        potential: V/ħ on a `rule` that integrates it as so many `parts` per axis would.
        means: Its real part's mean on each cell.
        pattern: Where the `blocks` stand. The faces of the mask `free` get none, as if they were Neumann's.
    """

    def __init__(self, domain: Domain, degree: int, parts: int = 1, free: NDArray | None = None) -> None:
        self.domain = domain
        self.degree = degree
        self.parts = parts
        self.orders = (degree + (5 if domain.topology.is_curved else 3),) * domain.dim
        self.cells = cells = domain.all_cells
        self.a = domain.a(cells)
        self.rule, potential = sampled_potential(domain, cells, self.orders, parts)
        self.potential = _checked(potential, "The potential")
        self.means = (self.rule.weights * self.potential.real).sum(1) / self.rule.weights.sum(1)
        field = domain.field(domain.place(cells, self.rule.points), cells)
        field = None if field is None else _checked(field, "The vector potential")
        self.polynomials = CellPolynomials(self.rule, degree, field)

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

    def _scaled_potential(self, angle: complex) -> AnyArray:
        """The `potential`, but for its analytic continuation in the cells that have one."""
        layer = self.domain.layer
        masks = [layer.scaled_behind(side) for side, own in layer.paddings if own.continued] if layer else []
        if not masks:
            return self.potential
        is_continued = np.any(masks, axis=0)
        cells = np.flatnonzero(is_continued)
        continued = sampled_potential(self.domain, cells, self.orders, self.parts, angle)[1]
        return self.potential * ~is_continued[:, None] + summed(continued, cells, len(self.cells))

    def blocks(self, angle: complex = ANGLE) -> AnyArray:
        """Those of H/ħ: for each cell, and then across each interior face from side 0, and from side 1."""
        domain = self.domain
        stretch = np.ones((len(self.cells), domain.dim))
        if domain.layer is not None:
            stretch = np.exp(1j * angle * domain.layer.scaled)
        w = self.rule.weights[..., None]
        u, slopes = self.polynomials.sample(self.cells, self.rule.points)
        stiffness = self.a[:, None] / stretch**2
        diagonal = u.conj().mT @ (w * self._scaled_potential(angle)[..., None] * u)
        for axis, slope in enumerate(slopes):
            diagonal = diagonal + stiffness[:, axis, None, None] * (slope.conj().mT @ (w * slope))

        across = []
        for faces, width in ((self._interior, 2), (self._walls, 1)):
            if not len(faces):
                continue
            for (i, j), block in self._on_faces(faces, width, stretch):
                if i == j:
                    diagonal = diagonal + summed(block, domain.topology.face_cells[faces, i], len(self.cells))
                else:
                    across.append(block)
        for faces, theta in self._robin:
            owners = domain.topology.face_cells[faces, 0]
            u, _, w = self.on_side(faces, 0)
            block = -1j * theta * take(self.a, owners)[:, None, None] * (u.conj().mT @ (w * u))
            diagonal = diagonal + summed(block, owners, len(self.cells))
        return namespace(diagonal, across).concatenate([diagonal, *across])

    @property
    def top(self) -> NDArray:
        """Which of a cell's functions have the highest degrees. Their coefficients are its *tail*."""
        return self.polynomials.powers.sum(1) >= self.degree - (self.degree > 3)

    def tails(self, vectors: AnyArray) -> AnyArray:
        """The relative amplitude (…) in the tails of the mesh's cells, of all columns of (…, unknowns, m)."""
        squares = (abs(held_fixed(vectors)) ** 2).sum(-1).reshape(*vectors.shape[:-2], len(self.cells), -1)
        squares = (squares * self.domain.physical[:, None]).sum(-2)
        total = squares.sum(-1)
        return ((squares * self.top).sum(-1) / (total + (total == 0))) ** 0.5

    def on_side(self, faces: NDArray, side: int) -> tuple[AnyArray, list[AnyArray], AnyArray]:
        """The functions (faces, q, n), the terms of their outward derivative by axis, and the weights."""
        offsets, weights, normals = self.domain.side_rule(faces, side, self.orders[1:])
        u, slopes = self.polynomials.sample(self.domain.topology.face_cells[faces, side], offsets)
        return u, [normals[..., axis, None] * slope for axis, slope in enumerate(slopes)], weights[..., None]

    def _on_faces(
        self, faces: NDArray, width: int, stretch: NDArray
    ) -> list[tuple[tuple[int, int], AnyArray]]:
        """∫ σ[u][v̄] − {q}[v̄] − [u]{q̄ᵥ}, for v and u on each pair of sides."""
        pairs = self.domain.topology.face_cells[faces, :width]
        shares, sigma = (part[..., None, None] for part in self._averages(pairs))
        phases = self.domain.phases(faces)
        tests: list[tuple[AnyArray, AnyArray]] = []
        trials: list[tuple[AnyArray, AnyArray]] = []
        for side, cells in enumerate(pairs.T):
            u, slopes, w = self.on_side(faces, side)
            if side and phases is not None:
                u, *slopes = (phases[:, None, None] * part for part in (u, *slopes))
            root = np.sqrt(stretch[cells].prod(1))[:, None, None]
            a = shares[side] * take(self.a, cells)[:, None, None] * root
            factors = [a / stretch[cells, axis, None, None] ** 2 for axis in range(len(slopes))]
            # Only the functions are conjugated, and not the scaling.
            tests.append(
                (u.conj() / root, sum(conormal(f, slope.conj()) for f, slope in zip(factors, slopes)))
            )
            trials.append((u / root, sum(map(conormal, factors, slopes))))
        blocks = []
        for i, j in np.ndindex(width, width):
            (v, flux_v), (u, flux_u) = tests[i], trials[j]
            block = v.mT @ (w * (sigma * u - flux_u)) - flux_v.mT @ (w * u)
            blocks.append(((i, j), block if i == j else -block))
        return blocks

    @cached_property
    def _stable(self) -> AnyArray:
        """A penalty that is enough for each cell's polynomials."""
        every = self.domain.topology.face_cells
        areas = self.domain.side_rule(np.arange(len(every)), 0, (2,) * (self.domain.dim - 1))[1].sum(1)
        surfaces = summed(areas.repeat(2), every.ravel() + 1, len(self.cells) + 1)[1:]
        return 2 * (self.degree + 1) ** 2 * self.a * surfaces / self.rule.weights.sum(1)

    def _averages(self, pairs: NDArray) -> tuple[AnyArray, AnyArray]:
        """On the faces of these cells: each side's share (sides, faces) of the mean flux, and the penalty.

        The thicker cell gives most of the flux, so that a thin one needs no large penalty and adds no
        round-off. Beside a wall the penalty shifts the levels rightly even if the decay is not resolved.
        """
        stable, means, a = (take(values, pairs) for values in (self._stable, self.means, self.a))
        xp = namespace(stable, means)
        shares = 1 / (stable * (1 / stable).sum(1, keepdims=True))
        penalty = pairs.shape[1] * (shares**2 * stable).sum(1)
        excess = means - means.min(1, keepdims=True)
        wall = (shares**2 * xp.sqrt(a * xp.maximum(excess, 1e-200))).max(1)
        return shares.T, xp.clip(wall, penalty, _STIFFEST * penalty)


def _checked(values: AnyArray, name: str) -> AnyArray:
    """As far as they are concrete: finite, and of a real type if they are real."""
    if is_traced(values):
        return values
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is NaN or infinite somewhere. Give a finite one.")
    return values if values.imag.any() else values.real
