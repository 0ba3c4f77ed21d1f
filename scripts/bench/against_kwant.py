"""T(E) of the round neck at 200 energies, to a largest error: ours against kwant's."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from spectra import ENERGIES, ROUND_NECK, steps

TARGETS = 1e-3, 1e-5
# Each lattice is √2 times as fine as the last, until one has taken so many seconds.
LATTICES = 14, 20, 28, 40, 56, 80, 112, 160, 224, 320
PATIENCE = 40.0


def on_lattice(python, across):
    command = [python, Path(__file__).with_name("kwant_neck.py"), str(across), *map(str, ENERGIES)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"kwant failed. Name a Python that has it with --kwant.\n{done.stderr}")
    return json.loads(done.stdout)


def kwant_entries(python, reference):
    """The time and the error of each lattice, and of each pair that is extrapolated to a spacing of zero."""
    entries, results = [], []
    for across in LATTICES:
        fine = on_lattice(python, across)
        entries.append((fine["seconds"], abs(fine["T"] - reference).max(), f"{across} sites across"))
        for fewer, coarse in results:
            limit = fine["T"] + (np.array(fine["T"]) - coarse["T"]) / ((across / fewer) ** 2 - 1)
            seconds = fine["seconds"] + coarse["seconds"]
            entries.append((seconds, abs(limit - reference).max(), f"{fewer} and {across}, extrapolated"))
        results.append((across, fine))
        if fine["seconds"] > PATIENCE:
            break
    print(f"kwant {fine['version']}")
    return entries


def run(python):
    reference = steps(ROUND_NECK, TARGETS[-1] / 30)
    entries = kwant_entries(python, reference)
    for target in TARGETS:
        start = time.perf_counter()
        error = abs(steps(ROUND_NECK, target) - reference).max()
        ours = time.perf_counter() - start
        enough = [entry for entry in entries if entry[1] <= target]
        seconds, reached, settings = min(enough) if enough else min(entries, key=lambda entry: entry[1])
        verdict = (
            f"ratio {seconds / ours:.0f}" if enough else f"missed, so the ratio is over {seconds / ours:.0f}"
        )
        print(
            f"{target:.0e}: we take {ours:.2f} s for {error:.0e}; kwant {seconds:.1f} s for {reached:.0e}",
            end="",
        )
        print(f" ({settings}): {verdict}")
