"""The discrete space of a run: what turns coefficients into values, at any points."""

from collections.abc import Callable
from functools import partial
from math import prod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import CellNumbers, CellPoints, Scalar
from .._tracing import (
    AnyArray,
    Held,
    SizeRounding,
    classify,
    compiling,
    in_blocks,
    is_traced,
    namespace,
    program,
    replaced,
    take,
)
from ..basis import Basis, Cell
from ..basis.full_space import FullPolynomialSpace, WeakCell
from ..basis.protocol import Prepared, tabulate, without_masks
from ..linalg import Tiling
from ..problem.boundary import conormal
from .sharing import Classes, factors
from .sharing.tables import unfold

# The cost of evaluating the basis at some points, in units of one linear combination of those values. This
# and the sizes below are heuristics that affect only speed and memory.
_COST_OF_SAMPLING = 16
_TILE_SIZES = 1, 8, 64
# About how many numbers one batch of tiles holds: within a traced program, and outside one for a large job
# and for a small one.
_TRACED_BATCH = 2**22
_BATCH = 2**19
_QUICK_BATCH = 2**16
# Up to this many values of functions, a job finishes sooner if it is compiled with little optimisation.
_MOST_FOR_QUICK_COMPILE = 5e7


class _CellKind(eqx.Module):
    """All that is known of one kind of cell, for one length of slab."""

    prepared: Prepared
    transforms: tuple[Complex[Array, "n n"], ...]
    a: Float[Array, ""]
    stretch: Inexact[Array, " d"]


