"""What a reset and a step of a simulator can give, exactly, from any state that was met and at any time."""

import copy
import itertools
import math
from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...budget import Budget
from ...tracing.contents import Saved, put_back, saved_generator
from ...tracing.enumeration import CannotEnumerate
from .concolic import NUMBERS, TIME, Concolic, Reads, plain
from .enumerator import Enumerator, present_run
from .harness import Harness, Moment
from .invariants import Auxiliary, Clock, Invariants
from .rounding import Rounding
from .snapshots import Path, Snapshot, frozen
from .stand_ins import ANY_SEED

# The state after an episode's last step.
ENDED = -1
# An auxiliary that a step reads is tried with this many other values, in the first so many steps; and later with one.
_OTHER_VALUES, _THOROUGH_STEPS = 5, 200
# It is also tried this many times its known range beyond that range, and wherever within that a comparison turns.
_REACH = 100
# Then it is tried with the values that it really has, for this many runs.
_TRYING_RUNS = 20_000
# This many of the first runs that follow a distribution are made twice, to see that nothing else is random.
_REPEATED_RUNS = 300


class Event(NamedTuple):
    """One outcome of a step. States and observations are numbered as they are met."""

    state: int
    observation: int
    seen: float = 0.0
    wanted: float = 0.0
    is_tampering: bool = False


class Misjudged(BaseException):
    """These attributes were set aside, but are state: wholly, or else the part that a new auxiliary keeps."""

    def __init__(self, paths: list[Path], auxiliaries: Mapping[Path, Auxiliary] | None = None) -> None:
        self.paths, self.auxiliaries = paths, auxiliaries or {}


class _State(NamedTuple):
    """`aside` has each such attribute's container, name and value. `way` is the state before, action and choices."""

    undo: list[Saved]
    aside: dict[Path, tuple[Any, Hashable, Any]]
    way: tuple[int, int, list[int]]
    # The generators that have a fixed seed, by their ids.
    seeded: dict[int, Any]


