"""A Hamiltonian between leads, and the linear system that its scattering states solve.

Let B map the unknowns to the wave z at the leads' mouths; `leads` defines z, K and Γ. An incoming wave z
gives (H − E − iBᴴKB)ψ = −2iBᴴΓz, and the outgoing wave is Bψ − z. In modes that are scaled to carry equal
currents, the scattering matrix is S = −2i √Γ B (H − E − iBᴴKB)⁻¹ Bᴴ √Γ − 1.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._aliases import FaceNumbers, Scalar
from .._tracing import AnyArray, namespace, padded
from ..linalg import Pattern
from ..mesh.topology import Topology
from ..problem import Problem
from . import implicit
from .aliases import Frequencies
from .discretisation import Discretisation
from .hamiltonian import Hamiltonian
from .leads import Lead, mouths
from .modes import LeadModes, eigenmodes, most_open_modes
from .sparse import batch_for, solve_each

MouthWaves = Inexact[AnyArray, "... r columns"]
"""The wave Bψ at one lead's mouth, for each of some states."""
Result = TypeVar("Result")

# The matrix Bᴴ of one lead.
_Inlet = Inexact[AnyArray, "unknowns r"]


class ScatteredWaves(NamedTuple):
    """The response to the source's modes, each of which comes in with the current 2.

    The leading axes are those of the frequencies.

    Attributes:
        states: One column for each of the source's modes. Columns for the modes of other leads may follow.
        amplitudes: For each lead of the drain, its block of S.
        speeds: The group velocities of the source's modes, or None for `coordinate_modes`.
    """

    states: Complex[AnyArray, "... unknowns columns"]
    amplitudes: list[Complex[AnyArray, "... drain source"]]
    speeds: Float[AnyArray, "... source"] | None


