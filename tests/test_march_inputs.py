"""What a march reads of its arguments each time that it is called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trefftz_jax as tj
from trefftz_jax.basis import LocalStates


def test_record_reads_its_globals_anew_when_the_march_is_compiled():
    label = [1.0]

    def record(solution):
        return jnp.asarray(label[0])

    def recorded(mass):
        problem = tj.Problem(
            tj.Mesh.grid(np.linspace(0, 1, 3)), initial=lambda x: jnp.sin(np.pi * x), mass=mass
        )
        return tj.solve(problem, 0.01, 1, tj.PlaneWaves(1), quadrature=4, record=record).series

    assert jax.jit(lambda mass: recorded(mass))(1.0) == 1
    label[0] = 2.0
    assert jax.jit(lambda mass: recorded(mass))(1.0) == 2


@pytest.mark.parametrize("kind", [tj.EnergyWindow, LocalStates])
def test_a_window_prints_the_call_that_builds_it(kind):
    assert repr(kind(1, 2, 3)) == f"{kind.__name__}(1.0, 2.0, 3)"
