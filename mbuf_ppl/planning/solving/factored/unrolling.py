"""The exact value of a list of actions, by variable elimination on the network unrolled over the horizon.

A window follows a few variables through all the steps. This needs no joint state, so it serves where the steps are few
and the chains within a step are long.
"""

from collections.abc import Sequence

import numpy as np

from ....budget import CALL, Budget
from ....model.expressions import Ref
from .problems import FactoredPomdp, Term

# It gives up beyond this many tables in all, which take about a second to put in order, or beyond this many
# multiplications for one term at one step.
_MOST_TABLES, _MOST_WORK = 3000, 2**24
_TABLE_WORK = 20 * CALL
# A variable at a step. Step 0 has the initial states.
_Node = tuple[str, int]
_Table = tuple[np.ndarray, list[_Node]]


def unrolled_value(problem: FactoredPomdp, actions: Sequence[int], budget: Budget) -> float | None:
    """None if that is too much work."""
    import opt_einsum

    total, room = 0.0, _MOST_TABLES
    # The last step is the hardest, and so the quickest to give up on.
    for step in range(len(actions), 0, -1):
        for term in problem.terms:
            # The earlier steps need about half as many tables each.
            tables = _tables_behind(problem, term, step, actions, 2 * room // (step + 1))
            if tables is None or budget.is_spent:
                return None
            room -= len(tables)
            budget.spend(len(tables) * _TABLE_WORK)
            operands = [*(part for table in tables for part in table), []]
            order, cost = opt_einsum.contract_path(*operands, optimize="greedy")
            if cost.opt_cost > _MOST_WORK:
                return None
            total += problem.discount.weight(step - 1) * float(opt_einsum.contract(*operands, optimize=order))
    return total


def _tables_behind(
    problem: FactoredPomdp, term: Term, step: int, actions: Sequence[int], most: int
) -> list[_Table] | None:
    """The term's, and those of the rules of all its ancestors. None if they are more than `most`."""
    model = problem.model
    sizes = [action.size for action in model.actions]

    def at_the_actions(table: np.ndarray, axes: Sequence[Ref], when: int) -> _Table:
        places = np.unravel_index(actions[when - 1], sizes) if sizes else ()
        taken = {Ref(action.name): place for action, place in zip(model.actions, places, strict=True)}
        nodes = [(axis.name, when - axis.lag) for axis in axes if axis not in taken]
        return np.asarray(table[tuple(taken.get(axis, slice(None)) for axis in axes)]), nodes

    tables = [at_the_actions(term.table, term.axes, step)]
    met = set[_Node]()
    for _, nodes in tables:
        for name, when in sorted(set(nodes) - met):
            met.add((name, when))
            factor = (model.factors if when else model.initial_factors)[name]
            if len(tables) >= most or (len(factor.pointers) - 1) * factor.variable.size > _MOST_WORK:
                return None
            tables.append(at_the_actions(factor.dense.reshape(*factor.sizes, -1), [*factor.parents, Ref(name)], when))
    return tables
