"""The variables that one call of an interpreted function can see."""

import builtins
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

from .branching import AllPaths, Locals
from .paths import Untraceable


@dataclass
class Scope:
    """`outside` is the enclosing call if that is being interpreted too, and otherwise what it left behind."""

    path: AllPaths
    outside: "Scope | Mapping[str, Any]"
    variables: Locals = field(default_factory=Locals)
    nonlocals: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.path.made(self.variables)

    def __getitem__(self, name: str) -> Any:
        return self.variables[name] if name in self.variables else self.outside[name]

    def __setitem__(self, name: str, value: Any) -> None:
        owner = self.outside if name in self.nonlocals else self
        while isinstance(owner, Scope) and owner is not self and name not in owner.variables:
            owner = owner.outside
        if not isinstance(owner, Scope):
            raise Untraceable(f"it keeps {name} from one step to the next")
        self.path.before_writing(owner.variables)
        owner.variables[name] = value


def surroundings(function: FunctionType) -> dict[str, Any]:
    """The names that a function has from its module and from the calls that made it."""
    names = vars(builtins) | function.__globals__
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            names[name] = cell.cell_contents
        except ValueError:
            names.pop(name, None)
    return names
