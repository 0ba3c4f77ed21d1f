"""Refuse a derivative that would lack the contribution of a jump or a pole which no node follows.

The derivative of the discrete problem is right if every such break moves with the nodes around it. A custom
JVP rule checks this, for a change of the differentiated values in one random direction. A *speed* is the
derivative of a position in that direction.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Bool, Float, Inexact

from .._tracing import (
    AnyArray,
    SizeRounding,
    as_known,
    compiling,
    concrete,
    held_fixed,
    is_traced,
    namespace,
    on_host,
    program,
)
from .._tracing.values import Tree
from ..mesh import Mesh
from ..mesh.clock import Clock
from ..mesh.compare import place
from ..mesh.locate import locate
from ..problem import Function, Problem
from ..problem.switching import BreakKind, SwitchingFunctions
from .crossings import Breaks, Zeros, around, bends, breaks_of
from .formulas import Formula, FormulaScope, box_around
from .knots import Knots

# The tolerances here are heuristics. A break moves with the nodes if their speeds agree to the relative
# tolerance `_SAME_SPEED`. It is at a knot if their distance is under `_AT_KNOT` times the axis.
_SAME_SPEED = 1e-3
_AT_KNOT = 1e-6
# Between the two spacings of `around`, the derivative near a pole grows ten times as fast as the formula does
# if the nodes do not follow the pole. If they do, it grows no faster. This factor separates the two cases.
_STEEPER = 3.0
# A break lies on a face if the points to either side of it, at this fraction of the thinnest cell, are in
# different cells.
_BESIDE_FACE = 1e-3
# Outside `jit`, the arrays of crossings are padded to rounded lengths, so that few programs are compiled.
_ROUNDING = SizeRounding(1, 64)

_Motion = tuple[Float[AnyArray, " knots"], Float[AnyArray, " knots"]]
"""The positions of the knots of one axis, and their speeds."""


class Geometry(NamedTuple):
    """The user's mesh, the clock, and the knots of those axes whose nodes follow some break."""

    mesh: Mesh
    clock: Clock | None
    knots: dict[int, Knots]


class _Traceable(NamedTuple):
    """Every value of the formulas, the mesh, the clock and the knots that may be traced."""

    inputs: dict[str, list]
    scopes: dict[str, FormulaScope]
    points: Float[AnyArray, "points d"] | None
    ends: tuple | None
    knots: dict[int, tuple]


def guarded(
    value: Inexact[AnyArray, "*batch"], formulas: dict[str, Formula], geometry: Geometry
) -> Inexact[AnyArray, "*batch"]:
    """Return `value` unchanged, but make differentiating it raise if a break's contribution would be lacking.

    `value` can be any number that the final result depends on.
    """
    clock = geometry.clock
    leaves, structure = jax.tree.flatten(
        _Traceable(
            {key: own.inputs for key, own in formulas.items()},
            {key: own.scope for key, own in formulas.items()},
            geometry.mesh.moved_points,
            None if clock is None else (clock.t0, clock.t1),
            {
                axis: held_fixed((own.nodes.present, own.points, own.zeros))
                for axis, own in geometry.knots.items()
            },
        )
    )
    # One value that several functions close over must change alike in all of them.
    traced = list({id(leaf): leaf for leaf in leaves if is_traced(leaf)}.values())
    if not traced:
        return value
    slots = [[id(own) for own in traced].index(id(leaf)) if is_traced(leaf) else None for leaf in leaves]
    constants = [leaf if slot is None else None for leaf, slot in zip(leaves, slots)]
    zeros = [np.zeros(np.shape(leaf)) for leaf in leaves]

    def filled(values: list, others: list) -> _Traceable:
        return jax.tree.unflatten(structure, [b if a is None else values[a] for a, b in zip(slots, others)])

    @jax.custom_jvp
    def zero(*_: Array) -> Float[Array, ""]:
        return jnp.zeros(())

    @partial(zero.defjvp, symbolic_zeros=True)
    def checked(primals: tuple, tangents: tuple) -> tuple[Float[Array, ""], Float[AnyArray, ""]]:
        is_moving = [not isinstance(own, SymbolicZero) for own in tangents]
        random = np.random.default_rng(0)
        direction = [
            random.uniform(0.5, 1.5, np.shape(own)) * moves for own, moves in zip(primals, is_moving)
        ]
        values = as_known(filled(held_fixed(list(primals)), constants))
        changes = filled(direction, zeros)
        result = jnp.zeros(())
        for key, lacks, points in _lacking_terms(formulas, geometry, values, changes):
            result = _raise_if_lacking(result, lacks, points, formulas[key])
        return result, zero_from_primal(result, symbolic_zeros=True)

    result = zero(*traced)
    # Under `jit`, a check whose result is not used would be optimised away.
    return value + result if compiling() else value


