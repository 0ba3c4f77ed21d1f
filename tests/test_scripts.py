"""The scripts that check the library pass on a small sample."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parent.parent / "scripts"


def long(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.long)


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "command, expected",
    [
        slow("automatic_accuracy.py 1d levels1d --count 5", "== levels1d: 5 runs, 0 warned"),
        slow("automatic_accuracy.py 2d levels2d --count 1 --first 3", "== levels2d: 1 runs, 0 warned"),
        slow("automatic_accuracy.py 2d --count 1 --first 9", "== 2d: 1 runs, 0 warned, 0 quietly"),
        long("automatic_accuracy.py box2d --count 3", "== box2d: 3 runs, 0 warned"),
        long("automatic_accuracy.py box3d --count 1", "== box3d: 1 runs, 0 warned"),
        long("automatic_accuracy.py open --count 2 --first 1", "== open: 2 runs, 0 warned, 0 quietly"),
        long(
            "automatic_accuracy.py components --count 2 --first 12",
            "== components: 2 runs, 0 warned, 0 quietly",
        ),
        long("gradient_accuracy.py --count 2 --first 3", "== 2 gradients, 0 raised, 0 wrong"),
        long("forced_accuracy.py --count 3 --first 100", "== 3 runs, 0 warned, 0 over tol"),
        slow("gpu_check.py --quick", "All agree."),
    ],
)
def test_script(command, expected):
    name, *arguments = command.split()
    done = subprocess.run([sys.executable, SCRIPTS / name, *arguments], capture_output=True, text=True)
    assert done.returncode == 0 and expected in done.stdout, done.stdout + done.stderr
