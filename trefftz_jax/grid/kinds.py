"""Chooses the scalar or the coupled classes for the equation, the step and the kinetic energy on a grid."""

from collections.abc import Sequence

import jax
from jaxtyping import Float, Int

from .._aliases import Times
from .._tracing import AnyArray, replaced
from .arrays import Psi, broadcast_along
from .coupled import CoupledEquation, CoupledStep, CoupledSweeper
from .equation import Equation
from .grid import Grid
from .step import Step
from .sweeper import Backend, Sweeper


def equation_type(grid: Grid) -> type[Equation]:
    return CoupledEquation if grid.components else Equation


def _types(equation: Equation) -> tuple[type[Sweeper], type[Step]]:
    return (CoupledSweeper, CoupledStep) if isinstance(equation, CoupledEquation) else (Sweeper, Step)


def step_for(
    equation: Equation,
    length_class: Int[AnyArray, ""],
    duration: Float[AnyArray, ""],
    backend: Backend,
    *,
    single: bool = False,
    fractions: Float[AnyArray, " batch"] | None = None,
    measured: Sequence[int] = (),
) -> Step:
    """The step for the slabs of one length class, which have the given `duration`.

    If `fractions` are given, ψ has a leading batch axis, and each member advances by its own fraction of the
    step. `single` and `measured` are as in `Step.of`.
    """
    sweeper, step = _types(equation)
    equation = replaced(equation, split=jax.tree.map(lambda a: a[0], equation.of_length(length_class).split))
    fraction = None if fractions is None else broadcast_along(fractions, -1 - equation.grid.rank)
    return step.of(sweeper(equation, duration, fraction, backend), single, measured)


def kinetic_energy(equation: Equation, psi: Psi, times: Times) -> Psi:
    """The kinetic part of Hψ/ħ at the nodes, with any spin–orbit term. ψ has leading axes for the times."""
    return _types(equation)[0](equation.during(times)).kinetic_energy(psi)
