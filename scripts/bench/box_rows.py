"""The race's rows for jobs on a box: our tuned settings against split-step of order 4."""

from functools import partial

import numpy as np
import settings
import split_step
from boxes import JOBS
from entrants import entrant, jitted_solve


def ours(name, target):
    job = JOBS[name]()

    def error(solution):
        return split_step.error_of(name, target, lambda lines: solution(*np.ix_(*lines)))

    return jitted_solve(job.problem(), error, t1=job.t1, save="final", **settings.stored(name, target))


def rival(name, target):
    best = split_step.BEST[name, target]
    return entrant(split_step.compiled(JOBS[name](), best), partial(split_step.error, name, target, best))


ROWS = {
    row: {"ours": partial(ours, *row), "jitted": partial(rival, *row)}
    for row, best in split_step.BEST.items()
    if best.order == 4 and row[0] != "parametric"
}
TO_TUNE = {row: lambda name=row[0]: (JOBS[name]().problem(), JOBS[name]().t1) for row in ROWS}
