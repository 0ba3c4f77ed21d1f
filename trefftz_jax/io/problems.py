"""Problems and fluxes as records."""

from typing import Any

import numpy as np
from jax.tree_util import Partial
from numpy.typing import NDArray

from .._tracing import Held
from ..problem import Condition, Dirichlet, Flux, Function, Neumann, Nonlinear, Open, Problem, Robin
from ..problem.coefficients import Potential
from ..problem.nonlinear import DensityTable
from .archive import Record, array, by_region, named, optional, pairs, require
from .meshes import decode_mesh, encode_mesh
from .samples import Sampler, decode_samples
from .stand_ins import Unsaved, tabulated

_FUNCTION = "function"


def encode_problem(problem: Problem, sampler: Sampler, probability: float) -> Record:
    """V, g and A are kept as the `sampler`'s records of them, where they are functions.

    The f of a `Nonlinear` is kept as a table, for the densities that so much `probability` can have.
    """

    def encode_term(term: Potential, name: str) -> Any:
        return sampler.term(term, name) if term.varies else by_region(term.given)

    record = {
        "mesh": encode_mesh(problem.mesh),
        "initial": _encode_data(problem.initial),
        "potential": encode_term(problem._potential, "potential"),
        "boundary": pairs(problem.boundary, _encode_condition),
        "mass": by_region(problem.mass),
        "hbar": problem.hbar,
    }
    if problem.source is not None:
        record["source"] = _encode_data(problem.source)
    if isinstance(problem.nonlinearity, Nonlinear):
        table = problem.nonlinearity._response.tabulated(
            (probability or 1.0) / problem.mesh._topology.volumes.sum()
        ).f
        assert isinstance(table, DensityTable)
        record["nonlinear"] = {"lowest": table.lowest, "spacing": table.spacing, "values": table.values}
    elif problem.nonlinearity is not None:
        record["nonlinearity"] = encode_term(problem._nonlinearity, "nonlinearity")
    if problem.vector_potential is not None:
        record["vector_potential"] = list(map(sampler.component, range(problem.mesh.dim)))
        record["charge"] = problem.charge
    if problem.bloch is not None:
        record["bloch"] = problem.bloch
    if problem.labels:
        record["labels"] = pairs(problem.labels, str)
    return record


def refuse_changed(now: NDArray, then: NDArray) -> None:
    """A potential is sampled when it is saved, so it must still give what the solve saw."""
    if not abs(now - then).max() <= np.finfo(then.dtype).eps ** 0.6 * abs(then).max():
        raise ValueError(
            "The potential function no longer gives the values that were solved with, so ψ cannot be "
            "saved. A variable that it reads has changed, as a loop's does. Set that back, or bind it "
            "when you make the function: jax.tree_util.Partial(V, value)."
        )


def decode_problem(record: Record) -> Problem:
    mesh, potential, initial = decode_mesh(record["mesh"]), record["potential"], record["initial"]
    source, field = record.get("source"), record.get("vector_potential")

    def term(entry: Any) -> Any:
        if isinstance(entry, list):
            return named(entry, term)
        return decode_samples(entry, mesh) if isinstance(entry, dict) else np.asarray(entry)

    problem = Problem(
        mesh,
        _blank if initial is None or _is_function(initial) else initial,
        term(potential),
        named(record["boundary"], _decode_condition),
        mass=by_region(record["mass"]),
        hbar=record["hbar"],
        source=_blank if _is_function(source) else source,
        nonlinearity=optional(_decode_nonlinear, record.get("nonlinear"))
        or optional(term, record.get("nonlinearity")),
        vector_potential=field and [decode_samples(component, mesh) for component in field],
        charge=record.get("charge", 1.0),
        bloch=record.get("bloch"),
        labels=named(record.get("labels", []), str),
    )

    # The constructor tries every function out, so those that must raise go in after it.
    data = {f"The boundary data {name!r}": condition.g for name, condition in problem.boundary.items()}
    for role, function in (
        data | {"The initial state": problem.initial, "The source": problem.source}
    ).items():
        if function is not None and function.held.value is _blank:
            object.__setattr__(function, "held", Held(Unsaved(role)))
            object.__setattr__(function, "recipe", None)
    if initial is None:
        object.__setattr__(problem, "initial", None)
    return problem


def _decode_nonlinear(record: Record) -> Nonlinear:
    table = DensityTable(
        array(record["lowest"], "f"), array(record["spacing"], "f"), array(record["values"], "fc", None)
    )
    require(len(table.values) > 5 and table.spacing > 0, "the table of its nonlinearity is wrong")
    return Nonlinear(table)


def _blank(*arguments: Any) -> float:
    return np.nan


def _is_function(entry: Any) -> bool:
    return isinstance(entry, str) and entry == _FUNCTION


def _encode_data(data: Any) -> Any:
    if not isinstance(data, Function):
        return None
    return data.held.value if data.is_constant else _FUNCTION


def _encode_condition(condition: Any) -> Record:
    if type(condition) is Open:
        lead = {"lead": True} if condition.lead else {}
        return {"type": "open", "band": condition.band, "wavenumber": condition.wavenumber, **lead}
    g = 0.0 if condition.g is None else _encode_data(condition.g)
    if type(condition) is Robin:
        return {"type": "robin", "g": g, "theta": condition.theta}
    if type(condition) not in (Dirichlet, Neumann):
        raise TypeError(f"A result file cannot hold the boundary condition {type(condition).__name__}.")
    return {"type": "dirichlet" if type(condition) is Dirichlet else "neumann", "g": g}


def _decode_condition(record: Record) -> Condition:
    if record["type"] == "open":
        return Open(lead=record.get("lead", False), band=record["band"], wavenumber=record["wavenumber"])
    g = _blank if _is_function(record["g"]) else record["g"]
    if record["type"] == "robin":
        return Robin(record["theta"], g)
    return {"dirichlet": Dirichlet, "neumann": Neumann}[record["type"]](g)


def encode_flux(flux: Flux, diameters: NDArray | None = None) -> Record:
    """Functions of h are tabulated at the cells' `diameters`, if there are any."""

    def parameter(value: Any) -> Any:
        if not callable(value):
            return value
        if diameters is None or isinstance(getattr(value, "func", None), Unsaved):
            return _FUNCTION
        h = np.unique(diameters)
        return {"h": h, "values": np.broadcast_to(np.real(value(h)), h.shape) * 1.0}

    alpha, beta = parameter(flux.alpha), parameter(flux.beta)
    return {"alpha": alpha, "beta": beta, "delta": flux.delta, "wavenumber": flux.wavenumber}


def decode_flux(record: Record) -> Flux:
    def parameter(name: str) -> Any:
        entry = record[name]
        if isinstance(entry, dict):
            h = array(entry["h"], "f", None)
            require(len(h), "a table is empty")
            return Partial(tabulated, h, array(entry["values"], "f", len(h)))
        return Partial(Unsaved(f"The flux parameter {name}")) if _is_function(entry) else entry

    return Flux(parameter("alpha"), parameter("beta"), record["delta"], wavenumber=record["wavenumber"])
