"""A path of joint states drawn from a posterior, its codes, and the program that fits it: one step of stochastic EM."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...inference.queries import sample_states
from ...model import History, Model, Variable
from ...model.code import NODE_BITS
from ...model.expressions import Ref, references
from ...synthesis.fitting import fit_rule
from ...synthesis.formulas import Fit
from ...synthesis.parents import PARENT_BITS, choose_parents
from ...synthesis.terms import Input
from ..local_search.edits import coins
from ..programs import assemble, hidden
from ..scoring import Job

# Keys are renumbered before they could overflow, and counted, not sorted, while they span this many cells a row.
_LARGEST_KEY, _CELLS_A_ROW = 2**60, 4
# With no more situations than this, all actions are kept without asking which matter.
_FEW_SITUATIONS = 32
# Ever smaller shares of the data are tried until no more coins than this are left, beyond one for each rule.
_TEMPERED_SHARES, _SPARE_COINS = (1.0, 0.1, 0.02), 4
_ALWAYS_CHOSEN = -1e9


def distinct_rows(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct rows of `columns` [column, row], the number of each row among them, and how often each occurs."""
    keys, span = np.zeros(columns.shape[1], np.int64), 1
    for column in columns:
        radix = int(column.max(initial=0)) + 2
        if span * radix > _LARGEST_KEY:
            keys, span = np.unique(keys, return_inverse=True)[1], len(keys)
        keys, span = keys * radix + column + 1, span * radix
    if span <= _CELLS_A_ROW * len(keys):
        tally, place = np.bincount(keys, minlength=span), np.zeros(span, np.int64)
        place[keys] = np.arange(len(keys))
        return columns[:, place[tally > 0]], ((tally > 0).cumsum() - 1)[keys], tally[tally > 0]
    _, where, numbers, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    return columns[:, where], numbers, counts


def action_input(history: History, action: Variable) -> Input:
    return Input(Ref(action.name), action, NODE_BITS["action"] + (len(history.actions) - 1).bit_length())


@dataclass(frozen=True)
class Tally:
    """Distinct combinations of a joint state, some actions and an outcome (a next state, or an observed value)."""

    actions: list[Input]
    states: np.ndarray
    choices: np.ndarray
    outcomes: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Path:
    """The number of the joint state before and after each step."""

    history: History
    before: np.ndarray
    after: np.ndarray

    @cached_property
    def count(self) -> int:
        return int(max(self.before.max(), self.after.max())) + 1

    def _tally(self, states: np.ndarray, outcomes: np.ndarray, values: int) -> Tally:
        history, kept = self.history, outcomes >= 0
        actions = [action_input(history, action) for action in history.actions]
        columns = np.array([states, *(history.columns[a.name] for a in history.actions), outcomes])[:, kept]
        rows, _, weights = distinct_rows(columns)
        if actions and kept.any() and self.count * math.prod(a.size for a in history.actions) > _FEW_SITUATIONS:
            sizes, prices = (
                np.array([self.count, *(a.size for a in history.actions)]),
                np.full(len(actions) + 1, float(PARENT_BITS)),
            )
            prices[0] = _ALWAYS_CHOSEN
            chosen = choose_parents(rows[:-1], sizes, prices, rows[-1], values, weights)[1:]
            actions = [actions[i - 1] for i in chosen]
            rows, _, weights = distinct_rows(columns[[0, *chosen, -1]])
        return Tally(actions, rows[0], rows[1:-1].astype(np.int32), rows[-1], weights)

    @cached_property
    def moves(self) -> Tally:
        """Which state follows which, under the actions that matter to that."""
        return self._tally(self.before, self.after, self.count)

    @cached_property
    def senses(self) -> list[Tally]:
        return [self._tally(self.after, self.history.columns[o.name], o.size) for o in self.history.observations]


@dataclass(frozen=True, eq=False)
class Encoding:
    """The value `codes[i, k]` of each hidden variable i in each joint state k of a path."""

    path: Path
    variables: tuple[Variable, ...]
    codes: np.ndarray
    share: float = 1.0

    def _inputs(self, lag: int, node: str) -> list[Input]:
        length = NODE_BITS[node] + (len(self.variables) - 1).bit_length()
        return [Input(Ref(variable.name, lag), variable, length) for variable in self.variables]

    def fit(self, index: int, present: list[int] | None = None, rough: bool = False) -> Fit:
        """The rule of a state, or past those of an observation. A state may read the new values of `present`."""
        if index >= len(self.variables):
            j = index - len(self.variables)
            tally, variable = self.path.senses[j], self.path.history.observations[j]
            inputs, columns, target = self._inputs(0, "state"), [self.codes[:, tally.states]], tally.outcomes
        else:
            tally, variable = self.path.moves, self.variables[index]
            inputs, columns = self._inputs(1, "state"), [self.codes[:, tally.states]]
            target = self.codes[index, tally.outcomes]
            if present:
                inputs += [self._inputs(0, "other state")[i] for i in present]
                columns.append(self.codes[present][:, tally.outcomes])
        return fit_rule(
            variable,
            inputs + tally.actions,
            np.vstack([*columns, tally.choices]),
            target,
            tally.weights,
            self.share,
            rough,
        )

    def fits(self) -> list[Fit]:
        return [self.fit(i) for i in range(len(self.variables) + len(self.path.senses))]

    def tempered(self) -> "Encoding":
        """With as large a share of the data as still gives few coins.

        Where hidden variables are lacking, every rule can gain a little from dozens of special cases. Such a program
        scores well, but is slow to fit and leads nowhere.
        """
        for share in _TEMPERED_SHARES:
            fits = replace(self, share=share).fits()
            if sum(max(coins(fit.rule) - 1, 0) for fit in fits) <= _SPARE_COINS:
                break
        return replace(self, share=share)

    def program(self) -> Model:
        """The rules that fit best. A state reads others in the same step where that pays and makes no cycle."""
        count, fits = len(self.variables), self.fits()
        upstream = [{i} for i in range(count)]
        for i in sorted(range(count), key=lambda i: -fits[i].length):
            allowed = [j for j in range(count) if i not in upstream[j]]
            if allowed and (fit := self.fit(i, allowed)).cost < fits[i].cost - 1:
                fits[i] = fit
                read = set().union(
                    *(upstream[j] for j in allowed if Ref(self.variables[j].name) in references(fit.rule))
                )
                upstream = [above | read if i in above else above for above in upstream]
        names = [v.name for v in self.variables + self.path.history.observations]
        return assemble(self.path.history, self.variables, {n: fit.rule for n, fit in zip(names, fits, strict=True)})


def encoding_of(history: History, domains: list[tuple], before: np.ndarray, after: np.ndarray) -> Encoding:
    """From each variable's values [variable, step] before and after each step."""
    codes, numbers, _ = distinct_rows(np.hstack([before, after]).astype(np.int32))
    path = Path(history, numbers[: len(history)], numbers[len(history) :])
    return Encoding(path, tuple(hidden(i, values) for i, values in enumerate(domains)), codes)


def sampled_encoding(job: Job, program: Model) -> Encoding:
    """A path drawn from the program's posterior, in the program's own variables."""
    run = sample_states(program, job.history, seed=job.rng)[0]
    before, after = (
        np.array([run.column(Ref(n, lag)) for n in program.state_names]).reshape(-1, len(job.history)) for lag in (1, 0)
    )
    return encoding_of(job.history, [state.values for state in program.states], before, after)
