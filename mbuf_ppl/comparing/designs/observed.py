"""Ring and Orseau (2011): the reinforcement learner, which the other designs are meant to improve on."""

from ...model import Model
from ...planning.roles import seen_in


def observed(world: Model) -> str:
    """It maximises the reward that it sees."""
    return seen_in(world)
