"""Draws the density of states that a lead fills, over position and energy."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._tracing import is_traced
from ..mesh.locate import locate
from ..stationary import Scattering
from .sampling import Pixels
from .style import Style, add_colorbar, axes_or_new, part_named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The default number of pixels along the longest side, in 1D and 2D.
_PIXELS = 800, 160


def plot_scattering(
    scattering: Scattering,
    ax: "Axes | None" = None,
    *,
    log: bool = True,
    potential: bool = True,
    labels: Mapping[str, str] | None = None,
    colorbar: bool = True,
    resolution: int | None = None,
    **style: Any,
) -> "Axes":
    """Draw the local density of states over x and E, and return the axes. In 2D it is integrated over y.

    Args:
        scattering: A result of `scattering`, at two or more energies.
        ax: Where to draw; by default on new axes.
        log: Use a logarithmic scale, since resonances are usually far brighter than the rest.
        potential: In 1D, draw V on top.
        labels: Axis labels, such as {"x": "depth (nm)"}. The label of "V" is used for the energy.
        colorbar: Whether to add a colour bar.
        resolution: The number of pixels along the longest side of the domain.
        style: Passed to `pcolormesh`.
    """
    if not isinstance(scattering, Scattering) or is_traced(scattering):
        raise TypeError(
            f"plot_scattering draws a result of scattering that is not traced, not {scattering!r:.60}."
        )
    energies, rows = np.unique(scattering.energies, return_index=True)
    if len(energies) < 2:
        raise ValueError(
            "The density of states is drawn over two or more energies. For one, use state().plot()."
        )
    problem, mesh = scattering.problem, scattering.mesh
    resolution = _PIXELS[mesh.dim - 1] if resolution is None else resolution
    pixels = Pixels(mesh, {}, lambda _: resolution, problem.labels, labels)
    x = pixels.grids[0]
    density = np.asarray(scattering.density(*pixels.points.T)).reshape(scattering.energies.size, -1, len(x))
    density = density[rows].mean(1) * np.prod(np.diff(pixels.extent[2:]))

    view = part_named("density", log)
    top = style.pop("vmax", density.max() or 1.0)
    limits = dict(vmin=style.pop("vmin", 1e-4 * top if log else 0.0), vmax=top)
    scale = {} if "norm" in style else dict(norm=view.norm(*limits.values())) if log else limits
    ax = axes_or_new(ax)
    defaults: Style = dict(cmap=view.cmap, rasterized=True, **scale)
    image = ax.pcolormesh(x, energies, density, **(defaults | style))
    ax.set(xlabel=pixels.labels.of("x"), ylabel=pixels.labels.get("V", "E"), ylim=ax.get_ylim())
    if potential and mesh.dim == 1:
        cells = locate(mesh, pixels.points)
        for part in problem.scalar_parts:
            values = part.potential_term.at(pixels.points[:, None], np.maximum(cells, 0))
            ax.plot(x, np.real(values).ravel(), color=view.line_color, linewidth=1)
    if colorbar:
        add_colorbar(ax, image, "density of states")
    return ax
