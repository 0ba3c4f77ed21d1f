"""Functions of a problem as records of their samples: V, g and A, which may change, and the mass."""

from collections.abc import Callable
from math import prod

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray

from ..mesh import Mesh
from ..mesh.quadrature import cell_rule, gauss
from ..problem import Function, Problem, Sampled
from ..problem.coefficients import Potential
from .archive import Record, array, optional, require
from .placeholders import SampledHistory, SampledOnBoxes, SampledPotential

# Parts of V(x, t) under this share of the largest are round-off.
_NEGLIGIBLE = 1e-15
# The limit that a file is checked against for the Gauss points along the edge of a box.
_MOST_IN_BOX = 100


TermEncoder = Callable[[Potential, str], Record | list]
"""Makes the record of a scalar function of a problem, given the name of its term, such as "potential"."""


def is_table(given: object) -> bool:
    """Whether a term is a table, which holds no code and so can be saved as it is."""
    return isinstance(given, Function) and type(given.held.value) in (Sampled, SampledOnBoxes)


def on_cells(problem: Problem, order: int, time_order: int, edges: Float[NDArray, "slabs 2"]) -> TermEncoder:
    """A sampler that uses the cells of the problem's own mesh, and the slabs between the `edges`.

    It takes `order` Gauss points per axis on each piece of each cell, and `time_order` in each slab.
    """
    mesh = problem.mesh
    cells = np.arange(mesh.n_cells)

    def encode_term(term: Potential, name: str) -> Record:
        corners, orders = mesh.patches(), (order,) * mesh.dim
        points = cell_rule(corners, orders).points
        times = edges[:, :1] + np.diff(edges) * gauss(time_order)[0]
        values = term.through(points, cells, times) if term.is_timed else term.at(points, cells)
        values = values if values.imag.any() else values.real
        values = values.reshape(*values.shape[:-2], *corners.shape[:2], *orders)
        return {"corners": corners} | (_compressed(values, edges) if term.is_timed else {"values": values})

    return encode_term


def _compressed(values: Inexact[NDArray, "slabs times ..."], edges: Float[NDArray, "slabs 2"]) -> Record:
    """Samples in the slabs between the `edges`, as a sum of products of a function of space and one of time.

    Most V need two or three terms.
    """
    samples = values.reshape(prod(values.shape[:2]), -1)
    # The spare pieces that pad a cell may lie on a singular point. Each point's samples are scaled to unit
    # size, so that a high wall does not hide the changes elsewhere.
    samples = np.nan_to_num(samples, posinf=0, neginf=0)
    scales = abs(samples).max(0)
    scaled = samples / np.where(scales == 0, 1, scales)
    in_time, sizes, in_space = np.linalg.svd(scaled, full_matrices=False)
    rank = max(1, (sizes > _NEGLIGIBLE * sizes[0]).sum())
    return {
        "values": (in_space[:rank] * scales).reshape(rank, *values.shape[2:]),
        "edges": edges,
        "factors": (in_time[:, :rank] * sizes[:rank]).reshape(*values.shape[:2], rank),
    }


def encode_table(table: Sampled) -> Record:
    if isinstance(table, SampledOnBoxes):
        return {"boxes": list(table.axes), "values": table.values, "factors": table.factors}
    degree = None if table.is_limited else table.degree
    return {"nodes": list(table.axes), "values": table.values, "degree": degree}


def _decode_boxes(record: Record, dim: int) -> SampledOnBoxes:
    edges = [array(own, "f", None) for own in record["boxes"]]
    values = array(record["values"], "fc", *[None] * (1 + dim))
    factors = optional(array, record["factors"], "fc", len(values), None)
    counts = values.shape[1:] + (() if factors is None else factors.shape[1:])
    rising = all(len(own) > 1 and (np.diff(own) > 0).all() for own in edges)
    require(rising and len(edges) == len(counts) and values.size, "a function's boxes are wrong")
    table = SampledOnBoxes(values, edges, factors)
    fits = (count in (1, (table.degree + 1) * (len(own) - 1)) for count, own in zip(counts, edges))
    require(all(fits) and table.degree < _MOST_IN_BOX, "a function's samples do not suit its boxes")
    return table


def decode_samples(record: Record, mesh: Mesh) -> Sampled | SampledPotential | SampledHistory:
    if "boxes" in record:
        return _decode_boxes(record, mesh.dim)
    if "nodes" in record:
        return Sampled(record["values"], *record["nodes"], degree=record["degree"])
    corners = array(
        record["corners"], "f", mesh.n_cells, None, mesh.topology.curves.shape[1] ** mesh.dim, mesh.dim
    )
    shape = *corners.shape[:2], *record["values"].shape[-1:] * mesh.dim
    if "edges" not in record:
        return SampledPotential(mesh, corners, array(record["values"], "fc", *shape))
    values = array(record["values"], "fc", None, *shape)
    edges = array(record["edges"], "f", None, 2)
    require(len(edges) and (np.diff(edges) > 0).all(), "the potential's slabs are wrong")
    factors = array(record["factors"], "fc", len(edges), None, len(values))
    return SampledHistory(mesh, corners, edges, np.moveaxis(np.tensordot(factors, values, 1), 1, -1))  # type: ignore[arg-type]
