"""The answer depends on the domain, and not on how its mesh is written down."""

import os
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from waves import plane_waves

import trefftz_jax as tj

POINTS = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1.2], [2, 1], [1, 0.5]])
CELLS = [[0, 1, 4, 3], [1, 2, 5, 6], [6, 5, 4]]  # the first has a hanging node that it does not list
PROBES = np.array([[0.3, 0.4], [1.5, 0.2], [1.4, 0.9]])


def answer(order, turns, shift, scale):
    """The residual and some values, in units of the scale."""
    cells = [
        np.argsort(order)[np.roll(cell, turn)[:: 1 - 2 * (turn % 2)]] for cell, turn in zip(CELLS, turns)
    ]
    cells = cells[turns[0] % 3 :] + cells[: turns[0] % 3]
    mesh = tj.Mesh(shift + scale * POINTS[order], cells).with_regions(right=lambda x, y: x > shift[0] + scale)
    initial = lambda x, y: jnp.exp(1j * (x - shift[0]) / scale) * (1 + (y - shift[1]) / scale)
    problem = tj.Problem(mesh, initial, {"right": 2 / scale**2}, tj.Neumann())
    solution = tj.solve(problem, 0.05 * scale**2, 1, tj.Polynomials(4))
    return np.append(solution(*(shift + scale * PROBES).T), solution.residual / scale)


@pytest.fixture(scope="module")
def reference():
    return answer(np.arange(7), [0, 0, 0], np.zeros(2), 1.0)


@settings(max_examples=3)
@given(st.integers(0, 2**32))
def test_renumbering_reorienting_moving_and_scaling(reference, seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-9, 4)
    changed = answer(rng.permutation(7), rng.integers(0, 6, 3), scale * rng.uniform(-100, 100, 2), scale)
    np.testing.assert_allclose(changed, reference, rtol=1e-7)


FILES = [Path(__file__).parent / "data" / "meshes" / name for name in ("gmsh_disc.vtk", "gmsh_slab.msh")]
FILES += sorted(Path(os.environ.get("TREFFTZ_JAX_MESHES", "absent")).glob("*.[mv][st][hku]"))


@pytest.mark.long
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_plane_wave_on_a_mesh_from_a_file(path):
    with warnings.catch_warnings(action="ignore", category=tj.MeshWarning):
        mesh = tj.Mesh.read(path)
    k = np.array([2.0, -1.3, 0.7])[: mesh.dim] / np.ptp(mesh.points, axis=0).max()
    psi, _ = plane_waves([k], np.array([1.0]))
    problem = tj.Problem(mesh, psi, boundary=tj.Dirichlet(psi))
    solver = "direct" if mesh.n_cells < 100 else "iterative"
    assert tj.solve(problem, 0.1 / (k @ k), 2, tj.Polynomials(4), solver=solver).error(psi).relative < 2e-4
