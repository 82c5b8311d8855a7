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
# Its time grows fast with the number of values that the actions have in all: up to the first it is next to nothing, and
# up to the second about that of a round.
_FEWEST_VALUES, _FEW_VALUES = 2, 8
# So it goes first only in a log of one switch or a few named moves, or in an agent's. Otherwise it waits for one of
# these rounds, and runs only if the best program lacks something or is longer than this.
_SOON, _LATE, _SHORT_BITS = 2, 5, 100


class Layers:
    def __init__(self) -> None:
        self._has_run = False

    def appetite(self, board: Board) -> float:
        return _EAGER if board.history.actions and not self._has_run and _is_due(board) else 0

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        self._has_run = True
        return partial(_layers, board.best)


def _is_due(board: Board) -> bool:
    values = sum(action.size for action in board.history.actions)
    is_quick = values <= _FEW_VALUES and not board.is_part
    if not board.is_part and (board.hurried or values <= (_FEWEST_VALUES if board.is_all_boolean else _FEW_VALUES)):
        return True
    is_wanted = board.is_behind() or board.best.program.length_bits > _SHORT_BITS
    return is_wanted and board.rounds >= (_SOON if is_quick else _LATE)


def _layers(best: Candidate, job: Job) -> None:
    job.allow(_TASKS_WORTH)
    if found := best_layered(job):
        polished(job, unmasked_best(job, found).program, best.cost)
