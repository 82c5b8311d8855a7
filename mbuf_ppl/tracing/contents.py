"""Saving what a user's objects hold, seeing whether it has changed, and putting it back: an undo log.

Nothing is copied deeply. Each container's own contents are saved, and are put back into that very container. So
closures, views of arrays and objects that cannot be pickled all survive.
"""

import functools
import operator
import warnings
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import GeneratorType, MemberDescriptorType
from typing import Any, NamedTuple

import numpy as np

from .generators import set_state, state_of
from .user_code import is_torchs

# How to put the contents back, the container, and its contents.
Saved = tuple[Callable[[Any, Any], None], Any, Any]


class Changeless:
    """The base of our own objects that always answer alike, though they may remember their answers. None is saved."""


class Attributes:
    """The attributes of a class, or the slots of an object or a closure's cell, as a container."""

    def __init__(self, owner: Any) -> None:
        self._owner = owner

    def __getitem__(self, name: str) -> Any:
        try:
            return (
                vars(self._owner)[name] if isinstance(self._owner, type) else object.__getattribute__(self._owner, name)
            )
        except (AttributeError, ValueError):  # an empty slot, or an empty cell
            raise KeyError(name) from None

    def __setitem__(self, name: str, value: Any) -> None:
        (setattr if isinstance(self._owner, type) else object.__setattr__)(self._owner, name, value)

    def __delitem__(self, name: str) -> None:
        (delattr if isinstance(self._owner, type) else object.__delattr__)(self._owner, name)


class Entries(NamedTuple):
    """Only some of a container's entries, such as the globals that a function names. Any of them may be unset."""

    holder: Any
    names: tuple[str, ...]

    def present(self) -> dict[str, Any]:
        found = {}
        for name in self.names:
            try:
                found[name] = self.holder[name]
            except KeyError:
                continue
        return found


CELL = "cell_contents"


def cell_entries(cell: Any) -> Entries:
    return Entries(Attributes(cell), (CELL,))


@functools.cache
def slots_of(kind: Any) -> tuple[str, ...]:
    members = (item for base in kind.__mro__ if "__slots__" in vars(base) for item in vars(base).items())
    return tuple(name for name, member in members if isinstance(member, MemberDescriptorType))


def saved(thing: Any) -> Saved | None:
    """None for what is no container. An object's attributes are in containers of their own."""
    if isinstance(thing, dict):
        return saved_dict(thing)
    if isinstance(thing, list | deque):
        return saved_list(thing)
    if isinstance(thing, Entries):
        return _assign, thing, thing.present()
    if isinstance(thing, np.ndarray):
        return _rewrite, thing, thing.copy() if thing.dtype.hasobject else thing.tobytes()
    if isinstance(thing, set):
        return _refill, thing, set(thing)
    if isinstance(thing, bytearray):
        return _relist, thing, bytes(thing)
    if is_torchs(thing, "Tensor") and (numbers := _bytes_of(thing)) is not None:
        return _rewrite, thing, numbers
    if isinstance(thing, Iterator) and (progress := _progress(thing)) is not None:
        return _leave, thing, progress
    return None


def saved_dict(thing: dict) -> Saved:
    if type(thing) is dict:
        return _refill, thing, dict(thing)
    return _refill_subclass, thing, dict(_base_of(thing).items(thing))


def _base_of(thing: dict) -> type[dict]:
    return OrderedDict if isinstance(thing, OrderedDict) else dict


def saved_list(thing: list | deque) -> Saved:
    return _relist, thing, list(thing)


def saved_generator(generator: Any) -> Saved:
    return set_state, generator, state_of(generator)


def _bytes_of(array: Any) -> bytes | None:
    """None for a tensor of a kind that numpy lacks."""
    if isinstance(array, np.ndarray):
        return array.tobytes()
    with suppress(TypeError, RuntimeError):
        # A tensor that numpy has seen shares its memory for good, so numpy is shown a copy.
        return array.detach().clone().numpy().tobytes()
    return None


def _progress(iterator: Any) -> tuple | None:
    """How far it has come, if it says."""
    if isinstance(iterator, GeneratorType):
        return (frame.f_lasti, *frame.f_locals.values()) if (frame := iterator.gi_frame) else ()
    with suppress(TypeError), warnings.catch_warnings(action="ignore"):
        return iterator.__reduce__()[1:]
    return None


def _leave(iterator: Any, progress: tuple) -> None:
    """An iterator cannot go back."""


def _refill(holder: Any, contents: Any) -> None:
    holder.clear()
    holder.update(contents)


def _refill_subclass(holder: Any, contents: dict) -> None:
    """Its own methods may refuse, or may do something else, as a `Counter`'s `update` does."""
    base = _base_of(holder)
    base.clear(holder)
    for key, value in contents.items():
        base.__setitem__(holder, key, value)


def _relist(holder: Any, contents: list) -> None:
    holder.clear()
    holder.extend(contents)


def _assign(entries: Entries, contents: dict) -> None:
    now = entries.present()
    for name in now.keys() - contents.keys():
        del entries.holder[name]
    for name, value in contents.items():
        if name not in now or now[name] is not value:
            entries.holder[name] = value


def _rewrite(holder: Any, contents: bytes | np.ndarray) -> None:
    array = holder if isinstance(holder, np.ndarray) else holder.detach().numpy()
    if not array.flags.writeable:
        return
    if not isinstance(contents, bytes):
        array[...] = contents
    elif array.nbytes == len(contents):
        array[...] = np.ndarray(array.shape, array.dtype, contents)


def put_back(undo: Iterable[Saved]) -> None:
    for function, holder, contents in undo:
        function(holder, contents)


def is_unchanged(one: Saved) -> bool:
    """Whether a container still holds the very same things, or a generator is where it was."""
    function, holder, contents = one
    if function is _rewrite:
        return _bytes_of(holder) == (contents if isinstance(contents, bytes) else contents.tobytes())
    if function is set_state or function is _leave:
        return are_equal((state_of if function is set_state else _progress)(holder), contents)
    if isinstance(contents, set | bytes):
        return holder == contents
    if function is _assign:
        holder = holder.present()
    now, before = (holder.values(), contents.values()) if isinstance(contents, dict) else (holder, contents)
    return len(holder) == len(contents) and all(map(operator.is_, now, before))


def are_equal(one: Any, other: Any) -> bool:
    """Plain data by their contents, and any other objects by their identity."""
    if one is other or type(one) is not type(other):
        return one is other
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(are_equal, one, other))
    if isinstance(one, dict):
        return list(one) == list(other) and all(map(are_equal, one.values(), other.values()))
    if isinstance(one, np.ndarray) or is_torchs(one, "Tensor"):
        return one.shape == other.shape and _bytes_of(one) == _bytes_of(other)
    return isinstance(one, int | float | str | bytes | np.generic | set | frozenset) and one == other


@contextmanager
def patched(changes: Iterable[tuple[Any, Hashable, Any]]) -> Iterator[None]:
    """Meanwhile each container has, under its key, the value that is given."""
    with ExitStack() as undoing:
        for holder, key, value in changes:
            undoing.callback(holder.__setitem__, key, holder[key])
            holder[key] = value
        yield
