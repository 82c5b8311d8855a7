"""A short rule for any variable, from rows of inputs and the values that it took."""

import math
from collections.abc import Sequence

import numpy as np

from ..model import Variable
from ..model.code import NODE_BITS
from ..model.expressions import Choice, Const, If, Ref, Table
from ..model.factors import digits_of
from .conditions import TINY, WEIGHT_BITS, Rows, chances_of, condition
from .formulas import IF, Fit, atom, boolean_rule
from .parents import PARENT_BITS, choose_parents, count_table
from .positions import position_rules
from .terms import Input, choice_length, own_value_length, terms

_LONGEST_LIST = 6
# Rows whose usual value no term gives: a few, or this share of them.
_FEW_EXCEPTIONS, _SHARE_OF_EXCEPTIONS = 3, 0.15
# Exceptions up to this share of the steps are taken for accidents of a sampled path.
_ACCIDENTS = 0.0006
# The commonest entry of a longer table is not worth looking for. A table's counts and flags take about these bits.
_LONG_TABLE, _TABLE_BITS = 200, 8
# Between terms that cover as much, this share for each bit makes the shorter win.
_TIE_BREAK = 0.001
# A list longer than this is tried only once it leaves less than this share uncovered. None is that leaves the last.
_SHORT_LIST, _NEARLY_ALL, _TOO_MUCH_LEFT = 3, 0.02, 0.6
# A parent of up to this many values may get a term for each.
_SMALL_PARENT = 4
_MIXTURE_STEPS = 10
# A branch that takes less of a row than this count, and this share, is taken to have none of it.
_FAINT_COUNT, _FAINT_SHARE = 0.02, 0.002
# Two distributions whose probabilities differ by less than this in all are much the same.
_MUCH_THE_SAME = 0.5


def fit_rule(
    variable: Variable,
    inputs: Sequence[Input],
    columns: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    share: float = 1.0,
    rough: bool = False,
) -> Fit:
    """`columns[i, r]` is the value index of input i in row r, which occurred `weights[r]` times.

    With a `share` below 1 the rule is only as long as that share of the data would pay for. A handful of
    exceptions is ignored, as a sampled path has its accidents; `made_possible` adds noise if they were real.
    """
    sizes = np.array([i.variable.size for i in inputs], int)
    chosen = choose_parents(
        columns, sizes, np.array([i.length + PARENT_BITS for i in inputs]), target, variable.size, weights, share
    )
    parents, counts = (
        [inputs[i] for i in chosen],
        count_table(columns[chosen], sizes[chosen], target, variable.size, weights),
    )
    usual = counts * (np.arange(variable.size) == counts.argmax(1)[:, None])
    counts = (usual if counts.sum() - usual.sum() <= _ACCIDENTS * counts.sum() else counts) * share
    if variable.kind == "Boolean" and all(parent.variable.kind == "Boolean" for parent in parents):
        return boolean_rule(tuple(atom(parent.ref, parent.length) for parent in parents), counts, rough)
    used = np.flatnonzero(counts.any(1))
    rows = Rows(parents, digits_of(used, sizes[chosen].tolist()), counts[used], rough)
    if variable.kind == "Boolean":
        return min(condition(rows, rows.counts, not rough), _table(variable, rows), key=lambda fit: fit.cost)
    fits = [_table(variable, rows), *_decision_lists(variable, rows), *position_rules(variable, rows)]
    return min(fits, key=lambda fit: fit.cost)


def distribution(variable: Variable, counts: np.ndarray) -> Fit:
    """A rule that reads nothing."""
    if variable.kind == "Boolean":
        return boolean_rule((), counts[None])
    seen = counts.nonzero()[0] if counts.any() else np.zeros(1, int)
    options = tuple(Const(variable.values[i]) for i in seen)
    if len(seen) == 1:
        return Fit(options[0], own_value_length(variable), 0.0)
    shares, length = counts[seen] / counts.sum(), choice_length(variable, len(seen))
    weighted = Fit(
        Choice(options, tuple(shares.tolist())),
        length + WEIGHT_BITS * (len(seen) - 1),
        -counts[seen] @ np.log2(shares),
    )
    return min(weighted, Fit(Choice(options), length, counts.sum() * math.log2(len(seen))), key=lambda fit: fit.cost)


def _table(variable: Variable, rows: Rows) -> Fit:
    if not rows.parents:
        return distribution(variable, rows.counts.sum(0))
    fits = [distribution(variable, counts) for counts in rows.counts]
    entries = [fit.rule for fit in fits]
    default = max(entries, key=entries.count) if len(entries) < _LONG_TABLE else entries[0]
    kept = [r for r, entry in enumerate(entries) if entry != default]
    keys = tuple(
        tuple(p.variable.values[i] for p, i in zip(rows.parents, rows.columns[:, r], strict=True)) for r in kept
    )
    key_bits = 1 + 2 * math.log2(math.prod(parent.variable.size for parent in rows.parents) / max(len(kept), 1))
    length = (
        NODE_BITS["table"] + _TABLE_BITS + sum(p.length for p in rows.parents) + fits[entries.index(default)].length
    )
    refs: tuple[Ref, ...] = tuple(parent.ref for parent in rows.parents)
    rule = Table(refs, keys, tuple(entries[r] for r in kept), default)
    return Fit(rule, length + sum(key_bits + fits[r].length for r in kept), sum(fit.loss for fit in fits))


