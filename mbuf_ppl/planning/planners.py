"""What every planner offers, and which one suits a problem."""

import contextlib
import math
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from ..inference.process import Process, flatten
from ..model import LimitError, Model, Variable
from ..model.expressions import Expr, Flip, Ref
from ..utility.binding import Specs, bind, bind_expression, utility_name, with_quantities
from .discounts import Discount
from .dynamics import Dynamics, dynamics_of
from .exact import ExactPlanner
from .solver import Solver

EXACT_NODES = 2**21
# Two values are a tie if they differ by at most this share of the spread of one step's utility.
EXACT_TIE, BOUNDED_TIE = 1e-9, 1e-6


class Planner(Protocol):
    """`kinds` numbers the actions; two of one kind have the same future, so their difference is known exactly."""

    exact: bool
    finest: float
    kinds: np.ndarray

    def improve(
        self, belief: np.ndarray, precision: float, deadline: float = ..., work: float = ..., kind: int = ...
    ) -> bool: ...

    def bounds(self, belief: np.ndarray) -> tuple[float, float]: ...

    def action_bounds(self, belief: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


def planner_for(
    dynamics: Dynamics, discount: Discount, deadline: float = math.inf, most_nodes: int = EXACT_NODES
) -> Planner:
    """The exact planner if the discount ends and the first decision fits in `most_nodes`; otherwise the solver."""
    if discount.weights is not None:
        with contextlib.suppress(LimitError):
            planner = ExactPlanner(dynamics, discount.weights, most_nodes)
            planner.deadline = deadline
            planner.action_bounds(dynamics.process.initial)
            planner.deadline = math.inf
            return planner
    return Solver(dynamics, discount)


@cache
def warm_up(exact: bool) -> None:
    """Load or compile a planner's kernels on a toy problem, so that this does not count against a time budget."""
    coin = Model((), (), (Variable("o"),), {"o": Flip(0.5)})
    process = flatten(coin, [Ref("o")])[0]
    planner = planner_for(
        dynamics_of(process, process.rewards[0]), Discount.horizon(2) if exact else Discount.halving()
    )
    planner.improve(process.initial, 1.0)
    if isinstance(planner, Solver):
        planner.tidy(thoroughly=True)


def tie_tolerance(planner: Planner, scale: float) -> float:
    return max((EXACT_TIE if planner.exact else BOUNDED_TIE) * scale, 10 * planner.finest)


@dataclass(frozen=True, eq=False)
class Goal:
    """A model's process with one utility (payoff 0) and the tamper condition (payoff 1, if the model has one).

    `sign` is -1 for a cost: planners maximise `rewards`, and results are multiplied by it again.
    """

    process: Process
    sign: int

    @property
    def rewards(self) -> np.ndarray:
        return self.sign * self.process.rewards[0]

    @property
    def tampering(self) -> np.ndarray | None:
        return self.process.rewards[1] if len(self.process.payoffs) > 1 else None

    def in_own_units(self, lower: float, upper: float) -> tuple[float, float]:
        return (lower, upper) if self.sign > 0 else (0.0 - upper, 0.0 - lower)


def bound_expressions(model: Model, utility: str | None, specs: Specs | None) -> list[Expr]:
    tamper = [] if model.tamper is None else [bind_expression(model, model.tamper, specs).expression]
    return [bind(model, utility, specs=specs).expression, *tamper]


def goal_of(model: Model, utility: str | None, specs: Specs | None = None) -> Goal:
    model = with_quantities(model, [utility], specs)
    process = flatten(model, bound_expressions(model, utility, specs))[0].trimmed()
    return Goal(process, -1 if utility_name(model, utility) in model.costs else 1)
