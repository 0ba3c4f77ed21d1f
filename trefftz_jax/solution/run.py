"""`Run`: the interface to what one march stored, whichever stepper made it.

All measurements and pictures go through it.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import Points
from .._tracing import AnyArray, Module, is_traced, namespace, on_host
from ..basis import Basis
from ..grid import Grid
from ..grid.arrays import Psi
from ..grid.box import side_faces
from ..mesh.clock import Clock
from ..problem import Function, Problem

ROUGH_SAMPLES = 2**16, 2**20, 2**21
"""An integrand that may have jumps is sampled at about this many points in 1D, 2D and 3D."""

When = Float[AnyArray, "*t"] | None
"""One time, an array of times, or None for t1."""
CellOfPoint = Int[AnyArray, " p"]
"""The cell in which each of the `Points` lies, or -1 if it is outside."""
PsiValues = Complex[AnyArray, "... entries"]
"""ψ at some times and points. The last axis holds ψ, followed by any derivative that was asked for."""
IntegralPair = tuple[Inexact[AnyArray, "*t"], Float[AnyArray, "*t"]]
"""At each time, an integral and the squared norm to which it is relative."""

_NO_COMPONENTS = "This solution has no components. Build the Problem with `components`."


class Tally(eqx.Module):
    """The totals that a march accumulates over its slabs.

    Attributes:
        losses: The contributions to residual². A run on cells has one for each cell of the mesh.
        robin: The part of residual² that comes from Robin faces.
        outflow: The probability that left through each named boundary, for each component.
        peak: The largest ∫|ψ|² at any slab edge.
    """

    losses: Float[Array, " cells"]
    robin: Float[Array, ""]
    outflow: Float[Array, "*components names"]
    peak: Float[Array, ""]


class Scales(NamedTuple):
    """The finest detail that a run can represent, from which pictures choose their resolution.

    Attributes:
        wavenumber: The highest wavenumber.
        frequencies: The lowest and the highest frequency.
        detail: The pixels per unit of length that its cells need, whatever the wavenumber.
    """

    wavenumber: float
    frequencies: tuple[float, float]
    detail: float


class SpatialFunction(Protocol):
    """A function of position, such as the state in an overlap."""

    def at(self, points: Float[AnyArray, "... d"], /) -> Inexact[AnyArray, "..."]:
        """Its values at some points."""


class Run(Module):
    """ψ during the slabs that one march kept.

    In the methods that measure something, an array of times must be 1D.

    Attributes:
        coefficients: What the stepper stored of the kept slabs, with a row for each. Subclasses give the
            shape.
        slabs: The indices of the kept slabs, ending with the final slab; None if ψ is known at all times.
    """

    problem: Problem
    clock: Clock
    coefficients: Complex[AnyArray, "kept ..."]
    slabs: Int[Array, " kept"] | None
    tally: Tally

    @property
    @abstractmethod
    def basis(self) -> Basis | Grid:
        """What `solve` takes as `basis` to repeat this run."""

    @property
    @abstractmethod
    def unknowns(self) -> int:
        """The number of unknowns in one slab."""

    @abstractmethod
    def describe_basis(self) -> str:
        """A few words on the basis, for the solution's `repr`."""

    @property
    @abstractmethod
    def time_order(self) -> int:
        """The number of Gauss points in time that resolve one slab."""

    @property
    @abstractmethod
    def damping(self) -> Float[AnyArray, ""]:
        """The probability that the method's numerical dissipation has removed."""

    @property
    def components(self) -> Sequence["Run"]:
        """A run for each of its problem's `scalar_parts`."""
        return [self]

    def component(self, j: int) -> "Run":
        """Component j of a `CoupledRun`, as a run of that scalar part of the problem."""
        raise TypeError(_NO_COMPONENTS)

    def populations(self, t: When, region: str | None, adiabatic: bool) -> Float[AnyArray, "*t components"]:
        """∫|ψⱼ|² of each component, on the last axis; or, if `adiabatic`, that of each eigenvector of V."""
        raise TypeError(_NO_COMPONENTS)

    @abstractmethod
    def last_slab(self) -> Self:
        """A copy that keeps only what a later run needs to continue from this one."""

    @abstractmethod
    def of_slab(
        self, slab: Int[AnyArray, ""], coefficients: Complex[AnyArray, "..."], end: Psi | None, tally: Tally
    ) -> "Run":
        """One slab as a run of its own, built from what the stepper returned for that slab."""

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """A copy of a concrete run with ψ multiplied by a factor. Its tally is not scaled."""

    @property
    @abstractmethod
    def largest(self) -> float:
        """The largest absolute value among the coefficients that ψ is linear in. They must be concrete."""

    @abstractmethod
    def at(self, x: Points, cells: CellOfPoint, t: When, derivative: str | None = None) -> PsiValues:
        """ψ (…, p, 1) at points x that lie in the mesh's `cells`. It is NaN where the cell is -1.

        t is one time, or a time for each point, or has the shape (m, 1) for m times at every point. If
        `derivative` is "space", the last axis holds ψ followed by the components of a(∇ − iqA/ħ)ψ, where a =
        ħ/2m.
        """

    @abstractmethod
    def end_at(self, x: Points) -> Complex[AnyArray, "p ..."]:
        """ψ at t1, also at points behind open sides. It is 0 beyond the region that was computed."""

    @abstractmethod
    def padding(self, axis: int, side: int) -> float | None:
        """How far behind the low (0) or high (1) side the absorbing layer starts; None if there is none."""

    def outflow_through(self, axis: int, side: int) -> Float[AnyArray, ""]:
        """The absolute outflow through one side of a box.

        If no named boundary covers the side, this returns an upper bound: the peak probability.
        """
        topology = self.problem.mesh.topology
        faces = side_faces(topology)[axis, side]
        names = [name for name, own in topology.boundaries.items() if (own & faces).any()]
        return sum((abs(self.outflow(name)) for name in names), np.zeros(())) if names else self.tally.peak

    def share_in_layer(self, axis: int, side: int) -> Float[AnyArray, ""]:
        """An estimate of the fraction of the probability that has entered the layer behind a side."""
        if self.padding(axis, side) is None:
            return np.zeros(())
        return self.outflow_through(axis, side) / (self.tally.peak + (self.tally.peak == 0))

    @abstractmethod
    def probability(self, t: When, region: str | None) -> Float[AnyArray, "*t"]:
        """∫|ψ|² over the domain, or over a named region."""

    @abstractmethod
    def moments(self, t: When, f: Function) -> IntegralPair:
        """∫f|ψ|² and ∫|ψ|²."""

    @abstractmethod
    def energies(self, t: When, unit: float) -> IntegralPair:
        """Re⟨ψ, Hψ⟩/ħ and ∫|ψ|².

        The nonlinear term enters H as g times the mean of f from 0 to |unit·ψ|², which gives the conserved
        energy. `unit` is the factor by which ψ has been divided.
        """

    @abstractmethod
    def overlap(self, t: When, state: SpatialFunction) -> Complex[AnyArray, "*t"]:
        """∫ conj(state) ψ."""

    @abstractmethod
    def fourier(self, t: When, k: Float[AnyArray, "p d"]) -> Complex[AnyArray, "..."]:
        """(2π)^(−d/2) ∫ exp(−ik·x) ψ, with an axis for the wavevectors k after that for the times."""

    @abstractmethod
    def squared_errors(self, t: When, exact: Function, unit: float) -> IntegralPair:
        """∫|exact − ψ|² and ∫|exact|², both divided by `unit` squared."""

    @abstractmethod
    def scales(self) -> Scales:
        """The finest detail that it can represent."""

    @abstractmethod
    def wavelengths(
        self, cells: Int[NDArray, " cells"], edges: Float[NDArray, "cells edges d"]
    ) -> Float[NDArray, "cells edges"]:
        """How many of its shortest waves fit along some `edges` of the mesh's cells."""

    def expectation(self, t: When, f: Function) -> Inexact[AnyArray, "*t"]:
        """∫f|ψ|² / ∫|ψ|²."""
        return _ratio(*self.normalised().moments(t, f))

    def energy(self, t: When) -> Float[AnyArray, "*t"]:
        """⟨H⟩ = Re⟨ψ, Hψ⟩ / ∫|ψ|²."""
        return self.problem.hbar * _ratio(*self.normalised().energies(t, self.unit))

    def outflow(self, boundary: str) -> Float[AnyArray, ""]:
        """The probability that left through a named boundary during this run, summed over the components."""
        return self.outflows(boundary).sum(tuple(range(-len(self.problem.value_shape), 0)))

    def outflows(self, boundary: str) -> Float[AnyArray, "*components"]:
        """The probability that left through a named boundary, for each component if there are any."""
        topology = self.problem.mesh.topology
        topology.boundary(boundary)
        return on_host(self.tally.outflow)[..., list(topology.boundaries).index(boundary)]

    def row_of(
        self, t: Float[AnyArray, "*t"]
    ) -> tuple[Int[AnyArray, "*t"], Int[AnyArray, "*t"], Bool[AnyArray, "*t"]]:
        """For each time: its slab, that slab's row among those that were kept, and whether it was kept."""
        clock, slabs = on_host((self.clock, self.slabs))
        slab, kept = clock.slab(t)
        if slabs is None:
            return slab, slab, kept
        matches = namespace(slab, slabs).asarray(slab)[..., None] == slabs
        return slab, matches.argmax(-1), kept & matches.any(-1)

    @property
    def unit(self) -> float:
        """A scale for ψ. It is 1, unless ψ is known to be so small that its squares would underflow.

        In that case it is about the size of ψ.
        """
        if is_traced(self.tally) or not np.max(on_host(self.tally.peak)) < 1e-200:
            return 1.0
        return 1.0 if is_traced(self) else self.largest or 1.0

    def normalised(self) -> "Run":
        """The run with ψ divided by its `unit`, for computing ratios."""
        return self if self.unit == 1 else self.scaled(1 / self.unit)


def or_nan(known: Bool[AnyArray, "..."], values: Complex[AnyArray, "..."]) -> Complex[AnyArray, "..."]:
    """The `values` where they are `known`, and a complex NaN elsewhere."""
    return namespace(known, values).where(known, values, complex(np.nan, np.nan))


def _ratio(a: Inexact[AnyArray, "*t"], b: Float[AnyArray, "*t"]) -> Inexact[AnyArray, "*t"]:
    """a / b, and 0 with a finite gradient where ψ vanishes."""
    return a / namespace(b).where(b == 0, 1, b)
