"""The race's rows whose potential changes in time. Both sides' settings were searched by hand."""

from dataclasses import replace
from functools import cache, partial

import forced_problems as given
import jax
import jax.numpy as jnp
import numpy as np
import settings
from jax.tree_util import Partial
from problems import DIODE, fine_rule
from timing import seconds

import trefftz_jax as tj
from trefftz_jax.survey import Subdivision


def _entrant(call, error):
    """The error, the time of the first call, and a function that times another."""
    first = seconds(call)
    return error(call()), first, partial(seconds, call)


def _jitted(problem, basis, error, **options):
    """As in the other rows, the problem and the basis are arguments, and the whole solution is returned."""
    solve = jax.jit(lambda problem, basis: tj.solve(problem, basis=basis, **options))

    def checked(solution):
        solution.status.report()
        return error(solution)

    return _entrant(partial(solve, *jax.device_put((problem, basis))), checked)


def atom(cells, evenness, energy, **options):
    u = np.linspace(-1, 1, cells + 1)
    mesh = tj.Mesh.grid(given.ATOM_SIDE * (evenness * u + (1 - evenness) * u**3))
    problem = tj.Problem(mesh, given.atom_state, given.atom_potential, mass=1.0)
    basis = tj.Polynomials(16, energies=(energy, energy))

    def error(solution):
        return given.atom_error(np.asarray(solution(given.atom_grid(2048))))

    return _jitted(problem, basis, error, t1=given.ATOM_TIME, save="final", **options)


def atom_rival(n, steps):
    return _entrant(partial(given.atom_split_step, n, steps), lambda psi: given.atom_error(np.asarray(psi)))


def control(degree, **options):
    mesh = tj.Mesh.grid([-1, 1])
    basis = tj.Polynomials(degree, energies=(6.0, 6.0))

    def transfer(pulse):
        problem = tj.Problem(mesh, partial(given.level, 1), Partial(given.control_potential, pulse))
        solution = tj.solve(problem, given.CONTROL_TIME, basis=basis, save="final", **options)
        amplitude = solution.overlap(partial(given.level, 2))
        return amplitude.real**2 + amplitude.imag**2

    return _entrant(partial(jax.jit(jax.value_and_grad(transfer)), given.PULSE), given.control_error)


def control_rival(n, steps):
    return _entrant(partial(given.control_split_step, n, steps), given.control_error)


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
    layers = Subdivision(problem.mesh._topology, digits=3.0, sides=(((0, -1), layer), ((0, 1), layer)))
    times = settings.times("diode")

    def error(solution):
        points, weights = fine_rule(DIODE.breaks)
        return _shaken().error(points, weights, np.asarray(solution(points[:, 0], times[:, None])))

    basis = tj.Polynomials(degree, energies=(energy, energy))
    return _jitted(problem, basis, error, t1=DIODE.final_time, save=times, subdivision=layers, **options)


def shaken_rival(*counts, **options):
    def error(found):
        system, psi = found
        return _shaken().error(*system.sampler(psi)())

    return _entrant(partial(given.shaken_elements, *counts, **options), error)


ROWS = {
    ("atom", 1e-3): {
        "ours": partial(atom, 44, 0.65, 0.0, steps=42, settle=7e-5, quadrature=(17, 9)),
        "jitted": partial(atom_rival, 576, 118),
    },
    ("atom", 1e-6): {
        "ours": partial(atom, 60, 0.5, 0.3, steps=84, settle=5e-8, quadrature=(18, 10)),
        "jitted": partial(atom_rival, 896, 450),
    },
    ("control", 1e-4): {
        "ours": partial(control, 12, steps=29, settle=6e-5, quadrature=(13, 7)),
        "jitted": partial(control_rival, 15, 29),
    },
    ("shaken", 1e-3): {
        "ours": partial(shaken, 10, 2, (50.0,), 16, 0.125, steps=68, settle=2e-4, quadrature=(17, 9)),
        "sem": partial(shaken_rival, 14, 10, 8, 32, 3e-4, layers=(60.0,)),
    },
}
