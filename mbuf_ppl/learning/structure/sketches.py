"""From guessed values of some states at every step to a program with those states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...inference.simulation import Trajectory
from ...model import History, Model, Variable
from ...model.code import NODE_BITS
from ...model.expressions import Const, Expr, Ref
from ...synthesis.fitting import fit_rule
from ...synthesis.formulas import Fit
from ...synthesis.terms import Input
from ..coding.paths import action_input, distinct_rows
from ..programs import FEWEST_EPISODES, assemble

# A state that begins this share of the episodes with one value is taken to begin all of them so.
_USUAL_START = 0.9
# A sampled path has accidents that a rule can fit. The smaller of these shares of the data does not pay for those.
SHARES = (1.0, 0.1)


class Column(NamedTuple):
    """Something that a rule may read, and the index of its value at every step."""

    input: Input
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Guess:
    """A state's value indices before and after each step. Without a `rule`, one is fitted to them."""

    variable: Variable
    before: np.ndarray
    after: np.ndarray
    rule: Expr | None = None
    init: Expr | None = None


def guess_from(run: Trajectory, state: Variable) -> Guess:
    return Guess(state, run.column(Ref(state.name, 1)), run.column(Ref(state.name)))


def action_columns(history: History) -> list[Column]:
    return [Column(action_input(history, action), history.columns[action.name]) for action in history.actions]


def state_columns(guesses: Sequence[Guess], lag: int, node: str = "state") -> list[Column]:
    """`node` is the kind of reference, which sets its price."""
    length = NODE_BITS[node] + max(len(guesses) - 1, 0).bit_length()
    return [
        Column(Input(Ref(guess.variable.name, lag), guess.variable, length), guess.before if lag else guess.after)
        for guess in guesses
    ]


def rule_from(
    variable: Variable, columns: Sequence[Column], target: np.ndarray, share: float = 1.0, rough: bool = False
) -> Fit:
    """A short rule for `target`, from the steps at which it is not missing."""
    table = np.array([*(column.values for column in columns), target], np.int32)
    rows, _, weights = distinct_rows(table[:, target >= 0])
    return fit_rule(variable, [column.input for column in columns], rows[:-1], rows[-1], weights, share, rough)


def usual_start(history: History, guess: Guess) -> Expr | None:
    """The init that the episodes suggest, if any."""
    if len(history.starts) < FEWEST_EPISODES:
        return None
    counts = np.bincount(guess.before[history.starts])
    if counts.max() < _USUAL_START * counts.sum():
        return None
    return Const(guess.variable.values[counts.argmax()])


def sketched(history: History, guesses: Sequence[Guess], share: float = 1.0, kept: np.ndarray | None = None) -> Model:
    """The program whose rules fit the guesses, at the steps that are `kept`.

    A state may read the present values of those that are listed before it.
    """

    def at_kept(values: np.ndarray) -> np.ndarray:
        return values if kept is None else np.where(kept, values, -1)

    actions = action_columns(history)
    rules, init = {}, {}
    for position, guess in enumerate(guesses):
        name = guess.variable.name
        inputs = state_columns(guesses, 1) + state_columns(guesses, 0, "other state")[:position] + actions
        rules[name] = guess.rule or rule_from(guess.variable, inputs, at_kept(guess.after), share).rule
        if start := guess.init if guess.rule else usual_start(history, guess):
            init[name] = start
    inputs = state_columns(guesses, 0) + actions
    for observation in history.observations:
        rules[observation.name] = rule_from(observation, inputs, at_kept(history.columns[observation.name]), share).rule
    return assemble(history, [guess.variable for guess in guesses], rules, init)
