"""The static choices of one run, made on the host: classes, layer, orders, solver and chunks."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._host import concrete, is_traced, replaced
from .assembly import orders as quadrature_orders
from .assembly.domain import Domain
from .assembly.layer import Layer, design
from .assembly.orders import Orders
from .assembly.plan import Plan, plan_for
from .assembly.space import factors_of
from .basis import Basis, Cell, Modes, Product
from .basis.product import kept
from .boundary import Dirichlet
from .budget import Sizes, check_size, choose_solver
from .clock import Clock
from .functions import Function, Held
from .linalg import Solver, Spread
from .problem import Problem

# A chunk of slabs is measured in one batch of about this many samples: few enough to stay in cache.
# Larger slabs still go eight at a time, up to a limit, so that each table is read once for all of them.
_CHUNK = 2**18


@dataclass(frozen=True)
class Options:
    """The options of `solve` that shape the compiled program."""

    quadrature: Any = None
    save: str | int = "all"
    """"all", "final", or how many times are asked for."""
    single: bool = False
    solver: str | None = None
    memory: float | None = None
    progress: bool = False
    spread: Spread = Spread()


@dataclass(frozen=True)
class Scheme:
    """All that `march` is compiled for, besides the shapes of its arguments."""

    layer: Layer | None
    plan: Plan
    orders: Orders
    solver: Solver
    chunk: int
    options: Options


def known_span(t0: Any, t1: Any) -> float | None:
    """t1 − t0 if that is concrete; under `vmap`, the longest."""
    start, end = concrete(t0), concrete(t1)
    return None if start is None or end is None else float(end.max() - start.min())


def make_scheme(
    problem: Problem, basis: Basis, clock: Clock, options: Options, earlier: Layer | None, birth: Any
) -> Scheme:
    """Choose from what is concrete. `earlier` is the layer of a run that goes on, and `birth` its t0."""
    basis._labels(problem.mesh._topology)
    span, known = known_span(clock.t0, clock.t1), problem._concrete()
    duration = (span or 0.0) * clock.schedule.lengths.max()
    typical, typical_basis, guessed = _stand_ins(known, basis._nominal.restore(basis), duration)
    n = _dimensions(Held(typical_basis), problem.mesh.dim, False)[1]
    check_size(problem.mesh.n_cells * n, clock.schedule, options.save, options.memory, options.spread)
    with jax.ensure_compile_time_eval():
        cells = Domain(typical, None).cells(np.arange(problem.mesh.n_cells), typical_basis, duration)
        layer = design(known, known_span(birth, clock.t1), typical_basis.reach(cells), earlier)
    plan = plan_for(Domain(known, layer), basis, options.spread.shares)
    if options.quadrature is None:
        domain = Domain(typical, layer)
        orders = quadrature_orders.choose(domain, plan, typical_basis, duration, guessed or span is None)
    else:
        orders = quadrature_orders.given(options.quadrature, problem.mesh.dim, plan.split)

    smooth = isinstance(problem.potential, Function) and basis._follows_potential
    sizes = Sizes(
        plan,
        orders,
        *_dimensions(Held(typical_basis), problem.mesh.dim, plan.split),
        smooth,
        _lanes(Domain(known, layer), plan, basis),
    )
    chunk = max(1, _CHUNK // sizes.samples_per_slab, min(8, 16 * _CHUNK // sizes.samples_per_slab))
    if options.progress:
        chunk = min(chunk, -(-clock.schedule.steps // 20))
    solver = choose_solver(
        sizes, clock.schedule, options.save, options.solver, options.memory, options.spread
    )
    return Scheme(layer, plan, orders, solver, chunk, options)


def _lanes(domain: Domain, plan: Plan, basis: Basis) -> int:
    """The number of modes, if a product ends in `Modes` between walls: nothing then couples them."""
    if not (plan.split and isinstance(basis, Product) and basis.cut is None):
        return 1
    walls = all(
        p.label >= 0 and isinstance(domain.condition(p.label), Dirichlet) for p in plan.groups[-1].parts
    )
    return basis.factors[-1].n if walls and isinstance(basis.factors[-1], Modes) else 1


def _stand_ins(problem: Problem, basis: Basis, duration: float) -> tuple[Problem, Basis, bool]:
    """Put mild values in the place of those that are traced; and say whether there were any."""
    topology = problem.mesh._topology
    mesh = problem.mesh._of(topology, topology.points) if is_traced(problem.mesh) else problem.mesh
    potential, hbar = problem.potential, np.ones(()) if is_traced(problem.hbar) else problem.hbar
    if isinstance(potential, Function):
        with jax.ensure_compile_time_eval():
            potential = np.zeros(()) if is_traced(potential.at(topology.centres[:1])) else potential
    mass = hbar * (duration or 1.0) / topology.diameters.min() ** 2

    def filled(tree: Any, value: Any) -> Any:
        return jax.tree.map(lambda v: np.full(v.shape, value, v.dtype) if is_traced(v) else v, tree)

    guessed = potential is not problem.potential or is_traced(
        (replaced(problem, initial=None, boundary={}), basis)
    )
    new = dict(mesh=mesh, potential=filled(potential, 0), mass=filled(problem.mass, mass), hbar=hbar)
    return replaced(problem, **new), filled(basis, 0), guessed


def _dimensions(basis: Held, dim: int, split: bool) -> tuple[tuple[int, ...], int]:
    """The number of functions in each factor of the basis, and in all."""
    leaves, structure = jax.tree.flatten(basis)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _traced_dimensions(structure, shapes, dim, split)


@lru_cache(maxsize=64)
def _traced_dimensions(structure: Any, shapes: tuple, dim: int, split: bool) -> tuple[tuple[int, ...], int]:
    def values(held: Held) -> list:
        basis, one, x = held.value, jnp.ones(()), jnp.ones(dim)
        cell = basis.prepare(Cell(one, one, x, one, one, x, jnp.zeros((), int)))
        return [f.values(x[axes], one, own) for f, own, axes in factors_of(basis, cell, split)]

    held = jax.tree.unflatten(structure, shapes)
    found = [factor.shape for factor in jax.eval_shape(values, held)]
    if any(len(shape) != 1 for shape in found):
        raise ValueError(
            f"The basis's values(x, t, cell) must return shape (n,) for one point, not {found[0]}."
        )
    sizes = tuple(shape[0] for shape in found)
    return sizes, len(kept(sizes, held.value.cut if split else None))
