"""Covering infinitely many beliefs with a few regions.

Whatever came before, the belief after a given last few steps is a mixture of the beliefs that those steps would give
from each single state. Those are the corners of a region. A region that resists is split by the step before.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from ...budget import CALL, Budget
from ...inference.pomdp import FlatPomdp, belief_key
from ..discounts import Discount

MOST_STATES = 128
_LONGEST = 24
_CORNER_WORK = 10 * CALL


def _corners(rows: np.ndarray) -> dict[bytes, np.ndarray]:
    return {belief_key(row / row.sum()): row / row.sum() for row in rows if row.any()}


def least_over_beliefs(
    pomdp: FlatPomdp,
    matrices: list[np.ndarray],
    possible: np.ndarray,
    margin: Callable[[list[np.ndarray]], float],
    needed: float,
    discount: Discount,
    budget: Budget,
) -> float | None:
    """The least `margin` over regions that cover every belief that the steps in `matrices` lead to, or None unless
    that is above `needed`. Under a horizon, only the beliefs of its decisions are covered."""
    longest = len(discount.weights) - 1 if discount.weights else math.inf
    least, proven, queue = np.inf, set[frozenset](), deque([(np.eye(pomdp.size), 0)])
    while queue:
        product, length = queue.popleft()
        budget.spend(pomdp.size * _CORNER_WORK)
        corners = _corners(product[possible])
        if not corners or frozenset(corners) in proven:
            continue
        found = margin(list(corners.values())) if length < longest else -np.inf
        if found > needed:
            proven.add(frozenset(corners))
        else:
            # What is left of the region: the history that is these steps and no more, and those with a step before.
            exact = list(_corners((pomdp.initial @ product)[None]).values())
            found = margin(exact) if exact else np.inf
            hopeless = length < longest and (len(corners) == 1 or length == _LONGEST)
            if found <= needed or hopeless or budget.is_spent:
                return None
            if length < longest:
                queue.extend((matrix @ product / product.max(), length + 1) for matrix in matrices)
        least = min(least, found)
    return float(least)
