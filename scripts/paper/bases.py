"""Section 4: the basis functions, and the rank condition behind the error estimate."""

import trefftz_jax as tj


def run(report, quick):
    with report.figure("basis_1d", 1, (10, 2.3)) as (ax,):
        tj.PlaneWaves(3).plot(ax, radius=1, duration=2)
    with report.figure("basis_2d", 2, (9, 4.8)) as (left, right):
        tj.PlaneWaves(2).plot(left, dim=2, radius=2).set_title("Plane waves, p = 2", pad=14)
        tj.FourierBessel(2).plot(right, radius=2).set_title("Fourier–Bessel, p = 2", pad=14)

    cases = [(tj.PlaneWaves, 1), (tj.PlaneWaves, 2), (tj.PlaneWaves, 3), (tj.FourierBessel, 2)]
    rows = [
        dict(basis=kind.__name__, dim=dim, **tj.theory.taylor_rank(kind(p), dim, p)._asdict())
        for kind, dim in (cases[:2] if quick else cases)
        for p in ([2] if quick else [1, 2, 3, 4])
    ]
    report.table("taylor_rank", rows)
