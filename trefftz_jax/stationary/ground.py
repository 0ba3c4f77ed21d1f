"""`ground_state`: the state of least energy for a given probability, with the problem's nonlinearity."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy.typing import ArrayLike, NDArray

from .._aliases import CellPoints, Entries, Scalar
from .._tracing import AnyArray, concrete, held_fixed, in_full_precision, namespace, replaced
from .._tracing.arguments import number, numbers
from ..linalg import Pattern
from ..linalg.threads import on_one_thread
from ..problem import Problem, Robin
from ..problem.components import entries
from .coefficients import check_hermitian
from .condensates import DiscreteGroundState, MinimisedGroundState, ProjectedGroundState, checked_minimum
from .descent import Minimum, minimum
from .discretisation import Discretisation
from .first_cells import DEGREES, first_cells, with_wall_layers
from .hamiltonian import Hamiltonian
from .implicit import by_callback
from .mean_field import (
    ByGroup,
    MeanField,
    Probability,
    RealCoefficients,
    with_derivatives,
)
from .refinement import refine
from .request import StationaryRequest, check_walls, robin_walls
from .sines import as_series
from .starts import linear_start, other_starts
from .state import State, checked_states

# The thresholds in this module are heuristics.

# Competing minima are compared at these looser tolerances, in 1D, 2D and 3D.
_COMPARISON_TOLS = 1e-5, 1e-2, 3e-2
# Another minimum gets its own refined mesh if its energy is at most this far above the lowest so far, in
# units of the kinetic energy.
_RIVAL_MARGIN = 0.3
# Two minima count as the same if their energies differ by less than this, in the same units.
_TIE = 1e-7
# On a fixed discretisation, the minimisation stops at steps of this size.
_LAST_STEP = 1e-11
# A traced state is NaN if its last step was longer than this.
_UNCONVERGED = 1e-5
# A projected sine series needs no sparse factorisation, so it may have this many times the usual unknowns.
_SERIES_SIZE_FACTOR = 3

ChemicalPotential = Float[AnyArray, "*groups"]
"""μ, in the shape of the `Probability`."""


def ground_state(
    problem: Problem,
    probability: ArrayLike = 1.0,
    *,
    tol: float | None = None,
    degree: int | None = None,
    discretisation: Discretisation | None = None,
) -> tuple[ChemicalPotential, State]:
    """The chemical potential μ, and the state of least energy. It solves Hψ + g|ψ|²ψ = μψ.

    The state can serve as `initial`, and `state.energy()` is its energy for each unit of probability. All
    three have derivatives. The initial state, the source and boundary data are ignored, and `Open` sides
    count as walls. If the energy has several minima, as it may under attraction or with vortices, this is the
    one that lies downhill from the linear problem's lowest state. With components or a magnetic field, it is
    the lowest of those that lie downhill from that state and from a few others.

    Args:
        problem: The problem. Its mesh need only outline the regions. V must be Hermitian, and the
            nonlinearity real.
        probability: ∫|ψ|², such as the number of atoms. If nothing couples the components, it may be a list
            with each component's probability, and μ then has an entry for each.
        tol, degree, discretisation: As for `eigenstates`.
    """
    request = StationaryRequest.of("ground_state", problem, tol, degree, discretisation, is_linear=False)
    check_walls(robin_walls(problem), request.name)
    probability = _checked_probability(probability, problem)
    chosen, guess = request.fixed, None
    if chosen is None:
        found = _search(request, probability)
        h, guess = found.hamiltonian, found.coefficients
        chosen = found.discretisation.chosen_for(found.problem, h.tails(guess.reshape(-1, 1)))
        if not request.is_traced(probability):
            return _results(h, chosen, guess, found.chemical_potential, found.energy, probability)
    chosen.check_size(problem, 2, layered=False)
    if request.is_traced(probability):
        return _traced(chosen.refined(request.problem), probability, guess, chosen)
    known, probability = request.concrete_values(probability)
    h = chosen.hamiltonian(chosen.refined(known))
    check_hermitian(h.coefficients.potential)
    field = MeanField.of(h, probability)
    least = checked_minimum(_lowest_minimum(field, h.pattern, h.is_tail, h.points, *h.scales))
    return _results_of(h, chosen, field, *least[:2], probability)


def _checked_probability(given: ArrayLike, problem: Problem) -> Probability:
    if problem.components is None:
        return number(given, "probability", positive=True)
    probability = numbers(given, "probability", positive=True)
    if probability.shape not in ((), problem.value_shape):
        raise ValueError(
            f"probability has shape {probability.shape}, but there are {len(problem.components)} components. "
            "Give their total, or a list with that of each."
        )
    couplings = [f"potential[{j}][{k}]" for j, k in problem.potential_term.entries if j != k]
    for (axis,), matrix in entries(problem.spin_orbit).items():
        if (known := concrete(matrix)) is not None and (known * ~np.eye(len(matrix), dtype=bool)).any():
            couplings.append(f"spin_orbit[{axis}]")
    if probability.shape and couplings:
        raise ValueError(
            f"{couplings[0]} couples the components, so they do not keep a probability of their own. Give "
            "the total as `probability`."
        )
    return probability


@on_one_thread
def _search(request: StationaryRequest, probability: Probability) -> DiscreteGroundState:
    """Find the ground state to the tolerance: as a sine series where that works, and else on cells."""
    is_differentiated = request.is_traced(probability)
    known, probability = request.concrete_values(probability)
    first = first_cells(request, known, DEGREES)
    found: DiscreteGroundState
    is_smooth = first.subdivision.derived is None
    if not is_smooth or (series := as_series(known, float(probability.sum()), request.tol)) is None:
        found = _by_descents(known, first, probability, request.tol)
    else:
        found = refine(
            ProjectedGroundState(known, first, series, request.tol),
            1 if is_differentiated else _SERIES_SIZE_FACTOR,
        )
        if is_differentiated:
            # The derivatives come from the equation on the cells, so the state must solve that one.
            found = refine(MinimisedGroundState(known, found.discretisation, probability, request.tol, found))
    found.report()
    return found


def _by_descents(
    known: Problem, first: Discretisation, probability: Probability, wanted: float
) -> MinimisedGroundState:
    """Minimise the energy on cells from each of several starts, and refine the lowest minimum."""
    # Several minima are compared before the cells are made as fine as the tolerance asks.
    is_plain = known.components is None and known.vector_potential is None and known.bloch is None
    tol = wanted if is_plain else max(wanted, _COMPARISON_TOLS[known.mesh.dim - 1])
    found = MinimisedGroundState(known, first, probability, tol)
    finer = with_wall_layers(known, first.subdivision, found.chemical_potential.max(), wanted)
    found = refine(found if finer is first.subdivision else found.on(finer))
    h = found.hamiltonian
    starts = other_starts(found.field, h.pattern, h.points, found.minimum.c, *h.scales)
    for other in [found.started_from(start) for start in starts]:
        if other.energy < found.energy + _RIVAL_MARGIN * found.kinetic and not _is_same(other, found):
            found = min(found, refine(other), key=lambda state: state.energy)
    return refine(replaced(found, tol=wanted).on(found.subdivision)) if tol > wanted else found


def _is_same(one: MinimisedGroundState, other: MinimisedGroundState) -> bool:
    return abs(one.energy - other.energy) < _TIE * other.kinetic


def _lowest_minimum(
    field: MeanField,
    pattern: Pattern,
    is_tail: Bool[NDArray, " n"],
    points: CellPoints,
    floor: float,
    gap: float,
) -> Minimum:
    """The lowest minimum on a fixed discretisation. `is_tail` marks the unknowns of the highest degrees."""
    start, kinetic = linear_start(field, pattern, floor, gap)
    first = minimum(field, pattern, start, lambda _: _LAST_STEP, kinetic)
    if np.isnan(first.step):
        return first
    starts = other_starts(field, pattern, points, first.c, floor, gap)
    found = [first, *(minimum(field, pattern, each, lambda _: _LAST_STEP, kinetic) for each in starts)]
    energies = np.array([field.energy(pattern, each.c) for each in found]) / field.probability.sum()
    # If two mirror images tie, the mesh was refined for the one with the smaller tail.
    tied = [each for each, energy in zip(found, energies) if energy <= np.nanmin(energies) + _TIE * kinetic]
    return min(tied, key=lambda each: np.linalg.norm(field.as_complex(each.c)[:, is_tail]))


def _results_of(
    h: Hamiltonian,
    chosen: Discretisation,
    field: MeanField,
    c: RealCoefficients,
    mu: ByGroup,
    probability: Probability,
) -> tuple[ChemicalPotential, State]:
    """μ and the state, from the coefficients `c` of a minimum of the `field`."""
    energy = field.energy(h.pattern, c) / probability.sum()
    return _results(h, chosen, field.as_complex(c), mu, energy, probability)


def _results(
    h: Hamiltonian,
    chosen: Discretisation,
    c: Inexact[AnyArray, "cells n"],
    mu: ByGroup,
    energy: Scalar,
    probability: Probability,
) -> tuple[ChemicalPotential, State]:
    """μ and the state, from coefficients in the Hamiltonian's basis, and from μ/ħ and the energy over ħ.

    μ gets the shape of `probability`.
    """
    vector, frequencies = c.reshape(-1, 1), namespace(mu, energy).append(energy, mu)
    values, (state,) = checked_states(h, chosen, frequencies, vector, h.tails(vector))
    state = replaced(state, coefficients=state.coefficients * probability.sum() ** 0.5)
    return values[1:].reshape(probability.shape)[()], state


@partial(jax.jit, static_argnums=3)
@in_full_precision
def _traced(
    problem: Problem,
    probability: Probability,
    found: Inexact[AnyArray, "cells n"] | None,
    chosen: Discretisation,
) -> tuple[ChemicalPotential, State]:
    """The ground state of a traced problem. `found` holds its coefficients, if a search has found them."""
    h = chosen.hamiltonian(problem)
    field = MeanField.of(h, probability)
    # The host cannot call a function that closes over traced values, so it gets a table of it.
    typical = probability.sum() / h.rule.weights.sum()
    known = held_fixed(field._replace(response=field.response.tabulated(typical)))

    def find(
        field: MeanField,
        potential: Entries,
        walls: list[Robin],
        points: CellPoints,
        floor: Scalar,
        gap: Scalar,
    ) -> RealCoefficients:
        """Minimise on the host. Bad data give NaN, so that one member of a batch does not stop the others."""
        if not (np.isfinite(field.blocks).all() and np.isfinite(field.g).all()):
            return np.full(shape, np.nan)
        check_hermitian(potential)
        check_walls(walls, "ground_state")
        least = _lowest_minimum(field, h.pattern, h.is_tail, points, float(floor), float(gap))
        return least.c * (1 if least.step < _UNCONVERGED else np.nan)

    shape = len(h.cells), field.blocks.shape[-1]
    if found is None:
        hints = h.coefficients.potential, robin_walls(problem), h.points, *h.scales
        c = by_callback(find, jax.ShapeDtypeStruct(shape, field.blocks.dtype), known, *hints)
    else:
        c = field.as_real(found)
    c, mu = with_derivatives(field, h.pattern, known, c)
    return _results_of(h, chosen, field, c, mu, probability)
