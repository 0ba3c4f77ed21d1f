"""`transmission`: the share of a steady wave that goes from one lead to another."""

from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, in_full_precision, padded
from .._tracing.arguments import check_choice, numbers
from ..linalg.threads import on_one_thread
from ..problem import Problem
from ..survey import Subdivision
from .device import Device
from .discretisation import Discretisation, Request
from .hamiltonian import Hamiltonian
from .scattering import Scattered, scattered
from .sparse import batch_for
from .trial import Trial, first_cells, holding, refined, skinned

# In 1D and 2D: the default tolerance and degree, and at how many energies the cells are first chosen.
_TOLS = 1e-9, 1e-5
_DEGREES = 14, 8
_SAMPLES = 12, 2
# The error is aimed at this share of the tolerance, so that the other energies seldom need more cells.
_AIM = 0.6
# Under so many unknowns in 2D, more digits cost next to nothing.
_SMALL = 4000
_SMALL_AIM = 0.01
# In 1D the tolerance is relative, down to this amplitude.
_FAINT = 1e-50
_SWEEPS = 5


def transmission(
    problem: Problem,
    energies: Any,
    source: str = "xmin",
    drain: str = "xmax",
    *,
    by: str | None = None,
    tol: float | None = None,
    degree: int | None = None,
    discretisation: Discretisation | None = None,
    return_settings: bool = False,
) -> Any:
    """T(E) between two `Open` sides, in 1D or 2D, summed over the open modes of the source.

    Behind each open side a straight lead goes on for ever, with the side's V and mass. The problem's initial
    state, source and boundary data are ignored. T has derivatives, except where a mode opens.

    Args:
        problem: Its mesh need only outline the regions.
        energies: One, or an array. The result has its shape, and is 0 where the source has no open mode.
        source, drain: The names of two sides. If they are the same, the result is the reflection.
        by: With components, "component" or "channel" adds two axes. Entry [j, i] is what goes from i in the
            source to j in the drain. Channels are a lead's own modes, by falling wavenumber.
        tol: The error of T: by default 1e-5 in 2D, and 1e-9 in 1D, where it is relative to T.
        degree: That of the polynomials. Without `tol`, the mesh is used as it is, and nothing is checked.
        discretisation: From the settings. With this or `degree`, the call works under `jit` and `vmap`.
        return_settings: Return (T, settings), for `transmission(problem, energies, **settings)`.
    """
    request = Request.of("transmission", problem, tol, degree, discretisation, (*_TOLS, np.nan))
    if problem.mesh.dim == 3:
        raise ValueError("transmission does not support 3D. Solve for a packet, and use sol.outflow.")
    request.check_line()
    check_choice("by", by, (None, "component", "channel"))
    if by is not None and problem.components is None:
        raise ValueError(f"by={by!r} tells components apart. Leave it out, or give the Problem `components`.")
    energies = numbers(energies, "energies", real=True)
    if not energies.size:
        raise ValueError("energies is empty. Give one or more.")
    for name in source, drain:
        problem.mesh._topology.boundary(name)
    ends = source, drain
    chosen = request.fixed
    if chosen is None:
        found = _search(request, energies.ravel(), ends)
        chosen, shares = found.discretisation.chosen_for(found.problem, found.tails), found.resolved(by)
    chosen.check_room(problem, 1, layered=False)
    if request.is_traced(energies):
        shares = _traced(chosen.refined(request.problem), energies.ravel(), chosen, ends, by)
    elif request.fixed is not None:
        known, values = request.known(energies.ravel())
        sweep = _Sweep(known, chosen, values / known.hbar, ends, None)
        shares = chosen.checked(sweep.resolved(by).T, sweep.tails).T
    shares = shares.reshape((*energies.shape, *shares.shape[1:]))[()]
    return (shares, {"discretisation": chosen}) if return_settings else shares


