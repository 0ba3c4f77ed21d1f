"""An entrant of the race is its error, the time of its first call, and a function that times another."""

from functools import partial

import jax
from timing import seconds

import trefftz_jax as tj


def entrant(call, error):
    first = seconds(call)
    return error(call()), first, partial(seconds, call)


def jitted_solve(problem, error, basis, **options):
    """Ours.

    The problem and the basis are arguments, so nothing numerical is done at compile time; and the whole
    solution is returned, so its residual and checks are not dropped.
    """
    solve = jax.jit(lambda problem, basis: tj.solve(problem, basis=basis, **options))

    def checked(solution):
        solution.status.report()
        return error(solution)

    return entrant(partial(solve, *jax.device_put((problem, basis))), checked)
