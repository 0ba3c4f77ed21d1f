"""The family that suits any problem: the automatic solve's own proposals, without their safety margins."""

from functools import partial

from ..adapt.choice import Choice, Strategy
from ..basis import Polynomials
from ..basis.embedded import terms_of
from ..basis.protocol import size
from ..dg.domain import Domain
from ..dg.sharing import Classes
from ..march import Options, make_plan
from ..march.cost import NULL_SPACE, Counts, compiled_seconds
from ..mesh.clock import Clock
from ..problem import Problem
from .design import Design, DesignFamily

# The automatic solve's error is typically under its tolerance by this factor. It is a heuristic, which the
# trials of the search correct.
_MARGIN = 12.0
# A strategy's sizing holds up to this tolerance. Beyond it, the cells grow like this root of the error.
_LOOSEST = 0.1
_ORDER = 6


class AutomaticFamily(DesignFamily):
    """Proposes the first choice of a `strategy` for a looser tolerance."""

    def __init__(self, problem: Problem, clock: Clock, strategy: Strategy) -> None:
        self.problem = problem
        self.clock = clock
        self.strategy = strategy

    def design(self, error: float) -> Design:
        tol = _MARGIN * error
        slack = max(1.0, tol / _LOOSEST) ** (1 / _ORDER)
        return priced(self.problem, self.clock, self.strategy.first(min(tol, _LOOSEST), slack).make())


def priced(problem: Problem, clock: Clock, choice: Choice) -> Design:
    """A choice of the automatic solve as a design, with its predicted cost."""
    problem = choice.subdivision.of(problem)
    basis = choice.basis
    dim = problem.mesh.dim
    plan = make_plan(problem, basis, choice.clock(clock), Options(save="final"), on_host=True)
    domain = Domain(problem, plan.layer)
    cells = len(domain.all_cells)
    n = size(basis, dim)
    preparation = 0.0
    if isinstance(basis, Polynomials) and basis.needs_profile(problem.potential_term.varies):
        preparation = NULL_SPACE * len(terms_of(dim, basis.degree, basis.carrier is not None).time) ** 3
    counts = Counts(
        cells=(cells ** (1 / dim),) * dim,
        kinds=len(Classes(*domain.cell_keys(basis)).first),
        factors=(n,),
        functions=n,
        space=plan.orders.space,
        time=plan.orders.time,
        preparation=preparation,
    )
    return Design(choice.subdivision, basis, choice.cuts, partial(compiled_seconds, counts))
