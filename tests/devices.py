"""Devices that the tests of spectra share, and answers for them that owe nothing to the library."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import trefftz_jax as tj
from trefftz_jax.shapes import Rectangle
from trefftz_jax.units import hbar, m_e

GAAS, ALGAAS = 0.067 * m_e, 0.092 * m_e
ENDS = {"xmin": tj.Open(), "xmax": tj.Open()}


def in_barriers(x):
    return abs(abs(x - 5.5) - 4) < 1.5


def diode(bias=0.0, height=0.25, mass=ALGAAS, initial=0):
    """Two barriers of 3 nm around a well of 5 nm."""
    mesh = tj.Mesh.grid([-120, 0, 3, 8, 11, 40]).with_regions(barriers=in_barriers)
    potential = lambda x: height * in_barriers(x) - bias * jnp.clip(x / 11, 0, 1)
    masses = {"barriers": mass, "default": GAAS}
    return tj.Problem(mesh, initial, potential, tj.Open(), mass=masses, hbar=hbar)


def incoming_to_the_diode(energy, bias):
    """The amplitude that must come from the left for a wave of unit current to leave on the right."""
    left, right = np.sqrt(2 * GAAS * (energy + np.array([0, bias])) + 0j) / hbar
    state = np.array([1, 1j * right / GAAS]) * np.sqrt(left / right)
    for start, end, height, mass in (11, 8, 0.25, ALGAAS), (8, 3, 0, GAAS), (3, 0, 0.25, ALGAAS):

        def slope(x, state, height=height, mass=mass):
            return mass * state[1], 2 * (height - bias * x / 11 - energy) / hbar**2 * state[0]

        state = solve_ivp(slope, (start, end), state, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    return (state[0] + state[1] * GAAS / (1j * left)) / 2


def channel(height=30.0, boundary=ENDS, periodic="", **options):
    """0 < y < 1, with a barrier across it on 0 < x < 0.3."""
    mesh = tj.Mesh.grid([-0.5, 0, 0.3, 0.8], [0, 1], periodic=periodic)
    mesh = mesh.with_regions(barrier=Rectangle((0, 0.3), (0, 1)))
    return tj.Problem(mesh, 0, {"barrier": height}, boundary, **options)


def through_the_channel(energy, thresholds, mass=0.5, height=30.0):
    """The modes do not mix, so each has a barrier of its own. `mass` is the barrier's."""
    total = 0
    for threshold in thresholds:
        if energy > threshold:
            k, q = np.sqrt(energy - threshold), np.sqrt(2 * mass * (energy - height) - threshold + 0j)
            ratio = q / (2 * mass * k)
            total += abs(np.cos(0.3 * q) - 0.5j * (ratio + 1 / ratio) * np.sin(0.3 * q)) ** -2
    return total
