"""One time step on a grid: kicks that alternate with sweeps along the axes.

The remainder W is V minus the part that the sweeps hold. A kick solves iψₜ = (W + g f(|ψ|²))ψ + s at each
node.
"""

from collections.abc import Iterable, Sequence
from itertools import repeat
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import NDArray

from .._aliases import Scalar
from .._tracing import AnyArray, Module, namespace, replaced
from .._tracing.values import Tree
from ..dg.assemble import in_32_bits
from ..dg.norms import square
from .arrays import AtNodes, Psi, RealAtNodes, along, broadcast_along, phase_factor
from .equation import Equation
from .fields import Constant, clear_of_edges
from .gauge import Gauge
from .sweeper import Sweeper
from .sweeps import Sweep, Traces

SchemeState = tuple[Psi, ...]
"""One ψ for each splitting of the scheme."""
Kick = tuple[AtNodes, RealAtNodes | None]
"""The factor and the growth of one kick, as `Kicks` holds them."""
_ByKick = Float[NDArray, " kicks"]


class Kicks(NamedTuple):
    """What W does in each kick of a scheme. If W depends on time, the arrays have a leading axis for slabs.

    Attributes:
        factors: exp(−iWs) for each kick, where s is its duration.
        growths: The mean of |exp(−iWt)|² over each kick, if W is complex and there is a nonlinearity.
        remainder: Re W in the middle of the step.
    """

    factors: Sequence[Complex[AnyArray, "..."]]
    growths: Sequence[Float[AnyArray, "..."]] | None
    remainder: Float[AnyArray, "..."]


class Forcing(NamedTuple):
    """The terms that differ from slab to slab. Each is None if it is static or absent.

    Attributes:
        sources: For each kick, the source times −i/2 and the kick's duration. It is added before and after.
        strengths: For each kick, g times its duration.
        gauges: For each pass over the axes, the gauges of A at the middle of that pass.
    """

    kicks: Kicks | None
    sources: Sequence[Complex[AnyArray, "slabs ..."]] | None
    strengths: Sequence[Inexact[AnyArray, "slabs ..."]] | None
    gauges: Sequence[tuple[Gauge, ...]] | None


