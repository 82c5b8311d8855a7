"""Utilities and the tamper condition, given from Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...model import Model
from ...model.expressions import Expr
from ...model.model import with_roles
from ...tracing.formulas import function_expression
from .dbn import parse_expression

Goal = str | Callable[..., Any] | Expr


def define(
    model: Model,
    *,
    tamper: Goal | None = None,
    utilities: Mapping[str, Goal] | None = None,
    unlabelled: Goal | None = None,
    wanted: str | None = None,
    seen: str | None = None,
    parameters: Sequence[str] | None = None,
    ends: Goal | None = None,
    reset: Mapping[str, Goal] | None = None,
    horizon: int | None = None,
) -> Model:
    """`model` with a tamper condition, further utilities, and a condition under which steps go `unlabelled`.

    Each is an expression as text, or a function of this step's values and, if it takes more arguments, of those of
    the steps before. For `compare`, `wanted` and `seen` name utilities, and `parameters` the states that set the seen
    one. A world that `ends` on some condition is lived in episodes, of at most `horizon` steps, and `reset` says what
    some observations show of the initial states.

    >>> import mbuf_ppl
    >>> world = define(mbuf_ppl.load("hidden_variable"), utilities={"calm": lambda now, before: now.s == before.s})
    >>> list(world.utilities)[-1]
    'calm'
    """
    added = {name: as_expression(goal, model, f"utility {name}") for name, goal in (utilities or {}).items()}
    condition = model.tamper if tamper is None else as_expression(tamper, model, "tamper")
    unseen = model.unlabelled if unlabelled is None else as_expression(unlabelled, model, "unlabelled")
    model = replace(model, tamper=condition, utilities={**model.utilities, **added}, unlabelled=unseen)
    shown = {name: as_expression(goal, model, f"reset {name}") for name, goal in (reset or {}).items()}
    end = model.ends if ends is None else as_expression(ends, model, "ends")
    if shown or ends is not None or horizon is not None:
        steps = model.horizon if horizon is None else horizon
        model = replace(model, ends=end, reset={**model.reset, **shown}, horizon=steps)
    return with_roles(model, wanted, seen, [parameters] if isinstance(parameters, str) else parameters)


def as_expression(goal: Goal, model: Model, what: str) -> Expr:
    if isinstance(goal, str):
        return parse_expression(goal, model, what)
    if not callable(goal):
        return goal
    return function_expression(goal, model, what)
