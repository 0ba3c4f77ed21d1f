"""What a user waits for, compilation included: each job in a new process, perhaps at another commit too."""

import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
# These are compared with another commit, if one is given.
JOBS = "barrier", "oscillator", "driven", "coupled", "free3d", "slits", "atom", "cyclotron"
# These are compared with a script, with the like scalar job, or with another job.
AGAINST = dict.fromkeys(["bump", "coupled3d", "vortex", "parametric", "taper", "fibre"], "split-step")
AGAINST |= dict.fromkeys(["tully", "cone", "rashba", "saturable"], "scalar") | {"condensate": "vortex"}


def measure(job, folder, *arguments, script=HERE / "jobs.py"):
    """With the package in `folder`, and no cache on disk."""
    environment = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, script, job, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"The job {job} failed:\n{done.stderr}")
    found = json.loads(done.stdout)
    if Path(found["package"]).parent.parent.resolve() != Path(folder).resolve():
        sys.exit(f"The job {job} imported {found['package']}, and not the package in {folder}.")
    return found


def check_out(commit, folder):
    done = subprocess.run(
        ["git", "archive", "--format=zip", commit, "trefftz_jax"], cwd=ROOT, capture_output=True, check=False
    )
    if done.returncode:
        sys.exit(f"Cannot get {commit}: {done.stderr.decode().strip()}. Use a full clone.")
    with zipfile.ZipFile(io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder)


def run(only, commit):
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            check_out(commit, folder)
        print(f"{'job':11} {'':13} {'now':>10} {'the other':>10}   ratio")
        every = *JOBS, *AGAINST
        for job in [job for job in every if job in (only or ())] or every:
            results, other = [measure(job, ROOT)], commit
            if job in AGAINST:
                other = AGAINST[job]
                results.append(measure(job, ROOT, other))
            elif commit:
                results.append(measure(job, folder))
            rows = [(name, "s ", [r["seconds"][name] for r in results]) for name in results[0]["seconds"]]
            for name, unit, values in [*rows, ("peak memory", "GB", [r["gigabytes"] for r in results])]:
                figures = " ".join(f"{value:7.3f} {unit}" for value in values)
                ratio = f" {values[1] / values[0]:7.3g}  {other}" if other else ""
                print(f"{job:11} {name:13} {figures}{ratio}", flush=True)
