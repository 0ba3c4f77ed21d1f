"""Random problems whose fields, slopes and nonlinearity reach through open sides.

The reference solves the same formula by split steps between walls that no wave reaches. It has no absorber.
"""

import numpy as np
from boxes import BETWEEN, Axis, Case, strang


def draw(seed):
    """One in ten is in 2D. Of the others, a third are solved on cells."""
    random = np.random.default_rng([22, seed])
    u = random.uniform
    dim = 2 if seed % 10 == 9 else 1
    mass = random.choice([0.5, 1.0, 2.0])
    a = 1 / (2 * mass)
    t1 = (u(1.2, 2.4) if dim == 1 else u(0.7, 1.1)) / a
    halves = u(6.5, 9, dim)
    start, width, k = u(-1, 1, dim), u(0.7, 1, dim), u(-2.5, 2.5, dim)

    def initial(xp, *x):
        return xp.exp(
            sum(-((own - c) ** 2) / (2 * w**2) + 1j * q * own for own, c, w, q in zip(x, start, width, k))
        )

    force, amplitude = a * u(-2, 2, dim), a * u(-4, 4, dim)
    rate, when, curvature = a * u(1, 4), u(0.2, 0.5) * t1, a * u(-0.1, 0.15)
    height, behind = a * u(-6, 10), (halves + u(0, 3)) * np.sign(k)

    def along(vector, x):
        return sum(part * own for part, own in zip(vector, x))

    statics = {
        "slope": lambda xp, *x: along(force, x),
        # A slope against the packet, which turns behind the side and comes back.
        "return": lambda xp, *x: along(a * k * 1.2, x),
        "bowl": lambda xp, *x: curvature * sum(own**2 for own in x),
        "tail": lambda xp, *x: -3 * a / xp.sqrt(1 + sum(own**2 for own in x)),
        "bump behind": lambda xp, *x: height * xp.exp(-sum((own - c) ** 2 for own, c in zip(x, behind))),
        "flat": lambda xp, *x: 0 * x[0],
    }
    changes = {
        "laser": lambda xp, *x: along(amplitude, x) * xp.cos(rate * x[-1]),
        "pulse": lambda xp, *x: along(amplitude, x) * xp.sin(np.pi * x[-1] / t1) ** 2 * xp.cos(rate * x[-1]),
        "switch": lambda xp, *x: along(amplitude / 2, x) * (x[-1] > when),
    }
    static = random.choice(list(statics))
    change = random.choice(list(changes)) if static == "flat" or random.random() < 0.45 else None
    g = a * u(-2.5, 4) * (random.random() < 0.35)
    on_cells = dim == 1 and seed % 3 == 0
    words = [f"{dim}D", static, change, "g" * bool(g), "on cells" * on_cells]
    return Case(
        halves=halves,
        sides=("open",) * dim,
        mass=mass,
        initial=initial,
        smooth=statics[static],
        jump=None,
        change=change and changes[change],
        switch=when if change == "switch" else None,
        g=g,
        field=0.0,
        t1=t1,
        tol=10 ** -(u(3, 6) if dim == 1 else u(2.5, 4)),
        features=" ".join(word for word in words if word),
        solver="direct" if on_cells else None,
    )


def evolve(case, refinement):
    """As `boxes.evolve`. The walls are over ten times as far as the open sides in 1D, and five in 2D."""
    flat = len(case.halves) == 1
    far, spacing = (110, 0.14) if flat else (45, 0.26)
    axes = [Axis(far * 1.2**refinement, "wall", spacing / 1.15**refinement, 1) for _ in case.halves]
    edges = [0.0, *([case.switch] if case.switch else []), BETWEEN * case.t1, case.t1]
    pace = (400 if flat else 50) * 1.4**refinement / (2 * case.mass)
    counts = np.ceil(np.diff(edges) * pace).astype(int)
    psi = (4 * strang(case, axes, edges, 2 * counts) - strang(case, axes, edges, counts)) / 3
    inside = [abs(axis.x) < half for axis, half in zip(axes, case.halves)]
    lines = [axis.x[own] for axis, own in zip(axes, inside)]
    return lines, psi[:, *np.ix_(*inside)], np.linalg.norm(case.initial(np, *np.ix_(*lines)))
