"""Minimises the energy of a `MeanField` at fixed probabilities, by a damped Newton method.

The states of a given probability form a sphere, and all steps are taken along it. The length of a step is
measured relative to the norm of the state.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linalg import Pattern
from .fronts import hermitian_factors
from .mean_field import ByGroup, MeanField, RealCoefficients

# The constants of this iteration are heuristics.
_MOST_STEPS = 300
# No step is longer than this, so that none jumps over the energy barrier that prevents a collapse.
_LONGEST_STEP = 0.5
# After a step that is shorter than this, the damping is dropped and the factorisation may be reused.
_SHORT_STEP = 0.02
# A step shorter than this changes the energy by little more than round-off, so the decrease is not checked.
_UNCHECKED_STEP = 1e-5
# The damping is raised and lowered by this factor.
_DAMPING_FACTOR = 6.0
# After a failed step the damping is at least this, in units of the kinetic energy.
_FIRST_DAMPING = 1e-4
# The damping stays above this, since a symmetry may leave a direction in which the energy does not change.
_LEAST_DAMPING = 1e-8
# A state counts as lying on a saddle if its Hessian is indefinite and its damped steps are this short.
_ON_SADDLE = 3e-3
# The number of inverse iterations that find the direction off a saddle, and the step lengths tried along it.
_INVERSE_ITERATIONS = 12
_OFF_SADDLE = 0.3, 0.1, 0.02
# A real ψ is replaced by its modulus if this fraction of its probability has the opposite sign.
_OTHER_SIGN = 1e-3
# That replacement is made at most this many times.
_MOST_FOLDS = 10

Accuracy = Callable[[RealCoefficients], float]
"""Gives the relative accuracy to which the iteration should converge, from the current coefficients."""


class Minimum(NamedTuple):
    """The coefficients `c`, each group's chemical potential, and the relative size of the last `step`."""

    c: RealCoefficients
    chemical_potential: ByGroup
    step: float


class _Newton:
    """Takes Newton steps along the sphere, with one factorisation of the energy's damped Hessian.

    Attributes:
        is_positive: Whether that matrix is positive definite along the sphere, so that the steps lead
            downhill.
    """

    def __init__(self, field: MeanField, pattern: Pattern, c: RealCoefficients, shifts: ByGroup) -> None:
        self.field = field
        self.pattern = pattern
        self.factors = hermitian_factors(field.jacobian(pattern, c, shifts), pattern.size)
        self.constraints = field.constraints(c).reshape(-1, c.size).T
        self.images = self.factors.solve(self.constraints)
        self.projected = self.constraints.T @ self.images
        # By Sylvester's law of inertia, this holds if the constraints account for all negative pivots.
        self.is_positive = self.factors.negative == (np.linalg.eigvalsh(self.projected) < 0).sum()

    def step(self, residual: RealCoefficients) -> RealCoefficients:
        free = self.factors.solve(residual.ravel())
        step = self.images @ np.linalg.solve(self.projected, self.constraints.T @ free) - free
        return step.reshape(residual.shape)

    def moved(self, c: RealCoefficients, step: RealCoefficients) -> tuple[float, RealCoefficients]:
        """The energy and the state after a step."""
        moved = self.field.normalised(c + step / max(1, _length(self.field, step) / _LONGEST_STEP))
        return self.field.energy(self.pattern, moved), moved

    def corrected(self, moved: RealCoefficients) -> tuple[float, RealCoefficients]:
        """The energy and the state after a second step, which leads back to the floor of a curved valley."""
        return self.moved(moved, self.step(self.field.residual(self.pattern, moved)[0]))

    def off_saddle(self, c: RealCoefficients) -> list[tuple[float, RealCoefficients]]:
        """The energies and states after trial steps in about the direction of the lowest curvature."""
        direction = np.random.default_rng(0).normal(size=c.shape)
        for _ in range(_INVERSE_ITERATIONS):
            direction = self.step(direction)
            direction /= _length(self.field, direction)
        return [self.moved(c, length * direction) for length in _OFF_SADDLE]


