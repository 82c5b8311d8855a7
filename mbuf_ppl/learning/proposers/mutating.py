"""A random walk through the text of a good program."""

from functools import partial

import numpy as np

from ..board import Board
from ..polishing.mutation import mutated
from ..polishing.polish import polished
from ..scheduling import Work
from ..scoring import Candidate, Job

_TRIALS = 500
# It mostly shortens, so it asks for little while the programs still lack something.
_APPETITE, _APPETITE_IF_BEHIND = 2, 1


class Mutating:
    def appetite(self, board: Board) -> float:
        if not board.best.program.states:
            return 0
        return _APPETITE_IF_BEHIND if board.is_behind() else _APPETITE

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        return partial(_mutate, board.base(rng), board.best)


def _mutate(base: Candidate, best: Candidate, job: Job) -> None:
    found = mutated(job, base, _TRIALS)
    if found.cost < base.cost:
        polished(job, found.program, best.cost)
