"""H as a sparse matrix: symmetric interior penalty on each cell's polynomials."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import sparse

from .._tracing import AnyArray
from ..basis.gauge import local_gauge
from ..basis.legendre import exponents, legendre_derivatives
from ..dg.domain import Domain
from ..dg.inputs import sampled_potential
from ..linalg import Pattern
from ..mesh.quadrature import Rule
from ..problem import Neumann
from ..problem.boundary import conormal

# A larger multiple of the stable penalty would add more round-off than it takes error away.
_STIFFEST = 1e6


class Hamiltonian:
    """On polynomials that are orthonormal on each cell, in order of degree.

    Attributes:
        potential: V/ħ on a rule that integrates it as so many `parts` per axis would.
        means: Its mean on each cell.
        gauge: In a magnetic field, the Legendre coefficients of each cell's χ. Its functions ride on exp(iχ).
    """

    def __init__(self, domain: Domain, degree: int, parts: int = 1) -> None:
        self.domain = domain
        self.degree = degree
        self.orders = (degree + 3,) * domain.dim
        self.cells = domain.all_cells
        corners = domain.corners(self.cells)
        self.middle = (corners.min((1, 2)) + corners.max((1, 2))) / 2
        self.half = np.ptp(corners, axis=(1, 2)) / 2
        (self.offsets, self.weights), potential = sampled_potential(domain, self.cells, self.orders, parts)
        if np.iscomplexobj(potential) and potential.imag.any():
            raise ValueError(
                "With a complex potential H is not Hermitian. Use its real part for eigenstates."
            )
        if not np.isfinite(potential).all():
            raise ValueError("The potential is NaN or infinite somewhere. Give a finite one.")
        self.potential = potential.real
        self.means = (self.weights * self.potential).sum(1) / self.weights.sum(1)
        raw = self.legendre(self.cells, self.offsets)
        self.transform = np.linalg.inv(np.linalg.qr(np.sqrt(abs(self.weights))[..., None] * raw, mode="r"))
        derivatives = legendre_derivatives(domain.dim, degree) / self.half[..., None, None]
        # From the polynomials to the Legendre coefficients of their derivatives, (cells, d, n, n).
        self._gradient = derivatives @ self.transform[:, None]
        self.gauge: AnyArray = None
        if (field := domain.field(domain.place(self.cells, self.offsets), self.cells)) is not None:
            if not np.isfinite(field).all():
                raise ValueError("The vector potential is NaN or infinite somewhere. Give a finite one.")
            gradient: AnyArray = np.linalg.solve(self.transform[:, None], self._gradient)
            chi, covariant = local_gauge(
                Rule(self.offsets, self.weights), raw @ self.transform, gradient, field
            )
            self.gauge = (self.transform @ chi[..., None])[..., 0]
            self._gradient = self.transform[:, None] @ covariant

    def legendre(self, cells: NDArray, offsets: NDArray) -> NDArray:
        xi = (offsets - self.middle[cells, None]) / self.half[cells, None]
        factors, powers = legendre.legvander(xi, self.degree), exponents(self.domain.dim, self.degree)
        return np.prod([factors[:, :, axis, j] for axis, j in enumerate(powers.T)], axis=0)

    def sample(self, cells: NDArray, offsets: NDArray) -> tuple[NDArray, list[NDArray]]:
        """The values (cells, q, n), and their covariant derivative along each axis."""
        raw = self.legendre(cells, offsets)
        if self.gauge is not None:
            raw = raw * np.exp(1j * (raw @ self.gauge[cells, :, None]))
        return raw @ self.transform[cells], [raw @ along for along in self._gradient[cells].swapaxes(0, 1)]

    def matrix(self) -> sparse.csc_array:
        """H/ħ."""
        domain = self.domain
        pairs = domain.topology.face_cells
        a = domain.a(self.cells)
        w = self.weights[..., None]
        u, slopes = self.sample(self.cells, self.offsets)
        kinetic = a[:, None, None] * sum(slope.conj().mT @ (w * slope) for slope in slopes)
        blocks = [kinetic + u.conj().mT @ (w * self.potential[..., None] * u)]
        rows = [self.cells]
        cols = [self.cells]

        free = [i for i, condition in enumerate(domain.conditions) if isinstance(condition, Neumann)]
        labels = domain.face_labels
        for width, chosen in ((2, labels < 0), (1, (labels >= 0) & ~np.isin(labels, free))):
            if not (faces := np.flatnonzero(chosen)).size:
                continue
            sides = [self._side(faces, side, a) for side in range(width)]
            shares, sigma = (part[..., None, None] for part in self._averages(pairs[faces, :width]))
            for i, j in np.ndindex(width, width):
                v, flux_v, w = sides[i]
                u, flux_u, _ = sides[j]
                block = v.conj().mT @ (w * (sigma * u - shares[j] * flux_u))
                block = block - shares[i] * flux_v.conj().mT @ (w * u)
                blocks.append(block if i == j else -block)
                rows.append(pairs[faces, i])
                cols.append(pairs[faces, j])
        ids = np.arange(sum(map(len, rows)))
        pattern = Pattern(np.concatenate(rows), np.concatenate(cols), ids, domain.centres)
        return pattern.to_scipy(np.concatenate(blocks))

    def _averages(self, pairs: NDArray) -> tuple[NDArray, NDArray]:
        """On the faces of these cells: each side's share (sides, faces) of the mean flux, and the penalty.

        The thicker cell gives most of the flux, so that a thin one needs no large penalty and adds no
        round-off. Beside a wall the penalty shifts the levels rightly even if the decay is not resolved.
        """
        domain = self.domain
        every = domain.topology.face_cells
        areas = domain.side_rule(np.arange(len(every)), 0, (2,) * (domain.dim - 1))[1].sum(1)
        surfaces = np.bincount(every.ravel() + 1, np.repeat(areas, 2))[1:]
        a = domain.a(self.cells)
        stable = (2 * (self.degree + 1) ** 2 * a * surfaces / self.weights.sum(1))[pairs]
        shares = 1 / (stable * (1 / stable).sum(1, keepdims=True))
        penalty = pairs.shape[1] * (shares**2 * stable).sum(1)
        higher = np.arange(len(pairs)), self.means[pairs].argmax(1)
        wall = shares[higher] ** 2 * np.sqrt(a[pairs][higher] * np.ptp(self.means[pairs], axis=1))
        return shares.T, wall.clip(penalty, _STIFFEST * penalty)

    def _side(self, faces: NDArray, side: int, a: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The values, a times their derivative along the side's outward normal, and the weights."""
        cells = self.domain.topology.face_cells[faces, side]
        offsets, weights, normals = self.domain.side_rule(faces, side, self.orders[1:])
        u, slopes = self.sample(cells, offsets)
        flux = sum(normals[..., axis, None] * slope for axis, slope in enumerate(slopes))
        return u, conormal(a[cells, None, None], flux), weights[..., None]
