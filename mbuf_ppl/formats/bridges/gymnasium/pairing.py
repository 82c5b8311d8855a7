"""Which of a model's variables and values stand for which of an environment's."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from ....model import MbufError, Value, Variable
from ....model.history import MISSING
from ....model.printing import value_text
from ...logs.cells import MOST_VALUES, folded, index_in

# The names of the parts of a space that has no keys.
_NUMBERED = re.compile(r"(action|observation)\d*")
# As many pairs of values as make a note's point on one line.
_PAIRS_LISTED = 4


class Pair(NamedTuple):
    """The model's `own` variable has `values[i]` when the environment's part `name` shows the number `lowest + i`."""

    own: Variable
    name: str
    lowest: int
    values: tuple[Value, ...]

    def value(self, number: int) -> Value:
        if not 0 <= number - self.lowest < len(self.values):
            raise MbufError(f"{number} is not in the space of {self.name}")
        return self.values[number - self.lowest]


def paired(own: Sequence[Variable], leaves: Sequence[Variable], indexed: Sequence[Variable] = ()) -> list[Pair]:
    """A pair for each of the `leaves` of a space. They may hold the value indices of `indexed` variables."""
    theirs, pairs = indexed or leaves, []
    for partner, other, leaf in zip(_partners(own, theirs), theirs, leaves, strict=True):
        values = _values(partner, other, has_meaning=bool(indexed))
        pairs.append(Pair(partner, other.name, int(leaf.values[0]), values))
    return pairs


def _partners(own: Sequence[Variable], theirs: Sequence[Variable]) -> list[Variable]:
    """The model's variable for each of the environment's: by name, and the rest in order."""
    by_name = {folded(variable.name): variable for variable in own} | {variable.name: variable for variable in own}
    named = [by_name.get(other.name) or by_name.get(folded(other.name)) for other in theirs]
    rest = iter([variable for variable in own if variable not in named])
    partners = [partner or next(rest, None) for partner in named]
    pairs = [(v, other) for v, other in zip(partners, theirs, strict=True) if v is not None and v.size == other.size]
    if not len(pairs) == len(own) == len(theirs):
        sizes = [", ".join(f"{v.name}: {v.size}" for v in group) for group in (own, theirs)]
        raise MbufError(f"the model's variables have the sizes ({sizes[0]}), but the environment's ({sizes[1]})")
    keyed = [(v, other) for v, other in pairs if v not in named and not _NUMBERED.fullmatch(other.name)]
    if len(keyed) > 1:
        listed = ", ".join(f"{other.name} as {v.name}" for v, other in keyed)
        warnings.warn(f"the model lacks the environment's names, so it takes them in order: {listed}", stacklevel=5)
    return [partner for partner, _ in pairs]


def _values(own: Variable, other: Variable, has_meaning: bool) -> tuple[Value, ...]:
    """The value of `own` for each of `other`'s. Unless they have a meaning, those may merely number the places."""
    shown = other.values if has_meaning else tuple(map(int, other.values))
    same = _same_values(own, shown)
    if len(set(same.values())) == own.size:
        return tuple(own.values[same[place]] for place in range(own.size))
    # Numbers that differ may be a shifted scale, on which a number that both have does not stand for itself.
    kept = same if other.kind == "named" and len(set(same.values())) == len(same) else {}
    rest = iter(sorted(set(range(own.size)) - set(kept.values())))
    values = tuple(own.values[kept[place] if place in kept else next(rest)] for place in range(own.size))
    if has_meaning or any(values[place] != own.values[index] for place, index in same.items()):
        guessed = [place for place in range(own.size) if place not in kept]
        listed = [f"{value_text(shown[place])} as {value_text(values[place])}" for place in guessed[:_PAIRS_LISTED]]
        warnings.warn(
            f"the model's {own.name} has other values than the environment's {other.name}, so it takes them in order: "
            + ", ".join(listed + ["..."] * (len(guessed) > _PAIRS_LISTED)),
            stacklevel=5,
        )
    return values


def _same_values(own: Variable, shown: Sequence[Value]) -> dict[int, int]:
    """From the place of each value that `own` has too, to its index there.

    A model that was learned from a log has its values as the log was read, in which `on` is true, and true is 1.
    """
    exact, same = {value: index for index, value in enumerate(own.values)}, {}
    for place, value in enumerate(shown):
        index = exact.get(value)
        # Reading takes a pass over the values, and no log has more of them than this.
        if index is None and own.size <= MOST_VALUES:
            index = index_in(str(value), own)
        if index is not None and index != MISSING:
            same[place] = index
    return same
