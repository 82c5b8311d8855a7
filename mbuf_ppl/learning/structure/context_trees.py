"""A variable-order Markov chain, after Rissanen's context trees (1983): a tree of tests on the last few rows.

Ours may test any column at any delay, in any order, and keeps those rows in delay lines.
"""

import math

import numpy as np

from ...model import History, Model, Variable
from ...model.expressions import Const, Expr, Ref
from ..programs import FEWEST_EPISODES, assemble, hidden
from .rules import RuleFitter
from .sketches import Guess, action_columns, state_columns

_LONGEST_ORDER = 6
# The rows that a rule can look back on, of all observations together, have at most this many joint values.
_MOST_CONTEXTS = 2**10


def _delay_line(history: History, observation: Variable, order: int) -> list[Guess]:
    """The first state holds the observation, and each further one what the one before it held."""
    line, after = list[Guess](), history.columns[observation.name]
    for delay in range(order):
        before = np.where(history.first_steps, 0, np.roll(after, 1))
        rule = Ref(line[-1].variable.name, 1) if line else None
        line.append(Guess(hidden(f"{observation.name} {delay}", observation.values), before, after, rule))
        after = before
    return line


def longer_chain(history: History) -> Model | None:
    """It keeps only the delays that pay. None if steps are missing, or there is no room to look back two rows."""
    width = math.prod(observation.size for observation in history.observations)
    order = sum(width**delay <= _MOST_CONTEXTS for delay in range(1, _LONGEST_ORDER + 1))
    if order < 2 or history.incomplete:
        return None
    lines = [_delay_line(history, observation, order) for observation in history.observations]
    guesses, heads = [guess for line in lines for guess in line], [line[0] for line in lines]
    fitter = RuleFitter(history, [guess.variable for guess in guesses])
    rules: dict[str, Expr] = {guess.variable.name: guess.rule for guess in guesses if guess.rule}
    for place, (observation, head) in enumerate(zip(history.observations, heads, strict=True)):
        columns = state_columns(guesses, 1) + state_columns(heads[:place], 0, "other state") + action_columns(history)
        rules[head.variable.name] = fitter.best(head.variable, columns, head.after).rule
        rules[observation.name] = Ref(head.variable.name)
    starting = guesses if len(history.starts) >= FEWEST_EPISODES else []
    init = {guess.variable.name: Const(guess.variable.values[0]) for guess in starting}
    return assemble(history, [guess.variable for guess in guesses], rules, init)
