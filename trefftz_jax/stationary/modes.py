"""The modes of a lead: the waves that travel along it without changing their shape.

`leads` defines z, M, K and Γ. A mode is normalised so that √Γz is a unit vector, and thus carries the current
2. It is *open* at a frequency if it propagates, and *closed* if it decays.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Real
from numpy.typing import NDArray

from .._tracing import AnyArray, held_fixed, namespace
from ..linalg.hermitian import eigenvectors, positive_where_first_large
from .aliases import Frequencies, LeadMatrix
from .leads import Lead
from .riccati import outgoing_root

# A mode counts as closed if its eigenvalue of Γ is below this fraction of the largest entry of K.
_NO_CURRENT = 1e-9
# The mass counts as uniform across a lead if it varies by less than this fraction.
_UNIFORM_MASS = 1e-13

# At each frequency: a matrix on the cross-section, and a column for each of c modes.
_Matrices = Inexact[AnyArray, "... r r"]
_Modes = Inexact[AnyArray, "... r c"]
# A real eigenvalue for each mode, or a function of it.
_ByMode = Float[AnyArray, "... modes"]
_Elementwise = Callable[[_ByMode], Inexact[AnyArray, "... modes"]]


class LeadModes(NamedTuple):
    """The first c modes of a lead at some frequencies. Closed modes are columns of zeros.

    Attributes:
        root: The matrix K.
        incoming, outgoing: √Γ times the unit vectors of the incoming and of the outgoing modes.
        overlaps: The scalar products of the outgoing modes with the incoming ones.
        left_out: At each frequency, how many open modes there are beyond the first c.
        speeds: The group velocities of the incoming modes, or None for `coordinate_modes`.
    """

    root: Complex[AnyArray, "... r r"]
    incoming: _Modes
    outgoing: _Modes
    overlaps: Inexact[AnyArray, "... c c"]
    left_out: Real[AnyArray, "..."] | float = 0.0
    speeds: Float[AnyArray, "... c"] | None = None

    def at(self, chosen: Bool[NDArray, " frequencies"]) -> "LeadModes":
        """The modes at some of the concrete frequencies, which are `chosen` by a mask."""
        return jax.tree.map(lambda field: field[chosen] if np.ndim(field) else field, self)


def coordinate_modes(lead: Lead, frequencies: Float[AnyArray, "..."]) -> LeadModes:
    """Use the coordinates of √Γz, projected onto the open modes, in place of the eigenmodes.

    In 1D these coordinates are the components. Sums over all modes are the same as with `eigenmodes`, and
    need no derivatives of eigenvectors.
    """
    squares = lead.squares(frequencies)
    if lead.spin_term is None:
        root, amplitude, is_open = (of_matrix(f, squares) for f in (_wavenumbers, _amplitudes, _is_positive))
    else:
        root = outgoing_root(squares, lead.spin_term)
        scale = held_fixed(abs(root)).max((-2, -1), keepdims=True) + 1e-200
        currents = (root + root.conj().mT) / (2 * scale)
        amplitude, is_open = scale**0.5 * of_matrix(_root_if_open, currents), of_matrix(_carries, currents)
    return LeadModes(root, amplitude, amplitude, is_open)


def eigenmodes(lead: Lead, frequencies: Float[AnyArray, "..."], count: int) -> LeadModes:
    """The first `count` eigenmodes, by falling wavenumber in their direction of travel.

    The frequencies are a concrete array (m,), or a single traced one. Each mode's phase is fixed so that it
    is positive at the first point across the lead where it is large.
    """
    if lead.spin_term is None and namespace(frequencies, lead.operator, lead.inverse_a) is np:
        return _by_eigenvectors_of_squares(lead, frequencies, count)
    root, amplitude, _, is_open, *_ = coordinate_modes(lead, frequencies)
    spin_term = 0 if lead.spin_term is None else lead.spin_term
    is_closed = np.eye(root.shape[-1]) - is_open
    inverse = namespace(amplitude).linalg.inv(amplitude + is_closed) - is_closed

    def of_wavenumbers(k: _Matrices) -> _Modes:
        k = amplitude @ k @ inverse
        last = 2 * held_fixed(abs(k)).sum((-2, -1), keepdims=True) + 1e-200
        vectors = is_open @ eigenvectors(last * is_closed - (k + k.conj().mT) / 2)[..., :count]
        vectors = vectors * ((held_fixed(abs(vectors)) ** 2).sum(-2, keepdims=True) > 0.5)
        return vectors * positive_where_first_large(lead.profile @ (inverse @ vectors))

    incoming = of_wavenumbers(root.conj().mT + spin_term)
    outgoing = incoming if lead.spin_term is None else of_wavenumbers(root - spin_term)
    overlaps = outgoing.conj().mT @ incoming
    speeds = _speeds(lead, inverse @ incoming)
    left_out = held_fixed(is_open.trace(0, -2, -1).real) - (speeds > 0).sum(-1)
    return LeadModes(root, amplitude @ incoming, amplitude @ outgoing, overlaps, left_out, speeds)


def _by_eigenvectors_of_squares(lead: Lead, frequencies: Frequencies, count: int) -> LeadModes:
    """A faster form of `eigenmodes`, for a concrete lead without spin-orbit coupling."""
    squares, vectors = eigenpairs_of_squares(lead, frequencies)
    root = vectors * _wavenumbers(squares)[:, None] @ vectors.conj().mT
    left_out = (squares[:, count:] > 0).sum(1)
    squares, vectors = squares[:, None, :count], vectors[..., :count]
    vectors = vectors * positive_where_first_large(lead.profile @ vectors)
    sizes, is_open = _amplitudes(squares), squares > 0
    z = vectors * is_open / np.where(is_open, sizes, 1)
    return LeadModes(
        root, vectors * sizes, vectors * sizes, is_open * np.eye(count), left_out, _speeds(lead, z)
    )


def eigenpairs_of_squares(
    lead: Lead, frequencies: Frequencies
) -> tuple[Float[NDArray, "frequencies r"], Inexact[NDArray, "frequencies r r"]]:
    """The eigenvalues of a concrete lead's M, the largest first, and its eigenvectors."""
    inverse_a, r = lead.inverse_a[0, 0], len(lead.operator)
    if abs(lead.inverse_a / inverse_a - np.eye(r)).max() > _UNIFORM_MASS:
        negated, vectors = np.linalg.eigh(-lead.squares(frequencies))
    else:  # With one mass the modes are the same at every frequency.
        thresholds, vectors = np.linalg.eigh(lead.operator)
        negated = thresholds - frequencies[:, None] * inverse_a
    return -negated, np.broadcast_to(vectors, (*negated.shape, r))


