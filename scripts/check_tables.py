"""Check the paper's two problems against reference errors from an independent implementation."""

import sys
import warnings

import jax

import trefftz_jax as tj

# (p, n): the absolute errors in the DG norm, and in L2 at the final time.
WELL = {
    (1, 20): (7.346254e-1, 4.915600e-1),
    (1, 40): (3.706965e-1, 1.393639e-1),
    (1, 80): (1.777459e-1, 3.475621e-2),
    (2, 20): (4.436033e-2, 6.159431e-3),
    (2, 40): (1.070007e-2, 7.019885e-4),
    (2, 80): (2.663246e-3, 8.632282e-5),
    (3, 20): (1.580851e-3, 1.926006e-4),
    (3, 40): (1.709768e-4, 1.123246e-5),
    (3, 80): (1.902866e-5, 7.055567e-7),
}
GAUSSIAN = {
    (1, 20): (5.155811e-1, 2.251367e-1),
    (1, 40): (2.687827e-1, 8.055434e-2),
    (2, 20): (1.629323e-1, 2.955397e-2),
    (2, 40): (4.275394e-2, 3.303209e-3),
    (3, 20): (7.362159e-2, 6.449989e-3),
    (3, 40): (1.035473e-2, 2.179765e-4),
}


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", tj.DampingWarning)
    worst = 0.0
    for example, table, cells_per_step in (
        (tj.examples.square_well, WELL, 1),
        (tj.examples.gaussian, GAUSSIAN, 2),
    ):
        for (p, n), (dg, l2) in table.items():
            problem, t1, exact = example(n)
            error = tj.solve(problem, t1, n // cells_per_step, tj.PlaneWaves(p), save="final").error(exact)
            off = max(abs(error.dg / dg - 1), abs(error.l2 / l2 - 1))
            print(
                f"{example.__name__:12} p={p} n={n}  {error.dg:.6e}  {error.l2:.6e}  off by {off:.0e}",
                flush=True,
            )
            worst = max(worst, off)
    print(f"largest relative difference: {worst:.1e}")
    return int(not worst < 5e-5)


if __name__ == "__main__":
    sys.exit(main())
