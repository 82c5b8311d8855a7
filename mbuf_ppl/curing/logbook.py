"""The agent's own record of its episodes, and what it makes of their time limit."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..budget import Budget
from ..formats.simulators.features import numbers_of
from ..inference.environment import Environment, Turn
from ..learning.boards.perception import Part
from ..learning.boards.record import Record
from ..model import MbufError, Variable
from ..model.model import DEFAULT_EPISODE

# An episode that lasts this long is taken to have no time limit.
_OPEN_ENDED = 1000
# Episodes that say that they have terminated ran out of time if so many have the longest length, and that is so many
# times as common as the lengths just before it.
_FEWEST_AT_THE_LIMIT, _SPIKE, _LENGTHS_BEFORE = 3, 2, 3
# What a step of a simulator in Python is counted as, with the agent's own work on it.
_STEP_OPERATIONS = 1e5


class Sight(NamedTuple):
    """`age` counts an episode's steps, from 0 at its reset. After one that `is_last` there must be a reset."""

    numbers: np.ndarray
    reward: float
    has_ended: bool
    age: int
    is_last: bool


def _parts(observation: Any, name: str, first: int) -> Iterator[Part]:
    """In the order of `numbers_of`."""
    if isinstance(observation, Mapping):
        members = [(str(key), observation[key]) for key in sorted(observation, key=str)]
    elif isinstance(observation, tuple):
        members = [(f"{name}{place}", member) for place, member in enumerate(observation)]
    else:
        count = len(numbers_of(observation))
        is_array = isinstance(observation, np.ndarray) and observation.size == count
        yield Part(name, first, observation.squeeze().shape if is_array else (count,) * (count != 1))
        return
    for own_name, member in members:
        yield from _parts(member, own_name, first)
        first += len(numbers_of(member))


class Logbook:
    """It has a row for each reset and each step. Episodes are cut short after `horizon` steps, if that is given."""

    def __init__(self, environment: Environment, horizon: int | None, budget: Budget) -> None:
        self._environment, self._budget, self._cut = environment, budget, horizon
        self.actions: tuple[Variable, ...] = environment.actions
        self.parts: tuple[Part, ...] = ()
        self._rows: list[tuple[int, Sight]] = []
        self._lengths: list[int] = []
        self._longest_truncated = 0
        self.steps = 0
        self.is_open_ended = False

    def reset(self) -> Sight:
        turn = self._environment.reset()
        if not self._rows:
            named = tuple(Part(o.name, place, ()) for place, o in enumerate(self._environment.observations))
            self.parts = named or tuple(_parts(turn.observation, "observation", 0))
        return self._noted(0, turn, age=0)

    def step(self, action: int) -> Sight:
        self._budget.spend(_STEP_OPERATIONS)
        turn, age = self._environment.step(action), self._rows[-1][1].age + 1
        self.steps += 1
        if turn.is_last:
            self._lengths.append(age)
            self._longest_truncated = max(self._longest_truncated, age * turn.is_truncated)
        sight = self._noted(action, turn, age)
        if age == _OPEN_ENDED and not turn.is_last and self._cut is None:
            self._cut, self.is_open_ended = DEFAULT_EPISODE, True
            return sight._replace(is_last=True)
        return sight

    def _noted(self, action: int, turn: Turn, age: int) -> Sight:
        numbers = numbers_of(turn.observation)
        if self._rows and len(numbers) != len(self._rows[0][1].numbers):
            raise MbufError("the environment's observations differ in size, so no program can read them")
        if not len(numbers) or not np.isfinite(numbers).all():
            raise MbufError(f"the environment showed {turn.observation!r:.60}, which is empty or not finite")
        sight = Sight(numbers, turn.rewards[0] if age else 0.0, turn.is_last, age, turn.is_last or age == self._cut)
        self._rows.append((action, sight))
        return sight

    def _time_limit(self) -> int | None:
        """Some environments say `terminated` where they mean `truncated`."""
        counts = np.bincount(self._lengths, minlength=1)
        longest, before = len(counts) - 1, counts[-1 - _LENGTHS_BEFORE : -1]
        is_spike = counts[-1] >= max(_FEWEST_AT_THE_LIMIT, _SPIKE * before.sum() / _LENGTHS_BEFORE)
        is_outlived = any(sight.age > longest for _, sight in self._rows)
        return longest if longest and not is_outlived and (is_spike or longest == self._longest_truncated) else None

    @property
    def horizon(self) -> int:
        limits = [limit for limit in (self._cut, self._time_limit()) if limit]
        return min(limits, default=max([DEFAULT_EPISODE, *self._lengths]))

    def settle_horizon(self) -> None:
        """From now on no episode is longer than the horizon as it seems now."""
        self.is_open_ended |= self._cut is None and self._time_limit() is None
        self._cut = self.horizon

    def record(self) -> tuple[Record, np.ndarray]:
        """Also the number of each row's step, as the labeller counts them."""
        horizon, ages = self.horizon, np.array([sight.age for _, sight in self._rows])
        kept = np.flatnonzero(ages <= horizon)
        chosen, sights = zip(*(self._rows[row] for row in kept), strict=True)
        numbers, rewards, has_ended = (np.array([sight[field] for sight in sights]) for field in range(3))
        record = Record(self.actions, self.parts, horizon, ages[kept], np.array(chosen), numbers, rewards, has_ended)
        return record, ((ages > 0).cumsum() - 1)[kept]
