"""Which problems can be solved on a grid: the sides of a box, their conditions, and checks of settings."""

from functools import lru_cache
from itertools import product

import numpy as np
from jaxtyping import Bool, Float, Shaped
from numpy.typing import NDArray

from ..mesh import Topology
from ..mesh.derive.layers import on_side
from ..problem import Condition, Problem
from ..problem.components import entries
from .cells import CellAxis
from .grid import Grid
from .waves import WaveAxis


@lru_cache(maxsize=8)
def side_faces(topology: Topology) -> Bool[NDArray, "d 2 faces"]:
    """The masks of the outer faces on the low and the high side of each axis."""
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
    """The reason why a problem cannot be solved on a grid, as a phrase for a message; None if it can."""
    topology = problem.mesh.topology
    sides = side_faces(topology)
    if problem.mesh.moved_points is not None:
        return "a mesh whose points were moved"
    if problem.feed is not None:
        return "a scattering state that a lead feeds"
    if (topology.outer & ~sides.any((0, 1))).any():
        return "a domain that is not a box"
    is_uniform = not (problem.mass_term.varies or np.ptp(problem.mass_term.labels))
    if topology.dim > 1 and not is_uniform:
        return "a mass that differs from place to place in 2D or 3D"
    if topology.periodic and problem.vector_potential is not None and not is_uniform:
        return "a mass that differs from place to place on a periodic axis with a vector potential"
    by_region = [problem.potential_term.regions, problem.nonlinearity_term.regions]
    if topology.dim == 3 and topology.axes is None and np.ptp(by_region, axis=1).any():
        return "values by region on a 3D mesh that is not a tensor grid"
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
    """The name of a condition, as in `End.kind`."""
    return "periodic" if condition is None else type(condition).__name__.lower()


def check_suits(grid: Grid, problem: Problem) -> None:
    """Raise an error unless a grid that was chosen for another problem can be used for this one."""
    advice = "Solve this problem with `tol`, and use its own settings."
    if problem.mesh.topology != grid.topology:
        raise ValueError(f"These settings were chosen for another mesh. {advice}")
    if problem.value_shape != grid.components:
        raise ValueError(f"These settings were chosen for another number of components. {advice}")
    if found := obstacle(problem):
        raise ValueError(
            f"These settings march along the axes of a grid, which cannot be done with {found}. {advice}"
        )
    for name, axis, sides in zip("xyz", grid.axes, conditions_on_sides(problem)):
        kinds = [kind_of(condition) for condition in sides]
        if isinstance(axis, CellAxis):
            differs = kinds != [end.kind for end in axis.ends]
        else:
            assert isinstance(axis, WaveAxis)
            differs = axis.standing and any(k != "dirichlet" and not cut for k, cut in zip(kinds, axis.cut))
        if differs:
            raise ValueError(
                f"These settings were chosen for other conditions at the ends of {name}. {advice}"
            )
    cuts = label_breaks(grid.topology, problem.mass_term.regions)[0]
    edges = grid.axes[0].panels[0]
    if not np.isin(cuts[(cuts > edges[0]) & (cuts < edges[-1])], edges).all():
        raise ValueError(f"These settings were chosen for a mass with other jumps. {advice}")
    if problem.mass_term.varies and not grid.with_cells:
        raise ValueError(f"These settings were chosen for a mass that is not a function. {advice}")
    for (j,) in entries(problem.spin_orbit):
        if j not in grid.joint and getattr(grid.axes[j], "standing", True):
            raise ValueError(
                f"These settings were chosen for a problem without spin_orbit along {'xyz'[j]}. {advice}"
            )
    if grid.scheme == "Blanes-Moan" and not has_exact_kicks(problem):
        raise ValueError(f"These settings were chosen for components with fewer couplings. {advice}")
    if grid.scheme == "Chin" and (problem.source or problem.nonlinearity is not None):
        raise ValueError(
            f"These settings were chosen for a problem with no source and no nonlinearity. {advice}"
        )
    if grid.scheme in ("Chin", "Blanes-Moan") and not has_exact_sweeps(problem):
        raise ValueError(
            f"These settings were chosen for a problem without such a vector potential. {advice}"
        )


def has_exact_sweeps(problem: Problem) -> bool:
    """Whether the sweeps commute and do not change in time, which a vector potential can prevent.

    The schemes of Chin and of Blanes and Moan need this. Strang's, and its extrapolation, do not.
    """
    return problem.vector_potential is None or (problem.mesh.dim == 1 and not problem.field_is_timed)


def has_exact_kicks(problem: Problem) -> bool:
    """Whether a kick is solved exactly. It is, unless there are both couplings in V and a nonlinearity."""
    return problem.nonlinearity is None or not problem.couplings


def label_breaks(topology: Topology, labels: Shaped[NDArray, " cells"]) -> list[Float[NDArray, " _breaks"]]:
    """For each axis, the coordinates of the faces normal to it across which the cells' `labels` change."""
    first, second = topology.face_cells.T
    faces = np.flatnonzero((second >= 0) & (labels[first] != labels[second]))
    if not len(faces):
        return [np.zeros(0)] * topology.dim
    corners = topology.face_patches(faces=faces)
    is_across = np.ptp(corners, axis=1) <= 1e-9 * np.ptp(topology.bounds, axis=0)
    return [np.setdiff1d(corners[is_across[:, j], 0, j], topology.bounds[:, j]) for j in range(topology.dim)]


def named_breaks(topology: Topology) -> list[Float[NDArray, " _breaks"]]:
    """For each axis, the coordinates at which a named boundary starts or ends within a side."""
    breaks = [np.zeros(0)] * topology.dim
    for j, sides in enumerate(side_faces(topology)):
        for faces, named in product(sides, topology.boundaries.values()):
            if (faces & named).any() and (faces & ~named).any():
                within, beside = (topology.face_nodes[faces & mask, 0] for mask in (named, ~named))
                shared = topology.points[np.intersect1d(within, beside)]
                breaks = [own if i == j else np.union1d(own, shared[:, i]) for i, own in enumerate(breaks)]
    return breaks
