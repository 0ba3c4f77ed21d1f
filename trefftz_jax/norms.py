"""Errors against an exact solution, in the DG and DG+ norms and in L2."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ._host import is_traced, take
from .assembly.faces import square
from .boundary import Neumann, Robin
from .functions import Function
from .history import over_times
from .quadrature import gauss
from .run import Run


def root(x: Array) -> Array:
    """The square root, with the derivative 0 in place of infinity at 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


class Error(eqx.Module):
    """The norms of ψ − ψₕ over a whole run. Each is computed when it is asked for."""

    _runs: tuple[Run, ...]
    _exact: Function

    @property
    def l2(self) -> Float[Array, ""]:
        """The L2 norm at t1."""
        return self.l2_at(None)

    def l2_at(self, t: Any) -> Float[Array, "*t"]:
        """The L2 norm at any times that were kept."""
        return over_times(self._runs, t, lambda run, times: _l2(run, self._exact, times)[0])

    @property
    def relative(self) -> Float[Array, ""]:
        """`l2` over the norm of the exact solution at t1."""
        error, size = _l2(self._runs[-1], self._exact, None)
        return error / jnp.where((size == 0) & (error == 0), 1, size)

    @property
    def dg(self) -> Float[Array, ""]:
        """The DG norm: residual² + ½ l2², since the exact solution has no jumps and meets its data."""
        total = sum(run.tally.losses.sum() for run in self._runs) + self.l2**2 / 2
        for run in self._runs:
            if _robin_faces(run).size:
                _need_all(run, "With Robin faces, the DG norm")
                total += _on_faces(run, self._exact, False) - run.tally.robin
        return root(total)

    @property
    def dg_plus(self) -> Float[Array, ""]:
        """The paper's DG+ norm, which adds the error's averages on the faces to `dg`."""
        total = self.dg**2 - self.l2**2
        for run in self._runs:
            _need_all(run, "The DG+ norm")
            tops = run.clock.edge(np.arange(1, run.clock.schedule.steps + 1))
            total += _on_faces(run, self._exact, True) + (_l2(run, self._exact, tops)[0] ** 2).sum()
        return root(total)

    @property
    def l2_spacetime(self) -> Float[Array, ""]:
        """The L2 norm over the domain and the whole time."""
        total = 0.0
        for run in self._runs:
            _need_all(run, "The space-time L2 norm")
            times, weights = _time_rule(run)
            total += weights @ _l2(run, self._exact, times)[0] ** 2
        return root(jnp.asarray(total))

    def __repr__(self) -> str:
        if is_traced(self) or self._runs[-1].tally.robin.ndim:
            return "Error(…)"
        names = ["l2", "relative"]
        if not any(_robin_faces(run).size and run.slabs is not None for run in self._runs):
            names.insert(0, "dg")
        return f"Error({', '.join(f'{name}={getattr(self, name):.4e}' for name in names)})"


def _need_all(run: Run, what: str) -> None:
    if run.slabs is not None:
        raise ValueError(f'{what} needs every slab. Solve with save="all".')


def _time_rule(run: Run) -> tuple[Array, Array]:
    edges, (s, w) = run.clock.edge(np.arange(run.clock.schedule.steps + 1)), gauss(run.orders.time + 2)
    lengths = (edges[1:] - edges[:-1])[:, None]
    return (edges[:-1, None] + lengths * s).ravel(), (lengths * w).ravel()


@jax.jit
def _l2(run: Run, exact: Function, times: Array | None) -> tuple[Array, Array]:
    """The norms of the error and of the exact solution, at t1 or at each of `times`."""
    points, weights = run.rule()

    def at(t: Any) -> tuple[Array, Array]:
        psi = exact.at(points, run.clock.t1 if t is None else t)
        return root((weights * square(psi - run.snapshot(t))).sum()), root((weights * square(psi)).sum())

    return at(None) if times is None else jax.lax.map(jax.checkpoint(at), times)


def _robin_faces(run: Run) -> NDArray:
    domain = run.domain
    robin = [i for i, condition in enumerate(domain.conditions) if isinstance(condition, Robin)]
    return np.flatnonzero(np.isin(domain.face_labels, robin))


@partial(jax.jit, static_argnums=2)
def _on_faces(run: Run, exact: Function, plus: bool) -> Float[Array, ""]:
    """The Robin faces' share of dg², or what the time-like faces add to it in DG+."""
    domain, basis = run.domain, run.space.basis.value
    degree = basis.reach(domain.cells(np.zeros(1, int), basis, 0.0)).degree
    cells = domain.topology.face_cells
    own = domain.physical[cells[:, 0]] & ((cells[:, 1] < 0) | domain.physical[cells[:, 1]])
    densities: list[Callable[[Array], Array]] = []
    for label in np.unique(domain.face_labels[own]):
        faces = np.flatnonzero(own & (domain.face_labels == label))
        condition = domain.condition(label) if label >= 0 else None
        if isinstance(condition, Robin) != plus:
            densities.append(
                partial(_density, run, exact, faces, condition, domain.penalty(run.flux, faces, degree))
            )
    times, weights = _time_rule(run)
    return weights @ jax.lax.map(
        jax.checkpoint(lambda t: jnp.asarray(sum((f(t) for f in densities), 0.0))), times
    )


def _density(run: Run, exact: Function, faces: NDArray, condition: Any, penalty: Any, t: Array) -> Array:
    """One time's integral over faces that are all interior (no condition) or under one condition."""
    sides = [_trace(run, exact, faces, side, t) for side in range(2 if condition is None else 1)]
    _, weights, normals = run.domain.side_rule(faces, 0, (max(run.orders.space) + 2,) * (run.domain.dim - 1))
    mean = jnp.stack(sides).mean(0)
    u, flux = square(mean[..., 0]), square(mean[..., 1:]).sum(-1)
    q = square((mean[..., 1:] * normals).sum(-1))
    alpha, beta = penalty.alpha[:, None], penalty.beta[:, None]
    if condition is None:
        density = flux / alpha + u / beta
    elif isinstance(condition, Robin):
        on_u, on_q = condition._norm_weights(penalty)
        density = on_u[:, None] * u + on_q[:, None] * q
    else:
        density = u / beta if isinstance(condition, Neumann) else q / alpha
    return (weights * density).sum()


def _trace(run: Run, exact: Function, faces: NDArray, side: int, t: Array) -> Array:
    """The error and a times its gradient, (faces, q, 1 + d), from one side."""
    domain = run.domain
    cells = domain.topology.face_cells[faces, side]
    offsets, _, normals = domain.side_rule(faces, side, (max(run.orders.space) + 2,) * (domain.dim - 1))
    # The exact solution's gradient may jump here, so step just inside the cell.
    h = domain.diameters(cells)[:, None, None]
    x = take(jnp.asarray(domain.centres), cells)[:, None] + offsets - 1e-11 * h * normals
    slopes = []
    for e in np.eye(domain.dim):
        if exact.on_host:  # no autodiff: differences that stay on this side of the face
            step = -1e-5 * h * jnp.where((normals * e).sum(-1, keepdims=True) < 0, -1, 1)
            values = [exact.at(x + j * step * e, t) for j in range(3)]
            slopes.append((4 * values[1] - 3 * values[0] - values[2]) / (2 * step[..., 0]))
        else:
            slopes.append(
                jax.jvp(lambda y: exact.at(y, t), (x,), (jnp.broadcast_to(e, x.shape).astype(x.dtype),))[1]
            )
    a = domain.a(cells)[:, None]
    return jnp.stack([exact.at(x, t), *(a * slope for slope in slopes)], -1) - run.in_cells(cells, x, t, True)
