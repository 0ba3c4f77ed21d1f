"""The programs that a GPU would get, read as they are lowered for CUDA. No GPU is needed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from waves import approx

import trefftz_jax as tj
from trefftz_jax.linalg import Banded, ByPlatform, Dissection
from trefftz_jax.march import Options, make_plan
from trefftz_jax.mesh.clock import Clock, Schedule

WINDOW = tj.EnergyWindow(2.0, 30.0, 10)


def line(height, cells=16, steps=4, basis=WINDOW, t1=0.05, **options):
    mesh = tj.Mesh.grid(np.linspace(-8, 8, cells + 1)).with_regions(step=lambda x: x > 0)
    problem = tj.Problem(mesh, lambda x: jnp.exp(-((x + 2) ** 2) + 3j * x), {"step": height})
    return tj.solve(problem, t1, steps, basis, quadrature=(14, 6), save="final", **options)


def plane(height, **options):
    """A smooth potential on triangles, with boundary data and an open side."""
    mesh = tj.Mesh.grid(*[np.linspace(-1, 1, 3)] * 2, simplices=True)
    boundary = {"xmax": tj.Open(wavenumber=20.0), "xmin": tj.Dirichlet(lambda x, y, t: t * y)}
    problem = tj.Problem(mesh, lambda x, y: jnp.exp(-(x**2)), lambda x, y: height * x * y, boundary)
    return tj.solve(problem, 0.1, 3, tj.Polynomials(3), quadrature=5, **options)


def channel(height, **options):
    mesh = tj.Mesh.grid(np.linspace(0, 4, 9), [0, 1]).with_regions(step=lambda x, y: x > 2)
    problem = tj.Problem(mesh, lambda x, y: jnp.sin(np.pi * y) * jnp.sin(np.pi * x), {"step": height})
    return tj.solve(problem, 0.1, 3, tj.Product(WINDOW, tj.Modes(3)), quadrature=12, **options)


def lowered(function, platform="cuda"):
    return jax.jit(function).trace(3.0).lower(lowering_platforms=(platform,))


def with_gradient(solve, **options):
    def measured(height):
        solution = solve(height, **options)
        at = solution(*[0.3] * solution.mesh.dim)
        return solution.residual + solution.probability() + solution.energy() + at.real

    return jax.export.export(jax.jit(jax.value_and_grad(measured)), platforms=["cuda"])(3.0).mlir_module()


def complex_scatters(text):
    """XLA turns a scatter of 128-bit numbers into a loop over its indices."""
    return re.findall(r'"stablehlo\.scatter".*\n\s*\^bb0\(%\w+: tensor<complex<f64>>', text)


def rounded_products(text):
    products = [row for row in text.splitlines() if "dot_general" in row and "f32>" in row]
    assert products
    return [row for row in products if "[HIGHEST, HIGHEST]" not in row]


def formed_q(text):
    """Under CUDA, the Q of a batch of matrices is formed in a loop on the host."""
    return re.findall(r"custom_call @\w*(?:orgqr|ungqr)", text)


def depth(program):
    """The operations that follow one another, with each loop's body counted as often as it runs."""
    functions = {op.name.value: op for op in program.compiler_ir().body.operations}

    def turns(loop):
        *_, comparison, _ = loop.regions[0].blocks[0].operations
        return int(re.search(r"dense<(\d+)>", str(comparison.operands[1].owner))[1])

    def of_region(region):
        return sum(of_operation(op.operation) for block in region.blocks for op in block.operations)

    def of_operation(op):
        if op.name == "func.call":
            return of_region(functions[op.attributes["callee"].value].regions[0])
        if op.name == "stablehlo.while":
            return turns(op) * of_region(op.regions[1])
        return 1 + sum(map(of_region, op.regions))

    return of_region(functions["main"].regions[0])


def test_the_readers_see_what_they_look_for():
    index = np.array([0, 2])
    assert complex_scatters(lowered(lambda v: jnp.zeros(4, complex).at[index].set(v)).as_text())
    assert formed_q(lowered(lambda v: jnp.linalg.qr(jnp.full((3, 4, 2), v))[0]).as_text())
    assert rounded_products(
        lowered(lambda v: jnp.full((2, 2), v, "complex64") @ jnp.eye(2, dtype="complex64")).as_text()
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "solve, options",
    [(line, {}), (plane, {"solver": "iterative"}), (channel, {})],
)
def test_no_serial_loop_and_no_rounded_product(solve, options):
    text = with_gradient(solve, **options)
    assert not complex_scatters(text) and not formed_q(text)
    assert not rounded_products(with_gradient(solve, precision="single", **options))


@pytest.mark.long
def test_the_depth_grows_like_steps_times_the_logarithm_of_the_cells():
    def of(cells, steps, platform="cuda", basis=WINDOW):
        return depth(lowered(lambda v: line(v, cells, steps, basis).residual, platform))

    few, many, longer = of(128, 64), of(2048, 64), of(2048, 128)
    assert many < 3 * few and 1.5 * many < longer < 2.1 * many
    assert of(2048, 64, "cpu") > 20 * many
    assert of(2048, 64, basis=tj.PlaneWaves(2)) < 3 * few


def stirred(height, **options):
    """On a grid, with an axis of cells and one of waves."""
    potential = lambda x, y, t: y**2 + height * jnp.exp(-((x - t) ** 2) - y**2)
    initial = lambda x, y: jnp.exp(-(x**2) - y**2 / 2 + 2j * x)
    problem = tj.Problem(
        tj.Mesh.grid([-5, 4], [-7, 7]), initial, potential, {"xmax": tj.Open()}, nonlinearity=1
    )
    return tj.solve(problem, 0.5, save="final", **options)


@pytest.mark.long
def test_a_grid_needs_no_host_and_its_depth_grows_only_with_the_steps():
    coarse, fine = (stirred(3.0, tol=tol).basis for tol in (1e-2, 1e-5))
    text = with_gradient(stirred, steps=16, basis=coarse, precision="single")
    assert "callback" not in text and not complex_scatters(text) and not rounded_products(text)

    def of(grid, steps):
        return depth(lowered(lambda v: stirred(v, steps=steps, basis=grid).residual))

    few = of(coarse, 256)
    assert fine.size > 2 * coarse.size and of(fine, 256) < 2 * few and of(coarse, 1024) > 2 * few


def test_a_line_is_eliminated_in_sequence_on_a_cpu_and_in_a_tree_elsewhere():
    problem = tj.examples.square_well(80).problem
    solver = make_plan(problem, WINDOW, Clock(0.0, 1.0, Schedule(50)), Options((14, 6))).solver
    assert (type(solver), type(solver.cpu), type(solver.other)) == (ByPlatform, Banded, Dissection)


def test_a_record_that_searches_a_table_compiles():
    """On a GPU, XLA fails on such a search in a loop over constants."""
    edges, table = np.linspace(0, 1, 13) ** 2, np.linspace(0, 1, 9)

    @jax.jit
    def recorded(slope):
        problem = tj.Problem(tj.Mesh.grid(np.linspace(-8, 8, 9)), lambda x: jnp.exp(-slope * x**2))
        record = lambda s: jnp.interp(s.t1, table, slope * table) + 0 * s(0.3)
        return tj.solve(problem, 1.0, edges, tj.Polynomials(4), quadrature=(8, 6), record=record).series

    assert recorded(2.0) == approx(2 * edges[1:], abs=1e-12)
