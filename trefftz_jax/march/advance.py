"""One chunk of equal slabs. Only the solves follow one another; the loads and the jumps are one batch."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._tracing import AnyArray, program
from ..dg.sharing import Layout
from ..linalg import Factored


class System(NamedTuple):
    """What slabs of one length share: a `Slab` or a `ForcedSlab`, and the matrix."""

    slab: Any
    matrix: Factored


class State(NamedTuple):
    """What passes from chunk to chunk.

    Attributes:
        below: Samples of ψ just below the next slab.
        load: What that slab gets besides, where `below` is not `whole`.
        last: The coefficients of the slab below.
        losses: The shares of residual² so far, as a `Slab` lays them out.
        peak: The largest ∫|ψ|² so far.
    """

    below: Array
    load: AnyArray
    whole: Bool[Array, ""]
    last: Complex[Array, "cells n"]
    losses: list[Array]
    outflow: Float[Array, " names"]
    peak: Float[Array, ""]
    converged: Bool[Array, ""]


class Slabs(NamedTuple):
    """For each slab of a chunk, its coefficients, and the outflow up to its end."""

    coefficients: Complex[Array, "m cells n"]
    outflow: Float[Array, "m names"]


@program("size")
def advance(
    layout: Layout, system: System, state: State, data: list, count: AnyArray, *, size: int
) -> tuple[State, Slabs]:
    """Solve and measure `count` slabs, in arrays for `size`. With none, the state stays as it is."""
    slab, matrix = system
    data = jax.tree.map(lambda g: g.astype(state.load.dtype), data)
    first = slab.load_from(layout, state.below) + state.load
    loads = slab.with_data(layout, jnp.pad(first[None], ((0, size - 1), (0, 0), (0, 0))), data)
    solved, converged = matrix.solve_in_turn(loads, count, state.last, partial(slab.feed, layout))

    measures = slab.measure(layout, solved, state.below, data)
    live = np.arange(size) < count
    on_cells, *on_faces = measures.losses
    losses = [on_cells * ((np.arange(size) > 0) | state.whole), *on_faces]
    outflow = state.outflow[:, None] + jnp.cumsum(measures.outflow * live, axis=-1)
    probabilities = jnp.append(measures.probability * live, slab.probability(layout, state.below[:, :, None]))

    def newest(new: Array, old: Array) -> Array:
        return jnp.where(count > 0, new[jnp.maximum(count - 1, 0)], old)

    state = State(
        below=newest(measures.tops, state.below),
        load=jnp.where(count > 0, 0, state.load),
        whole=state.whole | (count > 0),
        last=newest(solved, state.last),
        losses=[old + (new * live).sum(-1) for old, new in zip(state.losses, losses)],
        outflow=outflow[:, -1],
        peak=jnp.maximum(state.peak, jax.lax.stop_gradient(probabilities).max()),
        converged=state.converged & (converged | ~live).all(),
    )
    return state, Slabs(solved, outflow.T)
