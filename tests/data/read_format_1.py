"""ψ from a file by the formulas of docs/format.md alone, without the library."""

import json
import zipfile
from functools import reduce
from itertools import product
from types import SimpleNamespace

import numpy as np
from numpy.polynomial import Legendre
from scipy.linalg import expm
from scipy.special import jv


def header(path):
    with zipfile.ZipFile(path) as file:
        fetch = lambda node: np.load(file.open(node["array"])) if "array" in node else node
        return json.loads(file.read("header.json"), object_hook=fetch)


def psi(run, cell, x, t):
    time, space = run["time"], run["space"]
    fractions = np.linspace(0, 1, time["steps"] + 1) if time["fractions"] is None else time["fractions"]
    edges = time["t0"] + (time["t1"] - time["t0"]) * fractions
    slab, kind = np.searchsorted(edges, t) - 1, space["kind"][cell]
    c = run["coefficients"][slab if run["slabs"] is None else list(run["slabs"]).index(slab), cell]
    length = 0 if time["length_of"] is None else time["length_of"][slab]
    transforms = [transform[length, kind] for transform in space["transforms"]]
    at = SimpleNamespace(
        X=space["stretch"][kind] * (x - run["centres"][cell]),
        tau=t - edges[slab : slab + 2].mean(),
        delta=edges[slab + 1] - edges[slab],
        v=space["potential"][kind],
        a=space["a"][kind],
        r=space["radius"][kind],
        s=space["stretch"][kind],
        label=space["label"][kind],
        differences=[small is not None and small[length, kind] for small in space["differences"]],
        hbar=run["problem"]["hbar"],
        profile=space["profile"] and {name: value[kind] for name, value in space["profile"].items()},
    )
    basis = space["basis"]
    if len(transforms) > 1:
        return products(at, basis["factors"], basis["cut"], transforms) @ c
    return phi(at, **basis) @ (transforms[0] @ c)


def phi(at, type, **arguments):
    bases = plane_waves, energy_window, polynomials, fourier_bessel, modes
    return ({f.__name__: f for f in bases} | {"product": products})[type](at, **arguments)


def wave(at, k, omega):
    scale = abs((k * at.s).imag) @ at.r + abs(np.imag(omega)) * at.delta / 2
    return np.exp(1j * k @ at.X - 1j * omega * at.tau - scale)


def unit(theta, z=None):
    flat = np.array([np.cos(theta), np.sin(theta)])
    return flat if z is None else np.append(np.sqrt(1 - z**2) * flat, z)


def plane_waves(at, p, k, angles, wavevectors):
    assert k is None and angles is None  # no fixture has them
    dim = len(at.X)
    if wavevectors is not None:
        vectors = wavevectors[at.label][1] if isinstance(wavevectors, list) else wavevectors
    elif dim == 1:
        vectors = np.arange(-p, p + 1)
    elif dim == 2:
        vectors = [
            (m + 1) * unit(2 * np.pi * i / (2 * m + 1)) for m in range(p + 1) for i in range(2 * m + 1)
        ]
    else:
        vectors = [
            (m + 1) * unit(2 * np.pi * i / (2 * j + 1) + j, z)
            for m in range(p + 1)
            for j, z in enumerate(sorted(np.cos(np.pi * (np.arange(m + 1) + 0.25) / (m + 1)), key=abs)[::-1])
            for i in range(2 * j + 1)
        ]
    if at.differences[0]:
        nodes = at.r[0] * np.array(sorted(np.ravel(vectors), key=abs))
        j = (np.diag(nodes) + np.eye(len(nodes), k=-1)) / at.r[0]
        return expm(1j * j * at.X[0] - 1j * at.a * j @ j * at.tau)[:, 0] * np.exp(-1j * at.v * at.tau)
    return np.array([wave(at, k, at.a * k @ k + at.v) for k in np.reshape(vectors, (-1, dim))])


