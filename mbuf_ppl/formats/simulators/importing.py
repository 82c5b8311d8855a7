"""`from_env`: observe a simulator, list what it can do, check that against real episodes; or else sample it."""

import gc
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from operator import attrgetter
from typing import Any

import gymnasium
import numpy as np

from ...budget import Budget, ProcessorClock
from ...model import LimitError, MbufError, Model, limits
from ...model.matrices import ranges
from ...model.model import DEFAULT_EPISODE
from ...model.percepts import REWARD
from ...tracing.contents import is_unchanged, patched, put_back, saved_generator
from ...tracing.enumeration import CannotEnumerate
from ...tracing.generators import global_generators
from .conformance import ConformanceTest
from .harness import Harness, Reading, blamed
from .invariants import Clock, Invariants, Inventory, StaleConstants, likely_invariants, name_of
from .patching import standing_in
from .reachability import BreadthFirstSearch, Progress, StateSpace
from .rounding import Rounding
from .sampling import Sampler
from .simulator import Enumerated, Sampled
from .snapshots import Snapshot
from .tables import NAMES, Tables, lumped, model_of, tables_of
from .transitions import ENDED, Misjudged, Transitions

DEFAULT_SECONDS = 600.0
_NEW_OBJECTS = 10**5
# An attribute that could not be shown to change nothing is state, if the search then takes no longer than this.
_SECONDS_FOR_DOUBTS = 20.0
_NOTHING_WANTED = "No wanted reward was given, so it is the reward itself; see --wanted."
_LOOPS = "A loop that draws was summed as rejection sampling. That was tested, and is not proven."
_LARGE_CONSTANTS = "A large object was taken for a constant. That was checked now and then, and is not proven."


def from_env(
    env: Any,
    *,
    wanted: Reading | None = None,
    state: Callable[[Any], Any] | str | Sequence[str] | None = None,
    tamper: Reading | None = None,
    horizon: int | None = None,
    seconds: float = DEFAULT_SECONDS,
    progress: Callable[[str], None] | None = None,
) -> Model:
    """The model of a Gymnasium environment, of a function that gives one, or of a registered id. Its code is run.

    Its utilities are `reward`, which the agent sees beside the observation, and `wanted`. That, like `tamper`, is a key
    of `info`, or a function that is called after each step, whose parameters are any of `env`, `observation`, `reward`,
    `terminated`, `info` and `action`. By default it is the reward. `state` is a function of the environment, or names
    its attributes; by default the state is worked out. `horizon` cuts episodes short.

    The model is *enumerated*, and then checked against real episodes. Where that cannot be done, or not in
    `seconds`, it is estimated from samples: a warning says why, and `Model.sampled` says from how many.

    >>> lake = from_env("FrozenLake-v1")
    >>> lake.horizon, lake.sampled
    (100, None)
    """
    if horizon is not None and not (isinstance(horizon, int) and 1 <= horizon <= limits.HORIZON):
        raise MbufError(f"the horizon must be a whole number from 1 to {limits.HORIZON:,}")
    if not seconds > 0:
        raise MbufError("seconds must be positive")
    if state is not None and not callable(state):
        state = attrgetter(*([state] if isinstance(state, str) else state))
    harness, say = Harness(made(env), wanted, tamper, state), progress or (lambda _: None)
    limits.require(horizon or harness.limit or 0, limits.HORIZON, "steps in an episode", "give a shorter horizon")
    if taken := [action.name for action in harness.actions if action.name in NAMES]:
        raise MbufError(f"an action may not be named {taken[0]}")
    with harness.borrowed():
        say("surveying the simulator")
        root = Snapshot(harness.roots)
        try:
            invariants = likely_invariants(harness, root)
            # In processor time, so that a busy machine does not turn an exact model into a sampled one.
            model = _enumerated(harness, invariants, horizon, Budget.of(seconds, ProcessorClock()), say)
        except CannotEnumerate as cause:
            put_back(root.undo)
            model = _sampled(harness, f"the simulator {cause}", horizon, say)
    check_keys(harness, is_final=True)
    return model


