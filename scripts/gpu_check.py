"""Compare JAX's default device with the CPU: values, gradients and times. It needs no meshio and no network.

python scripts/gpu_check.py [--quick]

The exit status is 1 if the two disagree. On a machine with only a CPU, that is compared with itself.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))
import trefftz_jax as tj  # noqa: E402

# The relative differences that are allowed. Single precision is held against the CPU's double.
AGREEMENT = {"double": 1e-7, "single": 2e-3}
LINE = tj.Mesh.grid(np.linspace(-8, 8, 17)).with_regions(barrier=lambda x: (x > 0) & (x < 1))


def barrier(height, precision="double"):
    problem = tj.Problem(LINE, lambda x: jnp.exp(-((x + 3) ** 2) + 3j * x), {"barrier": height})
    solution = tj.solve(
        problem, 0.5, 32, tj.Polynomials(10), quadrature=(14, 10), precision=precision, save="final"
    )
    return solution.probability(region="barrier")


def bowl(stiffness, precision):
    """A smooth potential on triangles, with an open side."""
    mesh = tj.Mesh.grid(*[np.linspace(-3, 3, 4)] * 2, simplices=True)
    problem = tj.Problem(
        mesh,
        lambda x, y: jnp.exp(-((x - 0.5) ** 2 + y**2) / 2),
        lambda x, y: stiffness * (x**2 + y**2) / 9,
        {"xmax": tj.Open(wavenumber=8.0)},
    )
    solution = tj.solve(problem, 0.2, 4, tj.Polynomials(6), quadrature=(8, 6), precision=precision)
    return solution.expectation(lambda x, y: x**2)


def stirred_problem(strength):
    """A condensate in a trap, which a moving Gaussian stirs."""

    def potential(x, y, t):
        return x**2 + y**2 + strength * jnp.exp(-((x - jnp.cos(3 * t)) ** 2) - (y - jnp.sin(3 * t)) ** 2)

    mesh = tj.Mesh.grid([-6, 6], [-6, 6])
    return tj.Problem(mesh, lambda x, y: jnp.exp(-(x**2 + y**2) / 2), potential, nonlinearity=2.0)


def channel_problem(height):
    """A packet meets a block between open ends."""
    mesh = tj.Mesh.grid([-5, 0, 1, 4], [-3, 0, 3]).with_regions(
        block=lambda x, y: (abs(x - 0.5) < 0.5) & (y > 0)
    )
    ends = dict(xmin=tj.Open(), xmax=tj.Open())
    return tj.Problem(
        mesh,
        lambda x, y: jnp.exp(-2 * (x + 2) ** 2 + 4j * x) * jnp.cos(np.pi * y / 6),
        {"block": height},
        ends,
    )


def on_a_grid(build, tol):
    """A model that marches along the axes of the grid which the automatic solve chooses."""
    settings = tj.solve(build(9.0), 0.4, tol=tol, progress=False).settings

    def model(number, precision):
        solution = tj.solve(build(number), 0.4, **settings, precision=precision, save="final")
        return solution.expectation(lambda x, y: x**2)

    return model


def timed(job):
    """The job's result, and the seconds of a first and of a second call."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = np.asarray(jax.block_until_ready(job()))
        seconds.append(time.perf_counter() - start)
    return result, seconds


def on_both(make_job):
    results = []
    for device in (jax.devices()[0], jax.devices("cpu")[0]):
        with jax.default_device(device):
            results.append(timed(make_job()))
    return results


def difference(ours, reference):
    return float(np.max(abs(ours - reference) / abs(reference)))


def compare(models):
    """Yields whether each comparison agrees."""
    for name, model in models.items():
        with jax.default_device(jax.devices("cpu")[0]):
            reference = np.array(jax.jit(jax.value_and_grad(model), static_argnums=1)(9.0, "double"))
        for precision, allowed in AGREEMENT.items():
            found = np.array(jax.jit(jax.value_and_grad(model), static_argnums=1)(9.0, precision))
            value, gradient = map(difference, found, reference)
            print(f"{name:8} {precision}: value {value:.0e}, gradient {gradient:.0e}", flush=True)
            yield value <= allowed and gradient <= allowed


