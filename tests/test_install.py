"""The main job runs outside the checkout, in an environment that holds only what the package asks for."""

import os
import subprocess
import venv
from functools import partial

import pytest
from test_docs import PICTURES, ROOT, blocks

# The tests' own settings, such as XLA's quick options, are not a user's.
OURS = "XLA_", "JAX_", "PYTHONPATH"


def output_of(*command, folder):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(OURS)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_after_an_install(source, tmp_path):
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
    assert "1.7098e-04" in python("-m", "trefftz_jax")
    assert {path.name for path in (tmp_path / "output").iterdir()} == PICTURES
