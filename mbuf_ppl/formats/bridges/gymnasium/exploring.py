"""An environment as a history."""

import warnings
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import iterate

from ....inference.simulation import Seed
from ....model import History, MbufError, Value, Variable, limits
from ....model.history import MISSING
from ....model.matrices import plain_number
from ....model.percepts import RESET, REWARD, TERMINATED
from ...logs.cells import MOST_VALUES
from ...simulators.rounding import Rounding
from .environment import ModelEnv
from .spaces import numbers_in, variables_of

Policy = Callable[[Any], Any] | None


class _Step(NamedTuple):
    """What one copy of the environment showed after an action or, if there is none, after a reset."""

    copy: int
    action: Any
    seen: Any
    info: Mapping[str, Any]
    reward: float = 0.0
    is_terminated: bool = False


def explore_env(
    env: gymnasium.Env | VectorEnv,
    steps: int,
    *,
    seed: Seed = None,
    policy: Policy = None,
    info: Sequence[str] = (),
    outcomes: bool | None = None,
) -> History:
    """A history of `steps` steps in an environment with finite spaces, under random actions or `policy(observation)`.

    A step is an action and the observation after it, with further observations for the `reward`, for whether the
    episode `terminated`, and for each listed key of `info`. If `outcomes` is false the first two are left out, as they
    are by default for a `ModelEnv`, whose reward may give away its hidden state.

    If `reset` does not always show the same, it is logged too: as an episode's first step, in which a further action,
    `reset`, is true. Each copy in a vector environment gives episodes of its own, and `policy` then gets all of their
    observations at once.
    """
    limits.require(steps, limits.STEPS, "steps")
    keys = [info] if isinstance(info, str) else list(info)
    is_vector = isinstance(env, VectorEnv)
    action_space = env.single_action_space if isinstance(env, VectorEnv) else env.action_space
    observation_space = env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space
    actions, observations = variables_of(action_space, observation_space)
    lowest = [int(variable.values[0]) for variable in actions + observations]
    rng = np.random.default_rng(seed)
    env.action_space.seed(int(rng.integers(2**31)))
    source = (_vector_steps if is_vector else _single_steps)(env, policy, int(rng.integers(2**31)))
    rows: list[list[int]] = []
    results: list[list[Any]] = []
    taken = 0
    while taken < steps:
        step = next(source)
        acted = lowest[: len(actions)] if step.action is None else numbers_in(action_space, step.action)
        rows.append([step.copy, step.action is None, *acted, *numbers_in(observation_space, step.seen)])
        results.append([float(step.reward), bool(step.is_terminated), *map(step.info.get, keys)])
        taken += step.action is not None
    table = np.array(rows, int).reshape(len(rows), 2 + len(lowest))
    order = np.argsort(table[:, 0], kind="stable")
    table = table[order]
    actions, observations = _as_its_model_names_them(env, actions, observations)
    columns = {v.name: column for v, column in zip(actions + observations, (table[:, 2:] - lowest).T, strict=True)}
    is_reset = table[:, 1] > 0
    is_cued = len(np.unique(table[is_reset, 2:], axis=0)) > 1
    kept = np.arange(min(steps, len(table))) if is_cued else np.flatnonzero(~is_reset)
    columns = {name: column[kept] for name, column in columns.items()}
    has_outcomes = _model_env(env) is None if outcomes is None else outcomes
    for place, name in list(enumerate([REWARD, TERMINATED, *keys]))[0 if has_outcomes else 2 :]:
        if recorded := _recorded(name, [results[row][place] for row in order[kept]], columns, is_asked=place > 1):
            observations.append(recorded[0])
            columns[name] = recorded[1]
    if not is_cued:
        return History(tuple(actions), tuple(observations), columns, is_reset.nonzero()[0] - np.arange(is_reset.sum()))
    if RESET in columns:
        raise MbufError(f"the environment has a part named {RESET}, which is the name that its resets are logged under")
    columns[RESET] = is_reset[kept]
    return History((*actions, Variable(RESET)), tuple(observations), columns, is_reset.nonzero()[0])


