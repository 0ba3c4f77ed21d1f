"""The frequencies that the data holds, from the mean and the spread of its energy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._host import concrete
from ..assembly.domain import Domain
from ..clock import Clock
from ..functions import Function
from ..problem import Problem
from ..quadrature import cell_rule, gauss, parts_for


@dataclass(frozen=True)
class Band:
    """Frequencies are energies over ħ.

    Attributes:
        floor: The least potential.
        roots: The mean and the spread of √(ω − floor) over the initial state, if that is not zero.
        drives: The mean and the spread of ω for each boundary condition that has data.
        shares: The initial state's top wavenumber along each axis, over that in any direction.
    """

    floor: float
    roots: tuple[float, float] | None
    drives: tuple[tuple[float, float], ...]
    shares: NDArray

    def edges(self, amplitude: float) -> tuple[float, float]:
        """The frequencies at which a Gaussian spectrum has fallen to `amplitude`."""
        z = np.sqrt(4 * np.log(1 / amplitude))
        ends = [mean + sign * z * spread for mean, spread in self.drives for sign in (-1, 1)]
        if self.roots is not None:
            low, high = self.roots[0] - z * self.roots[1], self.roots[0] + z * self.roots[1]
            ends += [self.floor + (low**2 if low > high / 4 else 0), self.floor + high**2]
        return (min(ends), max(ends)) if ends else (self.floor, self.floor)


def known(value: Any) -> NDArray:
    """The numbers behind a value that is concrete, or traced by `grad` alone."""
    result = concrete(value)
    assert result is not None
    return result


def cell_potential(domain: Domain, points: NDArray, cells: NDArray) -> NDArray:
    """V/ħ at points (cells, q, d) of the given cells."""
    if isinstance(domain.problem.potential, Function):
        return known(_call(domain.problem.potential, points)) / domain.problem.hbar
    return np.broadcast_to(domain.constant_potential(cells)[:, None], points.shape[:2])


@jax.jit
def _call(f: Function, points: Any) -> Any:
    return f.at(points)


def _derivatives(f: Callable, x: Any, direction: Any, step: Any, on_host: bool) -> tuple:
    """f and its first two derivatives along `direction`; by differences, if it is NumPy code."""
    if on_host:
        below, at, above = (f(x + j * step * direction) for j in (-1, 0, 1))
        return at, (above - below) / (2 * step), (above - 2 * at + below) / step**2

    def first(y: Any) -> tuple:
        return jax.jvp(f, (y,), (jnp.broadcast_to(direction, y.shape),))

    (value, slope), (_, curvature) = jax.jvp(first, (x,), (jnp.broadcast_to(direction, x.shape),))
    return value, slope, curvature


@jax.jit
def _in_space(f: Function, points: Any, step: Any) -> tuple:
    """f, and its first and second derivatives along each axis."""
    values, slopes, curvatures = jax.lax.map(
        lambda e: _derivatives(f.at, points, e, step, f.on_host), jnp.eye(points.shape[-1])
    )
    return values[0], slopes, curvatures


@jax.jit
def _in_time(g: Function, points: Any, times: Any, step: Any) -> tuple:
    return _derivatives(lambda t: g.at(points[:, None], t), times, 1.0, step, g.on_host)[:2]


def measure_band(problem: Problem, clock: Clock) -> Band:
    """The band of a concrete problem."""
    domain, dim = Domain(problem, None), problem.mesh.dim
    cells = np.arange(problem.mesh.n_cells)
    parts = parts_for(2 ** (13 + 2 * dim), len(cells), dim, 3)
    offsets, weights = cell_rule(domain.corners(cells), (3,) * dim, parts)
    points = domain.centres[:, None] + offsets
    potential, a = cell_potential(domain, points, cells), domain.a(cells)[:, None]
    initial = Function(problem.initial, "xyz"[:dim], "initial")
    step = 0.02 * np.median(domain.diameters(cells)) / parts
    psi, slopes, curvatures = map(known, _in_space(initial, points, step))
    if not (np.isfinite(psi).all() and np.isfinite(potential).all()):
        raise ValueError(
            "The initial state or the potential is NaN or infinite somewhere. Give finite functions."
        )
    floor, roots, shares = float(potential.real.min()), None, np.ones(dim)
    if psi.any():
        size = abs(psi).max()
        psi, slopes, curvatures = (np.nan_to_num(part / size) for part in (psi, slopes, curvatures))
        gradient, laplacian = (abs(slopes) ** 2).sum(0), curvatures.sum(0)
        weights = weights / (weights * abs(psi) ** 2).sum()
        applied = (potential - floor) * psi - a * laplacian
        mean = (weights * psi.conj() * applied).sum()
        spread = np.sqrt((weights * abs(applied - mean * psi) ** 2).sum())
        # The gradient also sees kinks, and growth towards a boundary, which the Laplacian misses.
        energy = max(abs(mean), (weights * (a * gradient + (potential.real - floor) * abs(psi) ** 2)).sum())
        roots = np.sqrt(energy), (spread / (2 * np.sqrt(energy)) if energy else 0.0)
        squares = (weights * abs(slopes) ** 2).sum((1, 2))
        if squares.any():
            spreads = (weights * abs(curvatures + squares[:, None, None] * psi) ** 2).sum((1, 2))
            tops = np.sqrt(squares) + 1.5 * np.sqrt(spreads / np.maximum(squares, 1e-12 * squares.sum()))
            shares = (1.1 * tops / tops.max()).clip(0.2, 1)
    return Band(floor, roots, tuple(_drives(domain, clock)), shares)


def _drives(domain: Domain, clock: Clock) -> list[tuple[float, float]]:
    s, weights = gauss(4, 2**11)
    span, drives = clock.t1 - clock.t0, []
    for label, condition in enumerate(domain.conditions):
        faces = np.flatnonzero(domain.face_labels == label)
        if condition.g is None or not faces.size:
            continue
        offsets = domain.side_rule(faces, 0, (7,) * (domain.dim - 1))[0]
        points = (domain.centres[domain.topology.face_cells[faces, 0], None] + offsets).reshape(
            -1, domain.dim
        )
        g, rate = map(
            known, _in_time(condition.g, points[:: -(-len(points) // 61)], clock.t0 + span * s, 1e-5 * span)
        )
        if g.any() and np.isfinite(g).all():
            g, rate = g / abs(g).max(), 1j * np.nan_to_num(rate) / abs(g).max()
            total = (weights * abs(g) ** 2).sum()
            mean = (weights * (g.conj() * rate).real).sum() / total
            drives.append((mean, np.sqrt((weights * abs(rate - mean * g) ** 2).sum() / total)))
    return drives
