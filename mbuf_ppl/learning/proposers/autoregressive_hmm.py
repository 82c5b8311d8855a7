"""An autoregressive HMM: a small hidden state, whose rules also read the last row of the log.

It is the discrete form of a Markov-switching model (Hamilton, 1989). Ours is fitted by Baum-Welch from a few starts,
and its tables are then shortened like any program's.
"""

import contextlib
from functools import partial

import numpy as np

from ..iohmm.baum_welch import IOHMM, Wiring, converged, joint_size, random_hmm
from ..iohmm.tabulating import tabulated
from ..local_search.polish import shortened
from ..local_search.probabilities import tuned
from ..pool import CandidatePool
from ..scheduling import ROUND, Work
from ..scoring import LONG_TASK, GiveUp, Job
from ..structure.network import seen_columns
from ..structure.sketches import action_columns
from ..views import View, spliced

# The sizes are tried in this order, over and over. The first two always are, and the rest while one of them contends.
_SIZES = (2, 3, 4, 2, 5, 3, 6, 4, 8)
# The joint values that the moves, and that one observation, may depend on besides the state.
_MOST_MOVES, _MOST_CONTEXTS = 16, 256
# The weight of staying that a start is given, against 1 for all moves together: none, or enough for a slow regime.
_STICKINESS = (0, 3, 30)
_STARTS, _FIRST_PASSES, _LATER_PASSES = 3, 25, 150
# EM on slow regimes creeps, so it goes on until a pass gains less than these nats.
_CONVERGED = 0.05


def autoregressive_hmm(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    tried = pool.attempts[autoregressive_hmm]
    if pool.history.incomplete or pool.tasks < ROUND or (tried >= 2 and not pool.contends(autoregressive_hmm)):
        return None
    pool.attempts[autoregressive_hmm] += 1
    return partial(_fitted, _SIZES[tried % len(_SIZES)])


def _wiring(job: Job, view: View) -> Wiring:
    """An observation reads the actions, the last row and those before it, as far as there is room."""
    history, refs = view.history, [column.input.ref for column in view.given]

    def fitting(names: list[str], most: int) -> tuple[str, ...]:
        while joint_size(history, names) > most:
            names.remove(job.pick(names))
        return tuple(names)

    order = {name: place for place, name in enumerate(view.observations)}
    movers = [view.name_of(ref) for ref in refs if (ref.lag or ref.name not in order) and job.pick([False, True])]
    contexts = {
        name: fitting([view.name_of(r) for r in refs if r.lag or order.get(r.name, -1) < place], _MOST_CONTEXTS)
        for name, place in order.items()
    }
    return Wiring(fitting(movers, _MOST_MOVES), contexts)


def _fitted(size: int, job: Job) -> None:
    whole, names = job.history, [observation.name for observation in job.history.observations]
    given = action_columns(whole) + seen_columns(whole, 1, names) + seen_columns(whole, 0, names[:-1])
    view = View(whole, tuple(names), given)
    inner = job.on(view.history)
    wiring = _wiring(job, view)
    steps = wiring.steps(view.history)

    def started() -> tuple[IOHMM, float]:
        start = random_hmm(wiring, view.history, size, job.rng)
        start.moves[:] += job.pick(_STICKINESS) * np.eye(size)
        return converged(inner, start, steps, _FIRST_PASSES, gain=0)

    iohmm, _ = max((started() for _ in range(_STARTS)), key=lambda fit: fit[1])
    iohmm, _ = converged(inner, iohmm, steps, _LATER_PASSES, _CONVERGED)
    inner.allow(LONG_TASK)
    with contextlib.suppress(GiveUp):
        found = inner.score(tabulated(view.history, wiring, *iohmm.sample(steps, job.rng)))
        tuned(inner, shortened(inner, tuned(inner, found.program, 2)).program, 2)
    if inner.best:
        job.score_anyway(spliced(whole, [(view, inner.best.program)]))
