"""Random Pyro step functions, and their exact behaviour by walking every path with nothing but Pyro."""

import itertools
import random
from collections import defaultdict
from types import SimpleNamespace

import pytest
import torch
from pyro.poutine.messenger import Messenger
from reference import steps

from mbuf_ppl.formats.bridges.pyro import methods, probing


class _Scripted(Messenger):
    def __init__(self, script):
        super().__init__()
        self.script, self.counts, self.probability, self.sites = script, [], 1.0, {}

    def _pyro_sample(self, msg):
        if type(msg["fn"]).__name__ == "_Subsample":
            return
        if msg["value"] is None:
            options = msg["fn"].enumerate_support()
            chances = msg["fn"].log_prob(options).exp().reshape(len(options), -1)
            picks = []
            for column in chances.T.tolist():
                possible = [i for i, p in enumerate(column) if p > 1e-6]  # torch clamps a zero
                picks.append(possible[([*self.script, *[0] * 99])[len(self.counts)]])
                self.counts.append(len(possible))
                self.probability *= column[picks[-1]]
            msg["value"] = torch.tensor(picks).to(options.dtype).reshape(msg["fn"].batch_shape)
        self.sites[msg["name"]] = msg["value"]


def walked(step, before, action, names):
    """{values of `names`: probability} for one previous step and one action."""
    found, script = defaultdict(float), []
    while True:
        views = [SimpleNamespace(**{k: torch.tensor(v) for k, v in values.items()}) for values in (before, action)]
        with _Scripted(script) as run:
            returned = step(*views) or {}
        given = run.sites | returned
        found[tuple(int(given[name]) for name in names)] += run.probability
        script = [*script, *[0] * len(run.counts)][: len(run.counts)]
        while script and script[-1] + 1 == run.counts[len(script) - 1]:
            script.pop()
        if not script:
            return dict(found)
        script[-1] += 1


HEAD = """import math
import pyro
import pyro.distributions as dist
import torch

WEIGHTS = torch.tensor([[0.5, 0.5, 0.0], [0.1, 0.2, 0.7], [0.0, 0.0, 1.0]], dtype=torch.float64)

def either(x, y):
    if x:
        return 1
    return y

def first_set(items):
    for place, item in enumerate(items):
        if item:
            break
    else:
        return 2
    return place % 3

def coin(name, p):
    return pyro.sample(name, dist.Bernoulli(torch.as_tensor(p, dtype=torch.float64))).long()

"""


