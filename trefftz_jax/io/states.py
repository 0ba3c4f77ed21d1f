"""Stationary states as records."""

from collections.abc import Callable
from functools import partial
from math import comb
from typing import Any

import numpy as np

from ..mesh import Mesh
from ..problem.components import checked_names
from ..problem.feed import LeadTerms, mouth_points
from ..problem.labels import Labels
from ..stationary import Discretisation, ScatteringState, State
from .archive import Record, array, named, optional, pairs, require, whole
from .meshes import decode_mesh, decode_subdivision, encode_mesh, encode_subdivision
from .runs import decode_paddings, decode_sides, encode_paddings, encode_sides
from .settings import MOST_LAYER_CELLS


def encode_state(state: State) -> Record:
    chosen = state.discretisation
    return {
        "mesh": encode_mesh(state.mesh),
        "degree": state.degree,
        "middle": state.middle,
        "frame": state.frame,
        "coefficients": state.coefficients,
        "gauge": state.gauge,
        "energy": state.stored_energy,
        "components": optional(list, state.components),
        "adiabatic": None if state.components is None else state.populations_by_cell(adiabatic=True),
        "labels": pairs(state.labels, str),
        "subdivision": encode_subdivision(chosen.subdivision),
        "sides": optional(encode_sides, chosen.subdivision.sides),
        **encode_paddings(chosen.subdivision.paddings),
        "parts": chosen.parts,
        "tail": chosen.tail,
        "modes": optional(list, chosen.modes),
        **(_encode_scattering(state) if isinstance(state, ScatteringState) else {}),
    }


def _encode_scattering(state: ScatteringState) -> Record:
    sides = np.array(state.open_sides, int).reshape(-1, 2)
    return {"flux": state.flux, "frequency": state.frequency, "open": sides, "leads": state.leads._asdict()}


def _decode_scattering(record: Record, mesh: Mesh, each: tuple[int, ...], functions: int) -> dict[str, Any]:
    sides = tuple(map(tuple, array(record["open"], "i", None, 2).tolist()))
    require(all(0 <= axis < mesh.dim and abs(sign) == 1 for axis, sign in sides), "an open side is wrong")
    points, (count,), leads = len(mouth_points(mesh, sides)), each or (1,), record["leads"]
    terms = LeadTerms(
        array(leads["potential"], "fc", points, count, count),
        array(leads["mass"], "f", points, count, mesh.dim),
        array(leads["vector_potential"], "f", points, mesh.dim),
        array(leads["nonlinearity"], "f", points),
    )
    flux = array(record["flux"], "c", mesh.n_cells, mesh.dim, *each, functions)
    return dict(flux=flux, frequency=array(record["frequency"], "f"), open_sides=sides, leads=terms)


def decode_state(record: Record) -> State:
    mesh = decode_mesh(record["mesh"])
    cells, dim = mesh.n_cells, mesh.dim
    degree = whole(record["degree"], 1)
    shape = cells, comb(degree + dim, dim)
    names = checked_names(record.get("components"))
    each = () if names is None else (len(names),)
    kinds = "c" if np.iscomplexobj(record["coefficients"]) else "f"
    subdivision = decode_subdivision(record["subdivision"], mesh.topology)
    subdivision.sides = optional(decode_sides, record["sides"], dim, MOST_LAYER_CELLS)
    subdivision.paddings = decode_paddings(record, dim, MOST_LAYER_CELLS)
    modes = optional(lambda counts: tuple(whole(own, 0) for own in counts), record.get("modes"))
    kind: Callable[..., State] = State
    if "flux" in record:
        kind = partial(ScatteringState, **_decode_scattering(record, mesh, each, shape[1]))
    return kind(
        mesh,
        array(record["middle"], "f", cells, dim),
        array(record["frame"], "f", cells, dim, dim),
        array(record["coefficients"], kinds, cells, *each, shape[1]),
        degree,
        optional(array, record["gauge"], "f", *shape),
        Labels(named(record["labels"], str)),
        Discretisation(
            subdivision, degree, whole(record["parts"], 1), optional(float, record.get("tail")), modes
        ),
        optional(array, record.get("energy"), "fc"),
        names,
        None if names is None else array(record["adiabatic"], "f", cells, *each),
    )
