"""The local coordinate systems in which files may give their nodes."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from ..._aliases import Point
from .text import SourceLine

_PARALLEL = 1e-12
"""Two directions count as parallel if the sine of their angle is below this."""


@dataclass(frozen=True)
class Frame:
    """A local coordinate system with right-handed axes.

    The `system` is "R", "C" or "S": rectangular, cylindrical or spherical.
    """

    origin: Point
    axes: Float[NDArray, "3 3"]
    """A unit vector in each row."""
    system: str = "R"

    def to_global(self, local: ArrayLike) -> Float[NDArray, "... 3"]:
        """The global coordinates of local ones.

        These are (x, y, z), (r, azimuth, z) or (r, polar angle, azimuth), with angles in degrees.
        """
        first, second, third = np.moveaxis(np.asarray(local, float), -1, 0)
        if self.system == "C":
            offset = [first * _cos(second), first * _sin(second), third]
        elif self.system == "S":
            radius = first * _sin(second)
            offset = [radius * _cos(third), radius * _sin(third), first * _cos(second)]
        else:
            offset = [first, second, third]
        return self.origin + np.stack(offset, -1) @ self.axes


GLOBAL = Frame(np.zeros(3), np.eye(3))


def axes_from(first: Point, second: Point, line: SourceLine) -> Float[NDArray, "3 3"]:
    """Axes: one along `first`, one towards `second` in the plane of both, and their normal."""
    along = _unit(first, 0.0, line)
    normal = _unit(np.cross(along, second), float(np.linalg.norm(second)), line)
    return np.array([along, np.cross(normal, along), normal])


def rotation(axis: Point, degrees: float, line: SourceLine) -> Float[NDArray, "3 3"]:
    """The images of the unit vectors under a right-handed rotation, by Rodrigues' formula."""
    axis = _unit(axis, 0.0, line)
    along = np.outer(axis, axis)
    return along + _cos(degrees) * (np.eye(3) - along) + _sin(degrees) * np.cross(axis, np.eye(3))


def _unit(vector: Point, scale: float, line: SourceLine) -> Point:
    length = np.linalg.norm(vector)
    if not length > _PARALLEL * scale:
        raise line.fault("the points that define the axes coincide or lie on one line. Move one of them")
    return vector / length


def _sin(degrees: ArrayLike) -> Float[NDArray, "..."]:
    # Exact zeros at multiples of 180° keep a rotated plane mesh in its plane, and a wall at its exact
    # coordinate.
    return np.where(np.remainder(degrees, 180) == 0, 0.0, np.sin(np.radians(degrees)))


def _cos(degrees: ArrayLike) -> Float[NDArray, "..."]:
    return _sin(np.add(degrees, 90))
