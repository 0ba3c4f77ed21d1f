"""One step along the axes: kicks by the rest of V, the nonlinearity and the source, between sweeps.

The rest is W = V less what the axes' maps hold. A kick solves iψₜ = (W + g f(|ψ|²))ψ + s at each node.
"""

from collections.abc import Iterable, Sequence
from itertools import repeat
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Module, namespace, replaced
from ..dg.assemble import in_32_bits
from ..dg.norms import square
from .arrays import along, lying, phase_factor
from .equation import Equation
from .fields import Constant, clear_of_edges
from .gauge import Gauge
from .sweeper import Sweeper
from .sweeps import Sweep


class Kicks(NamedTuple):
    """What W does in each of a scheme's kicks. The arrays of a W that changes have a first axis for slabs.

    Attributes:
        factors: exp(−iWs) for each kick, where s is its duration.
        growths: The mean of |exp(−iWt)|² over each kick, if W is complex and there is a nonlinearity.
        rest: Re W in the middle of the step.
    """

    factors: Sequence[AnyArray]
    growths: Sequence[AnyArray] | None
    rest: AnyArray


class Forcing(NamedTuple):
    """What differs from slab to slab. Each is None if its term is static or absent.

    Attributes:
        sources: For each kick, the source times −i/2 and the kick's duration.
        strengths: For each kick, g times its duration.
        gauges: For each pass over the axes, those that A has in its middle.
    """

    kicks: Kicks | None
    sources: Sequence[AnyArray] | None
    strengths: Sequence[AnyArray] | None
    gauges: Sequence[tuple[Gauge, ...]] | None


