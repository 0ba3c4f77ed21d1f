"""Improve a design by gradient descent on its energies, wavenumbers or carrier, and on its flux.

The constants are heuristics.
"""

from dataclasses import replace
from itertools import islice

import jax
import numpy as np

from .._tracing import namespace
from ..basis import Basis
from ..dg.orders import Orders
from ..march.checks import DIGITS
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from .descent import quasi_newton, stalled
from .design import Design
from .loss import Loss
from .parameters import AnyVector, default_wavenumber

# A parameter of size 1 moves the waves by this share of their range.
_WAVE_SCALE = 0.05
# The flux keeps αβ = ¼, and α stays within this factor of its default. Otherwise a weaker penalty would lower
# the residual without lowering the error.
_FLUX_RANGE = 3.0
# The descent may take this many predicted seconds. A value with its gradient costs as much as this many
# solves.
_PATIENCE = 40.0
_GRADIENT = 6
_ITERATIONS = 40

DesignPath = list[tuple[Design, float]]
"""Designs with their residuals."""


def polished(problem: Problem, whole: Clock, design: Design, enough: float) -> DesignPath:
    """The descent from a design that has a quadrature.

    It ends if it stalls, or the residual is small `enough`.
    """
    assert design.quadrature is not None
    iterations = min(_ITERATIONS, int(_PATIENCE / (2 * _GRADIENT * design.seconds)))
    if iterations < 2:
        return []
    problem = design.subdivision.of(problem)
    clock = design.clock(whole)
    wavenumber = default_wavenumber(problem, design.basis)
    leaves, structure = jax.tree.flatten(design.basis)
    scales = [_WAVE_SCALE * (np.ptp(leaf) or abs(leaf).max() or 1.0) for leaf in leaves]
    places = np.cumsum([1, *(leaf.size for leaf in leaves)])

    def build(x: AnyVector) -> tuple[Basis, Flux]:
        moves = (x[start:stop] for start, stop in zip(places, places[1:]))
        moved = [leaf + scale * move.reshape(leaf.shape) for leaf, scale, move in zip(leaves, scales, moves)]
        flux = Flux(wavenumber=wavenumber * _FLUX_RANGE ** namespace(x).tanh(x[0] / 2))
        return jax.tree.unflatten(structure, moved).with_fields(), flux

    # The descent has a slightly finer rule, so that the waves may move apart. They are checked afterwards.
    orders = Orders(tuple(n + 1 + n // 12 for n in design.quadrature.space), design.quadrature.time + 1)
    loss = Loss(problem, clock, build, orders, DIGITS, quick=design.seconds < 0.02)
    start = np.zeros(places[-1])
    path = [(start, loss.with_gradient(start, design.steps)[0])]
    if not np.isfinite(path[0][1]):
        return []
    floor = np.log(enough * loss.norm(start))
    for x, value in islice(quasi_newton(lambda y: loss.with_gradient(y, design.steps), start), iterations):
        path.append((x, value))
        if value < floor or stalled([value for _, value in path], 5, 0.02):
            break
    built = [(*build(x), value) for x, value in path]
    return [(replace(design, basis=basis, flux=flux), float(np.exp(value))) for basis, flux, value in built]
