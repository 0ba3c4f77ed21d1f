"""`scattering`: the states that a lead feeds, their density of states, and the scattering matrix."""

from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.typing import ArrayLike

from .._aliases import Scalar
from .._tracing import AnyArray, continuous, in_full_precision, is_traced, namespace
from .._tracing.arguments import count
from ..dg.norms import square
from ..mesh import Mesh
from ..problem import Problem
from ..problem.feed import lead_terms, whole_open_sides
from .device import Device, ScatteredWaves, leads_of
from .discretisation import Discretisation, StationarySettings
from .request import StationaryRequest
from .state import Frames, ScatteringState, frames_of, located, new_state, values_at
from .sweep import CellErrors, CellNorms, EnergySweep, checked_energies, sweep_energies

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A safety factor on the L2 error of a state, as estimated from its last coefficients (a heuristic).
_SAFETY_FACTOR = 3.0
# The density is evaluated in batches of energies that gather about this many coefficients.
_DENSITY_BATCH = 2**22

# Coefficients of ψ or of its flux.
_ByCell = Complex[AnyArray, "cells ..."]
_Density = Float[Array, "*points"]


def scattering(
    problem: Problem,
    energies: ArrayLike,
    source: str = "xmin",
    *,
    tol: float | None = None,
    degree: int | None = None,
    discretisation: Discretisation | None = None,
) -> "Scattering":
    """The steady states in which waves come in through the side `source`, in 1D or 2D.

    Behind each `Open` side a straight lead goes on for ever, with the side's V and mass. The problem's
    initial state, source and boundary data are ignored. All results have derivatives, except at an energy
    where a mode opens.

    Args:
        problem: The problem. Its mesh need only outline the regions, since it is refined as needed.
        energies: One energy, or an array of them. Its axes come first in each result.
        source: The name of an open side.
        tol: The target for the error of the amplitudes, and for the relative L2 error of each state. By
            default it is 1e-9 in 1D and 1e-5 in 2D.
        degree: The degree of the polynomials. If it is given without `tol`, the mesh is used as it is, and
            the error is not checked.
        discretisation: The discretisation of an earlier call, passed as `**result.settings`. With this or
            `degree`, the call works under `jit` and `vmap`.
    """
    request = StationaryRequest.of("scattering", problem, tol, degree, discretisation)
    energies = checked_energies(request, energies, (source, None))
    chosen = request.fixed
    if chosen is not None:
        chosen.check_size(problem, 1, layered=False)
    if chosen is None or not request.is_traced(energies):
        found = sweep_energies(_StateSweep, request, energies.ravel(), (source, None))
        if not any(found.counts[i] for i in found.device.sources):
            raise ValueError(
                f"The lead {source!r} has no open mode at E = {found.frequency * found.problem.hbar:g} or "
                "any of the lower energies, so it feeds no state. Raise the energies above its lowest "
                "threshold, and check their units."
            )
        chosen = chosen or found.discretisation.chosen_for(found.problem, found.tails, found.counts)
        if not request.is_traced(energies):
            return Scattering(found.device, chosen, energies, source, chosen.checked(found.kept, found.tails))
    return _traced(chosen.refined(request.problem), energies, chosen, source)


