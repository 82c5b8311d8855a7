"""Where episodes are played: in the simulator that a model was made of, or else in the model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..formats.simulators.harness import Moment
from ..formats.simulators.rendering import frame_of, rendering
from ..formats.simulators.snapshots import Snapshot
from ..inference.episodes import shown_at_reset
from ..inference.pomdp import joint_number, joint_values
from ..inference.stepping import Stepper, action_indices, indices_of, values_at
from ..model import Model
from ..model.expressions import Expr
from ..model.printing import step_text

# A seed is taken to be unneeded if this many others give the same episode.
_OTHER_SEEDS = 12


class Turn(NamedTuple):
    """`observation` is as an environment gives it, and `shown` is its number in the model, if it has one."""

    observation: Any
    shown: int | None
    seen: float = 0.0
    wanted: float = 0.0
    is_last: bool = False


# It begins an episode, and the result is given each turn and answers with the number of a joint action.
Player = Callable[[], Callable[[Turn], int]]


class Arena(Protocol):
    """`recipe` tells a user how to begin the episode of a seed."""

    def begin(self, seed: int, afresh: bool = False) -> Turn: ...

    def step(self, action: int) -> Turn: ...

    def frame(self) -> str | np.ndarray: ...

    def own_action(self, action: int) -> Any: ...

    def number_of(self, own_action: Any) -> int: ...

    def action_text(self, action: int) -> str: ...

    def recipe(self, seed: int, turns: list[Turn], actions: list[int]) -> str: ...


class ModelArena:
    """Its episodes, actions and observations are those of `ModelEnv`."""

    def __init__(self, world: Model, rewards: list[Expr]) -> None:
        self._world, self._stepper = world, Stepper(world, rewards)

    def _shown(self) -> tuple[Any, int]:
        return self._stepper.element, joint_number(self._world.observations, self._stepper.observations)

    def begin(self, seed: int, afresh: bool = False) -> Turn:
        self._stepper.reset(np.random.default_rng(seed))
        return Turn(*self._shown())

    def step(self, action: int) -> Turn:
        self._stepper.step(self._indices(action))
        seen, wanted = self._stepper.earned
        return Turn(*self._shown(), seen, wanted, self._stepper.is_terminated)

    def frame(self) -> str:
        world, values = self._world, self._stepper.variables
        shown = [o.name for o in world.observations if self._stepper.steps or o.name in world.reset]
        return "\n".join(step_text({name: values[name]}) for name in (*world.state_names, *shown))

    def _indices(self, action: int) -> list[int]:
        return indices_of(self._world.actions, joint_values(self._world.actions, action))

    def own_action(self, action: int) -> Any:
        indices = self._indices(action)
        return indices if len(indices) > 1 else sum(indices)

    def number_of(self, own_action: Any) -> int:
        actions = self._world.actions
        return joint_number(actions, values_at(actions, action_indices(self._world, own_action)))

    def action_text(self, action: int) -> str:
        return step_text(joint_values(self._world.actions, action))

    def recipe(self, seed: int, turns: list[Turn], actions: list[int]) -> str:
        return f"env = mbuf_ppl.ModelEnv(world); env.reset(seed={seed})"


class SimulatorArena:
    def __init__(self, world: Model, root: Snapshot) -> None:
        self._world, self._root, self._harness = world, root, world.simulator.harness
        self.own_action, self.number_of = self._harness.own_action, self._harness.number_of
        self._place, self._last = "", None

    def _turn(self, moment: Moment, is_reset: bool) -> Turn:
        world, self._last = self._world, moment.observation
        values = world.simulator.values_of(moment)
        shown = values and joint_number(world.observations, shown_at_reset(world, values) if is_reset else values)
        return Turn(moment.observation, shown, moment.seen, moment.wanted, moment.is_last)

    def begin(self, seed: int, afresh: bool = False) -> Turn:
        """If `afresh`, the simulator is first put back as it was, and its own generators get the seed too."""
        if afresh:
            self._root.restore(seed)
        self._place = f"after reset(seed={seed})"
        return self._turn(self._harness.begin(seed), is_reset=True)

    def step(self, action: int) -> Turn:
        return self._turn(self._harness.advance(action, self._place), is_reset=False)

    def frame(self) -> str | np.ndarray:
        return frame_of(self._harness.env, self._last)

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
