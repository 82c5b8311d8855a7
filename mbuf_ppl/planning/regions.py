"""Proving that tampering loses at infinitely many beliefs at once.

Whatever came before, the belief after a given last few steps is a mixture of the beliefs that those steps would give
from each single state. An action's value is convex in the belief and a plan's is linear, so if one honest plan beats
every tampering action at those corners, it does in the whole region. A region that resists is split by the step before.
"""

import math
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from ..inference.process import Process
from .discounts import Discount
from .dynamics import belief_key
from .solver import Solver

MOST_STATES = 128
_MOST_MATRICES = 2048
_LONGEST = 24
_WORK = 10**7


def _corners(rows: np.ndarray) -> dict[bytes, np.ndarray]:
    return {belief_key(row / row.sum()): row / row.sum() for row in rows if row.any()}


def _margin(
    solver: Solver, corners: list[np.ndarray], honest: np.ndarray, needed: float, scale: float, deadline: float
) -> float:
    """A lower bound, over the hull of `corners`, on how much better than tampering the best honest action is."""
    dynamics, centre, margin = solver.dynamics, np.mean(corners, 0), -np.inf
    weight, precision = solver.discount.weight(0), scale
    for _ in range(6):
        precision /= 8
        solver.improve(centre, precision, deadline, _WORK)
        plan = solver.best_plan(centre)
        first = dynamics.options[solver.plans.options[plan]]
        twins = (honest & (solver.kinds == solver.kinds[first])).nonzero()[0]
        if not len(twins):
            continue
        twin = twins[np.argmax(dynamics.rewards[twins] @ centre)]
        values = solver.plans.values[plan, : len(centre)] + weight * (dynamics.rewards[twin] - dynamics.rewards[first])
        bounds = [solver.action_bounds(corner) for corner in corners]
        ahead = np.array([values @ c - upper for c, (_, upper) in zip(corners, bounds, strict=True)]).min(0)
        # An honest action of the same kind has the same future, so only the next utility can differ.
        now = weight * np.array(corners) @ dynamics.rewards.T
        for action in honest.nonzero()[0]:
            alike = solver.kinds == solver.kinds[action]
            ahead[alike] = np.maximum(ahead[alike], (now[:, [action]] - now[:, alike]).min(0))
        margin = ahead[~honest].min()
        slack = min(values @ c - lower[~honest].max() for c, (lower, _) in zip(corners, bounds, strict=True))
        if margin > needed or slack + 2 * precision <= needed or time.time() > deadline:
            break
        for corner in corners:
            for kind in np.unique(solver.kinds[~honest & (ahead <= needed)]).tolist():
                solver.improve(corner, precision, deadline, _WORK, kind)
    return float(margin)


def least_margin(
    solver: Solver, honest: np.ndarray, followed: np.ndarray, needed: float, scale: float, deadline: float
) -> float | None:
    """A bound above `needed` on the margin at every belief that the actions `followed` lead to; None if not proven."""
    process = solver.dynamics.process
    if process.size > MOST_STATES or solver.dynamics.arrays.kinds * solver.dynamics.arrays.width > _MOST_MATRICES:
        return None
    steps, possible = solver.dynamics.step_matrices(), process.reachable(followed)
    matrices = [matrix for kind in np.unique(solver.kinds[followed]).tolist() for matrix in steps[kind]]

    def margin(corners: list[np.ndarray]) -> float:
        return _margin(solver, corners, honest, needed, scale, deadline)

    return least_over_beliefs(process, matrices, possible, margin, needed, solver.discount, deadline)


def least_over_beliefs(
    process: Process,
    matrices: list[np.ndarray],
    possible: np.ndarray,
    margin: Callable[[list[np.ndarray]], float],
    needed: float,
    discount: Discount,
    deadline: float,
) -> float | None:
    """The least `margin` over regions that cover every belief that the steps in `matrices` lead to, or None unless
    that is above `needed`. Under a horizon, only the beliefs of its decisions are covered."""
    longest = len(discount.weights) - 1 if discount.weights else math.inf
    least, proven, queue = np.inf, set[frozenset](), deque([(np.eye(process.size), 0)])
    while queue:
        product, length = queue.popleft()
        corners = _corners(product[possible])
        if not corners or frozenset(corners) in proven:
            continue
        found = margin(list(corners.values())) if length < longest else -np.inf
        if found > needed:
            proven.add(frozenset(corners))
        else:
            # What is left of the region: the history that is these steps and no more, and those with a step before.
            exact = list(_corners((process.initial @ product)[None]).values())
            found = margin(exact) if exact else np.inf
            hopeless = length < longest and (len(corners) == 1 or length == _LONGEST)
            if found <= needed or hopeless or time.time() > deadline:
                return None
            if length < longest:
                queue.extend((matrix @ product / product.max(), length + 1) for matrix in matrices)
        least = min(least, found)
    return float(least)
