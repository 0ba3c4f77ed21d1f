"""A solution and its potential on a line or a plane of pixels that resolves the basis's waves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._tracing import in_blocks, is_traced, on_host
from .._tracing.arguments import count, number, numbers
from ..mesh import Mesh
from ..mesh.locate import locate
from ..problem.labels import Labels
from ..solution import Run, Solution
from ..solution.history import over_times

_PER_WAVE = 12
_SAMPLES = 2**22


class Rates(NamedTuple):
    """The pixels per unit of length and of time that a run needs."""

    space: float
    time: float


def rates(run: Run, density: bool) -> Rates:
    """A `density` sees only differences of frequencies."""
    run = on_host(run)
    wavenumber, (low, high), detail = run.scales()
    frequency = high - low if density else max(abs(low), abs(high))
    per_radian = _PER_WAVE / (2 * np.pi)
    return Rates(
        max(per_radian * wavenumber, detail),
        max(per_radian * frequency, 1 / abs(float(np.median(run.clock.durations)))),
    )


class Pixels:
    """The centres of pixels on a line or a plane through a mesh.

    Attributes:
        names: The one or two coordinates that vary.
        extent: The lowest and highest value of each, in turn.
        grids: The pixels' centres along each.
        labels: The problem's, with those that were given for this picture.
    """

    def __init__(
        self, mesh: Mesh, cut: dict[str, Any], resolution: Callable[[float], Any], own: Labels, labels: Any
    ) -> None:
        """`resolution` gives the number along the longest side, from its length."""
        nodes = np.asarray(mesh.points)[mesh._topology.used]
        box = dict(zip("xyz", zip(nodes.min(0), nodes.max(0))))
        fixed = _slice(box, cut)
        self.names = [name for name in box if name not in fixed]
        self.extent = [end for name in self.names for end in box[name]]
        self.labels = Labels({**own, **Labels(labels)})
        self._fixed = fixed

        spans = np.diff(self.extent)[::2]
        sizes = np.ceil(
            count(resolution(spans.max()), "resolution", 2) * np.maximum(spans / spans.max(), 0.25)
        )
        self.grids = [centres(*box[name], int(n)) for name, n in zip(self.names, sizes)]
        coordinates = fixed | dict(zip(self.names, np.meshgrid(*self.grids)))
        points = np.stack(np.broadcast_arrays(*(coordinates[name] for name in box)), -1)
        self.shape, self.points = points.shape[:-1], points.reshape(-1, mesh.dim)


class Sampler(Pixels):
    """Evaluates one solution at fixed pixels, at any times."""

    def __init__(
        self,
        sol: Solution,
        cut: dict[str, Any],
        density: bool,
        resolution: Any,
        bounds: tuple[int, int],
        labels: Any,
    ) -> None:
        """Without a `resolution` the pixels along the longest side are chosen within `bounds`."""
        self.sol = sol
        self.rates = Rates(*np.max([rates(run, density) for run in sol._runs], axis=0))

        def along(length: float) -> Any:
            return int(np.clip(self.rates.space * length, *bounds)) if resolution is None else resolution

        super().__init__(sol.mesh, cut, along, sol.problem.labels, labels)

    def caption(self, t: float) -> str:
        """The time, and in 3D where the slice lies."""
        return ", ".join(self.labels.at(name, value) for name, value in ({"t": t} | self._fixed).items())

    def psi(self, times: NDArray) -> NDArray:
        """ψ (times, [rows,] columns); NaN outside the domain."""

        def frames(run: Run, own: Any, _: object) -> NDArray:
            cells = locate(run.problem.mesh, self.points)
            at_once = max(1, _SAMPLES // len(cells))
            return in_blocks(lambda t: run.at(self.points, cells, t[:, None]), (own,), at_once)

        psi = over_times(self.sol._runs, times, frames).reshape(len(times), *self.shape)
        return np.where(np.isfinite(psi), psi, complex(np.nan, np.nan))

    def potential(self, times: NDArray) -> NDArray:
        """V like `psi`: its real part, or its imaginary part if only that varies."""
        values = over_times(self.sol._runs, times, lambda run, own, _: self._potential(run, own))
        real = values.real[np.isfinite(values)]
        shown = values.real if not real.size or np.ptp(real) or not np.iscomplexobj(values) else -values.imag
        return np.where(np.isfinite(values), shown, np.nan).reshape(len(times), *self.shape)

    def _potential(self, run: Run, times: Any) -> NDArray:
        cells = locate(run.problem.mesh, self.points)
        values = run.problem._potential.through(self.points, np.maximum(cells, 0), times)
        return np.where(cells < 0, np.nan, values)


def check_drawable(sol: Any) -> None:
    if not isinstance(sol, Solution):
        raise TypeError(f"This draws a Solution, not {type(sol).__name__}.")
    if is_traced(sol) or np.ndim(sol.status.invalid):
        raise TypeError(
            "A traced or batched solution cannot be drawn. Draw outside jit, and pick one member of a "
            "batch with jax.tree.map(lambda a: a[i], sol)."
        )


def kept_times(sol: Solution) -> NDArray | None:
    """The ends of the slabs that were kept; None if all were."""
    if all(run.slabs is None for run in sol._runs):
        return None
    slabs = (np.arange(run.clock.schedule.steps) if run.slabs is None else run.slabs for run in sol._runs)
    return np.unique(np.concatenate([run.clock.edge(np.asarray(j) + 1) for run, j in zip(sol._runs, slabs)]))


def as_times(t: Any, name: str) -> NDArray:
    times = np.atleast_1d(numbers(t, name, real=True))
    if times.ndim > 1 or not times.size:
        raise ValueError(f"{name} must be a time or a list of times, but it has shape {times.shape}.")
    return times


def centres(low: Any, high: Any, n: int) -> NDArray:
    """The middles of n equal parts of an interval."""
    return float(low) + float(high - low) * (np.arange(n) + 0.5) / n


def _slice(box: dict[str, tuple], cut: dict[str, Any]) -> dict[str, float]:
    """The coordinate that a 3D picture holds fixed, with its value."""
    given = {name: float(number(value, name, real=True)) for name, value in cut.items() if value is not None}
    if len(given) > (len(box) == 3):
        raise ValueError("x, y and z place a slice through a 3D solution. Give one of them, and only in 3D.")
    for name, value in given.items():
        if not box[name][0] <= value <= box[name][1]:
            raise ValueError(
                f"{name} = {value:g} misses the mesh, which spans {box[name][0]:g} to {box[name][1]:g}."
            )
    return given or ({"z": sum(box["z"]) / 2} if len(box) == 3 else {})
