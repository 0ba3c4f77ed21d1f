"""Samples of the orthonormalised basis on a slab's ends and sides, and the integrals of their products."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..._aliases import Scalar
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
# To size those batches, a basis is taken to hold about this many intermediate values, such as the terms of a
# series, for each value that it returns.
_INTERMEDIATES = 12
BOTTOM = 0
TOP = 1

_SideClasses = Int[AnyArray, " pairs"]
_FormMatrices = Complex[AnyArray, "classes points 2 2"]


class Samples:
    """The samples of a basis on one slab. Each list has an entry for each factor of the basis.

    Attributes:
        prepared: What `basis.prepare` made of each kind of cell.
        volumes: The functions (kinds, times, q, n) within the cells. The times are the slab's bottom and top.
            A split basis also has the Gauss times after these, since on a face normal to one axis the factors
            of the other axes are integrated over their whole interval.
        traces: u and q (sides, times, 2, q, n) on the factor's own group of faces.
        transforms, shortfalls: See `orthonormalise`.
    """

    def __init__(
        self, layout: Layout, basis: Basis, inputs: "Inputs", duration: Scalar, time_points: int, raw: bool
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

            active = inputs.active[group.axis]
            if raw or isinstance(own, Embedded):
                # Embedded polynomials are orthonormal already, so they are only masked.
                kept = jnp.ones_like(volume[:, 0, 0]) * (1 if active is None else active)
                transform, shortfall = (jax.vmap(jnp.diag)(part) for part in (kept, 1 - kept))
                self.volumes.append(volume * kept[:, None, None])
                self.traces.append(trace * take(kept, group.kinds)[:, None, None, None])
            else:
                rows = self._weighted_as_in_the_norm(group, volume[:, :2], trace)
                transform, shortfall = orthonormalise(rows, active, isinstance(factor, Modes))
                self.volumes.append(_transformed(volume, transform))
                self.traces.append(_transformed(trace, take(transform, group.kinds)))
            self.transforms.append(transform)
            self.shortfalls.append(shortfall)

    def _weighted_as_in_the_norm(
        self, group: Group, ends: Complex[Array, "kinds 2 q n"], trace: Complex[Array, "sides t 2 q n"]
    ) -> Complex[Array, "kinds rows n"]:
        """For each kind of cell, samples whose sum of squares is a cell's share of the DG norm, roughly.

        The rows are u at the bottom and the top, and α^½ u and β^½ q on the sides, times the roots of the
        weights.
        """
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
        """The functions' u and q, for each class of the group's sides."""
        others = [take(v[:, 2:], group.kinds) for j, v in enumerate(self.volumes) if j != group.axis]
        return Table(self.traces[group.axis], tuple(others), group.axis, self.cut)

    def _volume_products(self, j: int, test: slice, trial: slice) -> Complex[Array, "kinds t n n"]:
        """∫ u s̄ of factor j over each kind of cell, at the times that the slices pick for s and for u."""
        volume = self.volumes[j]
        return _gram(volume[:, test], volume[:, trial] * self.inputs.rules[j].weights[:, None, :, None])

    def on_cells(self, test: int, trial: int) -> Blocks:
        """∫ u s̄ over each kind of cell, with s at the end `test` of the slab and u at the end `trial`."""
        ends = slice(test, test + 1), slice(trial, trial + 1)
        return Blocks(tuple(self._volume_products(j, *ends) for j in range(len(self.volumes))), self.cut)

    def ridge(self) -> Blocks:
        """The shortfall of the orthonormalisation on each kind of cell.

        For a split basis it is a sum of Kronecker products, each of one factor's shortfall with identities.
        """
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
        (active,) = self.inputs.active
        assert active is not None
        return Blocks(((own * active[:, None] * active[:, :, None])[:, None],), None)

    def on_faces(
        self,
        group: Group,
        diagonal: Int[AnyArray, " diagonals"],
        own: list[_FormMatrices],
        neighbour: _FormMatrices | None,
    ) -> tuple[Blocks, Blocks | None]:
        """∫ (s̄, q̄ₛ) M (u, q) over the group's faces and the slab.

        Args:
            diagonal: The kind of each diagonal block.
            own: M for u on the side of s, for each of `group.faces`.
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

        # The other factors of a split basis run along the face, and are integrated over the cell's width.
        others = [j for j in range(len(self.volumes)) if j != group.axis]
        in_time = slice(2, None)
        on_own = [take(self._volume_products(j, in_time, in_time), diagonal) for j in others]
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

    def _side_products(
        self, group: Group, test: _SideClasses, trial: _SideClasses, matrices: _FormMatrices
    ) -> Complex[Array, "pairs t n n"]:
        """The face integrals of the group's own factor, for pairs of a `test` and a `trial` class of sides.

        With one factor they are summed over the Gauss times. With several, each time is kept apart, as one
        term of a sum of Kronecker products.
        """
        traces = self.traces[group.axis]
        weights = self.time_weights[:, None] * self.inputs.sides[group.axis].rule.weights[:, None]

        def products(
            test: _SideClasses, trial: _SideClasses, m: _FormMatrices
        ) -> Complex[Array, "pairs t n n"]:
            u = take(traces, trial)
            m = m.transpose(0, 2, 3, 1)[:, None, ..., None]
            # M (u, q), times the weights.
            mixed = m[:, :, :, 0] * u[:, :, :1] + m[:, :, :, 1] * u[:, :, 1:]
            mixed = mixed * take(weights, test)[:, :, None, :, None]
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

    def at(
        cell: Prepared,
        t: Float[Array, ""],
        x: Inexact[Array, " d"],
        normal: Float[Array, " d"] | None,
        a: Float[Array, ""] | None,
    ) -> Complex[Array, "c n"]:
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
    per_cell = max(len(times), _INTERMEDIATES) * x.shape[1] * size(basis, x.shape[2])
    return in_blocks(over_cells, (cells, x, normals, a), max(1, _BATCH // per_cell))


def _transformed(
    samples: Complex[Array, "k *points n"], transform: Complex[Array, "k n n"]
) -> Complex[Array, "k *points n"]:
    return (samples.reshape(len(samples), -1, samples.shape[-1]) @ transform).reshape(samples.shape)


def _gram(test: Complex[Array, "k t q n"], trial: Complex[Array, "k t q n"]) -> Complex[Array, "k t n n"]:
    """Σ_q conj(test) trial, at each time; `trial` carries the weights."""
    return test.conj().mT @ trial
