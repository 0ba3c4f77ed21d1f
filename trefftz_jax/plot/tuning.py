"""Draws the progress of `tune`: the loss, and the path that each parameter took."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Inexact
from numpy.typing import NDArray

from .._tracing import Held
from ..basis import Basis, PlaneWaves
from ..grid import Grid
from ..tune import Tuned
from .basis import natural_dim
from .style import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_tuning(tuned: Tuned, ax: Any = None) -> tuple["Axes", "Axes"]:
    """Draw the history of the loss, and beside it the path of each k from a ring to a dot.

    The paths lie in the complex plane in 1D, and else in the plane of Re kₓ and Re k_y. Real wavenumbers
    in 1D, and the parameters of other bases, are drawn against the iteration.

    `ax` is a pair of axes, or a single one, which then gets the paths as an inset. Returns the pair.
    """
    if not isinstance(tuned, Tuned):
        raise TypeError(f"plot_tuning draws the result of tune, not {tuned!r:.60}.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
    pair = (ax[0], ax[1]) if np.ndim(ax) else (axes_or_new(ax), ax.inset_axes((0.2, 0.2, 0.4, 0.4)))
    _history(axes_or_new(pair[0]), tuned)
    _paths(axes_or_new(pair[1]), tuned)
    return pair


def _history(ax: "Axes", tuned: Tuned) -> None:
    whole = tuned.slabs == tuned.slabs[0]
    if not whole.all():
        ax.semilogy(np.where(whole, np.nan, tuned.history), ".-", markersize=3, label="first slab")
    ax.semilogy(np.where(whole, tuned.history, np.nan), "o-", markersize=4, color="C1", label="all slabs")
    ax.set(xlabel="iteration", ylabel="error")
    ax.grid(alpha=0.3)
    ax.legend()


def _paths(ax: "Axes", tuned: Tuned) -> None:
    # The first entry is the basis that was passed in, which a random start jumps away from. The last entry
    # repeats either the best basis or the first one. Both are left out.
    bases = tuned.path[1:-1] or tuned.path[:1]
    path, waves = np.array([_parameters(basis) for basis in bases]), isinstance(bases[0], PlaneWaves)
    others = "nodes along each axis" if isinstance(bases[0], Grid) else "parameters (real part)"
    if waves and path.shape[-1] > 1:
        across, up, labels = path[..., 0].real, path[..., 1].real, ("Re $k_x$", "Re $k_y$")
    elif waves and path.imag.any():
        across, up, labels = path[..., 0].real, path[..., 0].imag, ("Re k", "Im k")
    else:
        up, labels = path[..., 0].real, ("iteration", "k" if waves else others)
        across = np.broadcast_to(np.arange(1, len(path) + 1)[:, None, None], up.shape)
    by_region = getattr(bases[0], "wavevectors", None)
    names = sorted(by_region) if isinstance(by_region, Mapping) else []
    for group in range(path.shape[1]):
        x, y, colour = across[:, group], up[:, group], f"C{group % 10}"
        ax.plot(x, y, color=colour, linewidth=0.8, alpha=0.7)
        ax.plot(x[0], y[0], "o", color=colour, fillstyle="none")
        ax.plot(x[-1], y[-1], "o", color=colour, label=names[group] if names else None)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.grid(alpha=0.3)
    if names:
        ax.legend()


def _parameters(basis: Basis | Grid) -> Inexact[NDArray, "sets n d"]:
    """The wavevectors, a grid's node counts, or else all parameters. A set is that of a region or a cell."""
    if isinstance(basis, Grid):
        return np.array(basis.shape, float)[None, :, None]
    if isinstance(basis, PlaneWaves):
        return np.asarray(basis.wavevector_table(natural_dim(basis)))
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(Held(basis))]
    return np.concatenate([leaf for leaf in leaves if leaf.dtype.kind in "fc"])[None, :, None]
