"""Score-based structure learning for a fully observed dynamic Bayesian network (Friedman, Murphy and Russell, 1998).

Each observation's rule reads the last row, this one, and known states. The score is the rule's description length, and
among many columns parents come from a shortlist, as in the sparse candidate algorithm (Friedman, Nachman and Pe'er,
1999). It needs no inference, so it is quick for any number of columns.
"""

from collections.abc import Sequence

import numpy as np

from ...budget import Budget
from ...model import History, Model
from ...model.code import NODE_BITS
from ...model.expressions import Binary, Const, Expr, Ref
from ...synthesis.parents import PARENT_BITS, choose_parents
from ...synthesis.terms import Input
from .. import work
from ..coding.paths import distinct_rows
from ..programs import assemble, hidden
from .rules import RuleFitter
from .sketches import Column, Guess, action_columns, state_columns

# Parents are chosen among all columns up to this many. From more, a shortlist is drawn up first.
_SHORTLIST = 20
_SHORTLISTED_ALONE, _SHORTLISTED_PAIRS = 6, 3
_SHORTLISTINGS = 4
# A column is worth offering to a rule if it goes with what is unexplained by this many standard deviations.
SUGGESTIVE = 4.5
# An observation that is sometimes missing becomes a hidden variable once a rule reads it, so only a few may be read.
_MOST_INCOMPLETE = 8
# A value's indicator stands for it in the shortlisting, for this many values of a column.
_INDICATED_VALUES = 16


def seen_columns(history: History, lag: int, names: Sequence[str]) -> list[Column]:
    """Some actions and observations, as they are in this step or were in the last."""
    columns = []
    for name in names:
        variable = history.variables[name]
        role, group = (
            ("action", history.actions) if variable in history.actions else ("observation", history.observations)
        )
        length = NODE_BITS["previous " * lag + role] + (len(group) - 1).bit_length()
        columns.append(Column(Input(Ref(name, lag), variable, length), history.lagged(name, lag)))
    return columns


def readable_names(history: History) -> list[str]:
    """The columns that any rule may read. An observation may always read its own last value."""
    skipped = history.incomplete if len(history.incomplete) > _MOST_INCOMPLETE else ()
    return [name for name in history.columns if name not in skipped]


def clock(history: History, top: int) -> Guess:
    """The number of the step within its episode, up to `top`."""
    steps = np.arange(len(history))
    after = np.minimum(steps - np.maximum.accumulate(steps * history.first_steps) + 1, top)
    variable = hidden(f"clock {top}", tuple(range(top + 1)))
    rule = Binary("min", Binary("+", Ref(variable.name, 1), Const(1)), Const(top))
    return Guess(variable, np.where(history.first_steps, 0, np.roll(after, 1)), after, rule, Const(0))


def indicators(columns: Sequence[Column], steps: int) -> tuple[np.ndarray, np.ndarray]:
    """A row of zeros and ones for each value but the first of each column, and the number of each row's column."""
    pairs = [(i, v) for i, c in enumerate(columns) for v in range(1, min(c.input.variable.size, _INDICATED_VALUES))]
    rows = np.array([columns[i].values == value for i, value in pairs], np.float32).reshape(len(pairs), steps)
    return rows, np.array([i for i, _ in pairs], int)


class _Shortlister:
    """Finds, among many columns, the few that go with what some parents leave unexplained: alone, or in pairs."""

    def __init__(self, columns: Sequence[Column], steps: int) -> None:
        self.columns = columns
        rows, self._owners = indicators(columns, steps)
        centred = rows - rows.mean(1, keepdims=True)
        self._rows = centred / (centred.std(1, keepdims=True) + np.finfo(np.float32).eps)

    def deviations(self, residual: np.ndarray) -> np.ndarray:
        """For each column, by how many standard deviations it goes with a residual of unit length."""
        found = np.zeros(len(self.columns))
        np.maximum.at(found, self._owners, abs(self._rows @ residual))
        return found

    def suspects(self, residual: np.ndarray) -> list[int]:
        alone = np.argsort(-self.deviations(residual))[:_SHORTLISTED_ALONE]
        together = np.triu(abs((self._rows * residual) @ self._rows.T), 1)
        strongest = np.argsort(-together, axis=None)[:_SHORTLISTED_PAIRS]
        return [*alone.tolist(), *self._owners[np.ravel(np.unravel_index(strongest, together.shape))].tolist()]


