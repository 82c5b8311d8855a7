"""Proving that an agent which only watches and guesses always loses by tampering.

Say that it guesses tomorrow's weather, and covers the window today. Some run of later days leaves the guess so close
that today's view would have swung it, and on that run it does worse. On no run does it do better, since a covered
window is a garbling of an open one. So its loss is at least the sum over any runs that one cares to look at, and no
value of the whole future is needed, which is what bounds are slow to give.

This needs the certificate, and honest actions that all move the world alike.
"""

import numpy as np

from ...budget import CALL, Budget
from ..discounts import Discount
from ..reduction import Reduction
from ..solving.regions import MOST_STATES, least_over_beliefs

# A few short runs settle most regions, and only the rest are tried with many.
_RUNS = (64, 4096)
# What a try costs before its multiplications.
_LOSS_WORK = 30 * CALL


def _later_guesses(sights: np.ndarray, rewards: np.ndarray, discount: Discount) -> np.ndarray:
    """As [state, run, guess]: what a guess earns after each run of observations, the shortest runs first."""
    layer, found, ahead = rewards.T[:, None, :], list[np.ndarray](), 1
    last = len(discount.weights) if discount.weights else _RUNS[-1]
    while ahead < last and (not found or sum(part.shape[1] for part in found) + layer.shape[1] <= _RUNS[-1]):
        found.append(discount.weight(ahead) * layer)
        layer, ahead = np.concatenate(np.tensordot(sights, layer, 1), axis=1), ahead + 1
    return np.concatenate(found, axis=1)


def _loss(corners: np.ndarray, open_: np.ndarray, covered: np.ndarray, guesses: np.ndarray) -> float:
    """A lower bound over the hull of `corners`. On each run, fixed guesses are linear and the best ones convex."""
    seeing, blind = (np.tensordot(corners @ sights, guesses, 1) for sights in (open_, covered))
    at_centre = seeing.mean(1, keepdims=True).argmax(-1)[..., None]
    gains = np.take_along_axis(seeing, at_centre, -1)[..., 0].sum(0) - blind.max(-1).sum(0)
    return float(np.maximum(gains.min(0), 0).sum())


def guessers_margin(
    reduction: Reduction, honest: np.ndarray, discount: Discount, needed: float, budget: Budget
) -> float | None:
    """A bound above `needed` on what tampering loses wherever honest actions lead; None if that is not proven.

    `reduction` must be of a world whose certificate holds and whose box has no memory.
    """
    pomdp, kinds = reduction.pomdp, reduction.kind_of
    too_large = max(pomdp.size, reduction.merged.kinds * reduction.merged.width) > MOST_STATES
    if too_large or honest.all() or len(set(kinds[honest].tolist())) > 1 or discount.total == discount.weight(0):
        return None
    steps = [np.array(of_kind) for of_kind in reduction.step_matrices()]
    open_ = steps[kinds[honest][0]]
    guesses = _later_guesses(open_, np.unique(reduction.rewards[honest], axis=0), discount)
    covers = [steps[kind] for kind in set(kinds[~honest].tolist())]

    def margin(corners: list[np.ndarray]) -> float:
        for runs in _RUNS:
            least = min(_loss(np.array(corners), open_, covered, guesses[:, :runs]) for covered in covers)
            budget.spend(len(covers) * (_LOSS_WORK + len(corners) * len(open_) * guesses[:, :runs].size))
            if least > needed:
                break
        return least

    return least_over_beliefs(pomdp, list(open_), pomdp.reachable(honest), margin, needed, discount, budget)
