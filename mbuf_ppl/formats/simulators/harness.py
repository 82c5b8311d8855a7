"""The user's environment, with what they want of it, behind one `reset` and one `step`."""

import enum
import inspect
import io
import itertools
import math
import os
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import wrappers

from ...model import MbufError, Variable, limits
from ...tracing.contents import Attributes, Entries, put_back, saved_generator
from ...tracing.generators import global_generators, reseed
from ...tracing.user_code import names_used
from ..bridges.gymnasium.spaces import action_variables, element_of, numbers_in
from .concolic import escaped
from .snapshots import Snapshot

# A key of `info`, or a function whose parameters are named after what it needs.
Reading = str | Callable[..., Any]
_PARAMETERS = ("env", "observation", "reward", "terminated", "info", "action")
_OURS = os.path.join(Path(__file__).parents[2], "")
_SPELLINGS = {"obs": "observation", "done": "terminated"}
# These only check or count, so the search runs what is inside them.
_PLAIN_WRAPPERS = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)


class Moment(NamedTuple):
    """What a reset or a step gave."""

    observation: Any
    seen: float = 0.0
    wanted: float = 0.0
    is_tampering: bool = False
    is_terminated: bool = False
    is_truncated: bool = False

    @property
    def is_last(self) -> bool:
        return self.is_terminated or self.is_truncated


class _Through:
    """A wrapped environment that has the attributes of all its layers."""

    def __init__(self, env: Any) -> None:
        self._env = env

    def __getattr__(self, name: str) -> Any:
        return self._env.get_wrapper_attr(name)


class Harness:
    """`inner` is `env` without its outer time limit, which is `limit`. An action is the number of a joint action."""

    def __init__(self, env: Any, wanted: Reading | None, tamper: Reading | None, state: Callable | None) -> None:
        self.env, self.inner, self.limit, self.state = env, env, None, state
        while type(self.inner) in _PLAIN_WRAPPERS:
            steps = getattr(self.inner, "_max_episode_steps", None) if type(self.inner) is wrappers.TimeLimit else None
            self.inner, self.limit = self.inner.env, self.limit_within(steps)
        self.view = _Through(env) if isinstance(self.inner, gymnasium.Wrapper) else self.inner
        self._variables = action_variables(env.action_space)
        limits.require(math.prod(v.size for v in self._variables), limits.JOINT_ACTIONS, "joint actions")
        self._joint = list(itertools.product(*(map(int, variable.values) for variable in self._variables)))
        self._numbers = {numbers: action for action, numbers in enumerate(self._joint)}
        self._is_discrete = isinstance(env.action_space, gymnasium.spaces.Discrete)
        self.readings = {"wanted": wanted, "tamper": tamper}
        self._wanted, self._tamper = (self._reader(name, reading) for name, reading in self.readings.items())
        self.keys_seen: set[Any] = set()
        self.keys_missed: set[str] = set()
        self.roots, self.namespaces = _roots(env, [wanted, tamper, state])

    @property
    def choices(self) -> int:
        return len(self._joint)

    @property
    def actions(self) -> tuple[Variable, ...]:
        """Each counts from 0, wherever its space starts."""
        return tuple(v if v.kind == "Boolean" else Variable(v.name, tuple(range(v.size))) for v in self._variables)

    def limit_within(self, horizon: int | None) -> int | None:
        """The shorter of its time limit and a horizon, if there is either."""
        return min(filter(None, [horizon, self.limit]), default=None)

    def own_action(self, action: int) -> Any:
        """As the environment takes it."""
        return self._joint[action][0] if self._is_discrete else element_of(self.env.action_space, self._joint[action])

    def number_of(self, own_action: Any) -> int:
        try:
            return self._numbers[tuple(numbers_in(self.env.action_space, own_action))]
        except (KeyError, TypeError, ValueError, IndexError):
            raise MbufError(f"{own_action!r} is not in the action space {self.env.action_space}") from None

    def _reader(self, what: str, reading: Reading | None) -> Callable[[tuple], Any] | None:
        if reading is None:
            return None
        if isinstance(reading, str):
            return lambda given: self._looked_up(given[_PARAMETERS.index("info")], reading)
        if not callable(reading):
            raise MbufError(f"{what} must be a key of info or a function, and not {type(reading).__name__}")
        needed = [p for p in inspect.signature(reading).parameters.values() if p.default is p.empty]
        names = [_SPELLINGS.get(p.name, p.name) for p in needed]
        if len(names) == 1 and names[0] not in _PARAMETERS:
            names = ["env"]
        if unknown := [name for name in names if name not in _PARAMETERS]:
            raise MbufError(f"{what} takes {unknown[0]}, but its parameters must be among {', '.join(_PARAMETERS)}")
        places = list(map(_PARAMETERS.index, names))
        return lambda given: reading(*(given[place] for place in places))

    def _looked_up(self, info: Any, key: str) -> Any:
        if key in info:
            self.keys_seen.add(key)
            return info[key]
        self.keys_missed.add(key)
        self.keys_seen.update(info)
        return 0

    def reset(self, env: Any, seed: int) -> Moment:
        result = env.reset(seed=seed)
        if not isinstance(result, tuple) or len(result) != 2:
            raise MbufError("reset must return the observation and an info dict, as in Gymnasium")
        return Moment(result[0])

    def step(self, env: Any, action: int) -> Moment:
        result = env.step(own := self.own_action(action))
        if not isinstance(result, tuple) or len(result) != 5:
            raise MbufError("step must return the observation, reward, terminated, truncated and info, as in Gymnasium")
        observation, reward, terminated, truncated, info = result
        given = self.view, observation, reward, terminated, info, own
        seen = _finite(reward, "the reward")
        wanted = _finite(self._wanted(given), "the wanted reward") if self._wanted else seen
        is_tampering = bool(self._tamper(given)) if self._tamper else False
        return Moment(observation, seen, wanted, is_tampering, bool(terminated), bool(truncated))

    def begin(self, seed: int, global_seed: int | None = None) -> Moment:
        """A real episode. The global generators get the same seed, unless they are given another."""
        for generator in global_generators(with_torch=True):
            reseed(generator, seed if global_seed is None else global_seed)
        with blamed("in reset"):
            return self.reset(self.env, seed)

    def advance(self, action: int, place: str | Callable[[], str]) -> Moment:
        """A real step. `place` says where, if it fails."""
        try:
            return self.step(self.env, action)
        except Exception as error:
            raise fault(error, place if isinstance(place, str) else f"at {place()}") from error

    @contextmanager
    def borrowed(self) -> Iterator[Snapshot]:
        """Afterwards the environment and the global generators are as they were. What it prints is dropped."""
        before, innermost = Snapshot(self.roots), getattr(self.env, "unwrapped", self.env)
        spaces = Snapshot([vars(self.env.action_space)])
        generators = list(map(saved_generator, global_generators(with_torch=True)))
        with redirect_stdout(_Nowhere()):
            try:
                if getattr(innermost, "render_mode", None) == "human":
                    innermost.render_mode = None
                yield before
            finally:
                put_back([*spaces.undo, *before.undo, *generators])


