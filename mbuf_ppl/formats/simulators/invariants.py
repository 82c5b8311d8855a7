"""Likely invariants of a simulator, from some real episodes, in the manner of Daikon (Ernst et al., 2001).

Ours are of three kinds: a *constant* never changes, a *clock* counts the steps, and an *auxiliary*, such as a total or
a transcript, changes nothing else. They are only proposals. The search watches whether a step reads what was set aside,
and whether a constant changes, and begins again if one is refuted.
"""

import copy
import itertools
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Container, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...tracing.contents import CELL, Entries, Saved, is_unchanged, put_back
from ...tracing.enumeration import CannotEnumerate
from .concolic import NUMBERS, TRANSCRIPTS
from .harness import Harness
from .patching import GENERATORS
from .snapshots import ATOMS, Path, Plan, Snapshot, frozen

# The steps that are observed: in all, in one episode, and between two looks for what has changed.
_STEPS, _EPISODE_STEPS, _BETWEEN_LOOKS = 600, 120, 50
# A constant is passed over only if it has more entries than this, where this many bytes of an array count as one.
_LARGE, _BYTES_AN_ENTRY = 48, 256
# One that costs no more to check than this many entries, about as much as a step, is checked after every run.
_SMALL, _ENTRIES_A_CONTAINER = 4096, 32
# An attribute that took more values than this is too varied to be kept in the state on mere suspicion.
_MANY_VALUES, _SEVERAL_VALUES = 32, 4
# More zeros than this side by side, and arrays of more bytes than this, are never set aside.
_MOST_ZEROS, _LARGEST_AUXILIARY = 8, 2**18
_CONTAINERS = (list, set, dict, deque, defaultdict, Counter, tuple, str, np.ndarray)


class Clock(NamedTuple):
    """An attribute that is `start + slope * t` after t steps."""

    start: Any
    slope: Any


class Auxiliary(NamedTuple):
    """Any other attribute that may change nothing, with some of its values, the extremes first.

    One that `may_be_read` stays aside even then, for as long as other values of it give the same step. Of a
    transcript, the last `tail` items are state all the same, and so is its length if it `is_counted`.
    """

    examples: list[Any]
    may_be_read: bool
    tail: int = 0
    is_counted: bool = False

    def kept(self, value: Any) -> Hashable:
        """The part of it that is state."""
        if not isinstance(value, TRANSCRIPTS):
            return None
        return self.is_counted and len(value), tuple(
            frozen(value[-back]) for back in range(1, min(self.tail, len(value)) + 1)
        )


class StaleConstants(BaseException):
    """Something that was taken for a constant has changed."""


class Constant(NamedTuple):
    """A large object that never changed: it and all within it, by their ids, and their contents."""

    objects: dict[int, Any]
    saved: list[Saved]
    is_small: bool


@dataclass
class Invariants:
    constants: list[Constant]
    aside: dict[Path, Clock | Auxiliary] = field(default_factory=dict)
    is_partial: bool = False
    has_time_limit: bool = False

    @property
    def plan(self) -> Plan:
        tree: Plan = {}
        for path in sorted(self.aside, key=len):
            branch = tree
            for name in path[:-1]:
                branch = branch.setdefault(name, {}) if isinstance(branch, dict) else branch
            if isinstance(branch, dict):
                branch[path[-1]] = path
        return tree

    @property
    def constant_ids(self) -> frozenset[int]:
        return frozenset(identity for constant in self.constants for identity in constant.objects)

    def check_small_constants(self) -> None:
        for constant in self.constants:
            if constant.is_small and not all(map(is_unchanged, constant.saved)):
                self.drop_changed_constants()
                raise StaleConstants

    def drop_changed_constants(self) -> bool:
        """Says whether there were any."""
        count = len(self.constants)
        self.constants = [constant for constant in self.constants if all(map(is_unchanged, constant.saved))]
        return len(self.constants) < count


def name_of(path: Path) -> str:
    """Without the layers of wrappers, and the like, that lead to it."""
    names = [name for name in path if isinstance(name, str) and name not in ("env", CELL)]
    return ".".join(names) or "a list's entry"


