"""What a basis must provide, and what it is told about a cell."""

import os
from abc import abstractmethod
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int, PyTree, PyTreeDef
from numpy.typing import NDArray

from .._aliases import CellLabels
from .._tracing import AnyArray, Held, NominalValues, replaced
from ..mesh import Topology

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_DEGREE = 200
MOST_FUNCTIONS = 10_000

Prepared: TypeAlias = PyTree
"""What `Basis.prepare` makes of a cell: a pytree whose type each basis chooses for itself."""


FunctionMask = Bool[NDArray, "cells n"]
"""Which of a basis's functions are used on each cell."""


def check_functions(n: int) -> int:
    """Return `n`, the number of functions on a cell. Raises a ValueError if it is over the limit."""
    if n > MOST_FUNCTIONS:
        raise ValueError(
            f"The basis has {n:,} functions on a cell, but the limit is {MOST_FUNCTIONS:,}. Use a lower "
            "order on more cells."
        )
    return n


class Profile(NamedTuple):
    """The coefficients of the equation at the points of a quadrature rule on one cell.

    Attributes:
        points, weights: The rule. Its points are measured from the cell's centre.
        potential: V/ħ.
        active: Which of the basis's functions are used on this cell. None if the basis has no masks.
        field: qA/ħ, if there is a vector potential.
        mass: 2m/ħ along each axis, or once for all axes. None unless the mass varies within cells.
    """

    points: Float[Array, "q d"]
    weights: Float[Array, " q"]
    potential: Inexact[Array, " q"]
    active: Bool[Array, " n"] | None
    field: Float[Array, "q d"] | None = None
    mass: Float[Array, "q #d"] | None = None


class Cell(NamedTuple):
    """One cell of one slab, where a basis must solve i uₜ + a Δu − V u = 0.

    Attributes:
        potential: V, the problem's potential over ħ.
        a: ħ/2m. If the mass varies within the cell or is anisotropic, m is its least value.
        radius: The cell's largest distance from its centre along each axis.
        duration: The slab's length.
        hbar: ħ, to turn an energy into a frequency.
        stretch: The factor on each coordinate: complex in an absorbing layer, else 1.
        label: The cell's entry of `Basis.label_cells`.
        profile: The potential within the cell, if it is a function and the basis follows it.
        a_along: ħ/2m along each axis at the centre, if the mass varies or is anisotropic.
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
        degree: The polynomial degree in space that combinations of its functions can approximate.
        decay: A bound on |Im k|.
        frequencies: The lowest and highest angular frequency; by default V and V + a k².
        time_degree: Like `degree`, in time; by default half of it.
    """

    wavenumber: Float[AnyArray, "*cells"]
    degree: int
    decay: Float[AnyArray, "*cells"] = 0.0
    frequencies: tuple[Float[AnyArray, "*cells"], Float[AnyArray, "*cells"]] | None = None
    time_degree: int | None = None