def sweep(count):
    heights = np.linspace(5, 15, count)
    compiled = jax.jit(jax.vmap(barrier))
    return lambda: compiled(heights)


def large(cells):
    """A packet in a bowl. V is a function, so no two cells share their work."""
    nodes = np.linspace(-8, 8, cells + 1)
    problem = tj.Problem(
        tj.Mesh.grid(nodes, nodes), lambda x, y: jnp.exp(-((x - 2) ** 2 + y**2) / 2), lambda x, y: x**2 + y**2
    )
    return lambda: tj.solve(problem, 0.2, 50, tj.Polynomials(8), save="final", solver="direct")(1.5, 0.3)


def scattering_in_3d():
    """From a tolerance alone. The packet is small and fast, so the grid needs many nodes."""
    problem = tj.Problem(
        tj.Mesh.grid(*[[-14, 14]] * 3),
        lambda x, y, z: jnp.exp(-((x + 3) ** 2 + y**2 + z**2) + 5j * x),
        lambda x, y, z: 30 * jnp.exp(-2 * (x**2 + y**2 + z**2)),
    )
    return lambda: tj.solve(problem, 0.6, tol=1e-4, save="final", progress=False)(3.0, 0.5, 0.0)


def stirring(count):
    """A sweep over the stirrer's strength, with the settings of the strongest."""
    settings = tj.solve(stirred_problem(15.0), 2.0, tol=1e-4, progress=False).settings

    def width(strength):
        solution = tj.solve(stirred_problem(strength), 2.0, **settings, save="final")
        return solution.expectation(lambda x, y: x**2)

    compiled = jax.jit(jax.vmap(width))
    return lambda: compiled(np.linspace(5, 15, count))


def tuning():
    mesh = tj.Mesh.grid([-15, 0, 0.25, 15]).with_regions(barrier=lambda x: (x > 0) & (x < 0.25))
    problem = tj.Problem(mesh, lambda x: jnp.exp(-((x + 7) ** 2) / 2 + 10j * x), {"barrier": 100.0})
    t1 = 0.35

    def probability():
        settings = tj.tune(problem, t1, tol=1e-6, progress=False).settings
        return tj.solve(problem, t1, **settings).probability(region="barrier")

    return probability


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only the smallest jobs, to check this script")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}: {jax.devices()[0].device_kind} against the CPU's {os.cpu_count()} cores")
    models = dict(barrier=barrier)
    if not quick:
        models |= dict(
            bowl=bowl, stirred=on_a_grid(stirred_problem, 1e-3), channel=on_a_grid(channel_problem, 1e-2)
        )
    agreed = list(compare(models))

    jobs = {"a sweep of 4 problems in 1D": (lambda: sweep(4), 1e-7)}
    if not quick:
        jobs = {
            "a sweep of 1,024 problems in 1D": (lambda: sweep(1024), 1e-7),
            "2D, 72,000 unknowns, 50 steps": (lambda: large(40), 1e-7),
            "a grid in 3D, from a tolerance": (scattering_in_3d, 1e-7),
            "a sweep of 64 condensates in 2D": (lambda: stirring(64), 1e-7),
            "tune a barrier to 1e-6": (tuning, 1e-4),
        }
    print(f"{'':32} {'first call':>19} {'second call':>19}\n{'':32}" + f" {'device':>9} {'CPU':>9}" * 2)
    for name, (make_job, allowed) in jobs.items():
        (ours, our_times), (reference, cpu_times) = on_both(make_job)
        times = " ".join(f"{seconds:7.2f} s" for pair in zip(our_times, cpu_times) for seconds in pair)
        print(f"{name:32} {times}   difference {difference(ours, reference):.0e}", flush=True)
        agreed.append(difference(ours, reference) <= allowed)
    print("All agree." if all(agreed) else "They DISAGREE.")
    return int(not all(agreed))


if __name__ == "__main__":
    sys.exit(main())
