"""A Pyro step function as a model: it is traced, its noise is summed out, and each table becomes a short rule."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import torch

from ....model import Model, ModelError
from ....tracing.paths import MistakeError, Setting, Untraceable
from ...worlds.goals import Goal, define
from .assembly import assembled
from .declarations import Cast, Declaration, declared
from .probing import Prober
from .randomness import without_entropy, without_own_randomness
from .runs import PossiblePath, Subject
from .sites import Trace, VectorError

# Paths are few if running them all visits no more sites than this, which takes some seconds.
_FEW_SITE_RUNS = 2**15
# Even a proven trace is compared with plain runs, which would show a function that remembers its earlier calls. That
# may take this many site runs, within these numbers of steps.
_CHECKED_SITE_RUNS = 1000
_FEWEST_CHECKS, _MOST_CHECKS = 10, 50


def from_pyro(
    step: Callable[..., Any],
    *,
    actions: Declaration = (),
    states: Declaration = (),
    observations: Declaration = (),
    init: Callable[[], Any] | None = None,
    tamper: Goal | None = None,
    utilities: Mapping[str, Goal] | None = None,
) -> Model:
    """The model of a Pyro function `step(prev, action)`. It is exact, unless a warning says that it was only checked.

    `prev.x` is any variable's value in the previous step and `action.a` an action's in this one, as integer tensors.
    A named value is its index, and equals its name too. The function sets each state and observation by a site of that
    name, or in a dict that it returns; `init()` does the same for states before step 1. Variables are declared by a
    list of names (Boolean), or a dict from names to `bool`, a number of values, or a list of values. A vector site `x`
    sets the family `x_0`, `x_1`, ..., which `{"x": [bool] * 13}` declares and `prev.x` reads as a vector.

    >>> import pyro, pyro.distributions as dist
    >>> def step(prev, action):
    ...     lamp = pyro.deterministic("lamp", prev.lamp ^ action.press)
    ...     pyro.sample("seen", dist.Bernoulli(0.9 if lamp else 0.2))
    >>> print(from_pyro(step, actions=["press"], states=["lamp"], observations=["seen"]))
    action press
    state lamp
    observation seen
    <BLANKLINE>
    lamp = prev(lamp) xor press
    <BLANKLINE>
    seen = if lamp then flip(0.9) else flip(0.2)
    <BLANKLINE>
    """
    cast = Cast(declared(actions), declared(states), declared(observations))
    try:
        with _default_dtype(torch.float64):
            model, notes = _imported(step, init, cast)
    except RuntimeError:
        # The function may hold layers or matrices of the caller's own type, which torch will not mix with another.
        if torch.get_default_dtype() == torch.float64:
            raise
        model, notes = _imported(step, init, cast)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return define(model, tamper=tamper, utilities=utilities)


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def _imported(step: Callable[..., Any], init: Callable[[], Any] | None, cast: Cast) -> tuple[Model, list[str]]:
    notes: list[str] = []
    # Each site's probabilities are checked once they are known, which is far quicker than torch's validation.
    with torch.no_grad(), pyro.validation_enabled(False):
        if init is not None:
            cast = _with_families(Subject(init, cast, 0, is_init=True))
        arguments = len(inspect.signature(step).parameters)
        cast = _with_families(Subject(step, cast, arguments, is_init=False))
        moves = _traced(Subject(step, cast, arguments, is_init=False), notes)
        start = None if init is None else _traced(Subject(init, cast, 0, is_init=True), notes)
    return assembled(cast, moves, start, notes), notes


def _first_run(subject: Subject) -> Trace:
    return subject.run(PossiblePath(Setting({}, np.random.default_rng(0))))


def _with_families(subject: Subject) -> Cast:
    """The variables, with a family for each that was declared as one but that the function sets to a vector."""
    while True:
        try:
            with without_own_randomness(subject.function):
                _first_run(subject)
            return subject.cast
        except VectorError as error:
            cast = subject.cast.with_family(error.name, error.shape)
            subject = Subject(subject.function, cast, subject.arguments, subject.is_init)
        except IndexError as error:
            error.add_note('If a variable is a vector, declare it as one: states={"wet": [bool] * 13}.')
            raise


def _traced(subject: Subject, notes: list[str]) -> Trace:
    """By the first way that works: the three that are exact, and then the one that is only checked."""
    with without_entropy():
        first = _first_run(subject)
    if subject.is_init and not first.values and first.returned != {}:
        states = ", ".join(state.name for state in subject.cast.states)
        raise ModelError(f"init sets no state: name a site, or a key of a dict that it returns, after one of {states}")
    sites = max(len(first.chances), len(first.values), 1)
    ways: list[Callable[[], Trace]] = [
        subject.interpreted,
        lambda: subject.enumerated(_FEW_SITE_RUNS // sites // 4, definite=False),
        lambda: subject.enumerated(_FEW_SITE_RUNS // sites, definite=True),
    ]
    reasons = []
    with without_own_randomness(subject.function):
        for way in ways:
            try:
                trace = way()
            except MistakeError:
                raise
            except (Untraceable, Exception) as error:
                # If the function itself is at fault, plain runs will raise the error again.
                reasons.append(str(error) if isinstance(error, Untraceable) else f"{type(error).__name__}: {error}")
                continue
            difference = _difference(subject, trace, sites)
            if difference is None:
                return trace
            reasons.append(f"its trace differs from a plain run at {difference}")
        trace, checks = Prober(subject, sites).trace()
    notes.append(
        f"the model of {getattr(subject.function, '__name__', 'the function')} was checked against it on "
        f"{checks:,} random steps, and not proven: it has many paths and could not be traced ({reasons[0]})"
    )
    return trace


def _difference(subject: Subject, trace: Trace, sites: int) -> str | None:
    rng = np.random.default_rng(1)
    checks = min(max(_CHECKED_SITE_RUNS // sites, _FEWEST_CHECKS), _MOST_CHECKS)
    return next(filter(None, (subject.difference(trace, Setting({}, rng)) for _ in range(checks))), None)
