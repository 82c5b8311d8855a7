"""Heuristic search value iteration (Smith and Simmons, 2004): trials from a root that narrow its gap.

Besides those, ours has rollouts, which seek a better plan for the root.
"""

import numpy as np

from ....kernels import lean_kernel
from ..beliefs import scrambled
from .tree import BELOW, EVERY_KIND, FULL, Search, backup, child_of

WORKING, REACHED = 0, 1
# A trial aims for this share of the root's gap. For the upper bound alone, many shallow trials do best.
_AMBITION, _AMBITION_ABOVE = 0.5, 0.93
# In any case it aims for a little less than the precision.
_MARGIN = 0.9
# A rollout ends where a step weighs this little.
_TAIL = 0.1
# A discount of zero must not be divided by.
_LEAST_FACTOR = 1e-9


@lean_kernel
def run_trials(x: Search, root: int, forced: int, precision: float, aims: int, work: int, path: np.ndarray) -> int:
    """Heuristic search value iteration from `root`, through the kind `forced` unless that is -1.

    Each trial follows the highest upper bound, and the child whose gap most exceeds what it can be allowed.
    """
    stop, ambition = x.counts[0].work + work, _AMBITION if aims & BELOW else _AMBITION_ABOVE
    while x.counts[0].work < stop:
        n, depth, allowed = root, 0, 0.0
        while True:
            kind = backup(x, n, aims if depth else aims | EVERY_KIND)
            if kind == FULL:
                return FULL
            if depth == 0:
                kind = forced if forced >= 0 else kind
                lower = x.choices[n, kind].lower if forced >= 0 else x.entries[x.nodes[n].own].lower
                gap = x.choices[n, kind].upper - lower
                if gap <= precision:
                    return REACHED
                allowed = max(_MARGIN * precision, ambition * gap)
            allowed /= max(x.p.factor, _LEAST_FACTOR)
            chosen, most = np.int64(-1), 0.0
            for number in range(x.choices[n, kind].first, x.choices[n, kind].stop):
                entry = x.entries[number]
                excess = entry.chance * (entry.upper - entry.lower - allowed)
                if excess > most:
                    chosen, most = np.int64(number), excess
            if chosen < 0 or depth == len(path):
                break
            path[depth], n, depth = n, child_of(x, n, kind, chosen), depth + 1
            if n == FULL:
                return FULL
        for step in range(depth - 1, 0, -1):
            if backup(x, path[step], aims) == FULL:
                return FULL
    return WORKING


@lean_kernel
def _uniform(x: Search) -> float:
    x.counts[0].draws += 1
    return (scrambled(np.uint64(x.counts[0].draws)) >> np.uint64(11)) / 2.0**53


@lean_kernel
def run_rollouts(x: Search, root: int, work: int, path: np.ndarray) -> int:
    """Paths on which the observations are drawn by their chances. Only the lower bound is backed up.

    Each path has its own degree of hope, and takes the choice that is best at that point between its two bounds.
    """
    stop, below = x.counts[0].work + work, np.int64(BELOW)
    while x.counts[0].work < stop:
        n, depth, weight, hope = root, 0, 1.0, _uniform(x)
        while weight > _TAIL and depth < len(path):
            if backup(x, n, below) == FULL:
                return FULL
            own, kind, best = x.entries[x.nodes[n].own], np.int64(-1), -np.inf
            for other in range(x.p.kinds):
                choice = x.choices[n, other]
                if choice.first >= 0 and choice.upper > own.lower + x.noise:
                    score = choice.lower + hope * (choice.upper - choice.lower)
                    if score > best:
                        kind, best = np.int64(other), score
            if kind < 0 or x.choices[n, kind].first == x.choices[n, kind].stop:
                break
            chosen, left = np.int64(x.choices[n, kind].first), _uniform(x)
            while chosen + 1 < x.choices[n, kind].stop and left > x.entries[chosen].chance:
                chosen, left = chosen + 1, left - x.entries[chosen].chance
            path[depth], n, depth, weight = n, child_of(x, n, kind, chosen), depth + 1, weight * x.p.factor
            if n == FULL:
                return FULL
        for step in range(depth - 1, -1, -1):
            if backup(x, path[step], below) == FULL:
                return FULL
    return WORKING
