"""A logistic regression for a two-valued observation, whose weights may follow slow hidden states: a GLM-HMM."""

from functools import partial

import numpy as np

from ...model import Variable
from ..pool import CandidatePool
from ..scheduling import ROUND, Work
from ..scoring import Candidate, Job, cheapest
from ..structure.glm_hmm import GLMHMM, LatentState

_FIRST_LATENTS = (LatentState(2), LatentState(3), LatentState(4), LatentState(5, walks=True))
_SECOND_LATENTS = (LatentState(2), LatentState(3))


def glm_hmm(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    """The first task fits plain regressions for all observations. Then they take turns to get hidden states."""
    observations = [observation for observation in pool.history.observations if observation.size == 2]
    tried = pool.attempts[glm_hmm]
    if not observations or pool.tasks < ROUND or (tried and not pool.contends(glm_hmm)):
        return None
    pool.attempts[glm_hmm] += 1
    if not tried:
        return partial(_fit, observations, [], pool.best)
    rounds, turn = divmod(tried - 1, len(observations))
    latents = [options[rng.integers(len(options))] for options in (_FIRST_LATENTS, _SECOND_LATENTS)]
    return partial(_fit, [observations[turn]], latents[: rounds + 1], pool.best)


def _fit(observations: list[Variable], latents: list[LatentState], best: Candidate, job: Job) -> None:
    for observation in observations:
        best = cheapest([best, *map(job.score, GLMHMM(job, observation).programs(latents, best.program))])
