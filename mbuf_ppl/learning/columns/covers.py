"""A condition that holds many sensors at one value each, as a bucket over a camera does.

The log is then learned as if those readings were missing, which leaves the sensors apart, and the cover is put back on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...model import History, Model
from ...model.expressions import Const, Expr, If, Ref, references
from ..polishing.edits import simplified, without_faint_coins
from ..programs import FEWEST_EPISODES, assemble, hidden, remembering_in_states, through_copies
from ..scoring import log_posterior
from .counters import tests_of
from .network import seen_columns
from .rules import RuleFitter
from .sketches import Guess, action_columns, state_columns

_FEWEST_SENSORS = 3
# Fewer occasions than this show nothing of what a cover does.
_FEWEST_ONSETS = 5
# A sensor is covered, and not just at rest, if it jumps to its value at this share of the cover's onsets.
_JUMPS = 0.05
# A test joins a pattern if it holds there more often than elsewhere by this many standard deviations. It
# stays only if, in the end, it holds at this share of the steps at which all the others do.
_DEVIATIONS, _NEARLY_ALWAYS = 3, 0.75
# A pattern is a cover if it is this many times commoner than independent sensors would make it.
_COINCIDENCES = 10
_SEED_COLUMNS = 3
_STATE = hidden("cover")


@dataclass(frozen=True, eq=False)
class Cover:
    """`stuck` has the index of each covered sensor's value. The `condition` is of seen columns, or else of a state
    whose `rule` takes `bits` to spell, together with its values."""

    whole: History
    holds: np.ndarray
    stuck: dict[str, int]
    condition: Expr
    rule: Expr | None = None
    bits: float = 0.0

    @cached_property
    def outside(self) -> History:
        covered = {name: np.where(self.holds, -1, self.whole.columns[name]) for name in self.stuck}
        return replace(self.whole, columns={**self.whole.columns, **covered})

    def put_on(self, behind: Model) -> Model:
        """The program of the whole log, from one of what is `outside`."""
        program = self._begun_anywhere(remembering_in_states(self.whole, behind))
        condition = through_copies(program, self.condition)
        rules = dict(program.rules) | ({_STATE.name: self.rule} if self.rule else {})
        for name, index in self.stuck.items():
            rules[name] = simplified(If(condition, Const(self.whole.variables[name].values[index]), rules[name]))
        return assemble(self.whole, [*program.states, _STATE], rules, program.init)

    def _begun_anywhere(self, program: Model) -> Model:
        """A network takes each column to have had its first value before the log began, and needs a faint coin if it
        had not. Few episodes cannot show how the covered states begin, so they do without both."""
        if len(self.whole.starts) >= FEWEST_EPISODES:
            return program
        covered = {ref.name for name in self.stuck for ref in references(program.rules[name])}
        free = replace(program, init={name: start for name, start in program.init.items() if name not in covered})
        rules = {name: without_faint_coins(rule) if name in covered else rule for name, rule in free.rules.items()}
        return max(free, replace(free, rules=rules), key=lambda option: log_posterior(option, self.outside))


def likeliest_cover(history: History) -> Cover | None:
    """That of a seen column if there is one, and otherwise a hidden one. It is for the score to accept it."""
    names = [o.name for o in history.observations if o.name not in history.incomplete]
    owned = [(c.input.ref.name, test) for c in seen_columns(history, 0, names) for test in tests_of(c)]
    owned = [(name, test) for name, test in owned if getattr(test.expr, "op", None) != "!=" and test.truth.any()]
    if len(names) < _FEWEST_SENSORS:
        return None
    truths = np.array([test.truth for _, test in owned], np.float32)
    together = truths @ truths.T
    implied = (together == together.diagonal()[:, None]).sum(1)
    seen = [
        Cover(history, test.truth, _stuck(history, test.truth, [n for n in names if n != name]), test.expr)
        for (name, test), count in zip(owned, implied, strict=True)
        if count > _FEWEST_SENSORS
    ]
    seen = [cover for cover in seen if len(cover.stuck) >= _FEWEST_SENSORS]
    if seen:
        return max(seen, key=lambda cover: len(cover.stuck) * cover.holds.sum())
    return _hidden_cover(history, names, np.array([names.index(name) for name, _ in owned]), truths)


def _stuck(history: History, holds: np.ndarray, names: Sequence[str]) -> dict[str, int]:
    onsets = np.flatnonzero(holds & ~np.roll(holds, 1) & ~history.first_steps)
    if len(onsets) < _FEWEST_ONSETS:
        return {}
    found = {}
    for name in names:
        column = history.columns[name]
        index = int(column[onsets[0]])
        if (column[holds] == index).all() and (column[onsets - 1] != index).mean() >= _JUMPS:
            found[name] = index
    return found


def _hidden_cover(history: History, names: Sequence[str], owners: np.ndarray, truths: np.ndarray) -> Cover | None:
    """The most striking of the patterns that grow from the columns that most others go with.

    `truths` is [test, step], and `owners` has the number of each test's column.
    """
    shares = truths.mean(1)
    spread = np.sqrt(shares * (1 - shares)) + np.finfo(np.float32).eps

    def deviations(holds: np.ndarray, pattern: list[int]) -> np.ndarray:
        found = (truths @ holds - holds.sum() * shares) / (np.sqrt(holds.sum()) * spread)
        return np.where((found > _DEVIATIONS) & ~np.isin(owners, owners[pattern]), found, 0)

    def grown(seed: int) -> tuple[np.ndarray, float]:
        """Where the pattern holds, and the log of how much more often than by coincidence."""
        holds, pattern = truths[seed], [seed]
        while (gains := deviations(holds, pattern)).any():
            pattern.append(int(gains.argmax()))
            holds = holds * truths[pattern[-1]]
        counts = truths[pattern].sum(0)
        failures = (1 - truths[pattern]) @ (counts == len(pattern) - 1)
        pattern = np.array(pattern)[holds.sum() >= _NEARLY_ALWAYS * (holds.sum() + failures)].tolist()
        holds = truths[pattern].all(0)
        return holds, math.log(holds.mean()) - np.log(shares[pattern]).sum()

    company = np.bincount(owners, [deviations(truth, [test]).sum() for test, truth in enumerate(truths)])
    seeds = np.flatnonzero(np.isin(owners, np.argsort(-company)[:_SEED_COLUMNS]))
    after, lift = max(map(grown, seeds.tolist()), key=lambda found: found[0].sum() * found[1])
    stuck = _stuck(history, after, names)
    if len(stuck) < _FEWEST_SENSORS or lift < math.log(_COINCIDENCES):
        return None
    guess = Guess(_STATE, (np.roll(after, 1) & ~history.first_steps).astype(int), after.astype(int))
    columns = state_columns([guess], 1) + action_columns(history)
    fit = RuleFitter(history, [_STATE]).best(_STATE, columns, guess.after)
    return Cover(history, after, stuck, Ref(_STATE.name), fit.rule, fit.cost)
