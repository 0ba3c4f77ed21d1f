"""The race's rows with components: against split-step of order 4 under `jax.jit`, and against wavepacket.

The rivals' boxes are cut to where ψ goes. `scripts/bench search --only tully cone` finds their settings.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import settings
import split_step
from component_jobs import JOBS, TULLY_MASS, bowl, tully_coupling, tully_packet, tully_surface
from entrants import entrant, jitted_solve
from fourier import coefficients
from split_step import Settings

import trefftz_jax as tj

TARGET = 1e-4
# The cheapest that `search` found. wavepacket takes the whole run in one step, and chooses its own order.
BEST = {
    "cone": Settings((-0.48, 0.0), (7.12, 5.28), (30, 18), 11, 4),
    "tully": Settings((1.6,), (12.96,), (324,), 1, 4),
}


def _cone(best, x, y):
    """ψ (x, y, components) at t1. The points are arguments, so nothing numerical is done while compiling."""
    kicks, drifts = coefficients(best.order)
    dt = JOBS["cone"]()[1] / best.steps
    x, y = x[:, None], y[None]
    kx, ky = (2 * np.pi * np.fft.fftfreq(n, 2 * half / n) for half, n in zip(best.halves, best.counts))
    energies = (kx[:, None] ** 2 + ky**2) / 2 + 0 * x
    turns = {share: jnp.exp(-1j * dt * share * energies) for share in set(drifts)}

    @cache
    def exponential(share):
        """The two diagonal entries of exp(−iVτ), and the other."""
        tau = share * dt
        angle, turn = tau * jnp.hypot(x, y / 2), jnp.exp(-1j * tau * bowl(x, y))
        odd = -1j * tau * jnp.sinc(angle / np.pi) * turn
        return turn * jnp.cos(angle) + odd * x, turn * jnp.cos(angle) - odd * x, odd * y / 2

    def kick(psi, share):
        first, second, mixing = exponential(share)
        return jnp.stack([first * psi[0] + mixing * psi[1], mixing * psi[0] + second * psi[1]])

    shares = np.append(kicks[1:-1], 2 * kicks[0])
    for share in shares:
        exponential(share)

    def step(_, psi):
        for share, drift in zip(shares, drifts):
            psi = kick(jnp.fft.ifft2(turns[drift] * jnp.fft.fft2(psi)), share)
        return psi

    start = jnp.exp(-bowl(x - 1, y)) + 0j
    psi = jax.lax.fori_loop(0, best.steps, step, kick(jnp.stack([start, 0 * start]), kicks[0]))
    return jnp.moveaxis(kick(psi, -kicks[0]), 0, -1)


def by_split_step(best):
    return partial(jax.jit(partial(_cone, best)), *jax.device_put(best.lines()))


def by_wavepacket(best):
    """Its Chebyshev solver, which is told the bounds of the spectrum, and gets V ready sampled."""
    import wavepacket as wp

    (x,), (half,) = best.lines(), best.halves
    surface, coupling, start = (np.asarray(f(x)) for f in (tully_surface, tully_coupling, tully_packet))

    def run():
        grid = wp.grid.Grid([wp.grid.PlaneWaveDof(x[0], x[0] + 2 * half, len(x)), wp.grid.ChannelDof(2)])
        on, potential = partial(wp.operator.Channel, grid), partial(wp.operator.Potential1D, grid, 0)
        hamiltonian = (
            wp.operator.CartesianKineticEnergy(grid, 0, mass=TULLY_MASS)
            + potential(lambda _: surface) * (on(0) - on(1))
            + potential(lambda _: coupling) * wp.operator.Coupling(grid, 0, 1)
        )
        bounds = -0.01, 0.01 + (np.pi * len(x) / (2 * half)) ** 2 / (2 * TULLY_MASS)
        solver = wp.solver.ChebychevSolver(
            wp.expression.SchroedingerEquation(hamiltonian), JOBS["tully"]()[1], bounds
        )
        return solver.step(wp.grid.State(grid, np.stack([start, 0 * start], -1)), 0.0).data

    return run


RIVALS = {"cone": ("jitted", by_split_step), "tully": ("wavepacket", by_wavepacket)}


@cache
def _reference(name):
    """Points along each axis of the domain, ψ at t1 on their lattice, and its norm there."""
    problem, t1 = JOBS[name]()
    count = (1500, 160)[problem.mesh.dim - 1]
    points = np.asarray(problem.mesh.points)
    lines = [
        low + (high - low) * (np.arange(count) + 0.5) / count
        for low, high in zip(points.min(0), points.max(0))
    ]
    exact = np.asarray(tj.solve(problem, t1, tol=TARGET / 30, save="final", progress=False)(*np.ix_(*lines)))
    return lines, exact, np.linalg.norm(exact)


def error_of(name, values_on):
    lines, exact, norm = _reference(name)
    return float(np.linalg.norm(values_on(lines) - exact) / norm)


def _rival_error(name, best, psi):
    def values_on(lines):
        return np.stack([split_step.interpolated(best, psi[..., j], lines) for j in range(2)], -1)

    return error_of(name, values_on)


def ours(name):
    problem, t1 = JOBS[name]()

    def error(solution):
        return error_of(name, lambda lines: solution(*np.ix_(*lines)))

    return jitted_solve(problem, error, t1=t1, save="final", **settings.stored(name, TARGET))


def rival(name):
    return entrant(RIVALS[name][1](BEST[name]), partial(_rival_error, name, BEST[name]))


def search(name):
    def error_with(best):
        return _rival_error(name, best, np.asarray(RIVALS[name][1](best)()))

    best, error = split_step.descend(BEST[name], error_with, TARGET)
    print(f"{name}: {best}, error {error:.1e}", flush=True)


ROWS = {
    (name, TARGET): {"ours": partial(ours, name), method: partial(rival, name)}
    for name, (method, _) in RIVALS.items()
}
TO_TUNE = {(name, TARGET): JOBS[name] for name in RIVALS}
