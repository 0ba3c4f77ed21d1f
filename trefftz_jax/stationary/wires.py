"""Resonances between flat leads with spin-orbit coupling, from the leads' exact condition.

A wave may leave such a lead against its wavenumber, and complex scaling would amplify it. A resonance is then
an E at which H − E − iBᴴK(E)B is singular, with K continued from the real axis. Newton's method finds it,
from the eigenvalues that this matrix has if K is frozen.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigs

from .._tracing import AnyArray, held_fixed, namespace, summed
from ..linalg import Pattern
from ..problem import Problem
from ..survey import Subdivision
from .discretisation import Discretisation
from .hamiltonian import Hamiltonian
from .implicit import SPARE, Pairs, by_callback, eigenpairs, times
from .leads import Lead, mouths
from .leaky import TooFew
from .outgoing import without_gain
from .refinement import AIM, Trial
from .riccati import outgoing_root, root_rate
from .sparse import factored

# So many more starts than resonances are tried at first, and at most.
_STARTS = 8
_MOST_STARTS = 100
_MOST_STEPS = 25
# In units of the kinetic energy: Newton's method has converged, and two of its results are one.
_CONVERGED = 1e-8
_SAME = 1e-7


class Wire(NamedTuple):
    """The matrix H − iBᴴK(E)B, from a Hamiltonian whose open faces are free."""

    pattern: Pattern
    leads: list[Lead]
    blocks: AnyArray
    means: AnyArray

    @classmethod
    def of(cls, h: Hamiltonian) -> "Wire":
        return cls(h.pattern, [Lead.at(h, faces) for faces in mouths(h.domain)], h.blocks(), h.means)

    def _leak(self, roots: list[AnyArray]) -> AnyArray:
        """The blocks of −iBᴴKB."""
        own = [
            -1j * lead.coupling[:, 0].conj().T @ k @ lead.coupling[:, 0] for lead, k in zip(self.leads, roots)
        ]
        cells = np.concatenate([lead.cells for lead in self.leads])
        return summed(namespace(own).stack(own), cells, len(self.blocks))

    def at(self, frequency: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Its blocks at a complex frequency, and their derivatives with respect to that."""
        roots = [outgoing_root(lead.squares(frequency), lead.drift) for lead in self.leads]
        rates = [
            root_rate(*held_fixed((k, lead.drift, lead.inverse_a))) for lead, k in zip(self.leads, roots)
        ]
        return self.blocks + self._leak(roots), self._leak(rates)

    def kinetic(self, value: complex, vector: NDArray) -> float:
        """About the kinetic frequency of a state of norm 1."""
        return abs(value - (abs(vector) ** 2).reshape(len(self.means), -1).sum(1) @ self.means)

    def nearest(self, near: complex, n: int, guesses: NDArray) -> tuple[NDArray, NDArray]:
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
                vectors = np.reshape([own for _, own in found[:n]], (-1, frozen.shape[0])).T
                return np.array([value for value, _ in found[:n]], complex), vectors
            starts, tried, count = [], count, min(2 * count, n + _MOST_STARTS)

    def _converged(self, value: complex, vector: NDArray) -> tuple[complex, NDArray] | None:
        """By inverse iteration, which is Newton's method for the value and the vector together."""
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

    def _is_new(self, value: complex, vector: NDArray, found: list[tuple[complex, NDArray]]) -> bool:
        level = [own for other, own in found if abs(other - value) < _SAME * self.kinetic(value, vector)]
        return linalg.svdvals(np.stack([*level, vector]))[-1] > 1e-3


def _nearest_pairs(matrix: sparse.sparray, near: complex, count: int) -> tuple[NDArray, NDArray]:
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


class WireResonances(Trial):
    """The `n` resonances nearest to `near`. The errors are the squares of those of their states."""

    has_leads = True

    def __init__(
        self, problem: Problem, chosen: Discretisation, near: complex, n: int, tol: float, guesses: NDArray
    ) -> None:
        super().__init__(problem, chosen, None)
        h, wire = self.hamiltonian, Wire.of(self.hamiltonian)
        self.near, self.tol = near, tol
        values, self.vectors = wire.nearest(near, n, guesses)
        self.values = without_gain(h, values)
        if len(self.values) < n:
            raise TooFew.of(n, near * problem.hbar, self.values * problem.hbar)
        scale = max(map(wire.kinetic, self.values, self.vectors.T))
        self.errors = self.state_errors(self.vectors.T.reshape(n, len(h.cells), -1), scale)
        self.allowed = (AIM * tol) ** 2
        self.frequency = self.values.real.max()

    def on(self, subdivision: Subdivision) -> "WireResonances":
        chosen = Discretisation(subdivision, self.degree)
        return WireResonances(self.problem, chosen, self.near, len(self.values), self.tol, self.values)

    @property
    def tails(self) -> NDArray:
        return self.hamiltonian.column_tails(self.vectors)

    def settings(self) -> Discretisation:
        return self.discretisation.chosen_for(self.problem, self.tails)

    def report(self) -> None:
        if (error := np.sqrt(self.errors.sum())) > self.tol:
            self.complain("The resonances", error, self.tol)


def traced_resonances(h: Hamiltonian, near: AnyArray, n: int) -> tuple[AnyArray, AnyArray]:
    """The values and vectors, with derivatives. A resonance that is missing is NaN."""
    wire = Wire.of(h)

    places = [lead[:2] for lead in wire.leads]

    def search(numbers: list[tuple], blocks: NDArray, means: NDArray, near: NDArray) -> NDArray:
        values = np.zeros(0)
        if np.isfinite(blocks).all():
            leads = [Lead(*place, *own) for place, own in zip(places, numbers)]
            values = Wire(h.pattern, leads, blocks, means).nearest(complex(near), n, np.zeros(0))[0]
        return np.append(values, np.full(n - len(values), np.nan))

    def find(blocks: NDArray, value: NDArray) -> Pairs:
        """Of the matrix whose K is frozen at that resonance."""
        matrix = h.pattern.to_scipy(blocks)
        (values, right), (_, left) = (
            _nearest_pairs(own, complex(value), 1 + SPARE) for own in (matrix, matrix.T)
        )
        left = left @ np.linalg.pinv(right.T @ left, rcond=1e-10)
        return Pairs(values, right, left, _SAME * abs(values - value).max())  # type: ignore[arg-type]

    def followed(value: AnyArray) -> tuple[AnyArray, AnyArray]:
        """E is the eigenvalue λ of the matrix at E. So it moves by λ's change over 1 − ∂λ/∂E."""
        blocks, rates = wire.at(value)
        pairs = eigenpairs(find, h.pattern, 1, blocks, (value,))
        slope = held_fixed(pairs.left[:, 0] @ times(h.pattern, rates, pairs.right)[:, 0])
        value = value + (pairs.values[0] - held_fixed(pairs.values[0])) / (1 - slope)
        return value, eigenpairs(find, h.pattern, 1, wire.at(value)[0], (value,)).right[:, 0]

    result = jax.ShapeDtypeStruct((n,), complex)
    found = by_callback(search, result, [lead[2:] for lead in wire.leads], wire.blocks, wire.means, near)
    values, vectors = jax.vmap(followed)(found)
    return values, vectors.T
