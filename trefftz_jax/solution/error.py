"""The norms of the error against an exact solution, by the formulas in `dg.norms`."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from numpy.typing import ArrayLike, NDArray

from .._tracing import AnyArray, is_traced, on_host, staged, take
from ..dg import norms
from ..dg.norms import root
from ..mesh.quadrature import gauss
from ..problem import Function, Robin
from ..problem.boundary import conormal
from .history import measured
from .mirrored_run import MirroredRun
from .run import Run, When
from .slab_run import SlabRun


class Error(eqx.Module):
    """The norms of the error ψ − ψₕ, where ψ is the exact solution and ψₕ the computed one.

    `Solution.error` returns it. Each norm is computed when it is asked for.
    """

    runs: tuple[Run, ...]
    _exact: Any
    """The exact solution as a `Function`, or a tuple with that of each component."""

    @property
    def l2(self) -> Float[Array, ""]:
        """The L2 norm at t1."""
        return self.l2_at(None)

    def l2_at(self, t: ArrayLike | None) -> Float[Array, "*t"]:
        """The L2 norm at any times that were kept."""
        return jnp.asarray(measured(self.runs, t, lambda run, times: self._l2(run, times)[0]))

    def _l2(self, run: Run, t: When) -> tuple[Float[AnyArray, "*t"], Float[AnyArray, "*t"]]:
        """The norms of the error and of the exact solution."""
        unit = run.unit
        error, size = on_host(run).squared_errors(t, self._exact, unit)
        return unit * root(error), unit * root(size)

    @property
    def relative(self) -> Float[Array, ""]:
        """`l2` divided by the L2 norm of the exact solution at t1."""
        error, size = self._l2(self.runs[-1], None)
        return jnp.asarray(error) / (size + ((size == 0) & (error == 0)))

    @property
    def dg(self) -> Float[Array, ""]:
        """The paper's DG norm, for a scalar run on cells that goes forward in time.

        Without Robin faces, its square is residual² + ½ l2², since the exact solution has no jumps and meets
        its boundary data.
        """
        total = sum(on_host(run.tally.losses).sum() for run in self.runs)
        for run in _on_cells(self.runs, "The DG norm"):
            if _needs_exact_traces(run):
                _check_traces(run, "With Robin faces, the DG norm")
                total += _on_faces(run, self._exact, False) - run.tally.robin
        return jnp.asarray(root(norms.dg_squared(total, self._l2(self.runs[-1], None)[0])))

    @property
    def dg_plus(self) -> Float[Array, ""]:
        """The paper's DG+ norm, which adds the error's averages on the faces to `dg`."""
        runs = _on_cells(self.runs, "The DG+ norm")
        total = self.dg**2 - norms.plus_between_slabs(self.l2)
        for run in runs:
            _check_traces(run, "The DG+ norm")
            tops = run.clock.edge(np.arange(1, run.clock.schedule.steps + 1))
            total += _on_faces(run, self._exact, True) + norms.plus_between_slabs(self._l2(run, tops)[0])
        return root(total)

    @property
    def l2_spacetime(self) -> Float[Array, ""]:
        """The L2 norm over the domain and the whole time interval. It needs every slab to have been kept."""
        total = 0.0
        for run in self.runs:
            _need_all(run, "The space-time L2 norm")
            times, weights = _time_rule(on_host(run))
            total += weights @ self._l2(run, times)[0] ** 2
        return jnp.asarray(root(total))

    def __repr__(self) -> str:
        if is_traced(self) or self.runs[-1].tally.robin.ndim:
            return "Error(…)"
        names = ["l2", "relative"]
        if not (self.runs[-1].problem.components or self.runs[-1].problem.is_scalar_part) and all(
            isinstance(run, SlabRun) and (_has_traces(run) or not _needs_exact_traces(run))
            for run in self.runs
        ):
            names.insert(0, "dg")
        return f"Error({', '.join(f'{name}={getattr(self, name):.4e}' for name in names)})"


def _on_cells(runs: tuple[Run, ...], what: str) -> list[SlabRun]:
    """The runs, checked to be scalar, forward in time and on cells. Errors name the norm as `what`."""
    if isinstance(runs[-1], MirroredRun):
        raise ValueError(f"{what} is defined for a run forward in time. Use `l2` or `relative`.")
    if runs[-1].problem.components or runs[-1].problem.is_scalar_part:
        raise ValueError(f"{what} is defined for a problem without components. Use `l2` or `relative`.")
    on_cells = [run for run in runs if isinstance(run, SlabRun)]
    if len(on_cells) < len(runs):
        raise ValueError(
            f"{what} has no meaning for a march along the axes of a grid, which has no space-time faces. Use "
            '`l2` or `relative`; or solve on cells, by giving `steps` and `basis`, or solver="direct".'
        )
    return on_cells


def _need_all(run: Run, what: str) -> None:
    if run.slabs is not None:
        raise ValueError(f'{what} needs every slab. Solve with save="all".')


def _has_traces(run: SlabRun) -> bool:
    """Whether `_on_faces` can integrate the error: it needs every slab, a static A and a real θ."""
    thetas = [own.theta for own in run.domain.conditions if isinstance(own, Robin)]
    return run.slabs is None and not run.problem.field_is_timed and not any(map(np.iscomplexobj, thetas))


def _check_traces(run: SlabRun, what: str) -> None:
    _need_all(run, what)
    if not _has_traces(run):
        raise ValueError(
            f"{what} is not defined for a vector potential that depends on time, or for a complex theta. "
            "Use `l2` or `relative`."
        )


def _needs_exact_traces(run: SlabRun) -> bool:
    """Whether the DG norm needs the exact solution on some face, where the residual has another term."""
    domain = run.domain
    return any(domain.conditions[label].absorbs for label in np.unique(domain.face_labels) if label >= 0)


def _time_rule(run: Run) -> tuple[Float[AnyArray, " times"], Float[AnyArray, " times"]]:
    edges = run.clock.edge(np.arange(run.clock.schedule.steps + 1))
    nodes, weights = gauss(run.time_order)
    lengths = (edges[1:] - edges[:-1])[:, None]
    return (edges[:-1, None] + lengths * nodes).ravel(), (abs(lengths) * weights).ravel()


@partial(jax.jit, static_argnums=2)
def _on_faces(run: SlabRun, exact: Function, plus: bool) -> Float[Array, ""]:
    """The terms of dg² that need the exact solution on faces; or, if `plus`, those that DG+ adds there."""
    domain = run.domain
    cells = domain.topology.face_cells
    own = domain.physical[cells[:, 0]] & ((cells[:, 1] < 0) | domain.physical[cells[:, 1]])
    labels = np.where(own, domain.face_labels, -2)

    def at(t: Float[Array, ""]) -> Float[Array, ""]:
        parts = (_integral(run, exact, labels == label, plus, t) for label in np.unique(labels[own]))
        return jnp.asarray(sum(parts, 0.0))

    times, weights = _time_rule(run)
    return weights @ jax.lax.map(jax.checkpoint(at), staged(times))


def _integral(
    run: SlabRun, exact: Function, chosen: Bool[NDArray, " faces"], plus: bool, t: Float[Array, ""]
) -> Float[AnyArray, ""]:
    """The integral at one time over the `chosen` faces, which are all interior or all under one condition."""
    domain = run.domain
    faces = np.flatnonzero(chosen)
    label = domain.face_labels[faces[0]]
    degree = run.space.basis.value.reach(run.space.cells).degree
    penalty = domain.penalty_at_points(run.flux, faces, run.space.basis.value, degree, _side_orders(run))
    _, weights, normals = _side_rule(run, faces, 0)
    if label < 0:
        if not plus:
            return 0.0
        own, other = (_trace(run, exact, faces, side, t) for side in (0, 1))
        phases = domain.phases(faces)
        mean = (own + (other if phases is None else phases[:, None, None] * other)) / 2
        return (weights * norms.plus_on_interior(penalty, mean[..., 0], mean[..., 1:])).sum()
    condition = domain.conditions[label]
    factors = condition.dg_plus_weights(penalty) if plus else condition.dg_norm_weights(penalty)
    if factors is None:
        return 0.0
    trace = _trace(run, exact, faces, 0, t)
    return (weights * norms.on_boundary(factors, trace[..., 0], (trace[..., 1:] * normals).sum(-1))).sum()


def _side_orders(run: SlabRun) -> tuple[int, ...]:
    return (max(run.orders.space) + 2,) * (run.problem.mesh.dim - 1)


def _side_rule(run: SlabRun, faces: Int[NDArray, " faces"], side: int) -> tuple:
    return run.domain.side_rule(faces, side, _side_orders(run))


def _trace(
    run: SlabRun, exact: Function, faces: Int[NDArray, " faces"], side: int, t: Float[Array, ""]
) -> Complex[Array, "faces q 1+d"]:
    """The error e and its flux a∇e, in the cells on one `side` of the faces."""
    domain = run.domain
    cells = domain.topology.face_cells[faces, side]
    offsets, _, normals = _side_rule(run, faces, side)
    # The exact solution's gradient may jump here, so step just inside the cell.
    h = domain.diameters(cells)[:, None, None]
    x = take(jnp.asarray(domain.centres), cells)[:, None] + offsets - 1e-11 * h * normals

    def slope(e: Float[NDArray, " d"]) -> Inexact[Array, "faces q"]:
        if not exact.uses_numpy:
            return jax.jvp(lambda y: exact.at(y, t), (x,), (jnp.broadcast_to(e, x.shape).astype(x.dtype),))[1]
        # A NumPy function cannot be differentiated, so use one-sided differences on this side of the face.
        step = -1e-5 * h * jnp.where((normals * e).sum(-1, keepdims=True) < 0, -1, 1)
        values = [exact.at(x + j * step * e, t) for j in range(3)]
        return (4 * values[1] - 3 * values[0] - values[2]) / (2 * step[..., 0])

    psi = exact.at(x, t)[..., None]
    slopes = jnp.stack([slope(e) for e in np.eye(domain.dim)], -1)
    if (field := domain.field(x, cells)) is not None:
        slopes = slopes - 1j * field * psi
    return jnp.concatenate([psi, conormal(domain.a_at(x, cells), slopes)], -1) - run.in_cells(
        cells, x, t, "space"
    )
