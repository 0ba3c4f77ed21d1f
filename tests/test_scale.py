"""Three dimensions, the iterative solver, and several devices."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from waves import approx, plane_waves

import trefftz_jax as tj
from trefftz_jax.march import Options, make_plan, memory
from trefftz_jax.mesh.clock import Clock, Schedule


def gaussian(x, y, z, t=0.0):
    a = 1 / (1 + 4j * t)
    return a**1.5 * jnp.exp(-a * (x**2 + y**2 + z**2))


def gaussian_problem(n, **options):
    return tj.Problem(
        tj.Mesh.grid(*[np.linspace(-2, 2, n + 1)] * 3, **options), gaussian, boundary=tj.Dirichlet(gaussian)
    )


@pytest.mark.long
def test_polynomials_on_boxes_in_3d():
    basis = tj.Product(*[tj.Polynomials(8)] * 3, cut=1)
    solution = tj.solve(gaussian_problem(3), 0.05, 2, basis, save="final")
    assert solution.error(gaussian).relative < 2e-3


@pytest.mark.long
def test_a_product_in_3d():
    psi, _ = plane_waves([[1.0, -2.0, 0.5], [-1.0, 0.5, 0.5]], np.array([1.0, 2j]))
    factors = (tj.PlaneWaves(wavevectors=k) for k in ([1.0, -1.0], [-2.0, 0.5, 3.0], [0.5, 0.0]))
    problem = tj.Problem(tj.Mesh.grid([0, 1], [0, 0.4, 1], [0, 2]), psi, boundary=tj.Dirichlet(psi))
    assert tj.solve(problem, 0.2, 2, tj.Product(*factors)).error(psi).dg < 1e-10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::trefftz_jax.DampingWarning")
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("p, sizes", [(1, (40, 56)), (2, (24, 32))])
def test_the_rate_in_3d(p, sizes):
    """On coarser meshes so much is damped away that the error levels off."""
    options = dict(save="final", solver="iterative", quadrature=(2 * p + 1, 3))
    solutions = (tj.solve(gaussian_problem(n), 0.25, n // 8, tj.PlaneWaves(p), **options) for n in sizes)
    coarse, fine = (solution.error(gaussian).dg for solution in solutions)
    rate = np.log(coarse / fine) / np.log(sizes[1] / sizes[0])
    print(f"p = {p}: DG errors {coarse:.4e} and {fine:.4e}, rate {rate:.2f}")
    assert rate > p - 0.25


@pytest.mark.long
def test_every_condition_on_tetrahedra_and_a_gradient():
    mesh = tj.Mesh.grid([0, 0.5, 1], [0, 1], [0, 1], simplices=True)
    k = np.array([1.0, -2.0, 0.5])
    psi, slope = plane_waves([k], np.array([1.0]))
    boundary = {
        "xmax": tj.Neumann(slope(0)),
        "zmax": tj.Robin(2.0, lambda *at: slope(2)(*at) - 2j * psi(*at)),
        "default": tj.Dirichlet(psi),
    }

    def loss(shift):
        basis = tj.PlaneWaves(wavevectors=jnp.stack([k + shift, -k]))
        return tj.solve(tj.Problem(mesh, psi, boundary=boundary), 0.1, 1, basis, solver="iterative").residual

    both = jax.jit(jax.value_and_grad(loss))
    assert both(0.0)[0] < 1e-9
    assert both(0.1)[1] == approx((both(0.1001)[0] - both(0.0999)[0]) / 2e-4, rel=1e-5)


def test_the_solver_follows_the_memory():
    def solver(n, **options):
        problem, clock = tj.examples.gaussian(n, simplices=False).problem, Clock(0.0, 0.01, Schedule(10))
        return type(make_plan(problem, tj.PlaneWaves(3), clock, Options(**options)).solver).__name__

    assert solver(60) == "Dissection"
    assert solver(60, memory=2e8) == solver(8, solver="iterative") == "Iterative"
    with pytest.raises(MemoryError, match="iterative"):
        solver(60, memory=2e8, solver="direct")
    assert memory.available_memory() > 1e8


def test_single_precision_needs_less_memory():
    problem, clock = tj.examples.square_well(2000).problem, Clock(0.0, 1.0, Schedule(1000))
    # The 14 million saved numbers are held twice.
    make_plan(problem, tj.PlaneWaves(3), clock, Options(single=True, memory=3e8))
    with pytest.raises(MemoryError, match="saved"):
        make_plan(problem, tj.PlaneWaves(3), clock, Options(memory=3e8))


def test_the_memory_is_that_of_the_given_devices():
    def device(limit):
        return SimpleNamespace(process_index=0, memory_stats=lambda: limit and {"bytes_limit": limit})

    assert memory.available_memory((device(8e10), device(2e10))) == 2e10
    assert memory.available_memory((device(None),) * 4) == memory.available_memory((device(None),)) / 4


def test_failure_to_converge_is_reported(monkeypatch):
    monkeypatch.setattr("trefftz_jax.linalg.iterative._ITERATIONS", 1)
    with pytest.warns(tj.TrefftzWarning) as caught:
        solution = tj.solve(tj.examples.square_well(12).problem, 1.0, 7, tj.PlaneWaves(4), solver="iterative")
    assert solution.status.unconverged and tj.ConvergenceWarning in [w.category for w in caught]


def launch(devices, *arguments):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    command = [sys.executable, str(Path(__file__).with_name("on_devices.py")), *map(str, arguments)]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        command, env=environment | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}, stdout=subprocess.PIPE
    )


def results(processes):
    try:
        outputs = [process.communicate(timeout=350)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def reference():
    from on_devices import job

    return [jax.tree.leaves(job(v)) for v in (1.0, 2.0, 3.0, 4.0)]


@pytest.mark.long
def test_four_virtual_devices(reference):
    (found,) = results([launch(4)])
    np.testing.assert_allclose(found["spread"], reference[1], rtol=1e-8)
    np.testing.assert_allclose(np.transpose(found["sweep"]), reference, rtol=1e-8)
    assert found["share"] == 0.25 and found["temporaries"] < 0.45
    # Of a vector on 64 × 64 cells: one row of cells.
    assert found["traffic"] == 1 / 64
    np.testing.assert_allclose(*found["grid"]["values"], rtol=1e-8)
    assert found["grid"]["temporaries"] < 0.6


@pytest.mark.long
def test_two_processes(reference):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for found in results([launch(1, port, rank) for rank in range(2)]):
        np.testing.assert_allclose(found["spread"], reference[1], rtol=1e-8)
        assert found["share"] == 0.5