class _Sweep(Trial):
    """T at some frequencies, as `shares`, and its `estimates` of error. The cells' errors are the worst's."""

    order = 0

    def __init__(
        self,
        problem: Problem,
        chosen: Discretisation,
        frequencies: NDArray,
        ends: tuple,
        tol: float | None,
        coarser: Trial | None = None,
    ) -> None:
        super().__init__(problem, chosen, tol, coarser)
        self.ends = ends
        self.tol = tol or 1e-9
        self.device = Device(self.hamiltonian, *ends)
        self._shifts = self.quadrature_errors()
        self.sweep(frequencies)

    def _free_faces(self) -> NDArray:
        return self.domain.open_faces

    def sweep(self, frequencies: NDArray) -> None:
        self.frequencies = frequencies
        self.frequency = frequencies.max()
        batches = scattered(self.device, frequencies, self.tol / 10, self.domain.dim == 1)
        self.shares, errors, self.tails = map(np.concatenate, zip(*map(self._measured, batches)))
        self.estimates = errors.sum(1)
        overshoots = (
            self.domain.dim > 1 and self.device.unknowns < _SMALL and self.estimates.max() <= self.tol
        )
        self.allowed = self.tol * (_SMALL_AIM if overshoots else _AIM)
        self.errors = errors.max(0) * self.estimates.max() / (errors.max(0).sum() or 1)

    def resolved(self, by: str | None) -> NDArray:
        """The `shares`, or their parts by component or by channel."""
        if by is None:
            return self.shares
        batches = np.array_split(
            self.frequencies, -(-len(self.frequencies) // batch_for(self.device.unknowns))
        )
        return np.concatenate([self.device.transmission(own, by)[0] for own in batches])

    def _measured(self, batch: Scattered) -> tuple[NDArray, NDArray, NDArray]:
        """T, its error by cell, and the tails of the source's states.

        The error of S is the product of the errors of the two states, in energy.
        """
        h = self.hamiltonian
        shares = (abs(batch.amplitudes) ** 2).sum((1, 2))
        shape = len(shares), -1, len(h.cells), len(self.top)
        source, drain = (self._norms(own.mT.reshape(shape)) for own in batch.states)
        misfits, probabilities = source * drain
        shifts = self._shifts + self.stiffened * abs(self.frequency - h.means)
        errors = self.stiffness * misfits + shifts * probabilities
        if self.domain.dim == 1 and self.ends[0] != self.ends[1]:
            errors /= np.maximum(np.sqrt(shares), _FAINT)[:, None]
        return shares, errors, h.tails(batch.states[0])

    def _norms(self, states: NDArray) -> NDArray:
        """Of the error and of ψ, (2, m, cells), for states (m, channels, cells, n)."""
        squares = (abs(states) ** 2).sum(1)
        return np.sqrt([self.beyond(squares) + self.rough**2 * squares.sum(-1), squares.sum(-1)])

    def on(self, subdivision: Subdivision) -> "_Sweep":
        chosen = Discretisation(subdivision, self.degree)
        return _Sweep(self.problem, chosen, self.frequencies, self.ends, self.tol, self)


@on_one_thread
def _search(request: Request, energies: AnyArray, ends: tuple[str, str]) -> _Sweep:
    """Choose the cells at a few energies, and sweep over all. The worst of those join the few if need be."""
    known, energies = request.known(energies)
    frequencies = energies / known.hbar
    first = first_cells(request, known, _DEGREES)
    subdivision = skinned(known, first.subdivision, frequencies.max(), request.tol)
    first = Discretisation(holding(known, subdivision, first.degree, frequencies.max()), first.degree)
    count = _SAMPLES[known.mesh.dim - 1]
    samples = frequencies
    if len(frequencies) > 2 * count:
        samples = np.quantile(frequencies, np.arange(1, count + 1) / count, method="nearest")

    found = refined(_Sweep(known, first, samples, ends, request.tol))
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
        found.complain(
            f"At E = {energy:g} the transmission reached {error:.1e}, not tol = {request.tol:g}", request.tol
        )
    return found


@partial(jax.jit, static_argnums=(2, 3, 4))
@in_full_precision
def _traced(
    problem: Problem, energies: AnyArray, chosen: Discretisation, ends: tuple[str, str], by: str | None
) -> AnyArray:
    domain = chosen.domain(problem)
    h = Hamiltonian(domain, chosen.degree, chosen.parts, domain.open_faces)
    device = Device(h, *ends)

    @jax.vmap
    def shares(frequency: AnyArray) -> AnyArray:
        share, states = device.transmission(frequency, by)
        return chosen.checked(share, h.tails(states))

    frequencies = energies / problem.hbar
    batch = batch_for(device.unknowns)
    if len(frequencies) <= batch:
        return shares(frequencies)
    # Equal batches, so that the program holds one copy of the work.
    count = -(-len(frequencies) // batch)
    batches = padded(frequencies, count * -(-len(frequencies) // count)).reshape(count, -1)
    found = jax.lax.map(shares, batches)
    return found.reshape(-1, *found.shape[2:])[: len(frequencies)]
