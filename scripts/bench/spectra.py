"""What a spectrum takes. `python spectra.py NAME CALLS` runs one job in a process, and prints the times."""

import json
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
import wait
from scipy.integrate import cumulative_trapezoid

import trefftz_jax as tj
from trefftz_jax.shapes import Disc, Rectangle
from trefftz_jax.units import hbar, m_e

ENDS = {"xmin": tj.Open(), "xmax": tj.Open()}
CHANNEL = Rectangle((-1, 1), (0, 1))


def diode(bias):
    def in_barriers(x):
        return abs(abs(x - 5.5) - 4) < 1.5

    def potential(x):
        return 0.25 * in_barriers(x) - bias * jnp.clip(x / 11, 0, 1)

    mesh = tj.Mesh.grid([-120, 0, 3, 8, 11, 40]).with_regions(barriers=in_barriers)
    mass = {"barriers": 0.092 * m_e, "default": 0.067 * m_e}
    return tj.Problem(mesh, 0, potential, tj.Open(), mass=mass, hbar=hbar)


def spectrum():
    return tj.transmission(diode(0.1), np.linspace(0.001, 0.3, 500)).max()


def resonance():
    return tj.resonances(diode(0.0), 0.07)[0]


def bands():
    mesh = tj.Mesh.grid([0, np.pi], periodic="x")
    return tj.eigenstates(tj.Problem(mesh, 0, lambda x: 2 * jnp.cos(2 * x), bloch=0.5), 2)[0]


def disc():
    return tj.eigenstates(tj.Problem(tj.Mesh.of(Disc(1)), 0), 3)[0]


def ring():
    def field(x, y):
        return -0.3 * y / (x**2 + y**2), 0.3 * x / (x**2 + y**2)

    return tj.eigenstates(tj.Problem(tj.Mesh.of(Disc(2) - Disc(1)), 0, vector_potential=field), 3)[0]


def fibre():
    mesh = tj.Mesh.of(Rectangle((-40, 40), (-40, 40)), core=Disc(4.1))
    return tj.eigenstates(tj.paraxial(mesh, 0, 1.55, {"core": 1.4504}, 1.4447), 1)[0]


def barrier():
    mesh = tj.Mesh.of(CHANNEL, barrier=Rectangle((0, 0.3), (0, 1)))
    return tj.transmission(tj.Problem(mesh, 0, {"barrier": 30}, ENDS), [20, 60, 100])


ROUND_NECK = CHANNEL - Disc(0.7, (0, -0.45)) - Disc(0.7, (0, 1.45))
ENERGIES = np.linspace(10, 300, 200)


def steps(neck, tol=None):
    return tj.transmission(tj.Problem(tj.Mesh.of(neck), 0, 0, ENDS), ENERGIES, tol=tol)


def round_neck():
    return steps(ROUND_NECK)[::60]


def sharp_neck():
    return steps(CHANNEL - Rectangle((0, 0.3), (-1, 0.3)) - Rectangle((0, 0.3), (0.7, 2)))[::60]


def poisson():
    """Fifteen Schrödinger-Poisson iterations in a doped well, each with a new table of V."""
    x = np.linspace(-30, 30, 601)
    donors = (abs(x) > 20) / np.trapezoid(abs(x) > 20, x)
    hartree = np.zeros_like(x)
    for _ in range(15):
        table = tj.Sampled(hartree, x)

        def potential(x, table=table):
            return 0.25 * (abs(x) > 10) + table(x)

        well = tj.Problem(tj.Mesh.grid([-30, 30]), 0, potential, mass=0.067 * m_e, hbar=hbar)
        energies, states = tj.eigenstates(well, 3)
        electrons = sum(share * abs(np.asarray(own(x))) ** 2 for share, own in zip([0.8, 0.15, 0.05], states))
        field = cumulative_trapezoid(0.014 * (donors - electrons), x, initial=0)
        hartree = 0.6 * hartree + 0.4 * cumulative_trapezoid(field, x, initial=0)
    return energies


def biases():
    energies = np.linspace(0.001, 0.3, 1500)
    return np.array([tj.transmission(diode(bias), energies).sum() for bias in np.linspace(0, 0.3, 16)])[::5]


def hydrogen():
    mesh = tj.Mesh.grid([-40, 40], [-40, 40])
    return tj.eigenstates(tj.Problem(mesh, 0, lambda x, y: -1 / jnp.sqrt(x**2 + y**2), mass=1), 4)[0]


def stadium():
    """This one is a run in time."""

    def packet(x, y):
        return jnp.exp(-(x**2 + y**2) / 0.08 + 16j * x + 12j * y)

    mesh = tj.Mesh.of(Rectangle((-1, 1), (-1, 1)) | Disc(1, (-1, 0)) | Disc(1, (1, 0)))
    return tj.solve(tj.Problem(mesh, packet, mass=1), 0.5, tol=1e-2).energy()


def well_as_region():
    mesh = tj.Mesh.of(Rectangle((-3, 3), (-3, 3)), well=Disc(1))
    return tj.eigenstates(tj.Problem(mesh, 0, {"well": -10}), 1, tol=1e-2)[0]


def well_by_where():
    def potential(x, y):
        return jnp.where(x**2 + y**2 < 1, -10.0, 0.0)

    return tj.eigenstates(tj.Problem(tj.Mesh.grid([-3, 3], [-3, 3]), 0, potential), 1, tol=1e-2)[0]


SINGLE = spectrum, resonance, bands, disc, ring, fibre, barrier, round_neck, sharp_neck
JOBS = {
    job.__name__: job for job in (*SINGLE, poisson, biases, hydrogen, stadium, well_as_region, well_by_where)
}


def run(only, commit):
    """With a `commit`, the first calls are compared with its own."""
    compared = f" {commit:>10} {'ratio':>6}" if commit else ""
    print(f"{'job':15} {'first call':>10} {'again':>9}{compared}  result")
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            wait.check_out(commit, folder)
        for name in [name for name in JOBS if name in (only or ())] or JOBS:
            now = wait.measure(name, wait.ROOT, "2", script=__file__)
            row = "{:15} {:8.2f} s {:7.2f} s".format(name, *now["seconds"])
            if commit:
                (before,) = wait.measure(name, folder, "1", script=__file__)["seconds"]
                row += f" {before:8.2f} s {before / now['seconds'][0]:6.1f}"
            print(f"{row}  {now['result']}", flush=True)


def measure(name, calls):
    seconds = []
    for _ in range(calls):
        start = time.perf_counter()
        result = np.asarray(JOBS[name]())
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"seconds": seconds, "result": str(result), "package": tj.__file__}))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    measure(sys.argv[1], int(sys.argv[2]))
