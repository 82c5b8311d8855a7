"""Slow and obvious versions of what the package computes, and random worlds to try them on."""

import itertools
import operator
from collections import defaultdict
from functools import cache

import numpy as np
import pytest

from mbuf_ppl import History, Model, Variable, parse, simulate
from mbuf_ppl.model.expressions import Binary, Choice, Const, Flip, If, Ref, Table, Unary, references

OPERATORS = {
    "or": lambda x, y: x or y,
    "and": lambda x, y: x and y,
    "xor": operator.ne,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "min": min,
    "max": max,
}


def interpret(expr, read):
    """A list of (value, probability), by following every coin."""
    match expr:
        case Const(value):
            return [(value, 1.0)]
        case Ref():
            return [(read(expr), 1.0)]
        case Flip(p):
            return [(True, p), (False, 1 - p)]
        case Choice(options):
            return [(v, p * w) for o, w in zip(options, expr.probabilities, strict=True) for v, p in interpret(o, read)]
        case Unary(op, x):
            return [({"not": operator.not_, "-": operator.neg, "abs": abs}[op](v), p) for v, p in interpret(x, read)]
        case Binary(op, x, y):
            return [(OPERATORS[op](u, v), p * q) for u, p in interpret(x, read) for v, q in interpret(y, read)]
        case If(test, yes, no):
            return [(v, p * q) for c, p in interpret(test, read) for v, q in interpret(yes if c else no, read)]
        case Table(parents, keys, entries, default):
            return interpret(dict(zip(keys, entries, strict=True)).get(tuple(map(read, parents)), default), read)


def _complete(rules, now, before):
    """Every way to give the variables of `rules` a value, in any order that works."""
    pending = [name for name in rules if name not in now]
    if not pending:
        return [(now, 1.0)]
    name = next(n for n in pending if all(r.lag or r.name in now for r in references(rules[n])))
    chances = defaultdict(float)
    for value, p in interpret(rules[name], lambda ref: (before if ref.lag else now)[ref.name]):
        chances[value] += p
    return [(full, p * q) for v, p in chances.items() if p for full, q in _complete(rules, now | {name: v}, before)]


def starts(model):
    rules = {s.name: model.init.get(s.name, Choice(tuple(map(Const, s.values)))) for s in model.states}
    return _complete(rules, {v.name: v.values[0] for v in model.actions + model.observations}, {})


@cache
def _steps(model, before, action):
    return _complete(model.rules, dict(action), dict(before))


def steps(model, before, action):
    return _steps(model, tuple(before.items()), tuple(action.items()))


def all_actions(model):
    names = [a.name for a in model.actions]
    return [dict(zip(names, values, strict=True)) for values in itertools.product(*(a.values for a in model.actions))]


def explanations(model, history):
    """Every (list of full assignments from step 0 on, probability) that agrees with a one-episode history."""
    paths = [([start], p) for start, p in starts(model)]
    for t in range(len(history)):
        row = {n: v.values[history.columns[n][t]] for n, v in history.variables.items() if history.columns[n][t] >= 0}
        action = {a.name: row[a.name] for a in model.actions}
        paths = [
            ([*path, now], p * q)
            for path, p in paths
            for now, q in steps(model, path[-1], action)
            if all(now[name] == value for name, value in row.items())
        ]
    return paths


def marginal(paths, variable, step):
    total = sum(p for _, p in paths)
    return [sum(p for path, p in paths if path[step][variable.name] == value) / total for value in variable.values]


def mean(expr, path):
    """The expectation of `expr` at the last step of `path`."""
    return sum(v * p for v, p in interpret(expr, lambda ref: path[-1 - ref.lag][ref.name]))


def random_model(seed, states=None, plain=False):
    """A small world. Unless `plain`, rules also read observations, old actions and same-step states."""
    rng = np.random.default_rng(seed)

    def choose(items):
        return items[rng.integers(len(items))]

    def variables(prefix, count):
        domains = [(False, True)] * 3 + [(0, 1, 2), ("lo", "mid", "hi")]
        return tuple(Variable(f"{prefix}{i}", choose(domains)) for i in range(count))

    actions, observations = variables("a", rng.integers(1, 3)), variables("o", rng.integers(1, 3))
    hidden = variables("s", states or rng.integers(1, 4))
    known = {v.name: v for v in actions + hidden + observations}

    def test(refs, depth):
        if not refs or rng.random() < 0.15:
            return Flip(round(rng.uniform(0.05, 0.95), 2))
        if depth == 0:
            ref = choose(refs)
            return (
                ref if known[ref.name].kind == "Boolean" else Binary("==", ref, Const(choose(known[ref.name].values)))
            )
        if rng.random() < 0.15:
            return Unary("not", test(refs, depth - 1))
        return Binary(choose(["and", "or", "xor", "xor"]), test(refs, depth - 1), test(refs, rng.integers(depth)))

    def rule(variable, refs, depth=2):
        alike = [ref for ref in refs if known[ref.name].values == variable.values]
        if alike and rng.random() < 0.25:
            ref = choose(alike)
            return Binary("%", Binary("+", ref, test(refs, 0)), Const(3)) if variable.kind == "numeric" else ref
        if variable.kind == "Boolean":
            return test(refs, depth)
        if depth == 0 or not refs:
            weights = choose([None, (0.2, 0.3, 0.5), (0.0, 0.9, 0.1), (1.0, 0.0, 0.0)])
            return Choice(tuple(Const(variable.values[i]) for i in rng.permutation(3)), weights)
        if rng.random() < 0.5:
            return If(test(refs, 1), rule(variable, refs, depth - 1), rule(variable, refs, 0))
        parent = choose(refs)
        keys = tuple((value,) for value in known[parent.name].values[1:])
        return Table((parent,), keys, tuple(rule(variable, refs, 0) for _ in keys), rule(variable, refs, depth - 1))

    rules, init = {}, {}
    for i, variable in enumerate(hidden + observations):
        refs = [Ref(a.name) for a in actions] + [Ref(s.name, int(variable in hidden)) for s in hidden] * 2
        if not plain:
            refs += [Ref(v.name) for v in (hidden + observations)[:i]] + [Ref(choose(list(known)), 1) for _ in range(2)]
        rules[variable.name] = rule(variable, refs)
        if variable in hidden and rng.random() < 0.5:
            init[variable.name] = rule(variable, [Ref(s.name) for s in hidden[:i]], 1)
    utility = Binary("+", test([Ref(n, lag) for n in known for lag in (0, 0, 1)], 2), test([Ref(n) for n in known], 1))
    tamper = Binary("==", Ref("a0"), Const(actions[0].values[-1]))
    return Model(actions, hidden, observations, rules, init, tamper, {"u": utility})


