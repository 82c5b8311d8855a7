"""What every planner offers, and which one suits a problem."""

import contextlib
import math
import time
from functools import cache
from typing import Any, Protocol

import numpy as np

from ...inference.flattening import flatten
from ...model import LimitError, Model, Variable, limits
from ...model.expressions import Flip, Ref
from ..discounts import Discount
from ..reduction import Reduction, reduction_of
from .ao_star import AoStar
from .following import Followable
from .point_based.solver import PointBasedSolver

EXACT_NODES = 2**21
# A large POMDP is as a rule planned exactly only up to this horizon.
_EXACT_STEPS = 12
# Two values are a tie if they differ by at most this share of the utility's scale.
EXACT_TIE, BOUNDED_TIE = 1e-9, 1e-6


class Planner(Protocol):
    """`kinds` numbers the actions; two of one kind have the same future, so their difference is known exactly."""

    kinds: np.ndarray

    @property
    def exact(self) -> bool: ...

    @property
    def finest(self) -> float: ...

    def improve(
        self, belief: np.ndarray, precision: float, deadline: float = ..., work: float = ..., kind: int = ...
    ) -> bool: ...

    def bounds(self, belief: np.ndarray) -> tuple[float, float]: ...

    def action_bounds(self, belief: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class PolicyPlanner(Planner, Followable, Protocol):
    """One whose policy can be followed."""


class _Later:
    """A planner's values for the rest of an episode. Its `improve` and `action_bounds` must take a `step`."""

    def __init__(self, planner: Any, step: int, unit: float) -> None:
        self._planner, self._step, self._unit = planner, step, unit
        self.kinds, self.exact, self.finest = planner.kinds, planner.exact, planner.finest

    def improve(
        self, belief: np.ndarray, precision: float, deadline: float = math.inf, work: float = math.inf, kind: int = -1
    ) -> bool:
        return self._planner.improve(belief, precision * self._unit, deadline, work, kind, step=self._step)

    def bounds(self, belief: np.ndarray) -> tuple[float, float]:
        lower, upper = self.action_bounds(belief)
        return float(lower.max()), float(upper.max())

    def action_bounds(self, belief: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._planner.action_bounds(belief, step=self._step)
        return lower / self._unit, upper / self._unit


def from_step(planner: Planner, step: int, discount: Discount | None = None) -> Planner:
    """The planner for the weights from `step` on.

    Given the `discount`, its values are discounted to that step, so that a late decision is not taken for a tie.
    """
    weights = discount.weights if discount and discount.weights else ()
    unit = max(weights[step:], default=0) / max(weights, default=1)
    return _Later(planner, step, unit or 1.0) if step else planner


def edges_for(discount: Discount, exactly: bool) -> int:
    """The most edges of a POMDP that is worth making. The solver holds a copy of them for each step of a horizon."""
    steps = len(discount.weights or ())
    return limits.TRANSITIONS // (1 if exactly and steps <= _EXACT_STEPS else max(steps, 1))


def planner_for(
    reduction: Reduction, discount: Discount, deadline: float = math.inf, most_nodes: int = EXACT_NODES
) -> PolicyPlanner:
    """The exact planner if the discount ends and the first decision fits in `most_nodes`; otherwise the solver."""
    if discount.weights is not None:
        with contextlib.suppress(LimitError):
            planner = AoStar(reduction, discount.weights, most_nodes)
            planner.deadline = deadline
            planner.action_bounds(reduction.pomdp.initial)
            planner.deadline = math.inf
            return planner
    return PointBasedSolver(reduction, discount)


@cache
def warm_up(exact: bool) -> None:
    """Load or compile a planner's kernels on a toy problem, so that this does not count against a time budget."""
    coin = Model((), (), (Variable("o"),), {"o": Flip(0.5)})
    pomdp = flatten(coin, [Ref("o")])[0]
    planner = planner_for(reduction_of(pomdp, pomdp.rewards[0]), Discount.horizon(2) if exact else Discount.halving())
    planner.improve(pomdp.initial, 1.0)
    if isinstance(planner, PointBasedSolver):
        planner.raise_the_floor(pomdp.initial, time.time() + 1e-3)
        planner.thin_plans()
        planner.thin_points()


def tie_tolerance(planner: Planner, scale: float) -> float:
    return max((EXACT_TIE if planner.exact else BOUNDED_TIE) * scale, 2 * planner.finest)


def leads(planner: Planner, belief: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Lower bounds [i, j] on how much better `actions[i]` is than `actions[j]`."""
    lower, upper = (bound[actions] for bound in planner.action_bounds(belief))
    kinds = planner.kinds[actions]
    return lower[:, None] - np.where(kinds[:, None] == kinds, lower, upper)
