"""What the descent minimises: the logarithm of the residual, or of an error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._tracing import program
from ..basis import Basis
from ..dg import norms
from ..dg.orders import Orders, needed
from ..march import Options, march
from ..march.checks import MIMIC
from ..mesh.clock import Clock
from ..problem import Flux, Function, Problem
from ..solution import Solution, on_cells
from .parameters import AnyVector, ParameterVector

Build = Callable[[AnyVector], tuple[Basis, Flux]]
"""Makes the basis and the flux from a real vector, which may be traced."""
SlabLimit = int | Int[Array, ""]
RunMeasure = Callable[[Solution, SlabLimit], Float[Array, ""]]
"""The square of an error, from a solution and the number of slabs that it has run for."""


def residual(solution: Solution, slabs: SlabLimit) -> Float[Array, ""]:
    return solution.runs[0].tally.losses.sum()


def dg_error(exact: Function) -> RunMeasure:
    def measure(solution: Solution, slabs: SlabLimit) -> Float[Array, ""]:
        end = solution.runs[0].clock.edge(slabs)
        return norms.dg_squared(residual(solution, slabs), solution.error(exact).l2_at(end))

    return measure


@dataclass(frozen=True, eq=False)
class Loss:
    """The loss over the first slabs of a run. One compiled program serves any number of slabs.

    Attributes:
        digits: The loss is infinite if the `orders` integrate the waves to fewer digits than this. Otherwise
            the optimiser could lower the loss by outgrowing the quadrature.
        quick: Whether to compile with little optimisation.
    """

    problem: Problem
    clock: Clock
    build: Build
    orders: Orders
    digits: float
    measure: RunMeasure = residual
    quick: bool = True

    @cached_property
    def _compiled(self) -> Callable:
        return program()(jax.value_and_grad(self._value, has_aux=True))

    def _value(self, x: AnyVector, slabs: SlabLimit) -> tuple[Float[Array, ""], Float[Array, ""]]:
        basis, flux = self.build(x)
        options = Options(self.orders, "final", brief=True)
        solution = march(self.problem, basis, flux, self.clock, options, continues=False, limit=slabs)
        run = on_cells(solution.runs[0])
        square = self.measure(solution, slabs)
        duration = self.clock.durations.max()
        need = needed(
            run.domain, run.space.classes, jax.lax.stop_gradient(basis), duration, self.digits, MIMIC
        )
        fits = (need <= np.array([*self.orders.space, self.orders.time])).all()
        return jnp.where(fits & jnp.isfinite(square), jnp.log(square + 1e-300) / 2, jnp.inf), run.tally.peak

    def __call__(self, x: AnyVector, slabs: SlabLimit) -> Float[Array, ""]:
        return self._value(x, slabs)[0]

    def norm(self, x: ParameterVector) -> float:
        """The largest norm of ψ."""
        return float(np.sqrt(self._compiled(x, self.clock.schedule.steps, quick=self.quick)[0][1]))

    def with_gradient(self, x: ParameterVector, slabs: int) -> tuple[float, ParameterVector]:
        (value, _), gradient = jax.device_get(self._compiled(x, slabs, quick=self.quick))
        return (float(value), gradient) if np.isfinite(gradient).all() else (np.inf, np.zeros_like(x))
