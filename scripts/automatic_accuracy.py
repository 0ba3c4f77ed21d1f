"""Do `solve` and `eigenstates` meet their tolerance? Seeded random problems against an independent solver.

python scripts/automatic_accuracy.py [KIND …] [--count N] [--first I] [--workers W]

The exit status is 1 if a run is over its tolerance without a warning, or if more than 3 % warn.
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import trefftz_jax as tj

sys.path.insert(0, str(Path(__file__).with_name("accuracy")))
import boxes  # noqa: E402
import components  # noqa: E402
import families  # noqa: E402
import open_fields  # noqa: E402
import reference  # noqa: E402

COUNTS = {
    "1d": 300,
    "2d": 30,
    "box2d": 100,
    "box3d": 20,
    "open": 100,
    "components": 60,
    "levels1d": 300,
    "levels2d": 30,
}
MOST_WARNED = 0.03


class Row(NamedTuple):
    """`error` and `doubt`, the reference's own error, are over `tol`."""

    seed: int
    tol: float
    error: float
    doubt: float
    warning: str
    seconds: float
    features: str


def in_time(case):
    """Ours: the solution. Theirs: a function of a refinement that gives points, weights and ψ at t1."""
    units = case.units
    solution = tj.solve(case.problem(), case.t1 * units.time, tol=case.tol, save="final", progress=False)

    def compare(refinement):
        points, weights, psi, norm = reference.evolve(case, refinement)
        ours = np.asarray(solution(*(x * units.length for x in points)))
        return np.sqrt((weights * abs(ours - psi) ** 2).sum()) / norm

    return compare


def on_a_box(case, evolve=boxes.evolve):
    """Likewise the larger of the errors at t1 and at a time within a slab."""
    times = case.t1 * np.array([boxes.BETWEEN, 1])
    solution = tj.solve(case.problem(), case.t1, tol=case.tol, save=times, solver=case.solver, progress=False)

    def compare(refinement):
        lines, psi, norm = evolve(case, refinement)
        return max(np.linalg.norm(solution(*np.ix_(*lines), t) - own) for t, own in zip(times, psi)) / norm

    return compare


def at_rest(case):
    """Likewise: the states' distances from their levels' spaces, and the levels' errors over their scale."""
    units = case.units
    energies, states = tj.eigenstates(case.problem(), case.states, tol=case.tol)

    def compare(refinement):
        points, weights, levels, vectors, kinetic = reference.levels(case, refinement)
        errors = list(abs(energies / units.energy - levels[: case.states]) / kinetic)
        for level, state in zip(levels, states):
            ours = np.asarray(state(*(x * units.length for x in points))) * units.length ** (len(points) / 2)
            # Levels this close may mix at no cost in energy.
            near = vectors[abs(levels - level) < 1e-2 * kinetic]
            errors.append(np.sqrt((weights * (ours - (near @ (weights * ours)) @ near) ** 2).sum()))
        return max(errors)

    return compare


def run(kind, seed):
    jax.config.update("jax_enable_x64", True)
    dim = int(kind[-2]) if kind.endswith("d") else 1
    if kind == "components":
        case, solved = components.draw(seed), partial(on_a_box, evolve=components.evolve)
    elif kind == "open":
        case, solved = open_fields.draw(seed), partial(on_a_box, evolve=open_fields.evolve)
    elif kind.startswith("box"):
        case, solved = boxes.draw(dim, seed), on_a_box
    else:
        case = families.draw(dim, seed, stationary=kind.startswith("levels"))
        solved = at_rest if case.states else in_time
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tj.TrefftzWarning)
        compare = solved(case)
    seconds = time.perf_counter() - start
    warning = " ".join(str(w.message) for w in caught if issubclass(w.category, tj.TrefftzWarning))
    # The reference is refined until it cannot change the verdict.
    errors = [compare(0), compare(1)]
    while len(errors) < 4 and errors[-1] + abs(errors[-1] - errors[-2]) > case.tol:
        errors.append(compare(len(errors)))
    if dim > 1 or seed % 20 == 19:
        jax.clear_caches()
    doubt = abs(errors[-1] - errors[-2])
    return Row(seed, case.tol, errors[-1] / case.tol, doubt / case.tol, warning, seconds, case.features)


def survey(kind, seeds, pool):
    """Print a row for each seed, and a summary. Returns whether the promise is kept."""
    rows = []
    for row in pool.map(run, [kind] * len(seeds), seeds):
        figures = f"tol {row.tol:5.0e}  error/tol {row.error:7.1e} ± {row.doubt:5.0e} {row.seconds:5.1f} s"
        print(f"{kind} {row.seed:3} {figures}  {row.features}  {row.warning}", flush=True)
        rows.append(row)
    quiet = np.array([row.error for row in rows if not row.warning])
    warned = len(rows) - len(quiet)
    seconds = [row.seconds for row in rows]
    print(
        f"== {kind}: {len(rows)} runs, {warned} warned, {(quiet > 1).sum()} quietly over tol; "
        f"error/tol median {np.median(quiet):.1g}, largest {quiet.max(initial=0):.2g}; "
        f"seconds median {np.median(seconds):.1f}, longest {max(seconds):.0f}",
        flush=True,
    )
    return (quiet <= 1).all() and warned <= MOST_WARNED * len(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=list(COUNTS), help=", ".join(COUNTS))
    parser.add_argument("--count", type=int, help="problems of each kind (by default from 20 to 300)")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=1, help="processes")
    options = parser.parse_args()
    if unknown := set(options.kinds) - set(COUNTS):
        parser.error(f"unknown kinds {sorted(unknown)}; choose from {', '.join(COUNTS)}")
    if options.workers > 1:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        kept = [
            survey(kind, range(options.first, options.first + (options.count or COUNTS[kind])), pool)
            for kind in options.kinds
        ]
    return int(not all(kept))


if __name__ == "__main__":
    sys.exit(main())
