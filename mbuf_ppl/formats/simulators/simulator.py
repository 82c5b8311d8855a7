"""The simulator behind a model, so that what was planned on the model can be played out in it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...model import Value
from ...model.expressions import Expr
from ...model.percepts import REWARD, TERMINATED
from .features import numbers_of
from .harness import Harness, Moment
from .rounding import Rounding
from .snapshots import frozen
from .tables import OBSERVATION, UTILITIES
from .u_tree import UTree


@dataclass(frozen=True, eq=False)
class Simulator:
    """`report` says how the model was made, and `limit` is the simulator's own time limit, if it has one."""

    harness: Harness
    report: tuple[str, ...]
    limit: int | None
    # The attributes that were set aside though steps read them, and without proof that they change nothing.
    doubtful: tuple[str, ...] = field(default=(), kw_only=True)

    def pays(self, utilities: list[Expr], signs: tuple[float, ...]) -> bool:
        """Whether these are still its own seen and wanted reward."""
        return utilities == list(UTILITIES.values()) and min(signs) > 0

    def values_of(self, moment: Moment) -> dict[str, Value] | None:
        """What the simulator showed, as the model's observations, if it has them."""
        return None


@dataclass(frozen=True, eq=False)
class Enumerated(Simulator):
    observations: Mapping[Hashable, int]
    rounding: Rounding
    rewards: frozenset[Value]

    def values_of(self, moment: Moment) -> dict[str, Value] | None:
        shown, reward = self.observations.get(frozen(moment.observation)), self.rounding.of(moment.seen)
        is_known = shown is not None and reward in self.rewards
        return {OBSERVATION: shown or 0, REWARD: reward, TERMINATED: moment.is_last} if is_known else None


@dataclass(frozen=True, eq=False)
class Sampled(Simulator):
    """`plans` seemed best by the seen and by the wanted reward. `most` is the largest of each that a step gave."""

    abstraction: UTree
    plans: np.ndarray
    most: tuple[float, float]

    def action(self, which: int, steps_left: int, observation: Any) -> int:
        return self.abstraction.action(self.plans[which], steps_left, numbers_of(observation))