def _decision_lists(variable: Variable, rows: Rows) -> list[Fit]:
    """Rules `if g1 then t1 else if g2 then t2 else ...`, where the terms are arithmetic and the
    conditions may be noisy."""
    exprs, lengths, results = terms(variable, rows.parents, rows.columns)
    everywhere, total = np.arange(len(rows.counts)), rows.counts.sum()

    def best_term(counts: np.ndarray) -> int:
        return int(np.argmax(counts[everywhere, results].sum(1) * (1 - _TIE_BREAK * lengths)))

    def uncovered(taken: Sequence[int]) -> np.ndarray:
        left = rows.counts.copy()
        left[everywhere, results[list(taken)]] = 0
        return left

    # Many rows whose usual values follow no few terms have no arithmetic, and the search for conditions is slow.
    is_hit = results == rows.counts.argmax(1)
    for _ in range(_LONGEST_LIST):
        is_hit = is_hit[:, ~is_hit[is_hit.sum(1).argmax()]]
    if is_hit.shape[1] > max(_FEW_EXCEPTIONS, _SHARE_OF_EXCEPTIONS * len(everywhere)):
        return []
    # Terms are picked to cover the most that is left, or one for each value of a parent.
    lists, taken = [], list[int]()
    while uncovered(taken).any() and len(taken) < _LONGEST_LIST:
        taken.append(best_term(uncovered(taken)))
        if len(taken) <= _SHORT_LIST or uncovered(taken).sum() < _NEARLY_ALL * total:
            lists.append(tuple(taken))
    for parent, column in zip(rows.parents, rows.columns, strict=True):
        if parent.variable.size <= _SMALL_PARENT:
            lists.append(
                tuple(dict.fromkeys(best_term(rows.counts * (column == v)[:, None]) for v in np.unique(column)))
            )
    fits = []
    for chosen in dict.fromkeys(lists):
        left = uncovered(chosen)
        if left.sum() > _TOO_MUCH_LEFT * total:
            continue
        branches = [(Fit(exprs[t], lengths[t], 0.0), np.eye(variable.size)[results[t]]) for t in chosen]
        if left.any():
            rest = left.any(0) | (left.any(0).sum() > variable.size / 2)
            noise = distribution(variable, rest * 1.0)._replace(loss=0.0), np.tile(rest / rest.sum(), (len(left), 1))
            fits.append(_mixture(rows, [noise, *branches], one_cause=True))
            branches.append(noise)
        fits += [_mixture(rows, order) for order in (branches[::-1], branches)[: 1 if rows.rough else len(branches)]]
    return fits


def _mixture(rows: Rows, branches: list[tuple[Fit, np.ndarray]], one_cause: bool = False) -> Fit:
    """Conditions that choose among branches, each of which has its probabilities [row, value].

    With `one_cause` the first branch is taken equally often in every row, and otherwise each row has one branch.
    """
    chances = np.array([chance for _, chance in branches])
    shares = np.full(chances.shape[:2], 1 / len(branches))
    winner = (chances[1:] * rows.counts).sum(2).argmax(0) if one_cause else 0
    for _ in range(_MIXTURE_STEPS):
        if one_cause:
            first = shares[0] @ rows.counts.sum(1) / rows.counts.sum()
            shares[0], shares[1:] = first, (1 - first) * (np.arange(len(branches) - 1)[:, None] == winner)
        joint = shares[:, :, None] * chances
        mass = (joint * (rows.counts / np.maximum(joint.sum(0), TINY))).sum(2)
        shares = (mass + mass.sum(1, keepdims=True) / mass.sum()) / (mass.sum(0) + 1)
    if one_cause:
        mass = np.vstack(
            [
                [mass[0].sum() / mass.sum() * mass.sum(0)],
                (1 - mass[0].sum() / mass.sum()) * (mass[1:] > 0) * mass.sum(0),
            ]
        )
    else:
        mass[mass < _FAINT_COUNT + _FAINT_SHARE * mass.sum(0)] = 0
    rule, length, later = branches[-1][0].rule, branches[-1][0].length, chances[-1]
    for k in range(len(branches) - 2, -1, -1):
        counts = np.column_stack([mass[k + 1 :].sum(0), mass[k]])
        # Where this branch gives much what the rest of the list gives, the row says nothing about the condition.
        counts[abs(later - chances[k]).sum(1) < _MUCH_THE_SAME] = 0
        if counts[:, 1].any():
            test, branch = condition(rows, counts), branches[k][0]
            taken = chances_of(test.rule, rows)[:, None]
            rule, length = If(test.rule, branch.rule, rule), length + IF + test.length + branch.length
            later = taken * chances[k] + (1 - taken) * later
    return Fit(rule, length, -(rows.counts * np.log2(np.maximum(later, TINY))).sum())
