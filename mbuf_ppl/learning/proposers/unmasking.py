"""The best program, with its states going on behind whatever covers its sensors."""

from functools import partial

import numpy as np

from ..board import Board
from ..columns.unmasking import unmasked_best
from ..polishing.polish import polished
from ..scheduling import Work
from ..scoring import Candidate, Job

# A shorter program has no room for its states to be tangled with a mask.
_TANGLED_BITS = 160
# A program that a machine leads by this many nats a step has greater faults than that.
_FAR_BEHIND = 0.1
_TASKS_WORTH = 3
_APPETITE = 3


class Unmasking:
    def appetite(self, board: Board) -> float:
        program = board.best.program
        is_tangled = program.states and program.length_bits > _TANGLED_BITS
        is_due = not board.attempts["unmask", board.best] and not board.is_behind(_FAR_BEHIND)
        return _APPETITE if is_tangled and is_due else 0

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        board.attempts["unmask", board.best] += 1
        return partial(_unmask, board.best)


def _unmask(best: Candidate, job: Job) -> None:
    job.allow(_TASKS_WORTH)
    if (found := unmasked_best(job, best)) is not best:
        polished(job, found.program, best.cost)
