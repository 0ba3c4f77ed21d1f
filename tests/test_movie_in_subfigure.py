"""A film that is drawn on the axes of a subfigure shows the whole figure."""

from io import BytesIO

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import trefftz_jax as tj


def test_a_film_on_a_subfigure_has_the_size_of_the_whole_figure():
    problem = tj.Problem(tj.Mesh.grid(np.linspace(0, np.pi, 4)), jnp.sin)
    solution = tj.solve(problem, 0.1, 2, tj.Polynomials(4))
    ax = Figure((4, 2)).subfigures(1, 2)[0].subplots()
    movie = solution.animate(ax=ax, frames=2, dpi=50, resolution=20)
    assert Image.open(BytesIO(movie.gif)).size == (200, 100)
