"""An HMM as a program of its own: one many-valued state, with a tree or a sparse table for each rule.

The observations read the state (a Moore machine), the last state and the action (a Mealy machine), or the state and
whether it has changed.
"""

import numpy as np

from ...model import History, Model
from ...model.expressions import Binary, Expr, Ref
from ...synthesis.rounding import leaf
from ..programs import FEWEST_EPISODES, assemble, hidden
from ..structure.network import seen_columns
from ..structure.rules import RuleFitter
from ..structure.sketches import Guess, action_columns, state_columns
from .baum_welch import Wiring
from .lumping import ENTRY_BITS, Moves

# With each step counted this often, listing it is always cheaper than a coin.
_SURE_WEIGHT = 100
# An answer is the joint value of all observations, so there must be few.
_MOST_OBSERVATIONS = 4


def _flat_state(before: np.ndarray, after: np.ndarray) -> Guess:
    used, numbers = np.unique(np.concatenate([before, after]), return_inverse=True)
    values = (False, True) if len(used) == 2 else tuple(range(len(used)))
    return Guess(hidden("flat", values), numbers[: len(before)], numbers[len(before) :])


def _start(history: History, guess: Guess) -> dict[str, Expr]:
    if len(history.starts) < FEWEST_EPISODES:
        return {}
    counts = np.bincount(guess.before[history.starts], minlength=guess.variable.size)
    return {guess.variable.name: leaf(guess.variable, counts).rule}


def tabulated(history: History, wiring: Wiring, before: np.ndarray, after: np.ndarray) -> Model:
    """The hidden Markov model whose state took this path. The history is possible under it."""
    guess = _flat_state(before, after)
    state, fitter = guess.variable, RuleFitter(history, [guess.variable])
    movers = state_columns([guess], 1) + seen_columns(history, 0, wiring.movers)
    rules: dict[str, Expr] = {state.name: fitter.best(state, movers, guess.after).rule}
    for name, context in wiring.contexts.items():
        columns = state_columns([guess], 0) + seen_columns(history, 0, context)
        rules[name] = fitter.best(history.variables[name], columns, history.columns[name]).rule
    return assemble(history, [state], rules, _start(history, guess))


def can_answer(history: History) -> bool:
    return not history.incomplete and len(history.observations) <= _MOST_OBSERVATIONS


def answering(history: History, before: np.ndarray, after: np.ndarray, is_sure: bool = False) -> Model:
    """The automaton whose state took this path. It answers an action, and then moves by both. No step is missing.

    If it `is_sure`, no step is left to a coin, however rare its kind.
    """
    guess, actions = _flat_state(before, after), action_columns(history)
    columns = {o: history.columns[o.name] for o in history.observations}
    answers = [Guess(hidden(f"answer {o.name}", o.values), np.roll(c, 1), c) for o, c in columns.items()]
    state, states = guess.variable, [guess.variable, *(answer.variable for answer in answers)]
    fitter = RuleFitter(history, states, _SURE_WEIGHT if is_sure else 1)
    last, given = state_columns([guess], 1), state_columns(answers, 0, "other state")
    rules: dict[str, Expr] = {state.name: fitter.best(state, last + actions + given, guess.after).rule}
    for place, (observation, answer) in enumerate(zip(history.observations, answers, strict=True)):
        rules[answer.variable.name] = fitter.best(answer.variable, last + actions + given[:place], answer.after).rule
        rules[observation.name] = Ref(answer.variable.name)
    return assemble(history, states, rules, _start(history, guess))


def answering_bits(moves: Moves) -> float:
    return moves.table_bits([moves.before, moves.inputs], [moves.outputs, moves.after], ENTRY_BITS)


def walking(history: History, before: np.ndarray, after: np.ndarray) -> Model:
    """The walk that took this path. Its sensors read the place, and a state that says whether it stayed there."""
    place, has_stayed = _flat_state(before, after), (before == after).astype(int)
    stayed = Guess(hidden("stayed"), np.roll(has_stayed, 1), has_stayed)
    states, actions, name = [place.variable, stayed.variable], action_columns(history), place.variable.name
    fitter = RuleFitter(history, states)
    rules: dict[str, Expr] = {
        name: fitter.best(place.variable, state_columns([place], 1) + actions, place.after).rule,
        stayed.variable.name: Binary("==", Ref(name), Ref(name, 1)),
    }
    for sensor in history.observations:
        columns = state_columns([place, stayed], 0) + actions
        rules[sensor.name] = fitter.best(sensor, columns, history.columns[sensor.name]).rule
    return assemble(history, states, rules, _start(history, place))


def walking_bits(moves: Moves) -> float:
    """All places at which it stayed are taken to look alike. An entry for a sensor has no action in its key."""
    views = np.where(moves.before == moves.after, 0, moves.after + 1)
    sensing = moves.table_bits([views], [moves.outputs], ENTRY_BITS / 2)
    return moves.table_bits([moves.before, moves.inputs], [moves.after], ENTRY_BITS) + sensing
