"""What a user waits for, compilation included: each job in a new process, perhaps at another commit too."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
JOBS = "barrier", "oscillator", "bowl", "slits", "driven", "atom", "cyclotron"


def measure(job, folder):
    """With the package in `folder`, and no cache on disk."""
    environment = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, HERE / "jobs.py", job]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"The job {job} failed:\n{done.stderr}")
    found = json.loads(done.stdout)
    if Path(found["package"]).parent.parent.resolve() != Path(folder).resolve():
        sys.exit(f"The job {job} imported {found['package']}, and not the package in {folder}.")
    return found


def check_out(commit, folder):
    done = subprocess.run(
        ["git", "archive", commit, "trefftz_jax"], cwd=ROOT, capture_output=True, check=False
    )
    if done.returncode:
        sys.exit(f"Cannot get {commit}: {done.stderr.decode().strip()}. Use a full clone.")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")


def run(only, commit):
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            check_out(commit, folder)
        print(f"{'job':11} {'':13} {'now':>10}" + (f" {commit:>10}   ratio" if commit else ""))
        for job in [job for job in JOBS if job in (only or ())] or JOBS:
            results = [measure(job, place) for place in ([ROOT, folder] if commit else [ROOT])]
            rows = [(name, "s ", [r["seconds"][name] for r in results]) for name in results[0]["seconds"]]
            for name, unit, values in [*rows, ("peak memory", "GB", [r["gigabytes"] for r in results])]:
                figures = " ".join(f"{value:7.2f} {unit}" for value in values)
                ratio = f" {values[1] / values[0]:7.1f}" if commit else ""
                print(f"{job:11} {name:13} {figures}{ratio}", flush=True)
