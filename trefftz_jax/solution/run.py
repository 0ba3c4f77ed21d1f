"""What one march kept, whichever stepper made it. All measures and pictures go through this interface."""

from abc import abstractmethod
from typing import NamedTuple, Protocol

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from .._tracing import AnyArray, Module, is_traced, namespace, on_host
from ..grid.box import side_faces
from ..mesh.clock import Clock
from ..problem import Function, Problem

ROUGH_SAMPLES = 2**16, 2**20, 2**21
"""The f of an expectation that may have jumps is sampled at about so many points in 1D, 2D and 3D."""


_NO_COMPONENTS = "This solution has no components. Build the Problem with `components`."


class Tally(eqx.Module):
    """What the march adds up on its way.

    Attributes:
        losses: The shares of residual², summed over the slabs. A run on cells has one for each of the mesh's.
        robin: The part of residual² that comes from Robin faces.
        outflow: The probability that left through each named boundary, after an axis for any components.
        peak: The largest ∫|ψ|² at any slab edge.
    """

    losses: Float[Array, " cells"]
    robin: Float[Array, ""]
    outflow: Float[Array, "*components names"]
    peak: Float[Array, ""]


class Scales(NamedTuple):
    """The finest detail that a run can hold, from which pictures choose their pixels.

    Attributes:
        wavenumber: The highest.
        frequencies: The lowest and the highest.
        detail: The pixels per unit of length that its cells need, whatever the waves.
    """

    wavenumber: float
    frequencies: tuple[float, float]
    detail: float


class State(Protocol):
    def at(self, points: AnyArray, /) -> AnyArray:
        """Its values at points (…, d)."""


