"""A reduced model of a concrete device, which gives its scattering states at many frequencies."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from .device import Device, Scattered
from .fronts import Inverse, hermitian_factors
from .implicit import times
from .modes import Modes, eigenpairs_of_squares
from .sparse import factored

FEW = 4
"""Up to so many frequencies are each solved for exactly."""
# At each of its frequencies, the model takes in so many closed modes of each lead, and so many derivatives.
_CLOSED = 4
_DERIVATIVES = 4
# Directions in which the model would gain less than this are left out.
_NEGLIGIBLE = 1e-9
# An open mode is reflected as if ψ′ = −ck ψ at the mouth. With this c, no round energy is a level of the box.
_IMPEDANCE = 0.618


class ReducedModel:
    """H on the span of the states at a few frequencies and their derivatives (a rational Krylov space).

    The leads stay exact, so thresholds cost nothing, and a Hermitian H keeps S unitary. The error of S is
    about the square of that of the states.

    Attributes:
        needs_states: Whether the states must be as accurate as S. If not, they only serve to estimate errors.
        basis, projected: Orthonormal columns that span that space, and H on them.
        values, inlet, outlet: The eigenvalues there of H with reflecting mouths, and all the leads' Bᴴ and B
            in the coordinates of their eigenvectors.
    """

    batch = 32
    """So many frequencies are worked on at once."""

    def __init__(self, device: Device, needs_states: bool) -> None:
        self.device = device
        self.needs_states = needs_states
        self.is_real = not any(map(np.iscomplexobj, (device.blocks, *device.inlets)))
        self.basis = np.zeros((device.unknowns, 0), float if self.is_real else complex)
        self.projected = self.basis[:0]
        # A frequency on one of the `values` would lose all digits. Under Neumann's condition round ones do.
        self._closing = 10 * _IMPEDANCE / np.ptp(device.hamiltonian.domain.topology.bounds, axis=0).max()
        # The factors of a few frequencies are kept, since a sweep over many usually follows.
        self._inverses: dict[float, Inverse] = {}

    def fit(self, frequencies: NDArray, counts: tuple[int, ...], accuracy: float) -> None:
        """Take in frequencies where the results last changed most, until that is less than the `accuracy`.

        `counts` are those of the open modes of each lead.
        """
        if len(frequencies) <= FEW:
            self._inverses = {own: self._inverse(own) for own in frequencies.tolist()}
            self._extend([self._krylov(own, counts, 0, 0) for own in self._inverses])
            return
        taken = list(self._inverses) or [frequencies.max()]
        modes = [self.device.own_modes(own, counts) for own in self._batches(frequencies)]
        self._extend([self._krylov(own, counts, _DERIVATIVES, _CLOSED) for own in taken])
        self._inverses = {}
        before = self._results(frequencies, modes)
        changes = abs(frequencies[:, None] - taken).min(1)
        while True:
            taken.append(frequencies[changes.argmax()])
            self._extend([self._krylov(taken[-1], counts, _DERIVATIVES, _CLOSED)])
            now = self._results(frequencies, modes)
            # The span has grown, and the earlier states have no part in its new directions.
            before = np.pad(before, [(0, 0), (0, now.shape[1] - before.shape[1]), (0, 0)])
            changes = np.linalg.norm(now - before, axis=(1, 2)) * ~np.isin(frequencies, taken)
            if not changes.max() > accuracy:
                break
            before = now
        self._rounded = self.basis if self.needs_states or not self.is_real else self.basis.astype(np.float32)

    def _batches(self, frequencies: NDArray) -> list[NDArray]:
        return np.array_split(frequencies, -(-len(frequencies) // self.batch))

    def _inverse(self, frequency: float) -> Inverse:
        """That of the system at one frequency, or of one that differs from it only on the open modes.

        Both take the open modes to the same span. If those are reflected, and do not leave, the system is
        Hermitian and mostly real, and is far quicker to factor.
        """
        device, own = self.device, np.array([frequency])
        modes = device.own_modes(own)
        if not device.hamiltonian.is_hermitian:
            factors = factored(device.pattern.to_scipy(device.system(own, modes)[0]))
            return lambda loads: factors.solve(loads + 0j)
        half = (1 + _IMPEDANCE * 1j) / 2
        reflecting = [m._replace(root=half * m.root - np.conj(half) * m.root.conj().mT) for m in modes]
        of_leads = device.self_energies(reflecting)[0]
        blocks = np.concatenate([device.blocks, of_leads.real if self.is_real else of_leads])
        return hermitian_factors(device.pattern.to_scipy_blocks(blocks), device.pattern.size, frequency).solve

    def _krylov(self, frequency: float, counts: tuple[int, ...], derivatives: int, closed: int) -> NDArray:
        """Columns that span the open modes' states at one frequency, their derivatives, and closed modes'."""
        device, solve = self.device, self._inverses.get(frequency) or self._inverse(frequency)
        ports = [
            inlet @ eigenpairs_of_squares(lead, np.array([frequency]))[1][0, :, : count + closed]
            for inlet, lead, count in zip(device.inlets, device.leads, counts)
        ]
        is_open = np.concatenate([np.arange(own.shape[1]) < count for own, count in zip(ports, counts)])
        solved = solve(np.hstack(ports))
        found = [_orthonormal(solved[:, is_open])]
        for _ in range(derivatives):
            block = solve(found[-1])
            found.append(_orthonormal(block - sum(own @ (own.conj().T @ block) for own in found)))
        return np.hstack([*found, solved[:, ~is_open] / np.linalg.norm(solved[:, ~is_open], axis=0)])

    def _extend(self, columns: list[NDArray]) -> None:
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
        right = self.basis.conj().T @ _times(device, new)
        lower = (
            right[:old].conj().T
            if h.is_hermitian
            else _times(device, new.conj(), True).T @ self.basis[:, :old]
        )
        self.projected = np.hstack([np.vstack([self.projected, lower]), right])
        outlet = np.vstack(device.at_mouths(self.basis))
        closed = self.projected + self._closing * outlet.conj().T @ outlet
        self.values, self.vectors = (np.linalg.eigh if h.is_hermitian else np.linalg.eig)(closed)
        self.inlet, self.outlet = np.linalg.solve(self.vectors, outlet.conj().T), outlet @ self.vectors

    def _results(self, frequencies: NDArray, modes: list[list[Modes]]) -> NDArray:
        """S, or else the source's states on the `basis`, each of norm 1 or 0."""
        found = []
        for own, own_modes in zip(self._batches(frequencies), modes):
            states, at_mouths = self._solved(own, own_modes, self.device.sources)
            if self.needs_states:
                found.append(states / (np.linalg.norm(states, axis=1, keepdims=True) + 1e-300))
            else:
                found.append(np.concatenate(self.device.amplitudes(at_mouths, own_modes), axis=1))
        return np.concatenate(found)

    def _solved(
        self, frequencies: NDArray, modes: list[Modes], leads: tuple[int, ...]
    ) -> tuple[NDArray, list[NDArray]]:
        """The states on the `basis`, and their Bψ in each lead.

        The leads act only through B, so the Green's function between their mouths gives all.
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

    def scattered(self, frequencies: NDArray, modes: list[Modes], leads: tuple[int, ...]) -> Scattered:
        """As `Device.scattered`. States that only serve for an estimate have single precision."""
        states, at_mouths = self._solved(frequencies, modes, leads)
        kind = np.result_type(self._rounded, np.complex64)
        columns = np.ascontiguousarray(states.transpose(1, 2, 0), kind).reshape(states.shape[1], -1)
        whole = self._rounded @ columns.view(self._rounded.dtype)
        states = np.moveaxis(whole.view(kind).reshape(len(whole), -1, len(frequencies)), -1, 0)
        return self.device.scattered_from(modes, states, at_mouths)


def _orthonormal(columns: NDArray) -> NDArray:
    return linalg.qr(columns, mode="economic", check_finite=False)[0]


def _times(device: Device, columns: NDArray, transposed: bool = False) -> NDArray:
    return times(device.hamiltonian.pattern, device.blocks, columns, transposed)
