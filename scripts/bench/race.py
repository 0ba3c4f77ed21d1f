"""Time to accuracy against the rivals, and the work-precision plot."""

from importlib.util import find_spec

import jax
import matplotlib.pyplot as plt
import numpy as np
import rivals
import settings
from problems import PROBLEMS, fine_rule
from timing import first_and_warm, seconds

import trefftz_jax as tj

LABELS = {
    "ours": "trefftz_jax",
    "sem": "spectral elements",
    "split": "split-step",
    "qmsolve": "qmsolve",
    "cn": "Crank-Nicolson",
}


def entry(name, problem, options):
    """Our error, first and warm times, and the call.

    The problem and the basis are arguments, so nothing numerical is done at compile time; and the
    whole solution is returned, so its residual and checks are not dropped.
    """
    options = options | {"save": "final"}
    arguments = jax.device_put((problem, options.pop("basis")))
    solve = jax.jit(lambda problem, basis: tj.solve(problem, basis=basis, **options))
    first, warm = first_and_warm(solve, *arguments)
    solution, (points, weights) = solve(*arguments), fine_rule(PROBLEMS[name].breaks)
    solution.status.report()
    error = PROBLEMS[name].error(points, weights, np.asarray(solution(*np.moveaxis(points, -1, 0))))
    return error, first, warm, lambda: seconds(solve, *arguments)


def scaled(parameters, factor):
    """A rival's settings with finer or coarser cells and steps."""
    if parameters["steps"] == 1 and "p" in parameters:
        return parameters | {"p": round(parameters["p"] * factor)}
    n = np.maximum(np.rint(np.multiply(parameters["n"], factor)), 1).astype(int)
    return parameters | {"n": n.tolist(), "steps": max(1, round(parameters["steps"] * factor))}


def run(only, folder):
    names = [name for name in PROBLEMS if name in (only or ())] or list(PROBLEMS)
    methods = [method for method in rivals.METHODS if method in (only or ())] or list(rivals.METHODS)
    if "qmsolve" in methods and find_spec("qmsolve") is None:
        print('qmsolve is left out: pip install ".[bench]" to race it.')
        methods.remove("qmsolve")
    curves = {name: {method: [] for method in LABELS} for name in names}
    print(f"{'problem':10} {'target':6} {'method':18} {'error':>7} {'ms':>9} {'ratio':>7}  first call")
    for name in names:
        for target in PROBLEMS[name].targets:
            error, first, warm, again = entry(name, *settings.case(name, target))
            rows = []
            for method in (m for m in methods if (name, target, m) in rivals.BEST):
                # Rounds alternate between the two sides, so that both meet the same noise.
                parameters, times = rivals.BEST[name, target, method], []
                for _ in range(5 if method == "sem" else 1):
                    their_error, best = rivals.measure(
                        PROBLEMS[name], method, parameters, 1 if method == "cn" else 3
                    )
                    times.append(best)
                    warm = min(warm, *(again() for _ in range(3)))
                rows.append((method, their_error, min(times)))
                for factor in (0.7, 1.4) if method in ("sem", "split") and min(times) < 1 else ():
                    curves[name][method].append(
                        rivals.measure(PROBLEMS[name], method, scaled(parameters, factor))
                    )
            for method, reached, time in [("ours", error, warm), *rows]:
                curves[name][method].append((reached, time))
                note = f"{first:.1f} s" * (method == "ours") + "  MISSED" * bool(reached > target)
                row = f"{name:10} {target:6.0e} {LABELS[method]:18} {reached:7.1e} {1e3 * time:9.2f}"
                print(f"{row} {time / warm:7.1f}  {note}", flush=True)
        for case in settings.OTHERS.get(name, ()):
            error, _, warm, _ = entry(name, *case())
            curves[name]["ours"].append((error, warm))
    folder.mkdir(parents=True, exist_ok=True)
    draw(curves).savefig(folder / "work_precision.png", dpi=80)
    print(f"wrote {folder / 'work_precision.png'}")


def draw(curves):
    figure, axes = plt.subplots(
        1, len(curves), figsize=(3.3 * len(curves), 3.8), layout="constrained", squeeze=False
    )
    handles = {}
    for ax, (name, methods) in zip(axes[0], curves.items()):
        for colour, (method, points) in enumerate(methods.items()):
            # Keep the points that no other of the same method beats on both counts.
            front = [p for p in points if not any(q[0] < p[0] and q[1] < p[1] for q in points)]
            if front:
                errors, times = np.array(sorted(front)).T
                (handles[LABELS[method]],) = ax.loglog(1e3 * times, errors, "o-", color=f"C{colour}")
        for target in PROBLEMS[name].targets:
            ax.axhline(target, color="0.7", linestyle=":", zorder=0)
        ax.set(title=name, xlabel="time (ms)")
        ax.xaxis.set_minor_formatter(plt.NullFormatter())
    axes[0, 0].set_ylabel("relative error at the final time")
    figure.legend(
        handles.values(), handles.keys(), loc="outside lower center", ncols=len(handles), frameon=False
    )
    return figure
