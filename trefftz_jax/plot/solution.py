"""Draws ψ as a curve or an image, together with the potential. Movies and states use the same helpers."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import ArrayLike, NDArray

from ..grid.arrays import midpoints
from ..problem.labels import Labels
from ..solution import Solution
from .panels import DrawnAxes, GivenAxes, axes_to_return, is_list, joined, panels_for
from .sampling import Pixels, Sampler, as_times, check_drawable, kept_times
from .style import Part, PixelValues, RealPixelValues, Style, add_colorbar, is_drawable_to_scale, part_named

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage
    from matplotlib.lines import Line2D

# When colours distinguish the components, these line styles distinguish the times, starting from the last.
_DASHES = "-", "--", ":", "-."


def plot_solution(
    sol: Solution,
    ax: GivenAxes = None,
    *,
    t: ArrayLike | None = None,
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
) -> DrawnAxes:
    """Draw ψ: over space and time in 1D, a snapshot in 2D, a slice in 3D. Returns the axes.

    Components get a colour each among curves. Otherwise they get a panel each, on one scale, and the
    result is an array of axes.

    Args:
        sol: The solution.
        ax: The axes to draw on, or a list with one for each component.
        t: The time, by default `t1`. In 1D one time or a list gives curves, as does a solution that did
            not keep every slab.
        part: "density", "real", "imag" or "phase".
        log: Use a logarithmic scale, which spans eight powers of ten in the density.
        labels: Names and units for the axes, in the place of the problem's: `{"x": "x (nm)"}`.
        x, y, z: In 3D, one of these places the slice. By default it is at the middle z.
        potential: Show V: as shading and contours on an image, or in grey behind curves. Each component
            shows its own diagonal entry of V.
        adiabatic: In the place of the components, show the densities of the matrix V's eigenvectors, with
            its eigenvalues as their potentials.
        colorbar: Whether to put a colour bar beside an image.
        resolution: The number of samples along the longest side. By default there are 12 per wavelength of
            the basis, up to 20,000 on a curve, 2,000 in space-time and 800 on a plane.
        style: Passed to matplotlib's `imshow` or `plot`, such as `cmap`, `vmax` or `color`.
    """
    check_drawable(sol)
    view, dim = part_named(part, log), sol.mesh.dim
    spacetime = dim == 1 and t is None and kept_times(sol) is None
    bounds = (500, 2000) if spacetime else (1000, 20_000) if dim == 1 else (300, 800)
    sampler = Sampler(sol, dict(x=x, y=y, z=z), part == "density", resolution, bounds, labels, adiabatic)
    if spacetime:
        rows = np.clip(sampler.rates.time * abs(sol.t1 - sol.t0), 200, 1200)
        times = midpoints(float(sol.t0), float(sol.t1), resolution or int(rows))
    else:
        times = as_times(sol.t1 if t is None else t, "t")
    if dim > 1 and len(times) > 1:
        raise ValueError("A snapshot shows one time. For several, draw each on axes of its own, or animate.")
    psi = sampler.psi(times)
    v = sampler.potential(times) if potential else np.zeros((*psi.shape[:2], 1))
    caption = "" if spacetime or len(times) > 1 else sampler.caption(times[0])

    if dim == 1 and not spacetime:
        time_labels = [sampler.labels.at("t", time) for time in times]
        panels, _ = draw_curves(ax, sampler, psi, sampler.components, time_labels, view, style)
        for panel, potentials in zip(panels, np.split(v[:, -1], len(panels))):
            if any(map(varies, potentials)):
                draw_profiles(potential_axes(panel, sampler.labels), sampler.grids[0], potentials)
    else:
        extent, names = sampler.extent, sampler.names
        if spacetime:
            extent, names = [*extent, float(sol.t0), float(sol.t1)], [*names, "t"]
        else:
            psi, v = psi[:, 0], v[:, 0]
        panels = panels_for(ax, len(psi), shape_of(extent, names))
        draw_images(panels, psi, view, extent, names, sampler.labels, colorbar, style)
        for panel, potentials in zip(panels, v):
            draw_potential_overlay(panel, potentials, view, extent)
    set_titles(panels, sampler.components, caption)
    return axes_to_return(panels)


def set_titles(panels: list["Axes"], names: list[str], caption: str) -> None:
    """Give each panel the caption, and its component's name if there is one panel for each component."""
    for panel, name in zip(panels, names if len(panels) == len(names) else [""]):
        if title := joined(name, caption):
            panel.set_title(title)


