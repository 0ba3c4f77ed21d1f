"""One run on cells as a record. The file numbers the mesh's cells first, and gives every cell's centre."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._tracing import AnyArray, Held, on_host, replaced
from ..basis import Basis
from ..dg.absorbing import Layer, Sides, layer_on
from ..dg.domain import Domain
from ..dg.inputs import sampled_potential
from ..dg.orders import Orders
from ..dg.padding import FOLLOWABLE, Padding, Paddings
from ..march.reference import instants, with_reference
from ..mesh import Topology, geometry
from ..solution import SlabRun, Tally
from ..solution.coupled_slab_run import CoupledSlabRun, RunOnCells, scalar_runs
from ..solution.gauged_run import run_type
from .archive import (
    CannotLoad,
    Entry,
    Record,
    array,
    indices,
    named,
    optional,
    pairs,
    require,
    whole,
    widened,
)
from .bases import decode_basis, encode_basis
from .clocks import decode_clock, encode_clock
from .placeholders import SampledHistory, SampledPotential
from .problems import decode_flux, decode_problem, encode_flux, encode_problem, refuse_changed
from .samples import on_cells
from .spaces import decode_space, encode_space

# A file lists ψ at one point of each cell, which `load` compares with what it rebuilds. These are that point
# in the unit cube and its time in the last slab, chosen so that no symmetry makes a function vanish there.
_PROBED, _PROBED_TIME = np.array([[0.31, 0.43, 0.59]]), 0.83
_MOST_POINTS = 10**4


def encode_run(run: RunOnCells) -> Record:
    """The record of a run. With components, the coefficients, outflow and probe have an axis for them."""
    boundary = on_host(list(run.problem.boundary.items()))  # in the user's order, which a pytree loses
    run = on_host(run)
    run = replaced(run, problem=replaced(run.problem, boundary=dict(boundary)))
    runs = scalar_runs(run)
    for own in runs:
        _check_potential(own)
    domain, tally, clock, basis = runs[0].domain, run.tally, run.clock, run.basis
    order = np.append(domain.inside, np.flatnonzero(~domain.physical))
    # A basis that takes V as constant may need a very fine rule, which V's samples do not.
    samples = max(run.orders.space) if basis.follows_potential else min(max(run.orders.space), 12)
    points = geometry.mapped(domain.mesh.patches()[order, 0], _PROBED[:, : domain.dim])[0]
    time = np.asarray(clock.t1 - (1 - _PROBED_TIME) * (clock.t1 - clock.edge(clock.schedule.steps - 1)))
    slabs = np.arange(clock.schedule.steps) if run.slabs is None else np.unique(run.slabs)
    if run.problem.field_is_timed:
        # The cells' functions depend on the static part of A, which is its mean over these times.
        slabs = np.union1d(slabs, clock.slab(instants(clock))[0])
    edges = clock.edge(slabs[:, None] + np.arange(2))
    spaces = [encode_space(own, order) for own in runs]
    values = np.stack([_probe(own, order, points, time) for own in runs], -1)
    return {
        "problem": encode_problem(
            run.problem, on_cells(run.problem, samples, run.orders.time + 2, edges), float(tally.peak)
        ),
        "flux": encode_flux(run.flux, diameters(run)),
        "quadrature": encode_orders(run.orders),
        "time": encode_clock(clock),
        "layer": optional(encode_sides, run.layer and run.layer.sides),
        **encode_paddings(run.layer.paddings if run.layer else ()),
        "centres": np.asarray(domain.centres)[order],
        **(
            {"space": spaces[0]}
            if isinstance(run, SlabRun)
            else {"basis": encode_basis(basis), "spaces": spaces}
        ),
        "slabs": run.slabs,
        "coefficients": np.asarray(run.coefficients)[:, order],
        "losses": tally.losses,
        "robin": tally.robin,
        "peak": tally.peak,
        "outflow": pairs(dict(zip(domain.topology.boundaries, np.asarray(tally.outflow).T))),
        "probe": {
            "points": points[:, 0],
            "time": time,
            "values": values.reshape(-1, *run.problem.value_shape),
        },
    }


def _check_potential(run: SlabRun) -> None:
    """Raise if the potential function does not give the values that the solve saw."""
    potential = run.problem.potential_term
    if all(isinstance(f.held.value, SampledPotential | SampledHistory) for f in potential.functions):
        return
    domain = run.domain
    cells = run.space.cells
    first = run.space.classes.first
    now, then = domain.potential(domain.centres[first], first), cells.potential
    if cells.profile is not None:
        parts = run.space.basis.value.profile_parts(domain.dim)
        now, then = sampled_potential(domain, first, run.orders.space, parts)[1], cells.profile.potential
    refuse_changed(now, np.asarray(then))


def decode_run(record: Record, supplied: Sequence[Basis]) -> RunOnCells:
    problem, clock = decode_problem(record["problem"]), decode_clock(record["time"])
    problem = with_reference(problem, clock)
    layer = None if record["layer"] is None else _decode_layer(record, problem.mesh.topology)
    domain, steps = Domain(problem, layer), clock.schedule.steps
    place = _match_cells(domain, record["centres"])
    slabs = optional(indices, record["slabs"], steps, None)
    require(slabs is None or slabs[-1] == steps - 1, "the last slab is missing")
    coefficients = array(
        record["coefficients"],
        "c",
        steps if slabs is None else len(slabs),
        len(place),
        *problem.value_shape,
        None,
    )
    outflow = named(record["outflow"], lambda flow: array(flow, "f", *problem.value_shape))
    tally: tuple = (
        array(record["losses"], "f", problem.mesh.n_cells),
        array(record["robin"], "f"),
        np.array([outflow[name] for name in domain.topology.boundaries]).reshape(-1, *problem.value_shape).T,
        array(record["peak"], "f"),
    )
    records = [record["space"]] if problem.components is None else record["spaces"]
    require(len(records) == len(problem.scalar_parts), "its components do not all have their functions")
    spaces = tuple(
        decode_space(own, Domain(part, layer), place, clock.durations, supplied)
        for own, part in zip(records, problem.scalar_parts)
    )
    shared: dict[str, Any] = dict(
        problem=problem,
        clock=clock,
        coefficients=coefficients if layer is None else coefficients[:, place],
        slabs=slabs,
        tally=Tally(*tally),
        flux=decode_flux(record["flux"]),
        layer=layer,
        orders=decode_orders(record["quadrature"], domain.dim),
    )
    run: RunOnCells
    if problem.components is None:
        run = run_type(problem)(**shared, space=spaces[0])
    else:
        run = CoupledSlabRun(**shared, given=Held(decode_basis(record["basis"], supplied)), spaces=spaces)
    saved = array(record["probe"]["values"], "c", len(place), *problem.value_shape)[place].reshape(
        len(place), -1
    )
    reproduced = all(_reproduces(*own, record["probe"], place) for own in zip(scalar_runs(run), saved.T))
    if not reproduced and _has_custom(records[0]["basis"]):
        raise CannotLoad(
            "the basis that you passed does not give the ψ that was saved. Pass one whose code is as it was."
        )
    require(reproduced, "its coefficients do not give the values of ψ that it lists")
    return run


def diameters(run: RunOnCells) -> Float[NDArray, " cells"]:
    """The diameter of every cell, those of an absorbing layer included."""
    return geometry.diameters(Domain(run.problem, run.layer).mesh.patches())


def encode_orders(orders: Orders) -> Record:
    return {"space": [int(n) for n in orders.space], "time": int(orders.time)}


def decode_orders(record: Record, dim: int) -> Orders:
    space = tuple(whole(n, 1, _MOST_POINTS) for n in record["space"])
    require(len(space) == dim, "the quadrature does not suit the mesh")
    return Orders(space, whole(record["time"], 1, _MOST_POINTS))


def encode_sides(sides: Sides) -> list[Record]:
    return [{"axis": axis, "sign": sign, "widths": np.array(widths)} for (axis, sign), widths in sides]


def decode_sides(sides: list[Record], dim: int, n_cells: int) -> Sides:
    def side(record: Record) -> tuple:
        widths = array(record["widths"], "f", None)
        require(0 < len(widths) < n_cells and record["sign"] in (-1, 1), "a layer is wrong")
        return (whole(record["axis"], 0, dim - 1), int(record["sign"])), tuple(widths.tolist())

    return tuple(map(side, sides))


def encode_paddings(paddings: Paddings) -> Record:
    """The entry "paddings", if there are any."""
    sides = [
        {
            "axis": axis,
            "sign": sign,
            **own._asdict(),
            "widths": np.array(own.widths, float),
            "followed": list(own.followed),
        }
        for (axis, sign), own in paddings
    ]
    return {"paddings": sides} if sides else {}


def decode_paddings(record: Record, dim: int, n_cells: int) -> Paddings:
    """The paddings of a record, which has none unless it has the entry "paddings"."""

    def side(own: Record) -> tuple:
        widths, followed = array(own["widths"], "f", None), tuple(own["followed"])
        is_known = own["sign"] in (-1, 1) and {name.partition("[")[0] for name in followed} <= set(FOLLOWABLE)
        require(is_known and len(widths) < n_cells, "a padding is wrong")
        padding = Padding(
            tuple(widths.tolist()),
            followed,
            float(own["reach"]),
            float(own["continued"]),
            float(own["inset"]),
        )
        return (whole(own["axis"], 0, dim - 1), int(own["sign"])), padding

    return tuple(map(side, record.get("paddings", ())))


def _decode_layer(record: Record, topology: Topology) -> Layer:
    limits = topology.dim, len(record["centres"])
    return layer_on(topology, decode_sides(record["layer"], *limits), decode_paddings(record, *limits))


def _match_cells(domain: Domain, centres: Entry) -> Int[NDArray, " cells"]:
    """The file's number for each of the domain's cells. A layer's cells are known by their centres."""
    own, count = np.asarray(domain.centres), len(domain.inside)
    centres, place = array(centres, "f", *own.shape), np.arange(len(own))
    place[domain.inside] = np.arange(count)
    if domain.layer is not None:
        place[~domain.physical] = count + KDTree(centres[count:]).query(own[~domain.physical])[1]
    slack = 1e-6 * (domain.topology.diameters + abs(own).max())
    require((abs(centres[place] - own).max(1) <= slack).all(), "its cells are not where their centres are")
    return place


