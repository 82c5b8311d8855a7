"""Lower bounds from open-loop plans, which look at nothing: one action for ever, or a list of actions.

Such a plan can be valued in each window apart, so it serves where no window holds the whole world.
"""

import math
from collections.abc import Iterator

import numpy as np

from ....budget import Budget
from ..controllers import Controller
from .policy_iteration import Floor
from .problems import FactoredPomdp
from .qmdp import floor_for_ever, floors
from .unrolling import unrolled_value
from .windows import Window, steps_that_count, window_around

# Besides the first allowed action, which is as a rule to do nothing, this many promising ones are tried for ever.
_PROMISING = 2
# A list is improved at most this many times. Later rounds gained under 1% on the planning competitions' worlds.
_MOST_ROUNDS = 4
# Values [window][step][state], after each step and in the weights of the first.
_Later = list[list[np.ndarray]]


def repeated(
    problem: FactoredPomdp, windows: list[Window], hopes: np.ndarray, precision: float, budget: Budget
) -> list[Floor]:
    """Of taking one action for ever. `hopes` bounds what each first action can lead to."""
    possible = np.flatnonzero(hopes > -math.inf)
    assured = sum(window.least_rewards @ window.initial for window in windows)
    promising = possible[np.argsort(-(hopes + assured)[possible], kind="stable")[:_PROMISING]]
    watch = problem.avoided and window_around(problem, [problem.avoided], 1)
    found: list[Floor] = []
    for action in dict.fromkeys([int(possible[0]), *promising.tolist()]):
        if found and budget.is_spent:
            break
        if watch is None or _never_meets(watch, [action]):
            value = math.fsum(_for_ever(window, action, precision / len(windows), budget) for window in windows)
            found.append(Floor(value, Controller([np.array([action])])))
    return found


def revalued(problem: FactoredPomdp, floor: Floor, budget: Budget) -> Floor:
    """An open-loop plan at its exact value, if the horizon is finite and that can be had."""
    rows, steps = floor.controller.rows, len(problem.discount.weights or ())
    actions = [int(rows[min(step, len(rows) - 1)][0]) for step in range(steps)]
    value = unrolled_value(problem, actions, budget) if actions else None
    return floor if value is None else Floor(value, floor.controller)


def _for_ever(window: Window, action: int, precision: float, budget: Budget) -> float:
    if weights := window.problem.discount.weights:
        return float(_values(window, [action] * len(weights), precision, budget)[0] @ window.initial)
    return float(_tail(window, action, precision, budget) @ window.initial)


def _tail(window: Window, action: int, precision: float, budget: Budget) -> np.ndarray:
    nothing = np.zeros(window.size)
    return floor_for_ever(window, np.full(window.size, action), nothing == 0, nothing, precision, budget)


def _values(window: Window, actions: list[int], precision: float, budget: Budget) -> list[np.ndarray]:
    """Lower bounds before each step of a list, and after it. Under a discount its last action is taken for ever."""
    discount, last = window.problem.discount, np.zeros(window.size)
    if discount.weights is None:
        weight = discount.weight(len(actions))
        last = weight * _tail(window, actions[-1], precision / max(weight, precision), budget.share(1 / 2))
    return floors(window, [np.broadcast_to(action, window.size) for action in actions], last, budget)


def _never_meets(window: Window, actions: list[int]) -> bool:
    """Whether the window's one term is sure to stay zero, as long as only these actions are taken."""
    risky = np.asarray(window.most_of(window.terms[0])[actions].any(0))
    while ((more := risky | window.most_ahead(1.0 * risky)[actions].any(0)) != risky).any():
        risky = more
    return not window.initial[risky].any()


def lists(problem: FactoredPomdp, windows: list[Window], precision: float, budget: Budget) -> Iterator[Floor]:
    """Each takes, step by step, the action that would be best if the list before it followed.

    The first would be followed by random actions, and so is about as good as those or better.
    """
    actions = list(range(problem.choices))
    if problem.avoided:
        watch = window_around(problem, [problem.avoided], 1)
        actions = np.flatnonzero(~watch.most_of(problem.avoided)[:, watch.initial > 0].any(1)).tolist()
        if not actions or not _never_meets(watch, actions):
            return
    later, best = [_at_random(window, actions, budget) for window in windows], -math.inf
    for _ in range(_MOST_ROUNDS):
        if (chosen := _greedy(windows, actions, later, budget)) is None:
            return
        values = [_values(window, chosen, precision / len(windows), budget) for window in windows]
        value = math.fsum(own[0] @ window.initial for own, window in zip(values, windows, strict=True))
        if value <= best + precision:
            return
        yield Floor(value, Controller([np.array([action]) for action in chosen]))
        later, best = [own[1:] for own in values], value


def _at_random(window: Window, actions: list[int], budget: Budget) -> list[np.ndarray]:
    rewards, values = window.least_rewards[actions].mean(0), [np.zeros(window.size)]
    for step in range(steps_that_count(window.problem) - 1, 0, -1):
        is_late = budget.is_spent
        window.pay(budget, not is_late)
        ahead = values[-1] if is_late else window.least_ahead(values[-1])[actions].mean(0)
        values.append(window.problem.discount.weight(step) * rewards + ahead)
    return values[::-1]


def _greedy(windows: list[Window], actions: list[int], later: _Later, budget: Budget) -> list[int] | None:
    """None if time runs out."""
    problem, weights, chosen = windows[0].problem, [window.initial for window in windows], []
    for step, values in enumerate(zip(*later, strict=True)):
        if budget.is_spent:
            return None
        worths = np.zeros(problem.choices)
        for window, own, ahead in zip(windows, weights, values, strict=True):
            window.pay(budget, 2)
            worths += (problem.discount.weight(step) * window.least_rewards + window.least_ahead(ahead)) @ own
        chosen.append(actions[int(worths[actions].argmax())])
        is_chosen = np.arange(problem.choices)[:, None] == chosen[-1]
        weights = [window.after(is_chosen * own) for window, own in zip(windows, weights, strict=True)]
    return chosen
