"""`transmission`: the fraction of a steady wave's current that passes from one lead to another."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike, NDArray

from .._aliases import Scalar
from .._tracing import AnyArray, in_full_precision, namespace
from .._tracing.arguments import check_choice
from ..dg.norms import square
from ..problem import Problem
from .device import Device, ScatteredWaves, in_batches
from .discretisation import Discretisation
from .modes import coordinate_modes
from .request import StationaryRequest
from .sweep import CellErrors, CellNorms, EnergySweep, Terminals, checked_energies, sweep_energies

# In 1D the tolerance is relative, down to this transmitted amplitude.
_LEAST_AMPLITUDE = 1e-50

# T, with the axes of the frequencies and then any that `by` adds.
_Transmitted = Float[AnyArray, "..."]
_Totals = Float[NDArray, " frequencies"]


def transmission(
    problem: Problem,
    energies: ArrayLike,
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
    state, source and boundary data are ignored. T has derivatives, except where a mode opens. It equals the
    sum of the squared `amplitudes` of `scattering`, but is faster to find, since the states need not be as
    accurate.

    Args:
        problem: The problem. Its mesh need only outline the regions, since it is refined as needed.
        energies: One energy, or an array of them. The result has the same shape, and is 0 where the source
            has no open mode.
        source, drain: The names of two sides. If they are the same, the result is the reflection.
        by: With components, "component" or "channel" adds two axes. Entry [j, i] is what goes from i in the
            source to j in the drain. Channels are a lead's own modes, by falling wavenumber.
        tol: The target for the error of T: by default 1e-5 in 2D, and 1e-9 in 1D, where it is relative to T.
        degree: The degree of the polynomials. If it is given without `tol`, the mesh is used as it is, and
            the error is not checked.
        discretisation: The discretisation of an earlier call, passed as `**settings`. With this or
            `degree`, the call works under `jit` and `vmap`.
        return_settings: Return (T, settings), for `transmission(problem, energies, **settings)`.
    """
    request = StationaryRequest.of("transmission", problem, tol, degree, discretisation)
    ends = source, drain
    energies = checked_energies(request, energies, ends)
    check_choice("by", by, (None, "component", "channel"))
    if by is not None and problem.components is None:
        raise ValueError(f"by={by!r} tells components apart. Leave it out, or give the Problem `components`.")
    chosen = request.fixed
    if chosen is None:
        found = sweep_energies(_TransmissionSweep, request, energies.ravel(), ends)
        chosen, transmitted = (
            found.discretisation.chosen_for(found.problem, found.tails),
            found.transmitted(by),
        )
    chosen.check_size(problem, 1, layered=False)
    if request.is_traced(energies):
        transmitted = _traced(chosen.refined(request.problem), energies.ravel(), chosen, ends, by)
    elif request.fixed is not None:
        found = sweep_energies(_TransmissionSweep, request, energies.ravel(), ends)
        transmitted = chosen.checked(found.transmitted(by).T, found.tails).T
    transmitted = transmitted.reshape((*energies.shape, *transmitted.shape[1:]))[()]
    return (transmitted, {"discretisation": chosen}) if return_settings else transmitted


class _TransmissionSweep(EnergySweep[_Totals]):
    """The sweep of `transmission`, which keeps only T."""

    subject = "transmission"
    needs_states = False

    def _kept(self, scattered: ScatteredWaves) -> _Totals:
        return _squares(scattered).sum((1, 2))

    def _errors(self, kept: _Totals, of_source: CellNorms, of_drain: CellNorms) -> CellErrors:
        errors = self.errors_of_amplitudes(of_source, of_drain)
        if self.domain.dim == 1 and self.ends[0] != self.ends[1]:
            errors /= np.maximum(np.sqrt(kept), _LEAST_AMPLITUDE)[:, None]
        return errors

    def transmitted(self, by: str | None) -> Float[NDArray, "frequencies ..."]:
        """T, or its parts by component or by channel."""
        if by is None:
            return self.kept
        batches = in_batches(self.frequencies, self.device.batch)
        return np.concatenate([_transmitted(self.device, batch, by)[0] for batch in batches])


def _squares(scattered: ScatteredWaves) -> Float[AnyArray, "... drain source"]:
    """|S|², with the drain's modes and then the source's on the last two axes."""
    return square(namespace(scattered.amplitudes).concatenate(scattered.amplitudes, axis=-2))


def _transmitted(
    device: Device, frequencies: Float[AnyArray, "..."], by: str | None
) -> tuple[_Transmitted, Complex[AnyArray, "... unknowns columns"]]:
    """T or its parts, and the source's states. Under tracing any mode may be open, so all are sent in."""
    if by == "channel":
        modes = device.eigenmodes(frequencies)
    else:
        modes = [coordinate_modes(lead, frequencies) for lead in device.leads]
    scattered = device.scattered(frequencies, modes, device.sources)
    squares = _squares(scattered)
    if by is None:
        return squares.sum((-2, -1)), scattered.states
    by_lead = len(device.drains), device.hamiltonian.components, len(device.sources), -1
    return squares.reshape(*frequencies.shape, *by_lead).sum((-4, -2)), scattered.states


@partial(jax.jit, static_argnums=(2, 3, 4))
@in_full_precision
def _traced(
    problem: Problem,
    energies: Float[AnyArray, "..."],
    chosen: Discretisation,
    ends: Terminals,
    by: str | None,
) -> Float[AnyArray, "energies ..."]:
    """T of a traced problem, or at traced energies."""
    device = Device.of(problem, chosen, *ends)

    def at(frequency: Scalar) -> _Transmitted:
        transmitted, states = _transmitted(device, frequency, by)
        return chosen.checked(transmitted, device.hamiltonian.tails(states))

    return device.at_each(at, energies / problem.hbar)