def most_open_modes(lead: Lead, frequencies: Frequencies) -> int:
    """The most modes of a concrete lead that are open at any one of the frequencies."""
    if lead.spin_term is None:
        return int((np.linalg.eigvalsh(lead.squares(frequencies.max())) > 0).sum())
    return round(np.trace(coordinate_modes(lead, frequencies).overlaps, 0, 1, 2).real.max())


def _speeds(lead: Lead, z: _Modes) -> Float[AnyArray, "... c"]:
    """The group velocity of each column of z: its current 2, over its probability per unit length."""
    densities = (z.conj() * (lead.inverse_a @ z)).real.sum(-2)
    return 2 * (densities > 0) / (densities + (densities == 0))


def _wavenumbers(squares: _ByMode) -> Complex[AnyArray, "... modes"]:
    """k, with a positive imaginary part where a mode is closed."""
    xp = namespace(squares)
    return xp.where(squares > 0, 1, 1j) * xp.sqrt(xp.maximum(abs(squares), 1e-200))


def _amplitudes(squares: _ByMode) -> _ByMode:
    """√k where a mode is open, and 0 elsewhere. A mode's current is 2|√k z|²."""
    return namespace(squares).maximum(squares, 1e-200) ** 0.25 * (squares > 0)


def _is_positive(squares: _ByMode) -> _ByMode:
    return 1.0 * (squares > 0)


def _carries(currents: _ByMode) -> _ByMode:
    return 1.0 * (currents > _NO_CURRENT)


def _root_if_open(currents: _ByMode) -> _ByMode:
    return namespace(currents).maximum(currents, _NO_CURRENT) ** 0.5 * _carries(currents)


def of_matrix(f: _Elementwise, matrix: _Matrices) -> _Matrices:
    """The function f of a Hermitian matrix. Its derivative stays finite at repeated eigenvalues."""
    return (_by_eigenvalues if namespace(matrix) is np else _with_derivative)(f, matrix)


def _by_eigenvalues(f: _Elementwise, matrix: _Matrices) -> _Matrices:
    values, vectors = namespace(matrix).linalg.eigh(matrix)
    return vectors * f(values)[..., None, :] @ vectors.conj().mT


_with_derivative = jax.custom_jvp(_by_eigenvalues, nondiff_argnums=(0,))


@_with_derivative.defjvp
def _of_matrix_jvp(f: _Elementwise, primals: tuple, tangents: tuple) -> tuple[LeadMatrix, LeadMatrix]:
    """The Daleckii–Krein formula, which uses the divided differences of f between the eigenvalues."""
    values, vectors = jnp.linalg.eigh(*primals)
    images, slopes = jax.jvp(f, (values,), (jnp.ones_like(values),))
    gaps = values[:, None] - values
    close = abs(gaps) <= 1e-6 * abs(values)
    quotients = (images[:, None] - images) / jnp.where(close, 1, gaps)
    differences = jnp.where(close, (slopes[:, None] + slopes) / 2, quotients)
    change = differences * (vectors.conj().T @ tangents[0] @ vectors)
    return vectors * images @ vectors.conj().T, vectors @ change @ vectors.conj().T
