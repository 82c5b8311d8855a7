"""Counters: states that known conditions move up, down or back to zero.

One idiom covers positions, rings, streaks and timers, and with two values latches and toggles. A counter has no coin,
so its value at every step follows from the conditions, without inference.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...kernels import kernel
from ...model import History, Variable
from ...model.code import COUNTING_BITS, NODE_BITS, VALUE_BITS
from ...model.counting import Idiom, counting_rule
from ...model.expressions import Binary, Const, Expr, If, Ref, Unary
from ...synthesis.terms import compared_length
from ..local_search.edits import simplified
from ..programs import FEWEST_EPISODES
from .sketches import Column, Guess

NEVER, ALWAYS = 0, 1
# Every counter of up to this many values is tried; longer ones are reached from those, a value at a time.
_LISTED_SIZE = 6
_LARGEST_SIZE = 16
_MOST_VALUES_TESTED = 8


class Condition(NamedTuple):
    expr: Expr
    length: float
    truth: np.ndarray

    def conjoined(self, other: "Condition") -> "Condition":
        length = self.length + other.length + NODE_BITS["and"]
        return Condition(Binary("and", self.expr, other.expr), length, self.truth & other.truth)


class Counter(NamedTuple):
    """`up`, `down` and `reset` are numbers of conditions. A `ring` wraps round, and any other stops at its ends."""

    up: int
    down: int
    reset: int
    size: int
    ring: int
    start: int


def tests_of(column: Column, most_values: int = _MOST_VALUES_TESTED) -> list[Condition]:
    """That a column has each of its values, and that it has not."""
    ref, variable, length = column.input
    if variable.kind == "Boolean":
        true = column.values > 0
        return [Condition(ref, length, true), Condition(Unary("not", ref), length + NODE_BITS["not"], ~true)]
    return [
        Condition(Binary(op, ref, Const(value)), length + NODE_BITS[op] + compared_length(variable), truth)
        for index, value in enumerate(variable.values[:most_values])
        for op, truth in (("==", column.values == index), ("!=", column.values != index))
    ]


class Conditions:
    """Distinct conditions, numbered as they are added."""

    def __init__(self, steps: int) -> None:
        self.listed: list[Condition] = []
        self._numbers: dict[bytes, int] = {}
        for value in (False, True):
            self.number(Condition(Const(value), 0.0, np.full(steps, value)))

    def number(self, condition: Condition) -> int:
        number = self._numbers.setdefault(np.packbits(condition.truth).tobytes(), len(self.listed))
        if number == len(self.listed):
            self.listed.append(condition)
        return number

    def numbers(self, conditions: Sequence[Condition]) -> list[int]:
        """The numbers of those that are sometimes true and sometimes false."""
        return [number for number in dict.fromkeys(map(self.number, conditions)) if number > ALWAYS]

    def both(self, first: int, second: int) -> int:
        if first == ALWAYS:
            return second
        return self.number(self.listed[first].conjoined(self.listed[second]))

    def length(self, counter: Counter) -> float:
        """Roughly the bits of the counter's rule."""
        if counter.size == 2:
            return sum(self.listed[number].length + NODE_BITS["and"] for number in counter[:3] if number != NEVER)
        reset = VALUE_BITS["if"] + VALUE_BITS["own value"] + self.listed[counter.reset].length
        moves = sum(self.listed[number].length for number in self._way(counter)[1])
        return COUNTING_BITS + moves + reset * (counter.reset != NEVER)

    def _way(self, counter: Counter) -> tuple[str, list[int]]:
        """How a counter of more than two values moves, and the conditions that its rule must spell."""
        if counter.down == NEVER:
            return ("always", []) if counter.up == ALWAYS else ("up", [counter.up])
        if (self.listed[counter.up].truth != self.listed[counter.down].truth).all():
            return "either", [counter.up]
        return "both", [counter.up, counter.down]

    def guess(self, counter: Counter, name: str, history: History) -> Guess:
        variable = Variable(name, (False, True) if counter.size == 2 else tuple(range(counter.size)))
        truths = np.array([self.listed[number].truth for number in counter[:3]])
        before, after = np.empty((2, len(history)), np.int32)
        count(truths, np.array([0, 1, 2, *counter[3:]]), history.first_steps, before, after)
        init = Const(variable.values[counter.start]) if len(history.starts) >= FEWEST_EPISODES else None
        return Guess(variable, before, after, self._rule(counter, variable), init)

    def _rule(self, counter: Counter, variable: Variable) -> Expr:
        reset = self.listed[counter.reset].expr
        if counter.size == 2:
            switched = Binary("xor" if counter.ring else "or", Ref(variable.name, 1), self.listed[counter.up].expr)
            return simplified(Binary("and", switched, _opposite(reset)))
        way, numbers = self._way(counter)
        moved = counting_rule(variable, Idiom(way, bool(counter.ring)), [self.listed[n].expr for n in numbers])
        return moved if counter.reset == NEVER else If(reset, Const(0), moved)


