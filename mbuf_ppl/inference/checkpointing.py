"""Filtering, smoothing and paths over a long history, by forward-backward with checkpoints.

Binder, Murphy and Russell (1997) keep the belief only at some steps, and compute the others again on the way back. Ours
has one level of checkpoints, and keeps the last few blocks whole. Either engine does the passes within a block.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..model import History, ImpossibleHistoryError, limits
from .components import Component
from .engine import Counts, Engine
from .marginals import marginal
from .semirings import IMPOSSIBLE, LOG_MAX, LOG_SUM, SCALED, SMALLEST, UNDERFLOW, logarithm

BLOCK_STEPS = 2**16
BLOCK_ENTRIES = 2**22
# Going back, the last blocks need not be run again while their beliefs are no more than this many numbers.
_KEPT_ENTRIES = 2**21
_NOTHING = np.empty((0, 0))


class Belief(NamedTuple):
    """A normalised belief: probabilities if `mode` is SCALED, otherwise logarithms."""

    values: np.ndarray
    mode: int

    @property
    def probabilities(self) -> np.ndarray:
        return self.values if self.mode == SCALED else np.exp(self.values)

    @property
    def logarithms(self) -> np.ndarray:
        return logarithm(self.values) if self.mode == SCALED else self.values


class Advance(NamedTuple):
    """The result of a block. `kept[0]` is the belief before it, and `kept[t + 1]` the belief after its step t."""

    belief: Belief
    log_likelihood: float
    kept: np.ndarray
    failed_step: int | None


def advance(engine: Engine, block: Any, belief: Belief, keep: int = 0) -> Advance:
    """Run one block, in logarithms if need be. `keep` is its number of steps if their beliefs are wanted."""
    if belief.mode == LOG_SUM and not ((belief.values < math.log(SMALLEST)) & (belief.values > -np.inf)).any():
        belief = Belief(belief.probabilities, SCALED)
    kept = np.empty((keep + 1, len(belief.values))) if keep else _NOTHING
    while True:
        values = belief.values.copy()
        if keep:
            kept[0] = values
        status, step, log_likelihood = engine.forward(block, belief.mode, values, kept[1:])
        if status != UNDERFLOW:
            return Advance(Belief(values, belief.mode), log_likelihood, kept, step if status == IMPOSSIBLE else None)
        belief = Belief(logarithm(belief.values), LOG_SUM)


def block_of(engine: Engine, history: History, steps: slice) -> Any:
    first = np.zeros(steps.stop - steps.start, bool)
    within = slice(*np.searchsorted(history.starts, [steps.start, steps.stop]))
    first[history.starts[within] - steps.start] = True
    columns = {}
    for ref in engine.component.columns:
        whole = history.columns[ref.name]
        columns[ref] = (
            np.where(first, 0, np.append(whole[steps.start - 1], whole[steps][:-1])) if ref.lag else whole[steps]
        )
    return engine.prepare(columns, first)


def slices(start: int, stop: int, length: int) -> list[slice]:
    return [slice(at, min(at + length, stop)) for at in range(start, stop, length)]


def _block_steps(component: Component, keeping: bool) -> int:
    """Fewer steps where each keeps a belief, or may bring a table of its own for inputs not seen before."""
    few_inputs = math.prod(map(component.radix, component.columns)) * component.size <= BLOCK_ENTRIES
    fitting = min(BLOCK_STEPS, BLOCK_ENTRIES // component.size)
    return max(fitting, 1) if keeping else BLOCK_STEPS if few_inputs else max(fitting, 64)


def final_belief(engine: Engine, history: History, span: tuple[int, int] | None = None) -> tuple[Belief, float]:
    """The belief after a span of steps that begins with an episode, and the span's log-likelihood."""
    belief, total = Belief(engine.initial, SCALED), 0.0
    for steps in slices(*span or (0, len(history)), _block_steps(engine.component, keeping=False)):
        belief, gained, _, failed = advance(engine, block_of(engine, history, steps), belief)
        if failed is not None:
            raise ImpossibleHistoryError(steps.start + failed + 1)
        total += gained
    return belief, total


