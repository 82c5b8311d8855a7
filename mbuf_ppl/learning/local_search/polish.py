"""Hill climbing on a program's text, by the exact score of equation (3).

Edits are raced (Maron and Moore, 1994): one that is clearly behind on the first steps is not scored on the rest.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from ...inference.queries import expected_counts, log_likelihood
from ...model import Model
from ...model.expressions import Binary, Const, Flip, Ref
from ...synthesis.fitting import distribution
from .. import work
from ..programs import FEWEST_EPISODES, crossed
from ..scoring import BITS_PER_NAT, ENOUGH_STEPS, MOST_EDGES, Candidate, Job, cheapest, edges, is_affordable
from .edits import FIRST_NOISE, coins, edited, hoistings, places, replaced, shortenings, simplified, with_noise
from .probabilities import fitted, nominal_cost, tuned

# Most edits ruin a program, which shows within these many steps.
_HEATS = (200, 2000)
# A program is behind in a heat only if by more than these bits, which chance could explain.
_CHANCE_BITS = 10
# Noise that makes a history possible is tried on this many pairs of rules.
_MOST_PAIRS = 40
# A short fit takes about this many multiplications, but at least this many steps.
_SHORT_FIT_WORK, _SHORTEST_FIT = 2e6, 1000
# In bits a step: how far a program whose coins have changed may trail in a heat, as they have not been refitted yet,
# and how far at the end. A new coin starts at the last rate.
_UNFITTED_IN_A_HEAT, _UNFITTED_AT_THE_END, _NEW_COIN = 0.05, 0.007, 0.005
# An init is tried as each of this many values, and as the starts' own distribution.
_MOST_STARTS = 8
# A program up to this many times too slow is still polished, as shortening may bring it within the limit.
_TOO_SLOW = 4
# A program that differs from its rival by fewer bits is, as a rule, the rival again in other words.
_SAME_BITS = 40


class Race:
    """Compares programs with a champion on ever longer beginnings of the history, and drops the losers early."""

    def __init__(self, job: Job, champion: Candidate) -> None:
        self.job, self.champion = job, champion
        self._heats = [job.history[:steps] for steps in _HEATS if 2 * steps < len(job.history)]
        self._times = [log_likelihood(champion.program, heat) for heat in self._heats]

    def run(self, program: Model, slack: float = 0.0) -> Candidate | None:
        """The program's score, unless it is clearly behind by more than `slack` bits a step."""
        self.job.spend(work.EDIT)
        saved = max(self.champion.program.length_bits - program.length_bits, 0)
        for heat, time in zip(self._heats, self._times, strict=True):
            behind = (time - self.job.log_likelihood(program, heat)) * BITS_PER_NAT
            if behind > _CHANCE_BITS + (saved * 2 / len(self.job.history) + slack) * len(heat):
                return None
        return self.job.score(program)


def made_possible(job: Job, program: Model) -> Model | None:
    """`program`, with noise added where the history would otherwise be impossible."""
    if log_likelihood(program, job.history) > -math.inf:
        return program
    rate = min(FIRST_NOISE, 2 / len(job.history))
    noisy = {name: with_noise(program.variables[name], rule, rate) for name, rule in program.rules.items()}
    singles, sensors = [[name] for name in noisy], [o.name for o in program.observations]
    pairs = [list(pair) for pair in itertools.combinations(noisy, 2)][:_MOST_PAIRS]
    for groups in (singles, [*pairs, sensors], [list(noisy)]):
        trials = [
            replace(program, rules={**program.rules, **{name: noisy[name] for name in group}}) for group in groups
        ]
        scored = [found for t in trials if edges(t) <= MOST_EDGES and (found := job.score(t)).cost < math.inf]
        if scored:
            return min(scored, key=lambda candidate: candidate.cost).program
    return None


def _refitted(job: Job, program: Model, champion: Candidate) -> Candidate | None:
    """A program whose coins have changed, if after a short fit it bids fair to beat the champion."""
    steps = max(_SHORTEST_FIT, min(ENOUGH_STEPS, int(_SHORT_FIT_WORK / edges(program))))
    quick = job.score(fitted(job, program, 2, job.history[:steps]))
    if nominal_cost(quick) > nominal_cost(champion) + 2 * len(job.history) / steps:
        return None
    return tuned(job, quick.program)


def shortened(job: Job, best: Candidate) -> Candidate:
    """Take every shortening that pays, until none does."""
    tried: set[Model] = set()
    while True:
        race, noise = Race(job, best), sum(map(coins, best.program.rules.values()))
        hoisted = (edited(job.history, best.program, edit, (state,)) for edit, state in hoistings(best.program))
        for program in itertools.chain(
            (edited(job.history, best.program, e) for e in shortenings(best.program)), hoisted
        ):
            if program is None or program in tried or program.length_bits >= best.program.length_bits:
                continue
            tried.add(program)
            fewer_coins = 0 < sum(map(coins, program.rules.values())) < noise
            found = race.run(program, _UNFITTED_IN_A_HEAT * fewer_coins)
            if found and fewer_coins and best.cost <= found.cost < best.cost + _UNFITTED_AT_THE_END * len(job.history):
                found = _refitted(job, program, best)
            if found and found.cost < best.cost:
                best = found
                break
        else:
            return best


