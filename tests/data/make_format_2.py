"""Writes the files in format_2/. They are kept as they are: run this only to see how they were made.

python tests/data/make_format_2.py FOLDER
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
from make_format_1 import numbers

import trefftz_jax as tj


def states():
    """An automatic solve on a slope."""
    problem = tj.Problem(tj.Mesh.grid([-7, 7]), lambda x: jnp.exp(-(x**2) / 2), lambda x: x)
    return tj.solve(problem, 0.2, tol=1e-5, save="final")


def embedded():
    """Polynomials of two degrees in a bowl; then on a carrier and an energy, with an open side."""
    mesh = tj.Mesh.grid([-0.5, 0.5], [-0.5, 0.5], simplices=True)
    exact = lambda x, y, t=0.0: jnp.exp(-(x**2 + y**2) / 2 - 2j * t)
    problem = tj.Problem(mesh, exact, lambda x, y: x**2 + y**2, tj.Dirichlet(exact))
    first = tj.solve(problem, 0.02, 1, tj.Polynomials([4, 3]))
    later = problem.replace(
        initial=first, boundary={"default": tj.Dirichlet(exact), "xmax": tj.Open(wavenumber=99)}
    )
    return tj.solve(later, 0.022, 1, tj.Polynomials(3, carrier=[0.2, 0.1], energies=(2, 2)))


def forced():
    """Every term that needs rounds, in a magnetic field, with two lengths of slab."""
    packet = lambda x, y: jnp.cos(jnp.pi * x) * jnp.cos(jnp.pi * y)
    problem = tj.Problem(
        tj.Mesh.grid([-0.5, 0.1, 0.5], [-0.5, 0.5]),
        packet,
        lambda x, y, t: (300 + 100 * x) * t,
        source=lambda x, y, t: t * packet(x, y),
        nonlinearity=2.0,
        vector_potential=lambda x, y: (-y, x + 3),
        labels={"t": "t (fs)"},
    )
    return tj.solve(problem, 0.03, jnp.array([0, 0.01, 0.03]), tj.Polynomials(6))


def curved():
    """A disc, in a potential that is a function."""
    mesh = tj.Mesh.of(tj.shapes.Disc(1))
    problem = tj.Problem(mesh, lambda x, y: 1 - x**2 - y**2, lambda x, y: x * y)
    return tj.solve(problem, 0.01, 1, tj.Polynomials(3))


def bloch():
    problem = tj.Problem(tj.Mesh.grid([0, 1, 2], periodic="x"), lambda x: jnp.exp(0.5j * x), bloch=0.5)
    return tj.solve(problem, 0.1, 2, tj.PlaneWaves(2))


def resonance():
    """A state with a gauge, and with settings that have a layer."""
    mesh = tj.Mesh.grid([0, 1, 1.3, 2])
    problem = tj.Problem(
        mesh, 0, jnp.array([0, 50.0, 0]), {"xmax": tj.Open()}, vector_potential=lambda x: (x * (2 - x),)
    )
    return tj.resonances(problem, 7, tol=1e-5)[1][0]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    for make in states, embedded, forced, curved, bloch:
        solution = make()
        solution.save(folder / f"{make.__name__}.tj")
        (folder / f"{make.__name__}.json").write_text(json.dumps(numbers(solution)) + "\n")
    state, x = resonance(), [0.4, 1.1, 1.9]
    state.save(folder / "resonance.tj")
    psi = state(jnp.array(x))
    recorded = {"x": x, "real": psi.real.tolist(), "imag": psi.imag.tolist()}
    (folder / "resonance.json").write_text(json.dumps(recorded) + "\n")
