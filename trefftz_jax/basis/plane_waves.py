"""Plane waves, the basis of Gómez and Moiola's paper."""

from collections.abc import Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from numpy.typing import ArrayLike

from .._aliases import CellLabels
from .._tracing import AnyArray, namespace
from .._tracing.arguments import count, numbers
from ..mesh import Topology
from ..mesh.labels import cell_labels, table
from .differences import Differences
from .protocol import MOST_DEGREE, Basis, Cell, Prepared, Reach, check_functions
from .waves import Waves, shell_directions

Wavevectors: TypeAlias = Inexact[AnyArray, "..."] | dict[str, Inexact[AnyArray, "..."]]
"""Vectors (n,), (n, d) or (cells, n, d), or one of the first two for each region."""


def dimension(dim: int, p: int) -> int:
    """The number of waves of order p: 2p + 1, (p + 1)², or the sum of the squares up to (p + 1)²."""
    return (2 * p + 1, (p + 1) ** 2, (p + 1) * (p + 2) * (2 * p + 3) // 6)[dim - 1]


class PlaneWaves(Basis):
    """exp(i k·x − i (a k·k + V) t), which solves the equation for any real or complex vector k.

    `PlaneWaves(p)` converges like hᵖ in the DG norm. In 1D it has k = −p, …, p. In 2D ring m = 0, …, p
    has the wavenumber m + 1 and 2m + 1 evenly spaced directions; in 3D it has (m + 1)² directions.
    In 1D from p = 5 on, small cells hold the waves' divided differences in k, which span the same space.

    Args:
        p: The order.
        k: Other wavenumbers: 2p + 1 in 1D, else p + 1.
        angles: Other directions in 2D: (p + 1)² angles, ring by ring.
        wavevectors: In place of all these, any vectors: shape (n, d), or (cells, n, d), or a dict by
            region. In 1D, (n,) will do.
    """

    p: int | None = eqx.field(static=True)
    k: Inexact[AnyArray, " rings"]
    angles: Inexact[AnyArray, " n"]
    wavevectors: Wavevectors | None

    def __init__(
        self,
        p: int | None = None,
        k: ArrayLike | None = None,
        angles: ArrayLike | None = None,
        *,
        wavevectors: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> None:
        if (p is None) == (wavevectors is None) or (p is None and (k is not None or angles is not None)):
            raise ValueError("Give PlaneWaves either an order p (with k and angles, if any) or wavevectors.")
        self.p = None if p is None else count(p, "The order p", most=MOST_DEGREE // 2)
        self.k = None if k is None else numbers(k, "k")
        self.angles = None if angles is None else numbers(angles, "angles")
        self.wavevectors = None if wavevectors is None else _checked(wavevectors)
        if self.p is None:
            return
        if k is not None and self.k.shape not in ((2 * self.p + 1,), (self.p + 1,)):
            raise ValueError(
                f"k has shape {self.k.shape}. For p = {p} give {2 * self.p + 1} values in 1D, "
                f"or {self.p + 1} in 2D and 3D."
            )
        if angles is not None and self.angles.shape != ((self.p + 1) ** 2,):
            raise ValueError(f"angles has shape {self.angles.shape}. For p = {p} give {(self.p + 1) ** 2}.")

    def rings(self, dim: int) -> tuple[Inexact[AnyArray, " rings"], Inexact[AnyArray, " n"]]:
        """The paper's k and angles, with the defaults filled in. The angles are None except in 2D."""
        p = self.p
        assert p is not None
        default = np.arange(-p, p + 1.0) if dim == 1 else np.arange(1.0, p + 2)
        k = default if self.k is None else self.k
        if k.shape != default.shape:
            raise ValueError(f"k has {k.size} values, but p = {p} needs {default.size} in {dim}D.")
        if dim != 2 and self.angles is not None:
            raise ValueError(
                f"angles are for 2D, but the mesh is {dim}D. Leave them out, or give wavevectors."
            )
        if dim != 2 or self.angles is not None:
            return k, self.angles
        return k, np.concatenate([2 * np.pi * np.arange(2 * m + 1) / (2 * m + 1) for m in range(p + 1)])

    def wavevector_table(self, dim: int) -> Inexact[Array, "labels n d"]:
        """All wavevectors, with a row for each region or cell that has its own, or else a single row."""
        if self.p is None:
            vectors = table(jax.tree.map(lambda v: v[:, None] if v.ndim == 1 else v, self.wavevectors), 2)
            if vectors.shape[-1] != dim:
                raise ValueError(
                    f"The wavevectors have {vectors.shape[-1]} components, but the mesh is {dim}D. "
                    f"Give shape (n, {dim}), or (cells, n, {dim})."
                )
            return vectors
        check_functions(dimension(dim, self.p))
        k, angles = self.rings(dim)
        rings = np.arange(self.p + 1)
        if dim == 1:
            return k[None, :, None]
        if dim == 2:
            xp = namespace(angles)
            sizes = 2 * rings + 1
            directions = xp.stack([xp.cos(angles), xp.sin(angles)], axis=-1)
        else:
            sizes = (rings + 1) ** 2
            directions = np.concatenate([shell_directions(m) for m in range(self.p + 1)])
        return (k[np.repeat(rings, sizes), None] * directions)[None]

    def label_cells(self, topology: Topology) -> CellLabels:
        self.wavevector_table(topology.dim)
        return self.wavevector_rows(topology)

    def wavevector_rows(self, topology: Topology) -> CellLabels:
        """Each cell's row of `wavevector_table`."""
        if self.p is not None or getattr(self.wavevectors, "ndim", None) == 1:
            return super().label_cells(topology)
        return cell_labels(self.wavevectors, topology, "wavevectors", 2)

    def prepare(self, cell: Cell) -> Waves | Differences:
        vectors = jnp.asarray(self.wavevector_table(len(cell.radius)))
        k = vectors[0] if len(vectors) == 1 else vectors[cell.label]
        waves = Waves.on(cell, k, cell.a * (k * k).sum(-1) + cell.potential)
        return Differences.on(cell, waves) if k.shape[1] == 1 and (self.p or 0) >= 5 else waves

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], cell: Prepared) -> Complex[Array, " n"]:
        if isinstance(cell, Differences):
            return cell.values(x, t)
        return cell.in_space(x) * cell.in_time(t)

    def reach(self, cell: Cell) -> Reach:
        dim = cell.radius.shape[-1]
        k = self.wavevector_table(dim)
        xp = namespace(k, cell)
        k = k if len(k) == 1 else xp.asarray(k)[cell.label]
        omega = cell.a[:, None] * (k * k).sum(-1) + cell.potential[:, None]
        p = next(p for p in range(k.shape[1] + 1) if dimension(dim, p) >= k.shape[1])
        wavenumber, decay = (xp.sqrt((part**2).sum(-1).max(-1) + 1e-300) for part in (k.real, k.imag))
        damping = abs(omega.imag) / 2
        return Reach(
            wavenumber, 2 * p, decay, ((omega.real - damping).min(-1), (omega.real + damping).max(-1))
        )

    def __repr__(self) -> str:
        given = {"k": self.k, "angles": self.angles, "wavevectors": self.wavevectors}
        with np.printoptions(precision=4, suppress=True, threshold=60):
            parts = [f"{name}={value!r}" for name, value in given.items() if value is not None]
        return f"PlaneWaves({', '.join(([str(self.p)] if self.p else []) + parts)})"


def _checked(wavevectors: ArrayLike | Mapping[str, ArrayLike]) -> Wavevectors:
    by_region = isinstance(wavevectors, Mapping)
    items = wavevectors if isinstance(wavevectors, Mapping) else {"": wavevectors}
    arrays = {str(name): numbers(k, "wavevectors") for name, k in items.items()}
    shapes = {k.shape for k in arrays.values()}
    if len(shapes) != 1 or any(0 in s or not 1 <= len(s) <= 3 - by_region for s in shapes):
        raise ValueError(
            f"wavevectors has shapes {sorted(shapes)}. Give (n, d), or (cells, n, d), or a dict by region "
            "with the same (n, d) for each."
        )
    return arrays if by_region else arrays[""]
