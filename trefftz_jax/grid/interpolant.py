"""Evaluates functions anywhere in space from their values at the nodes of a grid."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._tracing import AnyArray, in_blocks, is_traced, staged
from .arrays import Coordinates, along, as_lattice
from .equation import Equation

# Scattered points are evaluated in batches that hold about this many numbers.
_BATCH = 2**20

ModeFactors = Callable[[int, Float[AnyArray, " points"]], Inexact[AnyArray, "points modes"]]
"""Takes the index of an axis and coordinates along it, and gives a row of factors on its modes for each."""


class Interpolant:
    """The functions whose values at the nodes are `psi`. They are zero beyond the axes.

    In its methods, `slope` is the index of an axis along which to differentiate.
    """

    def __init__(self, equation: Equation, psi: Complex[AnyArray, "functions *nodes"]) -> None:
        self.equation = equation
        self.grid = equation.grid
        self.coefficients = psi
        for j, (axis, place) in enumerate(zip(self.grid.axes, self.grid.places)):
            self.coefficients = axis.coefficients(self.coefficients, place, equation.bloch_along(j))

    def modes(self, j: int, x: Coordinates, slope: int | None = None) -> Inexact[AnyArray, "points modes"]:
        motion = self.equation.motion
        x = motion.traced_back(j, staged(x))
        modes = self.grid.axes[j].modes(x, self.equation.bloch_along(j), j == slope)
        return modes / motion.widening(j, x)[:, None] if j == slope and j in motion.shifts else modes

    def on_lattice(self, lines: Sequence[Coordinates]) -> Complex[AnyArray, "functions *lattice"]:
        """The values on the tensor product of the coordinate `lines`."""
        return self._on_lattice(self.modes, lines)

    def at(
        self, x: Float[AnyArray, "points d"], slope: int | None = None
    ) -> Complex[AnyArray, "functions points"]:
        """The value of every function at every point."""
        return self.summed(partial(self.modes, slope=slope), x)

    def paired(
        self, x: Float[AnyArray, "functions d"], slope: int | None = None
    ) -> Complex[AnyArray, " functions"]:
        """The value of each function at its own point."""
        values = self.coefficients
        for j in range(self.grid.dim):
            modes = self.modes(j, x[:, j], slope)
            values = (modes[:, None] @ values.reshape(*modes.shape, -1))[:, 0]
        return values[:, 0]

    def summed(
        self, rows: ModeFactors, x: Float[AnyArray, "points d"]
    ) -> Complex[AnyArray, "functions points"]:
        """For each function and point, the sum of the coefficients times the product of the axes' `rows`.

        Points that lie on a lattice, as those of a picture do, are far cheaper than scattered ones.
        """
        if self.grid.dim > 1 and not is_traced(x) and (lattice := as_lattice(list(np.asarray(x).T))):
            lines, places = lattice
            return self._on_lattice(rows, lines)[(slice(None), *places)]

        def at_some(some: Float[AnyArray, "some d"]) -> Complex[AnyArray, "some functions"]:
            values = along(rows(0, some[:, 0]), self.coefficients, -self.grid.dim)
            for j in range(1, self.grid.dim):
                own = rows(j, some[:, j])
                values = (own[:, None] @ values.reshape(*values.shape[:2], own.shape[1], -1))[:, :, 0]
            return values.reshape(values.shape[:2]).T

        widest = max(*self.grid.shape, self.coefficients.size // self.grid.shape[0])
        return in_blocks(at_some, (x,), max(1, _BATCH // widest)).T

    def _on_lattice(
        self, rows: ModeFactors, lines: Sequence[Coordinates]
    ) -> Complex[AnyArray, "functions *lattice"]:
        values = self.coefficients
        # The axes that shrink most go first.
        for j in sorted(range(self.grid.dim), key=lambda j: len(lines[j]) / self.grid.shape[j]):
            values = along(rows(j, lines[j]), values, self.grid.places[j])
        return values
