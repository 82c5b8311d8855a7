"""Policy iteration (Howard, 1960) for a lower bound in an exact window: the best controller of a few rounds.

Where the agent knows every state that matters, the first is the optimal policy.
"""

from typing import NamedTuple

import numpy as np

from ....budget import Budget
from ....inference.observability import exact_sensors, known_states
from ....model.factors import strides_of
from ..controllers import Controller
from .problems import Term
from .qmdp import QmdpBound, floor_for_ever, floors
from .windows import Window, steps_that_count

_MOST_ROUNDS = 8
# A lower bound is worked out only to this share of its distance from the upper one.
GAP_SHARE = 0.003
# The values of all the steps of a controller under a discount are at most this many numbers.
_MOST_VALUES = 2**24
# A state that is possible, though not at this step, counts this much in choosing its action.
_FAINT = 1e-12


class Floor(NamedTuple):
    """The `controller` earns at least `value`."""

    value: float
    controller: Controller


class _PolicyIteration:
    """States that look the same to the agent are of one *class*, and get one action."""

    def __init__(self, window: Window) -> None:
        self._window, self._discount = window, window.problem.discount
        occurring = window.occurring
        self._possible = window.possible
        model = window.problem.model
        sensors = exact_sensors(model, lambda axes, table: bool(window.most_of(Term(axes, table))[occurring].any()))
        sure = [name for name, factor in model.initial_factors.items() if not np.ptp(factor.values)]
        self._sources = known_states(model, sensors, sure)
        self._reads = [state for state in window.carried if state.name in self._sources]
        self._classes = np.zeros(window.size, np.int64)
        for state, stride in zip(window.carried, strides_of([s.size for s in window.carried]), strict=True):
            if state in self._reads:
                self._classes = self._classes * state.size + np.arange(window.size) // stride % state.size
        self._safe = self._safe_actions()
        self._possible &= self._safe[:, self._classes].any(0)
        self.knows_all = len(self._reads) == len(window.carried)

    def _by_class(self, table: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(self._classes, row) for row in table])

    def _safe_actions(self) -> np.ndarray:
        """As [action, class]: those that are allowed in all of a class's states, and lead only to such classes."""
        window = self._window
        safe = self._by_class(~window.allowed & self._possible) == 0
        while window.problem.avoided:
            risks = window.most_ahead(1.0 * ~safe.any(0)[self._classes])
            if ((fewer := safe & (self._by_class(risks * self._possible) == 0)) == safe).all():
                break
            safe = fewer
        return safe

    @property
    def first_actions(self) -> np.ndarray:
        """The agent has seen nothing yet, so one action must do for every state that it can start in."""
        return np.asarray(self._safe[:, self._classes[self._window.initial > 0]].all(1))

    def _best_row(self, worths: np.ndarray, weights: np.ndarray) -> np.ndarray:
        means = self._by_class(worths * (weights + _FAINT * self._possible))
        return np.where(self._safe, means, -np.inf).argmax(0)

    def _per_state(self, row: np.ndarray) -> np.ndarray:
        return row[self._classes] if len(row) > 1 else row.repeat(self._window.size)

    def _rows(self, later: list[np.ndarray], budget: Budget) -> tuple[list[np.ndarray], np.ndarray]:
        """Going forward, the best action for each class if `later[t]` follows step t; and where that ends."""
        window, rows, weights = self._window, list[np.ndarray](), self._window.initial
        for step, values in enumerate(later):
            if step > 1 and budget.is_spent:
                return rows + rows[-1:] * (len(later) - step), weights
            window.pay(budget, 2)
            worths = self._discount.weight(step) * window.least_rewards + window.least_ahead(values)
            if step:
                rows.append(self._best_row(worths, weights))
            else:
                rows.append(np.where(self.first_actions, worths @ weights, -np.inf).argmax(0, keepdims=True))
            weights = window.after(weights * (np.arange(len(worths))[:, None] == self._per_state(rows[-1])))
        return rows, weights

    def best(self, top: QmdpBound, precision: float, budget: Budget) -> Floor:
        window, is_endless = self._window, self._discount.weights is None
        steps = steps_that_count(window.problem)
        if is_endless:
            steps = 1 if self.knows_all else max(min(steps, _MOST_VALUES // window.size), 1)
        tail = top.later[-1]
        later = [self._discount.weight(step + 1) * tail for step in range(steps)] if is_endless else top.later
        found: Floor | None = None
        gap = window.problem.scale
        for _ in range(_MOST_ROUNDS):
            wanted = max(precision, GAP_SHARE * gap)
            halfway = budget.share(1 / 2)
            rows, weights = self._rows(later, halfway)
            last, final = np.zeros(window.size), []
            if is_endless:
                final = [
                    self._best_row(window.least_rewards + self._discount.weight(1) * window.least_ahead(tail), weights)
                ]
                rough = wanted / max(self._discount.weight(steps), _FAINT)
                tail = floor_for_ever(window, self._per_state(final[0]), self._possible, tail, rough, halfway)
                last = self._discount.weight(steps) * tail
            first, *later = floors(window, [self._per_state(row) for row in rows], last, budget)
            value = float(first @ window.initial)
            if found and value <= found.value + wanted:
                break
            found = Floor(value, Controller(rows + final, tuple(state.name for state in self._reads), self._sources))
            gap = top.first.max() - value
            if gap <= 2 * precision or budget.is_spent:
                break
        assert found is not None
        return found


def best_controller(window: Window, top: QmdpBound, precision: float, budget: Budget) -> Floor | None:
    """None if no controller is sure to avoid the problem's condition."""
    iteration = _PolicyIteration(window)
    return iteration.best(top, precision, budget) if iteration.first_actions.any() else None
