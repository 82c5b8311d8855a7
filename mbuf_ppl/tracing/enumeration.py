"""Exhaustive enumeration of a function's executions, by replay.

Python cannot be stopped at a choice and resumed twice. So the function is run again from its start, with a prefix of
the choices that it made before, as in stateless model checking (Godefroid's VeriSoft, 1997). The prefixes form a tree,
which is walked depth first. Pyro functions, utilities and simulators are all enumerated by this walk.
"""

import math
import random
import statistics
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

from ..model import ModelError

# The number of equally likely options, or the probability of each.
Odds = int | tuple[float, ...]
Choose = Callable[[Odds], int]
MOST_PATHS, _MOST_CHOICES = 2**18, 2**16
# The number of paths is estimated from this many random ones.
_SOUNDINGS = 5
# A single estimate is this many times too high at most once in as many soundings.
_FAR_TOO_MANY = 2**10


class CannotEnumerate(BaseException):
    """Its text completes "the function ...". It is no `Exception`, so that the user's own handlers let it pass."""


class CannotReplay(CannotEnumerate):
    """The same prefix led to another choice."""


class InconsistentError(ModelError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} behaved differently on the same inputs; it must remember nothing, and use no randomness but "
            "pyro.sample"
        )


class Execution:
    """One path through a function. It chooses as in `prefix`, and then by `rng` or else always the first option.

    `choices[i]` was made at `forks[i]`: a place in the code, and the odds there. `paths` is the product of the numbers
    of options, which on a random path is an unbiased estimate of the size of the tree (Knuth, 1975).
    """

    __slots__ = ("_most_paths", "_prefix", "_rng", "choices", "forks", "outcome", "paths")

    def __init__(self, prefix: Sequence[int], rng: random.Random | None, most_paths: float = math.inf) -> None:
        self._prefix, self._rng, self._most_paths = prefix, rng, most_paths
        self.choices: list[int] = []
        self.forks: list[tuple[Hashable, Odds]] = []
        self.outcome: Any = None
        self.paths = 1.0

    def choose(self, odds: Odds) -> int:
        count, depth = _count(odds), len(self.choices)
        if count == 1:
            return 0
        self.paths *= count
        if count > MOST_PATHS:
            raise CannotEnumerate(f"draws one of {count:,} values")
        if depth >= _MOST_CHOICES:
            raise CannotEnumerate(f"draws more than {_MOST_CHOICES:,} times in one step")
        if self.paths > self._most_paths:
            raise CannotEnumerate(f"has over {self._most_paths:,} paths, by estimate")
        if depth < len(self._prefix):
            choice = self._prefix[depth] % count
        else:
            choice = self._rng.randrange(count) if self._rng else 0
        self.choices.append(choice)
        self.forks.append((self.place(), odds))
        return choice

    def place(self) -> Hashable:
        """Where in the code the present choice is made, for those who tell places apart."""
        return None

    def options(self, depth: int) -> int:
        return _count(self.forks[depth][1])

    def chance(self, depth: int) -> float:
        """Of the option that it took there."""
        odds = self.forks[depth][1]
        return 1 / odds if isinstance(odds, int) else odds[self.choices[depth]]


def _count(odds: Odds) -> int:
    return odds if isinstance(odds, int) else len(odds)


Walked = TypeVar("Walked", bound=Execution)


def depth_first(
    replay: Callable[[list[int]], Walked], first: Walked, cut: Callable[[Walked, int], Any] = lambda *_: None
) -> Iterator[tuple[Walked, int, Any]]:
    """Each leaf of the tree in order: an execution that leads there, the leaf's depth, and its outcome.

    `replay` runs the function with a prefix. `cut(execution, depth)` may give an outcome for all that lies below there.
    """
    if not first.forks:
        yield first, 0, first.outcome
        return
    waiting = [(first, 0, 0)]
    while waiting:
        execution, depth, option = waiting.pop()
        if option + 1 < execution.options(depth):
            waiting.append((execution, depth, option + 1))
        below = depth + 1
        if execution.choices[depth] != option:
            earlier, execution = execution, replay([*execution.choices[:depth], option])
            if execution.forks[:below] != earlier.forks[:below]:
                raise CannotReplay("does not draw the same when it is run again from the same state")
        if below == len(execution.forks):
            yield execution, below, execution.outcome
        elif (outcome := cut(execution, below)) is not None:
            yield execution, below, outcome
        else:
            waiting.append((execution, below, 0))


Result = TypeVar("Result")


def every_path(function: Callable[[Choose], Result], most: int) -> Iterator[Result]:
    """What `function(choose)` gives, for each way of answering its calls `choose(n)` with a number below n."""

    def run(prefix: Sequence[int], rng: random.Random | None = None, most_paths: float = math.inf) -> Execution:
        execution = Execution(prefix, rng, most_paths)
        execution.outcome = function(execution.choose)
        return execution

    rng = random.Random(0)
    if statistics.median_low(run((), rng, most * _FAR_TOO_MANY).paths for _ in range(_SOUNDINGS)) > most:
        raise CannotEnumerate(f"has over {most:,} paths, by estimate")
    for count, (_, _, outcome) in enumerate(depth_first(run, run(())), 1):
        if count > most:
            raise CannotEnumerate(f"has over {most:,} paths")
        yield outcome
