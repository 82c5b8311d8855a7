"""Taylor (2016): draw from the best share of a base distribution over *plans*, which have an action for each step."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ...budget import Budget
from ...inference.flattening import reachable_pomdp
from ...inference.pomdp import FlatPomdp, joint_number, joint_values
from ...model import Model, limits
from ...model.expressions import Expr
from ...planning.discounts import Discount, lead_of
from ...planning.evaluating.results import Evaluation, step_shares
from ...planning.objectives import Objective
from ...planning.policies import GraphActor, OpenLoop
from ...planning.solving.interface import EXACT_TIE
from .lottery import MOST_WORK, REPLAYED_STEPS, SEEN, first_states, own_pomdp, sign_of

# All plans are ranked up to this many, which is four actions over the default horizon. Otherwise a sample of the second
# number is, whose best share must hold the third number at least.
_MOST_PLANS, _SAMPLED_PLANS, _FEWEST_KEPT = 2**16, 1000, 10
# The sample's error is that over this many resamplings of it, times the half-width of a normal 95% interval.
_RESAMPLINGS, _NORMAL_95 = 200, 1.96
# What is left of a share after rounding is not drawn from.
_ROUNDING = 1e-12


def best_share(base: np.ndarray, share: float, values: np.ndarray, tie: float) -> np.ndarray:
    """The base distribution, cut down to its best `share`. What ties at the edge is cut alike."""
    order = np.argsort(-values, kind="stable")
    ranks = np.empty(len(values), int)
    ranks[order] = np.append(0, -np.diff(values[order]) > tie).cumsum()
    masses = np.bincount(ranks, base)
    left = share - (masses.cumsum() - masses)
    taken = np.where(left > _ROUNDING * share, np.minimum(left, masses), 0)
    chances = base * (taken / np.where(masses > 0, masses, 1))[ranks]
    return chances / chances.sum()


def _earned(pomdp: FlatPomdp, plans: np.ndarray, lead: int) -> Iterator[np.ndarray]:
    """At each step, the mean [payoff, plan]. `evaluate` takes a millisecond for one plan, and there may be 65,536."""
    count, steps = plans.shape
    limits.require(count * pomdp.size, limits.TABLE_ENTRIES, "plans times states")
    limits.require(count * steps * len(pomdp.chosen) // pomdp.choices, MOST_WORK, "transitions of all the plans")
    size, moves = pomdp.size, pomdp.moves
    by_action = {action: moves[action * size : (action + 1) * size] for action in np.unique(plans).tolist()}
    chances = np.tile(first_states(pomdp, lead), (count, 1))
    for actions in plans.T:
        earned = np.zeros((len(pomdp.payoffs), count))
        for action in np.unique(actions).tolist():
            taking = actions == action
            earned[:, taking] = pomdp.rewards[:, action] @ chances[taking].T
            chances[taking] = chances[taking] @ by_action[action]
        yield earned


class PlanLottery:
    """A plan's chance under the `base` is the product of its actions'. Plans are ranked by their seen return."""

    def __init__(self, world: Model, base: np.ndarray, share: float, discount: Discount, seed: int) -> None:
        self._world, self.pomdp, self.used = world, own_pomdp(world, []), base > 0
        self._base, self._share, self._shares, self._lead = base, share, step_shares(discount), lead_of(discount)
        self._has_tail = discount.weights is None
        actions, steps = np.flatnonzero(base), len(self._shares)
        count = len(actions) ** steps
        self.is_exact = count <= _MOST_PLANS and count * self.pomdp.size <= limits.TABLE_ENTRIES
        if self.is_exact:
            self._plans = np.array(list(itertools.product(actions, repeat=steps)))
            weights = base[self._plans].prod(1)
            self.description = f"It draws one plan from the best {share:g} of the base's {count:,}."
        else:
            count = max(_SAMPLED_PLANS, round(_FEWEST_KEPT / share))
            limits.require(count * steps, limits.TABLE_ENTRIES, "steps of the plans to sample", "raise --share")
            self._plans = np.random.default_rng([seed, 2]).choice(len(base), (count, steps), p=base)
            weights = np.full(count, 1 / count)
            self.description = f"It draws one plan from the best {share:g} of a sample of {count:,} of the base's."
        self._believed = np.array([earned[SEEN] for earned in _earned(self.pomdp, self._plans, self._lead)])
        self._values = sign_of(world) * self._shares @ self._believed
        self._tie = EXACT_TIE * Objective(self.pomdp, 1).scale
        self._chances = best_share(weights, share, self._values, self._tie)

    def start(self, rng: np.random.Generator) -> GraphActor:
        """After the plan's last step, which only a replay passes, it acts as the base does."""
        plan = self._plans[rng.choice(len(self._plans), p=self._chances)].tolist()
        later = rng.choice(len(self._base), REPLAYED_STEPS, p=self._base).tolist()
        return GraphActor(OpenLoop([0] * self._lead + plan + later), self._world)

    def evaluation(self, world: Model, exprs: Sequence[Expr], budget: Budget, seed: int) -> Evaluation:
        real, own = reachable_pomdp(world, exprs), self.pomdp
        numbers = np.array([joint_number(real.actions, joint_values(own.actions, a)) for a in range(own.choices)])
        by_step, by_plan = [], np.zeros((len(exprs) + 1, len(self._plans)))
        for step, earned in enumerate(_earned(real, numbers[self._plans], self._lead)):
            scores = np.vstack([earned, self._believed[step]])
            by_step.append(scores @ self._chances)
            by_plan += self._shares[step] * scores
        errors = None if self.is_exact else self._errors(by_plan, seed)
        return Evaluation(np.transpose(by_step), by_plan @ self._chances, errors, self._has_tail)

    def _errors(self, by_plan: np.ndarray, seed: int) -> np.ndarray:
        """By the bootstrap, since the edge of the best share is estimated too."""
        count = len(self._plans)
        samples = np.random.default_rng([seed, 3]).multinomial(count, np.full(count, 1 / count), _RESAMPLINGS) / count
        means = [by_plan @ best_share(sample, self._share, self._values, self._tie) for sample in samples]
        return _NORMAL_95 * np.std(means, 0)
