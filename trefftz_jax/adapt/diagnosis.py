"""The message that says why an automatic solve has missed its tolerance, and what the user can do.

Each function `_in_…` looks for one kind of cause, and returns a sentence about it or None.
"""

import numpy as np

from .._aliases import CellMask, PerCell
from ..dg.domain import Domain
from ..mesh.compare import place
from ..mesh.quadrature import cell_rule, misfit, parts_for
from ..problem import Dirichlet, Problem
from ..survey import Corners
from ..survey.roughness import JUMP_RULE, cells_with_jumps
from .axes import GridOutcome
from .loop import Outcome
from .losses import roughness_of_mass

_MISSED = "The automatic solve estimates its error at {:.1e}, which misses tol = {:g}."
_ONLY_ROUND_OFF = "The cause is round-off. Raise `tol`."
_MOVING_EDGE = (
    "The potential has a sharp edge that moves through the cells. A smooth one would do far better."
)
_CUT_CELLS = (
    "The potential has a jump or a singular point that cuts through cells, near {}. A mesh whose faces "
    "follow it would do far better."
)
_OBSTACLES = {
    "budget": "A better attempt would exceed `budget`. Raise `tol` or `budget`.",
    "memory": "A better attempt would not fit in `memory`. Raise `tol`, or save fewer times.",
    "attempts": "It converges too slowly to go on. Raise `tol`.",
    "potential": "Raise `tol`, or smooth V there.",
}
_EARLIER = (
    "Waves left through an open side in an earlier stage, and this stage's fields may bring them back. That "
    "stage could not be solved again, as after loading it or restarting the clock. Solve both stages as one "
    "run, with a V(x, t), or on a larger domain."
)
_FROM_BEHIND = (
    "Waves come back from far behind an open side. Open(lead=True) keeps every term constant behind it."
)
_TOO_MANY = "The waves are too many for the domain and the time."
# A set of cells is named as the cause if it holds at least this share of the losses.
_BLAME = 0.3
# An error of up to this many machine epsilons is put down to round-off.
_ROUND_OFF = 1e5


def explain(outcome: Outcome, tol: float) -> str:
    """The message for an outcome whose estimate is over `tol`."""
    start = _MISSED.format(outcome.estimate, tol)
    if outcome.obstacle == "round-off":
        return f"{start} {_ONLY_ROUND_OFF}"
    if outcome.obstacle in ("earlier", "sides"):
        return f"{start} {_EARLIER if outcome.obstacle == 'earlier' else _FROM_BEHIND}"
    cause = _in_forcing(outcome) or _in_mass(outcome) or _in_potential(outcome)
    cause = cause or _in_data(outcome, tol) or _in_shape(outcome) or _TOO_MANY
    return f"{start} {cause} {_OBSTACLES[outcome.obstacle or 'budget']}"


def explain_on_grid(outcome: GridOutcome, tol: float) -> str:
    """The message for an outcome on a grid whose estimate is over `tol`."""
    start = _MISSED.format(outcome.estimate, tol)
    if outcome.obstacle == "earlier":
        return f"{start} {_EARLIER}"
    if outcome.estimate < _ROUND_OFF * np.finfo(outcome.run.end.dtype).eps:
        return f"{start} {_ONLY_ROUND_OFF}"
    causes = (_in_initial_state(part, outcome.run.clock.t0, tol) for part in outcome.run.problem.scalar_parts)
    cause = next(filter(None, causes), None) or _in_features(outcome)
    return f"{start} {cause} {_OBSTACLES.get(outcome.obstacle or '', _OBSTACLES['attempts'])}"


def _in_features(outcome: GridOutcome) -> str:
    proposal = outcome.proposal
    if outcome.parts.sides > max(outcome.parts.steps, outcome.parts.nodes):
        return _FROM_BEHIND
    if outcome.steps.timeline is not None and outcome.steps.timeline.moves:
        return _MOVING_EDGE
    if (
        outcome.run.grid.scheme == "Strang"
        and (spot := proposal.features.roughest(proposal.densities)) is not None
    ):
        return _CUT_CELLS.format(place(spot))
    return _TOO_MANY


def _worst(domain: Domain, losses: PerCell, suspects: CellMask) -> str | None:
    """The place of the suspect cell with the largest loss, if the `suspects` hold enough of all losses."""
    losses = np.minimum(losses, 1e300)
    if not suspects.any() or losses[suspects].sum() < _BLAME * losses.sum():
        return None
    return place(
        np.asarray(domain.centres)[np.flatnonzero(suspects)[losses[suspects].argmax()]].astype(np.float32)
    )


def _beside(domain: Domain, cells: CellMask) -> CellMask:
    """A mask of cells, with their neighbours added."""
    pairs = domain.topology.face_cells[~domain.topology.outer]
    return cells | np.isin(domain.all_cells, pairs[cells[pairs].any(1)])


