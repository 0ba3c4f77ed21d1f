"""Tune a basis that the user gives: descend from a few starting points, and then on from the best of them.

The constants are heuristics.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import optax
from tqdm import tqdm

from ..adapt.request import steps_of
from ..basis import Basis, PlaneWaves
from ..dg.domain import Domain
from ..dg.orders import Orders, needed
from ..march import Options, Plan, make_plan, march
from ..mesh.clock import Clock
from ..problem import Flux, Function, Problem, Robin
from ..problem.initial import mean_wavenumber
from ..solution import on_cells
from .descent import optax_descent, quasi_newton, stalled
from .flux import distance_from, final_state, fluxes
from .guesses import guesses
from .loss import Loss, dg_error, residual
from .parameters import Parameters, ParameterVector
from .result import Tuned

# The digits to which the quadrature must integrate the waves.
_DIGITS = 4
# A loss under the first share of ψ's norm is round-off. Under the second, no other starting point is tried.
_FLOOR = 1e-10
_GOOD = 1e-6
# If the loss is over this share of ψ's norm, the basis damps the solution away. The loss over the whole run
# is then too flat to descend on.
_DAMPED = 0.3
# A descent ends once this many iterations have lowered the loss by less than this share.
_STALLED = 15, 2e-3
# The flux is changed only if the error then falls to this share.
_WORTHWHILE = 0.9

ParameterPath = list[tuple[ParameterVector, float, int]]
"""For each iterate: the parameters, the logarithm of their loss, and the slabs that it was measured over."""


class Freedom(NamedTuple):
    """The arguments of `tune` that say which parameters may vary."""

    form: str
    real: bool
    per: str | None


class Effort(NamedTuple):
    """The arguments of `tune` that say how to search."""

    optimizer: optax.GradientTransformation | None
    iterations: int
    starts: int
    seed: int


class _CheckedBasis(NamedTuple):
    basis: Basis
    flux: Flux
    loss: float


def tune_basis(
    problem: Problem,
    clock: Clock,
    basis: Basis,
    flux: Flux | None,
    exact: Function | None,
    freedom: Freedom,
    effort: Effort,
    progress: bool,
) -> Tuned:
    """Optimise the basis's parameters and, unless one is given, the flux. See `tune` for the arguments."""
    plan = make_plan(problem, basis, clock, Options(save="final"))
    domain = Domain(problem, plan.layer)
    first = plan.sharing.classes.first
    pinned = domain.pin(flux or Flux(), basis, first)
    own = float(np.max(basis.reach(domain.cells(first, basis, 0.0)).wavenumber))
    k = mean_wavenumber(problem) or max(own, 1 / problem.mesh.topology.diameters.max())
    parameters = Parameters(problem, basis, *freedom, k)
    orders = _generous_rule(problem, clock, plan, basis, k)
    measure = residual if exact is None else dg_error(exact)
    loss = Loss(
        problem,
        clock,
        lambda x: (parameters.basis(x), pinned),
        orders,
        _DIGITS,
        measure,
        quick=problem.mesh.dim > 1,
    )

    def checked(basis: Basis, flux: Flux) -> _CheckedBasis:
        """The loss over the whole run, by a finer quadrature rule."""
        robin = any(isinstance(c, Robin) for c in problem.boundary.values())
        options = Options(orders.finer(3), "all" if robin else "final")
        solution = march(problem, basis, flux, clock, options, continues=False)
        return _CheckedBasis(
            basis, flux, float(solution.residual if exact is None else solution.error(exact).dg)
        )

    total = (effort.starts + 2) * effort.iterations
    with tqdm(total=total, desc="tune", disable=not progress, leave=False) as bar:
        descents = _Descents(loss, parameters, effort, bar)
        path = descents.best([parameters.guessed(guess) for guess in guesses(problem, clock)])
        start = checked(parameters.basis(parameters.start), pinned)
        best = checked(parameters.basis(path[-1][0]), pinned)
        best = best if best.loss < start.loss else start._replace(basis=basis)

        if flux is None and freedom.form == "free" and descents.flux_may_help(path[-1][1]):
            found = march(problem, best.basis, pinned, clock, Options(orders, "final"), continues=False)
            if (state := final_state(problem, on_cells(found.runs[0]), exact)) is not None:
                flux_of = fluxes(problem, best.basis)
                both = replace(
                    loss,
                    build=lambda x: (parameters.basis(x[:-2]), flux_of(x[-2:])),
                    measure=distance_from(state),
                )
                x, value, _ = descents.with_flux(both, path[-1][0])[-1]
                before = both.measure(found, clock.schedule.steps)
                other = checked(*both.build(x))
                if other.loss < best.loss and np.exp(2 * value) < _WORTHWHILE**2 * before:
                    best = other
                    path.append((x[:-2], np.log(best.loss), clock.schedule.steps))

    schedule = clock.schedule
    history = np.array([start.loss, *np.exp([value for _, value, _ in path]), best.loss])
    slabs = np.array([schedule.steps, *(n for _, _, n in path), schedule.steps])
    bases = start.basis, *(parameters.basis(x) for x, _, _ in path), best.basis
    return Tuned(best.basis, best.flux, history, slabs, bases, None, {"steps": steps_of(clock)})


