"""Sets of points in the plane: a few simple ones, and their unions, intersections and differences."""

from abc import ABC, abstractmethod

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike, NDArray

from ..._aliases import PointList
from ..._tracing import AnyArray, is_traced, namespace
from ..._tracing.arguments import numbers
from ..compare import place
from ..geometry import cross
from .lines import BoundaryCurve, Oval, Segment


class Shape(ABC):
    """A set of points in the plane. Shapes combine by `|`, `&` and `-`.

    Called with arrays x and y, it says which of those points it contains, so it can be used in a potential
    too.
    """

    @abstractmethod
    def __call__(self, x: Float[AnyArray, "..."], y: Float[AnyArray, "..."]) -> Bool[AnyArray, "..."]:
        """Which of the points it contains."""

    @abstractmethod
    def lines(self) -> list[BoundaryCurve]:
        """Curves that together contain its outline. Parts of them may not belong to the outline."""

    def __or__(self, other: "Shape") -> "Shape":
        return _Combined(self, "|", other) if isinstance(other, Shape) else NotImplemented

    def __and__(self, other: "Shape") -> "Shape":
        return _Combined(self, "&", other) if isinstance(other, Shape) else NotImplemented

    def __sub__(self, other: "Shape") -> "Shape":
        return _Combined(self, "-", other) if isinstance(other, Shape) else NotImplemented


class _Combined(Shape):
    """A `first` shape, and the `steps` (operator, shape) that are applied to it in order.

    The steps are a flat list, so that a union of very many shapes does not exceed Python's recursion limit.
    """

    def __init__(self, first: Shape, operator: str, other: Shape) -> None:
        self.first: Shape = first.first if isinstance(first, _Combined) else first
        self.steps: list[tuple[str, Shape]] = [
            *(first.steps if isinstance(first, _Combined) else []),
            (operator, other),
        ]

    def __call__(self, x: Float[AnyArray, "..."], y: Float[AnyArray, "..."]) -> Bool[AnyArray, "..."]:
        inside = self.first(x, y)
        for operator, shape in self.steps:
            other = shape(x, y)
            inside = inside | other if operator == "|" else inside & (other if operator == "&" else ~other)
        return inside

    def lines(self) -> list[BoundaryCurve]:
        return self.first.lines() + [line for _, shape in self.steps for line in shape.lines()]

    def __repr__(self) -> str:
        return "(" * len(self.steps) + repr(self.first) + "".join(f" {o} {s!r})" for o, s in self.steps)


class Ellipse(Shape):
    """An ellipse with the semi-axes `a` and `b`.

    The first is turned anticlockwise from x by `angle` radians.
    """

    def __init__(self, a: float, b: float, centre: ArrayLike = (0, 0), angle: float = 0) -> None:
        self._radii = [_given(r, f"The semi-axis {name}", (), True) for name, r in (("a", a), ("b", b))]
        self._angle = _given(angle, "angle", ())
        cos, sin = np.cos(self._angle), np.sin(self._angle)
        axes = np.diag(self._radii) @ [[cos, sin], [-sin, cos]]
        self._oval = Oval(_given(centre, "centre", (2,)), axes)

    def __call__(self, x: Float[AnyArray, "..."], y: Float[AnyArray, "..."]) -> Bool[AnyArray, "..."]:
        xp = namespace(x, y)
        return self._oval.level(xp.stack(xp.broadcast_arrays(x, y), -1)) < 0

    def lines(self) -> list[BoundaryCurve]:
        return [self._oval]

    def __repr__(self) -> str:
        a, b = self._radii
        return f"Ellipse({a:g}, {b:g}, centre={place(self._oval.centre)}, angle={self._angle:g})"


class Disc(Ellipse):
    """The points within `radius` of `centre`."""

    def __init__(self, radius: float, centre: ArrayLike = (0, 0)) -> None:
        checked = float(_given(radius, "radius", (), True))
        super().__init__(checked, checked, centre)

    def __repr__(self) -> str:
        return f"Disc({self._radii[0]:g}, centre={place(self._oval.centre)})"


class Polygon(Shape):
    """A polygon with the corners `points` (n, 2), in order either way round. Its edges must not cross."""

    def __init__(self, points: ArrayLike) -> None:
        corners = _given(points, "points", (-1, 2))
        self._corners = corners[(corners != np.roll(corners, -1, axis=0)).any(1)]
        spokes = self._corners - self._corners[:1]
        if not cross(spokes[:, None], spokes[np.abs(spokes).sum(1).argsort()[-1:]]).any():
            raise ValueError("A polygon needs three or more corners that are not in line.")
        _refuse_crossings(self._corners)

    def __call__(self, x: Float[AnyArray, "..."], y: Float[AnyArray, "..."]) -> Bool[AnyArray, "..."]:
        xp = namespace(x, y)
        x, y = (xp.asarray(v)[..., None] for v in (x, y))
        (x0, y0), (x1, y1) = self._corners.T, np.roll(self._corners, -1, axis=0).T
        passes = ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / np.where(y1 == y0, 1, y1 - y0))
        return passes.sum(-1) % 2 == 1

    def lines(self) -> list[BoundaryCurve]:
        return [Segment(*ends) for ends in zip(self._corners, np.roll(self._corners, -1, axis=0))]

    def __repr__(self) -> str:
        return f"Polygon([{', '.join(map(place, self._corners[:6]))}{', …' * (len(self._corners) > 6)}])"


class Rectangle(Polygon):
    """The points between the ends `x` = (x0, x1) and `y` = (y0, y1)."""

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        (x0, x1), (y0, y1) = _given(x, "x", (2,)), _given(y, "y", (2,))
        if not (x0 < x1 and y0 < y1):
            raise ValueError(
                f"Rectangle takes the ranges (x0, x1) and (y0, y1), each from low to high, and not two "
                f"corners; but it was given ({x0:g}, {x1:g}) and ({y0:g}, {y1:g})."
            )
        super().__init__([(x0, y0), (x1, y0), (x1, y1), (x0, y1)])

    def __repr__(self) -> str:
        x, y = self._corners[[0, 2]].T
        return f"Rectangle({place(x)}, {place(y)})"


def _given(
    value: ArrayLike, name: str, shape: tuple[int, ...], positive: bool = False
) -> Float[NDArray, "*shape"]:
    """A user's numbers, checked to be an array of this `shape`, in which -1 stands for any length."""
    if is_traced(value):
        raise TypeError(
            f"{name} is traced by JAX, but a shape is made of concrete numbers. Mesh it once, and then move "
            "the nodes, as in mesh.with_points(radius * mesh.points)."
        )
    array = numbers(value, name, real=True, positive=positive)
    if array.ndim != len(shape) or any(n not in (-1, m) for n, m in zip(shape, array.shape)):
        wanted = ("one number", "two numbers", "a list of pairs (x, y)")[len(shape)]
        raise ValueError(f"{name} must be {wanted}, but it has shape {array.shape}.")
    return array


def _refuse_crossings(corners: PointList) -> None:
    ends = np.roll(corners, -1, axis=0)
    edges = ends - corners
    for start, end, edge in zip(corners, ends, edges):
        before, after = cross(edges, start - corners), cross(edges, end - corners)
        crosses = (before * after < 0) & (cross(edge, corners - start) * cross(edge, ends - start) < 0)
        for j in np.flatnonzero(crosses)[:1]:
            where = place(start + edge * before[j] / (before[j] - after[j]))
            raise ValueError(f"The polygon's edges cross at {where}. List its corners in order around it.")
