"""A Metropolis walk through the texts near a good program."""

from functools import partial

import numpy as np

from ..local_search.mutation import mutated
from ..local_search.polish import polished
from ..pool import CandidatePool
from ..scheduling import Work
from ..scoring import Candidate, Job

_TRIALS = 500


def random_edits(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    return partial(_mutate, pool.base(rng), pool.best_editable) if pool.best_editable.program.states else None


def _mutate(base: Candidate, best: Candidate, job: Job) -> None:
    found = mutated(job, base, _TRIALS)
    if found.cost < base.cost:
        polished(job, found.program, best.cost)
