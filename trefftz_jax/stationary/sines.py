"""The ground state of a repulsive condensate in a box, as a sine series. This needs no sparse factorisation.

The kinetic energy is diagonal in the sines, and all other terms are diagonal at the nodes of a lattice. The
energy is minimised at fixed probability by nonlinear conjugate gradients. The preconditioner is a product of
diagonal factors in the two representations.
"""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.typing import NDArray
from scipy.fft import dstn, idstn

from ..dg.domain import Domain
from ..problem import Dirichlet, Problem
from ..problem.coefficients import Potential

# The constants of this module are heuristics.

# The number of sines along each axis at first, and at most (by dimension).
_FIRST_COUNT = 32
_MOST_COUNT = {2: 400, 3: 110}
# A finished series is checked on a finer lattice with this many nodes along each axis, by dimension.
_CHECKING_COUNT = {2: 768, 3: 128}
# The factor by which the number of sines grows along an axis that is not resolved.
_GROWTH = 1.5
# The tail along an axis is this last fraction of its sines. Its norm may be `_TAIL_OF_TOL` times the
# tolerance.
_TAIL_FRACTION = 0.15
_TAIL_OF_TOL = 0.1
# A small gap between levels amplifies the residual, so it must fall to this fraction of the tolerance.
_RESIDUAL = 1e-4
_MOST_STEPS = 400
_LONGEST_STEP = 0.3

_to_sines = partial(dstn, type=2, norm="ortho")
_to_nodes = partial(idstn, type=2, norm="ortho")

_AtNodes = Float[NDArray, "*nodes"]

# A term's values, which broadcast to the nodes.
_Sampled = Inexact[NDArray, "*#nodes"]


class SineSeries(NamedTuple):
    """A state, given by its `coefficients` in the orthonormal sines on a box with the `bounds`.

    Attributes:
        energy, kinetic: The total and the kinetic energy per unit of probability, divided by ħ.
        is_repulsive: Whether g f(ρ) rises with the density everywhere. If so, a solution without a node is
            the ground state.
    """

    bounds: Float[NDArray, "2 d"]
    coefficients: Float[NDArray, "*sines"]
    chemical_potential: float
    energy: float
    kinetic: float
    is_repulsive: bool

    def at(self, points: Float[NDArray, "*points d"]) -> Float[NDArray, "*points"]:
        """ψ at some points. They should have few distinct coordinates, as a grid's rules do."""
        values, indices = self.coefficients, []
        for x, (low, high) in zip(np.moveaxis(points, -1, 0), self.bounds.T):
            shares, index = np.unique(((x - low) / (high - low)).round(14), return_inverse=True)
            sines = np.sin(np.pi * np.outer(np.arange(1, len(values) + 1), shares))
            values = np.tensordot(values, np.sqrt(2 / (high - low)) * sines, (0, 0))
            indices.append(index.reshape(x.shape))
        return values[tuple(indices)]


def as_series(problem: Problem, probability: float, tol: float) -> SineSeries | None:
    """The ground state of a concrete problem as a sine series, or None if this method does not apply.

    It applies in a 2D or 3D box with Dirichlet walls, if the state is smooth, real and unique.
    """
    if not _suits(problem):
        return None
    dim = problem.mesh.dim
    counts, series = np.full(dim, _FIRST_COUNT), None
    while counts.max() <= _MOST_COUNT[dim]:
        lattice = _SineLattice(problem, counts, probability)
        if not lattice.is_valid:
            return None
        series = lattice.minimum(series, tol)
        if not series.is_repulsive:
            return None
        is_short = _tails(series.coefficients) > _TAIL_OF_TOL * tol
        if not is_short.any():
            fine = _SineLattice(problem, np.maximum(counts, _CHECKING_COUNT[dim]), probability)
            return series if lattice.has_converged and fine.is_valid and fine.confirms(series, tol) else None
        counts = np.where(is_short, 2 * np.round(_GROWTH * counts / 2), counts).astype(int)
    return None


def _suits(problem: Problem) -> bool:
    domain = Domain(problem)
    terms = problem.potential_term, problem.nonlinearity_term, *problem.mass_term.terms
    return (
        problem.components is None
        and problem.vector_potential is None
        and problem.nonlinearity is not None
        and problem.density_response.is_real
        and domain.dim > 1
        and domain.is_grid
        and not domain.topology.periodic
        and not problem.mass_term.varies
        and not any(np.ptp(term.regions) for term in terms)
        and all(isinstance(domain.conditions[i], Dirichlet) for i in set(domain.face_labels) - {-1})
    )


def _tails(coefficients: Float[NDArray, "*sines"]) -> Float[NDArray, " d"]:
    """The relative amplitude in the last sines along each axis."""
    lasts = (
        np.moveaxis(coefficients, j, 0)[-int(_TAIL_FRACTION * n) :] for j, n in enumerate(coefficients.shape)
    )
    return np.array([np.linalg.norm(last) for last in lasts]) / np.linalg.norm(coefficients)


