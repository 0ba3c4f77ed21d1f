"""A Hamiltonian between leads, and the system that its scattering states solve.

With B the leads' couplings, a wave z that comes in gives (H − E − iBᴴKB)ψ = −2iBᴴΓz, and Bψ − z goes out.
In modes that are scaled to carry equal currents, the scattering matrix is S = −2i √Γ B (…)⁻¹ Bᴴ √Γ − 1.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace, padded
from ..linalg import Pattern
from ..mesh.topology import Topology
from ..problem import Problem
from . import implicit
from .discretisation import Discretisation
from .hamiltonian import Hamiltonian
from .leads import Lead, mouths
from .modes import Modes, most_open_modes, own_modes
from .sparse import batch_for, solve_each


class Scattered(NamedTuple):
    """What some modes of the source give at some frequencies (…). Each comes in with the current 2.

    Attributes:
        states: (…, unknowns, modes). Those of other leads' modes may follow.
        amplitudes: For each of the drain's leads, its block (…, its modes, modes) of S.
        speeds: The group velocities (…, modes), if the modes are the leads' own.
    """

    states: AnyArray
    amplitudes: list[AnyArray]
    speeds: AnyArray | None


class Device:
    """The Hamiltonian's open faces must be free. `source` and `drain` name two of the mesh's boundaries.

    Attributes:
        pattern: That of H, and then a block for each pair of cells at a lead's mouth.
        names: The numbers of the leads of each boundary that is made of whole mouths.
        sources, drains: The numbers of those leads. If no `drain` is named, every lead is one.
        batch: So many frequencies are solved for together.
    """

    def __init__(self, h: Hamiltonian, source: str, drain: str | None) -> None:
        self.hamiltonian = h
        self.leads = [Lead.at(h, faces) for faces in mouths(h.domain)]
        self.names = leads_by_name(h.domain.topology, [lead.faces for lead in self.leads])
        self.sources = leads_of(source, self.names)
        self.drains = tuple(range(len(self.leads))) if drain is None else leads_of(drain, self.names)
        self.blocks = h.blocks()
        rows = np.concatenate([h.pattern.rows, *(lead.cells.repeat(len(lead.cells)) for lead in self.leads)])
        cols = np.concatenate(
            [h.pattern.cols, *(np.tile(lead.cells, len(lead.cells)) for lead in self.leads)]
        )
        self.pattern = Pattern(rows, cols, np.arange(len(rows)), h.pattern.positions)
        self.unknowns = self.pattern.size * self.blocks.shape[-1]
        self.batch = batch_for(self.unknowns)

    @classmethod
    def of(cls, refined: Problem, chosen: Discretisation, source: str, drain: str | None) -> "Device":
        """For a problem on the discretisation's own mesh."""
        return cls(chosen.hamiltonian(refined, has_leads=True), source, drain)

    def most_open_modes(self, frequencies: NDArray) -> tuple[int, ...]:
        """For each lead of a concrete device."""
        return tuple(most_open_modes(lead, frequencies) for lead in self.leads)

    def own_modes(self, frequencies: AnyArray, counts: tuple[int, ...] | None = None) -> list[Modes]:
        """So many of each lead's, or else all."""
        counts = counts or tuple(len(lead.operator) for lead in self.leads)
        return [own_modes(lead, frequencies, count) for lead, count in zip(self.leads, counts)]

    def system(self, frequencies: AnyArray, modes: list[Modes]) -> AnyArray:
        """The blocks (…, ids, n, n) of H − E − iBᴴKB at the `frequencies` (…)."""
        n = self.blocks.shape[-1]
        diagonal = (np.arange(len(self.blocks)) < self.pattern.size)[:, None, None] * np.eye(n)
        parts = self.blocks - frequencies[..., None, None, None] * diagonal, self.self_energies(modes)
        return namespace(parts).concatenate(parts, axis=-3)

    def self_energies(self, modes: list[Modes]) -> AnyArray:
        """The blocks of −iBᴴKB, which are the last of the `pattern`."""
        n, parts = self.blocks.shape[-1], []
        for lead, own in zip(self.leads, modes):
            coupling, batch = lead.coupling.reshape(len(lead.coupling), -1), own.root.shape[:-2]
            dense = -1j * coupling.conj().T @ own.root @ coupling
            dense = dense.reshape(*batch, len(lead.cells), n, len(lead.cells), n)
            parts.append(dense.swapaxes(-2, -3).reshape(*batch, -1, n, n))
        return namespace(parts).concatenate(parts, axis=-3)

    @cached_property
    def inlets(self) -> list[AnyArray]:
        """Bᴴ (unknowns, r) of each lead."""

        def inlet(lead: Lead) -> AnyArray:
            placed = 1.0 * (np.arange(self.pattern.size)[:, None] == lead.cells)
            spread = namespace(lead.coupling).tensordot(placed, lead.coupling.conj().transpose(1, 2, 0), 1)
            return spread.reshape(self.unknowns, -1)

        return [inlet(lead) for lead in self.leads]

    def states(self, frequencies: AnyArray, modes: list[Modes], leads: tuple[int, ...]) -> AnyArray:
        """Those (…, unknowns, modes) of some leads' modes, at concrete frequencies or at one traced one."""
        each = [-2j * self.inlets[i] @ modes[i].incoming for i in leads]
        system, sent = self.system(frequencies, modes), namespace(each).concatenate(each, axis=-1)
        return (solve_each if namespace(system, sent) is np else implicit.solve)(self.pattern, system, sent)

    def amplitudes(self, at_mouths: list[AnyArray], modes: list[Modes]) -> list[AnyArray]:
        """The blocks of S, from Bψ of the source's states in each lead."""
        xp = namespace(modes, at_mouths)
        blocks = []
        for j in self.drains:
            rows = modes[j].overlaps.shape[:-1]
            sent = [
                modes[j].overlaps if i == j else np.zeros((*rows, modes[i].incoming.shape[-1]))
                for i in self.sources
            ]
            blocks.append(modes[j].outgoing.conj().mT @ at_mouths[j] - xp.concatenate(sent, axis=-1))
        return blocks

    def at_mouths(self, states: AnyArray) -> list[AnyArray]:
        """Bψ (…, r, columns) in each lead, for states (…, unknowns, columns)."""
        n = self.blocks.shape[-1]
        return [
            lead.coupling.reshape(len(lead.coupling), -1)
            @ states[..., (n * lead.cells[:, None] + np.arange(n)).ravel(), :]
            for lead in self.leads
        ]

    def scattered(self, frequencies: AnyArray, modes: list[Modes], leads: tuple[int, ...]) -> Scattered:
        """With the states of some `leads`, of which the source's must come first."""
        states = self.states(frequencies, modes, leads)
        return self.scattered_from(modes, states, self.at_mouths(states))

    def scattered_from(self, modes: list[Modes], states: AnyArray, at_mouths: list[AnyArray]) -> Scattered:
        """The same, once the states and their Bψ are known."""
        of_source = sum(modes[i].incoming.shape[-1] for i in self.sources)
        amplitudes = self.amplitudes([own[..., :of_source] for own in at_mouths], modes)
        speeds = [own for i in self.sources if (own := modes[i].speeds) is not None]
        return Scattered(
            states, amplitudes, namespace(speeds).concatenate(speeds, axis=-1) if speeds else None
        )

    def at_each(self, function: Callable[[AnyArray], Any], frequencies: AnyArray) -> Any:
        """Map a function over traced frequencies (m,), as many at a time as can be solved together."""
        if len(frequencies) <= self.batch:
            return jax.vmap(function)(frequencies)
        # Equal batches, so that the program holds one copy of the work.
        count = -(-len(frequencies) // self.batch)
        batches = padded(frequencies, count * -(-len(frequencies) // count)).reshape(count, -1)
        found = jax.lax.map(jax.vmap(function), batches)
        return jax.tree.map(lambda a: a.reshape(batches.size, *a.shape[2:])[: len(frequencies)], found)


def leads_by_name(topology: Topology, mouths: list[NDArray]) -> dict[str, tuple[int, ...]]:
    """The numbers of the leads of each boundary that is made of whole mouths."""
    names = {}
    for name, named in topology.boundaries.items():
        chosen = tuple(i for i, faces in enumerate(mouths) if named[faces].all())
        if chosen and sum(len(mouths[i]) for i in chosen) == named.sum():
            names[name] = chosen
    return names


def leads_of(name: str, names: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    if name not in names:
        raise ValueError(
            f"The boundary {name!r} must be open, and be the whole mouth of a lead. Give the problem "
            f"boundary={{{name!r}: Open(), …}}, or name another `source` or `drain`"
            + (f": the leads are {', '.join(map(repr, names))}." if names else ".")
        )
    return names[name]
