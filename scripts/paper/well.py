"""Section 5.1: a bound state of the square well."""

from functools import cache

import numpy as np

import trefftz_jax as tj
from trefftz_jax.examples import square_well, well_wavenumbers
from trefftz_jax.plot import plot_convergence

from .report import column, draw_orders, grouped, with_rates


def run(report, quick):
    meshes, orders = ([20, 40], [1]) if quick else ([20, 40, 60, 80], [1, 2, 3])
    roots(report)
    with report.figure("well_solutions") as axes:
        for ax, depth in zip(axes, (20, 50)):
            solved(meshes[-1], orders[-1], depth).plot(ax, part="real").set_title(f"V* = {depth}")
    convergence(report, meshes, orders)
    wavenumbers(report, meshes, [50] if quick else [50, 100], quick)


@cache
def solved(n, p, depth=20):
    """n cells and n steps, so that hₜ = hₓ/4."""
    problem, t1, _ = square_well(n, depth)
    return tj.solve(problem, t1, n, tj.PlaneWaves(p))


def roots(report):
    rows = [dict(depth=depth, k=k) for depth in (20, 50, 100) for k in well_wavenumbers(depth)]
    report.table("well_roots", rows)
    with report.figure("well_roots") as axes:
        for ax, depth in zip(axes, (20, 50)):
            k, found = np.linspace(0, np.sqrt(depth), 2000, endpoint=False), well_wavenumbers(depth)
            kappa = np.sqrt(depth - k**2)
            f = kappa - k * np.tan(k) * np.tanh(kappa)
            ax.axhline(0, color="0.6", linewidth=0.8)
            ax.plot(k, np.where(abs(f) < 40, f, np.nan))
            ax.plot(found, 0 * found, "o", color="C3", fillstyle="none")
            ax.plot(found[-1], 0, "o", color="C3", label=f"k* = {found[-1]:.4f}")
            ax.set(xlabel="k", ylabel="f(k)", ylim=(-30, 30), title=f"V* = {depth}")
            ax.legend()


def exact_energy(depth):
    """½∫|ψ|², which the paper calls the energy."""
    k = well_wavenumbers(depth)[-1]
    kappa = np.sqrt(depth - k**2)
    tails = (np.cos(k) / np.sinh(kappa)) ** 2 * (np.sinh(2 * kappa) / (2 * kappa) - 1)
    return (1 + np.sin(2 * k) / (2 * k) + tails) / 2


def convergence(report, meshes, orders):
    def lost(sol):
        return exact_energy(20) - np.asarray(sol.probability(sol.times)) / 2

    def row(n, p):
        sol = solved(n, p)
        error = sol.error(square_well(n).exact)
        measured = dict(dg=error.dg, l2=error.l2, loss=lost(sol)[-1], residual_squared=sol.residual**2)
        return dict(p=p, n=n, h=4 / n) | {key: float(value) for key, value in measured.items()}

    rows = [r for p in orders for r in with_rates([row(n, p) for n in meshes], "dg", "l2", "loss")]
    report.table("well_convergence", rows)
    with report.figure("well_convergence") as (left, right):
        draw_orders(left, rows, "dg", "DG error")
        draw_orders(right, rows, "l2", "L2 error at T = 1")

    finest = {p: solved(meshes[-1], p) for p in orders}
    history = [dict(p=p, t=t, loss=e) for p, sol in finest.items() for t, e in zip(sol.times, lost(sol))]
    report.table("well_energy", history)
    with report.figure("well_energy") as (left, right):
        for p, own in grouped(history, "p").items():
            left.semilogy(column(own, "t"), column(own, "loss"), label=f"p = {p}")
        left.set(xlabel="t", ylabel=f"loss of ½∫|ψ|² on {meshes[-1]} cells")
        left.legend()
        draw_orders(right, rows, "loss", "loss of ½∫|ψ|² at T = 1")


def wavenumbers(report, meshes, depths, quick):
    """p = 1 with the default k, with the paper's {0, ±k*}, and with k tuned once, on a coarse mesh."""
    rows, found = [], []
    for depth in depths:
        k, coarse = well_wavenumbers(depth)[-1], 20 if depth < 100 else 40
        problem, t1, _ = square_well(coarse, depth)
        tuned = tj.tune(problem, t1, coarse, tj.PlaneWaves(1), progress=False)
        found += [
            dict(depth=depth, region=region, real=value.real, imag=value.imag)
            for region, values in tuned.basis.wavevectors.items()
            for value in np.ravel(values)
        ]
        with report.figure(f"well_tuning_{depth}") as axes:
            tuned.plot(axes)
        bases = {
            "default": tj.PlaneWaves(1),
            "{0, ±k*}": tj.PlaneWaves(1, k=[-k, 0, k]),
            "tuned": tuned.basis,
        }
        for name, basis in bases.items():
            own = [
                dict(depth=depth, basis=name, n=n, h=4 / n, dg=dg_error(n, depth, basis))
                for n in (meshes[:1] if quick else meshes)
            ]
            rows += with_rates(own, "dg")
    report.table("well_wavenumbers", rows)
    report.table("well_tuned_k", found)
    draw_wavenumbers(report, rows)


def dg_error(n, depth, basis):
    problem, t1, exact = square_well(n, depth)
    return float(tj.solve(problem, t1, n, basis).error(exact).dg)


def draw_wavenumbers(report, rows):
    """The tuned errors get a panel of their own, since they are smaller by many orders."""
    by_depth = grouped(rows, "depth")
    with report.figure("well_wavenumbers", len(by_depth) + 1, (11, 3.4)) as (*axes, last):
        for ax, (depth, cases) in zip(axes, by_depth.items()):
            *untuned, (_, tuned) = grouped(cases, "basis").items()
            for (name, own), line in zip(untuned, ("-", "--")):
                h, errors = column(own, "h"), column(own, "dg")
                plot_convergence(h, errors, ax, rates=True, ylabel="DG error", label=name, linestyle=line)
            ax.set(title=f"V* = {depth}", ylim=(0.2, 1.6))
            last.semilogy(column(tuned, "h"), column(tuned, "dg"), "o:", label=f"V* = {depth}")
        last.set(xlabel="h", ylabel="DG error", title="tuned")
        last.legend()
