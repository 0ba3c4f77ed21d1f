"""Where the initial state or the source lies along each axis, and which wavenumbers it has there."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Float, Inexact
from numpy.typing import NDArray

from ..._aliases import AxisPoints, Lattice, Times
from ..._tracing import on_host
from ...dg.norms import square
from ...grid import Equation
from ...grid.arrays import broadcast_along, midpoints
from ...grid.box import conditions_on_sides, kind_of
from ...grid.interpolant import Interpolant
from ...mesh.grids import tensor_points
from ...problem import Function, Problem
from ...problem.components import entries
from ..aliases import Marginal, OnLattice
from .resize import Extent, support_of

# The number of points along each axis at which a function is sampled, in 1D, 2D and 3D.
_POINTS = 2**15, 384, 64
# The same for an earlier run, which is costly to evaluate.
_FEWER_POINTS = 2**12, 128, 40
# The number of points on a finer line through the function's peak.
_LINE_POINTS = 2**15
# If a function fills less than this share of an axis, the lattice zooms in on it, up to this many times.
_FILLED = 0.2
_ZOOMS = 4
# Before its spectrum is taken, a function is tapered to zero over this share of the lattice at each side.
_FADED = 0.12
_PARITIES = {"dirichlet": -1, "neumann": 1}
# In 1D the initial state is compared with its interpolant at about this many points.
_COMPARED = 1024
# An earlier run's residual is taken as its error, but as no more than this share of its norm.
_MOST_NOISE = 0.01


def mixture(parts: Sequence[OnLattice] | Inexact[NDArray, "parts *lattice"]) -> OnLattice:
    """The sum of some arrays, with phases that keep them from cancelling. It is large wherever one is."""
    first, *others = parts
    return sum((np.exp(2.4j * j) * own for j, own in enumerate(others, 1)), first)


class DataSurvey:
    """The support and the spectrum of a function on a concrete problem's domain.

    A part of the function with the relative amplitude `negligible` is ignored.

    Attributes:
        extents: For each axis, the interval and the band of wavenumbers that hold the function.
        spreads: For each axis, the mean and the standard deviation of the wavenumber.
        is_empty: Whether the function is zero wherever it was sampled.
    """

    @classmethod
    def initial(cls, problem: Problem, negligible: float) -> "DataSurvey":
        """Survey the initial state. With components, that is their `mixture`."""
        if problem.initial_function is not None:
            return cls.of_functions(problem, problem.initial_function, np.zeros(1), negligible)
        run = on_host(problem.initial.runs[-1])

        def at_end(lines: Lattice) -> OnLattice:
            return mixture([own.end_at(tensor_points(lines)) for own in run.components]).reshape(
                [len(line) for line in lines]
            )

        # An earlier run's own error has jumps and very short waves, which the axes need not resolve.
        norm = np.sqrt(run.probability(None, None))
        noise = min(float(np.sqrt(run.tally.losses.sum()) / norm), _MOST_NOISE) if norm else 0.0
        return cls(problem, at_end, max(negligible, noise), noise)

    @classmethod
    def of_functions(
        cls, problem: Problem, given: Function | tuple, times: Times, negligible: float
    ) -> "DataSurvey":
        """Survey the `mixture` of a function, or of a tuple of functions, over some times."""
        functions = entries(given).values()

        def mixed(lines: Lattice) -> OnLattice:
            return mixture([mixture(own.on_lattice(lines, times)) for own in functions])

        return cls(problem, mixed, negligible)

    def __init__(
        self,
        problem: Problem,
        sample: Callable[[Lattice], OnLattice],
        negligible: float,
        noise: float | None = None,
    ) -> None:
        """`sample` gives the function's values on a lattice.

        If it evaluates an earlier run, `noise` is that run's relative error, and fewer points are used.
        """
        self.problem = problem
        self.sample = sample
        self.negligible = negligible
        self.is_costly = noise is not None
        self.noise = noise or 0.0
        dim = problem.mesh.dim
        bounds = problem.mesh.topology.bounds.T
        count = (_FEWER_POINTS if self.is_costly else _POINTS)[dim - 1]
        ranges = bounds
        for _ in range(_ZOOMS):
            self.lines = [midpoints(low, high, count) for low, high in ranges]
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
            supports = np.array([self._support(j, negligible) for j in range(dim)]).clip(*bounds.T[..., None])
            if (np.diff(supports) > _FILLED * np.diff(ranges)).all():
                break
            ranges = (supports + 0.25 * np.diff(supports) * [-1, 1]).clip(*bounds.T[..., None])

        spectra = [self._spectrum(j) for j in range(dim)]
        self.extents = [
            Extent(low, high, *support_of(k, shares, negligible**2))
            for (low, high), (k, shares) in zip(supports, spectra)
        ]
        means = [k @ shares for k, shares in spectra]
        self.spreads = np.array(
            [(m, np.sqrt((k - m) ** 2 @ shares)) for m, (k, shares) in zip(means, spectra)]
        )

    def on_lattice(self, lines: Lattice) -> OnLattice:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.sample(lines), tuple(map(len, lines)))

    @property
    def wavenumber(self) -> float:
        """The root-mean-square wavenumber."""
        return float(np.linalg.norm(self.spreads))

    def densities(self) -> list[Marginal]:
        """For each axis, some points and the marginal density at them, up to a constant factor."""
        if self.is_empty:
            return [(line, np.ones(len(line))) for line in self.lines]
        return [(line, _marginal(square(self.values), j)) for j, line in enumerate(self.lines)]

    def _support(self, j: int, negligible: float) -> Float[NDArray, " 2"]:
        line = self.lines[j]
        ends = support_of(line, _marginal(square(self.values), j), negligible**2)
        return np.array(ends) + (line[1] - line[0]) * np.array([-1, 1])

    def _spectrum(self, j: int) -> Marginal:
        """Ascending wavenumbers along axis j, and their shares of the probability.

        The lattice would alias a very short carrier wave, so a far finer line through the peak checks it.
        """
        line = self.lines[j]
        on_lattice = self._along(self.values, line, j)
        peak = np.unravel_index(abs(self.values).argmax(), self.values.shape)
        spacing = line[1] - line[0]
        fine = midpoints(
            line[0] - spacing / 2, line[-1] + spacing / 2, 4 * len(line) if self.is_costly else _LINE_POINTS
        )
        lines = [fine if i == j else own[[at]] for i, (own, at) in enumerate(zip(self.lines, peak))]
        k, shares = self._along(self.on_lattice(lines) / self.peak, fine, j)
        return (k, shares) if shares[abs(k) > np.pi / spacing].sum() > 0.01 else on_lattice

    def _along(self, values: OnLattice, line: AxisPoints, j: int) -> Marginal:
        """The spectrum along axis j, of the values tapered at the sides, or reflected if that is smoother."""
        place, spacing = j - values.ndim, line[1] - line[0]
        kinds = [kind_of(condition) for condition in conditions_on_sides(self.problem)[j]]
        if "periodic" in kinds:
            bloch = 0.0 if self.problem.bloch is None else self.problem.bloch[j]
            return _spectrum(values * broadcast_along(np.exp(-1j * bloch * line), place), spacing, j)
        # The taper leaves a small jump at a side, and must be steep enough to make that negligible.
        at_sides = max(abs(values.take([0, -1], j)).max(), self.negligible)
        steepness = max(2.0, scipy.special.erfcinv(self.negligible / at_sides))
        from_side = np.minimum(np.arange(len(line)), np.arange(len(line))[::-1]) + 0.5
        fading = scipy.special.erf(steepness * (2 * from_side / (_FADED * len(line)) - 1)) + 1
        spectra = [_spectrum(values * broadcast_along(fading, place), spacing, j)]
        if at_sides > self.negligible and set(kinds) <= set(_PARITIES):
            for kind in reversed(kinds):
                values = np.concatenate([values, _PARITIES[kind] * np.flip(values, j)], j)
            spectra.append(_spectrum(values, spacing, j))
        widths = [np.ptp([*support_of(k, shares, self.negligible**2)]) for k, shares in spectra]
        return spectra[np.argmin(widths)]

    def misfit(self, equation: Equation, psi: OnLattice) -> float:
        """The relative L2 distance between this function and the one with the values `psi` at the nodes.

        The `noise` of an earlier run is not counted.
        """
        if self.is_empty:
            return 0.0
        lines, known, weights = self.lines, self.values, np.ones(1)
        if len(lines) == 1 and len(known) > 2 * _COMPARED:
            # Use an even subset of the points, with larger weights, and add the roughest points singly.
            weights = np.zeros(len(known))
            weights[:: len(known) // _COMPARED] = len(known) // _COMPARED
            weights[np.argsort(abs(np.diff(known, 4)))[-_COMPARED // 4 :] + 2] += 1
            lines, known, weights = [lines[0][weights > 0]], known[weights > 0], weights[weights > 0]
        psi = mixture(psi.reshape(-1, *equation.grid.shape))
        values = Interpolant(equation, psi[None] / self.peak).on_lattice(lines)[0]
        squared = (weights * square(values - known)).sum() / (weights * square(known)).sum()
        return float(np.sqrt(max(squared - self.noise**2, 0)))


def _spectrum(values: OnLattice, spacing: float, j: int) -> Marginal:
    shares = _marginal(square(scipy.fft.fft(values, axis=j)), j)
    k = 2 * np.pi * scipy.fft.fftfreq(len(shares), spacing)
    return scipy.fft.fftshift(k), scipy.fft.fftshift(shares)


def _marginal(density: Float[NDArray, "*lattice"], j: int) -> Float[NDArray, " points"]:
    """The marginal of a density along axis j, normalised to the sum 1."""
    line = density.sum(tuple(i for i in range(density.ndim) if i != j))
    return line / line.sum()
