"""Tables and figures on their way to a folder. A table is a list of dicts."""

import csv
from contextlib import contextmanager

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

from trefftz_jax.plot import plot_convergence


class Report:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def table(self, name, rows):
        with open(self.folder / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        print(file.name, flush=True)

    @contextmanager
    def figure(self, name, columns=2, size=(9.0, 3.6)):
        """Yields a row of axes, and then saves their figure."""
        figure, axes = plt.subplots(1, columns, figsize=size, layout="constrained", squeeze=False)
        yield axes[0]
        save_small(figure, self.folder / f"{name}.png")
        print(self.folder / f"{name}.png", flush=True)


def save_small(figure, path, dpi=100):
    """With a palette, which takes a third of the room."""
    figure.savefig(path, dpi=dpi)
    plt.close(figure)
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(
        path, optimize=True
    )


def grouped(rows, key):
    """The rows by their value of `key`, in order of appearance."""
    return {value: [row for row in rows if row[key] == value] for value in dict.fromkeys(column(rows, key))}


def column(rows, key):
    return [row[key] for row in rows]


def with_rates(rows, *keys):
    """Rows over ever finer meshes, each with the rates in h from the row before."""
    for coarse, fine in zip([None, *rows], rows):
        for key in keys:
            fine[f"{key}_rate"] = coarse and np.log(fine[key] / coarse[key]) / np.log(fine["h"] / coarse["h"])
    return rows


def draw_orders(ax, rows, key, ylabel):
    """One column against h, with a curve for each p."""
    for p, own in grouped(rows, "p").items():
        plot_convergence(column(own, "h"), column(own, key), ax, rates=True, ylabel=ylabel, label=f"p = {p}")
