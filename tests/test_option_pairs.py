"""Every pair of `solve`'s options traces. The dimension and the number of chunks count as options."""

from itertools import combinations, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trefftz_jax as tj

T1 = 0.1
CHUNK = 8
# The values of each option. "terms" and "sides" change the problem, and so the stepper and the layers.
CHOICES = {
    "dim": [1, 2, 3],
    "steps": [CHUNK - 1, 2 * CHUNK + 1],
    "edges": [False, True],
    "t0": [None, -0.05],
    "flux": [None, tj.Flux(2.0, 0.1)],
    "quadrature": [None, (5, 4)],
    "save": ["all", "final", (0.03, 0.07)],
    "record": [None, lambda s: s.probability()],
    "solver": [None, "direct", "iterative"],
    "devices": [None, "all"],
    "precision": ["double", "single"],
    "settle": [None, 1e-4],
    "memory": [None, 1e9],
    "progress": [None, True],
    "terms": ["number", "function", "changing"],
    "sides": [tj.Dirichlet(), tj.Open(wavenumber=3.0)],
}


def covering_rows(choices, seed):
    """Rows of one index for each option, among which every pair of values occurs. The search is greedy."""
    random, sizes = np.random.default_rng(seed), [len(values) for values in choices.values()]
    pairs = lambda row: set(combinations(enumerate(row), 2))
    missing = {
        ((i, a), (j, b))
        for i, j in combinations(range(len(sizes)), 2)
        for a, b in product(range(sizes[i]), range(sizes[j]))
    }
    while missing:
        row = max(
            random.integers(sizes, size=(300, len(sizes))).tolist(), key=lambda row: len(pairs(row) & missing)
        )
        missing -= pairs(row)
        yield {name: values[index] for (name, values), index in zip(choices.items(), row)}


def traced(dim, steps, edges, terms, sides, devices, **options):
    """The shapes of a solve's results, for a V that is traced."""
    mesh = tj.Mesh.grid(*[np.linspace(-3, 3, 3 if dim < 3 else 2)] * dim)
    timed = [lambda x, t: x * t, lambda x, y, t: x * t, lambda x, y, z, t: x * t][dim - 1]

    def results(height):
        potential = {"number": height, "function": lambda *x: height * x[0] ** 2, "changing": timed}[terms]
        problem = tj.Problem(
            mesh,
            lambda *x: jnp.exp(-sum(own**2 for own in x)),
            potential,
            {"xmax": sides},
            nonlinearity=height if terms == "changing" else None,
        )
        slabs = (
            np.interp(np.arange(steps + 1), [0, 1, steps], [options["t0"] or 0, 0.02, T1]) if edges else steps
        )
        solution = tj.solve(
            problem, T1, slabs, tj.Polynomials(2), devices=devices and jax.devices(), **options
        )
        return (
            solution.probability(),
            solution.outflow("xmax"),
            solution.residual,
            solution.ok,
            solution.series,
        )

    return jax.eval_shape(results, 1.0)


@pytest.mark.long
def test_on_cells(monkeypatch):
    chunk = tj.march.plan._chunk
    monkeypatch.setattr("trefftz_jax.march.plan._chunk", lambda *arguments: min(chunk(*arguments), CHUNK))
    for options in covering_rows(CHOICES, 0):
        *numbers, series = traced(**options)
        assert [own.shape for own in numbers] == [()] * 4, options
        assert series.shape == (options["steps"],) if options["record"] else series is None, options


@pytest.mark.long
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_on_a_grid(dim, monkeypatch):
    def problem(g):
        mesh = tj.Mesh.grid(*[[-5, 5]] * dim)
        return tj.Problem(mesh, lambda *x: jnp.exp(-sum(own**2 for own in x)), 0, tj.Open(), nonlinearity=g)

    grid = tj.solve(problem(1.0), T1, tol=1e-2).basis
    monkeypatch.setattr("trefftz_jax.march.grid_stepper._CHUNK", CHUNK * grid.size)
    choices = {name: CHOICES[name] for name in ("steps", "save", "record", "precision", "memory", "progress")}
    choices |= {"devices": [None, jax.devices()]}
    for options in covering_rows(choices, dim):
        series = jax.eval_shape(lambda g: tj.solve(problem(g), T1, basis=grid, **options).series, 1.0)  # noqa: B023
        assert series.shape == (options["steps"],) if options["record"] else series is None, options
