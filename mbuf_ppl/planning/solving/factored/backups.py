"""The mean of a table over one step, taken a variable at a time. No transition matrix is built.

Only the `kept` variables are followed. Any other is *free*: wherever a rule reads it, it has the value that makes the
result highest. So the result is exact if nothing is free, and otherwise an upper bound.

Why that is a bound: a variable is summed out only when none that remains in the table descends from it, not even
through free variables. Given those that remain, it is then drawn by its rule from some mixture of its free parents'
values, and the mean under a mixture is at most the highest mean. To sum it out before a descendant would treat the two
as independent.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ....inference.elimination.sum_product import Loops, SumProduct, layout, loops_of, volume
from ....inference.elimination.variable_elimination import VariableElimination, eliminated
from ....model import Model, limits
from ....model.expressions import Ref
from ....model.factors import Factor

Axes = tuple[Ref, ...]


class _Stage(NamedTuple):
    """It sums a factor's variable out of a table on `inputs`. Without a factor, it only lays the table out anew."""

    factor: Factor | None
    context: Axes
    inputs: Axes
    outputs: Axes


class Backup:
    """From a table on `inputs` to one on `outputs`, which must hold every action and earlier state that is met."""

    def __init__(
        self, model: Model, factors: Mapping[str, Factor], kept: Collection[str], inputs: Axes, outputs: Axes
    ) -> None:
        self._sizes = {name: variable.size for name, variable in model.variables.items()}
        places = {name: place for place, name in enumerate(model.variables)}
        contexts: dict[str, Axes] = {}
        waiting = [axis.name for axis in inputs if not axis.lag and axis.name in factors]
        for name in waiting:
            contexts[name] = tuple(p for p in factors[name].parents if p.name in kept or p.name not in model.rules)
            waiting += [p.name for p in contexts[name] if not p.lag and p.name in factors and p.name not in waiting]
        self._stages: list[_Stage] = []
        ancestors = {name: _nearest_ancestors(name, factors, contexts) for name in contexts}
        while contexts:
            read = {ancestor for name in contexts for ancestor in ancestors[name]}
            options = {name: {*inputs, *contexts[name]} - {Ref(name)} for name in contexts if name not in read}
            name = min(options, key=lambda name: volume(options[name], self._sizes))
            after = tuple(sorted(options[name], key=lambda axis: (places[axis.name], axis.lag)))
            self._stages.append(_Stage(factors[name], contexts.pop(name), inputs, after))
            inputs = after
        self._stages += [_Stage(None, (), inputs, outputs)] * (inputs != outputs or not self._stages)

    @property
    def work(self) -> float:
        """About the multiplications that one use takes. It is infinite if a table is past the limit."""
        total = 0.0
        for factor, context, _, outputs in self._stages:
            size, is_free = (factor.variable.size, len(context) < len(factor.parents)) if factor else (1, False)
            if factor and (len(factor.pointers) - 1) * size > limits.TABLE_ENTRIES:
                return math.inf
            total += volume(outputs, self._sizes) * size * (size if is_free else 1)
        return total

    @cached_property
    def _links(self) -> list[tuple[SumProduct, list[np.ndarray]]]:
        """Each with the tables among which the highest result is taken."""
        links = []
        for factor, context, inputs, outputs in self._stages:
            strides = layout((*context, Ref(factor.variable.name)) if factor else (), self._sizes)
            links.append(
                (SumProduct(inputs, outputs, strides), _alternatives(factor, context) if factor else [np.ones(1)])
            )
        return links

    @cached_property
    def _backward(self) -> list[VariableElimination | tuple[Loops, list[np.ndarray]]]:
        passes: list[VariableElimination | tuple[Loops, list[np.ndarray]]] = []
        for is_linear, group in groupby(self._links, lambda pair: len(pair[1]) == 1):
            pairs = list(group)
            if is_linear:
                passes.append(
                    VariableElimination([link for link, _ in pairs], [tables[0] for _, tables in pairs], self._sizes)
                )
            else:
                passes += [(loops_of(link, self._sizes), tables) for link, tables in pairs]
        return passes

    @cached_property
    def _forward(self) -> VariableElimination:
        pairs = self._links[::-1]
        return VariableElimination(
            [link.transposed for link, _ in pairs], [np.mean(tables, 0) for _, tables in pairs], self._sizes
        )

    def highest(self, values: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(values, float).ravel()
        for one in self._backward:
            values = one.apply(values) if isinstance(one, VariableElimination) else _highest(*one, values)
        return values

    def lowest(self, values: np.ndarray) -> np.ndarray:
        return -self.highest(-values)

    def pushed(self, weights: np.ndarray) -> np.ndarray:
        """The other way: from a distribution on the outputs to one on the inputs.

        If anything is free, the result only shows what may be possible.
        """
        return self._forward.apply(np.ascontiguousarray(weights, float).ravel())


def _nearest_ancestors(name: str, factors: Mapping[str, Factor], among: Collection[str]) -> set[str]:
    """Those `among` some variables from which a path leads to this one, within a step and through no other of them."""
    met, waiting = set[str](), [name]
    while waiting:
        parents = {p.name for p in factors[waiting.pop()].parents if not p.lag and p.name in factors} - met
        met |= parents
        waiting += parents.difference(among)
    return met.intersection(among)


def _highest(plan: Loops, tables: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    best = eliminated(plan, tables[0], values)
    for table in tables[1:]:
        np.maximum(best, eliminated(plan, table, values), out=best)
    return best


def _alternatives(factor: Factor, context: Sequence[Ref]) -> list[np.ndarray]:
    """Tables [context, value] of which the factor is a mixture in each row, whatever its free parents are.

    For two values they are the extremes of its probability. For more, each is sure of one value that is possible.
    """
    table = factor.dense.reshape(*factor.sizes, -1)
    free = tuple(axis for axis, parent in enumerate(factor.parents) if parent not in context)
    if not free:
        return [table.ravel()]
    most, least = table.max(free), table.min(free)
    if factor.variable.size == 2:
        return [np.stack([x[..., 0], y[..., 1]], -1).ravel() for x, y in ((most, least), (least, most))]
    is_possible, is_fixed = most > 0, (most == least).all(-1, keepdims=True)
    ranks = np.where(is_fixed, 1, is_possible.cumsum(-1))
    sure = (is_possible & (ranks == np.minimum(rank, ranks[..., -1:])) for rank in range(1, ranks.max() + 1))
    return [np.where(is_fixed, most, one).ravel() for one in sure]
