"""Problems and fluxes as records."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Inexact
from numpy.typing import ArrayLike, NDArray

from .._tracing import Held, replaced
from ..problem import (
    Anisotropic,
    Condition,
    Dirichlet,
    Flux,
    Function,
    Neumann,
    Nonlinear,
    Open,
    Problem,
    Robin,
)
from ..problem.coefficients import Potential
from ..problem.components import entries
from ..problem.nonlinear import DensityTable
from .archive import Entry, Record, array, by_region, named, optional, pairs, require
from .meshes import decode_mesh, encode_mesh
from .placeholders import Unsaved, tabulated
from .samples import TermEncoder, decode_samples, is_table

_FUNCTION = "function"


def encode_problem(problem: Problem, sampler: TermEncoder, probability: float) -> Record:
    """The record of a problem. Where V, g, A or the mass is a function, the `sampler` makes its record.

    The f of a `Nonlinear` is saved as a table. Its range of densities follows from the total `probability`.
    """

    topology = problem.mesh.topology

    def encode_term(given: Any, name: str) -> Entry:
        term = Potential.of(given, topology, None)
        return sampler(term, name) if term.varies else by_region(given)

    def encode_mass(given: Any) -> Entry:
        if isinstance(given, Anisotropic):
            return {"axes": list(map(encode_mass, given.masses))}
        if not Potential.of(given, topology, None).varies or is_table(given):
            return encode_term(given, "mass")
        # The polynomials through samples of a rough mass might not stay positive.
        return {"logarithm": encode_term(_applied(jnp.log, given), "mass")}

    def encode_condition(condition: Condition) -> Record:
        each = [_encode_condition(condition.of_component(j)) for j in range(len(problem.scalar_parts))]
        return each[0] if problem.components is None else {"each": each}

    record = {
        "mesh": encode_mesh(problem.mesh),
        "initial": _encode_each(_encode_data, problem.initial_function),
        "potential": _encode_each(partial(encode_term, name="potential"), problem.potential),
        "boundary": pairs(problem.boundary, encode_condition),
        "mass": _encode_each(encode_mass, problem.mass),
        "hbar": problem.hbar,
    }
    if problem.components is not None:
        record["components"] = list(problem.components)
    if problem.spin_orbit is not None:
        record["spin_orbit"] = list(problem.spin_orbit)
    if problem.is_scalar_part:
        record["part"] = True
    if problem.source is not None:
        record["source"] = _encode_each(_encode_data, problem.source)
    if isinstance(problem.nonlinearity, Nonlinear):
        table = problem.nonlinearity.density_response.tabulated(
            (probability or 1.0) / problem.mesh.topology.volumes.sum()
        ).f
        assert isinstance(table, DensityTable)
        record["nonlinear"] = {"lowest": table.lowest, "spacing": table.spacing, "values": table.values}
    elif problem.nonlinearity is not None:
        record["nonlinearity"] = _encode_each(partial(encode_term, name="nonlinearity"), problem.nonlinearity)
    if problem.vector_potential is not None:
        record["vector_potential"] = [
            encode_term(own, "vector_potential") for own in problem.vector_potential.components
        ]
        record["charge"] = problem.charge
    if problem.bloch is not None:
        record["bloch"] = problem.bloch
    if problem.labels:
        record["labels"] = pairs(problem.labels, str)
    return record


def _encode_each(encode: Callable[[Any], Entry], term: Any) -> Entry:
    """The record of a term that may have an entry for each component."""
    return (
        {"each": [_encode_each(encode, own) for own in term]}
        if isinstance(term, tuple)
        else optional(encode, term)
    )


def _decode_each(decode: Callable[[Entry], Any], entry: Entry) -> Any:
    if isinstance(entry, dict) and "each" in entry:
        return [_decode_each(decode, own) for own in entry["each"]]
    return optional(decode, entry)


class _Composed(eqx.Module):
    outer: Callable = eqx.field(static=True)
    inner: Callable

    def __call__(self, *coordinates: ArrayLike) -> Inexact[Array, "..."]:
        return self.outer(self.inner(*coordinates))


def _applied(outer: Callable, given: Any) -> Any:
    """The function `outer` of a term that is given like a potential: a number, a function, or by region."""
    if isinstance(given, Mapping):
        return {region: _applied(outer, item) for region, item in given.items()}
    if isinstance(given, Function):
        return Function(_Composed(outer, given), given.arguments, given.name)
    return _Composed(outer, given) if callable(given) else np.asarray(outer(given))


def refuse_changed(now: Inexact[NDArray, "*samples"], then: Inexact[NDArray, "*samples"]) -> None:
    """Raise if V's samples differ from those of the solve. They can, since V is sampled anew to save it."""
    if not abs(now - then).max() <= np.finfo(then.dtype).eps ** 0.6 * abs(then).max():
        raise ValueError(
            "The potential function no longer gives the values that were solved with, so ψ cannot be "
            "saved. A variable that it reads has changed, as a loop's does. Set that back, or bind it "
            "when you make the function: jax.tree_util.Partial(V, value)."
        )


