"""An automaton whose state follows from what was done and seen, by merging the states of the log's prefix tree."""

from functools import partial

import numpy as np

from .. import work
from ..coding.paths import distinct_rows
from ..iohmm.baum_welch import Wiring, hmm_of_path, joint_numbers
from ..iohmm.fitting import FittedHMM, fitted_hmm, wiring_for
from ..iohmm.red_blue import Symbols, automaton_path
from ..iohmm.structural_em import LARGEST_FIT
from ..iohmm.tabulating import answering, can_answer
from ..pool import CandidatePool
from ..scheduling import Work
from ..scoring import Job

# The nats that a merge may lose at one node. The first is for a system without chance, and the rest, which need many
# episodes to compare, for one with.
_TOLERANCES = (0.0, 8.0, 5.0, 12.0)
_EPISODES_FOR_CHANCE = 50
_MOST_STATES = 200
# With more joint actions than this, few states ever disagree, and merging takes minutes to find nothing.
_MOST_INPUTS = 64
# How many states compete for the next merge. No one number is best, so the smallest automaton is taken.
_BREADTHS = (4, 1, 2, 8, 16)


def state_merging(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    history, tried = pool.history, pool.attempts[state_merging]
    has_chance = len(history.starts) >= _EPISODES_FOR_CHANCE and pool.best.log_likelihood < 0
    if not can_answer(history) or tried >= (len(_TOLERANCES) if has_chance else 1):
        return None
    pool.attempts[state_merging] += 1
    return partial(_automaton, _TOLERANCES[tried])


def _automaton(tolerance: float, job: Job) -> FittedHMM | None:
    """Where there is chance, the automaton is also the start of an HMM, which can mend its wrong merges."""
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
    wiring = wiring_for(job, Wiring((), {o.name: () for o in history.observations}), inclusion=1)
    after = distinct_rows(np.array([path[1], outputs]))[1] + 1
    if not tolerance or after.max() >= LARGEST_FIT:
        return None
    before = np.where(history.first_steps, 0, np.roll(after, 1))
    return fitted_hmm(job, wiring, hmm_of_path(history, wiring, before, after))
