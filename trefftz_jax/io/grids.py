"""Grids, and runs along their axes, as records."""

import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.typing import NDArray

from .._tracing import AnyArray, on_host, replaced
from ..dg.padding import FOLLOWABLE
from ..grid import Calibration, CellAxis, End, Equation, Grid, Lines, WaveAxis
from ..grid.axis import Axis
from ..grid.fields import TABLE_TIMES, Constant, Field, Tabulated, clear_of_edges, field_of
from ..grid.gauge import Gauge
from ..grid.kinds import equation_type
from ..grid.motion import Motion
from ..grid.replay import checkpoints
from ..grid.schemes import SCHEMES
from ..grid.split import Split
from ..march.reference import with_reference
from ..mesh import Mesh
from ..problem import Problem
from ..problem.functions import as_built
from ..solution import CoupledGridRun, GridRun, Tally
from .archive import Entry, Record, array, indices, named, optional, pairs, require, whole
from .clocks import decode_clock, encode_clock
from .meshes import decode_mesh, encode_mesh
from .panels import on_panels
from .problems import decode_problem, encode_problem, refuse_changed

_KINDS = "dirichlet", "neumann", "robin", "periodic", "open"
# Limits that a file is checked against: the nodes of an axis, the samples for each node, and the nodes of a
# cell.
_MOST_NODES = 2**24
_MOST_PARTS = 2**14
_MOST_IN_CELL = 200
# A field that changes in time is sampled in batches of about this many numbers. Changes below the share
# `_NEGLIGIBLE` of the largest are round-off.
_BATCH = 2**21
_NEGLIGIBLE = 1e-13


def encode_grid(grid: Grid) -> Record:
    return {
        "type": "grid",
        "mesh": encode_mesh(Mesh.from_topology(grid.topology)),
        "axes": list(map(_encode_axis, grid.axes)),
        "lines": [{name: np.array(value) for name, value in lines._asdict().items()} for lines in grid.lines],
        "scheme": grid.scheme,
        "halvings": grid.halvings,
        "degree": grid.degree,
        "calibration": np.array(grid.calibration),
        "components": list(grid.components),
        "joint": list(grid.joint),
    }


def _encode_axis(axis: Axis) -> Record:
    if isinstance(axis, CellAxis):
        ends = [end._asdict() | {"followed": list(end.followed)} for end in axis.ends]
        return dict(type="cells", parts=axis.parts, edges=axis.edges, counts=axis.counts, ends=ends)
    assert isinstance(axis, WaveAxis)
    record = dict(type="waves", parts=axis.parts, ends=np.array([axis.low, axis.high]), count=axis.count)
    return record | dict(standing=axis.standing, cut=list(axis.cut), centre=axis.centre)


def decode_grid(record: Record) -> Grid:
    topology = decode_mesh(record["mesh"]).topology
    axes = tuple(map(_decode_axis, record["axes"]))
    require(len(axes) == len(record["lines"]) == topology.dim, "its grid does not suit its mesh")
    require(record["scheme"] in SCHEMES and record["degree"] in (1, 3), "its scheme is unknown")

    def lines(own: Record, size: int) -> Lines:
        starts = indices(own["starts"], size, None)
        anchors = indices(own["anchors"], size, len(starts))
        return Lines(tuple(starts.tolist()), tuple(anchors.tolist()), int(indices(own["centre"], size)))

    return Grid(
        topology,
        axes,
        tuple(lines(own, axis.size) for own, axis in zip(record["lines"], axes)),
        record["scheme"],
        whole(record["halvings"], 0, 60),
        record["degree"],
        Calibration(*array(record["calibration"], "f", len(Calibration._fields)).tolist()),
        tuple(whole(count, 1, _MOST_NODES) for count in record.get("components", [])[:1]),
        tuple(whole(axis, 0, topology.dim - 1) for axis in record.get("joint", [])),
    )


