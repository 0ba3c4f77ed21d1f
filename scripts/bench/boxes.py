"""Everyday jobs on a box, as a user would state them. Only the public interface is used.

Each job takes a factor `edit` on one of its numbers. Its functions are written once, for us and for
split-step.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import trefftz_jax as tj


@dataclass(frozen=True)
class Job:
    """iψₜ = −Δψ/2m + Vψ + g|ψ|²ψ between the `bounds`. A `timed` V takes t last; a `rough` one has jumps."""

    bounds: list
    initial: object
    potential: object
    t1: float
    tol: float = 1e-4
    mass: float = 0.5
    g: float = 0.0
    is_open: bool = False
    timed: bool = False
    rough: bool = False
    regions: object = None
    """Gives the mesh and the potential by region, if a user would not write V as a function."""
    vector_potential: object = None

    def problem(self):
        mesh, potential = self.regions() if self.regions else (tj.Mesh.grid(*self.bounds), self.potential)
        boundary = tj.Open() if self.is_open else tj.Dirichlet()
        terms = dict(mass=self.mass, nonlinearity=self.g, vector_potential=self.vector_potential)
        return tj.Problem(mesh, self.initial, potential, boundary, **terms)


def packet(x, start, k=0.0):
    return jnp.exp(-((x - start) ** 2) / 2 + 1j * k * x)


def coupled(edit=1.0):
    """Two coupled oscillators."""
    return Job(
        [[-7, 7]] * 2,
        lambda x, y: packet(x, 2 * edit) * packet(y, 0, 1),
        lambda x, y: x**2 + y**2 + x * y / 2,
        0.8,
    )


def bump(edit=1.0):
    """A packet is scattered by a Gaussian."""
    return Job(
        [[-16, 16]] * 2,
        lambda x, y: packet(x, -4, 4) * packet(y, 0),
        lambda x, y: 20 * edit * jnp.exp(-2 * (x**2 + y**2)),
        0.7,
    )


def coupled3d(edit=1.0):
    return Job(
        [[-7, 7]] * 3,
        lambda x, y, z: packet(x, 2) * packet(y, 0, edit) * packet(z, 0),
        lambda x, y, z: x**2 + y**2 + z**2 + x * y / 2 + 0.3 * y * z,
        0.8,
    )


def free3d(edit=1.0):
    return Job(
        [[-8, 8]] * 3,
        lambda x, y, z: jnp.exp(-(x**2 + y**2 + z**2) / 2 + 2j * edit * x),
        0.0,
        1.0,
        1e-2,
        mass=1.0,
    )


def vortex(edit=1.0):
    """In a condensate."""
    return Job(
        [[-10, 10]] * 2,
        lambda x, y: (x - 1 + 1j * y) * jnp.exp(-(x**2 + y**2) / 4) / np.sqrt(6 * np.pi),
        lambda x, y: (x**2 + y**2) / 2,
        3.0,
        1e-3,
        mass=1.0,
        g=100 * edit,
    )


def parametric(edit=1.0):
    """An oscillator at its parametric resonance."""
    return Job(
        [[-25, 25]],
        lambda x: packet(x, edit - 1),
        lambda x, t: x**2 * (1 + 0.6 * jnp.sin(4 * t)),
        5.0,
        timed=True,
    )


def _contrast(index, reference):
    """The paraxial potential at a wavelength of 1.55."""
    return 2 * np.pi / 1.55 * (reference**2 - index**2) / (2 * reference)


def taper(edit=1.0):
    """A slab guide with sharp edges that widens."""
    return Job(
        [[-20, 20]],
        lambda x: jnp.exp(-(x**2) / 2),
        lambda x, z: _contrast(jnp.where(abs(x) < 1 + 0.03 * edit * z, 1.5, 1.45), 1.49),
        100.0,
        1e-2,
        mass=2 * np.pi / 1.55 * 1.49,
        is_open=True,
        timed=True,
        rough=True,
    )


def fibre(edit=1.0):
    """A beam is launched off the axis of a step-index fibre."""
    core = _contrast(1.4504, 1.4447)
    return Job(
        [[-30, 30]] * 2,
        lambda x, y: jnp.exp(-((x - 2 * edit) ** 2 + y**2) / 25),
        lambda x, y: jnp.where(x**2 + y**2 < 4.1**2, core, 0),
        500.0,
        1e-2,
        mass=2 * np.pi / 1.55 * 1.4447,
        is_open=True,
        rough=True,
        regions=lambda: (
            tj.Mesh.of(tj.shapes.Rectangle((-30, 30), (-30, 30)), core=tj.shapes.Disc(4.1)),
            {"core": core},
        ),
    )


def slits(edit=1.0):
    def in_wall(x, y):
        return (x > 0) & (x < 0.25) & (abs(abs(y) - 0.75) > 0.25)

    return Job(
        [[-6, 6], [-5, 5]],
        lambda x, y: jnp.exp(-((x + 3) ** 2) - y**2 / 2 + 8j * edit * x),
        lambda x, y: 1000.0 * in_wall(x, y),
        0.5,
        1e-2,
        is_open=True,
        rough=True,
        regions=lambda: (
            tj.Mesh.grid([-6, 0, 0.25, 6], [-5, -1, -0.5, 0.5, 1, 5]).with_regions(wall=in_wall),
            {"wall": 1000.0},
        ),
    )


def atom(edit=1.0):
    """In a laser pulse."""
    span = 4 * np.pi / 0.114

    def ground(x):
        r = jnp.sqrt(x**2 + 2)
        return (1 + r) * jnp.exp(-r)

    def potential(x, t):
        return 0.08 * edit * x * jnp.sin(np.pi * t / span) ** 2 * jnp.cos(0.114 * t) - 1 / jnp.sqrt(x**2 + 2)

    return Job([[-200, 200]], ground, potential, span, mass=1.0, timed=True)


def cyclotron(edit=1.0):
    return Job(
        [[-8, 8]] * 2,
        lambda x, y: jnp.exp(-((x - 1.5 * edit) ** 2 + y**2) / 2 - 1.5j * edit * y),
        0.0,
        1.0,
        vector_potential=lambda x, y: (-y, x),
    )


JOBS = {
    job.__name__: job
    for job in (
        coupled,
        bump,
        coupled3d,
        free3d,
        vortex,
        parametric,
        taper,
        fibre,
        slits,
        atom,
        cyclotron,
    )
}
