"""Variables with short rules for the states of an input-output HMM."""

from functools import partial

import numpy as np

from ..coding.encoding import encoded_path
from ..iohmm.fitting import FittedHMM, drawn_path
from ..local_search.polish import polished_and_crossed
from ..pool import CandidatePool
from ..scheduling import Work
from ..scoring import Candidate, Job

# An HMM is worth coding unless it trails the best editable program by this many times what chance would explain.
_HOPELESS = 3
# The best HMM is tried this many times as often as another.
_FAVOUR = 3


def state_assignment(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    def is_worthy(hmm: FittedHMM) -> bool:
        if len(hmm.wiring.contexts) < len(pool.history.observations):
            return not pool.attempts[state_assignment, hmm]
        return pool.lead(hmm) > -_HOPELESS

    def turn(hmm: FittedHMM) -> int:
        tries = pool.attempts[state_assignment, hmm]
        return tries if hmm is pool.best_hmm else _FAVOUR * tries + _FAVOUR - 1

    chosen = min((hmm for hmm in pool.hmms if hmm.iohmm.size > 1 and is_worthy(hmm)), key=turn, default=None)
    if chosen is None:
        return None
    pool.attempts[state_assignment, chosen] += 1
    return partial(_encode, chosen, pool.best_editable)


def _encode(iohmm: FittedHMM, best: Candidate, job: Job) -> None:
    polished_and_crossed(job, encoded_path(job, drawn_path(job, iohmm)).tempered().program(), best, best)
