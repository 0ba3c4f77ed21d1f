"""One job on all devices. `python on_devices.py [port rank]` prints its results as JSON."""

import json
import re
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import trefftz_jax as tj


def solve(potential, n=5, **options):
    example = tj.examples.gaussian(n, simplices=False)
    mesh = example.problem.mesh.with_regions(step=lambda x, y: x > 1)
    problem = tj.Problem(mesh, example.exact, {"step": potential}, tj.Dirichlet(example.exact))
    return tj.solve(problem, 0.1, 2, tj.PlaneWaves(1), quadrature=5, save="final", **options)


def loss(potential, **options):
    solution = solve(potential, **options)
    return solution.residual + solution.probability(region="step") + solution.outflow("xmin"), solution


@jax.jit
def job(potential):
    return jax.value_and_grad(lambda v: loss(v)[0])(potential)


def on_a_grid(devices):
    """A value and its gradient on all devices and on one, for an axis of cells and one of waves."""

    def problem(height):
        initial = lambda x, y: jnp.exp(-((x + 1) ** 2) - y**2 + 3j * x)
        potential = lambda x, y: height * jnp.exp(-(x**2) - (y - 0.5) ** 2) + y**2
        return tj.Problem(tj.Mesh.grid([-5, 3], [-6, 6]), initial, potential, {"xmax": tj.Open()})

    settings = tj.solve(problem(5.0), 0.5, tol=1e-2).settings

    def passed(height, devices):
        solution = tj.solve(problem(height), 0.5, save="final", devices=devices, **settings)
        return solution.outflow("xmax") + solution.expectation(lambda x, y: y)

    programs = [
        jax.jit(jax.value_and_grad(partial(passed, devices=own))).lower(5.0).compile()
        for own in (devices, None)
    ]
    shared, alone = (program.memory_analysis().temp_size_in_bytes for program in programs)
    return {"values": [list(map(float, program(5.0))) for program in programs], "temporaries": shared / alone}


def largest_exchange(program):
    """The most complex numbers that one device receives at once, within the loops."""
    exchanges = re.findall(
        r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute)\S*\(.*/while/", program
    )
    shapes = re.findall(r"c128\[([\d,]+)\]", " ".join(exchanges))
    return max(np.prod([int(n) for n in shape.split(",")]) for shape in shapes)


def main():
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
    devices = jax.devices()
    spread = jax.jit(jax.value_and_grad(partial(loss, devices=devices), has_aux=True))
    (value, solution), gradient = spread(2.0)
    kept = solution.runs[0].coefficients
    assert np.isfinite(solution(0.5, 0.5))
    found = {
        "spread": [float(value), float(gradient)],
        "share": kept.addressable_shards[0].data.size / kept.size,
    }
    if not sys.argv[1:]:
        sweep = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), ("sweep",)), jax.P("sweep"))
        values = jax.jit(jax.vmap(job))(jax.device_put(jnp.arange(1.0, 5), sweep))
        assert all(len(v.sharding.device_set) == 4 and not v.is_fully_replicated for v in values)
        found["sweep"] = np.array(values).tolist()
        shared, alone = (
            jax.jit(lambda v, d=d: solve(v, 64, solver="iterative", devices=d).residual).lower(2.0).compile()
            for d in (devices, None)
        )
        found["temporaries"] = (
            shared.memory_analysis().temp_size_in_bytes / alone.memory_analysis().temp_size_in_bytes
        )
        found["traffic"] = largest_exchange(shared.as_text()) / (64 * 64 * 4)
        found["grid"] = on_a_grid(devices)
    print(json.dumps(found))


if __name__ == "__main__":
    main()
