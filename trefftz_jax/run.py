"""One march's coefficients, and how to turn them into values at points and integrals over cells."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.typing import NDArray

from ._host import classify, is_traced, namespace, replaced, take
from .assembly.domain import Domain
from .assembly.layer import Layer
from .assembly.orders import Orders
from .assembly.space import Space, factor_rules, joined
from .boundary import Flux
from .clock import Clock
from .linalg.kernels import Tiling
from .mesh.locate import locate
from .problem import Problem


class Tally(eqx.Module):
    """What the march adds up on its way.

    Attributes:
        losses: Each of the problem's cells' share of residual², summed over the slabs.
        robin: The part of residual² that comes from Robin faces.
        outflow: The probability that left through each named boundary.
        peak: The largest ∫|ψ|² at any slab edge.
    """

    losses: Float[Array, " cells"]
    robin: Float[Array, ""]
    outflow: Float[Array, " names"]
    peak: Float[Array, ""]


class Run(eqx.Module):
    """The slabs that one march kept.

    Attributes:
        space: With a first axis over the distinct lengths of slab.
        slabs: Which slabs `coefficients` holds, the last slab last; None if all.
        coefficients: A run on several devices may have spare cells at the end.
    """

    problem: Problem
    flux: Flux
    clock: Clock
    space: Space
    coefficients: Complex[Array, "kept cells n"]
    slabs: Int[Array, " kept"] | None
    tally: Tally
    layer: Layer | None = eqx.field(static=True)
    orders: Orders = eqx.field(static=True)

    @property
    def domain(self) -> Domain:
        return Domain(self.problem, self.layer)

    def last_slab(self) -> "Run":
        """All that a later run needs of this one."""
        slabs = np.array([self.clock.schedule.steps - 1])
        return replaced(self, coefficients=self.coefficients[-1:], slabs=slabs)

    def find(self, t: Any) -> tuple[Any, Any, Any]:
        """The slab that holds t (t1 if None), its place in `coefficients`, and whether it was kept."""
        if t is None:
            return self.clock.schedule.steps - 1, len(self.coefficients) - 1, True
        clock, slabs = (
            (self.clock, self.slabs)
            if is_traced((self.clock, self.slabs, t))
            else jax.device_get((self.clock, self.slabs))
        )
        slab, within = clock.slab(t)
        if slabs is None:
            return slab, slab, within
        matches = namespace(slab, slabs).asarray(slab)[..., None] == slabs
        return slab, matches.argmax(-1), within & matches.any(-1)

    def space_of(self, slab: Any) -> Space:
        return self.space.of_length(self.clock.length_class(slab))

    def evaluate(
        self, slab: Any, place: Any, cell: Any, x: Float[Array, "q d"], t: Any, gradient: bool
    ) -> Array:
        """ψ (q, 1), or ψ and a∇ψ (q, 1 + d), on one cell of the domain in one slab."""
        domain, space = self.domain, self.space_of(slab)
        kind, centre = jnp.asarray(space.classes.of)[cell], jnp.asarray(domain.centres)[cell]
        coefficients, local = jnp.asarray(self.coefficients)[place, cell], t - self.clock.centre(slab)

        def psi(y: Array) -> Array:
            return space.evaluate(kind, y, local, coefficients)

        if not gradient:
            return psi(x - centre)[:, None]
        value, derivative = jax.linearize(psi, x - centre)
        slopes = jax.vmap(lambda e: derivative(jnp.broadcast_to(e, x.shape)), 0, 1)(
            jnp.eye(domain.dim, dtype=x.dtype)
        )
        return jnp.concatenate(
            [value[:, None], jnp.asarray(domain.a(space.classes.first))[kind] * slopes], -1
        )

    def in_cells(self, cells: Any, x: Float[Array, "b q d"], t: Any, gradient: bool = False) -> Array:
        """`evaluate` at one time on many cells, in bounded memory."""
        slab, place, _ = self.find(t)
        t = self.clock.t1 if t is None else t
        return _batched(lambda cell, y: self.evaluate(slab, place, cell, y, t, gradient), self, cells, x)

    def at(self, x: Any, t: Any, gradient: bool = False, cells: Any = None) -> Array:
        """`evaluate` at any points (m, d), and at one time or one each. NaN outside of what was kept.

        `cells` may give the points' cells in the domain, which can then lie in a layer too.
        """
        if cells is None:
            found = locate(self.problem.mesh, x)
            cells = namespace(found).where(found < 0, -1, namespace(found).asarray(self.domain.inside)[found])
        slab, place, kept = self.find(t)
        t = self.clock.t1 if t is None else t
        each = np.ndim(t) > 0
        if is_traced((cells, slab if each else None)):
            members = slots = np.arange(len(x))
            members = members[:, None]
        else:
            members, slots = _tiles(classify(cells, slab)[0] if each else cells)
        first = members[:, 0]
        slab, place, t = (slab[first], place[first], t[members]) if each else (slab, place, t)
        values = _on_tiles(self, slab, place, cells[first], x[members], t, gradient)
        xp = jnp if is_traced((values, kept, cells)) else np
        values = xp.asarray(values).reshape(-1, values.shape[-1])[slots]
        return xp.where(xp.asarray((cells >= 0) & kept)[:, None], values, complex(np.nan, np.nan))

    def rule(self, extra: int = 2) -> tuple[Float[Array, "cells q d"], Float[Array, "cells q"]]:
        """Points and weights on the problem's own cells; the rule of `snapshot`."""
        domain, classes = self.domain, self.space.classes
        offsets, weights = joined(
            factor_rules(domain, classes.first, self.orders.finer(extra).space, self.space.split)
        )
        kinds = classes.of[domain.inside]
        return domain.place(domain.inside, offsets, kinds), weights[kinds]

    def snapshot(self, t: Any, extra: int = 2) -> Complex[Array, "cells q"]:
        """ψ at one time at the points of `rule`; NaN if that time was not kept."""
        (slab, place, kept), domain = self.find(t), self.domain
        space, t = self.space_of(slab), self.clock.t1 if t is None else t
        rules = factor_rules(domain, space.classes.first, self.orders.finer(extra).space, space.split)
        table = space.table(rules, jnp.reshape(t - self.clock.centre(slab), 1))
        tiling = space.classes.tiling
        values = tiling.untile(table.apply(take(jnp.asarray(self.coefficients)[place], tiling.members)))[
            :, 0, 0
        ]
        return jnp.where(
            kept, values if self.layer is None else values[domain.inside], complex(np.nan, np.nan)
        )


