"""What the solver costs: against SuperLU, with gradients, in single precision, and as problems grow."""

import resource
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import meshio
import numpy as np
from boxes import JOBS
from scipy.sparse.linalg import splu
from timing import first_and_warm, seconds

import trefftz_jax as tj
from trefftz_jax.adapt.axes.proposal import with_axes
from trefftz_jax.mesh.clock import Clock, Schedule
from trefftz_jax.theory import _slab_matrices


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def superlu():
    """Our whole solve against only the factorisation and solves of tuned SuperLU."""
    (problem, t1, _), basis, steps = tj.examples.gaussian(40), tj.PlaneWaves(3), 20
    first, warm = first_and_warm(jax.jit(lambda p: tj.solve(p, t1, steps, basis)), problem, repeats=3)
    print(f"{steps} steps: first call {first:.1f} s, warm {warm:.2f} s, peak so far {peak_gb():.1f} GB")
    (matrix,) = _slab_matrices(problem, basis, tj.Flux(), Clock(0.0, t1, Schedule(steps)))

    def theirs():
        lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        return [lu.solve(np.ones(matrix.shape[0], complex)) for _ in range(steps)]

    best = min(seconds(theirs) for _ in range(3))
    print(f"SuperLU {best:.2f} s; ours / SuperLU = {warm / best:.2f}")


def gradient():
    """Value and gradient against a warm solve of the same problem."""

    def compare(label, example, steps, parameters, build):
        def loss(p):
            potential, basis = build(p)
            problem = tj.Problem(example.problem.mesh, example.exact, potential, example.problem.boundary)
            return tj.solve(problem, example.t1, steps, basis, quadrature=(9, 8), save="final").residual

        plain, both = (
            first_and_warm(jax.jit(f), parameters, repeats=15)[1] for f in (loss, jax.value_and_grad(loss))
        )
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(parameters))
        print(
            f"{label:34} {size:5} parameters: solve {1e3 * plain:7.2f} ms, with gradient {both / plain:.1f} x"
        )

    well, k = tj.examples.square_well(80), np.arange(-3.0, 4)
    walls = 20.0 * (abs(well.problem.mesh.centres[:, 0]) > 1)
    compare("well, shared k", well, 80, k, lambda k: ({"walls": 20.0}, tj.PlaneWaves(3, k=k)))
    each = walls, np.tile(k[:, None], (80, 1, 1))
    compare("well, V and k per cell", well, 80, each, lambda p: (p[0], tj.PlaneWaves(wavevectors=p[1])))
    gaussian = tj.examples.gaussian(12)
    compare("Gaussian, shared k", gaussian, 6, np.arange(1.0, 4), lambda k: (0.0, tj.PlaneWaves(2, k=k)))
    compare("Gaussian, V per cell", gaussian, 6, np.zeros(288), lambda v: (v, tj.PlaneWaves(2)))

    problem, t1, exact = tj.examples.square_well(20, 50.0)
    start = time.perf_counter()
    tuned = tj.tune(problem, t1, 20, tj.PlaneWaves(1), exact=exact, progress=False)
    print(f"tune of the deep well: {time.perf_counter() - start:.0f} s, to {tuned.history[-1]:.1e}")


def loops():
    """Many solves in one process: 200 with a new function each, and then 100 stages."""
    mesh = tj.Mesh.grid(np.linspace(-8, 8, 9))

    def problem(k):
        return tj.Problem(mesh, lambda x: jnp.exp(-(x**2) / 2), lambda x: k * x**2)

    peaks = []
    for k in np.linspace(0.5, 1, 201).tolist():
        solution = tj.solve(problem(k), 0.05, 2, tj.Polynomials(10))
        peaks.append(peak_gb())
    print(f"200 solves, each with a new lambda, add {1e3 * (peaks[-1] - peaks[0]):.0f} MB")

    times = []
    for k in np.linspace(1, 0.5, 100).tolist():
        start = time.perf_counter()
        solution = tj.solve(problem(k).replace(initial=solution), solution.t1 + 0.01, 2, tj.Polynomials(10))
        times.append(time.perf_counter() - start)
    first, last = 1e3 * np.median([times[1:10], times[-9:]], axis=1)
    print(f"a stage takes {first:.0f} ms at first, and {last:.0f} ms after 100")


def scaling():
    """Ten times the cells, and ten times the steps, in 1D."""

    def cost(cells, steps):
        problem = tj.examples.square_well(cells).problem
        solve = jax.jit(lambda p: tj.solve(p, 1.0, steps, tj.PlaneWaves(3), quadrature=8))
        program = solve.lower(problem).compile()
        memory = program.memory_analysis()
        return np.array(
            [first_and_warm(program, problem)[1], memory.temp_size_in_bytes + memory.output_size_in_bytes]
        )

    base = cost(200, 200)
    for label, sizes in (("cells", (2000, 200)), ("steps", (200, 2000))):
        slower, larger = cost(*sizes) / base
        print(f"from 200 x 200, 10 x the {label}: {slower:.1f} x the time, {larger:.1f} x the memory")