def component_log_likelihood(engine: Engine, history: History, span: tuple[int, int]) -> float:
    try:
        return final_belief(engine, history, span)[1]
    except ImpossibleHistoryError:
        return -math.inf


def forward_blocks(
    engine: Engine, history: History, length: int | None = None, best_path: bool = False
) -> Iterator[tuple[slice, Any, Advance]]:
    belief = Belief(logarithm(engine.initial), LOG_MAX) if best_path else Belief(engine.initial, SCALED)
    for steps in slices(0, len(history), length or _block_steps(engine.component, keeping=True)):
        block = block_of(engine, history, steps)
        result = advance(engine, block, belief, steps.stop - steps.start)
        if result.failed_step is not None:
            raise ImpossibleHistoryError(steps.start + result.failed_step + 1)
        belief = result.belief
        yield steps, block, result


def backward_blocks(engine: Engine, history: History, best_path: bool = False) -> Iterator[tuple[slice, Any, Advance]]:
    """The blocks from last to first. Of all but the last few only a checkpoint is kept, and they are run again."""
    length = max(_block_steps(engine.component, keeping=True), math.isqrt(len(history)))
    needed = (min(length, len(history)) + len(history) // length) * engine.component.size
    limits.require(needed, limits.ARRAY_ENTRIES, "numbers to keep for smoothing", "filter, or smooth a shorter history")
    checkpoints, latest = [], []
    for steps, block, result in forward_blocks(engine, history, length, best_path):
        if (len(history) - steps.stop) * engine.component.size < _KEPT_ENTRIES:
            latest.append((steps, block, result))
        else:
            checkpoints.append((steps, Belief(result.kept[0].copy(), result.belief.mode)))
        del result
    while latest:
        yield latest.pop()
    for steps, belief in reversed(checkpoints):
        block = block_of(engine, history, steps)
        yield steps, block, advance(engine, block, belief, steps.stop - steps.start)


def filtered(engine: Engine, history: History) -> Iterator[tuple[slice, np.ndarray, float]]:
    """For each block: its steps, P(z_t | h up to t) as [step, joint state], and its log-likelihood."""
    for steps, _, result in forward_blocks(engine, history):
        yield steps, Belief(result.kept[1:], result.belief.mode).probabilities, result.log_likelihood


def smoothed(
    engine: Engine, history: History, counts: Counts | None = None
) -> Iterator[tuple[slice, np.ndarray, float]]:
    """The same for P(z_t | h). Expected counts of rules go to `counts[name]`, of inits to `counts["init " + name]`."""
    component, later = engine.component, None
    for steps, block, result in backward_blocks(engine, history):
        later = result.belief.probabilities if later is None else later
        started = engine.backward(block, result.belief.mode, result.kept, later, counts)
        for name in component.sizes if counts is not None else ():
            if counts and (factor := component.model.initial_factors.get(name)):
                table = marginal(component, started[None], (*(parent.name for parent in factor.parents), name))
                counts["init " + name] += table.reshape(-1, factor.variable.size)
        yield steps, result.kept[1:], result.log_likelihood


def paths(engine: Engine, history: History, count: int, rng: np.random.Generator | None) -> np.ndarray:
    """Joint states as [path, step, (before, after)]: posterior samples, or without `rng` the most probable."""
    found = np.empty((count, len(history), 2), np.int64)
    for steps, block, result in backward_blocks(engine, history, best_path=rng is None):
        ended = steps.stop == len(history) or history.first_steps[steps.stop]
        for path in found:
            shape = (steps.stop - steps.start, 2)
            uniforms = np.zeros(shape) if rng is None else rng.random(shape)
            path[steps] = engine.trace(
                block, result.belief.mode, result.kept, -1 if ended else path[steps.stop, 0], uniforms
            )
    return found
