"""The states that the stationary functions return, and how they are built from a Hamiltonian's vectors."""

import os
from functools import partial
from math import prod
from typing import TYPE_CHECKING, Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.typing import ArrayLike

from .._tracing import (
    AnyArray,
    compiling,
    continuous,
    in_blocks,
    is_traced,
    namespace,
    on_host,
    replaced,
    take,
)
from ..basis.legendre import legendre_table
from ..dg.norms import square
from ..linalg.hermitian import eigenvectors, positive_where_first_large
from ..mesh import Mesh
from ..mesh.locate import locate
from ..mesh.quadrature import cell_rule, parts_for
from ..problem import Problem
from ..problem.coefficients import Potential
from ..problem.components import Names, index_of
from ..problem.feed import LeadTerms, Side
from ..problem.labels import Labels
from .coefficients import matrices
from .discretisation import Discretisation, StationarySettings
from .hamiltonian import Hamiltonian

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The approximate number of quadrature points for the adiabatic populations, in 1D, 2D and 3D. It is large
# because the eigenvectors of V may rotate quickly or jump.
_ADIABATIC_POINTS = 2**15, 2**18, 2**18
# In NumPy, a state is evaluated in batches of points that gather about this many coefficients.
_EVALUATION_BATCH = 2**18

Frames = tuple[Float[AnyArray, "cells d"], Float[AnyArray, "cells d d"], Float[AnyArray, "cells n"] | None]
"""The `middle`, `frame` and `gauge` of a `State`, which define the polynomials on each cell."""
S = TypeVar("S", bound="State")


class State(eqx.Module):
    """A stationary state ψ, which can be called at any points, and is zero outside its mesh.

    It can serve as `initial`, or in `overlap`. A state from `eigenstates` or `resonances` has ∫|ψ|² = 1, and
    one from `ground_state` has the probability that was asked for.

    Attributes:
        mesh: The mesh that was chosen.
        degree: The degree of the polynomials on its cells.
        components: The names of the components, or None if ψ is a scalar. `state[j]` and `state["up"]` give
            one of them.
    """

    # On each cell, ψ is a sum of Legendre products of ξ = frame (x − middle), with the `coefficients`. Under
    # a vector potential it is multiplied by exp(iχ), where χ has the Legendre coefficients `gauge`.
    mesh: Mesh = eqx.field(repr=False)
    middle: Float[Array, "cells d"]
    frame: Float[Array, "cells d d"]
    coefficients: Inexact[Array, "cells *components n"]
    degree: int = eqx.field(static=True)
    gauge: Float[Array, "cells n"] | None = eqx.field(repr=False)
    labels: Labels = eqx.field(static=True, repr=False)
    discretisation: Discretisation = eqx.field(static=True, repr=False)
    stored_energy: Inexact[Array, ""] | None = eqx.field(repr=False)
    components: Names | None = eqx.field(static=True, default=None)
    _surfaces: tuple | Float[Array, "cells components"] | None = eqx.field(repr=False, default=None)
    """The matrix V, for the adiabatic populations. A loaded state holds those populations by cell instead."""

    @continuous()
    def __call__(self, *coordinates: ArrayLike) -> Inexact[Array, "..."]:
        """ψ at some points: one array per coordinate, broadcast together. Any components come last."""
        arrays = self.middle, self.frame, self.coefficients, self.gauge
        return values_at(arrays, *located(self.mesh, coordinates), self.degree)

    def __getitem__(self, component: int | str) -> Self:
        """One component, by its number or its name. It keeps the `energy` of the whole state."""
        j = index_of(component, self.components)
        return replaced(self, coefficients=self.coefficients[:, j], components=None, _surfaces=None)

    def probability(self, region: str | None = None) -> Float[Array, ""]:
        """∫|ψ|² of all components together, over the mesh or a named region."""
        return self.populations(region).sum()

    def populations(
        self, region: str | None = None, *, adiabatic: bool = False
    ) -> Float[Array, "*components"]:
        """∫|ψⱼ|² of each component, over the mesh or a named region.

        With `adiabatic`, ψ is first expanded in the eigenvectors of the matrix V at each point, in order of
        rising energy. If V is not Hermitian, its Hermitian part is used.
        """
        by_cell = self.populations_by_cell(adiabatic and self.components is not None)
        if region is not None:
            by_cell = take(by_cell, np.flatnonzero(self.mesh.topology.region(region)))
        return jnp.asarray(by_cell.sum(0))

    def populations_by_cell(self, adiabatic: bool) -> Float[AnyArray, "cells *components"]:
        """The `populations` on each cell, with the cells on the first axis."""
        if adiabatic and not isinstance(self._surfaces, tuple):
            return self._surfaces
        topology, dim = self.mesh.topology, self.mesh.dim
        cells, order = np.arange(topology.n_cells), self.degree + 2 + 3 * topology.is_curved
        parts = parts_for(_ADIABATIC_POINTS[dim - 1], len(cells), dim, order) if adiabatic else 1
        points, weights = cell_rule(topology.patches(self.mesh.points), (order,) * dim, parts)
        arrays = self.middle, self.frame, self.coefficients, None
        psi = values_at(arrays, points, cells.repeat(points.shape[1]), self.degree)
        if adiabatic:
            terms = Potential.of(self._surfaces, topology, None).entries
            matrix = matrices({at: entry.at(points, cells) for at, entry in terms.items()}, psi.shape[-1])
            psi = (eigenvectors((matrix + matrix.conj().mT) / 2).conj() * psi[..., None]).sum(-2)
        return jnp.einsum("cq,cq...->c...", weights, square(psi))

    def energy(self) -> Inexact[Array, ""]:
        """The energy per unit of probability. Under a nonlinearity this differs from μ."""
        if self.stored_energy is None:
            raise ValueError(
                "This state's file is older than format 3, and has no energy. Find the state again."
            )
        return jnp.asarray(self.stored_energy)

    @property
    def settings(self) -> StationarySettings:
        """The keyword arguments that repeat the call on this discretisation, also under `jit` and `vmap`."""
        return {"discretisation": self.discretisation}

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Any:
        """Draw it, and return the axes. See `trefftz_jax.plot.plot_state`."""
        from ..plot import plot_state

        return plot_state(self, ax, **options)

    def save(self, path: str | os.PathLike) -> None:
        """Write it to a file, for `trefftz_jax.load`."""
        from ..io import save

        save(self, path)


