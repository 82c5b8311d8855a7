"""Rules for counts that have no formula: a tree of tests, or a sparse table, with a distribution at each leaf."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from ..model import Variable
from ..model.code import NODE_BITS, VALUE_BITS
from ..model.expressions import Binary, Const, Expr, If, Table
from ..model.factors import tabulate
from .formulas import Fit
from .rounding import leaf
from .terms import Input

# Well inside the limit on nesting.
_DEEPEST = 40
# A test and a further leaf take at least this many bits, so a leaf that loses fewer is never split.
_CHEAPEST_SPLIT = 12
# About what it takes to say that a table lists a row.
_KEY_BITS = 3


class Counted(NamedTuple):
    """The joint values of some inputs that occurred, as `columns` [input, row], and the `counts` [row, value] there."""

    inputs: Sequence[Input]
    columns: np.ndarray
    counts: np.ndarray


class _Test(NamedTuple):
    expr: Expr
    length: float


def _bits(counts: np.ndarray) -> np.ndarray:
    """What it takes to spell each row of counts with its own frequencies."""
    totals = counts.sum(-1)
    return (xlogy(totals, totals) - xlogy(counts, counts).sum(-1)) / np.log(2)


def _tests(rows: Counted) -> tuple[list[_Test], np.ndarray]:
    tests, truths = [], []
    for (ref, variable, length), column in zip(rows.inputs, rows.columns, strict=True):
        if variable.kind == "Boolean":
            tests.append(_Test(ref, length))
            truths.append(column > 0)
            continue
        for index in np.unique(column).tolist():
            comparisons = {"==": column == index}
            if variable.kind == "numeric":
                comparisons["<"] = variable.numbers[column] < variable.numbers[index]
            for op, truth in comparisons.items():
                bits = NODE_BITS[op] + length + 1 + (variable.size - 1).bit_length()
                tests.append(_Test(Binary(op, ref, Const(variable.values[index])), bits))
                truths.append(truth)
    return tests, np.array(truths, float).reshape(len(tests), len(rows.counts))


def _copies(variable: Variable, rows: Counted) -> list[tuple[Fit, np.ndarray]]:
    """Each input that has the variable's values, and the rows in which the variable always equals it."""
    found = []
    for (ref, other, length), column in zip(rows.inputs, rows.columns, strict=True):
        if (other.kind, other.values) == (variable.kind, variable.values):
            found.append((Fit(ref, length, 0.0), rows.counts[np.arange(len(column)), column] == rows.counts.sum(1)))
    return found


def tree(variable: Variable, rows: Counted) -> Fit:
    """Grown by the test that gains most, and cut back wherever a leaf is cheaper."""
    tests, truths = _tests(rows)
    prices, copies = np.array([test.length for test in tests]), _copies(variable, rows)
    fork = NODE_BITS["if"] if variable.kind == "Boolean" else VALUE_BITS["if"]

    def grown(here: np.ndarray, depth: int) -> Fit:
        counts = rows.counts[here]
        total = counts.sum(0)
        best = min([leaf(variable, total), *(fit for fit, holds in copies if holds[here].all())], key=lambda f: f.cost)
        if best.cost < 2 * _CHEAPEST_SPLIT or not best.loss or depth == _DEEPEST or len(here) == 1 or not tests:
            return best
        yes = truths[:, here] @ counts
        parts = truths[:, here].sum(1)
        costs = np.where(
            (parts > 0) & (parts < len(here)), _bits(yes) + _bits(np.maximum(total - yes, 0)) + prices, np.inf
        )
        chosen = int(costs.argmin())
        # Even a leaf for every row could not save what the test costs.
        if costs[chosen] == np.inf or best.cost - _bits(counts).sum() < prices[chosen] + _CHEAPEST_SPLIT:
            return best
        holds = truths[chosen, here] > 0
        then, otherwise = grown(here[holds], depth + 1), grown(here[~holds], depth + 1)
        length = fork + tests[chosen].length + then.length + otherwise.length
        split = Fit(If(tests[chosen].expr, then.rule, otherwise.rule), length, then.loss + otherwise.loss)
        return min(best, split, key=lambda fit: fit.cost)

    return grown(np.arange(len(rows.counts)), 0)


def sparse_table(variable: Variable, rows: Counted) -> Fit:
    """The default is the commonest entry, all rows pooled, or a copy of an input. Rows that it suits are not listed."""
    pooled = leaf(variable, rows.counts.sum(0))
    if not rows.inputs:
        return pooled
    own = [leaf(variable, counts) for counts in rows.counts]
    listed = np.array([_KEY_BITS + fit.cost for fit in own])
    commonest = Counter(fit.rule for fit in own).most_common(1)[0][0]
    usual = leaf(variable, rows.counts[[fit.rule == commonest for fit in own]].sum(0))
    defaults = [(fit, _losses(variable, fit.rule, rows.counts)) for fit in (usual, pooled)]
    defaults += [(fit, np.where(holds, 0, np.inf)) for fit, holds in _copies(variable, rows)]
    default, losses = min(defaults, key=lambda option: option[0].length + np.minimum(option[1], listed).sum())
    kept = (listed < losses).nonzero()[0].tolist()
    if not kept:
        return default._replace(loss=float(losses.sum()))
    keys = [tuple(i.variable.values[v] for i, v in zip(rows.inputs, rows.columns[:, r], strict=True)) for r in kept]
    rule = Table(tuple(i.ref for i in rows.inputs), tuple(keys), tuple(own[r].rule for r in kept), default.rule)
    length = NODE_BITS["table"] + sum(i.length for i in rows.inputs) + default.length
    length += sum(_KEY_BITS + own[r].length for r in kept)
    return Fit(rule, length, float(np.delete(losses, kept).sum()) + sum(own[r].loss for r in kept))


def _losses(variable: Variable, rule: Expr, counts: np.ndarray) -> np.ndarray:
    """The bits of each row of counts under a rule that reads nothing."""
    return -xlogy(counts, tabulate(variable, rule, {}).dense[0]).sum(1) / np.log(2)
