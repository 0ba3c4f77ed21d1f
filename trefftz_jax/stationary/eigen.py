"""`eigenstates`: the lowest levels of a closed system."""

from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, in_full_precision, replaced
from .._tracing.arguments import count
from ..linalg import Pattern
from ..linalg.threads import on_one_thread
from ..problem import Problem, Robin
from .coefficients import Entries, check_hermitian
from .discretisation import Discretisation, Request
from .first_cells import first_cells, slowest, with_wall_layers
from .hamiltonian import Hamiltonian
from .implicit import SPARE, Pairs, eigenpairs
from .lowest import Levels, lowest
from .spectrum import Spectrum
from .state import State, states_of
from .trial import refined

MOST_STATES = 1000
# In 1D, 2D and 3D: the default tolerance and degree.
TOLS = 1e-9, 1e-5, 1e-3
DEGREES = 16, 9, 8
# The error of a discretisation parts equal levels by up to about this share of their kinetic energy.
BLUR = 1e-10, 1e-7, 1e-4
# That of the iteration on a fixed discretisation. The energies get its square.
_RESIDUAL = 1e-9


def eigenstates(
    problem: Problem,
    n: int,
    *,
    tol: float | None = None,
    degree: int | None = None,
    discretisation: Discretisation | None = None,
) -> tuple[AnyArray, list[State]]:
    """The `n` lowest energies of H, and their states, each of which can serve as `initial`.

    The problem's initial state, source and boundary data are ignored, and `Open` sides count as walls. Both
    results have derivatives. In a degenerate level, each member gets that of the level's mean. With
    `components`, V must be a Hermitian matrix, and each state has all of them.

    Args:
        problem: Its mesh need only outline the regions.
        n: How many levels.
        tol: Cells are halved until the states' error in L2 is about this. The default is 1e-9 in 1D, 1e-5 in
            2D and 1e-3 in 3D. The energies are as accurate, and far more so where the states are smooth.
        degree: That of the polynomials. Without `tol`, the mesh is used as it is, and nothing is checked.
        discretisation: From `state.settings`. With this or `degree`, the call works under `jit` and `vmap`.
    """
    request = Request.of("eigenstates", problem, tol, degree, discretisation, TOLS)
    check_closed(problem, "eigenstates")
    n = count(n, "The number of eigenstates n", most=MOST_STATES)
    chosen = request.fixed
    if chosen is None:
        found = _search(request, n)
        tails = found.hamiltonian.tails(found.levels.vectors.T[..., None])
        chosen = found.discretisation.chosen_for(found.problem, tails)
        if not request.is_traced():
            energies = found.levels.values * found.problem.hbar
            return energies, states_of(found.hamiltonian, chosen, found.levels.vectors, energies)
    chosen.check_room(problem, n + SPARE, layered=False)
    if request.is_traced():
        return _traced(chosen.refined(request.problem), chosen, n)
    (known,) = request.known()
    h = Hamiltonian(chosen.domain(chosen.refined(known)), chosen.degree, chosen.parts)
    check_hermitian(h.coefficients.potential)
    levels = _lowest(h.pattern, n, h.blocks(), *scales_of(h))
    energies = chosen.checked(levels.values * known.hbar, h.tails(levels.vectors.T[..., None]))
    return energies, states_of(h, chosen, levels.vectors, energies)


def check_closed(problem: Problem, name: str) -> None:
    check_walls(robin_walls(problem), name)


def robin_walls(problem: Problem) -> list[Robin]:
    """Without their data, which the spectra ignore."""
    return [replaced(own, g=None) for own in problem.boundary.values() if isinstance(own, Robin)]


def check_walls(walls: list[Robin], name: str) -> None:
    """Raise unless they are closed. A traced θ is only known, and so checked, in a callback."""
    if not all(wall.is_closed for wall in walls):
        raise ValueError(
            f"With a Robin condition whose theta has a real part, H is not Hermitian. For {name}, use an "
            "imaginary theta, Dirichlet or Neumann; or ask for `resonances`."
        )


@on_one_thread
def _search(request: Request, n: int) -> Spectrum:
    (known,) = request.known()
    first = first_cells(request, known, DEGREES, n)
    found = Spectrum(known, first, n, request.tol)
    if (
        finer := with_wall_layers(known, first.subdivision, found.frequency, request.tol)
    ) is not first.subdivision:
        found = found.on(finer)
    found = refined(found)
    found.report()
    return found


def scales_of(h: Hamiltonian) -> tuple[AnyArray, AnyArray]:
    """About the lowest frequency that a level can have, and the least gap to expect."""
    return h.means.min(), slowest(h.domain.problem)


def _lowest(pattern: Pattern, n: int, blocks: NDArray, floor: NDArray, gap: NDArray) -> Levels:
    return lowest(
        pattern.to_scipy_blocks(blocks),
        pattern.size,
        n,
        _RESIDUAL,
        Levels(np.array([floor]), np.zeros(0), float(gap)),
    )


@partial(jax.jit, static_argnums=(1, 2))
@in_full_precision
def _traced(problem: Problem, chosen: Discretisation, n: int) -> tuple[AnyArray, list[State]]:
    h = Hamiltonian(chosen.domain(problem), chosen.degree, chosen.parts)
    blocks = h.blocks()

    def find(blocks: NDArray, potential: Entries, walls: list, means: NDArray, *scales: NDArray) -> Any:
        check_hermitian(potential)
        check_walls(walls, "eigenstates")
        values, vectors, spread, _, noise = _lowest(h.pattern, n + SPARE, blocks, *scales)
        kinetic = values[0] - (abs(vectors[:, 0]) ** 2).reshape(len(means), -1).sum(1) @ means
        blur = BLUR[problem.mesh.dim - 1] * max(kinetic, spread) + 100 * noise
        return Pairs(values, vectors, vectors.conj(), blur)  # type: ignore[arg-type]

    hints = h.coefficients.potential, robin_walls(problem), h.means, *scales_of(h)
    pairs = eigenpairs(find, h.pattern, n, jax.numpy.asarray(blocks), hints)
    vectors = pairs.right[:, :n]
    tails = h.tails(vectors.T[..., None])
    energies = chosen.checked(pairs.values[:n].real * problem.hbar, tails)
    return energies, states_of(h, chosen, chosen.checked(vectors, tails), energies)
