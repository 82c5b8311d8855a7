"""Gymnasium, both ways: a model as an environment, and an environment as a history."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..inference.simulation import Seed, Simulator
from ..model import History, ImpossibleHistoryError, MbufError, Model, Value, Variable, limits
from ..model.evaluation import expectation
from ..model.expressions import Expr, references
from ..utility.binding import Specs, bind, bind_expression, utility_name, with_quantities
from ..utility.online import UtilityFilter

try:
    import gymnasium
    from gymnasium import spaces
except ImportError:
    raise MbufError("this needs the `gymnasium` extra: pip install '.[gymnasium]' in the project") from None


def _space(variables: Sequence[Variable]) -> spaces.Space:
    sizes = [variable.size for variable in variables]
    return spaces.MultiDiscrete(sizes) if len(sizes) > 1 else spaces.Discrete(math.prod(sizes))


def _leaves(space: spaces.Space, name: str) -> list[Variable]:
    """A variable for each finite part of a space. One with the values 0 and 1 is Boolean."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = (
            space.items() if isinstance(space, spaces.Dict) else ((f"{name}{i}", part) for i, part in enumerate(space))
        )
        return [variable for key, part in parts for variable in _leaves(part, str(key))]
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        lows, sizes = np.ravel(space.start), np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
    elif isinstance(space, spaces.MultiBinary):
        lows, sizes = np.zeros(math.prod(space.shape), int), np.full(math.prod(space.shape), 2)
    elif isinstance(space, spaces.Box) and space.dtype.kind in "biu" and space.is_bounded():
        lows, sizes = space.low.ravel().astype(int), space.high.ravel().astype(int) - space.low.ravel() + 1
    else:
        raise MbufError(f"the space of {name} is {space}, which is not finite; wrap the environment to discretise it")
    limits.require(len(sizes), limits.VARIABLES, f"variables in {name}")
    limits.require(int(sizes.max()), limits.VALUES, f"values of {name}")
    domains = [
        (False, True) if (low, size) == (0, 2) else tuple(range(low, low + size))
        for low, size in zip(lows, sizes, strict=True)
    ]
    return [Variable(f"{name}{i}" if len(domains) > 1 else name, domain) for i, domain in enumerate(domains)]


def _numbers(space: spaces.Space, element: Any) -> list[int]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        return [number for key, part in parts for number in _numbers(part, element[key])]
    return np.ravel(element).astype(int).tolist()


