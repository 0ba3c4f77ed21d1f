"""The family for one free packet on any mesh: polynomials times the plane wave of its mean wavevector."""

from functools import partial
from math import comb, lgamma

import numpy as np

from ..basis import Polynomials
from ..dg.domain import Domain
from ..dg.sharing import Classes
from ..march.cost import LAYER_CELLS, Counts, compiled_seconds
from ..problem import Open, Problem
from ..survey import Subdivision
from ..survey.band import Packet
from .design import Design, DesignFamily

# The degrees that are tried in 2D and 3D, and the number of levels of uniform refinement.
_DEGREES = {2: range(2, 15), 3: range(2, 9)}
_HALVINGS = 6
# The distances by which the packet may move in half a step, as shares of a cell's radius. Each is tried.
_DRIFTS = 1.0, 0.5, 0.25, 0.12


class CarrierFamily(DesignFamily):
    """Proposes polynomials with a carrier on the `base` mesh, which is halved as often as needed."""

    def __init__(self, problem: Problem, base: Subdivision, packet: Packet, span: float) -> None:
        self.problem = problem
        self.base = base
        self.packet = packet
        self.span = span
        domain = Domain(base.of(problem))
        self.dim = domain.dim
        self.cells = len(domain.all_cells)
        self.kinds = len(Classes(*domain.cell_keys(Polynomials(1))).first)
        self.radius = float(np.max(domain.diameters(domain.all_cells))) / 2
        self.spread = float(np.linalg.norm(packet.spread)) / np.sqrt(self.dim)
        self.speed = 2 * float(
            domain.a(domain.all_cells).max() * (np.linalg.norm(packet.mean) + 2 * self.spread)
        )

    @staticmethod
    def suits(problem: Problem, packet: Packet) -> bool:
        """Whether the medium is uniform, and the packet's mean wavevector is larger than its spread."""
        domain = Domain(problem)
        potentials = domain.potential(np.asarray(domain.centres), domain.all_cells).real
        uniform = not (
            problem.potential_term.varies or np.ptp(potentials) or np.ptp(domain.a(domain.all_cells))
        )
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
        across = self.cells ** (1 / self.dim) * 2**halvings + 2 * LAYER_CELLS * is_open
        n = comb(degree + self.dim, self.dim)
        counts = Counts(
            cells=(across,) * self.dim,
            kinds=self.kinds * (1 + (halvings > 0))
            + is_open * 2 * LAYER_CELLS * (2 * LAYER_CELLS + self.dim),
            factors=(n,),
            functions=n,
            space=(degree / 2 + 4,) * self.dim,
            time=degree / 2 + 2,
        )
        return compiled_seconds(counts, steps)
