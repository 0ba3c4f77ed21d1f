"""The README's picture: tunnelling in space-time, and a double slit.

To draw it, run `python -m paper.header` in scripts/.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import PowerNorm

import trefftz_jax as tj

from .report import save_small


def tunnelling():
    """A packet that is caught for a while between two barriers."""
    nodes = np.concatenate([np.linspace(-12, -1, 12), [-0.85, 0, 0.85], np.linspace(1, 12, 12)])
    mesh = tj.Mesh.grid(nodes).with_regions(barriers=lambda x: (abs(x) > 0.85) & (abs(x) < 1))
    problem = tj.Problem(
        mesh, lambda x: jnp.exp(-((x + 6) ** 2) / 1.5 + 8j * x), {"barriers": 85.0}, tj.Open()
    )
    return tj.solve(problem, 1.0, 40, tj.EnergyWindow(2**2, 14**2, 12))


def double_slit():
    xs = np.concatenate([np.linspace(-4, 0, 7), np.linspace(0.25, 7, 11)])
    half = np.concatenate([[0.5], np.linspace(1, 4, 5)])
    mesh = tj.Mesh.grid(xs, np.concatenate([-half[::-1], [0], half]))
    mesh = mesh.with_regions(wall=lambda x, y: (x > 0) & (x < 0.25) & (abs(abs(y) - 0.75) > 0.25))
    problem = tj.Problem(
        mesh, lambda x, y: jnp.exp(-((x + 1.8) ** 2) * 2 - y**2 / 2 + 10j * x), {"wall": 1e3}, tj.Open()
    )
    return tj.solve(problem, 0.27, 54, tj.Polynomials(12), save="final")


def main():
    jax.config.update("jax_enable_x64", True)
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.6), width_ratios=(7, 5), facecolor="black")
    figure.subplots_adjust(0, 0, 1, 1, wspace=0.01)
    tunnelling().plot(left, norm=PowerNorm(0.55, 0, 1.6), colorbar=False, resolution=1000)
    double_slit().plot(right, norm=PowerNorm(0.55, 0, 0.16), colorbar=False, resolution=700, aspect="auto")
    for ax, caption in ((left, "|ψ(x, t)|²"), (right, "|ψ(x, y)|²")):
        ax.set(title="", frame_on=False, xticks=[], yticks=[])
        ax.text(0.97, 0.05, caption, color="0.8", ha="right", transform=ax.transAxes)
    save_small(figure, Path(__file__).parents[2] / "docs/images/header.png", dpi=120)


if __name__ == "__main__":
    main()
