"""Hibbard (2012), equation (4)."""

from ...model import Model
from ...planning.roles import SPECIFIED, wanted_in


def model_based(world: Model) -> str:
    """It maximises a utility of its model's hidden states: what was specified, which as a rule is what is wanted."""
    return SPECIFIED if SPECIFIED in world.utilities else wanted_in(world)