def energy_window(at, low, high, n, directions, spacing):
    j, dim, row = np.arange(n), len(at.X), []
    sigma = j / (n - 1) if spacing == "even" and n > 1 else (1 - np.cos(np.pi * (j + 0.5) / n)) / 2
    power = 2 if low > 0 and high > 0 else 1
    for omega in ((1 - sigma) * low ** (1 / power) + sigma * high ** (1 / power)) ** power / at.hbar:
        k = np.sqrt((omega - at.v) / at.a + 0j)
        if dim > 1:
            m = directions or (2 * n + 2 if dim == 2 else (n + 2) ** 2)
            for i in range(m):
                d = (
                    unit(2 * np.pi * i / m)
                    if dim == 2
                    else unit(np.pi * (3 - 5**0.5) * i, 1 - (2 * i + 1) / m)
                )
                row.append(wave(at, k * d, omega))
        elif abs(k * at.r[0]) ** 2 < 0.01:
            pair = np.cos(k * at.X[0]), np.sin(k * at.X[0]) / (k * at.r[0])
            row.extend(np.exp(-1j * omega * at.tau) * np.array(pair))
        else:
            right, left = wave(at, k[None], omega), wave(at, -k[None], omega)
            row += [(right + left) / 2, (right - left) / 2]
    return np.array(row)


def polynomials(at, degree, carrier):
    dim = len(at.X)
    k = np.zeros(dim) if carrier is None else np.reshape(carrier, dim)
    alphas = sorted((a for a in product(range(degree + 1), repeat=dim) if sum(a) <= degree), key=sum)
    carried = np.exp(1j * k @ at.X - 1j * at.a * k @ k * at.tau)
    if at.profile is None:
        y = (at.X - 2 * at.a * k * at.tau) / (at.r * at.s)
        z = 2j * at.a * at.tau / (at.r * at.s) ** 2 - 0.4 / degree
        h = [np.ones(dim), y]
        for m in range(1, degree):
            h.append(y * h[m] + m * z * h[m - 1])
        return carried * np.exp(-1j * at.v * at.tau) * np.array(h)[alphas, range(dim)].prod(1)

    points, w, v = (at.profile[name] for name in ("points", "weights", "potential"))
    box = np.stack([points.min(0), points.max(0)], 1)

    def legendre(x, along=None):
        line = lambda a, j: Legendre.basis(a[j], box[j]).deriv(int(j == along))(x[..., j])
        return np.array([np.prod([line(a, j) for j in range(dim)], 0) for a in alphas]).T

    table = legendre(points)
    project = np.linalg.solve(table.T * w @ table, table.T * w)
    h = project * v @ table
    for j in range(dim):
        d = project @ legendre(points, j) / at.s[j]
        h = h - at.a * (d @ d + 2j * k[j] * d)
    return carried * legendre((at.X / at.s).real) @ expm(-1j * at.tau * h)


def fourier_bessel(at, k, orders):
    rho, theta = np.hypot(*at.X), np.arctan2(at.X[1], at.X[0])
    pairs = [(q, order) for q, top in zip(k, orders) for order in range(-top, top + 1)]
    return np.array(
        [jv(m, q * rho) * np.exp(1j * (m * theta - (at.a * q**2 + at.v) * at.tau)) for q, m in pairs]
    )


def modes(at, n):
    k = np.pi * np.arange(1, n + 1) / (2 * at.r[0])
    return np.sin(k * (at.X[0] + at.r[0])) * np.exp(-1j * (at.a * k**2 + at.v) * at.tau)


def products(at, factors, cut, transforms=None):
    rows = []
    for j, factor in enumerate(factors):
        own = {name: getattr(at, name)[j : j + 1] for name in "Xrs"} | {"v": at.v * (j == 0)}
        own["differences"] = at.differences[j:]
        row = phi(SimpleNamespace(**vars(at) | own), **factor)
        rows.append(row if transforms is None else row @ transforms[j])
    far = reduce(np.add.outer, [(np.arange(len(row)) / len(row)) ** (cut or 1) for row in rows]).ravel()
    return reduce(np.kron, rows)[far < (1 - 1e-12 if cut else np.inf)]
