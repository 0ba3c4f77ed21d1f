"""Eigenvectors of many small Hermitian matrices, with derivatives that stay finite at degeneracies."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._tracing import AnyArray, namespace

# Eigenvalues that differ by less than this share of the largest count as equal.
_ROUND_OFF = 1e-13

_Square = Inexact[Array, "... n n"]
_Eigenpairs = tuple[Float[Array, "... n"], _Square]


def eigenvectors(matrices: Inexact[AnyArray, "... n n"]) -> Inexact[AnyArray, "... n n"]:
    """The eigenvectors in columns, by rising eigenvalue. Their phases are arbitrary."""
    return (np.linalg.eigh if namespace(matrices) is np else _eigh)(matrices)[1]


@jax.custom_jvp
def _eigh(matrices: _Square) -> _Eigenpairs:
    values, vectors = jnp.linalg.eigh(matrices)
    return values, vectors


@_eigh.defjvp
def _derivative(matrices: tuple[_Square], changes: tuple[_Square]) -> tuple[_Eigenpairs, _Eigenpairs]:
    """First-order perturbation theory, without any mixing among the vectors of one eigenvalue."""
    values, vectors = _eigh(*matrices)
    mixing = vectors.conj().mT @ changes[0] @ vectors
    gaps = values[..., None, :] - values[..., None]
    is_apart = abs(gaps) > _ROUND_OFF * abs(values).max(-1)[..., None, None]
    turns = mixing * (is_apart / jnp.where(is_apart, gaps, 1))
    return (values, vectors), (jnp.diagonal(mixing, axis1=-2, axis2=-1).real, vectors @ turns)


def positive_where_first_large(columns: Inexact[AnyArray, "... n c"]) -> Inexact[AnyArray, "... 1 c"]:
    """The phase factors that make each column real and positive at its first large entry."""
    xp = namespace(columns)
    is_large = abs(columns) > 0.3 * abs(columns).max(-2, keepdims=True)
    first = xp.take_along_axis(columns, is_large.argmax(-2, keepdims=True), -2)
    first = first + (first == 0)
    return abs(first) / first
