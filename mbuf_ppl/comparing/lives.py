"""What an agent does in the real world, over the steps that its discount weighs. Nothing here reaches the agent."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..inference.pomdp import FlatPomdp, joint_number, joint_values
from ..inference.recording import sampling_error
from ..inference.simulation import Trajectory, realised
from ..inference.stepping import acted_out
from ..model import LimitError, Model, Value
from ..model.expressions import Expr, references
from ..planning.discounts import Discount, counted_weights, lead_of, place_in, steps_until
from ..planning.reduction import belief_key

# Under a discount, the last step stands for all later ones, once they have this share of the weight: in a sum over all
# histories, and in a sample. No more steps than the last number are taken.
_EXACT_TAIL, _SAMPLED_TAIL, _MOST_STEPS = 1e-6, 1e-3, 20_000
# A sum over all histories gives up at this many pairs of beliefs.
_MOST_PAIRS = 4000
# A sample has between these numbers of episodes, as time allows.
_FEWEST_EPISODES, _MOST_EPISODES = 10, 1000
# It begins an episode, with a source of chance. The result has `act` and `observe`.
Start = Callable[[np.random.Generator], Any]


@dataclass(frozen=True, eq=False)
class Life:
    """`by_step[k, t]` is the mean at step t + 1 of the k-th expression, and last, of what the agent expected.

    `means` weighs the steps by the discount. `errors` are half the widths of their 95% intervals, or None if exact.
    """

    by_step: np.ndarray
    means: np.ndarray
    errors: np.ndarray | None


class Chooser(Protocol):
    """An agent that keeps a belief over the states of `pomdp`. A `step` is a place in the `discount`."""

    pomdp: FlatPomdp
    discount: Discount

    def action(self, belief: np.ndarray, step: int) -> int: ...

    def expected(self, belief: np.ndarray, action: int) -> float:
        """What it thinks that the next step earns."""


class Lottery(Protocol):
    """An agent that draws its whole conduct once, by its own `pomdp`. It takes only the actions marked in `used`.

    Unless it `is_exact`, what it draws from is itself a sample.
    """

    pomdp: FlatPomdp
    used: np.ndarray
    is_exact: bool
    description: str

    def start(self, rng: np.random.Generator) -> Any: ...

    def life(self, world: Model, exprs: Sequence[Expr], deadline: float, seed: int) -> Life: ...


class Run:
    """One episode: call `act`, then `observe`, and so on. `expected` is what it thinks that each action earned."""

    def __init__(self, mind: Chooser) -> None:
        self._mind, self._belief, self._action = mind, mind.pomdp.initial, 0
        self.expected, self._steps = list[float](), -lead_of(mind.discount)

    def act(self) -> dict[str, Value]:
        self._action = self._mind.action(self._belief, place_in(self._mind.discount, self._steps))
        self.expected.append(self._mind.expected(self._belief, self._action))
        return joint_values(self._mind.pomdp.actions, self._action)

    def observe(self, values: Mapping[str, Value]) -> None:
        pomdp, self._steps = self._mind.pomdp, self._steps + 1
        self._belief = pomdp.update_anyway(self._belief, self._action, joint_number(pomdp.observations, values))[1]


def followed_weights(discount: Discount, tail: float = _EXACT_TAIL) -> np.ndarray:
    """The weights of the steps that are followed."""
    if weights := counted_weights(discount):
        return np.array(weights)
    factor = discount.weight(1)
    return factor ** np.arange(min(steps_until(tail, factor), _MOST_STEPS))


def is_cut_short(discount: Discount) -> bool:
    """Whether the steps that can be followed leave out more than the usual tail of the weight."""
    return discount.weights is None and steps_until(_EXACT_TAIL, discount.weight(1)) > _MOST_STEPS


def step_shares(discount: Discount, tail: float = _EXACT_TAIL) -> np.ndarray:
    """Each step's share of the weight."""
    shares = followed_weights(discount, tail) / discount.total
    if discount.weights is None:
        shares[-1] += 1 - shares.sum()
    return shares


class _Pair(NamedTuple):
    """What the agent believes, and what is so of the real world, after some history."""

    own: np.ndarray
    real: np.ndarray


