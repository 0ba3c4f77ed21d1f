"""The time-like faces of a slab: their blocks, their loads, and the jumps and currents on them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._host import namespace, take
from ..boundary import Penalty, Robin, Term, interior_terms
from .domain import Domain
from .plan import Group, Part
from .space import tested
from .tables import Table, gram

# Pairs of sides are multiplied in batches of this many samples, to bound the memory.
_BATCH = 2**21


class Sides(NamedTuple):
    """The traces (u, q) of a group's classes of sides, and the rule that they are sampled on.

    `weights` has an entry for each factor of `table`; `offsets` and `area` belong to their product.
    """

    table: Table
    weights: list[Float[Array, "k q"]]
    offsets: Float[Array, "k q d"]
    area: Float[Array, "k q"]


def square(z: Array) -> Array:
    """|z|², with a derivative at 0."""
    return z.real**2 + z.imag**2


def terms_of(domain: Domain, part: Part, penalty: Penalty) -> tuple[Term, ...]:
    """The defects on each class of a part."""
    terms = interior_terms(penalty) if part.label < 0 else (domain.condition(part.label).term(penalty),)
    xp = namespace(terms)
    return tuple(Term(*(xp.broadcast_to(v, penalty.a.shape) for v in term)) for term in terms)


def _mix(terms: tuple[Term, ...]) -> Complex[Array, "classes 2 2"]:
    """The form on a cell's own traces: (s, qₛ)ᴴ mix (u, q)."""
    xp = namespace(terms)
    return sum(
        xp.stack([t.t_u, t.t_q], -1)[:, :, None] * xp.stack([t.c_u, t.c_q], -1)[:, None] for t in terms
    )


