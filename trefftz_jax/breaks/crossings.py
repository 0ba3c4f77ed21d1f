"""Where a formula's switching functions change sign along lines, and what the formula does there.

The search runs in NumPy on concrete values, and with arrays of fixed shapes within a user's program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._tracing import AnyArray, held_fixed, namespace, program, take
from ..mesh.grids import tensor_points
from ..problem.switching import Kind, SwitchingFunctions
from .formulas import Formula

# For a formula of one to four arguments, the points of a line's scan. Along each other axis, so many lines
# are evenly spaced, and so many marks get one line through them and one between them.
_SCAN = 2**14, 1024, 256, 64
_EVEN_LINES = 0, 16, 6, 3
_MARKED_LINES = 0, 16, 6, 3
# Within a program there is room for so many crossings along each axis.
_SLOTS = 1024, 4096, 8192, 8192
_BISECTIONS = 20
# A line stops this share of its length short of both ends, where a break does nothing.
_CLEARANCE = 1e-9
# A formula is looked at on these two scales, as shares of the line, and at these multiples of each.
_SCALES = np.array([3e-6, 3e-7])
_STENCIL = np.arange(6) - 2.5
# From the first scale to the second, differences fall by 1e4 where a formula is smooth, by 100 where its
# curvature jumps, by 10 at a kink, and by less than 4 at a jump, a cusp such as √|x| or a pole.
_BREAK = 3e-3
_SEVERE = 0.25
_ROUND_OFF = 1e-13


class Breaks(NamedTuple):
    """The zeros along one axis, in the order of their switching functions, their lines and their places.

    At a jump or a pole, the derivative with respect to its place is not that of the formula's values.

    Attributes:
        functions, lines: The numbers of each zero's switching function and of its line.
        points: Where each is, (zeros, arity).
        is_break: Whether the formula has a jump, a kink or a pole there.
        overflows: Whether there were more jumps than a program has room for.
    """

    functions: AnyArray
    lines: AnyArray
    points: AnyArray
    is_break: AnyArray
    is_jump: AnyArray
    is_pole: AnyArray
    overflows: AnyArray


def breaks_of(formula: Formula) -> list[Breaks]:
    """Along each axis, on lines that pass through and between the breaks of the other axes."""
    bounds, arity = formula.scope.bounds, formula.switching.arity
    marks = [_marks(formula, axis) for axis in range(arity)]
    xp = namespace(marks)
    across = []
    for (low, high), own in zip(bounds.T, marks):
        own, count = xp.sort(own[: _MARKED_LINES[arity - 1]]), _EVEN_LINES[arity - 1]
        even = low + (high - low) * (np.arange(count) + 0.382) / max(count, 1)
        across.append(xp.concatenate([even, own, (own[1:] + own[:-1]) / 2]))
    return [
        _along(formula, axis, tensor_points([*across[:axis], np.zeros(1), *across[axis + 1 :]]), marks[axis])
        for axis in range(arity)
    ]


def _along(formula: Formula, axis: int, starts: AnyArray, marks: AnyArray) -> Breaks:
    """On the lines through some `starts` (lines, arity), whose own coordinates along the axis are 0."""
    scan = _scan(formula, axis, marks)
    values, switching = formula.at(_placed(starts[:, None], axis, scan))
    flips = _flips(switching).transpose(2, 0, 1)
    xp = namespace(flips)
    room = {} if xp is np else {"size": _SLOTS[starts.shape[1] - 1]}
    functions, lines, brackets = xp.nonzero(flips, **room)
    points, is_zero = _bisected(formula, axis, take(starts, lines), functions, scan, brackets)
    is_zero &= np.arange(len(lines)) < flips.sum()

    scope, can_jump = formula.scope, formula.switching.kinds <= Kind.JUMP
    negligible = xp.maximum(scope.floor, scope.share * xp.nan_to_num(abs(values), posinf=0).max())
    values = formula.at(around(points, scope.bounds, axis))[0]

    def persists(differences: AnyArray, share: float, least: AnyArray) -> AnyArray:
        return is_zero & (differences[..., 1] > xp.maximum(share * differences[..., 0], least))

    with np.errstate(all="ignore"):
        steps = _beyond_round_off(xp.diff(values[..., 2:4]), values)
        is_jump = xp.asarray(can_jump)[functions] & persists(steps, _SEVERE, negligible)
        is_pole = persists(bends(values), _SEVERE, negligible)
        is_bent = persists(_beyond_round_off(xp.diff(values, 4), values), _BREAK, 0.0)
    overflows = flips[can_jump].sum() > len(lines)
    return Breaks(functions, lines, points, is_bent | is_jump | is_pole, is_jump, is_pole, overflows)


def located(
    formula: Formula, axis: int, starts: AnyArray, functions: AnyArray, ranks: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The points of some zeros, and how often each one's switching function changes sign on its line.

    Each is given by the start of its line, by the number of its switching function, and by its rank among
    that function's changes of sign.
    """
    distinct, lines = np.unique(starts, axis=0, return_inverse=True)
    scan = _scan(formula, axis, _marks(formula, axis))
    flips = _flips(formula.at(_placed(distinct[:, None], axis, scan))[1])[lines.ravel(), :, functions]
    brackets = (flips.cumsum(1) > ranks[:, None]).argmax(1)
    return _bisected(formula, axis, starts, functions, scan, brackets)[0], flips.sum(1)


