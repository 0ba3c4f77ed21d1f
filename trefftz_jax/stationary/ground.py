"""`ground_state`: the state of least energy for a given probability, with the problem's nonlinearity."""

from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, held_fixed, in_full_precision, is_traced, namespace, replaced
from .._tracing.arguments import number
from ..exceptions import ConvergenceWarning, warn
from ..linalg import Pattern
from ..linalg.threads import on_one_thread
from ..mesh.clock import Clock, Schedule
from ..mesh.compare import place
from ..mesh.locate import locate
from ..problem import Problem
from ..survey import Subdivision, with_changes, with_skins
from .descent import Accuracy, Minimum, minimum
from .discretisation import Discretisation, Request
from .eigen import DEGREES, TOLS, check_closed, scales_of
from .hamiltonian import Hamiltonian
from .implicit import by_callback
from .lowest import Levels, lowest
from .mean_field import MeanField, with_derivatives
from .spectrum import AIM, check_hermitian
from .state import State, states_of
from .trial import Trial, first_cells, refined, slowest

# The linear state that the steps start from is found to this residual.
_FIRST_GUESS = 1e-2
# The steps end at this share of the tolerance; and at the second number on cells that were given.
_OF_TOLERANCE = 0.01
_LAST_STEP = 1e-11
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
    one that lies downhill from the linear problem's lowest state.

    Args:
        problem: Its mesh need only outline the regions. V and the nonlinearity must be real and static.
        probability: ∫|ψ|², such as the number of atoms.
        tol, degree, discretisation: As for `eigenstates`.
    """
    request = Request.of("ground_state", problem, tol, degree, discretisation, TOLS, is_linear=False)
    check_closed(problem, "ground_state")
    probability = number(probability, "probability", positive=True)
    chosen, guess = request.fixed, None
    if chosen is None:
        found = _search(request, probability)
        h, c = found.hamiltonian, found.field.as_complex(found.minimum.c)
        chosen, guess = found.discretisation.chosen_for(found.problem, h.tails(c.reshape(-1, 1))), c
        if not request.is_traced(probability):
            return _results(h, chosen, found.field, *found.minimum[:2])
    chosen.check_room(2, layered=False)
    if request.is_traced(probability):
        return _traced(chosen.refined(request.problem), probability, guess, chosen)
    known, probability = request.known(probability)
    h = Hamiltonian(chosen.domain(chosen.refined(known)), chosen.degree, chosen.parts)
    field = _checked_field(h, probability)
    return _results(
        h, chosen, field, *_checked_minimum(_from_linear_state(field, h.pattern, *scales_of(h)))[:2]
    )


class _Condensate(Trial):
    """The `minimum` on one mesh. The errors are the squares of those of its state, over its probability.

    Attributes:
        kinetic: The state's kinetic frequency, for each unit of probability.
        collapses: In how many trials in a row, up to this one, the state has been collapsing.
    """

    kinetic: float
    collapses: int

    def __init__(
        self,
        problem: Problem,
        chosen: Discretisation,
        probability: NDArray,
        tol: float,
        coarser: "_Condensate | None" = None,
    ) -> None:
        super().__init__(problem, chosen, tol)
        h = self.hamiltonian
        self.tol = tol
        self.field = field = _checked_field(h, probability)

        def accuracy(c: NDArray) -> float:
            """The steps need not give the state many more digits than the cells do."""
            return _OF_TOLERANCE * max(tol, float(h.tails(field.as_complex(c).reshape(-1, 1))))

        if coarser is None:
            self.minimum = _from_linear_state(field, h.pattern, *scales_of(h), accuracy)
        else:
            start = field.as_real(coarser.on_cells_of(h))
            self.minimum = minimum(field, h.pattern, start, accuracy, coarser.kinetic)
        c = _checked_minimum(self.minimum).c
        density = field.sampled(c)[1]
        potential = (h.rule.weights * h.potential * density).sum()
        self.kinetic = max(
            ((c * field.linear(h.pattern, c)).sum() - potential) / probability, slowest(problem)
        )
        # Where repulsion makes up for the trap, ψ has no waves although μ is far over V.
        screening = (field.g * field.response(density)).max()
        self.frequency = self.minimum.chemical_potential - max(screening, 0)
        self.errors = self.state_errors(field.as_complex(c)[None] / np.sqrt(probability), self.kinetic)
        self.allowed = (AIM * tol) ** 2
        self.collapses = (1 + (coarser.collapses if coarser else 0)) * self._is_collapsing(density)
        if self.collapses >= _COLLAPSING_TRIALS:
            where = place(
                self.domain.place(h.cells, h.rule.points).reshape(density.size, -1)[density.argmax()]
            )
            raise ValueError(
                f"There is no ground state: the attraction makes ψ collapse to a point near {where}, and the "
                "energy falls without bound. Lower `probability`, or weaken the nonlinearity."
            )

    def _is_collapsing(self, density: NDArray) -> bool:
        """Compression by s multiplies the kinetic energy by s², and the density by s to the dimension."""
        if self.errors.sum() < _UNRESOLVED**2:
            return False
        before = np.inf
        for s in _COMPRESSIONS:
            volume = s**-self.domain.dim
            with np.errstate(all="ignore"):
                energy = self.kinetic * self.field.probability * s**2 + volume * self.field.interaction(
                    density / volume
                )
            if energy >= before:
                return False
            before = energy
        return True

    def on_cells_of(self, finer: Hamiltonian) -> NDArray:
        """The coefficients of its state on a subdivision of its cells."""
        points = finer.domain.place(finer.cells, finer.rule.points)
        holders = locate(self.domain.mesh, points[finer.cells, finer.rule.weights.argmax(1)]).clip(0)
        functions = self.hamiltonian.polynomials.values(holders, points - self.domain.centres[holders, None])
        psi = functions @ self.field.as_complex(self.minimum.c)[holders, :, None]
        tests = finer.polynomials.values(finer.cells, finer.rule.points).conj().mT
        return (tests @ (finer.rule.weights[..., None] * psi))[..., 0]

    def on(self, subdivision: Subdivision) -> "_Condensate":
        chosen = Discretisation(subdivision, self.degree)
        return _Condensate(self.problem, chosen, self.field.probability, self.tol, self)

    def report(self) -> None:
        """Warn unless the state meets the tolerance."""
        if (error := np.sqrt(self.errors.sum())) > self.tol:
            self.complain(f"The ground state reached {error:.1e}, not tol = {self.tol:g}", self.tol)
        elif self.minimum.step > self.tol:
            warn(
                ConvergenceWarning(
                    f"The ground state still moved by {self.minimum.step:.1e} in the last step, which is "
                    f"over tol = {self.tol:g}. Its energy hardly changes along some path, as for a vortex or "
                    "a soliton that nothing holds in place. Break that symmetry, or raise `tol`."
                )
            )


@on_one_thread
def _search(request: Request, probability: AnyArray) -> _Condensate:
    known, probability = request.known(probability)
    frequency = slowest(known)
    seen = with_changes(
        request.surveyed(known, frequency), Clock(0.0, 1 / frequency, Schedule(1)), np.zeros(0)
    )
    first = first_cells(request, known, DEGREES, seen=seen)
    found = _Condensate(known, first, probability, request.tol)
    skinned = with_skins(known, first.subdivision, found.minimum.chemical_potential, request.tol)
    found = refined(found if skinned is first.subdivision else found.on(skinned))
    found.report()
    return found


def _checked_field(h: Hamiltonian, probability: NDArray) -> MeanField:
    check_hermitian(h.potential)
    domain = h.domain
    with np.errstate(all="ignore"):
        g = domain.nonlinearity(domain.place(h.cells, h.rule.points), h.cells, np.zeros(()))
    if not (np.isfinite(g).all() and not g.imag.any() and domain.problem._response.is_real):
        raise ValueError("ground_state needs a nonlinearity that is finite and real. Give its real part.")
    return MeanField.of(h, probability)


def _checked_minimum(found: Minimum) -> Minimum:
    if np.isnan(found.step):
        raise ValueError(
            "The f of Nonlinear is NaN or infinite at this state's densities. Give a finite one."
        )
    return found


def _from_linear_state(
    field: MeanField,
    pattern: Pattern,
    floor: float,
    kinetic: float,
    accuracy: Accuracy = lambda _: _LAST_STEP,
) -> Minimum:
    levels = lowest(
        pattern.to_scipy(field.blocks), 1, _FIRST_GUESS, Levels(np.array([floor]), np.zeros(0), kinetic)
    )
    c = levels.vectors.reshape(pattern.size, -1)
    return minimum(field, pattern, c, accuracy, max(levels.values[0] - floor, kinetic))


def _results(
    h: Hamiltonian, chosen: Discretisation, field: MeanField, c: AnyArray, mu: AnyArray
) -> tuple[AnyArray, State]:
    hbar, vector = h.domain.problem.hbar, field.as_complex(c).reshape(-1, 1)
    energy = field.energy(h.pattern, c) / field.probability
    mu, energy = chosen.checked(hbar * namespace(mu, energy).stack([mu, energy]), tails := h.tails(vector))
    (state,) = states_of(
        h, chosen, chosen.checked(vector, tails) if is_traced(vector) else vector, energy[None]
    )
    return mu, replaced(state, coefficients=state.coefficients * field.probability**0.5)


@partial(jax.jit, static_argnums=3)
@in_full_precision
def _traced(
    problem: Problem, probability: AnyArray, found: AnyArray | None, chosen: Discretisation
) -> tuple[AnyArray, State]:
    """`found` holds the coefficients, if a search has just found them."""
    h = Hamiltonian(chosen.domain(problem), chosen.degree, chosen.parts)
    field = MeanField.of(h, probability)
    # The host cannot call a function that closes over traced values, so it gets a table of it.
    typical = probability / h.rule.weights.sum()
    known = held_fixed(field._replace(response=field.response.tabulated(typical)))

    def find(field: MeanField, floor: NDArray, kinetic: NDArray) -> NDArray:
        """One bad member of a batch must not stop the others."""
        if not np.isfinite(field.blocks).all():
            return np.full(shape, np.nan)
        own = _from_linear_state(field, h.pattern, float(floor), float(kinetic))
        return own.c * (1 if own.step < _UNRESOLVED**2 else np.nan)

    shape = len(h.cells), field.blocks.shape[-1]
    if found is None:
        c = by_callback(find, jax.ShapeDtypeStruct(shape, field.blocks.dtype), known, *scales_of(h))
    else:
        c = field.as_real(found)
    return _results(h, chosen, field, *with_derivatives(field, h.pattern, known, c))
