"""A run backward in time on cells reports the flux parameters that it used."""

import jax.numpy as jnp
import numpy as np

import trefftz_jax as tj


def test_a_backward_run_on_cells_has_the_given_flux():
    problem = tj.Problem(tj.Mesh.grid(np.linspace(0, np.pi, 4)), jnp.sin)
    solution = tj.solve(problem, -0.1, 2, tj.Polynomials(4), flux=tj.Flux(alpha=3.0))
    assert solution.flux.alpha == 3.0
