"""Make every figure of Gómez and Moiola's paper (arXiv:2106.04724), and its numbers as CSV."""

import argparse
import resource
import sys
import warnings
from pathlib import Path

import jax
import matplotlib
from paper import bases, conditioning, finer, gaussian, well
from paper.report import Report

import trefftz_jax as tj

SECTIONS = {"bases": bases, "well": well, "conditioning": conditioning, "gaussian": gaussian, "finer": finer}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few coarse meshes and low orders")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="the sections to run")
    parser.add_argument("--output", type=Path, default=Path("output/paper"), help="default: %(default)s")
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    # Small runs take far longer to compile than to run.
    jax.config.update("jax_disable_most_optimizations", options.quick)
    matplotlib.use("Agg")
    # The paper's coarse runs do damp the solution away; that is part of what it shows.
    warnings.simplefilter("ignore", tj.DampingWarning)
    report = Report(options.output)
    for name in options.only:
        SECTIONS[name].run(report, options.quick)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"Peak memory: {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
