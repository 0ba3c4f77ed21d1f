"""Tuning a given basis: descend from a few starts, and then polish the best over the whole horizon."""

from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from ..basis import Basis, PlaneWaves
from ..dg.domain import Domain
from ..dg.orders import Orders
from ..march import Options, make_plan, march
from ..mesh.clock import Clock
from ..problem import Flux, Function, Problem, Robin
from ..problem.initial import mean_wavenumber
from .descent import quasi_newton, stalled, stepper
from .guesses import guesses
from .loss import Loss
from .parameters import Parameters
from .result import Tuned

# The digits to which the quadrature must integrate the waves.
_DIGITS = 4
# A loss under the first share of ψ's norm is round-off. Under the second, no other start is needed.
_FLOOR = 1e-10
_GOOD = 1e-6
# Over this share, a basis damps the solution away, and the loss over the whole horizon is flat.
_DAMPED = 0.3

Path = list[tuple[NDArray, float, int]]
"""Parameters, their loss, and the slabs over which that was measured."""


class Freedom(NamedTuple):
    """What may vary; see `tune`."""

    form: str
    real: bool
    per: str | None


class Effort(NamedTuple):
    """How to search; see `tune`."""

    optimizer: Any
    iterations: int
    starts: int
    seed: int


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
    plan = make_plan(problem, basis, clock, Options(save="final"))
    domain = Domain(problem, plan.layer)
    first = plan.sharing.classes.first
    pinned = domain.pin(flux or Flux(), basis, first)
    own = float(np.max(basis.reach(domain.cells(first, basis, 0.0)).wavenumber))
    k = mean_wavenumber(problem) or max(own, 1 / problem.mesh._topology.diameters.max())
    parameters = Parameters(problem, basis, *freedom, k)
    orders = _roomy(problem, clock, plan.orders, k)
    loss = Loss(problem, clock, lambda x: (parameters.basis(x), pinned), orders, _DIGITS, exact, quick=False)

    with tqdm(
        total=(effort.starts + 2) * effort.iterations, desc="tune", disable=not progress, leave=False
    ) as bar:
        path = _Descents(loss, parameters, effort, bar).best(
            [parameters.guessed(guess) for guess in guesses(problem)]
        )

    def checked(basis: Basis) -> float:
        """The error over the whole horizon, by a finer rule and with the data checked."""
        robin = any(isinstance(c, Robin) for c in problem.boundary.values())
        options = Options(orders.finer(3), "all" if robin else "final")
        solution = march(problem, basis, pinned, clock, options, continues=False)
        return float(solution.residual if exact is None else solution.error(exact).dg)

    start = parameters.basis(parameters.start)
    bases = [parameters.basis(x) for x, _, _ in path]
    before = checked(start)
    after = checked(bases[-1])
    result, after = (bases[-1], after) if after < before else (basis, before)
    schedule = clock.schedule
    history = np.array([before, *np.exp([value for _, value, _ in path]), after])
    slabs = np.array([schedule.steps, *(n for _, _, n in path), schedule.steps])
    steps = schedule.steps if schedule.fractions is None else clock.edge(np.arange(schedule.steps + 1))
    return Tuned(result, pinned, history, slabs, (start, *bases, result), None, {"steps": steps})


def _roomy(problem: Problem, clock: Clock, orders: Orders, wavenumber: float) -> Orders:
    """With room for waves well beyond the data's."""
    dim = problem.mesh.dim
    fast = PlaneWaves(wavevectors=np.outer([0, 1.5 * wavenumber], np.eye(dim)[0]))
    space, time = make_plan(problem, fast, clock, Options(save="final")).orders
    larger = Orders(tuple(np.maximum(space, orders.space).tolist()), max(time, orders.time))
    return larger.finer(2 if dim == 1 else 1)


class _Descents:
    def __init__(self, loss: Loss, parameters: Parameters, effort: Effort, bar: tqdm) -> None:
        self.loss = loss
        self.parameters = parameters
        self.effort = effort
        self.bar = bar
        self.whole = loss.clock.schedule.steps
        self.custom = None if effort.optimizer is None else stepper(effort.optimizer, loss)
        self.norm = np.log(loss.norm(parameters.start) + 1e-300)

    def best(self, from_spectrum: list[NDArray]) -> Path:
        """The path to the best parameters that were found."""
        start = self.parameters.start
        rng = np.random.default_rng(self.effort.seed)
        paths = [[(start, self._over_all(start), self.whole)]]
        guess = min(from_spectrum, key=self._over_all, default=None)
        # Waves that arise later, such as reflected ones, are unknown to the first slab.
        if guess is not None and self._over_all(guess) < self.norm + np.log(_DAMPED):
            paths.append(self._descend(self.parameters.nudged(guess, rng), self.whole, tied=True))
        values = [path[-1][1] for path in paths]
        for attempt in range(self.effort.starts):
            if min(values) < self.norm + np.log(_GOOD):
                break
            x = self.parameters.random(rng) if attempt else self.parameters.nudged(start, rng)
            paths.append(self._descend(x, 1, tied=True))
            values.append(self._over_all(paths[-1][-1][0]))
        path = paths[int(np.argmin(values))]
        return path + self._descend(path[-1][0], self.whole, tied=False)

    def _over_all(self, x: NDArray) -> float:
        return self.loss.with_gradient(x, self.whole)[0]

    def _descend(self, x: NDArray, slabs: int, tied: bool) -> Path:
        """The path from x to its best iterate."""

        def objective(y: NDArray) -> tuple[float, NDArray]:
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
            if value < self.norm + np.log(_FLOOR) or (not self.custom and stalled(values, 15, 1e-3)):
                break
        return [(y, value, slabs) for y, value in zip(points, values)][: 1 + int(np.argmin(values))]
