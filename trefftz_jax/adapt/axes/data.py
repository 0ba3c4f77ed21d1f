"""Where the initial state or the source lies along each axis, and which wavenumbers it has there."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft
import scipy.special
from numpy.typing import NDArray

from ..._tracing import on_host
from ...dg.norms import square
from ...grid import Equation
from ...grid.arrays import lying
from ...grid.interpolant import Interpolant
from ...mesh.grids import tensor_points
from ...problem import Problem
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
# In 1D the state is compared with its interpolant at about so many points.
_COMPARED = 1024


class Datum:
    """A function on a concrete problem's domain, but for a part of it whose amplitude is `negligible`.

    Attributes:
        extents: For each axis, what it takes to hold the function.
        spreads: For each axis, the mean and the standard deviation of the wavenumber.
        is_empty: Whether it is zero wherever it was sampled.
    """

    @classmethod
    def initial(cls, problem: Problem, negligible: float) -> "Datum":
        if (function := problem._function) is not None:
            return cls(problem, lambda lines: function.on_lattice(lines, np.zeros(1))[0], negligible)
        run = on_host(problem.initial._runs[-1])

        def at_end(lines: Sequence[NDArray]) -> NDArray:
            return run.end_at(tensor_points(lines)).reshape([len(line) for line in lines])

        return cls(problem, at_end, negligible, is_dear=True)

    @classmethod
    def source(cls, problem: Problem, times: NDArray, negligible: float) -> "Datum":
        """A mixture of the source at some times, with weights that keep its parts from cancelling."""
        assert problem.source is not None
        function, weights = problem.source, np.exp(2.4j * np.arange(len(times)))

        def mixed(lines: Sequence[NDArray]) -> NDArray:
            return sum(weight * values for weight, values in zip(weights, function.on_lattice(lines, times)))

        return cls(problem, mixed, negligible)

    def __init__(
        self,
        problem: Problem,
        sample: Callable[[Sequence[NDArray]], NDArray],
        negligible: float,
        is_dear: bool = False,
    ) -> None:
        """`sample` gives the values on a lattice. If that `is_dear`, as for an earlier solution, fewer will do."""
        self.problem = problem
        self.sample = sample
        self.is_dear = is_dear
        dim = problem.mesh.dim
        bounds = problem.mesh._topology.bounds.T
        count = (_FEWER_POINTS if is_dear else _POINTS)[dim - 1]
        ranges = bounds
        for _ in range(_ZOOMS):
            self.lines = [_midpoints(*ends, count) for ends in ranges]
            values = self.on_lattice(self.lines)
            if not np.isfinite(values).all():
                raise ValueError("The initial state is NaN or infinite somewhere. Give a finite function.")
            self.peak = abs(values).max()
            self.is_empty = not self.peak
            if self.is_empty:
                self.extents = [Extent(*ends, 0.0, 0.0) for ends in bounds]
                self.spreads = np.zeros((dim, 2))
                return
            self.values = values / self.peak
            held = np.array([self._support(j, negligible) for j in range(dim)]).clip(*bounds.T[..., None])
            if (np.diff(held) > _FILLED * np.diff(ranges)).all():
                break
            ranges = (held + 0.25 * np.diff(held) * [-1, 1]).clip(*bounds.T[..., None])

        spectra = [self._spectrum(j) for j in range(dim)]
        self.extents = [Extent(*ends, *held_between(*own, negligible**2)) for ends, own in zip(held, spectra)]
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
        if "xyz"[j] not in self.problem.mesh._topology.periodic:
            from_side = np.minimum(np.arange(len(line)), np.arange(len(line))[::-1]) + 0.5
            values = values * lying(
                scipy.special.erf(4 * from_side / (_FADED * len(line)) - 2) + 1, j - values.ndim
            )
        elif self.problem.bloch is not None:
            values = values * lying(np.exp(-1j * self.problem.bloch[j] * line), j - values.ndim)
        shares = _shares(square(scipy.fft.fft(values, axis=j)), j)
        k = 2 * np.pi * scipy.fft.fftfreq(len(line), line[1] - line[0])
        return scipy.fft.fftshift(k), scipy.fft.fftshift(shares)

    def misfit(self, equation: Equation, psi: NDArray) -> float:
        """The relative L2 distance between the state and the function with the values `psi` at the nodes."""
        if self.is_empty:
            return 0.0
        lines, known, weights = self.lines, self.values, np.ones(1)
        if len(lines) == 1 and len(known) > 2 * _COMPARED:
            # Every so many points stand for their neighbours, but the roughest stand for themselves.
            weights = np.zeros(len(known))
            weights[:: len(known) // _COMPARED] = len(known) // _COMPARED
            weights[np.argsort(abs(np.diff(known, 4)))[-_COMPARED // 4 :] + 2] += 1
            lines, known, weights = [lines[0][weights > 0]], known[weights > 0], weights[weights > 0]
        values = Interpolant(equation, psi[None] / self.peak).on_lattice(lines)[0]
        return float(np.sqrt((weights * square(values - known)).sum() / (weights * square(known)).sum()))


def _midpoints(low: float, high: float, count: int) -> NDArray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _shares(density: NDArray, j: int) -> NDArray:
    """Of the whole, along one axis."""
    line = density.sum(tuple(i for i in range(density.ndim) if i != j))
    return line / line.sum()
