"""The states that the agent always knows, and how it knows each."""

from collections.abc import Callable, Mapping

import numpy as np

from ....model import Model, limits
from ....model.expressions import Ref
from ....model.factors import Factor
from .problems import Term

# For each known state: itself, if its rule has no chance and reads only what is known, or else a sensor that shows it.
# They are in an order in which they can be worked out.
Sources = Mapping[str, str]


def _ambiguity(sensor: Factor, state: str) -> Term:
    """1 at the values of the sensor's other parents where two values of the state can give the same reading."""
    axis = sensor.parents.index(Ref(state))
    is_shared = ((sensor.dense.reshape(*sensor.sizes, -1) > 0).sum(axis) > 1).any(-1)
    return Term(sensor.parents[:axis] + sensor.parents[axis + 1 :], np.asarray(is_shared, float))


def known_states(model: Model, can_occur: Callable[[Term], bool]) -> Sources:
    """They are known after every step. `can_occur` says whether a term may ever be above zero."""
    shown_by: dict[str, list[Factor]] = {state: [] for state in model.state_names}
    for sensor in (model.factors[observation.name] for observation in model.observations):
        if (len(sensor.pointers) - 1) * sensor.variable.size <= limits.TABLE_ENTRIES:
            for parent in [p for p in sensor.parents if not p.lag and p.name in shown_by]:
                ambiguity = _ambiguity(sensor, parent.name)
                if not ambiguity.table.all() and not (ambiguity.table.any() and can_occur(ambiguity)):
                    shown_by[parent.name].append(sensor)
    remembered = {name for name, factor in model.initial_factors.items() if len(set(factor.values.tolist())) == 1}
    while not remembered <= (sources := _worked_out(model, remembered, shown_by)).keys():
        remembered &= sources.keys()
    return sources


def _worked_out(model: Model, remembered: set[str], shown_by: Mapping[str, list[Factor]]) -> dict[str, str]:
    """What follows within one step, if the `remembered` states were known before it."""
    sources: dict[str, str] = {}

    def is_known(ref: Ref) -> bool:
        return ref.name not in shown_by or ref.name in (remembered if ref.lag else sources)

    count = -1
    while count < len(sources):
        count = len(sources)
        for name in [name for name in model.order if name in shown_by and name not in sources]:
            own = [model.factors[name]] * (model.factors[name].branching == 1)
            for factor in own + shown_by[name]:
                if all(is_known(parent) or parent == Ref(name) for parent in factor.parents):
                    sources.setdefault(name, factor.variable.name)
    return sources
