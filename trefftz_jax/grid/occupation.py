"""Where ψ has been during a march, in space and among the modes. This shows whether the grid resolves it."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._aliases import Scalar
from .._tracing import AnyArray, held_fixed, namespace
from ..dg.norms import root, square
from ..linalg import Sharding
from .arrays import Psi, RealAtNodes, broadcast_along
from .equation import Equation
from .grid import Grid

# The strength of the kicks counts as at least this many radians. The error of weaker kicks is negligible, so
# it cannot be scaled up to predict that of stronger ones.
_WEAKEST = 0.05

_Weights = list[Float[AnyArray, " _size"]]
"""The quadrature weights along each axis."""


class Occupation(NamedTuple):
    """The largest values that some measures of ψ have had so far. Absorbing layers are left out.

    Attributes:
        densities: For each axis, the probability at each of its nodes, summed over the other axes.
        spectra: For each axis, the probability in each of its modes.
        peak: The probability in the domain.
        strength: ‖(W − ⟨W⟩)ψ‖ times the length of the step, where W includes the nonlinear term.
    """

    densities: tuple[Float[AnyArray, " _size"], ...]
    spectra: tuple[Float[AnyArray, " _size"], ...]
    peak: Float[AnyArray, ""]
    strength: Float[AnyArray, ""]

    @classmethod
    def empty(cls, grid: Grid) -> "Occupation":
        zeros = tuple(np.zeros(size) for size in grid.shape)
        return cls(zeros, zeros, np.zeros(()), np.zeros(()))

    def with_states(
        self, psi: Psi, remainder: RealAtNodes, duration: Scalar, equation: Equation
    ) -> "Occupation":
        """Update all but the spectra with more states (slabs, …nodes) and their `remainder` Re W."""
        psi, remainder, duration, equation = held_fixed((psi, remainder, duration, equation))
        grid = equation.grid
        xp = namespace(psi, remainder, duration)
        each = square(psi)
        density = grid.total(each)
        physical = [axis.weights * axis.physical for axis in grid.axes]
        densities = [(_marginal(density, physical, j) * own).max(0) for j, own in enumerate(physical)]

        widening = equation.motion.widening
        inside = [axis.weights * axis.inside * widening(j, axis.nodes) for j, axis in enumerate(grid.axes)]
        weighted = each * remainder
        total, first, second = (
            _marginal(f, inside, 0) @ inside[0]
            for f in (density, *map(grid.total, (weighted, weighted * remainder)))
        )
        variance = xp.maximum(second - first * (first / xp.where(total > 0, total, 1)), 0)
        return self._at_least(tuple(densities), self.spectra, total.max(), duration * root(variance.max()))

    def with_modes(self, psi: Psi, equation: Equation, sharding: Sharding) -> "Occupation":
        """Update the spectra with more states. That takes about as long as a sweep.

        The equation must have the gauges of those states' times, from `Equation.during`.
        """
        psi, equation = held_fixed((psi, equation))
        physical = [axis.weights * axis.physical for axis in equation.grid.axes]
        spectra = tuple(_spectrum(psi, equation, physical, j, sharding) for j in range(len(physical)))
        return self._at_least(*self._replace(spectra=spectra))

    def _at_least(self, *fields: AnyArray) -> "Occupation":
        return jax.tree.map(namespace(fields).maximum, self, Occupation(*fields))

    def unresolved(self, grid: Grid) -> Scalar:
        """The probability in the top modes and at the cut ends, summed over the axes."""
        own = zip(grid.axes, self.densities, self.spectra)
        return sum(axis.unresolved(density, spectrum) for axis, density, spectrum in own)

    def relative_strength(self) -> Scalar:
        """The `strength` for a normalised ψ: the standard deviation of the kicks' phase, in radians."""
        xp = namespace(self)
        return xp.maximum(self.strength / xp.sqrt(xp.where(self.peak > 0, self.peak, 1)), _WEAKEST)

    def residual_squared(self, grid: Grid) -> Scalar:
        """The unresolved probability plus the squared splitting error.

        That error was measured when the grid was chosen, and is scaled by the square of the kicks' strength.
        """
        splitting, strength, *_ = grid.calibration
        return (
            self.unresolved(grid) + self.peak * (splitting * (self.relative_strength() / strength) ** 2) ** 2
        )


def _marginal(values: RealAtNodes, weights: _Weights, kept: int) -> Float[AnyArray, "... kept"]:
    """Integrate values (…, nodes) over all axes but one."""
    for j in reversed(range(len(weights))):
        if j != kept and namespace(values) is not np:
            # A reshape would gather the values from all devices.
            place = -1 - (j < kept)
            values = (values * broadcast_along(weights[j], place)).sum(place)
        elif j > kept:
            values = (values.reshape(-1, len(weights[j])) @ weights[j]).reshape(values.shape[:-1])
        elif j < kept:
            values = weights[j] @ values
    return values


def _spectrum(
    psi: Psi, equation: Equation, weights: _Weights, j: int, sharding: Sharding
) -> Float[AnyArray, " modes"]:
    """The largest probability in each mode of axis j, over some states.

    With a vector potential, the axis must resolve ψ both as it is and in the gauge of its own sweep.
    """
    grid = equation.grid
    axis, place = grid.axes[j], grid.places[j]
    transform = partial(axis.coefficients, place=place, bloch=equation.bloch_along(j))
    forms = [psi] if equation.gauges is None else [psi, psi * equation.gauges[j].factor]
    spectra = [
        _marginal(grid.total(square(sharding.on_lines(transform, form, place, grid.dim))), weights, j)
        for form in forms
    ]
    return namespace(spectra).concatenate(spectra).max(0) * axis.physical
