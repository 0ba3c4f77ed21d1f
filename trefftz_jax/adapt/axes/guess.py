"""A first guess of how far ψ will get along each axis, and of the wavenumbers that it will have."""

from contextlib import suppress
from functools import partial

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ..._aliases import Lattice
from ...grid.arrays import outer
from ...mesh.clock import SAMPLE_FRACTIONS, Clock
from ...mesh.locate import cells_on_lattice
from ...mesh.quadrature import gauss
from ...problem import Problem
from ...problem.coefficients import Potential
from ...survey import nonlinear_frequency
from ..aliases import OnLattice
from .data import DataSurvey
from .resize import Extent

# V is sampled at this many points along each axis, in 1D, 2D and 3D.
_POINTS = 512, 48, 20
# The guess has at most the first multiple of the initial state's bandwidth, and goes at most the second
# multiple of its half-width to either side. A deep well or a long run would otherwise make the first run
# needlessly large, and that run will show whether ψ needs more.
_MOST_BAND_GROWTH = 2.5
_MOST_TRAVEL = 3.5
# In 1D, an axis that spans this many radians of the waves to either side costs next to nothing.
_CHEAP_LINE = 1000
# In the spectrum of a coupling, a part with this relative amplitude is ignored.
_NEGLIGIBLE_COUPLING = 0.1


def first_extents(
    problem: Problem, initial: DataSurvey, source: DataSurvey | None, a: float, clock: Clock
) -> list[Extent]:
    """For each axis, a guess of the interval and the band of wavenumbers that ψ will fill.

    A free packet keeps its wavenumbers, and moves and spreads accordingly. In a potential, all of its energy
    may turn into motion along any axis, and it stays in the classically allowed region. `a` is ħ/2m.
    """
    bounds, span = problem.mesh.topology.bounds.T, float(clock.t1 - clock.t0)
    extents = np.array(initial.extents)
    if source is not None:
        extents[:, :2] = bounds
        extents[:, 3] = [
            max(own.wavenumber, sent.wavenumber) for own, sent in zip(initial.extents, source.extents)
        ]
        extents[:, 2] = -extents[:, 3]
    middles, halves = extents[:, :2].mean(1), np.diff(extents[:, :2])[:, 0] / 2
    carriers, bands = (
        extents[:, 2:].mean(1),
        np.maximum(np.diff(extents[:, 2:])[:, 0] / 2, 4 * np.pi / halves),
    )
    reaches = np.hypot(halves, 2 * a * span * bands)
    ends = middles + 2 * a * span * carriers + np.outer([-1, 1], reaches)
    lows, highs = np.minimum(ends[0], middles - halves), np.maximum(ends[1], middles + halves)
    if not (problem.varies_within_cells or np.ptp(problem.potential_term.labels)):
        return [Extent(*own) for own in zip(lows, highs, carriers - bands, carriers + bands)]

    furthest = np.maximum((1 + _MOST_TRAVEL) * halves, (len(bounds) == 1) * _CHEAP_LINE / bands)
    lows, highs = np.maximum(lows, middles - furthest), np.minimum(highs, middles + furthest)
    near = np.stack([lows, highs], 1).clip(bounds[:, :1], bounds[:, 1:])
    lines = [low + (high - low) * gauss(1, _POINTS[len(bounds) - 1])[0] for low, high in near]
    potential, highest = _static_range(problem, lines)
    shares = outer(
        [np.interp(line, *density, 0, 0) + 1e-300 for line, density in zip(lines, initial.densities())]
    )
    # The median of V under |ψ|² is used, since a small tail inside a high wall would raise the mean.
    rising = np.argsort(highest, axis=None)
    typical = highest.ravel()[rising[np.searchsorted(np.cumsum(shares.ravel()[rising]), shares.sum() / 2)]]
    excess = typical - potential.min()
    if problem.nonlinearity is not None:
        excess += nonlinear_frequency(problem, clock, initial.peak**2)
    speed = np.sqrt(carriers @ carriers + excess * 2 * problem.mass_term.heaviest / problem.hbar)
    wavenumbers = np.minimum(speed + bands, np.linalg.norm(carriers) + _MOST_BAND_GROWTH * bands)

    wavenumbers = np.maximum(wavenumbers, abs(carriers) + bands + _recoil(problem, clock))
    allowed = potential - potential.min() <= a * wavenumbers.max() ** 2
    found = []
    for j, line in enumerate(lines):
        inside = line[allowed.any(tuple(i for i in range(allowed.ndim) if i != j))]
        low = lows[j] if inside[0] == line[0] else min(inside[0], middles[j] - halves[j])
        high = highs[j] if inside[-1] == line[-1] else max(inside[-1], middles[j] + halves[j])
        found.append(Extent(low, high, -wavenumbers[j], wavenumbers[j]))
    return found


def _static_range(
    problem: Problem, lines: Lattice
) -> tuple[Float[NDArray, "*lattice"], Float[NDArray, "*lattice"]]:
    """Lower and upper bounds on the eigenvalues of Re V/ħ on a lattice, for the mean of V over time."""
    cells = partial(cells_on_lattice, problem.mesh.topology, lines)
    times = np.zeros(1) if problem.averaging_rule is None else problem.averaging_rule.times

    def mean(term: Potential) -> OnLattice:
        with np.errstate(all="ignore"):
            values = np.nan_to_num(term.on_lattice(lines, times, cells) / problem.hbar)
        return np.broadcast_to(values.mean(0), tuple(map(len, lines)))

    diagonal = np.array([mean(part.potential_term).real for part in problem.scalar_parts])
    radii = np.zeros(diagonal.shape)
    for (j, _), coupling in problem.couplings.items():
        radii[j] += abs(mean(coupling))
    return (diagonal - radii).min(0), (diagonal + radii).max(0)


def _recoil(problem: Problem, clock: Clock) -> Float[NDArray, " d"]:
    """For each axis, the wavenumber that the couplings can transfer to another component.

    A Raman coupling has a carrier wave. A grid that cannot resolve its recoil would show no sign of that.
    """
    functions = tuple(function for own in problem.couplings.values() for function in own.functions)
    if functions:
        with np.errstate(all="ignore"), suppress(ValueError):
            times = clock.at(SAMPLE_FRACTIONS)
            surveyed = DataSurvey.of_functions(problem, functions, times, _NEGLIGIBLE_COUPLING)
            return np.array([extent.wavenumber for extent in surveyed.extents])
    return np.zeros(problem.mesh.dim)
