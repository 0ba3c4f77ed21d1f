"""The script that a user would write for a job on a box: split-step on a Fourier grid, under `jax.jit`.

It gets every help. Its box is cut to where ψ goes, its absorber is tuned, a V with jumps is replaced by its
Fourier series, and kicks that meet are joined. `scripts/bench search --only JOB` finds its cheapest settings.
"""

from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from boxes import JOBS
from fourier import coefficients
from scipy.fft import next_fast_len
from timing import first_and_warm

import trefftz_jax as tj

# A V with jumps is sampled so many times as finely as the grid, if it is static and if it changes.
FINER = 8, 4


class Settings(NamedTuple):
    """The box has these `halves` around its `middles`. Behind an open side, Im V falls to −`absorption`."""

    middles: tuple
    halves: tuple
    counts: tuple
    steps: int
    order: int
    absorption: float = 0.0

    def lines(self, finer=1):
        return [m + h * (2 * np.arange(finer * n) / (finer * n) - 1) for m, h, n in zip(*self[:3])]


# The cheapest that `search` found for each job and target. The race asks for the order 4. The two guides,
# which are not in it, do better with the order 2.
BEST = {
    ("coupled", 1e-4): Settings((1.1, 0.76), (5.9, 4.74), (24, 15), 2, 4),
    ("bump", 1e-4): Settings((1.39, -0.14), (10.07, 7.64), (72, 50), 13, 4),
    ("coupled3d", 1e-4): Settings((1.1, 0.7, 0.0), (5.9, 4.72, 4.8), (24, 15, 15), 2, 4),
    ("vortex", 1e-3): Settings((0.62, -0.4), (9.38, 7.9), (75, 48), 24, 4),
    ("atom", 1e-3): Settings((-26.03,), (93.75,), (243,), 118, 4),
    ("atom", 1e-6): Settings((-8.67,), (162.0,), (729,), 475, 4),
    ("slits", 1e-2): Settings((0, 0), (6.75, 5.93), (300, 216), 222, 4, 400),
    ("parametric", 1e-4): Settings((0.0,), (16.9,), (144,), 13, 4),
    ("taper", 1e-2): Settings((0,), (23.04,), (120,), 137, 2, 1.0),
    ("fibre", 1e-2): Settings((0, 0), (40, 40), (96, 96), 200, 2, 0.1),
}


def _dithered(lines):
    """A lattice whose lines are shifted by parts of the spacing, so that jumps are in place on average."""
    if len(lines) == 1:
        return lines
    x, y = jnp.ix_(*lines)
    down, across = jnp.ix_(*(0.618034 * np.arange(len(line)) % 1 - 0.5 for line in lines))
    return x + (x[1] - x[0]) * across, y + (y[:, 1] - y[:, 0]) * down


def march(job, settings, x, fine):
    """ψ at t1. The points are arguments, so that nothing numerical is done while compiling."""
    kicks, drifts = coefficients(settings.order)
    dt = job.t1 / settings.steps
    k = [2 * np.pi * np.fft.fftfreq(n, 2 * h / n) for h, n in zip(settings.halves, settings.counts)]
    energies = reduce(jnp.add, jnp.ix_(*(own**2 / (2 * job.mass) + 0 * line for own, line in zip(k, x))))
    turns = {share: jnp.exp(-1j * dt * share * energies) for share in set(drifts)}
    absorber = 0.0
    if settings.absorption:
        beyond = [
            (jnp.maximum(abs(own) - high, 0) / (h - high)) ** 3
            for own, (_, high), h in zip(x, job.bounds, settings.halves)
        ]
        absorber = settings.absorption * reduce(jnp.add, jnp.ix_(*beyond))

    def potential(*t):
        if not job.rough:
            return job.potential(*jnp.ix_(*x), *t)
        values = job.potential(*_dithered(fine), *t)
        for axis, n in enumerate(settings.counts):
            series = jnp.fft.rfft(values, axis=axis) * n / values.shape[axis]
            values = jnp.fft.irfft(series, n, axis)
        return values

    static = None if job.timed else potential()

    @cache
    def still(share):
        # Absorption acts once in a step, at its end, since a kick that goes back in time would amplify.
        return 1.0 if job.timed or job.g else jnp.exp(-1j * dt * share * static)

    def kick(psi, share, t):
        if not (job.timed or job.g):
            return psi * still(share)
        values = potential(t) if job.timed else static
        return psi * jnp.exp(
            -1j * dt * share * (values + job.g * (psi.real**2 + psi.imag**2) if job.g else values)
        )

    shares = np.append(kicks[1:-1], 2 * kicks[0])
    damping = jnp.exp(-dt * absorber)
    for share in shares:
        still(share)

    def step(psi, start):
        for share, drift, passed in zip(shares, drifts, np.cumsum(drifts)):
            psi = kick(jnp.fft.ifftn(turns[drift] * jnp.fft.fftn(psi)), share, start + dt * passed)
        return psi * damping, None

    inside = reduce(
        jnp.multiply, jnp.ix_(*(1.0 * (abs(own) <= high) for own, (_, high) in zip(x, job.bounds)))
    )
    psi = kick(job.initial(*jnp.ix_(*x)) * inside + 0j, kicks[0], 0.0)
    return kick(jax.lax.scan(step, psi, dt * np.arange(settings.steps))[0], -kicks[0], job.t1)


