"""A policy without a belief: a table from the step, and the states that the agent knows, to an action."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...inference.pomdp import joint_indices, number_of
from ...model import Model
from ...model.expressions import Ref
from ...model.factors import Factor
from ..policies import PolicyGraph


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


# The step, and the index of the value of each state that is kept track of.
_Node = tuple[int, tuple[int, ...]]


class ControllerGraph(PolicyGraph):
    """With a `horizon`, it starts counting again when that is over."""

    def __init__(self, model: Model, controller: Controller, horizon: int | None) -> None:
        self._model, self._controller, self._horizon = model, controller, horizon
        self._reads = [model.variables[name] for name in controller.reads]

    def first_node(self) -> _Node:
        return 0, tuple(int(self._model.initial_factors[name].values[0]) for name in self._controller.sources)

    def action_at(self, node: _Node) -> int:
        rows, now = self._controller.rows, dict(zip(self._controller.sources, node[1], strict=True))
        row = rows[min(node[0], len(rows) - 1)]
        return int(row[number_of(self._reads, [now[state.name] for state in self._reads]) if len(row) > 1 else 0])

    def next_node(self, node: _Node, seen: int) -> _Node | None:
        model, sources, (step, before) = self._model, self._controller.sources, node
        known = {Ref(name, 1): index for name, index in zip(sources, before, strict=True)}
        for variables, number in ((model.actions, self.action_at(node)), (model.observations, seen)):
            known.update(zip((Ref(v.name) for v in variables), joint_indices(variables, number), strict=True))
        for name, source in sources.items():
            if (index := self._deduced(name, model.factors[source], known)) is None:
                return None
            known[Ref(name)] = index
        later = (step + 1) % self._horizon if self._horizon else min(step + 1, len(self._controller.rows) - 1)
        return later, tuple(known[Ref(name)] for name in sources)

    def _deduced(self, name: str, factor: Factor, known: dict[Ref, int]) -> int | None:
        for index in range(self._model.variables[name].size):
            tried = known | {Ref(name): index}
            row = sum(tried[parent] * stride for parent, stride in zip(factor.parents, factor.strides, strict=True))
            if tried[Ref(factor.variable.name)] in factor.values[factor.pointers[row] : factor.pointers[row + 1]]:
                return index
        return None
