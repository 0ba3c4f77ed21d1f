"""The family for one packet on any mesh: polynomials that ride on its mean wavevector."""

from functools import partial
from math import comb, lgamma

import numpy as np

from ..basis import Polynomials
from ..dg.domain import Domain
from ..problem import Open, Problem
from ..survey import Subdivision
from .cost import Counts, seconds
from .design import Design, Family
from .guesses import Packet

_DEGREES = {2: range(2, 15), 3: range(2, 9)}
_HALVINGS = 6
# The shares of a cell's radius by which the packet may move in half a step.
_DRIFTS = 1.0, 0.5, 0.25, 0.12
# About so many cells deep is an absorbing layer.
_LAYER = 3


class Carried(Family):
    """On the `base` mesh, halved as often as need be."""

    def __init__(self, problem: Problem, base: Subdivision, packet: Packet, span: float) -> None:
        self.problem = problem
        self.base = base
        self.packet = packet
        self.span = span
        domain = Domain(base.of(problem))
        self.dim = domain.dim
        self.cells = len(domain.all_cells)
        self.kinds = len(np.unique(np.column_stack(domain.cell_keys(Polynomials(1))), axis=0))
        self.radius = float(np.max(domain.diameters(domain.all_cells))) / 2
        self.spread = float(np.linalg.norm(packet.spread)) / np.sqrt(self.dim)
        self.speed = 2 * float(packet.a.max() * (np.linalg.norm(packet.mean) + 2 * self.spread))

    @staticmethod
    def suits(problem: Problem, packet: Packet) -> bool:
        """Whether nothing inside the domain turns the packet, and the carrier is worth having."""
        uniform = not (problem.potential_term.varies or np.ptp(packet.potentials) or np.ptp(packet.a))
        return uniform and bool(np.linalg.norm(packet.mean) > np.linalg.norm(packet.spread))

    def design(self, error: float) -> Design | None:
        options = []
        for halvings in range(_HALVINGS):
            radius = self.radius / 2**halvings
            for drift in _DRIFTS:
                steps = int(np.ceil(self.speed * self.span / (2 * drift * radius)))
                swept = radius + self.speed * self.span / (2 * steps)
                fits = (n for n in _DEGREES[self.dim] if self._misfit(n, swept) * np.sqrt(steps) <= error)
                if degree := next(fits, None):
                    options.append((self._seconds(halvings, degree, steps), halvings, degree, steps))
        if not options:
            return None
        _, halvings, degree, steps = min(options)
        subdivision = self.base
        for _ in range(halvings):
            subdivision = subdivision.halved(np.ones(subdivision.topology.n_cells, bool))
        basis = Polynomials(degree, self.packet.mean)
        return Design(subdivision, basis, steps, partial(self._seconds, halvings, degree))

    def _misfit(self, degree: int, radius: float) -> float:
        """The first Chebyshev term that is left out, on average over a Gaussian spectrum."""
        return float(
            np.exp((degree + 1) * np.log(self.spread * radius / 2 + 1e-300) - lgamma(degree + 2) / 2)
        )

    def _seconds(self, halvings: int, degree: int, steps: int) -> float:
        is_open = any(isinstance(condition, Open) for condition in self.problem.boundary.values())
        across = self.cells ** (1 / self.dim) * 2**halvings + 2 * _LAYER * is_open
        n = comb(degree + self.dim, self.dim)
        counts = Counts(
            cells=(across,) * self.dim,
            kinds=self.kinds * (1 + (halvings > 0)) + is_open * 2 * _LAYER * (2 * _LAYER + self.dim),
            factors=(n,),
            functions=n,
            lanes=1,
            space=(degree / 2 + 4,) * self.dim,
            time=degree / 2 + 2,
        )
        return seconds(counts, steps)
