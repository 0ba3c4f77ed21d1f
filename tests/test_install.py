"""The main job runs outside the checkout, in an environment that holds only what the package asks for."""

import os
import subprocess
import sys
import tomllib
import venv
from functools import partial
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from test_docs import ROOT, blocks

PICTURES = {"square_well.png", "gaussian.png", "scattering.png"}
# The tests' own settings, such as XLA's quick options, are not a user's.
OURS = "XLA_", "JAX_", "PYTHONPATH"


def output_of(*command, folder, without=OURS, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(without)}
    done = subprocess.run(command, cwd=folder, env=environment | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def link_installed(requirements, folder, linked):
    """Link the packages that meet these requirements, and those that they require in turn, into a folder."""
    for requirement in map(Requirement, requirements):
        if (
            requirement.name in linked
            or requirement.marker
            and not requirement.marker.evaluate({"extra": ""})
        ):
            continue
        linked.add(requirement.name)
        package = metadata.distribution(requirement.name)
        for name in {file.parts[0] for file in package.files} - {"..", *os.listdir(folder)}:
            (folder / name).symlink_to(package.locate_file(name))
        link_installed(package.requires or [], folder, linked)


def check_the_main_job(python, folder):
    printed = python("-m", "trefftz_jax")
    assert "1.7098e-04" in printed and "7.3622e-02" in printed and "Grid(x: " in printed
    assert {path.name for path in (folder / "output").iterdir()} == PICTURES


@pytest.mark.long
def test_the_main_job_from_a_wheel_with_only_its_requirements(tmp_path):
    """The requirements are borrowed from this environment, so that only the wheel has to be built."""
    packages = tmp_path / "packages"
    output_of(
        sys.executable, "-m", "pip", "install", "--no-deps", "--target", packages, ROOT, folder=tmp_path
    )
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    link_installed(project["dependencies"], packages, set())
    # With -S, Python does not look in its own site-packages.
    python = partial(output_of, sys.executable, "-S", folder=tmp_path, without=(), PYTHONPATH=str(packages))
    check_the_main_job(python, tmp_path)


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_after_an_install_from_scratch(source, tmp_path):
    venv.create(tmp_path / "venv", with_pip=True)
    python = partial(output_of, tmp_path / "venv" / "bin" / "python", folder=tmp_path)
    if source == "wheel":
        python("-m", "pip", "wheel", "--no-deps", ROOT)
        python("-m", "pip", "install", *tmp_path.glob("*.whl"))
    else:
        python("-m", "pip", "install", f"git+{ROOT.as_uri()}")
    assert str(tmp_path) in python("-c", "import trefftz_jax; print(trefftz_jax.__file__)")

    printed = python("-W", "error::UserWarning", "-c", blocks(ROOT / "README.md")[0])
    assert float(printed.split()[-1]) == pytest.approx(0.3979, abs=1e-3)
    check_the_main_job(python, tmp_path)