class Step(Module):
    """A time step of one length. It acts on a `SchemeState`.

    Attributes:
        duration: One number, or one for each member of a batch, shaped to broadcast against ψ.
        sweeps: The sweeps of the first pass over the axes. The next pass takes them in reverse order.
        axes: The axis of each sweep; None for an `OverlapCorrection`.
        kicks, strengths: As in a `Forcing`, but for a W or a g that is static.
        single: Whether ψ is in complex64.
    """

    sweeper: Sweeper
    duration: Float[AnyArray, "..."]
    sweeps: tuple[Sweep, ...]
    axes: tuple[int | None, ...] = eqx.field(static=True)
    kicks: Kicks | None
    strengths: Sequence[Inexact[AnyArray, "..."]] | None
    single: bool = eqx.field(static=True)

    @classmethod
    def of(cls, sweeper: Sweeper, single: bool, measured: Sequence[int]) -> "Step":
        """The step for a sweeper's equation and duration.

        Args:
            single: Whether ψ is in complex64.
            measured: The axes through whose sides the outflow is measured.
        """
        equation = sweeper.equation
        axes, sweeps = zip(*sweeper.sweeps(measured))
        step = cls(sweeper, sweeper.time(1.0), sweeps, axes, None, None, single)
        if isinstance(equation.potential, Constant):
            step = replaced(step, kicks=step.static_kicks(equation.potential.values))
        if isinstance(equation.nonlinearity, Constant):
            step = replaced(step, strengths=step.strengths_from(repeat(equation.nonlinearity.values)))
        return replaced(step, sweeps=step.rounded(step.sweeps))

    @property
    def equation(self) -> Equation:
        return self.sweeper.equation

    def rounded(self, tree: Tree) -> Tree:
        """The arrays of a pytree, rounded to the precision of the march."""
        return jax.tree.map(in_32_bits, tree) if self.single else tree

    @property
    def _kick_table(self) -> tuple[_ByKick, _ByKick, _ByKick]:
        """The time, the share of the step and the gradient term of every kick, splitting by splitting."""
        splittings = self.equation.grid.method.splittings
        terms = [s.gradient_term * (2 * np.arange(len(s.kicks)) == len(s.sweeps)) for s in splittings]
        times, shares = ([getattr(s, name) for s in splittings] for name in ("times", "kicks"))
        return np.concatenate(times), np.concatenate(shares), np.concatenate(terms)

    def static_kicks(self, potential: AtNodes) -> Kicks:
        """The kicks of a static V. Kicks that are alike share their arrays."""
        remainder = self.equation.split.remainder_of(potential, self.equation.grid)
        kinds = list(zip(*self._kick_table[1:]))
        distinct = {kind: self._kick(remainder, *kind) for kind in set(kinds)}
        return self._as_kicks([distinct[kind] for kind in kinds], remainder)

    def _kick(self, remainder: AtNodes, share: float, gradient_term: float) -> Kick:
        """The kick of the `remainder` W that lasts a `share` of the step."""
        equation = self.equation
        if gradient_term:
            remainder = remainder - gradient_term * self.duration**2 * _force_squared(equation, remainder)
        time = share * self.duration
        is_needed = equation.nonlinearity is not None and np.iscomplexobj(remainder)
        growth = _relative_growth(2 * time * remainder.imag) if is_needed else None
        return phase_factor(time * remainder), growth

    def strengths_from(self, g: Iterable[AtNodes]) -> list[AtNodes]:
        """g times the duration of each kick, from g at the time of each kick."""
        return self.rounded([share * self.duration * own for share, own in zip(self._kick_table[1], g)])

    def _as_kicks(self, kicks: list[Kick], remainder: AtNodes) -> Kicks:
        factors, growths = zip(*kicks)
        return self.rounded(
            Kicks(factors, None if growths[0] is None else growths, self._energies(remainder))
        )

    def _energies(self, remainder: AtNodes) -> RealAtNodes:
        """The real energy at each node by which the strength of the kicks is measured."""
        return remainder.real

    def forcing(self, starts: Float[AnyArray, " slabs"]) -> Forcing:
        """The forcing of the slabs that begin at these times. In a batch, each member has its own time."""
        equation = self.equation
        shares_of_step, shares, gradient_terms = self._kick_table
        xp = namespace(self, starts)
        times = starts + clear_of_edges(shares_of_step)[:, None] * xp.ravel(self.duration)
        kicks = sources = strengths = None
        if self.kicks is None:
            remainders = equation.split.remainder_of(equation.potential.at(times), equation.grid)
            own = [self._kick(*kick) for kick in zip(remainders, shares, gradient_terms)]
            kicks = self._as_kicks(own, remainders[np.argmin(abs(shares_of_step - 0.5))])
        if equation.source is not None:
            values = equation.source.at(times)
            values = namespace(values).broadcast_to(values, (*times.shape, *values.shape[2:]))
            sources = self.rounded([-0.5j * share * self.duration * f for share, f in zip(shares, values)])
        if equation.nonlinearity is not None and self.strengths is None:
            strengths = self.strengths_from(equation.nonlinearity.at(times))
        return Forcing(kicks, sources, strengths, self._gauges(starts))

    def _gauges(self, starts: Float[AnyArray, " slabs"]) -> list[tuple[Gauge, ...]] | None:
        equation = self.equation
        if equation.line_integrals is None:
            return None
        middles = np.concatenate([(s.times[1:] + s.times[:-1]) / 2 for s in equation.grid.method.splittings])
        gauges = equation.during(
            starts + middles[:, None] * namespace(self, starts).ravel(self.duration)
        ).gauges
        return self.rounded([jax.tree.map(itemgetter(j), gauges) for j in range(len(middles))])

    def remainder(self, psi: Psi, forcing: Forcing) -> RealAtNodes:
        """Re W in the middle of the step, including the nonlinear term of the given ψ."""
        kicks, strengths = forcing.kicks or self.kicks, forcing.strengths or self.strengths
        assert kicks is not None
        if strengths is None:
            return kicks.remainder
        return kicks.remainder + self._angles(square(psi), strengths[1]).real / (
            self._kick_table[1][1] * self.duration
        )

    def __call__(self, state: SchemeState, forcing: Forcing) -> tuple[SchemeState, list[Traces]]:
        """The state after the step, and the traces of each measured sweep in the order of `passes`."""
        number = 0
        gauges = iter(forcing.gauges or repeat(None))
        results, found = [], []
        for psi, splitting in zip(state, self.equation.grid.method.splittings):
            for turn, share in enumerate(splitting.sweeps):
                psi = self._kicked(psi, number + turn, forcing)
                present = next(gauges)
                for axis, sweep in list(zip(self.axes, self.sweeps))[:: (-1) ** turn]:
                    if present is not None:
                        sweep = self.rounded(self.sweeper.in_gauge(sweep, axis, share, present))
                    psi, traces = sweep(psi, share)
                    found += [] if traces is None else [traces]
            number += len(splitting.kicks)
            results.append(self._kicked(psi, number - 1, forcing))
        return tuple(results), found

    def passes(self, measured: Sequence[int]) -> list[tuple[int, Scalar]]:
        """For each sweep along a `measured` axis: that axis, and the sweep's duration times its weight."""
        return [
            (axis, splitting.weight * share * self.duration)
            for splitting in self.equation.grid.method.splittings
            for turn, share in enumerate(splitting.sweeps)
            for axis in self.axes[:: (-1) ** turn]
            if axis is not None and axis in measured
        ]

    def _kicked(self, psi: Psi, number: int, forcing: Forcing) -> Psi:
        """ψ after the kick with that number: half of the source, then W and g, then the other half."""
        kicks = forcing.kicks or self.kicks
        assert kicks is not None
        if forcing.sources is not None:
            psi = psi + forcing.sources[number]
        growths, strengths = kicks.growths, forcing.strengths or self.strengths
        psi = self._apply_potential(
            psi, kicks.factors[number], growths and growths[number], strengths and strengths[number]
        )
        return psi if forcing.sources is None else psi + forcing.sources[number]

    def _apply_potential(
        self, psi: Psi, factor: AtNodes, growth: RealAtNodes | None, strength: AtNodes | None
    ) -> Psi:
        """ψ after W and the nonlinear term have acted for one kick."""
        if strength is not None:
            density = square(psi) if growth is None else square(psi) * growth
            psi = psi * phase_factor(self._angles(density, strength))
        return psi * factor

    def _angles(self, densities: RealAtNodes, strength: AtNodes) -> AtNodes:
        """The phase angle that the nonlinear term alone gives to ψ in one kick."""
        return self.equation.response.angle(densities, strength)


def combined(state: Sequence[Psi], equation: Equation) -> Psi:
    """ψ as the weighted sum of the results of a scheme's splittings."""
    splittings = equation.grid.method.splittings
    return state[0] if len(splittings) == 1 else sum(s.weight * psi for s, psi in zip(splittings, state))


def _force_squared(equation: Equation, remainder: AtNodes) -> AtNodes:
    """a ∇W·∇W, which is half of the double commutator [W, [H, W]]."""
    grid = equation.grid
    return sum(
        broadcast_along(equation.a_along(j) / equation.motion.widening(j, axis.nodes) ** 2, place)
        * along(axis.derivative, remainder, place) ** 2
        for j, (axis, place) in enumerate(zip(grid.axes, grid.places))
        if remainder.shape[place] > 1
    )


def _relative_growth(x: RealAtNodes) -> RealAtNodes:
    """(eˣ − 1)/x, also near 0."""
    xp = namespace(x)
    small = abs(x) < 1e-8
    return xp.where(small, 1 + x / 2, xp.expm1(x) / xp.where(small, 1, x))
