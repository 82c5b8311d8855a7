"""A program in which a condition only covers the sensors, and the world behind them goes on as it does elsewhere.

While a sensor is stuck the history says nothing of what it would show. So a learned program is free to stop the
state behind it, or to use it for something else, and often does. Labels can tell, but only if the other program is
there to be compared.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..inference.queries import sample_states
from ..inference.recording import realised
from ..learning.counters import tests_of
from ..learning.edits import coins, simplified
from ..learning.layering import SHARES
from ..learning.polish import made_possible, shortened
from ..learning.probabilities import tuned
from ..learning.programs import MOST_EDGES, Candidate, Job, assemble, edges
from ..learning.sketches import Guess, action_columns, guess_from, rule_from, sketched, state_columns, usual_start
from ..model import History, Model, Variable
from ..model.checks import kind
from ..model.expressions import Binary, Expr, If, Ref, delayed, references, renamed
from .hosts import Host

_MASK = Variable("\0mask")
# Fewer steps than this, inside or outside a condition, show nothing of what it does.
_FEWEST_STEPS = 20


def _certain(program: Model) -> list[Variable]:
    """The states that no coin reaches, in order of evaluation."""
    sure = {name for name in program.state_names if not coins(program.rules[name])}
    while reached := {
        n for n in sure if any(r.name in set(program.state_names) - sure for r in references(program.rules[n]))
    }:
        sure -= reached
    return [program.variables[name] for name in program.order if name in sure]


def covered_sensors(host: Host, condition: Expr) -> dict[str, Expr]:
    """The sensors that show no state while `condition` holds but do otherwise, each with its rule meanwhile."""
    history, path = host.history, host.paths[0]
    holds = realised(host.lifted, condition, path) > 0
    if min(holds.sum(), (~holds).sum()) < _FEWEST_STEPS:
        return {}
    columns = state_columns([guess_from(path, state) for state in host.program.states], 0) + action_columns(history)
    found = {}
    for sensor in history.observations:
        inside, outside = (
            rule_from(sensor, columns, np.where(at, history.columns[sensor.name], -1)).rule for at in (holds, ~holds)
        )
        blind, seeing = ({ref.name for ref in references(rule)} & path.states.keys() for rule in (inside, outside))
        if not blind and (seeing or coins(outside) > coins(inside)):
            found[sensor.name] = inside
    return found


@lru_cache(maxsize=32)
def masks_of(host: Host) -> list[Expr]:
    """The tests of a single state under which some sensor is covered."""
    columns = state_columns([guess_from(host.paths[0], state) for state in host.program.states], 0)
    tests = [test.expr for column in columns for test in tests_of(column)]
    return [t for t in tests if not (isinstance(t, Binary) and t.op == "!=") and covered_sensors(host, t)]


def _covered(cover: Expr, meanwhile: Expr, otherwise: Expr, program: Model) -> Expr:
    rule = If(cover, meanwhile, otherwise)
    return simplified(rule) if kind(otherwise, program.variables) == "Boolean" else rule


def _uncovered(job: Job, given: list[Guess], noisy: list[Guess], covered: list[str], share: float) -> Model | None:
    """A program of the noisy states, from the steps outside the mask. It takes the `given` states for actions."""
    history, mask = job.history, given[-1]
    columns = dict(history.columns) | {guess.variable.name: guess.after for guess in given[:-1]}
    columns |= {name: np.where(mask.after > 0, -1, history.columns[name]) for name in covered}
    actions = (*history.actions, *(guess.variable for guess in given[:-1]))
    outside = History(actions, history.observations, columns, history.starts)
    inner = job.on(outside)
    program = sketched(outside, noisy, share, (mask.after == 0) & (mask.before == 0))
    possible = made_possible(inner, program) if edges(program) <= MOST_EDGES else None
    if possible is None:
        return None
    program = shortened(inner, tuned(inner, possible, 2)).program
    path = sample_states(program, outside, seed=job.rng)[0]
    guesses = [guess_from(path, state) for state in program.states]
    return _with_mask(history, program, given, guesses)


def _with_mask(history: History, program: Model, given: list[Guess], guesses: list[Guess]) -> Model:
    """`program` with the given states as states again, and with a rule for the mask, which no sensor reads yet."""
    *certain, mask = given
    inputs = state_columns([*given, *guesses], 1) + state_columns(certain + guesses, 0, "other state")
    rule = mask.rule or rule_from(_MASK, inputs + action_columns(history), mask.after).rule
    rules = {**program.rules, **{g.variable.name: g.rule for g in certain if g.rule}, _MASK.name: rule}
    init = {**program.init, **{guess.variable.name: guess.init for guess in given if guess.init}}
    states = (*(guess.variable for guess in given), *program.states)
    return Model(history.actions, states, history.observations, rules, init)


def unmasked(job: Job, host: Host, condition: Expr) -> Candidate | None:
    """The host's program, rebuilt around `condition`, a formula of its present states. None if that covers nothing."""
    covered = covered_sensors(host, condition)
    if not covered:
        return None
    program, path, history = host.program, host.paths[0], host.history
    certain = _certain(program)
    # The rebuilt part names its states afresh, so these take names that it cannot choose.
    names = {state.name: f"\0certain {state.name}" for state in certain}
    given = [
        replace(
            guess_from(path, state),
            variable=Variable(names[state.name], state.values),
            rule=renamed(program.rules[state.name], names),
            init=renamed(program.init[state.name], names) if state.name in program.init else None,
        )
        for state in certain
    ]
    before, after = (realised(program, delayed(condition, lag), path).astype(np.int32) for lag in (1, 0))
    mask = Guess(_MASK, before, after)
    if all(ref.name in names for ref in references(condition)):
        mask = replace(mask, rule=renamed(condition, names))
    else:
        mask = replace(mask, init=usual_start(history, mask))
    noisy = [
        guess_from(path, program.variables[n]) for n in program.order if n in program.state_names and n not in names
    ]
    found = []
    for share in SHARES:
        if rebuilt := _uncovered(job, [*given, mask], noisy, list(covered), share):
            cover = mask.rule if isinstance(mask.rule, Ref) else Ref(_MASK.name)
            sensors = {name: _covered(cover, rule, rebuilt.rules[name], rebuilt) for name, rule in covered.items()}
            whole = assemble(history, rebuilt.states, {**rebuilt.rules, **sensors}, rebuilt.init)
            if possible := made_possible(job, whole):
                found.append(tuned(job, possible, 2))
    return min(found, key=lambda candidate: candidate.cost, default=None)
