"""Expectimax: equation (2) as it is written, over histories, for utilities that are not a mean over hidden states."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ...inference.pomdp import FlatPomdp, belief_key, joint_values
from ...model import MbufError, Value, limits
from ..discounts import Discount
from .interface import Planner

_MOST_HISTORIES = 2**22
Steps = Sequence[Mapping[str, Value]]


class _Expectimax(Planner):
    def __init__(self, pomdp: FlatPomdp, discount: Discount) -> None:
        if discount.weights is None:
            raise MbufError("a utility of whole histories needs a discount that ends, such as a horizon")
        limits.require(len(discount.weights), 100, "steps to plan ahead over whole histories")
        self.pomdp, self.weights, self.kinds = pomdp, discount.weights, np.arange(pomdp.choices)

    @abstractmethod
    def _values(self, belief: np.ndarray) -> np.ndarray: ...

    def action_bounds(self, belief: np.ndarray, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        assert not step
        values = self._values(belief)
        return values, values


class HistoryPlanner(_Expectimax):
    """Any u : H -> R. It is given the list of steps so far, which the agent keeps in `past`."""

    def __init__(self, pomdp: FlatPomdp, discount: Discount, utility: Callable[[Steps], float]) -> None:
        super().__init__(pomdp, discount)
        branching = len(np.unique(np.column_stack([pomdp.chosen, pomdp.seen]), axis=0))
        limits.require(branching ** len(self.weights), _MOST_HISTORIES, "histories within the horizon", "shorten it")
        self.utility, self.past = utility, list[Mapping[str, Value]]()

    def _values(self, belief: np.ndarray, ahead: int = 0) -> np.ndarray:
        pomdp, values = self.pomdp, np.zeros(self.pomdp.choices)
        for action in range(pomdp.choices):
            for seen, chance, after in pomdp.successors(belief, action):
                self.past.append(joint_values(pomdp.actions, action) | joint_values(pomdp.observations, seen))
                later = self._values(after, ahead + 1).max() if ahead + 1 < len(self.weights) else 0.0
                values[action] += chance * (self.weights[ahead] * self.utility(self.past) + later)
                self.past.pop()
        return values


class KnowledgePlanner(_Expectimax):
    """u(h) = -rho(h), in units of the probability of the history so far.

    An observation scales every later utility by its probability, and is also weighted by it: hence the square.
    """

    def __init__(self, pomdp: FlatPomdp, discount: Discount) -> None:
        super().__init__(pomdp, discount)
        self._known: dict[tuple[bytes, int], np.ndarray] = {}
        # Actions with the same edges, up to the names of the observations, need only be worked out once.
        first: dict[tuple, int] = {}
        self._like = np.array([first.setdefault(self._signature(action), action) for action in range(pomdp.choices)])

    def _signature(self, action: int) -> tuple:
        p, edges = self.pomdp, self.pomdp.edges(action)
        table = np.column_stack([p.sources[edges], p.targets[edges], p.probabilities[edges]])
        return tuple(sorted(table[p.seen[edges] == seen].tobytes() for seen in np.unique(p.seen[edges])))

    def _values(self, belief: np.ndarray, ahead: int = 0) -> np.ndarray:
        key = belief_key(belief), ahead
        if key not in self._known:
            limits.require(
                len(self._known),
                _MOST_HISTORIES // 8,
                "beliefs that the knowledge-seeker must keep",
                "shorten its horizon",
            )
            values = np.zeros(self.pomdp.choices)
            for action in np.unique(self._like).tolist():
                for _, chance, after in self.pomdp.successors(belief, action):
                    later = self._values(after, ahead + 1).max() if ahead + 1 < len(self.weights) else 0.0
                    values[action] += chance**2 * (later - self.weights[ahead])
            self._known[key] = values[self._like]
        return self._known[key]
