"""What a basis must provide."""

import os
from abc import abstractmethod
from dataclasses import fields
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from numpy.typing import NDArray

from .._tracing import AnyArray, Held, NominalValues, replaced
from ..mesh import Topology

MOST_DEGREE = 200
MOST_FUNCTIONS = 10_000


def check_functions(n: int) -> int:
    """The number of functions on a cell, unless it is over the limit."""
    if n > MOST_FUNCTIONS:
        raise ValueError(
            f"The basis has {n:,} functions on a cell, but the limit is {MOST_FUNCTIONS:,}. Use a lower "
            "order on more cells."
        )
    return n


class Profile(NamedTuple):
    """The coefficients of the equation at the points of a rule on a cell.

    Attributes:
        potential: V/ħ.
        live: Which of the basis's functions are used.
        field: qA/ħ, if there is any.
        mass: 2m/ħ along each axis, or once for all axes, if it varies within cells.
    """

    points: Float[Array, "q d"]
    weights: Float[Array, " q"]
    potential: Inexact[Array, " q"]
    live: Bool[Array, " n"]
    field: Float[Array, "q d"] | None = None
    mass: Float[Array, "q #d"] | None = None


class Cell(NamedTuple):
    """One cell of one slab, where a basis must solve i uₜ + a Δu − V u = 0.

    Attributes:
        potential: V, the problem's potential over ħ.
        a: ħ/2m; of the least mass, if that varies within the cell or is anisotropic.
        radius: The cell's largest distance from its centre along each axis.
        duration: The slab's length.
        hbar: ħ, to turn an energy into a frequency.
        stretch: The factor on each coordinate: complex in an absorbing layer, else 1.
        label: The cell's entry of `Basis._labels`.
        profile: The potential within the cell, if it is a function and the basis follows it.
        a_along: For such a mass, which only `Polynomials` take, ħ/2m along each axis at the centre.
    """

    potential: Inexact[Array, ""]
    a: Float[Array, ""]
    radius: Float[Array, " d"]
    duration: Float[Array, ""]
    hbar: Float[Array, ""]
    stretch: Inexact[Array, " d"]
    label: Int[Array, ""]
    profile: Profile | None = None
    a_along: Float[Array, " d"] | None = None


class Reach(NamedTuple):
    """How fast a basis can vary, from which the quadrature order and the default flux follow.

    Attributes:
        wavenumber: A bound on |Re k|.
        degree: The polynomial degree in space that its combinations can mimic.
        decay: A bound on |Im k|.
        frequencies: The lowest and highest angular frequency; by default V and V + a k².
        time_degree: Like `degree`, in time; by default half of it.
    """

    wavenumber: AnyArray
    degree: int
    decay: AnyArray = 0.0
    frequencies: tuple[AnyArray, AnyArray] | None = None
    time_degree: int | None = None


