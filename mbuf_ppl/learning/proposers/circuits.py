"""Simulated annealing on noisy Boolean circuits, from nothing or from a good program."""

import math
from functools import partial

import numpy as np

from ...model import Model
from ..circuits.annealing import annealed, merit
from ..circuits.circuit import Circuit
from ..circuits.programs import Translator, suits_a_circuit
from ..local_search.polish import polished_and_crossed
from ..pool import CandidatePool
from ..scheduling import Work
from ..scoring import Candidate, Job

# The first task takes this many operations for each step of the log, since only a long log can show a large circuit.
# Each task gets twice those of the last, so many times.
_OPERATIONS_A_STEP, _DOUBLINGS = 1e4, 4
# A walk takes up to this many. Several short ones find more than a long one does.
_WALK_OPERATIONS = 8e8
# Other tasks are guided by a good program.
_UNGUIDED = 0.4
# Walks are hot and on short windows, where they are quick. The best then cools on long ones, which show faint effects.
_SHORT_STEPS, _HOT = (16, 16, 40), (3.0, 1.2)
_LONG_STEPS, _COOL, _COOLING_SHARE = 96, (2.0, 0.7), 0.2
# A circuit's slips and its windows' unknown starts cost it about half these nats a step. One that is further behind
# the best program is not worth polishing.
_HOPELESS = 0.15


def circuits(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    if not suits_a_circuit(pool.history):
        return None
    operations = _OPERATIONS_A_STEP * len(pool.history) * 2 ** min(pool.attempts[circuits], _DOUBLINGS)
    pool.attempts[circuits] += 1
    start = None if rng.random() < _UNGUIDED else pool.base(rng).program
    return partial(_anneal, start, pool.best_editable, operations)


def _anneal(start: Model | None, best: Candidate, operations: float, job: Job) -> None:
    translator, walks = Translator(job), math.ceil(operations / _WALK_OPERATIONS)
    guide = translator.circuit(start) if start and start.states else None

    def walked() -> Circuit:
        """With a guide, on what that finds hard, and half the time from it."""
        steps = job.pick(_SHORT_STEPS)
        windows = translator.hard_windows(steps, guide) if guide else translator.windows(steps)
        first = job.pick([guide or translator.coins(), translator.coins()])
        return annealed(job, first, windows, _HOT, (1 - _COOLING_SHARE) * operations / walks)

    ends = [walked() for _ in range(walks)]
    long = translator.windows(_LONG_STEPS)
    circuit = annealed(job, max(ends, key=lambda end: merit(end, long)), long, _COOL, _COOLING_SHARE * operations)
    if merit(circuit, long) / long.contexts.size > best.log_likelihood / len(job.history) - _HOPELESS:
        polished_and_crossed(job, translator.program(circuit), best, best)
