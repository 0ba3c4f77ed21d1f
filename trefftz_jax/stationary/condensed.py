"""The scattering states of a concrete line at many frequencies, by static condensation.

A cell meets its neighbour only through ψ and the flux of each component at their face. So its unknowns are
eliminated in favour of those *ports*, for all frequencies at once, by the eigenvectors of its own block.
What is left is a short recursion along the line. Like a direct solve, it keeps the digits of the faintest
tunnelling. Arrays have the frequencies on their last axis here, since the matrices are tiny.
"""

import numpy as np
from numpy.typing import NDArray

from .device import Device, Scattered
from .modes import Modes

# Within this share of the gap from a cell's own level, the elimination would lose too many digits.
_NEAR_LEVEL = 1e-4
# The most frequencies, and the most coefficients of their states, that are worked on at once.
_FREQUENCIES = 800
_COEFFICIENTS = 2**22


class CondensedLine:
    """For a `Device` that it `suits`.

    Attributes:
        order: The cells from left to right.
        levels, vectors: The eigenpairs of their own blocks, (cells, n) and (cells, n, n).
        ports: Those of each cell's left face and then of its right, on its eigenvectors: (cells, n, 2r). The
            block from a cell to the next is the product of their ports. At an open end, they are the lead's.
        ends: For each lead, 0 if it is at the left end and 1 if at the right.
        batch: So many frequencies are worked on at once.
    """

    @staticmethod
    def suits(device: Device) -> bool:
        """Whether its cells form one open chain, and its V is Hermitian."""
        h = device.hamiltonian
        is_chain = h.domain.dim == 1 and h.domain.topology.outer.sum() == 2 and not h.domain.topology.periodic
        return is_chain and h.degree > 1 and h.is_hermitian

    def __init__(self, device: Device) -> None:
        self.device = device
        h, cells = device.hamiltonian, device.pattern.size
        self.order = np.argsort(h.pattern.positions[:, 0])
        place = np.argsort(self.order)
        self.levels, self.vectors = np.linalg.eigh(device.blocks[self.order])
        self.batch = int(np.clip(_COEFFICIENTS // device.unknowns, 1, _FREQUENCIES))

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

    def scattered(self, frequencies: NDArray, modes: list[Modes], leads: tuple[int, ...]) -> Scattered:
        """As `Device.scattered`."""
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

    def _ends(self, modes: list[Modes], leads: tuple[int, ...]) -> tuple[NDArray, NDArray]:
        """At both ends, the lead's self-energy (2, r, r, m) and the loads (2, r, modes, m) on the ports."""
        rank, count = self.ports.shape[-1] // 2, len(modes[0].root)
        starts = np.cumsum([0, *(modes[i].incoming.shape[-1] for i in leads)])
        energies = np.zeros((2, rank, rank, count), complex)
        loads = np.zeros((2, rank, starts[-1], count), complex)
        for end, own in zip(self.ends, modes):
            energies[end, : rank // 2, : rank // 2] = -1j * np.moveaxis(own.root, 0, -1)
        for i, start, stop in zip(leads, starts, starts[1:]):
            loads[self.ends[i], : rank // 2, start:stop] = -2j * np.moveaxis(modes[i].incoming, 0, -1)
        return energies, loads

    def _forces(self, inverses: NDArray, energies: NDArray, loads: NDArray) -> NDArray:
        """What acts on each cell's ports, (cells, 2r, modes, m). Its Green's function turns that into ψ.

        On a cell's left ports acts a load, less a self-energy times ψ's values there. Both stand for all that
        lies to the left, and are handed on from cell to cell.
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


def _product(a: NDArray, b: NDArray) -> NDArray:
    """Of matrices (i, j, m) and (j, k, m)."""
    total = a[:, 0, None] * b[0]
    for j in range(1, len(b)):
        total += a[:, j, None] * b[j]
    return total


def _inverse(a: NDArray) -> NDArray:
    """Of matrices (r, r, m). A call of LAPACK for each would cost far more than the closed form."""
    if len(a) > 2:
        return np.moveaxis(np.linalg.inv(np.moveaxis(a, -1, 0)), 0, -1)
    return np.array([[a[1, 1], -a[0, 1]], [-a[1, 0], a[0, 0]]]) * (
        1 / (a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0])
    )


def _times(matrix: NDArray, columns: NDArray) -> NDArray:
    """A matrix (i, j) times a complex array (j, …), as (i, all the rest)."""
    columns = columns.reshape(len(columns), -1)
    return matrix @ columns if np.iscomplexobj(matrix) else (matrix @ columns.view(float)).view(complex)
