"""The base class of the steppers on cells. It samples the problem, and assembles and factors the slabs."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from .._aliases import CellMask, FaceMask, Scalar
from .._tracing import AnyArray, Held, compiling, namespace, program, replaced, take
from ..basis import Basis
from ..dg.domain import Domain
from ..dg.forced import ForcedSlab
from ..dg.inputs import Inputs
from ..dg.sharing import Layout, factors
from ..dg.slab import Slab
from ..dg.space import Space
from ..linalg import Factored, Solver
from ..linalg.solver import Factors
from ..mesh.clock import Clock
from ..mesh.quadrature import gauss
from ..problem import Flux
from ..solution import Run, SlabRun, Tally
from ..solution.gauged_run import run_type
from .plan import Plan
from .start import Start, start_of
from .stepper import Flags, LengthClass, MarchState, Rows, SlabNumbers

SampledSlab = TypeVar("SampledSlab", Slab, ForcedSlab)


class System(NamedTuple, Generic[SampledSlab]):
    """What all slabs of one length share: their sampled basis and their factored matrix."""

    slab: SampledSlab
    matrix: Factored


@program()
def _factor(solver: Solver, blocks: Complex[Array, "ids ... n n"]) -> Factors:
    return solver.factor(jax.lax.stop_gradient(blocks))


class SlabStepper(ABC, Generic[SampledSlab]):
    """The part of a `Stepper` that `TrefftzStepper` and `IteratedStepper` have in common.

    The state of a subclass must have the fields `below`, `outflow`, `peak` and `converged`.

    Attributes:
        flux: The flux parameters, with the defaults filled in.
        offsets: The quadrature points of each class of cells, relative to the cell's centre.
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
        # In a compiled program the index tables are constants. On the host they are sent to the device once.
        self.layout: Layout = plan.layout if compiling() else jax.device_put(plan.layout)
        solver = plan.solver if compiling() else jax.device_put(plan.solver)

        def prepare(length_class: LengthClass) -> tuple[System, tuple]:
            blocks, slab, functions = self._assembled(length_class)
            factored = _factor(solver, blocks, quick=plan.quick)
            derivatives = (blocks, sharing.pattern) if compiling() else ()
            return System(slab, Factored(solver, factored, *derivatives)), functions

        self._systems: PyTree
        self._functions: PyTree
        lengths = np.arange(len(clock.schedule.lengths))
        # While compiling, the systems of all length classes are stacked, so that a traced index can pick one.
        self._stacked = compiling() and len(lengths) > 1
        if self._stacked:
            self._systems, self._functions = jax.lax.map(prepare, lengths)
        else:
            self._systems, self._functions = zip(*map(prepare, lengths))
        if compiling():
            self.space  # noqa: B018 (if it were first computed inside a scan, its tracers would leak)

    @cached_property
    def space(self) -> Space:
        """The discrete space of the run.

        It has to wait for the assembly to finish. On the host it is therefore computed late, so that the next
        programs compile in the meantime.
        """
        functions, classes = self._functions, self.plan.sharing.classes
        if not self._stacked:
            functions = jax.tree.map(lambda *a: (jnp if compiling() else np).stack(a), *functions)
        kinds = len(classes.first)
        cells = jax.tree.map(lambda a: a[:kinds], self._inputs.cells._replace(duration=None))  # type: ignore[arg-type]
        prepared, transforms = jax.tree.map(lambda a: a[:, :kinds], functions)
        return Space(Held(self.basis), cells, prepared, transforms, classes, self.layout.split)

    @abstractmethod
    def _assembled(
        self, length_class: LengthClass
    ) -> tuple[Complex[Array, "ids ... n n"], SampledSlab, tuple]:
        """Assemble one length class. Returns the matrix's blocks, the slab, and the arrays for a `Space`."""

    def system(self, length_class: LengthClass) -> System[SampledSlab]:
        """The system of the slabs of one length class."""
        if not self._stacked:
            return self._systems[length_class if len(self._systems) > 1 else 0]
        system = jax.tree.map(lambda a: a[length_class], self._systems)
        return system._replace(matrix=replaced(system.matrix, solver=self.plan.solver))

    def _duration(self, length_class: LengthClass) -> Scalar:
        return namespace(self.clock, length_class).asarray(self.clock.durations)[length_class]

    def quadrature_times(
        self, slabs: SlabNumbers, length_class: LengthClass
    ) -> Float[AnyArray, "slabs times"]:
        """The Gauss points in time of some slabs of one length class."""
        nodes = gauss(self.plan.orders.time)[0] - 0.5
        return self.clock.centre(slabs)[:, None] + self._duration(length_class) * nodes

    def initial_state(self, earlier: Run | None) -> MarchState:
        self._start = start_of(self, earlier)
        return self._state_from(self._start)

    @abstractmethod
    def _state_from(self, start: Start) -> MarchState: ...

    def slabs_to_keep(self, asked: SlabNumbers | None) -> SlabNumbers | None:
        """The first slab is appended if the jump from an earlier run on other cells must be measured."""
        return asked if asked is None or self._start.losses is None else namespace(asked).append(asked, 0)

    def stored(self, coefficients: Rows) -> Rows:
        if compiling():
            return self.layout.by_device(coefficients)
        return np.asarray(coefficients)[:, : len(self.domain.all_cells)]

    def returned(self, coefficients: Rows) -> Rows:
        return self.stored(coefficients)

    def empty_rows(self, state: MarchState, count: int) -> Rows:
        rows = self.plan.solver.rows if compiling() else len(self.domain.all_cells)
        xp = jnp if compiling() else np
        return self.stored(xp.zeros((count, rows, self._coefficients_per_cell), state.below.dtype))

    @property
    @abstractmethod
    def _coefficients_per_cell(self) -> int: ...

    @abstractmethod
    def _losses(
        self, state: MarchState, small: CellMask | None, robin: FaceMask
    ) -> tuple[Float[AnyArray, " cells"], Scalar]:
        """Each cell's share of residual², and the part of residual² on the faces in the mask `robin`."""

    def finish(
        self, state: MarchState, kept: Rows, asked: SlabNumbers | None, small: CellMask | None
    ) -> tuple[SlabRun, Flags]:
        domain = self.domain
        absorbing = [label for label, condition in enumerate(domain.conditions) if condition.absorbs]
        robin = np.isin(domain.face_labels, absorbing) & domain.physical[domain.topology.face_cells[:, 0]]
        with np.errstate(invalid="ignore"):  # An iteration that diverged has left infinite losses.
            losses, on_robin = self._losses(state, small, robin)
        if self._start.losses is not None:
            losses = losses + self._start.losses(kept[0 if asked is None else -1]).astype(losses.dtype)
        # The cells that pad an open side are sized like the problem's own cells, so its losses are shared
        # equally among those.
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
