"""Scan a function on a fine lattice in a 2D or 3D box, for breaks across the axes and for singular points.

A break is a jump or a kink. The scan flags large fourth differences, and each is then located by zooming in:
by sampling ever more finely around it.
"""

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import Points, Values
from ..mesh.compare import cluster
from ..mesh.geometry import lattice
from .aliases import Places, PointFunction

SIDE = {2: 1024, 3: 100}
"""The points along each axis. The scan sees any feature that is wider than their spacing."""
# The lines of the scan are divided into this many bands. The roughest line of each band is examined, so that
# a strong feature does not hide a weaker one.
_BANDS = 8
# The numbers of zooms: for a break, for a first test of it, and for a singular point. Each zoom narrows a
# break down fourfold, and a singular point twofold.
_ZOOMS = 20
_FIRST_ZOOMS = 6
_POINT_ZOOMS = 40
# A table has a kink at every row. If there are more breaks than this, only those that stand out are kept.
_MOST_BREAKS = 24
_MOST_POINTS = 32
# A singular point is compared with the lattice at this many spacings from it.
_AROUND = 6
# The number of lines whose differences are taken at once.
_SLICE = 32


class Scan:
    """The values of `f` on a lattice within the `bounds`. `f` may be infinite at single points."""

    def __init__(self, f: PointFunction, bounds: Float[NDArray, "2 d"]) -> None:
        self.bounds = bounds
        self.dim = bounds.shape[1]
        side = SIDE[self.dim]
        self.spacing = np.ptp(bounds, axis=0) / side
        # The offsets are unrelated, so that no row is the mirror image of its neighbour or of a column.
        offsets = [0.382, 0.437, 0.591]
        axes = [low + h * (np.arange(side) + s) for low, h, s in zip(bounds[0], self.spacing, offsets)]
        self.points = np.moveaxis(np.stack(np.meshgrid(*axes, indexing="ij", copy=False)), 0, -1)
        self.f = f
        self.values = f(self.points)
        self.roughness = [_roughness(self.values, axis) for axis in range(self.dim)]

    def _at(self, points: Points) -> Values:
        margin = 1e-13 * np.ptp(self.bounds, axis=0)
        return self.f(points.clip(self.bounds[0] + margin, self.bounds[1] - margin))

    def breaks(self, axis: int, negligible: float) -> Places:
        """The coordinates at which `f` has a jump or a kink on a piece of a plane normal to the axis."""
        roughness = np.moveaxis(self.roughness[axis], axis, 0)
        if roughness.max() <= negligible:
            return np.zeros(0)
        points = np.moveaxis(self.points, axis, 0)
        # A break on a plane is at the same place on a line and on its diagonal neighbour.
        own = slice(None), *[slice(-1)] * (self.dim - 1)
        beside = slice(None), *[slice(1, None)] * (self.dim - 1)
        shared = np.minimum(roughness[own], roughness[beside]).reshape(len(roughness), -1)
        bands = np.array_split(np.arange(shared.shape[1]), _BANDS)
        lines = np.concatenate([band[shared[:, band].argmax(1)] for band in bands])
        places = np.tile(np.arange(len(roughness)), _BANDS)
        rough = shared[places, lines] > negligible
        starts = points[places[rough], *np.unravel_index(lines[rough], roughness[own].shape[1:])]
        unit = np.eye(self.dim)[axis]

        # Most candidates are smooth or lie on a curve, which the first zooms show.
        for zooms, apart in (_FIRST_ZOOMS, 1e-2), (_ZOOMS, 1e-6):
            found, strength = self._zoom(starts, unit, zooms)
            starts, found, strength = (part[strength > 0] for part in (starts, found, strength))
            again, _ = self._zoom(starts + self.spacing * (1 - unit), unit, zooms)
            straight = abs(found - again) < apart * self.spacing[axis]
            starts, found, strength = (part[straight] for part in (starts, found, strength))
            if not len(starts):
                break
        return _strongest(found, strength, 1e-5 * self.spacing[axis])

    def _zoom(
        self, starts: Float[NDArray, "starts d"], unit: Float[NDArray, " d"], zooms: int
    ) -> tuple[Float[NDArray, " starts"], Float[NDArray, " starts"]]:
        """Locate the largest second difference within a spacing of each start, along the direction `unit`.

        Returns its coordinate and its size. The size is 0 if `f` is smooth there.
        """
        step = self.spacing @ unit / 4
        bends = []
        for _ in range(zooms):
            values = self._at(starts[:, None] + step * np.arange(-5, 6)[:, None] * unit)
            second = abs(np.diff(values, 2))
            starts = starts + step * (second.argmax(1) - 4)[:, None] * unit
            bends.append(second.max(1) - 1e-13 * abs(values).max(1))
            step /= 4
        # With each zoom a second difference falls 16-fold where f is smooth, 4-fold at a kink, and not at a
        # jump.
        sharp = bends[_FIRST_ZOOMS - 1] > abs(bends[0]) / 8 ** (_FIRST_ZOOMS - 1)
        return starts @ unit, np.where(sharp, bends[0], 0)

    def singular_points(self, negligible: float) -> Float[NDArray, "points d"]:
        """The points towards which |f| grows without bound."""
        roughness = sum(self.roughness[1:], self.roughness[0])
        if roughness.max() <= negligible:
            return np.zeros((0, self.dim))
        peaks = tuple(_peaks(roughness, negligible).T)
        # Along a break the roughness stays high some way from a peak. Around a singular point it falls off.
        alone = roughness[peaks] > 10 * _around(roughness, np.transpose(peaks))
        points = self.points[peaks][alone][np.argsort(-roughness[peaks][alone])[: 10 * _MOST_POINTS]]
        if not len(points):
            return points
        pattern = lattice(range(-2, 3), self.dim)
        for zoom in range(_POINT_ZOOMS):
            trials = (points[:, None] + pattern * self.spacing / 2**zoom).clip(*self.bounds)
            values = np.nan_to_num(self._at(trials), posinf=1e300, neginf=-1e300)
            # Measured from the median, since a singularity may sit on a background of either sign.
            rise = abs(values - np.median(values.real, axis=1, keepdims=True))
            points = trials[np.arange(len(points)), rise.argmax(1)]
        points = points[self._grows(points)]
        distinct = np.unique(np.round(points / self.spacing, 3), axis=0, return_index=True)[1]
        return points[np.sort(distinct)][:_MOST_POINTS]

    def _grows(self, points: Float[NDArray, "points d"]) -> Bool[NDArray, " points"]:
        """Whether f changes from scale to scale, however close to the points, in every direction."""
        rays = lattice([-1, 1], self.dim) * self.spacing * [1, 0.7, 0.4][: self.dim]
        far, near, nearer = (self._at(points[:, None] + scale * rays) for scale in (1e-1, 1e-3, 1e-5))
        return (abs(nearer - near) > 0.5 * abs(near - far) + 1e-9 * abs(near)).all(1)


