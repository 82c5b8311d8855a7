"""An automaton whose state follows from what was done and seen, as a protocol's does."""

from functools import partial

import numpy as np

from .. import work
from ..board import Board
from ..coding.paths import distinct_rows
from ..machines.automaton import Symbols, automaton_path
from ..machines.flat import Flat, fitted_flat, wiring_for
from ..machines.growth import MOST_FLAT_STATES
from ..machines.machine import Wiring, joint_numbers, machine_of_path
from ..machines.tabulating import answering
from ..scheduling import Work
from ..scoring import Job

# The nats that a merge may lose at one node. The first is for a system without chance, and the rest, which need many
# episodes to compare, for one with.
_TOLERANCES = (0.0, 8.0, 5.0, 12.0)
_EPISODES_FOR_CHANCE = 50
_MOST_STATES = 200
_MOST_OBSERVATIONS = 4
# With more joint actions than this, few states ever disagree, and merging takes minutes to find nothing.
_MOST_INPUTS = 64
_EM_PASSES = 6
# How many states compete for the next merge. No one number is best, so the smallest automaton is taken.
_BREADTHS = (4, 1, 2, 8, 16)
# It is quick, so it goes before all else.
_EAGER = 500
# A machine that starts from an automaton is far better than one from a random start.
_APPETITE_WITH_CHANCE = 6


class Automata:
    def __init__(self) -> None:
        self._tried = 0

    def appetite(self, board: Board) -> float:
        history = board.history
        if history.incomplete or len(history.observations) > _MOST_OBSERVATIONS or board.is_part:
            return 0
        if not self._tried:
            return _EAGER
        has_chance = len(history.starts) >= _EPISODES_FOR_CHANCE and board.champion.log_likelihood < 0
        return _APPETITE_WITH_CHANCE if has_chance and self._tried < len(_TOLERANCES) else 0

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        self._tried += 1
        return partial(_automaton, _TOLERANCES[self._tried - 1])


def _automaton(tolerance: float, job: Job) -> Flat | None:
    """Where there is chance, the automaton is also the start of a flat machine, which can mend its wrong merges."""
    history = job.history
    inputs, outputs = (joint_numbers(history, group) for group in (history.actions, history.observations))
    if inputs.max() >= _MOST_INPUTS:
        return None
    job.spend(len(_BREADTHS) * work.rule_search(len(history)))
    symbols = Symbols(inputs, outputs, history.first_steps)
    path = automaton_path(symbols, tolerance, _BREADTHS[0], _MOST_STATES)
    if path is None:
        return None
    others = (automaton_path(symbols, 0.0, breadth, _MOST_STATES) for breadth in _BREADTHS[1:] if not tolerance)
    path = min([path, *filter(None, others)], key=lambda found: found[1].max())
    job.score(answering(history, *path, is_sure=not tolerance))
    wiring = wiring_for(job, Wiring((), {o.name: () for o in history.observations}), curiosity=1)
    after = distinct_rows(np.array([path[1], outputs]))[1] + 1
    if not tolerance or after.max() >= MOST_FLAT_STATES // 2:
        return None
    before = np.where(history.first_steps, 0, np.roll(after, 1))
    return fitted_flat(job, wiring, machine_of_path(history, wiring, before, after), passes=_EM_PASSES)
