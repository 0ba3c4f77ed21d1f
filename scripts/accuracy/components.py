"""Random problems with components in 1D and 2D, and a split-step solver that shares no code with the library.

They have a mass for each component, surfaces that cross, couplings with a carrier or a pulse, a matrix of g,
spin–orbit coupling, absorption and a uniform A(t), between walls, periodic sides and open ones.
"""

from dataclasses import dataclass
from functools import reduce

import jax.numpy as jnp
import numpy as np
from boxes import BETWEEN, Axis
from scipy import fft
from scipy.linalg import expm

import trefftz_jax as tj


@dataclass(frozen=True)
class Case:
    """With ħ = 1. Functions take an array library and the coordinates.

    V is the matrix `static`, plus the `dipole` matrix times the `pulse`, which also takes the time. `drift`
    gives A at a time.
    """

    halves: np.ndarray
    sides: tuple
    masses: np.ndarray
    initial: list
    static: list
    dipole: np.ndarray | None
    pulse: object
    g: np.ndarray | None
    spin_orbit: list | None
    drift: object
    wavenumber: float
    t1: float
    tol: float
    features: str
    solver: str | None

    def problem(self):
        dim, n = len(self.halves), len(self.masses)
        periodic = "".join(name for name, side in zip("xy", self.sides) if side == "periodic")
        opened = [name for name, side in zip("xy", self.sides) if side == "open"]

        def entry(j, k):
            static = self.static[j][k]
            if self.dipole is None or not self.dipole[j, k]:
                return static and (lambda *x: static(jnp, *x))

            def timed(*x):
                return (static(jnp, *x[:-1]) if static else 0) + self.dipole[j, k] * self.pulse(jnp, *x)

            return (lambda x, t: timed(x, t)) if dim == 1 else (lambda x, y, t: timed(x, y, t))

        fields = {1: lambda x, t: self.drift(jnp, t), 2: lambda x, y, t: self.drift(jnp, t)}
        return tj.Problem(
            tj.Mesh.grid(*([-half, half] for half in self.halves), periodic=periodic),
            [own and (lambda *x, own=own: own(jnp, *x)) for own in self.initial],
            [[entry(j, k) for k in range(n)] for j in range(n)],
            {name + end: tj.Open() for name in opened for end in ("min", "max")},
            mass=list(self.masses),
            nonlinearity=0 if self.g is None else self.g,
            vector_potential=self.drift and fields[dim],
            components=n,
            spin_orbit=self.spin_orbit,
        )


