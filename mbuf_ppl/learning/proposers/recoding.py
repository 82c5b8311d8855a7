"""Other variables that say the same as a good program's, but have shorter rules."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..coding.codes import shifted
from ..coding.encoding import encoded_path
from ..coding.paths import sampled_encoding
from ..coding.recoding import effort_for, fitted_cost, recoded, search_share
from ..local_search.polish import polished_and_crossed
from ..pool import CandidatePool
from ..scheduling import Work
from ..scoring import Candidate, Job

# This often, a program of no more joint states than this forgets its variables and is coded from nothing.
_AFRESH, _MOST_STATES_AFRESH = 0.25, 64
# Otherwise one variable is first shifted in time this often: one of the best shifts, at about this rank.
_SHIFTED, _USUAL_RANK = 0.6, 1.5


def recoding(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    base, best = pool.base(rng), pool.best_editable
    return partial(_recode, base if base.program.states else best, best) if best.program.states else None


def _recode(base: Candidate, best: Candidate, job: Job) -> None:
    encoding = replace(sampled_encoding(job, base.program), share=search_share(job))
    if job.rng.random() < _AFRESH and encoding.path.count <= _MOST_STATES_AFRESH:
        encoding = encoded_path(job, encoding.path)
    else:
        if job.rng.random() < _SHIFTED:
            ranked = sorted(shifted(encoding), key=lambda option: fitted_cost(job, option))
            encoding = ranked[min(int(job.rng.exponential(_USUAL_RANK)), len(ranked) - 1)]
        encoding = recoded(job, encoding, effort_for(encoding.path))
    polished_and_crossed(job, encoding.tempered().program(), base, best)
