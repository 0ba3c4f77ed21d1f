"""The solver that ours is checked against. It uses NumPy and SciPy, and nothing of the library.

In space it has continuous spectral elements, with ends on every break. An open side is a long layer with
complex scaling. In time it takes Padé steps of order 11, which damp what the elements cannot hold.
"""

from functools import cache, reduce
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

SCALING = np.exp(0.6j)
LAYER = np.array([0.3, 0.7, 1.3, 2.2, 3.5, 5.5, 8, 12, 17, 24])


class Line(NamedTuple):
    """The matrices of one axis, and its `basis` at the Gauss points `x` inside the domain."""

    mass: sparse.csc_array
    hamiltonian: sparse.csc_array
    x: np.ndarray
    weights: np.ndarray
    basis: sparse.csr_array


@cache
def shapes(degree):
    """Gauss weights and points on [−1, 1], and there the two hats and the bubbles, with their slopes."""
    xi, w = legendre.leggauss(degree + 6)
    series = np.zeros((degree + 1, degree + 1))
    series[:2, 0] = 0.5, -0.5
    series[:2, -1] = 0.5, 0.5
    for j in range(1, degree):
        series[[j - 1, j + 1], j] = np.array([-1, 1]) / np.sqrt(4 * j + 2)
    return w, xi, legendre.legval(xi, series).T, legendre.legval(xi, legendre.legder(series)).T


def discretise(axis, degree, width):
    ends = np.unique(np.clip([-axis.half, axis.half, *axis.breaks, *axis.interfaces], -axis.half, axis.half))
    if axis.sides[0] == "periodic":  # a wall is met from behind, too
        ends = np.union1d(
            ends, axis.half - np.array([3, 9, 24]) / np.sqrt(abs(axis.potential(np.array(axis.half))) + 100)
        )
    parts = [np.linspace(low, high, int((high - low) / width) + 2) for low, high in zip(ends, ends[1:])]
    layers = [sign * (axis.half + LAYER) for sign, side in zip((-1, 1), axis.sides) if side == "open"]
    edges = np.unique(np.concatenate(parts + layers))
    w, xi, values, slopes = shapes(degree)
    halves = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + halves * (xi + 1)
    inside = abs(x) < axis.half
    stretch = halves * np.where(inside, 1, SCALING) if layers else halves + 0 * x
    a = np.array(axis.a)[np.searchsorted(axis.interfaces, x)]

    size = degree * len(halves) + (axis.sides[0] != "periodic")
    columns = (degree * np.arange(len(halves))[:, None, None] + np.arange(degree + 1)) % size
    rows, columns = np.broadcast_arrays(np.arange(x.size).reshape(*x.shape, 1), columns)
    basis, gradient = (
        sparse.csr_array((np.broadcast_to(table, rows.shape).ravel(), (rows.ravel(), columns.ravel())))
        for table in (values, slopes)
    )

    def integral(table, factor):
        return table.T @ sparse.diags_array((w * factor).ravel()) @ table

    potential = axis.potential(x.clip(-axis.half * (1 - 1e-12), axis.half * (1 - 1e-12)))
    hamiltonian = integral(gradient, a / stretch) + integral(basis, potential * stretch)
    kept = np.ones(size, bool)
    for end, side in zip((0, -1), axis.sides):
        kept[end] &= side not in ("wall", "open")
        if not isinstance(side, str):
            hamiltonian = hamiltonian - sparse.diags_array(
                1j * axis.a[end] * side * (np.arange(size) == end % size)
            )
    mass, hamiltonian = (
        matrix.tocsr()[kept][:, kept].tocsc() for matrix in (integral(basis, stretch), hamiltonian)
    )
    return Line(mass, hamiltonian, x[inside], (w * halves)[inside], basis[inside.ravel()][:, kept])


def lines_of(case, refinement):
    degree = 12 + 2 * refinement if len(case.axes) == 1 else 7 + 2 * refinement
    return [
        discretise(axis, degree, (0.5 if len(case.axes) == 1 else 0.9) / 1.2**refinement)
        for axis in case.axes
    ]


def joined(case, lines):
    """The `Line` of the whole domain, with a list of coordinates."""
    if len(lines) == 1:
        return lines[0]._replace(x=[lines[0].x])
    first, second = lines
    points = [np.repeat(first.x, len(second.x)), np.tile(second.x, len(first.x))]
    weights = np.kron(first.weights, second.weights)
    basis = sparse.kron(first.basis, second.basis, "csr")
    hamiltonian = sparse.kron(first.hamiltonian, second.mass) + sparse.kron(first.mass, second.hamiltonian)
    if case.bump:
        hamiltonian += basis.T @ sparse.diags_array(weights * case.coupling(*points)) @ basis
    return Line(sparse.kron(first.mass, second.mass, "csc"), hamiltonian.tocsc(), points, weights, basis)


def factored(matrix):
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})


def march(line, initial, t1, steps):
    """The coefficients at t1, from values at the Gauss points. A step is Padé's (5, 6) approximant of exp."""
    numerator, denominator = (
        np.polynomial.Polynomial(
            [
                sign**j * factorial(11 - j) / (factorial(j) * factorial(m - j)) * factorial(m)
                for j in range(m + 1)
            ]
        )
        for sign, m in ((1, 5), (-1, 6))
    )
    poles = denominator.roots()
    residues = numerator(poles) / denominator.deriv()(poles)
    solvers = [factored(-1j * t1 / steps * line.hamiltonian - pole * line.mass) for pole in poles]
    load = line.basis.T @ (line.weights * initial)
    for _ in range(steps):
        c = sum(residue * solver.solve(load) for residue, solver in zip(residues, solvers))
        load = line.mass @ c
    return c


def evolve(case, refinement):
    """Points, weights, ψ there at t1, and the norm of ψ₀."""
    lines = lines_of(case, refinement)
    starts = [axis.initial(line.x) for axis, line in zip(case.axes, lines)]
    whole = joined(case, lines)
    initial = reduce(np.kron, starts)
    steps = int(
        np.ceil(case.t1 * (200 if len(lines) == 1 else 12) * (3 if len(lines) == 1 else 1.5) ** refinement)
    )
    if case.bump:
        psi = whole.basis @ march(whole, initial, case.t1, steps)
    else:
        psi = reduce(
            np.kron, [line.basis @ march(line, start, case.t1, steps) for line, start in zip(lines, starts)]
        )
    return whole.x, whole.weights, psi, np.sqrt(whole.weights @ abs(initial) ** 2)


def levels(case, refinement):
    """Points, weights, a few levels more than are asked for, their states, and a scale of kinetic energy."""
    whole = joined(case, lines_of(case, refinement))
    potential = sum(axis.potential(x) for axis, x in zip(case.axes, whole.x))
    potential = potential + (case.coupling(*whole.x) if case.bump else 0)
    # No well of this area holds a level under the shift.
    shift = max(potential.min(), -500) - 1
    inverse = factored(whole.hamiltonian - shift * whole.mass)
    operator = LinearOperator(whole.mass.shape, inverse.solve, dtype=float)
    start = np.random.default_rng(0).normal(size=whole.mass.shape[0])
    values, vectors = eigsh(
        whole.hamiltonian, case.states + 8, whole.mass, shift, OPinv=operator, v0=start, ncv=80
    )
    order = np.argsort(values)
    states = (whole.basis @ vectors[:, order]).T
    means = states[: case.states] ** 2 @ (whole.weights * potential)
    kinetic = max((values[order][: case.states] - means).max(), values[order][case.states] - values.min())
    return whole.x, whole.weights, values[order], states, kinetic
