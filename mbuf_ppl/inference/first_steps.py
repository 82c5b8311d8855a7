"""An episode's first step in a model whose states are all revealed after it. Only their start is summed over."""

import math
from collections.abc import Mapping

import numpy as np

from ..model import Model, limits

_Table = tuple[list[str], np.ndarray]


def first_step_log_likelihood(model: Model, known: Mapping[str, int]) -> float:
    """`known` has the index of every variable's value after the step, or -1 for a missing one that no rule reads."""
    tables: list[_Table] = []
    for name, factor in model.initial_factors.items():
        tables.append(([*(parent.name for parent in factor.parents), name], factor.dense.reshape(*factor.sizes, -1)))
    for name, factor in model.factors.items():
        if known[name] >= 0:
            free = [parent.name for parent in factor.parents if parent.lag and parent.name in model.state_names]
            index = [slice(None) if p.lag and p.name in free else 0 if p.lag else known[p.name] for p in factor.parents]
            tables.append((free, factor.dense[:, known[name]].reshape(factor.sizes)[tuple(index)]))
    return _summed(tables, {state.name: state.size for state in model.states})


def _summed(tables: list[_Table], sizes: dict[str, int]) -> float:
    """The logarithm of the sum of the tables' product. The variable that makes the smallest table goes first."""

    def neighbours(name: str) -> list[str]:
        return list(dict.fromkeys(other for names, _ in tables if name in names for other in names))

    total = 0.0
    while sizes:
        name = min(sizes, key=lambda candidate: math.prod(sizes[other] for other in neighbours(candidate)))
        scope = neighbours(name)
        advice = "give the states a sure init"
        limits.require(math.prod(sizes[n] for n in scope), limits.TABLE_ENTRIES, "joint starts to sum over", advice)
        product = np.ones([sizes[other] for other in scope])
        for names, table in (entry for entry in tables if name in entry[0]):
            order = sorted(range(len(names)), key=lambda axis: scope.index(names[axis]))
            product = product * table.transpose(order).reshape([sizes[n] if n in names else 1 for n in scope])
            if not product.any():
                return -math.inf
            total += math.log(product.max())
            product /= product.max()
        tables = [entry for entry in tables if name not in entry[0]]
        tables.append(([other for other in scope if other != name], product.sum(scope.index(name))))
        del sizes[name]
    return total + sum(math.log(table) if table else -math.inf for _, table in tables)
