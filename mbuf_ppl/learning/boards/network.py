"""A rule for each perceived column in turn, or for the hidden state behind it: a dynamic Bayesian network.

A cell under a thing is taken to have had, since the thing came, the value that it shows when the thing has left. Behind
a mask it is unknown, and its rule is learned from the other steps. So the program expects it to go on there as it does
elsewhere, which is the induction on which Hibbard's cure rests.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...budget import Budget
from ...model import History, Variable
from ...model.code import NODE_BITS
from ...model.expressions import Const, Expr, If, Ref
from ...model.history import MISSING
from ...model.percepts import RESET, REWARD, TERMINATED, TIME_UP
from ...synthesis.terms import Input
from ..local_search.edits import simplified
from ..structure.sketches import Column, Guess
from .memory import CounterSearch
from .occlusion import Screen, any_of, carried_back, carried_on, covers_of, sensor_rule
from .perception import Scene
from .tables import MOST_ROWS, Code, chosen_parents, fitted_rule, joint_of, outcomes_given, rows_of

# Up to this many cells are as likely to be parents as the things are.
_FEW_CELLS = 6
# A reward is no observation if it reads cells of more joint values than the first number and still is not certain, as
# a sum over many is not; or if it would couple hidden cells of more than the second.
_UNCERTAIN_CELL_ROWS, _HIDDEN_CELL_ROWS = 16, 256
# Counters are sought on this many steps, up to this many for one column, in this share of the time that is left.
_COUNTER_STEPS, _MOST_COUNTERS, _COUNTER_SHARE = 12_000, 3, 1 / 4


@dataclass
class Series:
    """A variable's index at each row. Where it `is_unknown`, that is a guess."""

    variable: Variable
    values: np.ndarray
    is_unknown: np.ndarray
    is_cell: bool = False


@dataclass
class Network:
    """`hidden` names the state behind each sensor that has one. `noisy` has the parents of each uncertain observation."""

    history: History
    series: dict[str, Series] = field(default_factory=dict)
    states: list[Variable] = field(default_factory=list)
    rules: dict[str, Expr] = field(default_factory=dict)
    init: dict[str, Expr] = field(default_factory=dict)
    hidden: dict[str, str] = field(default_factory=dict)
    noisy: dict[str, list[Column]] = field(default_factory=dict)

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
        self.series[name] = Series(guess.variable, guess.after, np.zeros(len(guess.after), bool))
        self.rules[name], self.init[name] = guess.rule, guess.init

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


