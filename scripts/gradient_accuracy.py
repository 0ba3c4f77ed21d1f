"""Are gradients right where jumps, kinks and switches move? Seeded random problems against differences.

python scripts/gradient_accuracy.py [--count N] [--first I] [--workers W]

The exit status is 1 if a gradient is off by more than 1e-3, or if more than 5 % of them raise an error.
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import trefftz_jax as tj

sys.path.insert(0, str(Path(__file__).with_name("accuracy")))
import gradients  # noqa: E402

ALLOWED = 1e-3
MOST_RAISED = 0.05
# The error of an entry is measured against its own size, or against this share of the largest entry.
SMALLEST_SCALE = 0.1


class Row(NamedTuple):
    """`error` is NaN if the call raised one. `doubt` is the reference's own error."""

    seed: int
    features: str
    error: float
    doubt: float
    seconds: float
    message: str


def apart(found, exact):
    found, exact = (np.array([gradient[name] for name in exact]) for gradient in (found, exact))
    scales = np.maximum(abs(exact), SMALLEST_SCALE * abs(exact).max())
    return np.nan_to_num(abs(found - exact) / scales, nan=np.inf).max()


def run(seed):
    jax.config.update("jax_enable_x64", True)
    case = gradients.draw(seed)
    features = f"{case.call} {case.shape}"
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tj.TrefftzWarning)
        try:
            found = gradients.ours(case)
        except ValueError as error:
            return Row(seed, features, np.nan, 0.0, time.perf_counter() - start, str(error))
    seconds = time.perf_counter() - start
    if seed % 8 == 7:
        jax.clear_caches()
    message = " ".join(str(w.message) for w in caught if issubclass(w.category, tj.TrefftzWarning))
    coarse, fine = (gradients.theirs(case, refinement) for refinement in (0, 1))
    return Row(seed, features, apart(found, fine), apart(coarse, fine), seconds, message)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200, help="problems")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=1, help="processes")
    options = parser.parse_args()
    if options.workers > 1:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
    rows = []
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for row in pool.map(run, range(options.first, options.first + options.count)):
            figures = f"error {row.error:7.1e} ± {row.doubt:5.0e} {row.seconds:5.1f} s"
            print(f"{row.seed:3} {figures}  {row.features}  {row.message}", flush=True)
            rows.append(row)
    errors = np.array([row.error for row in rows])
    raised, wrong = np.isnan(errors).sum(), (errors > ALLOWED).sum()
    print(
        f"== {len(rows)} gradients, {raised} raised, {wrong} wrong; "
        f"error median {np.nanmedian(errors):.1g}, largest {np.nanmax(errors):.2g}"
    )
    return int(wrong > 0 or raised > MOST_RAISED * len(rows))


if __name__ == "__main__":
    sys.exit(main())
