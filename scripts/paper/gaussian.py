"""Section 5.2: a spreading Gaussian in 2D."""

from functools import cache

import jax
import numpy as np

import trefftz_jax as tj
from trefftz_jax.examples import gaussian

from .report import column, draw_orders, grouped, with_rates

DIAGONAL = np.hypot(6, 5)


def run(report, quick):
    # Each run is a compilation, so the quick mode uses a single one for every figure.
    meshes, orders = ([20], [1]) if quick else ([20, 40, 60, 80], [1, 2, 3])
    for shape in ["triangles"] if quick else ["triangles", "rectangles"]:
        rows = [r for p in orders for r in with_rates([row(shape, n, p, n // 2) for n in meshes], "dg", "l2")]
        report.table(f"gaussian_{shape}", rows)
        with report.figure(f"gaussian_{shape}") as (left, right):
            draw_orders(left, rows, "dg", "DG error")
            draw_orders(right, rows, "l2", "L2 error at T = 2")

    sol = solved("triangles", meshes[-1], orders[-1], meshes[-1] // 2)[0]
    with report.figure("gaussian_snapshots") as axes:
        for ax, t in zip(axes, (0, 2)):
            sol.plot(ax, t=t, part="real")

    # The paper takes hₜ ≈ hₓ/8 here.
    steps = {n: n // 2 if quick else round(16 * n / DIAGONAL) for n in meshes[:2]}
    rows = [row("triangles", n, p, steps[n]) for n in steps for p in (orders if quick else [1, 2, 3, 4])]
    report.table("gaussian_p", rows)
    draw_p(report, rows)


@cache
def solved(shape, n, p, steps):
    """The solution at its two ends, and its DG and L2 errors."""
    problem, t1, exact = gaussian(n, simplices=shape == "triangles")
    sol = tj.solve(problem, t1, steps, tj.PlaneWaves(p), save=[0.0])
    error = sol.error(exact)
    result = sol, float(error.dg), float(error.l2)
    # No program is used twice, and those of the fine meshes are large.
    if n > 20:
        jax.clear_caches()
    return result


def row(shape, n, p, steps):
    sol, dg, l2 = solved(shape, n, p, steps)
    return dict(
        p=p, n=n, h=DIAGONAL / n, steps=steps, per_slab=sol.unknowns, dof=sol.unknowns * steps, dg=dg, l2=l2
    )


def draw_p(report, rows):
    by_mesh = grouped(rows, "n")
    with report.figure("gaussian_p", len(by_mesh)) as axes:
        for ax, own in zip(axes, by_mesh.values()):
            x, errors = np.sqrt(column(own, "dof")), column(own, "dg")
            ax.semilogy(x, errors, "o-", label="DG error")
            for r, place in zip(own, zip(x, errors)):
                ax.annotate(f"p = {r['p']}", place, (0, -13), textcoords="offset points", ha="right")
            if len(own) > 1:
                fit = np.polyfit(x, np.log(errors), 1)
                ax.semilogy(x, np.exp(np.polyval(fit, x)), ":", label=f"exp(−{-fit[0]:.4f} √DOF)")
            ax.set(xlabel="√DOF", ylabel="DG error", title=f"h = {own[0]['h']:.4f}")
            ax.margins(0.15)
            ax.legend()
