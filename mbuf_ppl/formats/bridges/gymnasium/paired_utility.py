"""u(h) in an environment whose parts are the model's own actions and observations."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from ....inference.memory import unused_name
from ....model import ImpossibleHistoryError, Model, Value, Variable
from ....model.expressions import If, Ref
from ....model.percepts import RESET, REWARD, TERMINATED
from ....utility.binding import Specs, bind, utility_name, with_quantities
from ....utility.online import UtilityFilter
from .environment import ModelEnv
from .pairing import Pair, paired
from .spaces import numbers_in, variables_of

_ADVICE = f"give the model a Boolean action `{RESET}` that says what a reset shows, or pass reset_observation=False"


class PairedUtility:
    def __init__(
        self, env: gymnasium.Env, model: Model, utility: str | None, specs: Specs | None, reset_observation: bool
    ) -> None:
        self._action_space, self._observation_space = env.action_space, env.observation_space
        actions, observations = variables_of(env.action_space, env.observation_space)
        has_reset = Variable(RESET) in model.actions and len(model.actions) > len(actions)
        own_actions = [action for action in model.actions if not (has_reset and action.name == RESET)]
        indexed_actions, indexed_observations = _indexed_variables(env)
        self._actions = paired(own_actions, actions, indexed_actions) if own_actions else []
        shown = {o.name for o in indexed_observations or observations}
        extra = {REWARD, TERMINATED} - shown if len(model.observations) > len(observations) else ()
        self._outcomes = [o for o in model.observations if o.name in extra]
        sensors = [o for o in model.observations if o not in self._outcomes]
        self._observations = paired(sensors, observations, indexed_observations)
        # The environment of a model shows at a reset only what that model says.
        is_shown = reset_observation and (not isinstance(env.unwrapped, ModelEnv) or bool(env.unwrapped.model.reset))
        self._shown_at_reset = {o.name for o in model.observations} if is_shown else set()
        self._reset_action = RESET if has_reset else None
        if is_shown and not has_reset:
            self._shown_at_reset = set(model.reset) or _sensors_of_the_start(model, sensors)
            model = _with_reset_step(model, utility, specs)
            self._reset_action = model.actions[-1].name
        self._filter = UtilityFilter(model, utility, specs)

    def _values(self, pairs: list[Pair], space: Any, element: Any) -> dict[str, Value]:
        numbers = zip(pairs, numbers_in(space, element), strict=False)
        return {pair.own.name: pair.value(number) for pair, number in numbers}

    def _restart(self, seen: dict[str, Value]) -> None:
        self._filter.reset()
        if self._reset_action:
            idle = {pair.own.name: pair.own.values[0] for pair in self._actions}
            self._filter.update({**idle, self._reset_action: True, **seen})

    def reset(self, seen: Any) -> bool:
        """Whether it is surprised."""
        values = self._values(self._observations, self._observation_space, seen)
        try:
            self._restart({name: value for name, value in values.items() if name in self._shown_at_reset})
        except ImpossibleHistoryError:
            warnings.warn(f"the model rules out what reset shows, so that is not used; {_ADVICE}", stacklevel=3)
            self._restart({})
            return True
        return False

    def step(self, action: Any, seen: Any, reward: float, terminated: bool) -> tuple[float, bool]:
        """The utility, and whether it is surprised."""
        acted = self._values(self._actions, self._action_space, action)
        acted |= {self._reset_action: False} if self._reset_action else {}
        shown = self._values(self._observations, self._observation_space, seen)
        for outcome in self._outcomes:
            is_match = np.isclose(outcome.numbers, float(reward if outcome.name == REWARD else terminated))
            if is_match.any():
                shown[outcome.name] = outcome.values[is_match.argmax()]
        try:
            return self._filter.update(acted | shown), False
        except ImpossibleHistoryError:
            self._restart({})
            return self._filter.update(acted), True


def _indexed_variables(env: gymnasium.Env) -> tuple[Sequence[Variable], Sequence[Variable]]:
    """The actions and observations whose value indices a `ModelEnv` shows, unless a wrapper changed its spaces."""
    inner = env.unwrapped
    if not isinstance(inner, ModelEnv):
        return (), ()
    actions = inner.model.actions if env.action_space == inner.action_space else ()
    observations = inner.model.observations if env.observation_space == inner.observation_space else ()
    return actions, observations


def _sensors_of_the_start(model: Model, sensors: Sequence[Variable]) -> set[str]:
    """The observations whose rules say what they show before any step.

    An action then has its first value. A noisy sensor that reads one, like a microphone that works only while the agent
    listens, would turn a placeholder into evidence that nothing could later refute, and so is left out.
    """
    actions, usable = {action.name for action in model.actions}, set()
    for observation in sensors:
        factor = model.factors[observation.name]
        reads_action = any(parent.name in actions for parent in factor.parents)
        if not any(parent.lag for parent in factor.parents) and not (reads_action and factor.branching > 1):
            usable.add(observation.name)
        else:
            cause = f"the rule of {observation.name} needs an action or an earlier step"
            warnings.warn(f"{cause}, so what reset shows of it is not used; {_ADVICE}", stacklevel=4)
    return usable


def _with_reset_step(model: Model, utility: str | None, specs: Specs | None) -> Model:
    """With a last action that holds every state still. The utility is bound first, as that changes their traits."""
    name = utility_name(model, utility)
    model = with_quantities(model, [utility], specs)
    reset = Variable(unused_name(model, RESET))
    held = {state: If(Ref(reset.name), Ref(state, 1), model.rules[state]) for state in model.state_names}
    held |= {sensor: If(Ref(reset.name), rule, model.rules[sensor]) for sensor, rule in model.reset.items()}
    bound = {name: bind(model, utility, specs=specs).expression}
    return replace(model, actions=(*model.actions, reset), rules={**model.rules, **held}, utilities=bound, tamper=None)
