"""Refuse problems that no budget could solve. They nearly always come from units that do not agree."""

import numpy as np

from ..dg.domain import Domain
from ..mesh.quadrature import cell_rule, parts_for
from ..problem import Problem
from ..survey.band import Band

_HBAR_IN_SI = 1.054571817e-34
# The range of potentials that are usual in eV. As joules they would be 1e13 to 1e22 eV, which no electron
# meets.
_LIKE_EV = 1e-6, 1e3
# A problem is refused if its unknowns × steps exceed both this number and this multiple of the budget. A mesh
# within the budget could show nothing of its solution.
_ABSURD = 1e12
_ABSURD_OVER_BUDGET = 1e4

_CURE = (
    "Check the units: lengths, times, V, `mass` and `hbar` must belong to one system, such as the nm, fs and "
    "eV of trefftz_jax.units, or SI."
)


def check_potential(problem: Problem, span: float) -> None:
    """Refuse a potential in electronvolts in a problem in SI units.

    It would act as a wall, and pass unnoticed.
    """
    if not abs(problem.hbar / _HBAR_IN_SI - 1) < 0.06:
        return
    domain = Domain(problem)
    parts = parts_for(2**14, len(domain.all_cells), domain.dim, 2)
    offsets = cell_rule(domain.patches(domain.all_cells), (2,) * domain.dim, parts).points
    where = domain.place(domain.all_cells, offsets), domain.all_cells
    frequency = max(np.nanmax(abs(Domain(part).potential(*where))) for part in problem.scalar_parts)
    if _LIKE_EV[0] < frequency * problem.hbar < _LIKE_EV[1]:
        raise ValueError(
            f"`hbar` is in SI units, so the potential is {frequency * problem.hbar:.3g} joules. That "
            f"{_implications(problem, frequency, span)} {_CURE} One eV is 1.602e-19 J."
        )


def check_work(problem: Problem, band: Band, span: float, work: float, budget: float) -> None:
    """Refuse a problem whose `work`, the unknowns × steps for even a rough answer, is absurdly large."""
    if work <= max(_ABSURD, _ABSURD_OVER_BUDGET * budget):
        return
    domain = Domain(problem.scalar_parts[0])
    lowest = domain.potential(domain.centres, domain.all_cells).real.min()
    frequency = band.edges(0.5)[1] - min(band.floor, lowest)
    raise ValueError(
        f"This problem would need {work:.0e} unknowns × steps. Its data "
        f"{_implications(problem, frequency, span)} " + _CURE
    )


def _implications(problem: Problem, frequency: float, span: float) -> str:
    domain = Domain(problem)
    wavelength = 2 * np.pi * np.sqrt(domain.a(domain.all_cells).min() / frequency)
    size = np.ptp(problem.mesh.topology.bounds, axis=0).max()
    return (
        f"implies a wavelength of {wavelength:.3g} in a domain of {size:.3g}, and a period of "
        f"{2 * np.pi / frequency:.3g} in a run of {span:.3g}."
    )
