"""A whole solution as a record: its runs, status, series and automatic choices."""

from collections import namedtuple
from collections.abc import Callable, Sequence
from dataclasses import fields

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._tracing import replaced
from ..adapt import Chosen
from ..basis import Basis
from ..march.backward import mirrored_solution
from ..problem.feed import Feed
from ..solution import ComponentRun, GridRun, MirroredRun, Run, Solution, Status
from ..solution.coupled_slab_run import RunOnCells
from ..stationary import ScatteringState
from .archive import CannotLoad, Entry, Record, array, optional, pairs, require, whole
from .bases import decode_basis, encode_basis
from .grids import decode_grid_run, encode_grid_run
from .problems import decode_flux, encode_flux
from .runs import decode_run, diameters, encode_run
from .settings import decode_counts, decode_steps, encode_counts, encode_steps
from .states import decode_state, encode_state


def encode_solution(solution: Solution) -> Record:
    if isinstance(solution.runs[-1], MirroredRun):
        return encode_solution(mirrored_solution(solution)) | {"backward": True}
    solution.status.raise_for_bad_input()  # bad input gets through `jit`, but `load` would refuse it
    return {
        "series": _encode_series(solution.series),
        "status": solution.status.raised,
        "runs": list(map(_encode_any_run, solution.runs)),
        "automatic": optional(_encode_choice, solution.chosen, solution.runs[-1]),
    }


def decode_solution(record: Record, supplied: Sequence[Basis]) -> Solution:
    flags = {field.name: np.bool_(field.name in record["status"]) for field in fields(Status)}
    if unknown := set(record["status"]) - set(flags):
        raise CannotLoad(f"its status has the unknown flags {sorted(unknown)!r:.60}. Upgrade trefftz-jax.")
    runs = tuple(_decode_any_run(run, supplied) for run in record["runs"])
    require(runs, "it has no runs")
    choice = optional(_decode_choice, record["automatic"], runs[-1], supplied)
    status, series = Status(**jax.device_put(flags)), _decode_series(record["series"])
    solution = Solution(runs=runs, status=status, series=series, chosen=choice)  # type: ignore[call-arg]
    return mirrored_solution(solution) if record.get("backward") else solution


def _encode_any_run(run: Run) -> Record:
    if isinstance(run, ComponentRun):
        return {"component": run.index, "of": _encode_any_run(run.whole)}
    assert isinstance(run, GridRun | RunOnCells)
    if isinstance(run, GridRun):
        return encode_grid_run(run)
    if (feed := run.problem.feed) is None:
        return encode_run(run)
    assert isinstance(feed.state, ScatteringState)
    return encode_run(run) | {"feed": {"state": encode_state(feed.state), "origin": feed.origin}}


def _decode_any_run(record: Record, supplied: Sequence[Basis]) -> Run:
    if "component" in record:
        run = _decode_any_run(record["of"], supplied)
        return run.component(whole(record["component"], 0, len(run.components) - 1))
    run = decode_grid_run(record) if "grid" in record else decode_run(record, supplied)
    if "feed" not in record:
        return run
    state = decode_state(record["feed"]["state"])
    assert isinstance(state, ScatteringState)
    feed = Feed(state, array(record["feed"]["origin"], "f"))
    return replaced(run, problem=replaced(run.problem, feed=feed))


def _encode_series(node: PyTree) -> Entry:
    if node is None or eqx.is_array(node):
        return node
    if isinstance(node, dict) and all(type(key) in (str, int, float, bool) for key in node):
        return {"dict": pairs(node, _encode_series)}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return {"named": pairs(dict(zip(node._fields, node)), _encode_series), "name": type(node).__name__}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encode_series(item) for item in node]}
    raise TypeError(
        f"The series holds {node!r:.60}, but a result file takes only arrays in lists, tuples and dicts "
        "whose keys are text or numbers. Record those, or save dataclasses.replace(sol, series=…)."
    )


def _decode_series(node: Entry) -> PyTree:
    match node:
        case {"dict": items}:
            return {key: _decode_series(value) for key, value in items}
        case {"named": items, "name": name}:
            kind: Callable[..., tuple] = namedtuple(name, [key for key, _ in items], rename=True)  # type: ignore[misc]
            return kind(*(_decode_series(value) for _, value in items))
        case {"list": items}:
            return [_decode_series(item) for item in items]
        case {"tuple": items}:
            return tuple(map(_decode_series, items))
    return optional(jax.device_put, node)


def _encode_choice(choice: Chosen, last: Run) -> Record:
    settings = choice.settings()
    record = {"estimate": np.asarray(choice.estimate, float), "basis": encode_basis(settings["basis"])}
    if not isinstance(last, RunOnCells):
        return record | {"steps": encode_steps(settings["steps"])}
    return record | {"flux": encode_flux(settings["flux"], diameters(last))} | encode_counts(settings)


def _decode_choice(record: Record, last: Run, supplied: Sequence[Basis]) -> Chosen:
    settings = {"steps": decode_steps(record["steps"]), "basis": decode_basis(record["basis"], supplied)}
    if isinstance(last, RunOnCells):
        settings |= decode_counts(record, last.problem.mesh.topology) | {"flux": decode_flux(record["flux"])}
    return Chosen(settings, float(array(record["estimate"], "f")))
