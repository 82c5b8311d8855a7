"""Evaluating by episodes in the model, where there is no Markov chain to be had."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...budget import CALL, Budget
from ...inference.environment import Actor, rollouts
from ...inference.simulation import Trajectory, realised
from ...model import Model
from ...model.expressions import Const, Expr, references
from ..discounts import Discount
from ..policies import GraphActor
from .results import EXACT_TAIL, SAMPLED_TAIL, Evaluation, sampled, step_shares

_MOST_EPISODES = 1000
# The work of a step in Python, besides that for each variable. Setting up an episode takes as long as so many steps.
_STEP_WORK, _SETTING_UP_STEPS = 30 * CALL, 5

# It begins an episode, with a source of chance.
Start = Callable[[np.random.Generator], Actor]


def episode(start: Start, world: Model, steps: int, seed: Sequence[int]) -> tuple[Trajectory, np.ndarray]:
    """The run, and what the agent expected of each step, or NaN if it does not say."""
    actor = start(np.random.default_rng([*seed, 1]))
    run = rollouts(world, [actor], steps, np.random.default_rng([*seed, 0]))
    return run, np.array(actor.expected) if isinstance(actor, GraphActor) else np.full(len(run.history), math.nan)


def _is_without_chance(world: Model, exprs: Sequence[Expr]) -> bool:
    """A state that is never looked back at may start as it likes."""
    readers = [*world.rules.values(), *exprs, world.ends or Const(False)]
    earlier = {ref.name for expr in readers for ref in references(expr) if ref.lag}
    earlier |= {ref.name for rule in world.reset.values() for ref in references(rule)}
    starts = [factor for name, factor in world.initial_factors.items() if name in earlier]
    factors = [*world.factors.values(), *world.reset_factors.values()]
    return all(factor.branching == 1 for factor in factors) and not any(np.ptp(f.values) for f in starts)


def evaluate_actor(
    start: Start, world: Model, exprs: Sequence[Expr], discount: Discount, budget: Budget, seed: int, is_sure: bool
) -> Evaluation:
    """For a world that cannot be flattened, or a user's policy, which is no graph: by episodes in the model.

    One episode is all there is if the actor `is_sure` and the world has no chance in it.
    """
    is_exact = is_sure and _is_without_chance(world, exprs)
    shares = step_shares(discount, EXACT_TAIL if is_exact else SAMPLED_TAIL)

    def batch(before: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        total, means = np.zeros((len(exprs) + 1, len(shares))), []
        for number in range(before, before + count):
            run, expected = episode(start, world, len(shares), [seed, number])
            budget.spend((len(run.history) + _SETTING_UP_STEPS) * (_STEP_WORK + CALL * len(world.variables)))
            by_step = np.array([*(realised(world, expr, run) for expr in exprs), expected])
            by_step = np.pad(by_step, ((0, 0), (0, len(shares) - len(run.history))))
            total += by_step
            means.append(by_step @ shares)
        return total, np.array(means)

    if not is_exact:
        return sampled(batch, _MOST_EPISODES, budget)
    by_step, means = batch(0, 1)
    return Evaluation(by_step, means[0], None, discount.weights is None)
