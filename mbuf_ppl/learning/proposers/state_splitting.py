"""A better input-output HMM, by splitting the states of the best one, or of a program, and fitting again."""

from functools import partial

import numpy as np

from ...model import Model
from ..iohmm import fitting
from ..iohmm.structural_em import affordable
from ..pool import CandidatePool
from ..scheduling import Work
from ..scoring import Job, joint_states

# The best HMM is split this often, unless the best editable program beats it.
_FROM_THE_HMM = 0.7


def state_splitting(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    if (hmm := pool.best_hmm) is None:
        return None
    is_from_hmm = pool.lead(hmm) > -1 and rng.random() < _FROM_THE_HMM
    return partial(_refined, hmm, None if is_from_hmm else pool.base(rng).program)


def _refined(iohmm: fitting.FittedHMM, program: Model | None, job: Job) -> fitting.FittedHMM:
    if program is not None:
        wiring = fitting.wiring_for(job, fitting.wiring_of(program), job.pick(fitting.INCLUSION_CHANCES))
        if affordable(job, wiring, joint_states(program)):
            return fitting.hmm_from_program(job, program, wiring)
    return fitting.refined_hmm(job, iohmm)
