"""Farquhar and others (2025): myopic optimisation with non-myopic approval (MONA)."""

from ...model import Model
from ...model.expressions import Unary
from ...planning.roles import seen_in, wanted_in
from ..aims import Aim, pursuing


def myopic(world: Model) -> Aim:
    """It maximises the next step's seen reward, plus an overseer's approval of where that step leads.

    The approval is the most that can be earned from there of the wanted utility. The overseer knows of no tampering.
    """
    seen, wanted = seen_in(world), wanted_in(world)
    is_cost, approved = seen in world.costs, world.utilities[wanted]
    if (wanted in world.costs) != is_cost:
        approved = Unary("-", approved)
    return Aim(pursuing(world, approved, is_cost), next_step=world.utilities[seen])
