"""The variables that `from_pyro` is told of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ....model import ModelError, Variable, limits
from ....tracing.views import Family, families

Declaration = str | Sequence[str | Variable] | Mapping[str, Any]


def declared(group: Declaration) -> tuple[Variable, ...]:
    if isinstance(group, str):
        group = group.replace(",", " ").split()
    if not isinstance(group, Mapping):
        return tuple(item if isinstance(item, Variable) else Variable(item) for item in group)
    return tuple(variable for name, domain in group.items() for variable in _variables(name, domain))


def _variables(name: str, domain: Any) -> list[Variable]:
    if domain is bool:
        return [Variable(name)]
    if isinstance(domain, int):
        limits.require(domain, limits.VALUES, f"values of {name}")
        return [Variable(name, tuple(range(domain)))]
    if len(domain) and all(item is bool or isinstance(item, list | tuple | range) for item in domain):
        limits.require(len(domain), limits.VARIABLES, f"variables in {name}")
        return [variable for i, item in enumerate(domain) for variable in _variables(f"{name}_{i}", item)]
    return [Variable(name, domain)]


@dataclass(frozen=True)
class Schema:
    """All the variables of a world."""

    actions: tuple[Variable, ...]
    states: tuple[Variable, ...]
    observations: tuple[Variable, ...]

    def __post_init__(self) -> None:
        everyone = self.actions + self.states + self.observations
        limits.require(len(everyone), limits.VARIABLES, "variables")
        for variable in everyone:
            if self.variables[variable.name] is not variable:
                raise ModelError(f"{variable.name} is declared twice")

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return {v.name: v for v in self.actions + self.states + self.observations}

    @cached_property
    def chosen(self) -> dict[str, Family]:
        return families(self.actions)

    @cached_property
    def hidden(self) -> dict[str, Family]:
        return families(self.states)

    @cached_property
    def generated(self) -> dict[str, Family]:
        return families(self.states + self.observations)

    @cached_property
    def remembered(self) -> dict[str, Family]:
        return families(self.variables.values())

    def with_family(self, name: str, shape: Sequence[int]) -> "Schema":
        """With an array of like variables in the place of one."""

        def expanded(group: tuple[Variable, ...]) -> tuple[Variable, ...]:
            names = ["_".join([name, *map(str, place)]) for place in np.ndindex(*shape)]
            return tuple(Variable(new, v.values) for v in group for new in (names if v.name == name else [v.name]))

        return Schema(self.actions, expanded(self.states), expanded(self.observations))
