"""Bases as records: the built-in ones by their arguments, and users' own by their parameters."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..basis import Basis, EnergyWindow, Modes, PlaneWaves, Polynomials, Product
from ..basis.bessel import FourierBessel
from .archive import Record, Refusal, by_region, named, optional, pairs, whole


def encode_basis(basis: Any) -> Record:
    # A subclass may have other functions, so only the exact types count as built in.
    kind = type(basis)
    if kind is PlaneWaves:
        vectors = optional(by_region, basis.wavevectors)
        return dict(type="plane_waves", p=basis.p, k=basis.k, angles=basis.angles, wavevectors=vectors)
    if kind is Polynomials:
        return dict(type="polynomials", degree=basis.degree, carrier=basis.carrier)
    if kind is EnergyWindow:
        names = "low", "high", "n", "directions", "spacing"
        return dict(type="energy_window", **{name: getattr(basis, name) for name in names})
    if kind is FourierBessel:
        return dict(type="fourier_bessel", k=basis.k, orders=list(basis.orders))
    if kind is Modes:
        return dict(type="modes", n=basis.n)
    if kind is Product:
        return dict(type="product", factors=[encode_basis(f) for f in basis.factors], cut=basis.cut)
    return dict(
        type="custom", name=kind.__name__, parameters=pairs(_parameters(basis)), options=_options(basis)
    )


def decode_basis(record: Record, supplied: Sequence[Basis], most: float = np.inf) -> Basis:
    """`supplied` are the user's own bases. No count may exceed `most`, since counts become array sizes."""

    def size(name: str) -> Any:
        return optional(whole, record[name], 1, most)

    match record["type"]:
        case "plane_waves":
            vectors = optional(by_region, record["wavevectors"])
            return PlaneWaves(size("p"), record["k"], record["angles"], wavevectors=vectors)
        case "polynomials":
            return Polynomials(size("degree"), record["carrier"])
        case "energy_window":
            # Tuning may have crossed the ends, which the constructor would refuse.
            low, high = (np.asarray(record[end], float) for end in ("low", "high"))
            directions = optional(whole, record["directions"], 2, 2**16)  # in 1D it adds no functions
            window = EnergyWindow(low, low, size("n"), directions=directions, spacing=record["spacing"])
            return _amended(window, high=high)
        case "fourier_bessel":
            return FourierBessel(k=record["k"], orders=[whole(order, 0, most) for order in record["orders"]])
        case "modes":
            return Modes(size("n"))
        case "product":
            # Given a cut, the constructor would sort the waves again, and might swap equal ones.
            factors = [decode_basis(f, supplied, most) for f in record["factors"]]
            return _amended(Product(*factors), cut=optional(float, record["cut"]))
        case "custom":
            return _custom(record, supplied)
    raise Refusal(f"its basis has the unknown type {record['type']!r:.40}. Upgrade trefftz-jax.")


def _amended(basis: Basis, **values: Any) -> Basis:
    """A basis that nobody holds yet, with fields set and its nominal values renewed."""
    for name, value in values.items():
        object.__setattr__(basis, name, value)
    Basis.__check_init__(basis)
    return basis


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
            return _amended(
                jax.tree.unflatten(structure, [next(values) if _is_parameter(v) else v for v in leaves])
            )
    wanted = [f"{key}={value!r}" for key, value in options.items()]
    wanted += [f"{path} of shape {shape}" for path, shape in shapes.items()]
    raise Refusal(
        f"it uses a basis of your own, {name}({', '.join(wanted)}), and a file holds no code. "
        + ("The basis that you passed has other fields. " if supplied else "")
        + f"Pass one like it: load(path, basis={name}(…)). It will be given the saved parameters."
    )
