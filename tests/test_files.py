"""Result files: old ones still open, new ones come back whole, and bad ones are refused."""

import dataclasses
import errno
import json
import os
import subprocess
import sys
import zipfile
from collections import namedtuple
from functools import cache
from io import BytesIO
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from data import read_format_1
from data.make_format_1 import ODD, wave
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from records import assert_recorded_values

import trefftz_jax as tj
from trefftz_jax import load
from trefftz_jax.io import archive, save
from trefftz_jax.io.meshes import decode_mesh, encode_mesh

OLD = Path(__file__).parent / "data" / "format_1"
SOLUTIONS = [
    "continued",
    "oscillator",
    "differences",
    "bowl",
    "hanging",
    "channel",
    "circles",
    "solid",
    "automatic",
]
BOX = tj.Mesh.grid([0.0, 1.0])


@cache
def old(name):
    return load(OLD / f"{name}.tj")


def recorded(name):
    return json.loads((OLD / f"{name}.json").read_text())


def edited(name, path, change):
    """A copy of an old file with a changed header, and right checksums."""
    header = read_format_1.header(OLD / f"{name}.tj")
    change(header)
    with open(path, "wb") as file:
        archive.write(header, file)
    return path


def assert_same(a, b):
    """Two headers agree up to round-off."""
    if isinstance(a, dict | list):
        assert len(a) == len(b)
        for key in a if isinstance(a, dict) else range(len(a)):
            assert_same(a[key], b[key])
    elif isinstance(a, np.ndarray | float):
        assert np.asarray(a).dtype == np.asarray(b).dtype
        assert_allclose(a, b, rtol=0, atol=1e-6 * np.abs(a).max(initial=0))
    else:
        assert a == b


@pytest.mark.parametrize("name", SOLUTIONS)
def test_an_old_file_gives_what_was_recorded(name):
    sol, numbers = old(name), recorded(name)
    tolerance = 1e-5 if name == "channel" else 1e-9
    assert_recorded_values(sol, numbers, atol=tolerance)
    assert_allclose(sol.residual, numbers["residual"], rtol=tolerance)
    assert {name: sol.outflow(name) for name in sol.mesh.boundaries} == pytest.approx(numbers["outflow"])
    assert sol.status.raised == numbers["status"]


@pytest.mark.parametrize("name", ["continued", "channel", "bowl"])
def test_an_old_file_can_be_measured(name):
    sol, numbers = old(name), recorded(name)
    assert_allclose([sol.probability(), sol.energy()], [numbers["probability"], numbers["energy"]], rtol=1e-5)


@pytest.mark.parametrize("name", SOLUTIONS)
def test_the_manuals_formulas_give_psi(name):
    for run in read_format_1.header(OLD / f"{name}.tj")["runs"]:
        probe = run["probe"]
        values = [read_format_1.psi(run, cell, x, probe["time"]) for cell, x in enumerate(probe["points"])]
        assert_allclose(values, probe["values"], rtol=0, atol=1e-6 if name == "channel" else 1e-8)


@pytest.mark.parametrize("name", [*SOLUTIONS, "tuned"])
def test_saving_a_loaded_result_loses_nothing(name, tmp_path):
    save(old(name), tmp_path / "again")
    assert_same(
        read_format_1.header(OLD / f"{name}.tj") | {"version": 3},
        read_format_1.header(tmp_path / "again"),
    )


def test_the_oscillator_keeps_its_potential_and_its_flux():
    sol, x = old("oscillator"), np.linspace(-6, 6, 25)
    assert_allclose(sol.problem.potential(x), x**2, atol=1e-11)
    assert np.isnan(sol.problem.potential(np.array([6.5])))
    assert sol.error(lambda x, t: jnp.exp(-(x**2) / 2 - 1j * t)).l2 < 1e-4
    assert sol.flux.alpha(2.0) == 2 and np.isnan(sol.flux.alpha(1.7))


def test_a_potential_is_interpolated_up_to_the_corners_of_polygons():
    sol = old("bowl")
    points, centres = sol.mesh.points, sol.mesh.centres
    x, y = np.vstack([points, centres, (points[:5] + centres[0]) / 2, (points[:4] + points[1:5]) / 2]).T
    assert_allclose(sol.problem.potential(x, y), x**2 + y**2, atol=1e-9)


