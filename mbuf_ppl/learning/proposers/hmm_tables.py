"""The best input-output HMM as it stands, in tables, so that it is never lost for want of a shorter program.

A path is drawn from it, and tables of each form are fitted to that. The cheapest then goes through stochastic EM
(Celeux and Diebolt, 1985): a path is drawn from the program, and the tables are fitted again.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...inference.queries import sample_states
from ...model import Model
from ...model.expressions import Ref
from .. import work
from ..iohmm.fitting import FittedHMM
from ..iohmm.lumping import lumped
from ..iohmm.tabulating import answering, answering_bits, can_answer, tabulated, walking, walking_bits
from ..local_search.edits import with_noise
from ..local_search.probabilities import tuned
from ..pool import CandidatePool
from ..scheduling import ROUND, Work
from ..scoring import BITS_PER_NAT, Candidate, Job

# EM on the program itself corrects the noise of a sampled path, but takes too long for more bits than this.
_WORTH_TUNING = 1500
# With this much noise on its state, a program's path can take a move that the tables lack.
_STRAYING = 0.003


def hmm_tables(pool: CandidatePool, rng: np.random.Generator) -> Work | None:
    """It waits a round after the first HMM, for which a short program is likely to come."""
    hmm = pool.best_hmm
    if hmm is None or pool.tasks < 2 * ROUND or _least_cost(pool, hmm) >= pool.best.cost:
        return None
    if pool.attempts[hmm_tables, hmm] and not pool.contends(hmm_tables):
        return None
    pool.attempts[hmm_tables, hmm] += 1
    return partial(_as_program, hmm)


def _least_cost(pool: CandidatePool, hmm: FittedHMM) -> float:
    """What the HMM's program would cost if its tables came out as short as they ever do, at two bits a move."""
    scale = len(pool.history) / (len(pool.history) - pool.held_out_steps)
    return -hmm.merit * scale * BITS_PER_NAT + 2 * int((hmm.iohmm.moves > 1 / 2).sum())


def _as_program(hmm: FittedHMM, job: Job) -> None:
    history = job.history
    first = hmm.iohmm.sample(hmm.wiring.steps(history), job.rng)

    def fitted(form: int, path: tuple[np.ndarray, np.ndarray]) -> Candidate:
        job.spend(hmm.iohmm.size * work.rule_search(len(history)) / 2)
        if not form:
            return job.score(tabulated(history, hmm.wiring, *path))
        tables, bits = [(answering, answering_bits), (walking, walking_bits)][form - 1]
        return job.score(tables(history, *lumped(history, *path, bits)))

    found = {form: fitted(form, first) for form in range(3 if can_answer(history) else 1)}
    form = min(found, key=lambda form: found[form].cost)
    best = found[form]
    while (path := _redrawn(job, best.program)) and (again := fitted(form, path)).cost < best.cost:
        best = again
    if best.program.length_bits < _WORTH_TUNING:
        tuned(job, best.program, 2)


def _redrawn(job: Job, program: Model) -> tuple[np.ndarray, np.ndarray] | None:
    """A path of the one state that the program remembers, if it has any."""
    remembered = [parent.name for factor in program.factors.values() for parent in factor.parents if parent.lag]
    if not remembered:
        return None
    name = remembered[0]
    straying = {name: with_noise(program.variables[name], program.rules[name], _STRAYING)}
    run = sample_states(replace(program, rules={**program.rules, **straying}), job.history, seed=job.rng)[0]
    return run.column(Ref(name, 1)), run.column(Ref(name))
