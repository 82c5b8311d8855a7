"""From the best programs of the search to the one that is returned."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..inference.queries import expected_counts, log_likelihood
from ..model import History, Model
from ..model.expressions import Choice, Const, Expr, Flip, If, Ref, Table, references, walk
from ..model.history import joined
from ..synthesis.rounding import rounded_weights
from .local_search.edits import edited, negated, places, replaced, simplified, with_noise
from .local_search.polish import made_possible, shortened
from .local_search.probabilities import rounded, tuned
from .programs import is_editable, seen_reads
from .scoring import BITS_PER_NAT, ROUNDING, Candidate, GiveUp, Job, edges
from .state import pure_noise

# A longer history is searched on this many steps, in this many stretches.
WORKING_STEPS, _WINDOWS = 30_000, 6
_RIVALS_RESCORED = 4
# An entry of a table that was used fewer times than this suggests that others like it were missed by chance.
_THIN = 10
# A rule with more tests than this is a tree of cases.
_LARGEST_FORMULA = 3
# The noise allows for at most this many new events in a log as long.
_MOST_NOVELTIES = 50
# A program without any loss may cost this share more than the cheapest, or take this many bits for each that the
# cheapest leaves to chance. To learn real noise by heart takes far more, since each event needs a way to it.
_PRICE_OF_CERTAINTY, _BITS_FOR_AN_ACCIDENT = 0.5, 3
# Beside the true program, a longer one gains less than this in fit for each further bit.
_OVERFIT = 0.25
# The last program is scored only once, and so may be slower than those of the search.
_MOST_EDGES_AT_LAST = 2**18
# A coin that came up fewer times than this may owe its shape to chance, unless the log decides for it by these bits.
_RARE_EVENTS, _DECISIVE_BITS = 240, 12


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


def on_whole_history(job: Job, ranking: list[Candidate]) -> list[Candidate]:
    """The best programs of the working set, ranked again. The first gets noise for any event that it rules out, and
    is refitted while time lasts."""
    rivals = [Candidate(c.program, log_likelihood(c.program, job.history)) for c in ranking[1:_RIVALS_RESCORED]]
    budget, job.budget, job.best = job.budget, job.budget.without_end(), None
    program = made_possible(job, ranking[0].program) or pure_noise(job.history)
    result = job.score(program)
    job.budget = budget
    with contextlib.suppress(GiveUp):
        refitted = tuned(job, program, 2)
        if is_editable(program):
            shortened(job, refitted)
    return sorted([job.best or result, *rivals], key=lambda candidate: candidate.cost)


def _rare_parts(rule: Expr, rate: float) -> Iterator[tuple[Expr, float]]:
    """The rule without each coin or option that hardly ever comes up, and how often that does."""
    for path, node in places(rule):
        if isinstance(node, Flip) and (chance := min(node.probability, 1 - node.probability)) < rate:
            yield simplified(replaced(rule, path, Const(node.probability > 0.5))), chance
        elif isinstance(node, Choice) and (chance := 1 - max(node.probabilities)) < rate:
            yield replaced(rule, path, node.options[int(np.argmax(node.probabilities))]), chance


def finished(job: Job, ranking: list[Candidate]) -> Candidate:
    """The last touches, which no deadline cuts short."""
    job.budget = job.budget.without_end()
    best = _without_a_needless_coin(ranking)
    if re.search(r"\.[0-9]{12}", str(best.program)):  # its task ran out of time before rounding
        best = min(best, rounded(job, best.program), key=lambda candidate: candidate.cost)
    if is_editable(best.program):
        best = oriented(job, hedged(job, best) if edges(best.program) <= _MOST_EDGES_AT_LAST else best)
    return with_room_for_the_unseen(job, best, _is_rough(best, ranking))


def _is_rough(best: Candidate, ranking: list[Candidate]) -> bool:
    """Whether a program is surely not the whole truth: it is uncertain, and either a listing or outdone in its fit."""

    def fits_better(other: Candidate) -> bool:
        gain = (other.log_likelihood - best.log_likelihood) * BITS_PER_NAT
        return gain > max(_DECISIVE_BITS, _OVERFIT * (other.program.length_bits - best.program.length_bits))

    return best.log_likelihood < 0 and (not is_editable(best.program) or any(map(fits_better, ranking)))


def _without_a_needless_coin(ranking: list[Candidate]) -> Candidate:
    """A program that predicts every step for certain is preferred to one that blames a few on chance to save a little.

    A protocol's answer that was seen once is cheaper to call an accident than to list, but it will come again.
    """
    best = ranking[0]
    listed = best.program.length_bits - _BITS_FOR_AN_ACCIDENT * best.log_likelihood * BITS_PER_NAT
    most = max(best.cost * (1 + _PRICE_OF_CERTAINTY), listed)
    return next((candidate for candidate in ranking if candidate.is_certain and candidate.cost <= most), best)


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
        if slope < -ROUNDING and not program.init:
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
        for bare, chance in _rare_parts(rule, _RARE_EVENTS / len(job.history)):
            wider = replace(best.program, rules={**best.program.rules, name: with_noise(variable, bare, chance)})
            if (
                wider.length_bits <= job.most_bits
                and job.score(wider).log_likelihood > best.log_likelihood - _RARE_EVENTS
            ):
                trial = tuned(job, wider, 2)
                if (best.log_likelihood - trial.log_likelihood) * BITS_PER_NAT < _DECISIVE_BITS:
                    best = trial
                    break
    return best


def with_room_for_the_unseen(job: Job, best: Candidate, is_rough: bool) -> Candidate:
    """Add faint noise to a rough program, or where a rule lists what was seen, and some of that only a few times.

    By Good and Turing's estimate, something new comes about as often as the things that have come just once.
    """
    program, history = best.program, job.history
    gapped = [name for name in program.rules if not program.factors[name].dense.all()]
    # A table's deterministic helpers, such as a copy or a clock, are no part of what was fitted.
    suspects = [name for name in gapped if _lists_cases(program, name) or (is_rough and is_editable(program))]
    if not suspects or edges(program) > _MOST_EDGES_AT_LAST:
        return best
    counts = expected_counts(program, history)[0]
    doubts = {name: _novelty(program, name, counts[name], len(history.starts)) for name in suspects}
    thin = [name for name, doubt in doubts.items() if doubt or is_rough]
    if not thin:
        return best
    events = min(max(1, *doubts.values()), _MOST_NOVELTIES)
    chance = float(rounded_weights(np.array([len(history), events], float))[1])
    reached = set(thin)
    for _ in program.rules:
        hidden = reached.intersection(program.state_names)
        reached |= {name for name, factor in program.factors.items() if any(p.name in hidden for p in factor.parents)}
    shown = [
        _shown_by(program, o.name)
        for o in program.observations
        if o.name in reached and not program.factors[o.name].dense.all()
    ]
    if not shown:
        return best
    # Noise on the states too lets a belief recover from a surprise, but can make the filter too slow.
    for names in ([*shown, *thin], shown):
        gaps = [name for name in names if not program.factors[name].dense.all()]
        noisy = {name: with_noise(program.variables[name], program.rules[name], chance) for name in gaps}
        wider = replace(program, rules={**program.rules, **noisy})
        if edges(wider) <= _MOST_EDGES_AT_LAST:
            break
    return job.score(wider) if wider.length_bits <= job.most_bits else best


def _shown_by(program: Model, sensor: str) -> str:
    """The state that a sensor copies, or else itself. Noise there has the same effect, and leaves it revealed."""
    rule = program.rules[sensor]
    return rule.name if isinstance(rule, Ref) and rule.name in program.state_names else sensor


def _lists_cases(program: Model, name: str) -> bool:
    """A formula of states says what happens in cases that were never seen. A table, a choice or a tree does not."""
    nodes = list(walk(program.rules[name]))
    is_tree = sum(isinstance(node, If) for node in nodes) > _LARGEST_FORMULA
    is_listed = any(isinstance(node, Table) or (isinstance(node, Choice) and node.weights) for node in nodes)
    return is_tree or is_listed or not set(references(program.rules[name])).isdisjoint(seen_reads(program))


def _novelty(program: Model, name: str, counts: np.ndarray, episodes: int) -> int:
    """About how many new events a log as long would hold; zero if nothing suggests any."""
    has_gaps = ~program.factors[name].dense.all(1)
    used = counts[has_gaps][counts[has_gaps] > 1 / 2]
    # What stands before an episode's first step may be a convention, and few episodes cannot show what follows it.
    begun = [ref for ref in program.factors[name].parents if ref.lag]
    has_few_starts = episodes < _THIN and any(r.name in program.init or r in seen_reads(program) for r in begun)
    return max(int((used.round() == 1).sum()), int((used < _THIN).any() or has_few_starts))
