"""A good program, softened and given new variables, with every rule reshaped at once by EM."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..board import Board
from ..coding.recoding import recoded, search_share
from ..machines import flat, growth
from ..polishing.polish import polished_and_crossed
from ..scheduling import Work
from ..scoring import Candidate, Job, joint_states

# A program of more joint states than this gets fewer new variables, and sometimes none.
_SMALL = 4
_RECODING_EFFORT = 1000
_NEW_VARIABLES, _FEWER_NEW_VARIABLES = (1, 2, 3), (0, 1, 1, 2)
# The chance that each action which the program does not read is let in.
_CURIOSITY = (0.3, 1.0)
_APPETITE, _APPETITE_IF_BEHIND = 2.5, 3


class Growing:
    def appetite(self, board: Board) -> float:
        return _APPETITE_IF_BEHIND if board.is_behind() else _APPETITE

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        return partial(_grow, board.base(rng), board.best)


def _grow(base: Candidate, best: Candidate, job: Job) -> None:
    size = joint_states(base.program)
    many = [variable.size for variable in job.history.variables.values() if variable.kind != "Boolean"]
    added = [job.pick([2, *many]) for _ in range(job.pick(_FEWER_NEW_VARIABLES if size > _SMALL else _NEW_VARIABLES))]
    known = flat.wiring_of(base.program)
    wiring = flat.wiring_for(job, known, job.pick(_CURIOSITY))
    while not growth.affordable(job, wiring, size * math.prod(added)):
        if wiring != known and (len(added) < 2 or job.pick([False, True])):
            wiring = known
        elif added:
            added.pop()
        else:
            return
    if size * math.prod(added) > 1:
        encoding = replace(growth.reshaped(job, base.program, wiring, added), share=search_share(job))
        polished_and_crossed(job, recoded(job, encoding, _RECODING_EFFORT).tempered().program(), base, best)
