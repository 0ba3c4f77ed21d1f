"""A GIF plays at the speed that was asked for, though it counts in hundredths of a second."""

from io import BytesIO

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image, ImageSequence

import trefftz_jax as tj


@pytest.fixture(scope="module")
def solution():
    well = tj.examples.square_well(4)
    return tj.solve(well.problem, 0.1, 2, tj.PlaneWaves(6))


@pytest.mark.parametrize("fps, frames, shown", [(12, 3, 3), (40, 4, 4), (60, 6, 5), (500, 30, 3)])
def test_the_film_lasts_as_long_as_it_should(solution, fps, frames, shown):
    gif = Image.open(BytesIO(solution.animate(fps=fps, frames=frames, dpi=40).gif))
    milliseconds = [frame.info["duration"] for frame in ImageSequence.Iterator(gif)]
    assert sum(milliseconds) == 1000 * frames / fps
    assert len(milliseconds) == shown and min(milliseconds) >= 20


@pytest.mark.parametrize("fps, cure", [(1e-3, "higher fps"), (2000, "lower fps")])
def test_speeds_that_no_gif_holds_are_refused(solution, fps, cure):
    with pytest.raises(ValueError, match=cure):
        solution.animate(fps=fps)


def test_a_film_on_a_subfigure_has_the_size_of_the_whole_figure():
    problem = tj.Problem(tj.Mesh.grid(np.linspace(0, np.pi, 4)), jnp.sin)
    solution = tj.solve(problem, 0.1, 2, tj.Polynomials(4))
    ax = Figure((4, 2)).subfigures(1, 2)[0].subplots()
    movie = solution.animate(ax=ax, frames=2, dpi=50, resolution=20)
    assert Image.open(BytesIO(movie.gif)).size == (200, 100)
