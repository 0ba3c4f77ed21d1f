"""The ends of a line on which V and the mass no longer change.

A resonance's wave grows on its way out, and a reflection from far away, even by round-off, would come back
amplified. So on such *plains* the coordinate is scaled as in the layer, and the true wave is put back after.
"""

import numpy as np
from numpy.typing import NDArray

from ..dg.domain import Domain
from .hamiltonian import Hamiltonian

_FLAT = 1e-14


class Plains:
    """Those of a concrete domain.

    Attributes:
        cells: For each open end, its direction, and the cells of its plain from the inside outwards.
    """

    def __init__(self, h: Hamiltonian, enabled: bool) -> None:
        self.h = h
        domain = h.domain
        self.cells: list[tuple[int, NDArray]] = []
        if (
            not enabled
            or domain.dim > 1
            or domain.layer is None
            or domain.problem.vector_potential is not None
        ):
            return
        for (_, sign), _ in domain.layer.sides:
            inwards = domain.inside[np.argsort(-sign * np.asarray(domain.centres)[domain.inside, 0])]
            level = h.potential[inwards[0], 0]
            kinetic = h.a[inwards] / domain.diameters(inwards) ** 2
            flat = abs(h.potential[inwards] - level).max(1) <= _FLAT * (abs(level) + kinetic)
            same = flat & (h.a[inwards] == h.a[inwards[0]]) & _adjoin(domain, inwards)
            if count := same.argmin():
                self.cells.append((sign, inwards[:count][::-1]))

    @property
    def scaled(self) -> NDArray:
        """The mask (cells, d) of the plains."""
        mask = np.zeros((len(self.h.cells), self.h.domain.dim), bool)
        for _, cells in self.cells:
            mask[cells] = True
        return mask

    def restored(self, values: NDArray, vectors: NDArray, angle: float) -> NDArray:
        """The `vectors` (unknowns, m) of those eigenvalues, with the outgoing wave on the plains."""
        h = self.h
        vectors = vectors.reshape(len(h.cells), -1, len(values)).copy()
        for sign, cells in self.cells:
            inward = -sign * h.domain.diameters(cells[:1])[:, None, None] / 2
            start = h.polynomials.values(cells[:1], inward) @ vectors[cells[0]] / np.exp(0.5j * angle)
            # Of the two roots, that one goes out which decays on the scaled line.
            k = np.sqrt((values - h.potential[cells[0], 0]) / h.a[cells[0]])
            k *= np.sign((k * np.exp(1j * angle)).imag)
            offsets = h.rule.points[cells]
            distances = sign * (h.domain.place(cells, offsets) - h.domain.place(cells[:1], inward))
            waves = start * np.exp(1j * k * distances)
            vectors[cells] = h.polynomials.values(cells, offsets).mT @ (
                h.rule.weights[cells, :, None] * waves
            )
        return vectors.reshape(-1, len(values))


def _adjoin(domain: Domain, cells: NDArray) -> NDArray:
    """Whether each of some cells in a row touches the one before."""
    gaps = abs(np.diff(np.asarray(domain.centres)[cells, 0]))
    widths = domain.diameters(cells)
    return np.append(True, gaps <= (0.5 + 1e-6) * (widths[1:] + widths[:-1]))
