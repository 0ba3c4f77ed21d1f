"""What keeps a notebook quick: compiled programs survive edits and processes, and a solve can be stopped."""

import ast
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from waves import approx, free_packet

import trefftz_jax as tj

COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **names: COMPILED.append(names) if event.endswith("backend_compile_duration") else None
)


def compiled_by(job, *arguments):
    COMPILED.clear()
    job(*arguments)
    return list(COMPILED)


def barrier(k, height, width, t1):
    mesh = tj.Mesh.grid([-15, 0, width, 15]).with_regions(barrier=lambda x: (x > 0) & (x < width))
    problem = tj.Problem(
        mesh, lambda x: jnp.exp(-((x + 7) ** 2) / 2 + 1j * k * x), {"barrier": height}, tj.Open()
    )
    return tj.solve(problem, t1, tol=1e-6, record=lambda s: s.probability()).energy()


def oscillator(stiffness, t1):
    problem = tj.Problem(
        tj.Mesh.grid([-10, 10]), lambda x: np.exp(-((x - 2) ** 2) / 2), lambda x: stiffness * x**2
    )
    return tj.solve(problem, t1, tol=1e-6).expectation(lambda x: x)


def test_an_edit_compiles_nothing():
    assert compiled_by(barrier, 10.0, 100.0, 0.25, 1.5) and compiled_by(oscillator, 1.0, 2.0)
    assert compiled_by(barrier, 11.0, 90.0, 0.28, 1.3) == []
    assert compiled_by(oscillator, 1.2, 2.3) == []


def test_off_the_cpu_an_edit_of_the_number_of_cells_compiles_nothing(monkeypatch):
    def final(cells):
        mesh = tj.Mesh.grid(np.linspace(-12, 12, cells + 1))
        return tj.solve(tj.Problem(mesh, free_packet), 0.02, 4, tj.Polynomials(4))(0.3)

    with jax.default_device(jax.devices("cpu")[0]):
        on_cpu = complex(final(103))
    monkeypatch.setattr("trefftz_jax.march.solvers.platform", lambda: "gpu")
    assert compiled_by(final, 100)
    assert compiled_by(final, 103) == [] and abs(final(103) - on_cpu) < 1e-10


@pytest.mark.long
def test_later_stages_compile_nothing():
    problem = tj.Problem(tj.Mesh.grid(np.linspace(-8, 8, 9)), free_packet)

    def stages(solution, heights):
        for height in heights:
            later = problem.replace(initial=solution, potential=lambda x, height=height: height + 0 * x)
            solution = tj.solve(later, solution.t1 + 0.02, 2, tj.Polynomials(10))
        return solution

    solution = stages(tj.solve(problem, 0.02, 2, tj.Polynomials(10)), [1.0, 2.0])
    assert compiled_by(stages, solution, np.linspace(3, 4, 10).tolist()) == []


@pytest.mark.long
def test_the_loop_on_the_host_equals_the_scan():
    exact = lambda x, t=0.0: free_packet(x, t, k=2.0)
    boundary = {"xmin": tj.Dirichlet(exact), "xmax": tj.Open()}
    problem = tj.Problem(tj.Mesh.grid([-2, -1, 0.3, 1, 3]), exact, lambda x: jnp.sin(x), boundary)

    def numbers(problem):
        edges = np.append(np.linspace(0, 0.4, 41), [0.45, 0.5])
        solution = tj.solve(
            problem, 0.5, edges, tj.Polynomials(8), quadrature=16, record=lambda s: s.energy()
        )
        return solution(0.5, 0.33), solution.residual, solution.outflow("xmax"), solution.series

    for hosted, scanned in zip(numbers(problem), jax.jit(numbers)(problem)):
        np.testing.assert_allclose(hosted, scanned, rtol=1e-7)


