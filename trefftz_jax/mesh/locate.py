"""Finding the cell that contains a point.

A point on a face is assigned to the cell on the side of the higher coordinates, whatever the numbering of the
cells.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._aliases import PointList
from .._tracing import AnyArray, is_traced, namespace
from . import geometry
from .aliases import Patches
from .curves import bulges, relative_to_edges
from .grids import tensor_points
from .search import BoxTree
from .topology import Topology

if TYPE_CHECKING:
    from .mesh import Mesh

_BATCH = 2**14
"""The number of points that are located at once, which bounds the memory."""
# No common face is parallel to this direction, so a small step along it breaks ties.
_UPWARDS = np.array([1.0, 0.618, 0.271])

_Vectors = Float[AnyArray, "... d"]
_Node = Int[jax.Array, ""]
"""The number of a node of the search tree."""
_Search = tuple[_Node, Int[jax.Array, ""], Float[jax.Array, ""]]
"""The next leaf to try, the best cell so far, and the point's depth in that cell."""


def locate(mesh: "Mesh", x: Float[AnyArray, "m d"]) -> Int[AnyArray, " m"]:
    """The cell of each point, or -1 outside the mesh.

    The result is a NumPy array, unless `x` or the mesh's nodes are traced.
    """
    topology, moved = mesh.topology, mesh.moved_points
    if not is_traced((x, moved)):
        return find_cells(topology, np.asarray(x, float), None if moved is None else np.asarray(moved, float))
    x = jax.lax.stop_gradient(jnp.asarray(x, float))
    if moved is None and topology.axes is not None:
        return _on_grid(topology, x)
    # Fixed nodes stay in NumPy, since XLA would take seconds to build the tree from them by constant folding.
    points = jax.lax.stop_gradient(mesh.points) if is_traced(moved) else np.asarray(mesh.points)
    return _walk_tree(topology, topology.patches(points).astype(x.dtype), x)


