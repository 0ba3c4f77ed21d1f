"""Exact solutions that several tests use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.fft import dst, idst


def free_packet(x, t=0.0, *, x0=0.0, k=0.0, width=1.0, a=1.0):
    """exp(−(x − x0)²/2width² + ikx) at time t, for iψₜ + aψₓₓ = 0."""
    spread = 1 + 2j * a * t / width**2
    envelope = jnp.exp(-((x - x0 - 2 * a * k * t) ** 2) / (2 * width**2 * spread)) / jnp.sqrt(spread)
    return envelope * jnp.exp(1j * (k * x - a * k**2 * t))


def falling(momentum, path, action):
    """A free Gaussian in a uniform force, from the force's integral p, and the integrals of 2p and of p²."""
    return lambda x, t: jnp.exp(1j * (momentum(t) * x - action(t))) * free_packet(x - path(t), t)


def plane_waves(vectors, amplitudes, potential=0.0):
    """A sum of plane waves in constant V: the function of (x, …, t), and its derivative along an axis."""
    vectors = np.reshape(vectors, (len(amplitudes), -1))

    def weighted(weights):
        def psi(*arguments):
            x, t = arguments[: vectors.shape[1]], sum(arguments[vectors.shape[1] :])
            phases = [sum(kj * xj for kj, xj in zip(k, x)) - (k @ k + potential) * t for k in vectors]
            return sum(c * jnp.exp(1j * phase) for c, phase in zip(weights, phases))

        return psi

    return weighted(amplitudes), lambda axis: weighted(1j * vectors[:, axis] * amplitudes)


def transmission(energy, layers, outside_mass, hbar):
    """|t|² through layers of (width, V, mass), by transfer matrices for (ψ, ψ'/m)."""
    matrix = jnp.eye(2, dtype=complex)
    for width, potential, mass in layers:
        q = jnp.sqrt(2 * mass * (energy - potential) + 0j) / hbar
        cos, sin = jnp.cos(q * width), jnp.sin(q * width)
        matrix = jnp.array([[cos, mass * sin / q], [-q * sin / mass, cos]]) @ matrix
    z = jnp.sqrt(2 * outside_mass * energy) / hbar / outside_mass
    return 4 / abs(matrix[0, 0] + matrix[1, 1] - 1j * z * matrix[0, 1] + 1j * matrix[1, 0] / z) ** 2


def approx(expected, **tolerances):
    """`pytest.approx`, which does not take JAX's arrays."""
    return pytest.approx(np.asarray(expected), **tolerances)


def source_for(psi, potential=None, g=0.0, a=1.0):
    """The f for which `psi(x, …, t)` solves iψₜ = −aΔψ + Vψ + g|ψ|²ψ + f."""

    def along(function, axis):
        def slope(*x):
            direction = [jnp.full_like(own, j == axis) for j, own in enumerate(x)]
            return jax.jvp(function, list(x), direction)[1]

        return slope

    def source(*x):
        *space, _ = range(len(x))
        value = psi(*x)
        curvature = sum(along(along(psi, j), j)(*x) for j in space)
        local = (potential(*x) if potential else 0) + g * abs(value) ** 2
        return 1j * along(psi, len(space))(*x) + a * curvature - local * value

    return source


def split_step(potential, initial, side, edges, n=512, steps=200, a=1.0):
    """ψ between walls at ±side, on a grid, at the last of the `edges`, between which V(x, t) is smooth.

    Strang's splitting, extrapolated from two sizes of step.
    """
    x = side * ((2 * np.arange(n) + 1) / n - 1)
    k = np.pi * np.arange(1, n + 1) / (2 * side)

    def march(count):
        u = np.asarray(initial(x), complex)
        for low, high in zip(edges, edges[1:]):
            dt = (high - low) / count
            drift = np.exp(-1j * a * dt * k**2)
            for kick in np.exp(
                -0.5j * dt * np.asarray(potential(x, low + dt * (np.arange(count)[:, None] + 0.5)))
            ):
                u = kick * idst(drift * dst(kick * u))
        return u

    return x, (4 * march(2 * steps) - march(steps)) / 3


def distance(found, exact):
    return np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact)
