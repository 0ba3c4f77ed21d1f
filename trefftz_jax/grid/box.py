"""A problem whose domain is a box, and the conditions on its sides."""

from functools import lru_cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..mesh import Topology
from ..mesh.derive.layers import on_side
from ..problem import Condition, Problem
from ..problem.components import entries
from .cells import CellAxis
from .grid import Grid
from .waves import WaveAxis


@lru_cache(maxsize=8)
def side_faces(topology: Topology) -> NDArray:
    """The masks (d, 2, faces) of the outer faces on the low and the high side of each axis."""
    return np.array([[on_side(topology, j, sign) for sign in (-1, 1)] for j in range(topology.dim)])


def conditions_on_sides(problem: Problem) -> list[list[Condition | None]]:
    """For each axis, the condition on its low and on its high side; None where it is periodic."""
    conditions = [problem.boundary[name] for name in sorted(problem.boundary)]
    labels = problem.face_labels()
    return [
        [conditions[labels[faces][0]] if faces.any() else None for faces in sides]
        for sides in side_faces(problem.mesh.topology)
    ]


def obstacle(problem: Problem) -> str | None:
    """What keeps a problem from being marched along the axes of a grid, if anything."""
    topology = problem.mesh.topology
    sides = side_faces(topology)
    if problem.mesh.moved_points is not None:
        return "a mesh whose points were moved"
    if problem.feed is not None:
        return "a scattering state that a lead feeds"
    if (topology.outer & ~sides.any((0, 1))).any():
        return "a domain that is no box"
    is_uniform = not (problem.mass_term.varies or np.ptp(problem.mass_term.labels))
    if topology.dim > 1 and not is_uniform:
        return "a mass that differs from place to place in 2D or 3D"
    if topology.periodic and problem.vector_potential is not None and not is_uniform:
        return "a mass that differs from place to place on a ring around a flux"
    by_region = [problem.potential_term.regions, problem.nonlinearity_term.regions]
    if topology.dim == 3 and topology.axes is None and np.ptp(by_region, axis=1).any():
        return "values by region on a solid mesh that is no grid"
    labels = problem.face_labels()
    if any(np.ptp(labels[faces]) for faces in sides.reshape(-1, len(labels)) if faces.any()):
        return "two conditions on one side"
    if any(c is not None and c.g is not None for pair in conditions_on_sides(problem) for c in pair):
        return "boundary data"
    for name, faces in topology.boundaries.items():
        named = (sides & faces).sum(-1)
        is_partial = ((named > 0) & (named < sides.sum(-1))).any()
        if (faces & ~topology.outer).any() or (is_partial and topology.axes is None):
            return f"the boundary {name!r}, which is made of neither whole sides nor outer faces of a grid"
    return None


def kind_of(condition: Condition | None) -> str:
    """The name that the `End` of an axis has for a condition."""
    return "periodic" if condition is None else type(condition).__name__.lower()


def check_suits(grid: Grid, problem: Problem) -> None:
    """Raise unless a grid that was chosen for one problem can serve another."""
    cure = "Solve this problem with `tol`, and use its own settings."
    if problem.mesh.topology != grid.topology:
        raise ValueError(f"These settings were chosen for another mesh. {cure}")
    if problem.value_shape != grid.components:
        raise ValueError(f"These settings were chosen for another number of components. {cure}")
    if found := obstacle(problem):
        raise ValueError(
            f"These settings march along the axes of a grid, which cannot be done with {found}. {cure}"
        )
    for name, axis, sides in zip("xyz", grid.axes, conditions_on_sides(problem)):
        kinds = [kind_of(condition) for condition in sides]
        if isinstance(axis, CellAxis):
            differs = kinds != [end.kind for end in axis.ends]
        else:
            assert isinstance(axis, WaveAxis)
            differs = axis.standing and any(k != "dirichlet" and not cut for k, cut in zip(kinds, axis.cut))
        if differs:
            raise ValueError(f"These settings were chosen for other conditions at the ends of {name}. {cure}")
    cuts = label_breaks(grid.topology, problem.mass_term.regions)[0]
    edges = grid.axes[0].panels[0]
    if not np.isin(cuts[(cuts > edges[0]) & (cuts < edges[-1])], edges).all():
        raise ValueError(f"These settings were chosen for a mass with other jumps. {cure}")
    if problem.mass_term.varies and not grid.with_cells:
        raise ValueError(f"These settings were chosen for a mass that is no function. {cure}")
    for (j,) in entries(problem.spin_orbit):
        if j not in grid.joint and getattr(grid.axes[j], "standing", True):
            raise ValueError(f"These settings were chosen for no spin_orbit along {'xyz'[j]}. {cure}")
    if grid.scheme == "Blanes-Moan" and not has_exact_kicks(problem):
        raise ValueError(f"These settings were chosen for components with fewer couplings. {cure}")
    if grid.scheme == "Chin" and (problem.source or problem.nonlinearity is not None):
        raise ValueError(
            f"These settings were chosen for a problem with no source and no nonlinearity. {cure}"
        )
    if grid.scheme in ("Chin", "Blanes-Moan") and not has_exact_sweeps(problem):
        raise ValueError(f"These settings were chosen for a problem with no such vector potential. {cure}")


def has_exact_sweeps(problem: Problem) -> bool:
    """Whether A lets the sweeps commute and stay the same. The schemes that extrapolate need neither."""
    return problem.vector_potential is None or (problem.mesh.dim == 1 and not problem.field_is_timed)


def has_exact_kicks(problem: Problem) -> bool:
    """Whether a kick is exact, as it is unless V mixes the components under a nonlinearity."""
    return problem.nonlinearity is None or not problem.couplings


def label_breaks(topology: Topology, labels: NDArray) -> list[NDArray]:
    """For each axis, the places of the faces across it at which the cells' `labels` change."""
    first, second = topology.face_cells.T
    faces = np.flatnonzero((second >= 0) & (labels[first] != labels[second]))
    if not len(faces):
        return [np.zeros(0)] * topology.dim
    corners = topology.face_patches(faces=faces)
    is_across = np.ptp(corners, axis=1) <= 1e-9 * np.ptp(topology.bounds, axis=0)
    return [np.setdiff1d(corners[is_across[:, j], 0, j], topology.bounds[:, j]) for j in range(topology.dim)]


def named_breaks(topology: Topology) -> list[NDArray]:
    """For each axis, the places at which a named boundary starts or ends within a side."""
    breaks = [np.zeros(0)] * topology.dim
    for j, sides in enumerate(side_faces(topology)):
        for faces, named in product(sides, topology.boundaries.values()):
            if (faces & named).any() and (faces & ~named).any():
                within, beside = (topology.face_nodes[faces & mask, 0] for mask in (named, ~named))
                shared = topology.points[np.intersect1d(within, beside)]
                breaks = [own if i == j else np.union1d(own, shared[:, i]) for i, own in enumerate(breaks)]
    return breaks