def _opposite(condition: Expr) -> Expr:
    if isinstance(condition, Binary) and condition.op in ("==", "!="):
        return Binary("==" if condition.op == "!=" else "!=", condition.left, condition.right)
    return Unary("not", condition)


def long_counters(moves: Sequence[int]) -> Iterator[Counter]:
    """Counters of three or more values, moved by single conditions."""
    for size in range(3, _LISTED_SIZE + 1):
        steps = [*itertools.combinations(moves, 2), *((up, NEVER) for up in (ALWAYS, *moves))]
        for (up, down), ring in itertools.product(steps, (0, 1)):
            # Every start of a ring gives the same ring, turned.
            starts = range(size) if down != NEVER and not ring else (0,)
            yield from (Counter(up, down, NEVER, size, ring, start) for start in starts)
        for up, reset in itertools.product((ALWAYS, *moves), moves):
            yield from (Counter(up, NEVER, reset, size, 0, start) for start in (0, size - 1) if up != reset)


def switches(events: Sequence[int], undoings: Sequence[int]) -> Iterator[Counter]:
    """Counters of two values: each event toggles one, or sets one that may be undone."""
    for event in (ALWAYS, *events):
        yield Counter(event, NEVER, NEVER, 2, 1, 0)
        yield Counter(event, NEVER, NEVER, 2, 0, 0)
        for undoing in undoings:
            yield Counter(event, NEVER, undoing, 2, 0, 0)
            yield Counter(undoing, NEVER, event, 2, 0, 1)


def neighbours(counter: Counter, conditions: Conditions, simple: Sequence[int]) -> Iterator[Counter]:
    """The counters that differ in one respect."""
    for size in (counter.size - 1, counter.size, counter.size + 1):
        if (size == 2) == (counter.size == 2) and 2 <= size <= _LARGEST_SIZE:
            yield from (counter._replace(size=size, start=start) for start in range(size))
    yield counter._replace(ring=1 - counter.ring)
    for role in ("up", "reset") if counter.size == 2 else ("up", "down", "reset"):
        own = getattr(counter, role)
        options = [*simple, *(conditions.both(own, other) for other in simple if own != NEVER)]
        yield from (counter._replace(**{role: option}) for option in options)
        if role != "up":
            yield counter._replace(**{role: NEVER})


@kernel(nogil=True)
def count(truths: np.ndarray, counter: np.ndarray, first: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    """Fill in the values of a counter, given as an array of its fields. `truths` is [condition, step]."""
    up, down, reset = truths[counter[0]], truths[counter[1]], truths[counter[2]]
    size, ring, start = counter[3], counter[4], counter[5]
    above, below = (0, size - 1) if ring else (size - 1, 0)
    value = start
    for t in range(len(before)):
        value = start if first[t] else value
        before[t] = value
        value += np.int64(up[t]) - np.int64(down[t])
        value = above if value == size else value
        value = below if value < 0 else value
        value *= 1 - np.int64(reset[t])
        after[t] = value