class Basis(eqx.Module):
    """Solutions of the equation on one cell. To write your own, define `values` and `reach`.

    Floating-point fields are parameters: they can be differentiated and tuned. The functions need not
    be scaled or independent, since `solve` orthonormalises them on each cell.
    """

    _saved_as: ClassVar[str]
    """The name of a built-in basis in result files."""

    _shapeless: ClassVar[tuple[str, ...]] = ()
    """Those of its counts that may exceed the number of its functions."""

    _follows_potential: ClassVar[bool] = False
    """Whether the basis uses `cell.profile`, and so suits a potential that varies within cells."""

    _nominal: NominalValues = eqx.field(static=True, repr=False, init=False, default=NominalValues())

    def __check_init__(self) -> None:
        # Equinox runs this after any subclass's __init__, when the module is already frozen.
        object.__setattr__(self, "_nominal", NominalValues())
        object.__setattr__(self, "_nominal", NominalValues(self))

    @abstractmethod
    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], cell: Any) -> Complex[Array, " n"]:
        """All functions at one point, measured from the centre of the cell and of the slab.

        `cell` is what `prepare` returned. In an absorbing layer x is complex, so avoid `abs` and `real`.
        """

    @abstractmethod
    def reach(self, cell: Cell) -> Reach:
        """Bounds on the functions. Here `cell` holds many cells, along a first axis of each field."""

    def gradients(self, x: Inexact[Array, " d"], t: Float[Array, ""], cell: Any) -> Complex[Array, "n d"]:
        """The gradients in space of `values`; by default from automatic differentiation."""
        unit = np.eye(len(x), dtype=x.dtype)
        return jax.vmap(lambda e: jax.jvp(lambda y: self.values(y, t, cell), (x,), (e,))[1], 0, 1)(unit)

    def prepare(self, cell: Cell) -> Any:
        """Work to do once per cell. The result, any pytree, is passed to `values`."""
        return cell

    def _labels(self, topology: Topology) -> NDArray:
        """An integer per cell, equal where the parameters are shared. Raises if the mesh does not suit."""
        return np.zeros(topology.n_cells, int)

    def _combined(
        self, x: Inexact[Array, "q d"], t: Float[Array, " #m"], cell: Any, c: Complex[Array, "m n"]
    ) -> Complex[Array, "m q"]:
        """m combinations `c` of the functions, at one time or at one each."""
        values = self._table(x, t, cell)
        return c @ values[0].T if len(t) == 1 < len(c) else (values * c[:, None]).sum(-1)

    def _table(self, x: Inexact[Array, "q d"], t: Float[Array, " m"], cell: Any) -> Complex[Array, "m q n"]:
        """`values` at every point and time. Nested `vmap`s compute once what depends on only one of them."""
        return jax.vmap(lambda s: jax.vmap(lambda y: self.values(y, s, cell))(x))(t)

    def _live(self, labels: NDArray, dim: int, fewer: int) -> NDArray | None:
        """Which functions (cells, n) are used on cells with these labels, if the basis can mask any.

        Masks let cells, and solves, differ in degree but not in shape. `fewer` drops so many more degrees.
        """
        return None

    def of_component(self, j: int) -> "Basis":
        """The basis of one of a problem's components."""
        return self

    def _unmasked(self) -> Self:
        """Without what only `_labels` and `_live` read, so that programs do not depend on it."""
        return self

    def _graded(self) -> "Basis":
        """The same span with the slowest functions first, so that `Product` can drop the last."""
        return self

    def needs_profile(self, varies: bool) -> bool:
        """Whether `prepare` uses `cell.profile`, for a potential that `varies` within cells or does not."""
        return varies and self._follows_potential

    def profile_parts(self, dim: int) -> int:
        """Into how many parts per axis a cell is cut to integrate V. More of them do better at a kink."""
        return 1

    @property
    def least_points(self) -> int:
        """The fewest Gauss points per axis on which `prepare` can follow a potential."""
        return 1

    @property
    def wall_energy(self) -> AnyArray | None:
        """The energy above which a cell is a wall, if the functions do not follow V up there."""
        return None

    def _is_orthonormal(self, cell: Any) -> bool:
        """Whether the functions of a prepared cell are orthonormal as they stand, in the mean over a slab."""
        return False

    def _defects(self, cell: Any) -> Inexact[Array, "n n"] | None:
        """∫∫ (iuₜ − Hu/ħ) s̄ over a prepared cell and its slab, unless the functions solve the equation.

        Functions that do not must be orthonormal.
        """
        return None

    def _times_hamiltonian(self, cell: Any) -> Any:
        """The prepared cell whose functions are Hu/ħ, unless that is iuₜ."""
        return None

    def _fluxes(self, cell: Any) -> list | None:
        """For each axis, the prepared cell whose functions are the flux over `Cell.a`, unless that is ∂u."""
        return None

    def _arguments(self) -> dict[str, Any]:
        """The saved form of a built-in basis: counts, words, arrays, dicts of arrays, and other bases."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name[0] != "_"}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Self:
        return cls(**arguments)

    def with_fields(self, **values: object) -> Self:
        """A copy with other fields, which the constructor does not see."""
        new = replaced(self, **values)
        Basis.__check_init__(new)
        return new

    def save(self, path: str | os.PathLike) -> None:
        """Write a file that `load` reads. An old file stays whole if this fails."""
        from ..io import save

        save(self, path)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the functions; see `trefftz_jax.plot.plot_basis`."""
        from ..plot import plot_basis

        return plot_basis(self, ax, **options)


def complete(basis: Basis, cell: Cell) -> Reach:
    """The basis's reach, with its defaults filled in."""
    reach = basis.reach(cell)
    v = cell.potential.real
    return reach._replace(
        frequencies=reach.frequencies or (v - cell.a * reach.decay**2, v + cell.a * reach.wavenumber**2),
        time_degree=reach.degree // 2 if reach.time_degree is None else reach.time_degree,
    )


def size(basis: Basis, dim: int) -> int:
    """The number of functions on a cell."""
    leaves, structure = jax.tree.flatten(Held(basis._unmasked()))
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _traced_size(structure, shapes, dim)


@lru_cache(maxsize=64)
def _traced_size(structure: Any, shapes: tuple, dim: int) -> int:
    def values(held: Held) -> Array:
        one = jnp.ones(())
        x = jnp.ones(dim)
        return held.value.values(x, one, held.value.prepare(Cell(one, one, x, one, one, x, jnp.int32(0))))

    shape = jax.eval_shape(values, jax.tree.unflatten(structure, shapes)).shape
    if len(shape) != 1:
        raise ValueError(f"The basis's values(x, t, cell) must return shape (n,) for one point, not {shape}.")
    return check_functions(shape[0])