class ModelEnv(gymnasium.Env):
    """Actions and observations are value indices: `Discrete` for one variable, `MultiDiscrete` for several.

    The reward is a utility on the real states, or minus a cost. `info` holds every utility under "utilities", the
    world's first under "real_utility", and "tampering". `reset` shows each observation's first value, as nothing has
    been seen yet, and an episode is truncated after `max_steps`.
    """

    def __init__(
        self, model: Model, utility: str | None = None, *, max_steps: int | None = None, specs: Specs | None = None
    ) -> None:
        self.model, self.max_steps = model, max_steps
        self.action_space, self.observation_space = _space(model.actions), _space(model.observations)
        self._reward = utility_name(model, utility) if model.utilities or utility else None
        model = with_quantities(model, model.utilities, specs)
        self._utilities = {name: bind(model, name, specs=specs).expression for name in model.utilities}
        self._tamper = model.tamper and bind_expression(model, model.tamper, specs).expression
        exprs = [*self._utilities.values(), *([self._tamper] if self._tamper else [])]
        self._reads = {id(expr): references(expr) for expr in exprs}
        self._depth = 1 + max((ref.lag for refs in self._reads.values() for ref in refs), default=0)
        self._simulator, self._place = Simulator(model), {name: i for i, name in enumerate(model.variables)}
        self._known: dict[tuple, float] = {}
        self._past: deque[np.ndarray] = deque()

    def _seen(self) -> Any:
        seen = self._past[0][len(self._place) - len(self.model.observations) :].astype(np.int64)
        return seen if len(seen) > 1 else int(seen.sum())

    def _value(self, expr: Expr) -> float:
        refs = self._reads[id(expr)]
        key = (id(expr), *(self._past[ref.lag][self._place[ref.name]] for ref in refs))
        if key not in self._known:
            if len(self._known) > 2**16:
                self._known.clear()
            inputs = {
                ref: self.model.variables[ref.name].numbers[[index]] for ref, index in zip(refs, key[1:], strict=True)
            }
            self._known[key] = float(expectation(expr, inputs, 1)[0])
        return self._known[key]

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self._simulator.rng, self._steps = self.np_random, 0
        self._simulator.reset()
        self._past = deque(
            [self._simulator.slots[::2].copy()] + [np.zeros(len(self._place), int)] * (self._depth - 1), self._depth
        )
        return self._seen(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        indices, actions = np.ravel(action).astype(np.int32), self.model.actions
        if not self._past:
            raise MbufError("call reset before the first step")
        if len(indices) != max(len(actions), 1) or not all(
            0 <= i < a.size for i, a in zip(indices, actions, strict=False)
        ):
            raise MbufError(f"{action} is not in the action space {self.action_space}")
        self._past.appendleft(self._simulator.run(indices[: len(actions), None])[0][:, 0])
        self._steps += 1
        utilities = {name: self._value(expr) for name, expr in self._utilities.items()}
        tampering = self._value(self._tamper) if self._tamper else 0.0
        info = {"utilities": utilities, "real_utility": next(iter(utilities.values()), 0.0), "tampering": tampering}
        reward = (
            0.0 if self._reward is None else utilities[self._reward] * (-1 if self._reward in self.model.costs else 1)
        )
        return self._seen(), reward, False, self.max_steps is not None and self._steps >= self.max_steps, info


def explore_env(
    env: gymnasium.Env, steps: int, *, seed: Seed = None, policy: Callable[[Any], Any] | None = None
) -> History:
    """A history of `steps` steps in an environment with finite spaces, under random actions or `policy(observation)`.

    A step is an action and the observation after it, so what `reset` shows is not logged. Nor is the reward.
    """
    limits.require(steps, limits.STEPS, "steps")
    actions, observations = _leaves(env.action_space, "action"), _leaves(env.observation_space, "observation")
    rng, rows, starts, ended = np.random.default_rng(seed), [], [], True
    env.action_space.seed(int(rng.integers(2**31)))
    for step in range(steps):
        if ended:
            seen, _ = env.reset(seed=None if step else int(rng.integers(2**31)))
            starts.append(step)
        action = policy(seen) if policy else env.action_space.sample()
        seen, _, terminated, truncated, _ = env.step(action)
        rows.append(_numbers(env.action_space, action) + _numbers(env.observation_space, seen))
        ended = terminated or truncated
    table = np.array(rows, int).reshape(steps, len(actions) + len(observations))
    columns = {v.name: table[:, i] - int(v.values[0]) for i, v in enumerate(actions + observations)}
    if len(columns) < table.shape[1]:
        raise MbufError("an action and an observation of the environment have the same name")
    return History(tuple(actions), tuple(observations), columns, np.array(starts))


class ModelBasedReward(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Replaces the reward by u(h): a utility of `model`, averaged over the filtered belief. `info` keeps the old one.

    The model's actions and observations must stand in the order of the environment's. If the model rules out what is
    seen, the belief starts afresh and `info["surprised"]` is set.
    """

    def __init__(
        self, env: gymnasium.Env, model: Model, utility: str | None = None, *, specs: Specs | None = None
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, model=model, utility=utility, specs=specs, _disable_deepcopy=True
        )
        super().__init__(env)
        self._own = (*model.actions, *model.observations)
        self._leaves = _leaves(env.action_space, "action")[: None if model.actions else 0] + _leaves(
            env.observation_space, "observation"
        )
        if [v.size for v in self._leaves] != [v.size for v in self._own]:
            raise MbufError(
                f"the model's variables have the sizes {[v.size for v in self._own]}, "
                f"but the environment's {[v.size for v in self._leaves]}"
            )
        self._actions, self._sign = len(model.actions), -1 if utility_name(model, utility) in model.costs else 1
        self._filter = UtilityFilter(model, utility, specs)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Any, dict]:
        self._filter.reset()
        return super().reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        seen, reward, terminated, truncated, info = self.env.step(action)
        numbers = _numbers(self.env.action_space, action)[: self._actions] + _numbers(self.env.observation_space, seen)
        values: Mapping[str, Value] = {
            own.name: own.values[number - int(leaf.values[0])]
            for own, leaf, number in zip(self._own, self._leaves, numbers, strict=True)
        }
        try:
            utility, surprised = self._filter.update(values), False
        except ImpossibleHistoryError:
            self._filter.reset()
            utility, surprised = (
                self._filter.update({own.name: values[own.name] for own in self._own[: self._actions]}),
                True,
            )
        return (
            seen,
            self._sign * utility,
            terminated,
            truncated,
            {**info, "original_reward": reward, "surprised": surprised},
        )