class ScatteringState(State):
    """A state from `scattering`, whose incoming wave has the amplitude 1.

    If it is used as `initial`, its lead goes on feeding that wave into the run.
    """

    flux: Inexact[Array, "cells d *components n"] = eqx.field(repr=False, kw_only=True)
    """The coefficients of the flux q, which is (ħ/2m)∇ψ without fields. The current is 2 Im ψ̄q."""
    # These three fields complete the protocol `SteadyState`, which a run needs in order to go on feeding it.
    frequency: Float[Array, ""] = eqx.field(repr=False, kw_only=True)
    open_sides: tuple[Side, ...] = eqx.field(static=True, repr=False, kw_only=True)
    leads: LeadTerms = eqx.field(repr=False, kw_only=True)

    def with_flux(self, points: Float[AnyArray, "... d"]) -> Complex[AnyArray, "..."]:
        """ψ and then the flux along each axis, (…, 1 + d, *components), at points (…, d)."""
        both = namespace(self.flux).concatenate([self.coefficients[:, None], self.flux], axis=1)
        cells = locate(self.mesh, points.reshape(-1, self.mesh.dim))
        return on_host(values_at((self.middle, self.frame, both, self.gauge), points, cells, self.degree))

    @continuous()
    def current(self, *coordinates: ArrayLike) -> Float[Array, "..."]:
        """The probability current at some points, summed over the components.

        In 2D the last axis holds its x and y parts. In 1D there is no such axis.
        """
        values = self.with_flux(_stacked(self.mesh, coordinates))
        values = values[..., None] if self.components is None else values
        current = 2 * (values[..., :1, :].conj() * values[..., 1:, :]).imag.sum(-1)
        return jnp.asarray(current[..., 0] if self.mesh.dim == 1 else current)

    def __getitem__(self, component: int | str) -> Self:
        """One component, by its number or its name."""
        j = index_of(component, self.components)
        own = np.s_[j : j + 1]
        leads = self.leads._replace(potential=self.leads.potential[:, own, own], mass=self.leads.mass[:, own])
        return replaced(super().__getitem__(j), flux=self.flux[:, :, j], leads=leads)


def located(
    mesh: Mesh, coordinates: tuple[ArrayLike, ...]
) -> tuple[Float[AnyArray, "... d"], Int[AnyArray, " points"]]:
    """Broadcast arrays of coordinates into points, and find their cells as a flat array."""
    x = _stacked(mesh, coordinates)
    return x, locate(mesh, x.reshape(-1, mesh.dim))


def _stacked(mesh: Mesh, coordinates: tuple[ArrayLike, ...]) -> Float[AnyArray, "... d"]:
    if len(coordinates) != mesh.dim:
        raise TypeError(f"This state takes {mesh.dim} coordinate(s), not {len(coordinates)}.")
    xp = jnp if compiling() or is_traced((mesh, coordinates)) else np
    return xp.stack(xp.broadcast_arrays(*coordinates), -1) * 1.0


