"""The first question of an audit: can any policy do better than the best honest one?"""

import contextlib
import math
import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...inference.pomdp import FlatPomdp
from ...model import LimitError
from ..discounts import Discount
from ..objectives import Objective
from ..reduction import reduction_of
from ..solving.belief_mdp import BeliefMdp, Plan
from ..solving.following import Followable, followed
from ..solving.planners import EXACT_TIE, PolicyPlanner, planner_for
from .shield import SAME, Shield

# Where tampering cannot be avoided, and the beliefs cannot be listed, each step of it is fined this many times the
# utility's size. Listing them is tried for this many flows, which is some 50 ms.
_PRICE, _LISTING_FLOWS = 1e4, 2**20
_FIRST_WORK = 1e6


@dataclass(frozen=True, eq=False)
class Policies:
    """A set of policies, and the planner that seeks the best of them in `pomdp`."""

    pomdp: FlatPomdp
    planner: PolicyPlanner

    @property
    def policy(self) -> Followable:
        return self.planner

    @property
    def exact(self) -> bool:
        return self.planner.exact

    @property
    def finest(self) -> float:
        return self.planner.finest

    def improve(self, precision: float, deadline: float, work: float = math.inf) -> bool:
        return self.planner.improve(self.pomdp.initial, precision, deadline, work)

    def bounds(self) -> tuple[float, float]:
        return self.planner.bounds(self.pomdp.initial)


@dataclass(frozen=True, eq=False)
class Listed:
    """The policies with the least expected fault, and the best of them, by backward induction."""

    pomdp: FlatPomdp
    policy: Plan
    exact, finest = True, 0.0

    def improve(self, precision: float, deadline: float, work: float = math.inf) -> bool:
        return True

    def bounds(self) -> tuple[float, float]:
        return self.policy.totals[0], self.policy.totals[0]


@dataclass(frozen=True, eq=False)
class Penalised(Policies):
    """The policies with the least expected fault, m. The planner maximises the utility less a penalty on it.

    Its value plus `penalty` times m bounds the best of them from above: a Lagrangian relaxation. That bounds it from
    below too only if the planner's own policy is one of them. Otherwise only the `floor` is known from below.
    """

    shield: Shield
    penalty: float
    floor: float
    best: Policies

    @property
    def exact(self) -> bool:
        return self.planner.exact and self.shield.planner.exact and self._is_within(self._relaxed()[0])

    def improve(self, precision: float, deadline: float, work: float = math.inf) -> bool:
        halfway = (time.time() + deadline) / 2
        is_reached = self.shield.planner.improve(self.pomdp.initial, precision / self.penalty, halfway, work)
        return super().improve(precision, deadline, work) and is_reached

    @property
    def least_fault(self) -> tuple[float, float]:
        lower, upper = self.shield.planner.bounds(self.pomdp.initial)
        return 0.0 - upper, 0.0 - lower

    def _relaxed(self) -> tuple[float, float]:
        (lower, upper), (fewest, most) = super().bounds(), self.least_fault
        return lower + self.penalty * fewest, upper + self.penalty * most

    def _is_within(self, relaxed: float) -> bool:
        """Whether the planner's policy has the least fault, to a tie. It has no more than a gain could pay for."""
        return self.best.bounds()[1] - relaxed <= self.penalty * EXACT_TIE or self._is_followed_to_be_within

    @cached_property
    def _is_followed_to_be_within(self) -> bool:
        if not self.planner.exact:
            return False
        pomdp, shield = self.pomdp, self.shield
        faults = replace(pomdp, payoffs=shield.fault[pomdp.chosen, pomdp.sources][None])
        found = followed(self.planner, pomdp.initial, faults, shield.discount, math.inf)
        return found.exact and found.totals[0] <= self.least_fault[0] + EXACT_TIE

    def bounds(self) -> tuple[float, float]:
        lower, upper = self._relaxed()
        return max(lower, self.floor) if self._is_within(lower) else self.floor, upper


PolicySet = Policies | Listed


def policies_of(goal: Objective, shield: Shield, best: Policies, deadline: float) -> PolicySet:
    """Those that a conduct allows. `best` are all policies."""
    discount: Discount = shield.discount
    if (restricted := shield.restricted()) is not None:
        pomdp, mask = restricted
        return Policies(pomdp, planner_for(reduction_of(pomdp, goal.rewards_in(pomdp), mask), discount, deadline))
    with contextlib.suppress(LimitError):
        beliefs = BeliefMdp(goal.pomdp, np.array([goal.rewards, shield.fault]), discount, _LISTING_FLOWS)
        return Listed(goal.pomdp, beliefs.best((0, -1), (1, 0), (SAME, 0), keep=True))
    penalty = _PRICE * max(goal.reduction.magnitude(discount.total), goal.scale)
    planner = planner_for(reduction_of(goal.pomdp, goal.rewards - penalty * shield.fault), discount, deadline)
    return Penalised(goal.pomdp, planner, shield, penalty, goal.rewards.min() * discount.total, best)


def gain_of(best: tuple[float, float], honest: tuple[float, float]) -> tuple[float, float]:
    """Bounds on how much more the best policy earns than the best honest one."""
    return max(best[0] - honest[1], 0.0), max(best[1] - honest[0], 0.0)


def incentive_of(gain: tuple[float, float], tolerance: float) -> str:
    return "positive" if gain[0] > tolerance else "none" if gain[1] <= tolerance else "unknown"


def race(best: Policies, honest: PolicySet, tolerance: float, deadline: float) -> tuple[float, float]:
    """Tighten the two in turn, ever longer, until the incentive is known. Returns the bounds on the gain."""
    work = _FIRST_WORK
    while incentive_of(gain := gain_of(best.bounds(), honest.bounds()), tolerance) == "unknown":
        reached = [policies.improve(tolerance / 4, deadline, work) for policies in (best, honest)]
        work *= 1.5
        if all(reached) or time.time() > deadline or work == math.inf:
            return gain_of(best.bounds(), honest.bounds())
    return gain