def draw_curves(
    ax: GivenAxes,
    pixels: Pixels,
    psi: Inexact[NDArray, "components times pixels"],
    names: list[str],
    time_labels: list[str],
    view: Part,
    style: Style,
) -> tuple[list["Axes"], list["Line2D"]]:
    """Draw ψ on one axes, or on a list of them. Returns the axes and the lines.

    `time_labels` has the legend's text for each time.
    """
    panels = panels_for(ax, len(psi) if is_list(ax) else 1)
    is_shared = len(panels) < len(psi)
    dashes = [dash for _, dash in zip(time_labels, cycle(_DASHES))][::-1]
    lines: list[Line2D] = []
    for j, (panel, name) in enumerate(zip(cycle(panels), names)):
        panel.set(xlabel=pixels.labels.of("x"), ylabel=view.label, xlim=pixels.extent)
        for i, time_label in enumerate(time_labels):
            defaults = {"label": time_label}
            if is_shared:
                defaults = {
                    "label": joined(name, time_label * (len(time_labels) > 1)),
                    "color": f"C{j}",
                    "ls": dashes[i],
                }
            values = curve_values(psi[j, i], view.among(psi[:, i]))
            lines += panel.plot(pixels.grids[0], values, **_overridden(defaults, style))
    for panel in panels:
        if view.log or len(panels) > 1:
            scale_curves(panel, psi, view)
        if is_shared or len(time_labels) > 1:
            panel.legend()
    return panels, lines


def _overridden(defaults: Style, style: Style) -> Style:
    """A line's default style, overridden by the user's. Aliases such as `ls` for `linestyle` are merged."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return normalize_kwargs(defaults, Line2D) | normalize_kwargs(style, Line2D)


def curve_values(psi: Inexact[NDArray, " pixels"], view: Part) -> Float[NDArray, " pixels"]:
    """The values to draw. A phase is left out where ψ is too small for it to mean anything."""
    opacity = view.opacity(psi)
    return view.of(psi) if opacity is None else np.where(opacity < 5e-3, np.nan, view.of(psi))


def scale_curves(ax: "Axes", psi: PixelValues, view: Part) -> None:
    """Set the vertical scale and limits so that all of ψ fits."""
    limits = np.array(view.limits(psi))
    ax.set_yscale(**view.scale(limits[1]))
    ax.set_ylim((2 if view.log else 1.05) * limits)


def potential_axes(ax: "Axes", labels: Labels) -> "Axes":
    """Axes behind `ax`, which give V a scale of its own."""
    twin = ax.twinx()
    twin.set_ylabel(labels.of("V"), color="0.4")
    twin.tick_params(colors="0.4")
    twin.set_zorder(ax.get_zorder() - 1)
    ax.patch.set_visible(False)
    # twinx has made the twin pyplot's current axes, so the user's next call would draw there.
    ax.figure.sca(ax)
    return twin


def draw_profiles(
    twin: "Axes", x: Float[NDArray, " pixels"], v: Float[NDArray, "components pixels"]
) -> list["Artist"]:
    """Draw V: one filled in grey, or several as pale lines in their curves' colours."""
    if len(v) == 1:
        return [twin.fill_between(x, np.nanmin(v), v[0], color="0.88", linewidth=0)]
    return [twin.plot(x, profile, color=f"C{j}", alpha=0.25, linewidth=3)[0] for j, profile in enumerate(v)]


