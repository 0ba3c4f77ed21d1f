"""`follow_breaks`: move the nodes of a mesh, a grid and a clock with the breaks that they were chosen on."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from .._tracing import AnyArray, as_known, compiling, concrete, is_traced, on_host, replaced, untransformed
from ..dg.padding import paddings_of
from ..exceptions import ResolutionWarning, warn
from ..grid import CellAxis, Grid
from ..mesh import Mesh
from ..mesh.clock import Clock
from ..problem import Problem
from ..problem.functions import as_built
from ..survey import Subdivision
from . import axes
from .anchors import Origin, anchors_on
from .formulas import Formula, formulas_of, functions_of
from .guard import Geometry, guarded
from .knots import Knots

# Two formulas' switching functions are compared at five scattered points, given as fractions of the range of
# each argument.
_PROBES = np.arange(1, 21).reshape(5, 4) ** 2 * 0.618034 % 1


class MovedDiscretisation(NamedTuple):
    """The result of `follow_breaks`.

    Attributes:
        problem: The problem on its subdivided mesh, with the nodes moved.
        clock: The clock, with the slab edges moved.
        shifts: For a grid, how far the cell edges of each axis move, as `grid.motion.Motion` takes them.
    """

    problem: Problem
    clock: Clock
    shifts: dict[int, Float[AnyArray, " _"]]


def follow_breaks(
    problem: Problem,
    clock: Clock | None,
    subdivision: Subdivision | None = None,
    grid: Grid | None = None,
) -> MovedDiscretisation:
    """Move the nodes and slab edges so that they stay on the breaks of the problem's functions.

    Differentiating the result raises an error if some jump moves and no node follows it.

    Args:
        problem: The problem on the user's mesh.
        clock: The times of the run; None for a stationary problem.
        subdivision: The finer mesh from some settings, if there is one.
        grid: The grid from some settings, if there is one.
    """
    fine = problem if subdivision is None else subdivision.of(problem)
    followed = MovedDiscretisation(fine, clock, {})  # type: ignore[arg-type]
    settings = grid or subdivision
    origin = None if settings is None else settings.origin
    if not is_traced((functions_of(problem, clock), problem.mesh, clock)) and not _differs(
        problem, clock, origin
    ):
        return followed
    reach = _reach(fine, grid)
    formulas = formulas_of(problem, clock, reach)
    origin, chosen = _first_that_fits([origin, _as_known(problem, clock)], formulas, reach)
    if not any(_may_move(own, chosen.get(key), problem, clock) for key, own in formulas.items()):
        return followed

    knots: dict[int, Knots] = {}
    if origin is not None:
        breaks = {key: origin.breaks_of(key, own) for key, own in chosen.items()}
        mesh = origin.problem.mesh if subdivision is None else subdivision.of(origin.problem).mesh
        for axis, nodes in _nodes(problem, followed, mesh, grid, origin, formulas).items():
            along = {key: own[axis] for key, own in breaks.items() if axis < len(own)}
            anchors = anchors_on(nodes.chosen, axis, along, formulas, settings is not None)
            if (own := Knots.of(axis, nodes, anchors, formulas)) is not None:
                knots[axis] = own
        for own in knots.values():
            followed = _moved(followed, own, own.shifts(formulas), mesh, grid)
    hbar = guarded(followed.problem.hbar, formulas, Geometry(problem.mesh, clock, knots))
    follows = problem.mesh.moved_points is None and followed.problem.mesh.moved_points is not None
    return followed._replace(problem=replaced(followed.problem, hbar=hbar, follows_breaks=follows))


def _differs(problem: Problem, clock: Clock | None, origin: Origin | None) -> bool:
    """Whether the concrete functions, mesh or times differ from those of the origin. False without one."""
    if origin is None:
        return False

    def compared(problem: Problem, times: Clock | None) -> tuple[list, object]:
        ends = None if clock is None or times is None else (times.t0, times.t1)
        return jax.tree.flatten((functions_of(problem, clock), problem.mesh, ends))

    now, then = compared(problem, clock), compared(origin.problem, origin.clock)
    return now[1] != then[1] or not all(map(np.array_equal, now[0], then[0]))


def _reach(problem: Problem, grid: Grid | None) -> Float[NDArray, "2 d"]:
    """How far beyond each side of the box around the mesh ψ is computed on real coordinates."""
    bounds = problem.mesh.topology.bounds
    reach = np.zeros(bounds.shape)
    for (j, sign), own in () if grid else paddings_of(problem):
        reach[int(sign > 0), j] = own.reach * bool(own.followed)
    for j, axis in enumerate(grid.axes if grid else ()):
        reach[:, j] = (axis.panels[0][[0, -1]] - bounds[:, j]) * [-1, 1]
        if isinstance(axis, CellAxis):
            cells = axis.physical_cells
            padding = abs(axis.edges[[cells.start, cells.stop]] - bounds[:, j])
            reach[:, j] = padding * [bool(end.followed) for end in axis.ends]
    return reach


def _as_known(problem: Problem, clock: Clock | None) -> Origin | None:
    """An origin made of the present values, or under `jit` of those that the problem was built with.

    Returns None if some of them are not known.
    """
    problem = problem.with_known_values()
    if problem.initial_function is None:
        problem = replaced(problem, initial=None)
    problem, clock = as_known((problem, clock))
    needed = functions_of(problem, clock), problem.mesh, problem.mass, problem.hbar, clock
    return None if is_traced(needed) else Origin(problem, clock)


def _first_that_fits(
    origins: list[Origin | None], formulas: dict[str, Formula], reach: Float[NDArray, "2 d"]
) -> tuple[Origin | None, dict[str, Formula]]:
    """The first origin whose formulas have the same structure as the present ones, and those formulas.

    If no origin matches in all formulas, this returns the one that matches in most.
    """
    fitting: list[tuple[Origin | None, dict[str, Formula]]] = [(None, {})]
    for origin in filter(None, origins if formulas else []):
        own = untransformed(lambda: formulas_of(as_built(origin.problem), origin.clock, reach))  # noqa: B023
        alike = {
            key: formula
            for key, formula in own.items()
            if key in formulas
            and formula.switching.arity == formulas[key].switching.arity
            and np.array_equal(formula.switching.kinds, formulas[key].switching.kinds)
        }
        if len(alike) == len(formulas):
            return origin, alike
        fitting.append((origin, alike))
    return max(fitting, key=lambda pair: len(pair[1]))


def _may_move(formula: Formula, chosen: Formula | None, problem: Problem, clock: Clock | None) -> bool:
    """Whether the formula's breaks may lie elsewhere among the nodes than those of the `chosen` formula."""
    if formula.moving.any() or is_traced((problem.mesh, clock if formula.function.is_timed else None)):
        return True
    if chosen is None:
        return False
    bounds: Float[AnyArray, "2 arity"] = concrete(formula.scope.bounds)
    if problem.mesh.moved_points is not None or not np.array_equal(bounds, chosen.scope.bounds):
        return True
    low, high = chosen.scope.bounds
    points = low + (high - low) * _PROBES[:, : len(low)]
    # The traced inputs do not enter the switching functions, so any values will do for them.
    inputs = [np.ones(own.shape, own.dtype) if is_traced(own) else own for own in formula.inputs]
    now, then = formula.switching.at(inputs, points)[1], chosen.at(points)[1]
    return not np.allclose(now, then, 1e-14, 0, equal_nan=True)


