"""The best flat machine as a walk on a map: the sensors show the place, and whether the walker got anywhere."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...inference.queries import sample_states
from ...model.expressions import Ref
from .. import work
from ..board import Board
from ..machines.flat import Flat
from ..machines.lumping import lumped
from ..machines.tabulating import walking, walking_bits
from ..polishing.edits import with_noise
from ..scheduling import Work
from ..scoring import Job

# A smaller machine, or one that a shorter champion matches, has a better program than tables.
_FEWEST_STATES, _LONG_BITS = 12, 600
_MOST_OBSERVATIONS = 2
_APPETITE, _TRIES_A_MACHINE = 12, 8
# The path is drawn again from the program this often. With this much noise on the place, it can take a move that the
# tables lack.
_REDRAWS, _STRAYING = 6, 0.003
# A first program that costs this many times what the champion does is of the wrong form.
_HOPELESS = 1.15


class Walks:
    def appetite(self, board: Board) -> float:
        history, flat = board.history, board.best_machine
        if flat is None or not history.actions or history.incomplete or len(history.observations) > _MOST_OBSERVATIONS:
            return 0
        is_large = flat.machine.size >= _FEWEST_STATES and board.champion.program.length_bits > _LONG_BITS
        return _APPETITE if is_large and board.attempts["walk", flat] < _TRIES_A_MACHINE else 0

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        assert board.best_machine is not None
        board.attempts["walk", board.best_machine] += 1
        return partial(_walk, board.best_machine, board.champion.cost)


def _walk(flat: Flat, rival: float, job: Job) -> None:
    history = job.history
    path = flat.machine.sample(flat.wiring.steps(history), job.rng)
    for _ in range(_REDRAWS):
        job.spend(flat.machine.size * work.rule_search(len(job.history)) / 4)
        found = job.score(walking(history, *lumped(history, *path, walking_bits)))
        program = found.program
        if found.cost > _HOPELESS * rival or not program.states:
            return
        place = max(program.states, key=lambda state: state.size)
        straying = {place.name: with_noise(place, program.rules[place.name], _STRAYING)}
        run = sample_states(replace(program, rules={**program.rules, **straying}), history, seed=job.rng)[0]
        path = run.column(Ref(place.name, 1)), run.column(Ref(place.name))
