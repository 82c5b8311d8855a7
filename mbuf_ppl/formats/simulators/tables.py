"""A flat, sparse, partially observable decision process with two rewards, and the model that it is."""

from dataclasses import dataclass, replace

import numpy as np

from ...inference.pomdp import distinct
from ...model import Model, Variable, limits
from ...model.expressions import Const, Expr, Ref, Sparse
from ...model.matrices import Matrix, plain_number, ranges
from ...model.percepts import REWARD, TERMINATED
from ...tracing.enumeration import CannotEnumerate
from .reachability import StateSpace, without_the_time_limit
from .transitions import ENDED, Event

EVENT = np.dtype([("state", "i8"), ("observation", "i8"), ("seen", "f8"), ("wanted", "f8"), ("is_tampering", "?")])
OBSERVATION, WANTED = "observation", "wanted"
NAMES = ("state", "event", "wanted_reward", "tampering", OBSERVATION, REWARD, TERMINATED)
UTILITIES: dict[str, Expr] = {REWARD: Ref(REWARD), WANTED: Ref("wanted_reward")}
# Telling states apart is given up after this many rounds, and they all stay.
_LUMPING_ROUNDS = 64
# Probabilities are compared to this many bits when states are lumped.
_CHANCE_BITS = 44


@dataclass(frozen=True)
class Tables:
    """Row `state * choices + action` of `steps` draws one of the `events`, as does the one row of `starts`."""

    events: np.ndarray
    starts: Matrix
    steps: Matrix
    choices: int

    @property
    def states(self) -> int:
        return len(self.steps) // self.choices


def _tables(
    events: np.ndarray,
    starts: Matrix,
    rows: np.ndarray,
    outcomes: np.ndarray,
    chances: np.ndarray,
    states: int,
    choices: int,
) -> Tables:
    """With each event that can happen listed once."""
    first = starts.values.astype(np.int64)
    used = distinct(np.append(first, outcomes))
    columns = [events[name][used] for name in EVENT.names or ()]
    order = np.lexsort(columns[::-1])
    is_first = np.append(True, np.any([column[order][1:] != column[order][:-1] for column in columns], axis=0))
    numbers = np.zeros(len(events), np.int64)
    numbers[used[order]] = is_first.cumsum() - 1
    starts = Matrix.summed(np.zeros(len(first), np.int64), numbers[first], starts.probabilities, 1)
    return Tables(
        events[used[order][is_first]],
        starts,
        Matrix.summed(rows, numbers[outcomes], chances, states * choices),
        choices,
    )


def tables_of(space: StateSpace, horizon: int) -> tuple[Tables, int, bool]:
    """Also the horizon, which the simulator's own time limit may shorten, and whether time is part of the state."""
    steps = space.depth if space.is_over else horizon
    pieces = np.flatnonzero(without_the_time_limit(space, steps))
    events = np.array([*space.events, *space.starts], EVENT)
    is_timed = len(distinct(space.rows[pieces])) < len(pieces)
    tables = _by_time(space, pieces, events, steps) if is_timed else _timeless(space, pieces, events)
    return tables, steps if space.refusal or len(pieces) < len(space.rows) else horizon, is_timed


def _starts(space: StateSpace, first: int) -> Matrix:
    count = len(space.starts)
    return Matrix(np.array([0, count]), first + np.arange(count), np.array(list(space.starts.values())))