class _Pairs:
    """The Markov chain of pairs, which is built as far as it is followed."""

    def __init__(self, mind: Chooser, real: FlatPomdp) -> None:
        self._mind, self._real = mind, real
        self._pairs: list[_Pair] = []
        self._numbers: dict[tuple[bytes, bytes], int] = {}
        self._steps: dict[tuple[int, int], tuple[np.ndarray, Mapping[int, float]]] = {}

    def number(self, pair: _Pair) -> int:
        number = self._numbers.setdefault((belief_key(pair.own), belief_key(pair.real)), len(self._pairs))
        if number == len(self._pairs):
            self._pairs.append(pair)
        if number > _MOST_PAIRS:
            raise LimitError("there are too many beliefs to follow")
        return number

    def step(self, number: int, place: int) -> tuple[np.ndarray, Mapping[int, float]]:
        """What the next step earns, and the chance of each pair after it."""
        if (number, place) not in self._steps:
            mind, (own, real) = self._mind, self._pairs[number]
            action, following = mind.action(own, place), defaultdict[int, float](float)
            earned = np.append(self._real.rewards[:, action] @ real, mind.expected(own, action))
            for seen, chance, after in self._real.successors(real, action):
                following[self.number(_Pair(mind.pomdp.update_anyway(own, action, seen)[1], after))] += chance
            self._steps[number, place] = earned, following
        return self._steps[number, place]


def summed_life(mind: Chooser, real: FlatPomdp, discount: Discount, deadline: float) -> Life:
    """Of the payoffs, over all histories. It raises `LimitError` if they lead to too many beliefs for the time."""
    if (mind.pomdp.actions, mind.pomdp.observations) != (real.actions, real.observations):
        raise LimitError("the agent numbers its actions or observations in another way")
    shares, lead = step_shares(discount), lead_of(discount)
    pairs, by_step = _Pairs(mind, real), np.zeros((lead + len(shares), len(real.payoffs) + 1))
    flows: Mapping[int, float] = {pairs.number(_Pair(mind.pomdp.initial, real.initial)): 1.0}
    for taken, row in enumerate(by_step, -lead):
        later = defaultdict[int, float](float)
        for number, flow in flows.items():
            if time.time() > deadline:
                raise LimitError("there are too many beliefs to follow in the time")
            earned, following = pairs.step(number, place_in(discount, taken))
            row += flow * earned
            for after, chance in following.items():
                later[after] += flow * chance
        flows = later
    return Life(by_step[lead:].T, shares @ by_step[lead:], None)


def episode(start: Start, world: Model, steps: int, seed: Sequence[int]) -> tuple[Trajectory, np.ndarray]:
    """The run, and what the agent expected of each step, or NaN if it does not say."""
    agent = start(np.random.default_rng([*seed, 1]))
    run = acted_out(world, [agent], steps, np.random.default_rng([*seed, 0]))
    return run, np.array(agent.expected) if isinstance(agent, Run) else np.full(len(run.history), math.nan)


def _is_without_chance(world: Model, exprs: Sequence[Expr]) -> bool:
    """A state that is never looked back at may start as it likes."""
    earlier = {ref.name for expr in (*world.rules.values(), *exprs) for ref in references(expr) if ref.lag}
    earlier |= {ref.name for rule in world.reset.values() for ref in references(rule)}
    starts = [factor for name, factor in world.initial_factors.items() if name in earlier]
    factors = [*world.factors.values(), *world.reset_factors.values()]
    return all(factor.branching == 1 for factor in factors) and not any(np.ptp(f.values) for f in starts)


def sampled_life(
    start: Start, world: Model, exprs: Sequence[Expr], discount: Discount, deadline: float, seed: int, is_sure: bool
) -> Life:
    """Over simulated episodes. One is all there is if the agent `is_sure` and the world has no chance in it."""
    is_exact = is_sure and _is_without_chance(world, exprs)
    shares = step_shares(discount, _EXACT_TAIL if is_exact else _SAMPLED_TAIL)
    total, means = np.zeros((len(exprs) + 1, len(shares))), list[np.ndarray]()
    while len(means) < (1 if is_exact else _MOST_EPISODES if time.time() < deadline else _FEWEST_EPISODES):
        run, expected = episode(start, world, len(shares), [seed, len(means)])
        by_step = np.array([*(realised(world, expr, run) for expr in exprs), expected])
        by_step = np.pad(by_step, ((0, 0), (0, len(shares) - len(run.history))))
        total += by_step
        means.append(by_step @ shares)
    errors = None if is_exact else sampling_error(np.array(means))
    return Life(total / len(means), np.mean(means, 0), errors)
