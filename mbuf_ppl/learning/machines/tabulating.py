"""A flat machine as a program of its own: one many-valued state, with a tree or a sparse table for each rule."""

import numpy as np

from ...model import History, Model
from ...model.expressions import Expr, Ref
from ...synthesis.rounding import leaf
from ..coding.paths import distinct_rows
from ..columns.network import seen_columns
from ..columns.rules import RuleFitter
from ..columns.sketches import Guess, action_columns, state_columns
from ..programs import FEWEST_EPISODES, assemble, hidden
from .machine import Wiring, joint_numbers

# About the length of one entry of a sparse table, with its share of the probabilities.
_ENTRY_BITS = 10
# For each state, about this many of the most alike are tried as partners.
_PARTNERS = 4
# With each step counted this often, listing it is always cheaper than a coin.
_SURE_WEIGHT = 100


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


def lumped(history: History, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A path in which states are one if they differ only in what they showed, as before and after bumping into a wall.

    Pairs are merged for as long as that makes the tables of `answering`, and the path under them, cheaper.
    """
    inputs, outputs = (joint_numbers(history, group) for group in (history.actions, history.observations))
    rows, _, weights = distinct_rows(np.array([before, inputs, outputs, after], np.int32))
    labels = np.arange(max(before.max(), after.max()) + 1)
    symbols = distinct_rows(rows[1:3])[1]

    def cost(labels: np.ndarray) -> float:
        situations = labels[rows[0]] * (inputs.max() + 1) + rows[1]
        events = (situations * (outputs.max() + 1) + rows[2]) * len(labels) + labels[rows[3]]
        totals, counts = (
            np.bincount(np.unique(keys, return_inverse=True)[1], weights) for keys in (situations, events)
        )
        return float(totals @ np.log2(totals) - counts @ np.log2(counts)) + _ENTRY_BITS * len(counts)

    while len(used := np.unique(labels)) > 1:
        profiles = np.zeros((len(labels), symbols.max() + 1))
        np.add.at(profiles, (labels[rows[0]], symbols), weights)
        profiles = np.sqrt(profiles[used] / np.maximum(profiles[used].sum(1, keepdims=True), 1))
        likeness = np.triu(profiles @ profiles.T + 1, 1)
        pairs = np.transpose(
            np.unravel_index(np.argsort(-likeness, axis=None)[: _PARTNERS * len(used)], likeness.shape)
        )
        merged = min((np.where(labels == used[j], used[i], labels) for i, j in pairs if i < j), key=cost)
        if cost(merged) >= cost(labels):
            break
        labels = merged
    return labels[before], labels[after]
