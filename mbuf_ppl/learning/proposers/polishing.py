"""Going on with a best program whose own task ran out of work, or that the user gave."""

from functools import partial

import numpy as np

from ...model import Model
from ..board import Board
from ..polishing.polish import polished
from ..scheduling import Work
from ..scoring import Job

_EAGER = 1000
# A longer program is too far from any good one for local edits to get there.
_WORTH_POLISHING = 700
_TASKS_WORTH = 3


class Polishing:
    def appetite(self, board: Board) -> float:
        return _EAGER if board.unpolished and board.unpolished[0].program.length_bits < _WORTH_POLISHING else 0

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        return partial(_polish, board.unpolished.pop(0).program)


def _polish(program: Model, job: Job) -> None:
    job.allow(_TASKS_WORTH)
    polished(job, program)
