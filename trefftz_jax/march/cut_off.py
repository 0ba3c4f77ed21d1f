"""The check for the flag `cut_off`: V, A or g goes on behind an open side, but the march did not follow it.

On cells, an absorbing layer that starts right at the side holds these terms at their values on the side. That
matters only if waves have passed the side and the true terms differ there.
"""

from functools import reduce
from operator import or_

import numpy as np

from .._aliases import CellNumbers, Flag, Scalar
from .._tracing import held_fixed, namespace, take
from ..dg.domain import Domain
from ..mesh.clock import SAMPLE_FRACTIONS
from ..solution import Run, SlabRun
from ..solution.coupled_slab_run import scalar_views
from ..survey.exterior import open_sides

# The terms are sampled in at most this many cells of each layer.
_SAMPLED_CELLS = 64
# A run is flagged if its error may be this many times the reflection that its layers were designed for. The
# factor is a heuristic.
_FLAGGED_EXCESS = 300
# That reflection is 10^−digits, with this many digits unless the side states its own.
_USUAL_DIGITS = 6


def is_cut_off(run: Run) -> Flag:
    """Whether a run on cells has cut off a term of any of its components, or a coupling between them."""
    return reduce(or_, map(_is_cut_off, scalar_views(run)))


def _is_cut_off(run: SlabRun) -> Flag:
    """The error at a side is estimated as the amplitude that passed it, times the phase that it missed."""
    layer = run.layer
    if layer is None or not run.problem.varies_within_cells:
        return np.False_
    run = held_fixed(run)
    domain, flags = run.domain, [np.False_]
    for (axis, sign), condition in open_sides(run.problem).items():
        if condition.lead or layer.padding((axis, sign)).widths:
            continue
        passed = run.share_in_layer(axis, int(sign > 0))
        cells = np.flatnonzero(layer.scaled_behind((axis, sign)) & (layer.beyond.sum(1) == 1))
        with np.errstate(all="ignore"):
            rate = _missed_rate(run, domain, axis, cells[:: -(-len(cells) // _SAMPLED_CELLS)])
        phase = namespace(rate, run.clock).minimum(rate * (run.clock.t1 - run.clock.t0), 1)
        flags.append(
            passed * phase**2 > (_FLAGGED_EXCESS * 10.0 ** -(condition.layer_digits or _USUAL_DIGITS)) ** 2
        )
    return namespace(flags).stack(flags).any()


def _missed_rate(run: SlabRun, domain: Domain, axis: int, cells: CellNumbers) -> Scalar:
    """Roughly the largest frequency (energy over ħ) of the terms that are left out in some cells of a layer.

    Tables are skipped, since they are not meant to go on behind the side. So are functions written in NumPy,
    which may fail out there.
    """
    problem, clock = run.problem, run.clock
    potential, field = problem.potential_term, problem.vector_potential
    centres, rates = take(domain.centres, cells), [np.zeros(())]
    if potential.varies and not (potential.has_tables or any(own.uses_numpy for own in potential.functions)):
        times = clock.at(SAMPLE_FRACTIONS)
        written = potential.through(centres, domain.parent[cells], times) / problem.hbar
        rates.append(abs(written - domain.potential(centres, cells, times)))
    if field is not None and not any(own.uses_numpy for own in field.components):
        step = 1e-3 * domain.topology.extents[cells].min()
        slopes = [(field.at(centres + step * unit) - field.at(centres)) / step for unit in np.eye(domain.dim)]
        curls = [abs(slopes[axis][:, j] - slopes[j][:, axis]) for j in range(domain.dim)]
        rates += [domain.a(cells) * abs(problem.charge) / problem.hbar * curl for curl in curls]
    if field is not None and field.is_timed and not any(own.uses_numpy for own in field.components):
        # A change in time of A's normal component is an electric field, which the layer leaves out.
        written = (
            field.through(centres, clock.at(SAMPLE_FRACTIONS))[..., axis] * problem.charge / problem.hbar
        )
        rates.append(domain.a(cells) * (written - written[:1]) ** 2)
    if problem.nonlinearity is not None:
        density = run.tally.peak / problem.mesh.topology.volumes.sum()
        rates.append(
            abs(
                domain.nonlinearity(centres, cells, clock.at(SAMPLE_FRACTIONS))
                * problem.density_response(density)
            )
        )
    xp = namespace(rates)
    return xp.stack([xp.nan_to_num(own, posinf=0).max() for own in rates]).max()
