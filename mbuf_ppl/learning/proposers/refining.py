"""A better flat machine, by splitting the states of the best one, or of a program, and fitting again."""

from functools import partial

import numpy as np

from ...model import Model
from ..board import Board
from ..machines import flat, growth
from ..scheduling import Work
from ..scoring import Job, joint_states

# The best machine is split this often, unless the best program beats it by more than these nats.
_FROM_THE_MACHINE, _CHANCE_LAG = 0.7, 3
# The chance that each action which a program does not read is let in.
_CURIOSITY = (0.0, 0.5, 1.0)
_APPETITE, _APPETITE_IF_BEHIND = 1.5, 3


class Refining:
    def appetite(self, board: Board) -> float:
        if board.best_machine is None:
            return 0
        return _APPETITE_IF_BEHIND if board.is_behind() else _APPETITE

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        machine = board.best_machine
        assert machine is not None
        is_from_machine = board.lead(machine) > -_CHANCE_LAG and rng.random() < _FROM_THE_MACHINE
        return partial(_refined, machine, None if is_from_machine else board.base(rng).program)


def _refined(machine: flat.Flat, program: Model | None, job: Job) -> flat.Flat:
    if program is not None:
        wiring = flat.wiring_for(job, flat.wiring_of(program), job.pick(_CURIOSITY))
        if growth.affordable(job, wiring, joint_states(program)):
            return flat.flat_from_program(job, program, wiring)
    return flat.refined_flat(job, machine)
