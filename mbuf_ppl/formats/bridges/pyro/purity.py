"""Refusing a function that is not pure, in that a step depends on earlier calls. A cache or a log does no harm."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from ....model import ModelError
from ....tracing.paths import Assignment
from .directed_search import PartialAssignment
from .memory import Memory
from .runs import PossiblePath, Subject, TorchDrew
from .traces import Trace

_NAMES_SHOWN = 3
# A coin of init that is kept shows in this many runs, but for once in 2,000 times.
_RUNS_OF_INIT = 12


def listed(names: Sequence[str]) -> str:
    shown = list(dict.fromkeys(names))
    return ", ".join(shown[:_NAMES_SHOWN]) + ", ..." * (len(shown) > _NAMES_SHOWN) or "an object outside it"


def refuse(names: Sequence[str]) -> NoReturn:
    raise ModelError(
        f"the function remembers its calls in {listed(names)}; a step may depend only on `prev` and `action`, "
        "so declare that as a state"
    )


def refuse_if_counting(subject: Subject, assignments: Sequence[PartialAssignment]) -> None:
    """What the same calls change again and again may matter at the millionth, where no check would see it."""
    summaries = []
    for _ in range(2):
        rng = np.random.default_rng(0)
        for given in assignments:
            subject.run(PossiblePath(Assignment(given, rng)))
        summaries.append(Memory(subject.function).summary())
    first, second = summaries
    moving = [name for name in first | second if first.get(name) != second.get(name)]
    if read := [name for name in moving if subject.memory.is_read(name) or not subject.memory.is_named(name)]:
        refuse(read)


def refuse_if_handed_over(start: Subject, step: Callable[..., Any]) -> None:
    """What init draws may reach the step function only as a state."""
    rng, summaries = np.random.default_rng(0), []
    for _ in range(_RUNS_OF_INIT):
        with contextlib.suppress(TorchDrew):
            start.run(PossiblePath(Assignment({}, rng)))
        if start.disturbed_at is not None:
            summaries.append((memory := Memory(step)).summary())
    for summary in summaries:
        moving = [name for name in summary if summary[name] != summaries[0].get(name)]
        if read := [name for name in moving if memory.is_read(name)]:
            raise ModelError(f"init leaves a draw in {listed(read)} for the step function; declare that as a state")


def changed_harmlessly(subject: Subject, trace: Trace, assignments: Sequence[PartialAssignment]) -> list[str]:
    """What it changes. Each assignment must give the same as the first call, and after one that changed it."""
    rng = np.random.default_rng(0)
    disturbing = subject.disturbed_at or {}
    subject.memory.put_back()
    subject.run(PossiblePath(Assignment(disturbing, rng)))
    names = subject.memory.changes()
    refuse_if_counting(subject, [disturbing])
    refuse_if_counting(subject, assignments)
    names += subject.memory.changes()
    for given in assignments:
        subject.memory.put_back()
        as_first_call = subject.departs(trace, Assignment(given, rng))
        subject.run(PossiblePath(Assignment(disturbing, rng)))
        if as_first_call or subject.departs(trace, Assignment(given, rng)):
            refuse(names)
    return names
