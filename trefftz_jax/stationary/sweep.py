"""Solves a device at many energies, and refines its mesh until the tolerance is met at all of them.

`scattering` and `transmission` each subclass `EnergySweep`, to say what is kept and how its error is
measured.
"""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike, NDArray

from .._tracing import AnyArray
from .._tracing.arguments import numbers
from ..dg.norms import square
from ..linalg.threads import on_one_thread
from ..problem import Problem
from ..survey import Subdivision
from .aliases import Frequencies, Tails
from .condensed import CondensedLine
from .device import Device, ScatteredWaves, in_batches
from .discretisation import Discretisation
from .first_cells import first_cells, resolving_waves, with_wall_layers
from .reduced import FEW_FREQUENCIES, ReducedModel
from .refinement import DiscreteProblem, refine, truncation_error
from .request import TOLS, StationaryRequest

# In 1D and 2D: the default degree, and the number of energies at which the mesh is first refined.
_DEGREES = 20, 8
_SAMPLES = 12, 2
# Refinement aims at this fraction of the tolerance, so that the other energies seldom need more cells. This
# and the constants below are heuristics, except where a fit is named.
_SWEEP_AIM = 0.6
# The first mesh resolves a free wave to this fraction of the states' tolerance. It was fitted to a diode
# under bias.
_FIRST_AIM = 0.02
# Below this many unknowns in 2D, more digits cost almost nothing, so refinement aims at `_SMALL_AIM` instead.
_SMALL_DEVICE = 4000
_SMALL_AIM = 0.01
# The most times that all energies are solved for, and the mesh is refined again at the worst of them.
_MOST_SWEEPS = 5
# Below this many unknowns in 2D, a few frequencies are solved for directly, without a reduced model.
_DIRECT_UNKNOWNS = 1500

Terminals = tuple[str, str | None]
"""The names of the source and of the drain. Without a drain, every lead is one."""
SweepSolver = Device | CondensedLine | ReducedModel
CellErrors = Float[NDArray, "frequencies cells"]
Kept = TypeVar("Kept")
S = TypeVar("S", bound="EnergySweep")


class CellNorms(NamedTuple):
    """Squared norms of some states' errors, of their tails, and of the states."""

    errors: Float[NDArray, "frequencies modes cells"]
    tails: Float[NDArray, "frequencies modes cells"]
    probabilities: Float[NDArray, "frequencies modes cells"]


class EnergySweep(DiscreteProblem, Generic[Kept]):
    """A concrete device on one mesh, solved at some frequencies.

    Each cell's entry in `errors` is in proportion to its worst error at any of the frequencies.

    Attributes:
        counts: How many modes of each lead are open at any of the frequencies.
        kept: What `_kept` takes from the results, with the frequencies on the first axis.
        estimates: The estimated error at each frequency.
        tails: The `Hamiltonian.tails` of the source's states at each frequency.
    """

    order = 1
    has_leads = True
    subject: ClassVar[str]
    """The name of the result, for warnings."""
    needs_states: ClassVar[bool]
    """Whether the tolerance holds for the states too, and not only for S."""

    def __init__(
        self,
        problem: Problem,
        chosen: Discretisation,
        frequencies: Frequencies,
        ends: Terminals,
        tol: float | None,
        coarser: DiscreteProblem | None = None,
    ) -> None:
        super().__init__(problem, chosen, tol, coarser)
        self.ends = ends
        self.tol = tol or TOLS[0]
        self.device = Device(self.hamiltonian, *ends)
        self._shifts = self.quadrature_errors()
        self.sweep(frequencies)

    @abstractmethod
    def _kept(self, scattered: ScatteredWaves) -> Kept:
        """The part of the results for one batch of frequencies that is to be kept."""

    @abstractmethod
    def _errors(self, kept: Kept, of_source: CellNorms, of_drain: CellNorms) -> CellErrors:
        """The error of what is kept, from the source's and the drain's states."""

    def sweep(self, frequencies: Frequencies) -> None:
        """Solve at these frequencies on the present mesh, and replace the results and the error estimates."""
        self.frequencies = frequencies
        self.frequency = frequencies.max()
        self.counts = self.device.most_open_modes(frequencies)
        solver = self._solver()
        measured = [self._measured(solver, batch) for batch in in_batches(frequencies, solver.batch)]
        self.kept, errors, self.tails = jax.tree.map(lambda *parts: np.concatenate(parts), *measured)
        self.estimates = errors.sum(1)
        overshoots = (
            self.domain.dim > 1 and self.device.unknowns < _SMALL_DEVICE and self.estimates.max() <= self.tol
        )
        self.allowed = self.tol * (_SMALL_AIM if overshoots else _SWEEP_AIM)
        self.errors = errors.max(0) * self.estimates.max() / (errors.max(0).sum() or 1)

    def _solver(self) -> SweepSolver:
        """The fastest solver that suits the device and the number of frequencies.

        No reduced model is used in 1D. The tolerance is relative there, and it would lose weak tunnelling.
        """
        device, frequencies = self.device, self.frequencies
        is_quick = len(frequencies) <= FEW_FREQUENCIES and (
            self.domain.dim == 1 or device.unknowns < _DIRECT_UNKNOWNS
        )
        if is_quick or not any(self.counts):
            return device
        if self.domain.dim == 1:
            return CondensedLine(device) if CondensedLine.suits(device) else device
        self._model.fit(frequencies, self.counts, self.tol / 10)
        return self._model

    @cached_property
    def _model(self) -> ReducedModel:
        return ReducedModel(self.device, self.needs_states)

    def _measured(self, solver: SweepSolver, frequencies: Frequencies) -> tuple[Kept, CellErrors, Tails]:
        """Solve one batch of frequencies. Returns what is kept, its errors, and the tails."""
        device = self.device
        leads = tuple(dict.fromkeys(device.sources + device.drains))
        lead_of_column = np.repeat(leads, [self.counts[i] for i in leads])
        modes = device.eigenmodes(frequencies, self.counts)
        scattered = solver.scattered(frequencies, modes, leads)
        kept, norms = self._kept(scattered), self._norms(scattered.states)
        of_source, of_drain = (
            CellNorms(*(norm[:, np.isin(lead_of_column, ends)] for norm in norms))
            for ends in (device.sources, device.drains)
        )
        totals = of_source.probabilities.sum((1, 2))
        tails = np.sqrt(of_source.tails.sum((1, 2)) / (totals + (totals == 0)))
        return kept, self._errors(kept, of_source, of_drain), tails

    def _norms(self, states: Complex[NDArray, "frequencies unknowns modes"]) -> CellNorms:
        """The norms by cell of some states."""
        squares = square(states.transpose(1, 2, 0)).reshape(len(self.radii), len(self.is_tail), -1)
        sums = (
            np.stack([self.is_tail, self.is_before_tail, self.is_tail | ~self.is_tail]).astype(squares.dtype)
            @ squares
        )
        tails, before, probabilities = (
            sums.astype(float).reshape(len(self.radii), 3, -1, len(states)).transpose(1, 3, 2, 0)
        )
        return CellNorms(
            truncation_error(tails, before) + self.misfit.rough**2 * probabilities, tails, probabilities
        )

    def errors_of_amplitudes(self, of_source: CellNorms, of_drain: CellNorms) -> CellErrors:
        """The error of S: the product of the two states' errors, in the energy norm."""
        misfits = np.sqrt(of_source.errors.sum(1) * of_drain.errors.sum(1))
        probabilities = np.sqrt(of_source.probabilities.sum(1) * of_drain.probabilities.sum(1))
        shifts = self._shifts + self.misfit.stiffened * abs(self.frequency - self.hamiltonian.mean_potential)
        return self.stiffness * misfits + shifts * probabilities

    def on(self, subdivision: Subdivision) -> Self:
        chosen = Discretisation(subdivision, self.degree)
        return type(self)(self.problem, chosen, self.frequencies, self.ends, self.tol, self)


