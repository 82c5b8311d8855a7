"""The rule of one column, where its table may be large and is often certain.

Parents are chosen by the Bayesian Dirichlet score (Heckerman, Geiger and Chickering, 1995), in stages. At first the
prior's mean is the column's pooled frequencies, and then its frequencies given the parents so far. Unlike
`choose_parents`, that charges next to nothing for a context in which the usual happens. So a box that is pushed in a
few contexts out of thousands gets the parents that say when.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.special import gammaln

from ...budget import CALL, Budget
from ...model import Variable
from ...model.expressions import Expr, Ref
from ...synthesis.parents import PARENT_BITS
from ...synthesis.trees import Counted, sparse_table, tree
from ..coding.paths import distinct_rows
from ..structure.sketches import Column
from .perception import is_function

# A rule is tabulated for all joint values of its parents, which takes about a second for this many.
MOST_ROWS = 2**20
# The prior's weights: for a column that is certain given its parents, for one with rare slips, for a noisy one, and for
# one that the contexts say nothing of.
_CONCENTRATIONS = np.array([[0.002], [0.2], [4.0], [1e5]])
# Up to this many cells are counted in an array, and more by sorting.
_COUNTED_CELLS = 2**17
# Where no context had two outcomes, each step counts this often, so that no exception is cheaper as noise.
_CERTAINTY = 2**10
# A tree takes a pass over its rows, its tests and its values at each fork. Past this product a table must do.
_TREE_WORK = 2**26
_OPERATIONS_A_ROW = 40

# Some of the columns that are offered, by their places.
Places = frozenset[int]


def joint_of(columns: Sequence[Column], steps: int) -> np.ndarray:
    joint = np.zeros(steps, np.int64)
    for column in columns:
        joint = joint * column.input.variable.size + column.values
    return joint


def rows_of(columns: Sequence[Column]) -> int:
    return math.prod(column.input.variable.size for column in columns)


class Code:
    """The bits of some `outcomes` in contexts that divide the `groups`. Each row stands for `weights` steps."""

    def __init__(self, groups: np.ndarray, outcomes: np.ndarray, weights: np.ndarray | None = None) -> None:
        self._outcomes, self._weights, self._size = outcomes, weights, int(outcomes.max(initial=0)) + 1
        self._groups = np.unique(groups, return_inverse=True)[1]
        cells = np.unique(self._groups * self._size + outcomes, return_inverse=True)[1]
        self._chances = np.bincount(cells, weights)[cells] / np.bincount(self._groups, weights)[self._groups]
        self.plain = float(-(np.log2(self._chances) * (1 if weights is None else weights)).sum())

    def bits(self, further: np.ndarray) -> float:
        """Given the groups and a `further` number, under the best of a few Dirichlet priors."""
        cells = (self._groups * (int(further.max()) + 1) + further) * self._size + self._outcomes
        if cells.max() < _COUNTED_CELLS:
            counts, example = np.bincount(cells, self._weights), np.empty(cells.max() + 1, np.int64)
            example[cells] = np.arange(len(cells))
            cells = counts.nonzero()[0]
            counts, example = counts[cells], example[cells]
        else:
            cells, example, which = np.unique(cells, return_index=True, return_inverse=True)
            counts = np.bincount(which, self._weights)
        totals = np.add.reduceat(counts, np.flatnonzero(np.diff(cells // self._size, prepend=-1)))
        priors = _CONCENTRATIONS * self._chances[example]
        nats = (gammaln(_CONCENTRATIONS + totals) - gammaln(_CONCENTRATIONS)).sum(1)
        nats -= (gammaln(priors + counts) - gammaln(priors)).sum(1)
        return float(nats.min()) / math.log(2)

    def saved_by(self, further: np.ndarray) -> float:
        return self.plain - self.bits(further)


def outcomes_given(parents: Sequence[Column], variable: Variable, target: np.ndarray) -> np.ndarray:
    """If its own last value is a parent, to stay as it was is an outcome of its own."""
    for column in parents:
        if column.input.ref == Ref(variable.name, 1):
            return np.where(target == column.values, variable.size, target)
    return target


def _descended(bits: Callable[[Places], float], places: Places, offered: Places, likely: Places) -> Places:
    """Dropping a parent is tried first, as there are few of those; then adding one; then an exchange."""
    drops, additions = (places - {old} for old in places), (places | {new} for new in offered)
    for moves in (drops, additions, (places - {old} | {new} for old in places for new in likely)):
        better = min(moves, key=bits, default=places)
        if bits(better) < bits(places):
            return _descended(bits, better, offered, likely)
    return places


def chosen_parents(
    variable: Variable, columns: Sequence[Column], likely: int, target: np.ndarray, budget: Budget
) -> list[Column]:
    """Each stage is a local search from no further parents, and from as many of the first `likely` as fit a table."""
    rows, _, weights = distinct_rows(np.array([*(column.values for column in columns), target], np.int32))
    merged = [column._replace(values=values) for column, values in zip(columns, rows, strict=False)]

    def parents_of(places: Places) -> list[Column]:
        return [merged[place] for place in sorted(places)]

    def further_parents(kept: Places) -> Places:
        groups, room = joint_of(parents_of(kept), len(weights)), MOST_ROWS // rows_of(parents_of(kept))
        own = {place for place, column in enumerate(merged) if column.input.ref == Ref(variable.name, 1)}
        codes = [
            Code(groups, outcomes_given(parents_of(kept | more), variable, rows[-1]), weights) for more in (set(), own)
        ]

        @cache
        def bits(places: Places) -> float:
            if rows_of(parents := parents_of(places)) > room:
                return math.inf
            budget.spend(20 * CALL + _OPERATIONS_A_ROW * len(weights))
            names = sum(parent.input.length + PARENT_BITS for parent in parents)
            return names + codes[bool(own & places)].bits(joint_of(parents, len(weights)))

        offered, first, many = frozenset(range(len(merged))) - kept, frozenset(range(likely)) - kept, Places()
        for place in sorted(first):
            many |= {place} if rows_of(parents_of(many | {place})) <= room else set()
        return min((_descended(bits, start, offered, first) for start in (Places(), many)), key=bits)

    def is_certain(places: Places) -> bool:
        return is_function(joint_of(parents_of(places), len(weights)), rows[-1])

    kept = Places()
    while not is_certain(kept) and (more := further_parents(kept)):
        kept |= more
    # A later parent may have made an earlier one needless.
    for place in sorted(kept, reverse=True):
        kept -= {place} if is_certain(kept - {place}) else set()
    return [columns[place] for place in sorted(kept)]


def fitted_rule(variable: Variable, parents: Sequence[Column], target: np.ndarray) -> tuple[Expr, bool]:
    """The cheaper of a tree and a table, and whether it is certain. It gives a chance to all that happened."""
    _, firsts, contexts = np.unique(joint_of(parents, len(target)), return_index=True, return_inverse=True)
    counts = np.bincount(contexts * variable.size + target, minlength=len(firsts) * variable.size)
    is_certain = np.count_nonzero(counts) == len(firsts)
    weighted = counts.reshape(-1, variable.size) * float(_CERTAINTY if is_certain else 1)
    values = np.array([parent.values[firsts] for parent in parents], np.int32).reshape(len(parents), len(firsts))
    counted = Counted([parent.input for parent in parents], values, weighted)
    fits = [sparse_table(variable, counted)]
    if weighted.size * sum(parent.input.variable.size for parent in parents) <= _TREE_WORK:
        fits.append(tree(variable, counted))
    return min(fits, key=lambda fit: fit.cost).rule, bool(is_certain)
