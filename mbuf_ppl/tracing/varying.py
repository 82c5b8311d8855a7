"""A Python value that differs from path to path."""

from collections.abc import Callable, Hashable
from typing import Any, NoReturn

import numpy as np

from .diagrams import Diagram, Node
from .paths import Untraceable

_COMPARED_BY_VALUE = (bool, int, float, str, bytes, type(None), range, np.generic)
# What a local variable holds on the paths that have not set it.
UNBOUND = object()


class Drained(tuple):
    """All the items of an iterator, which could otherwise serve only the first of several paths."""


def _identity(value: Any) -> Hashable:
    if isinstance(value, _COMPARED_BY_VALUE):
        return type(value), value
    if isinstance(value, tuple):
        return type(value), *map(_identity, value)
    return id(value)


class Held:
    """Any value as the leaf of a diagram. 1, 1.0 and True stay apart, and a mutable object is only ever itself."""

    __slots__ = ("_identity", "value")

    def __init__(self, value: Any) -> None:
        self.value, self._identity = value, _identity(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


class Varying:
    """A diagram of `Held` values. The interpreter takes it apart before any other code is to use it."""

    __slots__ = ("diagram",)

    def __init__(self, diagram: Node) -> None:
        self.diagram = diagram

    @staticmethod
    def of(diagram: Diagram) -> Any:
        return Varying(diagram) if type(diagram) is Node else diagram.value

    def _refuse(self, *_: Any) -> NoReturn:
        raise Untraceable("it hands a value that differs between paths to code that cannot be followed")

    __bool__ = __eq__ = __ne__ = __hash__ = __repr__ = __str__ = __format__ = __array__ = _refuse


def diagram_of(value: Any) -> Diagram:
    return value.diagram if type(value) is Varying else Held(value)


def replaced(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """`value` with `change` of each object of a kind, however deep in lists, tuples, dicts and slices."""
    if isinstance(value, kind):
        return change(value)
    if type(value) is slice:
        return slice(*replaced((value.start, value.stop, value.step), kind, change))
    if not isinstance(value, list | tuple | dict):
        return value
    old = list(value.values() if isinstance(value, dict) else value)
    new = [replaced(item, kind, change) for item in old]
    if all(item is before for item, before in zip(new, old, strict=True)):
        return value
    if isinstance(value, dict):
        return dict(zip(value, new, strict=True))
    return type(value)(*new) if hasattr(value, "_fields") else type(value)(new)


def found_in(value: Any, kind: type) -> list[Any]:
    """The objects that `replaced` would change, in its order."""
    found: list[Any] = []

    def note(item: Any) -> Any:
        found.append(item)
        return item

    replaced(value, kind, note)
    return found


def filled_in(value: Any, kind: type, items: Any) -> Any:
    """`value` with `items` in the places of `found_in(value, kind)`."""
    remaining = iter(items)
    return replaced(value, kind, lambda _: next(remaining))
