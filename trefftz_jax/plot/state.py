"""A stationary state as a curve or an image."""

from typing import Any

import numpy as np

from .._tracing import is_traced
from ..mesh.locate import locate
from ..stationary import State
from .sampling import Pixels
from .solution import draw_curve, draw_image, scale_curves
from .style import axes_or_new, part_named

_PIXELS = 2000, 400, 400


def plot_state(
    state: State,
    ax: Any = None,
    *,
    part: str = "density",
    log: bool = False,
    labels: Any = None,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    colorbar: bool = True,
    resolution: int | None = None,
    **style: Any,
) -> Any:
    """Draw a state from `eigenstates` or `resonances`, and return the axes. See `plot_solution`'s options."""
    if not isinstance(state, State) or is_traced(state):
        raise TypeError(f"plot_state draws a state that is not traced, not {state!r:.60}.")
    view = part_named(part, log)
    mesh = state.mesh
    resolution = _PIXELS[mesh.dim - 1] if resolution is None else resolution
    pixels = Pixels(mesh, dict(x=x, y=y, z=z), lambda _: resolution, state.labels, labels)
    psi = np.where(locate(mesh, pixels.points) < 0, np.nan, state(*pixels.points.T)).reshape(pixels.shape)
    ax = axes_or_new(ax)
    if mesh.dim > 1:
        draw_image(ax, psi, view, pixels.extent, pixels.names, pixels.labels, colorbar, style)
        return ax
    draw_curve(ax, pixels, psi, view, style)
    if log:
        scale_curves(ax, psi, view)
    return ax
