"""Resonances between flat leads with spin-orbit coupling, found from the leads' exact boundary condition.

An outgoing wave in such a lead may have a wavenumber that points inwards, and complex scaling would amplify
it. A resonance is instead found as an E at which H − E − iBᴴK(E)B is singular, with K continued from the real
axis. Newton's method solves for it, starting from the eigenvalues that this matrix has with K held fixed.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigs

from .._aliases import PerCell
from .._tracing import AnyArray, held_fixed, namespace, summed
from ..linalg import Pattern
from ..problem import Problem
from ..survey import Subdivision
from .aliases import ComplexScalar, Eigenvalues, LeadMatrix, MatrixBlocks, StateColumns, Tails, Vector
from .discretisation import Discretisation
from .hamiltonian import Hamiltonian
from .implicit import SPARE, Eigenpairs, by_callback, eigenpairs, times
from .leads import Lead, mouths
from .leaky import TooFewResonances
from .outgoing import without_gain
from .refinement import AIM, DiscreteProblem
from .riccati import outgoing_root, root_rate
from .sparse import factored

# Newton's method is tried from this many more starts than there are resonances to find: at first, and at
# most.
_STARTS = 8
_MOST_STARTS = 100
_MOST_STEPS = 25
# Newton's method has converged once its steps are below this fraction of the kinetic energy.
_CONVERGED = 1e-8
# Two of its results count as the same level if they differ by less than this fraction of the kinetic energy.
_SAME = 1e-7


class Wire(NamedTuple):
    """The matrix H − iBᴴK(E)B, for a Hamiltonian that has no terms on its open faces."""

    pattern: Pattern
    leads: list[Lead]
    blocks: Inexact[AnyArray, "blocks n n"]
    mean_potential: Float[AnyArray, " cells"]

    @classmethod
    def of(cls, h: Hamiltonian) -> "Wire":
        return cls(h.pattern, [Lead.at(h, faces) for faces in mouths(h.domain)], h.blocks(), h.mean_potential)

    def _self_energy(self, roots: list[LeadMatrix]) -> MatrixBlocks:
        """The blocks of the leads' self-energy −iBᴴKB, given each lead's K."""
        blocks = [
            -1j * lead.coupling[:, 0].conj().T @ k @ lead.coupling[:, 0] for lead, k in zip(self.leads, roots)
        ]
        cells = np.concatenate([lead.cells for lead in self.leads])
        return summed(namespace(blocks).stack(blocks), cells, len(self.blocks))

    def at(self, frequency: Inexact[AnyArray, ""]) -> tuple[MatrixBlocks, MatrixBlocks]:
        """The matrix's blocks at a complex frequency, and their derivatives with respect to the frequency."""
        roots = [outgoing_root(lead.squares(frequency), lead.spin_term) for lead in self.leads]
        rates = [
            root_rate(*held_fixed((k, lead.spin_term, lead.inverse_a))) for lead, k in zip(self.leads, roots)
        ]
        return self.blocks + self._self_energy(roots), self._self_energy(rates)

    def kinetic(self, value: complex, vector: Vector) -> float:
        """An estimate of the kinetic frequency of a normalised state."""
        return abs(
            value - (abs(vector) ** 2).reshape(len(self.mean_potential), -1).sum(1) @ self.mean_potential
        )

    def nearest(
        self, near: complex, n: int, guesses: Inexact[NDArray, " guesses"]
    ) -> tuple[Eigenvalues, StateColumns]:
        """Up to `n` resonances, the nearest first, and their vectors in columns."""
        frozen = self.pattern.to_scipy(self.at(np.array(near.real))[0])
        found: list[tuple[complex, NDArray]] = []
        random = np.random.default_rng(0)
        starts = [(guess, random.normal(size=frozen.shape[0]) + 0j) for guess in guesses]
        count, tried = n + _STARTS, 0
        while True:
            values, vectors = _nearest_pairs(frozen, near, count)
            for start in *starts, *zip(values[tried:], vectors.T[tried:]):
                if (root := self._converged(*start)) is not None and self._is_new(*root, found):
                    found.append(root)
            found.sort(key=lambda root: abs(root[0] - near))
            is_covered = len(found) >= n and 1.5 * abs(found[n - 1][0] - near) < abs(values[-1] - near)
            if is_covered or len(values) < count or count >= n + _MOST_STARTS:
                vectors = np.reshape([vector for _, vector in found[:n]], (-1, frozen.shape[0])).T
                return np.array([value for value, _ in found[:n]], complex), vectors
            starts, tried, count = [], count, min(2 * count, n + _MOST_STARTS)

    def _converged(self, value: complex, vector: Vector) -> tuple[complex, Vector] | None:
        """The resonance that is reached from a start, or None if the iteration does not converge.

        This is inverse iteration, which is Newton's method for the value and the vector together.
        """
        was_short = False
        for _ in range(_MOST_STEPS):
            blocks, rates = self.at(np.array(value))
            if not np.isfinite(rates).all():
                return None
            load = vector - times(self.pattern, rates, vector[:, None])[:, 0]
            image = factored(self.pattern.to_scipy(blocks), value).solve(load)
            step = np.vdot(image, vector) / np.vdot(image, image)
            value, vector = value + step, image / np.linalg.norm(image)
            is_short = abs(step) < _CONVERGED * self.kinetic(value, vector)
            if is_short and was_short:
                return value, vector
            was_short = is_short
        return None

    def _is_new(self, value: complex, vector: Vector, found: list[tuple[complex, Vector]]) -> bool:
        """Whether the vector is independent of those that have already been found for the same level."""
        level = [
            member for other, member in found if abs(other - value) < _SAME * self.kinetic(value, vector)
        ]
        return linalg.svdvals(np.stack([*level, vector]))[-1] > 1e-3


