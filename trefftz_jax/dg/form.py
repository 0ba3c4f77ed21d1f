"""The sesquilinear form of one slab (the paper's section 2), as defects tested with a function s.

    within the cell      (iuₜ − Hu/ħ) s̄, which is zero unless the basis only follows V weakly
    bottom of the slab   i (u⁺ − u⁻) s̄
    interior side        [u] (iα s̄ + q̄ₛ/2) + [q] (−s̄/2 + iβ q̄ₛ)
    outer side           r (tᵤ s̄ + t_q q̄ₛ), with r = cᵤ u + c_q q − c_g g from the face's `Condition`

Here q = a ∂ₙu along the cell's own outward normal, and [·] is the cell's own value less its neighbour's. In a
magnetic field ∂ₙ is the covariant derivative, and for an anisotropic mass q = Σₖ nₖaₖ∂ₖu. Across a periodic
side the neighbour takes Bloch's phase. Where a lead feeds the domain,
prescribed data is subtracted from both jumps.

For real V this is the paper's form, integrated by parts once more. Every defect vanishes for the exact
solution, so it stays consistent for complex V, smooth V and absorbing layers.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace
from ..problem.boundary import Condition, Penalty, Term

Linear = TypeVar("Linear")

OnFaces = Complex[AnyArray, "*points"]
"""Values at points on some faces, in any layout that the `Term`s broadcast against."""


class Trace(NamedTuple):
    """A function u, and its conormal flux q, on one side of some faces."""

    u: OnFaces
    q: OnFaces


def upwind(product: Linear) -> Linear:
    """The term at the slab's bottom, from the `product` ∫ u s̄ there."""
    return product * 1j  # type: ignore[operator, return-value]


def interior_terms(p: Penalty) -> tuple[Term, ...]:
    """The terms of [u] and of [q]."""
    terms = Term(1, 0, 1, 1j * p.alpha, 0.5, p.alpha), Term(0, 1, 1, -0.5, 1j * p.beta, p.beta)
    return tuple(_on_each_face(term, p) for term in terms)


def outer_terms(p: Penalty, conditions: list[Condition], labels: Int[NDArray, " faces"]) -> tuple[Term, ...]:
    """The one term of each outer face, whose condition is `conditions[label]`."""
    labels = labels.reshape(-1, *[1] * (p.a.ndim - 1))
    chosen = [
        (labels == label, _on_each_face(conditions[label].form_term(p), p)) for label in np.unique(labels)
    ]
    return (Term(*(sum(mask * term[j] for mask, term in chosen) for j in range(len(Term._fields)))),)


def _on_each_face(term: Term, p: Penalty) -> Term:
    """The term with arrays of one shape and type, so that one compiled program serves every condition."""
    xp = namespace(term, p)
    *coefficients, weight = (xp.broadcast_to(value, p.a.shape) for value in term)
    return Term(*(value + 0j for value in coefficients), weight.real)  # type: ignore[call-arg]


def own_matrix(terms: tuple[Term, ...]) -> Complex[AnyArray, "faces points 2 2"]:
    """The matrix M for which a cell's own trace adds (s̄, q̄ₛ) M (u, q) to the integrand."""
    xp = namespace(terms)
    tests = [xp.stack([term.t_u, term.t_q], -1) for term in terms]
    trials = [xp.stack([term.c_u, term.c_q], -1) for term in terms]
    return sum(test[..., None] * trial[..., None, :] for test, trial in zip(tests, trials))


def neighbour_matrices(
    terms: tuple[Term, ...], phases: Complex[AnyArray, " faces"] | None
) -> Complex[AnyArray, "2*faces points 2 2"]:
    """The matrices M for the neighbour's trace, whose q is along the neighbour's own normal.

    Each face has two in a row: for the test functions of side 0, and then for those of side 1.
    """
    matrices = (own_matrix(terms) * np.array([-1, 1])).repeat(2, 0)
    if phases is None:
        return matrices
    return matrices * namespace(phases).stack([phases, phases.conj()], 1).reshape(-1, 1, 1, 1)


def data_test(term: Term, test: Trace) -> OnFaces:
    """The combination w of a test function's trace for which boundary data g adds ∫ g w̄ to the load."""
    return (term.c_g * term.t_u).conj() * test.u + (term.c_g * term.t_q).conj() * test.q


def jumps(own: Trace, neighbour: Trace) -> list[OnFaces]:
    """The defects of an interior face, [u] and [q]."""
    return [own.u - neighbour.u, own.q + neighbour.q]


def misfits(term: Term, own: Trace, g: OnFaces | None) -> list[OnFaces]:
    """The defect of an outer face, with the data g if there is any."""
    return [term.c_u * own.u + term.c_q * own.q - (0 if g is None else term.c_g * g)]


def tested(terms: tuple[Term, ...], defects: list[OnFaces]) -> Trace:
    """The factors of s̄ and of q̄ₛ in a side's integrand."""
    pairs = list(zip(terms, defects))
    return Trace(sum(term.t_u * r for term, r in pairs), sum(term.t_q * r for term, r in pairs))


def current(terms: tuple[Term, ...], own: Trace, defects: list[OnFaces]) -> Float[AnyArray, "*points"]:
    """2 Im(conj(û) q̂) of the numerical fluxes. This is the outward current that the method conserves."""
    against = tested(terms, defects)
    return 2 * ((own.u - against.q).conj() * (own.q + against.u)).imag
