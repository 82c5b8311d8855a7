"""The first look at a log: the network over its columns, and the groups of columns that leave something to explain."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inference.queries import most_probable_states
from ..model import History, Model
from ..model.expressions import Const, references
from .columns.network import clock, indicators, seen_columns, seen_network
from .columns.sketches import Column, Guess, action_columns, guess_from, state_columns
from .columns.tracking import sensors_counters
from .programs import FEWEST_EPISODES
from .scoring import Candidate, GiveUp, Job, cheapest
from .views import View

# A log of up to this many observations is searched whole. So large may a group of a wider log's columns grow.
LARGEST_GROUP = 5
# With fewer observations than this, a hidden cause could pass for noise in all of them, so the search always goes on.
FEWEST_TO_TRUST = 4
# Chance gives this many standard deviations once in 10^10 tests, and an effect so large saves 30 bits.
_DEVIATIONS = 6.5
# The lags at which a column's own past and the actions are tested, and those for the other columns, which are many.
_LONGEST_LAG, _OLDER_LAGS = 8, (2, 3)
# Slow drifts are sought in the means of this many steps.
_WINDOWS = (16, 128)
# A column is doubtful anyway if its rule leaves this share of its bits unexplained, as a parity would.
_DOUBTFUL_SHARE = 0.6
# Two columns are not grouped for a weaker correlation than this, however significant.
_WEAKEST_LINK = 0.05
_LONGEST_CLOCK = 32
# A counter is kept outside the groups if this many rules read it.
_SHARED_BY = 3
# A group is given all actions if they have no more joint values than this, and otherwise those that it goes with.
_FEW_ACTIONS = 16
_ACTION_DEVIATIONS = 4.5


@dataclass(frozen=True)
class Survey:
    """`network` may read the `known` states. Each of the `views` needs a search of its own."""

    network: Candidate
    known: Sequence[Guess]
    views: list[View]


def best_network(job: Job) -> Candidate:
    """Episodes may have a first step unlike the others, or an age that matters."""
    history = job.history
    longest = int(np.diff([*history.starts, len(history)]).max())
    tops = {2, longest} if longest <= _LONGEST_CLOCK and len(history.observations) <= LARGEST_GROUP else {2}
    clocks = [
        [clock(history, top)] for top in sorted(tops) if len(history.starts) >= FEWEST_EPISODES and top <= longest
    ]
    return cheapest(job.score_anyway(seen_network(history, known, job.deadline)) for known in [[], *clocks])


class _Leftovers:
    """What a network's rules fail to predict: each step's error, and how much more it surprised than usual."""

    def __init__(self, history: History, network: Model) -> None:
        self.history, steps = history, len(history)
        path = most_probable_states(network, history)
        errors, surprises, self.shares = [], [], []
        for observation in history.observations:
            factor, column = network.factors[observation.name], history.columns[observation.name]
            parents = zip(factor.parents, factor.strides, strict=True)
            rows = sum(
                (np.maximum(path.column(p), 0) * np.int64(stride) for p, stride in parents), np.zeros(steps, int)
            )
            bits = -np.log2(np.where(factor.dense > 0, factor.dense, 1))
            commonest = np.bincount(column[column >= 0], minlength=1).argmax()
            errors.append(((column == commonest) - factor.dense[rows, commonest]) * (column >= 0))
            surprises.append((bits[rows, column] - (factor.dense * bits).sum(1)[rows]) * (column >= 0))
            self.shares.append(bits[rows, column].mean() / (math.log2(observation.size) or 1))
        self.kinds = [np.array(errors, np.float32), np.array(surprises, np.float32)]

    def _earlier(self, rows: np.ndarray, lag: int) -> np.ndarray:
        return np.roll(rows - rows.mean(1, keepdims=True), lag, 1)

    def against(self, features: np.ndarray, lags: Sequence[int]) -> np.ndarray:
        """By how many deviations each observation's leftovers go with each row of features, at the best lag."""
        found = np.zeros((len(self.shares), len(features)))
        for lag in lags:
            earlier = self._earlier(features, lag)
            for rows in self.kinds:
                found = np.maximum(found, _deviations(rows @ earlier.T, rows**2 @ (earlier**2).T))
        return found

    def against_own_past(self) -> np.ndarray:
        found = np.zeros(len(self.shares))
        for rows in self.kinds:
            totals = rows.cumsum(1)
            means = [
                self._earlier(totals - np.roll(totals, window, 1) * (np.arange(rows.shape[1]) >= window), 1)
                for window in _WINDOWS
            ]
            for earlier in [*means, *(self._earlier(rows, lag) for lag in range(1, _LONGEST_LAG + 1))]:
                products = rows * earlier
                found = np.maximum(found, _deviations(products.sum(1), (products**2).sum(1)))
        return found

    def links(self) -> np.ndarray:
        """The correlation between each two observations' leftovers, where it is beyond chance."""
        strengths = np.maximum(*(self.against(rows, (0, 1, 2)) for rows in self.kinds)) * (1 - np.eye(len(self.shares)))
        return np.where(strengths > _DEVIATIONS, strengths / math.sqrt(len(self.history)), 0)

    def doubtful(self) -> np.ndarray:
        history, steps = self.history, len(self.history)
        seen = indicators(seen_columns(history, 0, [o.name for o in history.observations]), steps)[0]
        acted = indicators(action_columns(history), steps)[0]
        older = np.hstack([self.against(seen, _OLDER_LAGS), self.against(acted, range(_LONGEST_LAG))]).max(1, initial=0)
        return (np.maximum(older, self.against_own_past()) > _DEVIATIONS) | (np.array(self.shares) > _DOUBTFUL_SHARE)


