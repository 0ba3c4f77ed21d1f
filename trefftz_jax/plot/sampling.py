"""Samples a solution and its potential on a line or a plane of pixels, finely enough to resolve its waves."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from numpy.typing import ArrayLike, NDArray

from .._tracing import in_blocks, is_traced, on_host
from .._tracing.arguments import count, number, numbers
from ..grid.arrays import midpoints
from ..mesh import Mesh
from ..mesh.locate import locate
from ..problem.components import as_matrix
from ..problem.labels import Labels
from ..solution import Run, Solution
from ..solution.coupled_run import PointsInCells
from ..solution.history import over_times
from ..solution.run import When
from .panels import shown_names

# The default number of pixels per wavelength, and per period.
_PER_WAVE = 12
# About this many values are computed at once, which bounds the memory.
_BATCH_SAMPLES = 2**22

_Cells = Int[NDArray, " pixels"]
_Times = Float[NDArray, " times"]
_Frames = Inexact[NDArray, "times pixels components"]


class PixelRates(NamedTuple):
    """The pixels per unit of length and of time that a run needs."""

    space: float
    time: float


def rates(run: Run, density: bool) -> PixelRates:
    """The pixel rates for one run. A `density` oscillates only at the differences of the frequencies."""
    run = on_host(run)
    wavenumber, (low, high), detail = run.scales()
    frequency = high - low if density else max(abs(low), abs(high))
    per_radian = _PER_WAVE / (2 * np.pi)
    return PixelRates(
        max(per_radian * wavenumber, detail),
        max(per_radian * frequency, 1 / abs(float(np.median(run.clock.durations)))),
    )


class Pixels:
    """The centres of pixels on a line or a plane through a mesh.

    Attributes:
        names: The one or two coordinates that vary.
        extent: The lowest and the highest value of each coordinate, as matplotlib's `imshow` takes them.
        grids: The pixels' centres along each coordinate.
        shape, points: The shape of the picture, and the centres of all its pixels, (pixels, d).
        labels: The problem's axis labels, overridden by those that were given for this picture.
    """

    def __init__(
        self,
        mesh: Mesh,
        cut: Mapping[str, float | None],
        resolution: Callable[[float], int],
        problem_labels: Labels,
        labels: Mapping[str, str] | None,
    ) -> None:
        """`cut` places a slice in 3D. `resolution` maps the longest side's length to its number of pixels."""
        nodes = np.asarray(mesh.points)[mesh.topology.used]
        box = dict(zip("xyz", zip(nodes.min(0), nodes.max(0))))
        fixed = _slice(box, cut)
        self.names = [name for name in box if name not in fixed]
        self.extent = [end for name in self.names for end in box[name]]
        self.labels = Labels({**problem_labels, **Labels(labels)})
        self._fixed = fixed

        spans = np.diff(self.extent)[::2]
        sizes = np.ceil(
            count(resolution(spans.max()), "resolution", 2) * np.maximum(spans / spans.max(), 0.25)
        )
        self.grids = [midpoints(*box[name], int(n)) for name, n in zip(self.names, sizes)]
        coordinates = fixed | dict(zip(self.names, np.meshgrid(*self.grids)))
        points = np.stack(np.broadcast_arrays(*(coordinates[name] for name in box)), -1)
        self.shape, self.points = points.shape[:-1], points.reshape(-1, mesh.dim)


