"""The absorbing layer behind `Open` sides: cells whose normal coordinate is scaled by exp(iθ)."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from jaxtyping import Bool
from numpy.typing import NDArray

from .._aliases import Flag, Scalar
from .._tracing import Static, concrete
from ..basis import Reach
from ..mesh import Topology, derive
from ..problem import Open, Problem
from ..problem.initial import mean_wavenumber
from .padding import Padding, Paddings, paddings_of

# The angle θ of the complex scaling. In a trial with a 1D packet, angles from 0.6 to π/4 reflected least.
ANGLE = 0.7
# A layer is reported as too thin once it has less than this share of the thickness that is needed.
_OUTGROWN = 0.7

Sides = tuple[tuple[tuple[int, int], tuple[float, ...]], ...]
"""For each open side (axis, ±1), the widths of its layer's cells."""


class Layer(Static):
    """A mesh with absorbing layers added behind its open sides, and perhaps with `paddings` before them.

    Attributes:
        derived: The larger mesh, and the parent of each of its cells.
        beyond: For each cell and axis, whether the cell lies behind a side.
        scaled: For each cell and axis, whether the coordinate is scaled there.
        inside: The index of each original cell in the larger mesh.
    """

    def __init__(self, topology: Topology, sides: Sides, paddings: Paddings = ()) -> None:
        self.sides = sides
        self.paddings = paddings
        self.bounds = topology.bounds
        widths = {side: np.array(self.padding(side).widths + own) for side, own in sides}
        self.derived = derive.extrude(topology, widths)
        centres, (low, high) = self.derived.topology.centres, topology.bounds
        self.beyond = (centres < low) | (centres > high)
        self.scaled = np.zeros_like(self.beyond)
        for side, _ in sides:
            self.scaled[:, side[0]] |= self.scaled_behind(side)
        inside = np.flatnonzero(~self.beyond.any(1))
        self.inside = inside[np.argsort(self.derived.parent[inside])]
        self.identify(topology.digest, sides, paddings)

    def padding(self, side: tuple[int, int]) -> Padding:
        return dict(self.paddings).get(side, Padding())

    def start(self, side: tuple[int, int]) -> float:
        """The coordinate at which the scaling starts behind a side, before any of the mesh's points move."""
        (axis, sign), padding = side, self.padding(side)
        return self.bounds[int(sign > 0), axis] + sign * (padding.depth - padding.inset)

    def scaled_behind(self, side: tuple[int, int]) -> Bool[NDArray, " cells"]:
        """The mask of the cells that are scaled for that side."""
        return side[1] * (self.derived.topology.centres[:, side[0]] - self.start(side)) > 0

    @property
    def thickness(self) -> float:
        return min(sum(widths) for _, widths in self.sides)


layer_on = lru_cache(maxsize=16)(Layer)


def design(
    problem: Problem, span: float | None, reach: Callable[[], Reach], earlier: Layer | None
) -> Layer | None:
    """The layer for a concrete problem that runs for the time `span`, or None if no side is open.

    Cells widen with depth, since short waves are damped first. The richer the basis, the faster they widen.
    The long waves that are left must still fit the basis, so a basis of short waves limits the width. The
    rates of growth are heuristics.

    Args:
        reach: Gives the basis's reach. It is called only if a new layer must be designed.
        earlier: The layer of a run that this one continues. The new layer is no thinner.
    """
    topology, labels = problem.mesh.topology, problem.face_labels()
    conditions = [problem.boundary[name] for name in sorted(problem.boundary)]
    used = {i: c for i, c in enumerate(conditions) if isinstance(c, Open) and (labels == i).any()}
    if not used:
        return None
    first, is_open = used[min(used)], np.isin(labels, list(used))
    open_sides = [(int(axis), int(sign)) for axis, sign in derive.box_sides(topology, is_open)]
    paddings = tuple((side, own) for side, own in paddings_of(problem) if side in open_sides)
    chosen = dict(first.layer_cells or ())
    if chosen.keys() == set(open_sides):
        layer = layer_on(topology, tuple(chosen.items()), paddings)
        if earlier is None or layer.thickness >= 0.999 * earlier.thickness:
            return layer
    thickness = _thickness(problem, span, list(used.values()), earlier)
    wavenumbers, degree, *_ = reach()
    degree = max(degree, 1)
    most = 2000 if topology.dim == 1 else 8
    growth = min(degree / 12, 0.9) if topology.dim == 1 else min(degree / 7, 1.5)
    if topology.dim > 1 and (digits := first.layer_digits):
        # What a wide cell reflects is damped on its way in and out, which is enough at a loose tolerance.
        growth = max(growth, 42 / digits**2)
    sides = []
    for axis, sign in open_sides:
        ends = sign * topology.points[topology.pieces, axis].reshape(topology.n_cells, -1)
        touching = ends.max(1) >= ends.max() - 1e-9 * np.ptp(ends)
        h = float(np.median(np.ptp(ends[touching], axis=1)))
        wavenumber = float(np.broadcast_to(wavenumbers, touching.shape)[touching].max())
        widest = degree / (2 * wavenumber) if wavenumber else np.inf
        if before := dict(paddings).get((axis, sign), Padding()).widths:
            # Where V has fallen on the way out, the waves have become shorter.
            widest *= min(1.0, max(before[-3:]) / h)
            h = min(h, max(before[-3:]))
        widths = [h / 2 ** max(0.0, np.ceil(np.log2(2 * h / thickness)))]
        while sum(widths) < thickness:
            limit = widest if len(widths) < most else np.inf
            widths.append(max(widths[0], min(growth * sum(widths), limit)))
        sides.append(((axis, sign), tuple(widths)))
    return layer_on(topology, tuple(sides), paddings)


