"""What all pictures share: new axes, and how each part of a complex field is coloured."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray

from .._tracing.arguments import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

# The powers of ten that a logarithmic scale spans by default.
_DECADES = 8

PixelValues = Inexact[NDArray, "*pixels"]
"""ψ at the pixels of a picture, after any axes for components and times. It is NaN outside the domain."""
RealPixelValues = Float[NDArray, "*pixels"]
"""V, or a `Part` of ψ, at the pixels of a picture."""
Style = dict[str, Any]
"""Keyword arguments for matplotlib."""


class Part(NamedTuple):
    """A real quantity derived from ψ, such as its density or its phase, and how to draw it.

    Attributes:
        of: Computes it from ψ.
        label, cmap: Its label, and its colour map.
        line_color: A colour for lines that is visible on that colour map.
        log: Whether the scale is logarithmic.
        peak: The largest |ψ| of all the components that are drawn together.
    """

    of: Callable[[PixelValues], RealPixelValues]
    label: str
    cmap: str
    line_color: str
    log: bool = False
    peak: float = 0.0

    def among(self, psi: PixelValues) -> "Part":
        """A copy for drawing one component of this ψ, which knows the `peak` of all of them."""
        return self._replace(peak=float(np.max(abs(psi), where=np.isfinite(psi), initial=0.0)))

    def limits(self, psi: PixelValues) -> tuple[float, float]:
        """The lower and the upper end of a scale that holds all of ψ."""
        if self.of is np.angle:
            return -np.pi, np.pi
        top = float(np.max(abs(self.of(psi)), where=np.isfinite(psi), initial=0.0)) or 1.0
        return (self.log * top / 10**_DECADES if self.of is _density else -top), top

    def scale(self, top: float) -> Style:
        """The arguments for `set_yscale`. For signed values, a logarithmic scale becomes linear near zero."""
        if self.log and self.of is not _density:
            return {"value": "symlog", "linthresh": top / 10 ** (_DECADES / 2)}
        return {"value": "log" if self.log else "linear"}

    def norm(self, low: float, high: float) -> "Normalize":
        """The logarithmic colour scale for an image, which corresponds to `scale`."""
        from matplotlib import colors

        if self.of is _density:
            return colors.LogNorm(low, high, clip=True)
        return colors.SymLogNorm(self.scale(high)["linthresh"], vmin=low, vmax=high)

    def opacity(self, psi: PixelValues) -> RealPixelValues | None:
        """The phase fades out where ψ is too small for it to mean anything."""
        if self.of is not np.angle:
            return None
        size = np.nan_to_num(abs(psi), posinf=0.0)
        return np.minimum(5 * size / (max(size.max(), self.peak) or 1.0), 1.0)


def _density(psi: PixelValues) -> RealPixelValues:
    return abs(psi) ** 2


_PARTS = {
    "density": Part(_density, "|ψ|²", "magma", "white"),
    "real": Part(np.real, "Re ψ", "RdBu_r", "black"),
    "imag": Part(np.imag, "Im ψ", "RdBu_r", "black"),
    "phase": Part(np.angle, "arg ψ", "hsv", "black"),
}


def part_named(name: str, log: bool = False) -> Part:
    check_choice("part", name, tuple(_PARTS))
    if log and name == "phase":
        raise ValueError("The phase has no logarithmic scale. Leave out `log`, or draw another `part`.")
    return _PARTS[name]._replace(log=bool(log))


def axes_or_new(ax: Any, size: tuple[float, float] = (6.0, 4.0), **subplot: Any) -> "Axes":
    """`ax`, or else the axes of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained", subplot_kw=subplot)[1]
    if not hasattr(ax, "plot") or not hasattr(ax, "figure"):
        raise TypeError(
            f"ax must be matplotlib axes, not {ax!r:.60}. Give other options by name, as in t=0.5."
        )
    return ax


def add_colorbar(ax: "Axes", image: "ScalarMappable", label: str) -> None:
    """Put a colour bar to the right of the axes. As an inset, it has the image's height at any aspect."""
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=label)


def is_drawable_to_scale(spans: Float[NDArray, " d"]) -> bool:
    """Whether a box with these side lengths is close enough to a square to be drawn with equal scales."""
    return bool(max(spans) <= 8 * min(spans))
