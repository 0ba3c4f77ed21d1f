"""A run backward in time, as a view of the forward run of the time-reversed problem (`problem.mirror`)."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
from jaxtyping import Complex, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import Points
from .._tracing import AnyArray, replaced
from ..basis import Basis
from ..grid import Grid
from ..grid.arrays import Psi
from ..mesh.clock import Clock
from ..problem import Function
from ..problem.components import mapped
from ..problem.mirror import mirrored, mirrored_function
from .run import CellOfPoint, IntegralPair, PsiValues, Run, Scales, SpatialFunction, Tally, When


class MirroredRun(Run):
    """ψ(x, t) = conj φ(x, −t), where φ is the solution of the forward run `image`.

    Its clock runs backward.
    """

    image: Run

    @property
    def basis(self) -> Basis | Grid:
        return self.image.basis

    @property
    def unknowns(self) -> int:
        return self.image.unknowns

    def describe_basis(self) -> str:
        return self.image.describe_basis()

    @property
    def time_order(self) -> int:
        return self.image.time_order

    @property
    def damping(self) -> Float[AnyArray, ""]:
        return self.image.damping

    @property
    def components(self) -> Sequence[Run]:
        return list(map(mirrored_run, self.image.components))

    def component(self, j: int) -> Run:
        return mirrored_run(self.image.component(j))

    def populations(self, t: When, region: str | None, adiabatic: bool) -> Float[AnyArray, "*t components"]:
        return self.image.populations(_negated(t), region, adiabatic)

    def last_slab(self) -> Self:
        image = self.image.last_slab()
        return replaced(self, image=image, slabs=image.slabs)

    def of_slab(
        self, slab: Int[AnyArray, ""], coefficients: Complex[AnyArray, "..."], end: Psi | None, tally: Tally
    ) -> Run:
        return mirrored_run(self.image.of_slab(slab, coefficients, end, tally))

    def scaled(self, factor: float) -> Self:
        return replaced(self, image=self.image.scaled(factor))

    @property
    def largest(self) -> float:
        return self.image.largest

    def at(self, x: Points, cells: CellOfPoint, t: When, derivative: str | None = None) -> PsiValues:
        return self.image.at(x, cells, _negated(t), derivative).conj()

    def end_at(self, x: Points) -> Complex[AnyArray, "p ..."]:
        return self.image.end_at(x).conj()

    def padding(self, axis: int, side: int) -> None:
        """Always None, since a run backward in time has no open sides."""
        return None

    def probability(self, t: When, region: str | None) -> Float[AnyArray, "*t"]:
        return self.image.probability(_negated(t), region)

    def moments(self, t: When, f: Function) -> IntegralPair:
        return self.image.moments(_negated(t), f)

    def energies(self, t: When, unit: float) -> IntegralPair:
        return self.image.energies(_negated(t), unit)

    def overlap(self, t: When, state: SpatialFunction) -> Complex[AnyArray, "*t"]:
        return self.image.overlap(_negated(t), mapped(_Conjugate, state)).conj()

    def fourier(self, t: When, k: Float[AnyArray, "p d"]) -> Complex[AnyArray, "..."]:
        return self.image.fourier(_negated(t), -k).conj()

    def squared_errors(self, t: When, exact: Function, unit: float) -> IntegralPair:
        return self.image.squared_errors(_negated(t), mapped(mirrored_function, exact), unit)

    def scales(self) -> Scales:
        return self.image.scales()

    def wavelengths(
        self, cells: Int[NDArray, " cells"], edges: Float[NDArray, "cells edges d"]
    ) -> Float[NDArray, "cells edges"]:
        return self.image.wavelengths(cells, edges)


class _Conjugate(eqx.Module):
    state: SpatialFunction

    def at(self, points: Float[AnyArray, "... d"]) -> Inexact[AnyArray, "..."]:
        return self.state.at(points).conj()


def mirrored_run(run: Run) -> Run:
    """The run conj ψ(x, −t). For a `MirroredRun`, this is its `image`."""
    if isinstance(run, MirroredRun):
        return run.image
    clock = run.clock
    shifts = _negated(clock.shifts)
    reversed_clock = replaced(Clock(-clock.t0, -clock.t1, clock.schedule), shifts=shifts)
    return MirroredRun(mirrored(run.problem), reversed_clock, None, run.slabs, run.tally, run)


def _negated(t: When) -> When:
    return None if t is None else -t