def _decode_axis(record: Record) -> WaveAxis | CellAxis:
    parts = whole(record["parts"], 1, _MOST_PARTS)
    if record["type"] == "waves":
        low, high = array(record["ends"], "f", 2).tolist()
        require(low < high, "an axis runs backwards")
        before, after = map(bool, record["cut"])
        count, centre = whole(record["count"], 1, _MOST_NODES), whole(record["centre"], -(2**50), 2**50)
        return WaveAxis(parts, low, high, count, bool(record["standing"]), (before, after), centre)
    counts = indices(record["counts"], _MOST_IN_CELL, None)
    edges = array(record["edges"], "f", len(counts) + 1)
    require((np.diff(edges) > 0).all() and counts.all(), "an axis has empty cells")

    def end(own: Record) -> End:
        terms = {name.partition("[")[0] for name in own["followed"]}
        require(own["kind"] in _KINDS and terms <= {*FOLLOWABLE, "spin_orbit"}, "an axis has an unknown end")
        padding, layer, continued = (
            whole(own[name], 0, len(counts)) for name in ("padding", "layer", "continued")
        )
        return End(own["kind"], padding, layer, tuple(own["followed"]), continued)

    low, high = map(end, record["ends"])
    return CellAxis(parts, edges, counts, (low, high))


def encode_grid_run(run: GridRun) -> Record:
    boundary = on_host(list(run.problem.boundary.items()))  # in the user's order, which a pytree loses
    run = as_built(on_host(run)).on_moved_grid()
    problem = replaced(run.problem, boundary=dict(boundary))
    equation, clock, grid = run.equation, run.clock, run.grid
    if (
        isinstance(equation.potential, Constant)
        and problem.potential_term.varies
        and run.occupation is not None
    ):
        refuse_changed(
            field_of(problem.potential, problem.hbar, equation.motion).at(np.zeros(())),
            equation.potential.values,
        )
    slabs = np.arange(clock.schedule.steps) if run.slabs is None else np.unique(run.slabs)
    edges = clock.edge(slabs[:, None] + np.arange(2))
    return {
        "problem": encode_problem(problem, on_panels(problem, grid, clock), float(run.tally.peak)),
        "time": encode_clock(clock),
        "grid": encode_grid(grid),
        "equation": {
            "a": equation.a,
            "impedances": equation.impedances,
            "potential": _encode_field(equation.potential, edges),
            "source": optional(_encode_field, equation.source, edges),
            "nonlinearity": g.values
            if isinstance(g := equation.nonlinearity, Constant)
            else optional(_encode_field, g, edges),
            "gauges": equation.gauges and [gauge._asdict() for gauge in equation.gauges],
            "line_integrals": equation.line_integrals
            and [_encode_field(own, edges) for own in equation.line_integrals],
            "lines": [equation.split.lines[j] for j in grid.with_cells],
            "repeated": equation.split.repeated,
        },
        "slabs": run.slabs,
        "stride": run.stride,
        "states": run.coefficients,
        "end": run.end,
        "losses": run.tally.losses,
        "peak": run.tally.peak,
        "outflow": pairs(dict(zip(grid.topology.boundaries, np.asarray(run.tally.outflow).T))),
    }


def _encode_field(field: Field, edges: Float[NDArray, "slabs 2"]) -> Record:
    if isinstance(field, Constant):
        return {"values": field.values}
    if not isinstance(field, Tabulated):
        field = _tabulated(field, edges)
    return {"edges": field.edges, "factors": field.factors, "shapes": field.shapes}