@pytest.mark.parametrize("potential", [0.0, lambda x: 0.3 * x**2])
def test_a_degree_for_each_cell(potential):
    mesh = tj.Mesh.grid(np.linspace(-6, 6, 7)).with_regions(middle=lambda x: abs(x) < 2)
    problem = tj.Problem(mesh, free_packet, potential)
    solve = lambda degree: tj.solve(problem, 0.2, 4, tj.Polynomials(degree), flux=tj.Flux(3.0, 0.1))
    mixed = solve({"middle": 9, "default": 5})
    assert solve(9).residual < mixed.residual < solve(5).residual
    assert solve([5, 5, 9, 9, 5, 5]).residual == approx(mixed.residual, rel=1e-10)
    # The high degree is on a far cell, where ψ is too small for it to matter.
    assert solve([9, 5, 5, 5, 5, 5])(0.5) == approx(solve(5)(0.5), abs=1e-6)
    x = np.linspace(2.1, 3.9, 12)
    values = np.asarray(mixed(x, 0.175))
    np.testing.assert_allclose(np.polynomial.Chebyshev.fit(x, values, 5)(x), values, atol=1e-11)


def test_a_long_automatic_solve_shows_progress_unasked(monkeypatch, capsys):
    problem = tj.Problem(tj.Mesh.grid([-8, 8]), free_packet)
    monkeypatch.setattr("trefftz_jax.adapt.request._PATIENCE", 1e6)
    tj.solve(problem, 0.3)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("trefftz_jax.adapt.request._PATIENCE", 0.0)
    jax.clear_caches()
    tj.solve(problem, 0.3)
    assert "attempt 1" in capsys.readouterr().err


SCRIPT = """
import sys, jax, jax.numpy as jnp
before = dict(jax.config.values)
import trefftz_jax as tj
assert jax.config.values == before
jax.config.update("jax_enable_x64", True)
problem = tj.Problem(tj.Mesh.grid([0, 1, 2]), lambda x: jnp.sin(jnp.pi * x))
"""


@pytest.mark.long
def test_compiled_code_is_kept_between_processes(tmp_path):
    script = f"""{SCRIPT}
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
tj.solve(problem, float(sys.argv[2]), 3, tj.Polynomials(8))
print(events.count("cache_misses"), events.count("cache_hits"))
"""
    run = lambda t1: subprocess.run(
        [sys.executable, "-c", script, tmp_path, t1], capture_output=True, check=True
    )
    (misses, _), (later_misses, hits) = (map(int, run(t1).stdout.split()) for t1 in ("0.1", "0.11"))
    assert misses >= 3 and hits >= 3 and later_misses == 0


@pytest.mark.skipif(os.name == "nt", reason="needs SIGINT")
@pytest.mark.parametrize(
    "basis", ["tj.Polynomials(4)", "tj.solve(problem.replace(nonlinearity=1), 1.0, progress=False).basis"]
)
def test_ctrl_c_stops_a_solve_that_would_take_hours(basis):
    script = f"""{SCRIPT}
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
tj.solve(problem, 1.0, 10**9, {basis}, save="final", progress=True)
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        try:
            shown = b""
            while shown.count(b"slab/s") < 3 and process.poll() is None:
                shown += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


LAYERS = [
    "exceptions units _tracing",
    "_aliases",
    "mesh",
    "problem",
    "basis linalg",
    "dg",
    "grid",
    "survey",
    "breaks",
    "solution",
    "march",
    "theory",
    "adapt tune stationary",
    "solve",
    "plot io readers examples shapes",
    "__init__ __main__",
]


def test_no_layer_imports_one_above_it():
    """Only methods such as `plot`, `save` and `read` import the outer modules, and only when called."""
    depth = {name: i for i, names in enumerate(LAYERS) for name in names.split()}
    package = Path(tj.__file__).parent
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in [node.module.split(".")[0]] if node.module else [n.name for n in node.names]:
                    is_deferred = target in ("plot", "io", "readers") and node.col_offset > 0
                    assert is_deferred or depth.get(target, 0) <= depth[parts[0]], f"{path} imports {target}"
