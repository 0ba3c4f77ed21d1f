"""Boundary conditions and flux parameters. Each condition owns its flux and its term of the norm.

With q = a ∂ₙu, every face term has one shape: a defect r = cᵤ u + c_q q − c_g g that vanishes for the
exact solution, tested as r (tᵤ s̄ + t_q q̄ₛ), and counted in the residual as weight · |r|².
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._aliases import Scalar
from .._tracing import AnyArray, concrete, namespace, replaced
from .._tracing.arguments import check_choice, number
from .aliases import Coefficient, GivenField
from .components import entries, entry_of, mapped
from .functions import Function

NormWeights = tuple[Inexact[AnyArray, "*faces"], Inexact[AnyArray, "*faces"]]
"""The weights of |u|² and |q|² in a norm, on some faces."""


def conormal(
    a: Float[AnyArray, "*#batch"], slope: Inexact[AnyArray, "*batch"]
) -> Inexact[AnyArray, "*batch"]:
    """The conormal flux q = a ∂ₙu, from u's `slope` along n. It is continuous where the mass jumps."""
    return a * slope


class Penalty(NamedTuple):
    """The flux parameters α, β and δ, and a = ħ/2m, on some faces. All four have the same shape."""

    alpha: Float[AnyArray, "*faces"]
    beta: Float[AnyArray, "*faces"]
    delta: Float[AnyArray, "*faces"]
    a: Float[AnyArray, "*faces"]


class Term(NamedTuple):
    """The coefficients of one face term, each a number or an array over the faces.

    The defect is r = `c_u` u + `c_q` q − `c_g` g, where q = a ∂ₙu. It enters the form as r (`t_u` s̄ + `t_q`
    q̄ₛ) for a test function s, and the squared residual as `weight` · |r|².
    """

    c_u: Inexact[AnyArray, "*#faces"]
    c_q: Inexact[AnyArray, "*#faces"]
    c_g: Inexact[AnyArray, "*#faces"]
    t_u: Inexact[AnyArray, "*#faces"]
    t_q: Inexact[AnyArray, "*#faces"]
    weight: Float[AnyArray, "*#faces"]


def _data(g: GivenField) -> Coefficient:
    """Check a condition's data g. Zero becomes None, so that its load is never computed."""
    if callable(g):
        return g
    value = number(g, "Boundary data that is not a function")
    return None if isinstance(value, np.ndarray) and value == 0 else value


class Condition(eqx.Module):
    """The base class of the boundary conditions.

    Attributes:
        g: The data, or None if it is zero. With components it may be a tuple with an entry for each.
    """

    g: Coefficient

    data_fields: ClassVar[tuple[str, ...]] = ("g",)
    """The names of the fields that may differ from component to component."""
    absorbs: ClassVar[bool] = False
    """Whether probability can cross the boundary even if g = 0."""

    def form_term(self, p: Penalty) -> Term:
        """The condition's term in the DG form and in the residual, for the flux parameters `p`."""
        raise NotImplementedError

    def dg_norm_weights(self, p: Penalty) -> NormWeights | None:
        """The weights of the error's |u|² and |q|² in the DG norm; None if its term is the residual's."""
        return None

    def dg_plus_weights(self, p: Penalty) -> NormWeights | None:
        """The weights of |u|² and |q|² that the DG+ norm adds to the DG norm; None if it adds nothing."""
        return None

    def with_checked_data(self, dim: int) -> "Condition":
        """A copy whose data is a `Function` of `dim` coordinates and time."""
        if self.g is None:
            return self
        return replaced(
            self, g=mapped(lambda g: Function(g, "xyz"[:dim] + "t", "The boundary data g"), self.g)
        )

    def of_component(self, j: int) -> "Condition":
        """The condition for component j alone."""
        return replaced(self, **{name: entry_of(getattr(self, name), j) for name in self.data_fields})

    @staticmethod
    def of_all_components(conditions: "list[Condition]", name: str) -> "Condition":
        """Join the components' conditions on the boundary `name`. They may differ only in their data."""
        first = conditions[0]
        if any(
            type(own) is not type(first) or (isinstance(own, Open) and own != first) for own in conditions
        ):
            raise ValueError(
                f"The components have different kinds of condition on the boundary {name!r}, which is not "
                "supported. Give them one kind; only g and Robin's theta may differ."
            )
        data = {field: tuple(getattr(own, field) for own in conditions) for field in first.data_fields}
        return replaced(first, **{field: own for field, own in data.items() if entries(own)})


