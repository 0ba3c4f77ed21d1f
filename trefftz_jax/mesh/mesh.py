"""`Mesh`, the public class: a fixed `Topology`, and optionally node positions that can be differentiated."""

import os
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, NDArray

from .._aliases import PointList
from .._tracing import AnyArray, Module, concrete, is_traced
from . import arguments, checks, geometry, grids
from .derive import refine
from .plane import Shape, mesh_of
from .topology import Topology

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Mesh(Module):
    """Cells that fill a domain in 1D, 2D or 3D, with named regions and boundaries.

    `points` has shape (n, d), or (n,) in 1D. `cells` lists the node numbers of each cell, in either
    orientation: intervals; polygons, which may be mixed or non-convex and may have hanging nodes; or
    tetrahedra, wedges and hexahedra in VTK's order, which must meet face to face.
    """

    topology: Topology = eqx.field(static=True)
    moved_points: Float[Array, "n d"] | None

    def __init__(self, points: ArrayLike, cells: arguments.CellLists) -> None:
        nodes = arguments.point_array(points)
        self.topology = checks.checked_build(nodes, arguments.cell_array(cells, nodes))
        self.moved_points = None

    @classmethod
    def from_topology(cls, topology: Topology, moved: Float[AnyArray, "n d"] | None = None) -> "Mesh":
        """The mesh with this topology and, if they are given, these moved nodes. Nothing is checked."""
        mesh = object.__new__(cls)
        object.__setattr__(mesh, "topology", topology)
        object.__setattr__(mesh, "moved_points", moved)
        return mesh

    @classmethod
    def grid(
        cls,
        xs: ArrayLike,
        ys: ArrayLike | None = None,
        zs: ArrayLike | None = None,
        *,
        simplices: bool = False,
        periodic: str = "",
    ) -> "Mesh":
        """Boxes between the given nodes, in C order, with the boundaries "xmin", "xmax", "ymin", …

        `simplices` cuts each rectangle from lower left to upper right, and each box into six tetrahedra.
        `periodic` names the axes whose ends are joined, such as "x" or "xy".
        """
        if ys is None and zs is not None:
            raise ValueError("`zs` was given without `ys`. For a 2D grid pass `xs` and `ys`.")
        return cls.from_topology(
            grids.grid([xs, *(axis for axis in (ys, zs) if axis is not None)], simplices, periodic)
        )

    @classmethod
    def of(cls, domain: Shape, size: float | None = None, **regions: Shape) -> "Mesh":
        """A mesh of a shape from `trefftz_jax.shapes`, whose cells follow the outlines of it and its regions.

        Its edges are at most about `size` long; by default they are as long as the shapes allow. Straight
        sides on the box around the domain are named "xmin", "xmax", "ymin" and "ymax". A rectangle whose
        regions are made of rectangles becomes a grid. Every other shape is meshed with triangles.
        """
        _check_names(regions)
        return cls.from_topology(mesh_of(domain, size, regions))

    @classmethod
    def read(cls, path: str | os.PathLike, regions: str | None = None) -> "Mesh":
        """The mesh in a Gmsh, VTK, XDMF, Abaqus or Nastran file, with its regions and boundaries.

        The elements of the highest dimension are the cells, and their groups are the regions. `regions`
        names the cell array that holds the groups, where it has none of the usual names. Other formats are
        left to meshio, with a `MeshWarning`. A file that cannot be read raises a `ValueError`.
        """
        from ..readers.meshes import read_mesh

        return cls.from_topology(read_mesh(path, regions))

    def with_regions(self, /, **regions: arguments.Selection) -> "Mesh":
        """Name sets of cells, each by a predicate on the cell centres or by a mask (cells,)."""
        _check_names(regions)
        topology = self.topology
        centres = topology.centres
        if self.moved_points is not None:
            centres = geometry.centroids(topology.patches(self._points_for_predicates(regions)))
        named = {
            name: arguments.selection(choice, centres, f"region {name!r}", "cell")
            for name, choice in regions.items()
        }
        return self.from_topology(replace(topology, regions=topology.regions | named), self.moved_points)

    def with_boundaries(self, /, **boundaries: arguments.Selection) -> "Mesh":
        """Name sets of outer faces, each by a predicate on the face centres."""
        topology, outer = self.topology, self.topology.outer
        if boundaries and not outer.any():
            raise ValueError("The mesh is periodic along every axis, so it has no boundary to name.")
        corners = topology.face_patches(self._points_for_predicates(boundaries), outer)
        # A triangle repeats a corner, which must not count twice in the mean. Averaging the offsets from the
        # first corner keeps the coordinate of a wall exact, so that a predicate such as x == 1 works.
        offsets = corners - corners[:, :1]
        is_triangle = (corners[:, 1] == corners[:, -1]).all(axis=1) if self.dim == 3 else np.zeros(1, bool)
        middle = np.where(is_triangle[:, None], offsets[:, :3].mean(axis=1), offsets.mean(axis=1))
        if topology.is_curved:
            middle = geometry.face_frames(offsets)[0]
        named = {name: np.zeros_like(outer) for name in boundaries}
        for name, choice in boundaries.items():
            label = f"boundary {name!r}"
            named[name][outer] = arguments.selection(choice, corners[:, 0] + middle, label, "outer face")
        return self.from_topology(
            replace(topology, boundaries=topology.boundaries | named), self.moved_points
        )

    def _points_for_predicates(self, choices: dict[str, arguments.Selection]) -> PointList:
        """The concrete node positions at which the predicates among `choices` are evaluated."""
        if self.moved_points is None or not any(map(callable, choices.values())):
            return self.topology.points
        points = concrete(self.moved_points)
        if points is None or points.shape != self.topology.points.shape:
            raise ValueError(
                "Names are fixed before compilation, so predicates cannot see traced points. "
                "Name the regions and boundaries first, then call `with_points`."
            )
        return points.astype(float)

    def with_points(self, points: ArrayLike) -> "Mesh":
        """The same cells and names on moved `points` (n, d), which may be traced and differentiated."""
        moved = jnp.asarray(points) if is_traced(points) else arguments.real_array(points, "points")
        shape = self.topology.points.shape
        if moved.shape != shape and not (self.dim == 1 and moved.shape == shape[:1]):
            raise ValueError(f"`points` must have the shape of `mesh.points`, {shape}, not {moved.shape}.")
        if jnp.iscomplexobj(moved):
            raise ValueError("`points` must be real, but it is complex.")
        values = concrete(moved)
        if values is not None and values.shape == moved.shape:
            checks.check_moved(self.topology, arguments.real_array(values, "points").reshape(shape))
        with jax.ensure_compile_time_eval():
            return self.from_topology(self.topology, jnp.asarray(moved.reshape(shape), float))

    def refine(self) -> "Mesh":
        """The mesh with every edge halved, and the same names."""
        return refine(self.topology).apply(self)

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return self.topology.dim

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return self.topology.n_cells

    @property
    def points(self) -> Float[AnyArray, "n d"]:
        """The nodes (n, d), those along curved edges included."""
        return self.topology.points if self.moved_points is None else self.moved_points

    @property
    def centres(self) -> Float[AnyArray, "cells d"]:
        """The centroids (cells, d). Every array with one value per cell follows their order."""
        if self.moved_points is None:
            return self.topology.centres
        return geometry.centroids(self.topology.patches(self.moved_points))

    @property
    def regions(self) -> tuple[str, ...]:
        """The names of the regions."""
        return tuple(self.topology.regions)

    @property
    def boundaries(self) -> tuple[str, ...]:
        """The names of the boundaries."""
        return tuple(self.topology.boundaries)

    def measure(self, region: str | None = None) -> Float[AnyArray, ""]:
        """The length, area or volume of the domain, or of one region."""
        topology = self.topology
        cells = np.arange(self.n_cells) if region is None else np.flatnonzero(topology.region(region))
        if self.moved_points is None:
            return topology.volumes[cells].sum()
        return geometry.volumes(topology.patches(self.moved_points, cells)).sum()

    def patches(self) -> Float[NDArray, "cells P nodes d"]:
        """The nodes of the maps from the unit cube. The points must be concrete."""
        return self.topology.patches(np.asarray(self.points))

    def plot(self, ax: "Axes | None" = None, **options: bool) -> "Axes":
        """Draw the mesh, and return the axes."""
        from ..plot import plot_mesh

        return plot_mesh(self, ax, **options)

    def __repr__(self) -> str:
        facts = [f"{self.dim}D", f"{self.n_cells} cell{'s' * (self.n_cells != 1)}"]
        if self.moved_points is None:
            facts.append(" x ".join(f"[{low:.6g}, {high:.6g}]" for low, high in self.topology.bounds.T))
        else:
            facts.append("moved")
        facts += ["curved"] * self.topology.is_curved
        extras = dict(periodic=self.topology.periodic, regions=self.regions, boundaries=self.boundaries)
        return f"Mesh({', '.join(facts + [f'{key}={value!r}' for key, value in extras.items() if value])})"


def _check_names(regions: Collection[str]) -> None:
    if "default" in regions:
        raise ValueError('The region name "default" is reserved for all other cells. Choose another.')
