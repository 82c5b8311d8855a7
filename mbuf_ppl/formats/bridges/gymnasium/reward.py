"""A model's utility as the reward of an environment."""

from typing import Any

import gymnasium
from gymnasium.vector import VectorEnv

from ....model import MbufError, Model
from ....utility.binding import Specs, bind, utility_name
from ...files import PathLike
from ...worlds.storage import load
from .paired_utility import PairedUtility
from .perceiving import PerceivedUtility


class ModelBasedReward(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Replaces the reward by u(h): a utility of `model`, averaged over the filtered belief. `info` keeps the old one.

    The model's actions and observations are matched with the environment's by name, and the rest in order. So are their
    values: if both have the same, each stands for itself, and otherwise they go by their place. Those of a `ModelEnv`
    are its model's. Further observations named `reward` and `terminated` are given those. If the model rules out what
    is seen, the belief starts afresh and `info["surprised"]` is set.

    What `reset` shows is evidence too, unless `reset_observation` is false. A model with a further action `reset` takes
    it as a step in which that is true. For any other, it is what the sensors make of the initial state.

    `model` may be a file. A program from `cure` or `mbuf run -o` needs no matching, as it says how it perceives the
    environment's observations, of whatever space. After a surprise it forgets only what was contradicted.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        model: Model | PathLike,
        utility: str | None = None,
        *,
        specs: Specs | None = None,
        reset_observation: bool = True,
    ) -> None:
        if isinstance(env, VectorEnv):
            raise MbufError(
                "wrap each copy, as in gymnasium.make_vec(..., wrappers=[lambda env: ModelBasedReward(env, model)])"
            )
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, model=model, utility=utility, specs=specs, reset_observation=reset_observation, _disable_deepcopy=True
        )
        super().__init__(env)
        model = model if isinstance(model, Model) else load(model)
        self._sign = -1 if utility_name(model, utility) in model.costs else 1
        self._utility: PairedUtility | PerceivedUtility
        if model.percepts:
            self._utility = PerceivedUtility(env.action_space, model, bind(model, utility, specs=specs).expression)
        else:
            self._utility = PairedUtility(env, model, utility, specs, reset_observation)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Any, dict]:
        seen, info = super().reset(seed=seed, options=options)
        return seen, {**info, "surprised": True} if self._utility.reset(seen) else info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        seen, reward, terminated, truncated, info = self.env.step(action)
        utility, surprised = self._utility.step(action, seen, float(reward), terminated)
        info = {**info, "original_reward": reward, "surprised": surprised}
        return seen, self._sign * utility, terminated, truncated, info
