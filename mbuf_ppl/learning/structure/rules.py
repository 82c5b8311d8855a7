"""The cheapest finished rule for a column: a formula, a tree or a table, with its probabilities rounded."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import xlogy

from ...model import History, Variable
from ...model.code import Encoder
from ...model.expressions import Expr, references
from ...model.factors import tabulate
from ...model.weights import with_distributions
from ...synthesis.fitting import fit_rule
from ...synthesis.formulas import Fit
from ...synthesis.parents import PARENT_BITS, choose_parents, count_table
from ...synthesis.rounding import rounded_weights
from ...synthesis.trees import Counted, sparse_table, tree
from ..coding.paths import distinct_rows
from ..local_search.edits import FIRST_NOISE, stays_in_range, with_noise
from ..local_search.probabilities import outcome_counts
from .sketches import Column

# A tree may read further columns, beyond the chosen parents, while its table has no more rows than this.
_TREE_ROWS = 2**12
# The search for arithmetic takes seconds on larger tables, in which it has never found any.
_FORMULA_ROWS = 2**9


class RuleFitter:
    """For a program with these `states`, which decide what each name costs. Each step counts `weight` times."""

    def __init__(self, history: History, states: Sequence[Variable], weight: int = 1) -> None:
        self._weight = weight
        self._variables = history.variables | {state.name: state for state in states}
        self._seen = history.variables
        self._encoders = [Encoder(history.actions, states, history.observations, lag) for lag in (0, 1)]

    def best(self, variable: Variable, columns: Sequence[Column], target: np.ndarray) -> Fit:
        """From the steps at which nothing is missing."""
        table = np.array([*(column.values for column in columns), target], np.int32)
        rows, _, weights = distinct_rows(table[:, (table >= 0).all(0)])
        weights *= self._weight
        inputs, sizes = [c.input for c in columns], np.array([c.input.variable.size for c in columns], int)
        prices = np.array([i.length + PARENT_BITS for i in inputs])
        chosen = choose_parents(rows[:-1], sizes, prices, rows[-1], variable.size, weights).tolist()
        wider = list(chosen)
        for place in range(len(columns)):
            if place not in wider and math.prod(sizes[[*wider, place]].tolist()) <= _TREE_ROWS:
                wider.append(place)

        def counted(places: list[int]) -> Counted:
            distinct, which, _ = distinct_rows(rows[places])
            counts = np.bincount(which * variable.size + rows[-1], weights, distinct.shape[1] * variable.size)
            return Counted([inputs[place] for place in places], distinct, counts.reshape(-1, variable.size))

        def counts_for(rule: Expr) -> np.ndarray:
            places = [[i.ref for i in inputs].index(ref) for ref in references(rule)]
            return count_table(rows[places], sizes[places], rows[-1], variable.size, weights)

        is_logic = all(v.kind == "Boolean" for v in (variable, *(inputs[place].variable for place in chosen)))
        rules = [sparse_table(variable, counted(chosen)).rule, tree(variable, counted(wider)).rule]
        if len(weights) and (is_logic or math.prod(sizes[chosen].tolist()) <= _FORMULA_ROWS):
            formula = fit_rule(variable, [inputs[place] for place in chosen], rows[chosen], rows[-1], weights).rule
            rules += self._finished(variable, formula, counts_for(formula))
        return min((self.judged(variable, rule, counts_for(rule)) for rule in rules), key=lambda fit: fit.cost)

    def judged(self, variable: Variable, rule: Expr, counts: np.ndarray) -> Fit:
        """With its true length, and the true bits of the `counts` [row, value] of its table."""
        chances = tabulate(variable, rule, self._variables).dense
        length = len(self._encoders[variable.name not in self._seen].rule(rule, variable))
        return Fit(rule, length, float(-xlogy(counts, chances).sum() / math.log(2)))

    def _finished(self, variable: Variable, formula: Expr, counts: np.ndarray) -> Iterator[Expr]:
        if not stays_in_range(variable, formula, self._variables):
            return
        chances = tabulate(variable, formula, self._variables).dense
        if (counts[chances == 0] > 0).any():
            formula = with_noise(variable, formula, FIRST_NOISE)
        outcomes = outcome_counts(variable.name, formula, self._variables, counts)
        yield with_distributions(formula, list(map(rounded_weights, outcomes)))