def guarded_integral(
    value: Inexact[AnyArray, "*batch"], integrand: Function, problem: Problem
) -> Inexact[AnyArray, "*batch"]:
    """Apply `guarded` to an integral of ψ against a function, whose breaks the quadrature does not follow."""
    mesh = problem.unmoved().mesh if problem.follows_breaks else problem.mesh
    formula = Formula.of(integrand, FormulaScope(box_around(mesh))) if is_traced((integrand, mesh)) else None
    if formula is None or not (formula.moving.any() or is_traced(mesh)):
        return value
    return guarded(value, {"integrand": formula}, Geometry(mesh, None, {}))


def _raise_if_lacking(
    result: Float[Array, ""], lacks: Bool[AnyArray, " zeros"], points: Zeros, formula: Formula
) -> Float[Array, ""]:
    """Raise if any crossing `lacks` its term: at once if that is known, or else when the program runs."""
    known = concrete(lacks)
    if known is None:
        return eqx.error_if(result, lacks.any(), _message(formula, ""))
    if known.any():
        near = "" if is_traced(points) else f" near {place(points[known][0])}"
        raise ValueError(_message(formula, near))
    return result


def _message(formula: Formula, near: str) -> str:
    function = formula.function
    return (
        f"{function.name}({', '.join(function.arguments)}) has a jump or a pole{near} that moves with what "
        "is being differentiated, and no node follows it, so the derivative would be wrong. Nodes that "
        "were chosen from a tolerance follow a jump of V in 1D, in time, and across an axis of Mesh.grid; "
        "under jit, pass on the settings of that solve. They do not follow a jump that lies on the edge of a "
        "region or behind an open side, or that separates from another jump. Make the shape a region, and "
        "move its nodes with mesh.with_points; or smooth the jump, for example with tanh."
    )


def _lacking_terms(
    formulas: dict[str, Formula], geometry: Geometry, values: _Traceable, changes: _Traceable
) -> Iterator[tuple[str, Bool[AnyArray, " zeros"], Zeros]]:
    """For each formula and axis, yield the key, which crossings lack their term, and the crossings' points.

    `changes` is the direction in which the `values` are differentiated.
    """
    formulas = {
        key: own._replace(inputs=values.inputs[key], scope=values.scopes[key])
        for key, own in formulas.items()
    }
    dim = geometry.mesh.dim
    motions = {
        axis: _motion(own, formulas, values, changes, is_time=axis == dim)
        for axis, own in geometry.knots.items()
    }
    if values.ends is not None and changes.ends is not None and dim not in motions:
        motions[dim] = namespace(values.ends).stack(values.ends), np.stack(changes.ends)
    mesh = Mesh.from_topology(geometry.mesh.topology, values.points)
    mesh_moves = changes.points is not None and changes.points.any()

    for key, formula in formulas.items():
        switching, own = formula.switching, changes.inputs[key]
        is_hidden = (
            switching.uses[switching.kinds == BreakKind.HIDDEN] & np.array([a.any() for a in own], bool)
        ).any()
        for axis, breaks in enumerate(breaks_of(formula)):
            is_doubtful = is_hidden | breaks.overflows
            if not is_traced(breaks):
                severe = np.flatnonzero(breaks.is_jump | breaks.is_pole | is_doubtful)
                if not len(severe):
                    continue
                breaks = jax.tree.map(itemgetter(_ROUNDING.fill(severe)), breaks._replace(overflows=None))
            arguments = formula.inputs, own, formula.scope.bounds, breaks, motions
            lacks = _moves_past_nodes(*arguments, switching=switching, axis=axis, quick=True)
            if mesh_moves and axis < dim:
                lacks = _on_a_moving_mesh(
                    lacks, breaks, axis, mesh, motions.get(axis), geometry.knots.get(axis)
                )
            yield key, on_host(lacks) | is_doubtful, breaks.points


def _motion(
    knots: Knots, formulas: dict[str, Formula], values: _Traceable, changes: _Traceable, is_time: bool
) -> _Motion:
    """The positions of the knots and their speeds. Nodes that the user moves are given the speed 0."""
    present, points, zeros = values.knots[knots.axis]
    chosen = knots.nodes.chosen
    speeds = np.interp(chosen, chosen[[0, -1]], changes.ends if is_time and changes.ends else (0, 0))

    def places(inputs: dict[str, list], present: Float[Array, " nodes"]) -> Float[Array, " knots"]:
        own = knots._replace(nodes=knots.nodes._replace(present=present), points=points, zeros=zeros)
        moving = {key: formula._replace(inputs=inputs[key]) for key, formula in formulas.items()}
        return present[knots.numbers] + own.shifts(moving)

    return _directional_derivative(places, (values.inputs, present), (changes.inputs, speeds))


