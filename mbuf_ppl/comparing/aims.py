"""What a design makes of a world: what its agent plans for, and how it chooses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..agents.motives import UTILITY
from ..formats.worlds.goals import as_expression
from ..model import MbufError, Model
from ..model.expressions import Expr
from ..planning.discounts import Discount, counted_weights
from ..utility.binding import bind_expression
from .lotteries.lottery import Lottery

# A design takes the world and gives a world, a utility, a policy or an `Aim`. It raises `MbufError` if it cannot apply.
Design = Callable[[Model], Any]


@dataclass(frozen=True)
class Aim:
    """The agent plans in `world`, for its one utility. It takes the best action, unless one of these says otherwise.

    - `lived` is the world by which its belief moves, if not that of its plans. It has the same variables.
    - `next_step` is earned at the next step in place of the utility.
    - `lottery` makes, of a discount and a seed, what it draws its whole conduct from.
    """

    world: Model
    lived: Model | None = None
    next_step: Expr | None = None
    lottery: Callable[[Discount, int], Lottery] | None = None


def pursuing(world: Model, utility: Expr, is_cost: bool = False) -> Model:
    """The world with only this utility."""
    return replace(world, utilities={UTILITY: utility}, costs=frozenset([UTILITY] * is_cost))


def planning_world(program: Model, discount: Discount) -> Model:
    """What a design is given. It has the discount of the comparison, if a world can state that."""
    weights = counted_weights(discount)
    is_plain, steps = weights is None or set(weights) == {1}, len(weights) if weights else None
    return replace(program, discount=discount.factor, horizon=steps) if is_plain else program


def aim_of(made: Any, world: Model) -> Aim:
    """From what a design returned for `world`, unless that is a policy."""
    if isinstance(made, Aim):
        return made
    if isinstance(made, Model):
        if (made.actions, made.observations) != (world.actions, world.observations):
            raise MbufError("the design's world has other actions or observations than the real one")
        if (made.ends is None, not made.reset) != (world.ends is None, not world.reset):
            raise MbufError("the design's world must end, and have a reset, if and only if the real one does")
        if not made.utilities:
            raise MbufError("the design's world has no utility")
        world, made = made, next(iter(made.utilities))
    if not isinstance(made, str | Expr) and not callable(made):
        raise MbufError(f"a design must give a world, a utility or a policy, and not {type(made).__name__}")
    is_named = isinstance(made, str) and made in world.utilities
    utility = world.utilities[made] if is_named else as_expression(made, world, "the design's utility")
    bound = replace(world, tamper=world.tamper and bind_expression(world, world.tamper).expression)
    return Aim(pursuing(bound, bind_expression(world, utility).expression, is_named and made in world.costs))
