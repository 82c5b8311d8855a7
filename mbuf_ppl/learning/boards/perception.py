"""From an observation's many numbers to a few variables, as in object-oriented MDPs (Diuk, Cohen and Littman, 2008).

There the objects are given, and here they are found. A *thing* is a symbol that stands in a few cells of a board at a
time, and in many over time; its variable is its place. A number that those explain, or that only counts the steps, is
left out. So nothing else that the episodes showed is lost.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...model import LimitError
from ...model.percepts import Entry, Percept, Place, shortest

# Fewer numbers in a row are not taken for a board, and a symbol in fewer cells over time is not taken for a thing.
_FEWEST_CELLS = 4
# Each further thing of one symbol multiplies the tables of the others by the size of the board.
_MOST_OF_A_KIND = 4
# A number that rises with the step is a clock if it has this many values. A shorter one is cheap to keep.
_CLOCK_VALUES = 8
# Past these many values a number is a measurement, which no table can follow: for whole numbers, and for others.
_MOST_WHOLE_VALUES, _MOST_REAL_VALUES = 2**12, 2**7


class Part(NamedTuple):
    """An array in the observation, or one number if its `shape` is empty. It begins at the number `first`."""

    name: str
    first: int
    shape: tuple[int, ...]

    @property
    def entries(self) -> range:
        return range(self.first, self.first + math.prod(self.shape))

    @property
    def has_planes_last(self) -> bool:
        return len(self.shape) == 3 and self.shape[2] <= self.shape[0]

    @property
    def width(self) -> int | None:
        return self.shape[-1 - self.has_planes_last] if len(self.shape) > 1 else None


@dataclass
class Scene:
    """`percepts` has the things first. `boards` has the cells of each board, and `kinds` the things of each symbol.

    `widths` has the length of a row for each thing on a board that has rows. `clocks` are the numbers that count steps.
    """

    percepts: dict[str, Percept] = field(default_factory=dict)
    boards: list[list[str]] = field(default_factory=list)
    kinds: list[list[str]] = field(default_factory=list)
    widths: dict[str, int] = field(default_factory=dict)
    clocks: list[int] = field(default_factory=list)

    @property
    def cells(self) -> set[str]:
        return set(itertools.chain(*self.boards))

    def covers(self, index: int) -> Iterator[tuple[str, Place, int]]:
        """Each thing that can stand on one of the numbers, and what its place then is."""
        for name, percept in self.percepts.items():
            if isinstance(percept, Place) and index in percept.entries:
                yield name, percept, percept.entries.index(index)

    def add(self, wanted_name: str, percept: Percept, taken: Sequence[str]) -> str:
        name = wanted_name
        while name in self.percepts or name in taken:
            name += "_"
        self.percepts[name] = percept
        return name


def is_function(of: np.ndarray, values: np.ndarray) -> bool:
    """Whether the same whole number in `of` always goes with the same value."""
    table = np.empty(of.max(initial=0) + 1, values.dtype)
    table[of] = values
    return bool((table[of] == values).all())


def _is_clock(column: np.ndarray, ages: np.ndarray, is_last: np.ndarray) -> bool:
    """What an episode's last step shows is not held against it."""
    column, ages = column[~is_last], ages[~is_last]
    return is_function(ages, column) and len(np.unique(column)) == len(np.unique(ages)) >= _CLOCK_VALUES


def _boards(part: Part, sights: np.ndarray, clocks: Sequence[int]) -> list[range]:
    """A stack of planes is a board for each. A flat list may have other numbers at its ends, such as a battery's."""
    entries = part.entries
    if part.has_planes_last:
        return [entries[plane :: part.shape[2]] for plane in range(part.shape[2])]
    if len(part.shape) == 3:
        area = len(entries) // part.shape[0]
        return [entries[start : start + area] for start in range(0, len(entries), area)]
    if len(part.shape) == 1:
        shown = {index: set(np.unique(sights[:, index]).tolist()) for index in entries}

        def is_foreign(index: int) -> bool:
            sharing = min(sum(value in values for values in shown.values()) for value in shown[index])
            return index in clocks or (len(shown[index]) > 2 and sharing == 1)

        while entries and is_foreign(entries[0]):
            entries = entries[1:]
        while entries and is_foreign(entries[-1]):
            entries = entries[:-1]
    return [entries] if len(entries) >= _FEWEST_CELLS else []


