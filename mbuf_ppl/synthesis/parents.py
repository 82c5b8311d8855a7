"""Choosing the few columns that predict a target, by a quick estimate of description length."""

import numpy as np

from ..kernels import kernel

MOST_CELLS = 2**14
# A parent costs its own name, and this much for the operator that joins it to the rule.
PARENT_BITS = 4
_COUNTS = np.arange(2**16)
_N_LOG_N = _COUNTS * np.log2(np.maximum(_COUNTS, 1))
# About what a rule spends on each value that occurs in a cell, besides half its index, and gets back for the cell.
_VALUE_BITS, _CELL_REFUND = 2.5, 1.5
_ROUNDING = 1e-6


def choose_parents(
    columns: np.ndarray,
    sizes: np.ndarray,
    prices: np.ndarray,
    target: np.ndarray,
    values: int,
    weights: np.ndarray,
    share: float = 1.0,
) -> np.ndarray:
    """Indices into `columns` [column, row]. Each row stands for `weights` steps, and each parent costs `prices` bits.

    A local search from two ends: from the best small set, which finds short rules, and from the set of all, which
    finds an xor of many.
    """
    arrays = np.ascontiguousarray(columns, np.int32), sizes.astype(np.int64), prices.astype(float)
    return _choose(
        *arrays, target.astype(np.int32), values, weights.astype(np.int64), _N_LOG_N, float(share)
    ).nonzero()[0]


def count_table(
    columns: np.ndarray, sizes: np.ndarray, target: np.ndarray, values: int, weights: np.ndarray
) -> np.ndarray:
    """Counts as [joint value of the columns, the first most significant; value of the target]."""
    cells, size = np.zeros(len(target), np.int64), 1
    for column, radix in zip(columns, sizes.tolist(), strict=True):
        cells, size = cells * radix + column, size * radix
    return np.bincount(cells * values + target, weights, size * values).reshape(size, values)


@kernel(nogil=True)
def _estimate(chosen: np.ndarray, problem: tuple) -> float:
    columns, sizes, prices, target, values, weights, n_log_n, share, cells, counts, totals = problem
    bits, size = 0.0, 1
    for r in range(len(cells)):
        cells[r] = 0
    for c in range(len(chosen)):
        if chosen[c]:
            if size * sizes[c] > MOST_CELLS:
                return np.inf
            for r in range(len(cells)):
                cells[r] += columns[c, r] * size
            bits, size = bits + prices[c], size * sizes[c]
    for r in range(len(cells)):
        counts[cells[r] * values + target[r]] += weights[r]
        totals[cells[r]] += weights[r]
    entry = _VALUE_BITS + np.log2(values) / 2
    # Visit the cells, or the rows if those are fewer; either way each count is cleared once it is read.
    for i in range(min(size, len(cells))):
        cell = i if size <= len(cells) else cells[i]
        n = totals[cell]
        if n:
            totals[cell] = 0
            bits += share * (n_log_n[n] if n < len(n_log_n) else n * np.log2(n)) - _CELL_REFUND
            for k in range(cell * values, cell * values + values):
                n = counts[k]
                if n:
                    counts[k] = 0
                    bits += entry - share * (n_log_n[n] if n < len(n_log_n) else n * np.log2(n))
    return bits


@kernel(nogil=True)
def _descend(chosen: np.ndarray, problem: tuple) -> float:
    """Add or drop one column while that helps, and when it does not, exchange one for another."""
    best = _estimate(chosen, problem)
    while True:
        first, second = -1, -1
        for i in range(len(chosen)):
            chosen[i] = not chosen[i]
            bits = _estimate(chosen, problem)
            chosen[i] = not chosen[i]
            if bits < best - _ROUNDING:
                best, first = bits, i
        for i in range(len(chosen) if first < 0 else 0):
            for j in range(len(chosen)):
                if chosen[i] and not chosen[j]:
                    chosen[i], chosen[j] = False, True
                    bits = _estimate(chosen, problem)
                    chosen[i], chosen[j] = True, False
                    if bits < best - _ROUNDING:
                        best, first, second = bits, i, j
        if first < 0:
            return best
        chosen[first] = not chosen[first]
        if second >= 0:
            chosen[second] = True


@kernel(nogil=True)
def _choose(
    columns: np.ndarray,
    sizes: np.ndarray,
    prices: np.ndarray,
    target: np.ndarray,
    values: int,
    weights: np.ndarray,
    n_log_n: np.ndarray,
    share: float,
) -> np.ndarray:
    count, size = len(sizes), 1
    for c in range(count):
        size = min(size * sizes[c], MOST_CELLS + 1)
    scratch = np.zeros(len(target), np.int32), np.zeros(size * values, np.int64), np.zeros(size, np.int64)
    problem = (columns, sizes, prices, target, values, weights, n_log_n, share, *scratch)
    small = np.zeros(count, np.bool_)
    best, first, second = _estimate(small, problem), -1, -1
    for i in range(count):
        for j in range(i, count):
            small[i], small[j] = True, True
            bits = _estimate(small, problem)
            small[i], small[j] = False, False
            if bits < best:
                best, first, second = bits, i, j
    if first >= 0:
        small[first], small[second] = True, True
    best = _descend(small, problem)
    large = np.ones(count, np.bool_)
    return large if size <= MOST_CELLS and _descend(large, problem) < best else small
