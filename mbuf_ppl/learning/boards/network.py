"""A rule for each perceived column in turn, or for the hidden state behind it: a dynamic Bayesian network.

What a cell holds under a thing is imputed. Behind a mask it is unknown, and its rule is learned from the other steps.
So the program expects it to go on there as it does elsewhere, which is the induction on which Hibbard's cure rests.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...budget import Budget
from ...model import History, Variable
from ...model.code import NODE_BITS
from ...model.evaluation import balanced
from ...model.expressions import Const, Expr, If, Ref, references
from ...model.history import MISSING
from ...model.percepts import RESET, REWARD, TERMINATED, TIME_UP
from ...synthesis.terms import Input
from ..local_search.edits import simplified
from ..structure.sketches import Column, Guess
from .imputing import carried_on, imputed
from .memory import CounterSearch
from .occlusion import Masks, any_of, covers_of, has_index, sensor_rule
from .perception import Scene
from .tables import MOST_ROWS, Code, chosen_parents, fitted_rule, joint_of, outcomes_given, rows_of

# Up to this many cells are as likely to be parents as the things are.
_FEW_CELLS = 6
# A reward is no observation if it reads cells of more joint values than the first number and still is not certain, as
# a sum over many is not; or if it would couple hidden cells of more than the second.
_UNCERTAIN_CELL_ROWS, _HIDDEN_CELL_ROWS = 16, 256
# Counters are sought on this many steps, up to this many for one column, in this share of the time that is left.
_COUNTER_STEPS, _MOST_COUNTERS, _COUNTER_SHARE = 12_000, 3, 1 / 4
# Cells are many and alike, so none is sought for them after it was sought in vain for this many.
_MOST_MISSES = 2
# A context that comes only behind a mask borrows about this many moves from the others.
_BORROWED = 300
# Each value of a parent is tried as the like of those that are never seen, if it has no more than this many.
_MOST_ANALOGIES = 6


class Assumptions(NamedTuple):
    """What a network is built on. Beside the `counters` that are known, it seeks more if it `may_count`.

    Unless it is `careful`, a cell that stays covered is taken to stay as it was, and the history is sure to be
    possible. If it is `broad`, a state in a context that comes only behind a mask may move as it does in any other.
    """

    masks: Masks
    counters: Sequence[Guess] = ()
    may_count: bool = True
    careful: bool = True
    broad: bool = False


@dataclass
class Series:
    """A variable's index at each row. Where it `is_unknown`, that is a guess."""

    variable: Variable
    values: np.ndarray
    is_unknown: np.ndarray
    is_cell: bool = False


@dataclass
class Network:
    """`hidden` names the state behind each sensor that has one. `noisy` has the parents of each uncertain rule.

    What a tampering action does to a state may never be seen, since it masks that state. `analogies` has other rules
    for such states, by the parent and the value of it that the unseen ones are taken to be like.
    """

    history: History
    series: dict[str, Series] = field(default_factory=dict)
    states: list[Variable] = field(default_factory=list)
    rules: dict[str, Expr] = field(default_factory=dict)
    init: dict[str, Expr] = field(default_factory=dict)
    hidden: dict[str, str] = field(default_factory=dict)
    noisy: dict[str, list[Column]] = field(default_factory=dict)
    counters: list[Guess] = field(default_factory=list)
    analogies: dict[tuple[Ref, int], dict[str, Expr]] = field(default_factory=dict)

    def unused(self, name: str) -> str:
        while name in self.series or name in self.history.variables:
            name += "_"
        return name

    def column(self, name: str, lag: int) -> Column:
        series = self.series[name]
        length = NODE_BITS["state"] + len(self.series).bit_length() + series.is_cell
        return Column(Input(Ref(name, lag), series.variable, length), np.roll(series.values, lag))

    def add_counter(self, guess: Guess) -> None:
        assert guess.rule is not None and guess.init is not None
        name = guess.variable.name
        self.states.append(guess.variable)
        self.counters.append(guess)
        self.series[name] = Series(guess.variable, guess.after, np.zeros(len(guess.after), bool))
        self.rules[name], self.init[name] = guess.rule, guess.init

    def drop_last_counter(self) -> None:
        name = self.counters.pop().variable.name
        del self.states[-1], self.series[name], self.rules[name], self.init[name]

    @property
    def action_names(self) -> list[str]:
        return [action.name for action in self.history.actions if action.name != RESET]

    def columns_for(self, name: str | None = None) -> list[Column]:
        """What a step's rule for `name` may read, the likeliest first: its past, and what has a rule already."""
        momentary = {*self.action_names, TIME_UP, TERMINATED, REWARD, *self.hidden}
        past = [other for other in self.series if other not in momentary]
        refs = [*((action, 0) for action in self.action_names), *([(name, 1)] if name in past else [])]
        rest = [(other, 1) for other in past if other != name]
        rest += [(other, 0) for other in self.series if other in self.rules and other != name]
        return [self.column(*ref) for ref in refs + sorted(rest, key=lambda ref: self.series[ref[0]].is_cell)]

    def seen_columns_for(self, name: str | None = None) -> list[Column]:
        """Those of them that are always known."""
        unsure = {*self.hidden.values(), TIME_UP}
        return [column for column in self.columns_for(name) if column.input.ref.name not in unsure]


