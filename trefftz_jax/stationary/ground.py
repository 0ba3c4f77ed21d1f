"""`ground_state`: the state of least energy for a given probability, with the problem's nonlinearity."""

from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, concrete, held_fixed, in_full_precision, is_traced, namespace, replaced
from .._tracing.arguments import number, numbers
from ..exceptions import ConvergenceWarning, warn
from ..linalg import Pattern
from ..linalg.threads import on_one_thread
from ..mesh.compare import place
from ..mesh.locate import locate
from ..problem import Problem
from ..problem.components import entries
from ..survey import Subdivision
from .coefficients import Entries, check_hermitian
from .descent import Minimum, minimum
from .discretisation import Discretisation, Request
from .eigen import DEGREES, TOLS, check_closed, scales_of
from .hamiltonian import Hamiltonian
from .implicit import by_callback
from .mean_field import MeanField, with_derivatives
from .sines import Series, as_series
from .spectrum import AIM
from .starts import linear_start, other_starts
from .state import State, states_of
from .trial import Trial, first_cells, refined, skinned, slowest

# In 1D, 2D and 3D, several minima are compared at this tolerance.
_COMPARED = 1e-5, 1e-2, 3e-2
# In units of the kinetic energy: a minimum gets cells of its own if it lies less than the first number over
# the lowest so far, and counts as the same within the second.
_RIVALLING = 0.3
_TIE = 1e-7
# The steps end at this share of the tolerance; and at the second number on cells that were given.
_OF_TOLERANCE = 0.01
_LAST_STEP = 1e-11
# A state that needs no sparse factors may have so many times as many unknowns.
_ROOM = 3
# A state collapses if its energy keeps falling while it is compressed by these factors. That is believed of
# one whose error is still over the second number, in so many trials in a row.
_COMPRESSIONS = np.geomspace(1, 1e6, 25)
_UNRESOLVED = 3e-3
_COLLAPSING_TRIALS = 3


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
    request = Request.of("ground_state", problem, tol, degree, discretisation, TOLS, is_linear=False)
    check_closed(problem, "ground_state")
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
    h = Hamiltonian(chosen.domain(chosen.refined(known)), chosen.degree, chosen.parts)
    check_hermitian(h.coefficients.potential)
    field = MeanField.of(h, probability)
    least = _checked_minimum(_lowest_minimum(field, h.pattern, h.top, _points(h), *scales_of(h)))
    return _results_of(h, chosen, field, *least[:2], probability)


def _checked_probability(given: Any, problem: Problem) -> AnyArray:
    if problem.components is None:
        return number(given, "probability", positive=True)
    probability = numbers(given, "probability", positive=True)
    if probability.shape not in ((), problem._shape):
        raise ValueError(
            f"probability has shape {probability.shape}, but there are {len(problem.components)} components. "
            "Give their total, or a list with that of each."
        )
    couplings = [f"potential[{j}][{k}]" for j, k in problem._potential.entries if j != k]
    for (axis,), matrix in entries(problem.spin_orbit).items():
        if (known := concrete(matrix)) is not None and (known * ~np.eye(len(matrix), dtype=bool)).any():
            couplings.append(f"spin_orbit[{axis}]")
    if probability.shape and couplings:
        raise ValueError(
            f"{couplings[0]} couples the components, so they do not keep a probability of their own. Give "
            "the total as `probability`."
        )
    return probability


class _Ground(Trial):
    """A ground state on one mesh. The errors are the squares of those of the state, over its probability.

    Attributes:
        coefficients: The Hamiltonian's, (cells, unknowns).
        energy, kinetic: The state's whole and its kinetic frequency, for each unit of probability.
        collapses: In how many trials in a row, up to this one, the state has been collapsing.
    """

    coefficients: NDArray
    chemical_potential: NDArray
    energy: float
    kinetic: float
    tol: float
    collapses = 0

    def report(self) -> None:
        """Warn unless the state meets the tolerance."""
        if (error := np.sqrt(self.errors.sum())) > self.tol:
            self.complain(f"The ground state reached {error:.1e}, not tol = {self.tol:g}", self.tol)


