"""Counters that the actions move, such as positions and rings, with a mask and noisy states on top of them."""

from functools import partial

import numpy as np

from ..local_search.polish import polished
from ..pool import CandidatePool
from ..scheduling import Work
from ..scoring import LONG_TASK, Candidate, Job
from ..structure.layering import best_layered
from ..structure.masks import unmasked_best

# Its time grows fast with the number of values that the actions have in all. Up to this many it takes about as long as
# a round. With more it waits for a sign that the programs lack something.
_FEW_VALUES = 8


def counters(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    values = sum(action.size for action in pool.history.actions)
    if not values or pool.attempts[counters] or (values > _FEW_VALUES and not pool.is_behind):
        return None
    pool.attempts[counters] += 1
    return partial(_layered, pool.best_editable)


def _layered(best: Candidate, job: Job) -> None:
    job.allow(LONG_TASK)
    if found := best_layered(job):
        polished(job, unmasked_best(job, found).program, best.cost)
