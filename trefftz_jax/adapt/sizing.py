"""How large cells and slabs may be, by the convergence of Chebyshev series."""

from math import lgamma, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..basis import Basis, EnergyWindow, Polynomials
from ..dg.domain import Domain
from ..mesh.quadrature import cell_rule, parts_for
from ..problem import Problem
from .band import Band


def _phase(terms: int, error: Any) -> Any:
    """The λ up to which so many Chebyshev terms give exp(iλx) on [-1, 1] to within `error`."""
    return 2 * np.exp((np.log(np.minimum(error, 0.3) / 2) + lgamma(terms + 1)) / terms)


class Sizer:
    """Cell radii and slab lengths at which a basis should meet a tolerance."""

    def __init__(self, problem: Problem, band: Band, span: float, tol: float) -> None:
        self.band, self.span, self.tol, self.hbar = band, span, tol, problem.hbar
        domain, cells = Domain(problem, None), np.arange(problem.mesh.n_cells)
        corners, self.a = domain.corners(cells), domain.a(cells)
        offsets, _ = cell_rule(corners, (4,) * domain.dim, parts_for(2**16, len(cells), domain.dim, 4))
        self.v = v = domain.potential(domain.centres[:, None] + offsets, cells)
        self.smooth = bool((abs(v - v[:, :1]) > 1e-10 * abs(v).max()).any())
        self.widths, self.diameters = np.ptp(corners, axis=(1, 2)), domain.diameters(cells)
        boxes = problem.mesh._topology.axes is not None and not domain.moved
        self.steps_on_boxes = boxes and problem._potential.varies and not self.smooth

    def window(self, n: int) -> tuple[Basis, NDArray, float]:
        low, high = self.band.edges(self.tol / 10)
        margin = max(0.0, 1 / self.span - (high - low) / 2)
        basis = EnergyWindow((low - margin) * self.hbar, (high + margin) * self.hbar, n)
        return basis, self.window_radii(basis), 4 * self.window_phase(n) / (high - low + 2 * margin)

    def window_phase(self, n: int) -> float:
        """The phases across a cell and across a slab add up, and so do the errors of many slabs."""
        return 0.7 * _phase(n, self.tol / 10)

    def window_radii(self, window: EnergyWindow) -> NDArray:
        low, high = (
            np.sqrt((end / self.hbar - self.v[:, 0]) / self.a + 0j) for end in (window.low, window.high)
        )
        return 2 * self.window_phase(window.n) / abs(high - low)

    def polynomials(self, degree: int) -> tuple[Basis, NDArray, float]:
        """The weaker a part of the spectrum, the less well it has to be resolved."""
        radii, duration, lowest = np.inf, np.inf, self.v.real.min(1)
        for amplitude in np.geomspace(min(3 * self.tol, 0.5), 0.5, 6):
            # The errors of hundreds of slabs add up.
            (low, high), error = self.band.edges(amplitude), 0.05 * self.tol / amplitude
            slowest, loss = 0.1 / self.span, abs(self.v.imag).max(1)
            kinetic = max(high - min(low, self.band.floor), slowest)
            omega = np.maximum(abs(high - lowest), abs(low - lowest)) + loss
            omega = np.maximum(np.minimum(omega, kinetic + loss) if self.smooth else omega, slowest)
            # Little of the wave gets into a barrier, and what does is a boundary layer, not a wave.
            allowed = np.minimum(error * np.sqrt(omega / kinetic).clip(1, None), 0.3)
            duration = min(duration, (2 * _phase(degree // 2 + 1, allowed) / omega).min())
            waves = _phase(degree + 1, error) / np.sqrt((np.minimum(omega, kinetic) + loss) / self.a)
            layers = np.maximum(_phase(degree + 1, allowed), degree**2 / np.log(1 / allowed)) / np.sqrt(
                omega / self.a
            )
            radii = np.minimum(radii, np.minimum(waves, layers))
        return Polynomials(degree), np.asarray(radii), duration

    def counts(self, radii: NDArray, axes: Any) -> tuple[Any, float]:
        """The cuts along a grid's axes, or the halvings of each cell; and how many cells that makes."""
        if axes is None:
            size = self.diameters / np.sqrt(self.widths.shape[1])
            halvings = np.ceil(np.log2(size / (2.4 * radii))).clip(0, 30)
            return halvings.astype(int), (2.0 ** (halvings * self.widths.shape[1])).sum()
        # Along an axis on which nothing varies, the waves stay as long as they start.
        shape = [len(x) - 1 for x in axes]
        medium = np.stack([self.v[:, 0], self.a], -1).reshape(*shape, 2)
        plain = [
            not (self.smooth or self.band.drives or np.diff(medium, axis=j).any()) for j in range(len(axes))
        ]
        shares = np.where(plain, self.band.shares, 1)
        cuts = np.ceil(shares * self.widths / (2 * radii[:, None]) - 1e-6).clip(1, 1e9).reshape(*shape, -1)
        counts = [
            np.moveaxis(cuts[..., j], j, 0).reshape(len(x) - 1, -1).max(1).astype(int)
            for j, x in enumerate(axes)
        ]
        return counts, prod(float(n.sum()) for n in counts)
