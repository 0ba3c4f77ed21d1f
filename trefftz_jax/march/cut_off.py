"""Whether a march on cells has ended V, A or g at an open side although they go on behind it."""

import numpy as np

from .._tracing import AnyArray, held_fixed, namespace, take
from ..dg.domain import Domain
from ..mesh.clock import GLANCES
from ..solution import SlabRun
from ..survey.exterior import open_sides

# V is looked at in up to so many cells of each layer.
_CELLS = 64
# A run is flagged once its error may be so many times the echo that its layers were sized for, or this one.
_LEEWAY = 300
_USUAL_DIGITS = 6


def is_cut_off(run: SlabRun) -> AnyArray:
    """By the amplitude that has passed each side without a padding, and the phase that it missed there."""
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
            rate = _missed_rate(run, domain, axis, cells[:: -(-len(cells) // _CELLS)])
        phase = namespace(rate, run.clock).minimum(rate * (run.clock.t1 - run.clock.t0), 1)
        flags.append(passed * phase**2 > (_LEEWAY * 10.0 ** -(condition.layer_digits or _USUAL_DIGITS)) ** 2)
    return namespace(flags).stack(flags).any()


def _missed_rate(run: SlabRun, domain: Domain, axis: int, cells: np.ndarray) -> AnyArray:
    """About the largest frequency of what is left out in some cells of a layer.

    Tables are not meant to go on. A function in NumPy may fail out there, but is never traced either.
    """
    problem, clock = run.problem, run.clock
    potential, field = problem.potential_term, problem.vector_potential
    centres, rates = take(domain.centres, cells), [np.zeros(())]
    if potential.varies and not (potential.has_tables or any(own.uses_numpy for own in potential.functions)):
        times = clock.at(GLANCES)
        written = potential.through(centres, domain.parent[cells], times) / problem.hbar
        rates.append(abs(written - domain.potential(centres, cells, times)))
    if field is not None and not any(own.uses_numpy for own in field.components):
        step = 1e-3 * domain.topology.extents[cells].min()
        slopes = [(field.at(centres + step * unit) - field.at(centres)) / step for unit in np.eye(domain.dim)]
        curls = [abs(slopes[axis][:, j] - slopes[j][:, axis]) for j in range(domain.dim)]
        rates += [domain.a(cells) * abs(problem.charge) / problem.hbar * curl for curl in curls]
    if field is not None and field.is_timed and not any(own.uses_numpy for own in field.components):
        # A change of A along the normal is an electric field, which ends at the side.
        written = field.through(centres, clock.at(GLANCES))[..., axis] * problem.charge / problem.hbar
        rates.append(domain.a(cells) * (written - written[:1]) ** 2)
    if problem.nonlinearity is not None:
        density = run.tally.peak / problem.mesh.topology.volumes.sum()
        rates.append(
            abs(domain.nonlinearity(centres, cells, clock.at(GLANCES)) * problem.density_response(density))
        )
    xp = namespace(rates)
    return xp.stack([xp.nan_to_num(own, posinf=0).max() for own in rates]).max()
