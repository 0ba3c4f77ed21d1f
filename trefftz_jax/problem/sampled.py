"""`Sampled`, which turns values on a grid into a function of the coordinates."""

import os

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.typing import ArrayLike, NDArray

from .._aliases import Lattice
from .._tracing import AnyArray, Module, concrete
from .._tracing.arguments import numbers
from .interpolation import InterpolationScheme, interpolate, on_lattice


class Sampled(Module):
    """Values on a regular grid, as a function of the coordinates: a potential or an initial state.

    `values[i, j]` belongs to `(xs[i], ys[j])`. The nodes need not be evenly spaced. Between them the
    function is the local polynomial of odd `degree` along each axis; 1 is linear, and 0 takes the nearest
    node. By default it is of degree 5, but leaves the range of the two nearest values only at a smooth peak
    or trough, so it does not ring at a step or on uneven nodes. Beyond the grid it is NaN, which
    `solve` reports, except within half a spacing of it.

    A node that is given twice is a jump: its first value holds below it, and its second above. No
    polynomial reaches across.
    """

    values: Inexact[Array, "*table"]
    axes: tuple[Float[Array, " _"], ...]
    degree: int = eqx.field(static=True)
    is_limited: bool = eqx.field(static=True, repr=False)
    _may_jump: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        values: ArrayLike,
        xs: ArrayLike,
        ys: ArrayLike | None = None,
        zs: ArrayLike | None = None,
        *,
        degree: int | None = None,
    ) -> None:
        given = [(name, a) for name, a in (("xs", xs), ("ys", ys), ("zs", zs)) if a is not None]
        self.axes = tuple(numbers(a, name, real=True) for name, a in given)
        for (name, _), axis in zip(given, self.axes):
            _check_nodes(axis, name)
        self.values = numbers(values, "The array of sampled values")
        shape = tuple(axis.size for axis in self.axes)
        if self.values.shape != shape:
            raise ValueError(
                f"The sampled values have shape {self.values.shape}, but the grid has {shape}. "
                'values[i, j] belongs to (xs[i], ys[j]): use meshgrid(..., indexing="ij"), or transpose.'
            )
        if degree not in (None, 0, 1, 3, 5, 7):
            raise ValueError(f"degree must be 0, 1, 3, 5 or 7, not {degree!r}.")
        self.degree = 5 if degree is None else degree
        self.is_limited = degree is None
        known = [concrete(axis) for axis in self.axes]
        self._may_jump = degree == 0 or any(nodes is None or not np.diff(nodes).all() for nodes in known)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike,
        columns: tuple[int | str, int | str] | None = None,
        *,
        scale: tuple[ArrayLike, ArrayLike] = (1.0, 1.0),
        degree: int | None = None,
        lines: tuple[int, int | None] | None = None,
        separator: str | None = None,
        decimal: str | None = None,
    ) -> "Sampled":
        """A profile in one dimension, from a text file with a row for each x.

        The rows may rise or fall, and two at one x are a jump. Titles, names, units and comments are passed
        over. Units in the file are not interpreted: give `scale`.

        Args:
            path: The file, such as a spreadsheet's CSV or a simulator's columns.
            columns: The columns of x and of the values, each by its name or by its position from 0. This is
                needed if more than two columns hold numbers.
            scale: Factors on x and on the values, such as `(units.um, units.meV)`.
            degree: As in `Sampled`. Give 1 if the rows are the corners of straight lines.
            lines: The first and the last line to read, counted from 1. The last may be None.
            separator: The character between columns, or " " for any blanks. By default it is detected.
            decimal: The decimal mark, "." or ",". By default it is detected.

        Raises:
            ValueError: If the file is ambiguous or a row is damaged. The message names the line and a fix.
        """
        from ..readers.tables import read_profile

        return cls(*read_profile(path, columns, scale, lines, separator, decimal), degree=degree)

    def __call__(self, *coordinates: ArrayLike) -> Inexact[Array, "*batch"]:
        """The values at x, y, …, which are broadcast together."""
        if len(coordinates) != len(self.axes):
            raise TypeError(f"this Sampled has {len(self.axes)} axes, not {len(coordinates)}")
        return self._interpolate(*map(jnp.asarray, coordinates))

    def joints(self, axis: int) -> Float[NDArray, " joints"]:
        """The coordinates along an `axis` at which one interpolating polynomial ends and the next begins."""
        nodes = np.asarray(self.axes[axis]) if axis < len(self.axes) else np.zeros(0)
        return nodes if self.degree else (nodes[1:] + nodes[:-1]) / 2

    def _interpolate(self, *coordinates: Float[Array, "*#batch"]) -> Inexact[Array, "*batch"]:
        return interpolate(self.values, self.axes, coordinates, self._scheme)

    def on_lattice(self, lines: Lattice) -> Inexact[AnyArray, "*lattice"]:
        """The values on the tensor product of the `lines`, which are the coordinates along each axis."""
        return on_lattice(self.values, self.axes, lines, self._scheme)

    @property
    def _scheme(self) -> InterpolationScheme:
        return InterpolationScheme(self.degree, self.is_limited, self._may_jump)


def _check_nodes(axis: Float[AnyArray, "..."], name: str) -> None:
    known = concrete(axis)
    valid = axis.ndim == 1 and axis.size >= 2
    if valid and known is not None:
        steps = np.diff(known)
        thrice = (steps[..., 1:] == 0) & (steps[..., :-1] == 0)
        valid = (steps >= 0).all() and steps.any(-1).all() and not thrice.any()
    if not valid:
        raise ValueError(
            f"{name} must be a 1D array of at least two increasing nodes. Give a node twice only for a jump."
        )
