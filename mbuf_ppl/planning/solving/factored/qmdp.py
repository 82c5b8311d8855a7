"""The QMDP upper bound (Littman, Cassandra and Kaelbling, 1995) in a window, and policy evaluation from below.

QMDP is the value of an agent that sees the state from the second step on. Ours takes free variables at their best.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....budget import Budget
from .windows import Window


class QmdpBound(NamedTuple):
    """`first` bounds the value of each first action. `later[t]` are the values [state] after step t + 1, in the
    weights of the first step. Under a discount they are given once, in the weights of their own step."""

    first: np.ndarray
    later: list[np.ndarray]


def _fixed_point(
    step: Callable[[np.ndarray], np.ndarray], values: np.ndarray, factor: float, precision: float, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds from below and above, by MacQueen's rule: what a step adds bounds what all later ones add."""
    while True:
        before, values = values, step(values)
        change, rest = values - before, factor / (1 - factor)
        lower, upper = values + rest * change.min(), values + rest * change.max()
        noise = 8 * np.finfo(float).eps * abs(values).max() * rest
        if rest * np.ptp(change) <= max(precision, noise) or budget.is_spent:
            return lower, upper


def _among(values: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """A state that cannot occur takes the lowest value of those that can, so that it holds up no bound."""
    return values if possible.all() else np.where(possible, values, values[possible].min())


def qmdp_bound(window: Window, precision: float, budget: Budget) -> QmdpBound:
    """The agent sees the state from the second step on. A first action that is not allowed has minus infinity."""
    discount, allowed, rewards = window.problem.discount, window.occurring, window.most_rewards
    # From the last step back. The last of these holds for all the steps before it.
    masks = [allowed]
    while window.problem.is_timed and len(masks) < len(discount.weights or ()):
        if ((fewer := window.a_step_earlier(masks[-1])) == masks[-1]).all():
            break
        masks.append(fewer)
    may_begin = masks[-1][:, window.initial > 0].all(1)
    if not may_begin.any():
        return QmdpBound(np.full(len(allowed), -np.inf), [])

    @lru_cache(maxsize=1)
    def limits_at(place: int) -> tuple[np.ndarray, np.ndarray]:
        return np.where(masks[place], 0, -np.inf), np.asarray(masks[place].any(0))

    def best(now: np.ndarray, ahead: np.ndarray, steps_after: int = 0) -> np.ndarray:
        barred, possible = limits_at(min(steps_after, len(masks) - 1))
        window.pay(budget)
        gains = window.most_ahead(ahead)
        gains += now
        gains += barred
        return _among(gains.max(0), possible)

    if discount.weights is None:
        factor, nothing = discount.weight(1), np.zeros(window.size)
        later = [_fixed_point(lambda v: best(rewards, factor * v), nothing, factor, precision, budget)[1]]
        ahead = factor * later[0]
    else:
        later, most = [np.zeros(window.size)], rewards[allowed].max()
        for weight in discount.weights[:0:-1]:
            is_late = budget.is_spent
            rough = np.broadcast_to(later[-1].max() + weight * most, window.size)
            later.append(rough if is_late else best(weight * rewards, later[-1], len(later) - 1))
        later.reverse()
        ahead = later[0]
    first = (discount.weight(0) * rewards + window.most_ahead(ahead)) @ window.initial
    return QmdpBound(np.where(may_begin, first, -np.inf), later)


def _taken(table: np.ndarray, actions: np.ndarray) -> np.ndarray:
    return table[actions, np.arange(table.shape[1])]


def floor_for_ever(
    window: Window, actions: np.ndarray, possible: np.ndarray, guess: np.ndarray, precision: float, budget: Budget
) -> np.ndarray:
    """A lower bound [state] on always taking `actions` [state], which never leave the `possible` states."""
    factor, now = window.problem.discount.weight(1), _taken(window.least_rewards, actions)

    def step(values: np.ndarray) -> np.ndarray:
        window.pay(budget)
        return _among(now + factor * _taken(window.least_ahead(values), actions), possible)

    return _fixed_point(step, _among(guess, possible), factor, precision, budget)[0]


def floors(window: Window, rows: Sequence[np.ndarray], last: np.ndarray, budget: Budget) -> list[np.ndarray]:
    """Lower bounds [state] before each step and after the last, if step t takes `rows[t]` and `last` comes after."""
    values = [last]
    for step in reversed(range(len(rows))):
        now = window.problem.discount.weight(step) * _taken(window.least_rewards, rows[step])
        is_late = budget.is_spent
        window.pay(budget, not is_late)
        values.append(now + (values[-1].min() if is_late else _taken(window.least_ahead(values[-1]), rows[step])))
    return values[::-1]
