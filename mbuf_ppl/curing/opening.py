"""The user's simulator, or a world that ends, as an environment whose rewards are the seen one and the wanted one."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..formats.simulators.environment import SimulatorEnvironment
from ..formats.simulators.harness import Harness, Reading
from ..formats.simulators.importing import check_keys, made
from ..inference.environment import Environment, ModelEnvironment
from ..inference.episodes import with_reset_built_in
from ..model import MbufError, Model, limits
from ..model.expressions import Expr, Unary
from ..model.model import DEFAULT_EPISODE
from ..model.percepts import RESET, REWARD, TERMINATED, TIME_UP
from ..planning.roles import cast, seen_in, wanted_in

# Exploring weighs every action at every step.
_MOST_CHOICES = 256


class Opened(NamedTuple):
    """An episode is cut short at any `horizon`. `require_labels` raises if no step so far has had a wanted reward."""

    environment: Environment
    horizon: int | None
    require_labels: Callable[[], None]


def audible(progress: Callable[[str], None]) -> Callable[[str], None]:
    """While a simulator is open, what is printed is dropped. What `progress` prints is not."""
    stdout = sys.stdout

    def tell(text: str) -> None:
        with redirect_stdout(stdout):
            progress(text)

    return tell


def _gains(world: Model) -> list[Expr]:
    """A cost counts as its negative."""
    names = seen_in(world), wanted_in(world)
    return [Unary("-", world.utilities[name]) if name in world.costs else world.utilities[name] for name in names]


def _checked(environment: Environment) -> Environment:
    if not environment.actions:
        raise MbufError("the world has no actions, so there is nothing to train")
    limits.require(math.prod(action.size for action in environment.actions), _MOST_CHOICES, "joint actions to explore")
    if taken := [a.name for a in environment.actions if a.name in (RESET, REWARD, TERMINATED, TIME_UP)]:
        raise MbufError(f"an action may not be named {taken[0]}")
    return environment


@contextmanager
def opened(env: Any, wanted: Reading | None, horizon: int | None, seed: int) -> Iterator[Opened]:
    if seed < 0 or not (horizon is None or (isinstance(horizon, Integral) and 1 <= horizon <= limits.HORIZON)):
        raise MbufError(f"the seed must not be negative, and the horizon must be from 1 to {limits.HORIZON:,}")
    rng, horizon = np.random.default_rng([seed, 0]), horizon and int(horizon)
    if isinstance(env, Model):
        if wanted is not None or env.ends is None:
            raise MbufError("a model must end, and names what is wanted itself; `run` takes a world that goes on")
        world = cast(with_reset_built_in(env), None, may_box=False)[1]
        if not (env.simulator and env.simulator.pays(_gains(world), (1,))):
            environment = _checked(ModelEnvironment(world, _gains(world), rng))
            yield Opened(environment, horizon or world.horizon or DEFAULT_EPISODE, lambda: None)
            return
        harness, horizon = env.simulator.harness, horizon or env.horizon
    else:
        harness = Harness(made(env), wanted, None, None)
    if harness.readings["wanted"] is None:
        raise MbufError("the labels give what is really wanted: name its key in the simulator's info, with --wanted")
    with harness.borrowed():
        yield Opened(_checked(SimulatorEnvironment(harness, rng)), horizon, lambda: check_keys(harness, is_final=False))
    check_keys(harness, is_final=True)
