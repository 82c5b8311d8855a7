"""A flat hidden Markov model from a random start. It shows what can be predicted, and others make programs of it."""

import math
from functools import partial

import numpy as np

from ...model import Model
from ..board import Board
from ..machines import flat
from ..scheduling import Work
from ..scoring import Job

# Machines grow with the rounds. The largest are tried from this round if there is a sign of need, and later anyway.
_FIRST_SIZES, _SIZES, _LARGE_SIZES = (16, 32), (32, 64), (32, 64, 64, 128)
_ROUND_IF_NEEDED, _ROUND_ANYWAY = 4, 7
# A machine of more states than this is such a sign; a smaller one is split at once, which is quicker than a round.
_SMALL = 8
# This share of the starts are rings, which can learn to count. A ring's size must be near the count, so it varies.
_RINGS, _RING_SIZES = 0.3, (20, 90)
# Of three or more observations, only one or two are modelled this often.
_PARTIAL = 0.4
# This often the actions are those that the best machine reads, and otherwise those of the best program.
_LIKE_THE_BEST_MACHINE = 0.6
# The chance that each action which is not known to matter is let in: after a program with states, before any, and
# beside those of a machine.
_CURIOSITY, _FIRST_CURIOSITY, _LATER_CURIOSITY = (1.0, 1.0, 0.5, 0.0), (1.0, 1.0, 0.5), (0.0, 0.3)
# Others wait for the first machine, so until then it asks for more.
_FIRST_APPETITE, _APPETITE = 5, 2.5


class FlatMachines:
    def appetite(self, board: Board) -> float:
        return _FIRST_APPETITE if board.best_machine is None else _APPETITE

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        best = board.best_machine
        is_needed = board.is_behind() or best is None or best.machine.size > _SMALL
        is_roomy = board.rounds >= (_ROUND_IF_NEEDED if is_needed else _ROUND_ANYWAY)
        is_ring = rng.random() < _RINGS and bool(board.rounds or not board.history.actions)
        size = rng.choice(_LARGE_SIZES if is_roomy else _SIZES if board.rounds else _FIRST_SIZES)
        if is_ring and board.rounds:
            size = rng.choice([*_SIZES, _SIZES[-1], int(rng.integers(*_RING_SIZES))])
        size = max(2, min(int(size), math.isqrt(len(board.history))))
        return partial(_fitted, board.best.program, best, size, is_ring)


def _fitted(program: Model, best: flat.Flat | None, size: int, is_ring: bool, job: Job) -> flat.Flat:
    names = [observation.name for observation in job.history.observations]
    is_partial = len(names) > 2 and job.rng.random() < _PARTIAL
    if is_partial:
        names = [names[i] for i in sorted(job.rng.choice(len(names), job.pick([1, 2]), replace=False))]
    curiosity = job.pick(_CURIOSITY if program.states else _FIRST_CURIOSITY)
    wiring = flat.wiring_for(job, flat.wiring_of(program), curiosity, names)
    if best is not None and job.rng.random() < _LIKE_THE_BEST_MACHINE:
        wiring = flat.wiring_for(job, best.wiring, job.pick(_LATER_CURIOSITY), names)
    found = flat.fresh_flat(job, wiring, size, is_ring, program if best and not is_partial else None)
    return flat.refined_flat(job, found) if best is None and 1 < found.machine.size < _SMALL else found