class Device:
    """A Hamiltonian with leads attached to its open faces, on which it must have no terms of its own.

    `source` and `drain` name two of the mesh's boundaries. Each may consist of several leads.

    Attributes:
        pattern: The block pattern of H, followed by a block for each pair of cells at a lead's mouth.
        names: For each boundary that consists of whole mouths, the numbers of its leads.
        sources, drains: The numbers of the source's and the drain's leads. Without a `drain`, every lead is
            one.
        batch: The number of frequencies that are solved for at once.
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
        """The device of a problem that is already on the discretisation's mesh."""
        return cls(chosen.hamiltonian(refined, has_leads=True), source, drain)

    def most_open_modes(self, frequencies: Frequencies) -> tuple[int, ...]:
        """For each lead of a concrete device, the most modes that are open at any of the frequencies."""
        return tuple(most_open_modes(lead, frequencies) for lead in self.leads)

    def eigenmodes(
        self, frequencies: Float[AnyArray, "..."], counts: tuple[int, ...] | None = None
    ) -> list[LeadModes]:
        """The first `counts` eigenmodes of each lead, or by default all of them."""
        counts = counts or tuple(len(lead.operator) for lead in self.leads)
        return [eigenmodes(lead, frequencies, count) for lead, count in zip(self.leads, counts)]

    def system(
        self, frequencies: Float[AnyArray, "..."], modes: list[LeadModes]
    ) -> Complex[AnyArray, "... blocks n n"]:
        """The blocks of H − E − iBᴴKB at each of the frequencies."""
        n = self.blocks.shape[-1]
        diagonal = (np.arange(len(self.blocks)) < self.pattern.size)[:, None, None] * np.eye(n)
        parts = self.blocks - frequencies[..., None, None, None] * diagonal, self.self_energies(modes)
        return namespace(parts).concatenate(parts, axis=-3)

    def self_energies(self, modes: list[LeadModes]) -> Complex[AnyArray, "... blocks n n"]:
        """The blocks of −iBᴴKB, which come last in the `pattern`."""
        n, parts = self.blocks.shape[-1], []
        for lead, lead_modes in zip(self.leads, modes):
            coupling, batch = lead.coupling.reshape(len(lead.coupling), -1), lead_modes.root.shape[:-2]
            dense = -1j * coupling.conj().T @ lead_modes.root @ coupling
            dense = dense.reshape(*batch, len(lead.cells), n, len(lead.cells), n)
            parts.append(dense.swapaxes(-2, -3).reshape(*batch, -1, n, n))
        return namespace(parts).concatenate(parts, axis=-3)

    @cached_property
    def inlets(self) -> list[_Inlet]:
        """For each lead, the matrix Bᴴ."""

        def inlet(lead: Lead) -> _Inlet:
            placed = 1.0 * (np.arange(self.pattern.size)[:, None] == lead.cells)
            spread = namespace(lead.coupling).tensordot(placed, lead.coupling.conj().transpose(1, 2, 0), 1)
            return spread.reshape(self.unknowns, -1)

        return [inlet(lead) for lead in self.leads]

    def states(
        self, frequencies: Float[AnyArray, "..."], modes: list[LeadModes], leads: tuple[int, ...]
    ) -> Complex[AnyArray, "... unknowns modes"]:
        """The states that the modes of some `leads` feed, at concrete frequencies or at one traced one."""
        each = [-2j * self.inlets[i] @ modes[i].incoming for i in leads]
        system, sent = self.system(frequencies, modes), namespace(each).concatenate(each, axis=-1)
        return (solve_each if namespace(system, sent) is np else implicit.solve)(self.pattern, system, sent)

    def amplitudes(
        self, at_mouths: list[MouthWaves], modes: list[LeadModes]
    ) -> list[Complex[AnyArray, "... drain source"]]:
        """The block of S for each lead of the drain, given Bψ of the source's states in every lead."""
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

    def at_mouths(self, states: Inexact[AnyArray, "... unknowns columns"]) -> list[MouthWaves]:
        """For each lead, the wave Bψ at its mouth."""
        n = self.blocks.shape[-1]
        return [
            lead.coupling.reshape(len(lead.coupling), -1)
            @ states[..., (n * lead.cells[:, None] + np.arange(n)).ravel(), :]
            for lead in self.leads
        ]

    def scattered(
        self, frequencies: Float[AnyArray, "..."], modes: list[LeadModes], leads: tuple[int, ...]
    ) -> ScatteredWaves:
        """Solve for the states that some `leads` feed, and find S. The source's leads must come first."""
        states = self.states(frequencies, modes, leads)
        return self.scattered_from(modes, states, self.at_mouths(states))

    def scattered_from(
        self,
        modes: list[LeadModes],
        states: Complex[AnyArray, "... unknowns columns"],
        at_mouths: list[MouthWaves],
    ) -> ScatteredWaves:
        """The result of `scattered`, for states that have already been solved for."""
        of_source = sum(modes[i].incoming.shape[-1] for i in self.sources)
        amplitudes = self.amplitudes([own[..., :of_source] for own in at_mouths], modes)
        speeds = [own for i in self.sources if (own := modes[i].speeds) is not None]
        return ScatteredWaves(
            states, amplitudes, namespace(speeds).concatenate(speeds, axis=-1) if speeds else None
        )

    def at_each(self, function: Callable[[Scalar], Result], frequencies: Float[AnyArray, " m"]) -> Result:
        """Map a function over traced frequencies, in batches that can be solved together."""
        if len(frequencies) <= self.batch:
            return jax.vmap(function)(frequencies)
        # The batches are padded to equal sizes, so that the solve is compiled only once.
        count = -(-len(frequencies) // self.batch)
        batches = padded(frequencies, count * -(-len(frequencies) // count)).reshape(count, -1)
        found = jax.lax.map(jax.vmap(function), batches)
        return jax.tree.map(lambda a: a.reshape(batches.size, *a.shape[2:])[: len(frequencies)], found)


def in_batches(frequencies: Frequencies, most: int) -> list[Frequencies]:
    """Concrete frequencies in batches of about equal size, with at most that many in each."""
    return np.array_split(frequencies, -(-len(frequencies) // most))


def leads_by_name(topology: Topology, mouths: list[FaceNumbers]) -> dict[str, tuple[int, ...]]:
    """For each named boundary that consists of whole mouths, the numbers of its leads."""
    names = {}
    for name, named in topology.boundaries.items():
        chosen = tuple(i for i, faces in enumerate(mouths) if named[faces].all())
        if chosen and sum(len(mouths[i]) for i in chosen) == named.sum():
            names[name] = chosen
    return names


def leads_of(name: str, names: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The numbers of the leads of one named boundary. Raises if it is not made of leads."""
    if name not in names:
        raise ValueError(
            f"The boundary {name!r} must be open, and be the whole mouth of a lead. Give the problem "
            f"boundary={{{name!r}: Open(), …}}, or name another `source` or `drain`"
            + (f": the leads are {', '.join(map(repr, names))}." if names else ".")
        )
    return names[name]
