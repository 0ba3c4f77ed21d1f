"""The scattering states of a concrete 1D device at many frequencies, by static condensation.

A cell couples to its neighbour only through the value and the flux of each component at their common face.
These are called its *ports*. The cell's own unknowns are eliminated in favour of the ports, for all
frequencies at once, using the eigenvectors of its diagonal block. What remains is a recursion over small
matrices along the line. Like a direct solve, it keeps the relative accuracy of very weak tunnelling.

The m frequencies are on the last axis of the arrays here, because the matrices themselves are tiny.
"""

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import NDArray

from .aliases import Frequencies
from .device import Device, ScatteredWaves
from .modes import LeadModes

# If a frequency is closer to an eigenvalue of a cell's block than this fraction of the spacing of those
# eigenvalues, the elimination loses too many digits. That frequency is then solved for directly.
_NEAR_LEVEL = 1e-4
# A batch has at most this many frequencies, and its states at most this many coefficients.
_BATCH_FREQUENCIES = 800
_BATCH_COEFFICIENTS = 2**22


class CondensedLine:
    """A solver for the scattering states of any `Device` for which `suits` is true.

    Attributes:
        order: The numbers of the cells, from left to right.
        levels, vectors: The eigenpairs of each cell's diagonal block, (cells, n) and (cells, n, n).
        ports: The r ports of each cell's left face and then those of its right face, in the basis of its
            eigenvectors: (cells, n, 2r). The block that couples two neighbours is the product of their ports.
            At an open end, the ports are the coupling to the lead.
        ends: For each lead, 0 if it is at the left end and 1 if it is at the right.
        batch: The number of frequencies that are solved for at once.
    """

    @staticmethod
    def suits(device: Device) -> bool:
        """Whether the device's cells form one chain with two ends, and its H is Hermitian."""
        h = device.hamiltonian
        is_chain = h.domain.dim == 1 and h.domain.topology.outer.sum() == 2 and not h.domain.topology.periodic
        return is_chain and h.degree > 1 and h.is_hermitian

    def __init__(self, device: Device) -> None:
        self.device = device
        h, cells = device.hamiltonian, device.pattern.size
        self.order = np.argsort(h.pattern.positions[:, 0])
        place = np.argsort(self.order)
        self.levels, self.vectors = np.linalg.eigh(device.blocks[self.order])
        self.batch = int(np.clip(_BATCH_COEFFICIENTS // device.unknowns, 1, _BATCH_FREQUENCIES))

        rank = 2 * h.components
        rows, cols = place[h.pattern.rows], place[h.pattern.cols]
        rightwards = np.flatnonzero(cols == rows + 1)
        left, sizes, right = np.linalg.svd(device.blocks[rightwards[np.argsort(rows[rightwards])]])
        roots = np.sqrt(sizes[:, None, :rank])
        dtype = np.result_type(device.blocks, *device.inlets)
        ports = np.zeros((cells, self.levels.shape[1], 2, rank), dtype)
        ports[:-1, :, 1], ports[1:, :, 0] = left[..., :rank] * roots, right.conj().mT[..., :rank] * roots
        self.ends = [int(_is_at_right_end(device, lead.faces[0])) for lead in device.leads]
        for end, lead in zip(self.ends, device.leads):
            ports[-end, :, end, : h.components] = lead.coupling[:, 0].conj().T
        self.ports = self.vectors.conj().mT @ ports.reshape(cells, -1, 2 * rank)

    def scattered(
        self, frequencies: Frequencies, modes: list[LeadModes], leads: tuple[int, ...]
    ) -> ScatteredWaves:
        """The same result as `Device.scattered`."""
        with np.errstate(all="ignore"):
            inverses = 1 / (self.levels[..., None] - frequencies)
            forces = self._forces(inverses, *self._ends(modes, leads))
            cells, n, count = inverses.shape
            states = np.empty((cells, n, forces.shape[2] * count), complex)
            for j, cell in enumerate(self.order):
                on_vectors = _times(self.ports[j], forces[j]).reshape(n, -1, count) * inverses[j, :, None]
                states[cell] = _times(self.vectors[j], on_vectors)
        states = np.moveaxis(states.reshape(cells * n, -1, count), -1, 0)
        gaps = self.levels[:, 1 + self.device.hamiltonian.components] - self.levels[:, 0]
        is_near = (np.maximum(inverses.max(1), -inverses.min(1)) * gaps[:, None]).max(0) > 1 / _NEAR_LEVEL
        if (again := is_near | ~np.isfinite(forces).all((0, 1, 2))).any():
            own = [own.at(again) for own in modes]
            states[again] = self.device.states(frequencies[again], own, leads)
        return self.device.scattered_from(modes, states, self.device.at_mouths(states))

    def _ends(
        self, modes: list[LeadModes], leads: tuple[int, ...]
    ) -> tuple[Complex[NDArray, "2 r r m"], Complex[NDArray, "2 r modes m"]]:
        """At both ends, the lead's self-energy and the ports' loads."""
        rank, count = self.ports.shape[-1] // 2, len(modes[0].root)
        starts = np.cumsum([0, *(modes[i].incoming.shape[-1] for i in leads)])
        energies = np.zeros((2, rank, rank, count), complex)
        loads = np.zeros((2, rank, starts[-1], count), complex)
        for end, lead_modes in zip(self.ends, modes):
            energies[end, : rank // 2, : rank // 2] = -1j * np.moveaxis(lead_modes.root, 0, -1)
        for i, start, stop in zip(leads, starts, starts[1:]):
            loads[self.ends[i], : rank // 2, start:stop] = -2j * np.moveaxis(modes[i].incoming, 0, -1)
        return energies, loads

    def _forces(
        self,
        inverses: Float[NDArray, "cells n m"],
        energies: Complex[NDArray, "2 r r m"],
        loads: Complex[NDArray, "2 r modes m"],
    ) -> Complex[NDArray, "cells 2*r modes m"]:
        """The loads on each cell's ports. The cell's Green's function maps them to ψ.

        Everything to the left of a cell acts on its left ports as a load, minus a self-energy times the
        values of ψ there. A forward pass hands that load and self-energy from cell to cell. A backward pass
        then finds the values.
        """
        cells, n, width = self.ports.shape
        products = (self.ports.conj()[..., None] * self.ports[:, :, None]).reshape(cells, n, -1)
        greens = (products.mT @ inverses + 0j).reshape(cells, 2, width // 2, 2, width // 2, -1).swapaxes(2, 3)
        identity = np.eye(width // 2)[..., None]
        energy, load, steps = energies[0], loads[0], []
        for (left_left, left_right), (right_left, right_right) in greens:
            screening = _inverse(identity + _product(energy, left_left))
            driven, induced = _product(screening, load), _product(screening, _product(energy, left_right))
            # ψ on the right ports is `passed`, plus `response` times the force there.
            passed, response = _product(right_left, driven), right_right - _product(right_left, induced)
            steps.append((driven, induced, left_left, left_right))
            energy, load = -response, -passed
        on_right = _product(
            _inverse(identity + _product(energies[1], response)), loads[1] - _product(energies[1], passed)
        )
        forces = []
        for driven, induced, left_left, left_right in reversed(steps):
            on_left = driven - _product(induced, on_right)
            forces.append(np.concatenate([on_left, on_right]))
            on_right = -_product(left_left, on_left) - _product(left_right, on_right)
        return np.stack(forces[::-1])


def _is_at_right_end(device: Device, face: int) -> bool:
    topology = device.hamiltonian.domain.topology
    return topology.points[topology.face_nodes[face, 0, 0], 0] > topology.bounds.mean()


def _product(a: Complex[NDArray, "i j m"], b: Complex[NDArray, "j k m"]) -> Complex[NDArray, "i k m"]:
    """The products of m pairs of matrices."""
    total = a[:, 0, None] * b[0]
    for j in range(1, len(b)):
        total += a[:, j, None] * b[j]
    return total


def _inverse(a: Complex[NDArray, "r r m"]) -> Complex[NDArray, "r r m"]:
    """The inverses of m matrices. For r = 2 the closed form is far cheaper than m calls of LAPACK."""
    if len(a) > 2:
        return np.moveaxis(np.linalg.inv(np.moveaxis(a, -1, 0)), 0, -1)
    return np.array([[a[1, 1], -a[0, 1]], [-a[1, 0], a[0, 0]]]) * (
        1 / (a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0])
    )


def _times(matrix: Inexact[NDArray, "i j"], columns: Complex[NDArray, "j ..."]) -> Complex[NDArray, "i rest"]:
    """A matrix times a complex array. The trailing axes of the result are flattened."""
    columns = columns.reshape(len(columns), -1)
    return matrix @ columns if np.iscomplexobj(matrix) else (matrix @ columns.view(float)).view(complex)
