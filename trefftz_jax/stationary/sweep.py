"""Choosing the cells of a device, so that what is asked of it holds at every one of many energies."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray
from .._tracing.arguments import numbers
from ..dg.norms import square
from ..linalg.threads import on_one_thread
from ..problem import Problem
from ..survey import Subdivision
from .condensed import CondensedLine
from .device import Device, Scattered
from .discretisation import Discretisation
from .first_cells import first_cells, holding, with_wall_layers
from .reduced import FEW, ReducedModel
from .refinement import Trial, beyond, refined
from .request import TOLS, Request

# In 1D and 2D: the default tolerance and degree, and at how many energies the cells are first chosen.
_DEGREES = 20, 8
_SAMPLES = 12, 2
# The error is aimed at this share of the tolerance, so that the other energies seldom need more cells.
_AIM = 0.6
# The first cells hold a free wave to this share of the states' tolerance. Fitted to a diode under bias.
_FIRST_AIM = 0.02
# Under so many unknowns in 2D, more digits cost next to nothing.
_SMALL = 4000
_SMALL_AIM = 0.01
_SWEEPS = 5
# Under so many unknowns, a few frequencies are solved for directly.
_DIRECT = 1500

Ends = tuple[str, str | None]
"""The names of the source and of the drain. Without a drain, every lead is one."""
Solver = Device | CondensedLine | ReducedModel
S = TypeVar("S", bound="Sweep")


class Norms(NamedTuple):
    """The squared norms (m, modes, cells) of the errors of some states, of their tails, and of themselves."""

    errors: NDArray
    tails: NDArray
    probabilities: NDArray


class Sweep(Trial):
    """A concrete device at some frequencies. Each cell's error is its worst at any of them.

    Attributes:
        counts: How many modes of each lead are followed.
        kept: What `_kept` takes from the results, with a first axis for the frequencies.
        estimates, tails: The error at each frequency, and the `Hamiltonian.tails` of the source's states.
    """

    order = 1
    has_leads = True
    subject: ClassVar[str]
    """What is measured, for a message."""
    needs_states: ClassVar[bool]
    """Whether the tolerance holds for the states too, and not only for S."""

    def __init__(
        self,
        problem: Problem,
        chosen: Discretisation,
        frequencies: NDArray,
        ends: Ends,
        tol: float | None,
        coarser: Trial | None = None,
    ) -> None:
        super().__init__(problem, chosen, tol, coarser)
        self.ends = ends
        self.tol = tol or TOLS[0]
        self.device = Device(self.hamiltonian, *ends)
        self._shifts = self.quadrature_errors()
        self.sweep(frequencies)

    @abstractmethod
    def _kept(self, scattered: Scattered) -> Any:
        """What is wanted of one batch of frequencies."""

    @abstractmethod
    def _errors(self, kept: Any, of_source: Norms, of_drain: Norms) -> NDArray:
        """Its error (m, cells), given the states that the source's modes give, and those of the drain's."""

    def sweep(self, frequencies: NDArray) -> None:
        self.frequencies = frequencies
        self.frequency = frequencies.max()
        self.counts = self.device.most_open_modes(frequencies)
        solver = self._solver()
        batches = np.array_split(frequencies, -(-len(frequencies) // solver.batch))
        measured = [self._measured(solver, own) for own in batches]
        self.kept, errors, self.tails = jax.tree.map(lambda *parts: np.concatenate(parts), *measured)
        self.estimates = errors.sum(1)
        overshoots = (
            self.domain.dim > 1 and self.device.unknowns < _SMALL and self.estimates.max() <= self.tol
        )
        self.allowed = self.tol * (_SMALL_AIM if overshoots else _AIM)
        self.errors = errors.max(0) * self.estimates.max() / (errors.max(0).sum() or 1)

    def _solver(self) -> Solver:
        """A reduced model would lose the digits of faint tunnelling, which count on a line."""
        device, frequencies = self.device, self.frequencies
        is_quick = len(frequencies) <= FEW and (self.domain.dim == 1 or device.unknowns < _DIRECT)
        if is_quick or not any(self.counts):
            return device
        if self.domain.dim == 1:
            return CondensedLine(device) if CondensedLine.suits(device) else device
        self._model.fit(frequencies, self.counts, self.tol / 10)
        return self._model

    @cached_property
    def _model(self) -> ReducedModel:
        return ReducedModel(self.device, self.needs_states)

    def _measured(self, solver: Solver, frequencies: NDArray) -> tuple[Any, NDArray, NDArray]:
        """What is kept of one batch, its errors, and the tails."""
        device = self.device
        leads = tuple(dict.fromkeys(device.sources + device.drains))
        lead_of_column = np.repeat(leads, [self.counts[i] for i in leads])
        modes = device.own_modes(frequencies, self.counts)
        scattered = solver.scattered(frequencies, modes, leads)
        kept, norms = self._kept(scattered), self._norms(scattered.states)
        of_source, of_drain = (
            Norms(*(own[:, np.isin(lead_of_column, ends)] for own in norms))
            for ends in (device.sources, device.drains)
        )
        totals = of_source.probabilities.sum((1, 2))
        tails = np.sqrt(of_source.tails.sum((1, 2)) / (totals + (totals == 0)))
        return kept, self._errors(kept, of_source, of_drain), tails

    def _norms(self, states: NDArray) -> Norms:
        """Of states (m, unknowns, modes)."""
        squares = square(states.transpose(1, 2, 0)).reshape(len(self.radii), len(self.top), -1)
        sums = np.stack([self.top, self.before_top, self.top | ~self.top]).astype(squares.dtype) @ squares
        tails, before, probabilities = (
            sums.astype(float).reshape(len(self.radii), 3, -1, len(states)).transpose(1, 3, 2, 0)
        )
        return Norms(beyond(tails, before) + self.misfit.rough**2 * probabilities, tails, probabilities)

    def errors_of_amplitudes(self, of_source: Norms, of_drain: Norms) -> NDArray:
        """The error (m, cells) of S is the product of the errors of the two states, in energy."""
        misfits = np.sqrt(of_source.errors.sum(1) * of_drain.errors.sum(1))
        probabilities = np.sqrt(of_source.probabilities.sum(1) * of_drain.probabilities.sum(1))
        shifts = self._shifts + self.misfit.stiffened * abs(self.frequency - self.hamiltonian.means)
        return self.stiffness * misfits + shifts * probabilities

    def on(self: S, subdivision: Subdivision) -> S:
        chosen = Discretisation(subdivision, self.degree)
        return type(self)(self.problem, chosen, self.frequencies, self.ends, self.tol, self)


def checked_energies(request: Request, energies: Any, ends: Ends) -> AnyArray:
    """As an array. Raises unless the problem is a device with those ends."""
    if request.problem.mesh.dim == 3:
        raise ValueError(f"{request.name} does not support 3D. Solve for a packet, and use sol.outflow.")
    request.check_line()
    energies = numbers(energies, "energies", real=True)
    if not energies.size:
        raise ValueError("energies is empty. Give one or more.")
    for name in ends:
        if name is not None:
            request.problem.mesh.topology.boundary(name)
    return energies


@on_one_thread
def swept(kind: type[S], request: Request, energies: AnyArray, ends: Ends) -> S:
    """At energies (m,), on the request's own discretisation or on one that meets its tolerance.

    The cells are chosen at a few energies. If the others then miss, the worst of those are taken next.
    """
    known, energies = request.known(energies)
    frequencies = energies / known.hbar
    if request.fixed is not None:
        return kind(known, request.fixed, frequencies, ends, None)
    first = first_cells(request, known, _DEGREES)
    subdivision = with_wall_layers(known, first.subdivision, frequencies.max(), request.tol)
    of_states = _FIRST_AIM * (request.tol if kind.needs_states else np.sqrt(request.tol))
    subdivision = holding(known, subdivision, first.degree, frequencies.max(), of_states)
    first = Discretisation(subdivision, first.degree)
    count = _SAMPLES[known.mesh.dim - 1]
    samples = frequencies
    if len(frequencies) > 2 * count:
        samples = np.quantile(frequencies, np.arange(1, count + 1) / count, method="nearest")

    found = refined(kind(known, first, samples, ends, request.tol))
    for _ in range(_SWEEPS):
        stuck = found.estimates.max() > request.tol
        if samples is not frequencies:
            found.sweep(frequencies)
        if stuck or found.estimates.max() <= request.tol:
            break
        found.frequencies = frequencies[np.argsort(-found.estimates)[:count]]
        found = refined(found)
    if found.frequencies is not frequencies:
        found.sweep(frequencies)
    if (error := found.estimates.max()) > request.tol:
        energy = energies[found.estimates.argmax()]
        found.complain(f"At E = {energy:g} the {kind.subject}", error, request.tol)
    return found
