"""Stationary states as records."""

from functools import partial
from math import comb

import numpy as np

from ..problem.components import checked_names
from ..problem.labels import Labels
from ..stationary import Discretisation, ScatteringState, State
from .archive import Record, array, named, optional, pairs, whole
from .meshes import decode_mesh, decode_subdivision, encode_mesh, encode_subdivision
from .runs import decode_paddings, decode_sides, encode_paddings, encode_sides
from .settings import MOST_LAYER_CELLS


def encode_state(state: State) -> Record:
    chosen = state._discretisation
    return {
        "mesh": encode_mesh(state.mesh),
        "degree": state.degree,
        "middle": state.middle,
        "frame": state.frame,
        "coefficients": state.coefficients,
        "gauge": state.gauge,
        "energy": state._energy,
        "components": optional(list, state.components),
        "adiabatic": None if state.components is None else state._populations_by_cell(adiabatic=True),
        "labels": pairs(state.labels, str),
        "subdivision": encode_subdivision(chosen.subdivision),
        "sides": optional(encode_sides, chosen.subdivision.sides),
        **encode_paddings(chosen.subdivision.paddings),
        "parts": chosen.parts,
        "tail": chosen.tail,
        "modes": optional(list, chosen.modes),
        "flux": state.flux if isinstance(state, ScatteringState) else None,
    }


def decode_state(record: Record) -> State:
    mesh = decode_mesh(record["mesh"])
    cells, dim = mesh.n_cells, mesh.dim
    degree = whole(record["degree"], 1)
    shape = cells, comb(degree + dim, dim)
    names = checked_names(record.get("components"))
    each = () if names is None else (len(names),)
    kinds = "c" if np.iscomplexobj(record["coefficients"]) else "f"
    subdivision = decode_subdivision(record["subdivision"], mesh._topology)
    subdivision.sides = optional(lambda sides: decode_sides(sides, dim, MOST_LAYER_CELLS), record["sides"])
    subdivision.paddings = decode_paddings(record, dim, MOST_LAYER_CELLS)
    modes = optional(lambda counts: tuple(whole(own, 0) for own in counts), record.get("modes"))
    flux = optional(lambda own: array(own, "c", cells, dim, *each, shape[1]), record.get("flux"))
    kind = State if flux is None else partial(ScatteringState, flux=flux)
    return kind(
        mesh,
        array(record["middle"], "f", cells, dim),
        array(record["frame"], "f", cells, dim, dim),
        array(record["coefficients"], kinds, cells, *each, shape[1]),
        degree,
        optional(lambda gauge: array(gauge, "f", *shape), record["gauge"]),
        Labels(named(record["labels"], str)),
        Discretisation(
            subdivision, degree, whole(record["parts"], 1), optional(float, record.get("tail")), modes
        ),
        optional(array, record.get("energy"), "fc"),
        names,
        None if names is None else array(record["adiabatic"], "f", cells, *each),
    )
