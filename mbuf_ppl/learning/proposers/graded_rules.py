"""Graded effects on a two-valued observation, as of the loudness of a tone on a choice."""

from functools import partial

import numpy as np

from ...model import Variable
from ..board import Board
from ..columns.graded import GradedRule, Mood
from ..scheduling import Work
from ..scoring import Candidate, Job

_FIRST_MOODS = (Mood(2), Mood(3), Mood(4), Mood(5, walks=True))
_SECOND_MOODS = (Mood(2), Mood(3))
# It asks for less and less while the champion stays the same: half as much after this many tasks.
_HALF_LIFE = 3
# A rule that trails the champion by this many bits a step is not given a mood.
_HOPELESS = 0.1
# Its appetite while a program that reads the log leads, and while a program of states does.
_APPETITE, _FAINT_APPETITE = 3, 0.3


def _two_valued(board: Board) -> list[Variable]:
    return [observation for observation in board.history.observations if observation.size == 2]


class GradedRules:
    def __init__(self) -> None:
        self._tried = 0

    def appetite(self, board: Board) -> float:
        if not _two_valued(board) or not board.rounds:
            return 0
        is_promising = board.reading_the_log_pays or not (self._tried or board.is_all_boolean)
        usual = _APPETITE if is_promising else _FAINT_APPETITE
        return usual / (1 + board.attempts["graded", board.champion] / _HALF_LIFE)

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        """The observations take turns. Moods are slow to fit, so each turn has at most one more than the last."""
        board.attempts["graded", board.champion] += 1
        observations = _two_valued(board)
        rounds, turn = divmod(self._tried, len(observations))
        self._tried += 1
        moods = [options[rng.integers(len(options))] for options in (_FIRST_MOODS, _SECOND_MOODS)]
        return partial(_graded, observations[turn], moods[:rounds], board.champion)


def _graded(observation: Variable, moods: list[Mood], champion: Candidate, job: Job) -> None:
    for program in GradedRule(job, observation).programs(moods, champion.program):
        if job.score(program).cost > champion.cost + _HOPELESS * len(job.history):
            return