def _noise_edits(job: Job, program: Model) -> Iterator[Model | None]:
    """A new coin on a rule, or on what an observation reads; a coin moved to another rule."""
    quiet = [name for name, rule in program.rules.items() if not coins(rule)]
    spots = [(name, ()) for name in quiet] + [
        (o.name, path)
        for o in program.observations
        for path, node in places(program.rules[o.name])
        if path and o.name in quiet and isinstance(node, Ref) and node.name in program.state_names
    ]

    def noised(name: str, path: tuple[int, ...], rate: float) -> dict:
        node = dict(places(program.rules[name]))[path]
        variable = program.variables[node.name if path and isinstance(node, Ref) else name]
        return {name: replaced(program.rules[name], path, with_noise(variable, node, rate))}

    for name, path in spots:
        yield edited(job.history, program, noised(name, path, _NEW_COIN))
    for source, rule in program.rules.items():
        if isinstance(rule, Binary) and rule.op == "xor" and isinstance(rule.right, Flip):
            rate = min(rule.right.probability, 1 - rule.right.probability)
            bare = simplified(Binary("xor", rule.left, Const(rule.right.probability > 0.5)))
            yield from (edited(job.history, program, {source: bare} | noised(name, path, rate)) for name, path in spots)


def _renoised(job: Job, best: Candidate) -> Candidate:
    race, noise = Race(job, best), sum(map(coins, best.program.rules.values()))
    trials = [race.run(p, _UNFITTED_IN_A_HEAT) for p in _noise_edits(job, best.program) if p and edges(p) <= MOST_EDGES]
    ranked = sorted((trial for trial in trials if trial and trial.cost < math.inf), key=lambda trial: trial.cost)
    added = [t for t in ranked if sum(map(coins, t.program.rules.values())) > noise]
    for trial in dict.fromkeys([*ranked[:1], *added[:2]]):
        if trial.log_likelihood > best.log_likelihood - _UNFITTED_AT_THE_END * len(job.history):
            found = _refitted(job, trial.program, best)
            if found and found.cost < best.cost:
                return found
    return best


def _initialised(job: Job, best: Candidate) -> Candidate:
    """Give a state an init, or take it away, where the episodes are many enough to pay for it."""
    if len(job.history.starts) < FEWEST_EPISODES and not best.program.init:
        return best
    for state in best.program.states:
        program, counts = best.program, expected_counts(best.program, job.history)[0]["init " + state.name].sum(0)
        others = {name: rule for name, rule in program.init.items() if name != state.name}
        options = [Const(value) for value in state.values[:_MOST_STARTS]] + [
            distribution(state, counts + FIRST_NOISE).rule
        ]
        trials = [
            job.score(replace(program, init=init)) for init in [others, *(others | {state.name: o} for o in options)]
        ]
        if coins(options[-1]) and nominal_cost(trials[-1]) < nominal_cost(best):
            trials.append(tuned(job, trials[-1].program, 2))
        best = min([best, *trials], key=lambda candidate: candidate.cost)
    return best


def polished(job: Job, program: Model, rival: float = math.inf) -> Candidate | None:
    """A local optimum near `program`. The slower edits are skipped if it stays far behind the cost `rival`."""
    job.spend(work.rule_search(len(job.history)))
    possible = made_possible(job, program) if edges(program) <= _TOO_SLOW * MOST_EDGES else None
    if possible is None:
        return None
    start = job.score(possible)
    rough = job.score(fitted(job, possible, 1, job.history[:ENOUGH_STEPS]))
    rough = min(start, rough, key=nominal_cost)
    # Editing can save the program's own length, and better noise a little of each step.
    if nominal_cost(rough) > rival + program.length_bits / 2 + _UNFITTED_IN_A_HEAT * len(job.history):
        return rough
    best = shortened(job, tuned(job, rough.program, 2))
    while True:
        before = best.cost
        best = _initialised(job, best)
        if 0 <= best.cost - rival < _SAME_BITS:
            break
        best = _renoised(job, min(best, tuned(job, best.program), key=lambda candidate: candidate.cost))
        if best.cost > before - 1:
            break
        best = shortened(job, best)
    return best


def polished_and_crossed(job: Job, program: Model, rival: Candidate, best: Candidate) -> None:
    """Polish a program. If it explains other observations than the `best` one does, try the two together."""
    found, names = polished(job, program, rival.cost), [observation.name for observation in program.observations]
    if not found or len(names) == 1 or abs(found.log_likelihood - best.log_likelihood) * BITS_PER_NAT < _SAME_BITS:
        return
    pairs = (found.program, best.program), (best.program, found.program)
    mixed = [crossed(job.history, host, donor, [name]) for donor, host in pairs for name in names]
    top = cheapest([found, best, *(job.score(mixture) for mixture in mixed if is_affordable(mixture))])
    if top.cost < min(found.cost, best.cost):
        polished(job, top.program, best.cost)
