"""The waves that leave through a lead with spin-orbit coupling.

Along the lead −(∂ + iN)²z = (M + N²)z, with Hermitian M and N. Waves that only leave have (∂ + iN)z = iKz,
where K solves Riccati's equation (K + N)(K − N) = M. Their wavenumbers are the eigenvalues of K − N, and
those of the waves that come in are the eigenvalues of −K − N. What leaves is told by its current, since its
wavenumber may point either way.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy import linalg

from .._tracing import AnyArray, namespace
from .implicit import by_callback

# Once the energy has this relative imaginary part, just the waves that leave decay.
_DAMPING = 1e-12
_NEWTON_STEPS = 3
# A complex energy is reached through these shares of its imaginary part.
_PATH = np.linspace(0, 1, 9)[1:] ** 2
# Where a wavenumber that leaves is within this share of N from one that comes in, round-off mixes the two
# waves. K is then extrapolated from multiples of the second damping, if that is right to the third share.
_CROSSING = 1e-5
_CROSSING_DAMPING = 1e-6
_EXTRAPOLATED = 1e-9


def outgoing_root(squares: AnyArray, drift: AnyArray) -> AnyArray:
    """K (…, r, r), from M (…, r, r) and N (r, r). At a complex energy it is continued from the real part."""
    if namespace(squares, drift) is np:
        return _on_host(squares, drift)
    return _traced(squares + 0j, jnp.asarray(drift) + 0j)


def _damped(squares: NDArray, drift: NDArray, damping: float) -> NDArray:
    r = len(drift)
    companion = np.block([[-drift, np.eye(r)], [squares + drift @ drift + 1j * damping * np.eye(r), -drift]])
    companion, (scales, _) = linalg.matrix_balance(companion, permute=False, separate=True)
    leaving = scales[:, None] * linalg.schur(companion, "complex", sort=lambda k: k.imag > 0)[1][:, :r]
    return np.linalg.solve(leaving[:r].T, leaving[r:].T).T


def _at_one_energy(squares: NDArray, drift: NDArray) -> NDArray:
    if not (np.isfinite(squares).all() and np.isfinite(drift).all()):
        return np.full(drift.shape, np.nan + 0j)
    real = (squares + squares.conj().T) / 2
    root = _at_real_energy(real, drift)
    if not squares.diagonal().imag.any():
        return root
    # Near a threshold K changes quickly, so the first steps are short.
    for share in _PATH:
        root = _corrected(root, real + share * (squares - real), drift, 1)
    return _corrected(root, squares, drift)


def _corrected(root: NDArray, squares: NDArray, drift: NDArray, steps: int = _NEWTON_STEPS) -> NDArray:
    for _ in range(steps):
        root = root + root_rate(root, drift, squares - (root + drift) @ (root - drift))
    return root


def root_rate(root: AnyArray, drift: AnyArray, change: AnyArray) -> AnyArray:
    """K's change for one of M, from Sylvester's equation. Two waves whose wavenumbers cross do not mix."""
    xp, identity = namespace(root, drift, change), np.eye(len(root))
    operator = xp.kron(root + drift, identity) + xp.kron(identity, (root - drift).T)
    return (xp.linalg.pinv(operator, _EXTRAPOLATED) @ change.ravel()).reshape(root.shape)


def _at_real_energy(squares: NDArray, drift: NDArray) -> NDArray:
    size = abs(drift).max()
    root = _damped(squares, drift, _DAMPING * (abs(squares).max() + size**2) + 1e-200)
    gaps = np.linalg.eigvals(root - drift)[:, None] + np.linalg.eigvals(root + drift)
    if abs(gaps).min() < _CROSSING * size:
        first, second, third = (_damped(squares, drift, j * _CROSSING_DAMPING * size**2) for j in (1, 2, 3))
        # At a threshold K has a branch point, and no extrapolation holds.
        is_smooth = abs(first - 2 * second + third).max() < _EXTRAPOLATED * abs(root).max()
        return 2 * first - second if is_smooth else root
    return _corrected(root, squares, drift)


_on_host = np.vectorize(_at_one_energy, [complex], signature="(r,r),(r,r)->(r,r)")


@jax.custom_jvp
def _traced(squares: Array, drift: Array) -> Array:
    result = jax.ShapeDtypeStruct(squares.shape, squares.dtype)
    return by_callback(_on_host, result, squares, drift, vmap_method="broadcast_all")


@_traced.defjvp
def _derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root, drift, (moved, turned) = _traced(*primals), primals[1], tangents
    return root, root_rate(root, drift, moved + (root + drift) @ turned - turned @ (root - drift))
