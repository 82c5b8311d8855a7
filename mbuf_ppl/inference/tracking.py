"""Filtering one step at a time where no observation is ever missing, as in a simulator.

Then a rule that reads an observation couples nothing, so a board's cells are so many small filters. Their beliefs come
again and again, and each update is worked out once. Unlike a `Filter`, it keeps no state, and goes on after a surprise.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ..model import Model
from ..model.evaluation import expectation, summands
from ..model.expressions import Expr, Ref, references
from ..model.factors import Factor, every_input
from . import checkpointing
from .compiler import engine_for
from .components import split
from .engine import Engine
from .marginals import marginal
from .memory import with_memory
from .semirings import SCALED

# Each memory of results holds at most this many, and this many numbers of beliefs.
_REMEMBERED, _REMEMBERED_NUMBERS = 2**15, 2**22
# Beliefs are kept in single precision, so that those which differ only by rounding are equal.
_PRECISION = np.float32

# The value index of each action and then of each observation.
Row = tuple[int, ...]


class Track(NamedTuple):
    """The belief of each component, and as much of the last row as anything reads."""

    beliefs: tuple[bytes, ...]
    row: Row


class Tracked(NamedTuple):
    """`mean` is that of the tracker's expression. It `is_surprised` if the model rules the row out."""

    track: Track
    mean: float
    is_surprised: bool


def _packed(probabilities: np.ndarray) -> bytes:
    return probabilities.astype(_PRECISION).tobytes()


def _unpacked(belief: bytes) -> np.ndarray:
    probabilities = np.frombuffer(belief, _PRECISION).astype(float)
    return probabilities / probabilities.sum()


class Tracker:
    """`advanced(track, row)` takes a step. `expr` must be bound, and look back at most one step at an observation."""

    def __init__(self, model: Model, expr: Expr) -> None:
        self._places = {variable.name: place for place, variable in enumerate(model.actions + model.observations)}
        self.model, (expr,) = with_memory(model, [expr], reach=0, known=self._places)
        components = split(self.model, frozenset())
        self._engines = [engine_for(component) for component in components if component.hidden]
        self._plain = [factor for component in components if not component.hidden for factor in component.factors]
        self._owners = {name: number for number, e in enumerate(self._engines) for name in e.component.sizes}
        self._terms = [(scale, references(term), self._mean_of(term)) for scale, term in summands(expr)]
        self._steps = [_remembering(engine) for engine in self._engines]
        read = {*references(expr), *(parent for factor in self.model.factors.values() for parent in factor.parents)}
        self._is_read = [Ref(name, 1) in read for name in self._places]
        self.start = Track(tuple(_packed(engine.initial) for engine in self._engines), (0,) * len(self._places))
        self.advanced = lru_cache(_room(sum(len(engine.initial) for engine in self._engines)))(self._advanced)

    def _advanced(self, track: Track, row: Row) -> Tracked:
        rows, places = (row, track.row), self._places

        def known(refs: Sequence[Ref]) -> Row:
            return tuple([rows[ref.lag][places[ref.name]] for ref in refs if ref.name in places])

        pairs = zip(self._steps, self._engines, track.beliefs, strict=True)
        results = [step(belief, known(engine.component.columns)) for step, engine, belief in pairs]
        beliefs = tuple(belief for belief, _ in results)
        is_expected = all(is_possible for _, is_possible in results)
        is_expected &= all(_allows(f, known(f.parents), row[places[f.variable.name]]) for f in self._plain)
        mean = 0.0
        for scale, refs, mean_of in self._terms:
            mean += scale * mean_of(known(refs), tuple(beliefs[number] for number in self._owners_of(refs)))
        kept = tuple([index * is_read for index, is_read in zip(row, self._is_read, strict=True)])
        return Tracked(Track(beliefs, kept), mean, not is_expected)

    def _owners_of(self, refs: Sequence[Ref]) -> list[int]:
        return list(dict.fromkeys([self._owners[ref.name] for ref in refs if ref.name in self._owners]))

    def _mean_of(self, term: Expr) -> Callable[[Row, tuple[bytes, ...]], float]:
        """From the indices of what it reads that is known, and the beliefs about the rest."""
        refs, variables = references(term), self.model.variables
        groups = self.groups([ref.name for ref in refs if ref.name in self._owners])
        hidden = [Ref(name) for _, names in groups for name in names]
        inputs = every_input(hidden, [variables[ref.name] for ref in hidden])

        @lru_cache(_room(sum(len(self._engines[number].initial) for number, _ in groups)))
        def mean(indices: Row, beliefs: tuple[bytes, ...]) -> float:
            joints = [
                self.joint(number, belief, names) for (number, names), belief in zip(groups, beliefs, strict=True)
            ]
            chances = reduce(np.multiply.outer, joints, np.ones(1)).ravel()
            pairs = zip((ref for ref in refs if ref not in inputs), indices, strict=True)
            given = {ref: np.full(len(chances), variables[ref.name].numbers[index]) for ref, index in pairs}
            return float(chances @ expectation(term, inputs | given, len(chances)))

        return mean

    def groups(self, states: Sequence[str]) -> list[tuple[int, tuple[str, ...]]]:
        """Some states by the number of their component. Those of different components are independent."""
        numbers = self._owners_of(list(map(Ref, states)))
        return [(number, tuple(name for name in states if self._owners[name] == number)) for number in numbers]

    def joint(self, number: int, belief: bytes, names: tuple[str, ...]) -> np.ndarray:
        return marginal(self._engines[number].component, _unpacked(belief)[None], names)[0]


def _room(numbers: int) -> int:
    return min(_REMEMBERED, _REMEMBERED_NUMBERS // max(numbers, 1))


def _allows(factor: Factor, parents: Row, index: int) -> bool:
    row = sum(parent * stride for parent, stride in zip(parents, factor.strides, strict=True))
    return index in factor.values[factor.pointers[row] : factor.pointers[row + 1]].tolist()


def _remembering(engine: Engine) -> Callable[[bytes, Row], tuple[bytes, bool]]:
    """A step of one component, and whether it was possible. If it was not, what was believed before is forgotten."""
    blank = np.full(len(engine.initial), 1 / len(engine.initial))

    @lru_cache(_room(len(blank)))
    def step(belief: bytes, indices: Row) -> tuple[bytes, bool]:
        columns = dict(zip(engine.component.columns, np.array(indices, np.int32).reshape(-1, 1), strict=True))
        block = engine.prepare(columns, np.zeros(1, bool))
        for before in (_unpacked(belief), blank):
            result = checkpointing.advance(engine, block, checkpointing.Belief(before, SCALED))
            if result.failed_step is None:
                return _packed(result.belief.probabilities), before is not blank
        return _packed(blank), False

    return step