def _behind(
    name: str, sensor: Variable, shown: np.ndarray, first: np.ndarray, occlusions: tuple, careful: bool
) -> Series:
    """The state behind a sensor's covers and masks. Unless it is to be `careful`, every guess counts as known."""
    covered, masked = (any_of(some, len(shown)) for some in occlusions)
    levels = np.unique(shown[~covered & ~masked])
    values = np.where(covered | masked, MISSING, np.searchsorted(levels, shown))
    # A mask hides what happens under a thing too.
    values = np.where(masked, MISSING, imputed(values, first | masked | np.roll(masked, 1)))
    guessed = carried_on(values, first)
    guessed[guessed == MISSING] = np.bincount(values[values != MISSING]).argmax()
    own = tuple(sensor.values[level] for level in levels)
    variable = Variable(name, own if len(own) == sensor.size else tuple(v + 0 for v in own))
    return Series(variable, guessed, (values == MISSING) & careful)


class _Fitting:
    def __init__(self, network: Network, assumptions: Assumptions, budget: Budget) -> None:
        self._network, self._budget, self._first = network, budget, network.history.first_steps
        self._waiting, self._is_broad = list(assumptions.counters), assumptions.broad
        self._may_count, self._misses_left = assumptions.may_count, _MOST_MISSES * assumptions.may_count

    def admit_counters(self) -> None:
        """Each known one may be read once all that it reads of this step has a rule."""
        network = self._network
        for counter in list(self._waiting):
            present = {ref.name for ref in references(counter.rule or Const(0)) if not ref.lag}
            if present <= {*network.rules, *network.action_names, RESET}:
                network.add_counter(counter)
                self._waiting.remove(counter)

    def _known(self, refs: Sequence[Ref]) -> np.ndarray:
        return ~np.any([np.roll(self._network.series[ref.name].is_unknown, ref.lag) for ref in refs], axis=0)

    def _parents(self, name: str, columns: Sequence[Column], rows: np.ndarray) -> list[Column]:
        series, everything = self._network.series[name], self._network.series
        has_few_cells = sum(one.is_cell for one in everything.values()) <= _FEW_CELLS
        refs = [column.input.ref for column in columns]
        likely = sum(has_few_cells or ref.name == name or not everything[ref.name].is_cell for ref in refs)
        chosen = chosen_parents(series.variable, _at(columns, rows), likely, series.values[rows], self._budget)
        return [columns[refs.index(column.input.ref)] for column in chosen]

    def _rule(self, name: str, parents: Sequence[Column], rows: np.ndarray) -> tuple[Expr, bool]:
        series, rows = self._network.series[name], rows & self._known([Ref(name), *(p.input.ref for p in parents)])
        if not rows.any():
            return Const(series.variable.values[0]), True
        return fitted_rule(series.variable, _at(parents, rows), series.values[rows])

    def _broad_rule(self, name: str, parents: Sequence[Column], rows: np.ndarray) -> Expr:
        """Each context that has no known row gets a sample of all known moves."""
        series, own = self._network.series[name], Ref(name, 1)
        contexts = joint_of([parent for parent in parents if parent.input.ref != own], len(rows))
        known = np.flatnonzero(rows & self._known([Ref(name), *(parent.input.ref for parent in parents)]))
        unmet = np.flatnonzero(~self._first & ~np.isin(contexts, contexts[known]))
        unmet, sample = unmet[np.unique(contexts[unmet], return_index=True)[1]], known[:: len(known) // _BORROWED + 1]
        moves, situations = np.append(known, np.tile(sample, len(unmet))), np.append(known, unmet.repeat(len(sample)))
        columns = [p._replace(values=p.values[moves if p.input.ref == own else situations]) for p in parents]
        return fitted_rule(series.variable, columns, series.values[moves])[0]

    def _analogies(
        self, name: str, parents: Sequence[Column], rows: np.ndarray, rule: Expr
    ) -> Iterator[tuple[tuple[Ref, int], Expr]]:
        for parent in parents:
            (ref, variable, _), others = parent.input, [other for other in parents if other is not parent]
            met = np.unique(parent.values[rows])
            unmet = np.setdiff1d(parent.values[~self._first], met).tolist()
            if unmet and ref.name != name and len(met) <= _MOST_ANALOGIES:
                is_unmet = balanced("or", [has_index(ref, variable, index) for index in unmet])
                for like in met.tolist():
                    yield (ref, like), If(is_unmet, self._rule(name, others, rows & (parent.values == like))[0], rule)

    def _counter(self, name: str, parents: Sequence[Column], rows: np.ndarray) -> Guess | None:
        network, series, is_step = self._network, self._network.series[name], ~self._first
        # Other cells go with whatever the counter would, and so would leave it little to save.
        cells = {other for other, one in network.series.items() if one.is_cell and series.is_cell and other != name}
        parents = [parent for parent in parents if parent.input.ref.name not in cells]
        steps = np.flatnonzero(rows[is_step][:_COUNTER_STEPS])
        at = np.flatnonzero(is_step)[steps]
        outcomes = outcomes_given(_at(parents, at), series.variable, series.values[at])
        code = Code(joint_of(_at(parents, at), len(at)), outcomes)

        def worth(before: np.ndarray, after: np.ndarray) -> float:
            return code.saved_by((2 * after + (before != after))[steps])

        budget = self._budget.share(_COUNTER_SHARE)
        search = CounterSearch(network.history, network.seen_columns_for(name), _COUNTER_STEPS, budget)
        return search.best(network.unused(f"memory{len(network.counters) + len(self._waiting) + 1}"), worth)

    def _with_counter(self, name: str, parents: Sequence[Column], rows: np.ndarray) -> list[Column] | None:
        """New parents, if a new counter is among them. Then the network keeps it."""
        network = self._network
        if counter := self._counter(name, parents, rows):
            network.add_counter(counter)
            better = self._parents(name, network.columns_for(name), rows)
            if any(parent.input.ref.name == counter.variable.name for parent in better):
                return better
            network.drop_last_counter()
        return None

    def _is_no_sensor(self, parents: Sequence[Column], is_certain: bool) -> bool:
        network = self._network
        cells = [parent for parent in parents if network.series[parent.input.ref.name].is_cell]
        hidden = [parent for parent in parents if parent.input.ref.name in network.hidden.values()]
        return rows_of(hidden) > _HIDDEN_CELL_ROWS or (not is_certain and rows_of(cells) > _UNCERTAIN_CELL_ROWS)

    def fit(self, name: str) -> None:
        self.admit_counters()
        network = self._network
        series, steps = network.series[name], ~self._first & self._known([Ref(name), Ref(name, 1)])
        parents = self._parents(name, network.columns_for(name), steps) if steps.any() else []
        rule, is_certain = self._rule(name, parents, steps)
        if name == REWARD and self._is_no_sensor(parents, is_certain):
            del network.series[name]
            return
        may_count = self._misses_left > 0 or (self._may_count and not series.is_cell)
        for _ in range(_MOST_COUNTERS * may_count):
            if is_certain or rows_of(parents) > MOST_ROWS // 4:
                break
            if not (better := self._with_counter(name, parents, steps)):
                self._misses_left -= series.is_cell
                break
            parents, (rule, is_certain) = better, self._rule(name, better, steps)
        if not is_certain:
            network.noisy[name] = parents
        if self._is_broad and series.is_unknown.any():
            rule = self._broad_rule(name, parents, steps)
        earlier = [c for c in network.columns_for(name) if not c.input.ref.lag and c.input.ref.name in network.rules]
        resets = self._first & ~series.is_unknown
        start = self._rule(name, self._parents(name, earlier, resets) if resets.any() else [], resets)[0]
        network.rules[name] = with_start(start, rule)
        for key, other in (
            self._analogies(name, parents, steps, rule) if series.is_unknown.any() and not self._is_broad else ()
        ):
            network.analogies.setdefault(key, {})[name] = with_start(start, other)


def _at(columns: Sequence[Column], rows: np.ndarray) -> list[Column]:
    return [column._replace(values=column.values[rows]) for column in columns]


def with_start(start: Expr, rule: Expr) -> Expr:
    return rule if start == rule else simplified(If(Ref(RESET), start, rule))


def network_of(history: History, scene: Scene, assumptions: Assumptions, budget: Budget) -> Network:
    """The rule of `time_up` is left to the caller."""
    masks, careful = assumptions.masks, assumptions.careful
    network, nowhere = Network(history), np.zeros(len(history), bool)
    sensors, cells = dict[str, Expr](), scene.cells
    for name, variable in history.variables.items():
        series = Series(variable, history.columns[name].astype(np.int64), nowhere)
        occlusions = (covers_of(history, scene, name), masks.get(name, [])) if name in scene.percepts else ([], [])
        if any(occlusions):
            state = network.hidden[name] = network.unused(f"true_{name}")
            series = _behind(state, variable, series.values, history.first_steps, occlusions, careful)
            network.states.append(series.variable)
            network.init[state] = Const(series.variable.values[0])
            sensors[name] = simplified(sensor_rule([*occlusions[0], *occlusions[1]], state))
        series.is_cell = name in cells
        network.series |= {} if name == RESET else {series.variable.name: series}
    network.rules |= {TIME_UP: Const(False)} if TIME_UP in network.series else {}
    fitting, outcomes = _Fitting(network, assumptions, budget), [n for n in (REWARD, TERMINATED) if n in network.series]
    for name in [name for name in network.series if name not in (*network.action_names, TIME_UP, *outcomes)]:
        fitting.fit(name)
    network.rules |= sensors
    # What a fooled sensor shows may be paid for.
    for name in masks:
        network.series[name] = Series(
            history.variables[name], history.columns[name].astype(np.int64), nowhere, name in cells
        )
    for name in outcomes:
        fitting.fit(name)
    fitting.admit_counters()
    return network