def _residual(parents: Sequence[Column], target: np.ndarray) -> np.ndarray:
    """Whether the target has its commonest value, less the share of steps like this one at which it has."""
    cells = distinct_rows(np.array([column.values for column in parents], np.int32).reshape(-1, len(target)))[1]
    is_seen = target >= 0
    hits = is_seen & (target == np.bincount(target[is_seen], minlength=1).argmax())
    residual = is_seen * (hits - (np.bincount(cells, hits) / np.maximum(np.bincount(cells, is_seen), 1))[cells])
    return (residual / (np.linalg.norm(residual) or 1)).astype(np.float32)


def _chosen(columns: Sequence[Column], target: np.ndarray, size: int) -> list[Column]:
    table = np.array([*(column.values for column in columns), target], np.int32)
    # Being missing counts as one more value of a parent: here only the choice of parents is at stake.
    gaps = np.array([column.values.min() < 0 for column in columns], np.int32)
    table[:-1] += gaps[:, None]
    rows, _, weights = distinct_rows(table[:, target >= 0])
    sizes = np.array([column.input.variable.size for column in columns], int) + gaps
    prices = np.array([column.input.length + PARENT_BITS for column in columns])
    return [columns[place] for place in choose_parents(rows[:-1], sizes, prices, rows[-1], size, weights)]


def _distinct(columns: Sequence[Column]) -> list[Column]:
    return list({column.input.ref: column for column in columns}.values())


def _parents(shortlister: _Shortlister, target: np.ndarray, size: int, own: Column) -> list[Column]:
    """`own` is the target's last value."""
    columns = shortlister.columns
    if len(columns) <= _SHORTLIST:
        return _chosen(_distinct([*columns, own]), target, size)
    parents: list[Column] = []
    for _ in range(_SHORTLISTINGS):
        residual = _residual(parents, target)
        # Seen from its own last value, a column that two others toggle is a pair like any other.
        views = [residual, residual * np.where(own.values > 0, 1, -1).astype(np.float32)]
        suspects = [columns[place] for view in views for place in shortlister.suspects(view)]
        shortlist = _distinct([*parents, own, *suspects])
        before, parents = parents, _chosen(shortlist, target, size)
        if {column.input.ref for column in parents} == {column.input.ref for column in before}:
            break
    return parents


def seen_network(history: History, known: Sequence[Guess], budget: Budget) -> Model:
    """Each of the `known` states has a rule without a coin. Past the `budget`, the remaining rules read nothing."""
    names, observed = readable_names(history), [o.name for o in history.observations]
    states = state_columns(known, 0)
    past = _Shortlister([*action_columns(history), *states, *seen_columns(history, 1, names)], len(history))
    present = _Shortlister(seen_columns(history, 0, [name for name in names if name in observed]), len(history))
    fitter, rules = RuleFitter(history, [guess.variable for guess in known]), dict[str, Expr]()
    now = {column.input.ref.name: column for column in present.columns}
    for observation in history.observations:
        target, offered = history.columns[observation.name], []
        if not budget.is_spent:
            budget.spend(work.rule_search(len(history)))
            own = seen_columns(history, 1, [observation.name])[0]
            parents = _parents(past, target, observation.size, own)
            is_linked = present.deviations(_residual(parents, target)) > SUGGESTIVE
            linked = [column for column, link in zip(present.columns, is_linked, strict=True) if link]
            # Where a column's last value is a parent, its present one may say the same in fewer words.
            fresher = [now[name] for column in parents if (name := column.input.ref.name) in now]
            earlier = [column for column in [*fresher, *linked] if column.input.ref.name in rules]
            spare = past.columns if len(past.columns) <= _SHORTLIST // 2 else states
            offered = _distinct([*parents, *earlier[:_SHORTLISTED_ALONE], *spare])
        rules[observation.name] = fitter.best(observation, offered, target).rule
    rules |= {guess.variable.name: guess.rule for guess in known if guess.rule}
    init = {guess.variable.name: guess.init for guess in known if guess.init}
    return assemble(history, [guess.variable for guess in known], rules, init)
