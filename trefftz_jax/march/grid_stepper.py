"""The `Stepper` for the march along the axes of a grid. The method itself is in the package `grid`."""

from itertools import repeat
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from .._aliases import CellMask, Flag, Scalar
from .._tracing import AnyArray, Static, compiling, in_a_loop, namespace, platform, program
from ..dg.norms import root, square
from ..grid import Grid, cost
from ..grid.arrays import broadcast_along, outer
from ..grid.box import check_suits
from ..grid.kinds import equation_type, kinetic_energy, step_for
from ..grid.motion import Motion
from ..grid.occupation import Occupation
from ..grid.outflow import absorbing_axes, outflow
from ..grid.replay import checkpoints
from ..grid.step import Step, combined
from ..grid.sweeper import Backend
from ..linalg import Sharding
from ..mesh.clock import Clock, Schedule
from ..mesh.grids import tensor_points
from ..mesh.quadrature import gauss
from ..problem import Problem
from ..problem.components import entries
from ..solution import CoupledGridRun, GridRun, Run, Tally
from . import memory
from .checks import is_valid, raise_if_not_finite
from .options import Options
from .reference import instants
from .stepper import Flags, LengthClass, Rows, SlabCount, SlabNumbers, Slabs

# A chunk of slabs has about this many unknowns in all, so that the factors of its kicks stay in cache.
_CHUNK = 2**15
# The spectrum of ψ is measured about this many times in a run, or in every slab if there are fewer.
_SPECTRA_PER_RUN = 24
# A march is compiled if NumPy would take more than this many seconds: on a CPU, and with an accelerator.
_WORTH_COMPILING = 3.0, 1.0
# The initial probability outside the grid's axes is estimated from about this many points.
_OUTSIDE_SAMPLES = 2**11
# An absorbing layer is flagged as too thin if both a·(t1 − t0) and the wavelength exceed the values that it
# was designed for by this factor, which is a heuristic.
_LAYER_MARGIN = 2.0

_Psi = Complex[AnyArray, "*components_and_nodes"]


