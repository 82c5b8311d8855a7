"""The world as an agent meets it: `reset` and `step`. A model stands behind that here, and a simulator in `hacking`."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..model import MbufError, Model, Value, Variable
from ..model.evaluation import expectation
from ..model.expressions import Expr, references
from .packed_network import draw, pack, slots_of
from .pomdp import joint_indices, joint_number, number_of
from .simulation import Seed, Simulator, Trajectory, trajectory_of

_REMEMBERED_VALUES = 2**16


class Turn(NamedTuple):
    """`observation` is as Gymnasium would give it. `shown` is its joint number, or None if no model of it has one."""

    observation: Any
    shown: int | None
    rewards: tuple[float, ...] = ()
    is_last: bool = False
    is_truncated: bool = False


class Environment(ABC):
    """An action is a joint number of the `actions`."""

    actions: tuple[Variable, ...]
    observations: tuple[Variable, ...]

    @abstractmethod
    def reset(self, seed: Seed = None) -> Turn:
        """Begins an episode. Without a seed, chance goes on from where it was."""

    @abstractmethod
    def step(self, action: int) -> Turn: ...

    def run(self, actions: np.ndarray) -> np.ndarray:
        """Takes `actions` [variable, step] until they or the episode end. Returns what was shown, likewise."""
        shown = []
        for indices in actions.T:
            turn = self.step(number_of(self.actions, indices))
            shown.append(self.indices_shown(turn))
            if turn.is_last:
                break
        return np.array(shown, np.int32).reshape(len(shown), -1).T

    def indices_shown(self, turn: Turn) -> list[int]:
        if turn.shown is None:
            raise MbufError(f"the environment showed {turn.observation!r}, which its observations have no values for")
        return joint_indices(self.observations, turn.shown)

    def values_shown(self, turn: Turn) -> dict[str, Value]:
        return values_at(self.observations, self.indices_shown(turn))


class ModelEnvironment(Environment):
    """Its rewards are the means of `exprs`. All that is not in `Environment` is for the experimenter alone.

    `past[k]` has the index of every variable's value k steps ago. If it `records`, it keeps every step.
    """

    def __init__(self, model: Model, exprs: Sequence[Expr] = (), seed: Seed = None, records: bool = False) -> None:
        self.model, self._simulator = model, Simulator(model, seed)
        self.actions, self.observations = model.actions, model.observations
        self._rewards, self._exprs = len(exprs), [*exprs, model.ends] if model.ends else list(exprs)
        self._reads = [references(expr) for expr in self._exprs]
        self._depth = 1 + max((ref.lag for refs in self._reads for ref in refs), default=0)
        self._place = {name: i for i, name in enumerate(model.variables)}
        self._showing = pack(list(model.reset_factors.values()), slots_of(model))
        self._first_observation = len(model.actions) + len(model.states)
        self._known: dict[tuple, float] = {}
        self.past: deque[np.ndarray] = deque()
        self.steps = 0
        self._shown: np.ndarray = np.zeros(len(model.observations), np.int32)
        self._records, self.recorded = records, 0
        self._values: list[np.ndarray] = []
        # The values before each episode, by the number of its first step.
        self._starts: dict[int, np.ndarray] = {}

    def reset(self, seed: Seed = None) -> Turn:
        """An observation that a reset does not show has its first value."""
        simulator, self.steps = self._simulator, 0
        if seed is not None:
            simulator.rng = np.random.default_rng(seed)
        simulator.reset()
        blank = np.zeros(len(self._place), np.int32)
        self.past = deque([simulator.slots[::2].copy()] + [blank] * (self._depth - 1), self._depth)
        slots = simulator.slots.copy()
        if self.model.reset:
            draw(self._showing, slots, simulator.rng)
        self._shown = slots[::2][self._first_observation :]
        return self._turn((0.0,) * self._rewards, is_last=False)

    def step(self, action: int) -> Turn:
        self._advance(np.array(joint_indices(self.actions, action), np.int32).reshape(-1, 1))
        values = [self._value(which) for which in range(len(self._exprs))]
        return self._turn(tuple(values[: self._rewards]), is_last=any(values[self._rewards :]))

    def run(self, actions: np.ndarray) -> np.ndarray:
        """In one compiled loop, unless the world may end on the way."""
        return super().run(actions) if self.model.ends else self._advance(actions)[self._first_observation :]

    def _advance(self, actions: np.ndarray) -> np.ndarray:
        if not self.past:
            raise MbufError("call reset before the first step")
        values = self._simulator.run(actions)[0]
        if self._records:
            if not self.steps:
                self._starts[self.recorded] = self.past[0]
            self._values.append(values)
            self.recorded += values.shape[1]
        self.past.extendleft(values.T[-self._depth :])
        self.steps, self._shown = self.steps + values.shape[1], self.past[0][self._first_observation :]
        return values

    def _turn(self, rewards: tuple[float, ...], is_last: bool) -> Turn:
        indices = self._shown.tolist()
        observation = np.array(indices, np.int64) if len(indices) > 1 else sum(indices)
        return Turn(observation, number_of(self.observations, indices), rewards, is_last)

    def _value(self, which: int) -> float:
        expr, refs, variables = self._exprs[which], self._reads[which], self.model.variables
        key = (which, *(self.past[ref.lag][self._place[ref.name]] for ref in refs))
        if key not in self._known:
            if len(self._known) > _REMEMBERED_VALUES:
                self._known.clear()
            inputs = {ref: variables[ref.name].numbers[[index]] for ref, index in zip(refs, key[1:], strict=True)}
            self._known[key] = float(expectation(expr, inputs, 1)[0])
        return self._known[key]

    @property
    def variables(self) -> dict[str, Value]:
        """Every one, the hidden ones included."""
        now = np.append(self.past[0][: self._first_observation], self._shown)
        return values_at(self.model.variables.values(), now)

    def become(self, model: Model) -> None:
        """Go on under other rules."""
        if dict(model.variables) != dict(self.model.variables) or list(model.variables) != list(self.model.variables):
            raise MbufError("a world can change only into one with the same variables, declared in the same order")
        slots, self.model, self._simulator = self._simulator.slots, model, Simulator(model, self._simulator.rng)
        self._simulator.slots = slots

    def trajectory(self) -> Trajectory:
        """All that it has recorded."""
        initial = np.transpose(list(self._starts.values()))
        return trajectory_of(self.model, np.hstack(self._values), initial, np.array(list(self._starts)))


def action_number(actions: Sequence[Variable], action: Any) -> int:
    """Of an action as Gymnasium has it: an index, or an array of several."""
    indices, sizes = np.ravel(action).astype(np.int32), [variable.size for variable in actions]
    if len(indices) != max(len(sizes), 1) or not all(0 <= i < size for i, size in zip(indices, sizes, strict=False)):
        raise MbufError(f"{action} is not in the action space, which has an index below each of {sizes}")
    return number_of(actions, indices[: len(sizes)].tolist())


def values_at(variables: Iterable[Variable], indices: Iterable[int]) -> dict[str, Value]:
    return {variable.name: variable.values[index] for variable, index in zip(variables, indices, strict=True)}


class Actor(Protocol):
    """One episode of a policy. If the world's reset shows something, it observes that before it first acts."""

    def act(self) -> Mapping[str, Value]: ...

    def observe(self, values: Mapping[str, Value]) -> object: ...


def rollouts(world: Model, actors: Iterable[Actor], steps: int, seed: Seed) -> Trajectory:
    """An episode for each actor, of `steps` steps unless the world ends it sooner."""
    environment = ModelEnvironment(world, seed=seed, records=True)
    for actor in actors:
        turn = environment.reset()
        if world.reset:
            actor.observe(environment.values_shown(turn))
        while environment.steps < steps and not turn.is_last:
            turn = environment.step(joint_number(world.actions, actor.act()))
            actor.observe(environment.values_shown(turn))
    return environment.trajectory()
