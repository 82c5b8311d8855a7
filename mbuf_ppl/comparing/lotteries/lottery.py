"""What a lottery is, and the flat POMDP in which it ranks what it draws from."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...agents.motives import UTILITY
from ...budget import Budget
from ...inference.environment import Actor
from ...inference.flattening import reachable_pomdp
from ...inference.pomdp import FlatPomdp
from ...model import LimitError, Model
from ...model.expressions import Const, Expr
from ...planning.evaluating.results import Evaluation

# The first payoffs of a lottery's POMDP.
SEEN, TAMPERING = range(2)
# With more transitions than this, or more multiplications in all, ranking takes over some seconds.
_MOST_EDGES, MOST_WORK = 2**21, 2**32
# A design's sample run has this many steps, which may be more than its horizon.
REPLAYED_STEPS = 30


class Lottery(Protocol):
    """An agent that draws its whole policy once, by its own `pomdp`. It takes only the actions marked in `used`.

    Unless it `is_exact`, what it draws from is itself a sample.
    """

    pomdp: FlatPomdp
    used: np.ndarray
    is_exact: bool
    description: str

    def start(self, rng: np.random.Generator) -> Actor: ...

    def evaluation(self, world: Model, exprs: Sequence[Expr], budget: Budget, seed: int) -> Evaluation: ...


def own_pomdp(world: Model, further: list[Expr]) -> FlatPomdp:
    try:
        return reachable_pomdp(world, [world.utilities[UTILITY], world.tamper or Const(False), *further], _MOST_EDGES)
    except LimitError as error:
        raise LimitError("it must list the world's states to rank what it draws from, and they are too many") from error


def sign_of(world: Model) -> int:
    """What turns the world's one utility into something to maximise."""
    return -1 if world.costs else 1


def first_states(pomdp: FlatPomdp, lead: int) -> np.ndarray:
    """The chance of each state before step 1, which is after the reset if that takes a step."""
    return pomdp.initial @ pomdp.moves[: pomdp.size] if lead else pomdp.initial
