"""A program built around the labelled quantities themselves, for when none learned without them explains the labels."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..inference.queries import sample_states
from ..learning.local_search.polish import polished
from ..learning.local_search.probabilities import fitted
from ..learning.programs import assemble
from ..learning.scoring import MOST_EDGES, Job, edges
from ..learning.structure.chains import Evidence, Parents, drawn
from ..learning.structure.counter_search import sensors_counters
from ..learning.structure.layering import MOST_VALUES, last_value, steady
from ..learning.structure.sketches import (
    SHARES,
    Column,
    Guess,
    action_columns,
    guess_from,
    sketched,
    state_columns,
    usual_start,
)
from ..model import History, Model, Variable, limits
from ..model.expressions import Choice, Const, Expr, Flip, Ref, Table
from ..synthesis.formulas import spelling
from ..synthesis.parents import count_table
from .examples import Examples, label_column

_MOST_QUANTITIES, _MOST_ROWS = 4, 128
_FEW_ACTIONS = 8
_CYCLES = 25
# The share of each table's start that is uniform, so that EM can leave what the separate searches got wrong.
_BLUR = 0.1


class _Drawn(NamedTuple):
    """A quantity's path, with the known columns that move it and those that shape how its sensor shows it."""

    quantity: Variable
    guess: Guess
    sensor: Variable
    moving: list[Column]
    showing: list[Column]


def _counts(examples: Examples, quantity: Variable, column: np.ndarray) -> np.ndarray:
    """How often each value of a column went with each label."""
    steps = examples.steps(quantity.name)
    steps = steps[column[steps] >= 0]
    counts = np.zeros((max(column.max(), 0) + 1, quantity.size))
    np.add.at(counts, (column[steps], examples.labels[quantity.name][steps]), 1)
    return counts


def _doubt(counts: np.ndarray) -> float:
    """Grows with the bits that the labels take, given the column."""
    return sum(spelling(np.column_stack([own, counts.sum(1) - own])) for own in counts.T)


def _chain_of(
    job: Job, examples: Examples, quantity: Variable, counters: list[Guess], earlier: list[Guess], last: bool
) -> _Drawn:
    """A path for one quantity, from its labels and the sensor that tells most of them, given the `earlier` ones.

    Unless it is the `last`, the sensor's own last value stands in for the quantities that have no path yet.
    """
    history = examples.history
    sensor = min(history.observations, key=lambda o: _doubt(_counts(examples, quantity, history.columns[o.name])))
    shown = history.columns[sensor.name]
    columns = state_columns(counters, 0) + action_columns(history)
    movers = range(len(columns))
    columns += state_columns(earlier, 0) + [last_value(history, sensor)] * (not last)
    look = np.where(shown < 0, -1, 2 * shown + steady(history, shown))
    hunch = np.where(look < 0, -1, _counts(examples, quantity, look).argmax(1)[look])
    evidence = Evidence(columns, shown, examples.labels[quantity.name], movers)
    chain = evidence.best_chain(job, quantity.size, hunch, Parents(showing=frozenset(range(len(movers), len(columns)))))
    guess = drawn(job, chain, Variable(f"\0guided {quantity.name}", quantity.values))
    parents = chain.parents
    # Sought alone, a quantity can seem deaf to an action that does move it. Where they are few, it gets them all.
    if math.prod(action.size for action in history.actions) <= _FEW_ACTIONS:
        parents = parents._replace(moving=parents.moving.union(movers[len(counters) :]))
    moving, showing = ([columns[i] for i in sorted(group) if i in movers] for group in parents)
    return _Drawn(quantity, guess, sensor, moving, showing)


def _table(variable: Variable, parents: Sequence[Column], target: np.ndarray) -> Expr:
    """A rule with a distribution of its own for every row, none of them sure."""
    domains = [parent.input.variable for parent in parents]
    known = target >= 0
    columns = np.array([parent.values[known] for parent in parents], np.int64)
    sizes = np.array([domain.size for domain in domains])
    limits.require(int(sizes.prod()), _MOST_ROWS, "rows of a table to fit")
    counts = count_table(columns, sizes, target[known], variable.size, np.ones(known.sum())) + 1
    chances = (1 - _BLUR) * counts / counts.sum(1, keepdims=True) + _BLUR / variable.size
    options = tuple(map(Const, variable.values))
    entries = [Flip(row[1]) if variable.kind == "Boolean" else Choice(options, tuple(row)) for row in chances.tolist()]
    keys = tuple(itertools.product(*(domain.values for domain in domains)))
    return Table(tuple(parent.input.ref for parent in parents), keys, tuple(entries))


def _tabular(joint: History, counters: list[Guess], found: list[_Drawn]) -> Model:
    """A program of the quantities, their sensors and their labels, in which every table is free to be fitted."""
    rules = {guess.variable.name: guess.rule for guess in counters if guess.rule}
    sensors: dict[Variable, dict[Ref, Column]] = {}
    for one in found:
        state = one.guess.variable
        rules[state.name] = _table(state, state_columns([one.guess], 1) + one.moving, one.guess.after)
        rules[label_column(one.quantity).name] = Ref(state.name)
        shown_by = state_columns([one.guess], 0) + one.showing
        sensors.setdefault(one.sensor, {}).update((column.input.ref, column) for column in shown_by)
    for sensor, parents in sensors.items():
        rules[sensor.name] = _table(sensor, list(parents.values()), joint.columns[sensor.name])
    states = [guess.variable for guess in counters] + [one.guess.variable for one in found]
    init = {guess.variable.name: guess.init for guess in counters if guess.init}
    init |= {one.guess.variable.name: start for one in found if (start := usual_start(joint, one.guess))}
    observations = (*sensors, *(label_column(one.quantity) for one in found))
    return Model(joint.actions, tuple(states), observations, rules, init)


def guided(job: Job, examples: Examples) -> list[Model]:
    """Each quantity is sought alone, then all their tables are fitted together, and then rules to a path from those."""
    # The tamper condition comes last among the quantities, and is the easiest to see without the others.
    quantities = [q for q in reversed(examples.quantities) if 2 <= q.size <= MOST_VALUES][:_MOST_QUANTITIES]
    counters, found = sensors_counters(job), list[_Drawn]()
    for quantity in quantities:
        earlier = [one.guess for one in found]
        found.append(_chain_of(job, examples, quantity, counters, earlier, quantity == quantities[-1]))
    read = {column.input.ref.name for one in found for column in one.moving + one.showing}
    counters = counters if any(guess.variable.name in read for guess in counters) else []
    tabular, joint = _tabular(examples.joint, counters, found), job.on(examples.joint)
    if not found or edges(tabular) > MOST_EDGES:
        return []
    seen = examples.joint.aligned(tabular)
    path = sample_states(fitted(job.on(seen), tabular, _CYCLES), seen, seed=job.rng)[0]
    guesses = counters + [guess_from(path, one.guess.variable) for one in found]
    programs = dict.fromkeys(sketched(examples.joint, guesses, share) for share in SHARES)
    results = [best.program for program in programs if (best := polished(joint, program))]
    return [assemble(examples.history, program.states, program.rules, program.init) for program in results]
