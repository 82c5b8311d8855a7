"""Which solver suits a problem."""

import contextlib
from functools import cache

from ...budget import Budget
from ...inference.flattening import flatten
from ...model import LimitError, Model, Variable, limits
from ...model.expressions import Flip, Ref
from ..discounts import Discount
from ..reduction import Reduction, reduction_of
from .ao_star import AoStar
from .interface import Solver
from .point_based.solver import PointBasedSolver

EXACT_NODES = 2**21
# A large POMDP is as a rule planned exactly only up to this horizon.
_EXACT_STEPS = 12
# Enough work for one call of each kernel.
_WARMING_WORK = 10**5


def edges_for(discount: Discount, exactly: bool) -> int:
    """The most edges of a POMDP that is worth making. The solver holds a copy of them for each step of a horizon."""
    steps = len(discount.weights or ())
    return limits.TRANSITIONS // (1 if exactly and steps <= _EXACT_STEPS else max(steps, 1))


def solver_for(reduction: Reduction, discount: Discount, budget: Budget, most_nodes: int = EXACT_NODES) -> Solver:
    """AO* if the discount ends and the first decision fits in `most_nodes` and the budget; else the point-based one."""
    if discount.weights is not None:
        with contextlib.suppress(LimitError):
            exact = AoStar(reduction, discount, most_nodes)
            if exact.improve(reduction.pomdp.initial, 0.0, budget):
                return exact
    return PointBasedSolver(reduction, discount)


@cache
def warm_up(exact: bool) -> None:
    """Load or compile a solver's kernels on a toy problem, so that this does not count against a budget."""
    coin = Model((), (), (Variable("o"),), {"o": Flip(0.5)})
    pomdp = flatten(coin, [Ref("o")])[0]
    reduction = reduction_of(pomdp, pomdp.rewards[0])
    if exact:
        AoStar(reduction, Discount.horizon(2), EXACT_NODES).bounds(pomdp.initial)
        return
    solver = PointBasedSolver(reduction, Discount.halving())
    solver.improve(pomdp.initial, 1.0, Budget.of())
    solver.raise_the_floor(pomdp.initial, Budget.of().counted(_WARMING_WORK))
    solver.thin_plans()
    solver.thin_points()
