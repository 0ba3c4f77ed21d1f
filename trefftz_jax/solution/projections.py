"""Overlaps of ψ with a state, and its Fourier transform.

The quadrature rule is refined until it also resolves the state or the plane waves.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import NDArray

from .._aliases import Times
from .._tracing import AnyArray, concrete, eagerly, in_blocks, is_traced, namespace
from ..dg.norms import square
from ..exceptions import ResolutionWarning, warn
from ..mesh.quadrature import gauss, order_for, parts_for
from .run import PsiValues, SpatialFunction, When

if TYPE_CHECKING:
    from .slab_run import SlabRun

# In 1D, 2D and 3D: the most points at which a concrete state is sampled, and the fixed number for a traced
# one.
_MOST_STATE_POINTS = 2**18, 2**21, 2**22
_TRACED_STATE_POINTS = 2**10, 2**15, 2**18
# The rule is refined until ∫state² changes by less than `_AGREEMENT`, relative to ∫|state|². If the finest
# rule still changes it by more than `_WARNING_LEVEL`, there is a warning.
_AGREEMENT = 1e-9
_WARNING_LEVEL = 1e-4
# Plane waves are integrated to this many digits, on at most this many points.
_DIGITS = 11
_MOST_POINTS = 2**25
# About this many values of plane waves are held at once.
_BATCH = 2**21

SampledState = tuple[Inexact[AnyArray, "... q"], Float[AnyArray, "... q"]]
"""A state's values at the points of a rule, and their weights. The points of a cell are on the last axis."""


def overlap(run: "SlabRun", t: When, state: SpatialFunction) -> Complex[AnyArray, "*t"]:
    """∫ conj(state) ψ."""
    mesh = run.problem.mesh

    def sampled(parts: int) -> SampledState:
        x, weights = run.rule(parts)
        return state.at(x), weights

    parts = parts_for_state(sampled, run.rule_size, mesh.dim, is_traced((state, mesh)))
    conjugate = sampled(parts)[0].conj()
    return run.integrals(lambda values, _: conjugate * values[..., 0], t, parts=parts)


def parts_for_state(sampled: Callable[[int], SampledState], points: int, dim: int, traced: bool) -> int:
    """Into how many parts per axis a rule with this many `points` must be cut to integrate a state's square.

    `sampled(parts)` samples it on that rule. A `traced` state cannot be examined, so it gets a fixed rule.
    """
    if traced or points * 2**dim > _MOST_POINTS:
        return parts_for(_TRACED_STATE_POINTS[dim - 1], points, dim)

    def moments(parts: int) -> Inexact[NDArray, "2 ..."]:
        with eagerly():
            values, weights = map(np.asarray, sampled(parts))
        if not np.isfinite(values).all():
            raise ValueError("The state is NaN or infinite somewhere. Give one that covers the domain.")
        return (weights * np.stack([square(values), values**2])).sum(-1)

    parts = 1
    coarse = moments(parts)
    while True:
        fine = moments(2 * parts)
        size = fine[0].real.sum()
        change = abs(fine - coarse).reshape(2, -1).sum(1).max()
        if size and change <= _AGREEMENT * size:
            return parts
        parts, coarse = 2 * parts, fine
        if points * (2 * parts) ** dim > _MOST_STATE_POINTS[dim - 1]:
            break
    if change > _WARNING_LEVEL * size:
        message = (
            f"The state has a jump or a narrow feature, so the overlap is only right to {change / size:.0e}."
        )
        warn(ResolutionWarning(message + " Solve on a mesh that has nodes there."))
    return parts


