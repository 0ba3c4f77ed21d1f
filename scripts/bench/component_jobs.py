"""Jobs with components or another nonlinear term, each with the like scalar job. They use public names only.

A job takes a factor `edit` on one of its numbers, and gives its problem and its final time.
"""

import jax.numpy as jnp
import numpy as np
from boxes import packet

import trefftz_jax as tj

SQUARE = [-9, 9], [-9, 9]
TULLY_MASS = 2000


def tully_surface(x):
    return 0.01 * jnp.sign(x) * (1 - jnp.exp(-1.6 * abs(x)))


def tully_coupling(x):
    return 0.005 * jnp.exp(-(x**2))


def tully_packet(x, k=20.0):
    return jnp.exp(-((x + 8) ** 2) + 1j * k * x)


def tully(edit=1.0, is_scalar=False):
    """Tully's single avoided crossing."""
    mesh, initial = tj.Mesh.grid([-30, 30]), lambda x: tully_packet(x, 20 * edit)
    if is_scalar:
        return tj.Problem(mesh, initial, tully_surface, mass=TULLY_MASS), 1600
    potential = [[tully_surface, tully_coupling], [tully_coupling, lambda x: -tully_surface(x)]]
    return tj.Problem(mesh, [initial, 0], potential, mass=TULLY_MASS, components=2), 1600


def bowl(x, y):
    return (x**2 + y**2) / 2


def cone(edit=1.0, is_scalar=False):
    """A conical intersection."""
    mesh, initial = tj.Mesh.grid(*SQUARE), lambda x, y: packet(x, edit) * packet(y, 0)
    potential = [
        [lambda x, y: bowl(x, y) + x, lambda x, y: y / 2],
        [lambda x, y: y / 2, lambda x, y: bowl(x, y) - x],
    ]
    if is_scalar:
        return tj.Problem(mesh, initial, potential[0][0], mass=1), 5
    return tj.Problem(mesh, [initial, 0], potential, mass=1, components=2), 5


def rashba(edit=1.0, is_scalar=False):
    """A spin in a round trap."""
    mesh, initial = tj.Mesh.grid(*SQUARE), lambda x, y: jnp.exp(-edit * bowl(x, y))
    if is_scalar:
        return tj.Problem(mesh, initial, bowl, mass=1), 2
    spin_orbit = [np.array([[0, 0.5j], [-0.5j, 0]]), np.array([[0, 0.5], [0.5, 0]])]
    return tj.Problem(mesh, [initial, 0], bowl, mass=1, components=2, spin_orbit=spin_orbit), 2


def saturable(edit=1.0, is_scalar=False):
    """An attraction that levels off. The like job has the g that gives as much at the first peak density."""
    g = -1.2 if is_scalar else tj.Nonlinear(lambda density: -6 * density / (1 + density))
    mesh = tj.Mesh.grid([-12, 12])
    return tj.Problem(mesh, lambda x: 2 * edit * packet(x, 0), lambda x: x**2, nonlinearity=g), 2


JOBS = {job.__name__: job for job in (tully, cone, rashba, saturable)}
