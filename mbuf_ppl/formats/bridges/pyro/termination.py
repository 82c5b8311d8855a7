"""Refusing a loop that may draw for ever, such as tossing until heads."""

from collections.abc import Hashable

import numpy as np

from ....tracing.diagrams import Diagram, Symbol
from ....tracing.paths import Assignment
from .runs import PossiblePath, Subject, place_in_code
from .sites import EndlessError
from .traces import noise_of

# A loop that goes round again for one outcome in six shows in this many runs 99 times in 100.
_RUNS = 24


class _Repeating(PossiblePath):
    """Each line of code draws what it drew the first time, so a loop that went round once goes round again."""

    def __init__(self, assignment: Assignment) -> None:
        super().__init__(assignment)
        self._first: dict[Hashable, int] = {}

    def allow(self, symbol: Symbol, condition: Diagram) -> None:
        # A recursion goes round at the same line, by way of more calls.
        line = frozenset(place_in_code()[:2]), noise_of(symbol).element, symbol.size
        self.assignment[symbol] = self._first.setdefault(line, self.assignment[symbol])
        super().allow(symbol, condition)


def refuse_if_endless(subject: Subject) -> None:
    rng = np.random.default_rng(2)
    for _ in range(_RUNS):
        try:
            subject.run(_Repeating(Assignment({}, rng)))
        except RecursionError:
            raise EndlessError("the function can go on calling itself without end; give it a bound") from None
