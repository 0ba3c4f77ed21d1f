"""How the files in format_1/ were made.

They stand for users' old files: never write them again. A new format gets a folder of its own.
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import trefftz_jax as tj
from trefftz_jax.io import save

ODD = 'é <&"> /\\ 井\n'


def packet(x):
    return jnp.exp(-2 * x**2 + 3j * x)


def wave(*xt):
    """exp(i k·x − i k·k t), with the first components of k = (1, 0.5, −0.25)."""
    k = np.array([1, 0.5, -0.25])[: len(xt) - 1]
    return jnp.exp(1j * (sum(a * x for a, x in zip(k, xt)) - k @ k * xt[-1]))


def driven(mesh, boundary=None):
    return tj.Problem(mesh, lambda *x: wave(*x, 0.0), boundary=boundary or tj.Dirichlet(wave))


def continued():
    """Two runs on two meshes: an Open layer, uneven steps, kept times, a series and odd names."""
    mesh = tj.Mesh.grid(np.linspace(-2, 2, 9)).with_regions(**{ODD: lambda x: x > 1})
    k = np.arange(-2.0, 7)
    basis = tj.PlaneWaves(wavevectors={ODD: k + 0.1j, "default": k})
    ends = {"xmin": tj.Robin(2.0), "xmax": tj.Open(wavenumber=12)}

    def record(s):
        return {"array": s.probability(), ODD: [s.outflow("xmax"), (s(0.1),)]}

    problem = tj.Problem(mesh, packet, {ODD: 1 - 0.5j}, ends)
    first = tj.solve(problem, 0.1, [0, 0.02, 0.04, 0.07, 0.1], basis, record=record)
    finer = tj.Mesh.grid(np.linspace(-2, 2, 7))
    problem = tj.Problem(finer, first, np.linspace(0, 1, 6), ends, mass=np.linspace(0.5, 0.6, 6))
    return tj.solve(problem, 0.2, 5, tj.EnergyWindow(0, 40, 4), save=[0.13], record=record)


def oscillator():
    """The ground state exp(−x²/2 − it) of V = x², on polynomials that follow V."""
    mesh = tj.Mesh.grid(np.linspace(-6, 6, 7))
    problem = tj.Problem(mesh, lambda x: jnp.exp(-(x**2) / 2), lambda x: x**2, tj.Open(wavenumber=30))
    flux = tj.Flux(alpha=lambda h: 4 / h)
    return tj.solve(problem, 0.1, 4, tj.Polynomials(9, carrier=0.25), flux=flux)


def differences():
    """Many plane waves: their divided differences on the small cell, and themselves on the large one."""
    return tj.solve(driven(tj.Mesh.grid([0, 0.1, 2])), 0.1, 2, tj.PlaneWaves(5))


def bowl():
    """A function potential on a pentagon and a triangle."""
    mesh = tj.Mesh([[0, 0], [1, 0], [1.2, 0.6], [0.5, 1], [0, 0.7], [1.6, 0]], [[0, 1, 2, 3, 4], [1, 5, 2]])

    def exact(x, y, t=0.0):
        return jnp.exp(-(x**2 + y**2) / 2 - 2j * t)

    problem = tj.Problem(mesh, exact, lambda x, y: x**2 + y**2, tj.Dirichlet(exact))
    return tj.solve(problem, 0.02, 2, tj.Polynomials(4))


def hanging():
    """Mixed cells with a hanging node, on moved points."""
    points = np.array([[0, 0], [2, 0], [2, 2], [0, 2], [2, 1], [3, 0], [3, 1]]) / 8
    mesh = tj.Mesh(points, [[0, 1, 2, 3], [1, 5, 6, 4], [4, 6, 2]])
    mesh = mesh.with_boundaries(**{ODD: lambda x, y: x == 0}).with_points(points @ [[1.1, 0], [0.2, 1]])
    return tj.solve(driven(mesh), 0.05, 2, tj.PlaneWaves(2))


def channel():
    """A product with a cut on a periodic grid, in single precision: exp(2ix − 5it) sin y."""
    mesh = tj.Mesh.grid(np.linspace(0, np.pi, 4), [0, np.pi], periodic="x")
    problem = tj.Problem(mesh, lambda x, y: jnp.exp(2j * x) * jnp.sin(y))
    basis = tj.Product(tj.PlaneWaves(3), tj.Modes(3), cut=2)
    return tj.solve(problem, 0.3, 3, basis, precision="single", save="final")


def circles():
    """Three bases in turn on one triangle."""
    mesh = tj.Mesh([[0, 0], [0.3, 0], [0.1, 0.2]], [[0, 1, 2]])
    sol = tj.solve(driven(mesh), 0.01, 1, tj.FourierBessel(2))
    for t1, basis in (0.02, tj.EnergyWindow(1, 2, 2)), (0.03, tj.Polynomials(3, carrier=[0.9, 0.4])):
        sol = tj.solve(tj.Problem(mesh, sol, boundary=tj.Dirichlet(wave)), t1, 1, basis)
    return sol


def solid():
    """A tetrahedron on a wedge."""
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1], [0, 0, 2]]) / 8
    mesh = tj.Mesh(points, [[0, 1, 2, 3, 4, 5], [3, 4, 5, 6]]).with_boundaries(floor=lambda x, y, z: z == 0)
    return tj.solve(driven(mesh), 0.02, 1, tj.PlaneWaves(2))


def automatic():
    """sin(3πx) exp(−9π²it)."""
    problem = tj.Problem(tj.Mesh.grid([0, 1]), lambda x: jnp.sin(3 * np.pi * x))
    return tj.solve(problem, 0.01, tol=1e-4, save="final")


def tuned():
    """Tuned to sin(πx), so two of its wavenumbers are ±π."""
    problem = tj.Problem(tj.Mesh.grid([0, 0.5, 1]), lambda x: jnp.sin(np.pi * x))
    return tj.tune(problem, 0.1, 2, tj.PlaneWaves(1), real=True, starts=1, iterations=20, progress=False)


def numbers(sol):
    """What the solution said before it was saved."""
    x = np.asarray(sol.mesh.centres) + 0.01
    kept = [
        (run.clock, run.clock.schedule.steps - 1 if run.slabs is None else run.slabs[0]) for run in sol._runs
    ]
    times = [float(clock.centre(slab)) + 1e-3 for clock, slab in kept]
    psi = np.array([sol(*x.T, t) for t in times])
    return {
        "x": x.tolist(),
        "t": times,
        "real": psi.real.tolist(),
        "imag": psi.imag.tolist(),
        "residual": float(sol.residual),
        "probability": float(sol.probability()),
        "energy": float(sol.energy()),
        "outflow": {name: float(sol.outflow(name)) for name in sol.mesh.boundaries},
        "status": sol.status.raised,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", tj.TrefftzWarning)
    folder = Path(sys.argv[1])
    for make in continued, oscillator, differences, bowl, hanging, channel, circles, solid, automatic, tuned:
        if make.__name__ in sys.argv[2:] or not sys.argv[2:]:
            result = make()
            save(result, folder / f"{make.__name__}.tj")
            if isinstance(result, tj.Solution):
                (folder / f"{make.__name__}.json").write_text(json.dumps(numbers(result)) + "\n")
            print(result, flush=True)
