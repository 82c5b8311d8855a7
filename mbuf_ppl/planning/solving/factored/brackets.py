"""Sound bounds on a problem of any size, and a controller that earns the lower one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....budget import Budget
from ....model import Model
from ...discounts import Discount
from ..controllers import Controller
from .beam_search import BeamSearch
from .open_loop import lists, repeated, revalued
from .policy_iteration import GAP_SHARE, Floor, best_controller
from .problems import FactoredPomdp, Term
from .qmdp import qmdp_bound
from .windows import Window, exact_window, small_windows

# The upper bound may take this share of the time, and a controller this share of what is left.
_QMDP_SHARE, _CONTROLLER_SHARE = 1 / 2, 3 / 4
# As in a small world, two actions tie if their expected faults differ by no more than this ratio, or by this much.
_RATIO, _TIE = 1e-11, 1e-13


@dataclass(frozen=True)
class Bracket:
    """The optimum lies between `lower` and `upper`. Without a `controller`, none was proven to avoid the condition.

    It `is_saturated` if one action earns, in every state, the most that a step can. It `is_rough` if its controller
    is a list of actions, which may well earn more than `lower`.
    """

    lower: float
    upper: float
    controller: Controller | None
    is_saturated: bool = False
    is_rough: bool = False

    def with_floor(self, floor: Floor | None) -> "Bracket":
        if floor is None or floor.value <= self.lower:
            return self
        return replace(self, lower=floor.value, upper=max(self.upper, floor.value), controller=floor.controller)


def bracket(problem: FactoredPomdp, precision: float, budget: Budget) -> Bracket:
    *_, last = brackets(problem, precision, budget)
    return last


def brackets(problem: FactoredPomdp, precision: float, budget: Budget) -> Iterator[Bracket]:
    """Ever narrower ones."""
    whole = exact_window(problem)
    windows, due = [whole] if whole else small_windows(problem), budget.share(_QMDP_SHARE)
    tops = []
    for place, window in enumerate(windows):
        own = due.share(1 / (len(windows) - place))
        tops.append(qmdp_bound(window, precision / 2 / len(windows), own))
    first = np.asarray(sum(top.first for top in tops))
    found = Bracket(-math.inf, float(first.max()), None)
    if found.upper == -math.inf:
        yield found
        return
    best_step = math.fsum(window.most_rewards[window.occurring].max() for window in windows)
    assured = np.max(sum(window.least_rewards.min(1) for window in windows))
    is_saturated = bool(assured >= best_step - np.finfo(float).eps * len(problem.terms) * problem.scale)
    beam = BeamSearch(problem)
    yield (found := replace(found, is_saturated=is_saturated, is_rough=whole is None and not beam.applies))
    if whole:
        yield (
            found := found.with_floor(best_controller(whole, tops[0], precision / 2, budget.share(_CONTROLLER_SHARE)))
        )
    if found.lower >= found.upper - precision:
        return
    rough = max(precision, GAP_SHARE * (found.upper - found.lower)) if found.controller else precision
    open_loop = repeated(problem, windows, first, rough, budget)
    for floor in open_loop:
        yield (found := found.with_floor(floor))
    if beam.applies:
        plan, upper = beam.search(best_step, precision, budget)
        yield replace(found, upper=max(found.lower, min(found.upper, upper))).with_floor(plan)
        return
    for floor in lists(problem, windows, rough, budget):
        open_loop.append(floor)
        yield (found := found.with_floor(floor))
    for floor in () if whole else reversed(open_loop):
        if (exact := revalued(problem, floor, budget)) is floor:
            return
        yield (found := found.with_floor(exact))


def upper_bound(problem: FactoredPomdp, precision: float, budget: Budget) -> float:
    return next(brackets(problem, precision, budget)).upper


class Mistakes(NamedTuple):
    """1 where an action leads to `more` of a fault than need be, for one who sees the state. `more_or_risky` is also 1
    where it gives up ruling the fault out for ever; it is None if that adds nothing."""

    more: Term
    more_or_risky: Term | None


def mistakes(model: Model, fault: Term, discount: Discount, budget: Budget) -> Mistakes | None:
    """None if the world is too large for them to be exact, or if they depend on how many steps remain."""
    problem = FactoredPomdp(model, (fault.negated,), discount)
    window = exact_window(problem)
    if window is None:
        return None
    later = qmdp_bound(window, _TIE / 10, budget).later
    masks = {}
    for step, values in enumerate(later):
        ahead = window.most_ahead(values) * (discount.weight(1) if discount.weights is None else 1)
        worths = discount.weight(step) * window.most_rewards + ahead
        mask = (worths < worths.max(0) - _TIE - _RATIO * abs(worths.max(0))) & window.occurring
        masks[mask.tobytes()] = mask
    if len(masks) > 1 or budget.is_spent:
        return None
    safe = Window(replace(problem, avoided=fault), window.kept, problem.terms).allowed
    both = mask | (safe.any(0) & ~safe & window.occurring)
    return Mistakes(window.as_term(1.0 * mask), window.as_term(1.0 * both) if (both != mask).any() else None)
