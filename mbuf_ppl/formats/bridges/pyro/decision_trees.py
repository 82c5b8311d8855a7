"""A decision tree that fits every example, grown by the gain ratio of C4.5 (Quinlan, 1993)."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ....tracing.diagrams import Diagram, Symbol, apply, value_of

# A split that leaves this share of the information may owe its gain to chance.
_HARDLY_LESS = 0.9
# Looking two splits ahead takes time that grows with the square of the parents.
_MOST_PAIRED = 24
# The values that each symbol may have on one way down a tree.
Branch = dict[Symbol, tuple[int, ...]]


class Tree(NamedTuple):
    diagram: Diagram
    ways: list[tuple[Branch, Any]]


def grown(parents: Sequence[Symbol], inputs: np.ndarray, was_read: np.ndarray, labels: Sequence[Any]) -> Tree:
    """`inputs` and `was_read` are [example, parent]. What a run did not read cannot explain its label."""
    numbering = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    answers = np.array([numbering[label] for label in labels])
    ways: list[tuple[Branch, Any]] = []

    def below(rows: np.ndarray, way: Branch) -> Diagram:
        if (answers[rows] == answers[rows[0]]).all():
            ways.append((way, labels[rows[0]]))
            return labels[rows[0]]
        place, singled = _chosen_split(inputs[rows], was_read[rows], answers[rows])
        parent, column = parents[place], inputs[rows, place]
        others = tuple(value for value in way.get(parent, range(parent.size)) if value not in singled)
        children = {value: below(rows[column == value], way | {parent: (value,)}) for value in singled}
        rest = below(rows[~np.isin(column, singled)], way | {parent: others})
        return apply(lambda value: children.get(value, rest), value_of(parent))

    return Tree(below(np.arange(len(labels)), {}), ways)


def _chosen_split(inputs: np.ndarray, was_read: np.ndarray, answers: np.ndarray) -> tuple[int, list[int]]:
    varying = (inputs != inputs[0]).any(0)
    read = varying & was_read.all(0)
    places = np.flatnonzero(read if read.any() else varying).tolist()

    def best(targets: np.ndarray) -> tuple[int, list[int]]:
        splits = {place: _best_split(inputs[:, place], targets) for place in places}
        place = max(splits, key=lambda place: splits[place][0])
        return place, splits[place][1]

    place, singled = best(answers)
    before = _information(np.bincount(answers))
    if _left_over(inputs[:, [place]], answers) < _HARDLY_LESS * before:
        return place, singled
    # Below an exclusive or, nothing tells alone. What decides which parents are read is then nearer the root.
    readings = np.unique(was_read, axis=0, return_inverse=True)[1].ravel()
    if readings.any():
        place, singled = best(readings)
        if _left_over(inputs[:, [place]], readings) < _HARDLY_LESS * _information(np.bincount(readings)):
            return place, singled
    pairs = {pair: _left_over(inputs[:, pair], answers) for pair in itertools.combinations(places[:_MOST_PAIRED], 2)}
    if pairs and min(pairs.values()) < _HARDLY_LESS * before:
        places = [*min(pairs, key=pairs.__getitem__)]
    return best(answers)


def _left_over(columns: np.ndarray, answers: np.ndarray) -> float:
    """The information in the answers once one or two columns are known."""
    cells = columns[:, 0] * (columns.max() + 1) + columns[:, -1]
    both = np.unique(cells * (answers.max() + 1) + answers, return_counts=True)[1]
    return _information(both) - _information(np.unique(cells, return_counts=True)[1])


def _best_split(column: np.ndarray, answers: np.ndarray) -> tuple[float, list[int]]:
    """The gain ratio, and the values that get a branch of their own: one, or all but the commonest."""
    values, parts = np.unique(column, return_inverse=True)
    kinds = np.unique(answers, return_inverse=True)[1]
    table = np.zeros((len(values), kinds.max() + 1))
    np.add.at(table, (parts, kinds), 1)
    sizes, totals = table.sum(1), table.sum(0)
    before = _information(totals)
    each = (before - _information(table).sum()) / _information(sizes)
    one = (before - _information(table) - _information(totals - table)) / _information(
        np.c_[sizes, len(column) - sizes]
    )
    if one.max() >= each:
        return one.max(), [int(values[one.argmax()])]
    return each, np.delete(values, sizes.argmax()).tolist()


def _information(counts: np.ndarray) -> Any:
    """The entropy along the last axis, times the number of examples."""
    total = counts.sum(-1)
    return total * np.log(np.maximum(total, 1)) - (counts * np.log(np.maximum(counts, 1))).sum(-1)