def _thickness(problem: Problem, span: float | None, conditions: list[Open], earlier: Layer | None) -> float:
    """How deep the wall behind the layer must lie for its reflection to be negligible.

    The reflection from depth L is at most exp(−L² sin 2θ / aT) within a time T, whatever the wave. For the
    normal wavenumber k it is at most exp(−2kL sin θ) at any time.
    """
    needs = [] if earlier is None else [0.999 * earlier.thickness]
    mass, hbar = concrete(problem.mass_term.lightest), concrete(problem.hbar)
    if span is not None and mass is not None and hbar is not None:
        needs.append(depth_for_time(hbar / (2 * mass.min()) * span, _digits(problem)))
    for condition in conditions:
        if k := condition.wavenumber or mean_wavenumber(problem):
            needs.append(depth_for_waves(k / condition.band, _digits(problem)))
    if not needs:
        raise ValueError(
            "Open() sizes its layer from the initial state or the length of the run, but both are "
            "traced. Give a typical wavenumber: Open(wavenumber=k)."
        )
    return float(max(needs))


def _open(problem: Problem) -> list[Open]:
    return [condition for condition in problem.boundary.values() if isinstance(condition, Open)]


def _digits(problem: Problem) -> float:
    """−log₁₀ of the reflection that is allowed."""
    condition = _open(problem)[0]
    return 11 if problem.mesh.dim == 1 and not condition.layer_cells else condition.layer_digits or 6


def depth_for_time(diffusion: Scalar, digits: float) -> Scalar:
    """The depth from which no wave returns with more than 10^−digits while a·(t1 − t0) < `diffusion`."""
    return (diffusion * np.log(10) * digits / np.sin(2 * ANGLE)) ** 0.5


def depth_for_waves(wavenumber: Scalar, digits: float) -> Scalar:
    """The depth from which no wave of at least this normal wavenumber returns with more than 10^−digits."""
    return np.log(10) * digits / (2 * wavenumber * np.sin(ANGLE))


def too_thin(layer: Layer, problem: Problem, span: Scalar, wavenumber: Callable[[], Scalar]) -> Flag:
    """Whether a layer is too thin for the traced values of a problem, so that neither bound holds.

    `wavenumber` gives the root mean square wavenumber of the initial state.
    """
    if (
        problem.initial_function is None
        or problem.initial_function.is_constant
        or _open(problem)[0].wavenumber
    ):
        return np.False_
    for_time = depth_for_time(problem.hbar / (2 * problem.mass_term.lightest) * span, _digits(problem))
    # A tuned layer was made for the data's own spectrum, and not for a band around it.
    band = 1 if _open(problem)[0].layer_cells else _open(problem)[0].band
    for_waves = depth_for_waves(wavenumber() / band + 1e-300, _digits(problem))
    return (layer.thickness < _OUTGROWN * for_time) & (layer.thickness < _OUTGROWN * for_waves)
