"""Counters that the actions move, such as positions and rings, with a mode and noisy states on top of them."""

from functools import partial

import numpy as np

from ..board import Board
from ..columns.layering import best_layered
from ..columns.unmasking import unmasked_best
from ..polishing.polish import polished
from ..scheduling import Work
from ..scoring import Candidate, Job

_EAGER = 200
_TASKS_WORTH = 3
# It takes as long as a round or two, so the many parts of a wide log try the rest first.
_ROUND_FOR_A_PART = 3


class Layers:
    def __init__(self) -> None:
        self._has_run = False

    def appetite(self, board: Board) -> float:
        is_due = not board.is_part or (board.rounds >= _ROUND_FOR_A_PART and board.is_behind())
        return _EAGER if board.history.actions and is_due and not self._has_run else 0

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        self._has_run = True
        return partial(_layers, board.best)


def _layers(best: Candidate, job: Job) -> None:
    job.allow(_TASKS_WORTH)
    if found := best_layered(job):
        polished(job, unmasked_best(job, found).program, best.cost)