def decode_problem(record: Record) -> Problem:
    mesh, potential, initial = decode_mesh(record["mesh"]), record["potential"], record["initial"]
    source, field = record.get("source"), record.get("vector_potential")

    def term(entry: Entry) -> Any:
        if isinstance(entry, list):
            return named(entry, term)
        return decode_samples(entry, mesh) if isinstance(entry, dict) else np.asarray(entry)

    def mass(entry: Entry) -> Any:
        if isinstance(entry, dict) and "axes" in entry:
            return Anisotropic(*map(mass, entry["axes"]))
        is_logarithm = isinstance(entry, dict) and "logarithm" in entry
        return _applied(jnp.exp, term(entry["logarithm"])) if is_logarithm else term(entry)

    def data(entry: Entry) -> Callable | ArrayLike:
        return _missing if _is_function(entry) else entry

    problem = Problem(
        mesh,
        _missing if initial is None else _decode_each(data, initial),
        _decode_each(term, potential),
        named(record["boundary"], partial(_decode_each, _decode_condition)),
        mass=_decode_each(mass, record["mass"]),
        hbar=record["hbar"],
        source=_decode_each(data, source),
        nonlinearity=optional(_decode_nonlinear, record.get("nonlinear"))
        or _decode_each(term, record.get("nonlinearity")),
        vector_potential=field and [decode_samples(component, mesh) for component in field],
        charge=record.get("charge", 1.0),
        bloch=record.get("bloch"),
        labels=named(record.get("labels", []), str),
        components=record.get("components"),
        spin_orbit=record.get("spin_orbit"),
    )
    # The constructor calls every function to check it. So the placeholders, which raise when they are called,
    # are put in afterwards.
    roles = {f"The boundary data {name!r}": condition.g for name, condition in problem.boundary.items()}
    for role, given in (roles | {"The initial state": problem.initial, "The source": problem.source}).items():
        for function in entries(given).values():
            if function.held.value is _missing:
                object.__setattr__(function, "held", Held(Unsaved(role)))
                object.__setattr__(function, "recipe", None)
    return replaced(
        problem, initial=None if initial is None else problem.initial, is_scalar_part="part" in record
    )


def _decode_nonlinear(record: Record) -> Nonlinear:
    table = DensityTable(
        array(record["lowest"], "f"), array(record["spacing"], "f"), array(record["values"], "fc", None)
    )
    require(len(table.values) > 5 and table.spacing > 0, "the table of its nonlinearity is wrong")
    return Nonlinear(table)


def _missing(*arguments: object) -> float:
    return np.nan


def _is_function(entry: Entry) -> bool:
    return isinstance(entry, str) and entry == _FUNCTION


def _encode_data(data: object) -> Entry:
    if not isinstance(data, Function):
        return None
    return data.held.value if data.is_constant else _FUNCTION


def _encode_condition(condition: Condition) -> Record:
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
    g = _missing if _is_function(record["g"]) else record["g"]
    if record["type"] == "robin":
        return Robin(record["theta"], g)
    return {"dirichlet": Dirichlet, "neumann": Neumann}[record["type"]](g)


def encode_flux(flux: Flux, diameters: Float[NDArray, " cells"] | None = None) -> Record:
    """Functions of h are tabulated at the cells' `diameters`, if there are any."""

    def parameter(value: object) -> Entry:
        if not callable(value):
            return value
        if diameters is None or isinstance(getattr(value, "func", None), Unsaved):
            return _FUNCTION
        h = np.unique(diameters)
        return {"h": h, "values": np.broadcast_to(np.real(value(h)), h.shape) * 1.0}

    alpha, beta = parameter(flux.alpha), parameter(flux.beta)
    return {"alpha": alpha, "beta": beta, "delta": flux.delta, "wavenumber": flux.wavenumber}


def decode_flux(record: Record) -> Flux:
    def parameter(name: str) -> Callable | ArrayLike | None:
        entry = record[name]
        if isinstance(entry, dict):
            h = array(entry["h"], "f", None)
            require(len(h), "a table is empty")
            return Partial(tabulated, h, array(entry["values"], "f", len(h)))
        return Partial(Unsaved(f"The flux parameter {name}")) if _is_function(entry) else entry

    return Flux(parameter("alpha"), parameter("beta"), record["delta"], wavenumber=record["wavenumber"])
