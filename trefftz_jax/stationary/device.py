"""A Hamiltonian between leads, and the system that its scattering states solve.

With B the leads' couplings, a wave z that comes in gives (H − E − iBᴴKB)ψ = −2iBᴴΓz, and Bψ − z goes out.
In modes that are scaled to carry equal currents, the scattering matrix is S = −2i √Γ B (…)⁻¹ Bᴴ √Γ − 1.
"""

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace
from ..linalg import Pattern
from . import implicit
from .hamiltonian import Hamiltonian
from .leads import Lead, amplitudes, mouths, wavenumbers
from .sparse import solve_each

_ROUND_OFF = 1e-13


class Device:
    """The Hamiltonian's open faces must be free. `source` and `drain` name two of the mesh's boundaries.

    Attributes:
        pattern: That of H, and then a block for each pair of cells at a lead's mouth.
        sources, drains: The numbers of those leads.
    """

    def __init__(self, h: Hamiltonian, source: str, drain: str) -> None:
        self.leads = [Lead.at(h, faces) for faces in mouths(h.domain)]
        self.sources, self.drains = (self._named(h, name) for name in (source, drain))
        self.blocks = h.blocks()
        self.inner = h.pattern
        rows = np.concatenate([h.pattern.rows, *(lead.cells.repeat(len(lead.cells)) for lead in self.leads)])
        cols = np.concatenate(
            [h.pattern.cols, *(np.tile(lead.cells, len(lead.cells)) for lead in self.leads)]
        )
        self.pattern = Pattern(rows, cols, np.arange(len(rows)), h.pattern.positions)
        self.unknowns = self.pattern.size * self.blocks.shape[-1]

    def _named(self, h: Hamiltonian, name: str) -> list[int]:
        named = h.domain.topology.boundary(name)
        chosen = [i for i, lead in enumerate(self.leads) if named[lead.faces].all()]
        if not chosen or sum(len(self.leads[i].faces) for i in chosen) != named.sum():
            raise ValueError(
                f"The boundary {name!r} must be open, and be the whole mouth of a lead. Give the problem "
                f"boundary={{{name!r}: Open(), …}}, or name another `source` or `drain`."
            )
        return chosen

    def system(self, frequencies: AnyArray, roots: list[AnyArray]) -> AnyArray:
        """The blocks (…, ids, n, n) of H − E − iBᴴKB at the `frequencies` (…), given each lead's K."""
        n = self.blocks.shape[-1]
        diagonal = (np.arange(len(self.blocks)) < self.pattern.size)[:, None, None] * np.eye(n)
        parts = [self.blocks - frequencies[..., None, None, None] * diagonal]
        for lead, root in zip(self.leads, roots):
            coupling = lead.coupling.reshape(len(lead.coupling), -1)
            dense = -1j * coupling.conj().T @ root @ coupling
            dense = dense.reshape(*frequencies.shape, len(lead.cells), n, len(lead.cells), n)
            parts.append(dense.swapaxes(-2, -3).reshape(*frequencies.shape, -1, n, n))
        return namespace(parts).concatenate(parts, axis=-3)

    def inlet(self, number: int) -> AnyArray:
        """Bᴴ (unknowns, r) of one lead."""
        lead = self.leads[number]
        placed = np.arange(self.pattern.size)[:, None] == lead.cells
        inlet = namespace(lead.coupling).tensordot(1.0 * placed, lead.coupling.conj().transpose(1, 2, 0), 1)
        return inlet.reshape(self.unknowns, -1)

    def transmission(self, frequencies: AnyArray, by: str | None = None) -> tuple[AnyArray, AnyArray]:
        """T and the source's states (…, unknowns, r), at concrete frequencies (…) or at one that is traced.

        Any mode may be open, so all are sent in. `by` "component" or "channel", T is (…, drain, source).
        """
        waves = [lead.waves(frequencies) for lead in self.leads]
        inlets = {i: self.inlet(i) @ waves[i].amplitude for i in {*self.sources, *self.drains}}
        xp = namespace(waves, self.blocks)
        loads = -2j * xp.concatenate([inlets[i] for i in self.sources], axis=-1)
        system = self.system(frequencies, [own.root for own in waves])
        states = (solve_each if xp is np else implicit.solve)(self.pattern, system, loads)
        ends = np.cumsum([len(self.leads[i].operator) for i in self.sources])
        total: AnyArray = 0
        for j in self.drains:
            for i, own in zip(self.sources, xp.split(states, ends[:-1], axis=-1)):
                out = inlets[j].conj().mT @ own - (waves[i].is_open if i == j else 0)
                if by == "channel":
                    leaving = self.leads[j].channels(waves[j], leaving=True)
                    out = leaving.conj().mT @ out @ self.leads[i].channels(waves[i], leaving=False)
                shares = (out * out.conj()).real
                total = total + (shares.sum((-2, -1)) if by is None else shares)
        return total, states


class Modes:
    """Those of each of a concrete device's leads at some `frequencies` (m,), the most open first.

    Attributes:
        roots: K, (m, r, r).
        channels: The modes (m, r, c) times √k, for the c of them that are open at some frequency.
    """

    def __init__(self, device: Device, frequencies: NDArray) -> None:
        self.frequencies = frequencies
        self.vectors, self.roots, self.channels = [], [], []
        for lead in device.leads:
            if lead.drift is None:
                squares, vectors = _by_falling_squares(lead, frequencies)
                root = vectors * wavenumbers(squares)[:, None] @ vectors.conj().mT
                sizes = amplitudes(squares)
            else:
                root, amplitude, is_open = lead.waves(frequencies)
                sizes, vectors = (own[..., ::-1] for own in np.linalg.eigh(amplitude))
                sizes = sizes * (np.arange(sizes.shape[1]) < np.trace(is_open, 0, 1, 2).real[:, None] - 0.5)
            self.vectors.append(vectors)
            self.roots.append(root)
            self.channels.append((vectors * sizes[:, None])[..., : (sizes > 0).sum(1).max()])


def _by_falling_squares(lead: Lead, frequencies: NDArray) -> tuple[NDArray, NDArray]:
    """The eigenvalues (m, r) and eigenvectors (m, r, r) of M."""
    inverse_a, r = lead.inverse_a[0, 0], len(lead.operator)
    if abs(lead.inverse_a / inverse_a - np.eye(r)).max() > _ROUND_OFF:
        squares, vectors = np.linalg.eigh(lead.squares(frequencies))
    else:  # With one mass the modes are the same at every frequency.
        lowest, vectors = np.linalg.eigh(-lead.operator)
        squares = lowest + frequencies[:, None] * inverse_a
    return squares[:, ::-1], np.broadcast_to(vectors[..., ::-1], (*squares.shape, r))
