"""Bases as records: the built-in ones by their arguments, and users' own by their parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from .._tracing.arguments import count, number
from ..basis import Basis, EnergyWindow, FourierBessel, LocalStates, Modes, PlaneWaves, Polynomials, Product
from ..grid import Grid
from .archive import CannotLoad, Entry, Record, by_region, named, optional, pairs, whole
from .grids import decode_grid, encode_grid

# The name of each built-in basis in a file. A subclass may have other functions, so it is not built in.
_BUILT_IN: dict[str, type[Basis]] = {
    "energy_window": EnergyWindow,
    "fourier_bessel": FourierBessel,
    "local_states": LocalStates,
    "modes": Modes,
    "plane_waves": PlaneWaves,
    "polynomials": Polynomials,
    "product": Product,
}
_NAMES = {kind: name for name, kind in _BUILT_IN.items()}
# The number of functions bounds every count of a basis but these two, which have a fixed limit. In 1D a
# window's directions add no functions.
_FIXED_LIMITS = {"directions": 2**16, "parts": 2**16}


def encode_basis(basis: Basis | Grid) -> Record:
    if isinstance(basis, Grid):
        return encode_grid(basis)
    if type(basis) not in _NAMES:
        parameters = pairs(_parameters(basis))
        return dict(type="custom", name=type(basis).__name__, parameters=parameters, options=_options(basis))

    def encoded(value: object) -> Entry:
        if isinstance(value, tuple):
            return [encode_basis(item) if isinstance(item, Basis) else item for item in value]
        return by_region(value) if isinstance(value, Mapping) else value

    return {"type": _NAMES[type(basis)]} | {name: encoded(value) for name, value in _arguments(basis).items()}


def decode_basis(record: Record, supplied: Sequence[Basis], most: float = np.inf) -> Any:
    """The basis, or the grid, of a record.

    Args:
        supplied: Instances of the user's own bases, since a file holds no code.
        most: A limit on every count in the record, so that a damaged one cannot ask for huge arrays.
    """
    if record["type"] == "grid":
        return decode_grid(record)
    if record["type"] == "custom":
        return _decode_custom(record, supplied)
    if (kind := _BUILT_IN.get(record["type"])) is None:
        raise CannotLoad(f"its basis has the unknown type {record['type']!r:.40}. Upgrade trefftz-jax.")

    def decoded(value: Entry, most: float) -> Any:
        match value:
            case dict():
                return decode_basis(value, supplied, most)
            case list([list(), *_]):
                return named(value, lambda item: decoded(item, most))
            case list():
                return [decoded(item, most) for item in value]
            case int():
                return whole(value, 0, most)
            case np.ndarray() if value.dtype.kind in "iu":
                whole(int(value.max()), 0, most)
        return value

    arguments = {
        name: decoded(value, _FIXED_LIMITS.get(name, most))
        for name, value in record.items()
        if name != "type"
    }
    return _from_arguments(kind, arguments)


def _arguments(basis: Basis) -> dict[str, Any]:
    """What is saved of a built-in basis: counts, words, arrays, dicts of arrays, and other bases."""
    if isinstance(basis, Polynomials):
        options = {"energies": basis.energies, "parts": basis.requested_parts}
        given = {name: value for name, value in options.items() if value is not None}
        return {"degree": basis.given_degree, "carrier": basis.carrier} | given
    if isinstance(basis, Product):
        axis = {"potential_axis": basis.potential_axis} if basis.potential_axis else {}
        return {"factors": basis.factors, "cut": basis.cut} | axis
    if isinstance(basis, EnergyWindow) and basis.low is None:
        return {"energies": basis.energies, "directions": basis.directions}
    return {field.name: getattr(basis, field.name) for field in fields(basis) if field.name[0] != "_"}


def _from_arguments(kind: type[Basis], arguments: dict[str, Any]) -> Basis:
    """The inverse of `_arguments`."""
    if kind is Polynomials:
        parts = arguments.pop("parts", None)
        return Polynomials(**arguments).with_fields(requested_parts=parts and count(parts, "parts"))
    if kind is Product:
        # Given a cut, the constructor would sort the waves again, and might swap equal ones.
        uncut = Product(*arguments["factors"], potential_axis=arguments.get("potential_axis", 0))
        return uncut.with_fields(cut=optional(float, arguments["cut"]))
    if issubclass(kind, EnergyWindow):
        if "energies" in arguments:
            return kind.at(**arguments)
        # Tuning may have moved `high` below `low`, which the constructor would refuse.
        high = number(arguments["high"], "high", real=True)
        return kind(**arguments | {"high": arguments["low"]}).with_fields(high=high)
    return kind(**arguments)


def _parameters(basis: Basis) -> dict[str, ArrayLike]:
    """The arrays and floats of a user's basis, by their paths."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(basis)
        if _is_parameter(leaf)
    }


def _is_parameter(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float | complex)


def _options(basis: Basis) -> list[list]:
    """The fields of a user's basis that are integers, booleans or strings, as pairs of name and value."""
    values = {field.name: getattr(basis, field.name) for field in fields(basis)}
    return [[name, value] for name, value in values.items() if type(value) in (int, bool, str)]


def _decode_custom(record: Record, supplied: Sequence[Basis]) -> Basis:
    """The supplied basis that fits the record, with the saved parameters in place of its own."""
    name, saved, options = record["name"], named(record["parameters"]), dict(record["options"])
    shapes = {path: value.shape for path, value in saved.items()}
    offered = [f for basis in supplied for f in (basis.factors if type(basis) is Product else [basis])]
    for basis in sorted(offered, key=lambda basis: type(basis).__name__ != name):
        own = _parameters(basis)
        fits = {path: np.shape(v) for path, v in own.items()} == shapes and dict(_options(basis)) == options
        if fits and encode_basis(basis)["type"] == "custom":
            leaves, structure = jax.tree.flatten(basis)
            values = (saved[path] if eqx.is_array(v) else saved[path].item() for path, v in own.items())
            leaves = [next(values) if _is_parameter(leaf) else leaf for leaf in leaves]
            return jax.tree.unflatten(structure, leaves).with_fields()
    wanted = [f"{key}={value!r}" for key, value in options.items()]
    wanted += [f"{path} of shape {shape}" for path, shape in shapes.items()]
    raise CannotLoad(
        f"it uses a basis of your own, {name}({', '.join(wanted)}), and a file holds no code. "
        + ("The basis that you passed has other fields. " if supplied else "")
        + f"Pass one like it: load(path, basis={name}(…)). It will be given the saved parameters."
    )
