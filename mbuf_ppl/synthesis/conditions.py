"""A short condition on parents of any kind: a Boolean rule over tests of their values."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..model.code import NODE_BITS
from ..model.evaluation import expectation
from ..model.expressions import Binary, Const, Expr
from .formulas import MOST_ATOMS, Atom, Fit, atom, boolean_rule, spelling
from .parents import PARENT_BITS, choose_parents, count_table
from .terms import Input, compared_length, constant_length

# About the length of a probability once it is rounded.
WEIGHT_BITS = 8.0
# These bound the exchanges of atoms to a few hundred for a rule.
_EXCHANGED_ATOMS, _MOST_TO_EXCHANGE = 30, 5
_MOST_VALUES_TESTED, _MOST_LATER_CHANGES = 24, 4
# An exchange of atoms must save this many bits.
_WORTH_AN_EXCHANGE = 0.5
TINY = 1e-300


class Rows(NamedTuple):
    """The joint values of some parents that occurred, as [parent, row], and the counts [row, value] at each."""

    parents: list[Input]
    columns: np.ndarray
    counts: np.ndarray
    rough: bool


def _tested(column: np.ndarray, size: int, counts: np.ndarray) -> list[int]:
    """The indices of a parent's first values, and of a few later ones at which the usual outcome changes."""
    if size <= _MOST_VALUES_TESTED:
        return list(range(size))
    met = np.unique(column)
    is_true = np.bincount(column, counts[:, 1] - counts[:, 0])[met] > 0
    changes = [index for index in met[1:][np.diff(is_true)].tolist() if index >= _MOST_VALUES_TESTED]
    return [*range(_MOST_VALUES_TESTED), *changes[:_MOST_LATER_CHANGES]]


def _atoms(rows: Rows, counts: np.ndarray) -> tuple[list[Atom], np.ndarray]:
    """Simple conditions on the parents, and their truth in each row."""
    found: dict[bytes, tuple[Atom, np.ndarray]] = {}

    def offer(op: str, negation: str, left: Expr, right: Expr, length: float, truth: np.ndarray) -> None:
        lengths = length + NODE_BITS[op], length + NODE_BITS[negation]
        if truth.any() and not truth.all():
            found.setdefault(
                truth.tobytes(), (Atom((Binary(op, left, right), Binary(negation, left, right)), lengths), truth)
            )

    numbers = [parent.variable.numbers[column] for parent, column in zip(rows.parents, rows.columns, strict=True)]
    for parent, column, x in zip(rows.parents, rows.columns, numbers, strict=True):
        variable = parent.variable
        if variable.kind == "Boolean":
            found[(x > 0).tobytes()] = atom(parent.ref, parent.length), x > 0
            continue
        for index in _tested(column, variable.size, counts):
            value, number = variable.values[index], variable.numbers[index]
            length = parent.length + compared_length(variable)
            offer("==", "!=", parent.ref, Const(value), length, x == number)
            if variable.kind == "numeric":
                offer("<", ">=", parent.ref, Const(value), length, x < number)
        if variable.kind == "numeric":
            length = parent.length + NODE_BITS["%"] + constant_length(2) + constant_length(0)
            offer("==", "!=", Binary("%", parent.ref, Const(2)), Const(0), length, x % 2 == 0)
    for (p, x), (q, y) in itertools.permutations(zip(rows.parents, numbers, strict=True), 2):
        if p.variable.kind == q.variable.kind != "Boolean":
            offer("==", "!=", p.ref, q.ref, p.length + q.length, x == y)
            if p.variable.kind == "numeric":
                offer("<", ">=", p.ref, q.ref, p.length + q.length, x < y)
    truths = np.array([truth for _, truth in found.values()], np.int32).reshape(len(found), len(rows.counts))
    return [a for a, _ in found.values()], truths


def condition(rows: Rows, counts: np.ndarray, thorough: bool = False) -> Fit:
    """A Boolean rule for `counts` [row, false or true].

    Many sets of atoms tell the same rows apart, and only some give a short rule. If `thorough`, atoms are exchanged
    and dropped for as long as that shortens it.
    """
    atoms, truths = _atoms(rows, counts)
    row, target = counts.nonzero()
    weights, sizes = counts[row, target], np.full(len(atoms), 2)
    prices = np.array([a.lengths[0] + PARENT_BITS for a in atoms])

    def fit_on(chosen: list[int], limit: float = math.inf) -> Fit | None:
        table = count_table(truths[chosen][:, row], sizes[chosen], target, 2, weights)
        if spelling(table) + sum(min(atoms[i].lengths) for i in chosen) >= limit:
            return None
        return boolean_rule(tuple(atoms[i] for i in chosen), table, rows.rough)

    chosen = choose_parents(truths[:, row], sizes, prices, target, 2, np.ceil(weights))[:MOST_ATOMS].tolist()
    best = fit_on(chosen)
    assert best is not None
    cheapest = np.argsort(prices, kind="stable")[:_EXCHANGED_ATOMS].tolist()
    trials = _exchanges(chosen, cheapest) if thorough and len(chosen) <= _MOST_TO_EXCHANGE else []
    while trials:
        trial = trials.pop()
        if (fit := fit_on(trial, best.cost)) and fit.cost < best.cost - _WORTH_AN_EXCHANGE:
            best, trials = fit, _exchanges(trial, cheapest)
    return best


def _exchanges(chosen: list[int], others: list[int]) -> list[list[int]]:
    """The sets that lack one or two of `chosen`, with or without another in their place."""
    rests = [[i for i in chosen if i not in left_out] for n in (1, 2) for left_out in itertools.combinations(chosen, n)]
    return [[*rest, other] for rest in rests for other in others if other not in chosen] + rests


def chances_of(rule: Expr, rows: Rows) -> np.ndarray:
    """The probability that a condition holds in each row."""
    inputs = {p.ref: p.variable.numbers[column] for p, column in zip(rows.parents, rows.columns, strict=True)}
    return expectation(rule, inputs, len(rows.counts))
