"""Draws a mesh with its named regions and boundaries."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from .._tracing import is_traced
from ..mesh import Mesh, Topology
from ..mesh.curves import edge_node_pairs, edge_points, edges_of
from ..mesh.geometry import mapped
from .style import axes_or_new, is_drawable_to_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from mpl_toolkits.mplot3d import Axes3D

_FILLS = ("#9ecae1", "#fdd0a2", "#a1d99b", "#dadaeb", "#fcbba1", "#ffed6f", "#c7e9e4", "#d9d9d9")
_LINES = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")

_Named = list[tuple[str, Bool[NDArray, " _members"], str]]
"""The name, the mask of cells or faces, and the colour of each region or boundary."""


def plot_mesh(mesh: Mesh, ax: "Axes | None" = None, *, legend: bool = True) -> "Axes":
    """Draw the cells, with a colour for each named region and boundary. Returns the axes.

    In 3D it draws the outer faces, see-through, and the surfaces of the regions, on 3D axes.
    """
    if not isinstance(mesh, Mesh) or is_traced(mesh):
        raise TypeError(f"plot_mesh draws a Mesh that is not traced, not {mesh!r:.60}.")
    topology, points = mesh.topology, np.asarray(mesh.points)
    regions = [(name, mask, fill) for (name, mask), fill in zip(topology.regions.items(), cycle(_FILLS))]
    walls = [
        (name, mask, line_color)
        for (name, mask), line_color in zip(topology.boundaries.items(), cycle(_LINES))
    ]
    if mesh.dim == 3:
        ax = axes_or_new(ax, (7.5, 4.0), projection="3d", anchor="W")
        if ax.name != "3d":
            raise ValueError('A 3D mesh needs 3D axes: plt.subplots(subplot_kw={"projection": "3d"}).')
    else:
        ax = axes_or_new(ax, (6.0, 1.8 if mesh.dim == 1 else 4.0))
    (_intervals, _polygons, _solids)[mesh.dim - 1](ax, topology, points, regions, walls)
    ax.set(**{f"{name}label": name for name in "xyz"[: mesh.dim]})
    if legend and (regions or walls):
        ax.legend(loc="center left", bbox_to_anchor=(1.2 if mesh.dim == 3 else 1.02, 0.5), frameon=False)
    return ax


def _intervals(
    ax: "Axes", topology: Topology, points: Float[NDArray, "points 1"], regions: _Named, walls: _Named
) -> None:
    ends = np.sort(points[topology.cells, 0], axis=1)
    ax.hlines(np.zeros(len(ends)), *ends.T, color="0.3", linewidth=1)
    ax.vlines(np.unique(ends), -0.25, 0.25, color="0.3", linewidth=0.8)
    for name, mask, fill in regions:
        bars = np.column_stack([ends[mask, 0], np.diff(ends[mask])])
        ax.broken_barh(bars.tolist(), (-0.5, 1), facecolor=fill, alpha=0.7, label=name, zorder=0)
    for name, mask, line_color in walls:
        x = points[topology.face_nodes[mask, 0]].ravel()
        ax.plot(x, 0 * x, "o", color=line_color, label=name)
    ax.set(ylim=(-1, 1), yticks=[])


def _polygons(
    ax: "Axes", topology: Topology, points: Float[NDArray, "points 2"], regions: _Named, walls: _Named
) -> None:
    from matplotlib.collections import LineCollection, PolyCollection

    corners = np.where(topology.cells < 0, topology.cells[:, :1], topology.cells)
    cells = points[corners]
    edges = topology.face_patches(points)
    if topology.is_curved:
        s = np.linspace(0, 1, 17)[:, None]
        sides = edge_node_pairs(topology.curves, edges_of(topology.cells))
        cells = mapped(edge_points(points, sides), s)[0].reshape(len(cells), -1, 2)
        edges = mapped(edges, s)[0]
    for name, mask, fill in regions:
        ax.add_collection(PolyCollection(cells[mask], facecolor=fill, linewidth=0, alpha=0.7, label=name))
    width = np.clip(12 / np.sqrt(len(cells)), 0.15, 0.8)
    ax.add_collection(PolyCollection(list(cells), facecolor="none", edgecolor="0.3", linewidth=width))
    for name, mask, line_color in walls:
        ax.add_collection(LineCollection(edges[mask], color=line_color, linewidth=2.5, label=name))
    ax.autoscale_view()
    if is_drawable_to_scale(np.ptp(cells, axis=(0, 1))):
        ax.set_aspect("equal")


def _solids(
    ax: "Axes3D", topology: Topology, points: Float[NDArray, "points 3"], regions: _Named, walls: _Named
) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    # A face's corners are stored in C order, but a polygon's must go around it. A periodic face is drawn at
    # both of its positions.
    sides = points[topology.face_nodes[:, :, [0, 1, 3, 2]]]
    seam = (topology.face_nodes[:, 0] != topology.face_nodes[:, 1]).any(1) & ~topology.outer

    def surface(cells: Bool[NDArray, " cells"]) -> Float[NDArray, "faces 4 3"]:
        inside = np.append(cells, False)[topology.face_cells]
        return sides[inside & (~inside[:, ::-1] | seam[:, None])]

    def draw(faces: Float[NDArray, "faces 4 3"], **style: Any) -> None:
        if len(faces):
            ax.add_collection3d(Poly3DCollection(faces, **style))

    outer_faces = surface(np.ones(topology.n_cells, bool))
    draw(outer_faces, facecolor=(0, 0, 0, 0), edgecolor=(0, 0, 0, 0.25), linewidth=0.4)
    for name, mask, fill in regions:
        draw(surface(mask), facecolor=fill, edgecolor="0.3", linewidth=0.4, label=name)
    for name, mask, line_color in walls:
        draw(sides[mask, 0], facecolor=(line_color, 0.15), linewidth=0, label=name)
    low, high = outer_faces.min((0, 1)), outer_faces.max((0, 1))
    ax.set(**{f"{name}lim": ends for name, *ends in zip("xyz", low, high)})
    ax.locator_params(nbins=4)
    ax.set_box_aspect(np.maximum(high - low, (high - low).max() / 8), zoom=0.9)
