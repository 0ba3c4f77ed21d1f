"""`eigenstates`: the lowest levels of a closed system."""

from functools import partial

import jax
from jaxtyping import Float

from .._aliases import Entries, PerCell
from .._tracing import AnyArray, in_full_precision
from .._tracing.arguments import count
from ..linalg import Pattern
from ..linalg.threads import on_one_thread
from ..problem import Problem, Robin
from .aliases import MatrixBlocks
from .coefficients import check_hermitian
from .discretisation import Discretisation
from .first_cells import DEGREES, first_cells, with_wall_layers
from .implicit import DEGENERACY_GAP, SPARE, Eigenpairs, eigenpairs
from .lowest import Levels, lowest
from .refinement import refine
from .request import StationaryRequest, check_walls, robin_walls
from .spectrum import Spectrum
from .state import State, checked_states, states_of

_MOST_STATES = 1000
# The relative residual of the eigenvectors on a fixed discretisation. The energies' error is about its
# square.
_RESIDUAL = 1e-9


def eigenstates(
    problem: Problem,
    n: int,
    *,
    tol: float | None = None,
    degree: int | None = None,
    discretisation: Discretisation | None = None,
) -> tuple[Float[AnyArray, " n"], list[State]]:
    """The `n` lowest energies of H, and their states, each of which can serve as `initial`.

    The problem's initial state, source and boundary data are ignored, and `Open` sides count as walls. Both
    results have derivatives. In a degenerate level, each member gets the derivative of the level's mean.
    With `components`, V must be a Hermitian matrix, and each state has all of them.

    Args:
        problem: The problem. Its mesh need only outline the regions, since it is refined as needed.
        n: The number of levels.
        tol: Cells are halved until the states' error in L2 is about this. The default is 1e-9 in 1D, 1e-5 in
            2D and 1e-3 in 3D. The energies are as accurate, and far more so where the states are smooth.
        degree: The degree of the polynomials. If it is given without `tol`, the mesh is used as it is, and
            the error is not checked.
        discretisation: The discretisation of an earlier call, passed as `**state.settings`. With this or
            `degree`, the call works under `jit` and `vmap`.
    """
    request = StationaryRequest.of("eigenstates", problem, tol, degree, discretisation)
    check_walls(robin_walls(problem), request.name)
    n = count(n, "The number of eigenstates n", most=_MOST_STATES)
    chosen = request.fixed
    if chosen is None:
        found = _search(request, n)
        tails = found.hamiltonian.column_tails(found.levels.vectors)
        chosen = found.discretisation.chosen_for(found.problem, tails)
        if not request.is_traced():
            energies = found.levels.values * found.problem.hbar
            return energies, states_of(found.hamiltonian, chosen, found.levels.vectors, energies)
    chosen.check_size(problem, n + SPARE, layered=False)
    if request.is_traced():
        return _traced(chosen.refined(request.problem), chosen, n)
    (known,) = request.concrete_values()
    h = chosen.hamiltonian(chosen.refined(known))
    check_hermitian(h.coefficients.potential)
    levels = _lowest(h.pattern, n, h.blocks(), *h.scales)
    return checked_states(h, chosen, levels.values, levels.vectors, h.column_tails(levels.vectors))


@on_one_thread
def _search(request: StationaryRequest, n: int) -> Spectrum:
    """Refine the mesh until the `n` lowest states meet the tolerance, and warn if they do not."""
    (known,) = request.concrete_values()
    first = first_cells(request, known, DEGREES, n)
    found = Spectrum(known, first, n, request.tol)
    if (
        finer := with_wall_layers(known, first.subdivision, found.frequency, request.tol)
    ) is not first.subdivision:
        found = found.on(finer)
    found = refine(found)
    found.report()
    return found


def _lowest(pattern: Pattern, n: int, blocks: MatrixBlocks, floor: float, gap: float) -> Levels:
    return lowest(pattern.to_scipy_blocks(blocks), pattern.size, n, _RESIDUAL, Levels.guess(floor, gap))


@partial(jax.jit, static_argnums=(1, 2))
@in_full_precision
def _traced(problem: Problem, chosen: Discretisation, n: int) -> tuple[Float[AnyArray, " n"], list[State]]:
    """The levels and states of a traced problem. They are found on the host, with implicit derivatives."""
    h = chosen.hamiltonian(problem)
    blocks = h.blocks()

    def find(
        blocks: MatrixBlocks, potential: Entries, walls: list[Robin], mean_potential: PerCell, *scales: float
    ) -> Eigenpairs:
        check_hermitian(potential)
        check_walls(walls, "eigenstates")
        values, vectors, spread, _, round_off = _lowest(h.pattern, n + SPARE, blocks, *scales)
        kinetic = (
            values[0] - (abs(vectors[:, 0]) ** 2).reshape(len(mean_potential), -1).sum(1) @ mean_potential
        )
        degeneracy_gap = DEGENERACY_GAP[problem.mesh.dim - 1] * max(kinetic, spread) + 100 * round_off
        return Eigenpairs(values, vectors, vectors.conj(), degeneracy_gap)

    hints = h.coefficients.potential, robin_walls(problem), h.mean_potential, *h.scales
    pairs = eigenpairs(find, h.pattern, n, jax.numpy.asarray(blocks), hints)
    vectors = pairs.right[:, :n]
    return checked_states(h, chosen, pairs.values[:n].real, vectors, h.column_tails(vectors))
