"""`to_vtk`: a solution as a time series for ParaView."""

import os
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from .._tracing import on_host
from .._tracing.arguments import count, number, numbers
from ..solution import Run, Solution
from ..solution.history import owners
from .files import check_concrete
from .lattice import FineCells, subdivide
from .vtk_xml import NOT_IN_XML, Fields, UnstructuredGrid, write_collection

_RESOLUTION = {1: 24, 2: 10, 3: 6}


def to_vtk(
    sol: Solution,
    path: str | os.PathLike,
    times: ArrayLike | None = None,
    *,
    frames: int = 41,
    resolution: float | None = None,
    subdivisions: int | None = None,
) -> Path:
    """Write ψ for ParaView, and return the file to open there.

    Points carry `density`, `real`, `imag`, `phase` and `potential`; cells carry `cell`, `region`, and a
    mask for each named region. An absorbing layer is left out. Components have these fields under their
    names, as in "phase up", or "potential up, down" off V's diagonal. `density` is then their total.

    Args:
        sol: The solution.
        path: "wave.pvd", whose frames go into the folder "wave_frames"; ".pvd" is added if it is missing.
            Or "wave.vtu" for a single time, by default t1.
        times: The times to show. By default they are spread evenly over those that were kept.
        frames: The most times to choose, if `times` is not given.
        resolution: Points per shortest wavelength of the basis: by default 24, 10 and 6 in 1D, 2D and 3D.
        subdivisions: In place of that, into how many parts to cut each edge of each cell.
    """
    if not isinstance(sol, Solution):
        raise TypeError(f"to_vtk takes a Solution, not {type(sol).__name__}.")
    check_concrete(sol)
    if resolution is not None and subdivisions is not None:
        raise ValueError("Give `resolution` or `subdivisions`, not both.")
    resolution = _RESOLUTION[sol.mesh.dim] if resolution is None else resolution
    fineness = (
        float(number(resolution, "resolution", positive=True)),
        None if subdivisions is None else count(subdivisions, "subdivisions"),
    )
    target = _target(path)
    single = target.suffix.lower() == ".vtu"
    if times is None:
        times = _default_times(sol, 1 if single else count(frames, "frames"))
    times = np.unique(numbers(times, "times", real=True))
    if not len(times) or (single and len(times) > 1):
        raise ValueError(f"There are {len(times)} times. A .vtu file takes one, and a .pvd file one or more.")
    owner = owners(sol.runs, times)

    folder = target.with_name(f"{target.stem}_frames")
    files = [target] if single else [folder / f"{j:04}.vtu" for j in range(len(times))]
    for i in np.unique(owner):
        run = on_host(sol.runs[i])
        lattice = subdivide(run, *fineness)
        grid = _grid(run, lattice)
        files[0].parent.mkdir(exist_ok=True)
        for j in np.flatnonzero(owner == i):
            fields = _wave(run, lattice, times[j])
            if run.problem.potential_term.is_timed:
                fields |= _potential(run, lattice, times[j])
            grid.write(files[j], float(times[j]), fields)
    if not single:
        write_collection(target, zip(times.tolist(), (f"{folder.name}/{file.name}" for file in files)))
    return target


def _target(path: str | os.PathLike) -> Path:
    target = Path(os.fsdecode(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {str(target)!r}: its folder does not exist. Create it first.")
    if not target.name or NOT_IN_XML.search(target.name):
        raise ValueError(f"{str(target)!r} cannot name a series. Give a name without control characters.")
    return target if target.suffix.lower() in (".pvd", ".vtu") else target.with_name(f"{target.name}.pvd")


def _default_times(sol: Solution, frames: int) -> Float[NDArray, " times"]:
    """The times to show. They always include t1.

    They are evenly spaced if every slab was kept. Otherwise they are those ends of kept slabs that are
    nearest to evenly spaced times.
    """
    runs = sol.runs
    if all(run.slabs is None for run in runs):
        return np.linspace(float(sol.t1), float(sol.t0), frames)
    slabs = [np.arange(r.clock.schedule.steps) if r.slabs is None else np.asarray(r.slabs) for r in runs]
    ends = [np.asarray(run.clock.edge(kept + 1)) for run, kept in zip(runs, slabs)]
    asked_for_start = 0 in slabs[0] and (runs[0].slabs is None or 0 in slabs[0][:-1])
    kept = np.unique(np.concatenate([[float(sol.t0)] * asked_for_start, *ends]))
    if len(kept) <= frames:
        return kept
    return kept[np.searchsorted((kept[1:] + kept[:-1]) / 2, np.linspace(kept[-1], kept[0], frames))]


def _named(field: str, run: Run, index: tuple[int, ...]) -> str:
    """A field's name, followed by the names of the components in `index` if the problem has any."""
    names = run.problem.components
    return f"{field} {', '.join(names[j] for j in dict.fromkeys(index))}" if names else field


def _wave(run: Run, lattice: FineCells, t: float) -> Fields:
    each = [own.at(lattice.points, lattice.owner, np.asarray(t))[:, 0] for own in run.components]
    fields = {"density": np.sum(abs(np.array(each)) ** 2, axis=0)}
    for j, psi in enumerate(each):
        own = {"density": abs(psi) ** 2, "real": psi.real, "imag": psi.imag, "phase": np.angle(psi)}
        fields |= {_named(field, run, (j,)): values for field, values in own.items()}
    return fields


def _potential(run: Run, lattice: FineCells, t: float) -> Fields:
    """The fields of V at a time.

    A complex V that changes has an imaginary part in every frame, since all frames need the same fields.
    """
    fields = {}
    for index, entry in run.problem.potential_term.entries.items():
        values = entry.through(lattice.inner, lattice.owner, np.asarray(t))
        fields[_named("potential", run, index)] = values.real
        if np.iscomplexobj(values) if entry.is_timed else values.imag.any():
            fields[_named("potential_imag", run, index)] = values.imag
    return fields


def _grid(run: Run, lattice: FineCells) -> UnstructuredGrid:
    topology = run.problem.mesh.topology
    on_points = {} if run.problem.potential_term.is_timed else _potential(run, lattice, 0.0)
    cell = lattice.owner[lattice.cells[:, 0]]
    region = np.full(topology.n_cells, -1, np.int32)
    for j, mask in reversed(list(enumerate(topology.regions.values()))):
        region[mask] = j
    masks = {f"region {name}": mask[cell].astype(np.uint8) for name, mask in topology.regions.items()}
    return UnstructuredGrid(
        lattice.points, lattice.cells, on_points, {"cell": cell, "region": region[cell], **masks}
    )
