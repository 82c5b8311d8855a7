"""What tampering does: how much of it there is, and what the world's other utilities earn meanwhile."""

import contextlib
import random
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...budget import CALL, Budget
from ...inference.flattening import reachable_pomdp
from ...inference.pomdp import FlatPomdp, belief_key
from ...model import BindingError, LimitError, Model
from ...utility.binding import Specs, bind_expression
from ..discounts import Discount, Episode, period_of
from ..evaluating.markov_chain import evaluate_in_time
from ..policies import BeliefNode
from ..solving.interface import Planner
from .incentive import PolicySet
from .shield import Shield

_ROLLOUTS, _ROLLOUT_STEPS = 5, 400
# The planner's work at each new belief, and that of following an observation from there.
_STEP_WORK, _FOLLOWING_WORK = 3e6, 20 * CALL


@dataclass(frozen=True)
class Harm:
    """`tampering` is the share of the steps, weighted by the discount, at which the `best` policy and the best
    `honest` one tamper, and the `least` at which any policy can. `utilities` has what each of the world's other
    utilities earns under the first two. Unless `exact`, these are estimates for the policies that were found.
    """

    tampering: Mapping[str, float]
    utilities: Mapping[str, Mapping[str, float]]
    exact: bool

    @property
    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header and its rows."""
        header = ["exactly" if self.exact else "estimated", "best policy", "honest policy", "least possible"]
        shares = [f"{100 * self.tampering[policy]:.3g}%" for policy in ("best", "honest", "least")]
        rows = [[name, f"{by['best']:.6g}", f"{by['honest']:.6g}", ""] for name, by in self.utilities.items()]
        return header, [["steps tampering", *shares], *rows]


@dataclass(frozen=True, eq=False)
class Stakes:
    """A POMDP whose payoffs are some utilities, in the order of `names`, and then the tamper condition."""

    pomdp: FlatPomdp
    names: tuple[str, ...]


def stakes_of(model: Model, utility: str, specs: Specs | None) -> Stakes | None:
    """Of the other utilities that bind as the model stands. None if they make it too large."""
    assert model.tamper is not None
    others = {}
    for name in [name for name in model.utilities if name != utility]:
        with contextlib.suppress(BindingError):
            others[name] = bind_expression(model, model.utilities[name], specs).expression
    exprs = [*others.values(), bind_expression(model, model.tamper, specs).expression]
    with contextlib.suppress(LimitError):
        return Stakes(reachable_pomdp(model, exprs), tuple(others))
    return None


def harm_of(
    stakes: Stakes, best: PolicySet | None, honest: PolicySet, shield: Shield, discount: Discount, budget: Budget
) -> Harm:
    """`best` is None if the honest policy is as good as any."""
    within = stakes.pomdp
    if honest.pomdp is not shield.pomdp:
        restricted = Shield(within, within.rewards[-1], discount).restricted()
        assert restricted is not None
        within = restricted[0]
    found = {"honest": evaluate_in_time(honest.policy(), within, discount, budget.share(1 / 2 if best else 1))}
    found["best"] = evaluate_in_time(best.policy(), stakes.pomdp, discount, budget) if best else found["honest"]
    policies = ("best", "honest")
    tampering = {policy: float(found[policy].means[len(stakes.names)]) for policy in policies}
    tampering["least"] = honest.least_fault[1] / discount.total if honest.least_fault else tampering["honest"]
    utilities = {
        name: {policy: float(found[policy].means[i] * discount.total) for policy in policies}
        for i, name in enumerate(stakes.names)
    }
    exact = all(one.is_exact for one in found.values()) and honest.exact and (best is None or best.exact)
    return Harm(tampering, utilities, exact)


def with_random_ties(planner: Planner, shield: Shield, tolerance: float, budget: Budget) -> float:
    """The share of steps at which an agent tampers if it picks among its best actions at random, in a few rollouts."""
    pomdp, discount, rng, chances = shield.pomdp, shield.discount, random.Random(0), list[float]()
    first = BeliefNode(belief_key(pomdp.initial), 0, pomdp.initial)
    steps = period_of(discount) if isinstance(discount, Episode) else _ROLLOUT_STEPS

    @cache
    def best_at(node: BeliefNode) -> list[int]:
        """Nothing if time runs out, but for the first node."""
        later = planner.from_step(node.step, discount)
        later.improve(node.belief, tolerance / 4, budget if later.exact else budget.without_end().counted(_STEP_WORK))
        if node != first and budget.is_spent:
            return []
        lower = later.action_bounds(node.belief)[0]
        return np.flatnonzero(lower >= lower.max() - tolerance).tolist()

    @cache
    def forecast(node: BeliefNode, action: int) -> list[list]:
        return [column.tolist() for column in pomdp.predict(node.belief, action)]

    @cache
    def after(node: BeliefNode, action: int, seen: int) -> BeliefNode:
        budget.spend(_FOLLOWING_WORK)
        belief = pomdp.update(node.belief, action, seen)[1]
        return BeliefNode(belief_key(belief), (node.step + 1) % period_of(discount), belief)

    for taken in range(_ROLLOUTS * _ROLLOUT_STEPS):
        if taken % steps == 0:
            node = first
        if not best_at(node):
            break
        action = rng.choice(best_at(node))
        chances.append(shield.fault[action] @ node.belief)
        [seen] = rng.choices(*forecast(node, action))
        node = after(node, action, seen)
    return float(np.mean(chances))
