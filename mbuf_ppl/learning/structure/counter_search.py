"""Finding the counters that help to predict some columns, one at a time.

A counter is judged by the bits that it saves a prequential code of the columns. That takes microseconds, so thousands
are tried, and it needs no rule for how the columns depend on it.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...kernels import kernel
from ...model import History
from ...model.expressions import Binary, references
from .. import work
from ..coding.paths import distinct_rows
from ..programs import hidden
from ..scoring import ENOUGH_STEPS, ROUNDING, Job
from .counters import Conditions, Counter, count, long_counters, neighbours, switches, tests_of
from .sketches import Guess, action_columns, state_columns

# So many counters are sought for the sensors at first, and half as many in any further search.
_MOST_COUNTERS = 6
# All candidates are tried on this many steps, and only the best few are then improved on more.
_SCREENING_STEPS = 3000
_FINALISTS = 4
# These keep one round of candidates to some tens of thousands in a log with many actions.
_MOST_MOVES, _MOST_TESTS, _MOST_UNDOINGS = 16, 36, 8
_MOST_TARGETS = 6
# A column is explained if it takes no more than this many bits a step.
_EXPLAINED = 0.02
# A counter that many columns share saves at least this share of their bits, even without the others.
_PROMISING = 0.08
_MOST_CELLS = 2**22
# The adaptive code's prior count for each value. It is small because most contexts leave no doubt.
_PRIOR = 0.2
# A counter has stayed, risen or fallen.
_WAYS = 3
_SIZE = Counter._fields.index("size")


class Target(NamedTuple):
    """A column to predict (-1 where it is missing), and the columns that may help besides the counters."""

    values: np.ndarray
    size: int
    hints: Sequence[np.ndarray]


def _sensor_targets(history: History, remembering: bool) -> list[Target]:
    """Each observation, helped by the actions and, if `remembering`, by its own last value."""
    actions = [history.columns[action.name] for action in history.actions]
    return [
        Target(history.columns[o.name], o.size, [history.lagged(o.name, 1)] * remembering + actions)
        for o in history.observations[:_MOST_TARGETS]
    ]


def _code_length(target: Target, columns: Sequence[np.ndarray]) -> tuple[float, np.ndarray]:
    """The bits of the target given some columns, and the number of each step's context."""
    contexts = distinct_rows(np.array(columns, np.int32).reshape(len(columns), len(target.values)))[1]
    counts = np.zeros((contexts.max() + 1) * (target.size + 1), np.int32)
    steps = np.flatnonzero(target.values >= 0)
    cells = contexts[steps] * (target.size + 1)
    logs = _logarithms(len(steps), target.size)
    return _adaptive_bits(cells, target.values[steps].astype(np.int64), counts, logs), contexts


def _logarithms(steps: int, size: int) -> np.ndarray:
    """log2 of each count with the prior of one value, and with that of all."""
    return np.log2(np.arange(steps + 1) + np.array([[_PRIOR], [_PRIOR * size]]))


def _best_context(target: Target, guesses: Sequence[Guess]) -> tuple[float, np.ndarray]:
    """Start from all the hints and states, and drop whichever costs more than it saves."""
    columns = [*target.hints, *(column for guess in guesses for column in (guess.after, guess.before))]
    best = _code_length(target, columns)
    while columns:
        trials = [_code_length(target, columns[:i] + columns[i + 1 :]) for i in range(len(columns))]
        dropped = min(range(len(trials)), key=lambda i: trials[i][0])
        if trials[dropped][0] > best[0]:
            break
        best = trials[dropped]
        del columns[dropped]
    return best


