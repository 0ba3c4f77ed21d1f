"""Inserting nodes into a 1D mesh, whether or not it is a grid."""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ..build import build
from ..topology import Topology
from .boxes import resample
from .derived import Derived, inherit


def cut(topology: Topology, places: Float[NDArray, " places"]) -> Derived:
    """The mesh with new nodes at `places`. A place that is a node already, or lies in no cell, is ignored."""
    if topology.axes is not None:
        return resample(topology, [np.union1d(topology.axes[0], np.clip(places, *topology.bounds))])
    x = topology.points[:, 0]
    corners = topology.pieces[:, 0]
    order = np.argsort(x[corners[:, 0]])
    places = np.unique(places)
    owner = order[np.maximum(np.searchsorted(x[corners[order, 0]], places) - 1, 0)]
    low, high = x[corners[owner]].T
    within = (low < places) & (places < high)
    share = ((places - low) / (high - low))[within]

    old = np.arange(len(x))
    nodes = np.vstack([np.stack([old, old], -1), corners[owner[within]]])
    weights = np.vstack([np.tile([1.0, 0.0], (len(x), 1)), np.stack([1 - share, share], -1)])
    points = np.append(x, places[within])
    # Each old cell's nodes in rising order: neighbours in that list bound a new cell.
    parent = np.append(np.repeat(np.arange(topology.n_cells), 2), owner[within])
    node = np.append(corners.ravel(), np.arange(len(x), len(points)))
    listed = np.lexsort((points[node], parent))
    parent = parent[listed]
    joined = parent[1:] == parent[:-1]
    cells = np.stack([node[listed][:-1], node[listed][1:]], -1)[joined]
    new = inherit(build(points[:, None], cells, topology.periodic), topology, parent[1:][joined])
    return Derived(new, parent[1:][joined], nodes, weights, np.zeros((len(points), 1)))