def grids():
    """A march along the axes: its gradient, ten times the nodes and the steps, and 128³ nodes."""

    def march(name, settings, edit):
        job = JOBS[name](edit)
        return tj.solve(job.problem(), job.t1, **settings, save="final").expectation(lambda *x: x[0])

    def cost(function):
        program = jax.jit(function).lower(1.0).compile()
        memory = program.memory_analysis()
        taken = first_and_warm(program, 1.0, repeats=5)[1]
        return np.array([taken, memory.temp_size_in_bytes + memory.output_size_in_bytes])

    def settings_of(name):
        job = JOBS[name]()
        return tj.solve(job.problem(), job.t1, tol=job.tol, save="final", progress=False).settings

    def with_nodes(settings, counts):
        grid = settings["basis"]
        axes = [replace(axis, count=count) for axis, count in zip(grid.axes, counts)]
        return settings | dict(basis=with_axes(grid, axes))

    for name in ("bump", "vortex", "atom", "slits"):
        value = partial(march, name, settings_of(name))
        plain, both = cost(value), cost(jax.value_and_grad(value))
        print(
            f"{name:7} solve {1e3 * plain[0]:7.1f} ms, with gradient {both[0] / plain[0]:.1f} x", flush=True
        )

    base = with_nodes(settings_of("bump"), (100, 100)) | dict(steps=32)
    for label, transform in (("a solve", lambda f: f), ("its gradient", jax.grad)):
        before = cost(transform(partial(march, "bump", base)))
        for what, larger in (("nodes", with_nodes(base, (320, 320))), ("steps", base | dict(steps=320))):
            slower, more = cost(transform(partial(march, "bump", larger))) / before
            print(f"{label}, 10 x the {what}: {slower:.1f} x the time, {more:.1f} x the memory", flush=True)

    job = JOBS["coupled3d"]()
    large = with_nodes(settings_of("coupled3d"), (128,) * 3)
    start = time.perf_counter()
    solution = tj.solve(job.problem(), job.t1, **large)
    drift = abs(solution.probability() / solution.probability(t=0) - 1)
    print(
        f"128³ nodes, {len(solution.times)} steps: {time.perf_counter() - start:.0f} s, "
        f"probability kept to {drift:.0e}, peak so far {peak_gb():.1f} GB"
    )


def precision():
    """The error floor of single precision, on a run whose error in double precision is far below it."""
    for x64 in (True, False):
        jax.clear_caches()
        with jax.enable_x64(x64):
            problem, t1, exact = tj.examples.square_well(20)
            errors = [
                tj.solve(problem, t1, steps, tj.PlaneWaves(8), precision="single").error(exact).relative
                for steps in (20, 2000)
            ]
        mode = "on" if x64 else "off"
        print(f"64-bit mode {mode}: {errors[0]:.1e} after 20 steps, {errors[1]:.1e} after 2,000")
    jax.clear_caches()


def mesh():
    """Reading a file of irregular triangles, and finding its faces and classes."""
    times = []
    for n in (100, 317):
        grid = tj.Mesh.grid(np.arange(n + 1), np.arange(n + 1), simplices=True)
        points = grid.points + np.random.default_rng(0).uniform(-0.2, 0.2, grid.points.shape)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "mesh.vtu"
            meshio.write_points_cells(
                path, np.pad(points, ((0, 0), (0, 1))), [("triangle", grid.topology.cells)]
            )
            start = time.perf_counter()
            cells = tj.Mesh.read(path).n_cells
            times.append(time.perf_counter() - start)
        print(f"{cells:,} triangles: {times[-1]:.1f} s ({times[-1] / times[0]:.1f} x)")


def million():
    """The Gaussian on rectangles, with default options, compilation included."""
    times = []
    for n, solver in ((79, "iterative"), (250, None)):
        problem, _, exact = tj.examples.gaussian(n, simplices=False)
        start = time.perf_counter()
        solution = jax.block_until_ready(tj.solve(problem, 0.01, 10, tj.PlaneWaves(3), solver=solver))
        times.append(time.perf_counter() - start)
        error = solution.error(exact).relative
        timing = f"{times[-1]:.0f} s ({times[-1] / times[0]:.1f} x)"
        print(f"{solution.unknowns:,} unknowns: {timing}, error {error:.1e}, peak so far {peak_gb():.1f} GB")