def test_names_series_and_gaps_survive():
    sol = old("continued")
    assert_allclose(sol.times, [0.02, 0.04, 0.07, 0.1, 0.12, 0.14, 0.16, 0.18, 0.2])
    assert sol.runs[0].problem.potential == {ODD: 1 - 0.5j, "default": 0}
    assert_allclose(sol.problem.mass, np.linspace(0.5, 0.6, 6))
    assert_allclose(sol.series["array"][-1], recorded("continued")["probability"])
    flow, (values,) = sol.series[ODD]
    assert_allclose(flow[-1], sol.outflow("xmax"))
    assert values.shape == (9,) and values.dtype == complex
    with pytest.raises(ValueError, match="not kept"):
        sol(0.0, 0.17)


def test_the_settings_of_an_automatic_solve_repeat_it():
    sol, x = old("automatic"), np.linspace(0, 1, 9)
    problem = tj.Problem(BOX, lambda x: jnp.sin(3 * np.pi * x))
    assert sol.mesh.n_cells > 1 and 0 < sol.chosen.estimate < 1e-4
    assert_allclose(tj.solve(problem, 0.01, **sol.settings)(x), sol(x), atol=1e-10)
    assert_allclose(sol(x), np.sin(3 * np.pi * x) * np.exp(-0.09j * np.pi**2), atol=1e-4)


def test_the_file_decides_where_waves_give_way_to_differences(monkeypatch):
    monkeypatch.setattr(tj.basis.differences, "_SPACE_PHASE", 0.0)
    jax.clear_caches()  # compiled code has the old value
    x = np.array([0.05, 1.0])
    assert_allclose(load(OLD / "differences.tj")(x), wave(x, 0.1), atol=1e-9)
    jax.clear_caches()


def test_a_result_of_32_bit_mode_opens_in_either_mode(tmp_path):
    with jax.enable_x64(False):
        problem = tj.Problem(BOX, lambda x: jnp.sin(np.pi * x))
        tj.solve(problem, 0.1, 1, tj.Polynomials(8), precision="single").save(tmp_path / "x")
        narrow = complex(load(tmp_path / "x")(0.5))
    assert_allclose([narrow, load(tmp_path / "x")(0.5)], np.exp(-0.1j * np.pi**2), atol=1e-2)


def test_a_loaded_solution_plots():
    ax = old("oscillator").plot(t=0.1)
    x, density = ax.lines[0].get_data()
    assert_allclose(density, np.exp(-(x**2)), atol=1e-3)
    plt.close(ax.figure)


def test_a_tuned_basis_has_the_wavenumbers_of_its_data():
    tuned = old("tuned")
    k = np.sort(np.ravel(tuned.basis.wavevectors))
    assert_allclose(k[[0, -1]], [-np.pi, np.pi], atol=1e-4)
    assert tuned.history[-1] < 1e-4 * tuned.history[0]


def test_data_that_was_a_function_is_never_taken_for_zero():
    sol = old("hanging")
    assert_allclose(sol(0.2, 0.1), wave(0.2, 0.1, 0.05), atol=1e-2)
    with pytest.raises(RuntimeError, match="boundary data 'default' was a function"):
        tj.Problem(sol.mesh, sol, boundary=sol.problem.boundary)
    with pytest.raises(RuntimeError, match="initial state was a function"):
        tj.solve(old("automatic").problem, 0.01, 1, tj.PlaneWaves(1))


@pytest.mark.long
def test_a_new_process_continues_as_this_one_does(tmp_path):
    problem = tj.Problem(BOX, lambda x: jnp.sin(np.pi * x), 2.0)
    tj.solve(problem, 0.1, 1, tj.Modes(2)).save(tmp_path / "état 1.5")
    script = """
import jax, sys
import trefftz_jax as tj
from trefftz_jax.io import load
try:
    load(sys.argv[1])
except RuntimeError as error:
    print(error)
jax.config.update("jax_enable_x64", True)
sol = load(sys.argv[1])
print(complex(tj.solve(tj.Problem(sol.mesh, sol, sol.problem.potential), 0.3, 1, sol.basis)(0.5)))
"""
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "état 1.5"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    refusal, value = done.stdout.splitlines()
    assert "jax_enable_x64" in refusal
    assert_allclose(complex(value), np.exp(-0.3j * (np.pi**2 + 2)), atol=1e-9)
    assert os.listdir(tmp_path) == ["état 1.5"]


class Waves(tj.Basis):
    k: jax.Array
    sign: int = eqx.field(static=True, default=1)

    def values(self, x, t, cell):
        return jnp.exp(1j * (self.sign * self.k * x[0] - (cell.a * self.k**2 + cell.potential) * t))

    def reach(self, cell):
        return tj.Reach(abs(self.k).max(), 1)


class Rescaled(Waves):
    def values(self, x, t, cell):
        return 1.001 * super().values(x, t, cell)


