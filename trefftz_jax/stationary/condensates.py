"""A ground state on one mesh, with its error estimate.

The state is either found on the mesh by minimising the energy, or projected onto it from a sine series.
"""

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray

from .._tracing import replaced
from ..exceptions import ConvergenceWarning, warn
from ..mesh.compare import place
from ..mesh.locate import locate
from ..problem import Problem
from ..survey import Subdivision
from .coefficients import check_hermitian
from .descent import Minimum, minimum
from .discretisation import Discretisation
from .hamiltonian import Hamiltonian, kinetic_scale
from .mean_field import Densities, MeanField, Probability, PsiParts, RealCoefficients
from .refinement import AIM, DiscreteProblem
from .sines import SineSeries
from .starts import linear_start

# The minimisation stops once its steps are below this fraction of the tolerance (a heuristic).
_ITERATION_SHARE = 0.01
# A heuristic test for collapse: the state's energy must keep falling as it is compressed by these factors.
_COMPRESSIONS = np.geomspace(1, 1e6, 25)
# The test only counts while the state's estimated error is above this.
_UNRESOLVED = 3e-3
# The collapse is reported once the test has been met on this many successive meshes.
_COLLAPSING_MESHES = 3


class DiscreteGroundState(DiscreteProblem):
    """A ground state on one mesh. Its `errors` are squared L2 errors, relative to its probability.

    Attributes:
        coefficients: Those of the state in the Hamiltonian's basis.
        chemical_potential: μ/ħ, for each group of components that has its own probability.
        energy, kinetic: The total and the kinetic energy per unit of probability, divided by ħ.
        collapses: On how many successive meshes, up to this one, the state has met the test for collapse.
    """

    coefficients: Inexact[NDArray, "cells n"]
    chemical_potential: Float[NDArray, " groups"]
    energy: float
    kinetic: float
    tol: float
    collapses = 0

    def report(self) -> None:
        """Warn unless the state meets the tolerance."""
        if (error := np.sqrt(self.errors.sum())) > self.tol:
            self.warn_unconverged("The ground state", error, self.tol)


class ProjectedGroundState(DiscreteGroundState):
    """The L2 projection of a `SineSeries` onto the polynomials of one mesh."""

    def __init__(self, problem: Problem, chosen: Discretisation, series: SineSeries, tol: float) -> None:
        super().__init__(problem, chosen, None)
        h = self.hamiltonian
        self.series, self.tol = series, tol
        self.chemical_potential = np.array([series.chemical_potential])
        self.energy, self.kinetic = series.energy, series.kinetic
        psi, u = series.at(h.points)[..., None], h.polynomials.values(h.cells, h.rule.points)
        c = u.mT @ (h.rule.weights[..., None] * psi)
        self.coefficients = c[..., 0]
        # The series already resolves V, so no cell needs halving for a feature of V that it might hide.
        self.frequency = -np.inf
        size = np.linalg.norm(series.coefficients)
        misfits = (h.rule.weights * (psi - u @ c)[..., 0] ** 2).sum(1) / size**2
        # A narrow part of the state may lie between the points of a large cell's rule.
        missed = (1 - np.linalg.norm(c) / size) ** 2 * h.rule.weights.sum(1) / h.rule.weights.sum()
        self.errors = misfits + missed
        self.allowed = (AIM * tol) ** 2

    def finer(self) -> Subdivision:
        """The next mesh. In a 3D box the nodes of each axis are redistributed according to the errors.

        Halving is avoided there, since it would multiply the number of cells by eight.
        """
        topology, whole = self.subdivision.topology, Subdivision(self.subdivision.original)
        if topology.dim < 3 or whole.topology.n_cells > 1 or self.errors.sum() <= self.allowed:
            return super().finer()
        assert topology.axes is not None
        errors, axes = self.errors.reshape([len(nodes) - 1 for nodes in topology.axes]), []
        for axis, nodes in enumerate(topology.axes):
            rows = np.moveaxis(errors, axis, 0).sum((1, 2))
            parts = ((len(rows) * rows / self.allowed) ** (0.5 / (self.degree + 1))).clip(0.7, 2)
            passed = np.append(0, parts.cumsum())
            count = max(int(np.ceil(passed[-1])), len(nodes))
            axes.append(np.interp(np.linspace(0, passed[-1], count + 1), passed, nodes))
        return whole.on_axes(axes)

    def on(self, subdivision: Subdivision) -> "ProjectedGroundState":
        return ProjectedGroundState(
            self.problem, Discretisation(subdivision, self.degree), self.series, self.tol
        )


