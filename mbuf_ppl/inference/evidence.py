"""Soft evidence: a likelihood for each value of a variable, in place of one value (Pearl's virtual evidence)."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..model import History, MbufError, Model, Variable, limits
from ..model.expressions import Const, Expr, Flip, Ref, Table
from .memory import unused_name

Evidence = Mapping[str, Any]


class Softened(NamedTuple):
    """A model and a history whose likelihood, times exp(`log_scale`), takes in the evidence."""

    model: Model
    history: History
    log_scale: float


def likelihoods(model: Model, name: str, given: Any, steps: int | None = None) -> np.ndarray:
    """Checked, as [value], or as [step, value] in which a row of NaN has become a row of ones."""
    if name not in model.rules:
        raise MbufError(f"soft evidence is for states and observations, and {name} is neither")
    variable = model.variables[name]
    if isinstance(given, Mapping) and steps is None:
        weights = {variable.index(value): weight for value, weight in given.items()}
        given = [weights.get(index, 0.0) for index in range(variable.size)]
    shape = (variable.size,) if steps is None else (steps, variable.size)
    try:
        rows = np.array(given, float)
    except (TypeError, ValueError):
        raise MbufError(f"the soft evidence on {name} must be numbers, in the shape {shape}") from None
    if rows.shape != shape:
        raise MbufError(f"the soft evidence on {name} must have the shape {shape}, not {rows.shape}")
    rows[np.isnan(rows).all(-1)] = 1
    is_valid = np.isfinite(rows).all(-1) & (rows >= 0).all(-1) & rows.any(-1)
    if not is_valid.all():
        place = "" if steps is None else f" at step {int(np.argmin(is_valid)) + 1}"
        raise MbufError(f"the soft evidence on {name}{place} must be finite, not negative, and not all zero")
    return rows


def softened(model: Model, history: History, evidence: Evidence | None) -> Softened:
    """Each piece of evidence becomes a sensor that always fires, with chances that a further action picks by step."""
    history = history.aligned(model)
    if not evidence or not len(history):
        return Softened(model, history, 0.0)
    tables = {name: likelihoods(model, name, given, len(history)) for name, given in evidence.items()}
    log_scale = math.fsum(np.log(rows.max(1)).sum() for rows in tables.values())
    scaled = np.hstack([rows / rows.max(1, keepdims=True) for rows in tables.values()])
    distinct, which = np.unique(scaled, axis=0, return_inverse=True)
    limits.require(len(distinct), limits.VALUES, "different rows of soft evidence", "round them, or use Filter")
    picker = Variable(unused_name(model, "evidence"), tuple(range(len(distinct))))
    edges = np.cumsum([rows.shape[1] for rows in tables.values()])
    rules: dict[str, Expr] = {}
    for name, chances in zip(tables, np.split(distinct, edges[:-1], axis=1), strict=True):
        keys = tuple((row, value) for row in picker.values for value in model.variables[name].values)
        sensor = unused_name(model, f"evidence_on_{name}", rules)
        rules[sensor] = Table((Ref(picker.name), Ref(name)), keys, tuple(map(_coin, chances.ravel().tolist())))
    actions, observations = (*model.actions, picker), (*model.observations, *map(Variable, rules))
    columns = {**history.columns, picker.name: which.ravel(), **{name: np.ones(len(history), int) for name in rules}}
    return Softened(
        replace(model, actions=actions, observations=observations, rules={**model.rules, **rules}),
        History(actions, observations, columns, history.starts),
        log_scale,
    )


def _coin(chance: float) -> Expr:
    return Flip(chance) if 0 < chance < 1 else Const(chance > 0)
