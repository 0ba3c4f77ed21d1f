"""A run's local functions as a record: what the basis was told of each kind of cell, and the transforms."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ..assembly.domain import Domain
from ..assembly.layer import Layer
from ..assembly.orders import Orders
from ..assembly.plan import Classes
from ..assembly.space import Space, factors_of
from ..basis import Basis, Cell, PlaneWaves, Polynomials, Product
from ..basis.differences import Differences
from ..basis.product import along
from ..basis.protocol import Profile
from ..functions import Function, Held
from ..problem import Problem
from ..run import Run
from .archive import Record, array, indices, optional, require, widened
from .bases import decode_basis, encode_basis


class _Sampled(Classes):
    """Classes that keep the samples which they were loaded with, so that saving again changes nothing."""

    def __init__(self, of: NDArray, cells: Cell) -> None:
        super().__init__(of)
        self.cells = cells
        self.identify(self.of, *jax.tree.leaves(cells))


def encode_space(run: Run, order: NDArray) -> Record:
    """`order` lists the domain's cells as the file numbers them."""
    space, classes = run.space, run.space.classes
    if isinstance(classes, _Sampled):
        cells = classes.cells
    else:
        cells = _describe(run.problem, space.basis, run.layer, classes, run.orders)
    transforms, start = list(space.transforms), _start(space.basis.value, cells, space.prepared)
    return {
        "basis": encode_basis(space.basis.value),
        "kind": classes.of[order],
        **{name: getattr(cells, name) for name in ("potential", "a", "radius", "stretch", "label")},
        "profile": optional(Profile._asdict, cells.profile),
        "differences": _differences(space.basis.value, space.prepared),
        "transforms": transforms if start is None else [start @ np.asarray(transforms[0])],
    }


def decode_space(
    record: Record, domain: Domain, place: NDArray, durations: NDArray, supplied: Sequence[Basis]
) -> Space:
    """`place` holds the file's number for each of the domain's cells."""
    count, dim = len(record["a"]), domain.dim
    of = indices(record["kind"], count, len(place))[place]
    classes = Classes(of)
    kinds = of[classes.first]

    def column(entry: Any, types: str, *shape: int | None) -> Any:
        return widened(array(entry, types, count, *shape)[kinds])

    def profile(entry: Record) -> Profile:
        weights = column(entry["weights"], "f", None)
        q = weights.shape[1]
        return Profile(column(entry["points"], "f", q, dim), weights, column(entry["potential"], "fc", q))

    ones: Any = np.ones(len(kinds))
    cells = Cell(
        potential=column(record["potential"], "fc"),
        a=column(record["a"], "f"),
        radius=column(record["radius"], "f", dim),
        duration=ones,
        hbar=domain.problem.hbar * ones,
        stretch=column(record["stretch"], "fc", dim),
        label=column(record["label"], "i"),
        profile=optional(profile, record["profile"]),
    )
    transforms = [
        array(m, "c", len(durations), count, *m.shape[-1:] * 2)[:, kinds] for m in record["transforms"]
    ]
    basis = decode_basis(record["basis"], supplied, max(m.shape[-1] for m in transforms))
    basis._labels(domain.problem.mesh._topology)
    split = len(transforms) > 1 or (isinstance(basis, Product) and dim == 1 and _is_grid(domain))
    require(len(transforms) == (dim if split else 1), "the transforms do not suit the basis")
    require(not split or _is_grid(domain), "the transforms do not suit the mesh")

    differences = [
        None if small is None else array(small, "b", len(durations), count)[:, kinds]
        for small in record["differences"]
    ]
    prepared = _prepare(Held(basis), cells, durations, differences)
    if (start := _start(basis, cells, prepared)) is not None:
        transforms = [np.linalg.solve(start, transforms[0])]
    if isinstance(domain.problem.potential, Function):
        classes = _Sampled(of, cells)
    stretch = np.broadcast_to(cells.stretch, (len(durations), *cells.stretch.shape))
    return Space(
        Held(basis), prepared, jnp.asarray(stretch), jax.device_put(tuple(transforms)), classes, split
    )


def _is_grid(domain: Domain) -> bool:
    return domain.topology.axes is not None and not domain.moved


@partial(jax.jit, static_argnums=(2, 3, 4))
def _describe(problem: Problem, basis: Held, layer: Layer | None, classes: Classes, orders: Orders) -> Cell:
    return Domain(problem, layer).cells(classes.first, basis.value, 1.0, orders.space)


@jax.jit
def _prepare(held: Held, cells: Cell, durations: Any, differences: list) -> Any:
    basis = held.value

    def of_cell(cell: Cell, differences: list) -> Any:
        if type(basis) is not Product:
            return _prepare_factor(basis, cell, *differences)
        return tuple(_prepare_factor(f, along(cell, j), differences[j]) for j, f in enumerate(basis.factors))

    def of_length(item: tuple) -> Any:
        return jax.vmap(of_cell)(cells._replace(duration=jnp.full(len(cells.a), item[0])), item[1])

    return jax.lax.map(of_length, (durations, differences))


def _prepare_factor(basis: Basis, cell: Cell, small: Any) -> Any:
    """`basis.prepare`, but the file says where plane waves give way to their differences.

    The basis decides that by a threshold, which round numbers can hit exactly.
    """
    prepared = basis.prepare(cell)
    if type(basis) is not PlaneWaves:
        return prepared
    waves = prepared.waves if isinstance(prepared, Differences) else prepared
    if small is None:
        return waves
    k, radius = waves.k[:, 0], cell.radius[0]
    nodes, rate = (jnp.where(small, v, 0) for v in (k[jnp.argsort(abs(k))] * radius, cell.a / radius**2))
    return Differences(waves, small, nodes, radius, rate, cell.potential)


def _differences(basis: Any, prepared: Any) -> list:
    """For each factor, on which lengths of slab and kinds of cell it has divided differences."""
    return [
        own.small if type(factor) is PlaneWaves and isinstance(own, Differences) else None
        for factor, own, _ in factors_of(basis, prepared, type(basis) is Product)
    ]


def _start(basis: Basis, cells: Cell, prepared: Any) -> NDArray | None:
    """The Legendre coefficients of polynomials that follow a potential, at the slab's centre.

    They come from a QR factorisation, whose signs and last digits depend on the machine. The file's
    transforms include them, and so start from the Legendre polynomials themselves.
    """
    if type(basis) is not Polynomials or cells.profile is None:
        return None
    return np.asarray(prepared.series)[:, :, 0]
