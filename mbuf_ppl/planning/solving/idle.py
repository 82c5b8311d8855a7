"""Worlds in which no action changes what is to be expected of later steps, and no observation changes what is best.

An agent that guesses a coin which no sensor shows, or shows too faintly to swing the guess, is in such a world. There
may be infinitely many beliefs, but they span a space of at most as many dimensions as there are states, and the first
fact is linear, so it is checked on a basis. The second is checked on regions. Every value is then exact, under any
discount.
"""

from collections.abc import Iterable

import numpy as np

from ...budget import Budget
from ..discounts import Discount
from ..policies import OpenLoop, PolicyGraph
from ..reduction import Reduction
from .interface import Solver
from .regions import least_over_beliefs

_MOST_STATES = 256
_SECONDS = 0.5
# Below this, relative to one, a number is taken for rounding.
_NOTHING = 1e-12


def _closure(start: np.ndarray, matrices: Iterable[np.ndarray]) -> np.ndarray:
    """Orthonormal rows that span `start` and all that the matrices make of it."""
    basis, waiting, matrices = np.zeros((0, len(start))), [start], list(matrices)
    for vector in waiting:
        rest = vector - basis.T @ (basis @ vector)
        rest -= basis.T @ (basis @ rest)
        if np.linalg.norm(rest) > _NOTHING * np.linalg.norm(vector):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            waiting += [basis[-1] @ matrix for matrix in matrices]
    return basis


class IdleSolver(Solver):
    """`later` [state] is the value of all the steps after the next, whatever is done in that one."""

    def __init__(self, reduction: Reduction, weight: float, later: np.ndarray, best: np.ndarray) -> None:
        self._rewards, self.kinds = weight * reduction.rewards, reduction.kind_of
        self._later, self.best = later, best

    def action_bounds(self, belief: np.ndarray, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        assert not step
        values = self._rewards @ belief + self._later @ belief
        return values, values

    def policy(self, belief: np.ndarray) -> PolicyGraph:
        return OpenLoop([int(self.best.argmax())])


def idle_solver(reduction: Reduction, discount: Discount, scale: float, budget: Budget) -> IdleSolver | None:
    """A solver for such a world, with the actions that are best at every belief; None for any other world."""
    pomdp, rewards = reduction.pomdp, reduction.rewards
    if pomdp.size > _MOST_STATES or reduction.merged.kinds * reduction.merged.width > _MOST_STATES:
        return None
    steps = reduction.step_matrices()
    beliefs = _closure(pomdp.initial, (matrix for of_kind in steps for matrix in of_kind))
    first = int((rewards @ pomdp.initial).argmax())
    moves = np.array([sum(of_kind) for of_kind in steps])
    own = moves[reduction.kind_of[first]]
    futures = _closure(rewards[first], [own.T]) if rewards[first].any() else np.zeros((1, pomdp.size))
    if abs(beliefs @ (moves - own) @ futures.T).max() > _NOTHING:
        return None

    def lead(corners: list[np.ndarray]) -> float:
        return float(((rewards[first] - rewards) @ np.transpose(corners)).min())

    best = abs((rewards[first] - rewards) @ beliefs.T).max(1) <= _NOTHING * scale
    if not best.all():
        matrices, for_ever = [matrix for of_kind in steps for matrix in of_kind], Discount.halving()
        brief = budget.lasting(_SECONDS)
        if least_over_beliefs(pomdp, matrices, pomdp.reachable(), lead, -_NOTHING * scale, for_ever, brief) is None:
            return None
    if discount.weights is None:
        factor = discount.weight(1)
        later = np.linalg.solve(np.eye(pomdp.size) - factor * own, rewards[first]) - rewards[first]
    else:
        later = np.zeros(pomdp.size)
        for weight in discount.weights[:0:-1]:
            later = own @ (weight * rewards[first] + later)
    return IdleSolver(reduction, discount.weight(0), later, best)