class Inventory(Snapshot):
    """A snapshot that also lists each entry's path and place, each object's share of `undo`, and what is shared."""

    def __init__(self, roots: Any, constant: Container[int] = ()) -> None:
        self.leaves: dict[Path, tuple[Any, Hashable]] = {}
        self.spans: list[tuple[Any, int, int, int]] = []
        self.shared: set[int] = set()
        self._path: Path = ()
        super().__init__(roots, None, constant)

    def is_new(self, thing: Any) -> bool:
        is_new = super().is_new(thing)
        if not is_new:
            self.shared.add(id(thing))
        if isinstance(thing, np.ndarray) and thing.base is not None:
            self.shared |= {id(thing), id(thing.base)}
        return is_new

    def visit(self, thing: Any, plan: Plan | None) -> None:
        first, first_key = len(self.undo), len(self.key)
        if isinstance(thing, GENERATORS):
            return
        super().visit(thing, plan)
        if len(self.undo) > first:
            size = sum(_weight(part) for part in self.key[first_key : first_key + _LARGE + 1])
            self.spans.append((thing, first, len(self.undo), size))

    def entries(self, holder: Any, items: Iterable[tuple[Hashable, Any]], plan: Plan | None) -> None:
        above = self._path
        for name, value in items:
            self._path = (*above, name)
            if id(value) in self._constant:
                continue
            if holder is not None:
                self.leaves[self._path] = holder, name
            self.visit(value, None)
        self._path = above


def _weight(part: Hashable) -> int:
    return 1 + (
        len(part) // _BYTES_AN_ENTRY if isinstance(part, bytes) else len(part) // 8 if isinstance(part, tuple) else 0
    )


def _play(harness: Harness, root: Snapshot, look: Callable[[int, bool], None]) -> bool:
    """Calls `look(steps taken, is over)` in random episodes. Says whether one was cut short, as by a time limit."""
    rng, steps, is_limited = np.random.default_rng(0), 0, False
    for seed in itertools.count():
        root.restore(seed)
        harness.begin(seed)
        look(0, False)
        for taken in range(1, _EPISODE_STEPS + 1):
            steps += 1
            try:
                moment = harness.step(harness.env, int(rng.integers(harness.choices)))
            except Exception:  # the search will meet it again, and can tell a time limit from a fault
                is_limited = True
                break
            look(taken, moment.is_last)
            is_limited |= moment.is_truncated
            if moment.is_last:
                break
        if steps >= _STEPS:
            break
    return is_limited


def _cost_to_check(saved: Saved) -> int:
    contents = saved[-1]
    return _ENTRIES_A_CONTAINER + len(contents) // (_BYTES_AN_ENTRY if isinstance(contents, bytes) else 1)


def _constants(harness: Harness, root: Snapshot) -> tuple[list[Constant], bool]:
    inventory, looks = Inventory(harness.roots), itertools.count()
    is_changed = np.zeros(len(inventory.undo), bool)

    def look(taken: int, is_over: bool) -> None:
        if not next(looks) % _BETWEEN_LOOKS:
            is_changed[[not is_unchanged(saved) for saved in inventory.undo]] = True

    is_limited = _play(harness, root, look)
    put_back(root.undo)
    # An object's span is listed after those within it. Only the outermost are kept, and never the environment itself.
    found, covered = list[Constant](), len(inventory.undo)
    for thing, first, stop, size in reversed(inventory.spans):
        is_environment = hasattr(thing, "action_space") or (isinstance(thing, tuple) and not isinstance(thing, Entries))
        if stop <= covered and size > _LARGE and not is_environment and not is_changed[first:stop].any():
            saved = inventory.undo[first:stop]
            found.append(Constant({}, saved, sum(map(_cost_to_check, saved)) <= _SMALL))
            covered = first
        if first >= covered:
            found[-1].objects[id(thing)] = thing
    return found, is_limited


class _Record(NamedTuple):
    steps: int
    value: Any


