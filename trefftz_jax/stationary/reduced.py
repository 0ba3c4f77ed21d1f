"""A reduced model of a concrete device, which gives its scattering states at many frequencies."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from .device import Device, loads
from .modes import Modes, eigenpairs_of_squares
from .sparse import factored

# At each of its frequencies, the model takes in so many closed modes of each lead, and so many derivatives.
_CLOSED = 4
_DERIVATIVES = 4
# Directions in which the model would gain less than this are left out.
_NEGLIGIBLE = 1e-9


class ReducedModel:
    """H on the span of the states at a few frequencies and their derivatives (a rational Krylov space).

    Frequencies are added where S last changed most, until it changes by less than the `accuracy`. The leads
    stay exact, so thresholds cost nothing, and a Hermitian H keeps S unitary. The error of S is about the
    square of that of the states, so if those are needed, it is their relative change that counts.

    Attributes:
        values, inlets, outlets: H's eigenvalues on that span, and Bᴴ and B in their coordinates.
    """

    batch = 32
    """So many frequencies are worked on at once."""

    def __init__(
        self,
        device: Device,
        frequencies: NDArray,
        counts: tuple[int, ...],
        accuracy: float,
        needs_states: bool,
    ) -> None:
        """`counts` are those of the open modes of each lead."""
        self.device = device
        self.matrix = device.hamiltonian.pattern.to_scipy(device.blocks)
        self.is_real = not np.iscomplexobj(self.matrix) and not any(map(np.iscomplexobj, device.inlets))
        self.basis = np.zeros((device.unknowns, 0), float if self.is_real else complex)
        self.images = self.basis
        self.counts = counts

        changes = np.where(frequencies == frequencies.max(), 1.0, 0.0)
        taken = np.zeros(len(frequencies), bool)
        before = None
        while changes.max() > accuracy:
            frequency = frequencies[changes.argmax()]
            taken |= frequencies == frequency
            self._take_in(frequency)
            now = self._sweep(frequencies, needs_states)
            changes = abs(frequencies - frequency) / accuracy / (np.ptp(frequencies) or 1) * 1e3
            if before is not None:
                # The span has grown, and the earlier states have no part in its new directions.
                before = np.pad(before, [(0, 0), (0, now.shape[1] - before.shape[1]), (0, 0)])
                changes = np.linalg.norm(now - before, axis=(1, 2))
            changes = changes * ~taken
            before = now

    def _take_in(self, frequency: float) -> None:
        device, own = self.device, np.array([frequency])
        factors = factored(device.pattern.to_scipy(device.system(own, device.own_modes(own, self.counts))[0]))
        ports = [
            inlet @ eigenpairs_of_squares(lead, own)[1][0] for inlet, lead in zip(device.inlets, device.leads)
        ]
        block = np.hstack([port[:, :count] for port, count in zip(ports, self.counts)])
        closed = np.hstack([port[:, count : count + _CLOSED] for port, count in zip(ports, self.counts)])
        found = [factors.solve(closed + 0j)]
        for order in range(_DERIVATIVES + 1):
            block = factors.solve(block + 0j)
            if order:
                block -= sum(earlier @ (earlier.conj().T @ block) for earlier in found[1:])
            found.append(block := linalg.qr(block, mode="economic")[0])
        new = np.hstack(found)
        new /= np.linalg.norm(new, axis=0)
        new = np.hstack([new.real, new.imag]) if self.is_real else new
        for least in _NEGLIGIBLE, 0.5:  # The second pass removes the round-off of the first.
            new, sizes, _ = linalg.svd(new - self.basis @ (self.basis.conj().T @ new), full_matrices=False)
            new = new[:, sizes > least]
        self.basis = np.hstack([self.basis, new])
        self.images = np.hstack([self.images, self.matrix @ new])

        small = self.basis.conj().T @ self.images
        is_hermitian = abs(small - small.conj().T).max() <= 1e-13 * abs(self.matrix.diagonal()).max()
        self.values, self.vectors = linalg.eigh(small) if is_hermitian else linalg.eig(small)
        inlets = [self.basis.conj().T @ inlet for inlet in device.inlets]
        self.inlets = [np.linalg.solve(self.vectors, inlet) for inlet in inlets]
        self.outlets = [inlet.conj().T @ self.vectors for inlet in inlets]

    def _sweep(self, frequencies: NDArray, needs_states: bool) -> NDArray:
        """S, or else the source's states on the `basis`, each of norm 1 or 0."""
        device, found = self.device, []
        for start in range(0, len(frequencies), self.batch):
            own = frequencies[start : start + self.batch]
            modes = device.own_modes(own, self.counts)
            states = self._solved(own, modes, device.sources)
            if needs_states:
                states = self.vectors @ states
                found.append(states / (np.linalg.norm(states, axis=1, keepdims=True) + 1e-300))
            else:
                found.append(np.concatenate(device.amplitudes(self.outlets, modes, states), axis=1))
        return np.concatenate(found)

    def _solved(self, frequencies: NDArray, modes: list[Modes], leads: tuple[int, ...]) -> NDArray:
        """By Woodbury's identity, as the leads change a diagonal matrix by a low rank."""
        inverse = 1 / (self.values - frequencies[:, None])[..., None]
        inlet = np.hstack(self.inlets)
        leak = -1j * np.concatenate([own.root @ outlet for own, outlet in zip(modes, self.outlets)], axis=1)
        small = np.eye(inlet.shape[1]) + (leak * inverse.mT) @ inlet
        free = inverse * loads(self.inlets, modes, leads)
        return free - inverse * (inlet @ np.linalg.solve(small, leak @ free))

    def states(self, frequencies: NDArray, modes: list[Modes], leads: tuple[int, ...]) -> NDArray:
        """As `Device.states`."""
        states = self._solved(frequencies, modes, leads)
        columns = self.vectors @ np.concatenate(states, axis=1)
        whole = (self.basis @ columns.view(float)).view(complex) if self.is_real else self.basis @ columns
        return whole.reshape(len(whole), len(states), -1).swapaxes(0, 1)
