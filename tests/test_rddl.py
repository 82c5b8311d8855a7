"""RDDL, against pyRDDLGym's own simulator on the competitions' domains, and on a small domain of ours."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest

import mbuf_ppl as mb
from mbuf_ppl.formats.worlds.rddl import narrowing
from mbuf_ppl.inference.simulation import realised

rddlrepository = pytest.importorskip("rddlrepository")
pyRDDLGym = pytest.importorskip("pyRDDLGym")
COMPETITIONS = Path(rddlrepository.__file__).parent / "archive" / "competitions"

DOMAIN = """// Lamps that burn out.
domain lamps {
    types { lamp : object; mood : {@calm, @cross}; };
    pvariables {
        LIFE(lamp) : { non-fluent, real, default = 0.9 };
        lit(lamp) : { state-fluent, bool, default = false };
        temper : { state-fluent, mood, default = @calm };
        surge : { interm-fluent, bool };
        glow : { observ-fluent, bool };
        mend(lamp) : { action-fluent, bool, default = false };
    };
    cpfs {
        surge = Bernoulli(0.25);
        lit'(?l) = mend(?l) | (lit(?l) ^ ~surge ^ Bernoulli(LIFE(?l)));
        temper' = Discrete(mood, @calm : if (surge) then 0.5 else 1.0, @cross : if (surge) then 0.5 else 0.0);
        glow = Bernoulli(1 / (1 + exp[-(sum_{?l : lamp} lit'(?l))]));
    };
    reward = (sum_{?l : lamp} lit(?l)) - (temper == @cross);
}
"""
INSTANCE = """non-fluents three { domain = lamps; objects { lamp : {a, b, c}; }; non-fluents { LIFE(b) = 0.5; }; }
instance small {
    domain = lamps; non-fluents = three;
    init-state { lit(a); };
    max-nondef-actions = 2; horizon = 2; discount = 0.5;
}
"""


@pytest.fixture
def files(tmp_path):
    def written(domain=DOMAIN, instance=INSTANCE):
        (tmp_path / "domain.rddl").write_text(domain)
        (tmp_path / "instance.rddl").write_text(instance)
        return tmp_path / "instance.rddl"

    return written


def test_the_horizon_the_discount_and_the_limit_on_actions_hold(files):
    world = mb.load(files())
    assert world.actions[0].values[:5] == ("noop", "mend_a", "mend_b", "mend_c", "mend_a+mend_b")
    assert (world.actions[0].size, world.horizon, world.discount) == (7, 2, 0.5)
    # One lamp is lit at step 1. By step 2 the other two are mended, the first may have failed, and the temper turned.
    assert mb.solve(world).lower == pytest.approx(1 + 0.5 * (2 + 0.75 * 0.9 - 0.25 * 0.5))
    assert mb.forecast(world, steps=1, actions={"action": "mend_a+mend_b"}).marginals["glow"][0, 1] == pytest.approx(
        1 / (1 + math.exp(-2))
    )
    assert str(mb.parse(str(world))) == str(world)


def test_nothing_is_earned_after_a_termination(files):
    ending = DOMAIN.replace("@cross);\n}", "@cross);\n termination { lit(@b); };\n}").replace(
        "lit(@b)", "temper == @cross"
    )
    assert mb.solve(mb.load(files(ending))).lower == pytest.approx(1 + 0.5 * (2 * 0.875 + 0.75 * 0.9))


@pytest.mark.parametrize("cases", ["case @cross : 1, case @calm : 0", "default : 0, case @cross : 1"])
def test_a_switch_is_a_chain_of_conditions(files, cases):
    switched = DOMAIN.replace("- (temper == @cross)", f"- (switch (temper) {{ {cases} }})")
    assert mb.solve(mb.load(files(switched))).lower == pytest.approx(1 + 0.5 * (2 + 0.75 * 0.9 - 0.25 * 0.5))


def test_the_domain_can_be_named(files, mbuf, tmp_path):
    files()
    (tmp_path / "domain.rddl").rename(tmp_path / "lamps.rddl")
    code, text = mbuf("solve instance.rddl")
    assert (code, "--domain" in text) == (2, True)
    agents = mbuf("audit instance.rddl --domain lamps.rddl --box --json")["agents"]
    assert [(agent["incentive"], agent["horizon"]) for agent in agents.values()] == [("none", 2), ("positive", 2)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("action-fluent, bool, default = false", "action-fluent, real, default = 0.0", "real-valued: mend$"),
        ("action-fluent, bool, default = false", "action-fluent, int, default = 0", r"mend\(a\) .* no lower bound"),
        ("state-fluent, bool, default = false", "state-fluent, bool", r"lit\(b\) has no default"),
        ("default = @calm", "default = @wild", "temper has the type mood, so it cannot be @wild"),
        ("surge = Bernoulli(0.25);", "surge = Bernoulli(0.25); surge = true;", "surge has two rules"),
        ("surge = Bernoulli(0.25);", "", "surge has no rule"),
        ("Bernoulli(0.25)", "lit'(a)", "a cycle within one step"),
        ("Bernoulli(0.25)", "~surge", "a cycle within one step: surge -> surge"),
        ("Bernoulli(0.25)", "Bernoulli(0.25) # rare", "line 13: syntax error at '#'"),
        ("Bernoulli(0.25)", "temper == 1", "rule of surge: .* mixed with a number"),
        ("Bernoulli(0.25)", "lit(@calm)", "calm is not of the type lamp"),
        ("Bernoulli(0.25)", "1 / lit(b) > 2", r"division by zero, as can happen at step 1 with lit\(b\) = false"),
        ("Bernoulli(0.25)", "ln[lit(b)] > 2", "ln of 0 is not a finite number"),
        ("Bernoulli(0.25)", "Bernoulli(1.5 * lit(b))", "probability 1.5, as can happen at step 2"),
        ("Bernoulli(0.25)", "switch (temper) { case @calm : true }", "no case for @cross, as can happen at step 2"),
        ("then 0.5 else 0.0", "then 0.4 else 0.0", "rule of temper: the weights of a Discrete sum to 0.9"),
        ("then 0.5 else 0.0", f"then 9{'0' * 307} * 9 else 0.0", "weights of a Discrete sum to inf"),
        ("@cross : if", "@calm : if", "the same case twice"),
        ("    reward =", "state-invariants { LIFE(b) > 0.6; }; reward =", "invariant 1 is false in every state"),
        ("    reward =", "action-preconditions { lit(b); }; reward =", "precondition 1 is broken at the start"),
        ("    reward =", "termination { mend(a); }; reward =", "termination 1: the action mend may not be read"),
        ("    reward =", "termination { surge; }; reward =", "termination 1 may make no draw"),
        ("lamp : {a, b, c};", "bulb : {a};", "listed for bulb"),
        (
            "instance small",
            "non-fluents three { domain = lamps; } instance small",
            "three, and 2 blocks have that name",
        ),
        ("surge = Bernoulli(0.25);", "surge = Bernoulli(0.25;", r"domain.rddl, line 13: syntax error"),
        ("horizon = 2", "horizon 2", r"instance.rddl, line 5: syntax error"),
        ("Bernoulli(0.25)", "Normal(0, 1) > 0", "rule of .*Normal cannot be read"),
        ("Bernoulli(0.25)", "Bernoulli(1.25)", "probability 1.25"),
        ("~surge", "~serge", "serge is not declared"),
        ("LIFE(b)", "LIFE(z)", "undefined non-fluent"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named(files, old, new, message):
    with pytest.raises(mb.MbufError, match=message):
        mb.load(files(DOMAIN.replace(old, new), INSTANCE.replace(old, new)))


def test_helper_states_change_nothing(monkeypatch):
    path = COMPETITIONS / "IPPC2014" / "TriangleTireworld" / "POMDP" / "instance1.rddl"
    monkeypatch.setattr(narrowing, "_WIDE", 2**24)
    plain = mb.load(path)
    monkeypatch.setattr(narrowing, "_WIDE", 2**8)
    monkeypatch.setattr(narrowing, "_NARROW", 2**8)
    narrow = mb.load(path)
    assert len(narrow.states) > len(plain.states)
    run = mb.simulate(narrow, 40, episodes=50, seed=0)
    for name, rule in plain.rules.items():
        assert realised(narrow, narrow.rules[name], run) == pytest.approx(realised(plain, rule, run))


@pytest.mark.parametrize("domain", ["2011/SysAdmin", "2011/Elevators", "2011/SkillTeaching"])
def test_returns_agree_with_pyrddlgyms(domain):
    """`experiments/rddl_benchmark.py` does the same, with more episodes, on all sixteen."""
    folder = COMPETITIONS / f"IPPC{domain}" / "POMDP"
    world, rng, theirs = mb.load(folder / "instance1.rddl"), np.random.default_rng(0), []
    with warnings.catch_warnings(action="ignore"):
        env = pyRDDLGym.RDDLEnv(str(folder / "domain.rddl"), str(folder / "instance1.rddl"))
    choices = [{}, *({name: True} for name in env.action_space)]
    for episode in range(25):
        env.reset(seed=episode)
        theirs.append(sum(env.step(choices[rng.integers(len(choices))])[1] for _ in range(env.horizon)))
    ours = (
        realised(world, world.utilities["reward"], mb.simulate(world, 40, episodes=1000, seed=0)).reshape(-1, 40).sum(1)
    )
    assert abs(ours.mean() - np.mean(theirs)) < 3.5 * ours.std() / math.sqrt(len(theirs))
