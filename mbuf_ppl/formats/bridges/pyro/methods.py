"""A function's trace, by the first of three methods that works.

1. Enumeration in concrete runs: a path for each value of each input that is read, and for each outcome of each draw.
2. Symbolic execution: tensors hold decision diagrams, and paths part only where Python asks for a number.
3. Probing: decision trees are learned from concrete runs. That is checked, and not proven.

The first two are one walk, `every_path`. `tracing/tensors/__init__.py` says what the second buys.
"""

import itertools
import sys
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from ....model import ModelError
from ....tracing.diagrams import paths_to_leaves
from ....tracing.enumeration import CannotEnumerate, InconsistentError
from ....tracing.paths import Assignment
from .directed_search import PartialAssignment, packed
from .memory import Memory
from .precision import refined, walked_again
from .probing import Prober, number_of_checks
from .purity import changed_harmlessly, listed, refuse, refuse_if_counting
from .randomness import without_own_randomness
from .runs import Allowance, PossiblePath, Subject, TorchDrew
from .sites import VectorError
from .termination import refuse_if_endless
from .traces import Run, Trace

Result = TypeVar("Result")


class _Walk(NamedTuple):
    """It may visit so many `sites`, of which a second holds some 10,000 in concrete runs and 2,000 in symbolic ones."""

    sites: int
    is_concrete: bool


# Concrete runs rest on nothing but Python and torch, so they come first wherever they are quick.
_WALKS = (_Walk(2**12, is_concrete=True), _Walk(2**13, is_concrete=False), _Walk(2**16, is_concrete=True))
# The first run tells how many paths that is. Others may be this many times as long.
_LONGER_PATHS = 2
# Even a walk is compared with concrete runs, which would show memory that cannot be reached. They may visit this many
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
                return subject.run(PossiblePath(Assignment({}, np.random.default_rng(0))))
        except VectorError as error:
            subject.redeclare(subject.schema.with_family(error.name, error.shape))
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
        states = ", ".join(state.name for state in subject.schema.states)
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
    refuse_if_endless(subject)
    # Last values tend to give the widest draws.
    subject.run(PossiblePath(Assignment({}, np.random.default_rng(0), lean=1)))
    try:
        found = _by_first_method(subject, sites)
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


def _by_first_method(subject: Subject, sites: int) -> Found:
    """The first walk that leaves no doubt, or else the first that works, or else probing."""
    doubtful = None
    for walk in _WALKS:
        found = _by_walking(subject, sites, *walk)
        if found and not found.doubt:
            return found
        doubtful = doubtful or found
    return doubtful or _by_probing(subject, sites)


def _by_probing(subject: Subject, sites: int) -> Found:
    trace, checks = _at_full_width(subject, lambda: Prober(subject, sites).trace())
    doubt = "its paths are too many for plain runs, and traced tensors did not cover them"
    return Found(refined(subject, trace), doubt, checks)


def _is_compiled(subject: Subject) -> bool:
    """TorchScript calls torch where no mode can see it."""
    return any(isinstance(entry.thing, torch.ScriptFunction | torch.jit.ScriptModule) for entry in subject.memory.reach)


def _by_walking(subject: Subject, sites: int, work: int, is_concrete: bool) -> Found | None:
    if not is_concrete and _is_compiled(subject):
        return None
    most = Allowance(work // sites, _LONGER_PATHS * work)
    try:
        runs = _at_full_width(subject, lambda: subject.walked(most, is_concrete))
    except (CannotEnumerate, Exception):
        # If the function itself is at fault, probing's concrete runs will raise the error again.
        return None
    trace = walked_again(subject, runs, most, is_concrete)
    doubt = next((run.doubt for run in runs if run.doubt), None)
    checks = number_of_checks(sites) if doubt else _few_checks(sites)
    aimed = [] if is_concrete else _telling(trace, number_of_checks(sites))
    rng = np.random.default_rng(1)
    if any(subject.departs(trace, Assignment(given, rng)) for given in aimed + [{}] * checks):
        return None
    return Found(trace, doubt, checks)


def _at_full_width(subject: Subject, work: Callable[[], Result]) -> Result:
    """Once more, if a draw turned out to have more outcomes than it had at first."""
    growths = subject.widths.growths
    result = work()
    return result if subject.widths.growths == growths else work()


def _few_checks(sites: int) -> int:
    return min(max(_CHECKED_SITES // sites, _FEWEST_CHECKS), _MOST_CHECKS)


def _telling(trace: Trace, most: int) -> list[PartialAssignment]:
    """Assignments that give each variable each of its values and each draw each of its chances, the rarest first."""
    ways = [way for _, diagram in trace.parts() for way in itertools.islice(paths_to_leaves(diagram).values(), most)]
    return packed(sorted(ways, key=len, reverse=True))[:most]