@program("switching", "axis")
def with_derivatives(
    inputs: list, points: AnyArray, functions: AnyArray, *, switching: SwitchingFunctions, axis: int
) -> Array:
    """The places of zeros that have been `located`, as functions of the `inputs`.

    Newton's steps no longer change them, but two steps make their first three derivatives right.
    """

    def own(x: Array) -> Array:
        return switching.at(inputs, _placed(points, axis, x))[1][np.arange(len(x)), functions]

    x = jnp.asarray(held_fixed(points))[:, axis]
    for _ in range(2):
        values, slopes = jax.jvp(own, (x,), (jnp.ones_like(x),))
        x = x - values / jnp.where(slopes == 0, 1, slopes)
    return x


def around(points: AnyArray, bounds: AnyArray, axis: int) -> AnyArray:
    """Points (…, scales, stencil, arity) on both sides of some points (…, arity), along an axis."""
    offsets = (bounds[1, axis] - bounds[0, axis]) * np.outer(_SCALES, _STENCIL)
    return _placed(points[..., None, None, :], axis, points[..., axis, None, None] + offsets)


def bends(values: AnyArray) -> AnyArray:
    """The larger second difference on either side, beyond round-off, of values at the points `around`."""
    return _beyond_round_off(namespace(values).diff(values, 2)[..., ::3], values)


def _beyond_round_off(differences: AnyArray, values: AnyArray) -> AnyArray:
    return (abs(differences).max(-1) - _ROUND_OFF * abs(values).max(-1)).clip(0)


def _placed(points: AnyArray, axis: int, x: AnyArray) -> AnyArray:
    """The points (…, arity) with another coordinate along an axis."""
    return namespace(points, x).where(np.arange(points.shape[-1]) == axis, x[..., None], points)


def _flips(switching: AnyArray) -> AnyArray:
    """Between which points of a scan the switching functions (…, scan, functions) change sign."""
    return (switching[..., 1:, :] < 0) != (switching[..., :-1, :] < 0)


def _scan(formula: Formula, axis: int, marks: AnyArray | None = None) -> AnyArray:
    low, high = formula.scope.bounds[:, axis]
    even = low + (high - low) * np.linspace(_CLEARANCE, 1 - _CLEARANCE, _SCAN[formula.switching.arity - 1])
    return even if marks is None else namespace(even, marks).sort(namespace(even, marks).append(even, marks))


def _marks(formula: Formula, axis: int) -> AnyArray:
    """The first zero along an axis of each switching function that varies along it, or else any place.

    A feature that is too narrow for the scan, such as |x − a| < w, is centred on one of these.
    """
    low, high = formula.scope.bounds
    scan = _scan(formula, axis)
    values = formula.at(_placed(low + 0.4871 * (high - low), axis, scan))[1]
    values = values[:, formula.switching.varies[:, axis]]
    xp = namespace(values)
    first, each = _flips(values).argmax(0), np.arange(values.shape[1])
    before, after = values[first, each], values[first + 1, each]
    with np.errstate(all="ignore"):
        share = xp.where((before < 0) != (after < 0), xp.nan_to_num(before / (before - after)), 0.5)
    return scan[0] + (first + share) * (scan[-1] - scan[0]) / (len(scan) - 1)


def _bisected(
    formula: Formula, axis: int, starts: AnyArray, functions: AnyArray, scan: AnyArray, brackets: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The points at which some switching functions change sign, and whether each is a simple zero."""
    xp = namespace(scan, brackets)

    def own(x: AnyArray) -> AnyArray:
        return formula.at(_placed(starts, axis, x))[1][..., np.arange(len(starts)), functions]

    def halved(_: int, ends: AnyArray) -> AnyArray:
        middle = ends.mean(0)
        return xp.where(((own(middle) < 0) == is_negative) == np.array([[True], [False]]), middle, ends)

    ends = xp.asarray(scan)[xp.stack([brackets, brackets + 1])]
    is_negative = own(ends[0]) < 0
    if xp is jnp:
        ends = jax.lax.fori_loop(0, _BISECTIONS, halved, ends)
    else:
        for turn in range(_BISECTIONS):
            ends = halved(turn, ends)
    # A switching function also changes sign where an earlier one makes it jump, and that is no zero.
    step = _CLEARANCE * (scan[-1] - scan[0]) + 10 * (ends[1] - ends[0])
    before, low, high, after = own(xp.stack([ends[0] - step, *ends, ends[1] + step]))
    with np.errstate(all="ignore"):
        is_simple = abs(after + before - high - low) < 0.1 * abs(after - before)
        is_simple &= abs(high - low) < 0.1 * abs(after - before)
        share = xp.where(is_simple, low / (low - high), 0)
    return _placed(starts, axis, ends[0] + share * (ends[1] - ends[0])), is_simple
