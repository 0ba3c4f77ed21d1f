"""The scattering states of a concrete device at many frequencies: one by one, or from a reduced model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from .device import Device, Modes
from .sparse import batch_for, factored, solve_each

# Beyond 1D, more frequencies than this are taken from a reduced model.
_FEW = 4
# At each of its frequencies, the model takes in so many closed modes of each lead, and so many derivatives.
_CLOSED = 4
_DERIVATIVES = 4
# Directions in which the model would gain less than this are left out.
_NEGLIGIBLE = 1e-9
# So many frequencies of a reduced model are worked on at once.
_BATCH = 32


class Scattered(NamedTuple):
    """At m frequencies: the source's and the drain's `states` (m, unknowns, channels), and S between them."""

    states: tuple[NDArray, NDArray]
    amplitudes: NDArray


def scattered(device: Device, frequencies: NDArray, accuracy: float, is_line: bool) -> Iterator[Scattered]:
    """In batches. A line is always solved directly, which keeps the digits of the faintest tunnelling."""
    inlets = [device.inlet(i) for i in range(len(device.leads))]
    reduced = None if is_line or len(frequencies) <= _FEW else _Reduced(device, inlets, frequencies, accuracy)
    size = batch_for(device.unknowns) if reduced is None else _BATCH
    for start in range(0, len(frequencies), size):
        modes = Modes(device, frequencies[start : start + size])
        loads = _loads(device, inlets if reduced is None else reduced.inlets, modes)
        if reduced is None:
            states = solve_each(device.pattern, device.system(modes.frequencies, modes.roots), loads)
        else:
            states = reduced.expanded(reduced.solve(modes, loads))
        count = sum(modes.channels[i].shape[2] for i in device.sources)
        both = states[..., :count], states[..., count:] if device.drains != device.sources else states
        yield Scattered(both, _amplitudes(device, [inlet.conj().T for inlet in inlets], modes, both[0]))


def _loads(device: Device, inlets: list[NDArray], modes: Modes) -> NDArray:
    """For the channels of the source, and then of the drain if that is another."""
    leads = device.sources + device.drains * (device.drains != device.sources)
    return -2j * np.concatenate([inlets[i] @ modes.channels[i] for i in leads], axis=2)


def _amplitudes(device: Device, outlets: list[NDArray], modes: Modes, states: NDArray) -> NDArray:
    """S (m, the drain's channels, the source's), from the states that the source's give."""
    rows = []
    for j in device.drains:
        is_open = modes.channels[j].any(1)[..., None]
        sent = [
            (i == j) * is_open * np.eye(is_open.shape[1], modes.channels[i].shape[2]) for i in device.sources
        ]
        rows.append(modes.channels[j].conj().mT @ (outlets[j] @ states) - np.concatenate(sent, axis=2))
    return np.concatenate(rows, axis=1)


class _Reduced:
    """H on the span of the states at a few frequencies and their derivatives (a rational Krylov space).

    Frequencies are added where S last changed most, until it changes by less than the `accuracy`. The leads
    stay exact, so thresholds cost nothing, and a Hermitian H keeps S unitary.

    Attributes:
        values, inlets, outlets: H's eigenvalues on that span, and Bᴴ and B in their coordinates.
    """

    def __init__(self, device: Device, inlets: list[NDArray], frequencies: NDArray, accuracy: float) -> None:
        self.device = device
        self.matrix = device.inner.to_scipy(device.blocks)
        self.is_real = not np.iscomplexobj(self.matrix) and not any(map(np.iscomplexobj, inlets))
        self.basis = np.zeros((device.unknowns, 0), float if self.is_real else complex)
        self.images = self.basis
        self._inlets = inlets
        self._widths = [
            channels.shape[2] for channels in Modes(device, frequencies.max(keepdims=True)).channels
        ]

        changes = np.where(frequencies == frequencies.max(), 1.0, 0.0)
        taken = np.zeros(len(frequencies), bool)
        before: list = []
        while changes.max() > accuracy:
            frequency = frequencies[changes.argmax()]
            taken |= frequencies == frequency
            self._take_in(frequency)
            now = self._sweep(frequencies)
            changes = abs(frequencies - frequency) / accuracy / (np.ptp(frequencies) or 1) * 1e3
            if before:
                changes = np.concatenate([np.linalg.norm(a - b, axis=(1, 2)) for a, b in zip(now, before)])
            changes = changes * ~taken
            before = now

    def _take_in(self, frequency: float) -> None:
        device = self.device
        modes = Modes(device, np.array([frequency]))
        factors = factored(device.pattern.to_scipy(device.system(modes.frequencies, modes.roots)[0]))
        ports = [inlet @ vectors[0] for inlet, vectors in zip(self._inlets, modes.vectors)]
        block = np.hstack([port[:, :width] for port, width in zip(ports, self._widths)])
        closed = np.hstack([port[:, width : width + _CLOSED] for port, width in zip(ports, self._widths)])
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
        inlets = [self.basis.conj().T @ inlet for inlet in self._inlets]
        self.inlets = [np.linalg.solve(self.vectors, inlet) for inlet in inlets]
        self.outlets = [inlet.conj().T @ self.vectors for inlet in inlets]

    def _sweep(self, frequencies: NDArray) -> list[NDArray]:
        """S, batch by batch."""
        found = []
        for start in range(0, len(frequencies), _BATCH):
            modes = Modes(self.device, frequencies[start : start + _BATCH])
            loads = -2j * np.concatenate([self.inlets[i] @ modes.channels[i] for i in self.device.sources], 2)
            found.append(_amplitudes(self.device, self.outlets, modes, self.solve(modes, loads)))
        return found

    def solve(self, modes: Modes, loads: NDArray) -> NDArray:
        """By Woodbury's identity, as the leads change a diagonal matrix by a low rank."""
        inverse = 1 / (self.values - modes.frequencies[:, None])[..., None]
        inlet = np.hstack(self.inlets)
        leak = -1j * np.concatenate(
            [root @ outlet for root, outlet in zip(modes.roots, self.outlets)], axis=1
        )
        small = np.eye(inlet.shape[1]) + (leak * inverse.mT) @ inlet
        free = inverse * loads
        return free - inverse * (inlet @ np.linalg.solve(small, leak @ free))

    def expanded(self, states: NDArray) -> NDArray:
        """From the model's coordinates (m, size, channels) to the unknowns."""
        columns = self.vectors @ np.concatenate(states, axis=1)
        whole = (self.basis @ columns.view(float)).view(complex) if self.is_real else self.basis @ columns
        return whole.reshape(len(whole), len(states), -1).swapaxes(0, 1)
