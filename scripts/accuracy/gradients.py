"""Random problems with jumps, kinks and switches, whose results are differentiated in all their parameters.

Ours is `jax.grad` of a call with default settings. Theirs is central differences of `reference`, whose
elements end on the breaks wherever these move.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import reference
from families import Axis
from scipy import sparse
from scipy.interpolate import BarycentricInterpolator
from scipy.sparse.linalg import eigs, spsolve

import trefftz_jax as tj

CALLS = "transmission", "eigenstates", "resonances", "solve"
HALF = 7.0
STEP = 1e-4
# Where a state's density is looked at.
PROBE = -0.5

# Ways to write a barrier of height 1 from `low` to `high`.
SHAPES = {
    "where": lambda xp, x, low, high: xp.where((x > low) & (x < high), 1.0, 0.0),
    "abs": lambda xp, x, low, high: 1.0 * (abs(x - (low + high) / 2) < (high - low) / 2),
    "sign": lambda xp, x, low, high: (xp.sign(x - low) - xp.sign(x - high)) / 2,
    "heaviside": lambda xp, x, low, high: xp.heaviside(x - low, 0.5) * xp.heaviside(high - x, 0.5),
    "square": lambda xp, x, low, high: xp.where((x - low) * (high - x) > 0, 1 + 0.3 * (x - low), 0.0),
    "tent": lambda xp, x, low, high: xp.maximum(0, 2 - 4 * abs((x - low) / (high - low) - 0.5)),
    "smooth": lambda xp, x, low, high: 1.5 * xp.exp(-((3 * (x - (low + high) / 2) / (high - low)) ** 2)),
}


@dataclass(frozen=True)
class Case:
    """With ħ = 1. `parameters` are differentiated; `extra` is an energy, a level, or a wavenumber."""

    call: str
    shape: str
    parameters: dict
    extra: float

    def barriers(self, p):
        """The ends of each barrier."""
        first = p["place"], p["place"] + p["width"]
        return [first, (-p["place"] - p["other width"], -p["place"])] if "other width" in p else [first]

    def potential(self, xp, p, x, switched=False):
        barriers = p["height"] * sum(SHAPES[self.shape](xp, x, *ends) for ends in self.barriers(p))
        if self.call in ("transmission", "resonances"):
            return barriers + p["field"] * xp.clip(x, -0.5, 0.5)
        return barriers + x**2 / 4 + p["field"] * x * (1 - 2.0 * switched)

    def initial(self, xp, x):
        return xp.exp(-((x + 3) ** 2) + 1j * self.extra * x)

    def axis(self, p, sides, switched=False):
        breaks = [-0.5, 0.5, *(end for ends in self.barriers(p) for end in (*ends, sum(ends) / 2))]
        terms = [lambda x: self.potential(np, p, x, switched)]
        return Axis(HALF, (0, 1, 0), terms, breaks, a=(1 / (2 * p["mass"]),), sides=sides)


def draw(seed):
    random = np.random.default_rng([15, seed])
    u = random.uniform
    call = CALLS[seed % len(CALLS)]
    parameters = {"height": u(2, 8), "place": u(0.6, 1.2), "width": u(0.4, 1.2), "field": u(-0.8, 0.8)}
    parameters["mass"] = u(0.4, 1.2)
    if call == "resonances" or (call == "transmission" and random.random() < 0.5):
        parameters["other width"] = u(0.4, 1.0)
    if call == "resonances":
        parameters["height"] += 4
    else:
        parameters["height"] *= random.choice([-0.7, 1], p=[0.3, 0.7])
    if call == "solve":
        parameters["switch"] = u(0.2, 0.8)
    extra = {"transmission": u(1, 9), "eigenstates": random.integers(3), "resonances": 0, "solve": u(1, 3)}
    return Case(call, random.choice(list(SHAPES)), parameters, extra[call])


def ours(case):
    """The gradient, by the parameters' names."""
    mesh, near = tj.Mesh.grid([-HALF, HALF]), None
    if case.call == "resonances":
        near = round(_lowest_resonance(case, case.parameters, 0).real, 1)

    def result(p):
        def static(x):
            return case.potential(jnp, p, x)

        if case.call == "solve":

            def timed(x, t):
                return case.potential(jnp, p, x, t > p["switch"])

            problem = tj.Problem(mesh, lambda x: case.initial(jnp, x), timed, mass=p["mass"])
            return tj.solve(problem, 1.0, save="final", progress=False).expectation(lambda x: x)
        if case.call == "eigenstates":
            energies, states = tj.eigenstates(tj.Problem(mesh, 0, static, mass=p["mass"]), 3)
            return energies[case.extra] + 3 * states[case.extra](PROBE) ** 2
        problem = tj.Problem(mesh, 0, static, tj.Open(), mass=p["mass"])
        if case.call == "transmission":
            return tj.transmission(problem, case.extra)
        return _level_and_width(jnp, tj.resonances(problem, near)[0][0])

    return jax.grad(result)(case.parameters)