def _size(value: Any) -> float:
    """What rises as a transcript grows, or as a table of counts fills."""
    if type(value) in NUMBERS:
        return float(value)
    if isinstance(value, np.ndarray):
        return float(value.sum()) if value.dtype.kind in "biuf" else value.size
    items = list(value.values() if isinstance(value, dict) else value)
    return len(items) + (sum(items) if NUMBERS.issuperset(map(type, items)) and not isinstance(value, deque) else 0)


def _clock(records: list[_Record], looks: int) -> Clock | None:
    if len(records) < looks or not all(isinstance(record.value, int | np.integer) for record in records):
        return None
    start = records[0].value
    slope = next((record.value - start for record in records if record.steps == 1), 0)
    return Clock(start, slope) if slope and all(r.value == start + slope * r.steps for r in records) else None


def _proposal(records: list[_Record], looks: int) -> Clock | Auxiliary | None:
    is_number = all(type(record.value) in NUMBERS for record in records)
    if is_number and (clock := _clock(records, looks)):
        return clock
    if not is_number and len({type(record.value) for record in records}) > 1:
        return None
    distinct = list({_fingerprint(record.value): record.value for record in records}.values())
    if len(distinct) == 1:
        # A total of rewards that random actions never meet has stayed at zero.
        return Auxiliary(distinct, may_be_read=False) if is_number and not distinct[0] else None
    sizes = [_size(record.value) for record in records]
    rises = [
        after - before for (before, after), r in zip(itertools.pairwise(sizes), records[1:], strict=True) if r.steps
    ]
    is_growing = any(rises) and min(rises) >= 0
    is_varied = len(distinct) > _MANY_VALUES
    if not (is_growing or is_varied or (is_number and len(distinct) > _SEVERAL_VALUES)):
        return None
    ordered = sorted(distinct, key=_size)
    spread = ordered[:: max(len(ordered) // _MANY_VALUES, 1)]
    return Auxiliary([ordered[-1], *spread], may_be_read=is_varied and (is_number or is_growing))


def _fingerprint(value: Any) -> Hashable:
    """A long transcript is told apart by its length and its end."""
    return (
        (len(value), frozen(value[-_SEVERAL_VALUES:])) if type(value) is list and not _is_flat(value) else frozen(value)
    )


def _is_flat(items: list) -> bool:
    return ATOMS.issuperset(map(type, items))


def likely_invariants(harness: Harness, root: Snapshot) -> Invariants:
    constants, has_time_limit = _constants(harness, root)
    invariants = Invariants(constants, has_time_limit=has_time_limit)
    records: dict[Path, list[_Record]] = defaultdict(list)
    shared: set[Path] = set()
    looks, constant = 0, invariants.constant_ids

    def look(taken: int, is_over: bool) -> None:
        nonlocal looks
        inventory, looks = Inventory(harness.roots, constant), looks + 1
        if inventory.has_torch_generator:
            raise CannotEnumerate("keeps a generator of torch's, whose draws cannot be followed")
        invariants.is_partial |= inventory.is_partial
        for path, (holder, name) in inventory.leaves.items():
            value = holder[name]
            if (
                isinstance(name, str)
                and name != "_np_random_seed"
                and (type(value) in NUMBERS or type(value) in _CONTAINERS)
            ):
                if id(value) in inventory.shared or getattr(value, "nbytes", 0) > _LARGEST_AUXILIARY:
                    shared.add(path)
                elif path not in shared:
                    records[path].append(_Record(taken, copy.copy(value)))

    _play(harness, root, look)
    put_back(root.undo)
    proposals = {path: _proposal(own, looks) for path, own in records.items() if path not in shared}
    invariants.aside = {path: proposal for path, proposal in proposals.items() if proposal}
    # Many zeros side by side are a table of constants, and to find that out one by one would restart the search.
    zeros = [path for path, one in invariants.aside.items() if isinstance(one, Auxiliary) and len(one.examples) == 1]
    neighbours = Counter(path[:-1] for path in zeros)
    for path in (path for path in zeros if neighbours[path[:-1]] > _MOST_ZEROS):
        del invariants.aside[path]
    if harness.state:
        invariants.aside = {
            path: proposal for path, proposal in invariants.aside.items() if isinstance(proposal, Clock)
        }
    return invariants