class Transitions:
    """Call it only while the generators' stand-ins are in place."""

    def __init__(self, harness: Harness, invariants: Invariants, rounding: Rounding, budget: Budget) -> None:
        self._harness, self._invariants, self._rounding, self._plan = harness, invariants, rounding, invariants.plan
        self._clocks = {path: one for path, one in invariants.aside.items() if isinstance(one, Clock)}
        self._auxiliaries = {path: one for path, one in invariants.aside.items() if isinstance(one, Auxiliary)}
        self._kept = {path: one for path, one in self._auxiliaries.items() if one.tail or one.is_counted}
        self._constant = invariants.constant_ids
        self._root = Snapshot(harness.roots, None, self._constant)
        self._states: list[_State] = []
        self._numbers: dict[Hashable, int] = {}
        self.observations: dict[Hashable, int] = {}
        self.enumerator = Enumerator(budget)
        self.tried: Counter[Path] = Counter()
        self._has_tried_all, self._is_concolic, self._repeats = False, False, 0
        # While this is kept, it gets each state that a run ends in, with the values of the carried auxiliaries.
        self._arrivals: list[tuple[int, dict[Path, Any]]] | None = None
        self._carried: Container[Path] = ()

    @property
    def doubtful(self) -> list[Path]:
        """The auxiliaries that are read, unless they were shown to change nothing at any value that they can have."""
        return [] if self._has_tried_all else list(self.tried)

    def __len__(self) -> int:
        return len(self._states)

    def actions_to(self, state: int) -> list[int]:
        """Those by which a state was first met."""
        return [action for _, action, _ in self._ways_to(state)[1:]]

    def _ways_to(self, state: int) -> list[tuple[int, int, list[int]]]:
        ways = []
        while state != ENDED:
            ways.append(self._states[state].way)
            state = ways[-1][0]
        return ways[::-1]

    def _reset(self) -> Moment:
        put_back(self._root.undo)
        return self._harness.reset(self._harness.inner, ANY_SEED)

    def starts(self) -> dict[Event, float]:
        return self._distribution(lambda: self._event(self._reset(), ENDED, 0, 0))

    def _distribution(self, function: Callable[[], Hashable]) -> dict[Event, float]:
        found = self.enumerator.distribution(function)
        if self._repeats < _REPEATED_RUNS and not self._is_concolic:
            self._repeats += 1
            if self.enumerator.run(function).outcome not in found:
                raise CannotEnumerate("has a source of chance, or some state, that cannot be reached from outside")
        return found

    def _event(self, moment: Moment, before: int, action: int, time: int) -> Event | None:
        """None if a concolic value has escaped, and may now be anywhere."""
        observation, state, run = frozen(moment.observation), ENDED, present_run()
        self._invariants.check_small_constants()
        if not moment.is_last:
            snapshot = Snapshot(self._harness.roots, self._plan, self._constant)
            for path, auxiliary in self._kept.items():
                holder, name = snapshot.aside.get(path, ([None], 0))
                snapshot.key.append(auxiliary.kept(plain(holder[name])))
            key = frozen(self._harness.state(self._harness.view)) if self._harness.state else tuple(snapshot.key)
            if generators := list(map(saved_generator, run.seeded.values())):
                key = key, frozen([contents for _, _, contents in generators])
            self._check_clocks(snapshot, time)
        if self._is_concolic and Reads.current.escaped:
            return None
        if not moment.is_last and (state := self._numbers.setdefault(key, len(self._states))) == len(self._states):
            aside = {path: (holder, name, plain(holder[name])) for path, (holder, name) in snapshot.aside.items()}
            self._states.append(_State(snapshot.undo + generators, aside, (before, action, run.choices), run.seeded))
        if self._arrivals is not None and not moment.is_last:
            places = ((path, place) for path, place in snapshot.aside.items() if path in self._carried)
            self._arrivals.append((state, {path: copy.copy(holder[name]) for path, (holder, name) in places}))
        shown = self.observations.setdefault(observation, len(self.observations))
        return Event(
            state, shown, self._rounding.of(moment.seen), self._rounding.of(moment.wanted), moment.is_tampering
        )

    def _check_clocks(self, snapshot: Snapshot, time: int) -> None:
        for path, clock in self._clocks.items():
            holder, name = snapshot.aside.get(path, (None, None))
            value = None if holder is None else holder[name]
            is_right = type(plain(value)) in NUMBERS and plain(value) == clock.start + clock.slope * time
            if self._is_concolic and not Reads.current.escaped:
                is_right = is_right and type(value) is Concolic and value.slopes == {TIME: clock.slope}
            if not is_right:
                raise Misjudged([path])

    def _replayed(self, state: int) -> Mapping[Path, tuple[Any, Hashable, Any]]:
        """For a simulator that cannot be put back: it is taken there again from its reset."""
        harness, seeded = self._harness, present_run().seeded

        def replay(before: int, action: int) -> None:
            present_run().seeded = seeded
            self._reset() if before == ENDED else harness.step(harness.inner, action)

        for before, action, choices in self._ways_to(state):
            self.enumerator.run(partial(replay, before, action), choices)
        places = Snapshot(harness.roots, self._plan, self._constant).aside
        return {path: (holder, name, holder[name]) for path, (holder, name) in places.items()}

    def _enter(self, state: int, time: int, others: Mapping[Path, Any]) -> None:
        if self._invariants.is_partial:
            aside = self._replayed(state)
        else:
            undo, aside, _, seeded = self._states[state]
            put_back(undo)
            present_run().seeded.update(seeded)
        for path, (holder, name, value) in aside.items():
            if clock := self._clocks.get(path):
                value = clock.start + clock.slope * time
                holder[name] = Concolic(value, {TIME: clock.slope}) if self._is_concolic else value
            else:
                value = copy.copy(others.get(path, value))
                holder[name] = Concolic(value, {path: 1}) if self._is_concolic and value is not None else value

    def _outcomes(self, state: int, action: int, time: int, others: Mapping[Path, Any]) -> dict[Event, float]:
        def step() -> Event | None:
            self._enter(state, time, others)
            return self._event(self._harness.step(self._harness.inner, action), state, action, time + 1)

        return self._distribution(step)

    def step(self, state: int, action: int, time: int, reads_clock: bool) -> tuple[dict[Event, float], float]:
        """The outcomes after `time` steps, and for how many more steps they are sure to stay the same.

        If it is known that the step `reads_clock`, that is not watched for.
        """
        if not self._auxiliaries and (reads_clock or not self._clocks):
            return self._outcomes(state, action, time, {}), 0 if reads_clock else math.inf
        reads = Reads.current = Reads(self._kept)
        self._is_concolic = True
        try:
            found = self._outcomes(state, action, time, {})
        except Exception:  # it may be the watching that the simulator cannot bear
            reads.escape(dict.fromkeys([*[TIME] * bool(self._clocks), *self._auxiliaries], 1))
        finally:
            self._is_concolic, Reads.current = False, Reads()
        if read := [
            path for path in self._auxiliaries if path in reads.shifts and not self._auxiliaries[path].may_be_read
        ]:
            raise Misjudged(read)
        if longer := dict(self._with_more_kept(reads)):
            raise Misjudged([], longer)
        if reads.escaped or self._repeats < _REPEATED_RUNS:
            found = self._outcomes(state, action, time, {})
        for path in (path for path in self._auxiliaries if path in reads.shifts):
            for value in self._other_values(state, path, reads):
                if not self._is_alike(found, state, action, time, {path: value}):
                    raise Misjudged([path])
        return found, reads.lasts

    def try_the_real_values(self, steps: int) -> None:
        """If any auxiliary was read. One may be copied from another, so only all of them together make a proof."""
        if not self.tried:
            return
        self.enumerator.look = lambda: None
        self._has_tried_all = self._try_carrying(set(self._auxiliaries), steps)
        # Transcripts multiply the values to try, so it gets further without those that were not read.
        numbers = {path for path, auxiliary in self._auxiliaries.items() if type(auxiliary.examples[0]) in NUMBERS}
        if not self._has_tried_all and len(fewer := numbers | set(self.tried)) < len(self._auxiliaries):
            self._try_carrying(fewer, steps)

    def _try_carrying(self, auxiliaries: set[Path], steps: int) -> bool:
        """Each value that these can have in each state, the earliest first. False if the runs were not enough."""
        self._carried, self._arrivals, stop = auxiliaries, [], self.enumerator.runs + _TRYING_RUNS
        self.starts()
        for time in range(steps):
            layer = {(state, frozen(values)): (state, values) for state, values in self._arrivals}
            arrivals: list[tuple[int, dict[Path, Any]]] = []
            for (state, values), action in itertools.product(layer.values(), range(self._harness.choices)):
                if self.enumerator.runs > stop:
                    return False
                self._arrivals = None
                found = self._outcomes(state, action, time, {})
                self._arrivals = arrivals
                if not self._is_alike(found, state, action, time, values):
                    culprits = [
                        p for p, value in values.items() if not self._is_alike(found, state, action, time, {p: value})
                    ]
                    raise Misjudged(culprits or list(values))
            self._arrivals = arrivals
        return True

    def _with_more_kept(self, reads: Reads) -> Iterator[tuple[Path, Auxiliary]]:
        for path, auxiliary in self._auxiliaries.items():
            # Python asks a list for its length when it copies it, which is another kind of reading.
            is_counted = auxiliary.is_counted or (path in reads.counted and path not in reads.shifts)
            if (tail := max(auxiliary.tail, reads.tails.get(path, 0)), is_counted) != (
                auxiliary.tail,
                auxiliary.is_counted,
            ):
                yield path, auxiliary._replace(tail=tail, is_counted=is_counted)

    def _is_alike(self, found: dict[Event, float], state: int, action: int, time: int, others: dict[Path, Any]) -> bool:
        try:
            return are_alike(found, self._outcomes(state, action, time, others))
        except Exception:  # with the other value the step fails, which is a difference
            return False

    def _other_values(self, state: int, path: Path, reads: Reads) -> Iterator[Any]:
        examples, turn = self._auxiliaries[path].examples, self.tried[path]
        self.tried[path] += 1
        others = list(examples)
        own = self._states[state].aside.get(path, (None, None, None))[2]
        if type(own) in NUMBERS:
            kind, reach = type(own), _REACH * (examples[0] - examples[1])
            yield from (
                kind(own + shift + side) for shift in reads.shifts[path] if abs(shift) <= reach for side in (-1, 0, 1)
            )
            others[2:2] = [kind(examples[0] + reach)] if math.isfinite(reach) else []
        else:
            yield from (shifted for shift in reads.shifts[path] for shifted in _shifted(own, shift))
            if isinstance(own, set) and turn < _THOROUGH_STEPS:
                yield own.union(*examples)
        for suggested in reads.suggestions.get(path, [])[:_OTHER_VALUES]:
            yield from _containing(own, suggested)
        if turn < _THOROUGH_STEPS:
            yield from others[: _OTHER_VALUES - 2]
            yield others[-1 - turn % len(others)]
        yield others[turn % len(others)]


