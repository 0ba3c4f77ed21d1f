"""Draws the functions of a basis on one cell, side by side."""

from collections.abc import Sequence
from math import isqrt
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._tracing.arguments import check_choice, count, number
from ..basis import Basis, FourierBessel, PlaneWaves, Polynomials, Product
from ..grid.arrays import midpoints
from ..theory import as_written, lone_cell, reach_on, steepness
from .style import axes_or_new, part_named

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_basis(
    basis: Basis,
    ax: "Axes | None" = None,
    *,
    dim: int | None = None,
    part: str = "real",
    radius: float | None = None,
    duration: float | None = None,
    potential: complex = 0.0,
    functions: int | slice | Sequence[int] | None = None,
    columns: int | None = None,
) -> "Axes":
    """Draw a panel for each function, in the paper's units, and return the axes that hold the panels.

    A 1D basis is drawn over (x, t), and any other over (x, y) at t = 0 and z = 0. Each function has a
    colour scale of its own. If the wavevectors differ by region or by cell, the first set is drawn.

    Args:
        basis: The basis.
        ax: The axes to fill.
        dim: The number of space dimensions. By default the lowest that suits the basis.
        part: "real", "imag", "density" or "phase".
        radius: Half the cell's width. By default the shortest wavelength.
        duration: The slab's length. By default two of the shortest periods.
        potential: The constant V.
        functions: The numbers of the functions to draw. By default the first 36.
        columns: The number of panels in a row.
    """
    if not isinstance(basis, Basis):
        raise TypeError(f"plot_basis draws a Basis, not {basis!r:.60}.")
    view, dim = part_named(part), natural_dim(basis) if dim is None else dim
    check_choice("dim", dim, (1, 2, 3))
    basis, potential = as_written(basis, dim), number(potential, "potential")
    reach = reach_on(basis, lone_cell(dim, potential=potential))
    if radius is None:
        radius = 2 * np.pi / (steepness(reach) or 2 * np.pi)
    radius = float(number(radius, "radius", positive=True))
    reach = reach_on(basis, lone_cell(dim, radius, potential=potential))
    frequency = np.abs(reach.frequencies).max()
    if duration is None:
        duration = 4 * np.pi / frequency if frequency else radius**2 / 4
    duration = float(number(duration, "duration", positive=True))

    height = radius if dim > 1 else duration / 2
    phase = max(reach.wavenumber * radius, frequency * height * (dim == 1))
    pixels = int(np.clip(4 * phase, 96, 400))
    across, up = np.meshgrid(midpoints(-radius, radius, pixels), midpoints(-height, height, pixels))
    x = np.stack([across, up, 0 * up][:dim], -1).reshape(-1, dim)
    cell = lone_cell(dim, radius, duration, potential)
    values = jax.jit(jax.vmap(lambda y, t: basis.values(y, t, basis.prepare(cell))))(
        x, up.ravel() * (dim == 1)
    )
    values = np.asarray(values).T.reshape(-1, pixels, pixels)

    chosen = np.arange(len(values))[slice(36) if functions is None else functions].ravel()
    columns = count(columns or (len(chosen) if len(chosen) <= 7 else isqrt(len(chosen) - 1) + 1), "columns")
    rows = -(-len(chosen) // columns)
    ax = axes_or_new(ax, (max(1.3 * columns, 4) + 0.5, 1.4 * rows + 0.9))
    ax.set_axis_off()
    ax.set_title(f"{view.label.replace('ψ', 'φ')}: {len(chosen)} of {len(values)} functions", pad=14)
    for place, j in enumerate(chosen):
        row, column = divmod(place, columns)
        panel = ax.inset_axes(((column + 0.04) / columns, 1 - (row + 1) / rows, 0.92 / columns, 0.84 / rows))
        low, high = view.limits(abs(values[j]))
        extent = (-radius, radius, -height, height)
        panel.imshow(view.of(values[j]), view.cmap, vmin=low, vmax=high, origin="lower", extent=extent)
        panel.set(aspect=radius / height)
        panel.set_title(f"$φ_{{{j}}}$", fontsize="small", pad=2)
        if (row, column) == (rows - 1, 0):
            panel.set(xlabel="x", ylabel="t" if dim == 1 else "y")
            for axis, end in ((panel.xaxis, radius), (panel.yaxis, height)):
                axis.set_ticks([-end, end], [f"−{end:.2g}", f"{end:.2g}"])
            panel.tick_params(labelsize="small")
        else:
            panel.set(xticks=[], yticks=[])
    return ax


def natural_dim(basis: Basis) -> int:
    """The lowest number of dimensions that the basis's parameters allow."""
    if isinstance(basis, Product):
        return len(basis.factors)
    if isinstance(basis, Polynomials) and basis.carrier is not None:
        return basis.carrier.size
    if isinstance(basis, PlaneWaves):
        if basis.p is None:
            vectors = jax.tree.leaves(basis.wavevectors)[0]
            return 1 if vectors.ndim == 1 else vectors.shape[-1]
        return 2 if basis.angles is not None or np.size(basis.k) == basis.p + 1 else 1
    return 2 if isinstance(basis, FourierBessel) else 1
