"""Where the initial state or the source lies along each axis, and which wavenumbers it has there."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft
import scipy.special
from numpy.typing import NDArray

from ..._tracing import on_host
from ...dg.norms import square
from ...grid import Equation
from ...grid.arrays import lying
from ...grid.box import conditions_on_sides, kind_of
from ...grid.interpolant import Interpolant
from ...mesh.grids import tensor_points
from ...problem import Problem
from ...problem.components import entries
from .resize import Extent, held_between

# The points along each axis at which a function is sampled in 1D, 2D and 3D; those for one that is dear to
# evaluate; and those on a line through its peak.
_POINTS = 2**15, 384, 64
_FEWER_POINTS = 2**12, 128, 40
_LINE = 2**15
# The lattice closes in on a state that fills less than this share of it, at most so many times.
_FILLED = 0.2
_ZOOMS = 4
# Near a side, the state is faded out over this share of the lattice before its spectrum is taken.
_FADED = 0.12
_PARITIES = {"dirichlet": -1, "neumann": 1}
# In 1D the state is compared with its interpolant at about so many points.
_COMPARED = 1024
# An earlier run's residual is taken for its error up to this share of its norm.
_MOST_NOISE = 0.01


def mixture(parts: Sequence[NDArray] | NDArray) -> NDArray:
    """Their sum, with phases that keep them from cancelling. It lies wherever one of them does."""
    first, *others = parts
    return sum((np.exp(2.4j * j) * own for j, own in enumerate(others, 1)), first)


class Datum:
    """A function on a concrete problem's domain, but for a part of it whose amplitude is `negligible`.

    Attributes:
        extents: For each axis, what it takes to hold the function.
        spreads: For each axis, the mean and the standard deviation of the wavenumber.
        is_empty: Whether it is zero wherever it was sampled.
    """

    @classmethod
    def initial(cls, problem: Problem, negligible: float) -> "Datum":
        """With components, their `mixture`."""
        if problem.initial_function is not None:
            return cls.of_functions(problem, problem.initial_function, np.zeros(1), negligible)
        run = on_host(problem.initial.runs[-1])

        def at_end(lines: Sequence[NDArray]) -> NDArray:
            return mixture([own.end_at(tensor_points(lines)) for own in run.components]).reshape(
                [len(line) for line in lines]
            )

        # An earlier run's own error has jumps and very short waves, which no axis needs to follow.
        norm = np.sqrt(run.probability(None, None))
        noise = min(float(np.sqrt(run.tally.losses.sum()) / norm), _MOST_NOISE) if norm else 0.0
        return cls(problem, at_end, max(negligible, noise), noise)

    @classmethod
    def of_functions(cls, problem: Problem, given: Any, times: NDArray, negligible: float) -> "Datum":
        """The `mixture` of a function, or of each in a tuple, at some times."""
        functions = entries(given).values()

        def mixed(lines: Sequence[NDArray]) -> NDArray:
            return mixture([mixture(own.on_lattice(lines, times)) for own in functions])

        return cls(problem, mixed, negligible)

    def __init__(
        self,
        problem: Problem,
        sample: Callable[[Sequence[NDArray]], NDArray],
        negligible: float,
        noise: float | None = None,
    ) -> None:
        """`sample` gives the values on a lattice.

        If it evaluates an earlier run, fewer points must do, and `noise` is that run's relative error.
        """
        self.problem = problem
        self.sample = sample
        self.negligible = negligible
        self.is_dear = noise is not None
        self.noise = noise or 0.0
        dim = problem.mesh.dim
        bounds = problem.mesh.topology.bounds.T
        count = (_FEWER_POINTS if self.is_dear else _POINTS)[dim - 1]
        ranges = bounds
        for _ in range(_ZOOMS):
            self.lines = [_midpoints(low, high, count) for low, high in ranges]
            values = self.on_lattice(self.lines)
            if not np.isfinite(values).all():
                raise ValueError("The initial state is NaN or infinite somewhere. Give a finite function.")
            self.peak = abs(values).max()
            self.is_empty = not self.peak
            if self.is_empty:
                self.extents = [Extent(low, high, 0.0, 0.0) for low, high in bounds]
                self.spreads = np.zeros((dim, 2))
                return
            self.values = values / self.peak
            held = np.array([self._support(j, negligible) for j in range(dim)]).clip(*bounds.T[..., None])
            if (np.diff(held) > _FILLED * np.diff(ranges)).all():
                break
            ranges = (held + 0.25 * np.diff(held) * [-1, 1]).clip(*bounds.T[..., None])

        spectra = [self._spectrum(j) for j in range(dim)]
        self.extents = [
            Extent(low, high, *held_between(k, shares, negligible**2))
            for (low, high), (k, shares) in zip(held, spectra)
        ]
        means = [k @ shares for k, shares in spectra]
        self.spreads = np.array(
            [(m, np.sqrt((k - m) ** 2 @ shares)) for m, (k, shares) in zip(means, spectra)]
        )

    def on_lattice(self, lines: Sequence[NDArray]) -> NDArray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.sample(lines), tuple(map(len, lines)))

    @property
    def wavenumber(self) -> float:
        """The root mean square."""
        return float(np.linalg.norm(self.spreads))

    def densities(self) -> list[tuple[NDArray, NDArray]]:
        """For each axis, points and the density at them, on any scale."""
        if self.is_empty:
            return [(line, np.ones(len(line))) for line in self.lines]
        return [(line, _shares(square(self.values), j)) for j, line in enumerate(self.lines)]

    def _support(self, j: int, negligible: float) -> NDArray:
        line = self.lines[j]
        ends = held_between(line, _shares(square(self.values), j), negligible**2)
        return np.array(ends) + (line[1] - line[0]) * np.array([-1, 1])

    def _spectrum(self, j: int) -> tuple[NDArray, NDArray]:
        """Rising wavenumbers and their shares of the probability.

        The lattice would mistake a very short carrier for a long one, so a far finer line checks it.
        """
        line = self.lines[j]
        on_lattice = self._along(self.values, line, j)
        peak = np.unravel_index(abs(self.values).argmax(), self.values.shape)
        spacing = line[1] - line[0]
        fine = _midpoints(
            line[0] - spacing / 2, line[-1] + spacing / 2, 4 * len(line) if self.is_dear else _LINE
        )
        lines = [fine if i == j else own[[at]] for i, (own, at) in enumerate(zip(self.lines, peak))]
        k, shares = self._along(self.on_lattice(lines) / self.peak, fine, j)
        return (k, shares) if shares[abs(k) > np.pi / spacing].sum() > 0.01 else on_lattice

    def _along(self, values: NDArray, line: NDArray, j: int) -> tuple[NDArray, NDArray]:
        """A state that reaches the sides is faded out before them, or reflected if that is smoother."""
        place, spacing = j - values.ndim, line[1] - line[0]
        kinds = [kind_of(condition) for condition in conditions_on_sides(self.problem)[j]]
        if "periodic" in kinds:
            bloch = 0.0 if self.problem.bloch is None else self.problem.bloch[j]
            return _spectrum(values * lying(np.exp(-1j * bloch * line), place), spacing, j)
        # What the fading leaves at a side is a jump, which must be negligible.
        at_sides = max(abs(values.take([0, -1], j)).max(), self.negligible)
        steepness = max(2.0, scipy.special.erfcinv(self.negligible / at_sides))
        from_side = np.minimum(np.arange(len(line)), np.arange(len(line))[::-1]) + 0.5
        fading = scipy.special.erf(steepness * (2 * from_side / (_FADED * len(line)) - 1)) + 1
        spectra = [_spectrum(values * lying(fading, place), spacing, j)]
        if at_sides > self.negligible and set(kinds) <= set(_PARITIES):
            for kind in reversed(kinds):
                values = np.concatenate([values, _PARITIES[kind] * np.flip(values, j)], j)
            spectra.append(_spectrum(values, spacing, j))
        widths = [np.ptp([*held_between(k, shares, self.negligible**2)]) for k, shares in spectra]
        return spectra[np.argmin(widths)]

    def misfit(self, equation: Equation, psi: NDArray) -> float:
        """The relative L2 distance between the state and the function with the values `psi` at the nodes.

        The state's own noise does not count.
        """
        if self.is_empty:
            return 0.0
        lines, known, weights = self.lines, self.values, np.ones(1)
        if len(lines) == 1 and len(known) > 2 * _COMPARED:
            # Every so many points stand for their neighbours, but the roughest stand for themselves.
            weights = np.zeros(len(known))
            weights[:: len(known) // _COMPARED] = len(known) // _COMPARED
            weights[np.argsort(abs(np.diff(known, 4)))[-_COMPARED // 4 :] + 2] += 1
            lines, known, weights = [lines[0][weights > 0]], known[weights > 0], weights[weights > 0]
        psi = mixture(psi.reshape(-1, *equation.grid.shape))
        values = Interpolant(equation, psi[None] / self.peak).on_lattice(lines)[0]
        squared = (weights * square(values - known)).sum() / (weights * square(known)).sum()
        return float(np.sqrt(max(squared - self.noise**2, 0)))


def _spectrum(values: NDArray, spacing: float, j: int) -> tuple[NDArray, NDArray]:
    shares = _shares(square(scipy.fft.fft(values, axis=j)), j)
    k = 2 * np.pi * scipy.fft.fftfreq(len(shares), spacing)
    return scipy.fft.fftshift(k), scipy.fft.fftshift(shares)


def _midpoints(low: float, high: float, count: int) -> NDArray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _shares(density: NDArray, j: int) -> NDArray:
    """Of the whole, along one axis."""
    line = density.sum(tuple(i for i in range(density.ndim) if i != j))
    return line / line.sum()
