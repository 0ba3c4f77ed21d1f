"""Lays out one panel for each component of ψ, and names the components. A scalar is one unnamed component."""

from collections.abc import Callable, Sequence
from math import isqrt
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..problem.components import Names
from .style import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GivenAxes: TypeAlias = "Axes | Sequence[Axes] | NDArray[np.object_] | None"
"""Where to draw: on one axes, on a list with one for each component, or on new ones."""
DrawnAxes: TypeAlias = "Axes | NDArray[np.object_]"
"""The axes that were drawn on, or an array of them if there are several."""

# The width of a new panel, in inches.
_WIDTH = 3.4
# Panels whose width is more than this multiple of their height are stacked vertically.
_WIDE = 2.0


def shown_names(components: Names | None) -> list[str]:
    """The components' names, escaped so that matplotlib shows them literally.

    It would otherwise read text between dollar signs as a formula, and leave a name that starts with an
    underscore out of a legend.
    """

    def shown(name: str) -> str:
        if name.isdecimal():
            return f"component {name}"
        return "\u200b" * name.startswith("_") + name.replace("$", r"\$")

    return [shown(name) for name in components or [""]]


def joined(*texts: str) -> str:
    """The texts that are not empty, separated by commas."""
    return ", ".join(filter(None, texts))


def _pyplot_figure(size: tuple[float, float]) -> "Figure":
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def panels_for(
    ax: GivenAxes,
    count: int,
    shape: float = 1.0,
    new_figure: Callable[[tuple[float, float]], "Figure"] = _pyplot_figure,
) -> list["Axes"]:
    """`count` axes: those in the list `ax`, insets of a single `ax`, or new ones if it is None.

    `shape` is the ratio of a panel's width to its height.
    """
    if is_list(ax):
        return _listed(ax, count)
    if count == 1:
        return [axes_or_new(ax)]
    columns = 1 if shape > _WIDE and count <= 4 else count if count <= 3 else isqrt(count - 1) + 1
    rows = -(-count // columns)
    if ax is None:
        width = _WIDTH * (1.7 if columns == 1 else 1)
        figure = new_figure((width * columns + 1.1, (min(width / shape, 1.3 * width) + 0.6) * rows))
        panels = [figure.add_subplot(rows, columns, j + 1) for j in range(count)]
    else:
        panels = _insets(axes_or_new(ax), count, rows, columns)
    for j, panel in enumerate(panels):
        for axis, is_outer in ((panel.xaxis, j + columns >= count), (panel.yaxis, j % columns == 0)):
            axis.label.set_visible(is_outer)
            axis.set_tick_params(label1On=is_outer)
    return panels


def is_list(ax: object) -> bool:
    """Whether `ax` is a list, tuple or array of axes."""
    return isinstance(ax, list | tuple | np.ndarray) and all(hasattr(item, "figure") for item in np.ravel(ax))


def _listed(axes: Any, count: int) -> list["Axes"]:
    if np.size(axes) != count:
        raise ValueError(
            f"ax lists {np.size(axes)} axes, but ψ has {count} component(s). Give one for each, or a single "
            "one for all."
        )
    return [axes_or_new(item) for item in np.ravel(axes)]


def _insets(ax: "Axes", count: int, rows: int, columns: int) -> list["Axes"]:
    """Divide `ax` into a grid of inset axes, with gaps for their titles."""
    ax.set_axis_off()
    across, up = 1 / (columns - 0.08), 1 / (rows - 0.3)
    places = (divmod(j, columns) for j in range(count))
    return [
        ax.inset_axes((column * across, (rows - 1 - row) * up, 0.92 * across, 0.7 * up))
        for row, column in places
    ]


def axes_to_return(panels: list["Axes"]) -> DrawnAxes:
    """What a plotting function returns: a single axes as it is, and several as an array."""
    return panels[0] if len(panels) == 1 else np.array(panels)