def checked_energies(
    request: StationaryRequest, energies: ArrayLike, ends: Terminals
) -> Float[AnyArray, "*energies"]:
    """The energies as an array. Raises unless the problem is supported, and has the named boundaries."""
    if request.problem.mesh.dim == 3:
        raise ValueError(f"{request.name} does not support 3D. Solve for a packet, and use sol.outflow.")
    request.check_components()
    energies = numbers(energies, "energies", real=True)
    if not energies.size:
        raise ValueError("energies is empty. Give one or more.")
    for name in ends:
        if name is not None:
            request.problem.mesh.topology.boundary(name)
    return energies


@on_one_thread
def sweep_energies(
    kind: type[S], request: StationaryRequest, energies: Float[AnyArray, " m"], ends: Terminals
) -> S:
    """Solve at all energies, on the request's fixed discretisation or on one that meets its tolerance.

    The mesh is first refined at a few of the energies. If the tolerance is then missed at others, it is
    refined further at the worst of those.
    """
    known, energies = request.concrete_values(energies)
    frequencies = energies / known.hbar
    if request.fixed is not None:
        return kind(known, request.fixed, frequencies, ends, None)
    first = first_cells(request, known, _DEGREES)
    subdivision = with_wall_layers(known, first.subdivision, frequencies.max(), request.tol)
    of_states = _FIRST_AIM * (request.tol if kind.needs_states else np.sqrt(request.tol))
    subdivision = resolving_waves(known, subdivision, first.degree, frequencies.max(), of_states)
    first = Discretisation(subdivision, first.degree)
    count = _SAMPLES[known.mesh.dim - 1]
    samples = frequencies
    if len(frequencies) > 2 * count:
        samples = np.quantile(frequencies, np.arange(1, count + 1) / count, method="nearest")

    found = refine(kind(known, first, samples, ends, request.tol))
    for _ in range(_MOST_SWEEPS):
        stuck = found.estimates.max() > request.tol
        if samples is not frequencies:
            found.sweep(frequencies)
        if stuck or found.estimates.max() <= request.tol:
            break
        found.frequencies = frequencies[np.argsort(-found.estimates)[:count]]
        found = refine(found)
    if found.frequencies is not frequencies:
        found.sweep(frequencies)
    if (error := found.estimates.max()) > request.tol:
        energy = energies[found.estimates.argmax()]
        found.warn_unconverged(f"At E = {energy:g} the {kind.subject}", error, request.tol)
    return found
