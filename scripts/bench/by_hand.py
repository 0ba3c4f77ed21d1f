"""Settings that were searched by hand for the least time, row by row: what `tune` has to match."""

import numpy as np
from settings import options, problem

import trefftz_jax as tj


def _across_barrier(length, left, right):
    return np.append(np.linspace(-length, 0, left + 1), np.linspace(0.25, length, right + 1))


def _case(name, nodes, steps, basis, quadrature, kappa=None):
    flux = tj.Flux() if kappa is None else tj.Flux(kappa / 2, 1 / (2 * kappa))
    return problem(name, nodes), options(
        name, dict(steps=steps, basis=basis, flux=flux, quadrature=quadrature)
    )


def well(quadrature):
    """The initial state has no spread in energy, so that one energy and one slab will do."""
    energy = 6.639411997823132**2
    return _case("well", None, 1, tj.EnergyWindow(energy, energy, 1), quadrature)


def barrier(cells, energies, width, steps, quadrature, kappa):
    """The packet's wavenumbers are 20 ± a few."""
    basis = tj.EnergyWindow((20 - width) ** 2, (20 + width) ** 2, energies, spacing="even")
    return _case("barrier", _across_barrier(20, *cells), steps, basis, quadrature, kappa)


def gaussian(waves, reach, steps, quadrature, kappa):
    """One cell. The initial spectrum is exp(−|k − k₀|²/4), around k₀ = (−1, 0)."""
    factors = [tj.PlaneWaves(wavevectors=np.linspace(-k, k, n)) for n, k in zip(waves, reach)]
    return _case("gaussian", None, steps, tj.Product(*factors, cut=2), quadrature, kappa)


def barrier2d(cells, energies, width, steps, quadrature, kappa):
    """Along the channel the wavenumbers are 10 ± a few; across it the data holds modes up to the 7th."""
    window = tj.EnergyWindow((10 - width) ** 2, (10 + width) ** 2, energies, spacing="even")
    basis = tj.Product(window, tj.Modes(7))
    return _case("barrier2d", _across_barrier(10, *cells), steps, basis, quadrature, kappa)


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
