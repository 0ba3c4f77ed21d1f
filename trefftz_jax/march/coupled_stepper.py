"""The march on cells of a problem with components: each has a stepper, and all are iterated together."""

from functools import reduce
from operator import or_

import numpy as np

from .._tracing import AnyArray, Held, namespace, replaced
from ..basis import Basis
from ..dg.couplings import ByEntry, Couplings, entry_problems, layer_of_entry, scalar_problems
from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import Run, Tally
from ..solution.coupled_slab_run import CoupledSlabRun
from .checks import check
from .iterated_stepper import IteratedState, IteratedStepper, advance_together
from .plan import Plan
from .stepper import Slabs

States = tuple[IteratedState, ...]


class CoupledStepper:
    """See `Stepper`. Each component has its own static matrix, which holds its mass and V's diagonal.

    Its rows of coefficients are (slabs, cells, components, n).
    """

    def __init__(self, domain: Domain, basis: Basis, flux: Flux, clock: Clock, plan: Plan) -> None:
        self.problem = problem = domain.problem
        self.basis = basis
        self.clock = clock
        self.options = plan.options
        self.chunk = plan.chunk

        def domain_of(scalar: Problem, index: tuple[int, ...]) -> Domain:
            return Domain(scalar, layer_of_entry(problem, plan.layer, index))

        linear = [
            domain_of(replaced(part, nonlinearity=None), (j, j))
            for j, part in enumerate(problem.scalar_parts)
        ]
        self.parts = [
            IteratedStepper(own, basis.of_component(j), flux, clock, plan) for j, own in enumerate(linear)
        ]
        self._entries = [
            {index: domain_of(own, index) for index, own in problems.items()}
            for problems in entry_problems(problem)
        ]
        self._static = self._sampled(np.zeros(()))

    def _sampled(self, times: AnyArray) -> ByEntry:
        """The entries that change, at an array of times; or, for a single time, those that do not."""
        first, timed = self.parts[0], bool(np.ndim(times))
        potential, nonlinearity = self._entries
        return ByEntry(
            {
                index: first.potential(own, times)
                for index, own in potential.items()
                if own.problem.potential_term.is_timed == timed
            },
            {
                index: first.nonlinearity(own, times)
                for index, own in nonlinearity.items()
                if own.problem.nonlinearity_term.is_timed == timed
            },
        )

    def first(self, earlier: Run | None) -> States:
        return tuple(part.first(earlier and earlier.component(j)) for j, part in enumerate(self.parts))

    def to_keep(self, asked: AnyArray | None) -> AnyArray | None:
        return self.parts[0].to_keep(asked)

    def advance(
        self, state: States, slabs: AnyArray, length: AnyArray, count: AnyArray
    ) -> tuple[States, Slabs]:
        timed = self._sampled(self.parts[0]._times(slabs, length))
        couplings = Couplings(self._static, timed, self.problem.density_response, self.problem.hbar)
        return advance_together(self.parts, state, couplings, slabs, length, count)

    def stored(self, coefficients: AnyArray) -> AnyArray:
        return self.parts[0].stored(coefficients)

    def returned(self, coefficients: AnyArray) -> AnyArray:
        return self.stored(coefficients)

    def empty_rows(self, state: States, count: int) -> AnyArray:
        each = [part.empty_rows(own, count) for part, own in zip(self.parts, state)]
        return namespace(each).stack(each, 2)

    def run(
        self, state: States, kept: AnyArray, asked: AnyArray | None, small: AnyArray | None
    ) -> tuple[CoupledSlabRun, dict[str, AnyArray]]:
        results = [part.run(state[j], kept[:, :, j], asked, small) for j, part in enumerate(self.parts)]
        tallies = [run.tally for run, _ in results]
        outflows = [own.outflow for own in tallies]
        tally = Tally(
            sum(own.losses for own in tallies),  # type: ignore[arg-type]
            sum(own.robin for own in tallies),  # type: ignore[arg-type]
            namespace(outflows).stack(outflows),
            tallies[0].peak,
        )
        coefficients = kept if asked is None else kept[: len(asked)]
        return replaced(self.template(), coefficients=coefficients, slabs=asked, tally=tally), results[0][1]

    def template(self) -> CoupledSlabRun:
        return CoupledSlabRun.of(self.problem, Held(self.basis), [part.template() for part in self.parts])


def refuse_spin_orbit(problem: Problem) -> None:
    """Raise if a march on cells is asked of a problem that has that term."""
    if problem.spin_orbit is not None:
        raise ValueError(
            "spin_orbit is not supported in a march on cells. It needs a box from Mesh.grid with no boundary "
            "data, solved from a tolerance with none of the arguments that choose cells: basis, flux, "
            "quadrature, subdivision, solver and settle."
        )


def check_components(
    domain: Domain, basis: Basis, flux: Flux, clock: Clock, plan: Plan, thorough: bool
) -> dict[str, AnyArray]:
    """The flags of `check`, for all components and for their couplings."""
    parts = domain.problem.scalar_parts
    each = []
    for number, (j, own) in enumerate(scalar_problems(domain.problem)):
        own = own if number < len(parts) else replaced(own, initial=None)
        each.append(check(Domain(own, plan.layer), basis.of_component(j), flux, clock, plan, thorough))
    flags = {name: reduce(or_, (own[name] for own in each)) for name in each[0]}
    for part, found in zip(parts, each):
        flags["zero_data"] &= found["zero_data"] | _has_no_data(part)
    return flags


def _has_no_data(part: Problem) -> AnyArray:
    """Whether a component starts from the constant 0 and is not driven. `check` flags only functions."""
    initial = part.initial_function
    is_driven = part.source is not None or any(own.g is not None for own in part.boundary.values())
    return np.False_ if initial is None or not initial.is_constant or is_driven else initial() == 0
