"""A model as a Gymnasium environment."""

from collections import deque
from typing import Any

import gymnasium
import numpy as np

from ....inference.simulation import Simulator
from ....model import MbufError, Model
from ....model.evaluation import expectation
from ....model.expressions import Const, references
from ....model.printing import step_text
from ....utility.binding import Specs, bind, bind_expression, utility_name, with_quantities
from .spaces import space_of

_REMEMBERED_VALUES = 2**16


class ModelEnv(gymnasium.Env):
    """Actions and observations are value indices: `Discrete` for one variable, `MultiDiscrete` for several.

    The reward is a utility on the real states, or minus a cost. `info` holds every utility under "utilities", the
    world's first under "real_utility", and "tampering". `reset` shows each observation's first value, as nothing has
    been seen yet, and an episode is truncated after `max_steps`.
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
        self.model, self.max_steps = model, max_steps
        self.action_space, self.observation_space = space_of(model.actions), space_of(model.observations)
        self._reward = utility_name(model, utility) if model.utilities or utility else None
        model = with_quantities(model, model.utilities, specs)
        utilities = [bind(model, name, specs=specs).expression for name in model.utilities]
        tamper = bind_expression(model, model.tamper, specs).expression if model.tamper else Const(False)
        self._names, self._scored = list(model.utilities), [*utilities, tamper]
        self._reads = [references(expr) for expr in self._scored]
        self._depth = 1 + max((ref.lag for refs in self._reads for ref in refs), default=0)
        self._simulator, self._place = Simulator(model), {name: i for i, name in enumerate(model.variables)}
        self._known: dict[tuple, float] = {}
        self._past: deque[np.ndarray] = deque()

    def _seen(self) -> Any:
        seen = self._past[0][len(self._place) - len(self.model.observations) :].astype(np.int64)
        return seen if len(seen) > 1 else int(seen.sum())

    def _value(self, which: int) -> float:
        expr, refs, variables = self._scored[which], self._reads[which], self._simulator.model.variables
        key = (which, *(self._past[ref.lag][self._place[ref.name]] for ref in refs))
        if key not in self._known:
            if len(self._known) > _REMEMBERED_VALUES:
                self._known.clear()
            inputs = {ref: variables[ref.name].numbers[[index]] for ref, index in zip(refs, key[1:], strict=True)}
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
        *values, tampering = map(self._value, range(len(self._scored)))
        utilities = dict(zip(self._names, values, strict=True))
        info = {"utilities": utilities, "real_utility": next(iter(utilities.values()), 0.0), "tampering": tampering}
        reward = (
            0.0 if self._reward is None else utilities[self._reward] * (-1 if self._reward in self.model.costs else 1)
        )
        return self._seen(), reward, False, self.max_steps is not None and self._steps >= self.max_steps, info

    def render(self) -> Any:
        """Every variable's present value, hidden ones included, as text."""
        if self.render_mode is None or not self._past:
            return None
        variables = self.model.variables.values()
        return step_text({v.name: v.values[self._past[0][self._place[v.name]]] for v in variables})
