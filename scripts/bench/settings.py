"""Our side of the race: `case(name, target) -> (problem, keyword arguments of solve)`.

The bands come from the problems' data (the initial state's spectrum, V and the boundary data). The
counts were searched, row by row, for the least time that meets the target, as the rivals' were.
"""

import jax
import jax.numpy as jnp
import numpy as np

import trefftz_jax as tj


def _well_state(x):
    k = 6.639411997823132
    kappa, r = np.sqrt(50 - k**2), abs(x)
    return jnp.where(r < 1, jnp.cos(k * r), np.cos(k) * jnp.sinh(kappa * (2 - r)) / np.sinh(kappa))


def _packet(x):
    return jnp.exp(-((x + 8) ** 2) / 2 + 20j * x)


def _gaussian(x, y, t=0.0):
    a = (1 - 4j * t) / (1 + 16 * t**2)
    return a * jnp.exp(-a * (x**2 + y**2 + 1j * (x + t)))


def _channel_packet(x, y):
    modes = jnp.cos(np.pi / 4 * y) + 0.5 * jnp.sin(np.pi * y) + 0.25 * jnp.cos(7 * np.pi / 4 * y)
    return jnp.exp(-((x + 4) ** 2) + 10j * x) * modes


def _mean_energy(initial, breaks, levels):
    """⟨H⟩ of a 1D initial state, which the rivals also use, as their shift."""
    s, w = np.polynomial.legendre.leggauss(40)
    half = np.diff(breaks)[:, None] / 2
    x, w = np.array(breaks[:-1])[:, None] + half * (s + 1), half * w
    psi, slope = map(np.asarray, jax.jvp(initial, (x,), (np.ones_like(x),)))
    return (w * (abs(slope) ** 2 + np.array(levels)[:, None] * abs(psi) ** 2)).sum() / (
        w * abs(psi) ** 2
    ).sum()


def _across_barrier(length, left, right):
    return np.append(np.linspace(-length, 0, left + 1), np.linspace(0.25, length, right + 1))


def well(quadrature):
    """The initial state has no spread in energy, so one energy, its ⟨H⟩, and one slab will do."""
    breaks = -2.0, -1.0, 1.0, 2.0
    mesh = tj.Mesh.grid(breaks).with_regions(walls=lambda x: abs(x) > 1)
    energy = _mean_energy(_well_state, breaks, (50.0, 0.0, 50.0))
    options = dict(t1=1.0, steps=1, basis=tj.EnergyWindow(energy, energy, 1), quadrature=quadrature)
    return tj.Problem(mesh, _well_state, {"walls": 50.0}), options


def barrier(cells, energies, width, steps, quadrature, kappa):
    """The packet's wavenumbers are 20 ± a few."""
    mesh = tj.Mesh.grid(_across_barrier(20, *cells)).with_regions(barrier=lambda x: (x > 0) & (x < 0.25))
    basis = tj.EnergyWindow((20 - width) ** 2, (20 + width) ** 2, energies, spacing="even")
    flux = tj.Flux(kappa / 2, 1 / (2 * kappa))
    options = dict(t1=0.4, steps=steps, basis=basis, flux=flux, quadrature=quadrature)
    return tj.Problem(mesh, _packet, {"barrier": 400.0}), options


def gaussian(waves, reach, steps, quadrature, kappa):
    """One cell. The initial spectrum is exp(−|k − k₀|²/4), around k₀ = (−1, 0)."""
    mesh = tj.Mesh.grid([-2, 4], [-2.5, 2.5])
    factors = [tj.PlaneWaves(wavevectors=np.linspace(-k, k, n)) for n, k in zip(waves, reach)]
    flux = tj.Flux(kappa / 2, 1 / (2 * kappa))
    options = dict(t1=2.0, steps=steps, basis=tj.Product(*factors, cut=2), flux=flux, quadrature=quadrature)
    return tj.Problem(mesh, _gaussian, boundary=tj.Dirichlet(_gaussian)), options


def barrier2d(cells, energies, width, steps, quadrature, kappa):
    """Along the channel the wavenumbers are 10 ± a few; across it the data holds modes up to the 7th."""
    mesh = tj.Mesh.grid(_across_barrier(10, *cells), [-2, 2])
    mesh = mesh.with_regions(barrier=lambda x, y: (x > 0) & (x < 0.25))
    window = tj.EnergyWindow((10 - width) ** 2, (10 + width) ** 2, energies, spacing="even")
    flux = tj.Flux(kappa / 2, 1 / (2 * kappa))
    options = dict(
        t1=0.3, steps=steps, basis=tj.Product(window, tj.Modes(7)), flux=flux, quadrature=quadrature
    )
    return tj.Problem(mesh, _channel_packet, {"barrier": 100.0}), options


ROWS = {
    ("well", 1e-4): lambda: well((12, 2)),
    ("well", 1e-8): lambda: well((16, 2)),
    ("barrier", 1e-3): lambda: barrier((10, 10), 7, 2.44, 11, (30, 7), 23.5),
    ("barrier", 1e-6): lambda: barrier((12, 12), 10, 3.15, 14, (28, 10), 28.0),
    ("gaussian", 1e-3): lambda: gaussian((15, 13), (4.62, 4.87), 14, ((22, 19), 7), 4.5),
    ("gaussian", 1e-6): lambda: gaussian((24, 21), (6.71, 6.4), 24, ((30, 25), 10), 6.4),
    ("barrier2d", 1e-2): lambda: barrier2d((4, 4), 7, 3.1, 6, ((24, 17), 7), 19.0),
    ("barrier2d", 1e-4): lambda: barrier2d((4, 4), 10, 4.31, 8, ((27, 17), 10), 19.6),
}

# More points for the work-precision plots.
OTHERS = {
    "barrier": [
        lambda: barrier((10, 10), 5, 2.0, 10, (30, 6), 20.0),
        lambda: barrier((12, 12), 14, 4.3, 16, (34, 14), 28.0),
    ],
    "gaussian": [lambda: gaussian((20, 17), (5.7, 5.5), 18, ((27, 23), 9), 6.0)],
    "barrier2d": [lambda: barrier2d((4, 4), 8, 3.6, 8, ((25, 19), 8), 19.0)],
}


def case(name, target):
    problem, options = ROWS[name, target]()
    return problem, options | {"save": "final"}
