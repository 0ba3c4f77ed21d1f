"""What a march does with an assembled slab besides solving: make its loads, and measure its solution.

Coefficients have the shape (cells, n), or (m, cells, n) for m slabs at once. Samples of ψ and shares of
residual² stay in the tiles of the `Layout`, and so on their device. `Sharing` maps them back to cells.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._tracing import AnyArray, replaced, take
from ..linalg import Sharding
from ..problem.boundary import Term
from . import form, norms
from .form import OnFaces, Trace
from .inputs import FaceData
from .sharing import Layout, factors
from .sharing.layout import Faces, Group
from .sharing.samples import BOTTOM, TOP, Samples
from .sharing.tables import Blocks, Packed, Table

_Samples = Complex[Array, "tiles size q"]
_ForSlabs = Complex[Array, "m cells n"]
# It is a plain 0 if nothing can cross any boundary.
_Outflow = Float[Array, "names m"] | float


class Measures(NamedTuple):
    """What is measured of m consecutive slabs. The last axis of all but `tops` runs over the slabs.

    Attributes:
        tops: ψ at the top of each slab.
        losses: The shares of residual²: at the bottom of each cell, and then on each set of faces.
        outflow: Through each named boundary; 0 if nothing can cross any.
        probability: ∫|ψ|² at the top.
    """

    tops: Complex[Array, "m tiles size q"]
    losses: list[Float[Array, "tiles size m"]]
    outflow: _Outflow
    probability: Float[Array, " m"]


class _FaceSamples(NamedTuple):
    """The samples on one set of faces, for each of its tiles.

    Attributes:
        traces: The functions' u and q from each side.
        tested: The combination of these that boundary data is tested with, if there is such data.
        phases: The Bloch factors, if the problem has a Bloch vector.
    """

    traces: list[Table]
    terms: tuple[Term, ...]
    weights: Float[Array, "tiles 1 1 t q"]
    tested: Table | None
    phases: Complex[Array, "tiles 1 1 1 1"] | None = None

    @classmethod
    def of(cls, samples: Samples, group: Group, faces: Faces, terms: tuple[Term, ...]) -> "_FaceSamples":
        sides = take(faces.sides, faces.tiles).T
        traces = [samples.sides(group).pick(side) for side in sides]
        by_class = terms, samples.inputs.phases[group.axis] if faces.interior else None
        terms, phases = jax.tree.map(lambda a: take(a.reshape(len(a), 1, 1, 1, -1), faces.tiles), by_class)
        area = take(factors.joined(samples.inputs.side_rules(group)).weights, sides[0])
        weights = area[:, None, None, None] * samples.time_weights[:, None]
        if faces.interior or not faces.driven:
            return cls(traces, terms, weights, None, phases)
        lead = traces[0].lead
        # A table has the functions on its last axis, after the points.
        term = Term(*(value.mT for value in terms[0]))
        tested = form.data_test(term, Trace(lead[:, :, :1], lead[:, :, 1:]))
        return cls(traces, terms, weights, replaced(traces[0], lead=tested))

    def measure(
        self,
        faces: Faces,
        c: Complex[Array, "cells m n"],
        g: Complex[Array, "*jumps tiles size m t q"] | None,
        sharding: Sharding,
    ) -> tuple[Float[Array, "tiles size m"], _Outflow]:
        """Each face's share of residual², and the outflow, from the coefficients."""
        sampled = (table.apply(sharding.pick(c, cells)) for table, cells in zip(self.traces, faces.cells))
        own, *other = (Trace(values[..., 0, :], values[..., 1, :]) for values in sampled)
        if self.phases is not None:
            other = [Trace(*(self.phases * part for part in trace)) for trace in other]
        defects = form.jumps(own, *other) if other else form.misfits(self.terms[0], own, g)
        if faces.interior and g is not None:
            defects = [jump - data for jump, data in zip(defects, g)]
        losses = (self.weights * norms.on_faces(self.terms, defects)).sum((3, 4))
        if faces.signs is None:
            return losses, 0.0
        signs = faces.signs.astype(losses.dtype)

        def outflow(
            signs: Float[AnyArray, "names tiles size"], trace: Trace, defects: list[OnFaces]
        ) -> Float[Array, "names m"]:
            return jnp.tensordot(
                signs, (self.weights * form.current(self.terms, trace, defects)).sum((3, 4)), 2
            )

        if not faces.interior or g is None:
            return losses, outflow(signs, own, defects)
        # Only the cell within the domain holds the whole wave, and that is side 1 where the sign is negative.
        from_other = outflow(-signs * (signs < 0), other[0], [-defects[0], defects[1]])
        return losses, outflow(signs * (signs > 0), own, defects) + from_other

    def fed(self, side: int, jumps: Complex[Array, "2 tiles size m t q"]) -> Complex[Array, "tiles size m n"]:
        """The load on the cells of one side, from the data of [u] and of [q] as side 0 sees them."""
        factors = form.tested(self.terms, [(1 - 2 * side) * jumps[0], jumps[1]])
        return self.traces[side].adjoint(jnp.stack([self.weights * own for own in factors], -2))


