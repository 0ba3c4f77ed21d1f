"""A Hamiltonian between leads, and the system that its scattering states solve.

With B the leads' couplings, a wave z that comes in gives (H − E − iBᴴKB)ψ = −2iBᴴKz, and Bψ − z goes out.
In modes that are scaled to carry equal currents, the scattering matrix is S = −2i √K B (…)⁻¹ Bᴴ √K − 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace
from ..linalg import Pattern
from . import implicit
from .hamiltonian import Hamiltonian
from .leads import Lead, amplitudes, mouths, of_matrix, wavenumbers


class Device:
    """The Hamiltonian's open faces must be free. `source` and `drain` name two of the mesh's boundaries.

    Attributes:
        pattern: That of H, and then a block for each pair of cells at a lead's mouth.
        sources, drains: The numbers of those leads.
    """

    def __init__(self, h: Hamiltonian, parts: int, source: str, drain: str) -> None:
        self.leads = [Lead.at(h, faces, parts) for faces in mouths(h.domain)]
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

    def transmission(
        self, frequency: Float[Array, ""]
    ) -> tuple[Float[Array, ""], Complex[Array, "unknowns modes"]]:
        """T and the source's states, for traced values. Any mode may be open, so all are sent in."""
        squares = [jnp.asarray(lead.squares(frequency)) for lead in self.leads]
        roots = [of_matrix(wavenumbers, square) for square in squares]
        inlets = {i: self.inlet(i) @ of_matrix(amplitudes, squares[i]) for i in {*self.sources, *self.drains}}
        loads = -2j * jnp.concatenate([inlets[i] for i in self.sources], axis=1)
        states = implicit.solve(self.pattern, self.system(frequency, roots), loads)
        ends = np.cumsum([len(squares[i]) for i in self.sources])
        total = jnp.zeros(())
        for j in self.drains:
            for i, own in zip(self.sources, jnp.split(states, ends[:-1], axis=1)):
                out = inlets[j].conj().T @ own - (of_matrix(_is_open, squares[i]) if i == j else 0)
                total += (out * out.conj()).real.sum()
        return total, states


def _is_open(squares: Array) -> Array:
    return jax.lax.stop_gradient(1.0 * (squares > 0))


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
            if np.ptp(lead.inverse_a):
                squares, vectors = np.linalg.eigh(lead.squares(frequencies))
            else:  # With one mass the modes are the same at every frequency.
                lowest, vectors = np.linalg.eigh(-lead.operator)
                squares = lowest + frequencies[:, None] * lead.inverse_a
            squares, vectors = (
                squares[:, ::-1],
                np.broadcast_to(vectors[..., ::-1], (*squares.shape, len(lead.operator))),
            )
            self.vectors.append(vectors)
            self.roots.append(vectors * wavenumbers(squares)[:, None] @ vectors.conj().mT)
            self.channels.append((vectors * amplitudes(squares)[:, None])[..., : (squares > 0).sum(1).max()])
