"""A coin explained by earlier values: delay lines and xor registers, which EM finds slowly or never."""

from functools import partial

import numpy as np

from .. import work
from ..local_search.polish import polished_and_crossed
from ..pool import CandidatePool
from ..scheduling import Work
from ..scoring import MOST_EDGES, Candidate, Job, cheapest, edges
from ..structure.lags import explained, promotions

# A wrong start hides the pattern from this search, so it begins afresh this often.
_AFRESH = 0.3
_COINS_A_TASK, _TRIES_A_COIN = 3, 2


def lags(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    return partial(_explain, pool.plain if rng.random() < _AFRESH else pool.base(rng), pool.best_editable)


def _explain(base: Candidate, best: Candidate, job: Job) -> None:
    options, found = promotions(base.program), []
    for i in job.rng.permutation(len(options))[:_COINS_A_TASK]:
        for _ in range(_TRIES_A_COIN):
            job.spend(2 * work.rule_search(len(job.history)))
            found += [program for program in explained(job, *options[i]) if edges(program) <= MOST_EDGES]
    if found:
        program = cheapest(map(job.score, dict.fromkeys(found))).program
        if program.rules != base.program.rules:
            polished_and_crossed(job, program, base, best)
