"""What the two steppers on cells share: sampling the problem, and assembling and factoring its slabs."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._tracing import AnyArray, Held, compiling, namespace, program, replaced, take
from ..basis import Basis
from ..dg.domain import Domain
from ..dg.inputs import Inputs
from ..dg.sharing import Layout, factors
from ..dg.space import Space
from ..linalg import Factored, Solver
from ..mesh.clock import Clock
from ..mesh.quadrature import gauss
from ..problem import Flux
from ..solution import Run, SlabRun, Tally
from ..solution.gauged_run import run_type
from .plan import Plan
from .start import Start, start_of
from .stepper import MarchState, Slabs


class System(NamedTuple):
    """What slabs of one length share: a `Slab` or a `ForcedSlab`, and the matrix."""

    slab: Any
    matrix: Factored


@program()
def _factor(solver: Solver, blocks: Array) -> Any:
    return solver.factor(jax.lax.stop_gradient(blocks))


class SlabStepper(ABC):
    """See `Stepper`. Its states have the `outflow` and the `peak` so far, and whether all has `converged`.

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
        self.options = plan.options
        self.chunk = plan.chunk
        self.flux = domain.pin(flux, basis, sharing.classes.first)
        self._inputs = Inputs.of(domain, sharing, basis, self.flux, plan.orders, plan.options.fewer)
        self.offsets = factors.joined(self._inputs.rules).points
        # Tables stay constants within a user's program. On the host they go to the device only once.
        self.layout: Layout = plan.layout if compiling() else jax.device_put(plan.layout)
        solver = plan.solver if compiling() else jax.device_put(plan.solver)

        def prepare(length: AnyArray) -> tuple[System, tuple]:
            blocks, slab, functions = self._assembled(length)
            factored = _factor(solver, blocks, quick=plan.quick)
            derivatives = (blocks, sharing.pattern) if compiling() else ()
            return System(slab, Factored(solver, factored, *derivatives)), functions

        self._systems: Any
        self._functions: Any
        lengths = np.arange(len(clock.schedule.lengths))
        self._stacked = compiling() and len(lengths) > 1
        if self._stacked:
            self._systems, self._functions = jax.lax.map(prepare, lengths)
        else:
            self._systems, self._functions = zip(*map(prepare, lengths))
        if compiling():
            self.space  # noqa: B018 (if it were first asked for within a scan, its tracers would leak)

    @cached_property
    def space(self) -> Space:
        """On the host this waits for the assembly, so it is put off while the next programs compile."""
        functions, classes = self._functions, self.plan.sharing.classes
        if not self._stacked:
            functions = jax.tree.map(lambda *a: (jnp if compiling() else np).stack(a), *functions)
        kinds = len(classes.first)
        cells = jax.tree.map(lambda a: a[:kinds], self._inputs.cells._replace(duration=None))  # type: ignore[arg-type]
        prepared, transforms = jax.tree.map(lambda a: a[:, :kinds], functions)
        return Space(Held(self.basis), cells, prepared, transforms, classes, self.layout.split)

    @abstractmethod
    def _assembled(self, length: AnyArray) -> tuple[Array, Any, tuple]:
        """For one length of slab, by its number: the blocks, the slab, and the arrays of a `Space`."""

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

    def first(self, earlier: Run | None) -> MarchState:
        self._start = start_of(self, earlier)
        return self._below_first_slab(self._start)

    @abstractmethod
    def _below_first_slab(self, start: Start) -> MarchState: ...

    def to_keep(self, asked: AnyArray | None) -> AnyArray | None:
        """The jump from an earlier run on other cells is measured with the first slab, so that comes last."""
        return asked if asked is None or self._start.losses is None else namespace(asked).append(asked, 0)

    @abstractmethod
    def advance(
        self, state: MarchState, slabs: AnyArray, length: AnyArray, count: AnyArray
    ) -> tuple[MarchState, Slabs]: ...

    def stored(self, coefficients: AnyArray) -> AnyArray:
        if compiling():
            return self.layout.by_device(coefficients)
        return np.asarray(coefficients)[:, : len(self.domain.all_cells)]

    def returned(self, coefficients: AnyArray) -> AnyArray:
        return self.stored(coefficients)

    def empty_rows(self, state: MarchState, count: int) -> AnyArray:
        rows = self.plan.solver.rows if compiling() else len(self.domain.all_cells)
        xp = jnp if compiling() else np
        return self.stored(xp.zeros((count, rows, self._coefficients_per_cell), state.below.dtype))

    @property
    @abstractmethod
    def _coefficients_per_cell(self) -> int: ...

    @abstractmethod
    def _losses(
        self, state: MarchState, small: AnyArray | None, robin: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        """A state's losses as shares of the cells, and their sum on the faces of the mask `robin`."""

    def run(
        self, state: MarchState, kept: AnyArray, asked: AnyArray | None, small: AnyArray | None
    ) -> tuple[SlabRun, dict[str, AnyArray]]:
        domain = self.domain
        absorbing = [label for label, condition in enumerate(domain.conditions) if condition.absorbs]
        robin = np.isin(domain.face_labels, absorbing) & domain.physical[domain.topology.face_cells[:, 0]]
        with np.errstate(invalid="ignore"):  # Rounds that ran away have left infinite losses.
            losses, on_robin = self._losses(state, small, robin)
        if self._start.losses is not None:
            losses = losses + self._start.losses(kept[0 if asked is None else -1]).astype(losses.dtype)
        # The padding's cells are sized like the problem's own, so all of these share its losses.
        in_padding = take(losses, np.flatnonzero(domain.unscaled & ~domain.physical)).sum()
        tally = Tally(
            take(losses, domain.inside) + in_padding / len(domain.inside), on_robin, state.outflow, state.peak
        )
        coefficients = kept if asked is None else kept[: len(asked)]
        run = replaced(self.template(), coefficients=coefficients, slabs=asked, tally=tally)
        return run, {"unconverged": ~state.converged}

    def template(self) -> SlabRun:
        nothing: Any = None
        return run_type(self.domain.problem)(
            problem=self.domain.problem,
            clock=self.clock,
            coefficients=nothing,
            slabs=None,
            tally=nothing,
            flux=self.flux,
            space=self.space,
            layer=self.plan.layer,
            orders=self.plan.orders,
        )
