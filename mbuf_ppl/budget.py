"""When to stop: the one place that reads the clock.

Every search is handed a `Budget`, tells it of the work that it does, and asks it whether any is left. Users' budgets
run on the wall clock. With MBUF_COUNT_WORK set, as in the tests, they run on the work that was reported instead, so
that the same call does the same on any machine and under any load.
"""

import copy
import math
import os
import time
from dataclasses import dataclass, replace
from typing import Protocol, Self

COUNTING_VARIABLE = "MBUF_COUNT_WORK"
# Work is counted in operations: a multiplication and an addition in a compiled loop. A laptop's core does about this
# many in a second, so that a counted second buys about what a real one does.
OPERATIONS_PER_SECOND = 1e9
# What one call into numpy or a kernel costs before it does anything, with the Python around it.
CALL = 5e3


class Clock(Protocol):
    def now(self) -> float:
        """Seconds since some fixed moment."""

    def advance(self, operations: float) -> None:
        """Takes note of work that was done."""


class WallClock:
    """Real time, on which worker processes agree with their parent."""

    def now(self) -> float:
        return time.time()

    def advance(self, operations: float) -> None:
        pass


class ProcessorClock(WallClock):
    """This process's own time on the processor, for a limit whose outcome must not depend on the machine's load."""

    def now(self) -> float:
        return time.process_time()


class WorkClock:
    """Time that passes only with reported work. A worker process has a copy, and must report back what it spent."""

    def __init__(self) -> None:
        self._operations = 0.0

    def now(self) -> float:
        return self._operations / OPERATIONS_PER_SECOND

    def advance(self, operations: float) -> None:
        self._operations += operations


@dataclass(frozen=True)
class Budget:
    """The time from `start` to `end` on `clock`. Its parts share the clock, so what one spends is gone for all.

    >>> whole = Budget(WorkClock(), 0.0, 2.0)
    >>> half = whole.share(0.5)
    >>> half.spend(OPERATIONS_PER_SECOND)
    >>> half.is_spent, whole.is_spent, round(whole.left, 3)
    (True, False, 1.0)
    """

    clock: Clock
    start: float
    end: float
    # A budget on another clock that also pays for this one's work, and with which it ends at the latest.
    outer: "Budget | None" = None

    @classmethod
    def of(cls, seconds: float = math.inf, clock: Clock | None = None) -> Self:
        """A budget on a new clock, for a call that a user makes. What that call calls gets a part of this one."""
        clock = WorkClock() if os.environ.get(COUNTING_VARIABLE) else clock or WallClock()
        start = clock.now()
        return cls(clock, start, start + seconds)

    @property
    def seconds(self) -> float:
        """How long it was to last."""
        return self.end - self.start

    @property
    def used(self) -> float:
        """Seconds since it began."""
        return self.clock.now() - self.start

    @property
    def left(self) -> float:
        """Seconds until it ends, or 0."""
        return min(max(self.end - self.clock.now(), 0.0), self.outer.left if self.outer else math.inf)

    @property
    def is_spent(self) -> bool:
        # Asking is work too, so a loop that reports nothing else still ends.
        self.spend(CALL)
        return not self.left

    def spend(self, operations: float) -> None:
        self.clock.advance(operations)
        if self.outer:
            self.outer.spend(operations)

    def lasting(self, seconds: float) -> Self:
        """From now, for `seconds`, even if that is past this one's end."""
        now = self.clock.now()
        return replace(self, start=now, end=now + seconds)

    def at_most(self, seconds: float) -> Self:
        """From now, for `seconds` or until this one ends."""
        return self.lasting(min(seconds, self.left))

    def share(self, fraction: float) -> Self:
        """From now, for this fraction of what is left."""
        return self.lasting(fraction * self.left if fraction else 0.0)

    def without_end(self) -> Self:
        """For work that must be finished, but that is paid for."""
        return replace(self.lasting(math.inf), outer=self.outer and self.outer.without_end())

    def counted(self, operations: float) -> Self:
        """For so much work, or until this one ends. Unlike seconds, that buys the same on any machine."""
        return type(self)(WorkClock(), 0.0, operations / OPERATIONS_PER_SECOND, self)

    def alongside(self) -> Self:
        """The same time for another thread. Counted work there takes none from this one, as on a core of its own."""
        return copy.deepcopy(self)
