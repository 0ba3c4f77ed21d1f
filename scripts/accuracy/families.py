"""Seeded random problems. Each is drawn with ħ = 1 and lengths near 1, and handed over in other units.

In 2D, V is the sum of a potential along each axis and perhaps a smooth bump, and the mass is uniform.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

import trefftz_jax as tj


class Units(NamedTuple):
    length: float
    time: float
    energy: float


UNITS = {
    "plain": Units(1, 1, 1),
    "nm": Units(7.0, 40.0, 0.6582119569 / 40),
    "SI": Units(3e-9, 2e-14, 5.27e-21),
}


@dataclass
class Axis:
    """A line from −`half` to `half`.

    Attributes:
        terms: They add up to V.
        breaks: Where V is not smooth, or needs small elements. Only the reference is told.
        interfaces: Where a = ħ/2m changes from one of its values to the next.
        sides: "wall", "free", "open", "periodic", or Robin's θ.
        table: The rows of a linear table that V is given as.
    """

    half: float
    packet: tuple[float, float, float]
    terms: list[Callable] = field(default_factory=list)
    breaks: list[float] = field(default_factory=list)
    interfaces: list[float] = field(default_factory=list)
    a: tuple[float, ...] = (1.0,)
    sides: tuple = ("wall", "wall")
    table: np.ndarray | None = None

    def potential(self, x):
        return sum((term(x) for term in self.terms), 0.0 * x)

    def initial(self, x):
        centre, width, k = self.packet
        return np.exp(-(((x - centre) / width) ** 2) / 2 + 1j * k * x)


@dataclass
class Case:
    """`states` is the number of eigenstates, or 0 for a run up to `t1`. `bump` is (height, x, y, width)."""

    axes: list[Axis]
    t1: float
    tol: float
    states: int
    units: Units
    features: str
    bump: tuple | None = None

    def coupling(self, x, y):
        height, x0, y0, width = self.bump
        return height * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / width**2)

    def problem(self):
        length, time, energy = self.units
        first = self.axes[0]
        periodic = "".join(name for name, axis in zip("xy", self.axes) if axis.sides[0] == "periodic")
        nodes = [length * np.array([-axis.half, *axis.interfaces, axis.half]) for axis in self.axes]
        mesh = tj.Mesh.grid(*nodes, periodic=periodic)
        boundary = {}
        for name, axis in zip("xy", self.axes):
            for end, side in zip(("min", "max"), axis.sides):
                named = {"wall": tj.Dirichlet(), "free": tj.Neumann(), "open": tj.Open(lead=True)}
                if side != "periodic":
                    boundary[name + end] = named.get(side) or tj.Robin(side / length)

        def potential(*x):
            x = [np.asarray(own) / length for own in x]
            extra = self.coupling(*x) if self.bump else 0
            return energy * (sum(axis.potential(own) for axis, own in zip(self.axes, x)) + extra)

        def initial(*x):
            return np.prod(
                [axis.initial(np.asarray(own) / length) for axis, own in zip(self.axes, x)], axis=0
            )

        if first.table is not None and len(self.axes) == 1:
            potential = tj.Sampled(energy * first.potential(first.table), length * first.table, degree=1)
        hbar = energy * time
        mass = hbar * time / (2 * np.array(first.a) * length**2)
        return tj.Problem(
            mesh, initial, potential, boundary, mass=mass if len(mass) > 1 else mass[0], hbar=hbar
        )


def step(rng, axis, scale):
    at, width, height = rng.uniform(0, 3), 10 ** rng.uniform(-1, 0.5), scale * rng.uniform(-1, 1.5)
    axis.terms.append(lambda x: height * ((x > at) & (x < at + width)))
    axis.breaks += [at, at + width]


def kink(rng, axis, scale):
    at, width, slope = rng.uniform(-1, 3), rng.uniform(0.5, 3), scale * rng.uniform(-0.5, 0.5)
    axis.terms.append(lambda x: slope * np.minimum(abs(x - at), width))
    axis.breaks += [at - width, at, at + width]


def narrow(rng, axis, scale, thinnest=-3.5):
    at, width = rng.uniform(0.5, 3), 10 ** rng.uniform(thinnest, -1)
    area = np.sqrt(scale) * rng.uniform(-1, 1.5)
    axis.terms.append(lambda x: area * np.exp(-(((x - at) / width) ** 2)) / (width * np.sqrt(np.pi)))
    axis.breaks += list(at + width * np.array([-6, -3, -1, 1, 3, 6]))


def slope(rng, axis, scale):
    force = scale * rng.uniform(-0.1, 0.1)
    axis.terms.append(lambda x: force * x)


def smooth(rng, axis, scale):
    stiffness, height, k = rng.uniform(0, 0.3), scale * rng.uniform(0, 0.3), rng.uniform(0.5, 3)
    axis.terms.append(lambda x: stiffness * x**2 + height * np.cos(k * x))


def absorption(rng, axis, scale):
    at, strength, power = rng.uniform(2, 5), scale * rng.uniform(0.05, 0.5), rng.integers(0, 3)
    axis.terms.append(lambda x: -1j * strength * (x > at) * abs(x - at) ** power)
    axis.breaks.append(at)


def wall(rng, axis, scale):
    at, height = rng.uniform(3.5, 5), 10 ** rng.uniform(3, 9)
    axis.terms.append(lambda x: height * (x > at))
    axis.breaks += list(at + np.array([0, 3, 9, 24]) / np.sqrt(height))


def tabulate(rng, axis):
    rows = np.linspace(-axis.half, axis.half, rng.integers(20, 120))
    rows[1:-1] += rng.choice([0, 0.4]) * rng.uniform(-1, 1, len(rows) - 2) * (rows[1] - rows[0])
    values = axis.potential(rows).round(4)
    axis.terms = [lambda x: np.interp(x, rows, values)]
    axis.breaks = list(rows)
    axis.table = rows


def draw_axis(rng, dim, stationary, main):
    """And the names of its features. The packet starts clear of the sides and of strong features."""
    k = rng.uniform(1, 6 if dim == 1 else 2.5) if main else rng.uniform(-1, 1)
    width = rng.uniform(0.6, 1.0) if dim == 1 else 0.9
    clear = 6.3 if dim == 1 else 4.5
    centre = -clear * width * main
    axis = Axis(abs(centre) + clear * width + (rng.uniform(0, 3) if dim == 1 else 0), (centre, width, k))
    scale = 2 + k**2 if not stationary else rng.uniform(5, 40 if dim == 1 else 10)
    kinds = [step, kink, slope, smooth, narrow, wall] + [absorption] * (not stationary)
    chosen = list(rng.choice(kinds, rng.integers(1, 4 if dim == 1 else 3), replace=False))
    if not main:
        chosen = [rng.choice([slope, smooth])]
    for kind in chosen:
        kind(rng, axis, scale, *([-1.5] if kind is narrow and dim == 2 else []))
    names = [kind.__name__ for kind in chosen]
    if dim == 1 and not {narrow, wall, step} & set(chosen) and rng.random() < 0.6:
        tabulate(rng, axis)
        names.append("table")
    if dim == 1 and rng.random() < 0.3:
        axis.interfaces = sorted(rng.uniform(0.2, 3.4, 2))
        axis.a = (1.0, rng.uniform(0.4, 2), rng.uniform(0.7, 1.4))
        names.append("masses")
    sides = ["wall", "free"] + ([] if stationary else ["open", rng.uniform(0.5, 2) * (1 + abs(k))])
    axis.sides = (
        ("periodic",) * 2
        if rng.random() < 0.12
        else tuple(sides[i] for i in rng.integers(len(sides), size=2))
    )
    return axis, names + ["/".join(side if isinstance(side, str) else "robin" for side in axis.sides)]


def draw(dim, seed, stationary):
    rng = np.random.default_rng([dim, stationary, seed])
    axes, names = zip(*(draw_axis(rng, dim, stationary, main) for main in (True, False)[:dim]))
    centre, _, k = axes[0].packet
    t1 = rng.uniform(0.8, 1.8 if dim == 1 else 1.1) * abs(centre) / (2 * k + 1)
    digits = {(1, False): (3, 7), (2, False): (2, 4), (1, True): (5, 10), (2, True): (3, 6)}[dim, stationary]
    units = rng.choice(list(UNITS))
    case = Case(
        list(axes),
        t1,
        10.0 ** -rng.integers(*digits),
        int(rng.integers(1, 9 if dim == 1 else 4)) * stationary,
        UNITS[units],
        " ".join([*sum(names, []), units]),
    )
    if dim == 2 and rng.random() < 0.5:
        case.bump = rng.uniform(-6, 10), rng.uniform(-1, 0), rng.uniform(-1, 1), rng.uniform(0.5, 1)
        case.features += " bump"
    return case
