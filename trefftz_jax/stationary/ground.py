"""`ground_state`: the state of least energy for a given probability, with the problem's nonlinearity."""

from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, concrete, held_fixed, in_full_precision, namespace, replaced
from .._tracing.arguments import number, numbers
from ..linalg import Pattern
from ..linalg.threads import on_one_thread
from ..problem import Problem
from ..problem.components import entries
from .coefficients import Entries, check_hermitian
from .condensates import Condensate, Ground, Projection, checked_minimum
from .descent import Minimum, minimum
from .discretisation import Discretisation
from .first_cells import DEGREES, first_cells, with_wall_layers
from .hamiltonian import Hamiltonian
from .implicit import by_callback
from .mean_field import MeanField, with_derivatives
from .refinement import refined
from .request import Request, check_walls, robin_walls
from .sines import as_series
from .starts import linear_start, other_starts
from .state import State, checked_states

# In 1D, 2D and 3D, several minima are compared at this tolerance.
_COMPARED = 1e-5, 1e-2, 3e-2
# In units of the kinetic energy: a minimum gets cells of its own if it lies less than the first number over
# the lowest so far, and counts as the same within the second.
_RIVALLING = 0.3
_TIE = 1e-7
# On cells that were given, the steps end at this size. A traced state is NaN if they stay over the second.
_LAST_STEP = 1e-11
_UNCONVERGED = 1e-5
# A state that needs no sparse factors may have so many times as many unknowns.
_ROOM = 3


def ground_state(
    problem: Problem,
    probability: Any = 1.0,
    *,
    tol: float | None = None,
    degree: int | None = None,
    discretisation: Discretisation | None = None,
) -> tuple[AnyArray, State]:
    """The chemical potential μ, and the state of least energy. It solves Hψ + g|ψ|²ψ = μψ.

    The state can serve as `initial`, and `state.energy()` is its energy for each unit of probability. All
    three have derivatives. The initial state, the source and boundary data are ignored, and `Open` sides
    count as walls. If the energy has several minima, as it may under attraction or with vortices, this is the
    one that lies downhill from the linear problem's lowest state. With components or a magnetic field, it is
    the lowest of those that lie downhill from that state and from a few others.

    Args:
        problem: Its mesh need only outline the regions. V must be Hermitian, and the nonlinearity real.
        probability: ∫|ψ|², such as the number of atoms. If nothing couples the components, it may be a list
            with that of each, and μ then has an entry for each.
        tol, degree, discretisation: As for `eigenstates`.
    """
    request = Request.of("ground_state", problem, tol, degree, discretisation, is_linear=False)
    check_walls(robin_walls(problem), request.name)
    probability = _checked_probability(probability, problem)
    chosen, guess = request.fixed, None
    if chosen is None:
        found = _search(request, probability)
        h, guess = found.hamiltonian, found.coefficients
        chosen = found.discretisation.chosen_for(found.problem, h.tails(guess.reshape(-1, 1)))
        if not request.is_traced(probability):
            return _results(h, chosen, guess, found.chemical_potential, found.energy, probability)
    chosen.check_room(problem, 2, layered=False)
    if request.is_traced(probability):
        return _traced(chosen.refined(request.problem), probability, guess, chosen)
    known, probability = request.known(probability)
    h = chosen.hamiltonian(chosen.refined(known))
    check_hermitian(h.coefficients.potential)
    field = MeanField.of(h, probability)
    least = checked_minimum(_lowest_minimum(field, h.pattern, h.top, h.points, *h.scales))
    return _results_of(h, chosen, field, *least[:2], probability)


def _checked_probability(given: Any, problem: Problem) -> AnyArray:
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
def _search(request: Request, probability: AnyArray) -> Ground:
    is_differentiated = request.is_traced(probability)
    known, probability = request.known(probability)
    first = first_cells(request, known, DEGREES)
    found: Ground
    is_smooth = first.subdivision.derived is None
    if not is_smooth or (series := as_series(known, float(probability.sum()), request.tol)) is None:
        found = _by_descents(known, first, probability, request.tol)
    else:
        found = refined(Projection(known, first, series, request.tol), 1 if is_differentiated else _ROOM)
        if is_differentiated:
            # The derivatives come from the equation on the cells, so the state must solve that one.
            found = refined(Condensate(known, found.discretisation, probability, request.tol, found))
    found.report()
    return found


