"""The strength of a problem's nonlinear term, from which the first cells, nodes and steps are sized."""

import numpy as np

from ..mesh.clock import SAMPLE_FRACTIONS, Clock
from ..mesh.quadrature import cell_rule, parts_for
from ..problem import Problem

# g is sampled at about this many points, and f at these shares of the highest density.
_PLACES = 2**10
_SHARES = np.geomspace(1e-3, 1, 16)


def nonlinear_frequency(problem: Problem, clock: Clock, density: float) -> float:
    """About the range of g f(ρ)/ħ in a concrete problem, for densities up to that one."""
    if problem.nonlinearity is None:
        return 0.0
    mesh = problem.mesh
    points = cell_rule(mesh.patches(), (1,) * mesh.dim, parts_for(_PLACES, mesh.n_cells, mesh.dim)).points
    with np.errstate(all="ignore"):
        where = points, np.arange(mesh.n_cells), clock.at(SAMPLE_FRACTIONS)
        g = np.array([own.through(*where) for own in problem.nonlinearity_term.entries.values()])
        f = problem.density_response(densities := density * _SHARES)
    if not np.isfinite(f).all():
        raise ValueError(
            f"The f of Nonlinear is NaN or infinite at the density {densities[~np.isfinite(f)][0]:g}. "
            "Give a function that is finite wherever ψ may get."
        )
    return float(np.nan_to_num(abs(g), posinf=0).max() * abs(f - f[0]).max() / problem.hbar)
