"""ψ as a curve or an image, with the potential behind it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..problem.labels import Labels
from ..solution import Solution
from .sampling import Pixels, Sampler, as_times, centres, check_drawable, kept_times
from .style import Part, axes_or_new, is_drawable_to_scale, part_named


def plot_solution(
    sol: Solution,
    ax: Any = None,
    *,
    t: Any = None,
    part: str = "density",
    log: bool = False,
    labels: Any = None,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    potential: bool = True,
    colorbar: bool = True,
    resolution: int | None = None,
    **style: Any,
) -> Any:
    """Draw ψ: over space and time in 1D, a snapshot in 2D, a slice in 3D. Returns the axes.

    Args:
        sol: The solution.
        ax: The axes to draw on.
        t: The time, by default `t1`. In 1D one time or a list gives curves, as does a solution that did
            not keep every slab.
        part: "density", "real", "imag" or "phase".
        log: Use a logarithmic scale, which spans eight powers of ten in the density.
        labels: Names and units for the axes, in the place of the problem's: `{"x": "x (nm)"}`.
        x, y, z: In 3D, one of these places the slice. By default it is at the middle z.
        potential: Show V: as a veil and contours on an image, in grey behind curves.
        colorbar: Put one beside an image.
        resolution: The samples along the longest side. By default 12 per wavelength of the basis, up to
            20,000 on a curve, 2,000 in space-time and 800 on a plane.
        style: For matplotlib's `imshow` or `plot`, such as `cmap`, `vmax` or `color`.
    """
    check_drawable(sol)
    view, dim = part_named(part, log), sol.mesh.dim
    spacetime = dim == 1 and t is None and kept_times(sol) is None
    bounds = (500, 2000) if spacetime else (1000, 20_000) if dim == 1 else (300, 800)
    sampler = Sampler(sol, dict(x=x, y=y, z=z), part == "density", resolution, bounds, labels)
    if spacetime:
        rows = np.clip(sampler.rates.time * abs(sol.t1 - sol.t0), 200, 1200)
        times = centres(sol.t0, sol.t1, resolution or int(rows))
    else:
        times = as_times(sol.t1 if t is None else t, "t")
    if dim > 1 and len(times) > 1:
        raise ValueError("A snapshot shows one time. For several, draw each on axes of its own, or animate.")
    psi, v = sampler.psi(times), sampler.potential(times)

    ax = axes_or_new(ax)
    if spacetime:
        extent = [*sampler.extent, float(sol.t0), float(sol.t1)]
        draw_image(ax, psi, view, extent, "xt", sampler.labels, colorbar, style)
        if potential:
            draw_veil(ax, v, view, extent)
        return ax
    if dim == 1:
        for time, row in zip(times, psi):
            draw_curve(ax, sampler, row, view, {"label": sampler.labels.at("t", time)} | style)
        if log:
            scale_curves(ax, psi, view)
        if potential and varies(v[-1]):
            draw_profile(potential_axes(ax, sampler.labels), sampler.grids[0], v[-1])
    else:
        draw_image(ax, psi[0], view, sampler.extent, sampler.names, sampler.labels, colorbar, style)
        if potential:
            draw_veil(ax, v[0], view, sampler.extent)
    if len(times) > 1:
        ax.legend()
    else:
        ax.set_title(sampler.caption(times[0]))
    return ax


def curve_values(psi: NDArray, view: Part) -> NDArray:
    opacity = view.opacity(psi)
    return view.of(psi) if opacity is None else np.where(opacity < 5e-3, np.nan, view.of(psi))


def draw_curve(ax: Any, sampler: Pixels, psi: NDArray, view: Part, style: dict) -> Any:
    ax.set(xlabel=sampler.labels.of("x"), ylabel=view.label, xlim=sampler.extent)
    return ax.plot(sampler.grids[0], curve_values(psi, view), **style)[0]


def scale_curves(ax: Any, psi: NDArray, view: Part) -> None:
    """So that all of these fit."""
    limits = np.array(view.limits(psi))
    ax.set_yscale(**view.scale(limits[1]))
    ax.set_ylim((2 if view.log else 1.05) * limits)


def potential_axes(ax: Any, labels: Labels) -> Any:
    """Axes behind `ax`, which give V a scale of its own."""
    twin = ax.twinx()
    twin.set_ylabel(labels.of("V"), color="0.4")
    twin.tick_params(colors="0.4")
    twin.set_zorder(ax.get_zorder() - 1)
    ax.patch.set_visible(False)
    # twinx made them pyplot's current axes, where the user's next call would land.
    ax.figure.sca(ax)
    return twin


def draw_profile(twin: Any, x: NDArray, v: NDArray) -> Any:
    return twin.fill_between(x, np.nanmin(v), v, color="0.88", linewidth=0)


def varies(v: NDArray) -> bool:
    return bool(_levels(v).size)


def draw_image(
    ax: Any, psi: NDArray, view: Part, extent: list, names: Any, labels: Labels, colorbar: bool, style: dict
) -> Any:
    to_scale = names[1] != "t" and is_drawable_to_scale(np.diff(extent)[::2])
    defaults = dict(cmap=view.cmap, alpha=view.opacity(psi), aspect="equal" if to_scale else "auto")
    if "norm" not in style:
        low, high = view.limits(psi)
        top = style.get("vmax", high)
        limits = dict(vmin=style.get("vmin", low * top / high), vmax=top)
        style = {name: value for name, value in style.items() if name not in limits}
        defaults |= dict(norm=view.norm(*limits.values())) if view.log else limits
    if view.of is np.angle:
        defaults |= dict(interpolation_stage="rgba")  # the mean of π and −π is not 0
    image = ax.imshow(view.of(psi), origin="lower", extent=extent, **(defaults | style))
    ax.set(xlabel=labels.of(names[0]), ylabel=labels.of(names[1]))
    if colorbar:
        # An inset keeps the height of the image, whatever its aspect.
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=view.label)
    return image


def draw_veil(ax: Any, v: NDArray, view: Part, extent: list) -> list:
    """A veil that thickens with V, and lines at its jumps or contours. Returns the artists."""
    from matplotlib.colors import to_rgb

    levels = _levels(v)
    if not levels.size:
        return []
    veil = np.empty((*v.shape, 4))
    veil[..., :3] = to_rgb(view.ink)
    veil[..., 3] = 0.15 * np.nan_to_num((v - np.nanmin(v)) / (np.nanmax(v) - np.nanmin(v)))
    place = dict(origin="lower", extent=extent)
    return [
        ax.imshow(veil, aspect=ax.get_aspect(), **place),
        ax.contour(v, levels, colors=view.ink, linewidths=0.6, linestyles="solid", alpha=0.6, **place),
    ]


def _levels(v: NDArray) -> NDArray:
    """Heights between the values of a stepped potential, or evenly spaced ones for any other."""
    values = np.unique(v[np.isfinite(v)])
    # A potential from a file is interpolated, so its steps are level only up to round-off.
    values = values[np.diff(values, prepend=-np.inf) > 1e-12 * abs(values).max(initial=0)]
    if len(values) > 8:
        return np.linspace(values[0], values[-1], 8)[1:-1]
    return (values[1:] + values[:-1]) / 2