def find_cells(
    topology: Topology, x: Float[NDArray, "m d"], moved: PointList | None = None
) -> Int[NDArray, " m"]:
    """`locate` on the host, for a topology on its own points or on `moved` ones."""
    if moved is None and topology.axes is not None:
        return _on_grid(topology, x)
    patches = topology.patches(moved)
    corners = (topology.points if moved is None else moved)[topology.pieces]
    curve_margin = 2 * bulges(geometry.outlines(patches)).max(axis=(1, 2)) if topology.is_curved else None

    def depths_in(cells: Int[NDArray, " m"], x: Float[NDArray, "m d"]) -> Float[NDArray, " m"]:
        """The `depth` in the straight cells, which is cheap, or in the curved ones where that may differ."""
        depths = depth(corners[cells], x)
        if curve_margin is not None:
            near = np.flatnonzero((abs(depths) <= curve_margin[cells]) & topology.curved_cells[cells])
            depths[near] = depth(patches[cells[near]], x[near])
        return depths

    tree, step, slack = _prepare(topology, patches)
    x = x + step
    cells = np.full(len(x), -1)
    in_box = np.flatnonzero(((x >= tree.low[:, 1]) & (x <= tree.high[:, 1])).all(axis=1))
    # Most points lie in the cell with the nearest centre, which is much quicker to find.
    nearest = KDTree(geometry.centroids(corners)) if len(in_box) > topology.n_cells // 4 else None
    for batch in np.array_split(in_box, len(in_box) // _BATCH + 1):
        if nearest is not None:
            guess = nearest.query(x[batch], eps=0.2)[1]
            is_right = depths_in(guess, x[batch]) > 0
            cells[batch[is_right]] = guess[is_right]
            batch = batch[~is_right]
        query, cell = tree.meeting(x[batch], x[batch])
        depths = depths_in(cell, x[batch[query]])
        best = np.full(len(batch), -np.inf)
        np.maximum.at(best, query, depths)
        wins = (depths == best[query]) & (depths >= -slack[cell])
        cells[batch[query[wins]]] = cell[wins]
    return cells


def cells_on_lattice(topology: Topology, lines: Sequence[Float[AnyArray, " _"]]) -> Int[AnyArray, "*lattice"]:
    """For a mesh of a box, the cell of each point of the tensor product of the `lines`.

    A point beyond the box gets the cell at the nearest side.
    """
    margins = 1e-10 * np.ptp(topology.bounds, axis=0)
    low, high = topology.bounds + [margins, -margins]
    lines = [line.clip(*ends) for line, ends in zip(lines, zip(low, high))]
    if topology.axes is None:
        return _searched_lattice(topology, tuple(line.tobytes() for line in lines))
    cells: Int[AnyArray, "*lattice"] = np.zeros((), int)
    for nodes, line in zip(topology.axes, lines):
        cells = cells[..., None] * (len(nodes) - 1) + namespace(line).searchsorted(nodes[1:-1], line, "right")
    return cells


@lru_cache(maxsize=4)
def _searched_lattice(topology: Topology, lines: tuple[bytes, ...]) -> Int[NDArray, "*lattice"]:
    """The `lines` come as bytes so that they can be the key of the cache."""
    axes = [np.frombuffer(line) for line in lines]
    return find_cells(topology, tensor_points(axes)).reshape([len(axis) for axis in axes])


def _prepare(
    topology: Topology, patches: Patches
) -> tuple[BoxTree, Float[AnyArray, " d"], Float[AnyArray, " cells"]]:
    """The search tree, the step that breaks ties, and how far outside a cell a point may be."""
    low, high = geometry.boxes(patches)
    noise = 16 * np.finfo(low.dtype).eps * namespace(low).maximum(-low.min(), high.max())
    slack = 3 * noise + 1e-9 * (high - low).min(axis=1)
    tree = BoxTree.fitted(topology.tree.items, low - slack[:, None], high + slack[:, None])
    return tree, noise * _UPWARDS[: topology.dim], slack


def _on_grid(topology: Topology, x: Float[AnyArray, "m d"]) -> Int[AnyArray, " m"]:
    """Locate points in a grid of boxes, by a binary search along each axis."""
    xp = namespace(x)
    cells, inside = 0, True
    for j, axis in enumerate(topology.axes or ()):
        noise = 16 * np.finfo(x.dtype).eps * np.abs(axis).max()
        slack = 3 * noise + 1e-9 * np.diff(axis)[[0, -1]]
        inside = inside & (x[:, j] >= axis[0] - slack[0]) & (x[:, j] <= axis[-1] + slack[1])
        cells = cells * (len(axis) - 1) + xp.searchsorted(axis[1:-1] - noise, x[:, j], side="right")
    return xp.where(inside, cells, -1)


def _walk_tree(topology: Topology, patches: Patches, x: Float[jax.Array, "m d"]) -> Int[jax.Array, " m"]:
    """Search the tree depth first, in JAX. No stack is needed, since a node's number gives its ancestors."""
    tree, step, slack = _prepare(topology, patches)
    low, high, patches, slack = map(jnp.asarray, (tree.low, tree.high, patches, slack))
    items, leaves = jnp.asarray(tree.items, jnp.int32), len(tree.items)

    def skip(node: _Node) -> _Node:
        """The next node that is not below this one, or 0 at the end."""
        following = (node + 1) // ((node + 1) & -(node + 1))
        return jnp.where(following == 1, 0, following)

    def find(point: Float[jax.Array, " d"]) -> Int[jax.Array, ""]:
        def holds(node: _Node) -> Bool[jax.Array, ""]:
            return ((point >= low[:, node]) & (point <= high[:, node])).all()

        def next_leaf(node: _Node) -> _Node:
            return jax.lax.while_loop(
                lambda n: (n > 0) & ~((n >= leaves) & holds(n)),
                lambda n: jnp.where(holds(n), 2 * n, skip(n)),
                node,
            )

        def try_leaf(state: _Search) -> _Search:
            node, found, best = state
            cell = items[node - leaves]
            here = depth(patches[cell], point)
            wins = (here > best) & (here >= -slack[cell])
            node = next_leaf(jnp.where(here > 0, 0, skip(node)))
            return node, jnp.where(wins, cell, found), jnp.where(wins, here, best)

        start = (next_leaf(jnp.int32(1)), jnp.int32(-1), jnp.array(-jnp.inf, x.dtype))
        return jax.lax.while_loop(lambda state: state[0] > 0, try_leaf, start)[1]

    return jax.vmap(find)((x + step).astype(x.dtype))


def depth(patches: Float[AnyArray, "... P nodes d"], x: Float[AnyArray, "... d"]) -> Float[AnyArray, "..."]:
    """About how far `x` is from the nearest side of the piece that contains it. It is negative outside.

    `patches` has the P pieces of one cell for each point.
    """
    if geometry.degree_of(patches, x.shape[-1]) == 1:
        return _depth_between(patches, x)
    edges = geometry.outlines(patches)
    xp = namespace(patches, x)
    lengths = abs(edges[..., -1, :] - edges[..., 0, :]).sum(-1)
    # The side that a triangle has lost may have a length of round-off.
    is_real = lengths > 1e-9 * lengths.max(axis=-1, keepdims=True)
    inside = xp.where(is_real, relative_to_edges(edges, x[..., None, None, :])[1], np.inf).min(axis=-1)
    return xp.where(inside == np.inf, -np.inf, inside).max(axis=-1)


def _depth_between(
    corners: Float[AnyArray, "... P corners d"], x: Float[AnyArray, "... d"]
) -> Float[AnyArray, "..."]:
    """`depth` for straight pieces, which are given by their corners."""
    xp, dim = namespace(corners, x), x.shape[-1]
    bits = geometry.lattice([0, 1], dim)
    sides = np.array([np.flatnonzero(bits[:, j] == end) for j in range(dim) for end in (0, 1)])
    outwards = np.array([(-1) ** j * sign for j in range(dim) for sign in (-1, 1)])
    if dim == 1:
        is_padding = corners[..., 0, 0] == corners[..., 1, 0]
        inside = xp.minimum(x - corners[..., 0, 0], corners[..., 1, 0] - x)
        return xp.where(is_padding, -np.inf, inside).max(axis=-1)
    origin = corners[..., sides[:, 0], :]
    edges = [corners[..., nodes, :] - origin for nodes in sides.T[1:]]
    offset = x[..., None, None, :] - origin
    if dim == 2:
        height, size = geometry.cross(offset, edges[0]), xp.sqrt(_dot(edges[0], edges[0]))
    else:
        height, size = _height_over_patch(offset, *edges)
    inside = xp.where(size > 0, -outwards * height / xp.where(size > 0, size, 1), np.inf).min(axis=-1)
    return xp.where(inside == np.inf, -np.inf, inside).max(axis=-1)


def _dot(a: _Vectors, b: _Vectors) -> Float[AnyArray, "..."]:
    return sum(a[..., j] * b[..., j] for j in range(a.shape[-1]))


def _height_over_patch(
    x: _Vectors, c01: _Vectors, c10: _Vectors, c11: _Vectors
) -> tuple[Float[AnyArray, "..."], Float[AnyArray, "..."]]:
    """The height of `x` over the bilinear face with corners 0, c01, c10, c11, times its area; and that area.

    Measured from its middle, the face is a u + b v + a b w for |a|, |b| ≤ 1/2. The product a b at the point
    under `x` solves a quadratic equation, so warped faces are treated exactly.
    """
    xp = namespace(x, c11)
    u, v, w = (c11 - c01 + c10) / 2, (c11 - c10 + c01) / 2, c11 - c10 - c01
    x = x - (c01 + c10 + c11) / 4
    normal = xp.cross(u, v)
    square = _dot(normal, normal)
    scaled = normal / xp.where(square > 0, square, 1)[..., None]
    dual_u, dual_v = xp.cross(v, scaled), xp.cross(scaled, u)
    xa, xb, wa, wb = _dot(x, dual_u), _dot(x, dual_v), _dot(w, dual_u), _dot(w, dual_v)
    linear = 1 + xa * wb + xb * wa
    root = xp.sqrt(xp.maximum(linear**2 - 4 * wa * wb * xa * xb, 0))
    ab = xp.clip(2 * xa * xb / xp.maximum(linear + root, 1e-9), -0.25, 0.25)
    return _dot(x, normal) - ab * _dot(w, normal), xp.sqrt(square)
