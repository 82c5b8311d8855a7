"""Noticing a function's side effects: what it keeps from one call to the next."""

import dis
import functools
import itertools
import operator
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import numpy as np
import torch

from ....tracing.contents import are_equal, put_back, saved
from ....tracing.reach import Reached, part_name, reached
from ....tracing.user_code import codes_in, is_users

# Comparing this many items takes about as long as a site. More are compared at every second run, or every third.
_ITEMS_A_RUN = 5000
_BYTES_AN_ITEM = 64
_LIVE = (dict, list, set, deque)
_GATHERERS = ("append", "extend", "add")
_LOADS = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_GLOBAL", "LOAD_DEREF")
_STORES = ("STORE_ATTR", "STORE_SUBSCR", "STORE_GLOBAL", "STORE_DEREF")
# Pyro's modules note there that they have been called.
_PYROS_OWN = "_pyro_"


class Memory:
    """The contents of all that a function can reach, as they were when this was made."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.reach = reached({"": function})
        kept = [entry for entry in self.reach if not entry.is_private and f".{_PYROS_OWN}" not in f".{entry.name}"]
        self._undo = [(entry, one) for entry in kept if (one := saved(entry.thing))]
        self._saved = [(entry, contents) for entry, (_, _, contents) in self._undo]
        # Plain containers are compared all at once, by the identity of their items.
        plain = [entry.thing for entry, _ in self._saved if isinstance(entry.thing, _LIVE)]
        self._views = [thing.values() if isinstance(thing, dict) else thing for thing in plain]
        self._items, self._lengths = list(itertools.chain(*self._views)), list(map(len, self._views))
        self._others = [pair for pair in self._saved if not isinstance(pair[0].thing, _LIVE)]
        size = len(self._items) + sum(len(c) // _BYTES_AN_ITEM for _, c in self._others if isinstance(c, bytes))
        self._turns = itertools.cycle(range(1 + size // _ITEMS_A_RUN))

    def is_disturbed(self) -> bool:
        """Quicker than `changes`, to be asked after each run."""
        if next(self._turns):
            return False
        is_same = list(map(len, self._views)) == self._lengths
        is_same = is_same and all(map(operator.is_, itertools.chain(*self._views), self._items))
        return any(_changes(entry, before) for entry, before in (self._others if is_same else self._saved))

    def changes(self) -> list[str]:
        return [name for entry, before in self._saved for name in _changes(entry, before)]

    def summary(self) -> dict[str, list[Any]]:
        """The numbers and texts by name, to be compared with another memory's."""
        named = defaultdict(list)
        for (name, thing, _), contents in self._saved:
            if isinstance(contents, dict):
                for key, value in contents.items():
                    named[part_name(name, thing, key)].append(_plain(value))
            else:
                named[name].append(_plain(contents.tolist() if isinstance(contents, np.ndarray) else contents))
        return named

    def put_back(self) -> None:
        """All but iterators, which cannot go back."""
        put_back(one for entry, one in self._undo if _changes(entry, one[-1]))

    def is_named(self, name: str) -> bool:
        """Whether the function's own code names a variable or an attribute."""
        return bool(self._uses(name))

    def is_read(self, name: str) -> bool:
        """Whether it does more with one than add to it, as to a log."""
        return not all(self._uses(name))

    def _uses(self, name: str) -> list[bool]:
        word = name.partition("[")[0].removesuffix(".").rpartition(".")[2]
        return [use for code in self._codes for use in _uses(list(dis.get_instructions(code)), word)]

    @functools.cached_property
    def _codes(self) -> list[CodeType]:
        """The user's code within reach, less the methods that nothing names."""
        functions = [thing for _, thing, _ in self.reach if is_users(thing)]
        codes = [code for function in functions for code in codes_in(function.__code__)]
        named = {name for code in codes for name in code.co_names + code.co_consts if isinstance(name, str)}
        named |= {"forward", getattr(self._function, "__name__", "")}
        classes = [thing for _, thing, _ in self.reach if isinstance(thing, type)]
        methods = [(name, member) for kind in classes for name, member in vars(kind).items() if is_users(member)]
        is_dynamic = "getattr" in named or isinstance(self._function, functools.partial)
        idle = {member for name, member in methods if name not in named and name[:2] != "__" and not is_dynamic}
        return [code for function in functions if function not in idle for code in codes_in(function.__code__)]


def _uses(instructions: list[dis.Instruction], word: str) -> Iterator[bool]:
    """For each time that a name is loaded, whether that is only to write: `n += 1`, `n = n + 1`, `log[k].append(x)`."""

    def start(step: dis.Instruction) -> Any:
        return step.positions and (step.positions.lineno, step.positions.col_offset)

    writes = [
        step for step in instructions if step.opname in _STORES or (step.opname in _LOADS and step.argval in _GATHERERS)
    ]
    targets = set(map(start, writes))
    for place, step in enumerate(instructions):
        if step.argval == word and step.opname in _LOADS:
            following = [(other.opname, other.argval) for other in instructions[place + 2 : place + 4]]
            stored = step.opname.replace("LOAD", "STORE"), word
            yield start(step) in targets or (stored in following[1:] and following[0][0] == "BINARY_OP")


def _changes(entry: Reached, before: Any) -> list[str]:
    """A new object with the old one's contents is no change. What the old one holds is watched by itself."""
    *_, now = saved(entry.thing) or [None]
    if not isinstance(before, dict) or not isinstance(now, dict):
        return [] if are_equal(before, now) else [entry.name]
    keys = [key for key in before | now if key not in before or key not in now or not are_equal(before[key], now[key])]
    return [part_name(entry.name, entry.thing, key) for key in keys if not str(key).startswith(_PYROS_OWN)]


def _plain(value: Any) -> Any:
    """A tensor, a dict or another object has its own entry, so here only its type counts."""
    if isinstance(value, list | tuple):
        return [type(item) if isinstance(item, list) else _plain(item) for item in value]
    if isinstance(value, set):
        return Counter(repr(_plain(item)) for item in value)
    is_a_value = type(value).__hash__ not in (None, object.__hash__) and not isinstance(value, torch.Tensor)
    return repr(value) if is_a_value else type(value)