def _has_custom(basis: Record) -> bool:
    return any(part["type"] == "custom" for part in basis.get("factors", [basis]))


def _probe(
    run: SlabRun, cells: Int[NDArray, " cells"], points: Float[NDArray, "cells 1 d"], time: Float[NDArray, ""]
) -> Complex[AnyArray, " cells"]:
    return run.in_cells(cells, points, time)[:, 0, 0]


def _reproduces(
    run: SlabRun, saved: Complex[NDArray, " cells"], probe: Record, place: Int[NDArray, " cells"]
) -> bool:
    """Whether a rebuilt run gives the `saved` values of ψ. A run that had overflowed always passes."""
    points = widened(array(probe["points"], "f", len(place), run.problem.mesh.dim))[place, None]
    time = widened(array(probe["time"], "f"))
    if not np.isfinite(saved).all():
        return True

    def psi(run: SlabRun) -> Complex[NDArray, " cells"]:
        return np.asarray(_probe(run, np.arange(len(place)), points, time))

    values, precision = psi(run), np.finfo(run.coefficients.dtype)
    excess = abs(values - saved).max() - precision.eps**0.4 * abs(saved).max() - precision.tiny**0.5
    # Nearly dependent functions amplify round-off, which differs from one machine to the next.
    return bool(excess <= 0 or excess <= abs(psi(_perturbed(run)) - values).max())


def _perturbed(run: SlabRun) -> SlabRun:
    """The run with noise in its transforms, well above round-off, to measure how sensitive ψ is to it."""
    noise = np.random.default_rng(0).normal
    transforms = tuple(m + m * noise(0, 300 * np.finfo(m.dtype).eps, m.shape) for m in run.space.transforms)
    return replaced(run, space=replaced(run.space, transforms=transforms))
