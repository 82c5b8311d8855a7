"""Greedy state merging on one path, by the description length of a program's tables and of the path under them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...model import History
from ..coding.paths import distinct_rows
from .baum_welch import joint_numbers

# About the length of one entry of a sparse table, with its share of the probabilities.
ENTRY_BITS = 10
# For each state, about this many of the most alike are tried as partners.
_PARTNERS = 4


class Moves(NamedTuple):
    """The distinct steps of a path, and how often each was taken."""

    before: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    after: np.ndarray
    weights: np.ndarray

    def table_bits(self, reads: list[np.ndarray], gives: list[np.ndarray], entry_bits: float) -> float:
        """Roughly the cost of a table that `reads` some of these columns and `gives` others, with that of the steps."""
        totals, counts = (np.bincount(_numbered(columns), self.weights) for columns in (reads, reads + gives))
        return float(totals @ np.log2(totals) - counts @ np.log2(counts)) + entry_bits * len(counts)


def _numbered(columns: list[np.ndarray]) -> np.ndarray:
    return np.unique(np.ravel_multi_index(columns, [c.max() + 1 for c in columns]), return_inverse=True)[1]


def lumped(
    history: History, before: np.ndarray, after: np.ndarray, bits: Callable[[Moves], float]
) -> tuple[np.ndarray, np.ndarray]:
    """States that differ only in what they showed, as before and after bumping into a wall, tend to become one."""
    inputs, outputs = (joint_numbers(history, group) for group in (history.actions, history.observations))
    rows, _, weights = distinct_rows(np.array([before, inputs, outputs, after], np.int32))
    moves, symbols = Moves(rows[0], rows[1], rows[2], rows[3], weights), distinct_rows(rows[1:3])[1]
    labels = np.arange(max(before.max(), after.max()) + 1)

    def cost(labels: np.ndarray) -> float:
        return bits(moves._replace(before=labels[moves.before], after=labels[moves.after]))

    while len(used := np.unique(labels)) > 1:
        profiles = np.zeros((len(labels), symbols.max() + 1))
        np.add.at(profiles, (labels[moves.before], symbols), weights)
        profiles = np.sqrt(profiles[used] / np.maximum(profiles[used].sum(1, keepdims=True), 1))
        likeness = np.triu(profiles @ profiles.T + 1, 1)
        likeliest = np.argsort(-likeness, axis=None)[: _PARTNERS * len(used)]
        pairs = np.transpose(np.unravel_index(likeliest, likeness.shape))
        merged = min((np.where(labels == used[j], used[i], labels) for i, j in pairs if i < j), key=cost)
        if cost(merged) >= cost(labels):
            break
        labels = merged
    return labels[before], labels[after]
