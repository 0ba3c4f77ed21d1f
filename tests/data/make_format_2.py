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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    for make in states, embedded, forced:
        solution = make()
        solution.save(folder / f"{make.__name__}.tj")
        (folder / f"{make.__name__}.json").write_text(json.dumps(numbers(solution)) + "\n")
