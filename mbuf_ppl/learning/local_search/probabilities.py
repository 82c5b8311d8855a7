"""EM for the probabilities of a program whose structure is fixed, and rounding them to what the data can pay for.

It is accelerated by SQUAREM (Varadhan and Roland, 2008), on the logarithms and with a bounded step.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ...inference.queries import expected_counts
from ...model import History, Model, Variable
from ...model.bits import probability_code
from ...model.expressions import Expr, Flip, Table, references
from ...model.weights import Weights, distributions, expressions, forced_tables, free_nodes, with_weights
from ...synthesis.rounding import FLOOR, completed, nearby, rounded_weights
from ..scoring import Candidate, Job

# The length of a round probability such as 0.02.
_NOMINAL_BITS = 6
# One distribution of a rule is refitted this often at most, or until it changes by less than this ratio.
_INNER_STEPS, _INNER_CHANGE = 12, 1e-4
# EM stops when a step gains fewer nats than this.
_CONVERGED = 0.01
# An extrapolation goes at most this many steps' worth, and changes no log-probability by more than the second number.
_LONGEST_STRIDE, _LONGEST_LEAP = 30, 3
# With more distributions than this, a pass over the history for each rounding is too slow, and counts decide instead.
_SCORED_ROUNDINGS = 6
_USUAL_CYCLES = 6


def nominal_cost(candidate: Candidate) -> float:
    """The cost that a candidate would have if each of its probabilities were of a usual length."""
    nodes = [node for _, rule in expressions(candidate.program).values() for node in free_nodes(rule)]
    numbers = [p for n in nodes for p in ((n.probability,) if isinstance(n, Flip) else n.probabilities)]
    return candidate.cost + sum(_NOMINAL_BITS - len(probability_code(p)) for p in numbers)


def _normalised(weights: np.ndarray) -> np.ndarray:
    floored = np.maximum(weights / weights.sum(), FLOOR)
    return floored / floored.sum()


def outcome_counts(name: str, rule: Expr, variables: Mapping[str, Variable], counts: np.ndarray) -> list[np.ndarray]:
    """The M step: how often each coin of a rule showed each side, given the `counts` [row, value] of the rule's table.

    The table is linear in each coin's distribution, so each is a mixture to fit.
    """
    if isinstance(rule, Table) and rule.default and not any(map(references, (*rule.entries, rule.default))):
        return _counts_by_entry(name, rule, rule.default, variables, counts)
    current, found = distributions(rule), []
    for i, weights in enumerate(current):
        tables = forced_tables(variables, name, rule, current, i)
        telling = (counts.ravel() > 0) & (np.ptp(tables, axis=0) > FLOOR**2)
        tables, seen = tables[:, telling], counts.ravel()[telling]
        for _ in range(_INNER_STEPS if telling.any() else 0):
            weights, before = _normalised(weights * (tables @ (seen / (weights @ tables)))), weights
            if abs(weights / before - 1).max() < _INNER_CHANGE:
                break
        current[i] = weights
        found.append(weights * max(seen.sum(), FLOOR))
    return found


def _counts_by_entry(
    name: str, table: Table, default: Expr, variables: Mapping[str, Variable], counts: np.ndarray
) -> list[np.ndarray]:
    """Entries that read nothing can be fitted one at a time, which is far quicker."""
    domains = [variables[parent.name] for parent in references(table)]
    left, found = counts.reshape(*(domain.size for domain in domains), -1).copy(), []
    for key, entry in zip(table.keys, table.entries, strict=True):
        row = left[tuple(domain.index(value) for domain, value in zip(domains, key, strict=True))]
        found += outcome_counts(name, entry, variables, row[None])
        row[:] = 0
    return found + outcome_counts(name, default, variables, left.reshape(-1, counts.shape[1]).sum(0)[None])


def _expected_outcomes(program: Model, history: History, keys: Weights) -> tuple[Weights, float]:
    counts, log_likelihood = expected_counts(program, history)
    rules = expressions(program)
    return {key: outcome_counts(*rules[key], program.variables, counts[key]) for key in keys}, log_likelihood


def _em_step(program: Model, history: History, weights: Weights) -> tuple[Weights, float]:
    outcomes, log_likelihood = _expected_outcomes(with_weights(program, weights), history, weights)
    return {key: list(map(_normalised, group)) for key, group in outcomes.items()}, log_likelihood


def _logarithms(weights: Weights) -> np.ndarray:
    return np.log(np.maximum(np.concatenate([w for group in weights.values() for w in group]), FLOOR))


def fitted(job: Job, program: Model, cycles: int, history: History | None = None) -> Model:
    """`program` after EM, accelerated by squared extrapolation. The history must be possible under it."""
    history, weights = history or job.history, job.free_weights(program)
    for _ in range(cycles if weights else 0):
        start = _logarithms(weights)
        job.spend_on_em(program, len(history), len(start))
        once, before = _em_step(program, history, weights)
        twice, after = _em_step(program, history, once)
        step = _logarithms(once) - start
        bend = _logarithms(twice) - _logarithms(once) - step
        weights = twice
        if after - before < _CONVERGED:
            break
        stride = np.clip(np.linalg.norm(step) / (np.linalg.norm(bend) + FLOOR), 1, _LONGEST_STRIDE)
        leap = iter(np.exp(start + np.clip(2 * stride * step + stride**2 * bend, -_LONGEST_LEAP, _LONGEST_LEAP)))
        far = {key: [_normalised(np.fromiter(leap, float, len(w))) for w in group] for key, group in weights.items()}
        settled, reached = _em_step(program, history, far)
        weights = settled if reached > after else twice
    return with_weights(program, weights)


def _roundings(weights: np.ndarray) -> Iterator[np.ndarray]:
    """Nearby distributions that are short to write, from the coarsest. None makes a possible value impossible."""
    largest = int(weights.argmax())
    options = [nearby(weight) for weight in np.delete(weights, largest).tolist()]
    for rank in range(max(map(len, options), default=0)):
        whole = completed([near[min(rank, len(near) - 1)] for near in options], largest)
        if whole is not None:
            yield whole


def rounded(job: Job, program: Model) -> Candidate:
    """Round each probability in turn to the digits that make the whole cheapest."""
    weights = job.free_weights(program)
    slots = [(key, i) for key, group in weights.items() for i in range(len(group))]
    if len(slots) > _SCORED_ROUNDINGS:
        job.spend()
        outcomes, _ = _expected_outcomes(program, job.history, weights)
        return job.score(with_weights(program, {key: list(map(rounded_weights, g)) for key, g in outcomes.items()}))
    best = None
    for key, i in slots:
        trials = []
        for option in _roundings(weights[key][i]):
            weights[key][i] = option
            trials.append((job.score(with_weights(program, weights)), option))
        if trials:
            best, weights[key][i] = min(trials, key=lambda trial: trial[0].cost)
    return best or job.score(program)


def tuned(job: Job, program: Model, cycles: int = _USUAL_CYCLES) -> Candidate:
    return rounded(job, fitted(job, program, cycles))
