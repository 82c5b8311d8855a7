"""One hidden variable among known columns: which of them move it, and which shape what shows it.

With everything else known, the variable is a small input-output HMM. So each choice of parents is fitted by Baum-Welch
and judged by its own likelihood, and not, as in structural EM, by the counts that the last choice produced.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...inference.hmm import forward_backward
from ...inference.hmm.model import HMM
from ...inference.hmm.transitions import dense
from ...inference.semirings import SCALED, pick
from ...kernels import kernel
from ...model import Variable
from .. import work
from ..coding.paths import distinct_rows
from ..scoring import BITS_PER_NAT, Job
from .sketches import Column, Guess

# About what a row of a table adds to a rule, for each of its free probabilities.
_ROW_BITS = 3.0
_MOST_ROWS = 128
# Passes of EM to judge a choice of parents, and to settle the one that was taken.
_TRIAL_PASSES, _SETTLING_PASSES = 6, 25
_SMOOTHING = 1e-3
# EM starts from a blurred initial guess, sharp enough to set what the values mean and soft enough to be overruled.
_INITIAL_ODDS = 8.0
_LOOSENING = 0.05


class Parents(NamedTuple):
    """Numbers of the columns that the variable's rule reads, and of those that its sensor's rule does."""

    moving: frozenset[int] = frozenset()
    showing: frozenset[int] = frozenset()


class Chain(NamedTuple):
    """`pairs[t, i, j]` is the posterior of going from value i to value j in step t."""

    parents: Parents
    cost: float
    pairs: np.ndarray


@dataclass(frozen=True, eq=False)
class Evidence:
    """What tells of the variable: a column in which it is `shown`, and the values that it is `known` to have had.

    Both are -1 where they are missing. Only the columns numbered in `movers` may move the variable. EM needs more
    passes where little is seen, and takes `slowness` times as many.
    """

    columns: Sequence[Column]
    shown: np.ndarray
    known: np.ndarray
    movers: range
    slowness: int = 1

    def _contexts(self, numbers: frozenset[int]) -> np.ndarray:
        table = np.array([self.columns[i].values for i in sorted(numbers)], np.int32)
        return distinct_rows(table.reshape(len(numbers), len(self.shown)))[1]

    def fitted(self, job: Job, parents: Parents, pairs: np.ndarray, passes: int) -> Chain:
        """EM, starting from the posterior `pairs`."""
        job.spend(passes * self.slowness * work.forward_backward(*pairs.shape[:2]) / 2)
        moves, senses = self._contexts(parents.moving), self._contexts(parents.showing)
        if max(moves.max(), senses.max()) >= _MOST_ROWS:
            return Chain(parents, np.inf, pairs)
        size, shown = pairs.shape[1], self.shown.astype(np.int64)
        likelihood, pairs = _em(
            pairs, moves, senses, shown, self.known, job.history.first_steps, passes * self.slowness
        )
        free = (moves.max() + 1) * size * (size - 1) + (senses.max() + 1) * size * max(shown.max(), 0)
        named = sum(self.columns[i].input.length for group in parents for i in group)
        return Chain(parents, named + _ROW_BITS * free - likelihood * BITS_PER_NAT, pairs)

    def _changes(self, parents: Parents) -> Iterator[Parents]:
        for i in range(len(self.columns)):
            moving, showing = parents.moving ^ {i}, parents.showing ^ {i}
            if i in self.movers:
                yield parents._replace(moving=moving)
            if self.shown.max() >= 0:
                yield parents._replace(showing=showing)
                if i in self.movers and (i in moving) != (i in showing):
                    yield Parents(moving, showing)

    def best_chain(self, job: Job, size: int, initial: np.ndarray, start: Parents) -> Chain:
        """Add, drop or move one parent at a time. `initial` is a first guess at each step's value, or -1."""
        blurred = np.where(initial[:, None] == np.arange(size), _INITIAL_ODDS, 1.0)
        blurred /= blurred.sum(1, keepdims=True)
        fresh = np.roll(blurred, 1, 0)[:, :, None] * blurred[:, None, :] * (1 + np.eye(size))
        best = self.fitted(job, start, fresh, _SETTLING_PASSES)
        while True:
            # EM cannot leave a sure table, so each trial starts a little way back towards the beginning.
            loosened = (1 - _LOOSENING) * best.pairs + _LOOSENING * fresh
            trials = (self.fitted(job, parents, loosened, _TRIAL_PASSES) for parents in self._changes(best.parents))
            trial = min(trials, key=lambda chain: chain.cost, default=best)
            trial = self.fitted(job, trial.parents, trial.pairs, _SETTLING_PASSES)
            if not trial.cost < best.cost - 1:
                return best
            best = trial


def drawn(job: Job, chain: Chain, variable: Variable) -> Guess:
    """A path from the chain's posterior."""
    before, after = _draw(chain.pairs, job.history.first_steps, job.rng.random((len(chain.pairs), 2)))
    return Guess(variable, before, after)


def _estimated(counts: np.ndarray, axis: int) -> np.ndarray:
    smoothed = counts + _SMOOTHING
    return smoothed / smoothed.sum(axis, keepdims=True)


def _totals(groups: np.ndarray, count: int, table: np.ndarray) -> np.ndarray:
    """The rows of `table` [step, column], added up within each of `count` groups of steps."""
    return np.column_stack([np.bincount(groups, column, count) for column in table.T])


def _em(
    pairs: np.ndarray,
    moves: np.ndarray,
    senses: np.ndarray,
    shown: np.ndarray,
    known: np.ndarray,
    first: np.ndarray,
    passes: int,
) -> tuple[float, np.ndarray]:
    """Baum-Welch, beginning with the M step. Returns the last log-likelihood and the last posterior."""
    steps, size = pairs.shape[:2]
    values = max(shown.max() + 1, 1)
    # The likelihoods have a row for each context and value shown, one that says nothing, and one for each known value.
    nothing = (senses.max() + 1) * values
    fixed = np.vstack([np.ones(size), np.eye(size)])
    rows = np.column_stack([np.where(shown < 0, nothing, senses * values + shown), nothing + 1 + known.astype(int)])
    rows = rows[:, : 1 + (known.max() >= 0)].astype(np.int32)
    inputs = moves.astype(np.int32)
    started = pairs[first].sum((0, 2))
    moved = _totals(moves, moves.max() + 1, pairs.reshape(steps, -1))
    seen = _totals(rows[:, 0], nothing, np.einsum("tij->tj", pairs))
    for remaining in reversed(range(passes)):
        moving = _estimated(moved.reshape(-1, size, size), axis=2)
        showing = _estimated(seen[:nothing].reshape(-1, values, size), axis=1)
        if not remaining:
            # With a matrix of its own, a step's expected transitions are its posterior.
            moving, inputs = moving.take(moves, 0), np.arange(steps, dtype=np.int32)
        likelihoods = np.concatenate([showing.reshape(-1, size), fixed])
        hmm = HMM(_estimated(started, axis=0), dense(moving), likelihoods, inputs, rows, first)
        log_likelihood, _, (started, moved, seen) = forward_backward.smoothed(hmm)
    return log_likelihood, moved.reshape(pairs.shape)


@kernel(nogil=True)
def _draw(pairs: np.ndarray, first: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    before, after = np.empty(len(pairs), np.int64), np.empty(len(pairs), np.int64)
    for t in range(len(pairs)):
        before[t] = pick(pairs[t].sum(1), SCALED, uniforms[t, 0]) if first[t] else after[t - 1]
        after[t] = pick(pairs[t, before[t]], SCALED, uniforms[t, 1])
    return before, after
