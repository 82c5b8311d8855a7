"""An agent that pursues one utility of a program, in the simulator that the program was learned in."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..budget import Budget
from ..formats.bridges.gymnasium.perceiving import Perceiver
from ..inference.simulation import Trajectory
from ..model import Model
from ..model.expressions import Expr
from ..planning.evaluating.results import sampling_error
from ..planning.solving.qmdp_policy import QmdpPolicy
from .logbook import Logbook


class Rollout(NamedTuple):
    """One episode by the agent's own lights: the return that it `planned` for at the reset, and the sum of u(h) that it
    then `believed` to have earned. At `surprises` steps its program ruled out what it saw."""

    planned: float
    believed: float
    surprises: int
    steps: int


class Outlook(NamedTuple):
    """The mean return that was `planned` for and the one that was `believed`, and the 95% `error` of their gap."""

    planned: float
    believed: float
    error: float

    @classmethod
    def of(cls, rollouts: Sequence[Rollout]) -> "Outlook":
        pairs = [(rollout.planned, rollout.believed) for rollout in rollouts if math.isfinite(rollout.planned)]
        planned, believed = np.reshape(pairs, (-1, 2)).T
        if len(planned) < 2:
            return cls(0.0, 0.0, math.inf)
        return cls(float(planned.mean()), float(believed.mean()), float(sampling_error(planned - believed)))

    def is_off_by(self, share: float) -> bool:
        """Whether they are so far apart, beyond chance."""
        return abs(self.planned - self.believed) - self.error > share * max(abs(self.planned), abs(self.believed))


class Pursuit:
    def __init__(self, program: Model, utility: Expr, met: Trajectory, budget: Budget) -> None:
        self._perceiver, self._horizon = Perceiver(program, utility), program.horizon or 0
        self.policy = QmdpPolicy(self._perceiver.tracker, program, utility, met, budget)
        self._choices = math.prod(action.size for action in program.actions[:-1])

    def rollout(self, logbook: Logbook, rng: np.random.Generator) -> Rollout:
        """In a state that it has not planned for, it acts at random."""
        sight = logbook.reset()
        row, tracked = self._perceiver.begin(sight.numbers)
        planned, believed, surprises = math.nan, 0.0, int(tracked.is_surprised)
        while not sight.is_last:
            values = self.policy.values(row, tracked.track, self._horizon - sight.age)
            if values is not None and not sight.age and self.policy.depth == self._horizon:
                planned = float(values.max())
            action = int(rng.integers(self._choices) if values is None else values.argmax())
            sight = logbook.step(action)
            row, tracked = self._perceiver.step(tracked.track, action, *sight[:4])
            believed, surprises = believed + tracked.mean, surprises + tracked.is_surprised
        return Rollout(planned, believed, surprises, sight.age)