def _batched(f: Callable, run: Run, cells: Any, x: Array, *more: Any) -> Array:
    """Map over cells in batches that hold a few million numbers."""
    sizes = [
        np.prod(leaf.shape[2:], dtype=int)
        for leaf in jax.tree.leaves((run.space.prepared, run.space.transforms))
    ]
    batch = max(1, 2**22 // (sum(sizes) + 4 * x.shape[1] * run.coefficients.shape[-1]))
    if len(x) <= batch:
        return jax.vmap(f)(cells, x, *more)
    return jax.lax.map(jax.checkpoint(lambda item: f(*item)), (cells, x, *more), batch_size=batch)


@partial(jax.jit, static_argnums=6)
def _on_tiles(run: Run, slab: Any, place: Any, cells: Any, x: Array, t: Any, gradient: bool) -> Array:
    if jnp.ndim(t) == 0:
        return _batched(lambda cell, y: run.evaluate(slab, place, cell, y, t, gradient), run, cells, x)
    return _batched(
        lambda cell, y, j, i, s: run.evaluate(j, i, cell, y, s, gradient), run, cells, x, slab, place, t
    )


def _tiles(groups: NDArray) -> tuple[NDArray, NDArray]:
    """Points of one group in equal tiles, and each point's slot. Few shapes occur, so few compile."""
    tiling = Tiling(groups, overhead=12, sizes=(1, 8, 64, 512))
    spare = 2 ** int(np.ceil(np.log2(max(len(tiling.members), 4)))) - len(tiling.members)
    return np.pad(tiling.members, ((0, spare), (0, 0)), "edge"), tiling.slots
