"""Find the circles and ellipses on which a formula jumps, and remesh a plain box with curved edges on them.

A jump that cuts through cells needs ever smaller cells along its whole length. On an edge it needs none.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from .._aliases import Points
from ..mesh import Topology
from ..mesh.derive.boxes import remeshed
from ..mesh.plane.meshing import mesh_of
from ..mesh.plane.shapes import Ellipse, Rectangle
from ..problem import Problem
from ..problem.switching import BreakKind
from .subdivision import Subdivision

# Each switching function is sampled at this many points along each axis. This many of its zeros are then
# refined, by this many bisections.
_SIDE = 128
_ZEROS = 24
_BISECTIONS = 44
# The zeros lie on a conic if they miss it by under this share of its size.
_ON_CONIC = 1e-9
_MOST_ELLIPSES = 64

_LevelValues = Float[NDArray, "*points levels"]
_Signs = Bool[NDArray, "levels zeros 1"]
_LevelFunction = Callable[[Points], _LevelValues]
"""Evaluates several switching functions at once."""


def fitted_to_ellipses(problem: Problem, surveyed: Subdivision) -> Subdivision:
    """The mesh of a concrete problem, with edges on its ellipses.

    If that fails, the mesh stays as `surveyed`.
    """
    topology = problem.mesh.topology
    if surveyed.derived is not None or not _is_plain_box(problem):
        return surveyed
    ellipses = {repr(own): own for own in _ellipses(problem)}
    if not 0 < len(ellipses) <= _MOST_ELLIPSES:
        return surveyed
    try:
        fitted = mesh_of(Rectangle(*topology.bounds.T), None, ellipses)
    except ValueError:  # They touch each other or a side, and leave a sliver.
        return surveyed
    return Subdivision(topology, remeshed(topology, fitted))


def _is_plain_box(problem: Problem) -> bool:
    """Whether the mesh is a 2D grid with no regions or named parts, so that its cells may be replaced."""
    topology: Topology = problem.mesh.topology
    if (
        topology.dim != 2
        or topology.axes is None
        or topology.periodic
        or problem.mesh.moved_points is not None
    ):
        return False
    has_names = topology.regions or set(topology.boundaries) != {"xmin", "xmax", "ymin", "ymax"}
    return not has_names and not any(np.ptp(term.regions) for _, term in problem.terms)


def _ellipses(problem: Problem) -> Iterator[Ellipse]:
    """The ellipses on which a switching function of one of the problem's terms is zero."""
    low, high = problem.mesh.topology.bounds
    shares = (np.arange(_SIDE) + 0.382) / _SIDE
    lattice = low + (high - low) * np.stack(np.meshgrid(shares, shares, indexing="ij"), -1)
    for function in (own for name, term in problem.terms if name != "source" for own in term.functions):
        if (found := function.switching()) is None:
            continue
        switching, inputs = found
        may_break = np.isin(switching.kinds, [BreakKind.JUMP, BreakKind.KINK]) & switching.varies.all(1)
        if not may_break.any():
            continue

        def levels(points: Points) -> _LevelValues:
            return switching.at(inputs, points)[1][..., may_break]  # noqa: B023

        conics = map(_ellipse_through, _zeros(levels, lattice))
        yield from (own for own in conics if own is not None)


def _zeros(levels: _LevelFunction, lattice: Float[NDArray, "x y 2"]) -> list[Float[NDArray, "zeros 2"]]:
    """For each of the `levels` that changes its sign often enough on a lattice, some of its zeros."""
    is_below = levels(lattice) < 0
    starts = np.concatenate([lattice[:-1].reshape(-1, 2), lattice[:, :-1].reshape(-1, 2)])
    ends = np.concatenate([lattice[1:].reshape(-1, 2), lattice[:, 1:].reshape(-1, 2)])
    changes = np.concatenate([np.diff(is_below, axis=j).reshape(-1, is_below.shape[-1]) for j in (0, 1)])
    which = np.flatnonzero(changes.sum(0) >= _ZEROS / 3)
    if not len(which):
        return []
    crossings = [np.flatnonzero(changes[:, j]) for j in which]
    chosen = np.array([own[np.arange(_ZEROS) * len(own) // _ZEROS] for own in crossings])
    starts, ends = starts[chosen], ends[chosen]

    def is_below_at(points: Points) -> _Signs:
        return levels(points)[np.arange(len(which)), :, which, None] < 0

    at_starts = is_below_at(starts)
    for _ in range(_BISECTIONS):
        middles = (starts + ends) / 2
        is_like_start = is_below_at(middles) == at_starts
        starts, ends = np.where(is_like_start, middles, starts), np.where(is_like_start, ends, middles)
    return list((starts + ends) / 2)


def _ellipse_through(points: Float[NDArray, "points 2"]) -> Ellipse | None:
    """The ellipse through all of some points, if there is one."""
    middle, size = points.mean(0), np.ptp(points, axis=0).max()
    x, y = ((points - middle) / size).T
    _, misses, conics = np.linalg.svd(np.stack([x * x, 2 * x * y, y * y, 2 * x, 2 * y, x**0], -1))
    # Points on a straight line lie on many conics.
    if misses[-1] > _ON_CONIC or misses[-2] < 1e3 * _ON_CONIC:
        return None
    a, b, c, *linear, constant = conics[-1]
    if a * c - b * b < 1e-6:
        return None
    quadratic = np.array([[a, b], [b, c]])
    centre = -np.linalg.solve(quadratic, linear)
    curvatures, directions = np.linalg.eigh(quadratic / (centre @ quadratic @ centre - constant))
    radii, centre = size / np.sqrt(curvatures), middle + size * centre
    # The axes of a circle are arbitrary, so its angle would depend on round-off.
    angle = np.arctan2(*directions[::-1, 0]) if np.ptp(radii) > _ON_CONIC * size else 0.0
    return Ellipse(radii[0], radii[1], centre=centre * (abs(centre) > 1e-12 * size), angle=angle)
