"""The time-like faces of a slab: their blocks, their loads, and the jumps and currents on them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._host import namespace, replaced, take
from ..boundary import Penalty, Robin, Term, interior_terms
from ..linalg import Spread
from .domain import Domain
from .plan import Group, Part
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
    terms = interior_terms(penalty) if part.label < 0 else (domain.condition(part.label)._term(penalty),)
    xp = namespace(terms)
    return tuple(Term(*(xp.broadcast_to(v, penalty.a.shape) for v in term)) for term in terms)


def _mix(terms: tuple[Term, ...]) -> Any:
    """The form on a cell's own traces: (s, qₛ)ᴴ mix (u, q), with mix of shape (classes, 2, 2)."""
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
    if interior := [mix for part, mix in zip(group.parts, mixes) if part.label < 0]:
        # The jumps are u − u' and, as each side has its own normal, q + q'.
        mixes.append(xp.concatenate(interior) * np.array([-1, 1]))
        inner = test[: len(mixes[-1])]
        test, trial = np.append(test, inner), np.append(trial, inner.reshape(-1, 2)[:, ::-1])
    lead, weights = table.lead, jnp.asarray(sides.weights[0])

    def product(pair: tuple) -> Array:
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
    """What the march needs of one part, for each tile of its faces.

    Attributes:
        tables: The traces of each side.
        weights: The rule in time and space.
        offsets: Its points from the cells' centres, if there is data.
        source: The one combination of the traces that the data is tested with.
    """

    tables: list[Table]
    terms: tuple[Term, ...]
    weights: Float[Array, "tiles t q"]
    offsets: Float[Array, "tiles q d"] | None
    source: Table | None

    @classmethod
    def of(
        cls,
        domain: Domain,
        group: Group,
        part: Part,
        sides: Sides,
        terms: tuple[Term, ...],
        time_weights: Array,
    ) -> "Faces":
        tiles = part.classes.tiling.classes
        kinds = group.classes.of[part.sides[part.classes.first[tiles]]].T
        tables = [sides.table.pick(kind) for kind in kinds]
        terms = jax.tree.map(lambda v: take(v, tiles)[:, None, None, None, None], terms)
        weights = take(sides.area, kinds[0])[:, None] * time_weights[:, None]
        if part.label < 0 or domain.condition(part.label).g is None:
            return cls(tables, terms, weights, None, None)
        (table,), (term,) = tables, terms
        on_u, on_q = jnp.conj(term.c_g * term.t_u), jnp.conj(term.c_g * term.t_q)
        source = replaced(table, lead=on_u * table.lead[:, :, :1] + on_q * table.lead[:, :, 1:])
        return cls(tables, terms, weights, take(sides.offsets, kinds[0]), source)

    def data(
        self, domain: Domain, part: Part, times: Float[Array, "m t"]
    ) -> Complex[Array, "tiles size m t q"] | None:
        """The boundary data in m slabs."""
        if self.offsets is None:
            return None
        points = domain.place(part.cells[part.classes.tiling.members, 0], self.offsets[:, None])
        values = domain.condition(part.label).g.at(points[:, :, None, None], times[..., None])
        return values.astype(self.tables[0].lead.dtype)

    def add_loads(self, part: Part, g: Array | None, loads: Complex[Array, "cells m n"]) -> Array:
        """Add the data's share of the right-hand sides."""
        if self.source is None or g is None:
            return loads
        load = self.source.adjoint((g * self.weights[:, None, None])[..., None, :])
        return loads.at[part.cells[:, 0]].add(part.classes.tiling.untile(load))

    def measure(
        self,
        domain: Domain,
        part: Part,
        coefficients: Complex[Array, "cells m n"],
        g: Array | None,
        spread: Spread,
    ) -> tuple[Float[Array, "tiles size m"], Any]:
        """Each face's share of residual², and the outflow (names, m) through each named boundary."""
        tiling, weights = part.classes.tiling, self.weights[:, None, None]
        own, *other = (
            table.apply(spread(take(coefficients, cells[tiling.members])))
            for table, cells in zip(self.tables, part.cells.T)
        )
        u, q = own[..., 0, :], own[..., 1, :]
        if other:
            defects = [u - other[0][..., 0, :], q + other[0][..., 1, :]]
        else:
            (term,) = self.terms
            defects = [term.c_u * u + term.c_q * q - (0 if g is None else term.c_g * g)]
        loss = (weights * sum(term.weight * square(r) for term, r in zip(self.terms, defects))).sum((3, 4))
        closed = not other and g is None and not isinstance(domain.condition(part.label), Robin)
        if closed or not part.signs.any():
            return loss, 0.0
        # The current of the numerical fluxes û and q̂ is the one that the scheme conserves.
        for term, r in zip(self.terms, defects):
            u, q = u - term.t_q * r, q + term.t_u * r
        current = 2 * (weights * (u.conj() * q).imag).sum((3, 4))
        return loss, jnp.tensordot(
            (part.signs[:, tiling.members] * tiling.real).astype(loss.dtype), current, 2
        )
