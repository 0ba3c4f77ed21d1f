"""Two rows of the race whose potential changes in time: a gradient for control, and a shaken diode."""

from dataclasses import replace
from functools import cache, partial

import forced_problems as given
import jax
import jax.numpy as jnp
import numpy as np
import settings
from entrants import entrant, jitted_solve
from jax.tree_util import Partial
from problems import DIODE, fine_rule

import trefftz_jax as tj
from trefftz_jax.survey import Subdivision

# The target of this row is for the transfer and its gradient, which this tolerance for ψ meets.
_CONTROL = "control", 3e-4


def _controlled(pulse):
    return tj.Problem(tj.Mesh.grid([-1, 1]), partial(given.level, 1), Partial(given.control_potential, pulse))


def control():
    options = settings.stored(*_CONTROL)

    def transfer(pulse):
        solution = tj.solve(_controlled(pulse), given.CONTROL_TIME, save="final", **options)
        amplitude = solution.overlap(partial(given.level, 2))
        return amplitude.real**2 + amplitude.imag**2

    return entrant(partial(jax.jit(jax.value_and_grad(transfer)), given.PULSE), given.control_error)


def control_rival(n, steps):
    return entrant(partial(given.control_split_step, n, steps), given.control_error)


@cache
def _shaken():
    """The diode, with a reference from far finer spectral elements."""
    system, psi = given.shaken_elements(60, 14, 6, 480, 1e-12, layers=(15.0, 15.0, 30.0, 60.0))
    return replace(DIODE, reference=lambda x: system.axes[0].interpolate(psi, x[..., 0]))


def _barrier(x, t):
    return max(DIODE.levels) + given.shaking(t, jnp)


def shaken(left, right, layer, degree, energy, **options):
    """With so many cells in each lead, and these widths in the layers."""
    nodes = np.concatenate([np.linspace(-300, 0, left + 1), [3, 8], np.linspace(11, 60, right + 1)])
    problem = settings.problem("diode", nodes).replace(potential={"barrier": _barrier})
    layers = Subdivision(problem.mesh.topology, digits=3.0, sides=(((0, -1), layer), ((0, 1), layer)))
    times = settings.times("diode")

    def error(solution):
        points, weights = fine_rule(DIODE.breaks)
        return _shaken().error(points, weights, np.asarray(solution(points[:, 0], times[:, None])))

    basis = tj.Polynomials(degree, energies=(energy, energy))
    return jitted_solve(problem, error, basis, t1=DIODE.final_time, save=times, subdivision=layers, **options)


def shaken_rival(*counts, **options):
    def error(found):
        system, psi = found
        return _shaken().error(*system.sampler(psi)())

    return entrant(partial(given.shaken_elements, *counts, **options), error)


ROWS = {
    ("control", 1e-4): {
        "ours": control,
        "jitted": partial(control_rival, 15, 29),
    },
    ("shaken", 1e-3): {
        "ours": partial(shaken, 10, 2, (50.0,), 16, 0.125, steps=68, settle=2e-4, quadrature=(17, 9)),
        "sem": partial(shaken_rival, 14, 10, 8, 32, 3e-4, layers=(60.0,)),
    },
}
TO_TUNE = {_CONTROL: lambda: (_controlled(given.PULSE), given.CONTROL_TIME)}