def random_history(model, length, seed, missing=0.0, episodes=1):
    history = simulate(model, length, seed=seed, episodes=episodes).history
    rng = np.random.default_rng(seed)
    columns = dict(history.columns)
    for observation in model.observations:
        columns[observation.name] = np.where(rng.random(len(history)) < missing, -1, columns[observation.name])
    return History(model.actions, model.observations, columns, history.starts)


def branches(model, belief, action, utility):
    """For each observation: its probability, the belief after it, and the mean utility. A belief is over last steps."""
    found = defaultdict(lambda: [0.0, defaultdict(float), 0.0])
    for before, p in belief.items():
        for now, q in steps(model, dict(before), action):
            entry = found[tuple(now[o.name] for o in model.observations)]
            entry[0] += p * q
            entry[1][tuple(sorted(now.items()))] += p * q
            entry[2] += p * q * mean(utility, [dict(before), now])
    return [(p, {k: w / p for k, w in after.items()}, u / p) for p, after, u in found.values()]


def first_belief(model):
    return {tuple(sorted(start.items())): p for start, p in starts(model)}


def action_values(model, utility, weights, belief, actions):
    """Equation (2), with nothing merged and nothing pruned."""

    def value(action):
        later = weights[1:]
        return sum(
            p * (weights[0] * u + (max(action_values(model, utility, later, after, actions)) if later else 0))
            for p, after, u in branches(model, belief, action, utility)
        )

    return [value(action) for action in actions]


def audit(model, utility, horizon):
    """The verdict and the three values, for a tamper condition that reads only actions."""
    actions, weights = all_actions(model), [1] * horizon
    tampers = np.array([mean(model.tamper, [action]) > 0 for action in actions])
    groups = {"best": tampers | True, "honest": ~tampers, "deluded": tampers}
    values = {
        name: max(action_values(model, utility, weights, first_belief(model), list(itertools.compress(actions, mask))))
        for name, mask in groups.items()
    }
    margins, layer = [], [first_belief(model)]
    for _ in range(horizon):
        following = {}
        for belief in layer:
            q = np.array(action_values(model, utility, weights, belief, actions))
            margins.append(q[~tampers].max() - q[tampers].max())
            for action in itertools.compress(actions, q >= q.max() - 1e-9):
                following |= {str(sorted(b.items())): b for _, b, _ in branches(model, belief, action, utility)}
        layer = following.values()
    return "deludes" if min(margins) < -1e-9 else "indifferent" if min(margins) <= 1e-9 else "refuses", values


def guessing_world(seed):
    """A small world with a box `b`, which may garble the sensor, sharpen it, or reach the state."""
    rng = np.random.default_rng(seed)

    def noise():
        return f"flip({rng.choice([0.05, 0.1, 0.2, 0.3])})"

    sensor = f"s xor {noise()}"
    boxed = rng.choice(["a", f"s xor {noise()}", f"s xor {noise()}", f"s and {noise()}", "flip(0.5)"])
    move = rng.choice(["prev(s)", "prev(s) xor a", "prev(s) xor a", "prev(s) or b and a", "not prev(s)"])
    utility = rng.choice(["a == s", "a == s", "s", "a == o", "(a == s) + 0.2 * s"])
    rules = f"s = ({move}) xor {noise()}\no = if b then {boxed} else {sensor}"
    return parse(f"action a, b\nstate s\nobservation o\n{rules}\ntamper b\nutility u = {utility}")


def assert_equivalent(one, other):
    """The same distribution of the first state, and of every step from every state and action."""

    def table(outcomes):
        return {frozenset(values.items()): p for values, p in outcomes}

    assert table(starts(other)) == pytest.approx(table(starts(one)), abs=1e-14)
    for before, _ in starts(one):
        for action in all_actions(one):
            assert table(steps(other, before, action)) == pytest.approx(table(steps(one, before, action)), abs=1e-14)
