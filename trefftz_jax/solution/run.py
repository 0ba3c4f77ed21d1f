"""One march's coefficients, and how to turn them into values at points and on cells."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.typing import NDArray

from .._tracing import AnyArray, classify, in_blocks, is_traced, namespace, on_host, replaced, take
from .._tracing.values import Tree
from ..dg.absorbing import Layer
from ..dg.domain import Domain
from ..dg.orders import Orders
from ..dg.sharing import factors
from ..dg.space import Space
from ..linalg import Tiling
from ..mesh.clock import Clock
from ..mesh.locate import locate
from ..mesh.quadrature import Rule
from ..problem import Flux, Problem

# Points of one cell are evaluated in patches of one of these sizes, so that few programs compile.
_PATCH_SIZES = 1, 8, 64, 512
_PATCH_OVERHEAD = 12
# Integrals take a rule this much finer than the march's, and about so many samples at once.
_FINER = 2
_SAMPLES = 2**21


class Tally(eqx.Module):
    """What the march adds up on its way.

    Attributes:
        losses: Each of the problem's cells' share of residual², summed over the slabs.
        robin: The part of residual² that comes from Robin faces.
        outflow: The probability that left through each named boundary.
        peak: The largest ∫|ψ|² at any slab edge.
    """

    losses: Float[Array, " cells"]
    robin: Float[Array, ""]
    outflow: Float[Array, " names"]
    peak: Float[Array, ""]


class Found(NamedTuple):
    """Where some times are: their slab's length by its number, the time from its middle, and its row."""

    length: AnyArray
    time: AnyArray
    row: AnyArray
    kept: AnyArray


