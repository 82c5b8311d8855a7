"""Variables with short rules for a path: the best of several first codes, and then recoded."""

import math
from dataclasses import replace

import numpy as np

from ..scoring import MOST_STATES, Job
from .annealing import annealed, counted
from .codes import derived, lined_up
from .paths import Encoding, Path
from .recoding import effort_for, fitted_cost, recoded, search_share

# Up to each number of states: how many runs of annealing, and how many rows each may visit.
_ANNEALING = ((8, 4, 100_000), (16, 7, 500_000), (math.inf, 8, 1_500_000))
_DERIVED_CODES = 4
# If more states than this lie on a line or a ring, that is no accident, and no other code is sought.
_NO_ACCIDENT = 16
# The fewest bits are tried this many times as often as one more, which a path that misses some states needs.
_TIGHT_ODDS = 3
# A shape has up to this many variables of the size of one of the log's columns.
_MOST_LIKE_A_COLUMN = 3


def _shapes(job: Job, count: int) -> list[list[int]]:
    """Sizes of hidden variables that have room for `count` states. A log of Booleans gets Booleans only."""

    def bits(n: int) -> list[int]:
        return [2] * (n - 1).bit_length()

    sizes = sorted({v.size for v in job.history.variables.values() if v.kind != "Boolean"})
    if not sizes:
        return [bits(count)] * _TIGHT_ODDS + [bits(2 * count)] * (2 * count <= MOST_STATES)
    shapes = [[count], [count], bits(count)] + [
        [k, count // k] for k in range(2, math.isqrt(count) + 1) if count % k == 0
    ]
    for k in sizes:
        shapes += [[k] * n + bits(-(-count // k**n)) for n in range(1, _MOST_LIKE_A_COLUMN + 1) if k ** (n - 1) < count]
    return [shape for shape in shapes if math.prod(shape) <= max(MOST_STATES, count)]


def encoded_path(job: Job, path: Path) -> Encoding:
    if path.count == 1:
        return Encoding(path, (), np.zeros((0, 1), np.int32))
    line = lined_up(path)
    if line and path.count > _NO_ACCIDENT:
        return line
    shapes = _shapes(job, path.count)
    tries, effort = next((tries, effort) for most, tries, effort in _ANNEALING if path.count <= most)
    shape = job.pick(shapes)
    starts = [annealed(job, path, shape, effort) for _ in range(tries if len(shape) > 1 else 1)]
    if set(shape) == {2}:
        starts += counted(job, path)
    if len(shape) > 1:
        starts += filter(None, (derived(job, path) for _ in range(_DERIVED_CODES)))
    starts += filter(None, [line])
    share = search_share(job)
    starts = [replace(start, share=share) for start in starts]
    best = min(starts, key=lambda start: fitted_cost(job, start))
    return recoded(job, best, effort_for(path))