class GridPlan(Static):
    """The static choices of a march on a grid.

    Attributes:
        records: Whether ψ at the end of each slab is needed for `record`.
        stride: With `save="all"`, the state is stored once in this many slabs.
        in_jax: Whether the steps are compiled. A small job on the host finishes sooner in NumPy.
        chunk: The number of slabs in a chunk.
    """

    # The products with a grid's maps may be large, so the driver must not limit BLAS to one thread.
    has_small_blocks = False

    def __init__(
        self, problem: Problem, grid: Grid, schedule: Schedule, options: Options, on_host: bool, records: bool
    ) -> None:
        check_suits(grid, problem)
        self.grid = grid
        self.options = options
        self.records = records
        self.stride = memory.admit_grid(grid, schedule, options)
        seconds = cost.march_seconds(
            grid, schedule.steps, problem.potential_term.is_timed or problem.field_is_timed
        )
        self.in_jax = not on_host or seconds > _WORTH_COMPILING[platform() != "cpu"]
        most = max(1, min(_CHUNK // grid.unknowns, schedule.stretches[1].max()))
        if options.progress:
            most = min(most, -(-schedule.steps // 20))
        if self.stride > 1:
            most = min(most, self.stride)
        # A scan pads its last chunk, so the size that needs the least padding is better than the largest.
        self.chunk = int(min(range(-(-most // 2), most + 1), key=lambda m: (-schedule.steps % m, -m)))
        self.identify(grid.digest, options, records, self.stride, self.in_jax, self.chunk)


class GridState(NamedTuple):
    """What passes from one chunk to the next: ψ for each splitting of the scheme, and the measures so far."""

    psi: tuple[_Psi, ...]
    outflow: Float[AnyArray, "*components names"]
    occupation: Occupation


class GridStepper:
    """A `Stepper` whose row of coefficients for a slab is ψ at the slab's start, for each splitting."""

    def __init__(
        self, problem: Problem, clock: Clock, plan: GridPlan, shifts: dict[int, Float[AnyArray, " edges"]]
    ) -> None:
        """`shifts` say how far the edges of the grid's cells have moved, as in `Motion`."""
        self.motion = Motion(plan.grid, shifts)
        self.problem = problem
        self.clock = clock
        self.plan = plan
        self.options = plan.options
        self.chunk = plan.chunk
        self.grid = plan.grid
        lengths = np.arange(len(clock.schedule.lengths))
        times = (
            [instants(clock, length_class) for length_class in lengths]
            if problem.potential_term.is_timed
            else [np.zeros(1)]
        )
        with np.errstate(all="ignore"):
            self.equation = equation_type(self.grid).of(problem, self.motion, namespace(times).stack(times))
            self._finite = self._finite_terms()
            raise_if_not_finite(self._finite)
            stacked = compiling() and len(lengths) > 1
            self._steps = jax.lax.map(self._step, lengths) if stacked else list(map(self._step, lengths))

    def _step(self, length_class: LengthClass) -> Step:
        duration = namespace(self.clock, length_class).asarray(self.clock.durations)[length_class]
        backend = Backend(self.plan.in_jax, self.options.sharding)
        measured = absorbing_axes(self.grid)
        step = step_for(
            self.equation, length_class, duration, backend, single=self.options.single, measured=measured
        )
        return jax.device_put(step) if self.plan.in_jax and not compiling() else step

    def _finite_terms(self) -> dict[str, Flag]:
        equation = self.equation
        times = instants(self.clock)[::8]
        terms = {
            "potential": equation.potential.at(times),
            "source": equation.source and equation.source.at(times),
            "nonlinearity": equation.nonlinearity and equation.nonlinearity.at(times),
            "vector potential": equation.during(times).gauges,
        }
        return {name: _is_finite(values) for name, values in terms.items()}

    def initial_state(self, earlier: Run | None) -> GridState:
        grid = self.grid
        with np.errstate(all="ignore"):
            starts = list(zip(self.problem.scalar_parts, earlier.components if earlier else repeat(None)))
            each = [initial_values(part, self.motion, own) for part, own in starts]
            psi = namespace(each).stack(each).reshape(*grid.components, *grid.shape)
            self._finite["initial state"] = _is_finite(psi)
            raise_if_not_finite(self._finite)
            self._start_flags = self._flags_at_start(psi)
            self._missed = sum(_probability_beyond(part, grid, own) for part, own in starts)
            if earlier is not None:
                self._missed += _probability_in_other_layers(self.template(), earlier)
        psi = psi.astype(np.complex64 if self.options.single else jax.dtypes.canonicalize_dtype(complex))
        psi = self.options.sharding.with_whole_lines(psi, -1, grid.dim)
        real = jax.dtypes.canonicalize_dtype(float)
        tallies = np.zeros((*grid.components, len(grid.topology.boundaries))), Occupation.empty(grid)
        return GridState(
            (psi,) * len(grid.method.splittings), *jax.tree.map(lambda a: a.astype(real), tallies)
        )

    def _flags_at_start(self, psi: _Psi) -> Flags:
        problem, calibration = self.problem, self.grid.calibration
        flags = {"invalid": ~is_valid(problem, self.clock)}
        if problem.source is None and not all(
            own.is_constant for own in entries(problem.initial_function).values()
        ):
            flags["zero_data"] = ~(psi != 0).any()
        if np.isfinite(calibration.diffusion):
            equation = self.equation
            longer_run = (
                equation.a.max() * (self.clock.t1 - self.clock.t0) > _LAYER_MARGIN * calibration.diffusion
            )
            weights = self.motion.weights
            kinetic = (weights * psi.conj() * kinetic_energy(equation, psi, self.clock.t0)).real.sum()
            slowest = equation.a.max() * (calibration.wavenumber / _LAYER_MARGIN) ** 2
            flags["thin_layer"] = longer_run & (kinetic <= slowest * (weights * square(psi)).sum())
        return flags

    def slabs_to_keep(self, asked: SlabNumbers | None) -> SlabNumbers | None:
        stride = self.plan.stride
        return checkpoints(self.clock.schedule, stride) if asked is None and stride > 1 else asked

    def advance(
        self, state: GridState, slabs: SlabNumbers, length_class: LengthClass, count: SlabCount
    ) -> tuple[GridState, Slabs]:
        if isinstance(self._steps, list):
            step = self._steps[length_class if len(self._steps) > 1 else 0]
        else:
            step = jax.tree.map(lambda a: a[length_class], self._steps)
        every = max(1, self.clock.schedule.steps // _SPECTRA_PER_RUN)
        is_due = -slabs[0] % every < count if every > self.chunk else None
        in_jax = self.plan.in_jax
        with np.errstate(all="ignore"):
            return (_advance_in_jax if in_jax else _advance)(
                step,
                state,
                self.clock.edge(slabs if in_jax else slabs[:count]),
                count,
                is_due,
                records=self.plan.records,
                sharding=self.options.sharding,
                every=min(every, self.chunk),
                in_jax=in_jax,
            )

    def stored(self, coefficients: Rows) -> Rows:
        return self.options.sharding.with_whole_lines(coefficients, -1, self.grid.dim)

    def returned(self, coefficients: Rows) -> Rows:
        sharding = self.options.sharding
        axis = sharding.even_axis(self.grid.shape)
        return sharding(coefficients, None if axis is None else 2 + len(self.grid.components) + axis)

    def empty_rows(self, state: GridState, count: int) -> Rows:
        shape = count, len(state.psi), *state.psi[0].shape
        return self.stored((jnp if compiling() else np).zeros(shape, state.psi[0].dtype))

    def finish(
        self, state: GridState, kept: Rows, asked: SlabNumbers | None, small: CellMask | None
    ) -> tuple[GridRun, Flags]:
        with np.errstate(all="ignore"):
            end = combined(state.psi, self.equation)
            occupation = state.occupation.with_states(end[None], 0.0, 0.0, self.equation)
            occupation = occupation.with_modes(
                end[None], self.equation.during(self.clock.t1), self.options.sharding
            )
            squared = occupation.residual_squared(self.grid) + self._missed
            outgrown = root(squared) > self.grid.calibration.limit * root(occupation.peak)
        tally = Tally(squared[None], np.zeros(()), state.outflow, occupation.peak)  # type: ignore[arg-type]
        run = self._run(kept, asked, tally, end, occupation)
        finite = namespace(self._finite).array(list(self._finite.values())).all()
        return run, self._start_flags | {"nan_data": ~finite, "coarse_grid": outgrown}

    def _run(
        self,
        kept: Rows | None,
        slabs: SlabNumbers | None,
        tally: Any,
        end: _Psi | None,
        occupation: Occupation | None,
    ) -> GridRun:
        stride = self.plan.stride if slabs is None else 1
        kind = CoupledGridRun if self.grid.components else GridRun
        return kind(self.problem, self.clock, kept, slabs, tally, self.equation, end, occupation, stride)

    def template(self) -> GridRun:
        return self._run(None, None, None, None, None)


def initial_values(problem: Problem, motion: Motion, earlier: Run | None) -> Complex[AnyArray, "*nodes"]:
    """ψ at the nodes at t0.

    An initial function is set to zero behind open sides, whereas an earlier run may have left waves there.
    """
    grid = motion.grid
    if earlier is not None:
        if isinstance(earlier, GridRun) and earlier.grid.axes == grid.axes:
            is_moved = motion.shifts or earlier.equation.motion.shifts
            if not is_moved:
                return earlier.end
        nodes = [motion.placed(j, axis.nodes) for j, axis in enumerate(grid.axes)]
        return earlier.end_at(tensor_points(nodes)).reshape(grid.shape)
    lines = [
        motion.placed(j, axis.nodes.clip(*axis.nodes[axis.inside][[0, -1]]))
        for j, axis in enumerate(grid.axes)
    ]
    return problem.initial.on_lattice(lines, np.zeros(1))[0] * outer([axis.inside + 0j for axis in grid.axes])


def _probability_beyond(problem: Problem, grid: Grid, earlier: Run | None) -> Scalar:
    """An estimate of the initial probability in the parts of the domain that the axes do not cover."""
    if not any(axis.end_nodes.any() for axis in grid.axes):
        return np.zeros(())
    s, weights = gauss(1, round(_OUTSIDE_SAMPLES ** (1 / grid.dim)))
    bounds = grid.topology.bounds.T
    lines = [low + (high - low) * s for low, high in bounds]
    covered = outer([(x > axis.panels[0][0]) & (x < axis.panels[0][-1]) for x, axis in zip(lines, grid.axes)])
    if earlier is None:
        psi = problem.initial.on_lattice(lines, np.zeros(1))[0]
    else:
        psi = earlier.end_at(tensor_points(lines)).reshape(covered.shape)
    return (square(psi) * (covered == 0)).sum() * np.prod(weights[0] * np.diff(bounds))


def _probability_in_other_layers(run: Run, earlier: Run) -> Scalar:
    """An estimate of the probability that an earlier run sent into layers that this run places elsewhere."""
    shares = np.zeros(())
    for place in np.ndindex(run.problem.mesh.dim, 2):
        own, other = run.padding(*place), earlier.padding(*place)
        if own is not None and other is not None and not np.isclose(own, other):
            shares = shares + earlier.share_in_layer(*place)
    return shares * earlier.tally.peak


def _is_finite(tree: object) -> Flag:
    xp = namespace(tree)
    return xp.array([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)], bool).all()


def _advance(
    step: Step,
    state: GridState,
    starts: Float[AnyArray, " slabs"],
    count: SlabCount,
    is_due: Flag | None,
    *,
    records: bool,
    sharding: Sharding,
    every: int,
    in_jax: bool,
) -> tuple[GridState, Slabs]:
    """Advance through the first `count` of the slabs that begin at the times `starts`.

    Only the steps are sequential. The forcing before them and the measures after them are batched. The
    spectrum is measured once in `every` slabs, unless `is_due` is given and false.
    """
    forcing = step.forcing(starts)

    def one_step(psi: tuple, own: tuple) -> tuple[tuple, tuple]:
        forcing, live = own
        later, traces = step(psi, forcing)
        if in_jax:
            later = tuple(jnp.where(live, new, old) for new, old in zip(later, psi))
        return later, (psi, traces)

    live = np.arange(len(starts)) < count
    psi, (bottoms, traces) = (jax.lax.scan if in_jax and len(starts) > 1 else in_a_loop)(
        one_step, state.psi, (forcing, live)
    )
    xp = namespace(psi)
    flows = state.outflow + xp.cumsum(
        outflow(step, traces, len(starts)) * broadcast_along(live, -1 - state.outflow.ndim), 0
    )
    occupation = state.occupation.with_states(
        bottoms[-1], step.remainder(bottoms[-1], forcing), step.duration, step.equation
    )

    def with_spectra() -> Occupation:
        return occupation.with_modes(bottoms[-1][::every], step.equation.during(starts[::every]), sharding)

    if in_jax and is_due is not None:
        occupation = jax.lax.cond(is_due, with_spectra, lambda: occupation)
    elif is_due is None or is_due:
        occupation = with_spectra()
    ends = None
    if records:
        ends = combined(
            [xp.concatenate([old[1:], new[None]]) for old, new in zip(bottoms, psi)], step.equation
        )
    rows = bottoms[0][:, None] if len(bottoms) == 1 else xp.stack(bottoms, 1)
    return GridState(psi, flows[-1], occupation), Slabs(rows, flows, ends)


_advance_in_jax = program("records", "sharding", "every", "in_jax")(_advance)
