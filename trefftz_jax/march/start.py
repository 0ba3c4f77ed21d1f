"""The initial state of a march on cells, from a function or from the end of an earlier run on any mesh."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace, replaced, staged, summed, take
from ..basis.legendre import legendre_table
from ..dg import form, norms
from ..dg.domain import Domain
from ..mesh import Topology
from ..mesh.locate import find_cells
from ..mesh.overlay import overlay
from ..mesh.quadrature import cell_rule, parts_for
from ..solution import Run, SlabRun

if TYPE_CHECKING:
    from .slab_stepper import SlabStepper

_overlay = lru_cache(maxsize=4)(overlay)
# Two meshes count as one domain if they overlap by this share. Meshes of one curved domain differ by thin
# slivers, whose effect the residual includes.
_LEAST_OVERLAP = 0.98
# The overlap of curved meshes is measured with about this many points.
_OVERLAP_SAMPLES = 2**16

# Cells as a `Slab` lays them out, their quadrature points, and ψ at those.
_TiledCells = Int[NDArray, "tiles size"]
_TiledPoints = Float[AnyArray, "tiles size q d"]
_TiledValues = Complex[AnyArray, "tiles size q"]


class Start(NamedTuple):
    """ψ at t0, in the form that the first slab needs.

    Usually that is just its values at the quadrature points. But an earlier solution on another mesh has
    jumps inside the new cells, so it is integrated over the intersections of the old and the new cells.

    Attributes:
        samples: ψ at the quadrature points. After integrating over intersections, these are the values of its
            projection on each cell's polynomials, or zeros if `load` holds the result instead.
        load: After integrating over intersections, what is added to the first slab's right-hand side.
        losses: In that case, a function from the first slab's coefficients to each cell's share of residual²
            from the jump at t0.
    """

    samples: _TiledValues
    load: Complex[AnyArray, "rows n"] | None = None
    losses: Callable[[Complex[AnyArray, "cells n"]], Float[AnyArray, " cells"]] | None = None


def check_same_domain(new: Topology, old: Topology) -> None:
    """Raise an error unless the two meshes cover the same domain."""
    if new == old:
        return
    if new.is_curved or old.is_curved:
        x, weights = cell_rule(new.patches(), (2, 2), parts_for(_OVERLAP_SAMPLES, new.n_cells, 2, 2))
        shared = weights.ravel() @ (find_cells(old, x.reshape(-1, 2)) >= 0)
    else:
        corners = _overlay(new, old)[2]
        shared = cell_rule(corners[:, None], (2,) * new.dim).weights.sum() if len(corners) else 0.0
    measures = new.volumes.sum(), old.volumes.sum()
    if shared < _LEAST_OVERLAP * max(measures):
        raise ValueError(
            f"The initial solution's mesh has measure {measures[1]:g} and this one {measures[0]:g}, and they "
            f"share {shared:g}. Use a mesh of the same domain, or pass a function of the coordinates."
        )


def start_of(stepper: "SlabStepper", earlier: Run | None) -> Start:
    """The initial state on the stepper's cells: the end of the `earlier` run, or else the problem's own."""
    domain = stepper.domain
    cells, points = stepper.plan.sharing.on_cells(domain, stepper.offsets)
    if earlier is None:
        return Start(_from_function(domain, cells, points))
    if not isinstance(earlier, SlabRun) or not _have_intersections(domain, earlier.domain):
        return Start(earlier.end_at(points.reshape(-1, domain.dim)).reshape(points.shape[:-1]))
    if _same_cells(domain.topology, earlier.domain.topology):
        values = earlier.in_cells(cells.ravel(), points.reshape(-1, *points.shape[2:]), None)
        return Start(values.reshape(points.shape[:-1]))
    return _on_intersections(stepper, earlier, cells, points)


def _have_intersections(new: Domain, old: Domain) -> bool:
    """Whether the intersections of the old and the new cells can be used.

    Those of moved cells would change shape with the points, and those of curved cells would be curved.
    """
    is_curved = new.topology.is_curved or old.topology.is_curved
    return not (new.moved or old.moved or (is_curved and not _same_cells(new.topology, old.topology)))


def _from_function(domain: Domain, cells: _TiledCells, points: _TiledPoints) -> _TiledValues:
    if domain.layer is None:
        return domain.problem.initial_at(points) + 0j
    # The function need not be defined in the layer, so it is not called there.
    xp = namespace(points)
    inside = domain.physical[cells][..., None]
    values = domain.problem.initial_at(xp.where(inside[..., None], points, domain.centres[domain.inside[0]]))
    return namespace(values).where(inside, values, 0j)


def _same_cells(a: Topology, b: Topology) -> bool:
    return all(np.array_equal(getattr(a, name), getattr(b, name)) for name in ("points", "cells", "curves"))


def _on_intersections(
    stepper: "SlabStepper", earlier: SlabRun, sampled: _TiledCells, points: _TiledPoints
) -> Start:
    """Integrate the earlier run over the intersections of its cells with the new ones.

    `points` are the quadrature points of the `sampled` cells.
    """
    domain = stepper.domain
    cells, old_cells, corners = _overlay(domain.topology, earlier.domain.topology)
    order = max(*stepper.plan.orders.space, *earlier.orders.space) + 1
    x, weights = cell_rule(staged(corners[:, None]), (order,) * domain.dim)
    below = earlier.in_cells(old_cells, x, None)[..., 0]
    offsets = x - take(domain.centres, cells)[:, None]
    length_class = stepper.clock.length_class(0)
    bottom = -stepper.clock.durations[length_class] / 2

    def losses(first: Complex[AnyArray, "cells n"]) -> Float[AnyArray, " cells"]:
        run = replaced(stepper.template(), coefficients=first[None], slabs=np.zeros(1, int))
        above = run.in_cells(cells, x, stepper.clock.t0)
        pieces = (weights * norms.between_slabs(above[..., 0] - below)).sum(1)
        return summed(pieces, cells, domain.topology.n_cells)

    rows = stepper.plan.solver.rows
    if (domain.dim == 1 or domain.is_grid) and not domain.problem.iterated_terms:
        samples = _projected(
            domain, stepper.plan.orders.space, (cells, offsets, weights * below), sampled, points
        )
        return Start(samples, np.zeros((rows, stepper.space.width), complex), losses)
    product = stepper.space.integrate(offsets, cells, length_class, bottom, weights * below)
    return Start(np.zeros(points.shape[:-1], complex), summed(form.upwind(product), cells, rows), losses)


def _projected(
    domain: Domain, orders: tuple[int, ...], pieces: tuple, sampled: _TiledCells, points: _TiledPoints
) -> _TiledValues:
    """Project ψ on each box's polynomials of the rule's `orders`, and evaluate that at the rule's `points`.

    A basis of nearly dependent waves carries amplified round-off, which cancels only at the points on which
    it was made orthonormal. A load that is integrated at any other points would be wrong by about 1e-4.

    `pieces` describes the intersections: the new cell of each, the offsets of its quadrature points from that
    cell's centre, and ψ times the weights at those points.
    """
    cells, offsets, weighted = pieces
    radii, axes = domain.topology.extents, "ijk"[: domain.dim]

    def legendre(xi: Float[AnyArray, "pieces q d"]) -> list[Float[AnyArray, "pieces q n"]]:
        return [
            legendre_table(xi[..., [j]], n - 1) * np.sqrt(2 * np.arange(n) + 1) for j, n in enumerate(orders)
        ]

    einsum, factors = (
        partial(namespace(weighted, points).einsum, optimize="greedy"),
        ",".join("pq" + a for a in axes),
    )
    moments = einsum(f"pq,{factors}->p{axes}", weighted, *legendre(offsets / radii[cells, None]))
    moments = summed(moments, cells, len(radii))
    own = sampled.ravel()
    xi = (points.reshape(len(own), -1, domain.dim) - take(domain.centres, own)[:, None]) / radii[own, None]
    values = einsum(f"p{axes},{factors}->pq", take(moments, own), *legendre(xi))
    return (values / domain.topology.volumes[own, None]).reshape(points.shape[:-1])
