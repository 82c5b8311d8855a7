"""The exact distribution of a function that draws: the sum over its executions, with rejection sampling in closed form.

A rejection sampler has infinitely many executions. But after a rejection it goes on as if nothing had been drawn, so
such a branch is a loop back to the earlier draw, and the branches that leave the loop share its probability. Loops are
told by behaviour: with the loop left out, or gone round more often, the function must draw the same and give the same.
"""

import math
import random
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

from ...budget import Budget
from ...tracing.enumeration import MOST_PATHS, CannotEnumerate, Execution, depth_first

# A branch with less than this probability is left out, where there is no other way to be done.
NEGLIGIBLE = 1e-13
_LEFT_OUT = object()
_BETWEEN_LOOKS = 2**9
# To put a simulator back, step it and take its snapshot takes from 50 to 500 microseconds.
_OPERATIONS_A_RUN = 1.5e5
# Branches are left out only past this many draws, which no step that could be listed whole has.
_DEEP = 40
# It gives up at once if each of a few random runs shows more ways than this. One alone may have gone round a loop.
_HOPELESS_WAYS, _GLANCES = 2.0**26, 8
# A draw may be a return to one of this many earlier ones at the same place in the code.
_EARLIER_DRAWS = 8
# A place is no longer suspected of a loop after this many wrong suspicions, and gets the full test this often.
_PATIENCE = 16
# A loop is gone round this many more times in the full test, and at most this many to see whether it ever gives up.
_MORE_ROUNDS, _MOST_ROUNDS = 3, 2000
# The first so many times that a place loops, it is gone round every number of times up to this one.
_SWEEPS, _SWEPT_ROUNDS = 4, 64


class Run(Execution):
    """An execution that the generators' stand-ins can find. Past its prefix it draws at random, to get out of loops."""

    current: ClassVar["Run | None"] = None
    __slots__ = ("seeded",)

    def __init__(self, prefix: Sequence[int], rng: random.Random) -> None:
        super().__init__(prefix, rng)
        # The generators that were given a fixed seed, in this run or on the way to it, and so are not random.
        self.seeded: dict[int, Any] = {}

    def of(self, function: Callable[[], Hashable]) -> "Run":
        outer, Run.current = Run.current, self
        try:
            self.outcome = function()
        finally:
            Run.current = outer
        return self

    def place(self) -> Hashable:
        """A hash of the lines on the call stack."""
        frame: Any = sys._getframe(2)
        place = 0
        while frame.f_code is not Run.of.__code__:
            place, frame = hash((place, id(frame.f_code), frame.f_lineno)), frame.f_back
        return place

    def choose_among(self, weights: Sequence[float]) -> int:
        """The index of a weight. One that is a negligible share of them all is never picked."""
        total = math.fsum(weights)
        possible = [index for index, weight in enumerate(weights) if weight > NEGLIGIBLE * total]
        kept = math.fsum(weights[index] for index in possible)
        return possible[self.choose(tuple(weights[index] / kept for index in possible))]


def present_run() -> Run:
    assert Run.current is not None
    return Run.current


class _Loop(NamedTuple):
    """A return to the draw at this depth."""

    depth: int


