"""A subdivision of the user's mesh, on which the automatic solve and the spectra compute."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._tracing import on_host, replaced
from ..dg.absorbing import Sides
from ..dg.padding import Paddings
from ..mesh import Topology, derive
from ..mesh.geometry import mapped
from ..mesh.grids import cut_evenly
from ..mesh.locate import find_cells
from ..problem import Open, Problem
from .aliases import Places

# No node is added within this share of the domain from another.
_APART = 1e-8


class Subdivision:
    """How a mesh's cells are cut up. It applies to any problem on that mesh, also with moved points.

    Attributes:
        original: The topology of the user's mesh.
        derived: The finer topology, with its relation to the original. None if no cell is cut.
        digits: The absorbing layers may reflect an amplitude of 10^−digits.
        sides: The widths of the absorbing cells, if they are not to follow from the `digits`.
        paddings: The real cells that it has behind open sides.
        origin: The `Origin` for which it was chosen, if it is part of some settings and was not in a file.
    """

    paddings: Paddings = ()
    origin: Any = None

    def __init__(
        self,
        original: Topology,
        derived: derive.Derived | None = None,
        digits: float | None = None,
        sides: Sides | None = None,
    ) -> None:
        self.original = original
        self.derived = derived
        self.digits = digits
        self.sides = sides

    @property
    def topology(self) -> Topology:
        return self.original if self.derived is None else self.derived.topology

    @property
    def halves_locally(self) -> bool:
        """Whether cells may have hanging nodes."""
        return self.topology.dim == 2 and not self.topology.periodic

    def of(self, problem: Problem) -> Problem:
        """The problem on the finer mesh, with this subdivision's layers and paddings on its open sides."""
        if problem.mesh.topology != self.original:
            raise ValueError(
                "These settings were chosen for another mesh. Use the same mesh, and move its nodes with "
                "with_points; or solve with `tol` again."
            )
        boundary = {
            name: replaced(
                condition, layer_digits=self.digits, layer_cells=self.sides, paddings=self.paddings
            )
            if isinstance(condition, Open)
            else condition
            for name, condition in problem.boundary.items()
        }
        problem = replaced(problem, boundary=boundary)
        if self.derived is None:
            return problem
        return problem.on_subdivision(self.derived.apply(on_host(problem.mesh)), self.derived.parent)

    def within(self, coarser: "Subdivision") -> Int[NDArray, " cells"]:
        """For each cell, the one of a coarser subdivision that holds it."""
        return find_cells(coarser.topology, self._inner_points())

    def _inner_points(self) -> Float[NDArray, "cells d"]:
        return mapped(self.topology.patches()[:, 0], np.full((1, self.topology.dim), 0.5))[0][:, 0]

    def _then(self, step: derive.Derived) -> "Subdivision":
        return replaced(self, derived=step if self.derived is None else self.derived.then(step))

    def halved(self, marked: Bool[NDArray, " cells"]) -> "Subdivision":
        """Halve the marked cells along each axis. Unless it `halves_locally`, other cells are halved too."""
        if not marked.any():
            return self
        if (axes := self.topology.axes) is not None and not self.halves_locally:
            marked = marked.reshape([len(nodes) - 1 for nodes in axes])
            rows = [np.moveaxis(marked, j, 0).reshape(n, -1) for j, n in enumerate(marked.shape)]
            return self.into([1 + row.max(1) for row in rows])
        return self._then(derive.refine(self.topology, None if marked.all() else marked))

    def graded(self, points: Float[NDArray, "nodes d"], widths: Float[NDArray, " nodes"]) -> "Subdivision":
        """Refine until the cells at some nodes, the `points`, have at most these `widths`.

        This needs a mesh that `halves_locally`.
        """
        graded, tree = self, KDTree(points)
        while True:
            distances, nearest = tree.query(graded.topology.points)
            step = derive.grade(graded.topology, np.where(distances == 0, widths[nearest], np.inf))
            if step.topology is graded.topology:
                return graded
            graded = graded._then(step)

    def at(self, places: Places, problem: Problem) -> "Subdivision":
        """Add nodes at some places in a 1D problem on the original mesh, whose points may have moved."""
        old = self.of(problem).mesh
        used = np.unique(self.topology.pieces)
        moved = np.sort(np.asarray(old.points)[used, 0])
        places = np.setdiff1d(places, moved)
        if not len(places):
            return self
        if old.moved_points is not None:
            places = np.interp(places, moved, np.sort(self.topology.points[used, 0]))
        return self._then(derive.cut(self.topology, places))

    def in_parts(self, counts: Int[NDArray, " cells"], problem: Problem) -> "Subdivision":
        """Cut each cell of a 1D problem into equal parts, as many as its entry in `counts`."""
        ends = np.asarray(self.of(problem).mesh.points)[self.topology.pieces[counts > 1, 0], 0]
        cuts = [np.linspace(a, b, n + 1)[1:-1] for (a, b), n in zip(ends, counts[counts > 1])]
        return self.at(np.concatenate([np.zeros(0), *cuts]), problem)

    def into(self, counts: list[Int[NDArray, " intervals"]]) -> "Subdivision":
        """Cut each interval of a grid's axes into equal parts, as many as its entry in `counts`."""
        assert self.topology.axes is not None
        return self.on_axes(list(map(cut_evenly, self.topology.axes, counts)))

    def with_nodes(self, places: list[Places]) -> "Subdivision":
        """Add nodes to a grid at some places along each axis, except where it has one already."""
        assert self.topology.axes is not None
        axes = []
        for nodes, own in zip(self.topology.axes, places):
            for place in own:
                if abs(nodes - place).min() > _APART * np.ptp(nodes) and nodes[0] < place < nodes[-1]:
                    nodes = np.sort(np.append(nodes, place))
            axes.append(nodes)
        return self.on_axes(axes) if sum(map(len, axes)) > sum(map(len, self.topology.axes)) else self

    def on_axes(self, axes: list[Places]) -> "Subdivision":
        """The grid with these nodes along each axis. They must include its present ones."""
        return self._then(derive.regrid(self.topology, axes))

    def __repr__(self) -> str:
        return f"Subdivision({self.original.n_cells} cells into {self.topology.n_cells})"
