"""Fitting the probabilities of a program whose structure is fixed, and rounding them to what the data can pay for."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..inference.queries import expected_counts
from ..model import History, Model, Variable
from ..model.bits import probability_code
from ..model.expressions import Expr, Flip, Table, references
from ..model.factors import tabulate
from ..model.weights import (
    Weights,
    distributions,
    expressions,
    forced_tables,
    free_nodes,
    with_distributions,
    with_weights,
)
from .programs import BITS_PER_NAT, Candidate, Job, edges

_FLOOR = 1e-9
_NOMINAL_BITS = 6


def nominal_cost(candidate: Candidate) -> float:
    """The cost that a candidate would have if each of its probabilities were of a usual length."""
    nodes = [node for _, rule in expressions(candidate.program).values() for node in free_nodes(rule)]
    numbers = [p for n in nodes for p in ((n.probability,) if isinstance(n, Flip) else n.probabilities)]
    return candidate.cost + sum(_NOMINAL_BITS - len(probability_code(p)) for p in numbers)


def _normalised(weights: np.ndarray) -> np.ndarray:
    floored = np.maximum(weights / weights.sum(), _FLOOR)
    return floored / floored.sum()


def _maximised(program: Model, variable: Variable, rule: Expr, counts: np.ndarray) -> list[np.ndarray]:
    """The M step for one rule. Its table is linear in each of its distributions, so each is a mixture to fit."""
    current = distributions(rule)
    if isinstance(rule, Table) and references(rule) == rule.parents and not any(map(references, rule.entries)):
        domains = [program.variables[parent.name] for parent in references(rule)]
        table, found = counts.reshape(*(d.size for d in domains), -1).copy(), []
        for key, entry in zip(rule.keys, rule.entries, strict=True):
            row = table[tuple(d.index(value) for d, value in zip(domains, key, strict=True))]
            found += _maximised(program, variable, entry, row[None])
            row[:] = 0
        if len(found) == len(current):
            return found
        if rule.default is not None and not references(rule.default):
            return found + _maximised(program, variable, rule.default, table.reshape(-1, variable.size).sum(0)[None])
    for i, weights in enumerate(current):
        tables = forced_tables(program, variable.name, rule, current, i)
        telling = (counts.ravel() > 0) & (np.ptp(tables, axis=0) > 1e-12)
        tables, seen = tables[:, telling], counts.ravel()[telling]
        for _ in range(12 if telling.any() else 0):
            weights, before = _normalised(weights * (tables @ (seen / (weights @ tables)))), weights
            if abs(weights / before - 1).max() < 1e-4:
                break
        current[i] = weights
    return current


def _em_step(program: Model, history: History, weights: Weights) -> tuple[Weights, float]:
    program = with_weights(program, weights)
    counts, log_likelihood = expected_counts(program, history)
    rules = expressions(program)
    return {
        k: _maximised(program, program.variables[rules[k][0]], rules[k][1], counts[k]) for k in weights
    }, log_likelihood


def fitted(job: Job, program: Model, cycles: int, history: History | None = None) -> Model:
    """`program` after EM, accelerated by squared extrapolation. The history must be possible under it."""
    history, weights = history or job.history, job.free_weights(program)

    def logs(weights: Weights) -> np.ndarray:
        return np.log(np.maximum(np.concatenate([w for group in weights.values() for w in group]), _FLOOR))

    for _ in range(cycles if weights else 0):
        job.spend(3 * (len(history) * (0.1 + 0.004 * edges(program)) + program.length_bits * (10 + len(logs(weights)))))
        once, before = _em_step(program, history, weights)
        twice, after = _em_step(program, history, once)
        start, step = logs(weights), logs(once) - logs(weights)
        bend, weights = logs(twice) - logs(once) - step, twice
        if after - before < 0.01:
            break
        stride = min(max(float(np.linalg.norm(step) / (np.linalg.norm(bend) + 1e-12)), 1), 30)
        leap = iter(np.exp(start + np.clip(2 * stride * step + stride**2 * bend, -3, 3)))
        far = {key: [_normalised(np.fromiter(leap, float, len(w))) for w in group] for key, group in weights.items()}
        settled, reached = _em_step(program, history, far)
        weights = settled if reached > after else twice
    return with_weights(program, weights)


def _roundings(weights: np.ndarray) -> Iterator[np.ndarray]:
    """Nearby distributions that are short to write. None makes a possible value impossible."""
    top = int(weights.argmax())
    small = np.delete(weights, top)
    places = -np.floor(np.log10(np.maximum(small, _FLOOR))).astype(int)
    options = [[round(float(w), int(n) + extra) for w, n in zip(small, places, strict=True)] for extra in (0, 1, 2)]
    ladder = np.array([float(f"{m}e-{n}") for n in range(10, 0, -1) for m in (1, 2, 5)])
    above = np.minimum(np.searchsorted(ladder, small), len(ladder) - 1)
    options += [ladder[np.maximum(above - 1, 0)].tolist(), ladder[above].tolist()]
    options.append([round(float(w), max(int(n) - 1, 1)) for w, n in zip(small, places, strict=True)])
    for option in dict.fromkeys(map(tuple, options)):
        rest = round(1 - math.fsum(option), 13)
        if rest > 0 and min(option, default=1) > 0:
            yield np.insert(option, top, rest)


def rounded(job: Job, program: Model) -> Candidate:
    """Round each probability in turn to the digits that make the whole cheapest."""
    weights = job.free_weights(program)
    slots = [(key, i) for key, group in weights.items() for i in range(len(group))]
    if len(slots) > 6:
        # Too many for a pass over the history each: the expected counts bound what a rounding loses.
        counts, _ = expected_counts(program, job.history)
        for key, i in slots:
            job.spend()
            weights[key][i] = min(
                _roundings(weights[key][i]), key=_bound(program, key, i, counts[key]), default=weights[key][i]
            )
        return job.score(with_weights(program, weights))
    best = None
    for key, i in slots:
        trials = []
        for option in _roundings(weights[key][i]):
            weights[key][i] = option
            trials.append((job.score(with_weights(program, weights)), option))
        if trials:
            best, weights[key][i] = min(trials, key=lambda trial: trial[0].cost)
    return best or job.score(program)


def _bound(program: Model, key: str, i: int, counts: np.ndarray) -> Callable[[np.ndarray], float]:
    name, rule = expressions(program)[key]
    current = distributions(rule)

    def bits(option: np.ndarray) -> float:
        changed = with_distributions(rule, [*current[:i], option, *current[i + 1 :]])
        table = tabulate(program.variables[name], changed, program.variables).dense
        length = sum(len(probability_code(p)) for p in option.tolist()[len(option) == 2 :])
        return length - BITS_PER_NAT * float(counts[counts > 0] @ np.log(np.maximum(table[counts > 0], 1e-300)))

    return bits


def tuned(job: Job, program: Model, cycles: int = 6) -> Candidate:
    return rounded(job, fitted(job, program, cycles))
