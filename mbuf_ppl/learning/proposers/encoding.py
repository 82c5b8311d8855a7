"""Variables with short rules for the states of a flat machine."""

from functools import partial

import numpy as np

from ..board import ROUND, Board
from ..coding.encoding import encoded_path
from ..machines.flat import Flat, drawn_path
from ..polishing.polish import polished_and_crossed
from ..scheduling import Work
from ..scoring import Candidate, Job

# A machine is worth encoding unless it lags the best program by these nats, and these for each held-out step; or the
# best machine by this much merit.
_LAG, _LAG_A_STEP, _LAG_IN_MERIT = 6, 0.004, 150
# The best machine is tried this many times as often as another.
_FAVOUR = 3
# With a lead of this many nats for each step of the log, the programs are nowhere near, and only new codes can help.
_FAR_AHEAD = 0.03
# Its appetite: when programs are level with the machines, when they are behind, and when they are far behind.
_LEVEL, _BEHIND, _FAR_BEHIND = 2, 4, 12


def _worthy(board: Board) -> list[Flat]:
    best, found = board.best_machine, []
    for machine in board.machines:
        if len(machine.wiring.contexts) < len(board.history.observations):
            is_worthy = not board.attempts["encode", machine]
        else:
            is_level = board.lead(machine) > -(_LAG + _LAG_A_STEP * board.held_out_steps)
            is_worthy = is_level and best is not None and machine.merit > best.merit - _LAG_IN_MERIT
        if is_worthy and machine.machine.size > 1:
            found.append(machine)
    return found


class Encoding:
    def appetite(self, board: Board) -> float:
        best = board.best_machine
        if not _worthy(board):
            return 0
        if best is None or not board.is_behind():
            return _LEVEL
        is_mature = board.tasks - board.machine_improved_at > ROUND
        return _FAR_BEHIND if is_mature and board.lead(best) > _FAR_AHEAD * len(board.history) else _BEHIND

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        def turn(machine: Flat) -> int:
            tries = board.attempts["encode", machine]
            return tries if machine is board.best_machine else _FAVOUR * tries + 1

        machine = min(_worthy(board), key=turn)
        board.attempts["encode", machine] += 1
        return partial(_encode, machine, board.best)


def _encode(machine: Flat, best: Candidate, job: Job) -> None:
    polished_and_crossed(job, encoded_path(job, drawn_path(job, machine)).tempered().program(), best, best)
