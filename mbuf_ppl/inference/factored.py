"""The frontier algorithm (Zweig, 1996; Murphy, 2002): forward-backward in which each step is a variable elimination.

It is the engine for large or densely coupled components, and never builds a transition matrix. Ours orders the
variables greedily, and a variable that only copies another costs nothing.
"""

from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.expressions import Ref
from ..model.factors import Factor, strides_of
from .components import Columns, Component
from .elimination.ordering import Bucket, scope, table_axes
from .elimination.sum_product import Loops, SumProduct, accumulate, loops_of
from .elimination.variable_elimination import VariableElimination, eliminated
from .engine import Counts
from .semirings import DONE, IMPOSSIBLE, SCALED, UNDERFLOW, check_interval, logarithm, pick, rescale, rescale_log


class _CompiledBucket:
    """A bucket made ready to run: the product of its factors as one table, and its loops both ways."""

    def __init__(self, component: Component, bucket: Bucket) -> None:
        self.component, self.bucket = component, bucket
        self.axes = table_axes(component, bucket.factors, bucket.aliases)
        self.strides = dict(zip(self.axes, strides_of(list(self.axes.values())), strict=True))
        self.columns = [ref for ref in self.axes if ref.lag < 0 or ref.name not in component.sizes]
        self.operation = SumProduct(bucket.inputs, bucket.outputs, self.strides)
        table = np.ones(list(self.axes.values()))
        for factor in bucket.factors:
            name, size = factor.variable.name, factor.variable.size
            dense = factor.dense
            if name in component.incomplete and name in component.sizes:
                table *= self._spread(np.vstack([np.eye(size), np.ones(size)]), [Ref(name, -1), Ref(name)])
            elif name in component.incomplete:
                dense = np.column_stack([dense, np.ones(len(dense))])
            table *= self._spread(dense.reshape(*factor.sizes, -1), scope(factor, bucket.aliases))
        self.table = table.ravel()

    def _spread(self, table: np.ndarray, refs: list[Ref]) -> np.ndarray:
        grids = dict(zip(self.axes, np.indices(list(self.axes.values()), sparse=True), strict=True))
        return table[tuple(grids[ref] for ref in refs)]

    @cached_property
    def forward(self) -> Loops:
        return loops_of(self.operation, self.component.sizes)

    @cached_property
    def backward(self) -> Loops:
        return loops_of(self.operation.transposed, self.component.sizes)

    @cached_property
    def _log_table(self) -> np.ndarray:
        return logarithm(self.table)

    def table_at(self, offset: int, mode: int) -> np.ndarray:
        return (self.table if mode == SCALED else self._log_table)[offset:]

    def add_counts(self, mass: np.ndarray, counts: Counts) -> None:
        for factor in self.bucket.factors:
            refs, size = scope(factor, self.bucket.aliases), factor.variable.size
            width = self.axes[refs[-1]]
            cells = self._spread(np.arange(len(factor.dense) * width).reshape(*factor.sizes, width), refs)
            cells = np.broadcast_to(cells, list(self.axes.values())).ravel()
            counts[factor.variable.name] += np.bincount(cells, mass, len(factor.dense) * width).reshape(-1, width)[
                :, :size
            ]


class Block(NamedTuple):
    """`offsets[t, k]` is where bucket k's table begins, given the columns at step t."""

    offsets: np.ndarray
    columns: Columns
    first: np.ndarray


