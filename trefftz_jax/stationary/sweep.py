"""Choosing the cells of a device, so that what is asked of it holds at every one of many energies."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray
from .._tracing.arguments import numbers
from ..linalg.threads import on_one_thread
from ..problem import Problem
from ..survey import Subdivision
from .device import Device, Scattered
from .discretisation import Discretisation, Request
from .reduced import ReducedModel
from .sparse import batch_for
from .trial import Trial, first_cells, holding, refined, skinned

# In 1D and 2D: the default tolerance and degree, and at how many energies the cells are first chosen.
TOLS = 1e-9, 1e-5, np.nan
_DEGREES = 14, 8
_SAMPLES = 12, 2
# The error is aimed at this share of the tolerance, so that the other energies seldom need more cells.
_AIM = 0.6
# Under so many unknowns in 2D, more digits cost next to nothing.
_SMALL = 4000
_SMALL_AIM = 0.01
_SWEEPS = 5
# Beyond 1D, more frequencies than this are taken from a reduced model.
_FEW = 4

Ends = tuple[str, str | None]
"""The names of the source and of the drain. Without a drain, every lead is one."""
S = TypeVar("S", bound="Sweep")


class Sweep(Trial):
    """A concrete device at some frequencies. Each cell's error is its worst at any of them.

    Attributes:
        counts: How many modes of each lead are followed.
        kept: What `_kept` takes from the results, with a first axis for the frequencies.
        estimates, tails: The error at each frequency, and the `Hamiltonian.tails` of the source's states.
    """

    order = 0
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

    def _free_faces(self) -> NDArray:
        return self.domain.open_faces

    @abstractmethod
    def _kept(self, scattered: Scattered) -> Any:
        """What is wanted of one batch of frequencies."""

    @abstractmethod
    def _errors(self, scattered: Scattered, of_drain: NDArray) -> NDArray:
        """Its error (m, cells). `of_drain` are the states that the drain's modes give."""

    def sweep(self, frequencies: NDArray) -> None:
        self.frequencies = frequencies
        self.frequency = frequencies.max()
        self.counts = self.device.most_open_modes(frequencies)
        measured = [
            (self._kept(own), self._errors(own, of_drain), self.hamiltonian.tails(own.states))
            for own, of_drain in self._batches()
        ]
        self.kept, errors, self.tails = jax.tree.map(lambda *parts: np.concatenate(parts), *measured)
        self.estimates = errors.sum(1)
        overshoots = (
            self.domain.dim > 1 and self.device.unknowns < _SMALL and self.estimates.max() <= self.tol
        )
        self.allowed = self.tol * (_SMALL_AIM if overshoots else _AIM)
        self.errors = errors.max(0) * self.estimates.max() / (errors.max(0).sum() or 1)

    def _batches(self) -> Iterator[tuple[Scattered, NDArray]]:
        """A line is always solved directly, which keeps the digits of the faintest tunnelling."""
        device, frequencies = self.device, self.frequencies
        solver: Device | ReducedModel = device
        size = batch_for(device.unknowns)
        if self.domain.dim > 1 and len(frequencies) > _FEW and any(self.counts):
            solver = ReducedModel(device, frequencies, self.counts, self.tol / 10, self.needs_states)
            size = solver.batch
        leads = tuple(dict.fromkeys(device.sources + device.drains))
        lead_of_column = np.repeat(leads, [self.counts[i] for i in leads])
        for start in range(0, len(frequencies), size):
            own = frequencies[start : start + size]
            modes = device.own_modes(own, self.counts)
            states = solver.states(own, modes, leads)
            of_source, of_drain = (
                states[..., np.isin(lead_of_column, ends)] for ends in (device.sources, device.drains)
            )
            yield device.scattered(modes, of_source), of_drain

    def errors_of_amplitudes(self, of_source: NDArray, of_drain: NDArray) -> NDArray:
        """The error (m, cells) of S is the product of the errors of the two states, in energy."""
        source, drain = (np.sqrt(self.squared_norms(own).sum(2)) for own in (of_source, of_drain))
        misfits, probabilities = source * drain
        shifts = self._shifts + self.stiffened * abs(self.frequency - self.hamiltonian.means)
        return self.stiffness * misfits + shifts * probabilities

    def squared_norms(self, states: NDArray) -> NDArray:
        """Of the error and of ψ, (2, m, modes, cells), for states (m, unknowns, modes)."""
        squares = abs(states.mT.reshape(*states.shape[::2], len(self.radii), len(self.top))) ** 2
        return np.stack([self.beyond(squares) + self.rough**2 * squares.sum(-1), squares.sum(-1)])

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
            request.problem.mesh._topology.boundary(name)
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
    subdivision = skinned(known, first.subdivision, frequencies.max(), request.tol)
    first = Discretisation(holding(known, subdivision, first.degree, frequencies.max()), first.degree)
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
        reached = f"At E = {energy:g} the {kind.subject} reached {error:.1e}, not tol = {request.tol:g}"
        found.complain(reached, request.tol)
    return found
