"""Utilities and the tamper condition, given from Python."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ..model import Model, ModelError, Value
from ..model.expressions import Const, Expr, If, Ref, Table
from .dbn import parse_expression
from .enumeration import Decide, Values, every_path

Goal = str | Callable[..., Any] | Expr
_Path = tuple[list[tuple[Ref, int]], Value]


def define(
    model: Model,
    *,
    tamper: Goal | None = None,
    utilities: Mapping[str, Goal] | None = None,
    unlabelled: Goal | None = None,
) -> Model:
    """`model` with a tamper condition, further utilities, and a condition under which steps go `unlabelled`.

    Each is an expression as text, or a function of this step's values and, if it takes more arguments, of those of
    the steps before.

    >>> import mbuf_ppl
    >>> world = define(mbuf_ppl.load("hidden_variable"), utilities={"calm": lambda now, before: now.s == before.s})
    >>> list(world.utilities)[-1]
    'calm'
    """
    added = {name: as_expression(goal, model, f"utility {name}") for name, goal in (utilities or {}).items()}
    condition = model.tamper if tamper is None else as_expression(tamper, model, "tamper")
    unseen = model.unlabelled if unlabelled is None else as_expression(unlabelled, model, "unlabelled")
    return replace(model, tamper=condition, utilities={**model.utilities, **added}, unlabelled=unseen)


def as_expression(goal: Goal, model: Model, what: str) -> Expr:
    if isinstance(goal, str):
        return parse_expression(goal, model, what)
    if not callable(goal):
        return goal
    steps = sum(p.default is p.empty for p in inspect.signature(goal).parameters.values())

    def run(decide: Decide) -> _Path:
        chosen: dict[Ref, int] = {}

        def read(ref: Ref) -> Value:
            if ref not in chosen:
                chosen[ref] = decide(model.variables[ref.name].size)
            return model.variables[ref.name].values[chosen[ref]]

        views = [Values(tuple(model.variables), lambda name, lag=lag: read(Ref(name, lag))) for lag in range(steps)]  # type: ignore[misc]
        result = goal(*views)
        result = result.item() if hasattr(result, "item") else result
        if not isinstance(result, bool | int | float):
            raise ModelError(f"{what} returned {result!r}, which is not a number or a Boolean")
        return list(chosen.items()), result

    return _decision_tree(list(every_path(run, what)), model, 0)


def _decision_tree(paths: list[_Path], model: Model, depth: int) -> Expr:
    reads, result = paths[0]
    if depth == len(reads):
        return Const(result)
    ref = reads[depth][0]
    variable = model.variables[ref.name]
    groups: list[list[_Path]] = [[] for _ in variable.values]
    for path in paths:
        groups[path[0][depth][1]].append(path)
    branches = tuple(_decision_tree(group, model, depth + 1) for group in groups)
    if len(set(branches)) == 1:
        return branches[0]
    if variable.kind != "Boolean":
        return Table((ref,), tuple((value,) for value in variable.values), branches)
    return ref if branches == (Const(False), Const(True)) else If(ref, branches[1], branches[0])