class Enumerator:
    """It counts its `runs`, and remembers which places in the code loop. `look` is called at every so many."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self.look: Callable[[], None] = lambda: None
        self.runs, self._rng = 0, random.Random(0)
        self._loops: Counter[Hashable] = Counter()
        self._wrong_suspicions: Counter[Hashable] = Counter()
        # How often each place was gone round many times: for the present distribution, and for any.
        self._long_tests: Counter[Hashable] = Counter()
        self._all_long_tests: Counter[Hashable] = Counter()
        self._giving_up: set[Hashable] = set()

    @property
    def has_summed_loops(self) -> bool:
        return bool(self._all_long_tests.keys() - self._giving_up)

    def run(self, function: Callable[[], Hashable], prefix: Sequence[int] = ()) -> Run:
        self.runs += 1
        self._budget.spend(_OPERATIONS_A_RUN)
        if not self.runs % _BETWEEN_LOOKS:
            self.look()
        return Run(prefix, self._rng).of(function)

    def distribution(self, function: Callable[[], Hashable]) -> dict[Any, float]:
        """`function` must start from the same state at each call."""
        first = self.run(function)
        if not first.forks:
            return {first.outcome: 1.0}
        if first.paths > _HOPELESS_WAYS and all(self.run(function).paths > _HOPELESS_WAYS for _ in range(_GLANCES)):
            raise CannotEnumerate("has millions of ways in which the draws of one step can go")
        self._long_tests.clear()
        while (found := self._summed(function, first)) is None:
            pass
        total = math.fsum(found.values())
        return {outcome: chance / total for outcome, chance in found.items()}

    def _summed(self, function: Callable[[], Hashable], first: Run) -> dict[Hashable, float] | None:
        """None if a place that was taken for a loop turned out to give up after some rounds."""
        stop = self.runs + MOST_PATHS
        # By depth on the way to the present leaf: the sum over the options so far, and a run that loops back to there.
        sums: list[dict[Hashable, float]] = []
        looping: dict[int, tuple[Run, int]] = {}
        for run, end, outcome in depth_first(partial(self.run, function), first, partial(self._cut, function)):
            if self.runs > stop:
                raise CannotEnumerate(f"has more than {MOST_PATHS:,} ways in which the draws of one step can go")
            if type(outcome) is _Loop:
                looping[outcome.depth] = run, end
            sums += [{} for _ in range(end - len(sums))]
            found = {} if outcome is _LEFT_OUT else {outcome: 1.0}
            for depth in reversed(range(end)):
                share, total = run.chance(depth), sums[depth]
                for one, chance in found.items():
                    total[one] = total.get(one, 0.0) + share * chance
                if run.choices[depth] + 1 < run.options(depth):
                    break
                found = sums.pop()
                if depth in looping and not self._close_loop(function, found, *looping.pop(depth), depth):
                    return None
        return found

    def _cut(self, function: Callable[[], Hashable], run: Run, depth: int) -> Hashable:
        if (head := self._loop_head(function, run, depth)) is not None:
            return _Loop(head)
        return _LEFT_OUT if depth > _DEEP and math.prod(map(run.chance, range(depth))) < NEGLIGIBLE else None

    def _close_loop(
        self, function: Callable[[], Hashable], found: dict[Hashable, float], run: Run, depth: int, head: int
    ) -> bool:
        """Share out the chance of looping back to `head`. False if the loop gives up while that still matters."""
        back, site = found.pop(_Loop(head)), run.forks[head][0]
        if back > 1 - NEGLIGIBLE:
            raise CannotEnumerate("can go on drawing for ever")
        found.update({outcome: chance / (1 - back) for outcome, chance in found.items()})
        self._long_tests[site] += 1
        if self._long_tests[site] > _PATIENCE:
            return True
        self._all_long_tests[site] += 1
        most = min(math.ceil(math.log(NEGLIGIBLE, back)), _MOST_ROUNDS)
        fewer = range(2, min(most, _SWEPT_ROUNDS)) if self._all_long_tests[site] <= _SWEEPS else ()
        # A sampler that raises an error after many rounds has no other outcome to offer.
        if not all(self._is_same(function, run, depth, head, n, may_fail=True) for n in (most, *fewer)):
            self._giving_up.add(site)
        return site not in self._giving_up

    def _loop_head(self, function: Callable[[], Hashable], run: Run, depth: int) -> int | None:
        draw = run.forks[depth]
        site, earlier = draw[0], [place for place in range(depth) if run.forks[place] == draw]
        suspicion = site, len(earlier)
        if site in self._giving_up or (not self._loops[site] and self._wrong_suspicions[suspicion] > _PATIENCE):
            return None
        for head in earlier[::-1][:_EARLIER_DRAWS]:
            if self._is_loop(function, run, depth, head):
                self._loops[site] += 1
                return head
        self._wrong_suspicions[suspicion] += 1
        return None

    def _is_loop(self, function: Callable[[], Hashable], run: Run, depth: int, head: int) -> bool:
        if not self._is_same(function, run, depth, head, rounds=0):
            return False
        if not self._is_same(function, run, depth, head, rounds=1 + _MORE_ROUNDS):
            return False
        known = self._loops[run.forks[depth][0]]
        if known > _PATIENCE and known % _PATIENCE:
            return True
        return self._is_same(function, self.run(function, run.choices[:depth]), depth, head, rounds=0)

    def _is_same(
        self, function: Callable[[], Hashable], run: Run, depth: int, head: int, rounds: int, may_fail: bool = False
    ) -> bool:
        """Whether `run` is unchanged when its draws from `head` up to `depth` are made `rounds` times, and not once."""

        def repeated(items: list) -> list:
            return items[:head] + items[head:depth] * rounds + items[depth:]

        try:
            other = self.run(function, repeated(run.choices))
        except Exception:
            return may_fail
        return other.outcome == run.outcome and other.forks == repeated(run.forks)
