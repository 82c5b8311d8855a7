"""Generated RDDL programs against pyRDDLGym: every step that can occur, with its exact chance."""

import itertools
import warnings
from collections import Counter
from functools import cache

import pytest

import mbuf_ppl as mb
from mbuf_ppl.formats.worlds.rddl import actions, narrowing, ranges
from mbuf_ppl.model.evaluation import expectation
from mbuf_ppl.model.expressions import Const, Ref

pytest.importorskip("pyRDDLGym")
from pyRDDLGym.core.debug.exception import RDDLValueOutOfRangeError
from rddl_programs import HORIZON, Oracle, program

STATES = ("x_o1", "x_o2", "k", "n")
FLUENTS = ("a_o1", "a_o2", "m")


def our_outcomes(world, state, choice):
    """The chance of each (next state, reward, whether it ends), from the model's tables."""
    start = {Ref(name, 1): world.variables[name].index(value) for name, value in zip(STATES, state, strict=True)}
    cases = [(start | {Ref(a.name): a.index(value) for a, value in zip(world.actions, choice, strict=True)}, 1.0)]
    for name, factor in world.factors.items():
        rows = [
            factor.dense[sum(c[p] * s for p, s in zip(factor.parents, factor.strides, strict=True))] for c, _ in cases
        ]
        cases = [
            (case | {Ref(name): value}, chance * row[value])
            for (case, chance), row in zip(cases, rows, strict=True)
            for value in row.nonzero()[0]
        ]
    inputs = {ref: world.variables[ref.name].numbers[[case[ref] for case, _ in cases]] for ref in cases[0][0]}
    rewards, ends = (
        expectation(e, inputs, len(cases)) for e in (world.utilities["reward"], world.ends or Const(False))
    )
    found = Counter()
    for (case, chance), reward, is_over in zip(cases, rewards, ends, strict=True):
        found[tuple(world.variables[name].values[case[Ref(name)]] for name in STATES), reward, bool(is_over)] += chance
    return found


def named_action(world, choice, allowed):
    """The values of the fluents that a choice names. One that has no variable has the same in all allowed actions."""
    given = {}
    for action, value in zip(world.actions, choice, strict=True):
        if (fluent := action.name.removeprefix("chosen_")) in FLUENTS:
            given[fluent] = value
        else:
            every = {part.split("=")[0] for name in action.values for part in name.split("+")}
            parts = dict((*part.split("="), 1)[:2] for part in value.split("+"))
            given |= {name: int(parts.get(name, 0)) for name in every}
    return tuple(given.get(name, sure) for name, sure in zip(FLUENTS, allowed[0], strict=True))


def their_steps(oracle):
    """For each state within the horizon, the outcomes of each allowed action. A dead end ends an episode."""
    allowed, steps, states = cache(oracle.allowed), {}, {oracle.start}
    for _ in range(HORIZON):
        for state in sorted(states - steps.keys()):
            steps[state] = {action: Counter() for action in allowed(state)}
            for action, found in steps[state].items():
                for (after, reward, is_over), chance in oracle.outcomes(state, action).items():
                    found[after, reward, is_over or not allowed(after)] += chance
                    states |= set() if is_over or not allowed(after) else {after}
    return steps


def best_return(steps, state, left):
    def worth(found):
        return sum(p * (r + (0 if over or left == 1 else later(s))) for (s, r, over), p in found.items())

    later = cache(lambda after: best_return(steps, after, left - 1))
    return max(map(worth, steps[state].values()))


def check(seed, folder, solving=False):
    """Returns what the program was like."""
    path, oracle = folder / "world.rddl", Oracle(program(seed))
    path.write_text(program(seed))
    try:
        steps = their_steps(oracle)
    except RDDLValueOutOfRangeError:
        steps = None
    if steps is None or not steps[oracle.start]:
        with pytest.raises(mb.ModelError, match="probability|weight" if steps is None else "allow|at the start"):
            mb.load(path)
        return "refused"
    with warnings.catch_warnings(action="ignore"):
        world = mb.load(path)
    for state, theirs in steps.items():
        ours = {
            named_action(world, choice, list(theirs)): our_outcomes(world, state, choice)
            for choice in itertools.product(*(action.values for action in world.actions))
        }
        for action, found in theirs.items():
            assert ours[action] == pytest.approx(found), (state, action)
        assert all(pytest.approx(found) in theirs.values() for found in ours.values()), state
    if solving:
        assert mb.solve(world, precision=1e-9).lower == pytest.approx(best_return(steps, oracle.start, HORIZON))
        assert str(mb.parse(str(world))) == str(world)
    return "read"


def with_low_limits(monkeypatch):
    """Rules are cut into parts, numbers are bounded by intervals, and actions are listed by a search."""
    for name, low in {"_WIDE": 8, "_NARROW": 8, "_LONG": 8, "_SHORT": 8}.items():
        monkeypatch.setattr(narrowing, name, low)
    monkeypatch.setattr(ranges, "_searched", lambda *_: None)
    monkeypatch.setattr(actions, "_are_too_many", lambda _: True)


@pytest.mark.parametrize("seed", range(6))
def test_every_step_is_pyrddlgyms(seed, tmp_path):
    check(seed, tmp_path, solving=seed < 4)


@pytest.mark.parametrize("seed", range(8, 13))
def test_likewise_by_the_means_for_large_worlds(seed, tmp_path, monkeypatch):
    with_low_limits(monkeypatch)
    check(seed, tmp_path)