def _in_forcing(outcome: Outcome) -> str | None:
    status = outcome.attempt.solution.status
    problem = outcome.attempt.run.problem
    if problem.iterated_terms and status.unconverged:
        term = problem.iterated_terms[0]
        return f"With {term} this strong, the slabs are too long for their iteration to converge."
    if problem.potential_term.is_timed and status.potential_varies:
        return _MOVING_EDGE
    return None


def _in_mass(outcome: Outcome) -> str | None:
    domain = Domain(outcome.attempt.run.problem)
    for own in roughness_of_mass(domain, domain.all_cells, *JUMP_RULE):
        if spot := _worst(domain, outcome.attempt.losses, _beside(domain, own.jumps)):
            return (
                f"The mass has a jump that cuts through cells, near {spot}. Give it by region, on a mesh "
                "whose faces follow the jump."
            )
    return None


def _in_potential(outcome: Outcome) -> str | None:
    attempt = outcome.attempt
    domain = Domain(attempt.run.problem)
    spot = (
        place(outcome.spot)
        if outcome.spot is not None and outcome.unresolved_error > outcome.estimate / 2
        else None
    )
    if domain.dim == 1 or not domain.problem.potential_term.varies:
        return spot and f"The potential is singular or too rough to resolve near {spot}."
    jumps = cells_with_jumps(domain)
    if spot := spot or _worst(domain, attempt.losses, _beside(domain, jumps)):
        return _CUT_CELLS.format(spot)
    return None


def _in_data(outcome: Outcome, tol: float) -> str | None:
    run = outcome.attempt.run
    status = outcome.attempt.solution.status
    if status.unresolved_boundary:
        return "The boundary data has a jump or a very short pulse, which sends in very short waves."
    return _in_initial_state(run.problem, run.clock.t0, tol, bool(status.unresolved_initial))


def _in_initial_state(problem: Problem, t0: float, tol: float, is_unresolved: bool = False) -> str | None:
    if problem.initial_function is None:
        return None
    domain = Domain(problem)
    orders = (12,) * domain.dim
    parts = parts_for(2**18, len(domain.all_cells), domain.dim, 12)
    offsets = cell_rule(domain.patches(domain.all_cells)[:, :1], orders, parts).points
    psi = problem.initial_at(domain.place(domain.all_cells, offsets))
    size = abs(psi).max()
    for label, condition in enumerate(domain.conditions):
        faces = np.flatnonzero(domain.face_labels == label)
        if isinstance(condition, Dirichlet) and faces.size:
            is_open = domain.open_faces[faces].all()
            offsets = domain.side_rule(faces, 0, (3,) * (domain.dim - 1))[0]
            points = domain.place(domain.topology.face_cells[faces, 0], offsets).reshape(-1, domain.dim)
            gaps = abs(problem.initial_at(points) - (condition.g.at(points, t0) if condition.g else 0))
            if gaps.max() > tol * size and is_open:
                return (
                    f"The initial state is cut off by the open side at {place(points[gaps.argmax()])}, "
                    f"where it is {gaps.max():.1e}, and so has very short waves. Widen the domain."
                )
            if gaps.max() > tol * size:
                return (
                    f"The initial state breaks the boundary condition at {place(points[gaps.argmax()])}, by "
                    f"{gaps.max():.1e}, and so has very short waves. An open side, or more room, avoids that."
                )
    kinks = misfit(psi, orders, parts, min(12 * parts - 2, 60))
    if kinks.max() > max(1e3 * np.median(kinks), 10 * tol * size) or is_unresolved:
        where = place(np.asarray(domain.centres)[kinks.argmax()].astype(np.float32))
        return (
            f"The initial state has a jump, a kink or a narrow feature near {where}, and so very short waves."
        )
    return None


def _in_shape(outcome: Outcome) -> str | None:
    attempt = outcome.attempt
    domain = Domain(attempt.run.problem)
    if (ceiling := attempt.choice.basis.wall_energy) is not None:
        lengths = domain.decay(domain.all_cells, ceiling) * domain.diameters(domain.all_cells)
        if spot := _worst(domain, attempt.losses, lengths > 100):
            return (
                f"The wall near {spot} is too steep for its cells. Use Mesh.grid, on which its boundary "
                "layer gets cells of its own; or leave the wall's cells out of the mesh."
            )
        corners = Corners.of(domain, ceiling / domain.problem.hbar).points
        gaps = np.linalg.norm(np.asarray(domain.centres)[:, None] - corners, axis=-1).min(1, initial=np.inf)
        if spot := _worst(domain, attempt.losses, gaps < 2 * domain.diameters(domain.all_cells)):
            return f"ψ is singular at the re-entrant corner near {spot}."
    if attempt.choice.starts_rough:
        return (
            "The initial state lies on a jump, a kink or a singular point of V, and so has very short waves."
        )
    return None