def draw(seed):
    random = np.random.default_rng([7, seed])
    u = random.uniform

    def by_chance(chance):
        return bool(random.random() < chance)

    def hermitian():
        matrix = u(-1, 1, (n, n)) + 1j * u(-1, 1, (n, n))
        return (matrix + matrix.conj().T) / 2

    def bump(xp, x, centre, size):
        return xp.exp(-sum((own - c) ** 2 for own, c in zip(x, centre)) / size**2)

    dim = 2 if seed % 3 == 2 else 1
    n = int(random.choice([2, 3, 4], p=[0.6, 0.3, 0.1] if dim == 1 else [0.8, 0.2, 0]))
    on_cells = seed % 6 == 3
    has_spin_orbit = by_chance(0.35) and not on_cells
    has_pulse, has_g, has_drift, has_loss = map(by_chance, (0.35, 0.3, 0.15, 0.15))
    # The reference's sines cannot hold a first derivative.
    kinds = ["open", "periodic"] + ["wall"] * (not (has_spin_orbit or has_drift))
    sides = tuple(random.choice(kinds, dim).tolist())
    free = np.array([side != "periodic" for side in sides])
    halves = u(8, 11, dim) if dim == 1 else u(6.5, 8, dim)
    masses = u(0.5, 2, n) if by_chance(0.5) else np.full(n, u(0.5, 2))
    t1 = 2 * masses.min() * u(0.4, 1.4 if dim == 1 else 0.8)

    def packet():
        start, width, k, size = u(-1, 1, dim), u(0.7, 0.95), u(-4, 4, dim) / dim, u(0.3, 1)
        return lambda xp, *x: (
            size * bump(xp, x, start, 2**0.5 * width) * xp.exp(1j * sum(q * own for q, own in zip(k, x)))
        )

    slopes = u(-1, 1, (n, dim)) * free * by_chance(0.4)
    stiffness = u(0, 0.4) * free * by_chance(0.5)
    detuning = random.choice([0, 2, 12])

    def surface(j):
        level, height, centre, size = detuning * u(-1, 1), u(-6, 10), u(-2.5, 2.5, dim), u(0.6, 1.5)
        height -= 1j * u(1, 3) * (has_loss and j == 1)
        return lambda xp, *x: (
            level
            + height * bump(xp, x, centre, size)
            + sum(s * own + c * own**2 for s, c, own in zip(slopes[j], stiffness, x))
        )

    form = random.choice(["uniform", "local", "recoil", "none"], p=[0.25, 0.4, 0.25, 0.1])
    recoil = u(3, 6) / dim * (form == "recoil")

    def coupling():
        size, centre, width = u(0.3, 3) * np.exp(1j * u(0, 6) * by_chance(0.5)), u(-2, 2, dim), u(0.8, 1.8)
        if form == "uniform":
            return lambda xp, *x: size + 0 * x[0]
        return lambda xp, *x: size * bump(xp, x, centre, width) * xp.exp(1j * recoil * x[0])

    static = [[surface(j) if j == k else 0 for k in range(n)] for j in range(n)]
    for j in range(n - 1 if form != "none" else 0):
        own = static[j][j + 1] = coupling()
        static[j + 1][j] = lambda xp, *x, own=own: xp.conj(own(xp, *x))

    rate, area, spot = u(0, 2 * max(detuning, 3)), u(2, 10), u(-1, 1, dim)

    def pulse(xp, *x):
        envelope = xp.exp(-((4 * x[-1] / t1 - 2) ** 2))
        return area / t1 * envelope * xp.cos(rate * x[-1]) * bump(xp, x[:-1], spot, 1.8)

    g = u(-1, 4, (n, n))
    amplitudes, frequency = u(-1.5, 1.5, dim), u(2, 8) / t1
    words = [
        *sides,
        f"{n} components",
        "masses" * bool(np.ptp(masses)),
        f"{form} coupling",
        f"detuning {detuning}",
    ]
    optional = dict(
        pulse=has_pulse, g=has_g, spin_orbit=has_spin_orbit, A=has_drift, loss=has_loss, cells=on_cells
    )
    return Case(
        halves=halves,
        sides=sides,
        masses=masses,
        initial=[packet() if j == 0 or by_chance(0.3) else 0 for j in range(n)],
        static=static,
        dipole=hermitian() * (1 - np.eye(n)) if has_pulse else None,
        pulse=pulse,
        g=(g + g.T) / 2 if has_g else None,
        spin_orbit=[u(0.3, 1.5) * hermitian() for _ in range(dim)] if has_spin_orbit else None,
        drift=(lambda xp, t: tuple(own * xp.sin(frequency * t) for own in amplitudes)) if has_drift else None,
        wavenumber=13 + 2 * recoil + 2 * (detuning > 2) + 6 * (dim == 1),
        t1=t1,
        tol=10 ** -(u(2.5, 6 - on_cells) if dim == 1 else u(2.5, 4.5)),
        features=", ".join(filter(None, [*words, *filter(optional.get, optional)])),
        solver="direct" if on_cells else None,
    )


def _times(matrices, psi):
    return np.einsum("...jk,...k->...j", matrices, psi)


