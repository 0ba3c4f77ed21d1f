"""The basis on the ends and the sides of one slab, orthonormalised; and the integrals of its products."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..._tracing import AnyArray, in_blocks, listed, namespace, take
from ...basis import Basis, Modes, Polynomials
from ...basis.conditioning import orthonormalise
from ...basis.embedded import Embedded
from ...basis.protocol import Prepared, size
from ...mesh.quadrature import gauss
from ...problem.boundary import conormal
from . import factors
from .layout import Group, Layout
from .tables import Blocks, Table

if TYPE_CHECKING:
    from ..inputs import Inputs

# Classes are sampled and multiplied in batches of about this many numbers, to bound the memory.
_BATCH = 2**21
# A basis may hold about so many intermediate values for each one that it gives, such as a series' terms.
_SCRATCH = 12
BOTTOM = 0
TOP = 1


class Samples:
    """The lists have an entry for each factor of the basis.

    Attributes:
        prepared: What `basis.prepare` made of each kind of cell.
        volumes: The functions (kinds, times, q, n) on whole cells: at the slab's bottom and top and then,
            as a split basis needs them on the other factors' faces, at the Gauss times.
        traces: u and q (sides, times, 2, q, n) on the factor's own group of faces.
        transforms, shortfalls: See `orthonormalise`.
    """

    def __init__(
        self, layout: Layout, basis: Basis, inputs: "Inputs", duration: AnyArray, time_points: int, raw: bool
    ) -> None:
        """`raw` skips the orthonormalisation, to study conditioning."""
        self.basis = basis
        self.inputs = inputs
        self.cut = factors.cut(basis, layout.split)
        cells = inputs.cells._replace(duration=jnp.full(len(inputs.cells.a), duration))
        self.prepared = jax.vmap(basis.prepare)(cells)
        nodes, weights = gauss(time_points)
        # A copy, since JAX would remember the precision of the cached array across a change of its mode.
        self.time_weights = duration * weights.copy()
        times = duration * (nodes - 0.5)
        volume_times = duration * np.append([-0.5, 0.5], nodes - 0.5 if len(layout.groups) > 1 else [])

        self.volumes, self.traces, self.transforms, self.shortfalls = [], [], [], []
        for group, (factor, own, axes) in zip(
            layout.groups, factors.prepared(basis, self.prepared, layout.split)
        ):
            stretch = cells.stretch[:, None, axes]
            sides = inputs.sides[group.axis]
            volume = _sample(factor, own, inputs.rules[group.axis].points * stretch, volume_times)[:, :, 0]
            of_side, stretch, a = jax.tree.map(
                lambda leaf, g=group: take(leaf, g.kinds), (own, stretch, cells.a)
            )
            trace = _sample(factor, of_side, sides.rule.points * stretch, times, sides.normals, a)

            live: AnyArray = inputs.live[group.axis]
            if raw or isinstance(own, Embedded):
                kept = jnp.ones_like(volume[:, 0, 0]) * (1 if live is None else live)
                transform, shortfall = (jax.vmap(jnp.diag)(part) for part in (kept, 1 - kept))
                self.volumes.append(volume * kept[:, None, None])
                self.traces.append(trace * take(kept, group.kinds)[:, None, None, None])
            else:
                rows = self._weighted_as_in_the_norm(group, volume[:, :2], trace)
                transform, shortfall = orthonormalise(rows, live, isinstance(factor, Modes))
                self.volumes.append(_transformed(volume, transform))
                self.traces.append(_transformed(trace, take(transform, group.kinds)))
            self.transforms.append(transform)
            self.shortfalls.append(shortfall)

    def _weighted_as_in_the_norm(
        self, group: Group, ends: Array, trace: Array
    ) -> Complex[Array, "kinds rows n"]:
        """Each kind's bottom and top, and α^½ u and β^½ q on its sides."""
        sides = self.inputs.sides[group.axis]
        on_cells = self.inputs.rules[group.axis].weights
        on_sides = (
            self.time_weights[:, None, None]
            * (sides.penalties[..., None] * sides.rule.weights[:, None])[:, None]
        )
        ends, on_cells, trace, on_sides = jax.lax.stop_gradient((ends, on_cells, trace, on_sides))
        parts = (
            ends * jnp.sqrt(abs(on_cells))[:, None, :, None],
            listed(trace * jnp.sqrt(on_sides)[..., None], group.sides_of_kind),
        )
        return jnp.concatenate([part.reshape(len(part), -1, part.shape[-1]) for part in parts], axis=1)

    @property
    def ends(self) -> Table:
        """The functions at the slab's `BOTTOM` and `TOP`, for each kind of cell."""
        lead, *others = (volume[:, :2] for volume in self.volumes)
        return Table(lead[:, :, None], tuple(others), 0, self.cut)

    def sides(self, group: Group) -> Table:
        """Their u and q, for each class of the group's sides."""
        others = [take(v[:, 2:], group.kinds) for j, v in enumerate(self.volumes) if j != group.axis]
        return Table(self.traces[group.axis], tuple(others), group.axis, self.cut)

    def _across_cells(self, j: int, test: slice, trial: slice) -> Complex[Array, "kinds t n n"]:
        volume = self.volumes[j]
        return _gram(volume[:, test], volume[:, trial] * self.inputs.rules[j].weights[:, None, :, None])

    def on_cells(self, test: int, trial: int) -> Blocks:
        """∫ u s̄ over each kind of cell, with s at the end `test` of the slab and u at the end `trial`."""
        ends = slice(test, test + 1), slice(trial, trial + 1)
        return Blocks(tuple(self._across_cells(j, *ends) for j in range(len(self.volumes))), self.cut)

    def ridge(self) -> Blocks:
        """What the functions of each kind fall short of being orthonormal by."""
        terms = []
        for j, shortfall in enumerate(self.shortfalls):
            identity = jnp.broadcast_to(np.eye(shortfall.shape[-1]), shortfall.shape)
            terms.append(
                jnp.stack([shortfall if i == j else identity for i in range(len(self.shortfalls))], 1)
            )
        return Blocks(tuple(terms), self.cut)

    def defects(self) -> Blocks | None:
        """∫∫ (iuₜ − Hu/ħ) s̄ over each kind of cell, unless the functions solve the equation."""
        if not isinstance(self.prepared, Embedded):
            return None
        assert isinstance(self.basis, Polynomials)
        own = jax.vmap(Embedded.defects, (0, None))(self.prepared, self.basis.degree)
        (live,) = self.inputs.live
        return Blocks(((own * live[:, None] * live[:, :, None])[:, None],), None)  # type: ignore[index]

    def on_faces(
        self, group: Group, diagonal: AnyArray, own: list[AnyArray], neighbour: AnyArray | None
    ) -> tuple[Blocks, Blocks | None]:
        """∫ (s̄, q̄ₛ) M (u, q) over the group's faces and the slab.

        Args:
            diagonal: The kind of each diagonal block.
            own: M (classes, points, 2, 2) for u on the side of s, for each of `group.faces`.
            neighbour: M for u on the other side from each side of the interior faces, if there are any.

        Returns:
            The sum of the own products for each diagonal block, and two blocks per class of interior faces.
        """
        xp = namespace(group)
        test = trial = xp.concatenate([faces.sides.ravel() for faces in group.faces])
        matrices = [m.repeat(faces.sides.shape[1], 0) for m, faces in zip(own, group.faces)]
        count = len(test)
        if neighbour is not None:
            pairs = group.faces[0].sides
            test = xp.concatenate([test, pairs.ravel()])
            trial = xp.concatenate([trial, pairs[:, ::-1].ravel()])
            matrices.append(neighbour)
        products = self._side_products(group, test, trial, namespace(matrices).concatenate(matrices))

        others = [j for j in range(len(self.volumes)) if j != group.axis]
        in_time = slice(2, None)
        on_own = [take(self._across_cells(j, in_time, in_time), diagonal) for j in others]
        on_own.insert(group.axis, listed(products[:count], group.own_of_diagonal).sum(1))
        if neighbour is None:
            return Blocks(tuple(on_own), self.cut), None
        weights = [self.inputs.side_rules(group)[j].weights[:, None, :, None] for j in others]
        across = [
            _gram(take(other, test[count:]), take(other * w, trial[count:]))
            for other, w in zip(self.sides(group).others, weights)
        ]
        across.insert(group.axis, products[count:])
        return Blocks(tuple(on_own), self.cut), Blocks(tuple(across), self.cut)

    def _side_products(self, group: Group, test: AnyArray, trial: AnyArray, matrices: AnyArray) -> Array:
        """The group's own factor of the products: at each time if there are others, and else summed."""
        traces = self.traces[group.axis]
        weights = self.time_weights[:, None] * self.inputs.sides[group.axis].rule.weights[:, None]

        def products(test: AnyArray, trial: AnyArray, m: AnyArray) -> Array:
            u = take(traces, trial)
            m = m.transpose(0, 2, 3, 1)[:, None, ..., None]
            mixed = (m[:, :, :, 0] * u[:, :, :1] + m[:, :, :, 1] * u[:, :, 1:]) * take(weights, test)[
                :, :, None, :, None
            ]
            shape = len(u), u.shape[1] if len(self.volumes) > 1 else 1, -1, u.shape[-1]
            return _gram(take(traces, test).reshape(shape), mixed.reshape(shape))

        return in_blocks(products, (test, trial, matrices), max(1, _BATCH * len(traces) // traces.size))


def _sample(
    basis: Basis,
    cells: Prepared,
    x: Inexact[Array, "cells q d"],
    times: Float[Array, " t"],
    normals: Float[Array, "cells q d"] | None = None,
    a: Float[Array, " cells"] | None = None,
) -> Complex[Array, "cells t c q n"]:
    """u (c = 1) on prepared cells or, given the normals and a, u and q (c = 2)."""

    def at(cell: Prepared, t: Array, x: Array, normal: Array | None, a: Array | None) -> Array:
        if normal is None:
            return basis.values(x, t, cell)[None] + 0j
        if isinstance(cell, Embedded) and (parts := cell.fluxes()) is not None:
            u = basis.values(x, t, cell)
            slope = sum(along * basis.values(x, t, part) for along, part in zip(normal, parts))
        elif type(basis).gradients is Basis.gradients:
            u, slope = jax.jvp(lambda y: basis.values(y, t, cell), (x,), (normal.astype(x.dtype),))
        else:
            u, slope = basis.values(x, t, cell), basis.gradients(x, t, cell) @ normal
        return jnp.stack([u, conormal(a, slope)]) + 0j

    # Nested `vmap`s keep apart what depends on x alone and on t alone, so each is computed once.
    over_points = jax.vmap(at, (None, None, 0, 0, None), 1)
    over_times = jax.vmap(over_points, (None, 0, None, None, None))
    over_cells = jax.vmap(lambda cell, *rest: over_times(cell, times, *rest))
    per_cell = max(len(times), _SCRATCH) * x.shape[1] * size(basis, x.shape[2])
    return in_blocks(over_cells, (cells, x, normals, a), max(1, _BATCH // per_cell))


def _transformed(samples: Complex[Array, "k *points n"], transform: Complex[Array, "k n n"]) -> Array:
    return (samples.reshape(len(samples), -1, samples.shape[-1]) @ transform).reshape(samples.shape)


def _gram(test: Complex[Array, "k t q n"], trial: Complex[Array, "k t q n"]) -> Complex[Array, "k t n n"]:
    """Σ_q conj(test) trial, at each time; `trial` carries the weights."""
    return test.conj().mT @ trial