def _deviations(sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return abs(sums) / np.sqrt(squares + np.finfo(np.float32).eps)


def surveyed(job: Job) -> Survey:
    history, network = job.history, best_network(job)
    names = [observation.name for observation in history.observations]
    whole = Survey(network, (), [View(history, tuple(names), action_columns(history))])
    if len(names) < FEWEST_TO_TRUST:
        return whole
    leftovers = _Leftovers(history, network.program)
    doubtful = leftovers.doubtful()
    if len(names) <= LARGEST_GROUP:
        return whole if doubtful.any() else replace(whole, views=[])
    if doubtful.sum() > LARGEST_GROUP and history.actions and (shared := _with_shared_counters(job, doubtful, network)):
        network, leftovers = shared, _Leftovers(history, shared.program)
        doubtful = leftovers.doubtful()
    known = _known_states(history, network.program)
    groups = _groups(history, network.program, leftovers, doubtful)
    return Survey(network, known, [_view(history, network.program, known, leftovers, group) for group in groups])


def _with_shared_counters(job: Job, doubtful: np.ndarray, plain: Candidate) -> Candidate | None:
    """The network with the counters that many columns depend on, as 13 tomatoes do on one bucket."""
    history = job.history
    columns = tuple(o for o, is_doubtful in zip(history.observations, doubtful, strict=True) if is_doubtful)
    with contextlib.suppress(GiveUp):
        found = sensors_counters(job.on(replace(history, observations=columns)))
        counters = [replace(guess, init=Const(guess.variable.values[guess.before[0]])) for guess in found]
        program = seen_network(history, counters, job.deadline)
        read = [ref.name for observation in columns for ref in references(program.rules[observation.name])]
        if any(read.count(name) >= _SHARED_BY for name in program.state_names):
            return cheapest([plain, job.score_anyway(program)])
    return None


def _known_states(history: History, network: Model) -> list[Guess]:
    path = most_probable_states(network, history)
    return [replace(guess_from(path, s), rule=network.rules[s.name], init=network.init[s.name]) for s in network.states]


def _groups(history: History, network: Model, leftovers: _Leftovers, doubtful: np.ndarray) -> list[list[int]]:
    """The doubtful columns, joined by their strongest links first: a rule that reads another, or shared leftovers."""
    names = [observation.name for observation in history.observations]
    strengths = leftovers.links()
    for place, name in enumerate(names):
        strengths[place, [names.index(r.name) for r in references(network.rules[name]) if r.name in names]] += (
            _WEAKEST_LINK
        )
    groups = {place: [place] for place in doubtful.nonzero()[0].tolist()}
    for link in np.argsort(-strengths, axis=None, kind="stable")[: np.count_nonzero(strengths >= _WEAKEST_LINK)]:
        one, other = (groups.get(place) for place in divmod(int(link), len(names)))
        if one and other and one is not other and len(one + other) <= LARGEST_GROUP:
            groups.update(dict.fromkeys(one + other, sorted(one + other)))
    return [group for place, group in groups.items() if place == group[0]]


def _view(history: History, network: Model, known: Sequence[Guess], leftovers: _Leftovers, group: list[int]) -> View:
    names = tuple(history.observations[place].name for place in group)
    read = {ref for name in names for ref in references(network.rules[name])}
    actions = action_columns(history)
    if math.prod(action.size for action in history.actions) > _FEW_ACTIONS:
        rows, owners = indicators(actions, len(history))
        strengths = leftovers.against(rows, range(_LONGEST_LAG))[group].max(0)
        related = {actions[owner].input.ref.name for owner in owners[strengths > _ACTION_DEVIATIONS]}
        actions = [column for column in actions if column.input.ref.name in related | {ref.name for ref in read}]
    others = [o.name for o in history.observations if o.name not in names and o.name not in history.incomplete]
    given: list[Column] = [*state_columns(known, 0), *seen_columns(history, 1, others)]
    return View(history, names, actions + [column for column in given if column.input.ref in read])