def strang(case, axes, edges, counts):
    """ψ (…nodes, components) at the edges after the first, with so many steps between each two."""
    x, k = (np.ix_(*(getattr(axis, name) for axis in axes)) for name in "xk")
    shape, n = tuple(axis.count for axis in axes), len(case.masses)

    def sampled(functions):
        return np.stack([np.broadcast_to(own(np, *x) if own else 0j, shape) for own in functions], -1)

    rims = reduce(np.add, np.ix_(*(axis.rim for axis in axes)))
    static = np.stack([sampled(row) for row in case.static], -2) - 300j * rims[..., None, None] * np.eye(n)
    psi = sampled(case.initial) * reduce(np.multiply.outer, [axis.inside for axis in axes])[..., None]
    kinetic = sum(own**2 for own in k)[..., None, None] * np.diag(1 / (2 * case.masses))
    kinetic = kinetic + sum(own[..., None, None] * matrix for own, matrix in zip(k, case.spin_orbit or []))
    levels, states = np.linalg.eigh(np.eye(n) if case.dipole is None else case.dipole)

    def transformed(psi, walled, periodic):
        for j, axis in enumerate(axes):
            psi = (walled if axis.side == "wall" else periodic)(psi, axis=j)
        return psi

    def nonlinear(psi, dt):
        return psi if case.g is None else psi * np.exp(-1j * dt * abs(psi) ** 2 @ case.g.T)

    def pulsed(psi, t, dt):
        if case.dipole is None:
            return psi
        return (psi @ states.conj() * np.exp(-1j * dt * case.pulse(np, *x, t)[..., None] * levels)) @ states.T

    def drifted(t, dt):
        """What A adds to the flight: a phase for each wave, and a matrix from the spin–orbit term."""
        field = case.drift(np, t)
        change = sum(own**2 - 2 * own * q for own, q in zip(field, k))[..., None] / (2 * case.masses)
        mixing = expm(
            1j
            * dt
            * sum((own * matrix for own, matrix in zip(field, case.spin_orbit or [])), np.zeros((n, n)))
        )
        return np.exp(-1j * dt * change), mixing

    found = []
    for low, high, count in zip(edges, edges[1:], counts):
        dt = (high - low) / count
        kick, flight = expm(-0.5j * dt * static), expm(-1j * dt * kinetic)
        for t in low + dt * (np.arange(count) + 0.5):
            psi = _times(kick, pulsed(nonlinear(psi, dt / 2), t, dt / 2))
            series = transformed(psi, fft.dst, fft.fft)
            if case.drift is None:
                series = _times(flight, series)
            else:
                phases, mixing = drifted(t, dt / 2)
                series = phases * (_times(flight, phases * series @ mixing.T) @ mixing.T)
            psi = transformed(series, fft.idst, fft.ifft)
            psi = nonlinear(pulsed(_times(kick, psi), t, dt / 2), dt / 2)
        found.append(psi)
    return np.array(found)


def evolve(case, refinement):
    """The lines of points in the domain, ψ on their lattice at the two times, and the initial norm on it."""
    dim = len(case.halves)
    spacing = np.pi / case.wavenumber / 1.25**refinement
    a = 1 / (2 * case.masses.min())
    longer = (6 + (9 if dim == 2 else 40) * a * case.t1) * 1.25**refinement
    axes = [Axis(half, side, spacing, longer) for half, side in zip(case.halves, case.sides)]
    edges = [0.0, BETWEEN * case.t1, case.t1]
    counts = np.ceil(np.diff(edges) * a * (np.pi / spacing) ** 2 * (2 if dim == 1 else 0.4)).astype(int) + 8
    psi = (4 * strang(case, axes, edges, 2 * counts) - strang(case, axes, edges, counts)) / 3
    lines = [axis.x[axis.inside] for axis in axes]
    norm = np.linalg.norm([np.linalg.norm(own(np, *np.ix_(*lines))) for own in case.initial if own])
    return lines, psi[:, *np.ix_(*(axis.inside for axis in axes))], norm
