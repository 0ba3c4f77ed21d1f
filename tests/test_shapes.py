"""Meshes of shapes: their areas against closed forms and against shapely, and what is refused."""

import operator
import re

import jax
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from trefftz_jax import Mesh
from trefftz_jax.mesh import elements
from trefftz_jax.mesh.locate import locate
from trefftz_jax.shapes import Disc, Ellipse, Polygon, Rectangle

SQUARE = Rectangle((-1, 1), (-1, 1))
SIDES = "xmin", "xmax", "ymin", "ymax"
LENS = 2 * np.pi / 3 - np.sqrt(3) / 2
KNOWN = {
    "disc": (Disc(2, (5, -1)), 4 * np.pi, ()),
    "ring": (Disc(2) - Disc(1), 3 * np.pi, ()),
    "thin ring": (Disc(1) - Disc(0.97), np.pi * (1 - 0.97**2), ()),
    "stadium": (SQUARE | Disc(1, (-1, 0)) | Disc(1, (1, 0)), 4 + np.pi, SIDES[2:]),
    "point contact": (SQUARE - Disc(0.9, (0, 1)) - Disc(0.9, (0, -1)), 4 - 0.81 * np.pi, SIDES),
    "lens": (Disc(1) & Disc(1, (1, 0)), LENS, ()),
    "slanting ellipse": (Ellipse(5, 0.2, (1, 1), 0.4), np.pi, ()),
    "half an ellipse": (Ellipse(2, 1) & Rectangle((0, 9), (-9, 9)), np.pi, ("xmin",)),
    "sharp wedge": (Polygon([(0, 0), (9, 0.1), (9, 0), (0, 0)]), 0.45, ("xmax", "ymin")),
    "a miss": (Disc(1) - Disc(1, (7, 0)), np.pi, ()),
    "twice the same": (Disc(1) | Ellipse(1, 1, angle=0.3), np.pi, ()),
    "two parts": (Disc(1) | Disc(1, (2.01, 0)), 2 * np.pi, ()),
    "corner to corner": (SQUARE | Rectangle((1, 2), (1, 2)), 5, SIDES),
    "small and far": (Disc(1e-9, (1e-6, 0)), np.pi * 1e-18, ()),
}


@pytest.mark.parametrize("size", [None, 0.3])
@pytest.mark.parametrize("name", KNOWN)
def test_areas_are_exact_and_stay_so(name, size):
    shape, area, sides = KNOWN[name]
    mesh = Mesh.of(shape, size)
    assert mesh.boundaries == sides
    assert mesh.topology.diameters.max() <= 1.5 * (size or np.inf)
    for _ in range(2):
        assert mesh.measure() == pytest.approx(area, rel=1e-11, abs=0)
        mesh = mesh.refine()


def test_regions_may_overlap_and_reach_outside():
    mesh = Mesh.of(Rectangle((-2, 3), (-2, 2)), left=Disc(1), right=Disc(1, (1, 0)), rim=Disc(1, (3, 2)))
    areas = [mesh.measure(name) for name in mesh.regions]
    np.testing.assert_allclose(areas, [np.pi, np.pi, np.pi / 4], rtol=1e-13)
    both = mesh.topology.regions["left"] & mesh.topology.regions["right"]
    assert mesh.with_regions(both=both).measure("both") == pytest.approx(LENS, rel=1e-13)


def test_rectangles_alone_make_a_grid():
    mesh = Mesh.of(Rectangle((-1, 1), (0, 1)), 0.5, barrier=Rectangle((0, 1e-5), (-3, 3)))
    np.testing.assert_allclose(mesh.topology.axes[0], [-1, -0.5, 0, 1e-5, 0.500005, 1])
    assert mesh.boundaries == SIDES and mesh.measure("barrier") == pytest.approx(1e-5)