def _by_descents(known: Problem, first: Discretisation, probability: NDArray, wanted: float) -> Condensate:
    # Several minima are compared before the cells are made as fine as the tolerance asks.
    is_plain = known.components is None and known.vector_potential is None and known.bloch is None
    tol = wanted if is_plain else max(wanted, _COMPARED[known.mesh.dim - 1])
    found = Condensate(known, first, probability, tol)
    finer = with_wall_layers(known, first.subdivision, found.chemical_potential.max(), wanted)
    found = refined(found if finer is first.subdivision else found.on(finer))
    h = found.hamiltonian
    starts = other_starts(found.field, h.pattern, h.points, found.minimum.c, *h.scales)
    for other in [found.started_from(start) for start in starts]:
        if other.energy < found.energy + _RIVALLING * found.kinetic and not _is_same(other, found):
            found = min(found, refined(other), key=lambda own: own.energy)
    return refined(replaced(found, tol=wanted).on(found.subdivision)) if tol > wanted else found


def _is_same(one: Condensate, other: Condensate) -> bool:
    return abs(one.energy - other.energy) < _TIE * other.kinetic


def _lowest_minimum(
    field: MeanField, pattern: Pattern, top: NDArray, points: NDArray, floor: float, gap: float
) -> Minimum:
    """On cells that were given, whose tails are the unknowns of the mask `top`."""
    start, kinetic = linear_start(field, pattern, floor, gap)
    first = minimum(field, pattern, start, lambda _: _LAST_STEP, kinetic)
    if np.isnan(first.step):
        return first
    starts = other_starts(field, pattern, points, first.c, floor, gap)
    found = [first, *(minimum(field, pattern, own, lambda _: _LAST_STEP, kinetic) for own in starts)]
    energies = np.array([field.energy(pattern, own.c) for own in found]) / field.probability.sum()
    # Of two mirror images, the cells were chosen for that with the smaller tail.
    tied = [own for own, energy in zip(found, energies) if energy <= np.nanmin(energies) + _TIE * kinetic]
    return min(tied, key=lambda own: np.linalg.norm(field.as_complex(own.c)[:, top]))


def _results_of(
    h: Hamiltonian, chosen: Discretisation, field: MeanField, c: AnyArray, mu: AnyArray, probability: AnyArray
) -> tuple[AnyArray, State]:
    energy = field.energy(h.pattern, c) / probability.sum()
    return _results(h, chosen, field.as_complex(c), mu, energy, probability)


def _results(
    h: Hamiltonian, chosen: Discretisation, c: AnyArray, mu: AnyArray, energy: AnyArray, probability: AnyArray
) -> tuple[AnyArray, State]:
    """From the Hamiltonian's coefficients, and frequencies. μ gets the shape of the probability."""
    vector, frequencies = c.reshape(-1, 1), namespace(mu, energy).append(energy, mu)
    values, (state,) = checked_states(h, chosen, frequencies, vector, h.tails(vector))
    state = replaced(state, coefficients=state.coefficients * probability.sum() ** 0.5)
    return values[1:].reshape(probability.shape)[()], state


@partial(jax.jit, static_argnums=3)
@in_full_precision
def _traced(
    problem: Problem, probability: AnyArray, found: AnyArray | None, chosen: Discretisation
) -> tuple[AnyArray, State]:
    """`found` holds the coefficients, if a search has just found them."""
    h = chosen.hamiltonian(problem)
    field = MeanField.of(h, probability)
    # The host cannot call a function that closes over traced values, so it gets a table of it.
    typical = probability.sum() / h.rule.weights.sum()
    known = held_fixed(field._replace(response=field.response.tabulated(typical)))

    def find(
        field: MeanField, potential: Entries, walls: list, points: NDArray, floor: NDArray, gap: NDArray
    ) -> NDArray:
        """One bad member of a batch must not stop the others."""
        if not (np.isfinite(field.blocks).all() and np.isfinite(field.g).all()):
            return np.full(shape, np.nan)
        check_hermitian(potential)
        check_walls(walls, "ground_state")
        own = _lowest_minimum(field, h.pattern, h.top, points, float(floor), float(gap))
        return own.c * (1 if own.step < _UNCONVERGED else np.nan)

    shape = len(h.cells), field.blocks.shape[-1]
    if found is None:
        hints = h.coefficients.potential, robin_walls(problem), h.points, *h.scales
        c = by_callback(find, jax.ShapeDtypeStruct(shape, field.blocks.dtype), known, *hints)
    else:
        c = field.as_real(found)
    c, mu = with_derivatives(field, h.pattern, known, c)
    return _results_of(h, chosen, field, c, mu, probability)