def fourier(run: "SlabRun", t: When, k: Float[AnyArray, "p d"]) -> Complex[AnyArray, "*t p"]:
    """(2π)^(−d/2) ∫ exp(−ik·x) ψ for the wavevectors k, on the last axis.

    For a traced k, each cell is cut in two along every axis. The result is NaN where that does not resolve k.
    """
    dim = run.problem.mesh.dim
    size = namespace(k).sqrt((k**2).sum(-1))
    known = concrete(size)
    parts = 2 if known is None else _parts_for_waves(run, known.max())
    points, weights = run.rule(parts)

    def transform(values: PsiValues, _: Times) -> Complex[AnyArray, "*t p"]:
        weighted = weights * values[..., 0] / (2 * np.pi) ** (dim / 2)
        if dim > 1 and run.domain.is_grid:
            return _by_axes(run, weighted, k, parts)
        x = points.reshape(-1, dim)
        flat = weighted.reshape(-1, len(x))

        def against(some: Float[AnyArray, "some d"]) -> Complex[AnyArray, "some times"]:
            return namespace(some, x).exp(-1j * (some @ x.T)) @ flat.T

        return in_blocks(against, (k,), max(1, _BATCH // len(x))).T.reshape(*weighted.shape[:-2], -1)

    result = run.reduced(transform, t, parts=parts)
    if known is None:
        return namespace(result).where(_points_needed_ratio(run, size, parts) <= 1, result, np.nan)
    return result


def _points_needed_ratio(
    run: "SlabRun", wavenumber: Float[AnyArray, "*k"], parts: int
) -> Float[AnyArray, "*k"]:
    """The Gauss points that a part of a cell needs for ψ times a plane wave, divided by those that it has."""
    topology = run.problem.mesh.topology
    radius = (topology.diameters / 2 if topology.axes is None else topology.extents).max()
    order = min(run.fine_orders)
    # The rule is made for |ψ|², so ψ alone uses up half of its order.
    return (order_for(wavenumber * radius / parts, 0.0, 0, _DIGITS) + order / (2 * parts)) / order


def _parts_for_waves(run: "SlabRun", wavenumber: float) -> int:
    """Into how many parts per axis the cells must be cut to resolve plane waves up to `wavenumber`."""
    mesh = run.problem.mesh
    parts = 1
    with eagerly():
        while _points_needed_ratio(run, wavenumber, parts) > 1:
            parts += -(-parts // 4)
            if run.rule_size * parts**mesh.dim > _MOST_POINTS:
                refuse_wavenumber(wavenumber)
    return parts


def refuse_wavenumber(wavenumber: float) -> None:
    raise ValueError(
        f"k = {wavenumber:g} is far beyond any wave that this solution holds. Ask for smaller ones: k is a "
        "wavenumber, in the inverse of the mesh's unit."
    )


def _by_axes(
    run: "SlabRun", weighted: Complex[AnyArray, "*t cells q"], k: Float[AnyArray, "p d"], parts: int
) -> Complex[AnyArray, "*t p"]:
    """The transform on a tensor mesh, where each plane wave is a product and is summed one axis at a time."""
    axes = run.problem.mesh.topology.axes
    assert axes is not None
    lines = [
        nodes[:-1, None] + np.outer(np.diff(nodes), gauss(order, parts)[0])
        for nodes, order in zip(axes, run.fine_orders)
    ]
    lead = weighted.shape[:-2]
    cells, points = zip(*(line.shape for line in lines))
    # Reorder (times, cells…, points…) to (cells along x, points along x, cells along y, …, times).
    by_axis = 1 + np.arange(2 * len(axes)).reshape(2, -1).T.ravel()
    grid = weighted.reshape(-1, *cells, *points).transpose(*by_axis, 0).reshape(lines[0].size, -1)
    xp = namespace(grid, k)

    def against(some: Float[AnyArray, "some d"]) -> Complex[AnyArray, "some times"]:
        first, *others = (xp.exp(-1j * some[:, axis, None] * line.ravel()) for axis, line in enumerate(lines))
        result = first @ grid
        for waves in others:
            result = (waves[:, None] @ result.reshape(*waves.shape, -1))[:, 0]
        return result

    return in_blocks(against, (k,), max(1, _BATCH // grid.shape[1])).T.reshape(*lead, -1)