def test_a_shape_is_a_predicate_also_when_traced():
    shape = (SQUARE - Disc(0.5)) | Polygon([(1, 0), (3, 0), (1, 1)])
    x, y = np.array([0, 0.8, 2, 2, 5]), np.array([0, 0.8, 0.2, 0.8, 0])
    for holds in shape, jax.jit(shape.__call__):
        assert holds(x, y).tolist() == [False, True, True, False, False]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mesh.of(Disc(1) & Disc(1, (5, 0))), "domain is empty"),
        (lambda: Mesh.of(Disc(1) & Disc(1, (2, 0))), "domain is empty"),
        (
            lambda: Mesh.of(SQUARE, core=Disc(1, (5, 0))),
            r"'core', between \(4, -1\) and \(6, 1\), has no area",
        ),
        (lambda: Mesh.of(Disc(1) | Disc(1, (2, 0))), r"touch at \(1, 0\)"),
        (lambda: Mesh.of(SQUARE, core=Disc(0.5, (0, 0.5))), r"touch at \(0, 1\)"),
        (lambda: Mesh.of(Disc(1) - Disc(1 - 1e-7)), r"sliver or a gap near \("),
        (lambda: Mesh.of(SQUARE - Rectangle((-2, 0), (-2, 1 - 1e-8))), r"near \((-1|0), 1\)"),
        (lambda: Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), r"cross at \(1, 1\)"),
        (lambda: Polygon([(0, 0), (1, 1), (2, 2)]), "not in line"),
        (lambda: Rectangle((0, 0), (2, 1)), "not two corners"),
        (lambda: Disc(-1), "radius must be positive"),
        (lambda: Disc(1, 3), "centre must be two numbers"),
        (lambda: Mesh.of(SQUARE, 1e-5), "Give a larger one"),
        (lambda: Mesh.of(SQUARE, default=Disc(0.5)), "reserved"),
        (lambda: Mesh.of(SQUARE, core=lambda x, y: x > 0), "must be a shape"),
        (lambda: jax.grad(lambda r: Mesh.of(Disc(r)).measure())(1.0), "with_points"),
    ],
)
def test_what_cannot_be_meshed_is_refused_with_its_place(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def random_pair(random, snapped):
    """A shape, and shapely's polygon for it. Round numbers make outlines touch and run along each other."""

    def drawn(low, high, size=None):
        values = random.uniform(low, high, size)
        return np.round(2 * values) / 2 if snapped else values

    centre, (a, b) = drawn(-1, 1, 2), drawn(0.3, 1.6, 2)
    kind = random.integers(4)
    if kind == 0:
        x, y = centre[:, None] + np.outer([a, b], [-1, 1])
        return Rectangle(x, y), shapely.box(x[0], y[0], x[1], y[1])
    if kind == 1:
        turns = np.pi / 3 * (np.arange(6) + (0 if snapped else random.uniform(0, 0.9, 6)))
        corners = centre + drawn(0.3, 1.6, (6, 1)) * np.column_stack([np.cos(turns), np.sin(turns)])
        return Polygon(corners), shapely.Polygon(corners)
    b, angle = (a, 0) if kind == 2 else (b, drawn(0, 2) * np.pi)
    t = np.linspace(0, 2 * np.pi, 8000, endpoint=False)
    z = complex(*centre) + np.exp(1j * angle) * (a * np.cos(t) + 1j * b * np.sin(t))
    return Ellipse(a, b, centre, angle), shapely.Polygon(np.column_stack([z.real, z.imag]))


def check_a_random_combination(seed, snapped):
    """Returns the error if it is refused."""
    random = np.random.default_rng(seed)
    shape, polygon = random_pair(random, snapped)
    for _ in range(random.integers(1, 4)):
        combine = random.choice([operator.or_, operator.or_, operator.sub, operator.and_])
        shape, polygon = map(combine, (shape, polygon), random_pair(random, snapped))
    region, part = random_pair(random, snapped)
    part = part & polygon
    try:
        mesh = Mesh.of(shape, random.choice([None, 0.5]), part=region)
    except ValueError as error:
        if "empty" in str(error) or "no area" in str(error):
            assert part.area < 1e-5
        else:
            where = shapely.Point(re.search(r"(?:at|near) \((.*?), (.*?)\)", str(error)).groups())
            assert min(own.buffer(0).boundary.distance(where) for own in (polygon, part) if own.area) < 2e-3
        return error
    finer = mesh.refine()
    for own in mesh, finer:
        assert not elements.folded(own.patches()).any()
        assert own.measure() == pytest.approx(polygon.area, abs=1e-5)
        assert own.measure("part") == pytest.approx(part.area, abs=1e-5)
    assert finer.topology.outer.sum() == 2 * mesh.topology.outer.sum()
    x = random.uniform(-2.7, 2.7, (3000, 2))
    cells = locate(finer, x)
    np.testing.assert_array_equal(cells >= 0, shape(*x.T))
    np.testing.assert_array_equal(finer.topology.regions["part"][cells[cells >= 0]], region(*x[cells >= 0].T))
    return None


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_random_combinations_are_meshed(seed):
    error = check_a_random_combination(seed, snapped=False)
    assert error is None or "empty" in str(error) or "no area" in str(error)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_shapes_that_touch_are_meshed_or_refused_at_the_right_place(seed):
    check_a_random_combination(seed, snapped=True)