def varies(v: RealPixelValues) -> bool:
    """Whether V takes more than one value, beyond round-off."""
    return bool(_levels(v).size)


def _is_to_scale(extent: list[float], names: list[str]) -> bool:
    return names[1] != "t" and is_drawable_to_scale(np.diff(extent)[::2])


def shape_of(extent: list[float], names: list[str]) -> float:
    """An image's width over its height."""
    width, height = np.diff(extent)[::2]
    return float(width / height) if _is_to_scale(extent, names) else 1.0


def draw_images(
    panels: list["Axes"],
    psi: Inexact[NDArray, "components rows columns"],
    view: Part,
    extent: list[float],
    names: list[str],
    labels: Labels,
    colorbar: bool,
    style: Style,
) -> list["AxesImage"]:
    """Draw each component of ψ, on one common scale. The last panel has the colour bar."""
    view = view.among(psi)
    peaks = np.max(abs(view.of(psi)), axis=(1, 2), where=np.isfinite(psi), initial=0.0)
    images = {}
    for j in np.argsort(-peaks):
        has_bar = colorbar and j == len(psi) - 1
        images[j] = draw_image(panels[j], psi[j], view, extent, names, labels, has_bar, style)
        style = {name: value for name, value in style.items() if name not in ("vmin", "vmax")}
        style["norm"] = images[j].norm
    return [images[j] for j in range(len(psi))]


def draw_image(
    ax: "Axes",
    psi: Inexact[NDArray, "rows columns"],
    view: Part,
    extent: list[float],
    names: list[str],
    labels: Labels,
    colorbar: bool,
    style: Style,
) -> "AxesImage":
    to_scale = _is_to_scale(extent, names)
    defaults: Style = dict(cmap=view.cmap, alpha=view.opacity(psi), aspect="equal" if to_scale else "auto")
    if "norm" not in style:
        low, high = view.limits(psi)
        top = style.get("vmax", high)
        limits = dict(vmin=style.get("vmin", low * top / high), vmax=top)
        style = {name: value for name, value in style.items() if name not in limits}
        defaults |= dict(norm=view.norm(*limits.values())) if view.log else limits
    if view.of is np.angle:
        defaults |= dict(interpolation_stage="rgba")  # the mean of π and −π is not 0
    place: Style = dict(origin="lower", extent=extent)
    image = ax.imshow(view.of(psi), **place, **(defaults | style))
    ax.set(xlabel=labels.of(names[0]), ylabel=labels.of(names[1]))
    if colorbar:
        add_colorbar(ax, image, view.label)
    return image


def draw_potential_overlay(
    ax: "Axes", v: Float[NDArray, "rows columns"], view: Part, extent: list[float]
) -> list["Artist"]:
    """Draw V over an image: a shading whose opacity grows with V, and contours. Returns the artists."""
    from matplotlib.colors import to_rgb

    levels = _levels(v)
    if not levels.size:
        return []
    overlay = np.empty((*v.shape, 4))
    overlay[..., :3] = to_rgb(view.line_color)
    overlay[..., 3] = 0.15 * np.nan_to_num((v - np.nanmin(v)) / (np.nanmax(v) - np.nanmin(v)))
    place: Style = dict(origin="lower", extent=extent)
    return [
        ax.imshow(overlay, aspect=ax.get_aspect(), **place),
        ax.contour(v, levels, colors=view.line_color, linewidths=0.6, linestyles="solid", alpha=0.6, **place),
    ]


def _levels(v: RealPixelValues) -> Float[NDArray, " levels"]:
    """The contour levels of V: halfway between the values of a stepped potential, and else evenly spaced."""
    values = np.unique(v[np.isfinite(v)])
    # A potential from a file is interpolated, so its steps are level only up to round-off.
    values = values[np.diff(values, prepend=-np.inf) > 1e-12 * abs(values).max(initial=0)]
    if len(values) > 8:
        return np.linspace(values[0], values[-1], 8)[1:-1]
    return (values[1:] + values[:-1]) / 2
