"""`python -m trefftz_jax`: solve and draw the paper's two problems, and a 2D problem to a tolerance."""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

from . import Mesh, Open, PlaneWaves, Problem, examples, solve

_TOL = 1e-3


def show(name: str, example: examples.Example, steps: int, p: int, folder: Path) -> None:
    """Solve and draw one example, and print its row. A second run gives the time without compilation."""
    compiled = jax.jit(lambda problem: solve(problem, example.t1, steps, PlaneWaves(p)))
    times = []
    for _ in range(2):
        start = time.perf_counter()
        solution = jax.block_until_ready(compiled(example.problem))
        times.append(time.perf_counter() - start)
    solution.status.report()
    error, path = solution.error(example.exact), folder / f"{name}.png"
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    solution.plot(figure.add_subplot(), part="real")
    figure.savefig(path, dpi=120)
    print(
        f"{name:12} {p:2} {solution.unknowns:9,} {steps:6} {error.dg:11.4e} {error.l2:11.4e} "
        f"{times[0]:9.2f} s {1e3 * times[1]:7.1f} ms  {path}",
        flush=True,
    )


def show_scattering(folder: Path) -> None:
    """Solve and draw a 2D problem to a tolerance. On a box, `solve` marches along the axes of a grid."""
    problem = Problem(
        Mesh.grid([-9, 6], [-6, 6]),
        lambda x, y: jnp.exp(-((x + 4) ** 2 + y**2) / 2 + 4j * x),
        lambda x, y: 20 * jnp.exp(-2 * (x**2 + y**2)),
        Open(),
    )
    print(f"\nA packet scatters off a bump in 2D, with open sides and tol = {_TOL:g}:", flush=True)
    start = time.perf_counter()
    solution = solve(problem, 0.8, tol=_TOL)
    seconds, path = time.perf_counter() - start, folder / "scattering.png"
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    solution.plot(figure.add_subplot())
    figure.savefig(path, dpi=120)
    print(f"  {solution.basis!r}")
    print(f"  {len(solution.times)} steps, estimated error {solution.estimate:.1e}, {seconds:.2f} s  {path}")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m trefftz_jax", description="Solve the paper's two problems, and one in 2D on a grid."
    )
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the pictures")
    folder = parser.parse_args().output
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {folder} ({error.strerror}); choose another with --output")
    jax.config.update("jax_enable_x64", True)
    print("problem       p  unknowns  steps    DG error    L2 error  first call       warm  picture")
    show("square_well", examples.square_well(40), 40, 3, folder)
    show("gaussian", examples.gaussian(20), 10, 3, folder)
    show_scattering(folder)


if __name__ == "__main__":
    main()
