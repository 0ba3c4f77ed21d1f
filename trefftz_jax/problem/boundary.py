"""Boundary conditions and flux parameters. Each condition owns its flux and its term of the norm.

With q = a ∂ₙu, every face term has one shape: a defect r = cᵤ u + c_q q − c_g g that vanishes for the
exact solution, tested as r (tᵤ s̄ + t_q q̄ₛ), and counted in the residual as weight · |r|².
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._tracing import AnyArray, concrete, namespace, replaced
from .._tracing.arguments import check_choice, number
from .components import entries, mapped, share_of
from .functions import Function


def conormal(a: AnyArray, slope: AnyArray) -> AnyArray:
    """The conormal flux q = a ∂ₙu, from u's `slope` along n. It is continuous where the mass jumps."""
    return a * slope


class Penalty(NamedTuple):
    """The flux parameters, and a = ħ/2m, on some faces."""

    alpha: AnyArray
    beta: AnyArray
    delta: AnyArray
    a: AnyArray


class Term(NamedTuple):
    """One defect on a face, in the notation at the top of this file."""

    c_u: AnyArray
    c_q: AnyArray
    c_g: AnyArray
    t_u: AnyArray
    t_q: AnyArray
    weight: AnyArray


def _data(g: Any) -> Any:
    """None for zero data, so that its load is never computed."""
    if callable(g):
        return g
    g = number(g, "Boundary data that is not a function")
    return None if isinstance(g, np.ndarray) and g == 0 else g


class Condition(eqx.Module):
    """A condition on some outer faces. With components, its data may be a tuple with an entry for each."""

    g: Any

    data_fields: ClassVar[tuple[str, ...]] = ("g",)
    absorbs: ClassVar[bool] = False
    """Whether probability can cross it even without data."""

    def form_term(self, p: Penalty) -> Term:
        raise NotImplementedError

    def dg_norm_weights(self, p: Penalty) -> tuple[AnyArray, AnyArray] | None:
        """The DG norm's weights for the error's |u|² and |q|²; None if its term there is the residual's."""
        return None

    def dg_plus_weights(self, p: Penalty) -> tuple[AnyArray, AnyArray] | None:
        """Likewise what the DG+ norm adds."""
        return None

    def with_checked_data(self, dim: int) -> "Condition":
        """A copy whose data is a `Function` of `dim` coordinates and time."""
        if self.g is None:
            return self
        return replaced(
            self, g=mapped(lambda g: Function(g, "xyz"[:dim] + "t", "The boundary data g"), self.g)
        )

    def of_component(self, j: int) -> "Condition":
        return replaced(self, **{name: share_of(getattr(self, name), j) for name in self.data_fields})

    @staticmethod
    def of_all_components(conditions: "list[Condition]", name: str) -> "Condition":
        """One condition for all components, from that of each. They may differ only in their data."""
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
    """ψ = g, for a number or a function `g(x, …, t)`."""

    def __init__(self, g: Any = 0) -> None:
        self.g = _data(g)

    def form_term(self, p: Penalty) -> Term:
        return Term(1, 0, 1, 1j * p.alpha, 1, p.alpha)

    def dg_plus_weights(self, p: Penalty) -> tuple[AnyArray, AnyArray]:
        return 0 * p.alpha, 1 / p.alpha


class Neumann(Condition):
    """∂ₙψ = g, along the outward normal.

    For an `Anisotropic` mass, ∂ₙψ means Σₖ(nₖ∂ₖψ/mₖ) / Σₖ(nₖ²/mₖ), here and in `Robin`. That is the normal
    derivative on a face that is normal to an axis, and on any face no current passes if it vanishes.
    """

    def __init__(self, g: Any = 0) -> None:
        self.g = _data(g)

    def form_term(self, p: Penalty) -> Term:
        return Term(0, 1, p.a, -1, 1j * p.beta, p.beta)

    def dg_plus_weights(self, p: Penalty) -> tuple[AnyArray, AnyArray]:
        return 1 / p.beta, 0 * p.beta


