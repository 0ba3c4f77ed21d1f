"""Random problems on boxes in 2D and 3D, and a split-step solver that shares no code with the library.

Their potentials do not separate. They have jumps, fields that change, a nonlinearity, absorption or a
magnetic field, between walls, periodic sides and open ones.
"""

from dataclasses import dataclass
from functools import reduce

import jax.numpy as jnp
import numpy as np
from scipy import fft

import trefftz_jax as tj

# Besides the end, ψ is compared at this share of the run, which lies within a slab.
BETWEEN = 0.618


@dataclass(frozen=True)
class Case:
    """With ħ = 1. Functions take an array library and the coordinates, and `change` also takes the time."""

    halves: np.ndarray
    sides: tuple
    mass: float
    initial: object
    smooth: object
    jump: object
    change: object
    switch: float | None
    g: float
    field: float
    t1: float
    tol: float
    features: str
    solver: str | None = None

    def problem(self):
        dim = len(self.halves)
        periodic = "".join(name for name, side in zip("xyz", self.sides) if side == "periodic")
        mesh = tj.Mesh.grid(*([-half, half] for half in self.halves), periodic=periodic)
        opened = [name for name, side in zip("xyz", self.sides) if side == "open"]

        def static(*x):
            return self.smooth(jnp, *x) + (self.jump(jnp, *x) if self.jump else 0)

        def timed(*arguments):
            return static(*arguments[:dim]) + self.change(jnp, *arguments)

        plain = {1: lambda x: static(x), 2: lambda x, y: static(x, y), 3: lambda x, y, z: static(x, y, z)}
        changing = {
            1: lambda x, t: timed(x, t),
            2: lambda x, y, t: timed(x, y, t),
            3: lambda x, y, z, t: timed(x, y, z, t),
        }
        return tj.Problem(
            mesh,
            lambda *x: self.initial(jnp, *x),
            (changing if self.change else plain)[dim],
            {name + end: tj.Open() for name in opened for end in ("min", "max")},
            mass=self.mass,
            nonlinearity=self.g,
            vector_potential=(lambda x, y: (-self.field * y / 2, self.field * x / 2)) if self.field else None,
        )


def draw(dim, seed):
    random = np.random.default_rng([dim, seed])
    u = random.uniform
    has_jump, has_change, has_g = (random.random() < chance for chance in (0.35, 0.45, 0.3))
    sides = tuple(random.choice(["wall", "open", "periodic"], dim, p=[0.4, 0.45, 0.15]).tolist())
    field = u(0.3, 1.5) * (dim == 2 and set(sides) == {"open"} and random.random() < 0.4)
    halves = u(6.5, 8.5, dim) if dim == 2 else u(5.8, 6.5, dim)
    mass = random.choice([0.5, 1.0, 2.0])
    t1 = 2 * mass * (u(0.4, 1.2) if dim == 2 else u(0.25, 0.5))
    # Terms that grow without bound are left out along periodic axes.
    free = np.array([side != "periodic" for side in sides])

    start, width, k = u(-1, 1, dim) * (2 - dim / 2), u(0.7, 0.95, dim), u(-3, 3, dim) / (dim - 1)
    twist = u(-0.15, 0.15)

    def initial(xp, *x):
        packet = sum(
            -((own - c) ** 2) / (2 * w**2) + 1j * q * own for own, c, w, q in zip(x, start, width, k)
        )
        return xp.exp(packet + 1j * twist * x[0] * x[1])

    def bump(xp, x, centre, size):
        return xp.exp(-sum((own - c) ** 2 for own, c in zip(x, centre)) / size**2)

    mixing = u(-1, 1, (dim, dim)) * free * u(0, 0.45) * (random.random() < 0.5)
    bumps = [(u(-8, 12), u(-2.5, 2.5, dim), u(0.6, 1.3)) for _ in range(random.integers(1, 4))]
    loss = u(1, 4) * (random.random() < 0.15)

    def smooth(xp, *x):
        bowl = sum(sum(m * own for m, own in zip(row, x)) ** 2 for row in mixing)
        values = bowl + sum(height * bump(xp, x, centre, size) for height, centre, size in bumps)
        return (values - 1j * loss * bump(xp, x, -start, 1.2) if loss else values) / (2 * mass)

    height, centre, size = u(-6, 12) / (2 * mass), u(-2, 2, dim) + 1.5 * np.sign(k), u(0.6, 1.5, dim)
    jumps = {
        "ball": lambda xp, *x: height * (sum((own - c) ** 2 for own, c in zip(x, centre)) < size[0] ** 2),
        "block": lambda xp, *x: (
            height * reduce(xp.logical_and, [abs(o - c) < s for o, c, s in zip(x, centre, size)])
        ),
        "diamond": lambda xp, *x: height * (sum(abs(own - c) for own, c in zip(x, centre)) < 1.3 * size[0]),
    }
    jump = random.choice(list(jumps)) if has_jump else None

    force, rate, when = u(-2.5, 2.5, dim) * free / (2 * mass), u(1, 10) / (2 * mass), u(0.2, 0.5) * t1
    depth = u(-6, 6) / (2 * mass)
    changes = {
        "field": lambda xp, *x: sum(f * own for f, own in zip(force, x)) * xp.cos(rate * x[-1]),
        "stirrer": lambda xp, *x: (
            depth * bump(xp, x[:-1], [xp.sin(rate * x[-1] / 2 + j) for j in range(dim)], 1.0)
        ),
        "switch": lambda xp, *x: depth * (x[-1] > when) * bump(xp, x[:-1], start, 1.5),
    }
    change = random.choice(list(changes)) if has_change else None
    g = u(-1.5, 8) / (2 * mass) * has_g
    tol = 10 ** -(u(1.7, 2.3) if has_jump else u(2.5, 5) if dim == 2 else u(2, 4))
    words = [*sides, jump, change, "g" * has_g, "B" * bool(field), "loss" * bool(loss)]
    return Case(
        halves=halves,
        sides=sides,
        mass=mass,
        initial=initial,
        smooth=smooth,
        jump=jump and jumps[jump],
        change=change and changes[change],
        switch=when if change == "switch" else None,
        g=g,
        field=field,
        t1=t1,
        tol=tol,
        features=" ".join(word for word in words if word),
    )