def minimum(
    field: MeanField, pattern: Pattern, start: RealCoefficients, accuracy: Accuracy, kinetic: float
) -> Minimum:
    """The minimum that lies downhill from `start`. It is NaN if the nonlinear term is not finite on the way.

    Each step lowers the energy, and the last one is taken with the least damping, so the result is not a
    saddle. `kinetic` is an estimate of the state's kinetic frequency per unit of probability.
    """
    c = field.normalised(start)
    energy, least = field.energy(pattern, c), _LEAST_DAMPING * kinetic
    damping, length, effect, folds = least, np.inf, np.inf, 0
    newton, was_indefinite = None, False
    for _ in range(_MOST_STEPS):
        if folds < _MOST_FOLDS and (folded := _without_nodes(field, c)) is not None:
            c, energy, newton, folds = folded, field.energy(pattern, folded), None, folds + 1
        residual, mu = field.residual(pattern, c)
        if not np.isfinite(mu).all():
            return Minimum(np.nan * c, np.nan * mu, np.nan)
        is_fresh = newton is None
        newton = newton or _Newton(field, pattern, c, mu - damping)
        step = newton.step(residual)
        before, length = length, _length(field, step)

        candidates = [newton.moved(c, step)] if newton.is_positive else []
        if candidates and length > _UNCHECKED_STEP and candidates[0][0] >= energy:
            candidates.append(newton.corrected(candidates[0][1]))
        if candidates and was_indefinite and length < _ON_SADDLE:
            # A symmetry may hold the state on the saddle, since the gradient has no part that leads off it.
            candidates += newton.off_saddle(candidates[0][1])
        later, moved = min(candidates, key=lambda candidate: candidate[0], default=(np.inf, c))
        if not candidates or (length > _UNCHECKED_STEP and not later < energy):
            if is_fresh:
                steepness = _length(field, residual)
                damping = max(_DAMPING_FACTOR * damping, 0.3 * steepness, _FIRST_DAMPING * kinetic)
            newton, length, was_indefinite = None, before, was_indefinite or not candidates
            continue

        c, energy = moved, later
        # A step that hardly changes the energy, such as the shift of a free soliton, counts for less.
        effect = min(length, np.sqrt(abs(field.products(step, residual) / field.probability).max() / kinetic))
        # If a new factorisation does not shorten a step that is already short, the step is round-off.
        has_stalled = is_fresh and _UNCHECKED_STEP > length > before / 2
        if damping == least and (effect < accuracy(c) or has_stalled):
            break
        if damping > least or length > min(_SHORT_STEP, before / 3):
            newton = None
        is_near = length < _SHORT_STEP and not was_indefinite
        damping, was_indefinite = least if is_near else max(least, damping / _DAMPING_FACTOR), False
    return Minimum(c, field.residual(pattern, c)[1], effect)


def _length(field: MeanField, step: RealCoefficients) -> float:
    """The norm of a step relative to that of the state, in the group where this ratio is largest."""
    return np.sqrt(field.products(step, step) / field.probability).max()


def _without_nodes(field: MeanField, c: RealCoefficients) -> RealCoefficients | None:
    """If a real ψ changes sign, its modulus times each component's prevailing sign; otherwise None.

    A real ground state has no node. Under strong repulsion a node costs little energy wherever it lies, so
    Newton steps would take very long to push it out.
    """
    if field.is_complex:
        return None
    psi, density = field.sampled(c)
    positive, negative = (
        (field.weights[:, None] * density * (s * psi[:, 0] > 0)).sum((0, 2)) for s in (1, -1)
    )
    if (np.minimum(positive, negative) < _OTHER_SIGN * field.probability).all():
        return None
    return field.normalised(field.projected(np.where(negative > positive, -1, 1)[:, None] * abs(psi)))
