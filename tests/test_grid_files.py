"""A march on a grid in files and in pictures: the third format, ParaView, plots and films."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image
from records import assert_recorded_values
from waves import approx, distance, free_packet

import trefftz_jax as tj
from trefftz_jax.grid import Grid
from trefftz_jax.march import memory

OLD = Path(__file__).parent / "data" / "format_3"


def packet(x, y, t=0.0):
    return free_packet(x, t, k=3.0) * free_packet(y, t)


def stirrer(x, y, t):
    return 0.3 * y + 4 * jnp.exp(-((x - jnp.cos(3 * t)) ** 2) - (y - jnp.sin(3 * t)) ** 2)


SQUARE = tj.Mesh.grid([-6, 0.5, 6], [-6, 6]).with_regions(right=lambda x, y: x > 0.5)


@pytest.fixture(scope="module")
def free():
    return tj.solve(tj.Problem(SQUARE, packet, 0, tj.Open()), 0.6, tol=1e-3)


@pytest.mark.parametrize("name", ["driven", "wire", "magnetic", "solid", "spin", "alloy"])
def test_a_file_gives_what_was_recorded_also_when_saved_again(name, tmp_path):
    numbers = json.loads((OLD / f"{name}.json").read_text())
    tj.load(OLD / f"{name}.tj").save(tmp_path / "again")
    for path in OLD / f"{name}.tj", tmp_path / "again":
        sol = tj.load(path)
        assert_recorded_values(sol, numbers)
        for measure in "residual", "probability", "energy":
            found = getattr(sol, measure)
            assert (found() if callable(found) else found) == approx(numbers[measure], rel=1e-7)
        outflows = {side: float(sol.outflow(side)) for side in sol.mesh.boundaries}
        assert outflows == pytest.approx(numbers["outflow"])
        assert isinstance(sol.basis, Grid) == (name != "alloy")
        assert sol.status.raised == numbers["status"]


@pytest.mark.parametrize(
    "potential",
    [
        lambda x, y: 0.3 * y + 4 * jnp.exp(-(x**2) - y**2),
        {"right": lambda x, y: 3 + jnp.sin(y), "default": 0.5},
        stirrer,
    ],
)
def test_a_loaded_run_has_its_values_its_potential_and_its_settings(potential, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_CHECKPOINT_BYTES", 0)
    monkeypatch.setattr(memory, "_FEWEST_CHECKPOINTS", 3)
    problem = tj.Problem(SQUARE, packet, potential, {"xmax": tj.Open(), "ymin": tj.Open()})
    saved = tj.solve(problem, 0.5, tol=1e-2)
    saved.save(tmp_path / "run")
    loaded = tj.load(tmp_path / "run")
    x, y, t = np.random.default_rng(0).uniform([-3, -3, 0], [5, 3, 0.5], (12, 3)).T
    assert loaded(x, y, t) == approx(saved(x, y, t), abs=1e-8)
    assert loaded.energy(t[:2]) == approx(saved.energy(t[:2]), rel=1e-7)
    assert loaded.basis == saved.basis and loaded.estimate == saved.estimate
    again = tj.solve(loaded.problem.replace(initial=packet), 0.5, **loaded.settings)
    assert distance(again(x, y), saved(x, y)) < 1e-5


def test_a_loaded_run_goes_on_with_the_field_behind_its_open_side(tmp_path):
    falling = lambda x, t=0.0: jnp.exp(-4j * t * x - 16j * t**3 / 3) * free_packet(x + 4 * t**2, t, k=6.0)
    tj.solve(tj.Problem(tj.Mesh.grid([-8, 6]), falling, lambda x: 4 * x, tj.Open()), 0.1).save(tmp_path / "a")
    loaded = tj.load(tmp_path / "a")
    assert tj.solve(loaded.problem.replace(initial=loaded), 3.0).error(falling).l2 < 3e-4


def test_paraview_gets_the_domain_without_what_lies_behind_it(free, tmp_path):
    pytest.importorskip("vtkmodules")
    from test_vtk import series

    frames = series(free.to_vtk(tmp_path / "wave", frames=3))
    assert list(frames) == approx([0, 0.3, 0.6])
    for t, frame in frames.items():
        assert frame["size"].sum() == approx(144) and len(frame["size"]) > 1000
        assert abs(frame["psi"] - packet(*frame["points"].T[:2], t)).max() < 1e-3


def test_a_picture_and_a_film_show_the_density(free, tmp_path):
    (image, *_) = free.plot(t=0.4).get_images()
    shown, (left, right, bottom, top) = image.get_array(), image.get_extent()
    row, column = np.unravel_index(shown.argmax(), shown.shape)
    place = left + (right - left) * column / shown.shape[1], bottom + (top - bottom) * row / shown.shape[0]
    assert place == approx((2.4, 0), abs=0.1) and shown.max() == approx(1 / 1.64, rel=1e-2)
    free.animate(tmp_path / "film.gif", frames=3)
    with Image.open(tmp_path / "film.gif") as film:
        assert film.n_frames == 3