def _recorded(
    name: str, values: list[Any], taken: Container[str], is_asked: bool
) -> tuple[Variable, np.ndarray] | None:
    """A further observation and its column. One that was not asked for by name is left out if it cannot be had."""
    rounding = Rounding()
    values = [
        value.item() if isinstance(value, np.generic | np.ndarray) and value.size == 1 else value for value in values
    ]
    values = [plain_number(rounding.of(value)) if isinstance(value, float) else value for value in values]
    fault = None
    if name in taken:
        fault = "another column has that name"
    elif not all(value is None or isinstance(value, Value) for value in values):
        fault = "it is not a number, a Boolean or text"
    elif not (known := set(values) - {None}):
        fault = "no step has it"
    elif len(known) > MOST_VALUES:
        fault = f"it has more than {MOST_VALUES} values"
    if fault and is_asked:
        raise MbufError(f"the key {name} of info cannot be logged: {fault}")
    if fault:
        warnings.warn(f"{name} is not logged: {fault}", stacklevel=3)
        return None
    is_boolean = all(isinstance(value, bool) for value in known)
    variable = (
        Variable(name) if is_boolean else Variable(name, tuple(sorted(known, key=lambda v: (isinstance(v, str), v))))
    )
    return variable, np.array([MISSING if value is None else variable.index(value) for value in values], int)


def _single_steps(env: Any, policy: Policy, seed: int | None) -> Iterator[_Step]:
    while True:
        seen, info = env.reset(seed=seed)
        seed, terminated, truncated = None, False, False
        yield _Step(0, None, seen, info)
        while not (terminated or truncated):
            action = policy(seen) if policy else env.action_space.sample()
            seen, reward, terminated, truncated, info = env.step(action)
            yield _Step(0, action, seen, info, reward, terminated)


def _own_info(info: Mapping[str, Any], copy: int) -> dict[str, Any]:
    """A vector environment has an array for each key, and under `_key` which copies gave it."""
    keys = (key for key in info if f"_{key}" in info and info[f"_{key}"][copy])
    return {key: _own_info(info[key], copy) if isinstance(info[key], Mapping) else info[key][copy] for key in keys}


def _vector_steps(env: Any, policy: Policy, seed: int | None) -> Iterator[_Step]:
    mode = getattr(env.metadata.get("autoreset_mode"), "name", "NEXT_STEP")
    seen, info = env.reset(seed=seed)
    fresh = enumerate(iterate(env.observation_space, seen))
    yield from (_Step(copy, None, own, _own_info(info, copy)) for copy, own in fresh)
    restarting = np.zeros(env.num_envs, bool)
    while True:
        action = policy(seen) if policy else env.action_space.sample()
        seen, rewards, terminated, truncated, info = env.step(action)
        ended = terminated | truncated
        pairs = zip(iterate(env.action_space, action), iterate(env.observation_space, seen), strict=True)
        for copy, (own_action, own_seen) in enumerate(pairs):
            own_info, outcome = _own_info(info, copy), (rewards[copy], terminated[copy])
            if mode == "SAME_STEP" and ended[copy]:
                yield _Step(copy, own_action, info["final_obs"][copy], own_info.get("final_info", {}), *outcome)
                yield _Step(copy, None, own_seen, own_info)
            else:
                yield _Step(copy, None if restarting[copy] else own_action, own_seen, own_info, *outcome)
        if mode == "NEXT_STEP":
            restarting = ended
        elif mode == "DISABLED" and ended.any():
            seen, info = env.reset(options={"reset_mask": ended})
            fresh = enumerate(iterate(env.observation_space, seen))
            yield from (_Step(copy, None, own, _own_info(info, copy)) for copy, own in fresh if ended[copy])


def _model_env(env: Any) -> ModelEnv | None:
    single = getattr(env.unwrapped, "envs", [env])[0].unwrapped
    return single if isinstance(single, ModelEnv) else None


def _as_its_model_names_them(
    env: Any, actions: list[Variable], observations: list[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """The environment of a model shows value indices, unless a wrapper has changed its spaces."""
    single = _model_env(env)
    if single is None or not single.model.actions or not single.model.observations:
        return actions, observations
    if variables_of(single.action_space, single.observation_space) != (actions, observations):
        return actions, observations
    return list(single.model.actions), list(single.model.observations)