class _Nowhere(io.TextIOBase):
    def write(self, text: str) -> int:
        return len(text)


def _finite(reward: Any, what: str) -> float:
    try:
        number = float(reward.item() if type(reward) is np.ndarray else reward)
    except (TypeError, ValueError):
        raise MbufError(f"{what} must be one number, and not {escaped(reward)!r:.60}") from None
    if not math.isfinite(number):
        raise MbufError(f"{what} must be finite, and not {number}")
    return number


def fault(error: Exception, when: str) -> MbufError:
    """An error of the user's code, with the last of its lines that ran."""
    if isinstance(error, MbufError):
        return MbufError(f"{error} ({when})")
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(_OURS)]
    frames = [frame for frame in frames if not _is_installed(frame.filename)] or frames
    place = f" at {Path(frames[-1].filename).name}, line {frames[-1].lineno}," if frames else ""
    return MbufError(f"the simulator raised {type(error).__name__}{place} {when}: {error}")


@contextmanager
def blamed(when: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise fault(error, when) from error


def _is_installed(filename: str) -> bool:
    return filename.startswith(tuple(sysconfig.get_paths()[name] for name in ("stdlib", "purelib", "platlib")))


def _is_data(value: Any) -> bool:
    return not (
        inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value) or hasattr(value, "__get__")
    )


def _own_functions(kind: type) -> list[Any]:
    """The user's, among a class's methods and properties."""
    members = (getattr(one, "__func__", None) or getattr(one, "fget", one) for one in vars(kind).values())
    return [one for one in members if _is_own(one)]


def _is_own(function: Any) -> bool:
    """Whether it is the user's. Ours are not, even where this package is run from its source."""
    filename = function.__code__.co_filename if inspect.isfunction(function) else _OURS
    return not _is_installed(filename) and not filename.startswith(_OURS)


def _roots(env: Any, readings: list[Any]) -> tuple[tuple, list[dict[str, Any]]]:
    """Where state can be kept: in the environment, in closures, and in the user's own globals and class attributes.

    Those are found by following the names that the user's code uses, from the environment's methods on. Each
    becomes part of every state's key, so unlike `reached` this follows no data, and enters no installed package.
    """
    layers = [env]
    while isinstance(layers[-1], gymnasium.Wrapper):
        layers.append(layers[-1].env)
    queue, met = [*map(type, layers), *filter(_is_own, readings)], set()
    named: dict[int, tuple[dict[str, Any], dict[str, None]]] = {}
    shared = []
    for one in queue:
        if id(one) in met:
            continue
        met.add(id(one))
        if inspect.isclass(one):
            queue += [*one.__bases__, *(functions := _own_functions(one))]
            own = (name for name, value in vars(one).items() if not name.startswith(("__", "_abc")) and _is_data(value))
            if functions and not issubclass(one, enum.Enum | tuple):
                shared.append(Entries(Attributes(one), tuple(own)))
            continue
        names, used = named.setdefault(id(one.__globals__), (one.__globals__, {}))
        for name in (name for name in names_used(one) if name in names):
            if inspect.isclass(names[name]) or _is_own(names[name]):
                queue.append(names[name])
            elif _is_data(names[name]):
                used[name] = None
    shared += [Entries(names, tuple(used)) for names, used in named.values()]
    roots = env, *filter(callable, readings), *(some for some in shared if some.names)
    return roots, [names for names, _ in named.values()]