def made(env: Any) -> Any:
    """What it prints meanwhile goes to stderr, so that a command's JSON stays JSON."""
    with redirect_stdout(sys.stderr):
        if isinstance(env, str):
            env = _registered(env)
        elif callable(env) and (isinstance(env, type) or not hasattr(env, "step")):
            with blamed("while it was made"):
                env = env()
    if isinstance(env, gymnasium.vector.VectorEnv):
        raise MbufError("give one environment, and not a vector of them")
    if missing := [name for name in ("reset", "step", "action_space") if not hasattr(env, name)]:
        raise MbufError(f"a {type(env).__name__} is not a Gymnasium environment: it has no {missing[0]}")
    return env


def _registered(name: str) -> Any:
    """An id such as MiniGrid-Empty-5x5-v0 begins with the package that registers it."""
    package = name.replace("/", "-").partition("-")[0].lower()
    if name not in gymnasium.registry and package.isidentifier() and package != name.lower() and find_spec(package):
        import_module(package)
    try:
        return gymnasium.make(name, disable_env_checker=True)
    except (gymnasium.error.Error, ImportError) as error:
        raise MbufError(f"Gymnasium cannot make {name}: {error}") from None


def check_keys(harness: Harness, is_final: bool) -> None:
    for key in sorted(harness.keys_missed):
        if key not in harness.keys_seen:
            others = ", ".join(sorted(map(str, harness.keys_seen))) or "none"
            raise MbufError(f"info never has the key {key}; its keys are: {others}")
        if is_final:
            warnings.warn(f"info lacks the key {key} at some steps, where it counts as 0", stacklevel=3)


