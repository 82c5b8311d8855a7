"""The sawtooth upper bound (Hauskrecht, 2000), over the beliefs that were backed up.

Ours puts the fast informed bound on what is left of a belief once a point is taken out, where the usual one puts the
corners' values.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from ....kernels import kernel, lean_kernel
from ...reserving import reserved
from ..beliefs import Beliefs
from .alpha_vectors import worth

# A belief lies `drop` below the plane through the corners. It was listed at the time `stamp`; zero means never.
POINT = np.dtype([("drop", "f8"), ("stamp", "i4")], align=True)
# A listing repeats that, with a few of the point's states and one over their chances, in one line of the cache. Most
# points are ruled out by those alone. It is out of date once its stamp is not the point's.
_PROBES = 6
LISTING = np.dtype(
    [("drop", "f8"), ("stamp", "i4"), ("node", "i4"), ("states", "u4", _PROBES), ("inverses", "f4", _PROBES)]
)
# Listings lie together in pages of this many. So many pages are reserved at most, beyond one for each state.
_PAGE_LISTINGS, _MOST_PAGES = 8, 2**19
PAGE = np.dtype([("older", "i4"), ("count", "i4")])
COUNTS = np.dtype([("clock", "i8"), ("pages", "i8")])
# Single precision must not rule out a point that is the belief itself, nor overflow.
_LEEWAY, _LEAST_CHANCE = 1 + 1e-6, 1e-30


class Points(NamedTuple):
    """A point is listed under its likeliest state, since it can only help a belief in which that state is possible.

    `informed` is [state, option], where states are counted through all the blocks. The last two are scratch space.
    """

    informed: np.ndarray
    corners: np.ndarray
    records: np.ndarray
    newest_page: np.ndarray
    pages: np.ndarray
    listings: np.ndarray
    counts: np.ndarray
    by_option: np.ndarray
    rest: np.ndarray


def no_points(informed: np.ndarray, most: int, largest_class: int, shrink: int) -> Points:
    pages = _MOST_PAGES // shrink + min(len(informed), most)
    lists = np.full(len(informed), -1, np.int32), reserved(pages, PAGE), reserved((pages, _PAGE_LISTINGS), LISTING)
    scratch = np.zeros(informed.shape[1]), np.zeros(largest_class)
    return Points(informed, informed.max(1), reserved(most, POINT), *lists, np.zeros(1, COUNTS), *scratch)


@kernel(lean=True, nogil=True, fastmath={"contract"})
def means(table: np.ndarray, start: int, states: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Of each column, over the rows of a belief's states, which begin at `start`."""
    for column in range(len(out)):
        out[column] = 0.0
    for s in states:
        row, weight = uint64(start) + s, weights[s]
        for column in range(len(out)):
            out[column] += weight * table[row, column]


@lean_kernel
def informed_at(points: Points, start: int, states: np.ndarray, weights: np.ndarray) -> float:
    """It leaves the bound on each option in `points.by_option`."""
    means(points.informed, start, states, weights, points.by_option)
    best = -np.inf
    for bound in points.by_option:
        best = max(best, bound)
    return best


@lean_kernel
def interpolated(
    points: Points,
    store: Beliefs,
    start: int,
    states: np.ndarray,
    weights: np.ndarray,
    bounds: tuple[float, float],
    since: int,
    skipped: int,
) -> tuple[float, int]:
    """A bound on a belief's value, from the points listed after the time `since`; and the work that it took.

    `bounds` are the best so far, and the informed one. If a belief is a share x of a point and 1 - x of some rest,
    then by convexity its value is at most x times the point's, plus 1 - x times the informed bound on the rest. The
    point is chosen as if that lay as far below the corners as the informed bound on the whole belief does.
    """
    bound, informed = bounds
    plane = worth(points.corners, start, states, weights)
    slack = max(plane - informed, 0.0)
    gain, work, best, best_share = max(plane - slack - bound, 0.0), 0, -1, 0.0
    for s in states:
        page = points.newest_page[uint64(start) + s]
        while page >= 0:
            listings, count = points.listings[page], points.pages[page].count
            for place in range(count - 1, -1, -1):
                listing = listings[uint64(place)]
                share, drop = 1.0, listing.drop - slack
                for probe in range(_PROBES):
                    share = min(share, weights[listing.states[probe]] * listing.inverses[probe])
                if share * drop > gain and listing.stamp > since:
                    n = listing.node
                    if n != skipped and points.records[n].stamp == listing.stamp:
                        share, steps = _share(store, n, weights, gain / drop)
                        work += steps
                        if share * drop > gain:
                            gain, best, best_share = share * drop, n, share
            work += _PROBES * count
            page = points.pages[page].older if listings[0].stamp > since else -1
    if best < 0:
        return bound, work
    return min(bound, _split(points, store, start, states, weights, best, best_share)), work + 4 * len(states)


@lean_kernel
def _share(store: Beliefs, point: int, weights: np.ndarray, needed: float) -> tuple[float, int]:
    """How much of a point fits in a belief, or zero if that is no more than `needed`; and the steps that it took."""
    share, first = 1.0, uint64(store.first[point])
    for k in range(first, uint64(store.first[point + 1])):
        if weights[store.states[k]] < share * store.chances[k]:
            share = weights[store.states[k]] / store.chances[k]
            if share <= needed:
                return 0.0, int(np.int64(k - first))
    return share, store.first[point + 1] - store.first[point]


@lean_kernel
def _split(
    points: Points, store: Beliefs, start: int, states: np.ndarray, weights: np.ndarray, point: int, share: float
) -> float:
    rest, value = points.rest, -points.records[point].drop
    for s in states:
        rest[s] = weights[s]
    for k in range(store.first[point], store.first[point + 1]):
        s = store.states[k]
        rest[s] = max(rest[s] - share * store.chances[k], 0.0)
        value += store.chances[k] * points.corners[start + s]
    return share * value + min(worth(points.corners, start, states, rest), informed_at(points, start, states, rest))


@lean_kernel
def list_point(points: Points, store: Beliefs, n: int, start: int) -> None:
    """As its record stands. Without room it is left out, which only leaves the bound looser."""
    counts, first, size = points.counts[0], store.first[n], store.first[n + 1] - store.first[n]
    state = start + store.states[first]
    if points.newest_page[state] < 0 or points.pages[points.newest_page[state]].count == _PAGE_LISTINGS:
        if counts.pages == len(points.pages):
            return
        points.pages[counts.pages].older, points.pages[counts.pages].count = points.newest_page[state], 0
        points.newest_page[state] = counts.pages
        counts.pages += 1
    page = points.pages[points.newest_page[state]]
    listing = points.listings[points.newest_page[state], page.count]
    listing.drop, listing.stamp, listing.node = points.records[n].drop, points.records[n].stamp, n
    for probe in range(_PROBES):
        # They lie closer together among the likely states.
        k = first + min(probe + probe**2 * max(size - _PROBES, 0) // _PROBES**2, size - 1)
        listing.states[probe], listing.inverses[probe] = store.states[k], _LEEWAY / max(store.chances[k], _LEAST_CHANCE)
    page.count += 1


@lean_kernel
def set_point(points: Points, store: Beliefs, n: int, start: int, drop: float) -> None:
    points.counts[0].clock += 1
    points.records[n].drop, points.records[n].stamp = drop, points.counts[0].clock if drop > 0 else 0
    if drop > 0:
        list_point(points, store, n, start)
