"""Animates ψ over time as a GIF."""

import os
from base64 import b64encode
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.typing import ArrayLike, NDArray

from .._tracing.arguments import count, number
from ..solution import Solution
from .panels import GivenAxes, panels_for
from .sampling import Sampler, as_times, check_drawable, kept_times
from .solution import (
    curve_values,
    draw_curves,
    draw_images,
    draw_potential_overlay,
    draw_profiles,
    potential_axes,
    scale_curves,
    set_titles,
    shape_of,
    varies,
)
from .style import Part, Style, part_named

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from PIL.Image import Image

# A GIF stores a frame's duration as a 16-bit number of ticks, each a hundredth of a second. Browsers stretch
# a frame of fewer than two ticks to ten.
_TICKS_PER_SECOND = 100
_FEWEST_TICKS = 2
_MOST_TICKS = 2**16 - 1


@dataclass(frozen=True, repr=False)
class Movie:
    """A GIF that plays in a notebook. Its `gif` holds the bytes.

    A viewer that cannot show HTML shows the middle frame.
    """

    gif: bytes
    _still: bytes

    def _repr_html_(self) -> str:
        return f'<img alt="ψ over time" src="data:image/gif;base64,{b64encode(self.gif).decode()}">'

    def _repr_png_(self) -> bytes:
        return self._still

    def __repr__(self) -> str:
        return f"Movie({len(self.gif) / 1000:.0f} kB)"


def animate(
    sol: Solution,
    path: str | os.PathLike | None = None,
    *,
    ax: GivenAxes = None,
    times: ArrayLike | None = None,
    frames: int = 40,
    fps: float = 12.0,
    dpi: float = 80.0,
    part: str = "density",
    log: bool = False,
    labels: Mapping[str, str] | None = None,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    potential: bool = True,
    adiabatic: bool = False,
    colorbar: bool = True,
    resolution: int | None = None,
    **style: Any,
) -> Movie:
    """Animate ψ over time, with the same scale in every frame: as a curve in 1D, and otherwise as an image.

    The result plays inline in a notebook, and its `gif` holds the bytes. Options that are not listed here are
    those of `plot_solution`.

    Args:
        sol: The solution.
        path: A ".gif" file to write.
        ax: Axes to draw on, or a list with one for each component. The frames show their whole figure.
        times: The times of the frames. By default they are evenly spaced, or if only some slabs were kept,
            the ends of those.
        frames: The number of evenly spaced frames.
        fps: Frames per second. A GIF shows at most 50, so above that some are left out to keep the speed.
        dpi: Pixels per inch.
    """
    check_drawable(sol)
    if path is not None and Path(path).suffix.lower() != ".gif":
        raise ValueError(f'animate writes GIFs, so the path must end in ".gif", unlike {os.fspath(path)!r}.')
    view = part_named(part, log)
    fps = float(number(fps, "fps", positive=True))
    dpi = float(number(dpi, "dpi", positive=True))
    if times is None:
        times = kept_times(sol)
        if times is not None and len(times) < 2:
            raise ValueError('Only the last slab was kept. Solve with save="all", or with a list of times.')
    if times is None:
        times = np.linspace(float(sol.t0), float(sol.t1), count(frames, "frames", 2))
    times, ticks = _schedule(as_times(times, "times"), fps)
    bounds = (1000, 20_000) if sol.mesh.dim == 1 else (200, 400)
    sampler = Sampler(sol, dict(x=x, y=y, z=z), part == "density", resolution, bounds, labels, adiabatic)
    psi, v = sampler.psi(times), sampler.potential(times) * potential

    if ax is None and (sol.mesh.dim == 1 or len(psi) == 1):
        ax = _figure((5.2, 3.6)).subplots()
    if sol.mesh.dim == 1:
        drawn_frames = _curves(ax, sampler, psi, v, view, style)
    else:
        drawn_frames = _images(ax, sampler, psi, v, view, style, colorbar)
    pictures = []
    for t, panels in zip(times, drawn_frames):
        set_titles(panels, sampler.components, sampler.caption(t))
        pictures.append(_render(panels[0], dpi))
    movie = _encode(pictures, ticks)
    if path is not None:
        Path(path).write_bytes(movie.gif)
    return movie


def _figure(size: tuple[float, float]) -> "Figure":
    """A figure that pyplot does not know of, since a notebook would otherwise show its last frame again."""
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained")