def theirs(case, refinement):
    """Likewise by differences."""
    solver = {"transmission": _transmission, "eigenstates": _level, "resonances": _resonance, "solve": _mean}
    result, p = solver[case.call], case.parameters

    def moved(name, step):
        return result(case, p | {name: p[name] + step}, refinement)

    return {name: (moved(name, STEP) - moved(name, -STEP)) / (2 * STEP) for name in p}


def _line(axis, refinement):
    return reference.discretise(axis, 12 + 2 * refinement, 0.5)


def _transmission(case, p, refinement):
    """Robin's condition lets a wave of the lead's own wavenumber out, and a load sends one in."""
    k = np.sqrt(2 * p["mass"] * (case.extra - case.potential(np, p, np.array([-HALF, HALF]))))
    line = _line(case.axis(p, tuple(k)), refinement)
    load = -1j * k[0] / p["mass"] * (np.arange(line.mass.shape[0]) == 0)
    return k[1] / k[0] * abs(spsolve(line.hamiltonian - case.extra * line.mass, load)[-1]) ** 2


def _nearest(line, shift, count):
    """The eigenvalues nearest to a shift, in the order of their real parts, and their vectors."""
    inverse = reference.factored(line.hamiltonian + 0j * line.mass - shift * line.mass)
    operator = sparse.linalg.LinearOperator(
        line.mass.shape, lambda c: inverse.solve(line.mass @ c), dtype=complex
    )
    values, vectors = eigs(operator, count, v0=np.random.default_rng(0).normal(size=line.mass.shape[0]))
    order = np.argsort((1 / values).real)
    return shift + 1 / values[order], vectors[:, order].T


def _position(line, coefficients):
    density = line.weights * abs(line.basis @ coefficients) ** 2
    return density @ line.x / density.sum()


def _level(case, p, refinement):
    line = _line(case.axis(p, ("wall", "wall")), refinement)
    energies, vectors = _nearest(line, -15.0, 4)
    density = abs(line.basis @ vectors[case.extra]) ** 2
    # The probe is the end of an element, whose Gauss points lie before it.
    near = np.arange(-len(reference.shapes(12 + 2 * refinement)[0]), 0) + np.searchsorted(line.x, PROBE)
    at_probe = BarycentricInterpolator(line.x[near], density[near])(PROBE)
    return energies[case.extra].real + 3 * at_probe / (line.weights @ density)


def _lowest_resonance(case, p, refinement):
    """Of the eigenvalues with complex scaling, the lowest whose state lies between the barriers."""
    line = _line(case.axis(p, ("open", "open")), refinement)
    energies, vectors = _nearest(line, 2.0, 40)
    density = line.weights * abs(vectors @ line.basis.T) ** 2
    held = density[:, abs(line.x) < p["place"] + 0.3].sum(1) / density.sum(1)
    return energies[(held > 0.3).argmax()]


def _level_and_width(xp, energy):
    return energy.real + xp.log(-energy.imag)


def _resonance(case, p, refinement):
    return _level_and_width(np, _lowest_resonance(case, p, refinement))


def _mean(case, p, refinement):
    """⟨x⟩ at t = 1. The two stages share their elements."""
    before, after = (
        _line(case.axis(p, ("wall", "wall"), switched), refinement) for switched in (False, True)
    )
    steps = 60 * 2**refinement
    halfway = reference.march(before, case.initial(np, before.x), p["switch"], steps)
    return _position(after, reference.march(after, before.basis @ halfway, 1 - p["switch"], steps))
