"""A world as one Markov chain for each action, which is all that a lottery needs to rank what it draws from."""

from typing import Any

import numpy as np

from ...inference.flattening import reachable_pomdp
from ...inference.pomdp import FlatPomdp
from ...model import LimitError, Model
from ...model.expressions import Const, Expr
from ..aims import UTILITY

# The first payoffs of a lottery's POMDP.
SEEN, TAMPERING = range(2)
# With more transitions than this, or more multiplications in all, ranking takes over some seconds.
_MOST_EDGES, MOST_WORK = 2**21, 2**32


def own_pomdp(world: Model, further: list[Expr]) -> FlatPomdp:
    try:
        return reachable_pomdp(world, [world.utilities[UTILITY], world.tamper or Const(False), *further], _MOST_EDGES)
    except LimitError as error:
        raise LimitError("it must list the world's states to rank what it draws from, and they are too many") from error


def sign_of(world: Model) -> int:
    """What turns the world's one utility into something to maximise."""
    return -1 if world.costs else 1


def moves_of(pomdp: FlatPomdp) -> Any:
    """The sparse matrix [action * states + from, to] of the chances of moving."""
    from scipy.sparse import csr_array

    rows = pomdp.chosen * pomdp.size + pomdp.sources
    return csr_array((pomdp.probabilities, (rows, pomdp.targets)), (pomdp.choices * pomdp.size, pomdp.size))


def first_states(pomdp: FlatPomdp, lead: int) -> np.ndarray:
    """The chance of each state before step 1, which is after the reset if that takes a step."""
    return pomdp.initial @ moves_of(pomdp)[: pomdp.size] if lead else pomdp.initial