class Run(eqx.Module):
    """The slabs that one march kept. A time t of None is t1.

    Attributes:
        slabs: Which slabs `coefficients` holds, the last slab last; None if all.
        coefficients: A run on several devices may have spare cells at the end.
    """

    problem: Problem
    flux: Flux
    clock: Clock
    space: Space
    coefficients: Complex[Array, "kept cells n"]
    slabs: Int[Array, " kept"] | None
    tally: Tally
    layer: Layer | None = eqx.field(static=True)
    orders: Orders = eqx.field(static=True)

    @property
    def domain(self) -> Domain:
        return Domain(self.problem, self.layer)

    def last_slab(self) -> "Run":
        """All that a later run needs of this one."""
        slabs = np.array([self.clock.schedule.steps - 1])
        return replaced(self, coefficients=self.coefficients[-1:], slabs=slabs)

    @property
    def unit(self) -> float:
        """1, unless ψ is known to be so faint that its squares would underflow: then about its size."""
        if self.tally is None or is_traced(self.tally) or not np.max(on_host(self.tally.peak)) < 1e-200:
            return 1.0
        return 1.0 if is_traced(self) else self.largest or 1.0

    def normalised(self) -> "Run":
        """In that `unit`, for ratios."""
        return self if self.unit == 1 else self.times(1 / self.unit)

    def times(self, factor: float) -> "Run":
        """With concrete coefficients scaled so that ψ is multiplied by a factor."""
        linear = np.arange(self.coefficients.shape[-1]) < self.space.width
        return replaced(self, coefficients=on_host(self.coefficients) * np.where(linear, factor, 1))

    @property
    def largest(self) -> float:
        """Of the concrete coefficients that ψ is linear in."""
        return float(abs(on_host(self.coefficients)[..., : self.space.width]).max())

    def outflow(self, boundary: str) -> AnyArray:
        topology = self.problem.mesh._topology
        topology.boundary(boundary)
        return on_host(self.tally.outflow)[list(topology.boundaries).index(boundary)]

    def find(self, t: AnyArray) -> Found:
        clock, slabs = on_host((self.clock, self.slabs))
        if t is None:
            length = clock.length_class(clock.schedule.steps - 1)
            return Found(length, clock.durations[length] / 2, len(self.coefficients) - 1, True)
        slab, kept = clock.slab(t)
        row = slab
        if slabs is not None:
            matches = namespace(slab, slabs).asarray(slab)[..., None] == slabs
            row = matches.argmax(-1)
            kept = kept & matches.any(-1)
        return Found(clock.length_class(slab), t - clock.centre(slab), row, kept)

    def _values(
        self, offsets: AnyArray, patches: NDArray, cells: AnyArray, t: AnyArray, derivative: str | None
    ) -> AnyArray:
        """`Space.evaluate` for `cells` and `t` broadcast together; NaN at times that were not kept."""
        length, time, row, kept = self.find(t)
        shape = np.broadcast_shapes(np.shape(cells), np.shape(t))

        def each(value: AnyArray) -> AnyArray:
            return namespace(value).broadcast_to(value, shape).ravel()

        xp = namespace(self.coefficients, row, cells)
        coefficients = xp.asarray(self.coefficients)[each(row), each(cells)]
        length, time = (each(value) if np.ndim(value) else value for value in (length, time))
        values = self.space.evaluate(
            offsets, each(patches), each(cells), length, time, coefficients, derivative
        )
        values = values.reshape(*shape, *values.shape[1:])
        return values if kept is True else _or_nan(kept[..., None, None], values)

    def in_cells(self, cells: AnyArray, x: AnyArray, t: AnyArray, derivative: str | None = None) -> AnyArray:
        """ψ (…, q, components) at points (cells, q, d) on the domain's `cells`, broadcast with t."""
        offsets = x - take(self.domain.centres, cells)[:, None]
        return self._values(offsets, np.arange(len(x)), cells, t, derivative)

    def locate(self, x: AnyArray) -> AnyArray:
        """The domain's cell for each point (p, d), or -1 outside the problem's own cells."""
        found = locate(self.problem.mesh, x)
        xp = namespace(found)
        return xp.where(found < 0, -1, xp.asarray(self.domain.inside)[found])

    def at(self, x: AnyArray, cells: AnyArray, t: AnyArray, derivative: str | None = None) -> AnyArray:
        """ψ (…, components) at points (p, d) in the domain's `cells`; NaN where these are -1.

        t is one time, or one for each point, or has the shape (m, 1) for m times at every point.
        """
        paired = np.ndim(t) == 1
        if is_traced((cells, t if paired else None)):
            alike = np.arange(len(x))
        else:
            alike = classify(cells, t.view(int))[0] if paired else cells
        tiling = Tiling.of(alike, _PATCH_OVERHEAD, _PATCH_SIZES)
        first = tiling.members[:, 0]
        owners = namespace(cells).maximum(take(cells, first), 0)
        values = self.in_cells(owners, tiling.tile(x), take(t, first) if paired else t, derivative)
        values = values.reshape(*values.shape[:-3], -1, values.shape[-1])[..., tiling.slots, :]
        return _or_nan(cells[:, None] >= 0, values)

    @property
    def fine_orders(self) -> tuple[int, ...]:
        """Those of `rule`."""
        return self.orders.finer(_FINER).space

    def _rule_of_kinds(self, parts: int) -> tuple[Rule, NDArray]:
        domain = self.domain
        classes = self.space.classes
        rules = factors.rules(domain, classes.first, self.fine_orders, self.space.split, parts)
        return factors.joined(rules), classes.of[domain.inside]

    def rule(self, parts: int = 1) -> Rule:
        """Points and weights on the problem's own cells, each cut into `parts` per axis."""
        rule, kinds = self._rule_of_kinds(parts)
        return Rule(self.domain.place(self.domain.inside, rule.points, kinds), take(rule.weights, kinds))

    def reduced(
        self,
        measure: Callable[[AnyArray, AnyArray], Tree],
        t: AnyArray,
        derivative: str | None = None,
        parts: int = 1,
    ) -> Tree:
        """`measure(values, t)`, at one time or stacked over a list of times.

        `values` is ψ (…, cells, q, components) at the points of `rule`, and t is shaped to go with them.
        """
        rule, kinds = self._rule_of_kinds(parts)
        cells = self.domain.inside

        def at(times: AnyArray) -> Tree:
            column = times[:, None] if np.ndim(times) else times
            values = self._values(rule.points, kinds, cells, column, derivative)
            return measure(values, self.clock.t1 if times is None else times[..., None, None])

        at_once = max(1, _SAMPLES // (len(cells) * rule.weights.shape[1]))
        return in_blocks(at, (t,), at_once) if np.ndim(t) else at(t)

    def integrals(
        self,
        integrands: Callable[[AnyArray, AnyArray], Tree],
        t: AnyArray,
        derivative: str | None = None,
        parts: int = 1,
    ) -> Tree:
        """Likewise the integrals over the problem's cells of `integrands(values, t)`."""
        rule, kinds = self._rule_of_kinds(parts)
        weights = take(rule.weights, kinds)

        def integrated(values: AnyArray, t: AnyArray) -> Tree:
            return jax.tree.map(lambda density: (weights * density).sum((-2, -1)), integrands(values, t))

        return self.reduced(integrated, t, derivative, parts)


def _or_nan(known: AnyArray, values: AnyArray) -> AnyArray:
    return namespace(known, values).where(known, values, complex(np.nan, np.nan))