class Step(Module):
    """A step of one length. Its state is a tuple with one ψ for each of the scheme's splittings.

    Attributes:
        duration: One number, or one for each member of a batch, shaped to broadcast against ψ.
        sweeps: Those of the first pass over the axes. The next pass takes them in reverse.
        axes: The axis of each sweep.
        kicks, strengths: As in a `Forcing`, if W or g is static.
    """

    sweeper: Sweeper
    duration: AnyArray
    sweeps: tuple[Sweep, ...]
    axes: tuple[int | None, ...] = eqx.field(static=True)
    kicks: Kicks | None
    strengths: Sequence[AnyArray] | None
    single: bool = eqx.field(static=True)

    @classmethod
    def of(cls, sweeper: Sweeper, single: bool = False, measured: Sequence[int] = ()) -> "Step":
        """With the equation and the duration of a sweeper.

        Args:
            single: Whether ψ is in complex64.
            measured: The axes through whose sides the outflow is wanted.
        """
        equation = sweeper.equation
        axes, sweeps = zip(*sweeper.sweeps(list(measured)))
        step = cls(sweeper, sweeper.time(1.0), sweeps, axes, None, None, single)
        if isinstance(equation.potential, Constant):
            step = replaced(step, kicks=step._static_kicks(equation.potential.values))
        if isinstance(equation.nonlinearity, Constant):
            step = replaced(step, strengths=step._strengths(repeat(equation.nonlinearity.values)))
        return replaced(step, sweeps=step._rounded(step.sweeps))

    @property
    def equation(self) -> Equation:
        return self.sweeper.equation

    def _rounded(self, tree: Any) -> Any:
        return jax.tree.map(in_32_bits, tree) if self.single else tree

    @property
    def _schedule(self) -> tuple[NDArray, NDArray, NDArray]:
        """For each kick of each splitting in turn: its time, its share of the step and its gradient term."""
        splittings = self.equation.grid.method.splittings
        terms = [s.gradient_term * (2 * np.arange(len(s.kicks)) == len(s.sweeps)) for s in splittings]
        times, shares = ([getattr(s, name) for s in splittings] for name in ("times", "kicks"))
        return np.concatenate(times), np.concatenate(shares), np.concatenate(terms)

    def _static_kicks(self, potential: AnyArray) -> Kicks:
        rest = self.equation.split.rest_of(potential, self.equation.grid)
        kinds = list(zip(*self._schedule[1:]))
        distinct = {kind: self._kick(rest, *kind) for kind in set(kinds)}
        return self._gathered([distinct[kind] for kind in kinds], rest)

    def _kick(self, rest: AnyArray, share: float, gradient_term: float) -> tuple[AnyArray, AnyArray | None]:
        equation = self.equation
        if gradient_term:
            rest = rest - gradient_term * self.duration**2 * _force_squared(equation, rest)
        time = share * self.duration
        is_needed = equation.nonlinearity is not None and np.iscomplexobj(rest)
        return phase_factor(time * rest), _relative_growth(2 * time * rest.imag) if is_needed else None

    def _strengths(self, g: Iterable[AnyArray]) -> list[AnyArray]:
        """From g at the time of each kick."""
        return self._rounded([share * self.duration * own for share, own in zip(self._schedule[1], g)])

    def _gathered(self, kicks: list[tuple[AnyArray, AnyArray | None]], rest: AnyArray) -> Kicks:
        factors, growths = zip(*kicks)
        return self._rounded(Kicks(factors, None if growths[0] is None else growths, self._energies(rest)))

    def _energies(self, rest: AnyArray) -> AnyArray:
        """A real number at each node that stands for W."""
        return rest.real

    def forcing(self, starts: AnyArray) -> Forcing:
        """For the slabs that begin at some times. In a batch, these are the times of its members."""
        equation = self.equation
        shares_of_step, shares, gradient_terms = self._schedule
        xp = namespace(self, starts)
        times = starts + clear_of_edges(shares_of_step)[:, None] * xp.ravel(self.duration)
        kicks = sources = strengths = None
        if self.kicks is None:
            rests = equation.split.rest_of(equation.potential.at(times), equation.grid)
            own = [self._kick(*kick) for kick in zip(rests, shares, gradient_terms)]
            kicks = self._gathered(own, rests[np.argmin(abs(shares_of_step - 0.5))])
        if equation.source is not None:
            values = equation.source.at(times)
            values = namespace(values).broadcast_to(values, (*times.shape, *values.shape[2:]))
            sources = self._rounded([-0.5j * share * self.duration * f for share, f in zip(shares, values)])
        if equation.nonlinearity is not None and self.strengths is None:
            strengths = self._strengths(equation.nonlinearity.at(times))
        return Forcing(kicks, sources, strengths, self._gauges(starts))

    def _gauges(self, starts: AnyArray) -> list[tuple[Gauge, ...]] | None:
        equation = self.equation
        if equation.line_integrals is None:
            return None
        middles = np.concatenate([(s.times[1:] + s.times[:-1]) / 2 for s in equation.grid.method.splittings])
        gauges = equation.during(
            starts + middles[:, None] * namespace(self, starts).ravel(self.duration)
        ).gauges
        return self._rounded([jax.tree.map(itemgetter(j), gauges) for j in range(len(middles))])

    def rest(self, psi: AnyArray, forcing: Forcing) -> AnyArray:
        """Re W in the middle of the step, with the nonlinear term of some ψ as a part of W."""
        kicks, strengths = forcing.kicks or self.kicks, forcing.strengths or self.strengths
        assert kicks is not None
        if strengths is None:
            return kicks.rest
        return kicks.rest + self._angles(square(psi), strengths[1]).real / (
            self._schedule[1][1] * self.duration
        )

    def __call__(self, state: tuple[AnyArray, ...], forcing: Forcing) -> tuple[tuple[AnyArray, ...], list]:
        """The state after the step, and the traces from each measured sweep, as `passes` lists them."""
        number = 0
        gauges = iter(forcing.gauges or repeat(None))
        results, found = [], []
        for psi, splitting in zip(state, self.equation.grid.method.splittings):
            for turn, share in enumerate(splitting.sweeps):
                psi = self._kicked(psi, number + turn, forcing)
                present = next(gauges)
                for axis, sweep in list(zip(self.axes, self.sweeps))[:: (-1) ** turn]:
                    if present is not None:
                        sweep = self._rounded(self.sweeper.in_gauge(sweep, axis, share, present))
                    psi, traces = sweep(psi, share)
                    found += [] if traces is None else [traces]
            number += len(splitting.kicks)
            results.append(self._kicked(psi, number - 1, forcing))
        return tuple(results), found

    def passes(self, measured: Sequence[int]) -> list[tuple[int, AnyArray]]:
        """For each sweep along a `measured` axis: that axis, and the sweep's duration times its weight."""
        return [
            (axis, splitting.weight * share * self.duration)
            for splitting in self.equation.grid.method.splittings
            for turn, share in enumerate(splitting.sweeps)
            for axis in self.axes[:: (-1) ** turn]
            if axis is not None and axis in measured
        ]

    def _kicked(self, psi: AnyArray, number: int, forcing: Forcing) -> AnyArray:
        kicks = forcing.kicks or self.kicks
        assert kicks is not None
        if forcing.sources is not None:
            psi = psi + forcing.sources[number]
        growths, strengths = kicks.growths, forcing.strengths or self.strengths
        psi = self._turned(
            psi, kicks.factors[number], growths and growths[number], strengths and strengths[number]
        )
        return psi if forcing.sources is None else psi + forcing.sources[number]

    def _turned(
        self, psi: AnyArray, factor: AnyArray, growth: AnyArray | None, strength: AnyArray | None
    ) -> AnyArray:
        """After W and the nonlinear term have acted for one kick."""
        if strength is not None:
            density = square(psi) if growth is None else square(psi) * growth
            psi = psi * phase_factor(self._angles(density, strength))
        return psi * factor

    def _angles(self, densities: AnyArray, strength: AnyArray) -> AnyArray:
        """By how much the nonlinear term alone turns ψ."""
        return self.equation.response.angle(densities, strength)


def combined(state: Sequence[AnyArray], equation: Equation) -> AnyArray:
    """ψ from the results of a scheme's splittings."""
    splittings = equation.grid.method.splittings
    return state[0] if len(splittings) == 1 else sum(s.weight * psi for s, psi in zip(splittings, state))


def _force_squared(equation: Equation, rest: AnyArray) -> AnyArray:
    """a ∇W·∇W, which is half of the double commutator [W, [H, W]]."""
    grid = equation.grid
    return sum(
        lying(equation.a_along(j) / equation.motion.widening(j, axis.nodes) ** 2, place)
        * along(axis.derivative, rest, place) ** 2
        for j, (axis, place) in enumerate(zip(grid.axes, grid.places))
        if rest.shape[place] > 1
    )


def _relative_growth(x: AnyArray) -> AnyArray:
    """(eˣ − 1)/x, also near 0."""
    xp = namespace(x)
    small = abs(x) < 1e-8
    return xp.where(small, 1 + x / 2, xp.expm1(x) / xp.where(small, 1, x))