def test_a_users_basis_and_potential_are_checked(tmp_path):
    # A function that holds a generator cannot be copied, and so goes on reading its variables.
    height, path = [2.0, (_ for _ in ())], tmp_path / "own"
    problem = tj.Problem(BOX, lambda x: jnp.sin(np.pi * x), lambda x: height[0] + 0 * np.asarray(x))
    sol = tj.solve(problem, 0.1, 1, Waves(np.array([-np.pi, np.pi])))
    sol.save(path)
    loaded = load(path, basis=[tj.Modes(1), Waves(np.zeros(2))])
    assert_allclose(loaded(0.5), np.exp(-0.1j * (np.pi**2 + 2)), atol=1e-10)
    with pytest.raises(ValueError, match=r"Waves\(sign=1, k of shape \(2,\)\).*basis=Waves"):
        load(path)
    for other in Waves(np.zeros(3)), Waves(np.zeros(2), -1):
        with pytest.raises(ValueError, match="other fields"):
            load(path, basis=other)
    with pytest.raises(ValueError, match="does not give the ψ"):
        load(path, basis=Rescaled(np.zeros(2)))
    height[0] = 3.0
    with pytest.raises(ValueError, match="no longer gives"):
        sol.save(path)


@pytest.mark.parametrize(
    "basis",
    [
        tj.PlaneWaves(1, k=[1, 2 + 1j], angles=[0, 1, 2, 3]),
        tj.PlaneWaves(wavevectors=np.arange(12).reshape(2, 3, 2)),
        tj.PlaneWaves(wavevectors={"array": [1, 2], "\ud800\0": [3, 4j]}),
        tj.Polynomials(3, carrier=1j),
        eqx.tree_at(lambda b: b.high, tj.EnergyWindow(1, 2, 3, directions=5, spacing="even"), np.array(0.5)),
        tj.Product(tj.PlaneWaves(20), tj.Polynomials(2), tj.Modes(2), cut=1.5),
    ],
    ids=lambda basis: type(basis).__name__,
)
def test_a_basis_comes_back_equal(basis, tmp_path):
    save(basis, tmp_path / "basis.npz")
    assert eqx.tree_equal(load(tmp_path / "basis.npz"), basis)


@pytest.mark.parametrize(
    "mesh",
    [
        tj.Mesh.grid([0, 1, 3], periodic="x"),
        tj.Mesh.grid([0, 1, 3], [0, 1, 2], simplices=True, periodic="y").refine(),
        tj.Mesh.grid([0, 1], [0, 1, 2], [0, 2], simplices=True).with_regions(low=lambda x, y, z: z < 1),
        tj.Mesh.grid([0, 1], [0, 1, 2], [0, 2], periodic="xz").refine(),
    ],
    ids=repr,
)
def test_a_mesh_is_rebuilt_with_its_faces_and_names(mesh):
    record = encode_mesh(mesh)
    for boundary in record["boundaries"]:
        boundary[1] = boundary[1][::-1]
    rebuilt = decode_mesh(record).topology
    assert rebuilt == mesh.topology
    assert_array_equal(rebuilt.face_cells, mesh.topology.face_cells)


def test_the_numbering_of_kinds_and_of_layer_cells_is_the_files_own(tmp_path):
    def renumber(header):
        run = header["runs"][0]
        space, own = run["space"], len(run["losses"])
        order = np.append(np.arange(own), np.arange(own, len(run["centres"]))[::-1])
        run["centres"], run["coefficients"] = run["centres"][order], run["coefficients"][:, order]
        for name in "points", "values":
            run["probe"][name] = run["probe"][name][order]
        space["kind"] = len(space["a"]) - 1 - space["kind"][order]
        space["transforms"] = [space["transforms"][0][:, ::-1]]
        for name in "potential", "a", "radius", "stretch", "label":
            space[name] = space[name][::-1]

    assert eqx.tree_equal(
        jax.tree.leaves(load(edited("continued", tmp_path / "x", renumber))),
        jax.tree.leaves(old("continued")),
    )


def test_a_series_keeps_its_containers_and_nan(tmp_path):
    pair = namedtuple("Pair", "left right")(np.array([np.nan]), np.array([True]))
    sol = old("automatic")
    save(dataclasses.replace(sol, series={3: pair, 4: None}), tmp_path / "x")
    series = load(tmp_path / "x").series
    assert np.isnan(series[3].left[0]) and series[3].right.dtype == bool and series[4] is None
    with pytest.raises(TypeError, match="series holds"):
        save(dataclasses.replace(sol, series=sol.status), tmp_path / "x")


