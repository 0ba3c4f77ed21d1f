"""A spectrum of discrete lines, estimated from samples, and how well a few waves approximate it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal, schur

from ..mesh.quadrature import gauss

# The largest number of lines. A continuous spectrum is replaced by this many.
_LINES = 72
# On a long interval the best waves lie closer together than the Gauss points do. These factors are tried.
_CONTRACTIONS = 1.0, 0.9, 0.78
# The lengths at which misfits are tabulated, given as the phase between neighbouring waves.
_PHASES = np.geomspace(0.03, 9.0, 22)
# Below this the misfit of nearly dependent waves is round-off.
_ROUND_OFF = 1e-14

# A value of κ for each of some waves.
_Waves = Float[NDArray, " waves"]
_SampledWaves = Complex[NDArray, "q waves"]


@dataclass(frozen=True, eq=False)
class LineSpectrum:
    """A sum of waves exp(iκs), where s is a coordinate or the time.

    Attributes:
        lines: The values of κ, in rising order.
        shares: The share of the probability in each line. They add up to 1.
    """

    lines: Float[NDArray, " lines"]
    shares: Float[NDArray, " lines"]
    _tables: dict[int, Float[NDArray, " lengths"]] = field(default_factory=dict, repr=False)

    @classmethod
    def of_lines(cls, lines: Float[NDArray, " lines"], weights: Float[NDArray, " lines"]) -> "LineSpectrum":
        order = np.argsort(lines)
        return cls(lines[order], weights[order] / weights.sum())

    @classmethod
    def of(
        cls,
        samples: Inexact[NDArray, "channels samples"],
        spacing: float,
        middle: float,
        noise: float,
        order: int,
    ) -> "LineSpectrum":
        """Estimate the spectrum of some signals by Burg's method.

        The method needs no window function, so it sees weak tails and separates close lines.

        Args:
            spacing: The distance between samples.
            middle: The lines come out within π / `spacing` of this value.
            noise: The relative error of the samples.
            order: The limit on the length of the prediction filter.
        """
        samples = samples * np.exp(-1j * middle * spacing * np.arange(samples.shape[1]))
        reflections, converged = _burg(samples / abs(samples).max(), min(order, _LINES), noise)
        if not converged:
            reflections = _continued(reflections)
        triangle, vectors = schur(_unitary(reflections))
        return cls.of_lines(middle + np.angle(np.diag(triangle)) / spacing, abs(vectors[0]) ** 2)

    def without(self, amplitude: float) -> "LineSpectrum":
        """The spectrum without its weakest lines, which together have no more than this amplitude."""
        rising = np.argsort(self.shares)
        kept = rising[np.cumsum(self.shares[rising]) > min(amplitude, 0.5) ** 2]
        return LineSpectrum.of_lines(self.lines[kept], self.shares[kept])

    @cached_property
    def mean(self) -> float:
        return float(self.shares @ self.lines)

    @cached_property
    def _recurrence(self) -> tuple[Float[NDArray, " lines"], Float[NDArray, " lines-1"]]:
        """The three-term recurrence of the spectrum's orthogonal polynomials, by Lanczos's method."""
        vectors = np.sqrt(self.shares)[None]
        beside: list[float] = []
        while len(vectors) < len(self.lines):
            new = (self.lines - self.mean) * vectors[-1]
            for _ in range(2):
                new -= (vectors @ new) @ vectors
            beside.append(float(np.linalg.norm(new)))
            vectors = np.vstack([vectors, new / (beside[-1] or 1)])
        return vectors**2 @ self.lines, np.array(beside)

    def gauss(self, n: int) -> _Waves:
        """The points of its Gauss rule, from the mean outwards: the best n waves on a short interval."""
        diagonal, beside = self._recurrence
        points = eigh_tridiagonal(diagonal[:n], beside[: n - 1], eigvals_only=True)
        return points[np.argsort(abs(points - self.mean))]

    def waves(self, n: int, length: float) -> _Waves:
        """Good values of κ for n waves on an interval of this `length`."""
        if n >= len(self.lines):
            return self.gauss(n)
        return min(self._candidates(n), key=lambda waves: self.misfit(waves, length))

    def _candidates(self, n: int) -> list[_Waves]:
        return [self.mean + factor * (self.gauss(n) - self.mean) for factor in _CONTRACTIONS]

    def misfit(self, waves: _Waves, length: float) -> float:
        """The relative L2 error of the best fit by these waves, averaged over intervals of this `length`."""
        s, weights = gauss(min(len(waves) + 8 + int(np.ptp(self.lines) * length / 3), 200))

        def sampled(frequencies: _Waves) -> _SampledWaves:
            return np.sqrt(weights)[:, None] * np.exp(1j * length * np.outer(s, frequencies - self.mean))

        span = np.linalg.qr(sampled(waves))[0]
        data = sampled(self.lines) * np.sqrt(self.shares)
        return float(np.linalg.norm(data - span @ (span.conj().T @ data)))

    def longest(self, n: int, error: float) -> float:
        """The longest interval on which the `misfit` of n waves is at most `error`; 0 if there is none."""
        if n >= len(self.lines):
            return np.inf
        lengths = _PHASES * n / (np.ptp(self.gauss(n + 1)) or 1.0)
        if n not in self._tables:
            candidates = self._candidates(n)
            misfits = [min(self.misfit(waves, length) for waves in candidates) for length in lengths]
            self._tables[n] = np.maximum.accumulate(np.log(np.maximum(misfits, _ROUND_OFF)))
        return float(np.exp(np.interp(np.log(error), self._tables[n], np.log(lengths), left=-np.inf)))


def _burg(
    samples: Complex[NDArray, "channels samples"], order: int, noise: float
) -> tuple[Complex[NDArray, " order"], bool]:
    """The reflection coefficients of the prediction filter, and whether its error has fallen to the noise."""
    forward = backward = samples
    power = np.mean(abs(samples) ** 2)
    reflections = []
    for _ in range(max(order, 1)):
        forward = forward[:, 1:]
        backward = backward[:, :-1]
        total = (np.vdot(forward, forward) + np.vdot(backward, backward)).real
        reflection = 2 * np.vdot(backward, forward) / (total or 1)
        reflections.append(reflection)
        forward, backward = forward - reflection * backward, backward - reflection.conj() * forward
        if np.mean(abs(forward) ** 2 + abs(backward) ** 2) <= 2 * noise**2 * power:
            return np.array(reflections), True
    return np.array(reflections), False


def _continued(reflections: Complex[NDArray, " order"]) -> Complex[NDArray, " lines"]:
    """Extend the reflection coefficients of too short a record geometrically.

    For a Gaussian that is exact.
    """
    ratios = reflections[1:] / np.where(reflections[:-1] == 0, 1, reflections[:-1])
    ratio = ratios[len(ratios) // 2 :].mean() if len(ratios) else -reflections[0] * abs(reflections[0])
    ratio *= min(1, 0.999 / (abs(ratio) or 1))
    return np.append(reflections, reflections[-1] * ratio ** np.arange(1, _LINES - len(reflections) + 1))


def _unitary(reflections: Complex[NDArray, " lines"]) -> Complex[NDArray, "lines lines"]:
    """The matrix of a shift by one sample, in the spectrum's orthogonal polynomials on the unit circle.

    Its eigenvalues give the lines, and the first entries of its eigenvectors give their shares.
    """
    matrix = np.eye(len(reflections), dtype=complex)
    for j, g in enumerate(reflections[:-1]):
        rest = np.sqrt(max(1 - abs(g) ** 2, 0))
        matrix[:, j : j + 2] = matrix[:, j : j + 2] @ np.array([[g, rest], [rest, -g.conj()]])
    matrix[:, -1] *= np.exp(1j * np.angle(reflections[-1]))
    return matrix