def _roughness(values: Inexact[NDArray, "*lattice"], axis: int) -> Float[NDArray, "*lattice"]:
    """The size of the fourth differences along an axis, less their round-off."""
    found = np.empty(values.shape)
    lines, excess = np.moveaxis(values, axis, 0), np.moveaxis(found, axis, 0)
    # In slices, which stay in cache.
    for start in range(0, lines.shape[1], _SLICE):
        own, into = lines[:, start : start + _SLICE], excess[2:-2, start : start + _SLICE]
        sizes = 1e-12 * abs(own)
        np.maximum(abs(np.diff(own, 4, axis=0)) - sizes[4:] - sizes[:-4], 0, out=into)
    excess[:2], excess[-2:] = excess[2], excess[-3]
    return found


def _peaks(values: Float[NDArray, "*lattice"], least: float) -> Int[NDArray, "places d"]:
    """The places of those values over the `least` that no other exceeds within three steps."""
    padded = np.pad(np.ascontiguousarray(values), 3)
    strides = np.array(padded.strides) // padded.itemsize
    flat = padded.ravel()
    places = np.flatnonzero(flat > least)
    # Each comparison leaves fewer places for the next.
    for step in sorted(lattice(range(-3, 4), values.ndim) @ strides, key=abs):
        places = places[flat[places] >= flat[places + step]]
    return np.transpose(np.unravel_index(places, padded.shape)) - 3


def _around(
    values: Float[NDArray, "*lattice"], places: Int[NDArray, "places d"]
) -> Float[NDArray, " places"]:
    """The largest of the `values` on the surface of a box around each of some `places`."""
    box = lattice(range(2 * _AROUND + 1), values.ndim)
    padded = np.pad(values, _AROUND)
    largest = np.zeros(len(places))
    for step in box[abs(box - _AROUND).max(1) == _AROUND]:
        largest = np.maximum(largest, padded[tuple((places + step).T)])
    return largest


def _strongest(places: Places, strengths: Float[NDArray, " places"], tolerance: float) -> Places:
    """The distinct places of breaks, with the strongest first."""
    if not len(places):
        return places
    order = np.argsort(-strengths)
    first = np.sort(np.unique(cluster(places[order], tolerance), return_index=True)[1])
    places, strengths = places[order][first], strengths[order][first]
    if len(places) > _MOST_BREAKS:
        places = places[strengths > 20 * strengths[_MOST_BREAKS]]
    return places
