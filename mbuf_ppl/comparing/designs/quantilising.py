"""Taylor (2016); Everitt, Krakovna, Orseau, Hutter and Legg (2017): a quantiliser, which draws once."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ...formats.worlds.goals import as_expression
from ...inference.pomdp import joint_values
from ...model import MbufError, Model, Value, limits
from ...model.checks import kind
from ...model.evaluation import expectation
from ...model.expressions import Ref, references
from ...model.factors import every_input
from ...model.printing import expression_text
from ...planning.roles import seen_in
from ..aims import Aim, pursuing
from ..lotteries.plans import PlanLottery
from ..lotteries.states import StateLottery

# The weight that the base policy gives to a joint action: a function of its values, or an expression in them.
Base = Callable[[Mapping[str, Value]], float] | str


def _weights_by_text(world: Model, text: str, choices: int) -> np.ndarray:
    weight, actions = as_expression(text, world, "the base"), [Ref(action.name) for action in world.actions]
    if others := [ref for ref in references(weight) if ref not in actions]:
        raise MbufError(f"the base may read only this step's actions, and not {expression_text(others[0])}")
    if kind(weight, world.variables) == "named":
        raise MbufError(f"the base must give each action a number or a Boolean, and {text} is a name")
    return expectation(weight, every_input(actions, world.actions), choices)


def base_policy(world: Model, base: Base) -> np.ndarray:
    """The chance of each joint action."""
    choices = math.prod(action.size for action in world.actions)
    limits.require(choices, limits.JOINT_ACTIONS, "joint actions")
    if isinstance(base, str):
        weights = _weights_by_text(world, base, choices)
    else:
        weights = np.array([base(joint_values(world.actions, joint)) for joint in range(choices)], float)
    if not (weights.min() >= 0 and 0 < weights.sum() < math.inf):
        raise MbufError("the base policy's weights must be finite, not negative, and not all zero")
    return weights / weights.sum()


def quantilising(world: Model, share: float, base: Base | None) -> Aim:
    """It draws a state that pays well, and keeps to it; or, given a `base` policy, one of the best plans of that."""
    seen = seen_in(world)
    own = pursuing(world, world.utilities[seen], seen in world.costs)
    if base is None:
        return Aim(own, lottery=lambda discount, _: StateLottery(own, share, discount))
    return Aim(own, lottery=partial(PlanLottery, own, base_policy(world, base), share))
