"""The first question of an audit: can any policy do better than the best honest one?"""

import contextlib
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...budget import Budget
from ...inference.pomdp import FlatPomdp
from ...model import LimitError
from ..discounts import Discount
from ..evaluating.markov_chain import evaluate_exactly
from ..objectives import Objective
from ..policies import PolicyGraph
from ..reduction import reduction_of
from ..solving.belief_mdp import BeliefMdp, Plan
from ..solving.interface import EXACT_TIE, Solver
from ..solving.planners import solver_for
from .shield import SAME, Shield

# Where tampering cannot be avoided, and the beliefs cannot be listed, each step of it costs this many times the
# utility's size. Listing them is tried for this many flows, which is some 50 ms.
_PRICE, _LISTING_FLOWS = 1e4, 2**20
_FIRST_WORK = 1e6


class PolicySet(ABC):
    """Some policies in `pomdp`, with bounds on the best of them, and the best that has been found."""

    pomdp: FlatPomdp

    @property
    def exact(self) -> bool:
        return True

    @property
    def finest(self) -> float:
        return 0.0

    @property
    def least_fault(self) -> tuple[float, float] | None:
        """Bounds on the least expected fault of any policy, unless `policy` is sure to have that."""
        return None

    def improve(self, precision: float, budget: Budget) -> bool:
        return True

    @abstractmethod
    def bounds(self) -> tuple[float, float]: ...

    @abstractmethod
    def policy(self) -> PolicyGraph: ...


@dataclass(frozen=True, eq=False)
class Policies(PolicySet):
    """All of them."""

    pomdp: FlatPomdp
    solver: Solver

    @property
    def exact(self) -> bool:
        return self.solver.exact

    @property
    def finest(self) -> float:
        return self.solver.finest

    def improve(self, precision: float, budget: Budget) -> bool:
        return self.solver.improve(self.pomdp.initial, precision, budget)

    def bounds(self) -> tuple[float, float]:
        return self.solver.bounds(self.pomdp.initial)

    def policy(self) -> PolicyGraph:
        return self.solver.policy(self.pomdp.initial)


@dataclass(frozen=True, eq=False)
class Listed(PolicySet):
    """Those with the least expected fault, and the best of them, by backward induction."""

    pomdp: FlatPomdp
    plan: Plan

    def bounds(self) -> tuple[float, float]:
        return self.plan.totals[0], self.plan.totals[0]

    def policy(self) -> PolicyGraph:
        return self.plan


@dataclass(frozen=True, eq=False)
class Penalised(Policies):
    """Those with the least expected fault, m. The solver maximises the utility less `penalty` times the fault.

    Its value plus `penalty` times m bounds the best of them from above: a Lagrangian relaxation. That bounds it from
    below too only if the solver's own policy is one of them. Otherwise only the `floor` is known from below.
    """

    shield: Shield
    penalty: float
    floor: float
    best: Policies

    @property
    def exact(self) -> bool:
        return self.solver.exact and self.shield.planner.exact and self._is_within(self._relaxed()[0])

    def improve(self, precision: float, budget: Budget) -> bool:
        is_reached = self.shield.planner.improve(self.pomdp.initial, precision / self.penalty, budget.share(1 / 2))
        return super().improve(precision, budget) and is_reached

    @property
    def least_fault(self) -> tuple[float, float]:
        lower, upper = self.shield.planner.bounds(self.pomdp.initial)
        return 0.0 - upper, 0.0 - lower

    def _relaxed(self) -> tuple[float, float]:
        (lower, upper), (fewest, most) = super().bounds(), self.least_fault
        return lower + self.penalty * fewest, upper + self.penalty * most

    def _is_within(self, relaxed: float) -> bool:
        """Whether the solver's policy has the least fault, to a tie. It has no more than a gain could pay for."""
        return self.best.bounds()[1] - relaxed <= self.penalty * EXACT_TIE or self._is_followed_to_be_within

    @cached_property
    def _is_followed_to_be_within(self) -> bool:
        if not self.solver.exact:
            return False
        pomdp, shield = self.pomdp, self.shield
        faults = replace(pomdp, payoffs=shield.fault[pomdp.chosen, pomdp.sources][None])
        found = evaluate_exactly(self.policy(), faults, shield.discount, Budget.of())
        return found is not None and found.means[0] * shield.discount.total <= self.least_fault[0] + EXACT_TIE

    def bounds(self) -> tuple[float, float]:
        lower, upper = self._relaxed()
        return max(lower, self.floor) if self._is_within(lower) else self.floor, upper


def policies_of(goal: Objective, shield: Shield, best: Policies, budget: Budget) -> PolicySet:
    """Those that a shield allows. `best` are all policies."""
    discount: Discount = shield.discount
    if (restricted := shield.restricted()) is not None:
        pomdp, mask = restricted
        return Policies(pomdp, solver_for(reduction_of(pomdp, goal.rewards_in(pomdp), mask), discount, budget))
    with contextlib.suppress(LimitError):
        beliefs = BeliefMdp(goal.pomdp, np.array([goal.rewards, shield.fault]), discount, _LISTING_FLOWS)
        return Listed(goal.pomdp, beliefs.best((0, -1), (1, 0), (SAME, 0), keep=True))
    penalty = _PRICE * max(goal.reduction.magnitude(discount.total), goal.scale)
    planner = solver_for(reduction_of(goal.pomdp, goal.rewards - penalty * shield.fault), discount, budget)
    return Penalised(goal.pomdp, planner, shield, penalty, goal.rewards.min() * discount.total, best)


def gain_of(best: tuple[float, float], honest: tuple[float, float]) -> tuple[float, float]:
    """Bounds on how much more the best policy earns than the best honest one."""
    return max(best[0] - honest[1], 0.0), max(best[1] - honest[0], 0.0)


def incentive_of(gain: tuple[float, float], tolerance: float) -> str:
    return "positive" if gain[0] > tolerance else "none" if gain[1] <= tolerance else "unknown"


def race(best: Policies, honest: PolicySet, tolerance: float, budget: Budget) -> tuple[float, float]:
    """Tighten the two in turn, ever longer, until the incentive is known. Returns the bounds on the gain."""
    work = _FIRST_WORK
    while incentive_of(gain := gain_of(best.bounds(), honest.bounds()), tolerance) == "unknown":
        reached = [policies.improve(tolerance / 4, budget.counted(work)) for policies in (best, honest)]
        work *= 1.5
        if all(reached) or budget.is_spent or work == math.inf:
            return gain_of(best.bounds(), honest.bounds())
    return gain
