"""The equation, the steps and the kinetic energy on a grid, whether ψ is a scalar or has components."""

from collections.abc import Sequence

import jax

from .._tracing import AnyArray, replaced
from .arrays import lying
from .coupled import CoupledEquation, CoupledStep, CoupledSweeper
from .equation import Equation
from .grid import Grid
from .step import Step
from .sweeper import Machine, Sweeper


def equation_type(grid: Grid) -> type[Equation]:
    return CoupledEquation if grid.components else Equation


def _types(equation: Equation) -> tuple[type[Sweeper], type[Step]]:
    return (CoupledSweeper, CoupledStep) if isinstance(equation, CoupledEquation) else (Sweeper, Step)


def step_for(
    equation: Equation,
    length: AnyArray,
    duration: AnyArray,
    machine: Machine,
    *,
    single: bool = False,
    fractions: AnyArray | None = None,
    measured: Sequence[int] = (),
) -> Step:
    """For the slabs of one `length`, by its number, which have that `duration`. See also `Step.of`.

    If `fractions` are given, ψ has a first axis for a batch, whose members take these parts of the step.
    """
    sweeper, step = _types(equation)
    equation = replaced(equation, split=jax.tree.map(lambda a: a[0], equation.of_length(length).split))
    fraction = None if fractions is None else lying(fractions, -1 - equation.grid.rank)
    return step.of(sweeper(equation, duration, fraction, machine), single, measured)


def kinetic_energy(equation: Equation, psi: AnyArray, times: AnyArray) -> AnyArray:
    """The kinetic part of Hψ/ħ at the nodes, with any spin–orbit term, for ψ (…times, …nodes)."""
    return _types(equation)[0](equation.during(times)).kinetic_energy(psi)
