"""Our side of the race: `case(name, target) -> (problem, keyword arguments of solve)`.

The settings are those that `tj.tune` found from the problem and the target alone, kept in `tuned/`.
"""

import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from problems import DIODE_PACKET, PROBLEMS, bound_states

import trefftz_jax as tj

FOLDER = Path(__file__).with_name("tuned")


def _well_state(x):
    k = 6.639411997823132
    kappa, r = np.sqrt(50 - k**2), abs(x)
    return jnp.where(r < 1, jnp.cos(k * r), np.cos(k) * jnp.sinh(kappa * (2 - r)) / np.sinh(kappa))


def _gaussian(x, y, t=0.0):
    a = (1 - 4j * t) / (1 + 16 * t**2)
    return a * jnp.exp(-a * (x**2 + y**2 + 1j * (x + t)))


def _channel_packet(x, y):
    modes = jnp.cos(np.pi / 4 * y) + 0.5 * jnp.sin(np.pi * y) + 0.25 * jnp.cos(7 * np.pi / 4 * y)
    return jnp.exp(-((x + 4) ** 2) + 10j * x) * modes


INITIAL = {
    "well": _well_state,
    "states": lambda x: bound_states(x, xp=jnp),
    "barrier": lambda x: jnp.exp(-((x + 8) ** 2) / 2 + 20j * x),
    "diode": lambda x: jnp.exp(-(((x + 150) / 40) ** 2) + 1j * DIODE_PACKET["k0"] * x),
    "gaussian": _gaussian,
    "barrier2d": _channel_packet,
    "oscillator": lambda x, y: jnp.exp(-((x - 2) ** 2 + y**2) / 2),
}


def problem(name, nodes=None):
    """As a user would state it, on a mesh that only outlines the regions; or with these `nodes` along x."""
    given = PROBLEMS[name]
    interfaces = given.breaks[0]
    mesh = tj.Mesh.grid(interfaces if nodes is None else nodes, *given.breaks[1:])
    # Layers of one material are one region.
    layer = np.searchsorted(interfaces, mesh.centres[:, 0]) - 1
    high = np.array(given.levels)[layer] > 0
    potential, mass = 0.0, 0.5
    if high.any():
        mesh = mesh.with_regions(barrier=high)
        potential = {"barrier": max(given.levels)}
    if np.ndim(given.diffusions):
        mass = {"default": 0.5 / given.diffusions[0], "barrier": 0.5 / given.diffusions[1]}
    if given.smooth:
        potential = _bowl
    boundary = tj.Open() if given.is_open else tj.Dirichlet(INITIAL[name] if given.boundary else 0)
    return tj.Problem(mesh, INITIAL[name], potential, boundary, mass=mass)


def _bowl(x, y):
    return x**2 + y**2


def times(name):
    """Those at which the error is measured."""
    given = PROBLEMS[name]
    return np.linspace(0, given.final_time, given.snapshots + 1)[1:]


def options(name, settings):
    save = times(name) if PROBLEMS[name].snapshots > 1 else "final"
    return dict(settings, t1=PROBLEMS[name].final_time, save=save)


def _path(name, target):
    return FOLDER / f"{name}_{target:.0e}.tj"


def stored(name, target):
    return tj.load(_path(name, target)).settings


def case(name, target):
    return problem(name), options(name, stored(name, target))


def store(name, target, problem, t1):
    """Tune one row, and keep the result. Returns the seconds that this took."""
    start = time.perf_counter()
    tuned = tj.tune(problem, t1, tol=target, progress=False)
    seconds = time.perf_counter() - start
    FOLDER.mkdir(exist_ok=True)
    tuned.save(_path(name, target))
    return seconds


TO_TUNE = {
    (name, target): lambda name=name: (problem(name), PROBLEMS[name].final_time)
    for name, given in PROBLEMS.items()
    for target in given.targets
}
