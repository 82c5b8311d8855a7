"""A mature agent's rollout: acting, noticing that its model is wrong, and learning again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ..grounding.examples import Labelling
from ..inference.environment import Actor, ModelEnvironment
from ..inference.pomdp import joint_number
from ..inference.simulation import Trajectory
from ..model import History, Model, Value
from .agent import Forecast
from .diagnostics import Cusum

MOST_RELEARNINGS = 3


class Forecaster(Actor, Protocol):
    """An actor that says what it expected to see, and what it makes of what it saw: u(h)."""

    forecast: Forecast | None

    def observe(self, values: Mapping[str, Value], *, recover: bool = False) -> float: ...


@dataclass(frozen=True)
class Relearning:
    """At its `step` the agent found that `cause`, explored for `train_steps`, and came to `program`."""

    step: int
    cause: str
    train_steps: int
    program: Model
    binding: str
    labels: Labelling | None = None


@dataclass
class Rollout:
    """`acted` marks the steps of `run` that the mature agent chose, and `expected` holds its u(h) at each of those."""

    run: Trajectory
    acted: np.ndarray
    expected: np.ndarray
    relearnings: list[Relearning] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Outcome(NamedTuple):
    """After an alarm: how many steps were explored, who acts from now on, and what was learned or why nothing was."""

    explored: int
    actor: Forecaster
    result: Relearning | str


# It is given the actor, the step and the cause of an alarm.
Relearn = Callable[[Forecaster, int, str], Outcome]


def catch_up(actor: Forecaster, history: History) -> None:
    """Let an actor take in the steps of one episode that it did not choose."""
    for values in history.to_frame().to_dict("records"):
        actor.observe(values, recover=True)


def rollout_of(
    actor: Forecaster,
    world: ModelEnvironment,
    steps: int,
    changes: Sequence[tuple[int, Model]],
    relearn: Relearn | None,
) -> Rollout:
    acted, expected, relearnings, warnings = [], np.empty(steps), list[Relearning](), []
    cusum: Cusum | None = Cusum()
    for step in range(1, steps + 1):
        for model in [model for at, model in changes if at == step]:
            world.become(model)
        turn = world.step(joint_number(world.actions, actor.act()))
        expected[step - 1] = actor.observe(world.values_shown(turn), recover=True)
        acted.append(True)
        if not (cusum and actor.forecast and (cause := cusum.alarm(actor.forecast))):
            continue
        cusum, outcome = None, "it went on with that model"
        if relearn and len(relearnings) < MOST_RELEARNINGS:
            explored, actor, result = relearn(actor, step, cause)
            acted += [False] * explored
            if isinstance(result, str):
                outcome = result
            else:
                cusum, outcome = Cusum(), "it learned a new model"
                relearnings.append(result)
        warnings.append(f"at step {step} {cause}; {outcome}")
    return Rollout(world.trajectory(), np.array(acted), expected, relearnings, warnings)
