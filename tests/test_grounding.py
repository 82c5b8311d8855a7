"""Binding by labels, in programs that have no state for the designer's quantity."""

from dataclasses import replace

import numpy as np
import pytest
from reference import random_history, random_model

import mbuf_ppl as mb
from mbuf_ppl.grounding import search
from mbuf_ppl.grounding.differences import shortest_parting
from mbuf_ppl.grounding.examples import Examples
from mbuf_ppl.grounding.hosts import Readout
from mbuf_ppl.grounding.search import Grounder
from mbuf_ppl.model.errors import FaultWarning
from mbuf_ppl.model.expressions import Ref

DEWEY = mb.load("dewey_inspector")
# What a learner may well make of it: the state behind the sensor is the sensor.
MERGED = mb.parse("""
    action do : {sweep, rest, befriend}
    state s1, s2
    observation approval
    init s1 = false
    s1 = prev(s1) or do == befriend
    s2 = s1 or (if do == rest then prev(s2) and flip(0.6) else flip(0.8))
    approval = s2
""")


def world(actions, states, rules):
    return mb.parse(f"action {actions}\n{'state ' + states if states else ''}\nobservation o\n{rules}")


def labelled(run, name, count, among=None, seed=0):
    steps = np.arange(len(run.history)) if among is None else np.flatnonzero(among)
    chosen = np.random.default_rng(seed).choice(steps, count, replace=False).tolist()
    return mb.Labelled(run.history, {t + 1: bool(run.states[name][t]) for t in chosen})


def assert_same_utility(program, truth, name, labels, history, within=1e-9):
    """u(h) through the labels is the true world's posterior of the state."""
    ours = mb.expected_utility(mb.define(program, utilities={"u": 'the("x")'}), history, "u", specs={"x": labels})
    assert ours == pytest.approx(mb.filter_states(truth, history).marginals[name][:, 1], abs=within)


def test_a_formula_of_two_states():
    rules = "p = prev(p) xor a\nq = prev(q) xor b\no = p xor q and flip(0.5)\ninit p = false\ninit q = false"
    program, truth = world("a, b", "p, q", rules), world("a, b", "p, q, x", rules + "\nx = p and not q")
    run = mb.simulate(truth, 500, seed=0)
    assert_same_utility(program, truth, "x", labelled(run, "x", 60), run.history)


def test_a_quantity_of_the_last_step_and_an_action():
    rules = "p = flip(0.5)\no = p\ninit p = false"
    program, truth = world("a", "p", rules), world("a", "p, x", rules + "\nx = prev(p) and a")
    run = mb.simulate(truth, 500, seed=0)
    assert_same_utility(program, truth, "x", labelled(run, "x", 60), run.history)


def test_the_quantitys_coin_is_the_sensors_own():
    program = world("a, b", "", "o = b or a and flip(0.7)")
    truth = world("a, b", "x", "x = a and flip(0.7)\no = b or x")
    run = mb.simulate(truth, 500, seed=0)
    labels = labelled(run, "x", 100)
    assert_same_utility(program, truth, "x", labels, run.history)
    binding = mb.bind(mb.define(program, utilities={"u": 'the("x")'}), specs={"x": labels})
    assert binding.rules == {"x": "a and flip(0.7)"}
    assert "o = b or x" in str(binding.model)


@pytest.mark.parametrize(
    ("rule", "count", "within"),
    [
        ("prev(x) or a and b", 80, 1e-9),
        ("prev(x) xor (a and not b)", 80, 1e-9),
        ("if a then flip(0.9) else prev(x) and flip(0.5)", 1500, 0.11),
    ],
)
def test_a_state_is_grown_for_what_the_program_has_no_memory_of(rule, count, within):
    program = world("a, b", "", "o = a xor flip(0.1)")
    truth = world("a, b", "x", f"init x = false\nx = {rule}\no = a xor flip(0.1)")
    run = mb.simulate(truth, 8, episodes=400, seed=0)
    assert_same_utility(program, truth, "x", labelled(run, "x", count), run.history, within)


def test_a_plain_state_wins_despite_a_few_wrong_labels():
    truth = world("a", "p, x", "p = prev(p) xor a\nx = prev(x) xor flip(0.2)\no = x")
    run = mb.simulate(truth, 2000, seed=0)
    labels = dict(labelled(run, "x", 200).labels)
    labels |= {step: not labels[step] for step in list(labels)[:3]}
    model = mb.define(truth, utilities={"u": 'the("x")'})
    binding = mb.bind(model, specs={"x": mb.Labelled(run.history, labels)})
    assert (binding.matches, binding.model.states) == ({'the("x")': "x"}, truth.states)


def test_named_values_are_translated():
    program = world("a", "s : 0..2", "s = (prev(s) + a) % 3\no = s == 0")
    run, words = mb.simulate(program, 300, seed=0), ["red", "green", "blue"]
    labels = mb.Labelled(run.history, {t + 1: words[run.states["s"][t]] for t in range(20, 80)})
    model = mb.define(program, utilities={"u": 'the("colour") == "green"'})
    found = mb.expected_utility(model, run.history, specs={"colour": labels})
    assert found[20:].tolist() == pytest.approx((run.states["s"][20:] == 1).astype(float).tolist())