def compiled(job, settings):
    """A function of no arguments, whose first call compiles."""
    fine = settings.lines(FINER[job.timed]) if job.rough else None
    return partial(jax.jit(partial(march, job, settings)), *jax.device_put((settings.lines(), fine)))


@cache
def _reference(name, target):
    """Points along each axis of the domain, ψ at t1 on their lattice, and the norm of ψ₀ on it."""
    job = JOBS[name]()
    count = (1500, 240, 48)[len(job.bounds) - 1]
    lines = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in job.bounds]
    tol = target / (5 if job.rough else 30)
    solution = tj.solve(job.problem(), job.t1, tol=tol, save="final", progress=False)
    return lines, np.asarray(solution(*np.ix_(*lines))), np.linalg.norm(job.initial(*np.ix_(*lines)))


def error_of(name, target, values_on):
    """The relative L2 error in the domain of what gives ψ at t1 on the lattice of some lines."""
    lines, exact, norm = _reference(name, target)
    return float(np.linalg.norm(values_on(lines) - exact) / norm)


def interpolated(settings, psi, lines):
    """ψ on the lattice of some lines, from its values at the nodes. It is 0 beyond the box."""
    values = np.fft.fftn(psi, norm="forward")
    for line, middle, half, n in zip(lines, *settings[:3]):
        waves = np.exp(1j * np.pi / half * np.outer(line - middle + half, np.fft.fftfreq(n, 1 / n)))
        values = np.tensordot(values, waves * (abs(line - middle) <= half)[:, None], (0, 1))
    return values


def error(name, target, settings, psi):
    return error_of(name, target, partial(interpolated, settings, psi))


def _cost(settings):
    size = np.prod(settings.counts)
    return settings.steps * (6 if settings.order == 4 else 1) * size * (2 + np.log2(size))


def _cheaper(settings, open_bounds):
    """Settings that differ in one respect, or in the length of an axis at the same spacing."""

    def with_axis(j, middle, half, count):
        own = [
            (*values[:j], value, *values[j + 1 :]) for values, value in zip(settings, (middle, half, count))
        ]
        return settings._replace(middles=own[0], halves=own[1], counts=own[2])

    for factor in (0.7, 0.85, 0.95):
        yield settings._replace(steps=max(1, int(factor * settings.steps)))
    for j, (middle, half, count) in enumerate(zip(*settings[:3])):
        fewer = next(n for n in range(int(0.96 * count), 0, -1) if next_fast_len(n, real=True) == n)
        yield with_axis(j, middle, half, fewer)
        shorter = round(half * fewer / count, 2)
        if open_bounds is None:
            yield from (
                with_axis(j, round(middle + s * (half - shorter), 2), shorter, fewer) for s in (0, -1, 1)
            )
        elif shorter > open_bounds[j][1]:
            for factor in (1, 2, 0.5):
                yield with_axis(j, middle, shorter, fewer)._replace(absorption=factor * settings.absorption)


def descend(start, error_of_settings, target, open_bounds=None):
    """Cheaper settings and their error. Each change gets a part of the target before any gets more.

    `open_bounds` are those of the domain, if an absorber must lie behind them.
    """

    @cache
    def error_with(settings):
        found = error_of_settings(settings)
        jax.clear_caches()
        return found

    best = start
    print(f"The start has an error of {error_with(start):.1e}", flush=True)
    for limit in target * np.array([0.5, 0.75, 1.0]):
        while passing := [
            own
            for own in _cheaper(best, open_bounds)
            if _cost(own) < _cost(best) and error_with(own) <= limit
        ]:
            best = min(
                passing,
                key=lambda own: (
                    (error_with(own) ** 2 - error_with(best) ** 2 + (0.1 * limit) ** 2)
                    / np.log(_cost(best) / _cost(own))
                ),
            )
    return best, error_with(best)


def search(name, target):
    """Descend from the present settings."""
    job = JOBS[name]()

    def error_with(settings):
        return error(name, target, settings, compiled(job, settings)())

    best, reached = descend(BEST[name, target], error_with, target, job.bounds if job.is_open else None)
    _, warm = first_and_warm(compiled(job, best))
    print(f"{name}: {best}, error {reached:.1e}, {1e3 * warm:.2f} ms", flush=True)
    return best