@dataclass
class _Round:
    """The search for one more counter, beside the states that are `known`."""

    job: Job
    history: History
    targets: Sequence[Target]
    known: Sequence[Guess]
    conditions: Conditions = field(init=False)

    def __post_init__(self) -> None:
        self.conditions = Conditions(len(self.history))
        acted = [test for column in action_columns(self.history) for test in tests_of(column)]
        stated = [test for column in state_columns(self.known, 0, "other state") for test in tests_of(column)]
        # A test for inequality is seldom the one that matters, and local search can still reach it.
        plain = [t for t in acted + stated if not (isinstance(t.expr, Binary) and t.expr.op == "!=")]
        self._moves = self.conditions.numbers(acted)[:_MOST_MOVES]
        self._plain = self.conditions.numbers(plain)[:_MOST_TESTS]
        self._simple = self.conditions.numbers(acted + stated)[: 2 * _MOST_TESTS]
        self._contexts = [_best_context(target, self.known)[1] for target in self.targets]

    def _savings(self, counters: Sequence[Counter], steps: int) -> np.ndarray:
        """The bits that each counter saves on the first `steps` steps, less their share of its length."""
        steps = min(steps, len(self.history))
        self.job.budget.spend(work.VISIT * steps * len(counters) * len(self.targets))
        truths = np.array([condition.truth[:steps] for condition in self.conditions.listed])
        table, saved = np.array(counters, np.int64), np.zeros(len(counters))
        for target, contexts in zip(self.targets, self._contexts, strict=True):
            at = np.flatnonzero(target.values[:steps] >= 0)
            if (contexts.max() + 1) * _WAYS * table[:, _SIZE].max() * (target.size + 1) <= _MOST_CELLS and len(at):
                problem = at, contexts[at], target.values[at].astype(np.int64), _logarithms(len(at), target.size)
                saved += _saved_bits(truths, table, self.history.first_steps[:steps], *problem, target.size)
        return saved - np.array([self.conditions.length(c) for c in counters]) * steps / len(self.history)

    def _steps(self, wanted: int) -> int:
        """Targets that are mostly missing, as labels are, need the whole history."""
        is_sparse = all((target.values >= 0).sum() < _SCREENING_STEPS for target in self.targets)
        return len(self.history) if is_sparse else wanted

    def _candidates(self) -> list[Counter]:
        pairs = itertools.starmap(self.conditions.both, itertools.combinations(self._plain, 2))
        events = [number for number in dict.fromkeys([*self._simple, *pairs]) if number > 1]
        return [*long_counters(self._moves), *switches(events, self._plain[:_MOST_UNDOINGS])]

    def _climbed(self, counter: Counter) -> tuple[float, Counter]:
        while True:
            options = [counter, *neighbours(counter, self.conditions, self._simple)]
            savings = self._savings(options, self._steps(ENOUGH_STEPS))
            if savings.max() <= savings[0] + ROUNDING:
                return float(savings[0]), counter
            counter = options[int(savings.argmax())]

    def best(self, name: str) -> Guess | None:
        """The counter that saves most, if any saves more than its length."""
        candidates = self._candidates()
        savings = self._savings(candidates, self._steps(_SCREENING_STEPS))
        saved, counter = max(self._climbed(candidates[i]) for i in np.argsort(-savings)[:_FINALISTS])
        return self.conditions.guess(counter, name, self.history) if saved > 0 else None


def _total_bits(targets: Iterable[Target], guesses: Sequence[Guess]) -> float:
    return sum(_best_context(target, guesses)[0] for target in targets)


def _unread(guesses: Sequence[Guess]) -> list[Guess]:
    """Those that no other one's rule reads."""
    read = {ref.name for g in guesses if g.rule for ref in references(g.rule) if ref.name != g.variable.name}
    return [guess for guess in guesses if guess.variable.name not in read]


