"""Small cells where ψ is not smooth: in the skin of a wall, at a corner, and where V is rough.

Each cause has a model of the probability that it takes from a cell. Cells are halved until these losses
are small enough. A *small* cell, one in a wall or much smaller than a wavelength, only damps ψ a little, so
its loss adds to the error as it is. In any other cell it may be a lost wave, and its square root counts.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..dg.domain import Domain
from ..mesh import geometry
from ..mesh.locate import locate
from ..mesh.quadrature import parts_for
from ..problem import Problem
from ..survey import Corners, Roughness, Subdivision
from .habitat import WALL_DECAY, Habitat

# The factors of the models, fitted to the residual at degrees 6 to 12: for a circular step and a Coulomb
# potential, for an L-shaped billiard, and for a straight wall.
_ROUGH = 1.0
_CORNER = 4.0
_WALL = 1.0
# The shares of `tol` that the loss in graded cells may be, and the root of that in the others.
_GRADED = 0.1
_PLAIN = 1.0
_ROUNDS = 32
_MINOR = 0.1
# V is sampled at about so many points to measure it, and at most so many to integrate it.
_SURVEYED = 2**19
_INTEGRATED = 2**22
# No cell is halved under this share of the domain.
_FINEST = 1e-6
# Halving cannot resolve a wall in which a cell is so many times too thick.
_FUTILE = 64


class Graded(NamedTuple):
    """A mesh, its `small` cells, and the parts per axis in which V must be integrated on it."""

    subdivision: Subdivision
    small: NDArray
    parts: int

    @classmethod
    def plain(cls, subdivision: Subdivision) -> "Graded":
        return cls(subdivision, np.zeros(subdivision.topology.n_cells, bool), 1)

    def halved(self, marked: NDArray) -> "Graded":
        finer = self.subdivision.halved(marked)
        return Graded(finer, self.small[finer.within(self.subdivision)], self.parts)


class Grader:
    """`surveyed` has a node on every corner."""

    def __init__(self, problem: Problem, surveyed: Subdivision, habitat: Habitat, tol: float) -> None:
        self.problem = problem
        self.habitat = habitat
        self.frequency = frequency = habitat.band.top
        self.corners = Corners.of(Domain(surveyed.of(problem)), frequency)
        self.presence = habitat.presence(tol)
        self.k = np.sqrt(
            np.median((frequency - habitat.band.floor) / habitat.a) + 1 / np.ptp(habitat.centres) ** 2
        )

    def graded(self, start: Graded, degree: int, tol: float, most: float) -> Graded:
        """With at most about `most` cells."""
        subdivision, small, _ = start
        domain = Domain(subdivision.of(self.problem))
        small = small | self._walls(domain)
        parts = parts_for(_SURVEYED, len(small), domain.dim, degree + 1)
        squares = self._squares(domain, domain.all_cells, degree, parts)
        for _ in range(_ROUNDS):
            rough, losses = self._losses(domain, squares.sum(1), degree)
            badness = np.where(small, losses / (_GRADED * tol), losses / (_PLAIN * tol) ** 2)
            badness *= domain.diameters(domain.all_cells) > _FINEST * np.ptp(self.habitat.centres)
            if badness.sum() <= 1:
                break
            marked = worst(badness, max(0.3 / badness.sum(), 0.02))
            # A cell that holds little of ψ hides little, so it may count as small without being halved.
            minor = geometry.volumes(domain.corners(domain.all_cells)) * self.habitat.band.density < _MINOR
            if (excused := marked & minor & ~small).any():
                small = small | excused
                continue
            ridges = _ridges(subdivision, marked & (rough > losses / 2), squares)
            finer = subdivision.halved(marked) if ridges is None else subdivision.into(ridges)
            if finer.topology.n_cells > most:
                break
            parent = finer.within(subdivision)
            subdivision = finer
            domain = Domain(finer.of(self.problem))
            small = (small | (marked & (ridges is None)))[parent] | self._walls(domain)
            new = np.flatnonzero(np.bincount(parent)[parent] > 1)
            squares = squares[parent]
            parts = min(parts, parts_for(_SURVEYED, len(new), domain.dim, degree + 1))
            squares[new] = self._squares(domain, new, degree, max(parts, 2))
        plain = self._losses(domain, squares.sum(1), degree)[0].sum() <= tol**2 / 100
        parts = 1 if plain else int(np.clip(parts_for(_INTEGRATED, len(small), domain.dim, degree + 2), 2, 8))
        return Graded(subdivision, small, parts)

    def _walls(self, domain: Domain) -> NDArray:
        return domain.decay(domain.all_cells, self.frequency * self.problem.hbar) > WALL_DECAY * self.k

    def _squares(self, domain: Domain, cells: NDArray, degree: int, parts: int) -> NDArray:
        if not self.problem._potential.varies:
            return np.zeros((len(cells), domain.dim))
        return Roughness.of(domain, cells, max(degree - 2, 2), degree + 1, parts).squares

    def _losses(self, domain: Domain, squares: NDArray, degree: int) -> tuple[NDArray, NDArray]:
        """The share of the probability that each cell takes because V is rough, and for all causes."""
        cells = domain.all_cells
        a = domain.a(cells)
        corners = domain.corners(cells).reshape(len(cells), -1, domain.dim)
        volumes = geometry.volumes(domain.corners(cells))
        radii = domain.diameters(cells) / 2
        thickness = np.minimum(volumes / (2 * radii) ** (domain.dim - 1), radii)
        # A δV that is as large as the cell's highest kinetic energy is a wall, and can do no more.
        squares = np.minimum(squares, volumes * (a * degree / thickness**2) ** 2)
        rough = _ROUGH * squares * thickness**2 / (a * degree**3)
        sharp = self._at_corners(domain, corners, degree) + self._in_walls(domain, volumes, degree)
        places = np.asarray(domain.centres)[:, None] + np.hstack([0.999 * corners, 0.5 * corners])
        probes = locate(self.habitat.mesh, places.reshape(-1, domain.dim)).reshape(len(cells), -1)
        scale = self.habitat.span * self.habitat.band.density * self.presence[probes].max(1) ** 2
        return scale * rough, scale * rough + self.habitat.span * self.habitat.band.density * sharp

    def _at_corners(self, domain: Domain, corners: NDArray, degree: int) -> NDArray:
        """The rate of loss for |ψ| = 1. Polynomials follow r^ν like a mesh that is degree² times as fine."""
        losses = np.zeros(len(corners))
        radii = domain.diameters(domain.all_cells) / 2
        for point, exponent, decay in zip(*self.corners):
            gaps = np.linalg.norm(np.asarray(domain.centres)[:, None] + corners - point, axis=-1).min(1)
            cells = np.flatnonzero(gaps < 1e-3 * radii)
            fine = radii[cells] / degree**2
            strength = (1 / exponent - 1) ** 2 * np.minimum(1, decay * fine) ** 2
            presence = self._presence_in(domain, cells).max(initial=0)
            losses[cells] += (
                _CORNER * presence**2 * domain.a(cells) * strength * (self.k * fine) ** (2 * exponent)
            )
        return losses

    def _in_walls(self, domain: Domain, volumes: NDArray, degree: int) -> NDArray:
        """Likewise. A face whose wall is not resolved takes the share k / κ of the current that meets it."""
        decays = np.asarray(domain.decay(domain.all_cells, self.frequency * self.problem.hbar))
        faces = np.flatnonzero(~domain.topology.outer)
        pairs = domain.topology.face_cells[faces]
        pairs = np.take_along_axis(pairs, np.argsort(decays[pairs], axis=1), axis=1)
        exposed = (decays[pairs[:, 0]] < self.k) & (decays[pairs[:, 1]] > WALL_DECAY * self.k)
        if not exposed.any():
            return np.zeros(len(decays))
        outside, wall = pairs[exposed].T
        areas = domain.side_rule(faces[exposed], 0, (2,) * (domain.dim - 1))[1].sum(1)
        thickness = volumes[wall] / np.maximum(areas, volumes[wall] / domain.diameters(wall))
        excess = decays[wall] * thickness / degree**2
        unresolved = np.exp(-2 / excess) * (excess < _FUTILE)
        current = domain.a(outside) * self.k * areas * self._presence_in(domain, outside) ** 2
        return np.bincount(wall, _WALL * current * self.k / decays[wall] * unresolved, len(decays))

    def _presence_in(self, domain: Domain, cells: NDArray) -> NDArray:
        return self.presence[locate(self.habitat.mesh, np.asarray(domain.centres)[cells])]


def _ridges(subdivision: Subdivision, marked: NDArray, squares: NDArray) -> list[NDArray] | None:
    """The parts for each interval of a grid, if V varies along just one axis in several of its cells."""
    if (axes := subdivision.topology.axes) is None:
        return None
    shape = [len(nodes) - 1 for nodes in axes]
    along = marked[:, None] & (squares > 0.97 * squares.sum(1, keepdims=True))
    counts = [np.moveaxis(along[:, j].reshape(shape), j, 0).reshape(n, -1) for j, n in enumerate(shape)]
    halved = [count.sum(1) >= min(3, count.shape[1]) for count in counts]
    return [1 + own for own in halved] if any(own.any() for own in halved) else None


def worst(losses: NDArray, spared: float) -> NDArray:
    """All cells but those with the least losses, up to the share `spared` of the total."""
    ranked = np.sort(losses)
    if not 0 < ranked[-1] < np.inf:
        return np.ones(len(losses), bool)
    return losses >= ranked[np.searchsorted(np.cumsum(ranked), max(spared, 1e-3) * ranked.sum())] * (1 - 1e-6)
