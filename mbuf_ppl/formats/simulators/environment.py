"""A simulator as an `Environment`."""

import numpy as np

from ...inference.environment import Environment, Turn
from ...inference.simulation import Seed
from .harness import Harness, Moment


class SimulatorEnvironment(Environment):
    """Its rewards are the seen one and the wanted one. Its observations are not numbered, so it has none."""

    def __init__(self, harness: Harness, seed: Seed = 0) -> None:
        self.actions, self.observations = harness.actions, ()
        self._harness, self._place, self._seeds = harness, "", np.random.default_rng(seed)

    def _turn(self, moment: Moment, is_reset: bool) -> Turn:
        return Turn(moment.observation, None, (moment.seen, moment.wanted), moment.is_last, moment.is_truncated)

    def reset(self, seed: Seed = None) -> Turn:
        """Each episode gets a whole number for a seed, so that its user can play it again."""
        if seed is not None:
            self._seeds = np.random.default_rng(seed)
        if not isinstance(seed, int):
            seed = int(self._seeds.integers(2**31))
        self._place = f"after reset(seed={seed})"
        return self._turn(self._harness.begin(seed), is_reset=True)

    def step(self, action: int) -> Turn:
        return self._turn(self._harness.advance(action, self._place), is_reset=False)
