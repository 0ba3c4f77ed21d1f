"""H as a sparse matrix: symmetric interior penalty on each cell's polynomials."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import sparse

from ..basis.legendre import exponents, legendre_derivatives
from ..dg.domain import Domain
from ..linalg import Pattern
from ..mesh.quadrature import cell_rule
from ..problem import Neumann
from ..problem.boundary import conormal


class Hamiltonian:
    """On polynomials that are orthonormal on each cell, in order of degree."""

    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain, self.degree, self.orders = domain, degree, (degree + 3,) * domain.dim
        self.cells = cells = np.arange(domain.topology.n_cells)
        corners = domain.corners(cells)
        self.middle, self.half = (
            (corners.min((1, 2)) + corners.max((1, 2))) / 2,
            np.ptp(corners, axis=(1, 2)) / 2,
        )
        self.offsets, self.weights = cell_rule(corners, self.orders)
        self.potential = domain.potential(domain.centres[:, None] + self.offsets, cells)
        if np.iscomplexobj(self.potential) and self.potential.imag.any():
            raise ValueError(
                "With a complex potential H is not Hermitian. Use its real part for eigenstates."
            )
        if not np.isfinite(self.potential).all():
            raise ValueError("The potential is NaN or infinite somewhere. Give a finite one.")
        self.potential, self.floor = self.potential.real, float(self.potential.real.min())
        raw = self.legendre(cells, self.offsets)
        self.transform = np.linalg.inv(np.linalg.qr(np.sqrt(abs(self.weights))[..., None] * raw, mode="r"))

    def legendre(self, cells: NDArray, offsets: NDArray) -> NDArray:
        xi = (offsets - self.middle[cells, None]) / self.half[cells, None]
        factors, powers = legendre.legvander(xi, self.degree), exponents(self.domain.dim, self.degree)
        return np.prod([factors[:, :, axis, j] for axis, j in enumerate(powers.T)], axis=0)

    def sample(self, cells: NDArray, offsets: NDArray) -> tuple[NDArray, list[NDArray]]:
        """The values (cells, q, n), and their derivative along each axis."""
        raw, transform = self.legendre(cells, offsets), self.transform[cells]
        derivatives = zip(legendre_derivatives(self.domain.dim, self.degree), self.half[cells].T)
        return raw @ transform, [raw @ (d @ transform) / half[:, None, None] for d, half in derivatives]

    def matrix(self) -> sparse.csc_array:
        """H/ħ."""
        domain, cells, pairs = self.domain, self.cells, self.domain.topology.face_cells
        a, w = domain.a(cells), self.weights[..., None]
        u, slopes = self.sample(cells, self.offsets)
        blocks = [
            u.mT @ (w * self.potential[..., None] * u)
            + sum(g.mT @ (w * a[:, None, None] * g) for g in slopes)
        ]
        rows, cols = [cells], [cells]

        area = domain.side_rule(np.arange(len(pairs)), 0, (2,) * (domain.dim - 1))[1].sum(1)
        surface = np.bincount(pairs.ravel() + 1, np.repeat(area, 2))[1:]
        penalty = 2 * (self.degree + 1) ** 2 * a * surface / self.weights.sum(1)
        free = [i for i, condition in enumerate(domain.conditions) if isinstance(condition, Neumann)]
        labels = domain.face_labels
        for width, chosen in ((2, labels < 0), (1, (labels >= 0) & ~np.isin(labels, free))):
            if not (faces := np.flatnonzero(chosen)).size:
                continue
            sides = [self._side(faces, side, a) for side in range(width)]
            sigma = penalty[pairs[faces, :width]].max(1)[:, None, None]
            for i, j in np.ndindex(width, width):
                (v, flux_v, w), (u, flux_u, _) = sides[i], sides[j]
                block = v.mT @ (w * (sigma * u - flux_u / width)) - flux_v.mT @ (w * u) / width
                blocks.append(block if i == j else -block)
                rows.append(pairs[faces, i])
                cols.append(pairs[faces, j])
        ids = np.arange(sum(map(len, rows)))
        return Pattern(np.concatenate(rows), np.concatenate(cols), ids, domain.centres).to_scipy(
            np.concatenate(blocks)
        )

    def _side(self, faces: NDArray, side: int, a: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The values, a times their derivative along the side's outward normal, and the weights."""
        cells = self.domain.topology.face_cells[faces, side]
        offsets, weights, normals = self.domain.side_rule(faces, side, self.orders[1:])
        u, slopes = self.sample(cells, offsets)
        flux = sum(normals[..., axis, None] * slope for axis, slope in enumerate(slopes))
        return u, conormal(a[cells, None, None], flux), weights[..., None]