class FactoredEngine:
    def __init__(self, component: Component, buckets: list[Bucket]) -> None:
        self.component, self.initial = component, component.initial()
        self._buckets = [_CompiledBucket(component, bucket) for bucket in buckets]
        self._interval = check_interval(float(np.prod([b.table[b.table > 0].min() for b in self._buckets])))

    @cached_property
    def _onward(self) -> VariableElimination:
        return VariableElimination(
            [bucket.operation for bucket in self._buckets],
            [bucket.table for bucket in self._buckets],
            self.component.sizes,
        )

    @cached_property
    def _back(self) -> VariableElimination:
        buckets = self._buckets[::-1]
        return VariableElimination(
            [bucket.operation.transposed for bucket in buckets],
            [bucket.table for bucket in buckets],
            self.component.sizes,
        )

    def _eliminating(self, offsets: np.ndarray, mode: int, belief: np.ndarray) -> Iterator[np.ndarray]:
        """The belief after each bucket of a step."""
        for bucket, offset in zip(self._buckets, offsets, strict=True):
            belief = eliminated(bucket.forward, bucket.table_at(offset, mode), belief, mode)
            yield belief

    def prepare(self, columns: Columns, first: np.ndarray) -> Block:
        offsets = np.zeros((len(first), len(self._buckets)), np.int64)
        for k, bucket in enumerate(self._buckets):
            for ref in bucket.columns:
                offsets[:, k] += (
                    columns[Ref(ref.name, max(ref.lag, 0))] % np.int64(bucket.axes[ref]) * bucket.strides[ref]
                )
        return Block(offsets, columns, first)

    def _start(self, mode: int) -> np.ndarray:
        return self.initial if mode == SCALED else logarithm(self.initial)

    def forward(self, block: Block, mode: int, belief: np.ndarray, kept: np.ndarray) -> tuple[int, int, float]:
        if mode == SCALED and not self._interval:
            return UNDERFLOW, 0, 0.0
        room = self._onward.room()
        current, total, steps = belief, 0.0, len(block.first)
        for t, offsets in enumerate(block.offsets):
            current = self._start(mode) if block.first[t] else current
            if mode == SCALED:
                current = self._onward.apply(current, offsets, room)
            else:
                current = deque(self._eliminating(offsets, mode, current), 1).pop()
            if mode != SCALED:
                total += rescale_log(current, mode)
                if total == -np.inf:
                    return IMPOSSIBLE, t, total
            elif len(kept) or (t + 1) % self._interval == 0 or t + 1 == steps or block.first[t + 1]:
                status, gain = rescale(current)
                if status != DONE:
                    return status, t, total
                total += np.log(gain)
            if len(kept):
                kept[t] = current
        belief[:] = current
        return DONE, steps, total

    def backward(
        self, block: Block, mode: int, kept: np.ndarray, later: np.ndarray, counts: Counts | None
    ) -> np.ndarray:
        started, masses = np.zeros(len(later)), [np.zeros_like(bucket.table) for bucket in self._buckets]
        room = self._back.room()
        for t in range(len(block.first) - 1, -1, -1):
            offsets = block.offsets[t]
            beliefs = [self._start(mode) if block.first[t] else kept[t]]
            if counts is not None:
                beliefs += self._eliminating(offsets, mode, beliefs[0])
            # Posterior over filtered belief is the backward message, to scale; counts need the unscaled belief.
            filtered = kept[t + 1] if counts is None else beliefs[-1]
            if mode == SCALED:
                ratio = np.divide(later, filtered, out=np.zeros(len(later)), where=later > 0)
            else:
                ratio = np.subtract(logarithm(later), filtered, out=np.full(len(later), -np.inf), where=later > 0)
            kept[t + 1] = later
            if mode == SCALED and counts is None:
                ratio = self._back.apply(ratio, offsets[::-1], room)
            else:
                for k, bucket in reversed(list(enumerate(self._buckets))):
                    table = bucket.table_at(offsets[k], mode)
                    if counts is not None:
                        accumulate(bucket.forward, table, beliefs[k], ratio, mode, masses[k][offsets[k] :])
                    ratio = eliminated(bucket.backward, table, ratio, mode)
            if mode == SCALED:
                np.multiply(beliefs[0], ratio, out=later)
            else:
                np.exp(beliefs[0] + ratio - (beliefs[0] + ratio).max(), out=later)
            later /= later.sum()
            if block.first[t]:
                started += later
                later[:] = kept[t] if mode == SCALED else np.exp(kept[t])
        for bucket, mass in zip(self._buckets, masses, strict=True) if counts is not None else []:
            bucket.add_counts(mass, counts or {})
        return started

    def trace(self, block: Block, mode: int, kept: np.ndarray, last: int, uniforms: np.ndarray) -> np.ndarray:
        path, state = np.empty((len(block.first), 2), np.int64), last
        for t in range(len(path) - 1, -1, -1):
            state = pick(kept[t + 1], mode, uniforms[t, 1]) if state < 0 else state
            weights = (self._start(mode) if block.first[t] else kept[t].copy()).reshape(
                list(self.component.sizes.values())
            )
            for factor in self.component.factors:
                table = self._given_next(factor, state, block.columns, t)
                weights = weights * table if mode == SCALED else weights + logarithm(table)
            path[t] = pick(weights.ravel(), mode, uniforms[t, 0]), state
            state = -1 if block.first[t] else path[t, 0]
        return path

    def _given_next(self, factor: Factor, state: int, columns: Columns, t: int) -> np.ndarray:
        """A factor as a function of the old state alone."""
        component, refs = self.component, scope(factor, {})
        free = [ref for ref in refs if ref.lag and ref.name in component.sizes]
        fixed = {
            r: component.digit(r.name, np.array(state)) if r.name in component.sizes else columns[r][t] for r in refs
        }
        if fixed[refs[-1]] < 0:
            return np.ones(())
        table = factor.dense.reshape(*factor.sizes, -1)[
            tuple(slice(None) if r in free else int(fixed[r]) for r in refs)
        ]
        return component.spread(np.asarray(table), [ref.name for ref in free])