class _SineLattice:
    """The energy on a lattice with `counts` nodes along each axis.

    A state is held as u = ψ √(volume per node).
    """

    def __init__(self, problem: Problem, counts: Int[NDArray, " d"], probability: float) -> None:
        self.probability = probability
        self.bounds = problem.mesh.topology.bounds
        self.shape = tuple(counts)
        lengths = np.ptp(self.bounds, axis=0)
        self.volume = np.prod(lengths / counts)
        lines = [
            low + size * (np.arange(n) + 0.5) / n for low, size, n in zip(self.bounds[0], lengths, counts)
        ]
        a = Domain(problem).a_along(np.zeros(1, int))[0]
        squares = [
            own * (np.pi * np.arange(1, n + 1) / size) ** 2 for own, n, size in zip(a, counts, lengths)
        ]
        self.kinetic = reduce(np.add.outer, squares)

        def sampled(term: Potential) -> _Sampled:
            with np.errstate(all="ignore"):
                return np.asarray(term.on_lattice(lines, np.zeros(1), lambda: np.zeros(self.shape, int))[0])

        potential, g = (
            sampled(problem.potential_term) / problem.hbar,
            sampled(problem.nonlinearity_term) / problem.hbar,
        )
        self.is_valid = all(np.isfinite(own).all() and not own.imag.any() for own in (potential, g))
        self.potential, self.g, self.response = potential.real, g.real, problem.density_response
        self.has_converged = False

    def _at_nodes(self, series: SineSeries) -> _AtNodes:
        widths = [(0, n - own) for n, own in zip(self.shape, series.coefficients.shape)]
        return _to_nodes(np.pad(series.coefficients, widths))

    def _residual(self, u: _AtNodes) -> tuple[_AtNodes, float, _AtNodes]:
        """(H + g f − μ)u, μ, and the whole potential."""
        potential = self.potential + self.g * self.response(u * u / self.volume)
        applied = _to_nodes(self.kinetic * _to_sines(u)) + potential * u
        mu = np.vdot(u, applied) / self.probability
        return applied - mu * u, mu, potential

    def _stiffness(self, u: _AtNodes) -> _AtNodes:
        """The term 2ρ g f′ that the nonlinearity adds to the Hessian."""
        density = u * u / self.volume
        return 2 * density * self.g * self.response.slope(density)

    def minimum(self, start: SineSeries | None, tol: float) -> SineSeries:
        """Minimise the energy, starting from a series with fewer sines, or else from a broad cloud."""
        if start is None:
            heights = np.broadcast_to(self.potential - self.potential.min(), self.shape)
            lowest = _to_nodes(1.0 * (self.kinetic == self.kinetic.min()))
            u = lowest / (1 + heights / (np.quantile(heights, 0.1) + self.kinetic.min())) ** 2
        else:
            u = self._at_nodes(start)
        direction, earlier, before = 0 * u, 0 * u, 1.0
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                u = abs(u) if u.min() < -0.1 * u.max() else u
                u = u * np.sqrt(self.probability / np.vdot(u, u))
                residual, mu, potential = self._residual(u)
                kinetic = mu - np.vdot(u, potential * u) / self.probability
                size = np.linalg.norm(residual) / (kinetic * np.sqrt(self.probability))
                self.has_converged = size < max(_RESIDUAL * tol, 1e-11)
                stiffness = self._stiffness(u)
                is_repulsive = stiffness.min() >= -1e-9 * kinetic
                # A lattice that is too coarse only supplies the start for the next one, so it can stop early.
                is_enough = size < 0.1 * (_tails(_to_sines(u)).max() - _TAIL_OF_TOL * tol)
                if self.has_converged or is_enough or not is_repulsive:
                    break
                shift = kinetic + abs(np.vdot(u, stiffness * u)) / self.probability
                scale = (shift + np.maximum(potential - mu, 0)) ** -0.5
                slope = scale * _to_nodes(_to_sines(scale * residual) / (shift + self.kinetic))
                product = np.vdot(residual, slope)
                direction = max(product - np.vdot(earlier, slope), 0) / before * direction - slope
                direction = direction if np.vdot(residual, direction) < 0 else -slope
                direction -= np.vdot(u, direction) / self.probability * u
                earlier, before = residual, product
                curvature = (self.kinetic * _to_sines(direction) ** 2).sum()
                curvature += ((potential + stiffness - mu) * direction**2).sum()
                longest = _LONGEST_STEP * np.sqrt(self.probability) / np.linalg.norm(direction)
                step = -np.vdot(residual, direction) / curvature if curvature > 0 else longest
                u = u + min(step, longest) * direction
            density = u * u / self.volume
            interaction = self.g * (self.response(density) - self.response.mean(density))
        energy = mu - np.vdot(u, interaction * u) / self.probability
        return SineSeries(self.bounds, _to_sines(u * np.sign(u.sum())), mu, energy, kinetic, is_repulsive)

    def confirms(self, series: SineSeries, tol: float) -> bool:
        """Whether a series that was found on a coarser lattice also meets the tolerance on this one."""
        u = self._at_nodes(series)
        with np.errstate(all="ignore"):
            error = np.linalg.norm(_to_sines(self._residual(u)[0]) / (self.kinetic + series.kinetic))
            has_no_node = u.min() > -10 * tol * u.max()
        return bool(has_no_node and error < _TAIL_OF_TOL * tol * np.sqrt(self.probability))