def _shifted(own: Any, shift: float) -> Iterator[Any]:
    """A table of numbers with each of them changed by about this much."""
    for change in (round(shift) + side for side in (0, 1)):
        if isinstance(own, np.ndarray) and own.dtype.kind in "iuf":
            yield (own.astype(float) + change).astype(own.dtype)
        elif type(own) is list and NUMBERS.issuperset(map(type, own)):
            yield [item + change for item in own]


def _containing(own: Any, items: Any) -> Iterator[Any]:
    """Containers like `own` that hold these items, or would once the step has added the last of them."""
    if (
        type(own) in (list, tuple, str, set)
        and type(items) in (list, tuple, str, set)
        and (type(own) is str) == (type(items) is str)
    ):
        for part in (items, items if isinstance(items, set) else items[:-1]):
            yield type(own)(part)
            yield f"{own}{part}" if isinstance(own, str) else type(own)([*own, *part])
    elif isinstance(own, dict) and type(items) is list:
        with suppress(TypeError):  # they cannot be keys
            yield copy.copy(own) | dict.fromkeys(items, 1)


def are_alike(one: Mapping[Any, float], other: Mapping[Any, float]) -> bool:
    return one == other or (one.keys() == other.keys() and all(math.isclose(one[key], other[key]) for key in one))
