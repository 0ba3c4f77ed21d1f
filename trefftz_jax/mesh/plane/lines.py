"""The lines that bound shapes, straight or elliptic, and the points where two of them meet."""

from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from ..._aliases import Point, PointList
from ..._tracing import AnyArray
from ..aliases import Box
from ..geometry import cross

_Vectors = Float[AnyArray, "... 2"]


class BoundaryCurve(ABC):
    """A straight or elliptic curve with a parameter t. It lies in the zero set of `level`."""

    period: float
    """The period of t if the curve is closed. Otherwise it is 0, and t runs from 0 to 1."""

    @abstractmethod
    def at(self, t: ArrayLike) -> _Vectors:
        """The points at the parameters t."""

    @abstractmethod
    def tangent(self, t: ArrayLike) -> _Vectors:
        """The derivatives of those points with respect to t."""

    @abstractmethod
    def parameter(self, x: _Vectors) -> Float[AnyArray, "..."]:
        """The t of points on the line."""

    @abstractmethod
    def level(self, x: _Vectors) -> Float[AnyArray, "..."]:
        """A polynomial of degree 1 or 2 in the points, which changes sign across the curve."""

    @abstractmethod
    def _turning_points(self, other: "BoundaryCurve") -> Float[NDArray, " turns"]:
        """Rising values of t from end to end, between which the `level` of `other` is monotonic."""

    @property
    @abstractmethod
    def box(self) -> Box:
        """The lowest and the highest corner of its bounding box."""

    def distance(self, x: _Vectors) -> Float[AnyArray, "..."]:
        """About how far points are from the line, if they are near it."""
        offsets = x - self.at(t := self.parameter(x))
        if not self.period:
            return np.linalg.norm(offsets, axis=-1)
        tangents = self.tangent(t)
        return abs(cross(tangents, offsets)) / np.linalg.norm(tangents, axis=-1)

    def meets(self, other: "BoundaryCurve", tolerance: float) -> PointList:
        """The points at which it crosses or touches another curve.

        A point of contact is a double root of the other's `level`, which is ill conditioned. It is found as a
        turning point instead, which is well conditioned.
        """
        t = self._turning_points(other)
        touches = other.distance(self.at(t)) <= tolerance
        signs = np.sign(other.level(self.at(t))) * ~touches
        roots = [
            brentq(lambda s: other.level(self.at(s)), t[i], t[j], xtol=1e-16, rtol=1e-15)
            for i, j in pairwise(range(len(t)))
            if signs[i] * signs[j] < 0
        ]
        points = self.at(np.append(t[touches], roots))
        return points[other.distance(points) <= tolerance]


class Segment(BoundaryCurve):
    """The straight line from `start` to `end`."""

    period = 0.0

    def __init__(self, start: Point, end: Point) -> None:
        self.start = start
        self.end = end

    def at(self, t: ArrayLike) -> _Vectors:
        return self.start + np.multiply.outer(t, self.end - self.start)

    def tangent(self, t: ArrayLike) -> _Vectors:
        return np.multiply.outer(np.ones_like(t), self.end - self.start)

    def parameter(self, x: _Vectors) -> Float[AnyArray, "..."]:
        chord = self.end - self.start
        return np.clip((x - self.start) @ chord / (chord @ chord), 0, 1)

    def level(self, x: _Vectors) -> Float[AnyArray, "..."]:
        return cross(self.end - self.start, x - self.start)

    def _turning_points(self, other: BoundaryCurve) -> Float[NDArray, " turns"]:
        if not isinstance(other, Oval):
            return np.array([0.0, 1.0])
        on_disc = Segment(other.on_disc(self.start), other.on_disc(self.end))
        return np.unique([0.0, on_disc.parameter(np.zeros(2)), 1.0])

    @property
    def box(self) -> Box:
        return np.sort([self.start, self.end], axis=0)


class Oval(BoundaryCurve):
    """The ellipse centre + cos t · axes[0] + sin t · axes[1]."""

    period = 2 * np.pi

    def __init__(self, centre: Point, axes: Float[NDArray, "2 2"]) -> None:
        self.centre = centre
        self.axes = axes

    def on_disc(self, x: _Vectors) -> _Vectors:
        """The points `x` in the coordinates in which this ellipse is the unit circle."""
        return (x - self.centre) @ np.linalg.inv(self.axes)

    def at(self, t: ArrayLike) -> _Vectors:
        return self.centre + np.stack([np.cos(t), np.sin(t)], -1) @ self.axes

    def tangent(self, t: ArrayLike) -> _Vectors:
        return np.stack([-np.sin(t), np.cos(t)], -1) @ self.axes

    def parameter(self, x: _Vectors) -> Float[AnyArray, "..."]:
        y = self.on_disc(x)
        return np.arctan2(y[..., 1], y[..., 0]) % self.period

    def level(self, x: _Vectors) -> Float[AnyArray, "..."]:
        return (self.on_disc(x) ** 2).sum(-1) - 1

    def distance(self, x: _Vectors) -> Float[AnyArray, "..."]:
        return np.where(self.level(x) < -0.5, np.inf, super().distance(x))

    def _turning_points(self, other: BoundaryCurve) -> Float[NDArray, " turns"]:
        # Along this ellipse, the other's level is a sum of e^{ijt} for j = -2, …, 2. So the zeros of its
        # derivative are the roots of a quartic in e^{it}.
        waves = np.arange(2, -3, -1)
        slopes = waves * np.fft.fft(other.level(self.at(self.period * np.arange(5) / 5)))[waves]
        roots = np.roots(slopes * (abs(slopes) > 1e-12 * abs(slopes).max()))
        t = np.unique(np.angle(roots[abs(abs(roots) - 1) < 1e-3]))
        return np.append(t, t[:1] + self.period)

    @property
    def box(self) -> Box:
        return self.centre + np.outer([-1, 1], np.linalg.norm(self.axes, axis=0))
