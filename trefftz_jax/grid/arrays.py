"""Operations on values at the nodes of a grid. They work in NumPy or in JAX, whichever the values belong to.

Such an array has the grid's axes last, after any axes for times, a batch or components. An axis of the grid
is therefore named by its `place`, a negative array axis: in 2D, −2 for x and −1 for y.
"""

from collections.abc import Sequence
from math import factorial, prod
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Complex, Float, Inexact, Int, Shaped
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace

Psi = Complex[AnyArray, "*batch_and_nodes"]
"""ψ at the nodes, after any axes for times, a batch or components."""
AtNodes = Inexact[AnyArray, "..."]
"""Real or complex values that are laid out like a `Psi`. An axis along which they are constant may have
length 1. Along a grid's axis they may also belong to its modes or its samples."""
RealAtNodes = Float[AnyArray, "..."]
"""`AtNodes` that are real."""
Coordinates = Float[AnyArray, " points"]
"""Points along one axis."""


def along(matrix: Inexact[AnyArray, "m n"], values: AtNodes, place: int) -> AtNodes:
    """Multiply every line of the values along one axis by a matrix."""
    if namespace(matrix, values) is jnp:
        if jnp.iscomplexobj(values) and not jnp.iscomplexobj(matrix):
            return jax.lax.complex(along(matrix, values.real, place), along(matrix, values.imag, place))
        return jnp.moveaxis(jnp.tensordot(values, matrix, (place, 1)), -1, place)
    before, after = values.shape[:place], values.shape[place:][1:]
    if place == -1:
        return (values.reshape(-1, values.shape[-1]) @ matrix.T).reshape(*before, -1)
    return (matrix @ values.reshape(-1, values.shape[place], prod(after))).reshape(*before, -1, *after)


def broadcast_along(line: Shaped[AnyArray, "*line"], place: int) -> Shaped[AnyArray, "..."]:
    """Reshape one value for each node of an axis, so that they broadcast against the whole grid."""
    return line.reshape((*line.shape, *[1] * (-1 - place)))


def midpoints(low: float, high: float, count: int) -> Float[NDArray, " count"]:
    """The centres of `count` equal parts of an interval."""
    return low + (high - low) * (np.arange(count) + 0.5) / count


def outer(lines: Sequence[Shaped[AnyArray, " _nodes"]]) -> Shaped[AnyArray, "*nodes"]:
    """The outer product of one line of values for each axis."""
    return prod(broadcast_along(line, j - len(lines)) for j, line in enumerate(lines))


def part(values: AnyArray, index: int | slice | Int[NDArray, " _"], place: int) -> AnyArray:
    """Index or slice the values along one axis."""
    return values[(..., index, *[slice(None)] * (-1 - place))]


def lagrange(
    nodes: Float[NDArray, " nodes"], x: Float[AnyArray, "*points"]
) -> Float[AnyArray, "*points nodes"]:
    """The Lagrange polynomials of the nodes at the points x, with the nodes on a new last axis."""
    others = ~np.eye(len(nodes), dtype=bool)
    ratios = (x[..., None, None] - nodes) / np.where(others, nodes[:, None] - nodes, 1)
    return namespace(x).where(others, ratios, 1).prod(-1)


def fourier_library(*values: AnyArray) -> ModuleType:
    """The module of Fourier transforms for these values: JAX's, or SciPy's, which is faster than NumPy's."""
    return jnp.fft if namespace(*values) is jnp else scipy.fft


def phase_factor(angle: Inexact[AnyArray, "*shape"]) -> Complex[AnyArray, "*shape"]:
    """exp(−i·angle), for a real or a complex angle.

    Neither library vectorises its complex exponential on a CPU. With a nonlinearity, or a potential that
    changes, that function would take most of a march's time; these formulas take a fifth as long.
    """
    xp = namespace(angle)
    if xp.iscomplexobj(angle):
        return xp.exp(angle.imag) * phase_factor(angle.real)
    if xp is jnp:
        return _by_series(angle)
    tangent = np.tan(angle / -2)
    scale = 2 / (1 + tangent * tangent)
    factor = np.empty(np.shape(angle), np.result_type(angle, 1j))
    factor.real = scale - 1
    factor.imag = scale * tangent
    return factor


def cosine_and_sinc(
    squared: Inexact[AnyArray, "*shape"], terms: int
) -> tuple[Inexact[AnyArray, "*shape"], Inexact[AnyArray, "*shape"]]:
    """cos r and sin(r)/r from r², by this many terms of their Taylor series."""
    cosine = sinc = 0.0
    for j in reversed(range(terms)):
        cosine = cosine * squared + (-1) ** j / factorial(2 * j)
        sinc = sinc * squared + (-1) ** j / factorial(2 * j + 1)
    return cosine, sinc


@jax.custom_jvp
def _by_series(angle: Float[jax.Array, "*shape"]) -> Complex[jax.Array, "*shape"]:
    """exp(−i·angle) from Taylor's series at a quarter of the reduced angle, and two angle doublings.

    At that size of argument, nine terms of each series reach round-off.
    """
    quarter = (2 * np.pi * jnp.round(angle / (2 * np.pi)) - angle) / 4
    cosine, sinc = cosine_and_sinc(quarter * quarter, 9)
    sine = sinc * quarter
    for _ in range(2):
        cosine, sine = (cosine - sine) * (cosine + sine), 2 * sine * cosine
    return jax.lax.complex(cosine, sine)


@_by_series.defjvp
def _derivative(
    angles: tuple[Float[jax.Array, "*shape"]], changes: tuple[Float[jax.Array, "*shape"]]
) -> tuple[Complex[jax.Array, "*shape"], Complex[jax.Array, "*shape"]]:
    factor = _by_series(*angles)
    return factor, jax.lax.complex(factor.imag * changes[0], -factor.real * changes[0])


def as_lattice(
    coordinates: Sequence[Float[NDArray, "*points"]],
) -> tuple[Sequence[Float[NDArray, " _line"]], tuple[Int[NDArray, " flat"], ...]] | None:
    """The coordinate lines of the lattice on which some points lie, and each point's index in each line.

    Returns None for scattered points, whose lattice would be many times larger than their number.
    """
    lines, places = zip(*(np.unique(x.ravel(), return_inverse=True) for x in coordinates))
    return (lines, places) if prod(map(len, lines)) <= 8 * coordinates[0].size else None
