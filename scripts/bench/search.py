"""The search for the rivals' settings: the least counts that meet the target, for each variant."""

from itertools import product

import component_rows
import numpy as np
import rivals
import split_step
from problems import PROBLEMS
from scipy.fft import next_fast_len

# A variant is dropped once a solve takes this many seconds, or this multiple of the best time so far.
PATIENCE = 3.0
HOPELESS = 12


def variants(**choices):
    return [dict(zip(choices, values)) for values in product(*choices.values())]


# For each problem and method: the variants, and the counts to start from.
LAYERS = (45.0,), (20.0, 40.0)
CHANNEL = [(20.0, 8.0)]
SPACES = {
    ("states", "sem"): (variants(n=[1], stages=[4, 6, 8, 10], shift=[True]), dict(p=16, steps=3)),
    ("states", "chebyshev"): (variants(n=[1, 6], cutoff=[1e-4, 1e-8]), dict(p=14)),
    ("barrier", "jitted"): (variants(order=[2, 4]), dict(n=1792, steps=1500)),
    ("barrier", "chebyshev"): (variants(cutoff=[1e-4]), dict(n=1792)),
    ("barrier", "wavepacket"): ([{}], dict(n=1792)),
    ("diode", "sem"): (
        variants(p=[10, 15], stages=[4, 6, 9], steps=[32, 48, 64, 96], shift=[True], layers=LAYERS),
        dict(n=12),
    ),
    ("barrier2d", "jitted"): (variants(order=[2, 4], periods=CHANNEL), dict(n=(256, 16), steps=100)),
    ("barrier2d", "chebyshev"): (variants(cutoff=[1e-3, 1e-5], periods=CHANNEL), dict(n=(256, 16))),
    ("barrier2d", "wavepacket"): (variants(periods=CHANNEL), dict(n=(256, 16))),
    ("oscillator", "sem"): (
        variants(p=[5, 7, 9, 12], stages=[2, 3, 4], shift=[True]),
        dict(n=(5, 4), steps=8),
    ),
    ("oscillator", "split"): (variants(periodic=[True]), dict(n=(24, 24), steps=30)),
    ("oscillator", "jitted"): (variants(order=[2, 4]), dict(n=(24, 20), steps=10)),
    ("oscillator", "chebyshev"): (variants(cutoff=[1e-3, 1e-5], ceiling=[25.0, 45.0]), dict(n=(24, 20))),
    ("oscillator", "wavepacket"): (variants(ceiling=[15.0, 30.0]), dict(n=(24, 20))),
    ("oscillator", "qmsolve"): (variants(extent=[10.0, 13.0]), dict(n=24, steps=30)),
}


def moves(counts, factor, fourier):
    """The counts with one of them scaled, for each in turn. Grids keep to the sizes that an FFT likes."""

    def scaled(count, name):
        new = max(1, count + int(np.copysign(max(1, round(abs(factor - 1) * count)), factor - 1)))
        while fourier and name == "n" and next_fast_len(new, True) != new:
            new += 1 if factor > 1 else -1
        return new

    for name, value in counts.items():
        if isinstance(value, tuple):
            for j in range(len(value)):
                yield counts | {name: (*value[:j], scaled(value[j], name), *value[j + 1 :])}
        else:
            yield counts | {name: scaled(value, name)}


def least(problem, method, target, variant, counts, patience):
    """Raise the count that helps most until the target is met, and then lower each while it still is."""
    fourier = method != "sem" and "p" not in counts

    def error(counts):
        with np.errstate(all="ignore"):
            found, seconds = rivals.measure(problem, method, variant | counts, 1 + (method == "jitted"))
        return np.inf if seconds > patience else np.nan_to_num(found, nan=1e300)

    reached = error(counts)
    before = np.inf
    while target < reached < 0.98 * before or 0.3 < reached < np.inf:
        before = reached
        reached, counts = min(((error(c), c) for c in moves(counts, 1.35, fourier)), key=lambda pair: pair[0])
    if reached > target:
        return None
    for factor in (0.75, 0.93):
        while smaller := next(
            (c for c in moves(counts, factor, fourier) if c != counts and error(c) <= target), None
        ):
            counts = smaller
    return counts


def run(only):
    for name, target in split_step.BEST:
        if not only or name in only:
            split_step.search(name, target)
    for name in component_rows.BEST:
        if not only or name in only:
            component_rows.search(name)
    for (name, method), (choices, start) in SPACES.items():
        if only and not {name, method} >= set(only):
            continue
        problem = PROBLEMS[name]
        for target in problem.targets:
            best, seconds = None, PATIENCE
            for variant in choices:
                if counts := least(
                    problem, method, target, variant, start, min(PATIENCE, HOPELESS * seconds)
                ):
                    taken = rivals.measure(problem, method, variant | counts, 5)[1]
                    if taken < seconds:
                        best, seconds = variant | counts, taken
            print(f"{(name, target, method)}: {best},  # {1e3 * seconds:.1f} ms", flush=True)