def _tabulated(field: Field, edges: Float[NDArray, "slabs 2"]) -> Tabulated:
    """A field that changes, as a short sum of shapes in space times factors in time.

    The first shape is its value at the first time. The others are an orthonormal basis of its changes, which
    is extended batch by batch to bound the memory.
    """
    times = (edges[:, :1] + np.diff(edges) * clear_of_edges(TABLE_TIMES)).ravel()
    first = field.at(times[:1])[0]
    shapes = np.zeros((0, first.size), first.dtype)
    factors, largest = [], 0.0
    for batch in np.array_split(times, min(len(times), -(-len(times) * first.size // _BATCH))):
        changes = np.nan_to_num((field.at(batch) - first).reshape(len(batch), -1))
        largest = max(largest, np.linalg.norm(changes, axis=1).max())
        for _ in range(2):
            rest = changes - changes @ shapes.conj().T @ shapes
            if np.linalg.norm(rest, axis=1).max() > _NEGLIGIBLE * largest:
                _, sizes, directions = np.linalg.svd(rest, full_matrices=False)
                shapes = np.linalg.qr(np.vstack([shapes, directions[sizes > _NEGLIGIBLE * largest]]).T)[0].T
        factors.append(changes @ shapes.conj().T)
    filled = np.vstack([np.pad(own, ((0, 0), (0, len(shapes) - own.shape[1]))) for own in factors])
    filled = np.column_stack([np.ones(len(times)), filled]).reshape(len(edges), len(TABLE_TIMES), -1)
    return Tabulated(edges, filled, np.vstack([first.ravel(), shapes]).reshape(-1, *first.shape))


def decode_grid_run(record: Record) -> GridRun:
    clock, grid = decode_clock(record["time"]), decode_grid(record["grid"])
    problem = with_reference(decode_problem(record["problem"]), clock)
    require(problem.mesh.topology == grid.topology, "its grid is for another mesh")
    require(problem.value_shape == grid.components, "its grid is for other components")
    steps = clock.schedule.steps
    slabs: Int[AnyArray, " slabs"] | None = optional(indices, record["slabs"], steps, None)
    require(slabs is None or slabs[-1] == steps - 1, "the last slab is missing")
    stride = whole(record["stride"], 1, 4 * steps)
    rows = len(checkpoints(clock.schedule, stride) if slabs is None else slabs)
    outflow = named(record["outflow"], lambda flow: array(flow, "f", *grid.components))
    flows = np.array([outflow[name] for name in grid.topology.boundaries]).T.reshape(*grid.components, -1)
    tally: tuple = array(record["losses"], "f", 1), np.zeros(()), flows, array(record["peak"], "f")
    return (CoupledGridRun if grid.components else GridRun)(
        problem=problem,
        clock=clock,
        coefficients=array(
            record["states"], "c", rows, len(grid.method.splittings), *grid.components, *grid.shape
        ),
        slabs=slabs,
        tally=Tally(*tally),
        equation=_decode_equation(record["equation"], grid, problem),
        end=array(record["end"], "c", *grid.components, *grid.shape),
        occupation=None,
        stride=stride,
    )


def _decode_equation(record: Record, grid: Grid, problem: Problem) -> Equation:
    def at_nodes(value: Entry, leading: int = 0, longer: int | None = None) -> Inexact[NDArray, "..."]:
        """A field on the grid's nodes, checked. Along the axis `longer` it has one more value."""
        values = array(value, "fc", *[None] * (leading + grid.rank))
        shape = [size + (j == longer) for j, size in enumerate(grid.shape)]
        fits = all(n in (1, m) for n, m in zip(values.shape[-grid.dim :], shape))
        fits &= all(values.shape[leading] in (1, n, n * n) for n in grid.components)
        require(fits, "a field misses its grid")
        return values

    def field(own: Record, longer: int | None = None) -> Field:
        if "values" in own:
            return Constant(at_nodes(own["values"]))
        edges, shapes = array(own["edges"], "f", None, 2), at_nodes(own["shapes"], 1, longer)
        return Tabulated(
            edges, array(own["factors"], "fc", len(edges), len(TABLE_TIMES), len(shapes)), shapes
        )

    def by_length(value: Entry) -> Inexact[NDArray, "lengths ..."]:
        return array(value, "fc", *[None] * (1 + (grid.rank if grid.with_cells else grid.dim)))

    gauges = record["gauges"] and tuple(
        Gauge(at_nodes(own["factor"]), optional(at_nodes, own["mean"])) for own in record["gauges"]
    )
    lines = dict(zip(grid.with_cells, map(by_length, record["lines"]), strict=True))
    g = record["nonlinearity"]
    integrals = record.get("line_integrals")
    return equation_type(grid)(
        motion=Motion(grid, {}),
        a=_decode_masses(record["a"], grid),
        impedances=array(record["impedances"], "fc", *grid.components, grid.dim, 2),
        bloch=problem.bloch,
        potential=field(record["potential"]),
        source=optional(field, record["source"]),
        nonlinearity=None if g is None else field(g if isinstance(g, dict) else {"values": g}),
        response=problem.density_response,
        gauges=gauges,
        line_integrals=integrals and tuple(field(own, j) for j, own in enumerate(integrals)),
        split=Split(lines, by_length(record["repeated"])),
        spin_orbit=problem.spin_orbit,
    )


def _decode_masses(values: Entry, grid: Grid) -> Float[NDArray, "*components #d #nodes"]:
    """The values of ħ/2m. For a scalar problem a file may list one value, or one for each cell in 1D."""
    if np.ndim(values) == 1:
        values = (values[grid.axes[0].cell_of] if len(values) > 1 else values)[None]  # type: ignore[attr-defined]
    values = array(values, "f", *grid.components, None, None)
    require(
        values.shape[-2] in (1, grid.dim) and values.shape[-1] in (1, grid.size), "its masses miss its grid"
    )
    return values
