"""Writes the files in format_3/. They are kept as they are: run this only to see how they were made.

python tests/data/make_format_3.py FOLDER
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from make_format_1 import numbers

import trefftz_jax as tj


def driven():
    """Cells along an open line, with a field that is switched on, a source and a nonlinearity."""
    packet = lambda x: jnp.exp(-(x**2) / 2)
    problem = tj.Problem(
        tj.Mesh.grid([-6, -1, 0, 1, 6]),
        packet,
        lambda x, t: x * jnp.cos(3 * t) * (t > 0.2),
        tj.Open(),
        source=lambda x, t: t * packet(2 * x),
        nonlinearity=-1.0,
    )
    return tj.solve(problem, 1.0, tol=1e-3, save=[0.1, 0.6])


def wire():
    """Cells and sines, with a block that only some of the lines cross, and a lead."""
    mesh = tj.Mesh.grid([-4, 0, 1, 3], [-1, 0, 1]).with_regions(
        block=lambda x, y: (abs(x - 0.5) < 0.5) & (y > 0)
    )
    packet = lambda x, y: jnp.exp(-2 * (x + 1) ** 2 + 3j * x) * jnp.cos(np.pi * y / 2)
    problem = tj.Problem(mesh, packet, {"block": 30.0}, {"xmax": tj.Open(lead=True)})
    return tj.solve(problem, 0.4, tol=3e-2, save=[0.2])


def magnetic():
    """Plane waves in a magnetic field, with Bloch's phase and a table."""
    x, y = np.linspace(0, 2 * np.pi, 17), np.linspace(-5, 5, 5)
    problem = tj.Problem(
        tj.Mesh.grid([0, np.pi, 2 * np.pi], [-5, 1, 5], periodic="x"),
        lambda x, y: jnp.exp(0.25j * x - y**2),
        tj.Sampled(np.cos(x)[:, None] + 0.1 * y**2, x, y),
        bloch=(0.25, 0.0),
        vector_potential=lambda x, y: (-2 * y, 0 * x),
    )
    return tj.solve(problem, 0.3, tol=1e-2, save=[0.1])


def solid():
    """Sines in 3D, with every step kept."""
    mode = lambda x, y, z: jnp.sin(x) * jnp.sin(y) * jnp.sin(2 * z)
    problem = tj.Problem(tj.Mesh.grid(*[[0, 1, np.pi]] * 3), mode, lambda x, y, z: jnp.cos(x) * jnp.cos(y))
    return tj.solve(problem, 0.3, tol=1e-2)


def spin():
    """Two components on a grid, with spin-orbit coupling, a matrix of g and an A that changes."""
    packet = lambda x: jnp.exp(-(x**2) / 2)
    problem = tj.Problem(
        tj.Mesh.grid([-7, 1, 7]),
        [packet, 0],
        [[lambda x: x**2 / 2, 0.3j], [-0.3j, lambda x: x**2 / 2 + x]],
        mass=1,
        nonlinearity=[[1.0, 0.5], [0.5, 2.0]],
        vector_potential=lambda x, t: jnp.sin(t),
        components=("up", "down"),
        spin_orbit=[[[0, 0.4], [0.4, 0]]],
    )
    return tj.solve(problem, 0.5, tol=1e-3, save=[0.2])


def alloy():
    """Two components on cells, with a mass that varies and an A that changes."""
    problem = tj.Problem(
        tj.Mesh.grid(np.linspace(0, np.pi, 5)),
        [jnp.sin, 0],
        [[0, jnp.cos], [jnp.cos, 1.0]],
        mass=[lambda x: 1 + x / 4, 2.0],
        vector_potential=lambda x, t: t * x / 3,
        components=2,
    )
    return tj.solve(problem, 0.4, 4, tj.Polynomials(6), save=[0.15])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    for make in driven, wire, magnetic, solid, spin, alloy:
        solution = make()
        solution.save(folder / f"{make.__name__}.tj")
        (folder / f"{make.__name__}.json").write_text(json.dumps(numbers(solution)) + "\n")
