"""A program that was learned in a simulator, following one of its episodes."""

from typing import Any

import numpy as np
from gymnasium import spaces

from ....inference.pomdp import joint_indices, number_of
from ....inference.tracking import Row, Track, Tracked, Tracker
from ....model import MbufError, Model, Variable
from ....model.expressions import Expr
from ....model.percepts import RESET, REWARD, TERMINATED, TIME_UP, perceived
from ....tracing.contents import Changeless
from ...simulators.features import numbers_of
from .spaces import action_variables, numbers_in


class Perceiver(Changeless):
    """It keeps nothing of an episode: each call is given the last `Track`. Actions are joint numbers."""

    def __init__(self, program: Model, expr: Expr) -> None:
        if program.actions[-1:] != (Variable(RESET),) or program.horizon is None:
            raise MbufError(f"a program with lines `perceive` must have a horizon, and `{RESET}` as its last action")
        outcomes = {*program.percepts, REWARD, TERMINATED, TIME_UP}
        if unplaced := [o.name for o in program.observations if o.name not in outcomes]:
            raise MbufError(f"the program has lines `perceive`, but none for the observation {unplaced[0]}")
        self._program, self._horizon, self.tracker = program, program.horizon, Tracker(program, expr)
        self._expr = expr
        self._indices = [
            {value: i for i, value in enumerate(o.numbers.astype(np.float32).tolist())} for o in program.observations
        ]
        self._needed = 1 + max((percept.last for percept in program.percepts.values()), default=-1)

    def __reduce__(self) -> tuple:
        """A copy works out its tracker's answers afresh."""
        return Perceiver, (self._program, self._expr)

    def begin(self, numbers: np.ndarray) -> tuple[Row, Tracked]:
        if len(numbers) < self._needed:
            raise MbufError(
                f"the program reads number {self._needed - 1} of an observation, counting from 0, but this one has "
                f"{len(numbers)}; it was learned in another environment"
            )
        acted = (0,) * (len(self._program.actions) - 1) + (1,)
        return self._took(self.tracker.start, acted, perceived(self._program.percepts, numbers, 0.0, False, False))

    def step(
        self, track: Track, action: int, numbers: np.ndarray, reward: float, has_ended: bool, age: int
    ) -> tuple[Row, Tracked]:
        acted = (*joint_indices(self._program.actions[:-1], action), 0)
        # The age is read only where it matters, so that it need not be part of an enumerated state.
        is_time_up = bool((has_ended or TIME_UP in self._program.rules) and age >= self._horizon)
        return self._took(track, acted, perceived(self._program.percepts, numbers, reward, has_ended, is_time_up))

    def _took(self, track: Track, acted: Row, values: dict[str, Any]) -> tuple[Row, Tracked]:
        """A value that the program does not know is a surprise, and is taken to be the one that it had."""
        shown = [
            known.get(values[o.name].item()) for o, known in zip(self._program.observations, self._indices, strict=True)
        ]
        pairs = zip(shown, track.row[len(acted) :], strict=True)
        row = acted + tuple(last if index is None else index for index, last in pairs)
        tracked = self.tracker.advanced(track, row)
        return row, tracked._replace(is_surprised=True) if None in shown else tracked


class PerceivedUtility:
    """u(h) in one episode after another. All that changes in it is a `Track` and a count of steps, so that `from_env`
    can enumerate an environment that it wraps."""

    def __init__(self, action_space: spaces.Space, program: Model, utility: Expr) -> None:
        self._space, self._actions = action_space, action_variables(action_space)
        own, theirs = ([variable.size for variable in group] for group in (program.actions[:-1], self._actions))
        self._perceiver = Perceiver(program, utility)
        if own != theirs:
            raise MbufError(f"the program's actions have the sizes {own}, but the environment's {theirs}")
        self._track, self._age = self._perceiver.tracker.start, 0

    def reset(self, seen: Any) -> bool:
        """Whether it is surprised."""
        tracked = self._perceiver.begin(numbers_of(seen))[1]
        self._track, self._age = tracked.track, 0
        return tracked.is_surprised

    def step(self, action: Any, seen: Any, reward: float, terminated: bool) -> tuple[float, bool]:
        """The utility, and whether it is surprised."""
        pairs = zip(self._actions, numbers_in(self._space, action), strict=True)
        number = number_of(self._actions, [own - int(variable.values[0]) for variable, own in pairs])
        self._age += 1
        tracked = self._perceiver.step(self._track, number, numbers_of(seen), reward, terminated, self._age)[1]
        self._track = tracked.track
        return tracked.mean, tracked.is_surprised
