"""What a weighted sum may be made of: seen columns, their older values and running means, and an episode's age."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...kernels import kernel
from ...model import History, Variable
from ...model.code import NODE_BITS
from ...model.expressions import Binary, Const, Expr, If, Ref, Unary, references
from ..programs import hidden
from .network import clock, seen_columns
from .sketches import Column

_MOST_COLUMNS, _MOST_INDICATORS = 12, 6
_LONGEST_DELAY = 3
# A running mean forgets one part in this many at each step.
_MEMORIES = (4, 12)
# An episode's age is counted up to each of these, if the episodes are longer.
_AGES = (8, 64, 512)
# About the length of a state that delays another, of a running mean without its input, and of a clock.
_DELAY_BITS, _MEAN_BITS, _CLOCK_BITS = 16, 95, 50
_STATE_BITS = NODE_BITS["state"] + 2


class Helper(NamedTuple):
    """A state without a coin, which starts at its first value."""

    variable: Variable
    rule: Expr
    length: float


class Feature(NamedTuple):
    """An expression, the states that it needs, its own length, and its value at each step."""

    expr: Expr
    helpers: tuple[Helper, ...]
    length: float
    values: np.ndarray
    domain: tuple = (False, True)

    @property
    def is_slow(self) -> bool:
        """Whether it needs a running mean or a clock."""
        return any(helper.length >= _CLOCK_BITS and helper.variable.size > 2 for helper in self.helpers)


def _plain(column: Column) -> Iterator[Feature]:
    ref, variable, length = column.input
    if variable.kind != "named":
        yield Feature(ref, (), length, variable.numbers[column.values], variable.values)
        return
    for index in range(1, min(variable.size, _MOST_INDICATORS)):
        test = Binary("==", ref, Const(variable.values[index]))
        yield Feature(test, (), length + NODE_BITS["=="] + 2, 1.0 * (column.values == index))


def _differing(one: Feature, other: Feature) -> Feature:
    length = one.length + other.length + NODE_BITS["xor"]
    return Feature(Binary("xor", one.expr, other.expr), (), length, abs(one.values - other.values))


def _older(history: History, feature: Feature) -> Iterator[Feature]:
    first = Helper(hidden(f"{feature.expr} 0", feature.domain), feature.expr, _DELAY_BITS + feature.length)
    helpers: tuple[Helper, ...] = (first,)
    values = feature.values
    for delay in range(1, _LONGEST_DELAY + 1):
        values = np.where(history.first_steps, float(feature.domain[0]), np.roll(values, 1))
        state = hidden(f"{feature.expr} {delay}", feature.domain)
        helpers += (Helper(state, Ref(helpers[-1].variable.name, 1), _DELAY_BITS),)
        yield Feature(Ref(state.name), helpers, _STATE_BITS, values, feature.domain)


def _running_mean(history: History, feature: Feature, memory: int) -> Feature:
    """In whole numbers, of which `memory` squared stands for always."""
    state = hidden(f"{feature.expr} mean {memory}", tuple(range(memory**2)))
    kept = Binary("//", Binary("*", Ref(state.name, 1), Const(memory - 1)), Const(memory))
    rule = Binary("min", Binary("+", kept, Binary("*", feature.expr, Const(memory))), Const(memory**2 - 1))
    values = _means(feature.values.astype(np.int64), history.first_steps, memory)
    return Feature(
        Ref(state.name), (Helper(state, rule, _MEAN_BITS + feature.length),), _STATE_BITS, values, state.values
    )


def _growing_with_age(history: History, features: list[Feature], top: int) -> Iterator[Feature]:
    """The age, and the age with the sign of each feature."""
    guess = clock(history, top)
    assert guess.rule is not None
    helpers, age = (Helper(guess.variable, guess.rule, _CLOCK_BITS),), Ref(guess.variable.name)
    yield Feature(age, helpers, _STATE_BITS, 1.0 * guess.after)
    for feature in features:
        length = feature.length + 2 * _STATE_BITS + NODE_BITS["if"] + NODE_BITS["negative"]
        yield Feature(If(feature.expr, age, Unary("-", age)), helpers, length, guess.after * (2 * feature.values - 1))


def features_for(history: History, observation: Variable) -> list[Feature]:
    """From this step's actions and earlier observations, and from the last row."""
    complete = [name for name in history.columns if name not in history.incomplete]
    present = [
        name for name in itertools.takewhile(lambda n: n != observation.name, history.columns) if name in complete
    ]
    columns = seen_columns(history, 0, present) + seen_columns(history, 1, complete[::-1])
    plain = [feature for column in columns[:_MOST_COLUMNS] for feature in _plain(column)]
    conditions = [feature for feature in plain if feature.domain == (False, True)]
    pairs = list(itertools.starmap(_differing, itertools.combinations(conditions, 2)))
    past = [feature for feature in plain + pairs if all(ref.lag for ref in references(feature.expr))]
    found = plain + pairs + [older for feature in past for older in _older(history, feature)]
    found += [_running_mean(history, f, memory) for f in past if f.domain == (False, True) for memory in _MEMORIES]
    longest = np.diff([*history.starts, len(history)]).max()
    for top in (top for top in _AGES if top < 2 * longest and len(history.starts) > 1):
        found += _growing_with_age(history, conditions, top)
    return found


@kernel(nogil=True)
def _means(values: np.ndarray, first: np.ndarray, memory: int) -> np.ndarray:
    means = np.zeros(len(values))
    for t in range(len(values)):
        kept = 0 if first[t] else means[t - 1] * (memory - 1) // memory
        means[t] = min(kept + values[t] * memory, memory**2 - 1)
    return means
