"""The best flat machine as it stands, so that it is never lost for want of a shorter program."""

from functools import partial

import numpy as np

from .. import work
from ..board import Board
from ..machines.flat import Flat
from ..machines.lumping import lumped
from ..machines.tabulating import answering, answering_bits, tabulated
from ..polishing.probabilities import tuned
from ..scheduling import Work
from ..scoring import BITS_PER_NAT, Job

_EAGER = 20
_FEWEST_BITS_A_MOVE = 2
_MOST_OBSERVATIONS = 4
# EM on the program itself corrects the noise of a sampled path, but takes too long for more bits than this.
_WORTH_TUNING = 1500


def _least_cost(board: Board, flat: Flat) -> float:
    """What the machine's program would cost if its tables came out as short as they ever do."""
    scale = len(board.history) / (len(board.history) - board.held_out_steps)
    return -flat.merit * scale * BITS_PER_NAT + _FEWEST_BITS_A_MOVE * int((flat.machine.moves > 1 / 2).sum())


class FlatPrograms:
    def appetite(self, board: Board) -> float:
        machine = board.best_machine
        if machine is None or board.attempts["tabulate", machine]:
            return 0
        # In the first round, a short program for the same machine is likely to come.
        return _EAGER if board.rounds > 1 and _least_cost(board, machine) < board.champion.cost else 0

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        assert board.best_machine is not None
        board.attempts["tabulate", board.best_machine] += 1
        return partial(_as_program, board.best_machine)


def _as_program(flat: Flat, job: Job) -> None:
    job.spend(flat.machine.size * work.rule_search(len(job.history)))
    path = flat.machine.sample(flat.wiring.steps(job.history), job.rng)
    found = job.score(tabulated(job.history, flat.wiring, *path))
    if not job.history.incomplete and len(job.history.observations) <= _MOST_OBSERVATIONS:
        job.score(answering(job.history, *lumped(job.history, *path, answering_bits)))
    if found.program.length_bits < _WORTH_TUNING:
        tuned(job, found.program, 2)
