"""Benchmark problems whose potential changes in time, and their rivals.

Each rival returns its answer. Times cover the set-up and the march, but no compilation.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from elements import System, butcher
from fourier import coefficients
from problems import DIODE, HBAR


def _split(u, drift, potential, span, steps):
    """Splitting of order 4. The time moves with the drifts, and kicks that meet are joined."""
    kicks, drifts = coefficients(4)
    dt = span / steps
    shares = np.append(kicks[1:-1], 2 * kicks[0])

    def step(u, start):
        for stage, (share, passed) in enumerate(zip(shares, np.cumsum(drifts))):
            u = drift(u, stage) * jnp.exp(-1j * dt * share * potential(start + dt * passed))
        return u, None

    u = jax.lax.scan(step, u * jnp.exp(-1j * dt * kicks[0] * potential(0.0)), dt * np.arange(steps))[0]
    return u * jnp.exp(1j * dt * kicks[0] * potential(span))


# Control: V = f(t) x on (-1, 1), where f is linear between 30 values. This pulse moves half of the state.
CONTROL_TIME = 3.0
KNOTS = np.linspace(0, CONTROL_TIME, 30)
PULSE = 0.1 + 1.5 * np.sin(0.75 * np.pi**2 * KNOTS)


def control_potential(pulse, x, t):
    return x * jnp.interp(t, KNOTS, pulse)


def level(number, x):
    return jnp.sin(number * np.pi * (x + 1) / 2)


def transfer(pulse, n, steps):
    """The probability of going from the first level to the second. Small sine transforms are matrices."""
    x = 2 * np.arange(1, n + 1) / (n + 1) - 1
    numbers = np.arange(1, n + 1)
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.outer(numbers, np.pi * (x + 1) / 2))
    phases = np.exp(-1j * CONTROL_TIME / steps * np.outer(coefficients(4)[1], (np.pi * numbers / 2) ** 2))
    drifts = sines @ (phases[:, :, None] * sines)
    potential = partial(control_potential, pulse, x)
    u = _split(sines[0] + 0j, lambda u, stage: drifts[stage] @ u, potential, CONTROL_TIME, steps)
    amplitude = sines[1] @ u
    return amplitude.real**2 + amplitude.imag**2


_transfer = jax.jit(jax.value_and_grad(transfer), static_argnums=(1, 2))


def control_split_step(n, steps):
    """The transfer and its gradient."""
    return _transfer(PULSE, n, steps)


@cache
def _control_reference():
    return jax.device_get(control_split_step(120, 29 * 60))


def control_error(found):
    """The larger of the relative errors of the value and of the gradient."""
    return max(
        np.linalg.norm(own - exact) / np.linalg.norm(exact) for own, exact in zip(found, _control_reference())
    )


# The diode, with barriers that rise and fall by 20 meV at 2 THz.
def shaking(t, xp=np):
    return 0.02 / HBAR * xp.sin(2 * np.pi * t / 500)


def shaken_elements(n, p, stages, steps, settle, layers):
    """Gauss collocation on the static matrices, iterated on the barriers' change: the system and psi."""
    system = System(DIODE, n, p, True, layers)
    axis = system.axes[0]
    middles = (axis.left + axis.h / 2)[:, 0]
    high = np.array(DIODE.levels)[np.searchsorted(DIODE.breaks[0][1:-1], middles)] > 0
    barrier = np.bincount(axis.dofs[high].ravel(), axis.element_mass[high].real.ravel(), axis.nodes.size)[
        1:-1
    ]
    inside = np.flatnonzero(barrier)

    each = -(-steps // DIODE.snapshots)
    dt = DIODE.final_time / (each * DIODE.snapshots)
    nodes, eigenvalues, vectors, inverse, weights = butcher(stages, radau=False)
    solves = system.factor(dt * eigenvalues)
    spread, gather = inverse.sum(axis=1), weights @ vectors / eigenvalues
    # The barriers hold few nodes, so each stage's answer to a force there is a small dense matrix. Only
    # that is iterated, and each step takes one large solve per stage.
    units = np.eye(len(barrier), dtype=complex)[inside] * barrier
    answers = (
        np.array([[solve(unit.copy()) for unit in units] for solve in solves])
        * (-1j * dt * eigenvalues)[:, None, None]
    )
    local = answers[:, :, inside]
    u = system.initial
    states = []
    for step in range(each * DIODE.snapshots):
        mixing = inverse * shaking(dt * (step + (nodes + 1) / 2)) @ vectors
        free = np.array([solve(share * system.mass * u) for solve, share in zip(solves, spread)])
        start = now = free[:, inside]
        while True:
            force = (mixing @ now)[:, None]
            before, now = now, start + (force @ local)[:, 0]
            if not abs(now - before).max() > settle * abs(u).max():
                break
        u = (1 - gather @ spread) * u + gather @ (free + (force @ answers)[:, 0])
        if (step + 1) % each == 0:
            states.append(system.nodal_values(u, (step + 1) / (each * DIODE.snapshots)))
    return system, np.array(states)
