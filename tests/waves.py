"""Exact solutions that several tests use."""

import jax.numpy as jnp
import numpy as np
import pytest


def free_packet(x, t=0.0, *, x0=0.0, k=0.0, width=1.0, a=1.0):
    """exp(−(x − x0)²/2width² + ikx) at time t, for iψₜ + aψₓₓ = 0."""
    spread = 1 + 2j * a * t / width**2
    envelope = jnp.exp(-((x - x0 - 2 * a * k * t) ** 2) / (2 * width**2 * spread)) / jnp.sqrt(spread)
    return envelope * jnp.exp(1j * (k * x - a * k**2 * t))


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
