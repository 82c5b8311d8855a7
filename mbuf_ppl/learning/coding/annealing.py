"""State assignment, as in logic synthesis, by simulated annealing on how few parents each variable would need."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import uint64

from ...kernels import kernel
from ...model.factors import digits_of, strides_of
from .. import work
from ..programs import hidden
from ..scoring import Job
from .codes import MOST_CONTEXTS, traversal
from .paths import Encoding, Path, Tally, distinct_rows

# A rule may have this many rows in its table.
_CELLS = 256
# A situation that occurred this often counts half, so that a sampled path's accidents count little.
_HALF_WEIGHT_VISITS = 3
# A sensor's rows weigh more than a state's, since they are all that ties the codes to the log.
_SENSOR_WEIGHT = 1.5
# Lighter rows are left out, for speed.
_LIGHTEST_ROW = 0.04
# A parent costs this share of all the weight, but at least this much. No one price or heat suits every HMM, so each
# run draws factors: a power of two for the price, and a plain one for the heat.
_PRICE_SHARE, _LOWEST_PRICE = 0.022, 0.2
_PRICE_POWERS, _HEAT_FACTORS = (-1, 1.7), (0.8, 1.7)
# The heat falls by this share in the course of a run.
_COOLING = 0.8
# Each cell of a rule's table costs this share of a parent, so that dense rules are dear.
_CELL_PRICE = 0.12
# The shares of the moves, added up: exchange two codes; exchange two parents; add or drop one. The rest invert a bit.
_UP_TO_EXCHANGE, _UP_TO_SWAP, _UP_TO_TOGGLE = 0.8, 0.9, 0.99
# Staying counts this little when a state's usual successor is sought, and an action counts if it moves this share on.
_STAYING, _MOVED_SHARE = 0.05, 0.8
# These keep an empty cell from dividing by zero, and a table that is too large from ever being chosen.
_EMPTY, _FORBIDDEN = 0.01, 1e9


class _Problem(NamedTuple):
    """Rule f must predict the rows `first_row[f]:first_row[f + 1]` from a state's code and the row's actions.

    The outcome of a state's rule is a state, whose code it predicts; that of an observation's is a value.
    `uses` lists all rows in order, and then from `first_use[k]` on the rows that involve state k.
    """

    first_row: np.ndarray
    states: np.ndarray
    outcomes: np.ndarray
    choices: np.ndarray
    weights: np.ndarray
    rule_of: np.ndarray
    first_use: np.ndarray
    uses: np.ndarray
    sizes: np.ndarray
    values: np.ndarray
    digits: np.ndarray


def _weights(tally: Tally) -> np.ndarray:
    """Each situation counts about once, however often it occurred, so that rare states get good codes too."""
    situation = distinct_rows(np.vstack([tally.states, tally.choices]))[1]
    return tally.weights / (np.bincount(situation, tally.weights)[situation] + _HALF_WEIGHT_VISITS)


def _problem(path: Path, sizes: list[int]) -> _Problem:
    tallies = [path.moves] * len(sizes) + path.senses
    actions = list(dict.fromkeys(action for tally in tallies for action in tally.actions))
    parts = []
    for rule, tally in enumerate(tallies):
        weights = _weights(tally) * (1 if rule < len(sizes) else _SENSOR_WEIGHT)
        choices = np.zeros((len(weights), len(actions)), np.int64)
        choices[:, [actions.index(action) for action in tally.actions]] = tally.choices.T
        rows = (tally.states, tally.outcomes, choices, weights, np.full(len(weights), rule))
        parts.append([column[weights > _LIGHTEST_ROW] for column in rows])
    states, outcomes, choices, weights, rule_of = (np.concatenate(column) for column in zip(*parts, strict=True))
    uses = [((states == k) | ((outcomes == k) & (rule_of < len(sizes)))).nonzero()[0] for k in range(path.count)]
    return _Problem(
        np.searchsorted(rule_of, np.arange(len(tallies) + 1)),
        states.astype(np.int64),
        outcomes.astype(np.int64),
        choices,
        weights,
        rule_of,
        np.cumsum([len(states), *map(len, uses)]),
        np.concatenate([np.arange(len(states)), *uses]).astype(np.uint64),
        np.array(sizes + [action.variable.size for action in actions]),
        np.array(sizes + [o.size for o in path.history.observations]),
        np.ascontiguousarray(digits_of(np.arange(math.prod(sizes)), sizes).T),
    )


def _encoding(path: Path, sizes: list[int], numbers: np.ndarray, boolean: bool) -> Encoding:
    domains = [(False, True) if size == 2 or boolean else tuple(range(size)) for size in sizes]
    return Encoding(path, tuple(map(hidden, range(len(sizes)), domains)), digits_of(numbers, sizes).astype(np.int32))


def annealed(job: Job, path: Path, sizes: list[int], effort: int) -> Encoding:
    """Distinct codes over variables of `sizes` for the states of `path`. `effort` is in rows visited."""
    numbers = job.rng.permutation(math.prod(sizes))
    if len(sizes) > 1:
        job.spend(effort * work.VISIT)
        problem = _problem(path, sizes)
        weight = problem.weights[: problem.first_row[1]].sum()
        price = max(_LOWEST_PRICE, _PRICE_SHARE * weight) * 2 ** job.rng.uniform(*_PRICE_POWERS)
        heat = math.sqrt(weight / path.count) * job.rng.uniform(*_HEAT_FACTORS)
        moves = int(effort * path.count / len(problem.states))
        _anneal(problem, numbers, path.count, np.array(strides_of(sizes)), moves, price, heat, job.rng)
    return _encoding(path, sizes, numbers[: path.count], boolean=False)


def counted(job: Job, path: Path) -> Iterator[Encoding]:
    """Codes that count in binary along the way that some action usually leads."""
    moves, sizes = path.moves, [2] * (path.count - 1).bit_length()
    contexts = distinct_rows(moves.choices)[1]
    for context in range(min(contexts.max() + 1, MOST_CONTEXTS)):
        table = np.zeros((path.count, path.count))
        at = contexts == context
        np.add.at(table, (moves.states[at], moves.outcomes[at]), moves.weights[at])
        table *= 1 - (1 - _STAYING) * np.eye(path.count)
        successor = table.argmax(1)
        entered = set(successor.tolist()) - {k for k in range(path.count) if successor[k] == k}
        if len(entered) >= _MOVED_SHARE * path.count - 1:
            ranks = np.argsort(traversal(successor))
            for shift in range(path.count):
                yield _encoding(path, sizes, (ranks + shift) % path.count, boolean=True)


class _Tables(NamedTuple):
    """Under its present parents, rule f puts a row in the cell `by_code[f, code] + by_row[row]`.

    `counts[cell]` holds the cell's total weight, its sum of squared weights by value, and each value's weight.
    """

    by_code: np.ndarray
    by_row: np.ndarray
    counts: np.ndarray
    costs: np.ndarray


@kernel(nogil=True, fastmath=True, error_model="numpy")
def _count(p: _Problem, t: _Tables, numbers: np.ndarray, rows: np.ndarray, skipped: int, sign: float) -> float:
    """Add rows to their cells, or take them out, but not those of one state. Returns the change in Gini impurity."""
    rule_of, states, outcomes, weights, digits = p.rule_of, p.states, p.outcomes, p.weights, p.digits
    by_code, by_row, counts, costs = t
    change = 0.0
    for row in rows:
        rule, value = uint64(rule_of[row]), uint64(outcomes[row])
        if states[row] == skipped or (rule < digits.shape[1] and outcomes[row] == skipped):
            continue
        cell = uint64(by_code[rule, uint64(numbers[uint64(states[row])])] + by_row[row])
        value = uint64(2) + (uint64(digits[uint64(numbers[value]), rule]) if rule < digits.shape[1] else value)
        weight, total, squares = sign * weights[row], counts[cell, 0], counts[cell, 1]
        new_squares = squares + weight * (2 * counts[cell, value] + weight)
        counts[cell, 0], counts[cell, 1] = total + weight, new_squares
        counts[cell, value] += weight
        step = weight - new_squares / (total + weight + _EMPTY) + squares / (total + _EMPTY)
        costs[rule] += step
        change += step
    return change


@kernel(nogil=True)
def _recount(p: _Problem, t: _Tables, numbers: np.ndarray, parents: np.ndarray, rule: int, price: float) -> float:
    """Work out one rule's cost afresh. Returns the change."""
    size, width, before = 1, p.digits.shape[1], t.costs[rule]
    by_code, by_row, digits, choices = t.by_code, t.by_row, p.digits, p.choices
    start, stop = p.first_row[rule], p.first_row[rule + 1]
    by_code[rule], by_row[start:stop] = rule * _CELLS, 0
    for i in range(len(p.sizes)):
        if parents[rule, i]:
            for code in range(len(numbers) if i < width else 0):
                by_code[rule, code] += digits[code, i] * size
            for row in range(start, stop if i >= width else 0):
                by_row[row] += choices[row, i - width] * size
            size *= p.sizes[i]
    t.costs[rule] = price * (np.log2(size) + _CELL_PRICE * size) if size <= _CELLS else _FORBIDDEN
    if size <= _CELLS:
        t.counts[rule * _CELLS : rule * _CELLS + size] = 0.0
        _count(p, t, numbers, p.uses[start:stop], -1, 1.0)
    return t.costs[rule] - before