class MinimisedGroundState(DiscreteGroundState):
    """The `minimum` of the energy on one mesh, starting from the state on a `coarser` one if there is one."""

    def __init__(
        self,
        problem: Problem,
        chosen: Discretisation,
        probability: Probability,
        tol: float,
        coarser: DiscreteGroundState | None = None,
    ) -> None:
        super().__init__(problem, chosen, tol, coarser)
        h = self.hamiltonian
        check_hermitian(h.coefficients.potential)
        self.tol = tol
        self.field = field = MeanField.of(h, probability)
        self.collapses = coarser.collapses if coarser else 0
        if coarser is None:
            start, self.kinetic = linear_start(field, h.pattern, *h.scales)
        else:
            start, self.kinetic = field.as_real(_projected_onto(coarser, h)), coarser.kinetic
        self.descend(start)

    def started_from(self, start: RealCoefficients) -> "MinimisedGroundState":
        """The minimum on the same mesh that is reached from other coefficients."""
        other = replaced(self, collapses=0)
        other.descend(start)
        return other

    def descend(self, start: RealCoefficients) -> None:
        """Minimise the energy from `start`, and store the state and its error estimate."""
        h, field = self.hamiltonian, self.field
        total = field.probability.sum()

        def accuracy(c: RealCoefficients) -> float:
            """The iteration need not be much more accurate than the mesh is."""
            return _ITERATION_SHARE * max(self.tol, float(h.tails(field.as_complex(c).reshape(-1, 1))))

        self.minimum = checked_minimum(minimum(field, h.pattern, start, accuracy, self.kinetic))
        c, self.chemical_potential = self.minimum[:2]
        self.coefficients = field.as_complex(c)
        psi, density = field.sampled(c)
        self.energy = field.energy(h.pattern, c) / total
        self.kinetic = max(
            self.energy - (field.interaction(density) + _potential_energy(h, psi)) / total,
            kinetic_scale(self.problem),
        )
        # Where repulsion balances the trap, ψ does not oscillate even though μ is far above V.
        screening = field.potential(density).max((0, 2)).clip(0)
        self.frequency = (self.chemical_potential - screening).max()
        self.errors = self.state_errors(field.as_complex(field.relative(c))[None], self.kinetic)
        self.allowed = (AIM * self.tol) ** 2
        self.collapses = (1 + self.collapses) * self._is_collapsing(density)
        if self.collapses >= _COLLAPSING_MESHES:
            where = place(h.points.reshape(-1, h.domain.dim)[density.sum(1).argmax()])
            raise ValueError(
                f"There is no ground state: the attraction makes ψ collapse to a point near {where}, and the "
                "energy falls without bound. Lower `probability`, or weaken the nonlinearity."
            )

    def _is_collapsing(self, density: Densities) -> bool:
        """Whether an unresolved state would keep losing energy if it were compressed.

        Compression by a factor s multiplies the kinetic energy by s², and the density by sᵈ.
        """
        if self.errors.sum() < _UNRESOLVED**2:
            return False
        before, kinetic = np.inf, self.kinetic * self.field.probability.sum()
        for s in _COMPRESSIONS:
            volume = s**-self.domain.dim
            with np.errstate(all="ignore"):
                energy = kinetic * s**2 + volume * self.field.interaction(density / volume)
            if energy >= before:
                return False
            before = energy
        return True

    def on(self, subdivision: Subdivision) -> "MinimisedGroundState":
        chosen = Discretisation(subdivision, self.degree)
        return MinimisedGroundState(self.problem, chosen, self.field.probability, self.tol, self)

    def report(self) -> None:
        super().report()
        if self.minimum.step > self.tol >= np.sqrt(self.errors.sum()):
            warn(
                ConvergenceWarning(
                    f"The ground state still moved by {self.minimum.step:.1e} in the last step, which is "
                    f"over tol = {self.tol:g}. Its energy hardly changes along some path, as for a vortex or "
                    "a soliton that nothing holds in place. Break that symmetry, or raise `tol`."
                )
            )


def _projected_onto(coarser: DiscreteGroundState, finer: Hamiltonian) -> Inexact[NDArray, "cells n"]:
    """The coefficients of the coarser state, projected onto the cells of a finer Hamiltonian."""
    points, domain = finer.points, coarser.domain
    parents = locate(domain.mesh, points[finer.cells, finer.rule.weights.argmax(1)]).clip(0)
    functions = coarser.hamiltonian.polynomials.values(parents, points - domain.centres[parents, None])
    psi = functions @ coarser.coefficients[parents].reshape(len(parents), finer.components, -1).mT
    tests = finer.polynomials.values(finer.cells, finer.rule.points).conj().mT
    return (tests @ (finer.rule.weights[..., None] * psi)).mT.reshape(len(parents), -1)


def _potential_energy(h: Hamiltonian, parts: PsiParts) -> float:
    """⟨ψ, Vψ⟩/ħ, from the parts that `MeanField.sampled` gives."""
    psi = parts[:, 0] + 1j * parts[:, 1:].sum(1)
    terms = (psi[:, j].conj() * entry * psi[:, k] for (j, k), entry in h.coefficients.potential.items())
    return (h.rule.weights * sum(terms)).sum().real


def checked_minimum(found: Minimum) -> Minimum:
    """The minimum, or an error if the iteration met a nonlinear term that is not finite."""
    if np.isnan(found.step):
        raise ValueError(
            "The f of Nonlinear is NaN or infinite at this state's densities. Give a finite one."
        )
    return found
