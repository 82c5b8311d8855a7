"""What is asked of the factored solver, with each term of the reward as a table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....inference.episodes import continuing
from ....inference.memory import with_memory
from ....model import LimitError, Model, limits
from ....model.evaluation import expectation, summands
from ....model.expressions import Expr, Ref, references
from ....model.factors import every_input
from ...discounts import Discount

# The relative error of one step's sums.
_ROUNDING = 1e-14


class Term(NamedTuple):
    """The mean of an expression, with an axis for each variable that it reads."""

    axes: tuple[Ref, ...]
    table: np.ndarray

    @property
    def negated(self) -> "Term":
        return Term(self.axes, -self.table)

    def on(self, axes: Sequence[Ref]) -> np.ndarray:
        """The table, shaped to broadcast over `axes`, which include its own."""
        order = sorted(range(len(self.axes)), key=lambda place: axes.index(self.axes[place]))
        sizes = dict(zip(self.axes, self.table.shape, strict=True))
        return self.table.transpose(order).reshape([sizes.get(axis, 1) for axis in axes])


def term_of(model: Model, expr: Expr, scale: float = 1.0) -> Term:
    refs = references(expr)
    domains = [model.variables[ref.name] for ref in refs]
    rows = math.prod(domain.size for domain in domains)
    limits.require(rows, limits.TABLE_ENTRIES, "joint values that one term of the utility reads")
    return Term(refs, scale * expectation(expr, every_input(refs, domains), rows).reshape([d.size for d in domains]))


@dataclass(frozen=True, eq=False)
class FactoredPomdp:
    """Maximise the discounted sum of the `terms`, among the policies under which `avoided` is sure to stay zero.

    The rules and the terms look back only at states, and only one step. If it `is_timed`, `avoided` need stay zero only
    up to the horizon, and only an upper bound can be had.
    """

    model: Model
    terms: tuple[Term, ...]
    discount: Discount
    avoided: Term | None = None
    is_timed: bool = False

    @cached_property
    def choices(self) -> int:
        return math.prod(action.size for action in self.model.actions)

    @property
    def worst_step(self) -> float:
        return math.fsum(term.table.min() for term in self.terms)

    @property
    def best_step(self) -> float:
        return math.fsum(term.table.max() for term in self.terms)

    @property
    def scale(self) -> float:
        return (self.best_step - self.worst_step) or abs(self.best_step) or 1.0

    @property
    def finest(self) -> float:
        """Rounding can hide a difference in value up to this."""
        size = math.fsum(abs(term.table).max() for term in self.terms)
        steps = len(self.discount.weights) if self.discount.weights else self.discount.total
        return _ROUNDING * size * self.discount.total * steps


def for_the_factors(model: Model) -> Model:
    """With its end built into its goals, which must be bound."""
    if model.reset:
        raise LimitError(
            "the world is too large to flatten, and bounds from its factors do not cover what a reset shows"
        )
    return continuing(model)


def problem_of(
    model: Model, reward: Expr, sign: int, discount: Discount, conditions: Sequence[Expr] = ()
) -> tuple[FactoredPomdp, list[Term]]:
    """The problem of earning `sign` times a reward, and some conditions as terms of its model."""
    model, (reward, *conditions) = with_memory(model, [reward, *conditions], reach=1)
    problem = FactoredPomdp(
        model, tuple(term_of(model, term, sign * scale) for scale, term in summands(reward)), discount
    )
    limits.require(problem.choices, limits.JOINT_ACTIONS, "joint actions")
    return problem, [term_of(model, condition) for condition in conditions]
