"""The settings that an automatic solve or `tune` chose, other than the basis and the flux, as records."""

import numpy as np

from .._aliases import Edges
from ..adapt.aliases import Settings
from ..mesh import Mesh, Topology
from .archive import Entry, Record, array, require, whole
from .meshes import decode_mesh, decode_subdivision, encode_mesh, encode_subdivision
from .runs import decode_orders, decode_paddings, decode_sides, encode_orders, encode_paddings, encode_sides

# The limit that a file is checked against for the cells behind one open side.
MOST_LAYER_CELLS = 10**5


def encode_steps(steps: int | Edges) -> Entry:
    return steps if np.ndim(steps) else int(steps)


def decode_steps(steps: Entry) -> int | Edges:
    return array(steps, "f", None) if np.ndim(steps) else whole(steps, 1)


def encode_counts(settings: Settings) -> Record:
    """The record of the settings without the subdivided mesh, which a solution saves with its last run."""
    subdivision = settings["subdivision"]
    record = {
        "steps": encode_steps(settings["steps"]),
        "quadrature": encode_orders(settings["quadrature"]),
        "subdivision": encode_subdivision(subdivision),
        **encode_paddings(subdivision.paddings),
    }
    if "settle" in settings:
        record["settle"] = np.asarray(settings["settle"])
    if subdivision.digits is not None:
        record["digits"] = np.asarray(subdivision.digits)
    if subdivision.sides is not None:
        record["sides"] = encode_sides(subdivision.sides)
    return record


def decode_counts(record: Record, fine: Topology) -> Settings:
    subdivision = decode_subdivision(record["subdivision"], fine)
    subdivision.paddings = decode_paddings(record, fine.dim, MOST_LAYER_CELLS)
    if "digits" in record:
        subdivision.digits = float(array(record["digits"], "f"))
        require(1 <= subdivision.digits <= 400, "its layer's digits are out of range")
    if "sides" in record:
        subdivision.sides = decode_sides(record["sides"], fine.dim, MOST_LAYER_CELLS)
    settle = {"settle": float(array(record["settle"], "f"))} if "settle" in record else {}
    return settle | {
        "steps": decode_steps(record["steps"]),
        "quadrature": decode_orders(record["quadrature"], fine.dim),
        "subdivision": subdivision,
    }


def encode_settings(settings: Settings) -> Record:
    """The record of the settings together with the subdivided mesh."""
    return encode_counts(settings) | {
        "mesh": encode_mesh(Mesh.from_topology(settings["subdivision"].topology))
    }


def decode_settings(record: Record) -> Settings:
    return decode_counts(record, decode_mesh(record["mesh"]).topology)