class _Projection(_Ground):
    """A `Series` on one mesh."""

    def __init__(self, problem: Problem, chosen: Discretisation, series: Series, tol: float) -> None:
        super().__init__(problem, chosen, None)
        h = self.hamiltonian
        self.series, self.tol = series, tol
        self.chemical_potential = np.array([series.chemical_potential])
        self.energy, self.kinetic = series.energy, series.kinetic
        psi, u = series.at(_points(h))[..., None], h.polynomials.values(h.cells, h.rule.points)
        c = u.mT @ (h.rule.weights[..., None] * psi)
        self.coefficients = c[..., 0]
        # The series has seen all of V, so no cell needs to be halved for what it might hide.
        self.frequency = -np.inf
        size = np.linalg.norm(series.coefficients)
        misfits = (h.rule.weights * (psi - u @ c)[..., 0] ** 2).sum(1) / size**2
        # A narrow part of the state may lie between the points of a large cell's rule.
        missed = (1 - np.linalg.norm(c) / size) ** 2 * h.rule.weights.sum(1) / h.rule.weights.sum()
        self.errors = misfits + missed
        self.allowed = (AIM * tol) ** 2

    def finer(self) -> Subdivision:
        """In 3D, halving multiplies the cells by eight. A box's nodes are spread anew, by their errors."""
        topology, whole = self.subdivision.topology, Subdivision(self.subdivision.original)
        if topology.dim < 3 or whole.topology.n_cells > 1 or self.errors.sum() <= self.allowed:
            return super().finer()
        assert topology.axes is not None
        errors, axes = self.errors.reshape([len(nodes) - 1 for nodes in topology.axes]), []
        for axis, nodes in enumerate(topology.axes):
            rows = np.moveaxis(errors, axis, 0).sum((1, 2))
            parts = ((len(rows) * rows / self.allowed) ** (0.5 / (self.degree + 1))).clip(0.7, 2)
            passed = np.append(0, parts.cumsum())
            count = max(int(np.ceil(passed[-1])), len(nodes))
            axes.append(np.interp(np.linspace(0, passed[-1], count + 1), passed, nodes))
        return whole.on_axes(axes)

    def on(self, subdivision: Subdivision) -> "_Projection":
        return _Projection(self.problem, Discretisation(subdivision, self.degree), self.series, self.tol)