class Robin(Condition):
    """∂ₙψ − iθψ = g, with θ > 0, or with a complex θ whose real part is not negative.

    For g = 0, a real θ absorbs a wave whose normal wavenumber is θ. An imaginary one is a closed wall:
    θ = −iκ means ∂ₙψ = κψ, which binds a state that decays at the rate κ.
    """

    theta: AnyArray
    data_fields: ClassVar[tuple[str, ...]] = ("g", "theta")
    absorbs: ClassVar[bool] = True

    def __init__(self, theta: Any, g: Any = 0) -> None:
        self.theta = number(theta, "Robin's theta")
        self.g = _data(g)
        known = concrete(self.theta)
        if known is not None and not np.all(self.is_in_range(known)):
            raise ValueError(
                "Robin's theta must be positive, or complex with a real part that is not negative, but it "
                f"is {known}. A wall with ∂ₙψ = κψ has theta = -1j * κ, and κ = 0 is Neumann()."
            )

    @staticmethod
    def is_in_range(theta: AnyArray) -> AnyArray:
        return theta.real >= 0 if np.iscomplexobj(theta) else theta > 0

    @property
    def is_closed(self) -> bool:
        """Whether every θ is imaginary. One that is complex and traced is taken to be."""
        thetas = jax.tree.leaves(self.theta)
        known = [own for own in map(concrete, thetas) if own is not None]
        return all(map(np.iscomplexobj, thetas)) and not any(own.real.any() for own in known)

    def form_term(self, p: Penalty) -> Term:
        """The numerical fluxes û = u − iβr and q̂ = iaθû + ag meet the condition exactly.

        For a real θ, β is the paper's δ/aθ. Otherwise it is at most Neumann's, since θ may be tiny.
        """
        z = p.a * self.theta
        beta = p.delta / (abs(z) + p.delta / p.beta) if np.iscomplexobj(z) else p.delta / z
        return Term(-1j * z, 1, p.a, beta * z - 1, 1j * beta, beta * (1 - beta * z.real))

    def dg_norm_weights(self, p: Penalty) -> tuple[AnyArray, AnyArray]:
        return (1 - p.delta) * p.a * self.theta, p.delta / (p.a * self.theta)


class Open(Condition):
    """The domain goes on, so waves leave. For whole sides of a box-shaped domain.

    A V, an A or a g that is a function holds behind the side as it was written, and may send waves
    back. Numbers, tables, and functions that fail or are not finite there keep their last value. With
    `lead=True` everything does, so that the side is the start of a flat lead.

    `solve` adds an absorbing layer, and hides it. The layer is thick enough for every wave that can
    return within the run, and in any case for wavenumbers down to `wavenumber / band`. By default
    `wavenumber` is the root mean square over the initial state.
    """

    lead: bool = eqx.field(static=True)
    band: float = eqx.field(static=True)
    wavenumber: float | None = eqx.field(static=True)
    layer_digits: float | None = eqx.field(static=True, repr=False, default=None)
    layer_cells: tuple | None = eqx.field(static=True, repr=False, default=None)
    """The layer's cells, if they were chosen by `tune`."""
    paddings: tuple = eqx.field(static=True, repr=False, default=())
    """The real cells before the layer, for a march on cells."""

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
    """The flux parameters: α on jumps of ψ, β on jumps of a ∂ₙψ, and δ in (0, 1) on Robin faces.

    `alpha` and `beta` are positive numbers, or functions of h, the smaller diameter of a face's cells.
    Left out, they are the paper's a/h and h/a with `PlaneWaves`, where a = ħ/2m. With other bases they
    are aκ/2 and 1/(2aκ) for the basis's top wavenumber κ, which `wavenumber` can pin.
    """

    alpha: Any
    beta: Any
    delta: Any
    wavenumber: Any

    def __init__(
        self,
        alpha: Any = None,
        beta: Any = None,
        delta: Any = 0.5,
        *,
        wavenumber: Any = None,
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

    def penalty(self, h: AnyArray, a: AnyArray, kappa: AnyArray | None) -> Penalty:
        """The parameters on faces of size `h`; `kappa` is None for the paper's defaults."""
        defaults = (a / h, h / a) if kappa is None else (a * kappa / 2, 1 / (2 * a * kappa))
        alpha, beta = (
            default if given is None else (given(h) if callable(given) else given)
            for given, default in zip((self.alpha, self.beta), defaults)
        )
        return Penalty(*namespace(alpha, beta, self.delta, a).broadcast_arrays(alpha, beta, self.delta, a))


def _parameter(value: float | Callable | None, name: str) -> Any:
    if callable(value):
        return value if isinstance(value, jax.tree_util.Partial) else Function(value, "h", name)
    return None if value is None else number(value, f"The flux parameter {name}", positive=True)