def products(
    group: Group, sides: Sides, terms: list[tuple[Term, ...]], time_weights: Float[Array, " t"]
) -> tuple[Array, list[Array] | None]:
    """The form on each class of faces, as factors for `kron_sum`.

    Returns the leading factor of each side with itself, in the order of `group.own_side`; and all
    factors of each interior side with its neighbour.
    """
    xp, table = namespace(terms), sides.table
    mixes = [xp.repeat(_mix(t), part.sides.shape[1], 0) for part, t in zip(group.parts, terms)]
    test = trial = group.own_side
    n_own = len(test)
    if group.parts[0].label < 0:
        # The jumps are u − u' and, as each side has its own normal, q + q'.
        mixes.append(mixes[0] * np.array([-1, 1]))
        inner = test[: len(mixes[0])]
        test, trial = np.append(test, inner), np.append(trial, inner.reshape(-1, 2)[:, ::-1])
    lead, weights = table.lead, jnp.asarray(sides.weights[0])

    def product(pair: tuple[Array, Array, Array]) -> Array:
        i, j, mix = pair
        mixed = mix[:, 0, None, None] * lead[j][:, :1] + mix[:, 1, None, None] * lead[j][:, 1:]
        mixed = mixed * (time_weights[:, None] * weights[i])[:, None, :, None]
        shape = len(mixed) if table.others else 1, -1, lead.shape[-1]
        return gram(lead[i].reshape(shape), mixed.reshape(shape))

    pairs, batch = (test, trial, xp.concatenate(mixes)), max(1, _BATCH // lead[0].size)
    leading = (
        jax.vmap(product)(pairs) if len(test) <= batch else jax.lax.map(product, pairs, batch_size=batch)
    )
    if len(test) == n_own:
        return leading, None
    across = [
        gram(take(other, test[n_own:]), take(other * w[:, None, :, None], trial[n_own:]))
        for other, w in zip(table.others, sides.weights[1:])
    ]
    return leading[:n_own], [*across[: group.axis], leading[n_own:], *across[group.axis :]]


class Faces(NamedTuple):
    """What the march needs of a group: its traces per tile, and for each part its terms and rule."""

    table: Table
    terms: list[tuple[Term, ...]]
    area: list[Float[Array, "classes q"]]
    offsets: list[Float[Array, "classes q d"] | None]
    sources: list[Table | None]

    @classmethod
    def of(cls, domain: Domain, group: Group, sides: Sides, terms: list[tuple[Term, ...]]) -> "Faces":
        areas, offsets, sources = [], [], []
        for part, (term, *_) in zip(group.parts, terms):
            own = group.classes.of[part.sides[part.classes.first, 0]]
            areas.append(take(sides.area, own))
            driven = part.label >= 0 and domain.condition(part.label).g is not None
            offsets.append(take(sides.offsets, own) if driven else None)
            sources.append(
                _source(sides.table.pick(own), term).pick(part.classes.tiling.classes) if driven else None
            )
        return cls(sides.table.pick(group.classes.tiling.classes), terms, areas, offsets, sources)

    def data(self, domain: Domain, group: Group, times: Float[Array, "m t"]) -> list[Array | None]:
        """The boundary data of each part at m slabs' time points: (faces, m, t, q)."""

        def of_part(part: Part, offsets: Array) -> Array:
            points = domain.place(group.cell[part.sides[:, 0]], offsets, part.classes.of)
            values = domain.condition(part.label).g.at(points[:, None, None], times[..., None])
            return values.astype(self.table.lead.dtype)

        return [None if x is None else of_part(part, x) for part, x in zip(group.parts, self.offsets)]

    def add_loads(self, group: Group, data: list[Array | None], time_weights: Array, loads: Array) -> Array:
        """Add the data's share of the right-hand sides, (cells, m, n)."""
        for part, g, area, source in zip(group.parts, data, self.area, self.sources):
            if source is not None:
                weighted = g * _weights(area, part.classes.of, time_weights)
                load = tested(source, part.classes, weighted[:, :, :, None])
                loads = loads.at[group.cell[part.sides[:, 0]]].add(load)
        return loads

    def measure(
        self, domain: Domain, group: Group, coefficients: Array, data: list[Array | None], time_weights: Array
    ) -> tuple[list[Float[Array, "faces m"]], Float[Array, "names m"]]:
        """Each part's share of residual², and the outflow through each named boundary, in m slabs."""
        tiling = group.classes.tiling
        x = take(coefficients, group.cell[tiling.members])
        traces = self.table.apply(x.reshape(len(x), -1, x.shape[-1]))
        traces = traces.reshape(-1, x.shape[2], *traces.shape[2:])
        losses, outflow = [], jnp.zeros((len(domain.topology.boundaries), x.shape[2]), time_weights.dtype)
        for part, terms, area, g in zip(group.parts, self.terms, self.area, data):

            def defects(faces: Any, part: Part = part, terms: tuple = terms, g: Any = g) -> tuple:
                local = [
                    jax.tree.map(lambda v: take(v, part.classes.of[faces])[:, None, None, None], t)
                    for t in terms
                ]
                own, *other = (take(traces, tiling.slots[side]) for side in part.sides[faces].T)
                u, q = own[..., 0, :], own[..., 1, :]
                if other:
                    return u, q, local, [u - other[0][..., 0, :], q + other[0][..., 1, :]]
                r = local[0].c_u * u + local[0].c_q * q
                return u, q, local, [r if g is None else r - local[0].c_g * take(g, faces)]

            _, _, local, r = defects(np.arange(len(part.faces)))
            density = sum(term.weight * square(defect) for term, defect in zip(local, r))
            losses.append((density * _weights(area, part.classes.of, time_weights)).sum((2, 3)))
            closed = part.label >= 0 and g is None and not isinstance(domain.condition(part.label), Robin)
            if part.gates.size and not closed:
                # The current of the numerical fluxes û and q̂ is the one that the scheme conserves.
                u, q, local, r = defects(part.gates)
                for term, defect in zip(local, r):
                    u, q = u - term.t_q * defect, q + term.t_u * defect
                current = 2 * (u.conj() * q).imag * _weights(area, part.classes.of[part.gates], time_weights)
                outflow += part.signs.astype(outflow.dtype) @ current.sum((2, 3))
        return losses, outflow


def _weights(area: Array, classes: np.ndarray, time_weights: Array) -> Float[Array, "faces 1 t q"]:
    return take(area, classes)[:, None, None] * time_weights[:, None]


def _source(table: Table, term: Term) -> Table:
    """The one combination of the traces that the data is tested with."""
    t_u, t_q = (jnp.conj(term.c_g * t)[:, None, None, None, None] for t in (term.t_u, term.t_q))
    return Table(t_u * table.lead[:, :, :1] + t_q * table.lead[:, :, 1:], table.others, table.axis, table.cut)
