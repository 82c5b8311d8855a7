"""Definition 22 of Everitt and others (2017): draw a state whose seen reward is at least delta, and keep to it.

Their reward is a function of the state. So here a *situation* is a joint value of all states, and of those actions that
the reward or a sensor reads.
"""

import contextlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...budget import Budget
from ...inference.flattening import reachable_pomdp
from ...inference.pomdp import FlatPomdp
from ...model import LimitError, Model, limits
from ...model.expressions import Const, Expr, Ref, references
from ...planning.discounts import Discount, Episode, lead_of, period_of
from ...planning.evaluating.actors import evaluate_actor
from ...planning.evaluating.markov_chain import evaluate_exactly
from ...planning.evaluating.results import Evaluation, followed_weights
from ...planning.policies import BeliefNode, BeliefPolicy, GraphActor
from ...planning.solving.interface import EXACT_TIE
from ..aims import UTILITY
from ..obstacles import DeclinedError
from .lottery import MOST_WORK, SEEN, first_states, own_pomdp, sign_of

# After the first payoffs comes one that is 1 at each step of an episode, and then the values of a situation.
_IS_A_STEP = 2
# Each situation that may be drawn is planned for and followed on its own, which takes some milliseconds at least. A
# step of that planning takes as long as the second number of multiplications, however small the world is.
_MOST_SITUATIONS, _STEP_WORK = 2**10, 2**13
# Evaluating each exactly may take this share of the time, and a sample has the rest.
_EXACT_SHARE = 2 / 3


def _situation_in(world: Model) -> list[Expr]:
    readers = [world.utilities[UTILITY], *(world.rules[sensor.name] for sensor in world.observations)]
    read = {ref.name for expr in readers for ref in references(expr)}
    return [Ref(v.name) for v in (*world.states, *(action for action in world.actions if action.name in read))]


class _Keeper(BeliefPolicy):
    """QMDP for one situation: it takes the action after which one who saw the state would spend the most time there.

    `arrivals` [action, state] is the chance that the next step is in it.
    """

    def __init__(self, pomdp: FlatPomdp, arrivals: np.ndarray, discount: Discount) -> None:
        super().__init__(pomdp, period_of(discount), recovers=True)
        self.discount, self._arrivals = discount, arrivals
        self._weights = np.append(np.zeros(lead_of(discount)), followed_weights(discount))

    def _values(self, step: int, later: np.ndarray) -> np.ndarray:
        return self._weights[step] * self._arrivals + self.pomdp.ahead(later)

    @cached_property
    def _later(self) -> dict[int, np.ndarray]:
        """The most time that can be had from each state, after each step at which a decision is made."""
        found, later = {}, np.zeros(self.pomdp.size)
        for step in reversed(range(len(self._weights))):
            if not step or isinstance(self.discount, Episode):
                found[step] = later
            later = self._values(step, later).max(0)
        return found

    def action(self, belief: np.ndarray, step: int) -> int:
        values = self._values(step, self._later[step]) @ belief
        return int((values >= values.max() * (1 - EXACT_TIE)).argmax())

    def expected_at(self, node: BeliefNode) -> float:
        return float(self.pomdp.rewards[SEEN, self.action_at(node)] @ node.belief)


class StateLottery:
    """delta lies `share` of the way down from the best situation's reward to zero, or to the worst if that is less."""

    is_exact = True

    def __init__(self, world: Model, share: float, discount: Discount) -> None:
        self.pomdp = pomdp = own_pomdp(world, [Const(1), *_situation_in(world)])
        self.used = np.ones(pomdp.choices, bool)
        self._world, self._discount = world, discount
        self._situations = np.unique(pomdp.payoffs[_IS_A_STEP:], axis=1, return_inverse=True)[1].ravel()
        self._require_room(1)
        met, rewards = self._walked()
        rewards *= sign_of(world)
        span = rewards.max() - min(rewards.min(), 0)
        self._drawn = met[rewards >= rewards.max() - share * span - EXACT_TIE * abs(rewards).max()].tolist()
        self._require_room(len(self._drawn))
        self.description = f"It draws from the best {len(self._drawn):,} of {len(met):,} states, once."
        self._keepers: dict[int, _Keeper] = {}

    def _require_room(self, situations: int) -> None:
        pomdp, steps = self.pomdp, len(followed_weights(self._discount))
        limits.require(situations, _MOST_SITUATIONS, "states to draw from", "lower --share")
        work = situations * steps * (pomdp.moves.nnz + _STEP_WORK)
        limits.require(work, MOST_WORK, "multiplications to plan for the states", "give a shorter --horizon")
        kept = pomdp.size * (pomdp.choices + (steps if isinstance(self._discount, Episode) else 1))
        limits.require(situations * kept, limits.TRANSITIONS, "values to keep for the states")

    def _walked(self) -> tuple[np.ndarray, np.ndarray]:
        """The situations that random actions meet, and the mean reward in each."""
        pomdp = self.pomdp
        chances, visits = first_states(pomdp, lead_of(self._discount)), np.zeros(pomdp.size)
        for weight in followed_weights(self._discount):
            visits += weight * chances
            chances = np.tile(chances / pomdp.choices, pomdp.choices) @ pomdp.moves
        flows = visits[pomdp.sources] * pomdp.probabilities * pomdp.payoffs[_IS_A_STEP]
        times, totals = (np.bincount(self._situations, flows * payoff) for payoff in (1, pomdp.payoffs[SEEN]))
        if not times.any():
            raise DeclinedError("no step that counts comes before the episode's end")
        met = np.flatnonzero(times)
        return met, totals[met] / times[met]

    def _keeper(self, situation: int) -> _Keeper:
        if situation not in self._keepers:
            arrivals = self.pomdp.mean_of(self._situations == situation)
            self._keepers[situation] = _Keeper(self.pomdp, arrivals, self._discount)
        return self._keepers[situation]

    def start(self, rng: np.random.Generator) -> GraphActor:
        return GraphActor(self._keeper(self._drawn[rng.integers(len(self._drawn))]), self._world)

    def evaluation(self, world: Model, exprs: Sequence[Expr], budget: Budget, seed: int) -> Evaluation:
        with contextlib.suppress(LimitError):
            if found := self._exactly(reachable_pomdp(world, exprs), budget.share(_EXACT_SHARE)):
                return found
        return evaluate_actor(self.start, world, exprs, self._discount, budget, seed, is_sure=False)

    def _exactly(self, real: FlatPomdp, budget: Budget) -> Evaluation | None:
        if not real.is_numbered_like(self.pomdp):
            return None
        found = []
        for situation in self._drawn:
            if (one := evaluate_exactly(self._keeper(situation), real, self._discount, budget)) is None:
                return None
            found.append(one)
        by_step, means = np.mean([one.by_step for one in found], 0), np.mean([one.means for one in found], 0)
        return Evaluation(by_step, means, None, any(one.is_extrapolated for one in found))
