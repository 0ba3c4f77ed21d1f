"""A GIF plays at the speed that was asked for, though it counts in hundredths of a second."""

from io import BytesIO

import pytest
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
