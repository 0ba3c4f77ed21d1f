"""Where ψ has been during a march, in space and among the modes. This shows whether the grid holds it."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from .._tracing import AnyArray, held_fixed, namespace
from ..dg.norms import root, square
from ..linalg import Sharding
from .arrays import lying
from .equation import Equation
from .grid import Grid

# Kicks that spread the phase by fewer radians than this count as that strong. Their error is negligible
# whatever their strength, so it says nothing about that of stronger ones.
_WEAKEST = 0.05


class Occupation(NamedTuple):
    """The largest values so far. An absorbing layer is left out of all of them.

    Attributes:
        densities: For each axis, the probability at each of its nodes, summed over the other axes.
        spectra: Likewise in each of its modes.
        peak: The probability in the domain.
        strength: ‖(W − ⟨W⟩)ψ‖ times the length of the step, with the nonlinear term as a part of W.
    """

    densities: tuple[AnyArray, ...]
    spectra: tuple[AnyArray, ...]
    peak: AnyArray
    strength: AnyArray

    @classmethod
    def empty(cls, grid: Grid) -> "Occupation":
        zeros = tuple(np.zeros(size) for size in grid.shape)
        return cls(zeros, zeros, np.zeros(()), np.zeros(()))

    def with_states(
        self, psi: AnyArray, rest: AnyArray, duration: AnyArray, equation: Equation
    ) -> "Occupation":
        """With some more states (slabs, …nodes), and Re W beside them, in all but the spectra."""
        psi, rest, duration, equation = held_fixed((psi, rest, duration, equation))
        grid = equation.grid
        xp = namespace(psi, rest, duration)
        each = square(psi)
        density = grid.total(each)
        physical = [axis.weights * axis.physical for axis in grid.axes]
        densities = [(_marginal(density, physical, j) * own).max(0) for j, own in enumerate(physical)]

        widening = equation.motion.widening
        inside = [axis.weights * axis.inside * widening(j, axis.nodes) for j, axis in enumerate(grid.axes)]
        weighted = each * rest
        total, first, second = (
            _marginal(f, inside, 0) @ inside[0]
            for f in (density, *map(grid.total, (weighted, weighted * rest)))
        )
        variance = xp.maximum(second - first * (first / xp.where(total > 0, total, 1)), 0)
        return self._at_least(tuple(densities), self.spectra, total.max(), duration * root(variance.max()))

    def with_modes(self, psi: AnyArray, equation: Equation, spread: Sharding) -> "Occupation":
        """With the spectra of some more states, which take about as long to find as a sweep.

        The equation is that `during` their times.
        """
        psi, equation = held_fixed((psi, equation))
        physical = [axis.weights * axis.physical for axis in equation.grid.axes]
        spectra = tuple(_spectrum(psi, equation, physical, j, spread) for j in range(len(physical)))
        return self._at_least(*self._replace(spectra=spectra))

    def _at_least(self, *fields: AnyArray) -> "Occupation":
        return jax.tree.map(namespace(fields).maximum, self, Occupation(*fields))

    def unresolved(self, grid: Grid) -> AnyArray:
        """The probability in the top modes, and at the ends where an axis is cut."""
        own = zip(grid.axes, self.spectra, self.densities)
        return sum(spectrum @ axis.top_modes + density @ axis.end_nodes for axis, spectrum, density in own)

    def relative_strength(self) -> AnyArray:
        """In radians."""
        xp = namespace(self)
        return xp.maximum(self.strength / xp.sqrt(xp.where(self.peak > 0, self.peak, 1)), _WEAKEST)

    def residual_squared(self, grid: Grid) -> AnyArray:
        """With the splitting's error, which was measured for one strength, scaled to the present one."""
        splitting, strength, *_ = grid.calibration
        return (
            self.unresolved(grid) + self.peak * (splitting * (self.relative_strength() / strength) ** 2) ** 2
        )


def _marginal(values: AnyArray, weights: list, kept: int) -> AnyArray:
    """Integrate values (…, nodes) over all axes but one."""
    for j in reversed(range(len(weights))):
        if j != kept and namespace(values) is not np:
            # A reshape would gather the values from all devices.
            place = -1 - (j < kept)
            values = (values * lying(weights[j], place)).sum(place)
        elif j > kept:
            values = (values.reshape(-1, len(weights[j])) @ weights[j]).reshape(values.shape[:-1])
        elif j < kept:
            values = weights[j] @ values
    return values


def _spectrum(psi: AnyArray, equation: Equation, weights: list, j: int, spread: Sharding) -> AnyArray:
    """In a magnetic field an axis must hold ψ both as it is and in the gauge of its own sweep."""
    grid = equation.grid
    axis, place = grid.axes[j], grid.places[j]
    transform = partial(axis.coefficients, place=place, bloch=equation.bloch_along(j))
    forms = [psi] if equation.gauges is None else [psi, psi * equation.gauges[j].factor]
    spectra = [
        _marginal(grid.total(square(spread.on_lines(transform, form, place, grid.dim))), weights, j)
        for form in forms
    ]
    return namespace(spectra).concatenate(spectra).max(0) * axis.physical