def _things(board: range, sights: np.ndarray, openings: np.ndarray) -> Iterator[list[Place]]:
    """The things of each symbol. All of them are there when some episode opens, unlike dirt that gathers."""
    shown, at_first = sights[:, board], openings[:, board]
    for symbol in np.unique(at_first):
        is_there = shown == symbol
        most = int(is_there.sum(1).max())
        is_roaming = is_there.any(0).sum() >= max(_FEWEST_CELLS, 2 * most + 1)
        if is_roaming and most <= _MOST_OF_A_KIND and (at_first == symbol).sum(1).max() == most:
            yield [Place(shortest(symbol), nth + 1, board[0], board[-1], board.step) for nth in range(most)]


def _require_few_values(name: str, values: np.ndarray) -> None:
    most = _MOST_WHOLE_VALUES if (values == values.round()).all() else _MOST_REAL_VALUES
    if len(values) > most:
        raise LimitError(
            f"{name} has shown more than {most:,} different values, and a program's variables are finite; wrap the "
            "environment to round it"
        )


def _distinct(numbers: np.ndarray) -> np.ndarray:
    return numbers[list({row.tobytes(): place for place, row in enumerate(numbers)}.values())]


def scene_of(numbers: np.ndarray, ages: np.ndarray, parts: Sequence[Part], taken: Sequence[str]) -> Scene:
    """From the observations' `numbers` [row, number]. `ages` count each episode's rows from 0, which is its reset."""
    is_last = np.append(ages[1:] == 0, True)
    varying = np.flatnonzero((numbers != numbers[0]).any(0)).tolist()
    scene = Scene(clocks=[index for index in varying if _is_clock(numbers[:, index], ages, is_last)])
    numbers = numbers.copy()
    numbers[:, scene.clocks] = 0
    sights = _distinct(numbers)
    boards = [(part, board) for part in parts for board in _boards(part, sights, scene.clocks)]

    def movement(found: tuple[Part, list[Place]]) -> int:
        return int(np.count_nonzero(np.diff(found[1][0].of(numbers))))

    # What moves most comes first, since a rule may read the new values of those before it.
    things = [(part, places) for part, board in boards for places in _things(board, sights, numbers[ages == 0])]
    for part, places in sorted(things, key=movement, reverse=True):
        stem = f"thing{places[0].symbol}".replace("-", "_").replace(".", "_")
        scene.kinds.append([scene.add(stem + f"_{p.nth}" * (len(places) > 1), p, taken) for p in places])
        scene.widths |= dict.fromkeys(scene.kinds[-1], part.width) if part.width else {}

    kept = {name: place.of(sights) + 1 for name, place in scene.percepts.items()}
    board_of = {index: number for number, (_, board) in enumerate(boards) for index in board}
    scene.boards = [[] for _ in boards]
    entries = [(part, index) for part in parts for index in part.entries if index in varying]
    for part, index in sorted(entries, key=lambda pair: pair[1] in board_of):
        is_cell = index in board_of
        stem = "cell" if is_cell and len(parts) == 1 and scene.kinds else part.name
        name = stem + str(index - part.first) * (len(part.entries) > 1)
        values, column = np.unique(sights[:, index], return_inverse=True)
        _require_few_values(name, values)
        is_bare = ~np.any([kept[thing] == place + 1 for thing, _, place in scene.covers(index)] or [False], axis=0)
        is_bare = np.broadcast_to(is_bare, len(column))
        causes = [np.zeros(len(column), int), *(kept.values() if is_cell else ())]
        if any(is_function(cause[is_bare], column[is_bare]) for cause in causes):
            continue
        name = scene.add(name, Entry(index), taken)
        kept[name] = column
        if is_cell:
            scene.boards[board_of[index]].append(name)
    if not scene.percepts:
        scene.add(parts[0].name, Entry(0), taken)
    return scene
