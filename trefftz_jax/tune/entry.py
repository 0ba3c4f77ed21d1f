"""The entry point of `tune`: check the arguments, and pick one of its two jobs."""

from collections.abc import Callable

import optax
from jaxtyping import Float
from numpy.typing import ArrayLike
from tqdm import tqdm

from .._tracing import AnyArray, compiling, is_traced
from .._tracing.arguments import check_choice, count, number
from ..adapt.automatic import TOL
from ..basis import Basis
from ..grid import Grid
from ..march.arguments import check_call, make_clock
from ..problem import Flux, Function, Problem
from ..problem.functions import as_built
from .cheapest import cheapest
from .given import Effort, Freedom, tune_basis
from .result import Tuned


def tune(
    problem: Problem,
    t1: float | Float[AnyArray, ""],
    steps: ArrayLike | None = None,
    basis: Basis | None = None,
    *,
    tol: float | None = None,
    exact: Callable[..., ArrayLike] | None = None,
    t0: float | Float[AnyArray, ""] | None = None,
    flux: Flux | None = None,
    form: str = "free",
    real: bool = False,
    per: str | None = None,
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = 150,
    starts: int = 4,
    seed: int = 0,
    progress: bool = True,
) -> Tuned:
    """Find the cheapest settings that meet `tol`; or the best parameters of a given `basis`.

    From a tolerance it chooses the cells, the functions, the steps, the quadrature and the flux, for solves
    that will be repeated, and checks them against a more accurate solution. Only `t0` and `progress` apply.

    With a basis it minimises the DG error or, without `exact`, the residual. The result is never worse than
    `basis` over the whole run. That is checked with a finer quadrature than the one used in tuning.

    Args:
        problem, t1, steps, basis, t0, flux: As for `solve`. A given flux stays fixed. If there is none, one
            is tuned at the end, and returned if it does clearly better than the default.
        tol: The L2 error at any time, over the norm of ψ at that time. Once ψ has fallen under a third of
            its largest norm, the error is measured against that third. The default is 1e-4.
        exact: The exact solution `exact(x, …, t)`.
        form: For plane waves, "free" wavevectors, or the "paper"'s wavenumbers and angles.
        real: Keep real wavenumbers real.
        per: What gets plane waves of its own: each "region", each "cell", or the "mesh" as a whole.
            By default each region; or each cell, if the potential varies and no region is named.
        optimizer: Any optax optimiser. It sees parameters of size about 1. By default L-BFGS.
        iterations: The limit on the iterations from each starting point, and again on the final descent.
        starts: The limit on the starting points: `basis`, the data's own spectrum, and then random ones.
        seed: The seed of the random starting points.
        progress: Show a progress bar.
    """
    check_call(problem, basis, flux, "double")
    if problem.feed is not None:
        raise ValueError(
            "tune does not support a scattering state as `initial`. Use the settings of a solve."
        )
    check_choice("form", form, ("free", "paper"))
    check_choice("per", per, (None, "region", "cell", "mesh"))
    if compiling() or is_traced((problem, basis, t1)):
        raise TypeError(
            "tune is a loop on the host, so it cannot be traced. Call it outside jit, grad and vmap."
        )
    if (steps is None) != (basis is None) or (basis is not None and tol is not None):
        raise ValueError(
            "tune needs `steps` and a `basis` to start from, such as PlaneWaves(1); or neither, and a `tol`."
        )
    if isinstance(basis, Grid):
        raise ValueError(
            "A grid has no parameters to descend on. Leave out `steps` and `basis`, and give a `tol`."
        )
    if problem.terms_needing_polynomials and basis is not None:
        raise ValueError(
            f"Tuning a given basis does not support {problem.terms_needing_polynomials[0]}. "
            "Leave out `steps` and `basis`, and give a `tol`."
        )
    problem = as_built(problem)
    clock = make_clock(problem, t0, t1, steps)[0]
    freedom = Freedom(form, real, per)
    effort = Effort(optimizer, count(iterations, "iterations"), count(starts, "starts"), seed)
    if basis is not None:
        known = None if exact is None else Function(exact, "xyz"[: problem.mesh.dim] + "t", "exact")
        return tune_basis(problem, clock, basis, flux, known, freedom, effort, progress)

    given = {"exact": exact, "flux": flux, "optimizer": optimizer, "per": per}
    if unused := [name for name, value in given.items() if value is not None]:
        raise ValueError(
            f"`{unused[0]}` is for tuning a given basis. Leave it out, or give `steps` and `basis`."
        )
    tol = TOL if tol is None else float(number(tol, "tol", positive=True))
    with tqdm(desc="tune", disable=not progress, leave=False, bar_format="{desc} [{elapsed}]") as bar:
        return cheapest(problem, clock, tol, lambda stage: bar.set_description_str(f"tune: {stage}"))
