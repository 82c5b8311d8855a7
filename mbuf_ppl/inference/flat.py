"""The engine for small or nearly deterministic components: their joint state is that of one hidden Markov model."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.expressions import Ref
from ..model.factors import Factor, digits_of
from .components import Columns, Component
from .engine import Counts
from .hmm import forward_backward
from .hmm.model import HMM
from .hmm.scaled import can_scale
from .hmm.transitions import from_edges
from .packed_network import enumerate_steps, slots_of
from .semirings import SCALED, UNDERFLOW

# Tables of no more entries than this are made for every input, and not only for those that occur.
_EAGER_ENTRIES = 2**12
# With more possible inputs than this, those that occur are found by sorting and not by counting.
_COUNTABLE_INPUTS = 2**20
_NO_STEPS = np.empty(0, np.int32), np.empty((0, 1), np.int32), np.empty(0, bool)


@dataclass(frozen=True, eq=False)
class Compiled:
    """A model without steps. It has an input for each of `move_cases`, and likelihoods for each of `sense_cases`."""

    hmm: HMM
    move_cases: Columns
    sense_cases: Columns

    @cached_property
    def can_scale(self) -> bool:
        return can_scale(self.hmm.initial) and can_scale(self.hmm.transitions.weights)

    @cached_property
    def logarithms(self) -> HMM:
        return forward_backward.in_logarithms(self.hmm)


class Block(NamedTuple):
    compiled: Compiled
    moves: np.ndarray
    senses: np.ndarray
    first: np.ndarray

    def hmm(self, mode: int) -> HMM:
        tables = self.compiled.hmm if mode == SCALED else self.compiled.logarithms
        return tables._replace(inputs=self.moves, rows=self.senses.reshape(-1, 1), first=self.first)


def moving_factors(component: Component) -> list[Factor]:
    """The factors that involve the previous state or set the next. The others only weigh the new state."""
    return [
        f
        for f in component.factors
        if f.variable.name in component.sizes or any(p.lag and p.name in component.sizes for p in f.parents)
    ]


class FlatEngine:
    def __init__(self, component: Component) -> None:
        self.component, self.initial = component, component.initial()
        self._moving = moving_factors(component)
        self._sensing = [factor for factor in component.factors if factor not in self._moving]
        self._move_columns, self._sense_columns = component.known(self._moving), component.known(self._sensing)
        self._latest: tuple[object, Compiled | None] = None, None

    def prepare(self, columns: Columns, first: np.ndarray) -> Block:
        moves, move_cases = self._number(self._move_columns, columns, len(first))
        senses, sense_cases = self._number(self._sense_columns, columns, len(first))
        key = [column.tobytes() for cases in (move_cases, sense_cases) for column in cases.values()]
        known, compiled = self._latest
        if compiled is None or key != known:
            compiled = self._compile(move_cases, sense_cases)
            self._latest = key, compiled
        return Block(compiled, moves, senses, first)

    def _number(self, refs: list[Ref], columns: Columns, steps: int) -> tuple[np.ndarray, Columns]:
        """Number the distinct rows of some columns. Returns each step's number and each number's row."""
        radices = [self.component.radix(ref) for ref in refs]
        count = math.prod(radices)
        if count > _COUNTABLE_INPUTS:
            rows, numbers = np.unique(np.array([columns[ref] for ref in refs]), axis=1, return_inverse=True)
            return numbers.ravel().astype(np.int32), dict(zip(refs, rows, strict=True))
        numbers = np.zeros(steps, np.int32)
        for ref, radix in zip(refs, radices, strict=True):
            numbers *= radix
            numbers += columns[ref] % np.int32(radix) if ref.name in self.component.incomplete else columns[ref]
        if count <= 4 or count * self.component.size <= _EAGER_ENTRIES:
            used = np.arange(count)
        else:
            seen = np.bincount(numbers, minlength=count) > 0
            used, numbers = seen.nonzero()[0], (seen.cumsum(dtype=np.int32) - 1)[numbers]
        digits = zip(refs, digits_of(used, radices), strict=True)
        return numbers, {ref: np.where(d < self.component.model.variables[ref.name].size, d, -1) for ref, d in digits}

    def _compile(self, move_cases: Columns, sense_cases: Columns) -> Compiled:
        component, slots = self.component, slots_of(self.component.model)
        before, after = ({Ref(name, lag): size for name, size in component.sizes.items()} for lag in (1, 0))
        edges = enumerate_steps(self._moving, slots, move_cases, before, component.strides)
        sensed = enumerate_steps(self._sensing, slots, sense_cases, after, {})
        likelihoods = np.zeros(len(sensed.pointers) - 1)
        likelihoods[np.diff(sensed.pointers) > 0] = sensed.probabilities
        rows = len(edges.pointers) - 1
        inputs, sources = np.divmod(np.arange(rows).repeat(np.diff(edges.pointers)), component.size)
        transitions = from_edges(
            (rows // component.size, component.size), inputs, sources, edges.targets, edges.probabilities
        )
        hmm = HMM(self.initial, transitions, likelihoods.reshape(-1, component.size), *_NO_STEPS)
        return Compiled(hmm, move_cases, sense_cases)

    def forward(self, block: Block, mode: int, belief: np.ndarray, kept: np.ndarray) -> tuple[int, int, float]:
        if mode == SCALED and not block.compiled.can_scale:
            return UNDERFLOW, 0, 0.0
        return forward_backward.forward(block.hmm(mode), mode, belief, kept)

    def backward(
        self, block: Block, mode: int, kept: np.ndarray, later: np.ndarray, counts: Counts | None
    ) -> np.ndarray:
        compiled = block.compiled
        started, moved, sensed = forward_backward.backward(block.hmm(mode), mode, kept, later, counts is not None)
        later[:] = kept[0]
        if counts is not None:
            used = moved.nonzero()[0]
            cases, before, after = compiled.hmm.transitions.edges(used)
            self._count(self._moving, compiled.move_cases, cases, {0: after, 1: before}, moved[used], counts)
            cases, after = sensed.nonzero()
            self._count(self._sensing, compiled.sense_cases, cases, {0: after}, sensed[cases, after], counts)
        return started

    def _count(
        self, factors: list[Factor], cases: Columns, case: np.ndarray, states: dict, weights: np.ndarray, counts: Counts
    ) -> None:
        def column(ref: Ref) -> np.ndarray:
            return (
                self.component.digit(ref.name, states[ref.lag])
                if ref.name in self.component.sizes
                else cases[ref][case]
            )

        for factor in factors:
            values, table = column(Ref(factor.variable.name)), counts[factor.variable.name]
            rows = sum(column(parent) * stride for parent, stride in zip(factor.parents, factor.strides, strict=True))
            cells = (rows * factor.variable.size + values)[values >= 0]
            table += np.bincount(cells, weights[values >= 0], table.size).reshape(table.shape)

    def trace(self, block: Block, mode: int, kept: np.ndarray, last: int, uniforms: np.ndarray) -> np.ndarray:
        return forward_backward.trace(block.hmm(mode), mode, kept, last, uniforms)
