"""A march along the axes gives an ordinary solution: its sides, measures, stages and flags."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import erf
from waves import approx, distance, free_packet, source_for, split_step

import trefftz_jax as tj
from trefftz_jax.grid import Grid
from trefftz_jax.march import memory

SQUARE = tj.Mesh.grid([-7, 7], [-7, 7])


def coherent(x, y, t=0.0):
    """In V = x² + y², from (2, 0) at rest."""
    centre, momentum = 2 * jnp.cos(2 * t), -2 * jnp.sin(2 * t)
    return jnp.exp(-((x - centre) ** 2 + y**2) / 2 + 1j * (momentum * (x - centre / 2) - 2 * t))


def leaving(x, y, t=0.0):
    return free_packet(x, t, k=4.0) * free_packet(y, t)


BOWL = tj.Problem(SQUARE, coherent, lambda x, y: x**2 + y**2)
OPEN = tj.Problem(SQUARE, leaving, 0, tj.Open())


@pytest.fixture(scope="module")
def bowl():
    mesh = tj.Mesh.grid([-7, 1, 7], [-7, 7]).with_regions(right=lambda x, y: x > 1)
    return tj.solve(BOWL.replace(mesh=mesh), 1.0, tol=1e-5)


@pytest.fixture(scope="module")
def opened():
    return tj.solve(OPEN, 1.0)


def test_values_and_currents_at_any_point_and_time(bowl):
    assert isinstance(bowl.basis, Grid)
    x, y, t = np.random.default_rng(0).uniform([-3, -2, 0], [3, 2, 1], (40, 3)).T
    assert abs(bowl(x, y, t) - coherent(x, y, t)).max() < 3e-5
    assert abs(bowl(x, y, t[:3, None]) - coherent(x, y, t[:3, None])).max() < 3e-5
    current = np.stack([-4 * np.sin(2 * t) * abs(coherent(x, y, t)) ** 2, 0 * t], -1)
    assert bowl.current(x, y, t) == approx(current, abs=5e-4)


def test_every_measure(bowl):
    t = np.array([0.0, 0.337, 1.0])
    centre, momentum = 2 * np.cos(2 * t), -2 * np.sin(2 * t)
    assert bowl.probability(t) == approx([np.pi] * 3, rel=1e-5)
    assert bowl.probability(t, "right") == approx(np.pi * (1 + erf(centre - 1)) / 2, abs=1e-4)
    assert bowl.expectation(lambda x, y: x, t) == approx(centre, abs=1e-4)
    assert bowl.expectation(lambda x, y: x > 1, t) == approx((1 + erf(centre - 1)) / 2, abs=2e-3)
    assert bowl.energy(t) == approx([6.0] * 3, rel=1e-5)
    ground = lambda x, y: jnp.exp(-(x**2 + y**2) / 2)
    assert bowl.overlap(ground, t) == approx(np.pi * np.exp(-1 - 2j * t), abs=1e-4)
    assert bowl.overlap(bowl) == approx(np.pi, rel=1e-5)
    k = np.linspace(-4, 2, 7)
    assert abs(bowl.fourier(k, 0.5)) == approx(np.exp(-((k - momentum[-1]) ** 2 + 0.25) / 2), abs=1e-4)
    assert bowl.error(coherent).relative < 1e-5 and bowl.outflow("xmin") == 0


def test_another_solution_serves_as_the_exact_one(opened):
    rough = tj.solve(OPEN, 0.9, tol=1e-2)
    assert rough.error(opened).l2 == approx(rough.error(leaving).l2, abs=2e-4)


def test_the_dg_norm_is_refused_by_name(bowl):
    with pytest.raises(ValueError, match="DG norm.*grid"):
        _ = bowl.error(coherent).dg
    assert bowl.flux is None


def test_the_outflow_of_each_side(opened):
    width = np.sqrt(5)
    inside = lambda centre: (erf((7 - centre) / width) + erf((7 + centre) / width)) / 2
    flows = {name: opened.outflow(name) / np.pi for name in opened.mesh.boundaries}
    assert flows["xmax"] == approx(1 - inside(8), abs=1e-4) and flows["ymin"] == approx(
        flows["ymax"], abs=1e-8
    )
    assert sum(flows.values()) == approx(1 - inside(8) * inside(0), abs=2e-5)


def test_the_outflow_of_a_part_of_a_side():
    mesh = tj.Mesh.grid([-7, 7], [-7, 0.5, 7]).with_boundaries(upper=lambda x, y: (x > 6.9) & (y > 0.5))
    solution = tj.solve(OPEN.replace(mesh=mesh), 1.0, tol=1e-3)
    t = np.linspace(0, 1, 2001)
    width = np.sqrt(1 + 4 * t**2)
    beyond = (1 - erf((7 - 8 * t) / width)) / 2
    expected = np.pi * np.trapezoid((1 - erf(0.5 / width)) / 2, beyond)
    assert isinstance(solution.basis, Grid) and solution.outflow("upper") == approx(expected, abs=2e-3)


@pytest.mark.parametrize("problem", [BOWL, OPEN])
def test_record_sees_each_slab(problem):
    record = lambda s: (s.probability(), s.outflow("xmax"), s(1.0, 0.5))
    solution = tj.solve(problem, 1.0, tol=1e-3, record=record)
    probabilities, flows, values = solution.series
    assert probabilities == approx(solution.probability(solution.times), rel=1e-9)
    assert values == approx(solution(1.0, 0.5, solution.times), abs=1e-9)
    assert flows[-1] == approx(solution.outflow("xmax")) and abs(probabilities + flows - np.pi).max() < 6e-3


def test_only_the_kept_times_are_known():
    solution = tj.solve(BOWL, 1.0, save=[0.3, 0.71])
    t = np.array([0.3, 0.71, 1.0])
    assert solution(1.0, 0.2, t) == approx(coherent(1.0, 0.2, t), abs=1e-4)
    with pytest.raises(ValueError, match="save"):
        solution(1.0, 0.2, 0.5)


def test_checkpoints_stand_for_all_slabs(opened, monkeypatch):
    monkeypatch.setattr(memory, "_CHECKPOINT_BYTES", 0)
    monkeypatch.setattr(memory, "_FEWEST_CHECKPOINTS", 3)
    sparse = tj.solve(OPEN, 1.0, **opened.settings)
    assert len(sparse.runs[0].coefficients) <= 3 < len(sparse.times)
    t = np.array([0.97, 0.0, 0.123, 0.5, 1.0])
    assert sparse(3.0, 0.2, t) == approx(opened(3.0, 0.2, t), abs=1e-11)


def test_given_steps_are_edges_of_the_slabs():
    edges = [0, 0.1, 0.55, 1.0]
    solution = tj.solve(BOWL, 1.0, edges)
    assert abs(np.subtract.outer(edges[1:], solution.times)).min(1).max() < 1e-14
    assert isinstance(solution.basis, Grid) and solution.error(coherent).relative < 1e-4


def by_fourier_series(potential, initial, bloch, t, count=15):
    """In a cell of 2π × 2π, from the exponential of the whole matrix: points, and ψ at them."""
    x = 2 * np.pi * np.arange(count) / count
    transform = np.fft.fft(np.eye(count), norm="ortho")
    lines = [transform.conj().T * (np.fft.fftfreq(count, 1 / count) + own) ** 2 @ transform for own in bloch]
    points = np.ix_(x, x)
    matrix = np.kron(lines[0], np.eye(count)) + np.kron(np.eye(count), lines[1])
    phase = np.exp(1j * (bloch[0] * points[0] + bloch[1] * points[1]))
    start = np.ravel(initial(*points) / phase)
    return points, phase * (expm(-1j * t * (matrix + np.diag(potential(*points).ravel()))) @ start).reshape(
        count, -1
    )


@pytest.mark.parametrize("bloch", [(0.0, 0.0), (0.3, -0.2)])
def test_a_lattice_with_blochs_phases(bloch):
    potential = lambda x, y: jnp.cos(x) + 0.5 * jnp.sin(x - y) - 0.1j * (1 + jnp.cos(y))
    initial = lambda x, y: jnp.exp(1j * (bloch[0] * x + bloch[1] * y)) * (1 + 0.5 * jnp.cos(x + 2 * y))
    mesh = tj.Mesh.grid(*[[0, 2 * np.pi]] * 2, periodic="xy")
    solution = tj.solve(
        tj.Problem(mesh, initial, potential, bloch=bloch if any(bloch) else None), 1.0, tol=1e-5
    )
    points, expected = by_fourier_series(potential, initial, bloch, 1.0)
    assert isinstance(solution.basis, Grid) and distance(solution(*points), expected) < 2e-5


def test_a_periodic_axis_with_a_jump_and_blochs_phase():
    mesh = tj.Mesh.grid([0, 1, 3], [0, 1], periodic="x").with_regions(step=lambda x, y: x < 1)
    problem = tj.Problem(mesh, 0, {"step": 4.0}, bloch=(0.7, 0.0))
    energies, states = tj.eigenstates(problem, 1, tol=1e-9)
    solution = tj.solve(problem.replace(initial=states[0]), 0.5, tol=1e-5)
    assert isinstance(solution.basis, Grid)
    assert solution.overlap(states[0]) == approx(np.exp(-0.5j * energies[0]), abs=1e-5)


def test_a_magnetic_field_on_a_cylinder():
    """Two Landau states with different centres, in the gauge that is periodic."""
    exact = lambda x, y, t=0.0: sum(jnp.exp(1j * k * x - (y + k / 2) ** 2 - 2j * t) for k in (-1, 2))
    mesh = tj.Mesh.grid([0, 2 * np.pi], [-6, 6], periodic="x")
    solution = tj.solve(tj.Problem(mesh, exact, vector_potential=lambda x, y: (-2 * y, 0 * x)), 1.0)
    assert isinstance(solution.basis, Grid) and solution.error(exact).relative < 1e-4


@pytest.mark.parametrize("height, tol", [(1e8, 1e-2), (1e12, 1e-4), (1e4, 1e-4)])
def test_a_high_wall_reflects_as_if_it_stood_a_decay_length_further_back(height, tol):
    mirrored = lambda x, t: free_packet(x, t, x0=-5, k=2) - free_packet(2 / height**0.5 - x, t, x0=-5, k=2)
    exact = lambda x, y, t=0.0: mirrored(x, t) * (x < 0) * jnp.exp(1j * (y - t))
    mesh = tj.Mesh.grid([-25, 4], [0, 2 * np.pi], periodic="y")
    solution = tj.solve(tj.Problem(mesh, exact, lambda x, y: height * (x > 0)), 1.5, tol=tol)
    points = np.ix_(np.linspace(-12, -0.1, 200), [1.0])
    assert isinstance(solution.basis, Grid) and distance(solution(*points), exact(*points, 1.5)) < tol


@pytest.mark.parametrize("area, place, width", [(0.4, 2.66, 0.034), (1.1, 4.19, 0.026)])
def test_a_narrow_barrier_far_from_the_initial_state_is_not_overlooked(area, place, width):
    barrier = lambda x, t=0.0: (
        area / (width * np.sqrt(np.pi)) * jnp.exp(-(((x - place) / width) ** 2) + 0 * t)
    )
    start = lambda x: free_packet(x, x0=-4.0, k=1.5, width=0.9)
    x, exact = split_step(barrier, start, 20, [0, 0.9], 4096, 1000)
    mesh = tj.Mesh.grid([-10, 10], [0, 1], periodic="y")
    strip = tj.solve(
        tj.Problem(mesh, lambda x, y: start(x), lambda x, y: barrier(x), tj.Open()), 0.9, tol=1e-3
    )
    assert distance(strip(x[abs(x) < 10], 0.5), exact[abs(x) < 10]) < 1e-3


def test_a_neumann_side_reflects_evenly():
    exact = lambda x, y, t=0.0: sum(free_packet(s * x, t, x0=-3, k=3) for s in (1, -1)) * free_packet(y, t)
    solution = tj.solve(tj.Problem(tj.Mesh.grid([-15, 0], [-12, 12]), exact, 0, {"xmax": tj.Neumann()}), 0.8)
    assert isinstance(solution.basis, Grid) and solution.error(exact).relative < 1e-4


@pytest.mark.parametrize("wave, condition", [(jnp.cos, tj.Neumann()), (jnp.sin, tj.Dirichlet())])
def test_a_mode_that_fills_the_box_needs_few_nodes(wave, condition):
    exact = lambda x, y, t=0.0: wave(np.pi * x) * wave(2 * np.pi * y) * jnp.exp(-5j * np.pi**2 * t)
    solution = tj.solve(tj.Problem(tj.Mesh.grid([0, 1], [0, 1]), exact, 0, condition), 1.0, tol=1e-6)
    assert solution.unknowns < 1000 and solution.error(exact).relative < 1e-6


def test_a_robin_side_agrees_with_the_cells():
    line = tj.Problem(
        tj.Mesh.grid([-12, 0]), lambda x: free_packet(x, x0=-6, k=4), 0, {"xmax": tj.Robin(3.0)}
    )
    across = lambda y: jnp.sin(np.pi * y)
    mesh = tj.Mesh.grid([-12, 0], [0, 1])
    strip = tj.Problem(mesh, lambda x, y: free_packet(x, x0=-6, k=4) * across(y), 0, {"xmax": tj.Robin(3.0)})
    expected, found = tj.solve(line, 1.0, tol=1e-6), tj.solve(strip, 1.0)
    x = np.linspace(-12, 0, 40)
    assert (
        isinstance(found.basis, Grid)
        and abs(found(x, 0.5) * np.exp(1j * np.pi**2) - expected(x)).max() < 2e-4
    )
    assert found.outflow("xmax") == approx(expected.outflow("xmax") / 2, abs=1e-4)


def test_a_source_with_a_field_a_nonlinearity_and_loss_in_2d():
    exact = lambda x, y, t=0.0: jnp.exp(-((x - t) ** 2) - y**2 + 1j * t * x * y) * (1 + t)
    potential = lambda x, y, t: x * jnp.cos(3 * t) + y**2 - 0.3j
    source = source_for(exact, potential, g=1.5 - 0.5j)
    problem = tj.Problem(
        tj.Mesh.grid([-5, 6], [-5, 5]), exact, potential, nonlinearity=1.5 - 0.5j, source=source
    )
    solution = tj.solve(problem, 0.6)
    assert isinstance(solution.basis, Grid) and solution.error(exact).relative < 1e-4


def test_a_table_in_2d():
    x, y = np.linspace(-7, 7, 57), np.linspace(-7, 7, 43)
    solution = tj.solve(BOWL.replace(potential=tj.Sampled(x[:, None] ** 2 + y**2, x, y)), 0.7)
    assert isinstance(solution.basis, Grid) and solution.error(coherent).relative < 1e-4


@pytest.mark.long
def test_stages_from_a_grid_to_triangles_and_back():
    first = tj.solve(BOWL, 0.3)
    triangles = tj.Mesh.grid(np.linspace(-7, 7, 8), np.linspace(-7, 7, 8), simplices=True)
    second = tj.solve(BOWL.replace(mesh=triangles, initial=first), 0.35, 2, tj.Polynomials(10))
    third = tj.solve(BOWL.replace(initial=second), 0.6, tol=1e-3)
    t = np.array([0.2, 0.33, 0.5])
    assert isinstance(third.basis, Grid) and third(1.2, 0.3, t) == approx(coherent(1.2, 0.3, t), abs=1e-3)


def falling(x, t=0.0):
    """In V = 4x, a packet leaves the interval of `THROWN` and is turned back."""
    return jnp.exp(-4j * t * x - 16j * t**3 / 3) * free_packet(x + 4 * t**2, t, k=6.0)


THROWN = tj.Problem(tj.Mesh.grid([-8, 6]), falling, lambda x: 4 * x, tj.Open())


def test_waves_behind_an_open_side_pass_to_the_next_stage():
    first = tj.solve(THROWN, 2.2)
    second = tj.solve(THROWN.replace(initial=first), 3.0)
    assert first.probability() < 0.4 * np.sqrt(np.pi) and second.error(falling).l2 < 1e-4


@pytest.fixture(scope="module")
def coasting():
    """Without the field, the packet leaves for good."""
    record = lambda s: s.probability()
    return tj.solve(THROWN.replace(potential=0), 1.0, tol=1e-3, save=[0.4], record=record)


def test_a_later_field_brings_back_what_an_earlier_stage_has_absorbed(coasting):
    later = THROWN.replace(initial=coasting)
    both = tj.solve(later, 4.5, tol=1e-3, record=lambda s: s.probability())
    x, s = np.linspace(-8, 6, 50), 3.5
    exact = np.exp(-4j * s * x - 16j * s**3 / 3) * free_packet(x + 4 * s**2, 4.5, k=6.0)
    assert coasting.probability() < 1e-3 < 0.3 < both.probability() and distance(both(x), exact) < 1e-3
    assert both(4.0, 0.4) == coasting(4.0, 0.4) and both.series == approx(
        np.append(coasting.series, both.probability(both.times[len(coasting.series) :]))
    )
    # Fixed settings cannot solve the first stage again.
    with pytest.warns(tj.ResolutionWarning):
        assert not tj.solve(later, 4.5, **both.settings).ok


def test_a_loaded_stage_cannot_be_solved_again_and_warns(coasting, tmp_path):
    coasting.save(tmp_path / "first")
    with pytest.warns(tj.ConvergenceWarning, match="earlier stage"):
        tj.solve(THROWN.replace(initial=tj.load(tmp_path / "first")), 4.5, tol=1e-3)


def test_a_faint_state_is_a_multiple_of_a_bright_one():
    faint = tj.solve(OPEN.replace(initial=lambda x, y: 1e-170 * leaving(x, y)), 0.5, tol=1e-3)
    assert 1e170 * faint(4.0, 0.3, 0.4) == approx(leaving(4.0, 0.3, 0.4), abs=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        dict(initial=lambda x, y: coherent(x, y) * jnp.exp(9j * y)),
        dict(potential=lambda x, y: 30 * (x**2 + y**2)),
    ],
)
def test_settings_that_no_longer_fit_are_flagged(change):
    settings = tj.solve(BOWL, 1.0).settings
    with pytest.warns(tj.ResolutionWarning, match="another solution"):
        assert tj.solve(BOWL.replace(**change), 1.0, **settings).status.coarse_grid


def test_a_packet_beyond_the_axes_of_the_settings_is_flagged():
    wide = tj.Problem(tj.Mesh.grid([-60, 60], [-7, 7]), coherent)
    settings = tj.solve(wide, 0.2).settings
    with pytest.warns(tj.ResolutionWarning, match="another solution"):
        tj.solve(wide.replace(initial=lambda x, y: coherent(x, y) + coherent(x - 40, y)), 0.2, **settings)


def test_slow_waves_outgrow_the_layer_of_the_settings(opened):
    slow = OPEN.replace(initial=lambda x, y: free_packet(x, width=2.0) * free_packet(y, width=2.0))
    with pytest.warns(tj.ResolutionWarning) as caught:
        tj.solve(slow, 40.0, **opened.settings)
    assert any("layer" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "change, cause",
    [
        (dict(mesh=tj.Mesh.grid([-8, 8], [-7, 7])), "another mesh"),
        (dict(boundary=tj.Neumann()), "other conditions"),
        (dict(boundary=tj.Dirichlet(coherent)), "boundary data"),
        (dict(potential=lambda x, y: jnp.sqrt(x)), "potential.*NaN"),
    ],
)
def test_settings_refuse_a_problem_of_another_kind(opened, change, cause):
    with pytest.raises(ValueError, match=cause):
        tj.solve(OPEN.replace(**change), 1.0, **opened.settings)


def test_a_budget_and_the_memory_are_kept():
    with pytest.raises(MemoryError, match="memory"):
        tj.solve(BOWL, 1.0, memory=1e4)
    with pytest.warns(tj.ConvergenceWarning, match="budget"):
        solution = tj.solve(THROWN, 2.0, tol=1e-9, budget=2e4)
    assert solution.unknowns * len(solution.times) <= 2e4


@pytest.mark.long
def test_a_tolerance_that_the_data_rules_out_is_given_up_early():
    """The packet is 4e-6 at the wall."""
    with pytest.warns(tj.ConvergenceWarning, match="breaks the boundary condition.*too slowly"):
        assert tj.solve(BOWL, 1.0, tol=1e-10).estimate < 1e-6
