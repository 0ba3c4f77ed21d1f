"""The work before the first step: sample the problem, then assemble and factor each length of slab."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array

from .._tracing import AnyArray, Held, compiling, namespace, program, replaced
from ..basis import Basis
from ..dg.assemble import assemble
from ..dg.domain import Domain
from ..dg.inputs import BoundaryData, Inputs
from ..dg.sharing import Layout, factors
from ..dg.space import Space
from ..linalg import Factored, Lanes, Solver
from ..mesh.clock import Clock
from ..mesh.quadrature import gauss
from ..problem import Flux
from ..solution import Run, Tally
from .advance import Slabs, State, System, advance
from .plan import Plan

if TYPE_CHECKING:
    from .start import Start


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
        self.basis = basis
        self.clock = clock
        self.plan = plan
        self.flux = domain.pin(flux, basis, sharing.classes.first)
        self._inputs = Inputs.of(domain, sharing, basis, self.flux, plan.orders, plan.options.fewer)
        self.offsets = factors.joined(self._inputs.rules).points
        self._data = BoundaryData(domain, sharing, self._inputs)
        # Tables stay constants within a user's program. On the host they go to the device only once.
        self.layout: Layout = plan.layout if compiling() else jax.device_put(plan.layout)
        solver = plan.solver if compiling() else jax.device_put(plan.solver)

        def prepare(length: AnyArray) -> tuple[System, tuple]:
            blocks, slab, functions = self._assembled(length)
            factored = _factor(solver, blocks, quick=plan.quick)
            derivatives = (blocks, sharing.pattern) if compiling() else ()
            return System(slab, Factored(solver, factored, *derivatives)), functions

        self._systems: Any
        lengths = np.arange(len(clock.schedule.lengths))
        self._stacked = compiling() and len(lengths) > 1
        if self._stacked:
            self._systems, (prepared, transforms) = jax.lax.map(prepare, lengths)
        else:
            self._systems, rest = zip(*map(prepare, lengths))
            prepared, transforms = jax.tree.map(lambda *a: (jax.numpy if compiling() else np).stack(a), *rest)

        kinds = len(sharing.classes.first)
        cells = jax.tree.map(lambda a: a[:kinds], self._inputs.cells._replace(duration=None))  # type: ignore[arg-type]
        prepared, transforms = jax.tree.map(lambda a: a[:, :kinds], (prepared, transforms))
        self.space = Space(Held(basis), cells, prepared, transforms, sharing.classes, self.layout.split)

    def _assembled(self, length: AnyArray) -> tuple[Array, Any, tuple]:
        """For one length of slab, by its number: the blocks, the slab, and the arrays of a `Space`."""
        plan = self.plan
        made = assemble(
            self.layout,
            Held(self.basis._unmasked()),
            self._inputs,
            self._duration(length),
            time_points=plan.orders.time,
            single=plan.options.single,
            lanes=isinstance(plan.solver, Lanes),
            quick=plan.quick,
        )
        return made.blocks, made.slab, (made.prepared, made.transforms)

    def system(self, length: AnyArray) -> System:
        """For the slabs of one length, by its number."""
        if not self._stacked:
            return self._systems[length if len(self._systems) > 1 else 0]
        system = jax.tree.map(lambda a: a[length], self._systems)
        return system._replace(matrix=replaced(system.matrix, solver=self.plan.solver))

    def _duration(self, length: AnyArray) -> AnyArray:
        return namespace(self.clock, length).asarray(self.clock.durations)[length]

    def _times(self, slabs: AnyArray, length: AnyArray) -> AnyArray:
        """The Gauss times (slabs, t) in some slabs of one length."""
        nodes = gauss(self.plan.orders.time)[0] - 0.5
        return self.clock.centre(slabs)[:, None] + self._duration(length) * nodes

    def first(self, start: "Start") -> State:
        """The state below the first slab."""
        slab = self.system(0).slab
        xp = namespace(start.samples)
        real: Callable[..., AnyArray] = partial(np.zeros, dtype=slab.weights.dtype)
        flag: Callable[[bool], AnyArray] = np.bool_
        zeros: AnyArray = np.zeros((self.plan.solver.rows, len(slab.ends.kept)), slab.ends.lead.dtype)
        return State(
            below=xp.asarray(start.samples, zeros.dtype),
            load=zeros if start.load is None else start.load.astype(zeros.dtype),
            whole=flag(start.load is None),
            last=zeros,
            losses=[real(shape) for shape in slab.loss_shapes(self.layout)],
            outflow=real(len(self.domain.topology.boundaries)),
            peak=real(()),
            converged=flag(True),
        )

    def advance(
        self, state: State, slabs: AnyArray, length: AnyArray, count: AnyArray
    ) -> tuple[State, Slabs]:
        """Through the first `count` of a chunk of `slabs` of one length."""
        data = self._data.at(self._times(slabs, length))
        return advance(
            self.layout, self.system(length), state, data, count, size=len(slabs), quick=self.plan.quick
        )

    def losses(self, state: State, small: AnyArray | None, robin: AnyArray) -> tuple[AnyArray, AnyArray]:
        """A state's losses as shares of the cells, and their sum on the faces of the mask `robin`."""
        sharing = self.plan.sharing
        return sharing.by_cell(self.domain, state.losses, small), sharing.on_faces(state.losses, robin)

    def run(self, coefficients: AnyArray, slabs: AnyArray | None, tally: Tally) -> Run:
        plan = self.plan
        problem = self.domain.problem
        return Run(
            problem, self.flux, self.clock, self.space, coefficients, slabs, tally, plan.layer, plan.orders
        )