class Basis(eqx.Module):
    """Solutions of the equation on one cell. To write your own, define `values` and `reach`.

    Floating-point fields are parameters: they can be differentiated and tuned. The functions need not
    be scaled or independent, since `solve` orthonormalises them on each cell. The manual's page on bases
    lists the optional members.
    """

    follows_potential: ClassVar[bool] = False
    """Whether `prepare` uses `cell.profile`, so that the basis suits a potential that varies within cells."""

    _nominal: NominalValues = eqx.field(static=True, repr=False, init=False, default=NominalValues())

    def __check_init__(self) -> None:
        # Equinox runs this after any subclass's __init__, when the module is already frozen.
        object.__setattr__(self, "_nominal", NominalValues())
        object.__setattr__(self, "_nominal", NominalValues(self))

    @abstractmethod
    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], cell: Prepared) -> Complex[Array, " n"]:
        """All functions at one point, measured from the centre of the cell and of the slab.

        `cell` is what `prepare` returned. In an absorbing layer x is complex, so avoid `abs` and `real`.
        """

    @abstractmethod
    def reach(self, cell: Cell) -> Reach:
        """Bounds on how fast the functions vary. Each field of `cell` has a first axis for many cells."""

    def gradients(
        self, x: Inexact[Array, " d"], t: Float[Array, ""], cell: Prepared
    ) -> Complex[Array, "n d"]:
        """The gradients in space of `values`; by default from automatic differentiation."""
        unit = np.eye(len(x), dtype=x.dtype)
        return jax.vmap(lambda e: jax.jvp(lambda y: self.values(y, t, cell), (x,), (e,))[1], 0, 1)(unit)

    def prepare(self, cell: Cell) -> Prepared:
        """Work to do once per cell. The result, any pytree, is passed to `values`."""
        return cell

    def label_cells(self, topology: Topology) -> CellLabels:
        """An integer for each cell of the mesh, which `prepare` receives as `cell.label`.

        Cells with different labels may have different parameters. Raises a ValueError if the basis does not
        suit the mesh.
        """
        return np.zeros(topology.n_cells, int)

    def linear_combinations(
        self, x: Inexact[Array, "q d"], t: Float[Array, " #m"], cell: Prepared, c: Complex[Array, "m n"]
    ) -> Complex[Array, "m q"]:
        """The m sums Σⱼ cⱼuⱼ at the points x. They are all taken at one time, or each at its own.

        Override this only if the sums can be found faster than from all the `values`.
        """
        values = tabulate(self, x, t, cell)
        return c @ values[0].T if len(t) == 1 < len(c) else (values * c[:, None]).sum(-1)

    def of_component(self, j: int) -> "Basis":
        """The basis for component j of a problem that has several."""
        return self

    def profile_parts(self, dim: int) -> int:
        """Into how many parts per axis a cell is cut to integrate V. More of them do better at a kink."""
        return 1

    @property
    def least_points(self) -> int:
        """The fewest Gauss points per axis that `prepare` needs in `cell.profile`."""
        return 1

    @property
    def wall_energy(self) -> Float[AnyArray, ""] | None:
        """The highest energy that the functions oscillate at, if they keep to it however high V is.

        A cell whose V is above this energy acts as a wall, and the flux on its faces is chosen to match.
        """
        return None

    def needs_profile(self, varies: bool) -> bool:
        """Whether `cell.profile` must be filled in, given whether the potential `varies` within cells."""
        return self.follows_potential and (varies or self.wall_energy is not None)

    def with_fields(self, **values: object) -> Self:
        """A copy with other values in some fields. The constructor, and so its checks, are not run."""
        new = replaced(self, **values)
        Basis.__check_init__(new)
        return new

    def with_nominal_values(self) -> Self:
        """A copy in which traced parameters have the values that the basis was built with, if it had any."""
        return self._nominal.restore(self)

    def save(self, path: str | os.PathLike) -> None:
        """Write a file that `load` reads. An old file stays whole if this fails."""
        from ..io import save

        save(self, path)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the functions; see `trefftz_jax.plot.plot_basis`."""
        from ..plot import plot_basis

        return plot_basis(self, ax, **options)


class MaskedBasis(Basis):
    """A basis whose highest functions can be switched off by a mask.

    A mask changes the degree but no array's shape. So cells of different degrees can be assembled together,
    and a solve can be repeated at a lower degree, to estimate its error, without compiling again.
    """

    @abstractmethod
    def active_functions(self, labels: CellLabels, dim: int, fewer: int) -> FunctionMask | None:
        """The mask of the functions that are used on cells with these labels, or None for all.

        `fewer` lowers the degree on every cell by that much.
        """

    def without_masks(self) -> Self:
        """A copy without the fields that only the host reads, so that no compiled program depends on them."""
        return self


def active_functions(basis: Basis, labels: CellLabels, dim: int, fewer: int) -> FunctionMask | None:
    """`MaskedBasis.active_functions` for any basis. One that has no masks uses all its functions."""
    return basis.active_functions(labels, dim, fewer) if isinstance(basis, MaskedBasis) else None


def without_masks(basis: Basis) -> Basis:
    """`MaskedBasis.without_masks` for any basis. This is the form in which a compiled program takes it."""
    return basis.without_masks() if isinstance(basis, MaskedBasis) else basis


def tabulate(
    basis: Basis, x: Inexact[Array, "q d"], t: Float[Array, " m"], cell: Prepared
) -> Complex[Array, "m q n"]:
    """`basis.values` at every time and every point."""
    # With nested `vmap`s, a factor that depends only on x, or only on t, is computed once.
    return jax.vmap(lambda s: jax.vmap(lambda y: basis.values(y, s, cell))(x))(t)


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
    leaves, structure = jax.tree.flatten(Held(without_masks(basis)))
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _traced_size(structure, shapes, dim)


@lru_cache(maxsize=64)
def _traced_size(structure: PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...], dim: int) -> int:
    def values(held: Held) -> Complex[Array, " n"]:
        one = jnp.ones(())
        x = jnp.ones(dim)
        return held.value.values(x, one, held.value.prepare(Cell(one, one, x, one, one, x, jnp.int32(0))))

    shape = jax.eval_shape(values, jax.tree.unflatten(structure, shapes)).shape
    if len(shape) != 1:
        raise ValueError(f"The basis's values(x, t, cell) must return shape (n,) for one point, not {shape}.")
    return check_functions(shape[0])