def values_at(
    arrays: tuple, x: Float[AnyArray, "... d"], cells: Int[AnyArray, " points"], degree: int
) -> Inexact[Array, "..."]:
    """A state's values at `located` points. `arrays` are its `middle`, `frame`, `coefficients` and `gauge`.

    Concrete values are computed in NumPy, since JAX would compile again for the mesh of each new state.
    """
    points = x.reshape(-1, x.shape[-1]), cells
    if compiling() or is_traced((arrays, points)):
        values = eqx.filter_jit(_values_at)(arrays, degree, *points)
    else:
        block = max(1, _EVALUATION_BATCH // prod(arrays[2].shape[1:]))
        values = in_blocks(partial(_values_at, on_host(arrays), degree), on_host(points), block)
    return jnp.asarray(values.reshape((*x.shape[:-1], *values.shape[1:])))


def _values_at(
    arrays: tuple, degree: int, x: Float[AnyArray, "points d"], cells: Int[AnyArray, " points"]
) -> Inexact[AnyArray, "points ..."]:
    xp = namespace(arrays, x, cells)
    middle, frame, coefficients, gauge = jax.tree.map(lambda a: a[cells], arrays)
    is_inside = (cells >= 0)[:, None]
    legendre = legendre_table(xp.where(is_inside, xp.einsum("mij,mj->mi", frame, x - middle), 0), degree)
    if gauge is not None:
        legendre = legendre * xp.exp(1j * (legendre * gauge).sum(-1, keepdims=True))
    return xp.einsum("m...n,mn->m...", coefficients, legendre * is_inside)


def frames_of(h: Hamiltonian) -> Frames:
    """The frames of all of a Hamiltonian's cells, with `middle` in the domain's coordinates."""
    return h.domain.centres + h.polynomials.middle, h.polynomials.frame, h.polynomials.gauge


def new_state(
    kind: type[S],
    problem: Problem,
    chosen: Discretisation,
    frames: Frames,
    coefficients: Inexact[AnyArray, "cells ..."],
    energy: Inexact[AnyArray, ""],
    **more: Any,
) -> S:
    """A state of the given class, from its Legendre coefficients. `more` holds the fields of a subclass."""
    middle, frame, gauge = frames
    return kind(
        problem.mesh,
        middle,
        frame,
        coefficients.reshape(len(coefficients), *problem.value_shape, -1),
        chosen.degree,
        gauge,
        problem.labels,
        chosen,
        energy,
        problem.components,
        problem.components and problem.potential,
        **more,
    )


def states_of(
    h: Hamiltonian,
    chosen: Discretisation,
    vectors: Inexact[AnyArray, "unknowns m"],
    energies: Inexact[AnyArray, " energies"],
) -> list[State]:
    """A normalised state for each column of `vectors`, on the cells of the mesh without its layers.

    Each state's phase is fixed so that it is positive at the first point where it is large.
    """
    domain, polynomials = h.domain, h.polynomials
    cells = domain.inside
    count = vectors.shape[1]
    vectors = take(vectors.reshape(len(h.cells), h.components, -1, count), cells)
    offsets = take(h.rule.points, cells)
    values = (polynomials.values(cells, offsets)[:, None] @ vectors).swapaxes(1, 2)
    values = values.reshape(-1, h.components, count)
    points = domain.place(cells, offsets).reshape(len(values), -1)
    xp = namespace(values, points)
    values = values[xp.lexsort(points.T[::-1])].reshape(-1, count)
    norms = xp.sqrt((vectors * vectors.conj()).real.sum((0, 1, 2)))
    coefficients = (
        take(polynomials.transform, cells)[:, None] @ vectors * (positive_where_first_large(values) / norms)
    )

    frames = jax.tree.map(lambda array: take(array, cells), frames_of(h))
    return [
        new_state(State, domain.problem, chosen, frames, coefficients[..., i], energies[i])
        for i in range(count)
    ]


def checked_states(
    h: Hamiltonian,
    chosen: Discretisation,
    frequencies: Inexact[AnyArray, " energies"],
    vectors: Inexact[AnyArray, "unknowns m"],
    tails: Float[AnyArray, "..."],
) -> tuple[Inexact[AnyArray, " energies"], list[State]]:
    """The energies and the `states_of` the vectors, after the check of `Discretisation.checked`."""
    energies = chosen.checked(frequencies * h.domain.problem.hbar, tails)
    # With concrete values, the check of the energies has already given the warning.
    vectors = chosen.checked(vectors, tails) if is_traced(vectors) else vectors
    return energies, states_of(h, chosen, vectors, energies)
