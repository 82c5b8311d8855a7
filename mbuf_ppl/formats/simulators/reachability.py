"""Explicit-state reachability: a breadth-first search of all that a simulator can do, a step of the episode at a time.

A *row* is a state and an action. Clocks are no part of a state, so a row is run again only when they may have changed
what it does.
"""

from array import array
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from ...budget import Budget
from ...inference.pomdp import distinct
from ...model import MbufError, limits
from ...model.matrices import ranges
from ...tracing.enumeration import CannotEnumerate
from .harness import Harness, blamed, fault
from .invariants import Invariants, StaleConstants
from .transitions import ENDED, Event, Transitions, are_alike

MOST_STATES = 2**19
# The constants are looked over whenever the runs have grown by this factor, or by this many.
_LOOK_GROWTH, _LONGEST_WAIT = 1.5, 2**15
# What a search will cost is foreseen only once it has run this many rows, and as at most this many times that of
# the rows that wait.
_FIRST_ROWS, _MOST_GROWTH = 8, 4
# Without any sign of a time limit, the search goes this many steps deep.
_OPEN_ENDED_STEPS = 1000
# A row that holds for just one step, more than this many times running, is taken to read the clock at every step.
_BRIEF = 2
_FOR_EVER = 2**62
# A row is known to hold until a little short of where its comparison turns, and this many steps more are past that.
_PAST_A_TURN = 4
Progress = Callable[[str], None]


@dataclass(frozen=True)
class StateSpace:
    """A *piece* p is what row `rows[p]` does from step `times[p]` on, until that row's next piece.

    Its entries are `pointers[p]:pointers[p + 1]` of `outcomes`, which are places in `events`, and of `chances`. The
    search went `depth` steps deep. It `is_over` if no episode lasts longer, and `is_closed` if nothing new can come.
    """

    starts: dict[Event, float]
    events: list[Event]
    rows: np.ndarray
    times: np.ndarray
    pointers: np.ndarray
    outcomes: np.ndarray
    chances: np.ndarray
    states: int
    choices: int
    depth: int
    is_over: bool
    is_closed: bool
    # The error with which the simulator refuses a step past its time limit, if that is how it has one.
    refusal: str | None


