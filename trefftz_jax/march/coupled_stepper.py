"""The march on cells for a problem with several components.

Each component has an `IteratedStepper` of its own. The couplings between them are treated as one more
forcing, so all components of a slab are iterated together.
"""

from functools import reduce
from operator import or_

import numpy as np

from .._aliases import CellMask, Flag, Times
from .._tracing import Held, namespace, replaced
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
from .stepper import Flags, LengthClass, Rows, SlabCount, SlabNumbers, Slabs

States = tuple[IteratedState, ...]


class CoupledStepper:
    """A `Stepper` whose rows of coefficients have the shape (slabs, cells, components, n).

    Each component has its own static matrix, which contains its mass and its diagonal entry of V.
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

    def _sampled(self, times: Times) -> ByEntry:
        """Sample the coupling entries of V and g.

        An array of times gives the entries that depend on time. A single time gives those that do not.
        """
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

    def initial_state(self, earlier: Run | None) -> States:
        return tuple(
            part.initial_state(earlier and earlier.component(j)) for j, part in enumerate(self.parts)
        )

    def slabs_to_keep(self, asked: SlabNumbers | None) -> SlabNumbers | None:
        return self.parts[0].slabs_to_keep(asked)

    def advance(
        self, state: States, slabs: SlabNumbers, length_class: LengthClass, count: SlabCount
    ) -> tuple[States, Slabs]:
        timed = self._sampled(self.parts[0].quadrature_times(slabs, length_class))
        couplings = Couplings(self._static, timed, self.problem.density_response, self.problem.hbar)
        return advance_together(self.parts, state, couplings, slabs, length_class, count)

    def stored(self, coefficients: Rows) -> Rows:
        return self.parts[0].stored(coefficients)

    def returned(self, coefficients: Rows) -> Rows:
        return self.stored(coefficients)

    def empty_rows(self, state: States, count: int) -> Rows:
        each = [part.empty_rows(own, count) for part, own in zip(self.parts, state)]
        return namespace(each).stack(each, 2)

    def finish(
        self, state: States, kept: Rows, asked: SlabNumbers | None, small: CellMask | None
    ) -> tuple[CoupledSlabRun, Flags]:
        results = [part.finish(state[j], kept[:, :, j], asked, small) for j, part in enumerate(self.parts)]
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
    """Raise an error if the problem has a spin–orbit term, which only the march on a grid supports."""
    if problem.spin_orbit is not None:
        raise ValueError(
            "spin_orbit is not supported in a march on cells. It needs a box from Mesh.grid with no boundary "
            "data, solved from a tolerance with none of the arguments that choose cells: basis, flux, "
            "quadrature, subdivision, solver and settle."
        )


def check_components(
    domain: Domain, basis: Basis, flux: Flux, clock: Clock, plan: Plan, thorough: bool
) -> Flags:
    """Run `check` for every component and every coupling, and combine the flags."""
    parts = domain.problem.scalar_parts
    each = []
    for number, (j, own) in enumerate(scalar_problems(domain.problem)):
        own = own if number < len(parts) else replaced(own, initial=None)
        each.append(check(Domain(own, plan.layer), basis.of_component(j), flux, clock, plan, thorough))
    flags = {name: reduce(or_, (own[name] for own in each)) for name in each[0]}
    for part, found in zip(parts, each):
        flags["zero_data"] &= found["zero_data"] | _has_no_data(part)
    return flags


def _has_no_data(part: Problem) -> Flag:
    """Whether a component starts from the constant 0 and has no source or boundary data.

    `check` does not flag such a component as `zero_data`, since it looks only at functions.
    """
    initial = part.initial_function
    is_driven = part.source is not None or any(own.g is not None for own in part.boundary.values())
    return np.False_ if initial is None or not initial.is_constant or is_driven else initial() == 0