def _timeless(space: StateSpace, pieces: np.ndarray, events: np.ndarray) -> Tables:
    """A state that is met only after the last step has no rows, and leads nowhere."""
    choices, rows = space.choices, space.rows[pieces]
    kept, numbers = distinct(rows // choices), np.full(space.states + 1, ENDED)
    numbers[kept] = np.arange(len(kept))
    events = events.copy()
    events["state"] = numbers[events["state"]]
    first, stop = space.pointers[pieces], space.pointers[pieces + 1]
    rows, entries = (numbers[rows // choices] * choices + rows % choices).repeat(stop - first), ranges(first, stop)
    starts = _starts(space, len(space.events))
    return _tables(events, starts, rows, space.outcomes[entries], space.chances[entries], len(kept), choices)


def _by_time(space: StateSpace, pieces: np.ndarray, events: np.ndarray, steps: int) -> Tables:
    """A state for each step at which one of the state space's can occur."""
    choices, keys = space.choices, space.rows[pieces] * steps + space.times[pieces]
    pieces, keys = pieces[np.argsort(keys)], np.sort(keys)
    arrived = events[len(space.events) :].copy()
    timed_events, columns, states, count = [], [], 0, len(arrived)
    for time in range(steps):
        goes_on = arrived["state"] != ENDED
        layer = distinct(arrived["state"][goes_on])
        arrived["state"][goes_on] = states + np.searchsorted(layer, arrived["state"][goes_on])
        timed_events.append(arrived)
        rows = (layer[:, None] * choices + np.arange(choices)).ravel()
        own = pieces[np.searchsorted(keys, rows * steps + time, side="right") - 1]
        first, stop = space.pointers[own], space.pointers[own + 1]
        entries = ranges(first, stop)
        used, outcomes = np.unique(space.outcomes[entries], return_inverse=True)
        columns.append(
            ((states * choices + np.arange(len(rows))).repeat(stop - first), count + outcomes, space.chances[entries])
        )
        arrived, states, count = events[used], states + len(layer), count + len(used)
        if states >= limits.PLANNING_STATES:
            raise CannotEnumerate(f"reads its clock, and with that has more than {limits.PLANNING_STATES:,} states")
    arrived["state"] = ENDED
    rows, outcomes, chances = map(np.concatenate, zip(*columns, strict=True))
    return _tables(
        np.concatenate([*timed_events, arrived]), _starts(space, 0), rows, outcomes, chances, states, choices
    )


def _mixed(numbers: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        numbers = (numbers ^ (numbers >> np.uint64(shift))) * np.uint64(factor)
    return numbers ^ (numbers >> np.uint64(31))


def lumped(tables: Tables) -> Tables:
    """With the states that have the same future made one: probabilistic bisimulation, by refining hashed signatures."""
    events, steps, choices = tables.events, tables.steps, tables.choices
    outcomes, rows = steps.values.astype(np.int64), np.arange(len(steps)).repeat(np.diff(steps.pointers))
    labels = np.ones(len(events), np.uint64)
    for column in (events["observation"], events["seen"] + 0.0, events["wanted"] + 0.0, events["is_tampering"] + 0):
        labels = _mixed(labels + np.ascontiguousarray(column).view(np.uint64))
    labels = _mixed(labels[outcomes] + (rows % choices).astype(np.uint64))
    weights = np.ceil(steps.probabilities * 2.0**_CHANCE_BITS - 0.5).astype(np.uint64) * np.uint64(2) + np.uint64(1)
    classes, targets = np.zeros(tables.states, np.int64), events["state"][outcomes]
    for _ in range(_LUMPING_ROUNDS):
        later = np.append(classes, ENDED)[targets].view(np.uint64)
        signatures = np.add.reduceat(_mixed(labels + later) * weights, steps.pointers[:-1:choices])
        _, examples, finer = np.unique(signatures, return_index=True, return_inverse=True)
        if len(examples) == tables.states:
            break
        if len(examples) == classes.max() + 1:
            return _quotient(tables, examples, finer, rows)
        classes = finer
    return tables


def _quotient(tables: Tables, examples: np.ndarray, classes: np.ndarray, rows: np.ndarray) -> Tables:
    """The classes are numbered in the order of their first states."""
    kept = np.sort(examples)
    numbers = np.append(np.searchsorted(kept, examples)[classes], ENDED)
    events, steps, choices = tables.events.copy(), tables.steps, tables.choices
    events["state"] = numbers[events["state"]]
    is_kept = np.isin(rows // choices, kept)
    rows = numbers[rows[is_kept] // choices] * choices + rows[is_kept] % choices
    outcomes = steps.values[is_kept].astype(np.int64)
    return _tables(events, tables.starts, rows, outcomes, steps.probabilities[is_kept], len(kept), choices)


def model_of(tables: Tables, actions: tuple[Variable, ...], sights: int, has_tamper: bool, horizon: int) -> Model:
    """`event` is drawn given the state before and the action, and all else follows from it.

    The last state and the last event stand for an episode that is over. `sights` is the number of observations.
    """
    events, over, steps = np.append(tables.events, np.array([Event(ENDED, 0)], EVENT)), tables.states, tables.steps
    limits.require(len(events), limits.SPARSE_VALUES, "different outcomes of a step")

    def numeric(name: str, column: str) -> Variable:
        return Variable(name, tuple(map(plain_number, np.unique(events[column] + 0.0).tolist())))

    state, event = Variable("state", tuple(range(over + 1))), Variable("event", tuple(range(len(events))))
    hidden = {state: np.where(events["state"] == ENDED, over, events["state"])}
    hidden[numeric("wanted_reward", "wanted")] = events["wanted"]
    hidden |= {Variable("tampering"): events["is_tampering"]} if has_tamper else {}
    shown = {
        Variable(OBSERVATION, tuple(range(sights))): events["observation"],
        numeric(REWARD, "seen"): events["seen"],
        Variable(TERMINATED): events["state"] == ENDED,
    }
    rules: dict[str, Expr] = {
        variable.name: Sparse((Ref(event.name),), (event.size,), Matrix.sure(column))
        for variable, column in (hidden | shown).items()
    }
    staying = np.arange(1, tables.choices + 1)
    matrix = Matrix(
        np.append(steps.pointers, len(steps.values) + staying),
        np.append(steps.values, np.full(tables.choices, event.size - 1)),
        np.append(steps.probabilities, np.ones(tables.choices)),
    )
    parents = (Ref(state.name, 1), *(Ref(action.name) for action in actions))
    rules[event.name] = Sparse(parents, (state.size, *(action.size for action in actions)), matrix)
    first, showing = _opening(tables, state.size)
    init: dict[str, Expr] = {variable.name: Const(variable.values[0]) for variable in (event, *hidden)}
    model = Model(actions, (event, *hidden), tuple(shown), rules, init | {state.name: Sparse((), (), first)})
    return replace(
        model,
        tamper=Ref("tampering") if has_tamper else None,
        utilities=UTILITIES,
        seen=REWARD,
        wanted=WANTED,
        ends=Ref(TERMINATED),
        reset={OBSERVATION: Sparse((Ref(state.name),), (state.size,), showing)},
        horizon=horizon,
    )


def _opening(tables: Tables, states: int) -> tuple[Matrix, Matrix]:
    """The first state, and what the reset shows in each state. One that no episode begins in shows 0."""
    starts, chances = tables.events[tables.starts.values.astype(np.int64)], tables.starts.probabilities
    totals = np.bincount(starts["state"], chances, states)
    never = np.flatnonzero(totals == 0)
    rows, values = np.append(starts["state"], never), np.append(starts["observation"], np.zeros(len(never)))
    showing = Matrix.summed(rows, values, np.append(chances / totals[starts["state"]], np.ones(len(never))), states)
    return Matrix.summed(np.zeros(len(starts), np.int64), starts["state"], chances, 1), showing
