"""A reduced model of a concrete 2D device, which gives its scattering states at many frequencies cheaply."""

import numpy as np
from jaxtyping import Complex
from numpy.typing import NDArray
from scipy import linalg

from .aliases import Frequencies, Inverse, StateColumns
from .device import Device, MouthWaves, ScatteredWaves, in_batches
from .fronts import hermitian_factors
from .implicit import times
from .modes import LeadModes, eigenpairs_of_squares
from .sparse import factored, orthonormal_columns

FEW_FREQUENCIES = 4
"""Up to this many frequencies, each is solved for exactly, and nothing is interpolated between them."""
# At each frequency that it adds, the model takes in the states of this many closed modes of each lead, and
# this many derivatives of the open modes' states with respect to the frequency. Both are heuristics.
_CLOSED_MODES = 4
_DERIVATIVES = 4
# A new direction is dropped if less than this much of it lies outside the present basis.
_NEGLIGIBLE = 1e-9
# To make the system Hermitian, an open mode is reflected by the condition ψ′ = −ckψ at the mouth. This c is
# arbitrary. It is not a round number, so that round energies are not levels of the closed device.
_IMPEDANCE = 0.618


class ReducedModel:
    """H projected onto the span of the states at a few frequencies and their derivatives.

    This is a rational Krylov space. The leads are treated exactly, so their thresholds need no extra vectors,
    and S stays unitary if H is Hermitian. The error of S is about the square of that of the states.

    Attributes:
        needs_states: Whether the states must be as accurate as S. If not, they only serve to estimate errors.
        basis, projected: Orthonormal columns that span the space, and H in that basis.
        values, vectors: The eigenpairs of the projected H, with the mouths closed by a reflecting condition.
        inlet, outlet: The matrices Bᴴ and B of all leads, in the basis of those eigenvectors.
    """

    batch = 32
    """The number of frequencies that are solved for at once."""

    def __init__(self, device: Device, needs_states: bool) -> None:
        self.device = device
        self.needs_states = needs_states
        self.is_real = not any(map(np.iscomplexobj, (device.blocks, *device.inlets)))
        self.basis = np.zeros((device.unknowns, 0), float if self.is_real else complex)
        self.projected = self.basis[:0]
        # The strength of the reflecting condition. A frequency equal to one of the `values` would lose all
        # digits, and with a Neumann condition that would happen at round energies.
        self._closing = 10 * _IMPEDANCE / np.ptp(device.hamiltonian.domain.topology.bounds, axis=0).max()
        # The factorisations at a few frequencies are kept, since a sweep over many usually follows.
        self._inverses: dict[float, Inverse] = {}

    def fit(self, frequencies: Frequencies, counts: tuple[int, ...], accuracy: float) -> None:
        """Extend the basis greedily, until the results change by less than `accuracy` at all frequencies.

        Each step adds the frequency at which the results last changed most. `counts` are the numbers of open
        modes of the leads.
        """
        if len(frequencies) <= FEW_FREQUENCIES:
            self._inverses = {each: self._inverse(each) for each in frequencies.tolist()}
            self._extend([self._krylov(each, counts, 0, 0) for each in self._inverses])
            return
        taken = list(self._inverses) or [frequencies.max()]
        modes = [self.device.eigenmodes(each, counts) for each in in_batches(frequencies, self.batch)]
        self._extend([self._krylov(each, counts, _DERIVATIVES, _CLOSED_MODES) for each in taken])
        self._inverses = {}
        before = self._results(frequencies, modes)
        changes = abs(frequencies[:, None] - taken).min(1)
        while True:
            taken.append(frequencies[changes.argmax()])
            self._extend([self._krylov(taken[-1], counts, _DERIVATIVES, _CLOSED_MODES)])
            now = self._results(frequencies, modes)
            # The span has grown, and the earlier states have no part in its new directions.
            before = np.pad(before, [(0, 0), (0, now.shape[1] - before.shape[1]), (0, 0)])
            changes = np.linalg.norm(now - before, axis=(1, 2)) * ~np.isin(frequencies, taken)
            if not changes.max() > accuracy:
                break
            before = now
        self._rounded = self.basis if self.needs_states or not self.is_real else self.basis.astype(np.float32)

    def _inverse(self, frequency: float) -> Inverse:
        """The inverse of the system at one frequency, or of one that differs from it only on the open modes.

        Both inverses map the open modes to the same span. If those modes are reflected instead of leaving,
        the system is Hermitian and usually real, and so is far quicker to factor.
        """
        device, single = self.device, np.array([frequency])
        modes = device.eigenmodes(single)
        if not device.hamiltonian.is_hermitian:
            factors = factored(device.pattern.to_scipy(device.system(single, modes)[0]))
            return lambda loads: factors.solve(loads + 0j)
        half = (1 + _IMPEDANCE * 1j) / 2
        reflecting = [m._replace(root=half * m.root - np.conj(half) * m.root.conj().mT) for m in modes]
        of_leads = device.self_energies(reflecting)[0]
        blocks = np.concatenate([device.blocks, of_leads.real if self.is_real else of_leads])
        return hermitian_factors(device.pattern.to_scipy_blocks(blocks), device.pattern.size, frequency).solve

    def _krylov(
        self, frequency: float, counts: tuple[int, ...], derivatives: int, closed: int
    ) -> StateColumns:
        """The columns that one frequency adds to the basis.

        They span the states of the open modes, their first `derivatives`, and the states of some `closed`
        modes.
        """
        device, solve = self.device, self._inverses.get(frequency) or self._inverse(frequency)
        ports = [
            inlet @ eigenpairs_of_squares(lead, np.array([frequency]))[1][0, :, : count + closed]
            for inlet, lead, count in zip(device.inlets, device.leads, counts)
        ]
        is_open = np.concatenate([np.arange(own.shape[1]) < count for own, count in zip(ports, counts)])
        solved = solve(np.hstack(ports))
        found = [orthonormal_columns(solved[:, is_open])]
        for _ in range(derivatives):
            block = solve(found[-1])
            found.append(orthonormal_columns(block - sum(own @ (own.conj().T @ block) for own in found)))
        return np.hstack([*found, solved[:, ~is_open] / np.linalg.norm(solved[:, ~is_open], axis=0)])

    def _extend(self, columns: list[StateColumns]) -> None:
        """Orthonormalise the columns against the basis, append them, and update the projected H."""
        device, new = self.device, np.hstack(columns)
        new = np.hstack([new.real, new.imag]) if self.is_real and np.iscomplexobj(new) else new
        new, upper = linalg.qr(
            new - self.basis @ (self.basis.conj().T @ new), mode="economic", check_finite=False
        )
        directions, sizes, _ = np.linalg.svd(upper)
        new = new @ directions[:, sizes > _NEGLIGIBLE]
        # A second pass removes the round-off of the first.
        new -= self.basis @ (self.basis.conj().T @ new)
        squares, directions = np.linalg.eigh(new.conj().T @ new)
        new = new @ (directions[:, squares > 0.25] / np.sqrt(squares[squares > 0.25]))

        h, old = device.hamiltonian, self.basis.shape[1]
        self.basis = self._rounded = np.hstack([self.basis, new])
        right = self.basis.conj().T @ times(h.pattern, device.blocks, new)
        lower = (
            right[:old].conj().T
            if h.is_hermitian
            else times(h.pattern, device.blocks, new.conj(), transposed=True).T @ self.basis[:, :old]
        )
        self.projected = np.hstack([np.vstack([self.projected, lower]), right])
        outlet = np.vstack(device.at_mouths(self.basis))
        closed = self.projected + self._closing * outlet.conj().T @ outlet
        self.values, self.vectors = (np.linalg.eigh if h.is_hermitian else np.linalg.eig)(closed)
        self.inlet, self.outlet = np.linalg.solve(self.vectors, outlet.conj().T), outlet @ self.vectors

    def _results(
        self, frequencies: Frequencies, modes: list[list[LeadModes]]
    ) -> Complex[NDArray, "frequencies rows modes"]:
        """What `fit` watches: S, or if it `needs_states` the source's normalised states in the `basis`."""
        found = []
        for batch, batch_modes in zip(in_batches(frequencies, self.batch), modes):
            states, at_mouths = self._solved(batch, batch_modes, self.device.sources)
            if self.needs_states:
                found.append(states / (np.linalg.norm(states, axis=1, keepdims=True) + 1e-300))
            else:
                found.append(np.concatenate(self.device.amplitudes(at_mouths, batch_modes), axis=1))
        return np.concatenate(found)

    def _solved(
        self, frequencies: Frequencies, modes: list[LeadModes], leads: tuple[int, ...]
    ) -> tuple[Complex[NDArray, "frequencies basis modes"], list[MouthWaves]]:
        """The states in the `basis`, and their Bψ in each lead.

        The leads act only through B, so it is enough to solve with the Green's function between their mouths.
        """
        count, ports = len(frequencies), len(self.outlet)
        inverses = 1 / (self.values - frequencies[:, None])
        greens = (self.outlet * inverses[:, None]).reshape(count * ports, -1) @ self.inlet
        greens = greens.reshape(count, ports, ports)
        ends = np.cumsum([0, *(own.root.shape[-1] for own in modes)])
        of_leads = [slice(*pair) for pair in zip(ends, ends[1:])]
        leak = np.concatenate(
            [-1j * own.root @ greens[:, rows] for own, rows in zip(modes, of_leads)], axis=1
        )
        sent = [np.pad(modes[i].incoming, [(0, 0), (ends[i], ports - ends[i + 1]), (0, 0)]) for i in leads]
        forces = np.linalg.solve(
            np.eye(ports) + leak - self._closing * greens, -2j * np.concatenate(sent, axis=-1)
        )
        at_mouths = greens @ forces
        return self.vectors @ (inverses[..., None] * (self.inlet @ forces)), [
            at_mouths[:, own] for own in of_leads
        ]

    def scattered(
        self, frequencies: Frequencies, modes: list[LeadModes], leads: tuple[int, ...]
    ) -> ScatteredWaves:
        """Like `Device.scattered`. States that only serve to estimate errors may have single precision."""
        states, at_mouths = self._solved(frequencies, modes, leads)
        kind = np.result_type(self._rounded, np.complex64)
        columns = np.ascontiguousarray(states.transpose(1, 2, 0), kind).reshape(states.shape[1], -1)
        whole = self._rounded @ columns.view(self._rounded.dtype)
        states = np.moveaxis(whole.view(kind).reshape(len(whole), -1, len(frequencies)), -1, 0)
        return self.device.scattered_from(modes, states, at_mouths)
