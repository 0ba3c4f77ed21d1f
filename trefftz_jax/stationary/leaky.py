"""Finds the resonances on one mesh: the eigenvalues of the complex-scaled H that the layers do not affect.

Complex scaling turns the continuous spectrum into rows of eigenvalues below the real axis. Unlike resonances,
these move when the angle of the scaling changes, and their states reach the wall behind the layer.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import NDArray
from scipy import linalg
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from .._tracing import AnyArray, take
from ..dg.absorbing import ANGLE
from ..linalg import Pattern
from ..problem import Problem
from .aliases import Eigenvalues, StateColumns
from .coefficients import asymmetries
from .hamiltonian import Hamiltonian
from .sparse import factored

# Three complex steps of the angle, whose difference quotients give a derivative to third order.
_ANGLE_STEPS = 1e-3 * np.exp(2j * np.pi * np.arange(3) / 3)
# Heuristic tests for a resonance. It has less than this fraction of its weight in the outer half of a layer.
_OUTER_WEIGHT = 1e-2
# Its derivative with respect to the angle is below this fraction of its width, or below the next fraction of
# its kinetic energy.
_SHIFT_PER_WIDTH = 0.1
_SHIFT_PER_KINETIC = 1e-4
# An eigenvalue whose condition number is above this is dominated by round-off.
_ILL_CONDITIONED = 1e9
# Up to this many unknowns, all eigenvalues may be computed by a dense method.
_DENSE = 1000
# Otherwise, at most this many are computed beyond the number that was asked for.
_MOST_SPARE = 300


class ScaledHamiltonian(NamedTuple):
    """The arrays of a complex-scaled Hamiltonian that the search needs, in a form that a callback can take.

    Attributes:
        rates: The derivatives of the `blocks` with respect to the angle.
        outer: Which cells lie in the outer half of a layer.
        fastest: The highest kinetic frequency that any cell resolves. Eigenvalues beyond it are artefacts of
            the mesh.
        is_symmetric: Whether H is its own transpose.
    """

    blocks: Complex[AnyArray, "blocks n n"]
    rates: Complex[AnyArray, "blocks n n"]
    mean_potential: Float[AnyArray, " cells"]
    outer: Bool[AnyArray, " cells"]
    fastest: Float[AnyArray, ""]
    is_symmetric: Bool[AnyArray, ""]

    @classmethod
    def of(cls, h: Hamiltonian) -> "ScaledHamiltonian":
        blocks = h.blocks() + 0j
        layer = h.domain.layer
        inside = h.domain.inside
        fastest = (take(h.largest_a, inside) * (2 * h.degree / h.domain.diameters(inside)) ** 2).max()
        is_symmetric = np.bool_(has_real_kinetic_energy(h.domain.problem))
        for differs in asymmetries(h.coefficients.potential, conjugated=False).values():
            is_symmetric = ~differs & is_symmetric
        if layer is None:
            return cls(
                blocks, 0 * blocks, h.mean_potential, np.zeros(len(h.cells), bool), fastest, is_symmetric
            )
        topology = h.domain.topology
        beyond = [
            sign * (topology.bounds[int(sign > 0), axis] - topology.centres[:, axis]) < sum(widths) / 2
            for (axis, sign), widths in layer.sides
        ]
        rates = sum((h.blocks(ANGLE + turn) - blocks) / turn for turn in _ANGLE_STEPS) / len(_ANGLE_STEPS)
        return cls(blocks, rates, h.mean_potential, np.any(beyond, axis=0), fastest, is_symmetric)


def has_real_kinetic_energy(problem: Problem) -> bool:
    """Whether the kinetic energy is real, as it is without a field, a Bloch phase and spin-orbit coupling."""
    return problem.vector_potential is None and problem.bloch is None and problem.spin_orbit is None


class ResonancePairs(NamedTuple):
    """Resonances, the nearest first, with `right` and `left` vectors in columns such that leftᵀ right = 1.

    Attributes:
        angle_shifts: The size of each one's derivative with respect to the angle, which estimates its error
            from the layers.
        scales: Their kinetic frequencies.
        searched: How many eigenvalues must be computed to find them again.
    """

    values: Complex[NDArray, " m"]
    right: Complex[NDArray, "unknowns m"]
    left: Complex[NDArray, "unknowns m"]
    angle_shifts: Float[NDArray, " m"]
    scales: Float[NDArray, " m"]
    searched: int


class TooFewResonances(ValueError):
    """Fewer resonances were found than were asked for."""

    @classmethod
    def of(cls, n: int, near: complex, energies: Complex[NDArray, " m"]) -> "TooFewResonances":
        found = ", ".join(f"{energy:.6g}" for energy in energies[:8]) or "none"
        return cls(
            f"{n} resonance(s) were asked for near {near:g}, but these were found: {found}. Others lie "
            "further off, are too broad to be told from the continuum, or do not exist. Move `near`, or ask "
            "for fewer."
        )


def nearest(pattern: Pattern, h: ScaledHamiltonian, near: complex, n: int, count: int = 0) -> ResonancePairs:
    """The resonances nearest to `near`: at least `n`, or else all that can be found.

    It starts with `count` eigenvalues, and about doubles their number until enough of them are resonances.
    """
    matrix = pattern.to_scipy(h.blocks)
    rates = pattern.to_scipy(h.rates)
    size = matrix.shape[0]
    # `near` may be an eigenvalue itself, from an earlier call.
    shift = near + 1e-6j * abs(near - h.mean_potential).min()
    factors = factored(matrix, shift)
    start = np.random.default_rng(0).normal(size=size) + 0j

    def largest(count: int, transposed: str) -> tuple[Eigenvalues, StateColumns]:
        if count >= size:
            return linalg.eig(factors.solve(np.eye(size, dtype=complex), transposed))
        inverse = LinearOperator(matrix.shape, lambda x: factors.solve(x, transposed), dtype=complex)
        try:
            return eigs(
                inverse, count, v0=factors.solve(start, transposed), ncv=2 * count + 20, tol=1e-12, maxiter=12
            )
        except ArpackNoConvergence as partly:
            return partly.eigenvalues, partly.eigenvectors

    count = max(count, n + 1)
    while True:
        count = size if size <= _DENSE and 4 * count > size else min(count, size // 3)
        every, right = largest(count, "N")
        inner = (abs(right[np.repeat(h.outer, size // len(h.outer))]) ** 2).sum(0) < _OUTER_WEIGHT
        inverses, right = every[inner], right[:, inner]
        left = right if h.is_symmetric else largest(count + 4, "T")[1]
        left = left @ np.linalg.pinv(right.T @ left, rcond=1e-13)
        values = shift + 1 / inverses
        if h.is_symmetric:
            # Im E = ψᴴ(Im H)ψ gets no round-off from the cells where H is real, so tiny widths stay accurate.
            values = values.real + 1j * (right.conj() * (matrix.imag @ right)).real.sum(0)
        weights = abs(right * left).reshape(len(h.mean_potential), size // len(h.mean_potential), -1).sum(1)
        scales = abs(values - h.mean_potential @ weights / weights.sum(0))
        angle_shifts = abs((left * (rates @ right)).sum(0))
        stays = angle_shifts <= np.maximum(_SHIFT_PER_WIDTH * abs(values.imag), _SHIFT_PER_KINETIC * scales)
        paired = (abs((left * right).sum(0) - 1) < 1e-3) & (np.linalg.norm(left, axis=0) < _ILL_CONDITIONED)
        is_confined = (weights[h.outer].sum(0) < _OUTER_WEIGHT) & (scales < h.fastest)
        kept = np.flatnonzero(stays & paired & is_confined)
        if len(kept) >= n or count >= min(size // 3, n + _MOST_SPARE):
            kept = kept[np.argsort(abs(values[kept] - near))]
            reach = abs(values[kept[:n]] - shift).max(initial=0)
            searched = min(int((abs(every) * reach >= 1).sum()) + 4, count)
            return ResonancePairs(
                values[kept], right[:, kept], left[:, kept], angle_shifts[kept], scales[kept], searched
            )
        count = min(2 * count + 4, n + _MOST_SPARE)