class Run(Module):
    """ψ during the slabs that one march kept.

    In a measure, `t` is one time, or a list of times, or None for t1.

    Attributes:
        slabs: Which slabs were kept, the last slab last; None if ψ is known at all times.
        coefficients: The stepper's own record of those slabs, a row for each.
    """

    problem: Problem
    clock: Clock
    coefficients: AnyArray
    slabs: Int[Array, " kept"] | None
    tally: Tally

    @property
    @abstractmethod
    def basis(self) -> object:
        """What `solve` takes as `basis` to repeat this run."""

    @property
    @abstractmethod
    def unknowns(self) -> int:
        """In one slab."""

    @abstractmethod
    def describe_basis(self) -> str: ...

    @property
    @abstractmethod
    def time_order(self) -> int:
        """The Gauss points in time that resolve one slab."""

    @property
    @abstractmethod
    def damping(self) -> AnyArray:
        """The probability that the method itself has taken away."""

    @property
    def components(self) -> list["Run"]:
        """A run for each of its problem's `scalar_parts`."""
        return [self]

    def component(self, j: int) -> "Run":
        """One of the components of a `CoupledRun`, as the run of that part of its problem."""
        raise TypeError(_NO_COMPONENTS)

    def populations(self, t: AnyArray | None, region: str | None, adiabatic: bool) -> AnyArray:
        """∫|ψⱼ|² of each of those on a last axis; or the probability in each of V's `adiabatic` states."""
        raise TypeError(_NO_COMPONENTS)

    @abstractmethod
    def last_slab(self) -> "Run":
        """All that a later run needs of this one."""

    @abstractmethod
    def of_slab(self, slab: AnyArray, coefficients: AnyArray, end: AnyArray | None, tally: Tally) -> "Run":
        """One of its slabs as a run of its own, from what the stepper gave for that slab."""

    @abstractmethod
    def times(self, factor: float) -> "Run":
        """A concrete run with ψ multiplied by a factor. Its tally stays as it is."""

    @property
    @abstractmethod
    def largest(self) -> float:
        """Of the concrete coefficients that ψ is linear in."""

    @abstractmethod
    def at(self, x: AnyArray, cells: AnyArray, t: AnyArray, derivative: str | None = None) -> AnyArray:
        """ψ (…, p, 1) at points (p, d) in the mesh's `cells`; NaN where these are -1.

        t is one time, or one for each point, or has the shape (m, 1) for m times at every point. If
        `derivative` is "space", ψ is followed by the components of a(∇ − iqA/ħ)ψ.
        """

    @abstractmethod
    def end_at(self, x: AnyArray) -> AnyArray:
        """The last values (p,) at points (p, d), also behind open sides; 0 beyond what was computed."""

    @abstractmethod
    def padding(self, axis: int, side: int) -> float | None:
        """How far behind the low (0) or the high side (1) its absorbing layer starts; None if it has none."""

    def outflow_through(self, axis: int, side: int) -> AnyArray:
        """The size of the outflow through that side of a box. If the side has no name, it may be all."""
        topology = self.problem.mesh.topology
        faces = side_faces(topology)[axis, side]
        names = [name for name, own in topology.boundaries.items() if (own & faces).any()]
        return sum((abs(self.outflow(name)) for name in names), np.zeros(())) if names else self.tally.peak

    def share_in_layer(self, axis: int, side: int) -> AnyArray:
        """About the share of the probability that has entered the layer behind that side."""
        if self.padding(axis, side) is None:
            return np.zeros(())
        return self.outflow_through(axis, side) / (self.tally.peak + (self.tally.peak == 0))

    @abstractmethod
    def probability(self, t: AnyArray | None, region: str | None) -> AnyArray:
        """∫|ψ|² over the domain, or over a named region."""

    @abstractmethod
    def moments(self, t: AnyArray | None, f: Function) -> tuple[AnyArray, AnyArray]:
        """∫f|ψ|² and ∫|ψ|²."""

    @abstractmethod
    def energies(self, t: AnyArray | None, unit: float) -> tuple[AnyArray, AnyArray]:
        """Re⟨ψ, Hψ⟩/ħ and ∫|ψ|². H holds the mean of g f up to |unit·ψ|², which makes it conserved."""

    @abstractmethod
    def overlap(self, t: AnyArray | None, state: State) -> AnyArray:
        """∫ conj(state) ψ."""

    @abstractmethod
    def fourier(self, t: AnyArray | None, k: AnyArray) -> AnyArray:
        """(2π)^(−d/2) ∫ exp(−ik·x) ψ for the wavevectors k (p, d), as the last axis."""

    @abstractmethod
    def squared_errors(self, t: AnyArray | None, exact: Function, unit: float) -> tuple[AnyArray, AnyArray]:
        """∫|exact − ψ|² and ∫|exact|², over `unit` squared."""

    @abstractmethod
    def scales(self) -> Scales: ...

    @abstractmethod
    def wavelengths(self, cells: NDArray, edges: NDArray) -> NDArray:
        """How many of its shortest waves fit along some `edges` (cells, edges, d) of the mesh's cells."""

    def expectation(self, t: AnyArray | None, f: Function) -> AnyArray:
        """∫f|ψ|² / ∫|ψ|²."""
        return _ratio(*self.normalised().moments(t, f))

    def energy(self, t: AnyArray | None) -> AnyArray:
        return self.problem.hbar * _ratio(*self.normalised().energies(t, self.unit))

    def outflow(self, boundary: str) -> AnyArray:
        return self.outflows(boundary).sum(tuple(range(-len(self.problem.value_shape), 0)))

    def outflows(self, boundary: str) -> AnyArray:
        """That of each component, if there are any."""
        topology = self.problem.mesh.topology
        topology.boundary(boundary)
        return on_host(self.tally.outflow)[..., list(topology.boundaries).index(boundary)]

    def row_of(self, t: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The slab that holds each time, its place among those that were kept, and whether it was kept."""
        clock, slabs = on_host((self.clock, self.slabs))
        slab, kept = clock.slab(t)
        if slabs is None:
            return slab, slab, kept
        matches = namespace(slab, slabs).asarray(slab)[..., None] == slabs
        return slab, matches.argmax(-1), kept & matches.any(-1)

    @property
    def unit(self) -> float:
        """1, unless ψ is known to be so faint that its squares would underflow: then about its size."""
        if is_traced(self.tally) or not np.max(on_host(self.tally.peak)) < 1e-200:
            return 1.0
        return 1.0 if is_traced(self) else self.largest or 1.0

    def normalised(self) -> "Run":
        """In that `unit`, for ratios."""
        return self if self.unit == 1 else self.times(1 / self.unit)


def or_nan(known: AnyArray, values: AnyArray) -> AnyArray:
    return namespace(known, values).where(known, values, complex(np.nan, np.nan))


def _ratio(a: AnyArray, b: AnyArray) -> AnyArray:
    """a / b, and 0 with a finite gradient where ψ vanishes."""
    return a / namespace(b).where(b == 0, 1, b)
