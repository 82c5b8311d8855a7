"""From the best programs of the search to the one that is returned."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..model import History, Model
from ..model.expressions import Choice, Const, Expr, Flip, Ref
from ..model.history import joined
from .edits import edited, negated, places, replaced, simplified, with_noise
from .polish import made_possible, shortened
from .probabilities import rounded, tuned
from .programs import BITS_PER_NAT, Candidate, GiveUp, Job

WORKING_STEPS = 30_000
_WINDOWS = 6
_RARE_EVENTS = 30
_DECISIVE_BITS = 12


def working_set(history: History) -> History:
    """The steps that the search looks at: all of a short history, and stretches from all over a long one."""
    if len(history) <= WORKING_STEPS:
        return history
    length, windows = WORKING_STEPS // _WINDOWS, []
    for at in np.linspace(0, len(history) - length, _WINDOWS).astype(int):
        episode = history.starts[np.searchsorted(history.starts, at, side="right") - 1]
        start = int(episode if at - episode < length else at)
        windows.append(history[start : start + length])
    return joined(windows)


def on_whole_history(job: Job, found: Candidate, fallback: Model) -> Candidate:
    """A program from the working set, with noise for any event that it rules out, and refitted while time lasts."""
    deadline, job.deadline, job.best = job.deadline, math.inf, None
    program = made_possible(job, found.program) or made_possible(job, fallback) or fallback
    result = job.score(program)
    job.deadline = deadline
    with contextlib.suppress(GiveUp):
        shortened(job, tuned(job, program, 2))
    return job.best or result


def _rare_parts(rule: Expr, rate: float) -> Iterator[tuple[Expr, float]]:
    """The rule without each coin or option that hardly ever comes up, and how often that does."""
    for path, node in places(rule):
        if isinstance(node, Flip) and (chance := min(node.probability, 1 - node.probability)) < rate:
            yield simplified(replaced(rule, path, Const(node.probability > 0.5))), chance
        elif isinstance(node, Choice) and (chance := 1 - max(node.probabilities)) < rate:
            yield replaced(rule, path, node.options[int(np.argmax(node.probabilities))]), chance


def finished(job: Job, best: Candidate) -> Candidate:
    """The last touches, which no deadline cuts short."""
    job.deadline = math.inf
    if re.search(r"\.[0-9]{12}", str(best.program)):  # its task ran out of time before rounding
        best = min(best, rounded(job, best.program), key=lambda candidate: candidate.cost)
    return oriented(job, hedged(job, best))


def oriented(job: Job, best: Candidate) -> Candidate:
    """Where it costs nothing, invert a state so that the observations that read it rise with it.

    The likelihood cannot tell a state from its negation, but a utility that is bound to it can.
    """
    for name in best.program.state_names:
        program, slope = best.program, 0.0
        for observation in program.observations:
            factor = program.factors[observation.name]
            if (
                Ref(name) in factor.parents
                and observation.kind != "named"
                and program.variables[name].kind == "Boolean"
            ):
                means = (factor.dense @ observation.numbers).reshape(factor.sizes)
                slope += np.diff(means, axis=factor.parents.index(Ref(name))).mean()
        if slope < -1e-9 and not program.init:
            other = edited(job.history, program, negated(program, name))
            best = Candidate(other, best.log_likelihood) if other and other.length_bits <= program.length_bits else best
    return best


def hedged(job: Job, best: Candidate) -> Candidate:
    """Widen noise that only a few events support.

    If a bit slipped twice, both times upward, `x or flip(p)` scores a little better than `x xor flip(p)`, and makes
    the first downward slip impossible. So a rare coin is replaced by one that can give any value at any step, unless
    the history decides against that by `_DECISIVE_BITS`.
    """
    for name, variable in best.program.variables.items():
        rule = best.program.rules.get(name)
        if rule is None or best.program.factors[name].dense.all():
            continue
        for bare, chance in _rare_parts(rule, 8 * _RARE_EVENTS / len(job.history)):
            wider = replace(best.program, rules={**best.program.rules, name: with_noise(variable, bare, chance)})
            if (
                wider.length_bits <= job.most_bits
                and job.score(wider).log_likelihood > best.log_likelihood - 8 * _RARE_EVENTS
            ):
                trial = tuned(job, wider, 2)
                if (best.log_likelihood - trial.log_likelihood) * BITS_PER_NAT < _DECISIVE_BITS:
                    best = trial
                    break
    return best
