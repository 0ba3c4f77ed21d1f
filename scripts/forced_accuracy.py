"""How often the automatic solve meets its tolerance on random 1D problems whose potential changes in time.

python scripts/forced_accuracy.py [--count N] [--first SEED]

The reference is an independent solver: split-step on a Fourier grid, extrapolated from two sizes of step.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np

import trefftz_jax as tj

SIDE = 30.0
POINTS = 1024


class Case(NamedTuple):
    """V is smooth, and not too fast, between the `edges`."""

    name: str
    potential: object
    initial: object
    g: float
    edges: list


def draw(seed):
    random = np.random.default_rng(seed)
    u = random.uniform
    span = u(1, 3)
    stiffness, depth, width, size, rate = u(0.2, 1), u(0, 8), u(0.5, 2), u(0.5, 4), 10 ** u(0, 1.5)
    start, spread, k = u(-2, 2), u(0.7, 1.5), u(-2, 2)
    when, length = u(0.1, 0.8) * span, 10 ** u(-3.5, -1.5) * span

    def well(x):
        return -depth * np.exp(-((x / width) ** 2))

    changes = {
        "field": (lambda x, t: well(x) + size * x * np.cos(rate * t), []),
        "moving well": (lambda x, t: well(x - np.sin(min(rate, 5) * t)), []),
        "parametric": (lambda x, t: well(x) + 0.6 * stiffness * x**2 * np.sin(rate * t), []),
        "lattice": (lambda x, t: 2 * size * np.cos(2 * x / width - rate * t), []),
        "switch": (lambda x, t: np.where(t < when, well(x), size * np.sin(x)), [when]),
        "pulse": (
            lambda x, t: (
                well(x) + size / 3 / length * np.exp(-(((t - when) / length) ** 2)) * np.sin(x / width)
            ),
            [max(when - 6 * length, when / 2), when + 6 * length],
        ),
    }
    name = list(changes)[seed % len(changes)]
    change, breaks = changes[name]
    return Case(
        name,
        lambda x, t: stiffness * x**2 + change(x, t),
        lambda x: np.exp(-(((x - start) / spread) ** 2) / 2 + 1j * k * x),
        u(-4, 6) * (seed % 5 == 4),
        [0, *breaks, span],
    ), 10 ** -u(3, 6)


def split_step(case, x, steps):
    k = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    psi = case.initial(x)
    for low, high in zip(case.edges, case.edges[1:]):
        dt = (high - low) / steps
        drift = np.exp(-1j * dt * k**2)
        for t in low + dt * (np.arange(steps) + 0.5):
            v = case.potential(x, t)
            psi = np.fft.ifft(drift * np.fft.fft(psi * np.exp(-0.5j * dt * (v + case.g * abs(psi) ** 2))))
            psi = psi * np.exp(-0.5j * dt * (v + case.g * abs(psi) ** 2))
    return psi


def run(seed):
    """The error over the tolerance, whether there was a warning, and the seconds."""
    case, tol = draw(seed)
    problem = tj.Problem(tj.Mesh.grid([-SIDE, SIDE]), case.initial, case.potential, nonlinearity=case.g)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tj.TrefftzWarning)
        solution = tj.solve(problem, case.edges[-1], tol=tol, save="final", progress=False)
    seconds = time.perf_counter() - start
    x = np.linspace(-SIDE, SIDE, POINTS, endpoint=False)
    exact = (4 * split_step(case, x, 6000) - split_step(case, x, 3000)) / 3
    ratio = np.linalg.norm(solution(x) - exact) / np.linalg.norm(exact) / tol
    size = f"{solution.unknowns} unknowns, {len(solution.times)} steps"
    name = case.name + ", nonlinear" * bool(case.g)
    print(
        f"{seed:4} {name:22} tol {tol:.0e}  error/tol {ratio:5.2f}  {seconds:3.0f} s  {size}",
        *(w.message for w in caught),
        flush=True,
    )
    return ratio, bool(caught), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    ratios, warned, seconds = np.transpose([run(options.first + j) for j in range(options.count)])
    quiet = ((ratios > 1) & (warned == 0)).sum()
    print(
        f"== {options.count} runs, {warned.sum():.0f} warned, {quiet} over tol without a warning; "
        f"error/tol: median {np.median(ratios):.2g}, largest {ratios.max():.2g}; "
        f"median {np.median(seconds):.0f} s, longest {seconds.max():.0f} s"
    )
    raise SystemExit(bool(quiet))
