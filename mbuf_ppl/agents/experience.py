"""All that a learner knows of an environment: what it did there, and what it was shown."""

import numpy as np

from ..inference.environment import Environment
from ..model import History


class Experience:
    """It takes the environment as it finds it, in the midst of an episode or just reset. `age` counts from there."""

    def __init__(self, environment: Environment) -> None:
        self._environment = environment
        self.actions, self.observations = environment.actions, environment.observations
        self._columns: list[np.ndarray] = []
        self._starts: list[int] = []
        self.steps, self.age = 0, 0

    def restart(self) -> None:
        self._environment.reset()
        self.age = 0

    def take(self, actions: np.ndarray) -> np.ndarray:
        """Value indices [variable, step] go in, and those of the observations come out."""
        shown = self._environment.run(actions)
        count = shown.shape[1]
        if not self.age:
            self._starts.append(self.steps)
        self._columns.append(np.vstack([actions[:, :count], shown]))
        self.steps, self.age = self.steps + count, self.age + count
        return shown

    @property
    def history(self) -> History:
        self._columns = [np.hstack(self._columns)]
        names = [variable.name for variable in self.actions + self.observations]
        columns = dict(zip(names, self._columns[0], strict=True))
        return History(self.actions, self.observations, columns, np.array(self._starts))
