"""A stationary state, as a function of the coordinates."""

import os
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._tracing import AnyArray, compiling, is_traced, namespace, take
from ..basis.legendre import legendre_products
from ..mesh import Mesh
from ..mesh.locate import locate
from ..problem.labels import Labels
from ..problem.switching import continuous
from .discretisation import Discretisation
from .hamiltonian import Hamiltonian


class State(eqx.Module):
    """A function of the coordinates that is zero outside its mesh. It can serve as `initial` or in `overlap`.

    One from `eigenstates` or `resonances` has ∫|ψ|² = 1, and one from `ground_state` the given probability.
    """

    # On each cell ψ has `coefficients` of the Legendre products of frame (x − middle), and perhaps a phase
    # with the coefficients `gauge`.
    mesh: Mesh = eqx.field(repr=False)
    middle: Float[Array, "cells d"]
    frame: Float[Array, "cells d d"]
    coefficients: Inexact[Array, "cells n"]
    degree: int = eqx.field(static=True)
    gauge: Float[Array, "cells n"] | None = eqx.field(repr=False)
    labels: Labels = eqx.field(static=True, repr=False)
    _discretisation: Discretisation = eqx.field(static=True, repr=False)
    _energy: Inexact[Array, ""] | None = eqx.field(repr=False)

    @continuous()
    def __call__(self, *coordinates: Any) -> Array:
        """ψ at some points: one array per coordinate, broadcast together."""
        xp = jnp if compiling() or is_traced((self, coordinates)) else np
        x = xp.stack(xp.broadcast_arrays(*coordinates), -1) * 1.0
        if x.shape[-1] != self.mesh.dim:
            raise TypeError(f"This state takes {self.mesh.dim} coordinate(s), not {x.shape[-1]}.")
        arrays = self.middle, self.frame, self.coefficients, self.gauge
        return _values(arrays, x, locate(self.mesh, x.reshape(-1, x.shape[-1])), self.degree)

    def energy(self) -> Array:
        """Its energy for each unit of probability. Under a nonlinearity this differs from μ."""
        if self._energy is None:
            raise ValueError(
                "This state's file is older than format 3, and has no energy. Find the state again."
            )
        return jnp.asarray(self._energy)

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen for it. With these as arguments, the same call works under `jit` and `vmap`."""
        return {"discretisation": self._discretisation}

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw it, and return the axes. See `trefftz_jax.plot.plot_state`."""
        from ..plot import plot_state

        return plot_state(self, ax, **options)

    def save(self, path: str | os.PathLike) -> None:
        """Write it to a file, for `trefftz_jax.load`."""
        from ..io import save

        save(self, path)


@eqx.filter_jit
def _values(arrays: tuple, x: Array, cells: Array, degree: int) -> Array:
    def at(point: Array, cell: Array) -> Array:
        middle, frame, coefficients, gauge = jax.tree.map(lambda a: a[cell], arrays)
        legendre = legendre_products(jnp.where(cell < 0, 0, frame @ (point - middle)), degree)
        phase = 1 if gauge is None else jnp.exp(1j * (legendre @ gauge))
        return jnp.where(cell < 0, 0, phase * (legendre @ coefficients))

    return jax.vmap(at)(x.reshape(-1, x.shape[-1]), cells).reshape(x.shape[:-1])


def states_of(h: Hamiltonian, chosen: Discretisation, vectors: AnyArray, energies: AnyArray) -> list[State]:
    """From coefficients (unknowns, states). Each is turned so that it is positive where it first is large."""
    domain, polynomials = h.domain, h.polynomials
    cells = domain.inside
    vectors = take(vectors.reshape(len(h.cells), -1, vectors.shape[1]), cells)
    offsets = take(h.rule.points, cells)
    values = (polynomials.values(cells, offsets) @ vectors).reshape(-1, vectors.shape[2])
    points = domain.place(cells, offsets).reshape(len(values), -1)
    xp = namespace(values, points)
    values = values[xp.lexsort(points.T[::-1])]
    first = values[(abs(values) > 0.3 * abs(values).max(0)).argmax(0), np.arange(values.shape[1])]
    norms = xp.sqrt((vectors * vectors.conj()).real.sum((0, 1)))
    coefficients = take(polynomials.transform, cells) @ vectors * (abs(first) / first / norms)

    middle, frame = take(domain.centres + polynomials.middle, cells), take(polynomials.frame, cells)
    gauge = None if polynomials.gauge is None else take(polynomials.gauge, cells)
    problem = domain.problem
    return [
        State(
            problem.mesh,
            middle,
            frame,
            coefficients[..., i],
            h.degree,
            gauge,
            problem.labels,
            chosen,
            energies[i],
        )
        for i in range(vectors.shape[2])
    ]
