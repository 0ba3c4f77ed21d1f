"""The gauge in which a vector potential is small on one cell: Poincaré's, about the cell's centre.

Polynomials that are multiplied by exp(iχ) see only the remainder A′ = qA/ħ − ∇χ, and χ is chosen so that x·A′
= 0. That remainder does not change under a polynomial change of gauge, and its size is the magnetic field
times the cell's radius. A least-squares fit of ∇χ would leave a little less, but it is singular at the cell's
corners.
"""

from jaxtyping import Array, Complex, Float

from .._tracing import AnyArray, namespace
from ..mesh.quadrature import Rule


def local_gauge(
    rule: Rule,
    values: Float[Array, "*cells q n"],
    gradient: Float[Array, "*cells d n n"],
    field: Float[AnyArray, "*cells q d"],
) -> tuple[Float[Array, "*cells n"], Complex[Array, "*cells d n n"]]:
    """The coefficients of χ, and the matrices of ∇ − iA′, on orthonormal polynomials.

    Args:
        rule: A quadrature rule whose points are measured from the cell's centre.
        values: The polynomials at those points. The first is the constant.
        gradient: The matrices of ∇.
        field: qA/ħ at the points.
    """
    xp = namespace(rule, values, gradient, field)
    tested = values.mT * rule.weights[..., None, :]
    slopes = values[..., None, :, :] @ gradient
    outwards = tested @ (rule.points.mT[..., None] * slopes).sum(-3)
    moments = tested @ (rule.points * field).sum(-1, keepdims=True)
    chi = xp.linalg.solve(outwards[..., 1:, 1:], moments[..., 1:, :])
    chi = xp.concatenate([xp.zeros_like(chi[..., :1, :]), chi], axis=-2)
    remainder = field.mT[..., None] - slopes @ chi[..., None, :, :]
    return chi[..., 0], gradient - 1j * (tested[..., None, :, :] @ (remainder * values[..., None, :, :]))
