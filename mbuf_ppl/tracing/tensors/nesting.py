"""The objects of one kind among a call's arguments, however deep in lists, tuples, dicts and slices."""

from collections.abc import Callable, Iterable
from typing import Any


def replaced(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """`value` with `change` of each object of a kind."""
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


def flattened(value: Any) -> list[Any]:
    """Everything that is no container itself, in the order of `replaced`."""
    if type(value) is slice:
        value = value.start, value.stop, value.step
    if not isinstance(value, list | tuple | dict):
        return [value]
    return [part for item in (value.values() if isinstance(value, dict) else value) for part in flattened(item)]


def found_in(value: Any, kind: type) -> list[Any]:
    return [item for item in flattened(value) if isinstance(item, kind)]


def filled_in(value: Any, kind: type, items: Iterable[Any]) -> Any:
    """`value` with `items` in the places of `found_in(value, kind)`."""
    remaining = iter(items)
    return replaced(value, kind, lambda _: next(remaining))