class Space(eqx.Module):
    """A basis on each kind of cell, in orthonormal coordinates.

    Attributes:
        cells: What the basis was told of each kind of cell, apart from the slab's length.
        prepared: What `basis.prepare` made of that. Its arrays have leading axes (lengths of slab, kinds).
        transforms: For each factor of the basis, the matrices from orthonormal coordinates to its own. There
            are none if the cells are `FullPolynomialSpace`.
        classes: Each cell's kind.
        split: Whether the basis is kept as one factor per axis.
    """

    basis: Held
    cells: Cell
    prepared: Prepared
    transforms: tuple[Complex[Array, "lengths kinds n n"], ...]
    classes: Classes = eqx.field(static=True)
    split: bool = eqx.field(static=True)

    def evaluate(
        self,
        offsets: Float[AnyArray, "patches q d"],
        patches: Int[NDArray, " items"],
        cells: Int[AnyArray, " items"],
        lengths: Int[AnyArray, "*items"],
        times: Float[AnyArray, "*items"],
        coefficients: Complex[AnyArray, "items n"],
        derivative: str | None = None,
    ) -> Complex[AnyArray, "items q components"]:
        """The values of some functions of the space, each on one cell.

        Args:
            offsets: Patches of points, measured from a cell's centre.
            patches: Each item's patch. Items that share one must be on cells of one kind.
            cells: Each item's cell.
            lengths: The index of each item's length of slab, or one index for all.
            times: Each item's time from the middle of its slab, or one time for all.
            coefficients: Each item's coefficients.
            derivative: With None the only component is ψ. "space" adds a∇ψ, and "energy" adds Hψ/ħ. On
                `FullPolynomialSpace` cells that is only the kinetic part of H.
        """
        traced = compiling() or is_traced((self, offsets, cells, lengths, times, coefficients))
        alike = patches
        if np.ndim(lengths):
            alike = np.arange(len(patches)) if is_traced(lengths) else classify(patches, lengths)[0]
        tiling = Tiling.of(alike, _COST_OF_SAMPLING, None if traced else _TILE_SIZES)
        members = tiling.members
        first = members[:, 0]
        tiles = (
            take(lengths, first) if np.ndim(lengths) else namespace(lengths).full(len(first), lengths),
            take(self.classes.of, take(cells, first)),
            take(offsets, patches[first]),
            take(times, members) if np.ndim(times) else namespace(times).full((len(first), 1), times),
            take(coefficients, members),
        )
        values = self._over_tiles(_evaluate_tiles, tiles, members.shape[1], derivative=derivative)
        return tiling.untile(values)

    def integrate(
        self,
        offsets: CellPoints,
        cells: CellNumbers,
        length: int,
        time: Scalar,
        values: Complex[AnyArray, "cells q"],
    ) -> Complex[AnyArray, "cells n"]:
        """Σ values · conj(s) over each patch of points, for every function s on its cell."""
        each = np.ones((len(cells), 1))
        tiles = np.full(len(cells), length), self.classes.of[cells], offsets, time * each, values
        return self._over_tiles(_integrate_tiles, tiles, 1, n=self.width)

    @property
    def width(self) -> int:
        """How many of a cell's coefficients ψ is linear in."""
        if isinstance(self.prepared, FullPolynomialSpace):
            return self.prepared.terms
        return factors.size(self.basis.value, tuple(m.shape[-1] for m in self.transforms), self.split)

    @property
    def functions(self) -> int:
        """The number of unknowns that a cell has in a slab's matrix."""
        return self.prepared.functions if isinstance(self.prepared, FullPolynomialSpace) else self.width

    def _over_tiles(
        self, function: Callable, tiles: tuple, members: int, **static: object
    ) -> Complex[AnyArray, "tiles ..."]:
        """Map a program over tiles in batches. The first three arrays are their lengths, kinds and points."""
        functions = prod(m.shape[-1] for m in self.transforms) if self.transforms else self.functions
        values = tiles[2].shape[1] * members * functions
        per_tile = values + sum(prod(leaf.shape[2:]) for leaf in jax.tree.leaves(self._arrays))
        if compiling() or is_traced((self, tiles)):
            return self._traced(tiles, function, max(1, _TRACED_BATCH // per_tile), tuple(static.items()))
        quick = per_tile * len(tiles[0]) < _MOST_FOR_QUICK_COMPILE
        size = SizeRounding(1)((_QUICK_BATCH if quick else _BATCH) // per_tile)
        return in_blocks(partial(self._on_block, function, dict(static, quick=quick)), tiles, size, fill=True)

    def of_length(self, length: Int[AnyArray, ""]) -> "Space":
        """The space for only one length of slab, given by its index."""
        if len(jax.tree.leaves(self._arrays)[-1]) == 1:
            return self
        prepared, transforms = jax.tree.map(lambda a: take(a, length)[None], self._arrays)
        return replaced(self, prepared=prepared, transforms=transforms)

    @property
    def _arrays(self) -> tuple:
        return self.prepared, self.transforms

    def _on_block(
        self,
        function: Callable,
        static: dict,
        lengths: Int[AnyArray, " tiles"],
        kinds: Int[AnyArray, " tiles"],
        *rest: Inexact[AnyArray, "tiles ..."],
    ) -> Complex[Array, "tiles ..."]:
        prepared, transforms = jax.tree.map(
            lambda a: namespace(a, lengths, kinds).asarray(a)[lengths, kinds], self._arrays
        )
        known = _CellKind(prepared, transforms, take(self.cells.a, kinds), take(self.cells.stretch, kinds))
        return function(Held(without_masks(self.basis.value)), known, *rest, split=self.split, **static)

    @partial(jax.jit, static_argnums=(2, 3, 4))
    def _traced(
        self, tiles: tuple, function: Callable, size: int, static: tuple
    ) -> Complex[Array, "tiles ..."]:
        return in_blocks(partial(self._on_block, function, dict(static)), tiles, size)


def _combinations(
    basis: Basis,
    split: bool,
    kind: _CellKind,
    x: Float[Array, "q d"],
    t: Float[Array, " #m"],
    c: Complex[Array, "m n"],
) -> Complex[Array, "m q"]:
    """The m functions with the orthonormal coordinates `c`, at the points x of one kind of cell."""
    x = x * kind.stretch
    parts = factors.prepared(basis, kind.prepared, split)
    if len(parts) == 1:
        factor, own, _ = parts[0]
        return factor.linear_combinations(x, t, own, c @ kind.transforms[0].T if kind.transforms else c)
    # Each factor is transformed on its own. A product of the transforms would multiply their round-off.
    tables = [tabulate(f, x[:, axes], t, own) @ m for (f, own, axes), m in zip(parts, kind.transforms)]
    tensor = unfold(c, tuple(len(m) for m in kind.transforms), factors.cut(basis, split))
    values = tables[0] @ tensor.reshape(*tensor.shape[:2], -1)
    for table in tables[1:]:
        values = (table[..., None] * values.reshape(*values.shape[:2], table.shape[-1], -1)).sum(2)
    return values[..., 0]


@program("split", "derivative")
def _evaluate_tiles(
    basis: Held,
    kinds: _CellKind,
    x: Float[Array, "tiles q d"],
    t: Float[Array, "tiles #m"],
    c: Complex[Array, "tiles m n"],
    *,
    split: bool,
    derivative: str | None,
) -> Complex[Array, "tiles m q components"]:
    def on_tile(
        kind: _CellKind, x: Float[Array, "q d"], t: Float[Array, " #m"], c: Complex[Array, "m n"]
    ) -> Complex[Array, "m q components"]:
        psi = partial(_combinations, basis.value, split, kind, c=c)
        if derivative is None:
            return psi(x, t)[..., None]
        if derivative == "energy":
            if isinstance(kind.prepared, WeakCell):
                applied = replaced(kind, prepared=kind.prepared.times_hamiltonian())
                h_psi = _combinations(basis.value, split, applied, x, t, c)
                return jnp.stack([psi(x, t), h_psi], -1)
            value, rate = jax.jvp(partial(psi, x), (t,), (jnp.ones_like(t),))
            return jnp.stack([value, 1j * rate], -1)
        if isinstance(kind.prepared, WeakCell) and (parts := kind.prepared.fluxes()) is not None:
            along = [
                _combinations(basis.value, split, replaced(kind, prepared=part), x, t, c) for part in parts
            ]
            return jnp.stack([psi(x, t), *(conormal(kind.a, slope) for slope in along)], -1)
        value, linear = jax.linearize(partial(psi, t=t), x)
        directions = np.eye(x.shape[1], dtype=x.dtype)
        slopes = jax.vmap(lambda e: linear(jnp.broadcast_to(e, x.shape)), 0, 2)(directions)
        return jnp.concatenate([value[..., None], conormal(kind.a, slopes)], -1)

    return jax.vmap(on_tile)(kinds, x, t, c)


@program("split", "n")
def _integrate_tiles(
    basis: Held,
    kinds: _CellKind,
    x: Float[Array, "tiles q d"],
    t: Float[Array, "tiles 1"],
    values: Complex[Array, "tiles q"],
    *,
    split: bool,
    n: int,
) -> Complex[Array, "tiles n"]:
    def on_tile(
        kind: _CellKind, x: Float[Array, "q d"], t: Float[Array, " 1"], values: Complex[Array, " q"]
    ) -> Complex[Array, " n"]:
        zeros = jnp.zeros((1, n), jnp.result_type(*kind.transforms, complex))
        psi, transposed = jax.vjp(partial(_combinations, basis.value, split, kind, x, t), zeros)
        return transposed(values.conj()[None].astype(psi.dtype))[0][0].conj()

    return jax.vmap(on_tile)(kinds, x, t, values)
