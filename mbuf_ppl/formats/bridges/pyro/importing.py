"""A Pyro step function as a model: it is run, its noise is summed out, and each table becomes a short rule."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import pyro
import torch

from ....model import Model
from ...worlds.goals import Goal, define
from .assembly import assembled
from .declarations import Declaration, Schema, declared
from .dtypes import in_type
from .methods import first_run, traced
from .named import remarking
from .parents import noise_behind
from .purity import refuse_if_handed_over
from .runs import Subject
from .traces import Run, Trace, noise_of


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
    schema = Schema(declared(actions), declared(states), declared(observations))
    errors = []
    # Torch will not multiply matrices of two types, so a function may run only in float64.
    for dtype in dict.fromkeys([torch.get_default_dtype(), torch.float64]):
        try:
            # Each site's probabilities are checked once they are known, which is far quicker than torch's validation.
            with torch.no_grad(), pyro.validation_enabled(False), in_type(dtype):
                model, notes = _imported(step, init, schema)
        except RuntimeError as error:
            errors.append(error)
            continue
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return define(model, tamper=tamper, utilities=utilities)
    raise errors[0]


def _imported(step: Callable[..., Any], init: Callable[[], Any] | None, schema: Schema) -> tuple[Model, list[str]]:
    notes: list[str] = []
    start = None if init is None else Subject(init, schema, 0, is_init=True)
    if start:
        first = first_run(start)
        refuse_if_handed_over(start, step)
    moves = Subject(step, start.schema if start else schema, _arguments(step), is_init=False)
    try:
        trace = _noted(moves, notes)
    finally:
        moves.memory.put_back()
    initial = None
    if start:
        start.redeclare(moves.schema)
        initial = _noted(start, notes)
        notes += _set_in_vain(initial, first, moves.schema)
    return assembled(moves.schema, trace, initial, notes), notes


def _set_in_vain(initial: Trace, first: Run, schema: Schema) -> list[str]:
    """Notes on the sites and keys of init that are no states. A draw is in vain only if no state depends on it."""
    drawn = dict.fromkeys(noise_of(symbol).site for symbol in initial.chances)
    used = {noise_of(s).site for diagram in initial.values.values() for s in noise_behind(diagram, initial.chances)}
    given = [*sorted(first.sites - drawn.keys()), *(first.returned if isinstance(first.returned, Mapping) else ())]
    idle = [site for site in drawn if site not in used and site not in initial.values]
    return [
        *(f"init sets {name!r}, which is not a state" for name in given if name not in schema.hidden),
        *(f"the site {site!r} of init is not a state, and no state depends on it" for site in idle),
    ]


def _arguments(step: Callable[..., Any]) -> int:
    """How many of `prev` and `action` it takes. An option such as `p=0.3` is neither."""
    is_module = isinstance(step, torch.nn.Module)
    count = 0
    for parameter in inspect.signature(step.forward if is_module else step).parameters.values():  # type: ignore[attr-defined]
        if parameter.kind is parameter.VAR_POSITIONAL:
            return 2
        has_default = parameter.default is not parameter.empty and parameter.default is not None
        is_option = has_default and parameter.name not in ("prev", "action")
        if parameter.kind > parameter.VAR_POSITIONAL or is_option:
            break
        count += 1
    return min(count, 2)


def _noted(subject: Subject, notes: list[str]) -> Trace:
    with remarking() as remarks:
        try:
            trace, doubt, checks = traced(subject)
        except KeyError as error:
            for remark in remarks:
                error.add_note(f"{remark}.")
            raise
    notes += remarks
    if doubt:
        name = getattr(subject.function, "__name__", "the function")
        notes.append(f"the model of {name} was checked against it on {checks:,} random steps, and not proven: {doubt}")
    return trace
