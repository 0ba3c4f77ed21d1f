"""The residual, the DG norm and the DG+ norm (the paper's section 3), as the densities to integrate.

    |||e|||²   = ½‖[e]ₜ‖² + ½‖e(0)‖² + ½‖e(T)‖² + α‖[e]‖² + β‖[q]‖² + each condition's term
    |||e|||₊²  = |||e|||² + ‖e⁻‖² + ‖{a∇e}‖²/α + ‖{e}‖²/β + each condition's term

The paper lacks the first ½. The exact solution has no jumps and meets its data, so for the error e all
terms of the DG norm but the one at T follow from ψₕ alone. Their sum is residual².
"""

import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._aliases import Scalar
from .._tracing import AnyArray, namespace
from ..problem.boundary import Penalty, Term
from .form import OnFaces

_Density = Float[AnyArray, "*points"]


def square(z: Inexact[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """|z|², with a derivative at 0."""
    return z.real**2 + z.imag**2


def root(x: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """The square root, with the derivative 0 in place of infinity at 0."""
    xp = namespace(x)
    with np.errstate(invalid="ignore"):
        return xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))


def between_slabs(jump: Complex[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """The density of residual² at the bottom of a slab."""
    return square(jump) / 2


def on_faces(terms: tuple[Term, ...], defects: list[OnFaces]) -> _Density:
    """The density of residual² on a time-like face."""
    return sum(term.weight * square(r) for term, r in zip(terms, defects))


def dg_squared(residual_squared: Scalar, final_l2: Scalar) -> Scalar:
    """The square of the error's DG norm, from residual² and the error's L2 norm at T."""
    return residual_squared + final_l2**2 / 2


def plus_between_slabs(l2_below: Float[AnyArray, "*edges"]) -> Scalar:
    """What DG+ adds at the slab edges before T, from the L2 norms of the error just below them."""
    return (l2_below**2).sum()


def plus_on_interior(p: Penalty, mean: OnFaces, mean_flux: Complex[AnyArray, "*points d"]) -> _Density:
    """The density that DG+ adds on an interior face, from the means of e and of the vector a∇e."""
    return square(mean_flux).sum(-1) / p.alpha + square(mean) / p.beta


def on_boundary(weights: tuple[_Density, _Density], e: OnFaces, q: OnFaces) -> _Density:
    """The density of either norm on an outer face, from the `weights` that its condition gives."""
    return weights[0] * square(e) + weights[1] * square(q)
