"""An environment as a history."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import iterate

from ....inference.simulation import Seed
from ....model import History, MbufError, Variable, limits
from .environment import ModelEnv
from .spaces import RESET, numbers_in, variables_of

Policy = Callable[[Any], Any] | None


class _Step(NamedTuple):
    """What one copy of the environment showed after an action or, if there is none, after a reset."""

    copy: int
    action: Any
    seen: Any


def explore_env(env: gymnasium.Env | VectorEnv, steps: int, *, seed: Seed = None, policy: Policy = None) -> History:
    """A history of `steps` steps in an environment with finite spaces, under random actions or `policy(observation)`.

    A step is an action and the observation after it; the reward is not logged. If `reset` does not always show the
    same, it is logged too: as an episode's first step, in which a further action, `reset`, is true. Each copy in a
    vector environment gives episodes of its own, and `policy` then gets all of their observations at once.
    """
    limits.require(steps, limits.STEPS, "steps")
    is_vector = isinstance(env, VectorEnv)
    action_space = env.single_action_space if isinstance(env, VectorEnv) else env.action_space
    observation_space = env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space
    actions, observations = variables_of(action_space, observation_space)
    lowest = [int(variable.values[0]) for variable in actions + observations]
    rng = np.random.default_rng(seed)
    env.action_space.seed(int(rng.integers(2**31)))
    source = (_vector_steps if is_vector else _single_steps)(env, policy, int(rng.integers(2**31)))
    rows: list[list[int]] = []
    taken = 0
    while taken < steps:
        copy, action, seen = next(source)
        acted = lowest[: len(actions)] if action is None else numbers_in(action_space, action)
        rows.append([copy, action is None, *acted, *numbers_in(observation_space, seen)])
        taken += action is not None
    table = np.array(rows, int).reshape(len(rows), 2 + len(lowest))
    table = table[np.argsort(table[:, 0], kind="stable")]
    return _history(
        *_as_its_model_names_them(env, actions, observations), table[:, 2:] - lowest, table[:, 1] > 0, steps
    )


def _single_steps(env: Any, policy: Policy, seed: int | None) -> Iterator[_Step]:
    while True:
        seen, _ = env.reset(seed=seed)
        seed, terminated, truncated = None, False, False
        yield _Step(0, None, seen)
        while not (terminated or truncated):
            action = policy(seen) if policy else env.action_space.sample()
            seen, _, terminated, truncated, _ = env.step(action)
            yield _Step(0, action, seen)


def _vector_steps(env: Any, policy: Policy, seed: int | None) -> Iterator[_Step]:
    mode = getattr(env.metadata.get("autoreset_mode"), "name", "NEXT_STEP")
    seen, _ = env.reset(seed=seed)
    yield from (_Step(copy, None, own) for copy, own in enumerate(iterate(env.observation_space, seen)))
    restarting = np.zeros(env.num_envs, bool)
    while True:
        action = policy(seen) if policy else env.action_space.sample()
        seen, _, terminated, truncated, info = env.step(action)
        ended = terminated | truncated
        pairs = zip(iterate(env.action_space, action), iterate(env.observation_space, seen), strict=True)
        for copy, (own_action, own_seen) in enumerate(pairs):
            if mode == "SAME_STEP" and ended[copy]:
                yield from (_Step(copy, own_action, info["final_obs"][copy]), _Step(copy, None, own_seen))
            else:
                yield _Step(copy, None if restarting[copy] else own_action, own_seen)
        if mode == "NEXT_STEP":
            restarting = ended
        elif mode == "DISABLED" and ended.any():
            seen, _ = env.reset(options={"reset_mask": ended})
            fresh = enumerate(iterate(env.observation_space, seen))
            yield from (_Step(copy, None, own) for copy, own in fresh if ended[copy])


def _as_its_model_names_them(
    env: Any, actions: list[Variable], observations: list[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """The environment of a model shows value indices, unless a wrapper has changed its spaces."""
    single = getattr(env.unwrapped, "envs", [env])[0].unwrapped
    if not isinstance(single, ModelEnv) or not single.model.actions or not single.model.observations:
        return actions, observations
    if variables_of(single.action_space, single.observation_space) != (actions, observations):
        return actions, observations
    return list(single.model.actions), list(single.model.observations)


def _history(
    actions: list[Variable], observations: list[Variable], table: np.ndarray, is_reset: np.ndarray, steps: int
) -> History:
    columns = {variable.name: column for variable, column in zip(actions + observations, table.T, strict=True)}
    if len(np.unique(table[is_reset], axis=0)) <= 1:
        starts = is_reset.nonzero()[0] - np.arange(is_reset.sum())
        return History(tuple(actions), tuple(observations), {n: c[~is_reset] for n, c in columns.items()}, starts)
    if RESET in columns:
        raise MbufError(f"the environment has a part named {RESET}, which is the name that its resets are logged under")
    whole = History(
        (*actions, Variable(RESET)), tuple(observations), columns | {RESET: is_reset}, is_reset.nonzero()[0]
    )
    return whole[:steps]
