"""What a user waits for.

`python jobs.py NAME [OTHER]` runs one job in this process, and prints its times as JSON. OTHER is what
to time in its place, as `wait.py` lists it.

Only the public interface is used, so that any release which has the features can run it.
"""

import json
import resource
import sys
import time
from functools import partial

import component_jobs
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import split_step
from boxes import JOBS
from timing import first_and_warm

import trefftz_jax as tj

# Each rerun changes one number by one of these factors.
EDITS = 1.1, 0.8, 1.2, 0.9, 0.85, 1.15, 1.05, 0.95
# No further rerun of a job on a box starts after so many seconds of them.
PATIENCE = 40


def barrier(k=10.0, height=100.0, width=0.25, t1=1.5):
    """The README's example."""
    mesh = tj.Mesh.grid([-15, 0, width, 15]).with_regions(barrier=lambda x: (x > 0) & (x < width))
    problem = tj.Problem(
        mesh, lambda x: jnp.exp(-((x + 7) ** 2) / 2 + 1j * k * x), {"barrier": height}, tj.Open()
    )
    sol = tj.solve(problem, t1=t1, tol=1e-6)
    return sol, sol.outflow("xmax") / sol.probability(t=0)


def oscillator(start=2.0, stiffness=1.0, t1=2.0):
    problem = tj.Problem(
        tj.Mesh.grid([-10, 10]), lambda x: jnp.exp(-((x - start) ** 2) / 2), lambda x: stiffness * x**2
    )
    sol = tj.solve(problem, t1=t1, tol=1e-6)
    return sol, sol.expectation(lambda x: x)


def driven(start=2.0, force=3.0):
    problem = tj.Problem(
        tj.Mesh.grid([-10, 10]),
        lambda x: jnp.exp(-((x - start) ** 2) / 2),
        lambda x, t: x**2 + force * x * jnp.sin(1.3 * t),
    )
    sol = tj.solve(problem, 2.0)
    return sol, sol.expectation(lambda x: x)


def on_box(name, edit=1.0):
    job = JOBS[name](edit)
    sol = tj.solve(job.problem(), job.t1, tol=job.tol, progress=False)
    return sol, sol.probability()


def with_components(name, is_scalar, edit=1.0):
    sol = tj.solve(*component_jobs.JOBS[name](edit, is_scalar), progress=False)
    return sol, sol.probability()


def condensate(edit=1.0):
    """Its ground state."""
    mesh = tj.Mesh.grid([-10, 10], [-10, 10])
    mu, state = tj.ground_state(tj.Problem(mesh, 0, component_jobs.bowl, mass=1, nonlinearity=200 * edit))
    return state, mu


def timed(job, **numbers):
    """The seconds up to the job's number, and its solution."""
    start = time.perf_counter()
    sol, number = job(**numbers)
    float(number)
    return time.perf_counter() - start, sol


def edited(job):
    """The median time of reruns, each with one of the job's numbers changed."""
    defaults = list(zip(job.__code__.co_varnames, job.__defaults__))
    changes = [(*defaults[i % len(defaults)], factor) for i, factor in enumerate(EDITS)]
    return np.median([timed(job, **{name: value * factor})[0] for name, value, factor in changes])


def on_line(name):
    job = {job.__name__: job for job in (barrier, oscillator, driven)}[name]
    first, sol = timed(job)
    found = {"first call": first}
    if job is barrier:
        start = time.perf_counter()
        sol.plot()
        found["plot"] = time.perf_counter() - start
    del sol
    return found | {"after an edit": edited(job)}


def first_and_reruns(job):
    first = timed(job)[0]
    reruns = []
    for factor in EDITS:
        if sum(reruns) < PATIENCE:
            reruns.append(timed(job, edit=factor)[0])
    return {"first call": first, "after an edit": np.median(reruns)}


def by_split_step(name):
    """Its number would be an argument, so an edit costs only a warm call."""
    job = JOBS[name]()
    start = time.perf_counter()
    march = split_step.compiled(job, split_step.BEST[name, job.tol])
    march().block_until_ready()
    return {"first call": time.perf_counter() - start, "after an edit": first_and_warm(march)[1]}


def measure(name, rival=None):
    if name in component_jobs.JOBS:
        found = first_and_reruns(partial(with_components, name, rival == "scalar"))
    elif name == "condensate":
        found = first_and_reruns(partial(on_box, rival) if rival else condensate)
    elif name in JOBS:
        found = by_split_step(name) if rival else first_and_reruns(partial(on_box, name))
    else:
        found = on_line(name)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return {"seconds": found, "gigabytes": peak, "package": tj.__file__}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("Agg")
    print(json.dumps(measure(*sys.argv[1:])))
