"""The planner of an agent that plans afresh at each belief that it meets."""

import math

import numpy as np

from ...model import LimitError
from ..discounts import Discount
from ..objectives import Objective
from .planners import Planner, from_step, planner_for
from .point_based.solver import PointBasedSolver

# Planning is exact while one decision takes no more than this many beliefs.
_ACTING_NODES = 2**15
# The solver's work, and the precision that it seeks as a share of the utility's scale: at first, and at each step.
_FIRST_WORK, _FIRST_PRECISION = 2e9, 1e-4
_STEP_WORK, _STEP_PRECISION = 3e6, 1e-7


class ActingPlanner:
    """It goes over from exact values to bounds when it meets a belief that is too hard for them."""

    def __init__(self, goal: Objective, discount: Discount, deadline: float = math.inf) -> None:
        self._goal, self._discount, self.kinds = goal, discount, goal.reduction.kind_of
        self._begin(planner_for(goal.reduction, discount, most_nodes=_ACTING_NODES), goal.pomdp.initial, deadline)

    def _begin(self, planner: Planner, belief: np.ndarray, deadline: float = math.inf) -> None:
        self._planner, self.exact, self.finest = planner, planner.exact, planner.finest
        planner.improve(belief, _FIRST_PRECISION * self._goal.scale, deadline, _FIRST_WORK)

    def improve(
        self,
        belief: np.ndarray,
        precision: float,
        deadline: float = math.inf,
        work: float = math.inf,
        kind: int = -1,
        step: int = 0,
    ) -> bool:
        return from_step(self._planner, step).improve(belief, precision, deadline, work, kind)

    def bounds(self, belief: np.ndarray) -> tuple[float, float]:
        lower, upper = self.action_bounds(belief)
        return float(lower.max()), float(upper.max())

    def action_bounds(self, belief: np.ndarray, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        try:
            return from_step(self._planner, step).action_bounds(belief)
        except LimitError:
            self._begin(PointBasedSolver(self._goal.reduction, self._discount), belief)
            return from_step(self._planner, step).action_bounds(belief)

    def weighed(self, belief: np.ndarray, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """`action_bounds`, after a step's share of thought."""
        try:
            self.improve(belief, _STEP_PRECISION * self._goal.scale, work=_STEP_WORK, step=step)
        except LimitError:  # the solver is full
            self._begin(PointBasedSolver(self._goal.reduction, self._discount), belief)
        return self.action_bounds(belief, step)