class Axis:
    """Sines between walls, and else plane waves. An open axis is far longer, and absorbs at its rim."""

    def __init__(self, half, side, spacing, longer):
        self.side = side
        self.half = half + longer * (side == "open")
        self.count = fft.next_fast_len(int(2 * self.half / spacing), real=True)
        self.x = self.points(self.count)
        self.inside = abs(self.x) < half
        self.k = 2 * np.pi * fft.fftfreq(self.count, 2 * self.half / self.count)
        if side == "wall":
            self.k = np.pi / (2 * self.half) * np.arange(1, self.count + 1)
        self.rim = (side == "open") * np.clip((abs(self.x) - half) / longer * 2 - 1, 0, 1) ** 4

    def points(self, count):
        return self.half * ((2 * np.arange(count) + 1) / count - 1)

    def drift(self, psi, factor, axis):
        forward, backward = (fft.dst, fft.idst) if self.side == "wall" else (fft.fft, fft.ifft)
        return backward(factor * forward(psi, axis=axis), axis=axis, overwrite_x=True)


def _projected(jump, axes):
    """The cosine series of a function with jumps, from samples that are several times as fine."""
    finer = 6 if len(axes) == 2 else 3
    values = jump(np, *np.ix_(*(axis.points(finer * axis.count) for axis in axes))) * 1.0
    for j, axis in enumerate(axes):
        values = fft.idct(fft.dct(values, axis=j).take(range(axis.count), j), axis=j) / finer
    return values


def strang(case, axes, edges, counts):
    """ψ at the edges after the first, with so many steps between each two."""
    x = np.ix_(*(axis.x for axis in axes))
    a = 1 / (2 * case.mass)
    rims = reduce(np.add, np.ix_(*(axis.rim for axis in axes)))
    static = case.smooth(np, *x) - 150j * a * rims + (_projected(case.jump, axes) if case.jump else 0)
    shifts = [-case.field * x[1] / 2, case.field * x[0] / 2] if case.field else [0] * len(axes)
    energies = [a * (k - shift) ** 2 for k, shift in zip(np.ix_(*(axis.k for axis in axes)), shifts)]
    # In a magnetic field the axes do not commute, so the first is split in two.
    order = [(0, 0.5), (1, 1), (0, 0.5)] if case.field else [(j, 1) for j in range(len(axes))]
    psi = case.initial(np, *x) * reduce(np.multiply.outer, [axis.inside for axis in axes])
    found = []
    for low, high, count in zip(edges, edges[1:], counts):
        dt = (high - low) / count
        factors = [(j, np.exp(-1j * dt * share * energies[j])) for j, share in order]
        still = np.exp(-0.5j * dt * static)
        for t in low + dt * (np.arange(count) + 0.5):
            kick = still * np.exp(-0.5j * dt * case.change(np, *x, t)) if case.change else still
            psi = kick * (psi * np.exp(-0.5j * dt * case.g * abs(psi) ** 2) if case.g else psi)
            for j, factor in factors:
                psi = axes[j].drift(psi, factor, j)
            psi = kick * psi
            psi = psi * np.exp(-0.5j * dt * case.g * abs(psi) ** 2) if case.g else psi
        found.append(psi)
    return np.array(found[-2:])


def evolve(case, refinement):
    """The lines of points in the domain, ψ on their lattice at the two times, and the initial norm on it."""
    dim = len(case.halves)
    spacing = (0.22 if dim == 2 else 0.33) / 1.3**refinement / (1.4 if case.jump and dim == 2 else 1)
    a = 1 / (2 * case.mass)
    longer = (6 + 9 * a * case.t1) * 1.25**refinement
    axes = [Axis(half, side, spacing, longer) for half, side in zip(case.halves, case.sides)]
    edges = [0.0, *([case.switch] if case.switch else []), BETWEEN * case.t1, case.t1]
    # No mode may turn by more than about a radian and a half in a step of the finer run, or π with jumps.
    counts = np.ceil(np.diff(edges) * a * (np.pi / spacing) ** 2 / np.pi).astype(int) + 4
    psi = strang(case, axes, edges, counts if case.jump else 2 * counts)
    if not case.jump:
        psi = (4 * psi - strang(case, axes, edges, counts)) / 3
    lines = [axis.x[axis.inside] for axis in axes]
    norm = np.linalg.norm(case.initial(np, *np.ix_(*lines)))
    return lines, psi[:, *np.ix_(*(axis.inside for axis in axes))], norm
