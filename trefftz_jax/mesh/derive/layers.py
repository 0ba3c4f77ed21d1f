"""Adding layers of cells outside the sides of a domain's bounding box, as open sides need."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from ..._aliases import FaceMask
from .. import elements, geometry
from ..arguments import real_array
from ..build import build
from ..compare import TOUCHING, place, round_off
from ..topology import Topology
from .boxes import resample
from .derived import Derived, inherit

Side = tuple[int, int]
"""An axis, and -1 for its lower end or +1 for its upper end."""

_NEED = "Open() needs whole sides of the box around the mesh, or all that the mesh has of one"


def box_sides(topology: Topology, face_mask: FaceMask) -> list[Side]:
    """The sides of the bounding box that the outer faces in `face_mask` make up."""
    chosen = face_mask & topology.outer
    faces_of = {
        (axis, sign): on_side(topology, axis, sign) for axis in range(topology.dim) for sign in (-1, 1)
    }
    for i in np.flatnonzero(chosen & ~np.any(list(faces_of.values()), axis=0))[:1]:
        where = place(topology.points[topology.face_nodes[i, 0]].mean(axis=0))
        raise ValueError(
            f"{_NEED}, but the face at {where} is not on the box around the mesh. "
            "Mesh a box around the domain, or use Robin() there."
        )
    sides = [side for side, faces in faces_of.items() if (faces & chosen).any()]
    for side in sides:
        faces = faces_of[side]
        # The mesh need not fill a side of its box: a lead ends in a part of one, and a screen may divide one.
        # A whole side is required only if some of its faces are not open, or if it must meet another open
        # side's layer in a corner and does not reach that corner.
        others = [other for other in sides if other[0] != side[0]]
        is_lopsided = any(
            _reaches(topology, faces_of[other], side) and not _reaches(topology, faces, other)
            for other in others
        )
        if is_lopsided or (faces & ~chosen).any():
            _require_whole(topology, side, faces & chosen)
    return sides


def _reaches(topology: Topology, faces: FaceMask, side: Side) -> bool:
    """Whether some of the `faces` touch this `side` of the bounding box."""
    axis, sign = side
    gap = abs(
        topology.points[topology.face_nodes[faces, 0], axis] - topology.bounds[int(sign > 0), axis]
    ).min()
    return gap <= TOUCHING * topology.extents[:, axis].min() + round_off(topology.bounds)[axis]


def on_side(topology: Topology, axis: int, sign: int) -> FaceMask:
    """The mask of the outer faces in one side of the bounding box."""
    mask = topology.outer
    heights = topology.face_patches(faces=mask)[..., axis]
    slack = TOUCHING * topology.extents[topology.face_cells[mask, 0], axis] + round_off(topology.bounds)[axis]
    mask[mask.copy()] = np.abs(heights - topology.bounds[int(sign > 0), axis]).max(axis=1) <= slack
    return mask


def _require_whole(topology: Topology, side: Side, faces: FaceMask) -> None:
    axis, sign = side
    normals = geometry.face_frames(topology.points[topology.face_nodes[faces, 0]])[1]
    share = np.abs(normals[:, axis]).sum() / np.delete(np.ptp(topology.bounds, axis=0), axis).prod()
    if share < 1 - TOUCHING:
        raise ValueError(
            f"{_NEED}, but only {100 * share:.6g}% of the side {'xyz'[axis]} = "
            f"{topology.bounds[int(sign > 0), axis]:.9g} is open. Open all of it, or use Robin() on the part."
        )


def extrude(topology: Topology, sides: Mapping[Side, ArrayLike]) -> Derived:
    """Add layers of cells outside `sides`, corners included. Each side maps to the widths, going outwards.

    A wall that meets a layer passes its names to the faces that extend it. The new outermost faces have no
    name.
    """
    distances, covered = {}, np.zeros_like(topology.outer)
    for side in sorted(sides):
        widths = real_array(sides[side], "widths")
        if widths.ndim != 1 or (widths <= 0).any():
            raise ValueError(f"The widths of layers must be a list of positive numbers, not {widths}.")
        if len(widths):
            distances[side] = side[1] * np.cumsum(widths)
            covered = covered | on_side(topology, *side)
    derived = Derived.identity(topology)
    if not distances:
        return derived
    if topology.axes is not None:
        axes = list(topology.axes)
        for (axis, sign), distance in distances.items():
            axes[axis] = np.union1d(axes[axis], topology.bounds[int(sign > 0), axis] + distance)
        return resample(topology, axes, covered)
    for side, distance in distances.items():
        derived = derived.then(_extrude_side(derived.topology, side, distance))
    return replace(derived, topology=inherit(derived.topology, topology, derived.parent, covered))


def _extrude_side(topology: Topology, side: Side, distances: Float[NDArray, " layers"]) -> Derived:
    """Sweep the faces of one side to each of the signed `distances`. The result has no names."""
    dim, count, faces = topology.dim, len(topology.points), on_side(topology, *side)
    corners = topology.face_nodes[faces, 0]
    base, position = np.unique(corners, return_inverse=True)
    copies = count + np.arange(len(distances) * len(base)).reshape(len(distances), -1)
    sheets = np.vstack([base, copies])[:, position.reshape(corners.shape)]
    inner, outer = (part.reshape(-1, corners.shape[1]) for part in (sheets[:-1], sheets[1:]))
    if dim < 3:
        layers = np.hstack([inner, outer[:, ::-1]])
    else:
        layers = np.hstack([inner[:, elements.LOOP], outer[:, elements.LOOP]])
        is_wedge = layers[:, 2] == layers[:, 3]
        layers[is_wedge] = np.pad(
            layers[is_wedge][:, [0, 1, 2, 4, 5, 6]], ((0, 0), (0, 2)), constant_values=-1
        )
        layers = layers[:, : 6 if is_wedge.all() else 8]

    nodes = np.append(np.arange(count), np.tile(base, len(distances)))
    offsets = np.zeros((len(nodes), dim))
    offsets[count:, side[0]] = np.repeat(distances, len(base))
    parent = np.append(np.arange(topology.n_cells), np.tile(topology.face_cells[faces, 0], len(distances)))
    cells = elements.pad([topology.cells, layers])
    new = build(topology.points[nodes] + offsets, cells, topology.periodic, topology.curves)
    return Derived(new, parent, nodes[:, None], np.ones((len(nodes), 1)), offsets)
