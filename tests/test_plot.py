"""Pictures show the right numbers in the right places."""

import subprocess
import sys
from io import BytesIO

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import trefftz_jax as tj
from trefftz_jax import plot
from trefftz_jax.tune import Tuned

K = 40 * np.pi


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pixels(image):
    """An image's values, and the coordinates of their centres."""
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    up, across = ((np.arange(n) + 0.5) / n for n in values.shape[:2])
    return values, left + (right - left) * across, (bottom + (top - bottom) * up)[:, None]


def step_wave(x, t=0.0):
    """A wave that meets a step of V at x = 1, beyond which it has half the wavenumber."""
    left = jnp.exp(1j * K * (x - 1)) + jnp.exp(-1j * K * (x - 1)) / 3
    return jnp.where(x < 1, left, 4 / 3 * jnp.exp(0.5j * K * (x - 1))) * jnp.exp(-1j * K**2 * t)


@pytest.fixture(scope="module")
def line():
    """Sixty wavelengths on three cells, and twenty-five periods on two slabs."""
    mesh = tj.Mesh.grid([-2, -0.5, 1, 2]).with_regions(step=lambda x: x > 1)
    problem = tj.Problem(mesh, step_wave, {"step": 0.75 * K**2}, tj.Dirichlet(step_wave))
    return tj.solve(problem, 0.01, 2, tj.EnergyWindow(K**2, K**2, 1))


def plane_wave(k):
    return lambda *x: jnp.exp(1j * (sum(a * b for a, b in zip(k, x)) - np.dot(k, k) * sum(x[len(k) :])))


def solve_wave(mesh, k, **options):
    problem = tj.Problem(mesh, plane_wave(k), boundary=tj.Dirichlet(plane_wave(k)))
    return tj.solve(problem, 0.1, 2, tj.PlaneWaves(wavevectors=[k]), **options)


@pytest.fixture(scope="module")
def ring():
    """Eight unit squares around a hole, with only the last slab."""
    grid = tj.Mesh.grid(np.arange(4.0), np.arange(4.0))
    cells = [[n, n + 4, n + 5, n + 1] for n in (0, 1, 2, 4, 6, 8, 9, 10)]
    return solve_wave(tj.Mesh(grid.points, cells), [2.0, 1.0], save="final")


def test_importing_needs_no_matplotlib():
    code = "import sys, trefftz_jax.plot; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_space_time_resolves_the_waves_and_marks_the_step(line):
    ax = line.plot(part="real")
    values, x, t = pixels(ax.images[0])
    np.testing.assert_allclose(values, step_wave(x, t).real, atol=1e-8)
    assert K * (x[1] - x[0]) < 0.6 and K**2 * (t[1] - t[0]) < 0.6
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "t")
    np.testing.assert_allclose(ax.collections[0].get_paths()[0].vertices[:, 0], 1, atol=0.01)
    assert len(line.plot(potential=False).images) == 1


@pytest.mark.parametrize(
    "part, of", [("density", lambda z: abs(z) ** 2), ("imag", np.imag), ("phase", np.angle)]
)
def test_curves_at_given_times(line, part, of):
    given = plt.subplots()[1]
    assert line.plot(given, t=[0.002, 0.01], part=part) is given is plt.gca()
    for curve, t in zip(given.lines, [0.002, 0.01], strict=True):
        np.testing.assert_allclose(curve.get_ydata(), of(step_wave(curve.get_xdata(), t)), atol=1e-7)
    assert given.figure.axes[1].get_ylabel() == "V"


def test_snapshot_leaves_the_hole_empty(ring):
    values, x, y = pixels(ring.plot(part="imag").images[0])
    np.testing.assert_array_equal(values.mask, (abs(x - 1.5) < 0.5) & (abs(y - 1.5) < 0.5))
    assert abs(values - np.sin(2 * x + y - 0.5)).max() < 1e-8


@pytest.mark.long
def test_slices_in_3d():
    sol = solve_wave(tj.Mesh.grid([0, 1], [0, 2], [0, 3]), [1.0, 0.5, 0.25])
    values, x, y = pixels(sol.plot(part="real", t=0, resolution=20).images[0])
    np.testing.assert_allclose(values, np.cos(x + y / 2 + 1.5 / 4), atol=1e-8)
    ax = sol.plot(part="real", t=0, x=0.2, resolution=20)
    values, y, z = pixels(ax.images[0])
    np.testing.assert_allclose(values, np.cos(0.2 + y / 2 + z / 4), atol=1e-8)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("y", "z", "t = 0, x = 0.2")
    with pytest.raises(ValueError, match="misses the mesh"):
        sol.plot(z=4)