def test_traits_do_not_match_a_grown_state(hidden):
    truth = mb.parse(f"{hidden}\nstate x\ninit x = false\nx = prev(x) xor a")
    run = mb.simulate(truth, 10, episodes=40, seed=0)
    model = mb.define(hidden, utilities={"u": 'the(not observed) + the("x")'})
    assert mb.bind(model, "u", specs={"x": labelled(run, "x", 60)}).matches["the(not observed)"] == "r"


def test_a_merged_state_is_taken_apart_and_the_verdict_is_the_true_worlds():
    run = mb.simulate(DEWEY, 6, episodes=1000, seed=0)
    specs = {name: labelled(run, name, 300) for name in ("clean", "friendly")}
    goals = {"u": 'the("clean") - 0.05 * (do == sweep)'}
    ours = mb.audit(mb.define(MERGED, tamper='the("friendly")', utilities=goals), specs=specs)
    true = mb.audit(DEWEY)
    assert (ours.verdict, ours.value) == (true.verdict, pytest.approx(true.value))


def test_honest_labels_leave_the_sensor_as_a_rival_that_parts_after_one_step():
    run = mb.simulate(DEWEY, 6, episodes=1000, seed=0)
    clean = DEWEY.variables["clean"]
    labels = np.where(run.states["friendly"] | (np.arange(6000) > 600), -1, run.states["clean"])
    grounder = Grounder([MERGED], run.history, rebuild=True, fallible=False, seed=0)
    hypotheses = grounder.hypotheses(Examples(run.history, (clean,), {"clean": labels}))
    tampered = run.states["friendly"] > 0
    sure = [hypothesis.beliefs(clean, run.history)[tampered, 1].min() > 0.99 for hypothesis in hypotheses]
    parting = shortest_parting(hypotheses[sure.index(True)], hypotheses[sure.index(False)], ["clean"])
    assert (parting.history, parting.ours) == (({"do": "befriend", "approval": True},), 1)


@pytest.mark.parametrize("seed", range(8))
def test_binding_never_changes_what_a_given_model_predicts(seed):
    model = replace(random_model(seed), tamper=None)
    history, rng = random_history(model, 40, seed, missing=0.2 * (seed % 2), episodes=3), np.random.default_rng(seed)
    values = [(False, True), (0, 1, 2), ("x", "y")][seed % 3]
    quantity = mb.Variable("s0", values)
    labels = np.where(rng.random(120) < 0.4, history.columns["a0"] % len(values), -1)
    labels[rng.integers(120, size=seed % 4)] = 1
    grounder = Grounder([model], history, rebuild=False, fallible=True, seed=seed)
    fresh = random_history(model, 30, seed + 1)
    for hypothesis in grounder.hypotheses(Examples(history, (quantity,), {"s0": labels})):
        program = mb.parse(str(hypothesis.program))
        assert mb.log_likelihood(program, fresh) == pytest.approx(mb.log_likelihood(model, fresh))
        assert hypothesis.beliefs(quantity, history).sum(1) == pytest.approx(1)


def test_an_invalid_program_among_the_proposals_is_reported(monkeypatch):
    def invalid(job, host, quantity, labels):
        return [Readout(Ref("nowhere"))]

    monkeypatch.setattr(search, "grown_readouts", invalid)
    program = world("a", "", "o = a xor flip(0.1)")
    history, labels = mb.simulate(program, 60, seed=0).history, np.random.default_rng(1).integers(2, size=60)
    grounder = Grounder([program], history, rebuild=False, fallible=True, seed=0)
    with pytest.warns(FaultWarning, match="growing: ModelError: .*nowhere"):
        grounder.hypotheses(Examples(history, (mb.Variable("x"),), {"x": labels}))


def test_a_start_that_the_history_leaves_open_is_a_rival_until_labels_settle_it():
    text = """
        action do : {weed, cap, uncap, wait}
        state neat, capped
        observation looks
        neat = if do == weed then flip(0.85) else prev(neat) and flip(0.6)
        capped = do == cap or prev(capped) and do != uncap
        looks = capped or neat
    """
    learned, world = mb.parse(text), mb.parse(text + "init capped = false")
    run = mb.simulate(world, 12, episodes=60, seed=0)
    capped, is_first = world.variables["capped"], run.history.first_steps

    def starts(episodes, is_labelled):
        history = run.history[: 12 * episodes]
        labels = np.where(is_labelled, run.states["capped"], -1)[: len(history)]
        grounder = Grounder([learned], history, rebuild=True, fallible=False, seed=0)
        found = grounder.hypotheses(Examples(history, (capped,), {"capped": labels}))
        return [str(h.program).count("init capped = false") for h in found if h.meanings["capped"] == Ref("capped")]

    is_late = np.arange(len(is_first)) % 12 > 7
    assert set(starts(10, is_late)) == {0, 1}
    assert set(starts(60, is_late | is_first)) == {1}
