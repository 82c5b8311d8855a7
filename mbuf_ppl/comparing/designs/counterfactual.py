"""Farquhar, Carey and Everitt (2022): a path-specific objective, with the box as the delicate state."""

from ...model import Model
from ...planning.roles import require_structure, seen_in
from ...planning.transforming.resting import at_rest
from ..aims import Aim, pursuing


def counterfactual(world: Model) -> Aim:
    """At each step it plans for the seen reward, as if from then on nothing would feel the box, whatever it did."""
    seen = seen_in(world)
    require_structure(world, "by which path tampering reaches the reward")
    planned, reward, lived = at_rest(world, world.utilities[seen])
    return Aim(pursuing(planned, reward, seen in world.costs), lived=lived)
