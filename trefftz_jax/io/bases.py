"""Bases as records: the built-in ones by their arguments, and users' own by their parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..basis import Basis, Product
from ..grid import Grid
from .archive import Record, Refusal, by_region, named, pairs, whole
from .grids import decode_grid, encode_grid

# No count is larger, unless the number of functions bounds it.
_LARGEST = 2**16


def encode_basis(basis: Basis | Grid) -> Record:
    if isinstance(basis, Grid):
        return encode_grid(basis)
    # A subclass may have other functions, so only the exact types count as built in.
    if type(basis) not in _built_in().values():
        parameters = pairs(_parameters(basis))
        return dict(type="custom", name=type(basis).__name__, parameters=parameters, options=_options(basis))

    def encoded(value: Any) -> Any:
        if isinstance(value, tuple):
            return [encode_basis(item) if isinstance(item, Basis) else item for item in value]
        return by_region(value) if isinstance(value, Mapping) else value

    return dict(type=basis._saved_as, **{name: encoded(value) for name, value in basis._arguments().items()})


def decode_basis(record: Record, supplied: Sequence[Basis], most: float = np.inf) -> Any:
    """`supplied` are the user's own bases. No count may exceed `most`, since counts become array sizes."""
    if record["type"] == "grid":
        return decode_grid(record)
    if record["type"] == "custom":
        return _custom(record, supplied)
    if (kind := _built_in().get(record["type"])) is None:
        raise Refusal(f"its basis has the unknown type {record['type']!r:.40}. Upgrade trefftz-jax.")

    def decoded(value: Any, most: float) -> Any:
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

    limits = dict.fromkeys(kind._shapeless, _LARGEST)
    arguments = {
        name: decoded(value, limits.get(name, most)) for name, value in record.items() if name != "type"
    }
    return kind._from_arguments(**arguments)


def _built_in() -> dict[str, type[Basis]]:
    kinds = [kind for parent in Basis.__subclasses__() for kind in (parent, *parent.__subclasses__())]
    return {kind._saved_as: kind for kind in kinds if "_saved_as" in vars(kind)}


def _parameters(basis: Basis) -> dict[str, Any]:
    """The arrays and floats of a user's basis, by their paths."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(basis)
        if _is_parameter(leaf)
    }


def _is_parameter(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float | complex)


def _options(basis: Basis) -> list[list]:
    """Its fields that are counts, switches or words."""
    values = {field.name: getattr(basis, field.name) for field in fields(basis)}
    return [[name, value] for name, value in values.items() if type(value) in (int, bool, str)]


def _custom(record: Record, supplied: Sequence[Basis]) -> Basis:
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
    raise Refusal(
        f"it uses a basis of your own, {name}({', '.join(wanted)}), and a file holds no code. "
        + ("The basis that you passed has other fields. " if supplied else "")
        + f"Pass one like it: load(path, basis={name}(…)). It will be given the saved parameters."
    )
