"""The first look at a log: the network over its columns, and the groups of columns that leave something to explain."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inference.queries import sample_states
from ..model import History, Model
from ..model.expressions import Const, Ref, references
from ..synthesis.rounding import rounded_weights
from .local_search.edits import with_noise
from .programs import FEWEST_EPISODES
from .scoring import Candidate, GiveUp, Job, cheapest
from .structure.counter_search import shared_counters
from .structure.network import SUGGESTIVE, clock, indicators, seen_columns, seen_network
from .structure.residuals import LONGEST_LAG, Residuals
from .structure.sketches import Column, Guess, action_columns, guess_from, state_columns
from .views import View, spliced

# A log of up to this many observations is searched whole. So large may a group of a wider log's columns grow.
LARGEST_GROUP = 5
# With fewer observations than this, a hidden cause could pass for noise in all of them, so the search always goes on.
FEWEST_TO_TRUST = 4
# Two columns are not grouped for a weaker correlation than this, however significant; nor for one below this share of
# the strongest that either has, since two small searches are far quicker than one of both.
_WEAKEST_LINK, _FAIR_LINK = 0.05, 0.5
_LONGEST_CLOCK = 32
# A counter is kept outside the groups if this many rules read it, and it takes this share off the cost. One that saves
# less is mostly a rough stand-in for noisy states, and misleads their search.
_SHARED_BY, _COUNTERS_GAIN = 3, 0.15
# A group is given all actions if they have no more joint values than this, and otherwise those that it goes with.
_FEW_ACTIONS = 16
# It is also given up to this many other columns whose past goes with it.
_MOST_FORERUNNERS = 2
# A column looks like noise if its rule leaves this share of its bits unexplained.
_LIKE_NOISE = 0.95


@dataclass(frozen=True)
class Grouping:
    """`network` may read the `known` states. Each of the `views` needs a search of its own."""

    history: History
    network: Candidate
    known: Sequence[Guess]
    views: list[View]

    def program(self, found: Sequence[Model]) -> Model:
        """That of the whole log: the network, with the programs `found` for the views in place of their rules."""
        return spliced(self.history, zip(self.views, found, strict=True), self.known, self.network.program.rules)


def best_network(job: Job) -> Candidate:
    """Episodes may have a first step unlike the others, or an age that matters."""
    history = job.history
    longest = int(np.diff([*history.starts, len(history)]).max())
    tops = {2, longest} if longest <= _LONGEST_CLOCK and len(history.observations) <= LARGEST_GROUP else {2}
    clocks = [
        [clock(history, top)] for top in sorted(tops) if len(history.starts) >= FEWEST_EPISODES and top <= longest
    ]
    return cheapest(_scored(job, seen_network(history, known, job.budget)) for known in [[], *clocks])


def _scored(job: Job, network: Model) -> Candidate:
    """Its rules are fitted to complete steps, and may not be able to bridge a gap. Then they all get faint noise."""
    found = job.score_anyway(network)
    if found.cost < math.inf:
        return found
    chance = float(rounded_weights(np.array([len(job.history), 1.0]))[1])
    noisy = {o.name: with_noise(o, network.rules[o.name], chance) for o in network.observations}
    return job.score_anyway(replace(network, rules={**network.rules, **noisy}))


def grouped(job: Job, network: Candidate) -> Grouping:
    """What the best network of the whole log leaves to search for."""
    history = job.history
    names = [observation.name for observation in history.observations]
    whole = Grouping(history, network, (), [View(history, tuple(names), action_columns(history))])
    if len(names) < FEWEST_TO_TRUST:
        return whole
    residuals = Residuals(history, network.program)
    doubtful = residuals.doubtful()
    if len(names) <= LARGEST_GROUP:
        return whole if doubtful.any() else replace(whole, views=[])
    if doubtful.sum() > LARGEST_GROUP and history.actions and (shared := _with_shared_counters(job, doubtful, network)):
        network, residuals = shared, Residuals(history, shared.program)
        doubtful = residuals.doubtful()
    known = _known_states(history, network.program)
    groups = _groups(history, network.program, residuals, doubtful)
    views = [_view(history, network.program, known, residuals, group) for group in groups]
    return Grouping(history, network, known, views)


def _with_shared_counters(job: Job, doubtful: np.ndarray, plain: Candidate) -> Candidate | None:
    """The network with the counters that many columns depend on, as the cells of a map do on one position."""
    history = job.history
    columns = tuple(o for o, is_doubtful in zip(history.observations, doubtful, strict=True) if is_doubtful)
    with contextlib.suppress(GiveUp):
        found = shared_counters(job.on(replace(history, observations=columns)))
        if not found:
            return None
        counters = [replace(guess, init=Const(guess.variable.values[guess.before[0]])) for guess in found]
        program = seen_network(history, counters, job.budget)
        read = [ref.name for observation in columns for ref in references(program.rules[observation.name])]
        is_shared = any(read.count(name) >= _SHARED_BY for name in program.state_names)
        if is_shared and (scored := _scored(job, program)).cost < (1 - _COUNTERS_GAIN) * plain.cost:
            return scored
    return None


def _known_states(history: History, network: Model) -> list[Guess]:
    path = sample_states(network, history, seed=0)[0]
    return [replace(guess_from(path, s), rule=network.rules[s.name], init=network.init[s.name]) for s in network.states]


def _groups(history: History, network: Model, residuals: Residuals, doubtful: np.ndarray) -> list[list[int]]:
    """The doubtful columns, joined by their strongest links first: a rule that reads another, or shared residuals."""
    names = [observation.name for observation in history.observations]
    strengths = residuals.links()
    for place, name in enumerate(names):
        strengths[place, [names.index(r.name) for r in references(network.rules[name]) if r.name in names]] += (
            _WEAKEST_LINK
        )
    strengths = np.maximum(strengths, strengths.T) * (1 - np.eye(len(names)))
    strengths *= strengths >= _FAIR_LINK * np.maximum.outer(strengths.max(1), strengths.max(1))
    groups = {place: [place] for place in doubtful.nonzero()[0].tolist()}
    for link in np.argsort(-strengths, axis=None, kind="stable")[: np.count_nonzero(strengths >= _WEAKEST_LINK)]:
        one, other = (groups.get(place) for place in divmod(int(link), len(names)))
        if one and other and one is not other and len(one + other) <= LARGEST_GROUP:
            groups.update(dict.fromkeys(one + other, sorted(one + other)))
    return [group for place, group in groups.items() if place == group[0]]


def _view(history: History, network: Model, known: Sequence[Guess], residuals: Residuals, group: list[int]) -> View:
    names = tuple(history.observations[place].name for place in group)
    read = {ref for name in names for ref in references(network.rules[name])}
    actions = action_columns(history)
    if math.prod(action.size for action in history.actions) > _FEW_ACTIONS:
        rows, owners = indicators(actions, len(history))
        strengths = residuals.against(rows, range(LONGEST_LAG))[group].max(0)
        related = {actions[owner].input.ref.name for owner in owners[strengths > SUGGESTIVE]}
        related |= {ref.name for ref in read}
        # A column that looks like noise may be a parity, which goes with none of its parts.
        if min(residuals.shares[place] for place in group) < _LIKE_NOISE:
            actions = [column for column in actions if column.input.ref.name in related]
    others = [o.name for o in history.observations if o.name not in names and o.name not in history.incomplete]
    leads = dict(zip((o.name for o in history.observations), residuals.forerunners[group].max(0), strict=True))
    read |= {Ref(name, 1) for name in sorted(others, key=lambda n: -leads[n])[:_MOST_FORERUNNERS] if leads[name]}
    given: list[Column] = [*state_columns(known, 0), *seen_columns(history, 1, others)]
    return View(history, names, actions + [column for column in given if column.input.ref in read])
