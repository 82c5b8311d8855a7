"""The objects that a function can reach, through its globals, closures and attributes, each with a name.

It is run a few times for a function, and errs towards too much. A simulator's `Snapshot` is taken after every run and
must hold no more than the state, so it follows data and not code. Both save what they find by `contents.py`.
"""

import functools
import inspect
import itertools
import sys
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch

from .contents import CELL, Attributes, Entries, cell_entries, slots_of
from .user_code import is_library, is_users, names_used

# The search stops here, so that a function that can reach a large data set is not slow to import.
_MOST_OBJECTS = 10**5
_NUMBERS = (int, float, str, bytes, type(None), np.generic)


class Reached(NamedTuple):
    """`is_private` says that it lies inside a library's object, which may keep caches there."""

    name: str
    thing: Any
    is_private: bool


def reached(roots: Mapping[str, Any]) -> list[Reached]:
    found = [Reached(name, thing, False) for name, thing in roots.items()]
    seen = {id(entry.thing) for entry in found}
    for name, thing, is_private in found:
        is_inside = is_private or not _is_open(thing)
        for suffix, part in _parts(thing) if len(found) < _MOST_OBJECTS else ():
            if id(part) not in seen and not isinstance(part, _NUMBERS):
                seen.add(id(part))
                found.append(Reached(part_name(name, thing, suffix), part, is_inside and not is_users(part)))
    return found


def part_name(name: str, holder: Any, key: Any) -> str:
    """As the user would write it. A key of None stands for the holder's own attributes."""
    if key is None:
        return f"{name}." if name and not isinstance(holder, FunctionType | MethodType) else ""
    if isinstance(holder, FunctionType | MethodType):
        return str(key)
    if key is CELL:
        return name
    return f"{name}{key}" if not name or name.endswith(".") else f"{name}[{key!r}]"


def _is_open(thing: Any) -> bool:
    """Whether what it holds is the user's."""
    holders = (dict, list, tuple, deque, FunctionType, MethodType, ModuleType, type, SimpleNamespace)
    wrappers = (functools.partial, staticmethod, classmethod, property, torch.nn.Module)
    return isinstance(thing, holders + wrappers) or not is_library(type(thing).__module__)


def _parts(thing: Any) -> list[tuple[Any, Any]]:
    if isinstance(thing, torch.Tensor | np.ndarray):
        return []
    if isinstance(thing, Entries):
        return list(thing.present().items())
    if isinstance(thing, dict):
        return [*itertools.islice(thing.items(), _MOST_OBJECTS), *_attributes(thing)]
    if isinstance(thing, list | tuple | deque):
        return list(itertools.islice(enumerate(thing), _MOST_OBJECTS))
    if isinstance(thing, MethodType):
        return [("self", thing.__self__), (None, thing.__func__)]
    if is_users(thing):
        return _function_parts(thing)
    return [(None, part) for part in _unnamed_parts(thing)] + _attributes(thing)


def _function_parts(function: FunctionType) -> list[tuple[Any, Any]]:
    code, names = function.__code__, names_used(function)
    cells = zip(code.co_freevars, map(cell_entries, function.__closure__ or ()), strict=True)
    defaults = zip(reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ()), strict=False)
    imported = {name: sys.modules[name] for name in names if name in sys.modules}
    others = [dict(defaults), imported, function.__kwdefaults__, vars(function)]
    return [(None, Entries(function.__globals__, names)), *cells, *((None, part) for part in others)]


def _unnamed_parts(thing: Any) -> list[Any]:
    if isinstance(thing, FunctionType):
        return [getattr(thing, "__wrapped__", None)]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, staticmethod | classmethod | property):
        return [thing.fget, thing.fset] if isinstance(thing, property) else [thing.__func__]
    if isinstance(thing, ModuleType | type):
        if is_library(thing.__name__ if isinstance(thing, ModuleType) else thing.__module__):
            return []
        names = [name for name in vars(thing) if not name.startswith("__") or name in ("__call__", "__init__")]
        holder = Attributes(thing) if isinstance(thing, type) else vars(thing)
        return [Entries(holder, tuple(names)), *getattr(thing, "__bases__", ())]
    # A compiled method, such as `rng.random`, holds its object.
    return [getattr(thing, "__self__", None)] if inspect.isroutine(thing) else []


def _attributes(thing: Any) -> list[tuple[None, Any]]:
    if type(thing) is dict or isinstance(thing, FunctionType | ModuleType | type):
        return []
    kind: Any = type(thing)
    parts = [kind]
    with suppress(AttributeError):
        parts.append(object.__getattribute__(thing, "__dict__"))
    if slots := slots_of(kind):
        parts.append(Entries(Attributes(thing), slots))
    return [(None, part) for part in parts]
