"""What `tune` returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jaxtyping import Float, Int
from numpy.typing import NDArray

from ..adapt.aliases import Settings
from ..basis import Basis
from ..grid import Grid
from ..problem import Flux

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Tuned:
    """The result of `tune`.

    Attributes:
        basis: The best basis seen; or the grid, for a march along its axes.
        flux: The flux that goes with the basis, and that defines the norm. Pass it to `solve` with the
            basis. A grid has none.
        history: The DG error, or the residual, along the way to `basis`. The first entry is that of the
            basis that went in, and the last that of `basis`; both are over the whole run.
        slabs: Over how many slabs each entry of `history` was measured.
        path: The basis at each entry.
        estimate: After tuning for `tol`, the relative error that the check found; else None.
        other_settings: The entries of `settings` besides the basis and the flux.
    """

    basis: Basis | Grid
    flux: Flux | None
    history: Float[NDArray, " entries"]
    slabs: Int[NDArray, " entries"]
    path: tuple[Basis | Grid, ...]
    estimate: float | None = None
    other_settings: Settings = field(default_factory=dict)

    @property
    def settings(self) -> Settings:
        """Keyword arguments for `solve(problem, t1, **settings)`, also under `jit`, `vmap` and `grad`."""
        return self.other_settings | {"basis": self.basis, "flux": self.flux}

    def save(self, path: str | os.PathLike) -> None:
        """Write a file that `load` reads. An old file stays whole if this fails."""
        from ..io import save

        save(self, path)

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> "tuple[Axes, Axes]":
        """Draw the history and the path of each k; see `trefftz_jax.plot.plot_tuning`."""
        from ..plot import plot_tuning

        return plot_tuning(self, ax)

    def __repr__(self) -> str:
        if self.estimate is not None:
            lines = "".join(
                f"\n  {name:12} {value!r}" for name, value in self.settings.items() if name != "flux"
            )
            return (
                f"Tuned to an error of {self.estimate:.1e}, with a residual of {self.history[-1]:.1e}:{lines}"
            )
        first, *between, last = self.history
        return f"Tuned from {first:.3e} to {last:.3e} in {len(between)} iterations:\n{self.basis!r}"
