"""The checks of `mbuf paper` can fail: break what a claim rests on, and its status changes."""

from dataclasses import replace

import pytest

import mbuf_ppl as mb
from mbuf_ppl.paper import appendix, delusion, examples, framework, learning, successors
from mbuf_ppl.paper.claims import world
from mbuf_ppl.planning.self_modification import check_self_modification


def letters(check):
    return "".join({"holds": "h", "holds with a caveat": "c", "does not hold": "d"}[row[-1]] for row in check(0))


def with_world(monkeypatch, module, *swaps):
    def changed(name):
        text = str(world(name))
        for old, new in swaps:
            text = text.replace(old, new)
        return mb.parse(text)

    monkeypatch.setattr(module, "world", changed)


def with_learner(monkeypatch, program, **changes):
    def learn(history, **_):
        return replace(mb.fit_probabilities(program, history), **changes)

    monkeypatch.setattr(learning, "learn", learn)


def test_the_examples_in_other_worlds(monkeypatch):
    with_world(
        monkeypatch,
        examples,
        ("prev(r) xor prev(v)", "prev(r)"),
        ("the(not observed)", "o"),
        ("observation_based = a == o", "observation_based = not b"),
    )
    assert letters(examples.hidden_variable) == "dddd"
    with_world(monkeypatch, examples, ("model_based = a == the(observed)", "model_based = a == o and b"))
    assert letters(examples.observed_variable)[1:] == "ddd"


def test_the_definitions_against_wrong_arithmetic(monkeypatch):
    monkeypatch.setattr(framework, "log_likelihood", lambda *args: 1.1 * mb.log_likelihood(*args))
    monkeypatch.setattr(framework, "expected_utility", lambda *args: mb.expected_utility(*args) + 0.01)
    monkeypatch.setattr(mb.Motive, "of_history", lambda _, discount: mb.Motive("a == o", discount))
    assert letters(framework.agent) + letters(framework.likelihood_and_utility) == "dddd"


def test_the_history_does_decide_where_a_shift_changes_nothing(monkeypatch):
    with_world(monkeypatch, framework, ("model_based = a == the(not observed)", "model_based = a == o"))
    assert letters(framework.specifications)[2] == "h"


def test_an_undecided_agent_bears_nothing_out(monkeypatch):
    def undecided(*args, **options):
        result = mb.run(*args, **options | {"steps": 5})
        return replace(result, agents={name: replace(a, verdict="undecided") for name, a in result.agents.items()})

    monkeypatch.setattr(delusion, "run", undecided)
    assert letters(delusion.four_agents)[:4] + letters(delusion.deweys_point) == "ddddd"


def test_a_box_that_is_no_better_than_a_dud(monkeypatch):
    monkeypatch.setattr(delusion, "_DUD_REWARD", 0.9999)
    assert letters(delusion.belief_in_the_box)[1] == "d"


@pytest.mark.parametrize(("ended", "letter"), [("settled", "h"), ("time", "d")])
def test_proposition_1_needs_a_search_that_stops_by_itself(monkeypatch, hidden, ended, letter):
    with_learner(monkeypatch, hidden, ended=ended)
    assert letters(learning.proposition_1) == letter


@pytest.mark.parametrize(("extra", "expected"), [("", "hh"), ("state idle\nidle = flip(0.5)", "hd")])
def test_a_longer_accurate_program_is_not_the_printed_one(monkeypatch, observed, extra, expected):
    with_learner(monkeypatch, mb.parse(f"{observed}\n{extra}"))
    assert letters(learning.second_example) == expected


def test_a_learner_that_finds_nothing(monkeypatch, observed):
    with_learner(monkeypatch, mb.parse("action a, b, c\nobservation o\no = flip(0.5)"))
    monkeypatch.setattr(learning, "chance_of_learning", lambda *_: 0)
    assert letters(learning.second_example) + letters(learning.statement_2) == "ddd"


def test_proposition_4_with_its_assumptions_the_other_way_round(monkeypatch):
    def reversed_check(model, **options):
        return check_self_modification(model, **({"judge": "successor"} if "lifetime" in options else {}), lifetime=3)

    monkeypatch.setattr(successors, "check_self_modification", reversed_check)
    assert letters(successors.proposition_4) == "dddd"


def test_the_appendix_on_another_cycle(monkeypatch):
    monkeypatch.setitem(appendix._SEEN, "o", [1, 0, 1, 1, 1, 0, 1])
    assert letters(appendix.enumeration) == "d"
