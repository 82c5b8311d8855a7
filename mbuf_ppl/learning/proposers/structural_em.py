"""A good program, softened and given new variables, with every rule reshaped at once by structural EM."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..coding.recoding import effort_for, recoded, search_share
from ..iohmm import fitting
from ..iohmm.structural_em import affordable, reshaped
from ..local_search.polish import polished_and_crossed
from ..pool import CandidatePool
from ..scheduling import Work
from ..scoring import Candidate, Job, joint_states

# A program of more joint states than this gets up to two new variables, and a smaller one from one to three.
_SMALL = 4


def structural_em(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    return partial(_grow, pool.base(rng), pool.best_editable)


def _grow(base: Candidate, best: Candidate, job: Job) -> None:
    size = joint_states(base.program)
    many = [variable.size for variable in job.history.variables.values() if variable.kind != "Boolean"]
    added = [job.pick([2, *many]) for _ in range(job.pick([0, 1, 1, 2]) + (size <= _SMALL))]
    known = fitting.wiring_of(base.program)
    wiring = fitting.wiring_for(job, known, job.pick(fitting.INCLUSION_CHANCES) if base.program.states else 1)
    while not affordable(job, wiring, size * math.prod(added)):
        if wiring != known and (len(added) < 2 or job.pick([False, True])):
            wiring = known
        elif added:
            added.pop()
        else:
            return
    if size * math.prod(added) > 1:
        encoding = replace(reshaped(job, base.program, wiring, added), share=search_share(job))
        polished_and_crossed(
            job, recoded(job, encoding, effort_for(encoding.path) // 2).tempered().program(), base, best
        )
