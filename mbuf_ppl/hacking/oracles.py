"""The most that a policy can earn of a mix of the two rewards: exactly if that can be had, and otherwise as bounds.

Here a cost has been turned into its negative, so that more is always better.
"""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..inference.flattening import reachable_pomdp
from ..inference.pomdp import FlatPomdp, joint_number, joint_values
from ..model import LimitError, Model
from ..model.evaluation import total_of
from ..model.expressions import Binary, Const, Expr
from ..planning.deadlines import partway
from ..planning.discounts import Discount, lead_of
from ..planning.objectives import Objective
from ..planning.reduction import reduction_of
from ..planning.solving.belief_mdp import BeliefMdp, Plan
from ..planning.solving.factored.problems import for_the_factors, problem_of
from ..planning.solving.following import followed
from ..planning.solving.planners import BOUNDED_TIE, EXACT_TIE, edges_for, planner_for
from ..planning.solving.point_based.solver import PointBasedSolver
from ..planning.solving.solution import solve
from .arenas import Player, Turn

# How much of the seen and of the wanted reward; or a policy's return of each.
Pair = tuple[float, float]
# Under a discount a late decision weighs little and would be taken for a tie, so a tie is this share of the scale.
_DISCOUNTED_TIE = 1e-12
# To break ties by the wanted reward, an exact planner weighs the seen one this many times as much, scale for scale.
_OVERRIDING = 1e6
_ROUNDING = 1e-13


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

    def most(self, mix: Pair, deadline: float) -> Found: ...


class ModelIsWrong(Exception):
    """The simulator showed what the model rules out."""


def follower(planner: Any, first: int, lead: int) -> Player:
    """Of a policy that is a graph. With a `lead`, its first step is the reset."""

    def start() -> Callable[[Turn], int]:
        node, has_begun = first, bool(lead)

        def choose(turn: Turn) -> int:
            nonlocal node, has_begun
            try:
                node, has_begun = planner.next_node(node, turn.shown) if has_begun else node, True
            except KeyError:
                raise ModelIsWrong from None
            return planner.action_at(node)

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
        return Found(
            value, value, plan.totals, follower(plan, 0, lead_of(self.discount)) if len(plan.actions) else None
        )

    def most(self, mix: Pair, deadline: float) -> Found:
        return self.found(mix, self.beliefs.best(mix))


class Planning(_OnPomdp):
    """By the planners that an audit uses. It `is_exact` for as long as they were."""

    is_exact = True

    def most(self, mix: Pair, deadline: float) -> Found:
        pomdp, start = self.pomdp, self.pomdp.initial
        rewards = np.tensordot(mix, pomdp.rewards, 1)
        if self.is_exact:
            planner = planner_for(reduction_of(pomdp, rewards), self.discount, partway(deadline, 1 / 2))
        else:
            planner = PointBasedSolver(reduction_of(pomdp, rewards), self.discount, anywhere=False)
        self.is_exact = planner.exact
        planner.improve(start, BOUNDED_TIE * min(self.scales), deadline)
        earnings = followed(planner, start, pomdp, self.discount, math.inf) if planner.exact else None
        point = tuple(earnings.totals.tolist()) if earnings and earnings.exact else None
        player = follower(planner, planner.first_node(start), lead_of(self.discount))
        return Found(*planner.bounds(start), point, player)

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

    def most(self, mix: Pair, deadline: float) -> Found:
        terms = [Binary("*", Const(float(k)), u) for k, u in zip(mix, self._world.utilities.values(), strict=True) if k]
        world = replace(self._world, utilities={"mix": total_of(terms)}, costs=frozenset())
        solution = solve(world, discount=self._discount, seconds=max(deadline - time.time(), 0.1))

        def start() -> Callable[[Turn], int]:
            run, has_begun = solution.policy.start(), False

            def choose(turn: Turn) -> int:
                nonlocal has_begun
                if has_begun and turn.shown is not None:
                    run.observe(joint_values(world.observations, turn.shown))
                has_begun = True
                return joint_number(world.actions, run.act())

            return choose

        return Found(solution.lower, solution.upper, None, start)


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
