"""What a user waits for. `python jobs.py NAME` runs one job in this process, and prints its times as JSON.

Only the public interface is used, so that any release which has the features can run it.
"""

import json
import resource
import sys
import time

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np

import trefftz_jax as tj

# Each rerun changes one number by one of these factors.
EDITS = 1.1, 0.8, 1.2, 0.9, 0.85, 1.15, 1.05, 0.95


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


def bowl(start=2.0):
    """The oscillator in 2D."""
    problem = tj.Problem(
        tj.Mesh.grid([-10, 10], [-10, 10]),
        lambda x, y: jnp.exp(-((x - start) ** 2 + y**2) / 2 + 1j * y),
        lambda x, y: x**2 + y**2,
    )
    sol = tj.solve(problem, t1=1.0, tol=1e-4)
    return sol, sol.residual


def slits():
    mesh = tj.Mesh.grid([-6, 0, 0.25, 6], [-5, -1, -0.5, 0.5, 1, 5])
    mesh = mesh.with_regions(wall=lambda x, y: (x > 0) & (x < 0.25) & (abs(abs(y) - 0.75) > 0.25))
    problem = tj.Problem(
        mesh, lambda x, y: jnp.exp(-((x + 3) ** 2) - y**2 / 2 + 8j * x), {"wall": 1000}, tj.Open()
    )
    sol = tj.solve(problem, t1=0.5, tol=1e-2)
    return sol, sol.outflow("xmin")


def driven():
    problem = tj.Problem(
        tj.Mesh.grid([-10, 10]),
        lambda x: jnp.exp(-((x - 2) ** 2) / 2),
        lambda x, t: x**2 + 3 * x * jnp.sin(1.3 * t),
    )
    sol = tj.solve(problem, 2.0)
    return sol, sol.expectation(lambda x: x)


def atom():
    span = 4 * np.pi / 0.114

    def ground(x):
        r = jnp.sqrt(x**2 + 2)
        return (1 + r) * jnp.exp(-r)

    def potential(x, t):
        return 0.08 * x * jnp.sin(np.pi * t / span) ** 2 * jnp.cos(0.114 * t) - 1 / jnp.sqrt(x**2 + 2)

    sol = tj.solve(tj.Problem(tj.Mesh.grid([-200, 200]), ground, potential, mass=1), span)
    return sol, abs(sol.overlap(ground))


def cyclotron():
    problem = tj.Problem(
        tj.Mesh.grid([-8, 8], [-8, 8]),
        lambda x, y: jnp.exp(-((x - 1.5) ** 2 + y**2) / 2 - 1.5j * y),
        vector_potential=lambda x, y: (-y, x),
    )
    sol = tj.solve(problem, 1.0, tol=1e-3)
    return sol, sol.residual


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


def measure(name):
    job = {job.__name__: job for job in (barrier, oscillator, bowl, slits, driven, atom, cyclotron)}[name]
    first, sol = timed(job)
    found = {"first call": first}
    if job is barrier:
        start = time.perf_counter()
        sol.plot()
        found["plot"] = time.perf_counter() - start
    del sol
    if job in (barrier, oscillator):
        found["edited rerun"] = edited(job)
    if job is bowl:
        found["rerun"] = timed(job)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return {"seconds": found, "gigabytes": peak, "package": tj.__file__}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("Agg")
    print(json.dumps(measure(sys.argv[1])))
