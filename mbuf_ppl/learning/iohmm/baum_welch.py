"""An input-output hidden Markov model (Bengio and Frasconi, 1995), fitted by Baum-Welch. It guides the search.

The inputs are actions, and each joint value of them has its own tables. The passes are in single precision and skip
states of negligible belief, so their likelihoods are approximate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...inference.hmm import forward_backward
from ...inference.hmm.model import HMM
from ...inference.hmm.transitions import dense
from ...model import History, Variable
from .. import work
from ..coding.paths import distinct_rows
from ..scoring import Job

# The passes skip a state whose belief is lower, and no probability is lower than the floor.
_NEGLIGIBLE, _FLOOR = 1e-5, 1e-7
# The counts that are spread over each row of an HMM that is made from a path.
_SOFTENING = 1.0
# An entry with a larger expected count is in use.
IN_USE = 0.5
# Counts added to each entry: where rare events may have been missed, as in a batch, and in whole passes.
SMOOTHING, _PASS_SMOOTHING = 0.02, 1e-3
# These keep a sum of no counts from being exactly zero.
_NO_MOVES, _NO_SENSES, TINY = 1e-12, 1e-9, 1e-300
# Stepwise EM takes this many steps at a time. A pass over a short log still gets the updates of the second number.
BATCH, _UPDATES_A_PASS = 1000, 6
# It keeps this much of its old counts, and more for the last share of its updates, so as to settle.
_EARLY_MEMORY, _LATE_MEMORY, _LATE_SHARE = 0.5, 0.8, 0.2
# A ring's start stays or moves one on. A move back, and one that skips a state, each weigh one of these.
_FAINT_MOVES = (0.01, 0.01, 0.4)
# Its weights vary by factors in this range, and its sensors follow a wave that stays this far above zero.
_RING_SPREAD, _WAVE_FLOOR = (0.8, 1.2), 0.2
# The start's moves weigh as this many steps, so that the first batches do not wash the ring out.
_RING_WEIGHT = 100


class Steps(NamedTuple):
    """At step t the transition matrix is `moves[t]`, and observation j selects the emission row `senses[t, j]`."""

    moves: np.ndarray
    senses: np.ndarray
    first: np.ndarray

    def part(self, start: int, stop: int) -> "Steps":
        return Steps(self.moves[start:stop], self.senses[start:stop], self.first[start:stop])


@dataclass(frozen=True)
class Wiring:
    """Which actions an HMM's transitions may read, and which each modelled observation may."""

    movers: tuple[str, ...]
    contexts: dict[str, tuple[str, ...]]

    def groups(self, history: History) -> np.ndarray:
        """For each emission row, the number of its observation and context. The last row is for a missing value."""
        shapes = [(joint_size(history, names), history.variables[o].size) for o, names in self.contexts.items()]
        sizes = [size for contexts, size in shapes for _ in range(contexts)]
        return np.arange(len(sizes) + 1).repeat([*sizes, 1])

    def steps(self, history: History) -> Steps:
        senses, offset = np.empty((len(history), len(self.contexts)), np.int32), 0
        missing = len(self.groups(history)) - 1
        for j, (name, context) in enumerate(self.contexts.items()):
            column, size = history.columns[name], history.variables[name].size
            senses[:, j] = np.where(column < 0, missing, offset + joint_column(history, context) * size + column)
            offset += joint_size(history, context) * size
        return Steps(joint_column(history, self.movers), senses, history.first_steps)


def joint_size(history: History, names: Sequence[str]) -> int:
    return math.prod(history.variables[name].size for name in names)


def joint_numbers(history: History, variables: Sequence[Variable]) -> np.ndarray:
    """Each step's number among the joint values of some columns that occur, however many could."""
    return distinct_rows(np.array([history.columns[v.name] for v in variables], np.int32).reshape(-1, len(history)))[1]


def joint_column(history: History, names: Sequence[str]) -> np.ndarray:
    numbers = np.zeros(len(history), np.int32)
    for name in names:
        numbers = numbers * np.int32(history.variables[name].size) + history.columns[name]
    return numbers


