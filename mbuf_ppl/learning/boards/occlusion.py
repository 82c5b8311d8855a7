"""What lies behind a sensor that shows something else: under a thing that stands on its cell, or behind a mask.

A *mask* is a condition under which a sensor always shows the same. That may as well be the truth, as when a sprinkler
waters every plant. It is a mask if what the sensor shows afterwards still goes with what it showed before.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...model import History, Value
from ...model.expressions import Binary, Const, Expr, If, Ref, Unary
from ...model.history import MISSING
from ...model.percepts import Entry
from .perception import Scene
from .tables import Code

# A condition under which a sensor was stuck for fewer steps may be an accident.
_FEWEST_STUCK_STEPS = 20
# What the values before a mask must save on those after it, over all its sensors.
_MEMORY_BITS = 12


class Screen(NamedTuple):
    """While `condition` holds, at the rows marked `holds`, a sensor shows `value`."""

    condition: Expr
    holds: np.ndarray
    value: Value


def has_index(history: History, name: str, index: int) -> Expr:
    variable = history.variables[name]
    if variable.kind == "Boolean":
        return Ref(name) if index else Unary("not", Ref(name))
    return Binary("==", Ref(name), Const(variable.values[index]))


def covers_of(history: History, scene: Scene, name: str) -> list[Screen]:
    """The things that have stood on a cell."""
    percept, screens = scene.percepts[name], []
    for thing, place, at in scene.covers(percept.index) if isinstance(percept, Entry) else ():
        if at in (places := history.variables[thing]).values:
            index = places.index(at)
            screens.append(Screen(has_index(history, thing, index), history.columns[thing] == index, place.symbol))
    return screens


def any_of(screens: Sequence[Screen], steps: int) -> np.ndarray:
    return np.any([np.zeros(steps, bool), *(screen.holds for screen in screens)], axis=0)


def sensor_rule(screens: Sequence[Screen], state: str) -> Expr:
    rule: Expr = Ref(state)
    for screen in reversed(screens):
        rule = If(screen.condition, Const(screen.value), rule)
    return rule


def carried_on(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Each missing value is the last one that its episode had, if there was one."""
    return values[np.maximum.accumulate(np.where((values != MISSING) | first, np.arange(len(values)), 0))]


def carried_back(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Each missing value is the next one that its episode has, if there is one."""
    return carried_on(values[::-1], np.roll(first, -1)[::-1])[::-1]


def _stuck(condition: np.ndarray, size: int, shown: np.ndarray) -> Iterator[int]:
    """The indices of the `condition` column under which `shown` has only one value."""
    seen = shown != MISSING
    sizes = shown.max() + 1
    counts = np.bincount(condition[seen] * np.int64(sizes) + shown[seen], minlength=size * sizes).reshape(size, sizes)
    yield from np.flatnonzero(((counts > 0).sum(1) == 1) & (counts.sum(1) >= _FEWEST_STUCK_STEPS)).tolist()


def _remembered_bits(holds: np.ndarray, shown: np.ndarray, first: np.ndarray) -> float:
    """What the value before each stretch under a condition saves on the value after it."""
    exits = np.flatnonzero(~holds & np.roll(holds, 1) & ~first & (shown != MISSING))
    before = carried_on(np.where(holds, MISSING, shown), first)[exits - 1]
    before, after = before[before != MISSING], shown[exits][before != MISSING]
    return Code(0 * before, after).saved_by(before) if len(after) else 0.0


def masks_of(history: History, scene: Scene) -> dict[str, list[Screen]]:
    """For each sensor that has one. A mask's condition is on a column that has no screen itself."""
    names, first = list(scene.percepts), history.first_steps
    covered = {name: any_of(covers_of(history, scene, name), len(history)) for name in names}
    bare = {name: np.where(covered[name], MISSING, history.columns[name]).astype(np.int64) for name in names}
    sensors = [name for name in names if isinstance(scene.percepts[name], Entry)]
    masks, causes = dict[str, list[Screen]](), set[str]()
    for cause in (name for name in names if not covered[name].any()):
        if cause in masks:
            continue
        column, stuck = history.columns[cause], dict[int, list[str]]()
        for sensor in (sensor for sensor in sensors if sensor != cause and sensor not in causes):
            for index in _stuck(column, history.variables[cause].size, bare[sensor]):
                stuck.setdefault(index, []).append(sensor)
        for index, members in stuck.items():
            holds = column == index
            if sum(_remembered_bits(holds, bare[sensor], first) for sensor in members) > _MEMORY_BITS:
                causes.add(cause)
                for sensor in members:
                    value = history.variables[sensor].values[bare[sensor][holds].max()]
                    masks.setdefault(sensor, []).append(Screen(has_index(history, cause, index), holds, value))
    return masks
