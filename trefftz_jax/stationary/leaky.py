"""The resonances on one mesh: the eigenvalues of H with layers that do not depend on the layers.

Complex scaling turns the continuous spectrum into rows of eigenvalues below the real axis. Unlike a
resonance, these move when the angle of the scaling does, and their states reach the wall behind the layer.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from .._tracing import AnyArray, take
from ..dg.absorbing import ANGLE
from ..linalg import Pattern
from ..problem import Problem
from .coefficients import unlike_mirror
from .hamiltonian import Hamiltonian
from .sparse import factored

# Three complex steps of the angle, whose differences give a derivative to third order.
_TURNS = 1e-3 * np.exp(2j * np.pi * np.arange(3) / 3)
# A resonance has under this share of its weight in the outer half of a layer. A radian of the angle moves it
# by less than the second share of its width, or the third of its kinetic energy.
_OUTER = 1e-2
_OF_WIDTH = 0.1
_OF_KINETIC = 1e-4
# An eigenvalue that amplifies errors by more than this is made of round-off.
_ILL_CONDITIONED = 1e9
# Up to so many unknowns all eigenvalues may be looked at, and beyond that so many more than were asked for.
_DENSE = 1000
_MOST_SPARE = 300


class Layered(NamedTuple):
    """What the search needs of a Hamiltonian.

    Attributes:
        rates: The derivatives of the `blocks` with respect to the angle.
        outer: Which cells lie in the outer half of a layer.
        fastest: The highest kinetic frequency that a cell can hold. Eigenvalues beyond it are the mesh's own.
        is_symmetric: Whether H is its own transpose.
    """

    blocks: AnyArray
    rates: AnyArray
    means: AnyArray
    outer: AnyArray
    fastest: AnyArray
    is_symmetric: AnyArray

    @classmethod
    def of(cls, h: Hamiltonian) -> "Layered":
        blocks = h.blocks() + 0j
        layer = h.domain.layer
        inside = h.domain.inside
        fastest = (take(h.a, inside) * (2 * h.degree / h.domain.diameters(inside)) ** 2).max()
        is_symmetric = np.bool_(has_no_currents(h.domain.problem))
        for differs in unlike_mirror(h.coefficients.potential, conjugated=False).values():
            is_symmetric = ~differs & is_symmetric
        if layer is None:
            return cls(blocks, 0 * blocks, h.means, np.zeros(len(h.cells), bool), fastest, is_symmetric)
        topology = h.domain.topology
        beyond = [
            sign * (topology.bounds[int(sign > 0), axis] - topology.centres[:, axis]) < sum(widths) / 2
            for (axis, sign), widths in layer.sides
        ]
        rates = sum((h.blocks(ANGLE + turn) - blocks) / turn for turn in _TURNS) / len(_TURNS)
        return cls(blocks, rates, h.means, np.any(beyond, axis=0), fastest, is_symmetric)


def has_no_currents(problem: Problem) -> bool:
    """Whether the kinetic energy is real, as it is without a field, a Bloch phase and spin-orbit coupling."""
    return problem.vector_potential is None and problem.bloch is None and problem.spin_orbit is None


class Leaky(NamedTuple):
    """Resonances, the nearest first, with `right` and `left` vectors in columns such that leftᵀ right = 1.

    Attributes:
        drifts: How far a radian of the angle moves each. That is about its error from the layer.
        scales: Their kinetic frequencies.
        searched: Among how many eigenvalues they were found.
    """

    values: NDArray
    right: NDArray
    left: NDArray
    drifts: NDArray
    scales: NDArray
    searched: int


class TooFew(ValueError):
    """Fewer resonances were found than were asked for."""

    @classmethod
    def of(cls, n: int, near: complex, energies: NDArray) -> "TooFew":
        found = ", ".join(f"{energy:.6g}" for energy in energies[:8]) or "none"
        return cls(
            f"{n} resonance(s) were asked for near {near:g}, but these were found: {found}. Others lie "
            "further off, are too broad to be told from the continuum, or do not exist. Move `near`, or ask "
            "for fewer."
        )


def nearest(pattern: Pattern, h: Layered, near: complex, n: int, count: int = 0) -> Leaky:
    """At least the `n` nearest, or else all that can be found, among `count` eigenvalues or more."""
    matrix = pattern.to_scipy(h.blocks)
    rates = pattern.to_scipy(h.rates)
    size = matrix.shape[0]
    # `near` may be an eigenvalue itself, from an earlier call.
    shift = near + 1e-6j * abs(near - h.means).min()
    factors = factored(matrix, shift)
    start = np.random.default_rng(0).normal(size=size) + 0j

    def largest(count: int, transposed: str) -> tuple[NDArray, NDArray]:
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
        inner = (abs(right[np.repeat(h.outer, size // len(h.outer))]) ** 2).sum(0) < _OUTER
        inverses, right = every[inner], right[:, inner]
        left = right if h.is_symmetric else largest(count + 4, "T")[1]
        left = left @ np.linalg.pinv(right.T @ left, rcond=1e-13)
        values = shift + 1 / inverses
        if h.is_symmetric:
            # This has no round-off from the cells inside, so tiny widths keep their digits.
            values = values.real + 1j * (right.conj() * (matrix.imag @ right)).real.sum(0)
        weights = abs(right * left).reshape(len(h.means), size // len(h.means), -1).sum(1)
        scales = abs(values - h.means @ weights / weights.sum(0))
        drifts = abs((left * (rates @ right)).sum(0))
        stays = drifts <= np.maximum(_OF_WIDTH * abs(values.imag), _OF_KINETIC * scales)
        paired = (abs((left * right).sum(0) - 1) < 1e-3) & (np.linalg.norm(left, axis=0) < _ILL_CONDITIONED)
        is_held = (weights[h.outer].sum(0) < _OUTER) & (scales < h.fastest)
        kept = np.flatnonzero(stays & paired & is_held)
        if len(kept) >= n or count >= min(size // 3, n + _MOST_SPARE):
            kept = kept[np.argsort(abs(values[kept] - near))]
            reach = abs(values[kept[:n]] - shift).max(initial=0)
            searched = min(int((abs(every) * reach >= 1).sum()) + 4, count)
            return Leaky(values[kept], right[:, kept], left[:, kept], drifts[kept], scales[kept], searched)
        count = min(2 * count + 4, n + _MOST_SPARE)
