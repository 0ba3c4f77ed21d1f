"""The nonlinear term g(x, t) f(|ψ|²) ψ: the ways to give it, and its dependence f on the density ρ = |ψ|²."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Inexact

from .._aliases import Scalar, Values
from .._tracing import AnyArray, Module, namespace, take
from ..mesh import Topology
from ..mesh.quadrature import gauss
from .aliases import Coefficient
from .coefficients import Potential
from .components import ListReader
from .functions import Function

# The mean of f is integrated over ln ρ by Gauss rules on panels. These are the panels' edges, as distances
# below the logarithm of the density itself.
_PANELS = np.array([0, 1, 2.5, 4.5, 7, 10, 14, 20, 32])
_PANEL_ORDER = 8
# Differences in ln ρ of this size give the slope of f to about 1e-10.
_LOG_STEP = 1e-5
# The density in the middle of a kick is found by this many fixed-point iterations, which leaves an error of
# order 5 in time.
_MIDPOINT_ITERATIONS = 3
# A table of f has this spacing in ln ρ, and covers this range of multiples of a typical density.
_TABLE_SPACING = 0.02
_TABLE_RANGE = 1e-40, 1e12
_STENCIL = np.arange(-2, 4)
# If the first argument of g has one of these names, the user probably meant `Nonlinear(f)`.
_DENSITY_NAMES = "rho", "ρ", "density"

Density = Float[AnyArray, "*batch"]
"""ρ = |ψ|² at some points."""


class Response(Module):
    """The function f of the nonlinear term g f(ρ) ψ, where ρ = |ψ|². Calling it gives f(ρ)."""

    @abstractmethod
    def __call__(self, density: Density) -> Values: ...

    @property
    @abstractmethod
    def is_real(self) -> bool:
        """Whether f is certain to be real, so that it neither absorbs nor amplifies."""

    @abstractmethod
    def mean(self, density: Density) -> Values:
        """The mean of f from 0 to ρ. Times g, this is the term's energy for each unit of probability."""

    @abstractmethod
    def slope(self, density: Density) -> Values:
        """df/dρ."""

    @abstractmethod
    def angle(self, density: Density, strength: Inexact[AnyArray, "*#batch"]) -> Values:
        """The phase angle ∫ g f dt at each point, if this term acts alone.

        `strength` is g times the duration, and `density` is ρ at the start. If g f is complex, ρ changes on
        the way, and the integral allows for that.
        """

    @abstractmethod
    def tabulated(self, typical: Scalar) -> "Response":
        """This f for densities around a `typical` one, without the user's code, so that it can be saved."""


class Cubic(Response):
    """f(ρ) = ρ, as in the Gross–Pitaevskii equation and the Kerr effect."""

    def __call__(self, density: Density) -> Values:
        return density

    @property
    def is_real(self) -> bool:
        return True

    def mean(self, density: Density) -> Values:
        return density / 2

    def slope(self, density: Density) -> Values:
        return namespace(density).ones_like(density)

    def angle(self, density: Density, strength: Inexact[AnyArray, "*#batch"]) -> Values:
        angle = strength * density
        # With a complex g the density follows Bernoulli's equation, and this is its integral.
        return angle * _relative_logarithm(-2 * angle.imag) if np.iscomplexobj(angle) else angle

    def tabulated(self, typical: Scalar) -> "Cubic":
        return self


class DensityTable(Module):
    """A function of ρ, interpolated in a table. It is NaN for densities above the table.

    Attributes:
        lowest: ln ρ at the first row.
        spacing: The step in ln ρ from row to row.
        values: The function's value at each row.
    """

    lowest: Float[AnyArray, ""]
    spacing: Float[AnyArray, ""]
    values: Inexact[AnyArray, " rows"]

    def __call__(self, density: Density) -> Values:
        xp = namespace(self, density)
        last = len(self.values) - 1
        place = xp.maximum((xp.log(density) - self.lowest) / self.spacing, 0)
        below = xp.clip(xp.nan_to_num(place), -_STENCIL[0], last - _STENCIL[-1]).astype(int)
        total: Values = 0
        for node in _STENCIL:
            others = _STENCIL[node != _STENCIL]
            weight = xp.prod(((place - below)[..., None] - others) / (node - others), -1)
            total = total + weight * take(self.values, below + node)
        return xp.where(place <= last, total, np.nan)


