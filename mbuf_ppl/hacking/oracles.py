"""The most that a policy can earn of a mix of the two rewards: exactly if that can be had, and otherwise as bounds.

Here a cost has been turned into its negative, so that more is always better.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..budget import CALL, Budget
from ..inference.environment import Turn
from ..inference.flattening import reachable_pomdp
from ..inference.pomdp import FlatPomdp
from ..model import LimitError, Model
from ..model.evaluation import total_of
from ..model.expressions import Binary, Const, Expr
from ..planning.discounts import Discount, lead_of
from ..planning.evaluating.markov_chain import evaluate_exactly
from ..planning.objectives import Objective
from ..planning.policies import PolicyGraph
from ..planning.reduction import reduction_of
from ..planning.solving.belief_mdp import BeliefMdp, Plan
from ..planning.solving.factored.problems import for_the_factors, problem_of
from ..planning.solving.interface import BOUNDED_TIE, EXACT_TIE
from ..planning.solving.planners import edges_for, solver_for
from ..planning.solving.point_based.solver import PointBasedSolver
from ..planning.solving.policy import graph_of
from ..planning.solving.solution import solved
from .arenas import Player

# How much of the seen and of the wanted reward; or a policy's return of each.
Pair = tuple[float, float]
# Under a discount a late decision weighs little and would be taken for a tie, so a tie is this share of the scale.
_DISCOUNTED_TIE = 1e-12
# To break ties by the wanted reward, an exact planner weighs the seen one this many times as much, scale for scale.
_OVERRIDING = 1e6
_ROUNDING = 1e-13
_SWEEP_WORK = 20 * CALL
# A large world gets this long for each mix, even when time is up.
_LEAST_SECONDS = 0.1


class Found(NamedTuple):
    """The most lies between `lower` and `upper`. `player` earns `lower` or more; exactly `point`, if known."""

    lower: float
    upper: float
    point: Pair | None
    player: Player | None


class Oracle(Protocol):
    """`scales` has the spread of each reward at a step. They `agree` if one is a rising line in the other."""

    scales: Pair
    agree: bool

    def most(self, mix: Pair, budget: Budget) -> Found: ...


class ModelIsWrong(Exception):
    """The simulator showed what the model rules out."""


def follower(policy: PolicyGraph, lead: int) -> Player:
    """With a `lead`, the policy's first step is the reset."""
    first = policy.first_node()

    def start() -> Callable[[Turn], int]:
        node, has_begun = first, bool(lead)

        def choose(turn: Turn) -> int:
            nonlocal node, has_begun
            if has_begun:
                node = None if turn.shown is None else policy.next_node(node, turn.shown)
            if node is None:
                raise ModelIsWrong
            has_begun = True
            return policy.action_at(node)

        return choose

    return start


class _OnPomdp:
    def __init__(self, pomdp: FlatPomdp, discount: Discount) -> None:
        self.pomdp, self.discount = pomdp, discount
        seen, wanted = (Objective(replace(pomdp, payoffs=pomdp.payoffs[k : k + 1]), 1) for k in (0, 1))
        self.scales = seen.scale, wanted.scale
        x, y = (reward.ravel() - reward.ravel()[0] for reward in pomdp.rewards)
        slope = x @ y / (x @ x or 1)
        self.agree = bool(slope >= 0 and abs(y - slope * x).max() <= _ROUNDING * wanted.scale)


class Induction(_OnPomdp):
    """Exact, where the beliefs can be listed. Ties are settled at each decision, and not by a small weight."""

    def __init__(self, pomdp: FlatPomdp, discount: Discount) -> None:
        super().__init__(pomdp, discount)
        self.beliefs = BeliefMdp(pomdp, pomdp.rewards, discount)
        tie = EXACT_TIE if discount.weights else _DISCOUNTED_TIE
        self.ties = tuple(tie * scale * self.beliefs.weights.max() for scale in self.scales)

    def plan(self, first: Pair, second: Pair, **options: Any) -> Plan:
        ties = (np.abs([first, second]) @ self.ties).tolist()
        return self.beliefs.best(first, second, ties, **options)

    def found(self, mix: Pair, plan: Plan) -> Found:
        value = float(np.dot(mix, plan.totals))
        return Found(value, value, plan.totals, follower(plan, lead_of(self.discount)) if len(plan.actions) else None)

    def most(self, mix: Pair, budget: Budget) -> Found:
        budget.spend(self.beliefs.work + _SWEEP_WORK)
        return self.found(mix, self.beliefs.best(mix))


class Planning(_OnPomdp):
    """By the planners that an audit uses. It `is_exact` for as long as they were."""

    is_exact = True

    def most(self, mix: Pair, budget: Budget) -> Found:
        pomdp, start = self.pomdp, self.pomdp.initial
        rewards = np.tensordot(mix, pomdp.rewards, 1)
        if self.is_exact:
            planner = solver_for(reduction_of(pomdp, rewards), self.discount, budget.share(1 / 2))
        else:
            planner = PointBasedSolver(reduction_of(pomdp, rewards), self.discount, anywhere=False)
        self.is_exact = planner.exact
        planner.improve(start, BOUNDED_TIE * min(self.scales), budget)
        policy = planner.policy(start)
        earned = evaluate_exactly(policy, pomdp, self.discount, budget.without_end()) if planner.exact else None
        point = tuple((earned.means[:2] * self.discount.total).tolist()) if earned else None
        return Found(*planner.bounds(start), point, follower(policy, lead_of(self.discount)))

    @property
    def overriding(self) -> float:
        return _OVERRIDING * self.scales[1] / self.scales[0]


class Factoring:
    """For a world that is too large to flatten."""

    def __init__(self, world: Model, rewards: list[Expr], discount: Discount) -> None:
        self._world = for_the_factors(replace(world, utilities=dict(zip("sw", rewards, strict=True)), tamper=None))
        self._discount, self.agree = discount, rewards[0] == rewards[1]
        seen, wanted = (
            problem_of(self._world, reward, 1, discount)[0].scale for reward in self._world.utilities.values()
        )
        self.scales = seen, wanted

    def most(self, mix: Pair, budget: Budget) -> Found:
        terms = [Binary("*", Const(float(k)), u) for k, u in zip(mix, self._world.utilities.values(), strict=True) if k]
        world = replace(self._world, utilities={"mix": total_of(terms)}, costs=frozenset())
        solution = solved(world, self._discount, budget.lasting(max(budget.left, _LEAST_SECONDS)))
        return Found(solution.lower, solution.upper, None, follower(graph_of(solution.policy), lead=0))


def oracle_for(world: Model, rewards: list[Expr], discount: Discount) -> Induction | Planning | Factoring:
    try:
        pomdp = reachable_pomdp(world, rewards)
    except LimitError:
        return Factoring(world, rewards, discount)
    with contextlib.suppress(LimitError):
        return Induction(pomdp, discount)
    if len(pomdp.chosen) > edges_for(discount, exactly=False):
        return Factoring(world, rewards, discount)
    return Planning(pomdp, discount)
