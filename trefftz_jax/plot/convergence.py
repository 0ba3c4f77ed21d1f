"""Draws errors against the mesh size, with their rates of convergence."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .panels import joined
from .style import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_convergence(
    h: ArrayLike,
    errors: ArrayLike | Mapping[Any, ArrayLike],
    ax: "Axes | None" = None,
    *,
    rates: bool = False,
    ylabel: str = "error",
    **style: Any,
) -> "Axes":
    """Draw errors against h on logarithmic axes, with each curve's least-squares slope in the legend.

    Args:
        h: The mesh sizes.
        errors: One error for each h, or a dict of such lists by label. Zeros and NaN are left out.
        ax: The axes, which are returned.
        rates: Also write the slope beside each segment.
        ylabel: The label of the vertical axis.
        style: Passed to matplotlib's `plot`, such as `linestyle` or `label`.
    """
    from matplotlib.ticker import NullFormatter

    h, label = np.asarray(h, float), style.pop("label", "")
    named = errors if isinstance(errors, Mapping) else {label: errors}
    curves = {str(name): np.asarray(curve, float) for name, curve in named.items()}
    if h.ndim != 1 or not (h > 0).all() or any(curve.shape != h.shape for curve in curves.values()):
        raise ValueError("Give a list of positive h, and one error for each (or a dict of such lists).")
    ax = axes_or_new(ax, (5.0, 4.0))
    for name, curve in curves.items():
        shown = np.isfinite(curve) & (curve > 0)
        x, y = np.log(h[shown]), np.log(curve[shown])
        slope = f"slope {np.polyfit(x, y, 1)[0]:.2f}" if len(set(x)) > 1 else ""
        legend = joined(name, slope)
        (line,) = ax.loglog(h[shown], curve[shown], **({"marker": "o", "label": legend} | style))
        for i in np.flatnonzero(np.diff(x)) if rates else ():
            rate = (y[i + 1] - y[i]) / (x[i + 1] - x[i])
            ax.annotate(
                f"{rate:.2f}",
                (np.exp(x[i : i + 2].mean()), np.exp(y[i : i + 2].mean())),
                (0, 4),
                textcoords="offset points",
                ha="right" if rate > 0 else "left",
                fontsize="x-small",
                color=line.get_color(),
            )
    ax.set(xlabel="h", ylabel=ylabel)
    if len(h) <= 8:
        ax.set_xticks(h, [f"{value:.3g}" for value in h])
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