def _directional_derivative(
    function: Callable[..., Tree], arguments: tuple, changes: tuple
) -> tuple[Tree, Tree]:
    """Like `jax.jvp`, but some arguments may be integers, which are held constant."""
    leaves, structure = jax.tree.flatten(arguments)
    inexact = [j for j, leaf in enumerate(leaves) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]

    def of_inexact(*values: Array) -> Tree:
        given = dict(zip(inexact, values))
        return function(*jax.tree.unflatten(structure, [given.get(j, own) for j, own in enumerate(leaves)]))

    rates = [jax.tree.leaves(changes)[j].astype(jnp.result_type(leaves[j])) for j in inexact]
    return jax.jvp(of_inexact, [leaves[j] for j in inexact], rates)


@program("switching", "axis")
def _moves_past_nodes(
    inputs: list,
    changes: list,
    bounds: Float[AnyArray, "2 arity"],
    breaks: Breaks,
    motions: dict[int, _Motion],
    *,
    switching: SwitchingFunctions,
    axis: int,
) -> Bool[Array, " zeros"]:
    """Which jumps and poles move relative to the nodes. `motions` holds each axis's result of `_motion`."""
    centres = jnp.asarray(breaks.points)
    near = around(centres, bounds, axis)
    # The crossing itself is appended to the two scales of `around`, as if it were a third.
    points = jnp.concatenate([near, jnp.broadcast_to(centres[:, None, None], near[:, :1].shape)], 1)
    coordinates = jnp.moveaxis(points, -1, 0)
    speeds = [_speed_at(x, *motions[j]) if j in motions else 0 * x for j, x in enumerate(coordinates)]
    # The rates of change of the formula and its switching functions: `own` from the change of the inputs, and
    # `carried` from the motion of the nodes. They cancel at a break that the nodes follow.
    (values, _), own = _directional_derivative(
        lambda inputs: switching.at(inputs, points), (inputs,), (changes,)
    )
    _, carried = jax.jvp(partial(switching.at, inputs), (points,), (jnp.stack(speeds, -1),))

    first, second = (rates[1][np.arange(len(points)), -1, 0, breaks.functions] for rates in (own, carried))
    jump_slips = abs(first + second) > _SAME_SPEED * (abs(first) + abs(second))

    (wide, narrow), (wide_rate, narrow_rate) = (bends(f[:, :2]).T for f in (values, own[0] + carried[0]))
    is_steeper = narrow_rate * wide > _STEEPER * wide_rate * narrow
    pole_slips = is_steeper & (narrow_rate > _SAME_SPEED * bends(own[0])[:, 1])
    return (breaks.is_jump & jump_slips) | (breaks.is_pole & pole_slips)


def _speed_at(
    x: Float[Array, "*batch"], places: Float[Array, " knots"], speeds: Float[Array, " knots"]
) -> Float[Array, "*batch"]:
    """The speed of the nodes at x.

    Tiny speeds are rounded to 0, since a break may lie slightly beside a node that stays.
    """
    speed = jnp.interp(x, places, speeds)
    return jnp.where(abs(speed) > _AT_KNOT * abs(speeds).max(), speed, 0)


def _on_a_moving_mesh(
    lacks: Bool[Array, " zeros"],
    breaks: Breaks,
    axis: int,
    mesh: Mesh,
    motion: _Motion | None,
    knots: Knots | None,
) -> Bool[Array, " zeros"]:
    """Revise `lacks` for a mesh whose nodes the user moves.

    The speeds of those nodes are unknown here, so a break that lies on a face is assumed to move with it.
    """
    points = breaks.points[:, : mesh.dim]
    is_anchored: Bool[AnyArray, "*#zeros"] = False
    if motion is not None and knots is not None:
        distances = abs(points[..., axis, None] - motion[0][knots.is_anchored])
        is_anchored = distances.min(-1) < _AT_KNOT * np.ptp(knots.chosen)
    step = _BESIDE_FACE * mesh.topology.extents.min() * (np.arange(mesh.dim) == axis)
    before, after = (locate(mesh, (points + sign * step).reshape(-1, mesh.dim)) for sign in (-1, 1))
    cuts_a_cell = ((before == after) & (before >= 0)).reshape(lacks.shape)
    return jnp.where(is_anchored, lacks, (breaks.is_jump | breaks.is_pole) & cuts_a_cell)
