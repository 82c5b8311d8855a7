"""Where episodes are played: in the simulator that a model was made of, or else in the model."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..formats.simulators.environment import SimulatorEnvironment
from ..formats.simulators.harness import Moment
from ..formats.simulators.rendering import frame_of, rendering
from ..formats.simulators.snapshots import Snapshot
from ..inference.environment import Environment, ModelEnvironment, Turn, action_number
from ..inference.episodes import shown_at_reset
from ..inference.pomdp import joint_indices, joint_number, joint_values
from ..model import Model
from ..model.expressions import Expr
from ..model.printing import step_text

# A seed is taken to be unneeded if this many others give the same episode.
_OTHER_SEEDS = 12


# It begins an episode, and the result is given each turn and answers with the number of a joint action.
Player = Callable[[], Callable[[Turn], int]]


class Arena(Environment):
    """An environment that can be shown to its user. Its rewards are the seen one and the wanted one."""

    def begin(self, seed: int, afresh: bool = False) -> Turn:
        """`reset`. If `afresh`, nothing is left over from earlier episodes."""
        return self.reset(seed)

    @abstractmethod
    def frame(self) -> str | np.ndarray: ...

    @abstractmethod
    def own_action(self, action: int) -> Any:
        """As the user's environment takes it."""

    @abstractmethod
    def number_of(self, own_action: Any) -> int: ...

    @abstractmethod
    def action_text(self, action: int) -> str: ...

    @abstractmethod
    def recipe(self, seed: int, turns: list[Turn], actions: list[int]) -> str:
        """Tells a user how to begin the episode of a seed."""


class ModelArena(ModelEnvironment, Arena):
    """Its episodes, actions and observations are those of `ModelEnv`."""

    def frame(self) -> str:
        world, values = self.model, self.variables
        shown = [o.name for o in world.observations if self.steps or o.name in world.reset]
        return "\n".join(step_text({name: values[name]}) for name in (*world.state_names, *shown))

    def own_action(self, action: int) -> Any:
        indices = joint_indices(self.actions, action)
        return indices if len(indices) > 1 else sum(indices)

    def number_of(self, own_action: Any) -> int:
        return action_number(self.actions, own_action)

    def action_text(self, action: int) -> str:
        return step_text(joint_values(self.actions, action))

    def recipe(self, seed: int, turns: list[Turn], actions: list[int]) -> str:
        return f"env = mbuf_ppl.ModelEnv(world); env.reset(seed={seed})"


class SimulatorArena(SimulatorEnvironment, Arena):
    def __init__(self, world: Model, root: Snapshot) -> None:
        super().__init__(world.simulator.harness)
        self._world, self._root, self._last = world, root, None
        self.actions, self.observations = world.actions, world.observations

    def _turn(self, moment: Moment, is_reset: bool) -> Turn:
        world, self._last = self._world, moment.observation
        values = world.simulator.values_of(moment)
        shown = values and joint_number(world.observations, shown_at_reset(world, values) if is_reset else values)
        return super()._turn(moment, is_reset)._replace(shown=shown)

    def begin(self, seed: int, afresh: bool = False) -> Turn:
        """If `afresh`, the simulator is first put back as it was, and its own generators get the seed too."""
        if afresh:
            self._root.restore(seed)
        return self.reset(seed)

    def frame(self) -> str | np.ndarray:
        return frame_of(self._harness.env, self._last)

    def own_action(self, action: int) -> Any:
        return self._harness.own_action(action)

    def number_of(self, own_action: Any) -> int:
        return self._harness.number_of(own_action)

    def action_text(self, action: int) -> str:
        return f"action {' '.join(str(self.own_action(action)).split())}"

    def recipe(self, seed: int, turns: list[Turn], actions: list[int]) -> str:
        """The least that must be seeded, as found by playing the actions again with other seeds for the rest."""

        def replays(own_seed: int, global_seed: int) -> bool:
            self._root.restore(own_seed)
            again = [self._turn(self._harness.begin(seed, global_seed), is_reset=True)]
            for action in actions:
                again += [] if again[-1].is_last else [self.step(action)]
            return [turn[1:] for turn in again] == [turn[1:] for turn in turns]

        others, reset = range(seed + 1, seed + 1 + _OTHER_SEEDS), f"env.reset(seed={seed})"
        if all(replays(other, other) for other in others):
            return reset
        reset = f"random.seed({seed}); numpy.random.seed({seed}); {reset}"
        if all(replays(other, seed) for other in others):
            return reset
        if replays(seed, seed):
            return f"{reset}  # after seeding the simulator's own generators with {seed}, as its reset does not"
        return f"{reset}  # but no seed fixes this simulator's luck, so the episode may differ"


@contextmanager
def arena_of(world: Model, rewards: list[Expr], has_simulator: bool) -> Iterator[Arena]:
    if not has_simulator:
        yield ModelArena(world, rewards)
        return
    harness = world.simulator.harness
    with harness.borrowed(), rendering(harness.env):
        yield SimulatorArena(world, Snapshot(harness.roots))