def test_what_cannot_be_saved_is_refused(tmp_path):
    with pytest.raises(TypeError, match="not Mesh"):
        save(BOX, tmp_path / "x")
    with pytest.raises(TypeError, match="Traced"):
        jax.jit(lambda k: save(tj.PlaneWaves(wavevectors=k), tmp_path / "x"))(np.ones(2))
    with pytest.raises(ValueError, match="batch"):
        save(jax.tree.map(lambda a: np.stack([a, a]), old("automatic")), tmp_path / "x")
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        save(tj.Modes(1), tmp_path / "no" / "x")
    with pytest.raises(IsADirectoryError):
        save(tj.Modes(1), tmp_path)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("nameless", [True, False])
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_full_disk_leaves_the_old_file_and_no_litter(step, nameless, tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    save(tj.Modes(1), tmp_path / "x")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="No space"):
        save(tj.Modes(2), tmp_path / "x")
    assert os.listdir(tmp_path) == ["x"] and load(tmp_path / "x").n == 1


@pytest.mark.skipif(os.name != "posix", reason="modes and links")
def test_modes_and_links_are_kept(tmp_path):
    path, link, plain = tmp_path / ("x" * 250), tmp_path / "link", tmp_path / "plain"
    plain.touch()
    save(tj.Modes(1), path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    save(tj.Modes(2), link)
    assert link.is_symlink() and load(path).n == 2 and path.stat().st_mode & 0o777 == 0o640


def test_foreign_and_newer_files_are_named_as_such(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=np.ones(3))
    for path in tmp_path / "arrays.npz", OLD / "bowl.json":
        with pytest.raises(ValueError, match="not a result file"):
            load(path)
    with pytest.raises(ValueError, match="format 4.*Upgrade"):
        load(edited("tuned", tmp_path / "x", lambda header: header.update(version=4)))
    with pytest.raises(ValueError, match="folder"):
        load(tmp_path)
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "missing")


@pytest.mark.parametrize("descr, shape", [("<f8", (10**13,)), ("|O", (1,))])
def test_an_array_is_neither_allocated_nor_unpickled_on_its_word(descr, shape, tmp_path):
    claim = BytesIO()
    np.lib.format.write_array_header_1_0(claim, {"descr": descr, "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(OLD / "tuned.tj") as source, zipfile.ZipFile(tmp_path / "x", "w") as copy:
        for name in source.namelist():
            copy.writestr(name, claim.getvalue() + bytes(8) if name == "0.npy" else source.read(name))
    with pytest.raises(ValueError, match="damaged.*an array"):
        load(tmp_path / "x")


@pytest.mark.parametrize(
    "change",
    [
        lambda run: run["space"]["basis"].update(n=10**9),
        lambda run: run["space"].update(kind=run["space"]["kind"] + 99),
        lambda run: run["space"].update(a=2 * run["space"]["a"]),
        lambda run: run["time"].update(steps=10**12),
        lambda run: run["quadrature"].update(time=10**9),
        lambda run: run.update(centres=run["centres"][::-1]),
        lambda run: run.pop("losses"),
    ],
)
def test_a_header_that_contradicts_itself_is_refused(change, tmp_path):
    with pytest.raises(ValueError, match="damaged"):
        load(edited("automatic", tmp_path / "x", lambda header: change(header["runs"][0])))


def test_a_file_that_was_copied_as_text_is_refused(tmp_path):
    (tmp_path / "x").write_bytes((OLD / "tuned.tj").read_bytes().replace(b"\n", b"\r\n"))
    with pytest.raises(ValueError, match="damaged.*as a binary file"):
        load(tmp_path / "x")


@settings(max_examples=150)
@given(st.sampled_from(["automatic", "tuned"]), st.data())
def test_a_damaged_file_is_refused_or_unharmed(tmp_path_factory, name, data):
    content = (OLD / f"{name}.tj").read_bytes()
    # Counted from either end, small numbers hit the header and the zip's directory.
    start = data.draw(st.integers(-len(content), len(content) - 1)) % len(content)
    patch = data.draw(st.binary(min_size=1, max_size=8))
    rest = data.draw(st.sampled_from([start + len(patch), start, start + 100, len(content)]))
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(content[:start] + patch + content[rest:])
    try:
        result = load(path)
    except ValueError as error:
        assert str(error).startswith(f"Cannot load {str(path)!r}: it is")
    else:
        leaves = lambda x: jax.tree.leaves(vars(x) if name == "tuned" else x)
        assert eqx.tree_equal(leaves(result), leaves(old(name)))
