"""Rivals on a Fourier grid: split-step, Chebyshev's expansion, and the published packages that have them."""

import contextlib
import io
from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from elements import System, grid, outer
from scipy import fft
from scipy.special import jv

# Blanes and Moan's splitting of order 4 in six stages: the first half of its kicks and of its drifts.
_KICKS = 0.0829844064174052, 0.396309801498368, -0.0390563049223486
_DRIFTS = 0.245298957184271, 0.604872665711080


def split_step(problem, n, steps, periodic=False, projected=False):
    """Strang splitting with sine transforms on n cell centres per axis (zero walls only).

    periodic: use the faster FFT in x; valid while the wave stays clear of the x walls.
    projected: sample the truncated cosine series of V in place of its cell averages.
    """
    if problem.boundary:
        raise ValueError("split_step needs homogeneous Dirichlet data")
    d, dt = len(problem.breaks), problem.final_time / steps
    n = np.broadcast_to(n, d)
    axes = [a + (b - a) * (np.arange(m) + 0.5) / m for (a, b), m in zip(problem.domain, n)]
    waves = [np.pi / (b - a) * np.arange(1, m + 1) for (a, b), m in zip(problem.domain, n)]
    breaks = np.array(problem.breaks[0]) - problem.breaks[0][0]
    h = breaks[-1] / n[0]
    if periodic:
        waves[0] = 2 * np.pi * fft.fftfreq(n[0], h)
    if projected:
        primitive = breaks * np.sinc(np.arange(n[0])[:, None] * breaks / breaks[-1])
        v = fft.idct(2 / h * np.diff(primitive) @ problem.levels)
    else:
        primitive = np.append(0, np.cumsum(np.diff(breaks) * problem.levels))
        v = np.diff(np.interp(h * np.arange(n[0] + 1), breaks, primitive)) / h

    # x is stored last, so that the long transforms run over contiguous memory.
    points = grid(axes)
    v = v + (problem.smooth(points).sum(-1).T if problem.smooth else 0)
    drift = outer([np.exp(-1j * dt * k**2) for k in waves[::-1]])
    half_kick, kick = np.exp(-0.5j * dt * v), np.exp(-1j * dt * v)

    def sine(transform, axis):  # real and imaginary parts in a single call
        def apply(u, overwrite_x):
            pairs = u.view(float).reshape(*u.shape, 2)
            return transform(pairs, axis=axis, overwrite_x=overwrite_x).view(complex)[..., 0]

        return apply

    forward = [sine(fft.dst, axis) for axis in range(d)]
    backward = [sine(fft.idst, axis) for axis in range(d)]
    if periodic:
        forward[-1], backward[-1] = fft.fft, fft.ifft
    u = np.ascontiguousarray(problem.initial(points).T * half_kick)
    for _ in range(steps):
        for transform in forward:
            u = transform(u, overwrite_x=True)
        u *= drift
        for transform in backward:
            u = transform(u, overwrite_x=True)
        u *= kick
    psi = (u / half_kick).T
    return lambda: (points, 1.0, psi)


def qmsolve_split_step(problem, n, steps, extent):
    """The published package's split-step, on its periodic square of n points per axis.

    It gets the same help as `split_step`: the potential's truncated Fourier series. Its momenta are
    off by O(1/n), which alone would miss every target, so they are replaced by the FFT's own.
    """
    import qmsolve

    d, axis = len(problem.breaks), np.linspace(-extent / 2, extent / 2, n)
    period = extent * n / (n - 1)
    k = 2 * np.pi * fft.fftfreq(n, period / n)
    v = fft.ifft(_series(problem, k, axis[0])).real * n / period
    points = grid([axis] * d).swapaxes(0, d - 1)  # qmsolve stores x last
    v = v + (problem.smooth(points).sum(-1) if problem.smooth else 0)
    particle = qmsolve.SingleParticle(m=0.5)
    hamiltonian = qmsolve.Hamiltonian(particle, lambda _: v + np.zeros((n,) * d), n, extent, d)
    simulation = qmsolve.TimeSimulation(hamiltonian, "split-step")
    simulation.method.p2 = reduce(np.add.outer, [fft.fftshift(k) ** 2] * d)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        simulation.run(lambda _: problem.initial(points), problem.final_time, problem.final_time / steps)
    return _within(problem, points, simulation.Ψ[-1])


class Periodic:
    """n points per axis on a box with the `periods`, by default the domain's. V's jumps become series."""

    def __init__(self, problem, n, periods=None):
        d = len(problem.breaks)
        n = np.broadcast_to(n, d)
        self.problem = problem
        self.periods = periods or [b - a for a, b in problem.domain]
        self.axes = [
            a + period * np.arange(m) / m for (a, _), period, m in zip(problem.domain, self.periods, n)
        ]
        waves = [2 * np.pi * fft.fftfreq(m, period / m) for period, m in zip(self.periods, n)]
        self.kinetic = reduce(np.add.outer, [k**2 for k in waves])
        self.points = grid(self.axes)
        series = _series(problem, waves[0], self.axes[0][0]) * n[0] / self.periods[0]
        self.potential = np.zeros(self.kinetic.shape) + fft.ifft(series).real.reshape(-1, *[1] * (d - 1))
        if problem.smooth:
            self.potential += problem.smooth(self.points).sum(-1)
        self.initial = problem.initial(self.points)

    def sampler(self, psi):
        return _within(self.problem, self.points, np.asarray(psi))


def _series(problem, k, origin):
    """The integrals of the steps of V against exp(-ik(x - origin))."""
    breaks = np.array(problem.breaks[0])
    middles, widths = (breaks[1:] + breaks[:-1]) / 2, np.diff(breaks)
    boxes = np.exp(-1j * np.outer(k, middles - origin)) * widths * np.sinc(np.outer(k, widths) / (2 * np.pi))
    return boxes @ problem.levels


