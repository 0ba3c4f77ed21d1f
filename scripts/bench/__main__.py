"""Benchmarks. Each prints ratios measured within one run, on JAX's default device.

python scripts/bench [race] [wait] [spectra] [kwant] [loops] [superlu] [gradient] [scaling] [precision] [mesh]
python scripts/bench [grids] [million]
python scripts/bench tune     find our settings for the race, and store them
python scripts/bench search   find the rivals'
"""

import argparse
import os
import sys
from pathlib import Path

PARTS = (
    "race",
    "tune",
    "search",
    "wait",
    "spectra",
    "kwant",
    "loops",
    "superlu",
    "gradient",
    "scaling",
    "grids",
    "precision",
    "mesh",
    "million",
)

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("parts", nargs="*", default=["race", "superlu", "gradient"], help=", ".join(PARTS))
parser.add_argument(
    "--cores", type=int, help="CPU cores for every method (default: 1; for wait and spectra, 2)"
)
parser.add_argument("--only", nargs="+", help="only these problems, methods or jobs")
parser.add_argument("--against", help="a commit that wait and spectra compare with")
parser.add_argument("--kwant", default=sys.executable, help="a Python that has kwant")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")

options.cores = options.cores or (2 if {"wait", "spectra"} & set(options.parts) else 1)

# Thread pools are sized when their libraries load, so this comes before the imports.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = str(options.cores)
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.cores])
else:
    print("This system cannot pin cores, so JAX may use more than the rivals do.")

import against_kwant  # noqa: E402
import costs  # noqa: E402
import jax  # noqa: E402
import race  # noqa: E402
import search  # noqa: E402
import spectra  # noqa: E402
import wait  # noqa: E402

jax.config.update("jax_enable_x64", True)
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {options.cores} CPU core(s)")
for part in options.parts:
    print(f"\n== {part}")
    if part == "race":
        race.run(options.only, options.output)
    elif part == "tune":
        race.store(options.only)
    elif part == "search":
        search.run(options.only)
    elif part == "wait":
        wait.run(options.only, options.against)
    elif part == "spectra":
        spectra.run(options.only, options.against)
    elif part == "kwant":
        against_kwant.run(options.kwant)
    else:
        getattr(costs, part)()
