"""The state below the first slab: a function, or the end of an earlier run on any mesh."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import NDArray

from .assembly.domain import Domain
from .assembly.faces import square
from .assembly.orders import Orders
from .mesh import Topology
from .mesh.locate import locate
from .mesh.overlay import overlay
from .quadrature import cell_rule
from .run import Run

_overlay = lru_cache(maxsize=4)(overlay)


class Start(NamedTuple):
    """ψ at t0 as the first slab meets it.

    Where the cells' own rule can integrate it, that is `samples`. An earlier solution on other cells
    jumps within these, so it gives its `load` and the first `jump` from the cells' intersections.
    """

    samples: Complex[Array, "tiles size q"]
    load: Complex[Array, "cells n"] | None = None
    jump: Callable[[Complex[Array, "cells n"]], Float[Array, " cells"]] | None = None


def check_same_domain(new: Topology, old: Topology) -> None:
    """Raise unless the two meshes cover the same domain."""
    if new == old:
        return
    corners = _overlay(new, old)[2]
    shared = cell_rule(corners[:, None], (2,) * new.dim)[1].sum() if len(corners) else 0.0
    measures = new.volumes.sum(), old.volumes.sum()
    # Two meshes of one curved domain differ by slivers, which the residual accounts for.
    if shared < 0.98 * max(measures):
        raise ValueError(
            f"The initial solution's mesh has measure {measures[1]:g} and this one {measures[0]:g}, and they "
            f"share {shared:g}. Use a mesh of the same domain, or pass a function of the coordinates."
        )


def start_of(
    domain: Domain,
    tiled: NDArray,
    points: Float[Array, "tiles size q d"],
    earlier: Run | None,
    blank: Callable[[Any], Run],
    shape: tuple,
) -> Start:
    """`points` is the rule on the cells `tiled`. `blank(coefficients)` is the first slab, of that `shape`."""
    if earlier is None:
        if domain.layer is None:
            return Start(domain.problem.initial.at(points) + 0j)
        # The function need not be defined in the layer, so it is not called there.
        inside, safe = domain.physical[tiled][..., None], domain.centres[domain.inside[0]]
        return Start(
            jnp.where(inside, domain.problem.initial.at(jnp.where(inside[..., None], points, safe)), 0j)
        )

    old = earlier.domain
    if domain.moved or old.moved:
        # Intersections would change shape with the points, so these meshes meet point by point.
        flat = points.reshape(-1, domain.dim)
        cells = locate(old.mesh, flat)
        values = jnp.where(cells < 0, 0, earlier.at(flat, None, cells=jnp.maximum(cells, 0))[:, 0])
        return Start(values.reshape(points.shape[:-1]))
    a, b = domain.topology, old.topology
    if np.array_equal(a.points, b.points) and np.array_equal(a.cells, b.cells):
        values = earlier.in_cells(tiled.ravel(), points.reshape(-1, *points.shape[2:]), None)
        return Start(values.reshape(points.shape[:-1]))

    cells, old_cells, corners = _overlay(a, b)
    orders: Orders = blank(None).orders
    order = max(*orders.space, *earlier.orders.space) + 1
    x, weights = cell_rule(jax.lax.optimization_barrier(corners[:, None]), (order,) * domain.dim)
    below = earlier.in_cells(old_cells, x, None)[..., 0]

    def above(coefficients: Array) -> Array:
        run = blank(coefficients)
        return run.in_cells(cells, x, run.clock.t0)[..., 0]

    def jump(coefficients: Array) -> Array:
        return jax.ops.segment_sum(
            (weights * square(above(coefficients) - below)).sum(1) / 2, cells, a.n_cells
        )

    load = jax.vjp(above, jnp.zeros(shape, below.dtype))[1](weights * below.conj())[0].conj()
    return Start(jnp.zeros(points.shape[:-1], below.dtype), 1j * load, jump)