def _within(problem, points, psi):
    inside = np.all([(a <= x) & (x <= b) for x, (a, b) in zip(np.moveaxis(points, -1, 0), problem.domain)], 0)
    return lambda: (points[inside], 1.0, psi[inside])


def coefficients(order):
    """The shares of a step that the kicks and the drifts take."""
    if order == 2:
        return np.array([0.5, 0.5]), np.array([1.0])
    kicks = np.array([*_KICKS, 1 - 2 * sum(_KICKS), *_KICKS[::-1]])
    return kicks, np.array([*_DRIFTS, *[0.5 - sum(_DRIFTS)] * 2, *_DRIFTS[::-1]])


@cache
def _splitting(order):
    """The compiled march. Each step's last kick is joined with the next one's first."""
    kicks, drifts = coefficients(order)

    @jax.jit
    def march(u, potential, kinetic, dt, steps):
        def phases(shares, generator):
            return jnp.exp(-1j * dt * jnp.multiply.outer(shares, generator)).reshape(len(shares), *u.shape)

        tables = (
            phases(drifts, kinetic.ravel()),
            phases(np.append(kicks[1:-1], 2 * kicks[0]), potential.ravel()),
        )

        def stage(u, table):
            return table[1] * jnp.fft.ifftn(table[0] * jnp.fft.fftn(u)), None

        def step(_, u):
            return jax.lax.scan(stage, u, tables, unroll=True)[0]

        first = jnp.exp(-1j * dt * kicks[0] * potential)
        return jax.lax.fori_loop(0, steps, step, first * u) / first

    return march


def jitted_split_step(problem, n, steps, order=2, periods=None):
    """Strang's splitting, or one of order 4, under `jax.jit`. Only its first call compiles."""
    box = Periodic(problem, n, periods)
    psi = _splitting(order)(box.initial, box.potential, box.kinetic, problem.final_time / steps, steps)
    return box.sampler(psi)


def _expansion(apply, u, low, high, time, cutoff):
    """exp(-iHt) u, where `apply` gives twice H, scaled from [low, high] to [-1, 1], times a vector."""
    alpha = (high - low) * time / 2
    orders = np.arange(int(alpha + 12 * alpha ** (1 / 3) + 20))
    weights = 2 * (-1j) ** (orders % 4) * jv(orders, alpha)
    weights = weights[: np.flatnonzero(abs(weights) > cutoff)[-1] + 1]
    before, now = u, apply(u) / 2
    total = weights[0] / 2 * before + weights[1] * now
    for weight in weights[2:]:
        before, now = now, apply(now) - before
        total += weight * now
    return total * np.exp(-0.5j * (low + high) * time)


def chebyshev(problem, n, cutoff, p=None, periods=None, ceiling=np.inf):
    """One expansion over the whole run: on a Fourier grid or, given p, on spectral elements.

    V is cut off at the `ceiling`, which narrows the spectrum. Terms under the `cutoff` are dropped.
    """
    if p is None:
        box = Periodic(problem, n, periods)
        potential = np.minimum(box.potential, ceiling)
        low, high = potential.min(), potential.max() + box.kinetic.max()
        kinetic, potential = (4 / (high - low) * part for part in (box.kinetic, potential - (low + high) / 2))

        def apply(u):
            return fft.ifftn(kinetic * fft.fftn(u), overwrite_x=True) + potential * u

        return box.sampler(_expansion(apply, box.initial, low, high, problem.final_time, cutoff))
    system = System(problem, n, p, False)
    root = np.sqrt(system.mass)
    matrix = system.stiffness.multiply(1 / root).multiply(1 / root[:, None]).tocsr()
    high = abs(matrix).sum(1).max()
    matrix *= 4 / high
    matrix.setdiag(matrix.diagonal() - 2)
    matrix = matrix.toarray() + 0j if len(root) < 100 else matrix + 0j * matrix
    u = _expansion(matrix.dot, root * system.initial, 0, high, problem.final_time, cutoff)
    return system.sampler(system.nodal_values(u / root))


def wavepacket_chebyshev(problem, n, periods=None, ceiling=np.inf):
    """The published package's Chebyshev solver, with the same help as `chebyshev`."""
    import wavepacket as wp

    box = Periodic(problem, n, periods)
    axes = [wp.grid.PlaneWaveDof(x[0], x[0] + period, len(x)) for x, period in zip(box.axes, box.periods)]
    own = wp.grid.Grid(axes)
    parts = [wp.operator.CartesianKineticEnergy(own, j, mass=0.5) for j in range(len(axes))]
    # Its potentials are sums over the axes, as ours are.
    origin = np.unravel_index(box.potential.argmin(), box.potential.shape)
    lines = [np.moveaxis(box.potential, j, -1)[origin[:j] + origin[j + 1 :]] for j in range(len(axes))]
    lines = [np.minimum(line - (j > 0) * box.potential.min(), ceiling) for j, line in enumerate(lines)]
    parts += [
        wp.operator.Potential1D(own, j, lambda _, v=v: v) for j, v in enumerate(lines) if np.ptp(v) > 1e-9
    ]
    equation = wp.expression.SchroedingerEquation(reduce(lambda a, b: a + b, parts))
    spectrum = sum(v.min() for v in lines), sum(v.max() for v in lines) + box.kinetic.max()
    solver = wp.solver.ChebychevSolver(equation, problem.final_time, spectrum)
    return box.sampler(solver.step(wp.grid.State(own, box.initial), 0.0).data)
