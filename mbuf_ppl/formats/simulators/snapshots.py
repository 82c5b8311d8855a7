"""All that can be reached from a simulator: as a key that is equal for equal states, and as a way to put it back.

The key is a canonical form of the heap, as in explicit-state model checking: objects are numbered in the order in which
a depth-first walk meets them, so their addresses do not matter.
"""

import enum
import functools
import io
import logging
import random
import re
import types
from collections import deque
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping
from fractions import Fraction
from pathlib import PurePath
from typing import Any

import gymnasium
import numpy as np

from ...tracing.contents import (
    Attributes,
    Changeless,
    Entries,
    Saved,
    cell_entries,
    put_back,
    saved,
    saved_dict,
    saved_generator,
    saved_list,
    slots_of,
)
from ...tracing.generators import reseed, set_state
from .concolic import Concolic, escaped
from .intervals import Draw, WideDraw, kept_for_later
from .patching import GENERATORS
from .stand_ins import StandIn

# The names that lead to an attribute from the roots.
Path = tuple[Hashable, ...]
# A tree of names, whose leaves are the paths that are set aside.
Plan = dict[Hashable, Any]

# Values of these types are their own keys, and those of the next are the same in every state. Both sets grow.
ATOMS: set[type] = {int, float, bool, str, bytes, complex, type(None), range, type}
_IMMUTABLE = (
    int,
    float,
    str,
    bytes,
    np.number,
    np.bool_,
    enum.Enum,
    type,
    types.ModuleType,
    Fraction,
    PurePath,
    re.Pattern,
)
_FIXTURES = (
    gymnasium.Space,
    gymnasium.envs.registration.EnvSpec,
    logging.Logger,
    io.IOBase,
    StandIn,
    np.dtype,
    Changeless,
)


class Snapshot:
    """`aside` has the container and name of each attribute in the `plan`, which the `key` leaves out.

    The objects whose ids are `constant` are not looked into. It `is_partial` if it met what cannot be put back.
    """

    def __init__(self, roots: Any, plan: Plan | None = None, constant: Container[int] = ()) -> None:
        self.key: list[Any] = []
        self.undo: list[Saved] = []
        self.aside: dict[Path, tuple[Any, Hashable]] = {}
        self.is_partial, self.has_torch_generator, self._constant = False, False, constant
        self._met: dict[int, int] = {}
        self.visit(roots, plan)

    def restore(self, seed: int) -> None:
        """Put all back but the generators, which get this seed."""
        put_back(self.undo)
        for function, holder, _ in self.undo:
            if function is set_state:
                reseed(holder, seed)

    def visit(self, thing: Any, plan: Plan | None) -> None:
        (_HANDLERS.get(type(thing)) or _handler_for(type(thing)))(self, thing, plan)

    def is_new(self, thing: Any) -> bool:
        """Otherwise it goes into the key by when it was first met."""
        if id(thing) in self._met:
            self.key.append(self._met[id(thing)] * 1j)
            return False
        self._met[id(thing)] = len(self._met) + 1
        return True

    def entries(self, holder: Any, items: Iterable[tuple[Hashable, Any]], plan: Plan | None) -> None:
        append, constant = self.key.append, self._constant
        for name, value in items:
            below = plan[name] if plan and name in plan else None
            if below and type(below) is tuple:
                self.aside[below] = holder, name
            elif type(value) in ATOMS:
                append(value)
            elif id(value) in constant:
                append(id(value))
            else:
                (_HANDLERS.get(type(value)) or _handler_for(type(value)))(self, value, below)

    def _atom(self, thing: Any, plan: Plan | None) -> None:
        self.key.append(thing)

    def _fixture(self, thing: Any, plan: Plan | None) -> None:
        self.key.append(type(thing))

    def _save(self, thing: Any) -> Any:
        """Returns its contents."""
        one = saved(thing)
        assert one is not None
        self.undo.append(one)
        return one[-1]

    def _names(self, holder: dict, plan: Plan | None) -> None:
        self.undo.append(one := saved_dict(holder))
        self.key.append(tuple(one[-1]))
        self.entries(holder, one[-1].items(), plan)

    def _dict(self, thing: dict, plan: Plan | None) -> None:
        if self.is_new(thing):
            self._names(thing, plan)
            self._own_attributes(thing, plan)
            if not ATOMS.issuperset(map(type, thing)):
                self._sequence(tuple(thing), None)

    def _list(self, thing: list | deque, plan: Plan | None) -> None:
        if self.is_new(thing):
            self.undo.append(one := saved_list(thing))
            self._sequence(one[-1], plan, thing)
            if type(thing) is not list:
                self._own_attributes(thing, plan)

    def _sequence(self, items: Any, plan: Plan | None, holder: Any = None) -> None:
        if ATOMS.issuperset(map(type, items)):
            self.key.append(tuple(items))
        else:
            self.key.append(-len(items) * 1j)
            self.entries(holder, enumerate(items), plan)

    def _set(self, thing: set | frozenset, plan: Plan | None) -> None:
        if isinstance(thing, set):
            self._save(thing)
        self.key.append(frozenset(map(frozen, thing)))
        if not ATOMS.issuperset(map(type, thing)):
            self.undo += Snapshot(tuple(thing), None, self._constant).undo

    def _array(self, thing: np.ndarray, plan: Plan | None) -> None:
        if not self.is_new(thing):
            return
        contents = self._save(thing)
        self.key.append(thing.shape)
        if isinstance(contents, bytes):
            self.key.append(contents)
        else:
            self._sequence(thing.ravel().tolist(), plan)

    def _tensor(self, thing: Any, plan: Plan | None) -> None:
        self._array(thing.detach().numpy(), plan)

    def _bytes(self, thing: Any, plan: Plan | None) -> None:
        self.key.append(self._save(thing))

    def _object(self, thing: Any, plan: Plan | None) -> None:
        if self.is_new(thing):
            self.key.append(type(thing))
            self._own_attributes(thing, plan)

    def _own_attributes(self, thing: Any, plan: Plan | None) -> None:
        if type(names := getattr(thing, "__dict__", None)) is dict:
            self._names(names, plan)
        if slots := slots_of(thing.__class__):
            self._some(Entries(Attributes(thing), slots), plan)

    def _some(self, some: Entries, plan: Plan | None) -> None:
        present = self._save(some)
        self.key.append(tuple(present))
        self.entries(some.holder, present.items(), plan)

    def _function(self, thing: types.FunctionType, plan: Plan | None) -> None:
        if self.is_new(thing):
            self.key.append(id(thing.__code__))
            self.entries(None, zip(thing.__code__.co_freevars, thing.__closure__ or (), strict=True), plan)
            self.entries(None, enumerate(thing.__defaults__ or ()), plan)

    def _cell(self, thing: Any, plan: Plan | None) -> None:
        if self.is_new(thing):
            self._some(cell_entries(thing), plan)

    def _method(self, thing: Any, plan: Plan | None) -> None:
        self.key.append(thing.__name__)
        self.visit(thing.__self__, plan)

    def _partial(self, thing: functools.partial, plan: Plan | None) -> None:
        self._sequence((thing.func, thing.args, thing.keywords), plan)

    def _generator(self, thing: Any, plan: Plan | None) -> None:
        self.undo.append(one := saved_generator(thing))
        self.key.append(frozen(one[-1]))

    def _torch_generator(self, thing: Any, plan: Plan | None) -> None:
        self.undo.append(saved_generator(thing))
        self.has_torch_generator = True

    def _iterator(self, thing: Any, plan: Plan | None) -> None:
        self.is_partial = True
        if self.is_new(thing) and (one := saved(thing)):
            self._sequence(one[-1], None)

    def _concolic(self, thing: Any, plan: Plan | None) -> None:
        self.visit(escaped(thing), plan)

    def _draw(self, thing: Any, plan: Plan | None) -> None:
        kept_for_later()


