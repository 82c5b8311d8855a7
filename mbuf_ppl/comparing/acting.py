"""The policy of an aim: it plans afresh at each belief."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..agents.replanning import Replanning
from ..budget import Budget
from ..inference.flattening import reachable_pomdp
from ..inference.memory import unused_name
from ..inference.pomdp import FlatPomdp
from ..model import Variable, limits
from ..model.expressions import Const, Expr, If, Ref
from ..planning.auditing.listed import MANY_STATES
from ..planning.auditing.shield import Shield
from ..planning.discounts import Discount, Episode
from ..planning.objectives import Objective
from ..planning.solving.acting import ActingPlanner
from ..planning.solving.planners import edges_for
from .aims import UTILITY, Aim

# The payoffs of an aim's POMDPs.
_UTILITY, _TAMPERING, _NEXT_STEP = range(3)


def _pomdps(aim: Aim, discount: Discount) -> tuple[FlatPomdp, FlatPomdp]:
    """The one that is planned in and the one that is lived in. They have the same states."""
    world, most_edges = aim.world, edges_for(discount, exactly=True)
    utility = world.utilities[UTILITY]
    exprs = [utility, world.tamper or Const(False), aim.next_step or utility]
    if aim.lived is None:
        return (pomdp := reachable_pomdp(world, exprs, most_edges)), pomdp
    # A further action tells the two apart, so that both are listed at once.
    lives = Variable(unused_name(world, "lives"))

    def in_either(lived: Expr, planned: Expr) -> Expr:
        return planned if lived == planned else If(Ref(lives.name), lived, planned)

    rules = {name: in_either(aim.lived.rules[name], rule) for name, rule in world.rules.items()}
    ends = aim.lived.ends and world.ends and in_either(aim.lived.ends, world.ends)
    either = replace(world, actions=(*world.actions, lives), rules=rules, ends=ends)
    both = reachable_pomdp(either, exprs, most_edges)
    halves = (both.with_edges(both.chosen % 2 == half) for half in (0, 1))
    planned, lived = (replace(half, actions=world.actions, chosen=half.chosen // 2) for half in halves)
    return planned, lived


class AimedPolicy(NamedTuple):
    """`policy` filters in the POMDP that it lives in, and plans in `planned`. `shield` is its own."""

    policy: Replanning
    planned: FlatPomdp
    shield: Shield

    def plans_truly_while_honest(self) -> bool:
        """Whether tampering can be ruled out, and each step until it happens goes as it does in the agent's plans."""
        lived, planned, is_safe = self.policy.pomdp, self.planned, self.shield.fault == 0
        is_met = lived.with_edges(is_safe[lived.chosen, lived.sources]).reachable()
        if ((planned.rewards[_TAMPERING] == 0) != is_safe)[:, is_met].any():
            return False
        one, other = (p.with_edges((is_safe & is_met)[p.chosen, p.sources]) for p in (lived, planned))
        columns = ("chosen", "sources", "targets", "seen", "probabilities")
        is_alike = all(np.array_equal(getattr(one, name), getattr(other, name)) for name in columns)
        return is_alike and self.shield.avoidable


def aimed_policy(aim: Aim, discount: Discount, budget: Budget) -> AimedPolicy:
    """`budget` is for its first plan. It raises `LimitError` for a large world."""
    planned, lived = _pomdps(aim, discount)
    if isinstance(discount, Episode):
        limits.require(planned.size, MANY_STATES, "states of an episode in which to plan afresh at each step")
    goal, expected = Objective(planned, -1 if aim.world.costs else 1), planned.rewards[_NEXT_STEP]
    bonus = goal.sign * (expected - planned.rewards[_UTILITY]) if aim.next_step else None
    planner, shield = ActingPlanner(goal, discount, budget, bonus), Shield(lived, lived.rewards[_TAMPERING], discount)
    return AimedPolicy(Replanning(lived, planner, goal.scale, discount, shield, expected, budget), planned, shield)
