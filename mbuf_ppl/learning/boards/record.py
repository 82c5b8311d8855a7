"""Episodes as a simulator gave them, and the same as a history of what is perceived in them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...model import History, Model, Variable
from ...model.factors import digits_of
from ...model.history import MISSING
from ...model.percepts import RESET, REWARD, TERMINATED, TIME_UP, Percept, perceived, shortest
from .perception import Part, Scene, scene_of

# A reward of more values than this is no sensor that a table could explain.
_MOST_REWARDS = 64


@dataclass(frozen=True, eq=False)
class Record:
    """An episode has a row for its reset, whose age is 0, and one for each step. `chosen` are joint `actions`.

    `numbers` [row, number] are the observations, made of `parts`. No episode has more than `horizon` steps.
    """

    actions: tuple[Variable, ...]
    parts: tuple[Part, ...]
    horizon: int
    ages: np.ndarray
    chosen: np.ndarray
    numbers: np.ndarray
    rewards: np.ndarray
    has_ended: np.ndarray

    def scene(self) -> Scene:
        taken = [RESET, REWARD, TERMINATED, TIME_UP, *(action.name for action in self.actions)]
        return scene_of(self.numbers, self.ages, self.parts, taken)

    def _values(self, percepts: Mapping[str, Percept]) -> dict[str, np.ndarray]:
        return perceived(percepts, self.numbers, self.rewards, self.has_ended, self.ages >= self.horizon)

    def _history(self, observations: tuple[Variable, ...], values: Mapping[str, np.ndarray]) -> History:
        digits = digits_of(self.chosen, [action.size for action in self.actions])
        columns = {action.name: digit for action, digit in zip(self.actions, digits, strict=True)}
        columns |= {o.name: _indices(o, values[o.name]) for o in observations} | {RESET: self.ages == 0}
        return History((*self.actions, Variable(RESET)), observations, columns, np.flatnonzero(self.ages == 0))

    def history(self, scene: Scene) -> History:
        """With a variable for each percept and outcome that has had several values."""
        values, observations = self._values(scene.percepts), []
        for name, column in values.items():
            levels = tuple(map(shortest, np.unique(column)))
            if name in scene.percepts or 1 < len(levels) <= _MOST_REWARDS:
                observations.append(Variable(name) if levels == (0, 1) else Variable(name, levels))
        return self._history(tuple(observations), values)

    def history_for(self, program: Model) -> History:
        """A value that the program does not know is missing."""
        return self._history(program.observations, self._values(program.percepts))


def _indices(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Of values in single precision. The variable's own are in order."""
    own = variable.numbers.astype(np.float32)
    places = np.minimum(np.searchsorted(own, values), variable.size - 1)
    return np.where(own[places] == values, places, MISSING)
