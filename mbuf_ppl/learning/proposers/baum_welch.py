"""An input-output HMM from a random start. It shows what can be predicted, and others make programs of it."""

import math
from functools import partial

import numpy as np

from ...model import Model
from ..iohmm import fitting
from ..iohmm.structural_em import LARGEST_FIT
from ..pool import CandidatePool
from ..scheduling import ROUND, Work
from ..scoring import Job

# The states of a start are drawn on a log scale between these. The upper end doubles every other round, up to the
# most that can be fitted. EM finds more from too many states than from too few, and merging drops the rest.
_FIRST_SIZES = (16, 32)
# An HMM of fewer states than this is split at once, which is quicker than a round.
_SMALL = 8
# This share of the starts are rings, which can learn to count.
_RINGS = 0.3
# Of three or more observations, only one or two are modelled this often.
_PARTIAL = 0.4


def baum_welch(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    fewest, most = _FIRST_SIZES
    most = min(most << pool.tasks // (2 * ROUND), LARGEST_FIT)
    size = round(math.exp(rng.uniform(math.log(max(fewest, most / 4)), math.log(most))))
    size = min(size, math.isqrt(len(pool.history)))
    return partial(_fitted, pool.best_editable.program, pool.best_hmm, max(size, 2), rng.random() < _RINGS)


def _fitted(program: Model, best: fitting.FittedHMM | None, size: int, is_ring: bool, job: Job) -> fitting.FittedHMM:
    names = [observation.name for observation in job.history.observations]
    is_partial = len(names) > 2 and job.rng.random() < _PARTIAL
    if is_partial:
        names = [names[i] for i in sorted(job.rng.choice(len(names), job.pick([1, 2]), replace=False))]
    known = job.pick([fitting.wiring_of(program), *([best.wiring] if best else [])])
    wiring = fitting.wiring_for(job, known, job.pick(fitting.INCLUSION_CHANCES) if best else 1, names)
    found = fitting.fresh_hmm(job, wiring, size, is_ring, program if best and not is_partial else None)
    return fitting.refined_hmm(job, found) if best is None and 1 < found.iohmm.size < _SMALL else found
