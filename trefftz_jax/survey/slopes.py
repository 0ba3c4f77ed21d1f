"""Under `grad` the mesh must resolve V's derivatives too, which may have features where V has none."""

from typing import Any

import numpy as np

from .._tracing import is_traced, replaced
from ..mesh.quadrature import cell_rule, parts_for
from ..problem import Function, Problem


def with_slopes(plain: Problem, traced: Problem, frequency: float) -> Problem:
    """The concrete problem `plain`, with the derivatives of the `traced` one's V added as absorption.

    Each is scaled to a peak of ħ times the `frequency`, so it changes the choice of cells and nothing else.
    """
    if not (plain._potential.varies and is_traced(traced.potential)):
        return plain
    mesh = plain.mesh
    parts = parts_for(2**15, mesh.n_cells, mesh.dim, 2)
    points = cell_rule(np.asarray(mesh.points)[mesh._topology.pieces], (2,) * mesh.dim, parts).points
    slopes = [Function(slope, "xyz"[: mesh.dim], "V") for slope in traced.potential.slopes()]
    peaks = [np.nan_to_num(abs(slope.at(points)), posinf=0).max() or 1.0 for slope in slopes]

    def potential(*x: Any) -> Any:
        x = tuple(map(np.asarray, x))
        shape = sum(np.nan_to_num(slope(*x)) / (len(slopes) * peak) for slope, peak in zip(slopes, peaks))
        return plain.potential(*x) - 1j * plain.hbar * frequency * shape

    return replaced(plain, potential=Function(potential, "xyz"[: mesh.dim], "potential"))
