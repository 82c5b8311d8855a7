"""What lies behind a sensor that shows something else: under a thing that stands on its cell, or behind a mask.

A *mask* is a condition under which a sensor always shows the same. That may as well be the truth, as when a sprinkler
waters every plant. It is a mask if what the sensor shows afterwards still goes with what it showed before. Where the
condition never ends, the history cannot tell. A sensor that was noisy until then is taken to be masked, and if that is
wrong, the labels' terms make up for it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...model import History, Value, Variable
from ...model.expressions import Binary, Const, Expr, If, Ref, Unary, references
from ...model.history import MISSING
from ...model.percepts import Entry
from ..structure.network import seen_columns
from ..structure.sketches import Column
from .imputing import carried_on
from .perception import Scene
from .tables import Code

# A condition under which a sensor was stuck for fewer steps may be an accident.
_FEWEST_STUCK_STEPS = 20
# What the values before a mask must save on those after it, over all its sensors.
_MEMORY_BITS = 12


class Occlusion(NamedTuple):
    """While `condition` holds, at the rows marked `holds`, a sensor shows `value`."""

    condition: Expr
    holds: np.ndarray
    value: Value


# The occlusions of each sensor that has any.
Masks = Mapping[str, list[Occlusion]]


def has_index(ref: Ref, variable: Variable, index: int) -> Expr:
    if variable.kind == "Boolean":
        return ref if index else Unary("not", ref)
    return Binary("==", ref, Const(variable.values[index]))


def covers_of(history: History, scene: Scene, name: str) -> list[Occlusion]:
    """The things that have stood on a cell."""
    percept, occlusions = scene.percepts[name], []
    for thing, place, at in scene.covers(percept.index) if isinstance(percept, Entry) else ():
        if at in (places := history.variables[thing]).values:
            index = places.index(at)
            occlusions.append(
                Occlusion(has_index(Ref(thing), places, index), history.columns[thing] == index, place.symbol)
            )
    return occlusions


def any_of(occlusions: Sequence[Occlusion], steps: int) -> np.ndarray:
    return np.any([np.zeros(steps, bool), *(occlusion.holds for occlusion in occlusions)], axis=0)


def sensor_rule(occlusions: Sequence[Occlusion], state: str) -> Expr:
    rule: Expr = Ref(state)
    for occlusion in reversed(occlusions):
        rule = If(occlusion.condition, Const(occlusion.value), rule)
    return rule


def _stuck(condition: np.ndarray, size: int, shown: np.ndarray) -> Iterator[int]:
    """The indices of the `condition` column under which `shown` has only one value, though it varies elsewhere."""
    seen = shown != MISSING
    sizes = max(shown.max(), 0) + 1
    counts = np.bincount(condition[seen] * np.int64(sizes) + shown[seen], minlength=size * sizes).reshape(size, sizes)
    for index in np.flatnonzero(((counts > 0).sum(1) == 1) & (counts.sum(1) >= _FEWEST_STUCK_STEPS)).tolist():
        if np.count_nonzero(counts.sum(0) - counts[index]) > 1:
            yield index


def _across(holds: np.ndarray, shown: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values before and after each stretch under a condition."""
    exits = np.flatnonzero(~holds & np.roll(holds, 1) & ~first & (shown != MISSING))
    before = carried_on(np.where(holds, MISSING, shown), first)[exits - 1]
    return before[before != MISSING], shown[exits][before != MISSING]


def with_masks(
    masks: Masks, history: History, scene: Scene, suspects: Iterable[tuple[Column, Sequence[str]]], may_last: bool
) -> Masks:
    """With those by which a column masks some sensors that are suspected with it. No such column has a mask itself.

    Only if it `may_last` is a condition that never ends taken for a mask.
    """
    found = {sensor: list(occlusions) for sensor, occlusions in masks.items()}

    def bare(sensor: str) -> np.ndarray:
        occlusions = [*covers_of(history, scene, sensor), *found.get(sensor, [])]
        return np.where(any_of(occlusions, len(history)), MISSING, history.columns[sensor]).astype(np.int64)

    for ((ref, variable, _), column), sensors in suspects:
        causes = {
            r.name for occlusions in found.values() for occlusion in occlusions for r in references(occlusion.condition)
        }
        stuck = dict[int, list[str]]()
        for sensor in () if ref.name in found else (s for s in sensors if s != ref.name and s not in causes):
            for index in _stuck(column, variable.size, bare(sensor)):
                stuck.setdefault(index, []).append(sensor)
        for index, members in stuck.items():
            holds = column == index
            pairs = [_across(holds, bare(sensor), history.first_steps) for sensor in members]
            saved = sum(Code(0 * before, after).saved_by(before) for before, after in pairs if len(after))
            has_ended = (~holds & np.roll(holds, 1) & ~history.first_steps).any()
            for sensor in members if saved > _MEMORY_BITS or (may_last and not has_ended) else ():
                value = history.variables[sensor].values[bare(sensor)[holds].max()]
                found.setdefault(sensor, []).append(Occlusion(has_index(ref, variable, index), holds, value))
    return found


def plain_masks(history: History, scene: Scene) -> Masks:
    """Those whose condition is on a column that is always seen."""
    sensors = [name for name, percept in scene.percepts.items() if isinstance(percept, Entry)]
    causes = seen_columns(history, 0, [name for name in scene.percepts if not covers_of(history, scene, name)])
    return with_masks({}, history, scene, ((cause, sensors) for cause in causes), may_last=False)