def test_bad_requests_name_their_cause(line, ring):
    for call, message in [
        (lambda: line.plot(part="modulus"), "part must be one of"),
        (lambda: line.plot(t=1.0), "outside the run"),
        (lambda: line.plot(z=0), "only in 3D"),
        (lambda: line.plot(0.5), "t=0.5"),
        (lambda: line.animate("film.mp4"), "writes GIFs"),
        (lambda: ring.plot(t=0.01), "was not kept"),
        (lambda: ring.plot(t=[0.09, 0.1]), "one time"),
        (lambda: ring.animate(), "Only the last slab"),
        (lambda: plot.plot_convergence([1, 2], [1, 2, 3]), "one error for each"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_animations_have_their_frames(line, ring, tmp_path):
    movie = line.animate(tmp_path / "line.gif", frames=3, fps=5, part="real")
    with Image.open(tmp_path / "line.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (3, 200)
    assert "data:image/gif" in movie._repr_html_() and not plt.get_fignums()

    ax = plt.subplots()[1]
    movie = ring.animate(ax=ax, times=[0.1, 0.06], part="phase", resolution=300)
    assert Image.open(BytesIO(movie.gif)).n_frames == 2
    values, x, y = pixels(ax.images[0])
    assert abs(np.exp(1j * values) - np.exp(1j * (2 * x + y - 0.3))).max() < 1e-8


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_mesh_shows_its_names(dim):
    mesh = tj.Mesh.grid(*[np.arange(4.0)] * dim).with_regions(core=lambda x, *_: x < 1)
    ax = mesh.plot()
    ax.figure.canvas.draw()
    assert {text.get_text() for text in ax.get_legend().texts} == {"core", *mesh.boundaries}
    (core,) = (c for c in ax.collections if c.get_label() == "core")
    assert len(core.get_paths()) == (1, 3, 2 * 9 + 4 * 3)[dim - 1]


def test_basis_panels_are_the_papers():
    panels = tj.PlaneWaves(3).plot(radius=1, duration=2).child_axes
    for k, panel in zip(range(-3, 4), panels, strict=True):
        values, x, t = pixels(panel.images[0])
        np.testing.assert_allclose(values, np.cos(k * x - k**2 * t), atol=1e-12)
    (panel,) = tj.PlaneWaves(wavevectors=[[1, 0], [2, 3]]).plot(part="imag", functions=[1]).child_axes
    values, x, y = pixels(panel.images[0])
    np.testing.assert_allclose(values, np.sin(2 * x + 3 * y), atol=1e-12)


def test_convergence_fits_slopes():
    h = np.array([0.4, 0.2, 0.1])
    ax = plot.plot_convergence(h, {"a": 5 * h**2, "b": [8, 1, 0]}, rates=True)
    assert [text.get_text() for text in ax.get_legend().texts] == ["a, slope 2.00", "b, slope 3.00"]
    assert [text.get_text() for text in ax.texts] == ["2.00", "2.00", "3.00"]


def test_tuning_draws_the_path_of_each_k():
    def tuned(path):
        return Tuned(path[-1], tj.Flux(), np.array([9, 4, 2, 3.0]), np.array([5, 1, 1, 5]), tuple(path))

    waves = [tj.PlaneWaves(wavevectors={"a": [k], "default": [1j * k]}) for k in (7, 1, 2, 2)]
    history, paths = tuned(waves).plot()
    np.testing.assert_array_equal(np.fmax(*(line.get_ydata() for line in history.lines)), [9, 4, 2, 3])
    tracks = [line.get_xydata().tolist() for line in paths.lines if line.get_linestyle() == "-"]
    assert tracks == [[[1, 0], [2, 0]], [[0, 1], [0, 2]]]

    paths = tuned([tj.EnergyWindow(1, high, 3) for high in (7, 5, 6, 6)]).plot(plt.subplots()[1])[1]
    assert paths.get_xlabel() == "iteration" and list(paths.lines[1].get_ydata()) == [5, 6]


def test_a_logarithmic_scale_and_the_users_names(line):
    ax = line.plot(log=True, labels={"x": "depth (nm)", "t": "t [fs]"}, resolution=50)
    norm = ax.images[0].norm
    assert norm(norm.vmax / 1e4) == pytest.approx(0.5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("depth (nm)", "t [fs]")
    ax = line.plot(t=0.0, log=True, part="real", labels={"t": "t [fs]"}, resolution=50)
    assert (ax.get_yscale(), ax.get_title()) == ("symlog", "t = 0 fs")
    with pytest.raises(ValueError, match="no logarithmic scale"):
        line.plot(log=True, part="phase")
    with pytest.raises(ValueError, match="labels must be a dict"):
        line.plot(labels={"time": "t"})