class Writer:
    """Writes a step function over the Boolean states x0, x1, ..., the state n (0 to 2) and the sensor o."""

    def __init__(self, seed, bits=2, window=99):
        self.random, self.sites, self.lines, self.window = random.Random(seed), 0, [], window
        self.names = [f"x{i}" for i in range(bits)]
        self.bits, self.trits = ["action.a"], ["prev.n"]

    def pick(self, *options):
        return self.random.choice(options)()

    def bit(self, depth=2):
        if not depth:
            return self.random.choice(self.bits[-self.window :])
        b, t = (lambda: self.bit(depth - 1)), (lambda: self.trit(depth - 1))
        return self.pick(
            lambda: self.bit(0),
            lambda: f"({b()} {self.random.choice(['and', 'or', '^', '&', '|'])} {b()})",
            lambda: f"int(not {b()})",
            lambda: f"(1 - {b()})",
            lambda: f"({b()} if {b()} else {b()})",
            lambda: f"either({b()}, {b()})",
            lambda: f"int({t()} {self.random.choice(['==', '<', '>='])} {t()})",
            lambda: f"int({self.random.choice(['any', 'all'])}(v for v in ({b()}, {b()})))",
            lambda: f"torch.where(torch.as_tensor({b()}) > 0, {b()}, 1)",
            lambda: f"[{b()}, 0, {b()}][{t()}]",
            lambda: f"int({t()} in (0, 2))",
        )

    def trit(self, depth=1):
        if not depth:
            return self.random.choice([*self.trits[-self.window :], "1"])
        b, t = (lambda: self.bit(depth - 1)), (lambda: self.trit(depth - 1))
        return self.pick(
            lambda: f"(({t()} + {b()}) % 3)",
            lambda: f"min({t()} + {b()}, 2)",
            lambda: f"first_set([{b()}, {b()}])",
            lambda: f"sum(1 for v in [{b()}, {b()}] if v)",
            lambda: f"torch.tensor([{b()}, {b()}]).sum()",
            lambda: f"{{0: 2, 1: {t()}}}[int({b()})]",
        )

    def chance(self):
        low, high = self.random.choice([0.0, 0.1, 0.25]), self.random.choice([0.6, 0.9, 1.0])
        return self.pick(
            lambda: f"{high} if {self.bit(1)} else {low}",
            lambda: f"WEIGHTS[{self.trit()}, 1]",
            lambda: f"1 / (1 + math.exp(-float({self.trit()})))",
        )

    def site(self):
        self.sites += 1
        return f"'noise{self.sites}'"

    def variable(self, name):
        lines = self.pick(
            lambda: [f"{name} = coin('{name}', {self.chance()})"],
            lambda: [f"{name} = out['{name}'] = {self.bit()} ^ coin({self.site()}, 0.2)"],
            lambda: [f"{name} = pyro.deterministic('{name}', torch.as_tensor({self.bit()}))"],
            lambda: [
                f"if {self.bit(1)}:",
                f"    {name} = coin('{name}', {self.chance()})",
                "else:",
                f"    {name} = pyro.deterministic('{name}', torch.as_tensor({self.bit(1)}))",
            ],
            lambda: [
                f"{name} = {self.bit(1)}",
                f"for turn in range(int({self.trit()})):",
                f"    if {self.bit(0)} and turn:",
                "        continue",
                f"    {name} = 1 - {name}",
                f"out['{name}'] = {name}",
            ],
            lambda: [
                "cells = torch.zeros(3, dtype=torch.long)",
                f"cells[{self.trit()}] += 1",
                f"if {self.bit(0)}:",
                f"    cells[1:] = coin({self.site()}, 0.5)",
                f"{name} = out['{name}'] = cells[1]",
            ],
        )
        self.lines += lines

    def source(self):
        self.lines += ["out = {}", f"early = {self.bit(1)}"]
        for place, name in enumerate(self.names):
            self.bits += [f"prev.{self.random.choice(self.names)}", f"prev.{name}"]
            if self.window > len(self.names) and self.random.random() < 0.4:
                self.lines.append(f"shared{place} = coin({self.site()}, {self.chance()})")
                self.bits.append(f"shared{place}")
            self.variable(name)
            if self.window > len(self.names):
                self.bits.append(name)
        self.lines.append(
            self.pick(
                lambda: f"n = pyro.sample('n', dist.Categorical(WEIGHTS[{self.trit()}]))",
                lambda: f"n = out['n'] = {self.trit(2)}",
            )
        )
        self.trits.append("n")
        self.bits.append("early")
        self.variable("o")
        return HEAD + "def step(prev, action):\n" + "".join(f"    {line}\n" for line in [*self.lines, "return out"])

    @property
    def declared(self):
        return {"actions": ["a"], "states": dict.fromkeys(self.names, bool) | {"n": 3}, "observations": ["o"]}


@pytest.fixture(autouse=True)
def fewer_checks(monkeypatch):
    """The importer's own random checks could only hide a method's mistake from the tests, which have Pyro for that."""
    monkeypatch.setattr(methods, "_MOST_CHECKS", 10)
    monkeypatch.setattr(probing, "_WORK_FOR_THE_CHECK", 1000)


def assert_same_steps(model, step):
    """Against Pyro alone, from every previous state under every action."""
    names = [v.name for v in model.states + model.observations]
    inputs = model.states + model.actions
    for indices in itertools.product(*(range(v.size) for v in inputs)):
        given = {v.name: i for v, i in zip(inputs, indices, strict=True)}
        values = {v.name: v.values[given.get(v.name, 0)] for v in model.variables.values()}
        found = defaultdict(float)
        for after, p in steps(model, values, {a.name: values[a.name] for a in model.actions}):
            found[tuple(model.variables[name].index(after[name]) for name in names)] += p
        assert found == pytest.approx(walked(step, given, given, names), abs=1e-6)
