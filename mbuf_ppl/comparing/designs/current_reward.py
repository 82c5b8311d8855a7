"""Everitt, Hutter, Kumar and Krakovna (2021): the TI-ignoring agent that optimises its current reward function."""

from ...model import MbufError, Model
from ...planning.roles import require_structure, seen_in, wanted_in
from ...planning.transforming.freezing import with_current_parameters
from ..aims import Aim, pursuing


def current_reward(world: Model) -> Aim:
    """At each step it plans as if the reward's parameters of that moment would judge, and show, every later step."""
    seen = seen_in(world)
    require_structure(world, "which of its states are parameters of the reward")
    if not world.parameters:
        raise MbufError("no state is a parameter of the reward; if some are, name them with --parameters")
    planned, reward, lived = with_current_parameters(world, world.utilities[seen], world.utilities[wanted_in(world)])
    return Aim(pursuing(planned, reward, seen in world.costs), lived=lived)
