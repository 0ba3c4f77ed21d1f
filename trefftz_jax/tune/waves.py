"""The family of wave bases: a list of energies in 1D, and products of 1D waves on rectangular meshes.

The constants are heuristics.
"""

from functools import partial
from itertools import product
from math import prod

import numpy as np

from .._tracing import replaced
from ..basis import Basis, EnergyWindow, Product
from ..basis.product import kept
from ..march.checks import DIGITS, MIMIC
from ..march.cost import COLLOCATION, Counts, compiled_seconds
from ..mesh.quadrature import order_for
from ..problem import Problem
from ..survey import Subdivision
from .axes import AxisModel, AxisOption
from .design import Design, DesignFamily

# The error of a solve is taken to be this factor × √steps × the error of the best fit on one slab.
_EXCESS = 1.5
# The ratio between one number of steps and the next that is tried.
_STEP_RATIO = 1.15
_MOST_STEPS = 10**7
# No more steps are tried once the cost is this multiple of the least cost so far.
_PAST_THE_BEST = 2.5
# Only this many of each axis's options, the smallest, are combined with those of the other axes.
_SHORT_LIST = 8
_MOST_FUNCTIONS = 2000


class WaveFamily(DesignFamily):
    """Proposes the cheapest combination of one option for each axis.

    Args:
        base: The mesh with the nodes that V needs.
        axes: For each axis, the models to choose from.
        reflection: The amplitude that may come back from an open side.
    """

    def __init__(
        self, problem: Problem, base: Subdivision, axes: list[list[AxisModel]], span: float, reflection: float
    ) -> None:
        self.problem = problem
        self.base = base
        self.axes = axes
        self.span = span
        self.reflection = reflection
        self.driven = any(condition.g is not None for condition in problem.boundary.values())

    def design(self, error: float) -> Design | None:
        best: tuple[float, int, tuple[AxisOption, ...]] | None = None
        steps = 1
        while steps < _MOST_STEPS:
            found = self._cheapest(steps, error)
            if found and (best is None or found[0] < best[0]):
                best = found[0], steps, found[1]
            if found and best and found[0] > _PAST_THE_BEST * best[0]:
                break
            steps = int(np.ceil(steps * _STEP_RATIO))
        return best and self._built(*best[1:])

    def _cheapest(self, steps: int, error: float) -> tuple[float, tuple[AxisOption, ...]] | None:
        each = error / (_EXCESS * np.sqrt(steps * len(self.axes)))
        lists = [
            [option for axis in choices for option in axis.options(self.span / steps, each, self.reflection)]
            for choices in self.axes
        ]
        if len(lists) > 1:
            lists = [sorted(own, key=lambda o: o.cells * o.functions)[:_SHORT_LIST] for own in lists]
        priced = [
            (self._seconds(options, steps), options)
            for options in product(*lists)
            if prod(option.functions for option in options) <= _MOST_FUNCTIONS
        ]
        return min(priced, key=lambda pair: pair[0], default=None)

    def _seconds(self, options: tuple[AxisOption, ...], steps: int) -> float:
        factors = tuple(option.functions for option in options)
        cells = tuple(option.cells for option in options)
        space = tuple(option.points for option in options)
        phase = sum(option.band for option in options) * self.span / steps / 2
        time = float(order_for(phase, 0.0, MIMIC * np.linalg.norm(factors) / 2, DIGITS))
        varies = self.problem.potential_term.varies
        counts = Counts(
            cells=cells,
            kinds=prod(cells) if varies else prod(option.kinds for option in options),
            factors=factors,
            functions=len(kept(factors, _cut(options))),
            decoupled_modes=factors[-1] if len(options) > 1 and options[-1].exact else 1,
            space=space,
            time=time,
            preparation=varies * factors[0] / 2 * space[0] ** 3 * COLLOCATION,
            driven=self.driven,
        )
        return compiled_seconds(counts, steps)

    def _built(self, steps: int, options: tuple[AxisOption, ...]) -> Design:
        basis: Basis
        if len(options) == 1:
            basis = options[0].basis()
            subdivision = self.base.at(options[0].nodes, self.problem)
        else:
            # The constructor would order the waves from k = 0 outwards, and not from the data's mean.
            factors = [option.basis() for option in options]
            layered = int(np.argmax([isinstance(factor, EnergyWindow) for factor in factors]))
            basis = Product(*factors, potential_axis=layered).with_fields(cut=_cut(options))
            subdivision = self.base.on_axes([option.nodes for option in options])
        sides = tuple(
            ((axis, sign), widths)
            for axis, option in enumerate(options)
            for sign, widths in option.layers.items()
        )
        subdivision = replaced(
            subdivision, sides=sides or None, digits=max(1.0, -float(np.log10(self.reflection)))
        )
        return Design(subdivision, basis, steps, partial(self._seconds, options))


def _cut(options: tuple[AxisOption, ...]) -> float | None:
    """The `cut` of a product whose factors may all drop the combinations of their last functions."""
    return 2.0 if len(options) > 1 and all(option.tails for option in options) else None
