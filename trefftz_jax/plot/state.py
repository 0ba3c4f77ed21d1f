"""Draws a stationary state as a curve or an image."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._tracing import is_traced
from ..mesh.locate import locate
from ..stationary import ScatteringState, State
from .panels import DrawnAxes, GivenAxes, axes_to_return, panels_for, shown_names
from .sampling import Pixels
from .solution import draw_curves, draw_images, set_titles, shape_of
from .style import part_named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The default number of pixels along the longest side, in 1D, 2D and 3D.
_PIXELS = 2000, 400, 400
# Streamlines end where the current is below this fraction of its largest value.
_LEAST_CURRENT = 1e-3


def plot_state(
    state: State,
    ax: GivenAxes = None,
    *,
    part: str = "density",
    log: bool = False,
    labels: Mapping[str, str] | None = None,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    current: bool = True,
    colorbar: bool = True,
    resolution: int | None = None,
    **style: Any,
) -> DrawnAxes:
    """Draw a stationary state, and return the axes. See `plot_solution`'s options.

    Components get a colour each in 1D. Beyond 1D they get a panel each on one scale, and `ax` is a list.
    In 2D, the `current` of a scattering state is drawn as streamlines, whose width shows its size.
    """
    if not isinstance(state, State) or is_traced(state):
        raise TypeError(f"plot_state draws a state that is not traced, not {state!r:.60}.")
    view = part_named(part, log)
    mesh = state.mesh
    resolution = _PIXELS[mesh.dim - 1] if resolution is None else resolution
    pixels = Pixels(mesh, dict(x=x, y=y, z=z), lambda _: resolution, state.labels, labels)
    each = [state] if state.components is None else [state[name] for name in state.components]
    is_outside = locate(mesh, pixels.points) < 0
    psi = np.array(
        [
            np.where(is_outside, np.nan, component(*pixels.points.T)).reshape(pixels.shape)
            for component in each
        ]
    )
    names = shown_names(state.components)
    if mesh.dim == 1:
        panels, _ = draw_curves(ax, pixels, psi[:, None], names, [""], view, style)
    else:
        panels = panels_for(ax, len(psi), shape_of(pixels.extent, pixels.names))
        draw_images(panels, psi, view, pixels.extent, pixels.names, pixels.labels, colorbar, style)
        if current and isinstance(state, ScatteringState):
            _draw_current(panels[0], state, pixels, view.line_color)
    set_titles(panels, names, "")
    return axes_to_return(panels)


def _draw_current(ax: "Axes", state: ScatteringState, pixels: Pixels, line_color: str) -> None:
    flow = np.asarray(state.current(*pixels.points.T)).reshape(*pixels.shape, 2)
    size = np.linalg.norm(flow, axis=-1)
    if size.max() > 0:
        along_x, along_y = (
            np.ma.masked_where(size < _LEAST_CURRENT * size.max(), part) for part in flow.transpose(2, 0, 1)
        )
        widths = 0.2 + 1.3 * size / size.max()
        x, y = pixels.grids
        ax.streamplot(x, y, along_x, along_y, color=line_color, linewidth=widths, arrowsize=0.7, density=0.9)
        ax.set(xlim=pixels.extent[:2], ylim=pixels.extent[2:])