class Slab(eqx.Module):
    """The samples of the basis on one slab, for each tile of cells and of faces.

    Attributes:
        ends: The functions at the bottom and the top.
        weights: The quadrature weights for `ends`.
        coupling: The matrix from one slab's coefficients to the next one's load.
        faces: The samples on each of `layout.faces`.
    """

    ends: Table
    weights: Float[Array, "tiles 1 q"]
    coupling: Blocks | Packed
    faces: list[_FaceSamples]

    @classmethod
    def of(cls, layout: Layout, samples: Samples, coupling: Blocks) -> "Slab":
        kinds = layout.cells.classes
        terms = [term for group in samples.inputs.terms for term in group]
        faces = [_FaceSamples.of(samples, *pair, term) for pair, term in zip(layout.faces, terms)]
        weights = take(factors.joined(samples.inputs.rules).weights, kinds)[:, None]
        packed = jax.tree.map(lambda matrices: take(matrices, kinds), coupling.packed(layout.cells.size))
        return layout.cells.sharding(cls(samples.ends.pick(kinds), weights, packed, faces))

    def load_from(self, layout: Layout, below: _Samples) -> Complex[Array, "cells n"]:
        """The load from samples of ψ just below the slab."""
        product = self.ends.at_time(BOTTOM).adjoint((self.weights * below)[:, :, None, None])
        return layout.cells.untile(form.upwind(product))

    def feed(self, layout: Layout, below: Complex[Array, "cells n"]) -> Complex[Array, "cells n"]:
        """The load from the coefficients of the slab below, which must have the same length."""
        return layout.cells.untile(self.coupling.apply(layout.cells.tile(below)))

    def with_data(self, layout: Layout, loads: _ForSlabs, data: FaceData) -> _ForSlabs:
        """The `loads` plus the loads from the boundary data."""
        loads = loads.swapaxes(0, 1)
        for (_, faces), own, g in zip(layout.faces, self.faces, data):
            if g is None:
                continue
            if own.tested is not None:
                tested = own.tested.adjoint((g * own.weights)[..., None, :])
                loads = layout.cells.sharding.add(loads, faces.cells[0], tested)
            else:
                for side, cells in enumerate(faces.cells):
                    loads = layout.cells.sharding.add(loads, cells, own.fed(side, g))
        return layout.cells.sharding(loads).swapaxes(0, 1)

    def probability(self, layout: Layout, samples: Complex[Array, "tiles size m q"]) -> Float[Array, " m"]:
        """∫|ψ|² over the problem's own cells, from samples of ψ."""
        return (self.weights[:, None] * layout.counted[..., None, None] * norms.square(samples)).sum(
            (0, 1, 3)
        )

    def measure(self, layout: Layout, solved: _ForSlabs, below: _Samples, data: FaceData) -> Measures:
        """Measure m solved slabs. `below` holds samples of ψ just below the first of them."""
        c = solved.swapaxes(0, 1)
        ends = self.ends.apply(layout.cells.tile(c))
        tops = ends[..., TOP, 0, :]
        jumps = ends[..., BOTTOM, 0, :] - jnp.concatenate([below[:, :, None], tops[:, :, :-1]], axis=2)
        losses = [(self.weights[:, None] * norms.between_slabs(jumps)).sum(-1)]
        outflow: _Outflow = 0.0
        for (_, faces), own, g in zip(layout.faces, self.faces, data):
            loss, flow = own.measure(faces, c, g, layout.cells.sharding)
            losses.append(loss)
            outflow += flow
        return Measures(jnp.moveaxis(tops, 2, 0), losses, outflow, self.probability(layout, tops))

    def loss_shapes(self, layout: Layout) -> list[tuple[int, ...]]:
        """The shapes of `Measures.losses` without their last axis."""
        return [layout.cells.members.shape, *(faces.cells.shape[1:] for _, faces in layout.faces)]