def _generous_rule(problem: Problem, clock: Clock, plan: Plan, basis: Basis, wavenumber: float) -> Orders:
    """A quadrature rule that also integrates waves well beyond the data's. It has most to spare in 1D."""
    dim = problem.mesh.dim
    domain = Domain(problem, plan.layer)
    fast = PlaneWaves(wavevectors=np.outer([0, 1.5 * wavenumber], np.eye(dim)[0]))
    digits = 12 if dim == 1 else 7
    needs = [
        needed(domain, plan.sharing.classes, own, clock.durations.max(), digits) for own in (basis, fast)
    ]
    *space, time = np.ceil(np.maximum(*needs)).astype(int).tolist()
    return Orders(tuple(space), time).finer(2 if dim == 1 else 1)


class _Descents:
    """Runs the descents from several starting points. All values are logarithms of the loss."""

    def __init__(self, loss: Loss, parameters: Parameters, effort: Effort, bar: tqdm) -> None:
        self.loss = loss
        self.parameters = parameters
        self.effort = effort
        self.bar = bar
        self.whole = loss.clock.schedule.steps
        self.custom = None if effort.optimizer is None else optax_descent(effort.optimizer, loss)
        self.norm = np.log(loss.norm(parameters.start) + 1e-300)

    def best(self, from_spectrum: list[ParameterVector]) -> ParameterPath:
        """The path to the best parameters that were found."""
        start = self.parameters.start
        rng = np.random.default_rng(self.effort.seed)
        paths = [[(start, self._over_all(start), self.whole)]]
        guess = min(from_spectrum if self.effort.starts > 1 else (), key=self._over_all, default=None)
        # Waves that arise later, such as reflected ones, do not show in the first slab. So a guess that is
        # good enough descends over the whole run.
        if guess is not None and self._over_all(guess) < self.norm + np.log(_DAMPED):
            paths.append(self._descend(self.parameters.nudged(guess, rng), self.whole, tied=True))
        values = [path[-1][1] for path in paths]
        informed = len(paths) > 1
        for attempt in range(self.effort.starts - informed):
            if min(values) < self.norm + np.log(_GOOD):
                break
            x = self.parameters.random(rng) if attempt else self.parameters.nudged(start, rng)
            paths.append(self._descend(x, 1, tied=True))
            values.append(self._over_all(paths[-1][-1][0]))
            if informed and values[-1] > values[1]:
                break
        path = paths[int(np.argmin(values))]
        return path + self._descend(path[-1][0], self.whole, tied=False)

    def flux_may_help(self, value: float) -> bool:
        """Whether to tune the flux too.

        That is never done with a user's optimiser, which was set up for the basis.
        """
        return self.custom is None and np.log(_GOOD) < value - self.norm < np.log(_DAMPED)

    def with_flux(self, loss: Loss, x: ParameterVector) -> ParameterPath:
        """Descend on from x, for a `loss` whose last two parameters are those of the flux."""
        self.loss = loss
        return self._descend(np.append(x, [0.0, 0.0]), self.whole, tied=False)

    def _over_all(self, x: ParameterVector) -> float:
        return self.loss.with_gradient(x, self.whole)[0]

    def _descend(self, x: ParameterVector, slabs: int, tied: bool) -> ParameterPath:
        """The path from x to its best iterate. If `tied`, cells of equal V keep equal parameters."""

        def objective(y: ParameterVector) -> tuple[float, ParameterVector]:
            value, gradient = self.loss.with_gradient(y, slabs)
            return value, self.parameters.tied(gradient) if tied else gradient

        points = [x]
        values = [objective(x)[0]]
        iterates = self.custom(objective, x, slabs) if self.custom else quasi_newton(objective, x)
        for y, value in islice(iterates, self.effort.iterations if np.isfinite(values[0]) else 0):
            points.append(y)
            values.append(value)
            self.bar.set_postfix_str(f"{np.exp(value):.3e} on {slabs} slab(s)", refresh=False)
            self.bar.update()
            if value < self.norm + np.log(_FLOOR) or (not self.custom and stalled(values, *_STALLED)):
                break
        return [(y, value, slabs) for y, value in zip(points, values)][: 1 + int(np.argmin(values))]
