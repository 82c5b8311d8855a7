"""What every planner offers: bounds on the values of equation (2), which more work may tighten, and a policy."""

from abc import ABC, abstractmethod

import numpy as np

from ...budget import Budget
from ..discounts import Discount
from ..policies import PolicyGraph

# Two values are a tie if they differ by at most this share of the utility's scale.
EXACT_TIE, BOUNDED_TIE = 1e-9, 1e-6


class Planner(ABC):
    """`kinds` numbers the actions; two of one kind have the same future, so their difference is known exactly.

    If it is `exact`, its bounds meet. Rounding can hide differences up to `finest`.
    A `step` is a place in its discount.
    """

    kinds: np.ndarray
    exact, finest = True, 0.0

    def improve(self, belief: np.ndarray, precision: float, budget: Budget, kind: int = -1, step: int = 0) -> bool:
        """Tightens the bounds at `belief`, or on one kind of action there. Says whether the gap reached `precision`.

        An exact planner has no bounds but the values. Asked for those sooner, it takes whatever time they need.
        """
        return True

    @abstractmethod
    def action_bounds(self, belief: np.ndarray, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """On v(ha), for every action."""

    def bounds(self, belief: np.ndarray) -> tuple[float, float]:
        """On v(h)."""
        lower, upper = self.action_bounds(belief)
        return float(lower.max()), float(upper.max())

    def alpha_vector(self, belief: np.ndarray) -> tuple[int, np.ndarray] | None:
        """The best plan's first action, and a lower bound on what it earns in each state that the belief allows.

        None if the planner keeps values only for beliefs.
        """
        return None

    def tie(self, scale: float) -> float:
        return max((EXACT_TIE if self.exact else BOUNDED_TIE) * scale, 2 * self.finest)

    def leads(self, belief: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Lower bounds [i, j] on how much better `actions[i]` is than `actions[j]`."""
        lower, upper = (bound[actions] for bound in self.action_bounds(belief))
        kinds = self.kinds[actions]
        return lower[:, None] - np.where(kinds[:, None] == kinds, lower, upper)

    def from_step(self, step: int, discount: Discount) -> "Planner":
        """For the weights from `step` on. Its values are discounted to that step, lest a late decision seem a tie."""
        if not step:
            return self
        weights = discount.weights or ()
        return _Later(self, step, max(weights[step:], default=0) / max(weights, default=1) or 1.0)


class Solver(Planner):
    """A planner whose lower bound is earned by a policy that it keeps."""

    @abstractmethod
    def policy(self, belief: np.ndarray) -> PolicyGraph:
        """It stays valid until another belief is planned for."""


class _Later(Planner):
    def __init__(self, planner: Planner, step: int, unit: float) -> None:
        self._planner, self._step, self._unit = planner, step, unit
        self.kinds, self.exact, self.finest = planner.kinds, planner.exact, planner.finest

    def improve(self, belief: np.ndarray, precision: float, budget: Budget, kind: int = -1, step: int = 0) -> bool:
        return self._planner.improve(belief, precision * self._unit, budget, kind, self._step + step)

    def action_bounds(self, belief: np.ndarray, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._planner.action_bounds(belief, self._step + step)
        return lower / self._unit, upper / self._unit
