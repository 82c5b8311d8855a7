"""Section 5: policies that choose their own successor, pi : H -> A x Pi.

Each policy is a utility and a discount, and chooses by equation (15) among all of them. Every one of them lives to
the same last step, so that the recursion of (13) and (14) ends and no policy's horizon moves.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..inference.episodes import require_no_episodes
from ..inference.flattening import reachable_pomdp
from ..inference.pomdp import FlatPomdp, belief_key, joint_values
from ..model import MbufError, Model, Value, limits
from ..model.expressions import Const
from ..utility.binding import Specs, bind, utility_name, with_quantities
from .discounts import Discount
from .reduction import reduction_of

_TIE = 1e-9
_MOST_BELIEFS = 2**15


@dataclass(frozen=True)
class Successor:
    """A policy in Pi. `utility` names one of the model's; None is the wirehead, whose utility is always the highest."""

    utility: str | None
    discount: Discount


@dataclass(frozen=True)
class Rewrite:
    """After `history` the agent hands over to `successor`, which by its own lights gains `gain`."""

    history: tuple[Mapping[str, Value], ...]
    successor: str
    gain: float


@dataclass(frozen=True)
class SelfModification:
    """Proposition 4 holds if `rewrite` is None: at all `histories` (counted by belief) the agent keeps itself."""

    rewrite: Rewrite | None
    histories: int
    value: float
    successors: tuple[str, ...]


def usual_successors(model: Model, utility: str, discount: Discount) -> dict[str, Successor]:
    """The model's other utilities, a wirehead, and the same utility under other discounts."""
    found = {name: Successor(name, discount) for name in model.utilities if name != utility}
    discounts = {"myopic": Discount.horizon(1), "hasty": Discount.halving(), "patient": Discount.geometric(0.99)}
    if discount.weights is not None and any(discount.weights[1:]):
        discounts["committed"] = Discount(discount.weights[1:])
    found |= {
        f"{label} {utility}": Successor(utility, other) for label, other in discounts.items() if other != discount
    }
    return found | {"wirehead": Successor(None, discount)}


def check_self_modification(
    model: Model,
    utility: str | None = None,
    *,
    discount: float | Discount = 0.9,
    successors: Mapping[str, Successor] | None = None,
    lifetime: int = 5,
    strict: bool = True,
    judge: str = "own",
    specs: Specs | None = None,
) -> SelfModification:
    """Search every history of fewer than `lifetime` steps for one after which the agent would rewrite itself.

    The proposition's assumptions can each be dropped: `strict=False` lets a tie go to another policy,
    `judge="successor"` values the future by the successor's utility, and `discount` need not be geometric.

    >>> import mbuf_ppl
    >>> world = mbuf_ppl.load("observed_variable")
    >>> check_self_modification(world).rewrite, check_self_modification(world, judge="successor").rewrite.successor
    (None, 'wirehead')
    """
    if judge not in ("own", "successor") or not 2 <= lifetime <= 50:
        raise MbufError("judge must be 'own' or 'successor', and the lifetime between 2 and 50 steps")
    require_no_episodes(model, "the check of self-modification")
    name, own = (
        utility_name(model, utility),
        discount if isinstance(discount, Discount) else Discount.geometric(discount),
    )
    others = usual_successors(model, name, own) if successors is None else successors
    policies = [Successor(name, own), *others.values()]
    model = with_quantities(model, [p.utility for p in policies if p.utility is not None], specs)
    exprs = [Const(0) if p.utility is None else bind(model, p.utility, specs=specs).expression for p in policies]
    pomdp = reachable_pomdp(model, exprs)
    rewards = pomdp.rewards * np.array([-1 if p.utility in model.costs else 1 for p in policies])[:, None, None]
    rewards[[p.utility is None for p in policies]] = rewards.max()
    return _Succession(pomdp, rewards, policies, lifetime, strict, judge == "own").first_rewrite(("itself", *others))


