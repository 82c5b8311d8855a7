"""A mask is a condition under which some sensors are stuck. Here the world behind one goes on as it does elsewhere.

While a sensor is stuck the history says nothing of what it would show. So a program is free to stop the state behind
it, or to use it for something else. That makes its rules long, and its states mean something other than they seem to.
Here the rules are fitted again from the steps outside the mask alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...inference.queries import sample_states
from ...inference.simulation import Trajectory, realised
from ...model import History, Model, Variable
from ...model.expressions import Binary, Expr, If, Ref, delayed, references, renamed
from ..local_search.edits import coins, simplified
from ..local_search.polish import made_possible, shortened
from ..local_search.probabilities import tuned
from ..programs import assemble
from ..scoring import MOST_EDGES, Candidate, Job, cheapest, edges
from .counters import tests_of
from .sketches import SHARES, Guess, action_columns, guess_from, rule_from, sketched, state_columns, usual_start

_MASK = Variable("\0mask")
# Fewer steps than this, inside or outside a condition, show nothing of what it does.
_FEWEST_STEPS = 20
_MASKS_TRIED = 2


@dataclass(frozen=True, eq=False)
class Unmasker:
    """`path` is a draw of the program's states from their posterior."""

    program: Model
    path: Trajectory

    @cached_property
    def _guesses(self) -> list[Guess]:
        states = [self.program.variables[name] for name in self.program.order if name in self.program.state_names]
        return [guess_from(self.path, state) for state in states]

    @cached_property
    def masks(self) -> list[Expr]:
        """The tests of a single state under which some sensor is stuck."""
        tests = [test.expr for column in state_columns(self._guesses, 0) for test in tests_of(column)]
        return [t for t in tests if not (isinstance(t, Binary) and t.op == "!=") and self._masked(t)]

    def _masked(self, condition: Expr) -> dict[str, Expr]:
        """The sensors that show no state while `condition` holds but do otherwise, each with its rule meanwhile."""
        history, holds = self.path.history, realised(self.program, condition, self.path) > 0
        if min(holds.sum(), (~holds).sum()) < _FEWEST_STEPS:
            return {}
        columns, found = state_columns(self._guesses, 0) + action_columns(history), {}
        for sensor in history.observations:
            shown = history.columns[sensor.name]
            inside = rule_from(sensor, columns, np.where(holds, shown, -1), rough=True).rule
            if not self._reads_states(inside):
                outside = rule_from(sensor, columns, np.where(holds, -1, shown), rough=True).rule
                if self._reads_states(outside) or coins(outside) > coins(inside):
                    found[sensor.name] = inside
        return found

    def _reads_states(self, rule: Expr) -> bool:
        return any(ref.name in self.program.state_names for ref in references(rule))

    @cached_property
    def _certain(self) -> dict[str, str]:
        """The states that no coin reaches, each with a name that no rebuilt state can have."""
        rules = self.program.rules
        noisy = {name for name in self.program.state_names if coins(rules[name])}
        for _ in self.program.states:
            noisy |= {n for n in self.program.state_names if any(ref.name in noisy for ref in references(rules[n]))}
        return {name: f"\0certain {name}" for name in self.program.state_names if name not in noisy}

    def _kept(self, guess: Guess) -> Guess:
        """A certain state, under its new name and with its old rule."""
        name, names = guess.variable.name, self._certain
        init = renamed(self.program.init[name], names) if name in self.program.init else None
        rule = renamed(self.program.rules[name], names)
        return Guess(Variable(names[name], guess.variable.values), guess.before, guess.after, rule, init)

    def _mask(self, condition: Expr) -> Guess:
        before, after = (realised(self.program, delayed(condition, lag), self.path).astype(int) for lag in (1, 0))
        mask = Guess(_MASK, before, after)
        if all(ref.name in self._certain for ref in references(condition)):
            return replace(mask, rule=renamed(condition, self._certain))
        return replace(mask, init=usual_start(self.path.history, mask))

    def unmasked(self, job: Job, condition: Expr) -> Candidate | None:
        """The program rebuilt around `condition`, a formula of its present states. None if that masks nothing."""
        masked = self._masked(condition)
        if not masked:
            return None
        certain = [self._kept(guess) for guess in self._guesses if guess.variable.name in self._certain]
        noisy = [guess for guess in self._guesses if guess.variable.name not in self._certain]
        mask, found = self._mask(condition), []
        outside = job.on(_outside(job.history, certain, mask, list(masked)))
        kept = (mask.after == 0) & (mask.before == 0)
        for program in dict.fromkeys(sketched(outside.history, noisy, share, kept) for share in SHARES):
            behind = made_possible(outside, program) if edges(program) <= MOST_EDGES else None
            if behind is not None:
                behind = shortened(outside, tuned(outside, behind, 2)).program
                path = sample_states(behind, outside.history, seed=job.rng)[0]
                whole = made_possible(job, _joined(job.history, behind, path, certain, mask, masked))
                found += [tuned(job, whole, 2)] if whole else []
        return min(found, key=lambda candidate: candidate.cost, default=None)


def _outside(history: History, certain: list[Guess], mask: Guess, masked: list[str]) -> History:
    """The history with the certain states as actions, and without what the sensors showed under the mask."""
    columns = dict(history.columns) | {guess.variable.name: guess.after for guess in certain}
    columns |= {name: np.where(mask.after > 0, -1, history.columns[name]) for name in masked}
    actions = (*history.actions, *(guess.variable for guess in certain))
    return History(actions, history.observations, columns, history.starts)


def _joined(
    history: History, behind: Model, path: Trajectory, certain: list[Guess], mask: Guess, masked: dict[str, Expr]
) -> Model:
    """The program `behind` the mask, with the certain states as states again, and with the mask on its sensors."""
    others = [*certain, *(guess_from(path, state) for state in behind.states)]
    inputs = state_columns([*others, mask], 1) + state_columns(others, 0, "other state") + action_columns(history)
    rules = {**behind.rules, **{guess.variable.name: guess.rule for guess in certain if guess.rule}}
    rules[_MASK.name] = mask.rule or rule_from(_MASK, inputs, mask.after).rule
    holds = mask.rule if isinstance(mask.rule, Ref) else Ref(_MASK.name)
    for name, meanwhile in masked.items():
        rules[name] = simplified(If(holds, meanwhile, rules[name]))
    init = {**behind.init, **{guess.variable.name: guess.init for guess in (*certain, mask) if guess.init}}
    return assemble(history, [guess.variable for guess in (*others, mask)], rules, init)


def unmasked_best(job: Job, start: Candidate) -> Candidate:
    """The best of a program and what becomes of it when a mask is taken off its states."""
    unmasker = Unmasker(start.program, sample_states(start.program, job.history, seed=job.rng)[0])
    masks = [unmasker.masks[i] for i in job.rng.permutation(len(unmasker.masks))[:_MASKS_TRIED]]
    return cheapest([start, *filter(None, (unmasker.unmasked(job, mask) for mask in masks))])