def _schedule(
    times: Float[NDArray, " times"], fps: float
) -> tuple[Float[NDArray, " shown"], Int[NDArray, " shown"]]:
    """The times to show, and for how many ticks each, so that the whole lasts `len(times) / fps`."""
    if _TICKS_PER_SECOND / fps > _MOST_TICKS:
        raise ValueError(
            f"At fps={fps:g} a frame lasts {1 / fps:.0f} s, but a GIF holds one for at most "
            f"{_MOST_TICKS // _TICKS_PER_SECOND} s. Give a higher fps."
        )
    total = round(_TICKS_PER_SECOND * len(times) / fps)
    shown = min(len(times), total // _FEWEST_TICKS)
    if shown < min(len(times), 2):
        raise ValueError(
            f"At fps={fps:g} the film is over before its second frame, since a GIF shows at most "
            f"{_TICKS_PER_SECOND // _FEWEST_TICKS} a second. Give a lower fps, or more frames."
        )
    chosen = np.linspace(0, len(times) - 1, shown).round().astype(int)
    # Rounding the times at which frames change, and not their durations, keeps the errors from adding up.
    changes = np.arange(shown + 1) * total // shown
    return times[chosen], np.diff(changes)


def _curves(
    ax: GivenAxes,
    sampler: Sampler,
    psi: Complex[NDArray, "components times pixels"],
    v: Float[NDArray, "components times pixels"],
    view: Part,
    style: Style,
) -> Iterator[list["Axes"]]:
    """Draw each frame in turn as curves, and yield the axes."""
    panels, lines = draw_curves(ax, sampler, psi[:, :1], sampler.components, [""], view, style)
    twins = []
    for panel, potentials in zip(panels, np.split(v, len(panels))):
        if any(map(varies, potentials)):
            twin = potential_axes(panel, sampler.labels)
            low, high = np.nanmin(potentials), np.nanmax(potentials)
            twin.set_ylim(low - 0.05 * (high - low) * (len(potentials) > 1), high + 0.05 * (high - low))
            twins.append((twin, potentials))
        scale_curves(panel, psi, view)
        if legend := panel.get_legend():
            # The automatic position would change from frame to frame.
            legend.set_loc("upper right")
    profiles: list[Artist] = []
    for i in range(psi.shape[1]):
        for line, frame in zip(lines, psi[:, i]):
            line.set_ydata(curve_values(frame, view.among(psi[:, i])))
        for old in profiles:
            old.remove()
        profiles = [
            new
            for twin, potentials in twins
            for new in draw_profiles(twin, sampler.grids[0], potentials[:, i])
        ]
        yield panels


def _images(
    ax: GivenAxes,
    sampler: Sampler,
    psi: Complex[NDArray, "components times rows columns"],
    v: Float[NDArray, "components times rows columns"],
    view: Part,
    style: Style,
    colorbar: bool,
) -> Iterator[list["Axes"]]:
    """Like `_curves`, but each frame is drawn as images."""
    extent, names = sampler.extent, sampler.names
    panels = panels_for(ax, len(psi), shape_of(extent, names), _figure)
    style = style if "norm" in style else {"vmax": view.limits(psi)[1]} | style
    images = draw_images(panels, psi[:, 0], view, extent, names, sampler.labels, colorbar, style)
    overlays: list[Artist] = []
    for i in range(psi.shape[1]):
        among = view.among(psi[:, i])
        for image, frame in zip(images, psi[:, i]):
            image.set(data=view.of(frame), alpha=style.get("alpha", among.opacity(frame)))
        if i == 0 or not np.array_equal(v[:, i], v[:, i - 1], equal_nan=True):
            for old in overlays:
                old.remove()
            overlays = [
                new
                for panel, potential in zip(panels, v[:, i])
                for new in draw_potential_overlay(panel, potential, view, extent)
            ]
        yield panels


def _render(ax: "Axes", dpi: float) -> "Image":
    """The whole figure of some axes as a Pillow image."""
    from PIL import Image

    figure = ax.figure.figure
    file = BytesIO()
    figure.savefig(file, format="png", dpi=dpi, pil_kwargs={"compress_level": 0})
    # The layout is frozen after the first frame, so that the axes do not jitter.
    figure.set_layout_engine("none")
    return Image.open(file).convert("RGB")


def _encode(pictures: list["Image"], ticks: Int[NDArray, " shown"]) -> Movie:
    """Encode the frames as a GIF. With one palette and no dithering, only changed pixels take space."""
    from PIL import Image

    samples = [np.asarray(own) for own in pictures[:: max(1, len(pictures) // 5)]]
    sheet = Image.fromarray(np.concatenate(samples))
    palette = sheet.quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=2)
    # Near-white colours are made white, since the background would otherwise come out light grey.
    colours = np.reshape(palette.getpalette() or [], (-1, 3))
    palette.putpalette(np.where(colours.min(1, keepdims=True) > 246, 255, colours).ravel().tolist())
    frames = [picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures]
    gif, still = BytesIO(), BytesIO()
    milliseconds = (ticks * 1000 // _TICKS_PER_SECOND).tolist()
    frames[0].save(gif, "gif", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)
    frames[len(frames) // 2].save(still, "png")
    return Movie(gif.getvalue(), still.getvalue())
