"""What a basis must provide."""

import os
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.typing import NDArray

from .._values import Nominal
from ..mesh import Topology


class Profile(NamedTuple):
    """V/ħ at the points of a rule on a cell."""

    points: Float[Array, "q d"]
    weights: Float[Array, " q"]
    potential: Inexact[Array, " q"]


class Cell(NamedTuple):
    """One cell of one slab, where a basis must solve i uₜ + a Δu − V u = 0.

    Attributes:
        potential: V, the problem's potential over ħ.
        a: ħ/2m.
        radius: The cell's largest distance from its centre along each axis.
        duration: The slab's length.
        hbar: ħ, to turn an energy into a frequency.
        stretch: The factor on each coordinate: complex in an absorbing layer, else 1.
        label: The cell's entry of `Basis._labels`.
        profile: The potential within the cell, if it is a function and the basis follows it.
    """

    potential: Inexact[Array, ""]
    a: Float[Array, ""]
    radius: Float[Array, " d"]
    duration: Float[Array, ""]
    hbar: Float[Array, ""]
    stretch: Inexact[Array, " d"]
    label: Int[Array, ""]
    profile: Profile | None = None


class Reach(NamedTuple):
    """How fast a basis can vary, from which the quadrature order and the default flux follow.

    Attributes:
        wavenumber: A bound on |Re k|.
        degree: The polynomial degree in space that its combinations can mimic.
        decay: A bound on |Im k|.
        frequencies: The lowest and highest angular frequency; by default V and V + a k².
        time_degree: Like `degree`, in time; by default half of it.
    """

    wavenumber: Any
    degree: int
    decay: Any = 0.0
    frequencies: tuple[Any, Any] | None = None
    time_degree: int | None = None


class Basis(eqx.Module):
    """Solutions of the equation on one cell. To write your own, define `values` and `reach`.

    Floating-point fields are parameters: they can be differentiated and tuned. The functions need not
    be scaled or independent, since `solve` orthonormalises them on each cell.
    """

    _follows_potential: ClassVar[bool] = False
    """Whether the basis uses `cell.profile`, and so suits a potential that varies within cells."""

    _nominal: Nominal = eqx.field(static=True, repr=False, init=False, default=Nominal())

    def __check_init__(self) -> None:
        # Equinox runs this after any subclass's __init__, when the module is already frozen.
        object.__setattr__(self, "_nominal", Nominal())
        object.__setattr__(self, "_nominal", Nominal(self))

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

    def _graded(self) -> "Basis":
        """The same span with the slowest functions first, so that `Product` can drop the last."""
        return self

    def _defect(self, cell: Any) -> Any:
        """By how much the functions fail to solve the equation on a prepared cell."""
        return 0.0

    def save(self, path: str | os.PathLike) -> None:
        """Write a file that `load` reads. An old file stays whole if this fails."""
        from ..io import save

        save(self, path)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the functions; see `trefftz_jax.plot.plot_basis`."""
        from ..plot import plot_basis

        return plot_basis(self, ax, **options)
