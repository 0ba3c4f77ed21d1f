"""Does the automatic solve meet its tolerance? Runs the benchmark's problems and seeded random ones.

python scripts/automatic_accuracy.py [1d] [2d] [--random N] [--seed S]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import trefftz_jax as tj

sys.path.insert(0, str(Path(__file__).with_name("bench")))
import settings  # noqa: E402
from problems import PROBLEMS, fine_rule, scattered_packet  # noqa: E402


def baseline(name):
    """The problem on a mesh that only outlines its regions."""
    source, problem = PROBLEMS[name], settings.case(name, PROBLEMS[name].targets[0])[0]
    mesh = tj.Mesh.grid(*source.breaks)
    potential = {f"part{i}": level for i, level in enumerate(source.levels)}
    part = np.searchsorted(source.breaks[0], mesh.centres[:, 0]) - 1
    mesh = mesh.with_regions(**{region: part == i for i, region in enumerate(potential)})
    return tj.Problem(mesh, problem.initial, potential, problem.boundary), source.final_time, source.reference


def free(x, t, x0, k, width):
    spread = 1 + 2j * t / width**2
    return (
        jnp.exp(-((x - x0 - 2 * k * t) ** 2) / (2 * width**2 * spread) + 1j * k * (x - k * t)) / spread**0.5
    )


def packet(rng, dim=1):
    """A free packet, some of which leaves through open sides."""
    k, width = rng.uniform(-1, 1, dim) * (10 if dim == 1 else 2.5), rng.uniform(0.5, 1.5)
    half, t1 = (7 if dim == 1 else 5.5) * width, rng.uniform(0.2, 1) * width**2

    def psi(*x, t=0.0):
        return jnp.prod(jnp.stack([free(xj, t, 0.0, kj, width) for xj, kj in zip(x, k)]), 0)

    problem = tj.Problem(tj.Mesh.grid(*[[-half, half]] * dim), psi, boundary=tj.Open())
    return problem, t1, lambda x: psi(*np.moveaxis(x, -1, 0), t=t1)


def barrier(rng):
    """A packet that meets a barrier or a dip."""
    k0, alpha, width = rng.uniform(10, 25), rng.uniform(0.2, 0.6), rng.uniform(0.1, 1)
    x0, height = -5.5 / np.sqrt(alpha), rng.uniform(-0.5, 1.3) * k0**2
    t1, data = rng.uniform(0.4, 1) * abs(x0) / k0, dict(x0=x0, alpha=alpha, k0=k0, height=height, width=width)
    mesh = tj.Mesh.grid([2 * x0, 0, width, -x0]).with_regions(barrier=lambda x: (x > 0) & (x < width))
    problem = tj.Problem(
        mesh, lambda x: jnp.exp(-alpha * (x - x0) ** 2 + 1j * k0 * x), {"barrier": height}, tj.Open()
    )
    return problem, t1, lambda x: scattered_packet(x[..., 0], t1, **data)


def well(rng):
    """A mix of a square well's even bound states."""
    depth, t1 = 10 ** rng.uniform(1, 3), rng.uniform(0.2, 2)
    count = len(tj.examples.well_wavenumbers(depth))
    states = [tj.examples.square_well(4, depth, j) for j in rng.permutation(count)[:3]]
    weights = rng.normal(size=(len(states), 2)) @ [1, 1j]

    def psi(x, t=0.0):
        return sum(c * state.exact(x, t) for c, state in zip(weights, states))

    return tj.Problem(states[0].problem.mesh, psi, {"walls": depth}), t1, lambda x: psi(x[..., 0], t1)


def run(name, tol, problem, t1, reference):
    """Print one row, and return (error over tol, whether it warned)."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tj.TrefftzWarning)
        solution = tj.solve(problem, t1, tol=tol, save=[0.0])
    seconds = time.perf_counter() - start
    points, weights = fine_rule([np.unique(axis) for axis in solution.mesh.points.T])
    difference = solution(*np.moveaxis(points, -1, 0)) - reference(points)
    error = np.sqrt((weights * abs(difference) ** 2).sum() / solution.probability(0.0))
    warned = any(issubclass(w.category, tj.TrefftzWarning) for w in caught)
    size = f"{solution.unknowns:6} x {len(solution.times):<4}"
    print(
        f"{name:10} {tol:6.0e} {error:8.1e} {size} {seconds:5.0f} s {'warned' if warned else ''}", flush=True
    )
    jax.clear_caches()
    return error / tol, warned


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dimensions", nargs="*", default=["1d", "2d"])
    parser.add_argument(
        "--random", type=int, default=6, help="runs of each random kind in 1D; half as many in 2D"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng, tolerances, rows = np.random.default_rng(options.seed), 10.0 ** -np.arange(3, 9), []
    print("problem       tol    error  unknowns x steps")
    if "1d" in options.dimensions:
        rows += [
            run(name, tol, *baseline(name)) for name in ("well", "barrier") for tol in (1e-3, 1e-5, 1e-8)
        ]
        for kind in (packet, barrier, well):
            rows += [run(kind.__name__, tolerances[i % 6], *kind(rng)) for i in range(options.random)]
    if "2d" in options.dimensions:
        rows += [
            run(name, tol, *baseline(name)) for name in ("gaussian", "barrier2d") for tol in (1e-3, 1e-5)
        ]
        rows += [run("packet2d", tolerances[i % 3], *packet(rng, 2)) for i in range(options.random // 2)]
    ratios, warned = np.array(rows).T
    print(f"{len(rows)} runs, {warned.sum():.0f} warned; error / tol at most {ratios[warned == 0].max():.2g}")
    return int((ratios[warned == 0] > 1).any() or warned.mean() > 0.05)


if __name__ == "__main__":
    sys.exit(main())
