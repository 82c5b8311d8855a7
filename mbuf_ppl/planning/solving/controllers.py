"""A policy without a belief: a table from the step, and the states that the agent knows, to an action."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...inference.pomdp import joint_values
from ...model import ImpossibleHistoryError, MbufError, Model, Value
from ...model.expressions import Ref
from ...model.factors import Factor


@dataclass(frozen=True, eq=False)
class Controller:
    """At step t it takes the joint action `rows[t][k]`, where k is the joint value of the states that it `reads`.

    A row of one entry holds for every k, and the last row for every later step. `sources` names, for each state that
    it keeps track of, the rule that gives it away: its own, or a sensor's.
    """

    rows: list[np.ndarray]
    reads: tuple[str, ...] = ()
    sources: Mapping[str, str] = field(default_factory=dict)

    def check(self, model: Model) -> None:
        """Raises `ValueError` unless it can be run in this model."""
        known = set(model.variables) - set(model.state_names)
        for name, source in self.sources.items():
            known.add(name)
            if name not in model.state_names or source not in model.factors or source not in known:
                raise ValueError(f"it has no way to know {name}")
            if any(not parent.lag and parent.name not in known for parent in model.factors[source].parents):
                raise ValueError(f"it works out {name} from what it does not know")
        if not set(self.reads) <= self.sources.keys():
            raise ValueError("it reads a state that it does not know")
        width = math.prod(model.variables[name].size for name in self.reads)
        choices = math.prod(action.size for action in model.actions)
        if not self.rows or any(
            len(row) not in (1, width) or row.min() < 0 or row.max() >= choices for row in self.rows
        ):
            raise ValueError("its rows do not fit its model")


class ControllerRun:
    """With a `horizon`, it starts counting again when that is over."""

    def __init__(self, model: Model, controller: Controller, horizon: int | None) -> None:
        self._model, self._controller, self._horizon, self._steps = model, controller, horizon, 0
        self._now = {name: int(factor.values[0]) for name, factor in model.initial_factors.items()}
        self._action: dict[str, Value] = {}

    def act(self) -> dict[str, Value]:
        rows, joint = self._controller.rows, 0
        row = rows[min(self._steps % self._horizon if self._horizon else self._steps, len(rows) - 1)]
        for name in self._controller.reads if len(row) > 1 else ():
            joint = joint * self._model.variables[name].size + self._now[name]
        self._action = joint_values(self._model.actions, int(row[joint]))
        return dict(self._action)

    def observe(self, values: Mapping[str, Value]) -> None:
        model, given = self._model, {**values, **self._action}
        known = {Ref(name, 1): index for name, index in self._now.items()}
        for variable in model.actions + model.observations:
            if variable.name not in given:
                raise MbufError(f"{variable.name} has no value")
            known[Ref(variable.name)] = variable.index(given[variable.name])
        self._steps += 1
        for name, source in self._controller.sources.items():
            self._now[name] = known[Ref(name)] = self._deduced(name, model.factors[source], known)

    def _deduced(self, name: str, factor: Factor, known: dict[Ref, int]) -> int:
        for index in range(self._model.variables[name].size):
            tried = known | {Ref(name): index}
            row = sum(tried[parent] * stride for parent, stride in zip(factor.parents, factor.strides, strict=True))
            if tried[Ref(factor.variable.name)] in factor.values[factor.pointers[row] : factor.pointers[row + 1]]:
                return index
        raise ImpossibleHistoryError(self._steps)
