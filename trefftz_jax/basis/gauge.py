"""The gauge in which a vector potential is smallest on one cell.

Polynomials that ride on exp(iχ), where ∇χ is the best fit to qA/ħ, see only the rest of A. That rest is
the same in every gauge whose change is a polynomial, and it is as small as the field times the cell.
"""

from jaxtyping import Array, Complex, Float

from .._tracing import namespace


def local_gauge(
    values: Float[Array, "*cells q n"],
    weights: Float[Array, "*cells q"],
    gradient: Float[Array, "*cells d n n"],
    field: Float[Array, "*cells q d"],
) -> tuple[Float[Array, "*cells n"], Complex[Array, "*cells d n n"]]:
    """The coefficients of χ, and the matrices of ∇ − i(qA/ħ − ∇χ), on orthonormal polynomials.

    Args:
        values: The polynomials at the points of a rule. The first is the constant.
        weights: That rule's.
        gradient: The matrices of ∇.
        field: qA/ħ at the points.
    """
    xp = namespace(values, weights, gradient, field)
    *cells, _, n = values.shape
    tested = values.mT * weights[..., None, :]
    moments = (tested @ field).mT.reshape(*cells, -1, 1)
    q, r = xp.linalg.qr(gradient[..., 1:].reshape(*cells, -1, n - 1))
    chi = xp.linalg.solve(r, q.mT @ moments)
    chi = xp.concatenate([xp.zeros_like(chi[..., :1, :]), chi], axis=-2)
    values = values[..., None, :, :]
    rest = field.mT[..., None] - values @ (gradient @ chi[..., None, :, :])
    return chi[..., 0], gradient - 1j * (tested[..., None, :, :] @ (rest * values))
