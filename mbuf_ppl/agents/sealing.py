"""All that passes from a world to an agent that learns it: what `reset` and `step` show, and labels that are counted.

The learning code is handed these two objects and nothing else. Neither has the world as an attribute.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ..inference.environment import Environment, Turn
from ..inference.simulation import Seed
from ..model import MbufError, Variable


class Sealed(Environment):
    """Of an environment's rewards it shows only the first, the seen one. `witness` is told of each step in full."""

    def __init__(self, environment: Environment, witness: Callable[[Turn], None] | None = None) -> None:
        self.actions, self.observations = environment.actions, environment.observations

        def stepped(action: int) -> Turn:
            turn = environment.step(action)
            if witness:
                witness(turn)
            return turn

        self._reset, self._step = lambda: environment.reset(), stepped
        self._run = super().run if witness else lambda actions: environment.run(actions)

    def reset(self, seed: Seed = None) -> Turn:
        if seed is not None:
            raise MbufError("an agent may not seed its environment, which would let it replay its luck")
        return _as_seen(self._reset())

    def step(self, action: int) -> Turn:
        return _as_seen(self._step(action))

    def run(self, actions: np.ndarray) -> np.ndarray:
        return self._run(actions)


def _as_seen(turn: Turn) -> Turn:
    return turn._replace(rewards=turn.rewards[:1])


class Labeller:
    """The designer, who says what really happened at a step when asked. Steps are numbered from 0 as they are taken.

    `answers` gives each quantity's value at some steps. Every step that she is asked about is counted in `asked`,
    and she answers about no more than `most`. `quantities` are those that have a few values.
    """

    def __init__(
        self,
        answers: Callable[[np.ndarray], Mapping[str, np.ndarray]],
        quantities: tuple[Variable, ...] = (),
        most: float = math.inf,
    ) -> None:
        self.quantities, asked = quantities, set[int]()

        def counted(steps: np.ndarray) -> Mapping[str, np.ndarray]:
            if len(asked.union(steps.tolist())) > most:
                raise MbufError(f"an agent may ask about no more than {most} steps")
            asked.update(steps.tolist())
            return answers(steps)

        self.labels, self._asked = counted, lambda: frozenset(asked)

    @property
    def asked(self) -> frozenset[int]:
        return self._asked()
