"""The states that a history reveals. Inference takes them as columns, and so pays only for the others.

A state is revealed if it is known in the sense of `observability`, by sensors that read nothing else. Its value before
an episode must be sure too, or else never be read. If it is not, the state stays, but those who read its present value
read the sensor, and so are not tied to each other through it.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..model import History, Model, Variable
from ..model.expressions import Expr, Ref, rewrite
from .memory import unused_name
from .observability import exact_sensors, known_states
from .simulation import Simulator

# With fewer joint values than this, setting the revealed states aside takes longer than it saves.
_WORTH_REVEALING = 2**8


@dataclass(frozen=True, eq=False)
class Revealed:
    """`sensors` has, for each revealed state, the observation that shows it, or None if its rule gives it.

    `kept` has the same for the shown states that stay. If `is_everything`, nothing hidden is left, and no step of
    `rest` looks back at another.
    """

    model: Model
    sensors: Mapping[str, str | None]
    kept: Mapping[str, str]
    is_everything: bool

    @cached_property
    def _earlier(self) -> dict[Ref, Variable]:
        """An action for each known value of the step before that a rule reads."""
        model = self.model
        read = dict.fromkeys(parent for factor in model.factors.values() for parent in factor.parents if parent.lag)
        known = [ref for ref in read if ref.name in self.sensors or self.is_everything]
        return {
            ref: Variable(unused_name(model, f"prev({ref.name})"), model.variables[ref.name].values) for ref in known
        }

    @cached_property
    def _present(self) -> dict[Ref, Variable]:
        """An action for the present value of each state that is kept."""
        model = self.model
        return {Ref(n): Variable(unused_name(model, f"shown({n})"), model.variables[n].values) for n in self.kept}

    def _reading_actions(self, rule: Expr, earlier: Mapping[Ref, Variable]) -> Expr:
        return rewrite(
            rule, lambda node: Ref(earlier[node].name) if isinstance(node, Ref) and node in earlier else node
        )

    @cached_property
    def rest(self) -> Model:
        """The same rules, in a model that has the revealed states as observations."""
        model, both = self.model, self._earlier | self._present
        rules = {
            name: self._reading_actions(rule, self._earlier if name in self.kept.values() else both)
            for name, rule in model.rules.items()
        }
        return Model(
            (*model.actions, *both.values()),
            tuple(state for state in model.states if state.name not in self.sensors),
            (*model.observations, *(model.variables[name] for name in self.sensors)),
            rules,
            {name: rule for name, rule in model.init.items() if name not in self.sensors},
        )

    @cached_property
    def _follower(self) -> Model:
        """The states that their rules give, as a model whose actions are all else that is known."""
        model = self.model
        states = tuple(model.variables[name] for name, sensor in self.sensors.items() if sensor is None)
        shown = {ref: action for ref, action in self._earlier.items() if self.sensors.get(ref.name)}
        rules = {state.name: self._reading_actions(model.rules[state.name], shown) for state in states}
        given = [v for v in model.variables.values() if v.name not in model.state_names or self.sensors.get(v.name)]
        init = {name: model.init[name] for name in rules if is_sure(model, name)}
        return Model((*given, *shown.values()), states, (), rules, init)

    def start_of(self, name: str) -> int:
        """The likeliest value before an episode."""
        return int(self.model.initial_factors[name].dense[0].argmax()) if name in self.model.state_names else 0

    def columns(self, history: History) -> History:
        """The history of `rest`."""
        columns = dict(history.columns)

        def add_earlier() -> None:
            for ref, action in self._earlier.items():
                if ref.name in columns:
                    shifted = np.roll(columns[ref.name], 1)
                    columns[action.name] = np.where(history.first_steps, self.start_of(ref.name), shifted)

        shown = [(name, sensor) for name, sensor in self.sensors.items() if sensor is not None]
        for name, sensor in [*shown, *((self._present[Ref(name)].name, sensor) for name, sensor in self.kept.items())]:
            # A reading that no value gives leaves the first, and the sensor's own rule then rules the step out.
            columns[name] = self.model.factors[sensor].dense.argmax(0)[columns[sensor]]
        add_earlier()
        if self._follower.states and len(history):
            given = np.array([np.maximum(columns[a.name], 0) for a in self._follower.actions]).reshape(-1, len(history))
            values = Simulator(self._follower, 0).run(given, history.first_steps)[0]
            columns |= dict(zip(self._follower.state_names, values[len(given) :], strict=True))
            add_earlier()
        return History(self.rest.actions, self.rest.observations, columns, history.starts)


def is_sure(model: Model, name: str) -> bool:
    factor = model.initial_factors[name]
    return not factor.parents and factor.branching == 1


@lru_cache(maxsize=8)
def revealed(model: Model, incomplete: frozenset[str], from_any_start: bool = False) -> Revealed | None:
    """None if there is nothing to gain. `from_any_start` overlooks an unsure start, which the caller must sum over."""
    if math.prod(state.size for state in model.states) < _WORTH_REVEALING or not len(model.observations):
        return None
    parents = {parent for factor in model.factors.values() for parent in factor.parents}
    remembered = {parent.name for parent in parents if parent.lag}
    linked = [factor for factor in model.initial_factors.values() if factor.parents]
    tied = {factor.variable.name for factor in linked} | {parent.name for factor in linked for parent in factor.parents}
    unsure = tied | {name for name in remembered & set(model.state_names) if not is_sure(model, name)}
    exact = exact_sensors(model)
    shown_by = {
        state: sensor.variable.name
        for state, own in exact.items()
        for sensor in reversed(own)
        if sensor.variable.name not in incomplete
    }
    barred = incomplete if from_any_start else incomplete | unsure
    known = known_states(model, exact, set(model.state_names) - unsure, barred)
    sensors = {name: shown_by.get(name) for name in model.state_names if name in known}
    is_everything = len(sensors) == len(model.states) and not any(parent.name in incomplete for parent in parents)
    readers = Counter(parent for factor in model.factors.values() for parent in factor.parents)
    shared = [name for name in model.state_names if name not in sensors and readers[Ref(name)] > 1]
    kept = {name: shown_by[name] for name in shared if name in shown_by}
    return Revealed(model, sensors, kept, is_everything) if sensors or kept else None
