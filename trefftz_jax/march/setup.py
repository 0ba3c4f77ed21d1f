"""The work before the first step: sample the problem, then assemble and factor each length of slab."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._tracing import AnyArray, Held, compiling, namespace, program, replaced
from ..basis import Basis
from ..dg.assemble import assemble
from ..dg.domain import Domain
from ..dg.inputs import BoundaryData, Inputs
from ..dg.sharing import Layout, factors
from ..dg.slab import Slab
from ..dg.space import Space
from ..linalg import Factored, Lanes, Solver
from ..mesh.clock import Clock
from ..mesh.quadrature import gauss
from ..problem import Flux
from ..solution import Run, Tally
from .plan import Plan


class System(NamedTuple):
    """What slabs of one length share."""

    slab: Slab
    matrix: Factored


@program()
def _factor(solver: Solver, blocks: Array) -> Any:
    return solver.factor(jax.lax.stop_gradient(blocks))


class Setup:
    """A march that is ready to start.

    Attributes:
        flux: With its defaults pinned.
        offsets: The rule's points on each kind of cell, from its centre.
    """

    def __init__(self, domain: Domain, basis: Basis, flux: Flux, clock: Clock, plan: Plan) -> None:
        sharing = plan.sharing
        self.domain = domain
        self.clock = clock
        self.plan = plan
        self.flux = domain.pin(flux, basis, sharing.classes.first)
        inputs = Inputs.of(domain, sharing, basis, self.flux, plan.orders, plan.options.fewer)
        self.offsets = factors.joined(inputs.rules).points
        self._data = BoundaryData(domain, sharing, inputs)
        # Tables stay constants within a user's program. On the host they go to the device only once.
        self.layout: Layout = plan.layout if compiling() else jax.device_put(plan.layout)
        solver = plan.solver if compiling() else jax.device_put(plan.solver)

        def prepare(duration: AnyArray) -> tuple[System, tuple]:
            made = assemble(
                self.layout,
                Held(basis._unmasked()),
                inputs,
                duration,
                time_points=plan.orders.time,
                single=plan.options.single,
                lanes=isinstance(plan.solver, Lanes),
                quick=plan.quick,
            )
            factored = _factor(solver, made.blocks, quick=plan.quick)
            derivatives = (made.blocks, sharing.pattern) if compiling() else ()
            matrix = Factored(solver, factored, *derivatives)
            return System(made.slab, matrix), (made.prepared, made.transforms)

        self._systems: Any
        self._stacked = compiling() and len(clock.schedule.lengths) > 1
        if self._stacked:
            self._systems, (prepared, transforms) = jax.lax.map(prepare, clock.durations)
        else:
            self._systems, rest = zip(
                *(prepare(clock.durations[j]) for j in range(len(clock.schedule.lengths)))
            )
            prepared, transforms = jax.tree.map(lambda *a: (jax.numpy if compiling() else np).stack(a), *rest)

        kinds = len(sharing.classes.first)
        cells = jax.tree.map(lambda a: a[:kinds], inputs.cells._replace(duration=None))  # type: ignore[arg-type]
        prepared, transforms = jax.tree.map(lambda a: a[:, :kinds], (prepared, transforms))
        self.space = Space(Held(basis), cells, prepared, transforms, sharing.classes, self.layout.split)

    def system(self, length: AnyArray) -> System:
        """For the slabs of one length, by its number."""
        if not self._stacked:
            return self._systems[length if len(self._systems) > 1 else 0]
        system = jax.tree.map(lambda a: a[length], self._systems)
        return system._replace(matrix=replaced(system.matrix, solver=self.plan.solver))

    def data(self, slabs: AnyArray, length: AnyArray) -> list:
        """The boundary data in some slabs of one length."""
        duration = namespace(self.clock, length).asarray(self.clock.durations)[length]
        nodes = gauss(self.plan.orders.time)[0] - 0.5
        return self._data.at(self.clock.centre(slabs)[:, None] + duration * nodes)

    def run(self, coefficients: AnyArray, slabs: AnyArray | None, tally: Tally) -> Run:
        plan = self.plan
        problem = self.domain.problem
        return Run(
            problem, self.flux, self.clock, self.space, coefficients, slabs, tally, plan.layer, plan.orders
        )
