"""What a simulator remembers and does not show: a latch, a toggle or a counter that seen events move.

These are the counters of `structure/counters.py`. Here a thing's place may move one, and the caller says what it is
worth.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...budget import CALL, Budget
from ...model import History
from ...model.expressions import Const, If, Ref
from ...model.percepts import RESET
from ..structure.counters import NEVER, Conditions, Counter, count, long_counters, neighbours, switches, tests_of
from ..structure.sketches import Column, Guess

# The bits that a state saves, from its values before and after each step.
Worth = Callable[[np.ndarray, np.ndarray], float]

# These keep a search to a few thousand candidates. The columns that come first are tested first.
_MOST_TESTS, _MOST_PAIRS, _MOST_MOVES = 200, 800, 6
_FINALISTS = 3
_OPERATIONS_A_STEP = 30


def steps_of(history: History) -> History:
    """Without the rows of its resets."""
    is_step = ~history.first_steps
    columns = {name: column[is_step] for name, column in history.columns.items()}
    return replace(history, columns=columns, starts=history.starts - np.arange(len(history.starts)))


class CounterSearch:
    """Among the first `steps` steps of a `history` whose episodes open with a reset. A column has a row for each."""

    def __init__(self, history: History, columns: Sequence[Column], steps: int, budget: Budget) -> None:
        self._whole, self._history, self._budget = history, steps_of(history), budget
        self._first, self._conditions = self._history.first_steps[:steps], Conditions(len(self._history))
        actions = {action.name for action in history.actions}
        acted, seen = list[int](), list[int]()
        for column in columns:
            tests = tests_of(column._replace(values=column.values[~history.first_steps]), _MOST_TESTS)
            # An inequality is seldom what matters, and a latch may start from either value.
            tests = tests if column.input.variable.kind == "Boolean" else tests[::2]
            (acted if column.input.ref.name in actions else seen).extend(self._conditions.numbers(tests))
        self._moves, self._simple = acted[:_MOST_MOVES], list(dict.fromkeys(acted + seen))[:_MOST_TESTS]
        pairs = itertools.islice(itertools.product(seen, acted), _MOST_PAIRS)
        self._events = [n for n in dict.fromkeys([*self._simple, *(self._conditions.both(*p) for p in pairs)]) if n > 1]

    def _saved(self, counter: Counter, worth: Worth) -> float:
        steps = len(self._first)
        self._budget.spend(20 * CALL + _OPERATIONS_A_STEP * steps)
        truths = np.array([self._conditions.listed[number].truth[:steps] for number in counter[:3]])
        before, after = np.empty((2, steps), np.int32)
        count(truths, np.array([0, 1, 2, *counter[3:]]), self._first, before, after)
        return worth(before, after) - self._conditions.length(counter)

    def _ranked(self, counters: Sequence[Counter], worth: Worth) -> list[tuple[float, Counter]]:
        in_time = itertools.takewhile(lambda _: not self._budget.is_spent, dict.fromkeys(counters))
        return sorted(((self._saved(counter, worth), counter) for counter in in_time), key=lambda pair: -pair[0])

    def _climbed(self, saved: float, counter: Counter, worth: Worth) -> tuple[float, Counter]:
        options = [*neighbours(counter, self._conditions, self._simple)]
        options += [counter._replace(reset=event) for event in self._events]
        options += [Counter(counter.up, NEVER, counter.reset, size, 0, 0) for size in (3, 4)]
        better = self._ranked(options, worth)
        return self._climbed(*better[0], worth) if better and better[0][0] > saved + 1 else (saved, counter)

    def best(self, name: str, worth: Worth) -> Guess | None:
        """The one that saves most, if any saves more than its length. It has a value for each row, resets included."""
        plain = [*switches(self._events, ()), *switches(self._moves, self._moves), *long_counters(self._moves)]
        finalists = [pair for pair in self._ranked(plain, worth)[:_FINALISTS] if pair[0] > 0]
        if not finalists:
            return None
        _, counter = max(self._climbed(*pair, worth) for pair in finalists)
        guess = self._conditions.guess(counter, name, self._history)
        assert guess.rule is not None
        start, after = Const(guess.variable.values[counter.start]), np.full(len(self._whole), counter.start)
        after[~self._whole.first_steps] = guess.after
        before = np.where(self._whole.first_steps, counter.start, np.roll(after, 1))
        return Guess(guess.variable, before, after, If(Ref(RESET), start, guess.rule), start)
