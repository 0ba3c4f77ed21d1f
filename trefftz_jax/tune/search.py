"""`tune`: descend on the first slab from a few starts, then polish the best over the whole horizon."""

import os
from dataclasses import dataclass
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from .._tracing import compiling, is_traced
from .._tracing.arguments import check_choice, count
from ..basis import Basis, PlaneWaves
from ..dg import norms
from ..dg.domain import Domain
from ..dg.orders import Orders, needed
from ..march import Options, make_plan, march
from ..march.arguments import check_call, make_clock
from ..mesh.clock import Clock
from ..problem import Flux, Function, Problem, Robin
from ..problem.functions import as_built
from ..problem.initial import mean_wavenumber
from .descent import quasi_newton, stepper
from .parameters import Parameters


@dataclass(frozen=True, repr=False)
class Tuned:
    """The result of `tune`.

    Attributes:
        basis: The best basis seen.
        flux: The flux that defined the norm. Pass it to `solve` with the basis.
        history: The DG error, or the residual, along the way to `basis`. The first entry is that of the
            basis that went in, and the last that of `basis`; both are over the whole horizon.
        slabs: Over how many slabs each entry of `history` was measured.
        path: The basis at each entry.
    """

    basis: Basis
    flux: Flux
    history: NDArray
    slabs: NDArray
    path: tuple[Basis, ...]

    def save(self, path: str | os.PathLike) -> None:
        """Write a file that `load` reads. An old file stays whole if this fails."""
        from ..io import save

        save(self, path)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the history and the path of each k; see `trefftz_jax.plot.plot_tuning`."""
        from ..plot import plot_tuning

        return plot_tuning(self, ax, **options)

    def __repr__(self) -> str:
        first, *between, last = self.history
        return f"Tuned from {first:.3e} to {last:.3e} in {len(between)} iterations:\n{self.basis!r}"


def tune(
    problem: Problem,
    t1: Any,
    steps: Any,
    basis: Basis,
    *,
    exact: Any = None,
    t0: Any = None,
    flux: Flux | None = None,
    form: str = "free",
    real: bool = False,
    per: str | None = None,
    optimizer: Any = None,
    iterations: int = 150,
    starts: int = 4,
    seed: int = 0,
    progress: bool = True,
) -> Tuned:
    """Find the parameters of `basis` that minimise the DG error or, without `exact`, the residual.

    The result is never worse over the whole horizon than `basis`, by a finer quadrature than the one
    that it was tuned with.

    Args:
        problem, t1, steps, basis, t0, flux: As for `solve`. The flux stays fixed, as it defines the norm.
        exact: The exact solution `exact(x, …, t)`.
        form: For plane waves, "free" wavevectors, or the "paper"'s wavenumbers and angles.
        real: Keep real wavenumbers real.
        per: Who gets plane waves of their own: each "region", each "cell", or the "mesh" as a whole.
            By default each region; or each cell, if the potential varies and no region is named.
        optimizer: Any optax optimiser. It sees parameters of size about 1. By default L-BFGS.
        iterations: The most iterations from each start, and again for the polish.
        starts: The most starting points. The first is `basis`, and the others are random.
        seed: For these.
        progress: Show a progress bar.
    """
    check_call(problem, basis, flux, "double")
    check_choice("form", form, ("free", "paper"))
    check_choice("per", per, (None, "region", "cell", "mesh"))
    if compiling() or is_traced((problem, basis, t1)):
        raise TypeError(
            "tune is a loop on the host, so it cannot be traced. Call it outside jit, grad and vmap."
        )
    if steps is None or basis is None:
        raise ValueError("tune needs `steps` and a `basis` to start from, such as PlaneWaves(1).")
    iterations, starts = count(iterations, "iterations"), count(starts, "starts")
    problem = as_built(problem)
    clock = make_clock(problem, t0, t1, steps)[0]
    loss = _Loss(problem, clock, basis, flux or Flux(), exact, form, real, per)
    start, whole = loss.parameters.start, clock.schedule.steps
    custom = None if optimizer is None else stepper(optimizer, loss)

    with tqdm(total=(starts + 1) * iterations, desc="tune", disable=not progress, leave=False) as bar:

        def descend(x: NDArray, slabs: int, tied: bool) -> list[tuple[NDArray, float, int]]:
            """The path from x to its best iterate."""

            def objective(y: NDArray) -> tuple[float, NDArray]:
                value, gradient = loss.with_gradient(y, slabs)
                return value, loss.parameters.tied(gradient) if tied else gradient

            path = [(x, objective(x)[0], slabs)]
            if np.isfinite(path[0][1]):
                for y, value in islice(
                    custom(objective, x, slabs) if custom else quasi_newton(objective, x), iterations
                ):
                    path.append((y, value, slabs))
                    bar.set_postfix_str(f"{np.exp(value):.3e} on {slabs} slab(s)", refresh=False)
                    bar.update()
                    if value < loss.floor or (not custom and len(path) > 15 and path[-15][1] - value < 1e-3):
                        break
            return path[: 1 + int(np.argmin([value for _, value, _ in path]))]

        # Over the whole horizon a poor basis damps the solution away, and the loss is flat.
        before = loss.with_gradient(start, whole)[0]
        best, best_value, rng = [(start, before, whole)], before, np.random.default_rng(seed)
        for attempt in range(starts):
            path = descend(loss.guess(rng, attempt), 1, tied=True)
            value = loss.with_gradient(path[-1][0], whole)[0]
            if value < best_value:
                best, best_value = path, value
            if best_value < loss.floor + np.log(1e4):
                break
        best += descend(best[-1][0], whole, tied=False)

    bases = [loss.parameters.basis(x) for x, _, _ in best]
    before, after = loss.checked(loss.parameters.basis(start)), loss.checked(bases[-1])
    result, after = (bases[-1], after) if after < before else (basis, before)
    history = np.array([before, *np.exp([value for _, value, _ in best]), after])
    slabs = np.array([whole, *(n for _, _, n in best), whole])
    return Tuned(result, loss.flux, history, slabs, (loss.parameters.basis(start), *bases, result))


class _Loss:
    """The logarithm of the error over the first slabs: one program for any number of them."""

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        basis: Basis,
        flux: Flux,
        exact: Any,
        form: str,
        real: bool,
        per: Any,
    ) -> None:
        self.problem, self.clock, dim = problem, clock, problem.mesh.dim
        self.exact = None if exact is None else Function(exact, "xyz"[:dim] + "t", "exact")
        self.plan = plan = make_plan(problem, basis, clock, Options(save="final"))
        domain, first = Domain(problem, plan.layer), plan.sharing.classes.first
        self.flux = domain.pin(flux, basis, first)
        own = float(np.max(basis.reach(domain.cells(first, basis, 0.0)).wavenumber))
        k = mean_wavenumber(problem) or max(own, 1 / problem.mesh._topology.diameters.max())
        self.parameters = Parameters(problem, basis, form, real, per, k)

        # Leave the quadrature room for waves well beyond the data's.
        fast = PlaneWaves(wavevectors=np.outer([0, 1.5 * k], np.eye(dim)[0]))
        roomy = make_plan(problem, fast, clock, Options(save="final")).orders
        self.orders = Orders(
            tuple(np.maximum(roomy.space, plan.orders.space).tolist()), max(roomy.time, plan.orders.time)
        ).finer(2 if dim == 1 else 1)
        self.floor = -np.inf
        self._compiled = jax.jit(jax.value_and_grad(self._value, has_aux=True))
        peak = self._compiled(self.parameters.start, clock.schedule.steps)[0][1]
        self.floor = np.log(1e-10 * np.sqrt(peak) + 1e-300)

    def _value(self, x: Any, slabs: Any) -> tuple[Any, Any]:
        basis, options = self.parameters.basis(x), Options(self.orders, "final")
        solution = march(self.problem, basis, self.flux, self.clock, options, continues=False, limit=slabs)
        run = solution._runs[0]
        square = run.tally.losses.sum()
        if self.exact is not None:
            square = norms.dg_squared(square, solution.error(self.exact).l2_at(self.clock.edge(slabs)))
        # Waves that outgrow the quadrature could cheat it.
        need = needed(
            run.domain,
            self.plan.sharing.classes,
            jax.lax.stop_gradient(basis),
            self.clock.durations.max(),
            4,
            0.5,
        )
        fits = (need <= np.array([*self.orders.space, self.orders.time])).all()
        return jnp.where(fits & jnp.isfinite(square), jnp.log(square + 1e-300) / 2, jnp.inf), run.tally.peak

    def __call__(self, x: Any, slabs: Any) -> Any:
        return self._value(x, slabs)[0]

    def with_gradient(self, x: NDArray, slabs: int) -> tuple[float, NDArray]:
        (value, _), gradient = jax.device_get(self._compiled(x, slabs))
        return (float(value), gradient) if np.isfinite(gradient).all() else (np.inf, np.zeros_like(x))

    def guess(self, rng: np.random.Generator, attempt: int) -> NDArray:
        """First the given basis, nudged off the real axis, where it is a saddle. Then random waves."""
        start, waves, imaginary = self.parameters.start, self.parameters.waves, self.parameters.imaginary
        noise = self.parameters.tied(rng.normal(size=len(start)))
        noise /= noise.std() or 1
        if attempt == 0:
            return start + 0.02 * noise * imaginary
        spread = np.where(imaginary, 0.1, 0.7 / np.sqrt(self.problem.mesh.dim))
        return np.where(waves, spread * noise, start * (1 + 0.1 * noise))

    def checked(self, basis: Basis) -> float:
        """The error over the whole horizon, by a finer rule and with the data checked."""
        robin = any(isinstance(c, Robin) for c in self.problem.boundary.values())
        options = Options(self.orders.finer(3), "all" if robin else "final")
        solution = march(self.problem, basis, self.flux, self.clock, options, continues=False)
        return float(solution.residual if self.exact is None else solution.error(self.exact).dg)
