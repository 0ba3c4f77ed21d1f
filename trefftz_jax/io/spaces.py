"""A run's `Space` as a record: what the basis was told of each kind of cell, and the transforms."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Num
from numpy.typing import NDArray

from .._tracing import AnyArray, Held, on_host, program
from ..basis import Basis, Cell, PlaneWaves, Polynomials, Product
from ..basis.differences import Differences
from ..basis.embedded import Embedded, terms_of
from ..basis.full_space import FullPolynomialSpace
from ..basis.protocol import Prepared, Profile, active_functions
from ..dg.domain import Domain
from ..dg.sharing import Classes, factors
from ..dg.space import Space
from ..solution import SlabRun
from .archive import Entry, Record, array, indices, optional, require, widened
from .bases import decode_basis, encode_basis
from .format_1 import Propagator


def encode_space(run: SlabRun, order: Int[NDArray, " cells"]) -> Record:
    """`order` lists the domain's cells as the file numbers them."""
    space = run.space
    cells = space.cells
    transforms = list(space.transforms)
    start = _start(space.prepared)
    record = {
        "basis": encode_basis(space.basis.value),
        "kind": space.classes.of[order],
        **{name: getattr(cells, name) for name in ("potential", "a", "radius", "stretch", "label")},
        **({} if cells.a_along is None else {"a_along": cells.a_along}),
        "profile": cells.profile and {name: getattr(cells.profile, name) for name in Profile._fields[:3]},
        "differences": _differences(space.basis.value, space.prepared),
        "transforms": transforms if start is None else [start @ np.asarray(transforms[0])],
    }
    embedded = space.prepared.cell if isinstance(space.prepared, FullPolynomialSpace) else space.prepared
    if isinstance(embedded, Embedded):
        arrays = {name: value for name, value in embedded._asdict().items() if value is not None}
        return record | {"profile": None, "embedded": arrays}
    return record


def decode_space(
    record: Record,
    domain: Domain,
    place: Int[NDArray, " cells"],
    durations: Float[NDArray, " lengths"],
    supplied: Sequence[Basis],
) -> Space:
    """`place` holds the file's number for each of the domain's cells."""
    count, dim = len(record["a"]), domain.dim
    of = indices(record["kind"], count, len(place))[place]
    classes = Classes(of)
    kinds = of[classes.first]

    def column(entry: Entry, types: str, *shape: int | None) -> Num[AnyArray, "kinds ..."]:
        return widened(array(entry, types, count, *shape)[kinds])

    transforms = [
        array(m, "c", len(durations), count, *m.shape[-1:] * 2)[:, kinds] for m in record["transforms"]
    ]
    is_full_space = not transforms and "embedded" in record
    sizes = [m.shape[-1] for m in transforms or [record["embedded"]["start"]]]
    basis = decode_basis(record["basis"], supplied, max(sizes))
    basis.label_cells(domain.problem.mesh.topology)
    labels = column(record["label"], "i")

    def profile(entry: Record) -> Profile:
        weights = column(entry["weights"], "f", None)
        q = weights.shape[1]
        samples = column(entry["points"], "f", q, dim), weights, column(entry["potential"], "fc", q)
        return Profile(*samples, active_functions(basis, labels, dim, 0))  # type: ignore[arg-type]

    cells = Cell(
        potential=column(record["potential"], "fc"),
        a=column(record["a"], "f"),
        radius=column(record["radius"], "f", dim),
        duration=None,  # type: ignore[arg-type]
        hbar=domain.problem.hbar * np.ones(len(kinds)),
        stretch=column(record["stretch"], "fc", dim),
        label=labels,
        profile=optional(profile, record["profile"]),
        a_along=column(record["a_along"], "f", dim) if "a_along" in record else None,
    )
    split = len(transforms) > 1 or (isinstance(basis, Product) and dim == 1 and domain.is_grid)
    require(is_full_space or len(transforms) == (dim if split else 1), "the transforms do not suit the basis")
    require(not split or domain.is_grid, "the transforms do not suit the mesh")

    if "embedded" in record:
        prepared = _decode_embedded(record["embedded"], basis, (len(durations), count), dim, is_full_space)
        prepared = jax.tree.map(
            lambda a: a[:, kinds], FullPolynomialSpace(prepared) if is_full_space else prepared
        )
        return Space(Held(basis), cells, prepared, tuple(transforms), classes, split)

    differences = [
        None if small is None else array(small, "b", len(durations), count)[:, kinds]
        for small in record["differences"]
    ]
    prepared = on_host(_prepare(Held(basis), cells, durations, differences, quick=True))
    if (start := _start(prepared)) is not None:
        transforms = [np.linalg.solve(start, transforms[0])]
    return Space(Held(basis), cells, prepared, tuple(transforms), classes, split)


def _decode_embedded(
    record: Record, basis: Basis, lead: tuple[int, int], dim: int, is_full_space: bool
) -> Embedded:
    """Embedded polynomials are saved in full, since the basis of a null space depends on the machine."""
    require(type(basis) is Polynomials, "only polynomials can be embedded")
    assert isinstance(basis, Polynomials)
    terms = terms_of(dim, basis.degree, basis.carrier is not None)
    n = len(terms.time) - len(terms.tests)
    shapes: tuple = (
        (),
        (dim,),
        (dim, dim),
        (dim,),
        (),
        (n, n),
        (n, n),
        (len(terms.time), 0 if is_full_space else n),
    )
    arrays = {
        name: widened(array(record[name], "fc", *lead, *shape))
        for name, shape in zip(Embedded._fields, (*shapes, (n,), (dim, n, n)))
        if name in record or name not in Embedded._field_defaults
    }
    require("gradient" in arrays or "gauge" not in arrays, "the polynomials have a gauge but no gradient")
    return Embedded(**arrays)


@program()
def _prepare(held: Held, cells: Cell, durations: Float[AnyArray, " lengths"], differences: list) -> Prepared:
    basis = held.value

    def of_cell(cell: Cell, differences: list) -> Prepared:
        if type(basis) is Polynomials and cell.profile is not None:
            return Propagator.on(cell, basis.degree, basis.carrier)
        if type(basis) is not Product:
            return _prepare_factor(basis, cell, *differences)
        return tuple(
            _prepare_factor(f, basis.along(cell, j), differences[j]) for j, f in enumerate(basis.factors)
        )

    def of_length(item: tuple) -> Prepared:
        return jax.vmap(of_cell)(cells._replace(duration=jnp.full(len(cells.a), item[0])), item[1])

    return jax.lax.map(of_length, (durations, differences))


def _prepare_factor(basis: Basis, cell: Cell, small: Bool[AnyArray, ""] | None) -> Prepared:
    """`basis.prepare`, except that the file says on which cells plane waves use divided differences.

    The basis decides that by a threshold. Round inputs can hit it exactly, and then round-off would decide.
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


def _differences(basis: Basis, prepared: Prepared) -> list:
    """For each factor, on which lengths of slab and kinds of cell it has divided differences."""
    return [
        own.small if type(factor) is PlaneWaves and isinstance(own, Differences) else None
        for factor, own, _ in factors.prepared(basis, prepared, type(basis) is Product)
    ]


def _start(prepared: Prepared) -> Float[NDArray, "lengths kinds n n"] | None:
    """The Legendre coefficients of a `Propagator`'s functions at the slab's centre.

    They come from a QR factorisation, whose signs and last digits depend on the machine. The file's
    transforms include them, and so start from the Legendre polynomials themselves.
    """
    return np.asarray(prepared.start) if isinstance(prepared, Propagator) else None