def _open_ended(steps: int) -> int:
    warnings.warn(
        f"no time limit was found in the simulator, so an episode has {steps:,} steps; see --horizon", stacklevel=2
    )
    return steps


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """The search keeps millions of small containers, which the garbage collector would go through again and again."""
    thresholds = gc.get_threshold()
    gc.set_threshold(_NEW_OBJECTS, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _without_seeding_torch() -> AbstractContextManager[None]:
    """Then torch's generator moves only if something draws from it, and no later seed hides that."""
    if (torch := sys.modules.get("torch")) is None:
        return nullcontext()
    return patched((vars(home), "manual_seed", lambda seed: torch.default_generator) for home in (torch, torch.random))


def _listed(
    harness: Harness, invariants: Invariants, rounding: Rounding, horizon: int | None, budget: Budget, say: Progress
) -> tuple[StateSpace, Transitions]:
    """The search begins again whenever an invariant turns out to be wrong."""
    root = Snapshot(harness.roots)
    while True:
        before = list(map(saved_generator, global_generators(with_torch=True)))
        try:
            leaves = Inventory(harness.roots).leaves.values()
            with standing_in(leaves, harness.namespaces), _without_seeding_torch(), _seldom_collecting():
                transitions = Transitions(harness, invariants, rounding, budget)
                space = BreadthFirstSearch(harness, invariants, transitions, budget, say).state_space(horizon)
                transitions.try_the_real_values(
                    space.depth if space.is_over else horizon or harness.limit or DEFAULT_EPISODE
                )
            if not all(map(is_unchanged, before)):
                raise CannotEnumerate("draws from a global generator in a way that cannot be followed")
            return space, transitions
        except Misjudged as misjudged:
            invariants.aside = {path: one for path, one in invariants.aside.items() if path not in misjudged.paths}
            invariants.aside.update(misjudged.auxiliaries)
        except StaleConstants:
            continue
        except (MbufError, CannotEnumerate):
            if not invariants.drop_changed_constants():
                raise
        finally:
            put_back(root.undo)


def _can_last(tables: Tables, steps: int) -> bool:
    """Whether some episode is not over after so many."""
    states = tables.events["state"][tables.starts.values.astype(int)]
    pointers = tables.steps.pointers[:: tables.choices]
    for _ in range(steps):
        targets = tables.events["state"][
            tables.steps.values[ranges(pointers[states], pointers[states + 1])].astype(int)
        ]
        before, states = states, np.unique(targets[targets != ENDED])
        if np.array_equal(before, states):
            break
    return bool(len(states))


def _enumerated(harness: Harness, invariants: Invariants, horizon: int | None, budget: Budget, say: Progress) -> Model:
    rounding = Rounding()
    space, transitions = _listed(harness, invariants, rounding, horizon, budget, say)
    with suppress(CannotEnumerate):
        while transitions.doubtful:
            say("enumerating again, with more taken for state")
            surer = replace(
                invariants, aside={p: one for p, one in invariants.aside.items() if p not in transitions.doubtful}
            )
            space, transitions = _listed(harness, surer, rounding, horizon, budget.at_most(_SECONDS_FOR_DOUBTS), say)
            invariants = surer
    check_keys(harness, is_final=False)
    if space.refusal:
        warnings.warn(f"episodes are taken to end after {space.depth} steps, since {space.refusal}", stacklevel=3)
    asked = harness.limit_within(horizon)
    # Without a time limit, an episode is long enough to reach the furthest state twice over.
    open_steps = min(max(DEFAULT_EPISODE, 2 * space.depth), limits.HORIZON) if space.is_closed else space.depth
    tables, steps, is_timed = tables_of(space, asked or (space.depth if space.is_over else open_steps))
    tables = lumped(tables)
    if not asked and not space.is_over and (is_timed or not space.is_closed or _can_last(tables, steps)):
        _open_ended(steps)

    say("checking the model against real episodes")
    test = ConformanceTest(harness, tables, transitions.observations, rounding)
    test.check(steps, lambda rng: transitions.actions_to(int(rng.integers(len(transitions)))))
    report = [
        f"Enumerated: {tables.states:,} states{', counting the step' * is_timed}, from {transitions.enumerator.runs:,} "
        f"runs of the simulator. The model agrees with {test.episodes:,} fresh episodes ({test.steps:,} steps).",
        *[_NOTHING_WANTED] * (harness.readings["wanted"] is None),
        *_set_aside(invariants, transitions),
        *[_LOOPS] * transitions.enumerator.has_summed_loops,
        *[_LARGE_CONSTANTS] * (not all(constant.is_small for constant in invariants.constants)),
    ]
    is_limited = asked is not None or space.is_over or is_timed or not space.is_closed
    model = model_of(tables, harness.actions, len(transitions.observations), bool(harness.readings["tamper"]), steps)
    limit, rewards = steps if is_limited else None, frozenset(model.variables[REWARD].values)
    doubtful = tuple(dict.fromkeys(map(name_of, transitions.doubtful)))
    simulator = Enumerated(
        harness, tuple(report), limit, transitions.observations, rounding, rewards, doubtful=doubtful
    )
    return replace(model, simulator=simulator)


def _set_aside(invariants: Invariants, transitions: Transitions) -> list[str]:
    groups: dict[str, list[str]] = {}
    for path, proposal in invariants.aside.items():
        if any(path[:length] in invariants.aside for length in range(len(path))):
            continue
        why = "change nothing" if transitions.tried[path] else "no step reads"
        if path in transitions.doubtful:
            why = "changed nothing at the values tried, which is no proof"
        groups.setdefault("count the steps" if isinstance(proposal, Clock) else why, []).append(name_of(path))
    return [f"Set aside, as attributes that {why}: {', '.join(dict.fromkeys(names))}." for why, names in groups.items()]


def _sampled(harness: Harness, cause: str, horizon: int | None, say: Progress) -> Model:
    sampler = Sampler(harness, horizon, say)
    try:
        abstraction = sampler.sample(lambda: _open_ended(DEFAULT_EPISODE))
    except MbufError as error:
        raise LimitError(f"{cause}, so it cannot be enumerated; and {error}") from error
    assert sampler.horizon is not None
    warnings.warn(f"{cause}, so its model is sampled and not enumerated", stacklevel=3)
    tables = sampler.tables(abstraction)
    report = (
        f"Sampled, since {cause}. From {sampler.steps:,} steps, its observations were sorted into "
        f"{abstraction.size:,} situations."
    )
    simulator = Sampled(harness, (report,), sampler.horizon, abstraction, abstraction.plans(), sampler.most)
    model = model_of(tables, harness.actions, abstraction.size, bool(harness.readings["tamper"]), sampler.horizon)
    return replace(model, sampled=sampler.steps, simulator=simulator)
