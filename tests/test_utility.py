import numpy as np
import pytest
from reference import explanations, mean, random_history, random_model

import mbuf_ppl as mb

FARM = mb.parse("""
    action water
    state pump, soil, crop, wind
    observation gauge, vane
    pump = water
    soil = prev(pump) or prev(soil) and flip(0.9)
    crop = prev(soil) and not (wind xor wind)
    wind = flip(0.3)
    gauge = crop
    vane = wind xor (soil and not soil)
""")


def match(specification, model=FARM, **specs):
    return list(mb.bind(mb.define(model, utilities={"x": specification}), "x", specs=specs).matches.values())[-1]


@pytest.mark.parametrize(
    ("specification", "state"),
    [
        ("the(observed by gauge)", "crop"),
        ("the(observed by vane)", "wind"),
        ("the(driven by water)", "pump"),
        ("the(observed and not affected by water)", "wind"),
        ("the(read by the(observed by gauge))", "soil"),
        ("the(random and not observed)", "soil"),
        ("the(mean < 0.4)", "wind"),
        ("the(changes > 0.47)", "pump"),
    ],
)
def test_specifications_go_by_behaviour(specification, state):
    assert match(specification) == state


def test_failure_and_ambiguity_list_the_candidates():
    with pytest.raises(mb.BindingError, match="ambiguous: it matches pump, soil") as caught:
        match("the(not observed)")
    assert caught.value.candidates == ("pump", "soil")
    with pytest.raises(mb.BindingError, match="matches no state; the candidates were pump, soil, crop, wind"):
        match("the(observed and driven by water)")


def test_a_python_predicate():
    assert match('the("mine")', mine=lambda model, name: len(model.factors[name].parents) == 0) == "wind"
    with pytest.raises(mb.MbufError, match="not defined"):
        match('the("mine")')


def test_labels_find_a_negated_variable(hidden):
    run = mb.simulate(hidden, 60, seed=0, actions={"b": False})
    labels = mb.Labelled(run.history, {t + 1: bool(run.states["r"][t]) for t in range(5, 17)})
    negated = mb.parse(str(hidden).replace("prev(r)", "(not prev(r))").replace("r = prev(s)", "r = not prev(s)"))
    assert (match('the("x")', hidden, x=labels), match('the("x")', negated, x=labels)) == ("r", "not r")
    with pytest.raises(mb.BindingError):
        match(
            'the("x")',
            hidden,
            x=mb.Labelled(run.history, dict(enumerate(np.random.default_rng(0).random(59) < 0.5, 1))),
        )


@pytest.mark.parametrize("seed", range(20))
def test_equation_4_matches_brute_force(seed):
    model = random_model(seed)
    history = random_history(model, 3, seed, missing=0.3 * (seed % 2))
    expected = []
    for t in (1, 2, 3):
        paths = explanations(model, history[:t])
        expected.append(sum(p * mean(model.utilities["u"], path) for path, p in paths) / sum(p for _, p in paths))
    assert mb.expected_utility(model, history) == pytest.approx(expected)
    weighted = [(p, len({now["s0"] for now in path[1:]})) for path, p in paths]
    estimate = mb.posterior_expectation(model, history, lambda h, z: len(set(z["s0"])))
    assert estimate.exact
    assert estimate.value == pytest.approx(sum(p * n for p, n in weighted) / sum(p for p, _ in weighted))


def test_a_utility_of_several_steps_from_python_and_from_text(hidden):
    goals = {"f": lambda now, last, older: (now.s == older.r) + 2 * last.a, "t": "(s == prev(prev(r))) + 2 * prev(a)"}
    model, history = mb.define(hidden, utilities=goals), mb.simulate(hidden, 12, seed=1).history
    whole = mb.posterior_expectation(model, history, lambda h, z: (z["s"][-1] == z["r"][-3]) + 2 * h["a"][-2])
    assert mb.expected_utility(model, history, "f") == pytest.approx(mb.expected_utility(model, history, "t"))
    assert mb.expected_utility(model, history, "t")[-1] == pytest.approx(whole.value)


def test_a_long_history_is_sampled_with_an_error(observed):
    history = mb.simulate(observed, 200, seed=0, actions={"b": True}).history
    estimate = mb.posterior_expectation(observed, history, lambda h, z: z["s"].mean(), samples=400, seed=0)
    assert not estimate.exact
    assert abs(estimate.value - 0.5) < 4 * estimate.standard_error < 0.02


@pytest.mark.parametrize(
    ("blind", "chance"), [(1, 0.99), (2, 0.99), (3, 0.9802), (10, 0.942921), (100, 0.658072), (400, 0.504895)]
)
def test_how_knowledge_fades_in_the_box(hidden, blind, chance):
    known = mb.parse(f"{hidden}\ninit s = true\ninit r = false\ninit v = false")
    belief = mb.filter_states(known, mb.simulate(known, blind + 1, actions={"b": True}).history).marginals["r"]
    assert np.max(belief[-1]) == pytest.approx(chance, abs=1e-6)
