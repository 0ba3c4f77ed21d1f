"""Meshes as records. A face is identified by its nodes, since the format does not number the faces."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import NDArray

from .._tracing import classify
from ..mesh import Mesh, Topology, arguments
from ..mesh.build import build
from ..mesh.curves import STRAIGHT
from ..mesh.derive import Derived
from ..mesh.grids import tensor_points
from ..survey import Subdivision
from .archive import Entry, Record, array, indices, named, optional, pairs, require


def encode_mesh(mesh: Mesh) -> Record:
    topology = mesh.topology
    return ({"curves": topology.curves} if topology.is_curved else {}) | {
        "points": topology.points,
        "cells": topology.cells,
        "moved": mesh.moved_points,
        "axes": optional(list, topology.axes),
        "periodic": topology.periodic,
        "regions": pairs(topology.regions, np.flatnonzero),
        "boundaries": pairs(topology.boundaries, lambda mask: _node_sets(topology.face_nodes[mask, 0])),
    }


def decode_mesh(record: Record) -> Mesh:
    points = arguments.point_array(array(record["points"], "f", None, None))
    cells = arguments.cell_array(array(record["cells"], "i", None, None), points)
    curves = indices(record.get("curves", STRAIGHT), len(points), None, None)
    require(not len(curves) or (points.shape[1] == 2 and 2 < curves.shape[1] < 40), "the curves are wrong")
    topology = build(points, cells, record["periodic"], curves)
    axes = optional(lambda axes: tuple(array(axis, "f", None) for axis in axes), record["axes"])
    if axes is not None:
        fits = np.prod([len(axis) - 1 for axis in axes]) == len(cells)
        require(fits and np.array_equal(tensor_points(axes), points), "the grid does not match its nodes")

    def region(members: Entry) -> Bool[NDArray, " cells"]:
        return np.bincount(indices(members, len(cells), None), minlength=len(cells)) > 0

    regions = named(record["regions"], region)
    boundaries = named(record["boundaries"], lambda nodes: _find_faces(topology, nodes))
    mesh = Mesh.from_topology(replace(topology, axes=axes, regions=regions, boundaries=boundaries))
    return mesh if record["moved"] is None else mesh.with_points(record["moved"])


def _node_sets(faces: Int[NDArray, "faces nodes"]) -> Int[NDArray, "faces nodes"]:
    """Each face's distinct nodes in rising order, after a -1 for each repeat."""
    nodes = np.sort(faces, axis=1)
    return np.sort(np.where(np.diff(nodes, axis=1, prepend=-1) == 0, -1, nodes), axis=1)


def _find_faces(topology: Topology, nodes: Entry) -> Bool[NDArray, " faces"]:
    """The mask of the faces with these node sets. A periodic face has two, and either will do."""
    width = topology.face_nodes.shape[-1]
    wanted = array(nodes, "i", None, width)
    near = np.flatnonzero(np.any(np.isin(topology.face_nodes, wanted).all(2), axis=1))
    kinds = classify(np.vstack([wanted, _node_sets(topology.face_nodes[near].reshape(-1, width))]))[0]
    own, sides = kinds[: len(wanted)], kinds[len(wanted) :].reshape(-1, 2)
    require(np.isin(own, sides).all(), "a boundary has a face that the mesh has not")
    return np.isin(np.arange(len(topology.outer)), near[np.isin(sides, own).any(1)])


def encode_subdivision(subdivision: Subdivision) -> Record | None:
    """The record of a subdivision, or None if there was none. The finer mesh is saved with the last run."""
    if subdivision.derived is None:
        return None
    maps = {name: getattr(subdivision.derived, name) for name in ("parent", "nodes", "weights", "offsets")}
    return {"original": encode_mesh(Mesh.from_topology(subdivision.original)), **maps}


def decode_subdivision(record: Record | None, fine: Topology) -> Subdivision:
    if record is None:
        return Subdivision(fine)
    original = decode_mesh(record["original"]).topology
    parent = indices(record["parent"], original.n_cells, fine.n_cells)
    nodes = indices(record["nodes"], len(original.points), len(fine.points), None)
    weights = array(record["weights"], "f", *nodes.shape)
    offsets = array(record["offsets"], "f", *fine.points.shape)
    return Subdivision(original, Derived(fine, parent, nodes, weights, offsets))
