"""Proving that tampering loses at infinitely many beliefs at once.

An action's value is convex in the belief and a plan's is linear. So if one honest plan beats every tampering action at
the corners of a region, it does in the whole region.
"""

import time

import numpy as np

from ..solving.point_based.solver import PointBasedSolver
from ..solving.regions import MOST_STATES, least_over_beliefs

_MOST_MATRICES = 2048
_WORK = 10**7


def _margin(
    solver: PointBasedSolver,
    corners: list[np.ndarray],
    honest: np.ndarray,
    needed: float,
    scale: float,
    deadline: float,
) -> float:
    """A lower bound, over the hull of `corners`, on how much better than tampering the best honest action is."""
    reduction, centre, margin = solver.reduction, np.mean(corners, 0), -np.inf
    weight, precision = solver.discount.weight(0), scale
    for _ in range(6):
        precision /= 8
        solver.improve(centre, precision, deadline, _WORK)
        first, worth = solver.plan_at(centre)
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
        if margin > needed or slack + 2 * precision <= needed or time.time() > deadline:
            break
        for corner in corners:
            for kind in np.unique(solver.kinds[~honest & (ahead <= needed)]).tolist():
                solver.improve(corner, precision, deadline, _WORK, kind)
    return float(margin)


def least_margin(
    solver: PointBasedSolver, honest: np.ndarray, followed: np.ndarray, needed: float, scale: float, deadline: float
) -> float | None:
    """A bound above `needed` on the margin at every belief that the actions `followed` lead to; None if not proven."""
    pomdp = solver.reduction.pomdp
    if pomdp.size > MOST_STATES or solver.reduction.arrays.kinds * solver.reduction.arrays.width > _MOST_MATRICES:
        return None
    steps, possible = solver.reduction.step_matrices(), pomdp.reachable(followed)
    matrices = [matrix for kind in np.unique(solver.kinds[followed]).tolist() for matrix in steps[kind]]

    def margin(corners: list[np.ndarray]) -> float:
        return _margin(solver, corners, honest, needed, scale, deadline)

    return least_over_beliefs(pomdp, matrices, possible, margin, needed, solver.discount, deadline)
