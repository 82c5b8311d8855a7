"""The policy of equation (2): at each belief, plan afresh with the whole discount (receding-horizon control)."""

import numpy as np

from ..budget import CALL, Budget
from ..inference.pomdp import FlatPomdp, belief_key
from ..planning.auditing.shield import Shield
from ..planning.discounts import Discount, period_of
from ..planning.policies import BeliefNode, BeliefPolicy
from ..planning.solving.interface import Planner

# The planner's work at each step, and the precision that it seeks as a share of the utility's scale.
_STEP_WORK, _STEP_PRECISION = 3e6, 1e-7
# The work in Python of choosing by the planner's bounds.
_CHOOSING_WORK = 30 * CALL
# The choices that are remembered are forgotten when their beliefs take this many bytes.
_REMEMBERED = 2**27


class Replanning(BeliefPolicy):
    """Of the actions that tie for the best, it takes the first that the `shield` allows, if there is one.

    `expected` [action, state] is what it thinks that a step earns. It pays for its thought out of `budget`, but thinks
    as much whatever is left of that. Unless it `remembers`, the planner's values depend on more than the belief.
    """

    def __init__(
        self,
        pomdp: FlatPomdp,
        planner: Planner,
        scale: float,
        discount: Discount,
        shield: Shield | None,
        expected: np.ndarray,
        budget: Budget,
        remembers: bool = True,
    ) -> None:
        super().__init__(pomdp, period_of(discount), recovers=True)
        self.planner, self.scale, self.shield = planner, scale, shield
        self._expected, self._budget, self._remembers = expected, budget.without_end(), remembers
        self._choices: dict[tuple[bytes, int], np.ndarray] = {}

    @property
    def tie(self) -> float:
        return self.planner.tie(self.scale)

    def action_bounds(self, belief: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
        """After a step's share of thought, or as much as exact values take."""
        self._budget.spend(_CHOOSING_WORK)
        thought = self._budget if self.planner.exact else self._budget.counted(_STEP_WORK)
        self.planner.improve(belief, _STEP_PRECISION * self.scale, thought, step=step)
        return self.planner.action_bounds(belief, step)

    def best_actions(self, belief: np.ndarray, step: int) -> np.ndarray:
        key = belief_key(belief), step
        if not self._remembers or len(self._choices) * len(key[0]) > _REMEMBERED:
            self._choices.clear()
        if key not in self._choices:
            lower = self.action_bounds(belief, step)[0]
            best = lower >= lower.max() - self.tie
            self._choices[key] = np.flatnonzero(self.shield.favoured(best, belief, step) if self.shield else best)
        return self._choices[key]

    def action(self, belief: np.ndarray, step: int) -> int:
        return int(self.best_actions(belief, step)[0])

    def expected_at(self, node: BeliefNode) -> float:
        return float(self._expected[self.action_at(node)] @ node.belief)
