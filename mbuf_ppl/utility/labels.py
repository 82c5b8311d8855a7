"""Specifying a variable by its value at a few steps of a history."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..inference.queries import smooth_states
from ..model import History, MbufError, Model, Value, Variable
from ..model.expressions import Const, Expr, Ref, Table, Unary

_DOUBT = 0.02
_CLEAR_LEAD = 2.0


@dataclass(frozen=True)
class Labelled:
    """The state that had these values at these steps (counted from 1) of `history`.

    The labels also settle what a learned variable's values mean: one that came out negated is bound negated.
    """

    history: History
    labels: Mapping[int, Value]

    def __post_init__(self) -> None:
        if not self.labels:
            raise MbufError("a specification by labels needs at least one label")
        for step in self.labels:
            if not 1 <= step <= len(self.history):
                raise MbufError(f"the label at step {step} is outside the history, which has {len(self.history)} steps")

    def matches(self, model: Model) -> dict[str, Expr]:
        """The states that predict the labels better than their frequencies do, and about as well as any."""
        steps = np.array(list(self.labels)) - 1
        values = list(dict.fromkeys(self.labels.values()))
        values += [not values[0]] * (len(values) == 1 and isinstance(values[0], bool))
        labels = np.array([values.index(value) for value in self.labels.values()])
        shares = (np.bincount(labels, minlength=len(values)) + 1) / (len(labels) + len(values))
        scored = {}
        for name, table in smooth_states(model, self.history).marginals.items():
            beliefs = table[steps]
            meaning = (np.eye(len(values))[labels].T @ beliefs).argmax(0)
            if len(values) == 2 == table.shape[1] and meaning[0] == meaning[1]:
                meaning = np.array([0, 1] if beliefs[np.arange(len(labels)), labels].mean() >= 0.5 else [1, 0])
            agreement = (beliefs * (meaning == labels[:, None])).sum(1)
            evidence = np.log(((1 - _DOUBT) * agreement + _DOUBT * shares[labels]) / shares[labels]).sum()
            # A variable with more values has more ways to fit by chance.
            scored[name] = evidence - (table.shape[1] - 1) * math.log(max(len(values), 2)), [values[i] for i in meaning]
        best = max((evidence for evidence, _ in scored.values()), default=0.0)
        return {
            name: _read_as(model.variables[name], meaning)
            for name, (evidence, meaning) in scored.items()
            if evidence > max(best - _CLEAR_LEAD, 0)
        }


def _read_as(variable: Variable, meaning: list[Value]) -> Expr:
    ref, entries = Ref(variable.name), tuple(map(Const, meaning))
    if entries == tuple(map(Const, variable.values)):
        return ref
    if variable.kind == "Boolean" and entries == (Const(True), Const(False)):
        return Unary("not", ref)
    return Table((ref,), tuple((value,) for value in variable.values), entries)
