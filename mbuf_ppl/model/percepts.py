"""Where a program's observations are found in an environment's. That is taken as one flat list of numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import ModelError

# The place of a thing that is not on the board.
NOWHERE = -1
# The names under which an environment's reward and end are logged, and the action that is true in a step for its reset.
REWARD, TERMINATED, RESET = "reward", "terminated", "reset"
# An observation that is true at the step with which an episode reaches its time limit.
TIME_UP = "time_up"
# Beyond this many decimals, a reward has only the rounding errors of a running total.
_REWARD_DECIMALS = 9


@dataclass(frozen=True)
class Entry:
    """One of the numbers, counting from 0."""

    index: int

    def __post_init__(self) -> None:
        _require_whole(self, self.index, least=0)

    @property
    def last(self) -> int:
        return self.index

    def of(self, numbers: np.ndarray) -> np.ndarray:
        """For one observation's numbers, or for each row of them."""
        return numbers[..., self.index]

    def __str__(self) -> str:
        return f"entry({self.index})"


@dataclass(frozen=True)
class Place:
    """Where `symbol` stands for the `nth` time on a board: every `stride`-th number from `first` to `last`.

    >>> int(Place(7, 2, 0, 4, 1).of(np.array([0, 7, 0, 7, 0])))
    3
    """

    symbol: float
    nth: int
    first: int
    last: int
    stride: int

    def __post_init__(self) -> None:
        for number, least in ((self.nth, 1), (self.first, 0), (self.last, self.first), (self.stride, 1)):
            _require_whole(self, number, least)

    @property
    def entries(self) -> range:
        return range(self.first, self.last + 1, self.stride)

    def of(self, numbers: np.ndarray) -> np.ndarray:
        """For one observation's numbers, or for each row of them."""
        board = numbers[..., self.first : self.last + 1 : self.stride]
        has_come = (board == np.float32(self.symbol)).cumsum(-1, dtype=np.int32) >= self.nth
        return np.where(has_come[..., -1], has_come.argmax(-1), NOWHERE)

    def __str__(self) -> str:
        return f"place({self.symbol!r}, {self.nth}, {self.first}, {self.last}, {self.stride})"


Percept = Entry | Place


def _require_whole(percept: Percept, number: float, least: int) -> None:
    if not isinstance(number, int) or number < least:
        raise ModelError(f"{percept} has {number}, where a whole number of at least {least} must stand", percept)


def shortest(number: float) -> int | float:
    """The shortest decimal that is the same in single precision, in which observations are read."""
    return int(number) if float(number).is_integer() else float(str(np.float32(number)))


def perceived(
    percepts: Mapping[str, Percept], numbers: np.ndarray, reward: Any, has_ended: Any, is_time_up: Any
) -> dict[str, np.ndarray]:
    """The value of all that a program may observe, at one step or at each of many. Running out of time is no end."""
    values = {TIME_UP: is_time_up, **{name: percept.of(numbers) for name, percept in percepts.items()}}
    values |= {REWARD: np.round(reward, _REWARD_DECIMALS), TERMINATED: np.greater(has_ended, is_time_up)}
    return {name: np.asarray(value, np.float32) for name, value in values.items()}
