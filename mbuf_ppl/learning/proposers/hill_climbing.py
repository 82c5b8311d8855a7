"""Hill climbing from a best program whose own task ran out of work, or that the user gave."""

from functools import partial

import numpy as np

from ...model import Model
from ..local_search.polish import polished
from ..pool import CandidatePool
from ..scheduling import Work
from ..scoring import LONG_TASK, Job

# A longer program is too far from any good one for local edits to get there.
_WORTH_POLISHING = 700


def hill_climbing(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    start, pool.unpolished = pool.unpolished, None
    return partial(_polish, start.program) if start and start.program.length_bits < _WORTH_POLISHING else None


def _polish(program: Model, job: Job) -> None:
    job.allow(LONG_TASK)
    polished(job, program)