class _Condensate(_Ground):
    """The `minimum` of the energy on one mesh."""

    def __init__(
        self,
        problem: Problem,
        chosen: Discretisation,
        probability: NDArray,
        tol: float,
        coarser: _Ground | None = None,
    ) -> None:
        super().__init__(problem, chosen, tol, coarser)
        h = self.hamiltonian
        check_hermitian(h.coefficients.potential)
        self.tol = tol
        self.field = field = MeanField.of(h, probability)
        self.collapses = coarser.collapses if coarser else 0
        if coarser is None:
            start, self.kinetic = linear_start(field, h.pattern, *scales_of(h))
        else:
            start, self.kinetic = field.as_real(_carried_over(coarser, h)), coarser.kinetic
        self._descend(start)

    def started_from(self, start: NDArray) -> "_Condensate":
        """On the same cells."""
        other = replaced(self, collapses=0)
        other._descend(start)
        return other

    def _descend(self, start: NDArray) -> None:
        h, field = self.hamiltonian, self.field
        total = field.probability.sum()

        def accuracy(c: NDArray) -> float:
            """The steps need not give the state many more digits than the cells do."""
            return _OF_TOLERANCE * max(self.tol, float(h.tails(field.as_complex(c).reshape(-1, 1))))

        self.minimum = _checked_minimum(minimum(field, h.pattern, start, accuracy, self.kinetic))
        c, self.chemical_potential = self.minimum[:2]
        self.coefficients = field.as_complex(c)
        psi, density = field.sampled(c)
        self.energy = field.energy(h.pattern, c) / total
        self.kinetic = max(
            self.energy - (field.interaction(density) + _potential_energy(h, psi)) / total,
            slowest(self.problem),
        )
        # Where repulsion makes up for the trap, ψ has no waves although μ is far over V.
        screening = field.potential(density).max((0, 2)).clip(0)
        self.frequency = (self.chemical_potential - screening).max()
        self.errors = self.state_errors(field.as_complex(field.relative(c))[None], self.kinetic)
        self.allowed = (AIM * self.tol) ** 2
        self.collapses = (1 + self.collapses) * self._is_collapsing(density)
        if self.collapses >= _COLLAPSING_TRIALS:
            where = place(_points(h).reshape(-1, h.domain.dim)[density.sum(1).argmax()])
            raise ValueError(
                f"There is no ground state: the attraction makes ψ collapse to a point near {where}, and the "
                "energy falls without bound. Lower `probability`, or weaken the nonlinearity."
            )

    def _is_collapsing(self, density: NDArray) -> bool:
        """Compression by s multiplies the kinetic energy by s², and the density by s to the dimension."""
        if self.errors.sum() < _UNRESOLVED**2:
            return False
        before, kinetic = np.inf, self.kinetic * self.field.probability.sum()
        for s in _COMPRESSIONS:
            volume = s**-self.domain.dim
            with np.errstate(all="ignore"):
                energy = kinetic * s**2 + volume * self.field.interaction(density / volume)
            if energy >= before:
                return False
            before = energy
        return True

    def on(self, subdivision: Subdivision) -> "_Condensate":
        chosen = Discretisation(subdivision, self.degree)
        return _Condensate(self.problem, chosen, self.field.probability, self.tol, self)

    def report(self) -> None:
        super().report()
        if self.minimum.step > self.tol >= np.sqrt(self.errors.sum()):
            warn(
                ConvergenceWarning(
                    f"The ground state still moved by {self.minimum.step:.1e} in the last step, which is "
                    f"over tol = {self.tol:g}. Its energy hardly changes along some path, as for a vortex or "
                    "a soliton that nothing holds in place. Break that symmetry, or raise `tol`."
                )
            )


@on_one_thread
def _search(request: Request, probability: AnyArray) -> _Ground:
    is_differentiated = request.is_traced(probability)
    known, probability = request.known(probability)
    first = first_cells(request, known, DEGREES)
    found: _Ground
    is_smooth = first.subdivision.derived is None
    if not is_smooth or (series := as_series(known, float(probability.sum()), request.tol)) is None:
        found = _by_descents(known, first, probability, request.tol)
    else:
        found = refined(_Projection(known, first, series, request.tol), 1 if is_differentiated else _ROOM)
        if is_differentiated:
            # The derivatives come from the equation on the cells, so the state must solve that one.
            found = refined(_Condensate(known, found.discretisation, probability, request.tol, found))
    found.report()
    return found


def _by_descents(known: Problem, first: Discretisation, probability: NDArray, wanted: float) -> _Condensate:
    # Several minima are compared before the cells are made as fine as the tolerance asks.
    is_plain = known.components is None and known.vector_potential is None and known.bloch is None
    tol = wanted if is_plain else max(wanted, _COMPARED[known.mesh.dim - 1])
    found = _Condensate(known, first, probability, tol)
    finer = skinned(known, first.subdivision, found.chemical_potential.max(), wanted)
    found = refined(found if finer is first.subdivision else found.on(finer))
    h = found.hamiltonian
    starts = other_starts(found.field, h.pattern, _points(h), found.minimum.c, *scales_of(h))
    for other in [found.started_from(start) for start in starts]:
        if other.energy < found.energy + _RIVALLING * found.kinetic and not _is_same(other, found):
            found = min(found, refined(other), key=lambda own: own.energy)
    return refined(replaced(found, tol=wanted).on(found.subdivision)) if tol > wanted else found


