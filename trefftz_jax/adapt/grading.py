"""Local refinement before the first attempt: at corners, in walls, and where the potential is rough.

Cells are halved until the losses that a `LossModel` predicts are small enough. A cell is called small if it
lies in a wall, or is much smaller than a wavelength. It only damps ψ a little, so its loss adds to the error
as it is. Any other cell may lose a whole wave, so the square root of its loss counts. The constants are
heuristics.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from .._aliases import CellMask, PerCell
from ..dg.domain import Domain
from ..mesh.quadrature import parts_for
from ..survey import Subdivision
from .choice import Choice
from .losses import LossModel

# The share of `tol` that the small cells may lose.
_DAMPED = 0.1
# A cell that holds under this share of the probability may count as small without being halved.
_MINOR = 0.1
_MOST_PASSES = 32
# V is sampled at about this many points to measure its roughness, and at most this many to integrate it.
_SURVEYED = 2**19
_INTEGRATED = 2**22
# No cell is halved once it is under this share of the domain's size.
_FINEST = 1e-6


class GradedMesh(NamedTuple):
    """A mesh, its `small` cells, and the `parts` per axis of the composite rule that V needs on its cells."""

    subdivision: Subdivision
    small: Bool[NDArray, " cells"]
    parts: int

    @classmethod
    def plain(cls, subdivision: Subdivision) -> "GradedMesh":
        return cls(subdivision, np.zeros(subdivision.topology.n_cells, bool), 1)

    @classmethod
    def of(cls, choice: Choice) -> "GradedMesh":
        assert choice.small is not None
        return cls(
            choice.subdivision, choice.small, choice.basis.profile_parts(choice.subdivision.topology.dim)
        )

    def cells_if_halved(self, marked: CellMask) -> int:
        """About how many cells `halved` gives."""
        cells = len(self.small)
        halved = int(marked.sum()) if self.subdivision.halves_locally else cells
        return cells + (2**self.subdivision.topology.dim - 1) * halved

    def halved(self, marked: CellMask) -> "GradedMesh":
        finer = self.subdivision.halved(marked)
        return GradedMesh(finer, self.small[finer.within(self.subdivision)], self.parts)


def graded(start: GradedMesh, model: LossModel, degree: int, tol: float, most: float) -> GradedMesh:
    """Refine a mesh until the losses predicted for that degree meet `tol`, or it has `most` cells."""
    subdivision = start.subdivision
    domain = Domain(subdivision.of(model.problem))
    finest = _FINEST * np.ptp(domain.topology.bounds, axis=0).max()
    small = start.small | model.walls(domain)
    parts = parts_for(_SURVEYED, len(small), domain.dim, degree + 1)
    squares = model.squares(domain, domain.all_cells, degree, parts)
    for _ in range(_MOST_PASSES):
        rough, losses = model.of_cells(domain, squares.sum(1), degree)
        badness = (
            losses / np.where(small, _DAMPED * tol, tol**2) * (domain.diameters(domain.all_cells) > finest)
        )
        if badness.sum() <= 1:
            break
        marked = worst(badness, max(0.3 / badness.sum(), 0.02))
        minor = domain.volumes(domain.all_cells) * model.allowed_region.band.density < _MINOR
        if (excused := marked & minor & ~small).any():
            small = small | excused
            continue

        ridges = _ridges(subdivision, marked & (rough > losses / 2), squares)
        finer = subdivision.halved(marked) if ridges is None else subdivision.into(ridges)
        if finer.topology.n_cells > most:
            break
        parent = finer.within(subdivision)
        subdivision = finer
        domain = Domain(finer.of(model.problem))
        small = (small | (marked & (ridges is None)))[parent] | model.walls(domain)
        new = np.flatnonzero(np.bincount(parent)[parent] > 1)
        parts = min(parts, parts_for(_SURVEYED, len(new), domain.dim, degree + 1))
        squares = squares[parent]
        squares[new] = model.squares(domain, new, degree, max(parts, 2))

    smooth = model.of_cells(domain, squares.sum(1), degree)[0].sum() <= tol**2 / 100
    parts = int(np.clip(parts_for(_INTEGRATED, len(small), domain.dim, degree + 2), 2, 8))
    return GradedMesh(subdivision, small, 1 if smooth else parts)


def _ridges(
    subdivision: Subdivision, marked: CellMask, squares: Float[NDArray, "cells d"]
) -> list[Int[NDArray, " _intervals"]] | None:
    """The number of parts for each interval of a grid's axes, if V is rough along a whole row of cells.

    Such a ridge is resolved with fewer cells by halving the row along one axis. None if there is no ridge.
    """
    if (axes := subdivision.topology.axes) is None:
        return None
    shape = [len(nodes) - 1 for nodes in axes]
    along = marked[:, None] & (squares > 0.97 * squares.sum(1, keepdims=True))
    counts = [np.moveaxis(along[:, j].reshape(shape), j, 0).reshape(n, -1) for j, n in enumerate(shape)]
    halved = [count.sum(1) >= min(3, count.shape[1]) for count in counts]
    return [1 + own for own in halved] if any(own.any() for own in halved) else None


def worst(losses: PerCell, spared: float) -> CellMask:
    """The mask of cells to refine: all but those whose losses, the smallest, add up to the share `spared`."""
    ranked = np.sort(losses)
    if not 0 < ranked[-1] < np.inf:
        return np.ones(len(losses), bool)
    return losses >= ranked[np.searchsorted(np.cumsum(ranked), max(spared, 1e-3) * ranked.sum())] * (1 - 1e-6)