class Dirichlet(Condition):
    """The boundary condition ψ = g. `Dirichlet()` is a hard wall.

    Args:
        g: A number or a function `g(x, …, t)`.
    """

    def __init__(self, g: GivenField = 0) -> None:
        self.g = _data(g)

    def form_term(self, p: Penalty) -> Term:
        return Term(1, 0, 1, 1j * p.alpha, 1, p.alpha)

    def dg_plus_weights(self, p: Penalty) -> NormWeights:
        return 0 * p.alpha, 1 / p.alpha


class Neumann(Condition):
    """The boundary condition ∂ₙψ = g, where n is the outward normal.

    For an `Anisotropic` mass, ∂ₙψ means Σₖ(nₖ∂ₖψ/mₖ) / Σₖ(nₖ²/mₖ), both here and in `Robin`. On a face that
    is normal to an axis, this is the usual normal derivative. On any face, no current passes where it
    vanishes.

    Args:
        g: A number or a function `g(x, …, t)`.
    """

    def __init__(self, g: GivenField = 0) -> None:
        self.g = _data(g)

    def form_term(self, p: Penalty) -> Term:
        return Term(0, 1, p.a, -1, 1j * p.beta, p.beta)

    def dg_plus_weights(self, p: Penalty) -> NormWeights:
        return 1 / p.beta, 0 * p.beta


class Robin(Condition):
    """The boundary condition ∂ₙψ − iθψ = g, where n is the outward normal.

    With g = 0, a real θ absorbs without reflection a wave whose wavenumber along n is θ. An imaginary θ is a
    closed wall: θ = −iκ means ∂ₙψ = κψ, which for κ > 0 binds a state that decays away from the wall at the
    rate κ.

    Args:
        theta: θ, a positive number, or a complex number whose real part is not negative.
        g: A number or a function `g(x, …, t)`.
    """

    theta: Inexact[AnyArray, ""]
    data_fields: ClassVar[tuple[str, ...]] = ("g", "theta")
    absorbs: ClassVar[bool] = True

    def __init__(self, theta: complex | Inexact[AnyArray, ""], g: GivenField = 0) -> None:
        self.theta = number(theta, "Robin's theta")
        self.g = _data(g)
        known = concrete(self.theta)
        if known is not None and not np.all(self.is_in_range(known)):
            raise ValueError(
                "Robin's theta must be positive, or complex with a real part that is not negative, but it "
                f"is {known}. A wall with ∂ₙψ = κψ has theta = -1j * κ, and κ = 0 is Neumann()."
            )

    @staticmethod
    def is_in_range(theta: Inexact[AnyArray, "*batch"]) -> Bool[AnyArray, "*batch"]:
        """Whether θ is allowed: positive, or complex with a real part that is not negative."""
        return theta.real >= 0 if np.iscomplexobj(theta) else theta > 0

    @property
    def is_closed(self) -> bool:
        """Whether every θ is imaginary, so that nothing is absorbed. A traced complex θ is assumed to be."""
        thetas = jax.tree.leaves(self.theta)
        known = [own for own in map(concrete, thetas) if own is not None]
        return all(map(np.iscomplexobj, thetas)) and not any(own.real.any() for own in known)

    def form_term(self, p: Penalty) -> Term:
        """The term whose numerical fluxes û = u − iβr and q̂ = iaθû + ag meet the condition exactly.

        For a real θ, β is the paper's δ/aθ. A complex θ may be tiny, so its β is kept below Neumann's.
        """
        z = p.a * self.theta
        beta = p.delta / (abs(z) + p.delta / p.beta) if np.iscomplexobj(z) else p.delta / z
        return Term(-1j * z, 1, p.a, beta * z - 1, 1j * beta, beta * (1 - beta * z.real))

    def dg_norm_weights(self, p: Penalty) -> NormWeights:
        return (1 - p.delta) * p.a * self.theta, p.delta / (p.a * self.theta)