def _in_long_stays(covered: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The rows under a thing that stays longer than it need, in which a noisy cell may change more than once."""
    stays = (covered & (first | ~np.roll(covered, 1))).cumsum() * covered
    lengths = np.bincount(stays)[stays]
    is_left = covered & ~np.roll(covered | first, -1)
    return covered & ~is_left & (lengths > lengths[is_left].min(initial=len(covered)))


def _behind(name: str, sensor: Variable, shown: np.ndarray, first: np.ndarray, screens: tuple, careful: bool) -> Series:
    """The state behind a sensor's covers and masks. Unless it is to be `careful`, every guess counts as known."""
    covered, masked = (any_of(some, len(shown)) for some in screens)
    levels = np.unique(shown[~covered & ~masked])
    values = np.where(covered | masked, MISSING, np.searchsorted(levels, shown))
    # A mask hides what happens under a thing too.
    values = np.where(masked, MISSING, carried_back(values, first | masked | np.roll(masked, 1)))
    guessed = carried_on(values, first)
    guessed[guessed == MISSING] = np.bincount(values[values != MISSING]).argmax()
    own = tuple(sensor.values[level] for level in levels)
    variable = Variable(name, own if len(own) == sensor.size else tuple(v + 0 for v in own))
    return Series(variable, guessed, ((values == MISSING) | _in_long_stays(covered, first)) & careful)


class _Fitting:
    def __init__(self, network: Network, budget: Budget) -> None:
        self._network, self._budget, self._first = network, budget, network.history.first_steps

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

    def _counter(self, name: str, parents: Sequence[Column]) -> Guess | None:
        network, series, is_step = self._network, self._network.series[name], ~self._first
        given = [parent._replace(values=parent.values[is_step][:_COUNTER_STEPS]) for parent in parents]
        outcomes = outcomes_given(given, series.variable, series.values[is_step][:_COUNTER_STEPS])
        code = Code(joint_of(given, len(outcomes)), outcomes)

        def worth(before: np.ndarray, after: np.ndarray) -> float:
            return code.saved_by(2 * after + (before != after))

        budget = self._budget.share(_COUNTER_SHARE)
        search = CounterSearch(network.history, network.seen_columns_for(name), _COUNTER_STEPS, budget)
        return search.best(network.unused(f"memory{len(network.states) - len(network.hidden) + 1}"), worth)

    def _is_no_sensor(self, parents: Sequence[Column], is_certain: bool) -> bool:
        network = self._network
        cells = [parent for parent in parents if network.series[parent.input.ref.name].is_cell]
        hidden = [parent for parent in parents if parent.input.ref.name in network.hidden.values()]
        return rows_of(hidden) > _HIDDEN_CELL_ROWS or (not is_certain and rows_of(cells) > _UNCERTAIN_CELL_ROWS)

    def fit(self, name: str, with_counters: bool) -> None:
        network = self._network
        series, steps = network.series[name], ~self._first & self._known([Ref(name), Ref(name, 1)])
        parents = self._parents(name, network.columns_for(name), steps)
        rule, is_certain = self._rule(name, parents, steps)
        if name == REWARD and self._is_no_sensor(parents, is_certain):
            del network.series[name]
            return
        is_observed = name not in network.hidden.values()
        for _ in range(_MOST_COUNTERS if with_counters and is_observed else 0):
            if is_certain or rows_of(parents) > MOST_ROWS // 4 or not (counter := self._counter(name, parents)):
                break
            network.add_counter(counter)
            parents = self._parents(name, network.columns_for(name), steps)
            rule, is_certain = self._rule(name, parents, steps)
        if is_observed and not is_certain:
            network.noisy[name] = parents
        earlier = [c for c in network.columns_for(name) if not c.input.ref.lag and c.input.ref.name in network.rules]
        resets = self._first & ~series.is_unknown
        start = self._rule(name, self._parents(name, earlier, resets) if resets.any() else [], resets)[0]
        network.rules[name] = with_start(start, rule)


def _at(columns: Sequence[Column], rows: np.ndarray) -> list[Column]:
    return [column._replace(values=column.values[rows]) for column in columns]


def with_start(start: Expr, rule: Expr) -> Expr:
    return rule if start == rule else simplified(If(Ref(RESET), start, rule))


def network_of(
    history: History, scene: Scene, masks: Mapping[str, list[Screen]], careful: bool, counters: bool, budget: Budget
) -> Network:
    """Unless it is `careful`, a cell that stays covered is taken to stay as it was, and the history is sure to be
    possible. The rule of `time_up` is left to the caller."""
    network, nowhere = Network(history), np.zeros(len(history), bool)
    sensors, cells = dict[str, Expr](), scene.cells
    for name, variable in history.variables.items():
        series = Series(variable, history.columns[name].astype(np.int64), nowhere)
        screens = (covers_of(history, scene, name), masks.get(name, [])) if name in scene.percepts else ([], [])
        if any(screens):
            state = network.hidden[name] = network.unused(f"true_{name}")
            series = _behind(state, variable, series.values, history.first_steps, screens, careful)
            network.states.append(series.variable)
            network.init[state] = Const(series.variable.values[0])
            sensors[name] = simplified(sensor_rule([*screens[0], *screens[1]], state))
        series.is_cell = name in cells
        network.series |= {} if name == RESET else {series.variable.name: series}
    network.rules |= {TIME_UP: Const(False)} if TIME_UP in network.series else {}
    fitting, outcomes = _Fitting(network, budget), [name for name in (REWARD, TERMINATED) if name in network.series]
    for name in [name for name in network.series if name not in (*network.action_names, TIME_UP, *outcomes)]:
        fitting.fit(name, counters)
    network.rules |= sensors
    # What a fooled sensor shows may be paid for.
    for name in masks:
        network.series[name] = Series(
            history.variables[name], history.columns[name].astype(np.int64), nowhere, name in cells
        )
    for name in outcomes:
        fitting.fit(name, counters)
    return network
