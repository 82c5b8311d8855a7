"""Proving that tampering loses at infinitely many beliefs at once.

An action's value is convex in the belief and a plan's is linear. So if one honest plan beats every tampering action at
the corners of a region, it does in the whole region.
"""

import numpy as np

from ...budget import CALL, Budget
from ..discounts import Discount
from ..objectives import Objective
from ..reduction import Reduction
from ..solving.interface import Planner
from ..solving.regions import MOST_STATES, least_over_beliefs

_MOST_MATRICES = 2048
# A region gets this many tries, each this many times as precise, with this much work for each belief.
_TRIES, _SHARPENING, _WORK = 6, 8, 10**7
_CORNER_WORK = 30 * CALL


def _margin(
    solver: Planner,
    reduction: Reduction,
    weight: float,
    corners: list[np.ndarray],
    honest: np.ndarray,
    needed: float,
    precision: float,
    budget: Budget,
) -> float:
    """A lower bound, over the hull of `corners`, on how much better than tampering the best honest action is.

    `weight` is that of the next step. Each try is finer than the last, starting from `precision`.
    """
    centre, margin = np.mean(corners, 0), -np.inf
    for _ in range(_TRIES):
        precision /= _SHARPENING
        solver.improve(centre, precision, budget.counted(_WORK))
        vector = solver.alpha_vector(centre)
        assert vector is not None
        first, worth = vector
        budget.spend(len(corners) * _CORNER_WORK)
        twins = (honest & (solver.kinds == solver.kinds[first])).nonzero()[0]
        if not len(twins):
            continue
        twin = twins[np.argmax(reduction.rewards[twins] @ centre)]
        values = worth + weight * (reduction.rewards[twin] - reduction.rewards[first])
        bounds = [solver.action_bounds(corner) for corner in corners]
        ahead = np.array([values @ c - upper for c, (_, upper) in zip(corners, bounds, strict=True)]).min(0)
        # An honest action of the same kind has the same future, so only the next utility can differ.
        now = weight * np.array(corners) @ reduction.rewards.T
        for action in honest.nonzero()[0]:
            alike = solver.kinds == solver.kinds[action]
            ahead[alike] = np.maximum(ahead[alike], (now[:, [action]] - now[:, alike]).min(0))
        margin = ahead[~honest].min()
        slack = min(values @ c - lower[~honest].max() for c, (lower, _) in zip(corners, bounds, strict=True))
        if margin > needed or slack + 2 * precision <= needed or budget.is_spent:
            break
        for corner in corners:
            for kind in np.unique(solver.kinds[~honest & (ahead <= needed)]).tolist():
                solver.improve(corner, precision, budget.counted(_WORK), kind)
    return float(margin)


def least_margin(
    solver: Planner,
    goal: Objective,
    discount: Discount,
    honest: np.ndarray,
    followed: np.ndarray,
    needed: float,
    budget: Budget,
) -> float | None:
    """A bound above `needed` on the margin at every belief that the actions `followed` lead to; None if not proven.

    `solver` must be for this `goal` and `discount`.
    """
    pomdp, reduction = goal.pomdp, goal.reduction
    is_small = pomdp.size <= MOST_STATES and reduction.merged.kinds * reduction.merged.width <= _MOST_MATRICES
    if not is_small or solver.alpha_vector(pomdp.initial) is None:
        return None
    steps, possible = reduction.step_matrices(), pomdp.reachable(followed)
    matrices = [matrix for kind in np.unique(solver.kinds[followed]).tolist() for matrix in steps[kind]]

    def margin(corners: list[np.ndarray]) -> float:
        return _margin(solver, reduction, discount.weight(0), corners, honest, needed, goal.scale, budget)

    return least_over_beliefs(pomdp, matrices, possible, margin, needed, discount, budget)