class Sampler(Pixels):
    """Evaluates one solution at fixed pixels, at any times. Its arrays have a first axis for the components.

    Attributes:
        adiabatic: Whether ψ is expanded in the eigenvectors of the matrix V, in order of rising energy.
        components: The names to show for the components, or for those eigenvectors.
    """

    def __init__(
        self,
        sol: Solution,
        cut: Mapping[str, float | None],
        density: bool,
        resolution: int | None,
        bounds: tuple[int, int],
        labels: Mapping[str, str] | None,
        adiabatic: bool,
    ) -> None:
        """Without a `resolution` the pixels along the longest side are chosen within `bounds`."""
        if adiabatic and sol.components is None:
            raise ValueError("adiabatic=True needs a solution with components. Leave it out.")
        if adiabatic and not density:
            raise ValueError(
                "An adiabatic state has no phase of its own, so only its density can be drawn. Leave out "
                "`part` or `adiabatic`."
            )
        self.sol = sol
        self.adiabatic = adiabatic
        self.components = shown_names(sol.components)
        if adiabatic:
            self.components = [f"surface {j}" for j in range(len(self.components))]
        self.rates = PixelRates(*np.max([rates(run, density) for run in sol.runs], axis=0))

        def along(length: float) -> int:
            return int(np.clip(self.rates.space * length, *bounds)) if resolution is None else resolution

        super().__init__(sol.mesh, cut, along, sol.problem.labels, labels)

    def caption(self, t: float) -> str:
        """The time, and in 3D where the slice lies."""
        return ", ".join(self.labels.at(name, value) for name, value in ({"t": t} | self._fixed).items())

    def psi(self, times: _Times) -> Complex[NDArray, "components times *pixels"]:
        """ψ at the pixels; NaN outside the domain."""

        def frames(run: Run, cells: _Cells, t: _Times) -> _Frames:
            psi = np.stack(
                [component.at(self.points, cells, t[:, None])[..., 0] for component in run.components], -1
            )
            if not self.adiabatic:
                return psi
            return (np.linalg.eigh(self._matrix(run, cells, t))[1].conj() * psi[..., None]).sum(-2)

        psi = self._sampled(frames, times)
        return np.where(np.isfinite(psi), psi, complex(np.nan, np.nan))

    def potential(self, times: _Times) -> Float[NDArray, "components times *pixels"]:
        """Each component's diagonal entry of V, shaped like `psi`: Re V, or −Im V if Re V is constant."""

        def frames(run: Run, cells: _Cells, t: _Times) -> _Frames:
            if self.adiabatic:
                values = np.linalg.eigvalsh(self._matrix(run, cells, t))
            else:
                where = self.points, np.maximum(cells, 0), t
                values = np.stack(
                    [part.potential_term.through(*where) for part in run.problem.scalar_parts], -1
                )
            return np.where(cells[:, None] < 0, np.nan, np.broadcast_to(values, (len(t), *values.shape[1:])))

        values = self._sampled(frames, times)
        is_finite = np.isfinite(values)
        varies = any(
            np.ptp(component.real[known]) for component, known in zip(values, is_finite) if known.any()
        )
        shown = values.real if varies or not np.iscomplexobj(values) else -values.imag
        return np.where(is_finite, shown, np.nan)

    def _sampled(
        self, frames: Callable[[Run, _Cells, _Times], _Frames], times: _Times
    ) -> Inexact[NDArray, "components times *pixels"]:
        """Evaluate `frames(run, cells, times)` on each run in batches, and put the components first."""

        def of_run(run: Run, run_times: When, _: object) -> _Frames:
            cells = locate(run.problem.mesh, self.points)
            at_once = max(1, _BATCH_SAMPLES // (len(cells) * len(self.components) ** (1 + self.adiabatic)))
            return in_blocks(partial(frames, run, cells), (run_times,), at_once)

        values = over_times(self.sol.runs, times, of_run)
        return np.moveaxis(values, -1, 0).reshape(-1, len(times), *self.shape)

    def _matrix(
        self, run: Run, cells: _Cells, times: _Times
    ) -> Inexact[NDArray, "#times pixels components components"]:
        """The Hermitian part of V."""
        entries = PointsInCells(self.points, np.maximum(cells, 0)).sampled(run.problem.potential_term, times)
        matrix = np.moveaxis(as_matrix(entries, len(self.components)), (0, 1), (-2, -1))
        matrix = np.where(np.isfinite(matrix), matrix, 0)
        return (matrix + matrix.conj().mT) / 2


def check_drawable(sol: object) -> None:
    if not isinstance(sol, Solution):
        raise TypeError(f"This draws a Solution, not {type(sol).__name__}.")
    if is_traced(sol) or np.ndim(sol.status.invalid):
        raise TypeError(
            "A traced or batched solution cannot be drawn. Draw outside jit, and pick one member of a "
            "batch with jax.tree.map(lambda a: a[i], sol)."
        )


def kept_times(sol: Solution) -> _Times | None:
    """The end times of the slabs that were kept, or None if all were kept."""
    if all(run.slabs is None for run in sol.runs):
        return None
    slabs = (np.arange(run.clock.schedule.steps) if run.slabs is None else run.slabs for run in sol.runs)
    return np.unique(np.concatenate([run.clock.edge(np.asarray(j) + 1) for run, j in zip(sol.runs, slabs)]))


def as_times(t: ArrayLike, name: str) -> _Times:
    times = np.atleast_1d(numbers(t, name, real=True))
    if times.ndim > 1 or not times.size:
        raise ValueError(f"{name} must be a time or a list of times, but it has shape {times.shape}.")
    return times


def _slice(box: dict[str, tuple[float, float]], cut: Mapping[str, float | None]) -> dict[str, float]:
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
