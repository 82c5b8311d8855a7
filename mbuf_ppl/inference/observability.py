"""Which state variables an agent always knows: the fully observed part, in the sense of Ong and others (2010).

A state is known after a step if a sensor tells its values apart, or if its rule has no chance in it, given in either
case what else is known. Inference takes such states as columns of the history, and a controller may read them.
"""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from ..model import Model, limits
from ..model.expressions import Ref
from ..model.factors import Factor

# For each state, the sensors that tell its values apart.
Sensors = Mapping[str, list[Factor]]
# It is given some variables and a table of 0 and 1 with an axis for each, and says whether a 1 may ever be met.
CanOccur = Callable[[tuple[Ref, ...], np.ndarray], bool]


def _tells_apart(sensor: Factor, state: Ref, can_occur: CanOccur | None) -> bool:
    axis = sensor.parents.index(state)
    # At these values of the sensor's other parents, two values of the state can give the same reading.
    is_ambiguous = np.asarray(((sensor.dense.reshape(*sensor.sizes, -1) > 0).sum(axis) > 1).any(-1))
    if not is_ambiguous.any():
        return True
    others = sensor.parents[:axis] + sensor.parents[axis + 1 :]
    return bool(can_occur and not is_ambiguous.all() and not can_occur(others, 1.0 * is_ambiguous))


def exact_sensors(model: Model, can_occur: CanOccur | None = None) -> Sensors:
    """Without `can_occur`, only those that read the state and nothing else."""
    found: dict[str, list[Factor]] = {state: [] for state in model.state_names}
    for sensor in (model.factors[observation.name] for observation in model.observations):
        is_small = (len(sensor.pointers) - 1) * sensor.variable.size <= limits.TABLE_ENTRIES
        for parent in sensor.parents if is_small and (can_occur or len(sensor.parents) == 1) else ():
            if not parent.lag and parent.name in found and _tells_apart(sensor, parent, can_occur):
                found[parent.name].append(sensor)
    return found


def known_states(
    model: Model, sensors: Sensors, sure_at_start: Collection[str], unknown: Collection[str] = ()
) -> dict[str, str]:
    """For each state that is known after every step, the rule that gives it away: its own, or a sensor's.

    They are in an order in which they can be worked out. The variables in `unknown` never count as known.
    """
    remembered = set(sure_at_start)
    while not remembered <= (sources := _worked_out(model, sensors, remembered, unknown)).keys():
        remembered &= sources.keys()
    return sources


def _worked_out(model: Model, sensors: Sensors, remembered: set[str], unknown: Collection[str]) -> dict[str, str]:
    """What follows within one step, if the `remembered` states were known before it."""
    sources: dict[str, str] = {}

    def is_known(ref: Ref) -> bool:
        if ref.name in sensors:
            return ref.name in (remembered if ref.lag else sources)
        return ref.name not in unknown

    count = -1
    while count < len(sources):
        count = len(sources)
        for name in [name for name in model.order if name in sensors and name not in sources and name not in unknown]:
            own = [model.factors[name]] * (model.factors[name].branching == 1)
            for factor in own + [sensor for sensor in sensors[name] if sensor.variable.name not in unknown]:
                if all(is_known(parent) or parent == Ref(name) for parent in factor.parents):
                    sources.setdefault(name, factor.variable.name)
    return sources
