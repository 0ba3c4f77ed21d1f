"""The discrete space of a run: what turns coefficients into values, at any points."""

from functools import partial
from math import prod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import NDArray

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
from ..basis import Cell
from ..basis.full_space import FullPolynomialSpace, WeakCell
from ..basis.protocol import tabulate, without_masks
from ..linalg import Tiling
from ..problem.boundary import conormal
from .sharing import Classes, factors
from .sharing.tables import unfold

# The cost of evaluating the basis at some points, in combinations of those values.
_OVERHEAD = 16
_TILE_SIZES = 1, 8, 64
# One batch of tiles holds about so many numbers: within a program, and else for a large and a small job.
_TRACED_BATCH = 2**22
_BATCH = 2**19
_QUICK_BATCH = 2**16
# Up to so many values of functions, a program that compiles quickly is also the first to finish.
_QUICK = 5e7


class _Kind(eqx.Module):
    """All that is known of one kind of cell, for one length of slab."""

    prepared: Any
    transforms: tuple[Complex[Array, "n n"], ...]
    a: Float[Array, ""]
    stretch: Array


class Space(eqx.Module):
    """A basis on each kind of cell, in orthonormal coordinates.

    Attributes:
        cells: What the basis was told of each kind, but for the slab's length.
        prepared: What it made of that, with first axes for the lengths of slab and the kinds.
        transforms: Likewise for each factor of the basis, from orthonormal coordinates to its own. There
            are none if the cells are `FullPolynomialSpace`.
        classes: Each cell's kind.
    """

    basis: Held
    cells: Cell
    prepared: Any
    transforms: tuple[Complex[Array, "lengths kinds n n"], ...]
    classes: Classes = eqx.field(static=True)
    split: bool = eqx.field(static=True)

    def evaluate(
        self,
        offsets: AnyArray,
        patches: NDArray,
        cells: AnyArray,
        lengths: AnyArray,
        times: AnyArray,
        coefficients: AnyArray,
        derivative: str | None = None,
    ) -> AnyArray:
        """Some functions of the space, each on one cell: (items, q, components).

        Args:
            offsets: Patches of points (patches, q, d), from a cell's centre.
            patches: Each item's patch. Items that share one must be on cells of one kind.
            cells: Each item's cell.
            lengths: Each item's length of slab, by its number; or one for all.
            times: Likewise the time from the middle of the slab.
            coefficients: (items, n).
            derivative: The components are ψ alone, or with a∇ψ ("space"), or with Hψ/ħ ("energy"). Of
                `FullPolynomialSpace` cells that is only the kinetic part.
        """
        traced = compiling() or is_traced((self, offsets, cells, lengths, times, coefficients))
        alike = patches
        if np.ndim(lengths):
            alike = np.arange(len(patches)) if is_traced(lengths) else classify(patches, lengths)[0]
        tiling = Tiling.of(alike, _OVERHEAD, None if traced else _TILE_SIZES)
        members = tiling.members
        first = members[:, 0]
        tiles = (
            take(lengths, first) if np.ndim(lengths) else namespace(lengths).full(len(first), lengths),
            take(self.classes.of, take(cells, first)),
            take(offsets, patches[first]),
            take(times, members) if np.ndim(times) else namespace(times).full((len(first), 1), times),
            take(coefficients, members),
        )
        values = self._over_tiles(_on_tiles, tiles, members.shape[1], derivative=derivative)
        return tiling.untile(values)

    def integrate(
        self, offsets: AnyArray, cells: NDArray, length: int, time: AnyArray, values: AnyArray
    ) -> AnyArray:
        """Σ values · conj(s) over each patch of points (patches, q, d), for every function s on its cell."""
        each = np.ones((len(cells), 1))
        tiles = np.full(len(cells), length), self.classes.of[cells], offsets, time * each, values
        return self._over_tiles(_against_tiles, tiles, 1, n=self.width)

    @property
    def width(self) -> int:
        """How many of a cell's coefficients ψ is linear in."""
        if isinstance(self.prepared, FullPolynomialSpace):
            return self.prepared.terms
        return factors.size(self.basis.value, tuple(m.shape[-1] for m in self.transforms), self.split)

    @property
    def functions(self) -> int:
        """The unknowns of a cell in a slab's matrix."""
        return self.prepared.functions if isinstance(self.prepared, FullPolynomialSpace) else self.width

    def _over_tiles(self, function: Any, tiles: tuple, members: int, **static: object) -> AnyArray:
        """Map a program over tiles, which start with their length, their kind and their points."""
        functions = prod(m.shape[-1] for m in self.transforms) if self.transforms else self.functions
        values = tiles[2].shape[1] * members * functions
        per_tile = values + sum(prod(leaf.shape[2:]) for leaf in jax.tree.leaves(self._arrays))
        if compiling() or is_traced((self, tiles)):
            return _traced(self, tiles, function, max(1, _TRACED_BATCH // per_tile), tuple(static.items()))
        quick = per_tile * len(tiles[0]) < _QUICK
        size = SizeRounding(1)((_QUICK_BATCH if quick else _BATCH) // per_tile)
        return in_blocks(partial(self._on_block, function, dict(static, quick=quick)), tiles, size, fill=True)

    def of_length(self, length: AnyArray) -> "Space":
        """For only one length of slab, by its number."""
        if len(jax.tree.leaves(self._arrays)[-1]) == 1:
            return self
        prepared, transforms = jax.tree.map(lambda a: take(a, length)[None], self._arrays)
        return replaced(self, prepared=prepared, transforms=transforms)

    @property
    def _arrays(self) -> tuple:
        return self.prepared, self.transforms

    def _on_block(
        self, function: Any, static: dict, lengths: AnyArray, kinds: AnyArray, *rest: AnyArray
    ) -> Array:
        prepared, transforms = jax.tree.map(
            lambda a: namespace(a, lengths, kinds).asarray(a)[lengths, kinds], self._arrays
        )
        known = _Kind(prepared, transforms, take(self.cells.a, kinds), take(self.cells.stretch, kinds))
        return function(Held(without_masks(self.basis.value)), known, *rest, split=self.split, **static)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _traced(space: Space, tiles: tuple, function: Any, size: int, static: tuple) -> Array:
    return in_blocks(partial(space._on_block, function, dict(static)), tiles, size)


def _combined(
    basis: Any,
    split: bool,
    kind: _Kind,
    x: Float[Array, "q d"],
    t: Float[Array, " #m"],
    c: Complex[Array, "m n"],
) -> Complex[Array, "m q"]:
    """m functions on one kind of cell."""
    x = x * kind.stretch
    parts = factors.prepared(basis, kind.prepared, split)
    if len(parts) == 1:
        factor, own, _ = parts[0]
        return factor.linear_combinations(x, t, own, c @ kind.transforms[0].T if kind.transforms else c)
    # Each factor is transformed apart: the transforms' round-off must not multiply.
    tables = [tabulate(f, x[:, axes], t, own) @ m for (f, own, axes), m in zip(parts, kind.transforms)]
    tensor = unfold(c, tuple(len(m) for m in kind.transforms), basis.cut)
    values = tables[0] @ tensor.reshape(*tensor.shape[:2], -1)
    for table in tables[1:]:
        values = (table[..., None] * values.reshape(*values.shape[:2], table.shape[-1], -1)).sum(2)
    return values[..., 0]


@program("split", "derivative")
def _on_tiles(
    basis: Held, kinds: _Kind, x: Array, t: Array, c: Array, *, split: bool, derivative: str | None
) -> Complex[Array, "tiles m q components"]:
    def on_tile(kind: _Kind, x: Array, t: Array, c: Array) -> Array:
        psi = partial(_combined, basis.value, split, kind, c=c)
        if derivative is None:
            return psi(x, t)[..., None]
        if derivative == "energy":
            if isinstance(kind.prepared, WeakCell):
                applied = replaced(kind, prepared=kind.prepared.times_hamiltonian())
                h_psi = _combined(basis.value, split, applied, x, t, c)
                return jnp.stack([psi(x, t), h_psi], -1)
            value, rate = jax.jvp(partial(psi, x), (t,), (jnp.ones_like(t),))
            return jnp.stack([value, 1j * rate], -1)
        if isinstance(kind.prepared, WeakCell) and (parts := kind.prepared.fluxes()) is not None:
            along = [_combined(basis.value, split, replaced(kind, prepared=part), x, t, c) for part in parts]
            return jnp.stack([psi(x, t), *(conormal(kind.a, slope) for slope in along)], -1)
        value, linear = jax.linearize(partial(psi, t=t), x)
        directions = np.eye(x.shape[1], dtype=x.dtype)
        slopes = jax.vmap(lambda e: linear(jnp.broadcast_to(e, x.shape)), 0, 2)(directions)
        return jnp.concatenate([value[..., None], conormal(kind.a, slopes)], -1)

    return jax.vmap(on_tile)(kinds, x, t, c)


@program("split", "n")
def _against_tiles(
    basis: Held, kinds: _Kind, x: Array, t: Array, values: Array, *, split: bool, n: int
) -> Array:
    def on_tile(kind: _Kind, x: Array, t: Array, values: Array) -> Array:
        zeros = jnp.zeros((1, n), jnp.result_type(*kind.transforms, complex))
        psi, transposed = jax.vjp(partial(_combined, basis.value, split, kind, x, t), zeros)
        return transposed(values.conj()[None].astype(psi.dtype))[0][0].conj()

    return jax.vmap(on_tile)(kinds, x, t, values)