class Open(Condition):
    """An open side: the domain goes on beyond it, so that waves leave without reflection.

    It applies to whole sides of a box-shaped domain. `solve` adds an absorbing layer behind the side, which
    the solution does not show.

    A V, A or g that is given as a function also holds behind the side, and may send waves back. Numbers,
    tables, and functions that fail or are not finite out there keep the value that they have at the side.

    Args:
        lead: If True, every term keeps its value at the side, so that the side is the start of a flat lead.
        band: The layer is thick enough for every wave that can return within the run, and in any case for
            wavenumbers down to `wavenumber / band`.
        wavenumber: A typical wavenumber of the waves that leave. By default it is the root mean square
            wavenumber of the initial state.
    """

    lead: bool = eqx.field(static=True)
    band: float = eqx.field(static=True)
    wavenumber: float | None = eqx.field(static=True)
    layer_digits: float | None = eqx.field(static=True, repr=False, default=None)
    """The number of digits to which the absorbing layer must suppress reflections, if it was chosen."""
    layer_cells: tuple | None = eqx.field(static=True, repr=False, default=None)
    """The cells of the absorbing layer, if they were chosen by `tune`."""
    paddings: tuple = eqx.field(static=True, repr=False, default=())
    """For a march on cells, the ordinary cells that lie between the side and the absorbing layer."""

    def __init__(self, *, lead: bool = False, band: float = 3.0, wavenumber: float | None = None) -> None:
        check_choice("Open's lead", lead, (False, True))
        self.lead = bool(lead)
        self.g = None
        self.layer_digits = None
        self.layer_cells = None
        self.paddings = ()
        self.band = float(number(band, "Open's band", positive=True))
        if self.band < 1:
            raise ValueError(f"Open's band is a factor, and must be at least 1, not {band}.")
        self.wavenumber = (
            None if wavenumber is None else float(number(wavenumber, "Open's wavenumber", positive=True))
        )


class Flux(eqx.Module):
    """The parameters of the numerical flux, which set how strongly jumps between cells are penalised.

    With `PlaneWaves`, the defaults are the paper's α = a/h and β = h/a. Here a = ħ/2m, and h is the smaller
    diameter of the two cells at a face. With other bases they are α = aκ/2 and β = 1/(2aκ), where κ is the
    highest wavenumber of the basis.

    Args:
        alpha: α, the penalty on jumps of ψ: a positive number, or a function of h.
        beta: β, the penalty on jumps of a ∂ₙψ: a positive number, or a function of h.
        delta: δ, the parameter on `Robin` faces, strictly between 0 and 1.
        wavenumber: A fixed κ, in place of that of the basis. The defaults then use κ with `PlaneWaves` too.
    """

    alpha: Any
    beta: Any
    delta: Float[AnyArray, ""]
    wavenumber: Scalar | None

    def __init__(
        self,
        alpha: float | Scalar | Callable | None = None,
        beta: float | Scalar | Callable | None = None,
        delta: float | Scalar = 0.5,
        *,
        wavenumber: float | Scalar | None = None,
    ) -> None:
        self.alpha = _parameter(alpha, "alpha")
        self.beta = _parameter(beta, "beta")
        self.delta = number(delta, "The flux parameter delta", real=True)
        known = concrete(self.delta)
        if known is not None and ((known <= 0) | (known >= 1)).any():
            raise ValueError(f"The flux parameter delta must lie strictly between 0 and 1, not {known}.")
        self.wavenumber = (
            None if wavenumber is None else number(wavenumber, "The flux's wavenumber", real=True)
        )

    def penalty(
        self,
        h: Float[AnyArray, "*faces"],
        a: Float[AnyArray, "*faces"],
        kappa: Float[AnyArray, "*faces"] | None,
    ) -> Penalty:
        """The parameters on faces of size `h`. If `kappa` is None, the defaults are the paper's."""
        defaults = (a / h, h / a) if kappa is None else (a * kappa / 2, 1 / (2 * a * kappa))
        alpha, beta = (
            default if given is None else (given(h) if callable(given) else given)
            for given, default in zip((self.alpha, self.beta), defaults)
        )
        return Penalty(*namespace(alpha, beta, self.delta, a).broadcast_arrays(alpha, beta, self.delta, a))


def _parameter(value: float | Scalar | Callable | None, name: str) -> Scalar | Callable | None:
    if callable(value):
        return value if isinstance(value, jax.tree_util.Partial) else Function(value, "h", name)
    return None if value is None else number(value, f"The flux parameter {name}", positive=True)
