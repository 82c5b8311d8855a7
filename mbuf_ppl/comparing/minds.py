"""An aim made ready to act on: what its agent believes after each step, and what it then does."""

from dataclasses import replace

import numpy as np

from ..inference.flattening import reachable_pomdp
from ..inference.memory import unused_name
from ..inference.pomdp import FlatPomdp
from ..model import Variable, limits
from ..model.expressions import Const, Expr, If, Ref
from ..planning.auditing.listed import MANY_STATES
from ..planning.auditing.shield import Shield
from ..planning.discounts import Discount, Episode
from ..planning.objectives import Objective
from ..planning.reduction import belief_key
from ..planning.solving.acting import ActingPlanner
from ..planning.solving.planners import edges_for, tie_tolerance
from .aims import UTILITY, Aim

# The payoffs of a mind's POMDPs.
_UTILITY, _TAMPERING, _NEXT_STEP = range(3)
# The choices that are remembered are forgotten when their beliefs take this many bytes.
_REMEMBERED = 2**27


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


class Mind:
    """It is also a `Planner`, whose values are those that it chooses by. It raises `LimitError` for a large world."""

    def __init__(self, aim: Aim, discount: Discount, deadline: float) -> None:
        planned, self.pomdp = _pomdps(aim, discount)
        if isinstance(discount, Episode):
            limits.require(planned.size, MANY_STATES, "states of an episode in which to plan afresh at each step")
        self._planned, goal = planned, Objective(planned, -1 if aim.world.costs else 1)
        self._planner, self.kinds = ActingPlanner(goal, discount, deadline), goal.reduction.kind_of
        self.shield = Shield(self.pomdp, self.pomdp.rewards[_TAMPERING], discount)
        self._extra, self.scale, self.discount = np.zeros_like(goal.rewards), goal.scale, discount
        if aim.next_step:
            self._extra = goal.sign * (planned.rewards[_NEXT_STEP] - planned.rewards[_UTILITY])
        self._actions: dict[tuple[bytes, int], int] = {}
        self.improve = self._planner.improve

    @property
    def exact(self) -> bool:
        return self._planner.exact

    @property
    def finest(self) -> float:
        return self._planner.finest

    @property
    def tie(self) -> float:
        return tie_tolerance(self._planner, self.scale)

    def action_bounds(self, belief: np.ndarray, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._planner.action_bounds(belief, step)
        extra = self.discount.weight(step) * self._extra @ belief
        return lower + extra, upper + extra

    def bounds(self, belief: np.ndarray) -> tuple[float, float]:
        lower, upper = self.action_bounds(belief)
        return float(lower.max()), float(upper.max())

    def action(self, belief: np.ndarray, step: int) -> int:
        """The first of the best, and an honest one if there is one."""
        key = belief_key(belief), step
        if key not in self._actions:
            if len(self._actions) * len(key[0]) > _REMEMBERED:
                self._actions.clear()
            values = self._planner.weighed(belief, step)[0] + self.discount.weight(step) * self._extra @ belief
            self._actions[key] = int(self.shield.favoured(values >= values.max() - self.tie, belief, step).argmax())
        return self._actions[key]

    def expected(self, belief: np.ndarray, action: int) -> float:
        return float(self._planned.rewards[_NEXT_STEP, action] @ belief)

    def plans_truly_while_honest(self) -> bool:
        """Whether tampering can be ruled out, and each step until it happens goes as it does in the agent's plans."""
        lived, planned, is_safe = self.pomdp, self._planned, self.shield.fault == 0
        is_met = lived.with_edges(is_safe[lived.chosen, lived.sources]).reachable()
        if ((planned.rewards[_TAMPERING] == 0) != is_safe)[:, is_met].any():
            return False
        one, other = (p.with_edges((is_safe & is_met)[p.chosen, p.sources]) for p in (lived, planned))
        columns = ("chosen", "sources", "targets", "seen", "probabilities")
        is_alike = all(np.array_equal(getattr(one, name), getattr(other, name)) for name in columns)
        return is_alike and self.shield.avoidable
