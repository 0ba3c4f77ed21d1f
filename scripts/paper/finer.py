"""Beyond the paper: the Gaussian's L2 rate for p = 1, on finer meshes and at earlier times."""

import jax

import trefftz_jax as tj
from trefftz_jax.examples import gaussian

from .gaussian import DIAGONAL
from .report import with_rates

TIMES = {"early": 0.1, "middle": 0.5, "late": 2.0}


def run(report, quick):
    if not quick:
        report.table("gaussian_finer", with_rates([row(n) for n in (80, 120, 160)], *TIMES))


def row(n):
    problem, t1, exact = gaussian(n, simplices=True)
    error = tj.solve(problem, t1, n // 2, tj.PlaneWaves(1), save=list(TIMES.values())).error(exact)
    errors = {name: float(error.l2_at(t)) for name, t in TIMES.items()}
    jax.clear_caches()
    return dict(n=n, h=DIAGONAL / n, **errors)