class Scattering(eqx.Module):
    """The result of `scattering`: the states that one lead feeds into a device, at some energies.

    A lead's modes are numbered by falling wavenumber, so mode 0 is the first to open. The arrays have an
    entry for each mode that is open at any of the energies, with zeros where it is closed.

    Attributes:
        energies: The energies, as they were given.
        source: The name of the lead that feeds the states.
        problem: The problem that was solved, on the mesh that was chosen.
    """

    energies: Float[Array, "*energies"]
    source: str = eqx.field(static=True)
    problem: Problem
    _scattered: ScatteredWaves
    _leads: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    discretisation: Discretisation = eqx.field(static=True)
    _frames: Frames
    _to_legendre: Inexact[Array, "cells n n"]
    _to_flux: Inexact[Array, "cells d unknowns unknowns"]

    def __init__(
        self,
        device: Device,
        chosen: Discretisation,
        energies: Float[AnyArray, "..."],
        source: str,
        scattered: ScatteredWaves,
    ) -> None:
        h = device.hamiltonian
        self.energies = energies
        self.source = source
        self.problem = h.domain.problem
        self._scattered = scattered
        self._leads = tuple(device.names.items())
        self.discretisation = chosen
        self._frames = frames_of(h)
        self._to_legendre = h.polynomials.transform
        self._to_flux = h.fluxes()

    @property
    def mesh(self) -> Mesh:
        """The mesh that was chosen."""
        return self.problem.mesh

    @property
    def settings(self) -> StationarySettings:
        """The keyword arguments that repeat the call on this discretisation, also under `jit` and `vmap`."""
        return {"discretisation": self.discretisation}

    @property
    def speeds(self) -> Float[Array, "*energies modes"]:
        """The group velocity of each of the source's modes, or 0 where it is closed."""
        assert self._scattered.speeds is not None
        return self._by_energy(self._scattered.speeds)

    def amplitudes(self, drain: str = "xmax") -> Complex[Array, "*energies drain source"]:
        """The block of the scattering matrix from the source to `drain`.

        Entry [j, i] is the amplitude from the source's mode i to the drain's mode j. The modes carry equal
        currents, and their phases are taken at the leads' mouths. With the source as the drain, these are the
        amplitudes of reflection.
        """
        blocks = [self._scattered.amplitudes[i] for i in leads_of(drain, dict(self._leads))]
        return self._by_energy(namespace(blocks).concatenate(blocks, axis=-2))

    def transmission(self, drain: str = "xmax") -> Float[Array, "*energies"]:
        """T(E) into `drain`: the sum of the squared moduli of the `amplitudes`."""
        return square(self.amplitudes(drain)).sum((-2, -1))

    @continuous()
    def density(self, *coordinates: ArrayLike) -> Float[Array, "*energies_and_points"]:
        """The local density of states that the source fills, per unit of energy and of volume.

        It is Σ |ψ|²/2πħv over the open modes, where v is a mode's group velocity. Any components are summed.
        There is no factor for a spin that is not among the problem's components. The axes of the energies
        come first, and then those of the points.
        """
        x, cells = located(self.mesh, coordinates)
        states = self._scattered.states
        by_cell = states.mT.reshape(len(states), -1, self.mesh.n_cells, self._to_flux.shape[-1])
        by_cell = by_cell.swapaxes(1, 2).reshape(
            len(states), self.mesh.n_cells, -1, self._to_legendre.shape[-1]
        )
        squares = _densities(
            self._frames, by_cell @ self._to_legendre.mT, x, cells, self.discretisation.degree
        )
        # Each state comes in with the current 2.
        return self._by_energy(squares / (4 * np.pi * self.problem.hbar))

    def state(self, j: int = 0, mode: int = 0) -> ScatteringState:
        """The state at energy number `j` in which the given mode comes in with the amplitude 1.

        In 2D, the incoming wave has ∫|ψ|² = 1 across the lead. A closed mode raises an error, or under `jit`
        gives NaN.
        """
        states, _, speeds = self._scattered
        assert speeds is not None
        j = count(j, "The number j of the energy", -len(states), len(states) - 1)
        mode, energy = count(mode, "The number of the mode", 0), self.energies.ravel()[j]
        if mode >= speeds.shape[1] or not (is_traced(speeds) or speeds[j, mode]):
            raise ValueError(self._why_closed(speeds, j, mode))
        xp = namespace(states, speeds)
        amplitude = xp.sqrt(xp.where(speeds[j, mode] > 0, speeds[j, mode], np.nan) / 2)
        vector = amplitude * states[j, :, mode].reshape(self.mesh.n_cells, -1)
        flux = (self._to_flux @ vector[:, None, :, None])[..., 0]

        def in_legendre(coefficients: _ByCell) -> _ByCell:
            by_function = (
                coefficients.reshape(len(coefficients), -1, self._to_legendre.shape[-1])
                @ self._to_legendre.mT
            )
            return by_function.reshape(*coefficients.shape[:-1], *self.problem.value_shape, -1)

        problem = self.problem
        sides = whole_open_sides(problem)
        return new_state(
            ScatteringState,
            problem,
            self.discretisation,
            self._frames,
            in_legendre(vector),
            energy,
            flux=in_legendre(flux),
            frequency=energy / problem.hbar,
            open_sides=sides,
            leads=lead_terms(problem, self.mesh, sides, np.zeros(())),
        )

    def _why_closed(self, speeds: Float[AnyArray, "energies modes"], j: int, mode: int) -> str:
        """The error message for a mode that is closed at energy number `j`, or does not exist."""
        if is_traced(speeds):
            return f"The lead {self.source!r} has no mode {mode}: it has {speeds.shape[1]}, counted from 0."
        energy, modes = float(self.energies.ravel()[j]), np.flatnonzero(speeds[j])
        if not len(modes):
            return (
                f"The lead {self.source!r} has no open mode at E = {energy:g}, so it feeds no state there. "
                "Take a higher energy."
            )
        return (
            f"The lead {self.source!r} has no open mode {mode} at E = {energy:g}. Take a higher energy, or "
            f"one of the modes {', '.join(map(str, modes))}."
        )

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the density of states over x and E. See `trefftz_jax.plot.plot_scattering`."""
        from ..plot import plot_scattering

        return plot_scattering(self, ax, **options)

    def _by_energy(self, values: Inexact[AnyArray, "m ..."]) -> Inexact[Array, "..."]:
        return jnp.asarray(values.reshape((*self.energies.shape, *values.shape[1:])))

    def __repr__(self) -> str:
        states = self._scattered.states
        return (
            f"Scattering from {self.source!r}: {self.energies.size} energies, {states.shape[-1]} mode(s), "
            f"{self.discretisation}"
        )


@eqx.filter_jit
def _densities(
    frames: Frames,
    coefficients: Complex[Array, "m cells terms n"],
    x: Float[Array, "*points d"],
    cells: Int[AnyArray, " located"],
    degree: int,
) -> Float[Array, "m *points"]:
    """Σ|ψ|² at the points x, for each of m energies. The sum runs over the `terms` of the coefficients."""

    def at_one_energy(states: _ByCell) -> _Density:
        return square(values_at((*frames[:2], states, None), x, cells, degree)).sum(-1)

    batch = max(1, _DENSITY_BATCH // max(1, len(cells) * coefficients[0, 0].size))
    return jax.lax.map(at_one_energy, coefficients, batch_size=min(batch, len(coefficients)))


class _StateSweep(EnergySweep[ScatteredWaves]):
    """The sweep of `scattering`, which keeps the source's states and all their amplitudes."""

    subject = "scattering states"
    needs_states = True

    def _kept(self, scattered: ScatteredWaves) -> ScatteredWaves:
        assert scattered.speeds is not None
        return scattered._replace(states=scattered.states[..., : scattered.speeds.shape[-1]].copy())

    def _errors(self, kept: ScatteredWaves, of_source: CellNorms, of_drain: CellNorms) -> CellErrors:
        misfits, _, probabilities = of_source
        # A state's relative L2 error is divided among the cells in proportion to their squared errors.
        scales = np.sqrt(misfits.sum(-1, keepdims=True) * probabilities.sum(-1, keepdims=True)) + 1e-300
        of_states = (misfits / scales).max(1, initial=0)
        return self.errors_of_amplitudes(of_source, of_drain) + _SAFETY_FACTOR * of_states


@partial(jax.jit, static_argnums=(2, 3))
@in_full_precision
def _traced(
    problem: Problem, energies: Float[AnyArray, "..."], chosen: Discretisation, source: str
) -> Scattering:
    """The scattering states of a traced problem, or at traced energies."""
    device = Device.of(problem, chosen, source, None)

    def at(frequency: Scalar) -> ScatteredWaves:
        modes = device.eigenmodes(frequency, chosen.modes)
        found = device.scattered(frequency, modes, device.sources)
        # If more modes are open than the settings have room for, sums over the modes would be wrong.
        lacks_modes = sum(lead_modes.left_out for lead_modes in modes) > 0.5
        return chosen.checked(found, jnp.where(lacks_modes, np.inf, device.hamiltonian.tails(found.states)))

    return Scattering(device, chosen, energies, source, device.at_each(at, energies.ravel() / problem.hbar))