@dataclass(frozen=True, eq=False)
class IOHMM:
    """Weights, which are expected counts once fitted: `moves` [input, from, to], `senses` [row, state], `starts`."""

    groups: np.ndarray
    moves: np.ndarray
    senses: np.ndarray
    starts: np.ndarray

    @property
    def size(self) -> int:
        return len(self.starts)

    def group_totals(self, senses: np.ndarray) -> np.ndarray:
        return np.add.reduceat(senses, np.flatnonzero(np.diff(self.groups, prepend=-1)), axis=0)

    def probabilities(self, smoothing: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        moves, senses, starts = (
            self.moves + (smoothing / self.size + _NO_MOVES),
            self.senses + (smoothing + _NO_SENSES),
            self.starts,
        )
        tables = moves / moves.sum(2, keepdims=True), senses / self.group_totals(senses)[self.groups]
        start = (starts + 1 / self.size) / (starts.sum() + 1)
        return *(np.maximum(table, _FLOOR).astype(np.float32) for table in tables), start.astype(np.float32)  # type: ignore[return-value]

    def hmm(self, steps: Steps, smoothing: float = 0.0) -> HMM:
        moves, senses, start = self.probabilities(smoothing)
        return HMM(start, dense(moves), senses, *steps, negligible=_NEGLIGIBLE)

    def expected_counts(self, steps: Steps, smoothing: float = 0.0) -> tuple["IOHMM", float]:
        """One E step: the expected counts, and the log-likelihood."""
        log_likelihood, _, counts = forward_backward.smoothed(self.hmm(steps, smoothing))
        starts, moves, senses = (table.astype(float) for table in counts)
        return IOHMM(self.groups, moves.reshape(self.moves.shape), senses, starts), log_likelihood

    def log_likelihood(self, steps: Steps, smoothing: float = 0.0) -> float:
        return forward_backward.log_likelihood(self.hmm(steps, smoothing))

    def sample(self, steps: Steps, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A path from the posterior: the state before and after each step."""
        before, after = forward_backward.sample_path(self.hmm(steps), rng).T.copy()
        return before, after

    def blended(self, other: "IOHMM", keep: float, add: float) -> "IOHMM":
        tables = {
            name: keep * getattr(self, name) + add * getattr(other, name) for name in ("moves", "senses", "starts")
        }
        return replace(self, **tables)


def random_hmm(wiring: Wiring, history: History, size: int, rng: np.random.Generator, sharpness: float = 1.0) -> IOHMM:
    groups = wiring.groups(history)
    moves = rng.exponential(size=(joint_size(history, wiring.movers), size, size)) ** (2 * sharpness)
    return IOHMM(groups, moves / moves.sum(2, keepdims=True), rng.exponential(size=(len(groups), size)), np.zeros(size))


def ring_hmm(wiring: Wiring, history: History, size: int, rng: np.random.Generator) -> IOHMM:
    """States on a ring, each input moving only a short way round. Such a start can learn to count to long durations."""
    groups, inputs = wiring.groups(history), joint_size(history, wiring.movers)
    back, skip = rng.choice(_FAINT_MOVES, 2)
    weights = {-1: back, 0: 1, 1: 1, 2: skip}
    reach = rng.uniform(*_RING_SPREAD, (inputs, len(weights))) * list(weights.values())
    rolls = np.array([np.roll(np.eye(size), shift, 1) for shift in weights])
    moves = np.tensordot(reach, rolls, 1) * rng.uniform(*_RING_SPREAD, (inputs, size, size))
    phases = 2 * np.pi * (np.arange(size) / size + rng.random((len(groups), 1)))
    return IOHMM(groups, _RING_WEIGHT * moves, 1 + _WAVE_FLOOR + np.cos(phases), np.zeros(size))


def hmm_of_path(history: History, wiring: Wiring, before: np.ndarray, after: np.ndarray) -> IOHMM:
    """The counts of a path, softened so that EM can leave it."""
    steps, groups, size = wiring.steps(history), wiring.groups(history), int(max(before.max(), after.max())) + 1
    moves = np.full((joint_size(history, wiring.movers), size, size), _SOFTENING / size)
    senses = np.full((len(groups), size), _SOFTENING / len(groups))
    np.add.at(moves, (steps.moves, before, after), 1)
    np.add.at(senses, (steps.senses, after[:, None]), 1)
    return IOHMM(groups, moves, senses, np.bincount(before[history.starts], minlength=size) * 1.0)


def memory(progress: float) -> float:
    """The share of its old counts that stepwise EM keeps, when this share of its updates is done."""
    return _EARLY_MEMORY if progress < 1 - _LATE_SHARE else _LATE_MEMORY


def trained(job: Job, iohmm: IOHMM, steps: Steps, passes: float) -> IOHMM:
    """Stepwise EM (Liang and Klein, 2009), which leaves a random start far sooner than whole passes do."""
    total = len(steps.moves)
    batch = min(BATCH, total)
    updates = max(int(passes * max(total / batch, _UPDATES_A_PASS)), 1)
    for update in range(updates):
        job.spend(work.forward_backward(batch, iohmm.size))
        start = int(job.rng.integers(total - batch + 1))
        counts = iohmm.expected_counts(steps.part(start, start + batch), SMOOTHING)[0]
        iohmm = iohmm.blended(counts, memory(update / updates), 1)
    return iohmm


def converged(job: Job, iohmm: IOHMM, steps: Steps, most: int, gain: float = 2.0) -> tuple[IOHMM, float]:
    """Whole passes, until one gains less than `gain` nats."""
    before = -math.inf
    for _ in range(most):
        job.spend(work.forward_backward(len(steps.moves), iohmm.size))
        iohmm, after = iohmm.expected_counts(steps, _PASS_SMOOTHING)
        if after < before + gain:
            break
        before = after
    return iohmm, after
