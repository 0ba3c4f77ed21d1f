"""The outgoing waves of a lead with spin-orbit coupling.

Along the lead, −(∂ + iN)²z = (M + N²)z, with Hermitian M and N. Outgoing waves have (∂ + iN)z = iKz, where K
solves the Riccati equation (K + N)(K − N) = M. Their wavenumbers are the eigenvalues of K − N, and those of
the incoming waves are the eigenvalues of −K − N. A wave counts as outgoing by the sign of its current, since
its wavenumber may point either way.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact
from scipy import linalg

from .._tracing import AnyArray, namespace
from .aliases import LeadMatrix
from .implicit import by_callback

# The energy is given this relative imaginary part, so that exactly the outgoing waves decay.
_DAMPING = 1e-12
_NEWTON_STEPS = 3
# K is continued to a complex energy in steps, through these fractions of its imaginary part.
_PATH = np.linspace(0, 1, 9)[1:] ** 2
# If an outgoing and an incoming wavenumber differ by less than this fraction of N, round-off mixes the waves.
_CROSSING = 1e-5
# K is then extrapolated to zero damping from multiples of this larger one.
_CROSSING_DAMPING = 1e-6
# The extrapolation is used only if its estimated relative error is below this.
_EXTRAPOLATED = 1e-9


def outgoing_root(
    squares: Inexact[AnyArray, "... r r"], spin_term: LeadMatrix
) -> Complex[AnyArray, "... r r"]:
    """K, from M (`squares`) and N (`spin_term`). At a complex energy it is continued from the real axis."""
    if namespace(squares, spin_term) is np:
        return _on_host(squares, spin_term)
    return _traced(squares + 0j, jnp.asarray(spin_term) + 0j)


def _damped(squares: LeadMatrix, spin_term: LeadMatrix, damping: float) -> LeadMatrix:
    """K with i·`damping` added to M, from the invariant subspace of the waves that then decay."""
    r = len(spin_term)
    companion = np.block(
        [[-spin_term, np.eye(r)], [squares + spin_term @ spin_term + 1j * damping * np.eye(r), -spin_term]]
    )
    companion, (scales, _) = linalg.matrix_balance(companion, permute=False, separate=True)
    leaving = scales[:, None] * linalg.schur(companion, "complex", sort=lambda k: k.imag > 0)[1][:, :r]
    return np.linalg.solve(leaving[:r].T, leaving[r:].T).T


def _at_one_energy(squares: LeadMatrix, spin_term: LeadMatrix) -> LeadMatrix:
    if not (np.isfinite(squares).all() and np.isfinite(spin_term).all()):
        return np.full(spin_term.shape, np.nan + 0j)
    real = (squares + squares.conj().T) / 2
    root = _at_real_energy(real, spin_term)
    if not squares.diagonal().imag.any():
        return root
    # Near a threshold K changes quickly, so the first steps are short.
    for share in _PATH:
        root = _corrected(root, real + share * (squares - real), spin_term, 1)
    return _corrected(root, squares, spin_term)


def _corrected(
    root: LeadMatrix, squares: LeadMatrix, spin_term: LeadMatrix, steps: int = _NEWTON_STEPS
) -> LeadMatrix:
    """K after some Newton steps on the Riccati equation."""
    for _ in range(steps):
        root = root + root_rate(root, spin_term, squares - (root + spin_term) @ (root - spin_term))
    return root


def root_rate(root: LeadMatrix, spin_term: LeadMatrix, change: LeadMatrix) -> LeadMatrix:
    """The change of K for a `change` of M, from a Sylvester equation.

    That equation is singular where two wavenumbers cross. The pseudo-inverse then keeps their waves unmixed.
    """
    xp, identity = namespace(root, spin_term, change), np.eye(len(root))
    operator = xp.kron(root + spin_term, identity) + xp.kron(identity, (root - spin_term).T)
    return (xp.linalg.pinv(operator, _EXTRAPOLATED) @ change.ravel()).reshape(root.shape)


def _at_real_energy(squares: LeadMatrix, spin_term: LeadMatrix) -> LeadMatrix:
    size = abs(spin_term).max()
    root = _damped(squares, spin_term, _DAMPING * (abs(squares).max() + size**2) + 1e-200)
    gaps = np.linalg.eigvals(root - spin_term)[:, None] + np.linalg.eigvals(root + spin_term)
    if abs(gaps).min() < _CROSSING * size:
        first, second, third = (
            _damped(squares, spin_term, j * _CROSSING_DAMPING * size**2) for j in (1, 2, 3)
        )
        # At a threshold K has a branch point, and no extrapolation holds.
        is_smooth = abs(first - 2 * second + third).max() < _EXTRAPOLATED * abs(root).max()
        return 2 * first - second if is_smooth else root
    return _corrected(root, squares, spin_term)


_on_host = np.vectorize(_at_one_energy, [complex], signature="(r,r),(r,r)->(r,r)")


@jax.custom_jvp
def _traced(
    squares: Complex[Array, "... r r"], spin_term: Complex[Array, "r r"]
) -> Complex[Array, "... r r"]:
    result = jax.ShapeDtypeStruct(squares.shape, squares.dtype)
    return by_callback(_on_host, result, squares, spin_term, vmap_method="broadcast_all")


@_traced.defjvp
def _derivative(primals: tuple, tangents: tuple) -> tuple[LeadMatrix, LeadMatrix]:
    root, spin_term, (moved, turned) = _traced(*primals), primals[1], tangents
    return root, root_rate(root, spin_term, moved + (root + spin_term) @ turned - turned @ (root - spin_term))