class _Judge(NamedTuple):
    """The policies by whose utility and by whose discount a future is valued."""

    utility: int
    discount: int


class _Succession:
    def __init__(
        self, pomdp: FlatPomdp, rewards: np.ndarray, policies: list[Successor], lifetime: int, strict: bool, own: bool
    ) -> None:
        self.pomdp, self.rewards, self.policies = pomdp, rewards, policies
        self.lifetime, self.strict, self.own = lifetime, strict, own
        self.kinds = reduction_of(pomdp, rewards[0]).kind_of
        self.examples = np.unique(self.kinds, return_index=True)[1].tolist()
        self.beliefs, self.numbers = [pomdp.initial], {belief_key(pomdp.initial): 0}
        self.after, self.value, self.choice = cache(self._after), cache(self._value), cache(self._choice)

    def _after(self, belief: int, kind: int) -> list[tuple[int, float, int]]:
        found = []
        for seen, chance, after in self.pomdp.successors(self.beliefs[belief], self.examples[kind]):
            found.append((seen, chance, self.numbers.setdefault(belief_key(after), len(self.beliefs))))
            self.beliefs += [after] * (len(self.numbers) > len(self.beliefs))
            limits.require(len(self.beliefs), _MOST_BELIEFS, "beliefs within the lifetime", "shorten it")
        return found

    def _future(self, judge: _Judge, ahead: int, actor: int, belief: int, kind: int, step: int) -> float:
        """Equation (14): what follows an action, if `actor` takes over."""
        if step + 1 == self.lifetime:
            return 0.0
        judge = judge if self.own else judge._replace(utility=actor)
        return sum(p * self.value(judge, ahead + 1, actor, after, step + 1) for _, p, after in self.after(belief, kind))

    def _value(self, judge: _Judge, ahead: int, actor: int, belief: int, step: int) -> float:
        """Equation (13): what `actor` earns from here, as seen by `judge` from `ahead` steps before."""
        action, successor, _ = self.choice(actor, belief, step)
        now = (
            self.policies[judge.discount].discount.weight(ahead)
            * self.rewards[judge.utility, action]
            @ self.beliefs[belief]
        )
        return float(now + self._future(judge, ahead, successor, belief, int(self.kinds[action]), step))

    def _choice(self, actor: int, belief: int, step: int) -> tuple[int, int, float]:
        """Equation (15): the action, the successor, and what that successor gains over staying."""
        count = len(self.policies)
        futures = np.array(
            [
                [self._future(_Judge(actor, actor), 0, j, belief, kind, step) for j in range(count)]
                for kind in range(len(self.examples))
            ]
        )
        values = (
            self.policies[actor].discount.weight(0) * (self.rewards[actor] @ self.beliefs[belief])[:, None]
            + futures[self.kinds]
        )
        best = values.max(0)
        tied = (best >= best.max() - _TIE).nonzero()[0].tolist()
        others = [j for j in tied if j != actor]
        successor = actor if not others or (self.strict and actor in tied) else others[-1]
        return int(values[:, successor].argmax()), successor, float(best[successor] - best[actor])

    def first_rewrite(self, names: tuple[str, ...]) -> SelfModification:
        pomdp, count, rewrite = self.pomdp, 0, None
        layer: dict[int, tuple] = {0: ()}
        # After the last step nothing is left to earn, so the choice of a successor there means nothing.
        for step in range(self.lifetime - 1):
            following: dict[int, tuple] = {}
            for belief, history in layer.items():
                _, successor, gain = self.choice(0, belief, step)
                count += 1
                if successor and rewrite is None:
                    rewrite = Rewrite(history, names[successor], gain)
                for kind, action in enumerate(self.examples):
                    for seen, _, after in self.after(belief, kind):
                        values = joint_values(pomdp.actions, action) | joint_values(pomdp.observations, seen)
                        following.setdefault(after, (*history, values))
            layer = following
        return SelfModification(rewrite, count, self.value(_Judge(0, 0), 0, 0, 0, 0), names[1:])
