"""Files of the second format: they open to what was recorded, and the manual's formulas read them."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from data import read_format_1
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose
from records import assert_recorded_values

import trefftz_jax as tj

OLD = Path(__file__).parent / "data" / "format_2"


@pytest.mark.parametrize("name", ["states", "embedded", "forced", "curved", "bloch"])
def test_a_file_gives_what_was_recorded_also_when_saved_again(name, tmp_path):
    numbers = json.loads((OLD / f"{name}.json").read_text())
    tj.load(OLD / f"{name}.tj").save(tmp_path / "again")
    for path in OLD / f"{name}.tj", tmp_path / "again":
        sol = tj.load(path)
        assert read_format_1.header(path)["version"] == (2 if path.parent == OLD else 3)
        assert_recorded_values(sol, numbers)
        assert_allclose([sol.residual, sol.energy()], [numbers["residual"], numbers["energy"]], rtol=1e-7)


@pytest.mark.parametrize("stage", [0, 1])
def test_the_manuals_formula_gives_embedded_polynomials(stage):
    run = read_format_1.header(OLD / "embedded.tj")["runs"][stage]
    space, probe = run["space"], run["probe"]
    degree = int(np.max(space["basis"]["degree"]))
    carrier = space["basis"]["carrier"]
    weight = 2 if carrier is None else 1
    powers = sorted((a for a in product(range(degree + 1), repeat=2) if sum(a) <= degree), key=sum)
    orders = [*range(1, degree // weight + 1), 0]
    terms = [(j, i) for j in orders for i, a in enumerate(powers) if weight * j + sum(a) <= degree]
    tau = probe["time"] - (run["time"]["t0"] + run["time"]["t1"]) / 2
    for cell, point in enumerate(probe["points"]):
        kind = space["kind"][cell]
        own = {name: value[0, kind] for name, value in space["embedded"].items()}
        x = point - run["centres"][cell]
        lines = legvander(own["frame"] @ (x - own["middle"]), degree)
        p = np.array([lines[0, a] * lines[1, b] for a, b in powers]) @ own["start"]
        in_time = legvander(tau / own["half_step"], degree)[0]
        row = np.array([(-1j) ** j * np.sqrt(2 * j + 1) * in_time[j] * p[i] for j, i in terms])
        phase = (0 if carrier is None else carrier @ (space["stretch"][kind] * x)) - own["frequency"] * tau
        psi = np.exp(1j * phase) * row @ own["series"] @ space["transforms"][0][0, kind]
        assert_allclose(psi @ run["coefficients"][0, cell], probe["values"][cell], atol=1e-10)


def test_a_state_gives_what_was_recorded_and_what_the_manual_says(tmp_path):
    numbers = json.loads((OLD / "resonance.json").read_text())
    recorded = np.array(numbers["real"]) + 1j * np.array(numbers["imag"])
    tj.load(OLD / "resonance.tj").save(tmp_path / "again")
    state, header = tj.load(tmp_path / "again"), read_format_1.header(tmp_path / "again")
    assert state.settings == tj.load(OLD / "resonance.tj").settings
    assert_allclose(state(np.array(numbers["x"])), recorded, atol=1e-12)

    x = numbers["x"][0]
    cell = np.argmin(abs(header["frame"][:, 0, 0] * (x - header["middle"][:, 0])))
    row = legvander(header["frame"][cell] @ (x - header["middle"][cell]), header["degree"])[0]
    psi = np.exp(1j * row @ header["gauge"][cell]) * (row @ header["coefficients"][cell])
    assert_allclose(psi, recorded[0], atol=1e-12)