@kernel(nogil=True)
def _exchange(p: _Problem, t: _Tables, numbers: np.ndarray, x: int, y: int) -> float:
    """Exchange the codes of two states, the second of which may be unused. Returns the change in cost."""
    last = len(p.first_use) - 1
    xs, ys = (
        p.uses[p.first_use[x] : p.first_use[x + 1]],
        p.uses[p.first_use[min(y, last)] : p.first_use[min(y + 1, last)]],
    )
    change = _count(p, t, numbers, xs, -1, -1.0) + _count(p, t, numbers, ys, x, -1.0)
    numbers[x], numbers[y] = numbers[y], numbers[x]
    return change + _count(p, t, numbers, xs, -1, 1.0) + _count(p, t, numbers, ys, x, 1.0)


@kernel(nogil=True)
def _anneal(
    p: _Problem,
    numbers: np.ndarray,
    states: int,
    places: np.ndarray,
    moves: int,
    price: float,
    heat: float,
    rng: np.random.Generator,
) -> None:
    rules, inputs, width = len(p.values), len(p.sizes), p.digits.shape[1]
    parents, by_code = np.zeros((rules, inputs), np.bool_), np.zeros((rules, len(numbers)), np.int64)
    t = _Tables(
        by_code, np.zeros(len(p.states), np.int64), np.zeros((rules * _CELLS, 2 + p.values.max())), np.zeros(rules)
    )
    for rule in range(rules):
        _recount(p, t, numbers, parents, rule, price)
    for move in range(moves):
        allowed = -heat * (1 - _COOLING * move / moves) * np.log(1 - rng.random())
        kind = rng.random()
        if kind < _UP_TO_EXCHANGE:
            x, y = int(rng.random() * states), int(rng.random() * len(numbers))
            if x != y and _exchange(p, t, numbers, x, y) > allowed:
                _exchange(p, t, numbers, x, y)
        elif kind < _UP_TO_TOGGLE:
            rule, i, j = int(rng.random() * rules), int(rng.random() * inputs), int(rng.random() * inputs)
            j = j if kind < _UP_TO_SWAP else i
            for _ in range(2):
                parents[rule, i], parents[rule, j] = not parents[rule, i], not parents[rule, j]
                if _recount(p, t, numbers, parents, rule, price) <= allowed:
                    break
        else:
            # Invert a bit wherever another variable has a given value: many states move at once.
            i, j = int(rng.random() * width), int(rng.random() * width)
            value = int(rng.random() * p.sizes[j])
            for _ in range(2 if i != j and p.sizes[i] == 2 else 0):
                for k in range(len(numbers)):
                    if p.digits[numbers[k], j] == value:
                        numbers[k] += places[i] * (1 - 2 * p.digits[numbers[k], i])
                change = 0.0
                for rule in range(rules):
                    change += _recount(p, t, numbers, parents, rule, price)
                if change <= allowed:
                    break