def _carried_over(coarser: _Ground, finer: Hamiltonian) -> NDArray:
    """The coefficients of a state on a subdivision of its cells."""
    points, domain = _points(finer), coarser.domain
    holders = locate(domain.mesh, points[finer.cells, finer.rule.weights.argmax(1)]).clip(0)
    functions = coarser.hamiltonian.polynomials.values(holders, points - domain.centres[holders, None])
    psi = functions @ coarser.coefficients[holders].reshape(len(holders), finer.components, -1).mT
    tests = finer.polynomials.values(finer.cells, finer.rule.points).conj().mT
    return (tests @ (finer.rule.weights[..., None] * psi)).mT.reshape(len(holders), -1)


def _is_same(one: _Condensate, other: _Condensate) -> bool:
    return abs(one.energy - other.energy) < _TIE * other.kinetic


def _points(h: Hamiltonian) -> AnyArray:
    return h.domain.place(h.cells, h.rule.points)


def _potential_energy(h: Hamiltonian, parts: NDArray) -> float:
    """⟨ψ, Vψ⟩/ħ, from the parts that `MeanField.sampled` gives."""
    psi = parts[:, 0] + 1j * parts[:, 1:].sum(1)
    terms = (psi[:, j].conj() * own * psi[:, k] for (j, k), own in h.coefficients.potential.items())
    return (h.rule.weights * sum(terms)).sum().real


def _checked_minimum(found: Minimum) -> Minimum:
    if np.isnan(found.step):
        raise ValueError(
            "The f of Nonlinear is NaN or infinite at this state's densities. Give a finite one."
        )
    return found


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
    vector, values = c.reshape(-1, 1), h.domain.problem.hbar * namespace(mu, energy).append(mu, energy)
    values = chosen.checked(values, tails := h.tails(vector))
    (state,) = states_of(
        h, chosen, chosen.checked(vector, tails) if is_traced(vector) else vector, values[-1:]
    )
    state = replaced(state, coefficients=state.coefficients * probability.sum() ** 0.5)
    return values[:-1].reshape(probability.shape)[()], state


@partial(jax.jit, static_argnums=3)
@in_full_precision
def _traced(
    problem: Problem, probability: AnyArray, found: AnyArray | None, chosen: Discretisation
) -> tuple[AnyArray, State]:
    """`found` holds the coefficients, if a search has just found them."""
    h = Hamiltonian(chosen.domain(problem), chosen.degree, chosen.parts)
    field = MeanField.of(h, probability)
    # The host cannot call a function that closes over traced values, so it gets a table of it.
    typical = probability.sum() / h.rule.weights.sum()
    known = held_fixed(field._replace(response=field.response.tabulated(typical)))

    def find(field: MeanField, potential: Entries, points: NDArray, floor: NDArray, gap: NDArray) -> NDArray:
        """One bad member of a batch must not stop the others."""
        if not (np.isfinite(field.blocks).all() and np.isfinite(field.g).all()):
            return np.full(shape, np.nan)
        check_hermitian(potential)
        own = _lowest_minimum(field, h.pattern, h.top, points, float(floor), float(gap))
        return own.c * (1 if own.step < _UNRESOLVED**2 else np.nan)

    shape = len(h.cells), field.blocks.shape[-1]
    if found is None:
        hints = h.coefficients.potential, _points(h), *scales_of(h)
        c = by_callback(find, jax.ShapeDtypeStruct(shape, field.blocks.dtype), known, *hints)
    else:
        c = field.as_real(found)
    c, mu = with_derivatives(field, h.pattern, known, c)
    return _results_of(h, chosen, field, c, mu, probability)