def _nodes(
    problem: Problem,
    followed: MovedDiscretisation,
    chosen: Mesh,
    grid: Grid | None,
    origin: Origin,
    formulas: dict[str, Formula],
) -> dict[int, axes.Nodes]:
    """The nodes of each axis along which they can move. Time is the axis after the last of space.

    `chosen` is the subdivided mesh as it was chosen.
    """
    dim = problem.mesh.dim
    if grid is not None:
        nodes = [axes.of_grid(problem, grid, j) for j in range(dim)]
    else:
        # A fixed jump on a node that the user moves is taken to move with it.
        pins_all = problem.mesh.moved_points is not None and not any(
            own.moving.any() for own in formulas.values()
        )
        nodes = [axes.of_mesh(problem, followed.problem.mesh, chosen, j, pins_all) for j in range(dim)]
    nodes.append(None if origin.clock is None else axes.of_slabs(followed.clock, origin.clock))
    return {j: own for j, own in enumerate(nodes) if own is not None}


def _moved(
    followed: MovedDiscretisation,
    knots: Knots,
    shifts: Float[AnyArray, " knots"],
    chosen: Mesh,
    grid: Grid | None,
) -> MovedDiscretisation:
    """Move the nodes of one axis by the knots' `shifts`. `chosen` is the subdivided mesh as it was chosen."""
    problem, axis = followed.problem, knots.axis
    if not (compiling() or is_traced(shifts)):
        if not np.isfinite(shifts).all():
            warn(ResolutionWarning(_SETTINGS_DO_NOT_FIT))
            return followed
        if abs(shifts).max() <= 1e-14 * np.ptp(knots.chosen):
            return followed
    if axis == problem.mesh.dim:
        return followed._replace(clock=followed.clock.shifted(knots.numbers, shifts))
    if grid is not None:
        return followed._replace(
            shifts=followed.shifts | {axis: knots.interpolated(shifts, knots.nodes.chosen)}
        )

    places, points = np.asarray(chosen.points)[:, axis], on_host(problem.mesh.points)
    moves = knots.interpolated(shifts, places)
    if problem.mesh.dim > 1:
        # An anchored line must stay straight, so the user's own displacement of the nodes fades out towards
        # it.
        moves = moves - knots.interpolated(1.0 * knots.is_anchored, places) * (points[:, axis] - places)
    points = points + moves[:, None] * (np.arange(problem.mesh.dim) == axis)
    return followed._replace(
        problem=replaced(problem, mesh=Mesh.from_topology(problem.mesh.topology, points))
    )


_SETTINGS_DO_NOT_FIT = (
    "These settings were chosen for a function whose jumps and kinks came in another number or order, so "
    "their nodes cannot follow the present ones. Leave the settings out, or choose them for this problem."
)
