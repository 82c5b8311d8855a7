"""Guessing what a cell held while a thing stood on it.

A cell that never changes by itself has had, since the thing came, the value that it shows when the thing has left. Any
other is a Markov chain with two matrices: its own, which is counted, and one for the steps under a thing, which is
fitted by EM to the values before and after each stay. Its values during the stays are then drawn from their posterior.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from ...model.history import MISSING

# EM looks at stays of up to this many steps, which say most about one step, and has this many iterations.
_LONGEST_STAY, _ITERATIONS = 4, 200
# A chance is taken for zero if that loses fewer nats than this, which are about what its digits would cost.
_NEEDLESS_NATS = 4.0


class _Stays(NamedTuple):
    """Each covers `lengths` rows from `firsts`, between a value `before` and one `after`."""

    firsts: np.ndarray
    lengths: np.ndarray
    before: np.ndarray
    after: np.ndarray


def carried_on(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Each missing value is the last one since a row that is marked `first`, if there was one."""
    return values[np.maximum.accumulate(np.where((values != MISSING) | first, np.arange(len(values)), 0))]


def _carried_back(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    return carried_on(values[::-1], np.roll(first, -1)[::-1])[::-1]


def _stays(values: np.ndarray, first: np.ndarray) -> _Stays:
    seen, stretches = np.flatnonzero(values != MISSING), first.cumsum()
    is_gap = (np.diff(seen) > 1) & (np.diff(stretches[seen]) == 0)
    lefts, rights = seen[:-1][is_gap], seen[1:][is_gap]
    return _Stays(lefts + 1, rights - lefts - 1, values[lefts], values[rights])


def _normalised(counts: np.ndarray) -> np.ndarray:
    """A value that nothing follows stays as it is."""
    counts = counts + np.diag(counts.sum(1) == 0)
    return counts / counts.sum(1, keepdims=True)


def _under_a_thing(stays: _Stays, free: np.ndarray) -> np.ndarray:
    size, is_short = len(free), stays.lengths <= _LONGEST_STAY
    counts = np.zeros((_LONGEST_STAY + 1, size, size))
    np.add.at(counts, (stays.lengths[is_short], stays.before[is_short], stays.after[is_short]), 1)

    def powers_of(matrix: np.ndarray) -> np.ndarray:
        return np.array([np.linalg.matrix_power(matrix, n) for n in range(len(counts))])

    def fit(matrix: np.ndarray) -> float:
        return float(xlogy(counts, powers_of(matrix) @ free).sum())

    under = np.full((size, size), 1 / size)
    for _ in range(_ITERATIONS):
        powers = powers_of(under)
        ratios = counts / np.maximum(powers @ free, np.finfo(float).tiny) @ free.T
        steps = ((length, taken) for length in range(len(counts)) for taken in range(length))
        under = _normalised(under * sum(powers[k].T @ ratios[n] @ powers[n - 1 - k].T for n, k in steps))
    best = fit(under)
    for place in np.argsort(under, axis=None):
        plainer = under.copy()
        plainer.flat[place] = 0
        if plainer.any(1).all() and fit(_normalised(plainer)) > best - _NEEDLESS_NATS:
            under = _normalised(plainer)
    return under


def imputed(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A value index for each missing one that a known one follows before the next row that is marked `first`."""
    filled, stays, size = _carried_back(values, first), _stays(values, first), int(values.max()) + 1
    is_free = (values != MISSING) & (np.roll(values, 1) != MISSING) & ~first
    moves = np.bincount((np.roll(values, 1) * size + values)[is_free], minlength=size**2).reshape(size, size)
    if np.trace(moves) == moves.sum() or not (stays.lengths <= _LONGEST_STAY).any():
        return filled
    free = _normalised(moves)
    under, rng, last = _under_a_thing(stays, free), np.random.default_rng(0), stays.before.copy()
    # The chance of each value after a stay, from each value with so many steps of it to go.
    ahead = [free]
    for _ in range(stays.lengths.max()):
        ahead.append(under @ ahead[-1])
    for taken in range(stays.lengths.max()):
        on = np.flatnonzero(stays.lengths > taken)
        weights = (under[last[on]] * np.array(ahead)[stays.lengths[on] - taken - 1, :, stays.after[on]]).cumsum(1)
        drawn = (weights <= rng.random((len(on), 1)) * weights[:, -1:]).sum(1)
        last[on] = filled[stays.firsts[on] + taken] = np.where(weights[:, -1] > 0, drawn, stays.after[on])
    return filled
