"""A table of cases: an axis for each input, and in each cell the number of a distribution, or `FREE`."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..model import Value
from ..model.expressions import Expr

# The cell cannot occur, so a rule may give anything there.
FREE = -1
# Probabilities this close, relatively, differ only by the rounding of sums and products.
ROUNDING = 1e-13


class Axis(NamedTuple):
    """An expression, and the values that it takes along an axis."""

    expr: Expr
    values: tuple[Value, ...]

    @property
    def is_condition(self) -> bool:
        return isinstance(self.values[0], bool)

    @property
    def is_named(self) -> bool:
        return isinstance(self.values[0], str)


class Group(NamedTuple):
    """Some slices of a table that agree wherever none is free, and what they say together."""

    members: list[int]
    cases: np.ndarray


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows [row, value] that differ by more than rounding, and each row's number among them."""
    numbers, which = np.unique(rows, return_inverse=True)
    is_new = np.diff(numbers, prepend=-1.0) > ROUNDING * numbers
    clusters = (is_new.cumsum() - 1)[which].reshape(rows.shape)
    _, first, numbering = np.unique(clusters, axis=0, return_index=True, return_inverse=True)
    return rows[first], numbering.ravel()


def agree(one: np.ndarray, other: np.ndarray) -> bool:
    return not ((one != other) & (np.minimum(one, other) != FREE)).any()


def groups(slices: Iterable[np.ndarray], most: int) -> list[Group] | None:
    """Each slice put with the first that it agrees with; None if that takes more than `most` groups."""
    found: list[Group] = []
    for member, cases in enumerate(slices):
        for place, group in enumerate(found):
            if agree(group.cases, cases):
                found[place] = Group([*group.members, member], np.maximum(group.cases, cases))
                break
        else:
            if len(found) == most:
                return None
            found.append(Group([member], cases))
    return found


def slices(cases: np.ndarray, axes: tuple[int, ...]) -> Iterator[np.ndarray]:
    """The table at each joint value of some axes, the last of which runs fastest."""
    front = np.moveaxis(cases, axes, range(len(axes)))
    return (np.asarray(front[index]) for index in np.ndindex(front.shape[: len(axes)]))


def on_needed_axes(cases: np.ndarray, axes: tuple[Axis, ...]) -> tuple[np.ndarray, tuple[Axis, ...]]:
    """Without the axes that make no difference. Where either of two would do, the earlier stays."""
    for place in reversed(range(len(axes))):
        merged = cases.max(place, keepdims=True)
        if agree(cases, merged):
            cases, axes = merged.squeeze(place), axes[:place] + axes[place + 1 :]
    return cases, axes


def edges(cases: np.ndarray) -> int:
    """How many neighbouring cells differ: a cheap measure of what is left to explain."""
    return sum(int(np.count_nonzero(np.diff(cases, axis=axis))) for axis in range(cases.ndim))