def tracked(job: Job, targets: Sequence[Target], known: Sequence[Guess], most: int, prefix: str) -> list[Guess]:
    """Up to `most` counters for `targets`. Each may read the actions, the `known` states and those before it."""
    found: list[Guess] = []
    for number in range(2 * most):
        job.spend()
        added = _Round(job, job.history, targets, [*known, *found]).best(f"{prefix}{hidden(number).name}")
        if added is None:
            break
        found.append(added)
        # An early counter is often a rough stand-in for a later one.
        for stale in _unread(found)[:-1]:
            others = [guess for guess in found if guess is not stale]
            if _total_bits(targets, [*known, *others]) <= _total_bits(targets, [*known, *found]) + 1:
                found = others
        if len(found) == most:
            break
    return found


def shared_counters(job: Job) -> list[Guess]:
    """The few counters that do most for the observations, each helped by its own last value.

    There are none unless the first, sought on a few steps, saves a good share of their bits.
    """
    beginning = job.history[:_SCREENING_STEPS]
    targets = _sensor_targets(beginning, True)
    first = _Round(job, beginning, targets, []).best("first")
    if first is None or _total_bits(targets, [first]) > (1 - _PROMISING) * _total_bits(targets, []):
        return []
    return tracked(job, _sensor_targets(job.history, True), [], _MOST_COUNTERS // 2, "counter")


def sensors_counters(job: Job) -> list[Guess]:
    """The counters behind the observations.

    First each sensor's last value stands in for whatever noisy state it shows. That also hides a counter which the
    sensor always shows, so more are then sought without it, and are kept if they make it needless. If there is no
    end to the counters, none is returned: they only stand in for states of another kind.
    """
    helped, alone = (_sensor_targets(job.history, remembering) for remembering in (True, False))
    found = tracked(job, helped, [], _MOST_COUNTERS, "counter")
    is_unexplained = _total_bits(helped, found) > _EXPLAINED * len(helped) * len(job.history)
    if len(found) == _MOST_COUNTERS and is_unexplained:
        return []
    more = tracked(job, alone, found, _MOST_COUNTERS // 2, "later counter")
    return found + more if _total_bits(alone, found + more) < _total_bits(helped, found) else found


@kernel(nogil=True)
def _adaptive_bits(cells: np.ndarray, values: np.ndarray, counts: np.ndarray, logs: np.ndarray) -> float:
    """A context's total is `counts[cell]`, and its count of each value follows that. `counts` is left all zero."""
    bits = 0.0
    for i in range(len(cells)):
        total, own = np.uint64(cells[i]), np.uint64(cells[i] + 1 + values[i])
        bits += logs[1, np.uint64(counts[total])] - logs[0, np.uint64(counts[own])]
        counts[total] += 1
        counts[own] += 1
    for i in range(len(cells)):
        counts[np.uint64(cells[i])] = 0
        counts[np.uint64(cells[i] + 1 + values[i])] = 0
    return bits


@kernel(nogil=True)
def _saved_bits(
    truths: np.ndarray,
    counters: np.ndarray,
    first: np.ndarray,
    steps: np.ndarray,
    contexts: np.ndarray,
    values: np.ndarray,
    logs: np.ndarray,
    size: int,
) -> np.ndarray:
    """What each counter saves on one target: by its value alone, or with the way that it has just moved."""
    width = _WAYS * counters[:, _SIZE].max()
    counts = np.zeros((contexts.max() + 1) * width * (size + 1), np.int32)
    before, after = np.empty(len(first), np.int32), np.empty(len(first), np.int32)
    cells, saved = contexts * width * (size + 1), np.zeros(len(counters))
    without = _adaptive_bits(cells, values, counts, logs)
    for c in range(len(counters)):
        count(truths, counters[c], first, before, after)
        for moves in range(2):
            for i in range(len(steps)):
                now, last = after[np.uint64(steps[i])], before[np.uint64(steps[i])]
                moved = moves * (np.int64(now > last) + 2 * np.int64(now < last))
                cells[i] = (contexts[i] * width + _WAYS * now + moved) * (size + 1)
            saved[c] = max(saved[c], without - _adaptive_bits(cells, values, counts, logs))
    return saved