class GivenResponse(Response):
    """A user's f, or a table of it."""

    f: Function | DensityTable
    _is_real: bool = eqx.field(static=True, repr=False)

    def __init__(self, f: Function | DensityTable) -> None:
        self.f = f
        if isinstance(f, DensityTable):
            self._is_real = not np.iscomplexobj(f.values)
        elif f.recipe is not None:
            self._is_real = not np.issubdtype(f.recipe.dtype, np.complexfloating)
        else:
            with np.errstate(all="ignore"):
                self._is_real = not np.iscomplexobj(f.held.value(np.ones(1)))

    def __call__(self, density: Density) -> Values:
        # Adding a tiny density keeps a root or a logarithm, and its derivative, finite where ψ vanishes.
        values = self.f(density + np.finfo(density.dtype).tiny ** 0.5)
        dtype = density.dtype if self._is_real else np.result_type(density.dtype, np.complex64)
        return (values.real if self._is_real else values).astype(dtype)

    @property
    def is_real(self) -> bool:
        return self._is_real

    def mean(self, density: Density) -> Values:
        s, weights = gauss(_PANEL_ORDER)
        total: Values = 0
        for start, length in zip(_PANELS, np.diff(_PANELS)):
            shares = np.exp(-start - length * s)
            total = total + self(density[..., None] * shares) @ (length * weights * shares)
        return total

    def slope(self, density: Density) -> Values:
        rise = self(density * np.exp(_LOG_STEP)) - self(density * np.exp(-_LOG_STEP))
        return rise / (2 * _LOG_STEP * (density + np.finfo(density.dtype).tiny ** 0.5))

    def angle(self, density: Density, strength: Inexact[AnyArray, "*#batch"]) -> Values:
        """This uses the implicit midpoint rule in ln ρ, since the splittings need symmetry in time."""
        angle = strength * self(density)
        for _ in range(_MIDPOINT_ITERATIONS if np.iscomplexobj(angle) else 0):
            angle = strength * self(density * namespace(angle).exp(angle.imag))
        return angle

    def tabulated(self, typical: Scalar) -> "GivenResponse":
        if isinstance(self.f, DensityTable):
            return self
        low, high = np.log(_TABLE_RANGE)
        logarithms = np.arange(low, high, _TABLE_SPACING) + namespace(typical).log(typical)
        with np.errstate(all="ignore"):
            values = self(namespace(logarithms).exp(logarithms))
        return GivenResponse(DensityTable(logarithms[0], np.asarray(_TABLE_SPACING), values))


class Nonlinear(Module):
    """A `nonlinearity` that adds the term f(|ψ|²)ψ to the equation, for any function f.

    Args:
        f: A continuous function of the density that works elementwise, such as `lambda ρ: ρ / (1 + ρ)`. It
            may be complex, for a loss or a gain that depends on the density.
    """

    density_response: GivenResponse

    def __init__(self, f: Callable[[Density], Values]) -> None:
        if not callable(f):
            raise TypeError(
                f"Nonlinear takes a function of the density, such as lambda ρ: ρ / (1 + ρ), not {f!r:.40}. "
                "For g|ψ|²ψ, pass g itself as the nonlinearity."
            )
        self.density_response = GivenResponse(
            f if isinstance(f, DensityTable) else Function(f, "ρ", "The f of Nonlinear")
        )


def checked_nonlinearity(given: object, topology: Topology, name: str = "nonlinearity") -> Coefficient:
    """Check a user's g or `Nonlinear`, and return it as a problem holds it."""
    if isinstance(given, Nonlinear):
        return given
    if isinstance(given, dict) and any(isinstance(item, Nonlinear) for item in given.values()):
        raise TypeError("Nonlinear(f) holds on the whole domain, so it cannot stand in a dict by region.")
    if _first_argument(given) in _DENSITY_NAMES:
        raise TypeError(
            "A function as the nonlinearity is the g(x, …) of g|ψ|²ψ. For a function of the density, pass "
            "Nonlinear(f); for one of position, give its argument another name."
        )
    return Potential.checked(given, topology, name)


def checked_for_components(given: object, topology: Topology, lists: ListReader) -> Coefficient:
    """Check the nonlinearity of a problem with components, and return the matrix gⱼₗ or a `Nonlinear`.

    A single g fills every entry of the matrix, so that it multiplies the total density.
    """

    def check(entry: object, name: str) -> Coefficient:
        if isinstance(entry, Nonlinear):
            raise TypeError(f"{name} is a Nonlinear(f), which takes the whole density and stands in no list.")
        return checked_nonlinearity(entry, topology, name)

    if lists.split(given, "nonlinearity") is not None:
        return lists.matrix(given, "nonlinearity", check)
    g = checked_nonlinearity(given, topology)
    return g if isinstance(g, Nonlinear) else ((g,) * lists.components,) * lists.components


def weighted_densities(
    g: dict[tuple[int, ...], Inexact[AnyArray, "*#batch"]],
    densities: Sequence[Density] | Float[AnyArray, "components *batch"],
) -> list[Values]:
    """Σₗ gⱼₗ|ψₗ|² for each component j. That component's nonlinear term is f of this sum, times ψⱼ."""
    return [
        sum((g[j, k] * own for k, own in enumerate(densities) if (j, k) in g), 0 * densities[j])
        for j in range(len(densities))
    ]


def _first_argument(f: Any) -> str | None:
    with suppress(TypeError, ValueError):
        return next(iter(inspect.signature(f).parameters), None)
    return None


def _relative_logarithm(x: Float[AnyArray, "*batch"]) -> Float[AnyArray, "*batch"]:
    """ln(1 + x)/x, also near 0."""
    xp = namespace(x)
    small = abs(x) < 1e-8
    return xp.where(small, 1 - x / 2, xp.log1p(x) / xp.where(small, 1, x))
