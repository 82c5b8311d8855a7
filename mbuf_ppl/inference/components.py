"""The connected components of a model's hidden variables, which are independent given the history."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model import Model, Variable
from ..model.expressions import Ref
from ..model.factors import Factor, strides_of

Columns = Mapping[Ref, np.ndarray]


@dataclass(frozen=True, eq=False)
class Component:
    """Some hidden variables and the factors that touch them. A joint state is their mixed-radix number.

    An observation that is sometimes missing, and that a rule reads, is hidden too.
    """

    model: Model
    hidden: tuple[Variable, ...]
    factors: tuple[Factor, ...]
    incomplete: frozenset[str]

    @cached_property
    def sizes(self) -> dict[str, int]:
        return {variable.name: variable.size for variable in self.hidden}

    @cached_property
    def strides(self) -> dict[str, int]:
        return dict(zip(self.sizes, strides_of(list(self.sizes.values())), strict=True))

    @cached_property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def digit(self, name: str, states: np.ndarray) -> np.ndarray:
        """One variable's value in each of some joint states."""
        return states // self.strides[name] % self.sizes[name]

    def known(self, factors: Collection[Factor]) -> list[Ref]:
        """The columns of a history that `factors` read or explain."""
        explained = [Ref(f.variable.name) for f in factors if f.variable.name not in self.model.state_names]
        return list(dict.fromkeys([p for f in factors for p in f.parents if p.name not in self.sizes] + explained))

    @cached_property
    def columns(self) -> list[Ref]:
        return self.known(self.factors)

    def radix(self, ref: Ref) -> int:
        """The number of values in a column, counting "missing" (-1, and so the last) where it occurs."""
        return self.model.variables[ref.name].size + (ref.name in self.incomplete)

    def spread(self, table: np.ndarray, names: list[str]) -> np.ndarray:
        """A table over some hidden variables, shaped to broadcast against the joint."""
        ordered = sorted(range(len(names)), key=lambda i: list(self.sizes).index(names[i]))
        return table.transpose(ordered).reshape([size if name in names else 1 for name, size in self.sizes.items()])

    def initial(self) -> np.ndarray:
        """The distribution of the joint state before step 1."""
        joint = np.ones([1] * len(self.hidden))
        for name, size in reversed(self.sizes.items()):
            if factor := self.model.initial_factors.get(name):
                names = [parent.name for parent in factor.parents] + [name]
                joint = joint * self.spread(factor.dense.reshape(*factor.sizes, size), names)
            else:
                joint = joint * self.spread(np.eye(1, size)[0], [name])
        return joint.ravel()


def split(model: Model, incomplete: frozenset[str], together: Collection[Collection[str]] = ()) -> list[Component]:
    """The independent components of `model`. The variables in each group of `together` are kept in one component."""
    read = {parent.name for factor in model.factors.values() for parent in factor.parents}.union(*together)
    hidden = [v for v in model.states + model.observations if v in model.states or v.name in incomplete & read]
    group = {variable.name: [variable.name] for variable in hidden}

    def touched(factor: Factor) -> list[str]:
        return [name for name in (factor.variable.name, *(p.name for p in factor.parents)) if name in group]

    links = [touched(factor) for factor in (*model.factors.values(), *(model.initial_factors[n] for n in model.init))]
    for names in links + [[name for name in names if name in group] for names in together]:
        for name in names[1:]:
            if group[name] is not group[names[0]]:
                merged = group[names[0]] + group[name]
                group.update(dict.fromkeys(merged, merged))
    factors: dict[str, list[Factor]] = {}
    for factor, names in zip(model.factors.values(), links, strict=False):
        factors.setdefault(group[names[0]][0] if names else factor.variable.name, []).append(factor)
    return [
        Component(model, tuple(v for v in hidden if group[v.name][0] == leader), tuple(members), incomplete)
        for leader, members in factors.items()
    ]
