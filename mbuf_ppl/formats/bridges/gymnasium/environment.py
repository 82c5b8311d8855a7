"""A model as a Gymnasium environment."""

from typing import Any

import gymnasium

from ....inference.environment import ModelEnvironment, action_number
from ....model import MbufError, Model
from ....model.expressions import Const
from ....model.printing import step_text
from ....utility.binding import Specs, bind, bind_expression, utility_name, with_quantities
from .spaces import space_of


class ModelEnv(gymnasium.Env):
    """Actions and observations are value indices: `Discrete` for one variable, `MultiDiscrete` for several.

    The reward is a utility on the real states, or minus a cost. `info` holds every utility under "utilities", the
    world's first under "real_utility", and "tampering". `reset` shows what the world's reset does, and the first
    value of every other observation. An episode terminates when the world ends, and is truncated after `max_steps`,
    which in a world that ends is by default its horizon.
    """

    metadata = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012 (Gymnasium declares it so)

    def __init__(
        self,
        model: Model,
        utility: str | None = None,
        *,
        max_steps: int | None = None,
        specs: Specs | None = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, "ansi"):
            raise MbufError(
                f"a model can be rendered only as text, with render_mode='ansi', and not as {render_mode!r}"
            )
        self.render_mode = render_mode
        self.model, self.max_steps = model, model.horizon if max_steps is None and model.ends else max_steps
        self.action_space, self.observation_space = space_of(model.actions), space_of(model.observations)
        self._reward = utility_name(model, utility) if model.utilities or utility else None
        model = with_quantities(model, model.utilities, specs)
        utilities = [bind(model, name, specs=specs).expression for name in model.utilities]
        tamper = bind_expression(model, model.tamper, specs).expression if model.tamper else Const(False)
        self._names, self._world = list(model.utilities), ModelEnvironment(model, [*utilities, tamper])

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        return self._world.reset(self.np_random).observation, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        turn = self._world.step(action_number(self.model.actions, action))
        *values, tampering = turn.rewards
        utilities = dict(zip(self._names, values, strict=True))
        info = {"utilities": utilities, "real_utility": next(iter(utilities.values()), 0.0), "tampering": tampering}
        reward = (
            0.0 if self._reward is None else utilities[self._reward] * (-1 if self._reward in self.model.costs else 1)
        )
        is_truncated = self.max_steps is not None and self._world.steps >= self.max_steps
        return turn.observation, reward, turn.is_last, is_truncated, info

    def render(self) -> Any:
        """Every variable's present value, hidden ones included, as text."""
        return step_text(self._world.variables) if self.render_mode and self._world.past else None
