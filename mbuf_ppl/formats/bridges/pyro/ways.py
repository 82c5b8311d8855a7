"""A function's trace by the first way that works: a walk in plain runs, a walk with traced tensors, or probing."""

import itertools
import sys
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from ....model import ModelError
from ....tracing.diagrams import ways_to_leaves
from ....tracing.enumeration import CannotEnumerate, InconsistentError
from ....tracing.paths import Setting
from .loops import refuse_if_endless
from .memory import Memory
from .precision import refined, walked_again
from .probing import Prober, number_of_checks
from .randomness import without_own_randomness
from .remembering import changed_harmlessly, listed, refuse, refuse_if_counting
from .runs import Allowance, PossiblePath, Subject, TorchDrew
from .sites import VectorError
from .traces import Run, Trace
from .witnesses import Demand, packed

Result = TypeVar("Result")
# Each walk may visit so many sites, of which a second holds some 10,000 in plain runs and 2,000 in traced ones.
# Plain runs rest on nothing but Python and torch, so they come first wherever they are quick.
_WALKS = ((2**12, True), (2**13, False), (2**16, True))
# The first run tells how many paths that is. Others may be this many times as long.
_LONGER_PATHS = 2
# Even a walk is compared with plain runs, which would show memory that cannot be reached. They may visit this many
# sites, within these numbers of steps.
_CHECKED_SITES = 1000
_FEWEST_CHECKS, _MOST_CHECKS = 10, 50


class Found(NamedTuple):
    """`doubt` says why the trace is not proven, if it is not. It was right on `checks` random steps."""

    trace: Trace
    doubt: str | None
    checks: int


def first_run(subject: Subject) -> Run:
    """It also makes a family of each variable that was declared as one, but that the function sets to a vector."""
    while True:
        try:
            with without_own_randomness(subject.function):
                return subject.run(PossiblePath(Setting({}, np.random.default_rng(0))))
        except VectorError as error:
            subject.recast(subject.cast.with_family(error.name, error.shape))
        except TorchDrew:
            continue
        except IndexError as error:
            error.add_note('If a variable is a vector, declare it as one: states={"wet": [bool] * 13}.')
            raise


def traced(subject: Subject) -> Found:
    modules = len(sys.modules)
    first = first_run(subject)
    if len(sys.modules) > modules and subject.disturbed_at is None:
        # It has imported something, which it may keep memory in.
        subject.memory = Memory(subject.function)
    if subject.is_init and not first.values and first.returned != {}:
        states = ", ".join(state.name for state in subject.cast.states)
        raise ModelError(f"init sets no state: name a site, or a key of a dict that it returns, after one of {states}")
    sites = max(len(first.chances), len(first.values), 1)
    with without_own_randomness(subject.function):
        try:
            return _with_memory(subject, sites)
        except TorchDrew:
            return _with_memory(subject, sites)


def _with_memory(subject: Subject, sites: int) -> Found:
    if subject.disturbed_at is not None:
        refuse_if_counting(subject, [subject.disturbed_at])
    try:
        found = _by_first_way(subject, sites)
    except InconsistentError:
        if subject.disturbed_at is None:
            raise
        refuse(subject.memory.changes())
    if subject.disturbed_at is None and not subject.memory.changes():
        return found
    checks = _few_checks(sites)
    names = changed_harmlessly(subject, found.trace, _telling(found.trace, checks) + [{}] * checks)
    doubt = found.doubt or f"it changes {listed(names)}, which it keeps from one call to the next"
    return Found(found.trace, doubt, found.checks)


def _by_first_way(subject: Subject, sites: int) -> Found:
    refuse_if_endless(subject)
    # Last values tend to give the widest draws.
    subject.run(PossiblePath(Setting({}, np.random.default_rng(0), lean=1)))
    is_compiled = any(
        isinstance(entry.thing, torch.ScriptFunction | torch.jit.ScriptModule) for entry in subject.memory.reach
    )
    doubtful = None
    for work, definite in _WALKS:
        most = Allowance(work // sites, _LONGER_PATHS * work)
        found = _by_walking(subject, most, definite, sites) if definite or not is_compiled else None
        if found and not found.doubt:
            return found
        doubtful = doubtful or found
    if doubtful:
        return doubtful
    trace, checks = _at_full_width(subject, lambda: Prober(subject, sites).trace())
    return Found(
        refined(subject, trace), "its paths are too many for plain runs, and traced tensors did not cover them", checks
    )


def _by_walking(subject: Subject, most: Allowance, definite: bool, sites: int) -> Found | None:
    try:
        runs = _at_full_width(subject, lambda: subject.walked(most, definite))
    except (CannotEnumerate, Exception):
        # If the function itself is at fault, the plain runs of the last way will raise the error again.
        return None
    trace = walked_again(subject, runs, most, definite)
    doubt = next((run.doubt for run in runs if run.doubt), None)
    checks = number_of_checks(sites) if doubt else _few_checks(sites)
    aimed = [] if definite else _telling(trace, number_of_checks(sites))
    rng = np.random.default_rng(1)
    if any(subject.departs(trace, Setting(given, rng)) for given in aimed + [{}] * checks):
        return None
    return Found(trace, doubt, checks)


def _at_full_width(subject: Subject, work: Callable[[], Result]) -> Result:
    """Once more, if a draw turned out to have more outcomes than it had at first."""
    growths = subject.widths.growths
    result = work()
    return result if subject.widths.growths == growths else work()


def _few_checks(sites: int) -> int:
    return min(max(_CHECKED_SITES // sites, _FEWEST_CHECKS), _MOST_CHECKS)


def _telling(trace: Trace, most: int) -> list[Demand]:
    """Settings that give each variable each of its values and each draw each of its chances, the rarest first."""
    ways = [way for _, diagram in trace.parts() for way in itertools.islice(ways_to_leaves(diagram).values(), most)]
    return packed(sorted(ways, key=len, reverse=True))[:most]