_HANDLERS: dict[type, Callable[[Snapshot, Any, Plan | None], None]] = {}


def _handler_for(kind: type) -> Callable[[Snapshot, Any, Plan | None], None]:
    by_base: list[tuple[Any, Callable]] = [
        (Concolic, Snapshot._concolic),
        ((Draw, WideDraw), Snapshot._draw),
        (Entries, Snapshot._some),
        ((*_FIXTURES, random.SystemRandom), Snapshot._fixture),
        ((*_IMMUTABLE, *ATOMS), Snapshot._atom),
        (GENERATORS, Snapshot._generator),
        (dict, Snapshot._dict),
        ((list, deque), Snapshot._list),
        (tuple, Snapshot._sequence),
        ((set, frozenset), Snapshot._set),
        (np.ndarray, Snapshot._array),
        (bytearray, Snapshot._bytes),
        (types.FunctionType, Snapshot._function),
        (types.CellType, Snapshot._cell),
        ((types.MethodType, types.BuiltinMethodType), Snapshot._method),
        (functools.partial, Snapshot._partial),
    ]
    handler = next((handler for bases, handler in by_base if issubclass(kind, bases)), Snapshot._object)
    if kind.__module__ == "torch" and hasattr(kind, "detach"):
        handler = Snapshot._tensor
    if kind.__module__.partition(".")[0] == "torch" and hasattr(kind, "manual_seed"):
        handler = Snapshot._torch_generator
    if handler is Snapshot._object and issubclass(kind, Iterator) and not kind.__dictoffset__ and not slots_of(kind):
        handler = Snapshot._iterator
    if handler is Snapshot._atom:
        ATOMS.add(kind)
    _HANDLERS[kind] = handler
    return handler


def frozen(thing: Any) -> Hashable:
    """A key for a plain value, such as an observation: equal for equal contents, however they are shared."""
    kind = type(thing)
    if kind in ATOMS:
        return thing
    if kind is np.ndarray and not thing.dtype.hasobject:
        return thing.shape, thing.dtype.kind, thing.tobytes()
    if kind is Concolic:
        return frozen(escaped(thing))
    if isinstance(thing, Mapping):
        return frozenset((name, frozen(value)) for name, value in thing.items())
    if isinstance(thing, list | tuple | np.ndarray):
        return tuple(map(frozen, thing))
    key = Snapshot(thing).key
    return key[0] if len(key) == 1 else tuple(key)