class BreadthFirstSearch:
    """It gives up as soon as it foresees that it will need more than its budget."""

    def __init__(
        self, harness: Harness, invariants: Invariants, transitions: Transitions, budget: Budget, progress: Progress
    ) -> None:
        self._budget, self._steps_began = budget, 0.0
        self._last_look = 0, 0
        transitions.enumerator.look = self._look
        self._harness, self._invariants, self._transitions, self._progress = harness, invariants, transitions, progress
        self._events: dict[Event, int] = {}
        self._rows, self._times, self._pointers = array("q"), array("q"), array("q", [0])
        self._outcomes, self._targets, self._chances = array("q"), array("q"), array("d")
        # For each row: its present piece, the last step for which that holds, and how many times running it lasted one.
        self._piece, self._until, self._brief = array("q"), array("q"), array("q")
        self._next_look, self._rows_run, self._rows_begun, self._rows_to_repeat, self._time = 0.0, 0, 0, 0, 0

    def state_space(self, horizon: int | None) -> StateSpace:
        harness = self._harness
        with blamed("in reset"):
            starts = self._transitions.starts()
        self._steps_began = self._budget.used
        known = harness.limit_within(horizon)
        deepest = known or (limits.HORIZON if self._invariants.has_time_limit else _OPEN_ENDED_STEPS)
        frontier, depth, refusal, is_closed = distinct(np.array([event.state for event in starts])), 0, None, False
        while len(frontier) and depth < deepest and not is_closed:
            rows = (frontier[:, None] * harness.choices + np.arange(harness.choices)).ravel()
            self._time, self._rows_to_repeat = depth, self._brief_rows(rows) * ((known or depth) - depth)
            if refusal := self._run_all(rows, depth):
                frontier = frontier[:0]
                break
            frontier, depth = self._after(rows), depth + 1
            is_closed = self._is_closed(frontier)
            if depth == deepest and not known:
                deepest = self._past_the_next_turn(depth)
        self._check_constants()
        return StateSpace(
            starts=starts,
            events=list(self._events),
            rows=np.array(self._rows),
            times=np.array(self._times),
            pointers=np.array(self._pointers),
            outcomes=np.array(self._outcomes),
            chances=np.array(self._chances),
            states=len(self._transitions),
            choices=harness.choices,
            depth=depth,
            is_over=not len(frontier) or depth == known,
            is_closed=is_closed,
            refusal=refusal,
        )

    def _past_the_next_turn(self, depth: int) -> int:
        """A comparison with a clock that has yet to turn may be the time limit, so the search goes on to there."""
        turns = [until for until in self._until if depth < until < _FOR_EVER]
        return min(max(turns) + _PAST_A_TURN, limits.HORIZON) if turns else depth

    def _grow(self) -> None:
        missing = len(self._transitions) * self._harness.choices - len(self._piece)
        for column, blank in ((self._piece, -1), (self._until, -1), (self._brief, 0)):
            column.extend([blank] * missing)

    def _brief_rows(self, rows: np.ndarray) -> int:
        self._grow()
        return int(np.count_nonzero(np.frombuffer(self._brief, np.int64)[rows] > _BRIEF))

    def _run_all(self, rows: np.ndarray, time: int) -> str | None:
        """If every one of them raises an error after step 1, that is a time limit, and its text is returned."""
        first_error: MbufError | None = None
        due = rows[np.array(self._until)[rows] < time].tolist()
        for place, row in enumerate(due):
            state, action = divmod(row, self._harness.choices)
            try:
                found, lasts = self._transitions.step(state, action, time, reads_clock=self._brief[row] > _BRIEF)
            except Exception as error:
                actions = [self._harness.own_action(one) for one in (*self._transitions.actions_to(state), action)]
                failure = fault(error, f"at step {time + 1}, in a state that the actions {actions} can lead to")
                if not time or len(due) < len(rows) or (place and not first_error) or isinstance(error, MbufError):
                    raise failure from error
                first_error = first_error or failure
                continue
            if first_error:
                raise first_error
            self._record(row, time, found, lasts)
        return str(first_error) if first_error else None

    def _record(self, row: int, time: int, found: dict[Event, float], lasts: float) -> None:
        self._until[row] = _FOR_EVER if lasts >= limits.HORIZON else time + int(lasts)
        self._brief[row] = 0 if lasts else self._brief[row] + 1
        self._rows_run += 1
        numbered = {self._events.setdefault(event, len(self._events)): chance for event, chance in found.items()}
        if (piece := self._piece[row]) >= 0:
            entries = slice(self._pointers[piece], self._pointers[piece + 1])
            if are_alike(numbered, dict(zip(self._outcomes[entries], self._chances[entries], strict=True))):
                return
        self._rows_begun += piece < 0
        self._piece[row] = len(self._rows)
        self._rows.append(row)
        self._times.append(time)
        self._outcomes.extend(numbered)
        self._chances.extend(numbered.values())
        self._targets.extend([event.state for event in found])
        self._pointers.append(len(self._outcomes))

    def _after(self, rows: np.ndarray) -> np.ndarray:
        pointers, pieces = np.frombuffer(self._pointers, np.int64), np.frombuffer(self._piece, np.int64)[rows]
        targets = np.frombuffer(self._targets, np.int64)[ranges(pointers[pieces], pointers[pieces + 1])]
        return np.flatnonzero(np.bincount(targets[targets != ENDED]))

    def _is_closed(self, frontier: np.ndarray) -> bool:
        """Whether episodes go on, but every row that they can meet is known for good."""
        self._grow()
        until = np.array(self._until).reshape(-1, self._harness.choices)
        is_run = until[:, 0] >= 0
        return bool(len(frontier) and is_run[frontier].all() and (until[is_run] == _FOR_EVER).all())

    def _check_constants(self) -> None:
        if self._invariants.drop_changed_constants():
            raise StaleConstants

    def _look(self) -> None:
        states, runs, now = len(self._transitions), self._transitions.enumerator.runs, self._budget.used
        if states > MOST_STATES:
            raise CannotEnumerate(f"has more than {MOST_STATES:,} states")
        waiting = states * self._harness.choices - self._rows_begun + self._rows_to_repeat
        foreseen = waiting * (now - self._steps_began) / self._rows_run if self._rows_run > _FIRST_ROWS else 0
        # While each row still finds several new states, those that wait are only the beginning.
        finds = (states - self._last_look[0]) / max(self._rows_run - self._last_look[1], 1)
        foreseen, self._last_look = foreseen * min(max(finds, 1), _MOST_GROWTH), (states, self._rows_run)
        if foreseen >= self._budget.left:
            seconds = self._budget.seconds
            raise CannotEnumerate(f"has {states:,} states or more, which would take over {seconds:g} s to list")
        if runs > self._next_look:
            self._next_look = min(runs * _LOOK_GROWTH, runs + _LONGEST_WAIT)
            self._check_constants()
            self._progress(f"enumerating: {states:,} states within {self._time + 1} steps, after {runs:,} runs")


def without_the_time_limit(space: StateSpace, steps: int) -> np.ndarray:
    """Which pieces are needed. One that differs from the piece before it only in being the last step is not."""
    is_needed = np.ones(len(space.rows), bool)
    order = np.lexsort((space.times, space.rows))
    is_repeat = (np.diff(space.rows[order]) == 0) & (space.times[order[1:]] == steps - 1)

    def shown(piece: int) -> dict[Hashable, float]:
        found: dict[Hashable, float] = defaultdict(float)
        for entry in range(space.pointers[piece], space.pointers[piece + 1]):
            found[space.events[space.outcomes[entry]][1:]] += space.chances[entry]
        return found

    for earlier, last in zip(order[:-1][is_repeat].tolist(), order[1:][is_repeat].tolist(), strict=True):
        is_needed[last] = not are_alike(shown(earlier), shown(last))
    return is_needed
