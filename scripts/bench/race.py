"""Time to accuracy against the rivals, and its picture."""

from importlib.util import find_spec

import box_rows
import by_hand
import component_rows
import forced
import jax
import matplotlib.pyplot as plt
import numpy as np
import rivals
import settings
from entrants import jitted_solve
from problems import PROBLEMS, fine_rule

import trefftz_jax as tj

LABELS = {
    "ours": "trefftz_jax",
    "hand": "ours, by hand",
    "automatic": "ours, automatic",
    "sem": "spectral elements",
    "split": "split-step",
    "jitted": "jitted split-step",
    "chebyshev": "Chebyshev",
    "qmsolve": "qmsolve",
    "wavepacket": "wavepacket",
    "cn": "Crank-Nicolson",
}
PACKAGES = "qmsolve", "wavepacket"
# Each entrant is called for about so many seconds, in so many turns, so that all meet the same noise.
PATIENCE = 1.0
TURNS = 6
# The rows that bring their own entrants.
OTHER_ROWS = box_rows.ROWS | component_rows.ROWS | forced.ROWS


def entry(name, problem, options):
    given = PROBLEMS[name]
    points, weights = fine_rule(given.breaks)

    def error(solution):
        psi = [solution(*np.moveaxis(points, -1, 0), t) for t in settings.times(name)]
        return given.error(points, weights, np.array(psi))

    return jitted_solve(problem, error, **options)


def rival(name, target, method):
    arguments = PROBLEMS[name], method, rivals.BEST[name, target, method]
    error, first = rivals.measure(*arguments, 1)
    return error, first, lambda: rivals.timed(*arguments)[1]


def automatic(name, target):
    problem = settings.problem(name)
    solution = tj.solve(problem, PROBLEMS[name].final_time, tol=target, save="final", progress=False)
    return problem, settings.options(name, solution.settings)


def entrants(name, target, methods):
    if (name, target) in OTHER_ROWS:
        yield from ((m, make()) for m, make in OTHER_ROWS[name, target].items() if m in ("ours", *methods))
        return
    yield "ours", entry(name, *settings.case(name, target))
    if "hand" in methods and (name, target) in by_hand.ROWS:
        yield "hand", entry(name, *by_hand.ROWS[name, target]())
    if "automatic" in methods:
        yield "automatic", entry(name, *automatic(name, target))
    yield from ((m, rival(name, target, m)) for m in methods if (name, target, m) in rivals.BEST)


def shortest(calls):
    """The least time of each."""
    times = {method: [call()] for method, call in calls.items()}
    for turn in range(1, TURNS + 1):
        for method, call in calls.items():
            while sum(times[method]) < PATIENCE * turn / TURNS:
                times[method].append(call())
    return {method: min(own) for method, own in times.items()}


def named(rows, only):
    """Those that are named, or else all."""
    return [row for row in rows if row[0] in (only or ())] or list(rows)


def run(only, folder):
    methods = [method for method in LABELS if method in (only or ())] or list(rivals.METHODS)
    for package in PACKAGES:
        if package in methods and find_spec(package) is None:
            print(f'{package} is left out: pip install ".[bench]" to race it.')
            methods.remove(package)
    ratios = {}
    print(f"{'problem':10} {'target':6} {'method':18} {'error':>7} {'ms':>9} {'ratio':>7}  first call")
    for name, target in named([*settings.TO_TUNE, *OTHER_ROWS], only):
        found = dict(entrants(name, target, methods))
        times = shortest({method: call for method, (_, _, call) in found.items()})
        ratios[name, target] = {method: time / times["ours"] for method, time in times.items()}
        for method, (error, first, _) in found.items():
            ratio = ratios[name, target][method]
            note = f"{first:.1f} s" * (method == "ours") + "  MISSED" * bool(error > target)
            note += "  WE LOSE" * (method in rivals.METHODS and ratio < 1 and bool(error <= target))
            row = f"{name:10} {target:6.0e} {LABELS[method]:18} {error:7.1e} {1e3 * times[method]:9.2f}"
            print(f"{row} {ratio:7.3g}  {note}", flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    draw(ratios).savefig(folder / "race.png", dpi=80)
    print(f"wrote {folder / 'race.png'}")


def store(only):
    rows = settings.TO_TUNE | box_rows.TO_TUNE | component_rows.TO_TUNE | forced.TO_TUNE
    for name, target in named(rows, only):
        # Each row compiles all that it needs, as it would for a user.
        jax.clear_caches()
        seconds = settings.store(name, target, *rows[name, target]())
        print(f"{name:10} {target:6.0e} tuned in {seconds:.0f} s", flush=True)


def draw(ratios):
    figure, ax = plt.subplots(figsize=(9, 1.5 + 0.3 * len(ratios)), layout="constrained")
    for method, marker in zip(rivals.METHODS, "osD^vPX"):
        points = [(row[method], j) for j, row in enumerate(ratios.values()) if method in row]
        if points:
            ax.semilogx(*zip(*points), marker, label=LABELS[method])
    ax.axvline(1, color="black")
    ax.set_yticks(range(len(ratios)), [f"{name}, {target:.0e}" for name, target in ratios])
    ax.set_xlabel("the rival's time over ours: left of the line, we lose")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return figure