def _nearest_pairs(matrix: sparse.sparray, near: complex, count: int) -> tuple[Eigenvalues, StateColumns]:
    """Eigenvalues, the nearest first, and their vectors."""
    size = matrix.shape[0]
    if 4 * count > size:
        values, vectors = linalg.eig(matrix.toarray())
    else:
        # `near` may be an eigenvalue itself.
        shift = near + 1e-12j * abs(matrix.diagonal()).min()
        inverse = LinearOperator(matrix.shape, factored(matrix, shift).solve, dtype=complex)
        inverses, vectors = eigs(
            inverse, count, v0=np.random.default_rng(0).normal(size=size) + 0j, tol=1e-10
        )
        values = shift + 1 / inverses
    order = np.argsort(abs(values - near))[:count]
    return values[order], vectors[:, order]


class WireResonances(DiscreteProblem):
    """The `n` resonances nearest to `near` on one mesh. The `errors` are their states' squared L2 errors."""

    has_leads = True

    def __init__(
        self,
        problem: Problem,
        chosen: Discretisation,
        near: complex,
        n: int,
        tol: float,
        guesses: Inexact[NDArray, " guesses"],
    ) -> None:
        super().__init__(problem, chosen, None)
        h, wire = self.hamiltonian, Wire.of(self.hamiltonian)
        self.near, self.tol = near, tol
        values, self.vectors = wire.nearest(near, n, guesses)
        self.values = without_gain(h, values)
        if len(self.values) < n:
            raise TooFewResonances.of(n, near * problem.hbar, self.values * problem.hbar)
        scale = max(map(wire.kinetic, self.values, self.vectors.T))
        self.errors = self.state_errors(self.vectors.T.reshape(n, len(h.cells), -1), scale)
        self.allowed = (AIM * tol) ** 2
        self.frequency = self.values.real.max()

    def on(self, subdivision: Subdivision) -> "WireResonances":
        chosen = Discretisation(subdivision, self.degree)
        return WireResonances(self.problem, chosen, self.near, len(self.values), self.tol, self.values)

    @property
    def tails(self) -> Tails:
        return self.hamiltonian.column_tails(self.vectors)

    def settings(self) -> Discretisation:
        return self.discretisation.chosen_for(self.problem, self.tails)

    def report(self) -> None:
        if (error := np.sqrt(self.errors.sum())) > self.tol:
            self.warn_unconverged("The resonances", error, self.tol)


def traced_resonances(
    h: Hamiltonian, near: Complex[AnyArray, ""], n: int
) -> tuple[Eigenvalues, StateColumns]:
    """The `n` resonances of a traced H and their vectors, with derivatives. A missing one is NaN."""
    wire = Wire.of(h)

    places = [lead[:2] for lead in wire.leads]

    def search(
        numbers: list[tuple], blocks: MatrixBlocks, mean_potential: PerCell, near: ComplexScalar
    ) -> Eigenvalues:
        values = np.zeros(0)
        if np.isfinite(blocks).all():
            leads = [Lead(*place, *own) for place, own in zip(places, numbers)]
            values = Wire(h.pattern, leads, blocks, mean_potential).nearest(complex(near), n, np.zeros(0))[0]
        return np.append(values, np.full(n - len(values), np.nan))

    def find(blocks: MatrixBlocks, value: ComplexScalar) -> Eigenpairs:
        """The eigenpairs near `value` of the matrix whose K is held fixed at that resonance."""
        matrix = h.pattern.to_scipy(blocks)
        (values, right), (_, left) = (
            _nearest_pairs(operator, complex(value), 1 + SPARE) for operator in (matrix, matrix.T)
        )
        left = left @ np.linalg.pinv(right.T @ left, rcond=1e-10)
        return Eigenpairs(values, right, left, _SAME * abs(values - value).max())

    def followed(value: ComplexScalar) -> tuple[ComplexScalar, Vector]:
        """Give a resonance its derivative.

        E equals an eigenvalue λ of the matrix at E, so δE = δλ/(1 − ∂λ/∂E).
        """
        blocks, rates = wire.at(value)
        pairs = eigenpairs(find, h.pattern, 1, blocks, (value,))
        slope = held_fixed(pairs.left[:, 0] @ times(h.pattern, rates, pairs.right)[:, 0])
        value = value + (pairs.values[0] - held_fixed(pairs.values[0])) / (1 - slope)
        return value, eigenpairs(find, h.pattern, 1, wire.at(value)[0], (value,)).right[:, 0]

    result = jax.ShapeDtypeStruct((n,), complex)
    found = by_callback(
        search, result, [lead[2:] for lead in wire.leads], wire.blocks, wire.mean_potential, near
    )
    values, vectors = jax.vmap(followed)(found)
    return values, vectors.T
