"""The planner of an agent that plans afresh at each belief that it meets."""

import numpy as np

from ...budget import Budget
from ...model import LimitError
from ..discounts import Discount
from ..objectives import Objective
from .interface import Planner
from .planners import solver_for
from .point_based.solver import PointBasedSolver

# Planning is exact while one decision takes no more than this many beliefs.
_ACTING_NODES = 2**15
# The work at the first belief, and the precision that is sought there as a share of the utility's scale.
_FIRST_WORK, _FIRST_PRECISION = 2e9, 1e-4


class ActingPlanner(Planner):
    """It goes over from exact values to bounds when it meets a belief that is too hard for them.

    `budget` is for the first belief. `bonus` [action, state] is earned at the next step only, and not planned for.
    """

    def __init__(self, goal: Objective, discount: Discount, budget: Budget, bonus: np.ndarray | None = None) -> None:
        self._goal, self._discount, self._bonus, self.kinds = goal, discount, bonus, goal.reduction.kind_of
        self._endless = budget.without_end()
        self._begin(solver_for(goal.reduction, discount, self._endless, _ACTING_NODES), goal.pomdp.initial, budget)

    def _begin(self, planner: Planner, belief: np.ndarray, budget: Budget) -> None:
        self._planner, self.exact, self.finest = planner, planner.exact, planner.finest
        planner.improve(belief, _FIRST_PRECISION * self._goal.scale, budget.counted(_FIRST_WORK))

    def _begin_again(self, belief: np.ndarray) -> None:
        """The planner is full."""
        self._begin(PointBasedSolver(self._goal.reduction, self._discount), belief, self._endless)

    def improve(self, belief: np.ndarray, precision: float, budget: Budget, kind: int = -1, step: int = 0) -> bool:
        try:
            return self._planner.improve(belief, precision, budget, kind, step)
        except LimitError:
            self._begin_again(belief)
            return False

    def action_bounds(self, belief: np.ndarray, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        try:
            lower, upper = self._planner.action_bounds(belief, step)
        except LimitError:
            self._begin_again(belief)
            lower, upper = self._planner.action_bounds(belief, step)
        bonus = 0.0 if self._bonus is None else self._discount.weight(step) * self._bonus @ belief
        return lower + bonus, upper + bonus
