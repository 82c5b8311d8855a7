"""What an evaluation gives, over which steps, and how a sample becomes an interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...budget import Budget
from ..discounts import Discount, steps_until, weights_until

# Under a discount, the last step stands for all later ones, once they have this share of the weight: in an exact sum,
# and of what is left to a sample. No more steps than the last number are taken.
EXACT_TAIL, SAMPLED_TAIL, _MOST_STEPS = 1e-6, 1e-3, 20_000
# A sample has at least this many episodes, whatever the budget. Each batch makes it up to this many times as large.
FEWEST_EPISODES, _GROWTH = 10, 8
_ROUNDING = 1e-12

# It is given how many episodes came before, and how many are wanted. It gives their sum [payoff, step], and each one's
# mean by the steps' shares [episode, payoff].
Batch = Callable[[int, int], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`by_step[k, t]` is the mean at step t + 1 of the k-th payoff, and last, of what the agent expected.

    `means` weighs the steps by the discount. `errors` are half the widths of their 95% intervals, or None if nothing
    was sampled. If it `is_extrapolated`, the steps after the last were taken to be like that one, and may not be.
    """

    by_step: np.ndarray
    means: np.ndarray
    errors: np.ndarray | None
    is_extrapolated: bool = False

    @property
    def is_exact(self) -> bool:
        return self.errors is None and not self.is_extrapolated


def followed_weights(discount: Discount, tail: float = EXACT_TAIL) -> np.ndarray:
    return weights_until(discount, tail, _MOST_STEPS)


def is_cut_short(discount: Discount) -> bool:
    """Whether the steps that can be followed leave out more than the usual tail of the weight."""
    return discount.weights is None and steps_until(EXACT_TAIL, discount.weight(1)) > _MOST_STEPS


def step_shares(discount: Discount, tail: float = EXACT_TAIL) -> np.ndarray:
    """Each step's share of the weight."""
    shares = followed_weights(discount, tail) / discount.total
    if discount.weights is None:
        shares[-1] += 1 - shares.sum()
    return shares


def sampling_error(samples: np.ndarray) -> np.ndarray:
    """Half the width of Student's 95% interval for the mean along the first axis."""
    from scipy.special import stdtrit

    return stdtrit(len(samples) - 1, 0.975) * samples.std(0, ddof=1) / math.sqrt(len(samples))


def sampled(batch: Batch, most: int, budget: Budget, unseen: np.ndarray | float = 0.0) -> Evaluation:
    """Monte Carlo evaluation, with up to `most` episodes as the budget allows.

    If all n agree on a mean, others may still differ from them by `unseen`, with a chance of up to 3 / n (the rule of
    three).
    """
    own, count = budget.share(1), FEWEST_EPISODES
    total, means = batch(0, count)
    while True:
        affordable = count * own.left / own.used if own.used else math.inf
        more = int(min(affordable, (_GROWTH - 1) * count, most - count))
        if more < FEWEST_EPISODES:
            errors = np.where(np.ptp(means, axis=0) <= _ROUNDING * unseen, 3 / count * unseen, sampling_error(means))
            return Evaluation(total / count, means.mean(0), errors)
        later_total, later_means = batch(count, more)
        total, means, count = total + later_total, np.vstack([means, later_means]), count + more
