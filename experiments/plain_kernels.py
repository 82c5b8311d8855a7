"""The package's hand-written vector instructions in plain numba, for `kernel_benchmark.py`.

It stands in for both `inference/elimination/simd.py` and `planning/solving/point_based/tiles.py`. The length of
each loop is hidden from the compiler, which would otherwise unroll it into scalars.
"""

import numpy as np
from numba import njit, uint64

# Plain loops need longer rows than ours to pay for their set-up.
LANES = 64
TILE_PLANS = 32
_FAINTEST = 1e-20

inner = njit(_nrt=False, fastmath=True, forceinline=True)


@inner
def _lanes(rows):
    return range(uint64(min(LANES, len(rows))))


@inner
def copy_row(out, target, rows, source):
    for lane in _lanes(rows):
        out[target + lane] = rows[source + lane]


@inner
def transpose_square(rows, start):
    for row in range(uint64(LANES)):
        for lane in range(row):
            here, there = start + row * uint64(LANES) + lane, start + lane * uint64(LANES) + row
            rows[here], rows[there] = rows[there], rows[here]


@inner
def sum_one_row(rows, target, source, sources, table, own, entries):
    """Two terms at a time. An odd one is paired with nothing."""
    out = rows[target:]
    for e in range(0, len(sources), 2):
        f = min(e + 1, len(sources) - 1)
        u, v = table[own[0] + entries[e]], table[own[0] + entries[f]] * (f > e)
        x, y = rows[source + sources[e] :], rows[source + sources[f] :]
        if e:
            for lane in _lanes(rows):
                out[lane] += u * x[lane] + v * y[lane]
        else:
            for lane in _lanes(rows):
                out[lane] = u * x[lane] + v * y[lane]


@inner
def sum_four_rows(rows, target, source, sources, table, own, entries):
    for row in range(uint64(4)):
        sum_one_row(rows, target + row * uint64(LANES), source, sources, table, own[row:], entries)


@inner
def _term(start, states, weights, k):
    """Where the k-th state's row begins, and its weight."""
    if k >= len(states):
        return uint64(start), np.float32(0)
    weight = weights[states[k]]
    return uint64(start + states[k] * TILE_PLANS), np.float32(weight if weight > _FAINTEST else 0)


@njit(_nrt=False, fastmath=True)
def tile_sums(columns, start, states, weights, sums):
    """Four states at a time."""
    for i in range(uint64(len(sums))):
        sums[i] = 0
    for k in range(0, len(states), 4):
        a, u = _term(start, states, weights, k)
        b, v = _term(start, states, weights, k + 1)
        c, w = _term(start, states, weights, k + 2)
        d, x = _term(start, states, weights, k + 3)
        for i in range(uint64(len(sums))):
            sums[i] += u * columns[a + i] + v * columns[b + i] + w * columns[c + i] + x * columns[d + i]
