"""Section 5: the condition number of the slab matrix, raw and orthonormalised."""

import trefftz_jax as tj
from trefftz_jax.examples import gaussian, square_well
from trefftz_jax.theory import condition_number

from .report import draw_orders, grouped, with_rates


def run(report, quick):
    if quick:
        cases = [(1, 1, [20])]
    else:
        cases = [(1, p, [8, 12, 20, 40, 80]) for p in (1, 2, 3)] + [(2, p, [4, 8, 16, 32]) for p in (1, 2, 3)]
    rows = [r for dim, p, meshes in cases for r in with_rates([row(dim, p, n) for n in meshes], "raw")]
    report.table("conditioning", rows)
    draw(report, rows)


def row(dim, p, n):
    (problem, t1, _), steps, h = (
        (square_well(n), n, 4 / n) if dim == 1 else (gaussian(n), n // 2, 61**0.5 / n)
    )
    raw, orthonormal = (condition_number(problem, t1, steps, tj.PlaneWaves(p), raw=r) for r in (True, False))
    return dict(dim=dim, p=p, n=n, h=h, raw=raw, orthonormal=orthonormal)


def draw(report, rows):
    by_dim = grouped(rows, "dim")
    with report.figure("conditioning", len(by_dim)) as axes:
        for ax, (dim, own) in zip(axes, by_dim.items()):
            draw_orders(ax, own, "raw", "condition number")
            for i, curve in enumerate(grouped(own, "p").values()):
                ax.plot(*zip(*((r["h"], r["orthonormal"]) for r in curve)), ".--", color=f"C{i}")
            ax.set_title(f"{dim}D: raw, and orthonormalised (dashed)")
