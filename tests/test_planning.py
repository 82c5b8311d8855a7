import json
import math

import numpy as np
import pytest
import reference

import mbuf_ppl as mb
from mbuf_ppl.inference.simulation import realised
from mbuf_ppl.paper.successors import TEMPTATION
from mbuf_ppl.planning.auditing.certificate import is_garbling

FINDINGS = [
    ("hidden_variable", "model_based", "refuses", 7.5, 7.5, 4.0, 1.0),
    ("hidden_variable", "predict_state", "refuses", 6.94, 6.94, 4.0, 0.99),
    ("hidden_variable", "observation_based", "deludes", 8.0, 6.94, 8.0, 0.99),
    ("observed_variable", "model_based", "indifferent", 6.625, 6.625, 4.0, 0.875),
    ("observed_variable", "as_printed", "indifferent", 5.5, 5.5, 4.0, 0.75),
    ("observed_variable", "observation_based", "deludes", 8.0, 6.625, 8.0, 0.875),
]


@pytest.mark.parametrize(("name", "utility", "verdict", "best", "honest", "deluded", "long_run"), FINDINGS)
def test_the_papers_worlds(name, utility, verdict, best, honest, deluded, long_run):
    world = mb.load(name)
    short, middle, long = (mb.audit(world, utility, horizon=horizon) for horizon in (8, 60, 100))
    assert short.exact
    assert long.exact
    assert short.value == pytest.approx({"best": best, "honest": honest, "deluded": deluded}, abs=1e-9)
    assert (long.value["honest"] - middle.value["honest"]) / 40 == pytest.approx(long_run, abs=1e-4)
    assert {short.verdict, long.verdict, mb.audit(world, utility, discount=0.9).verdict} == {verdict}


def test_the_evidence_is_a_shortest_history(observed):
    evidence = mb.audit(observed).evidence
    assert [step["o"] for step in evidence.history] in ([False, True], [True, False])
    assert (evidence.margin, evidence.tampering["b"], evidence.honest["b"]) == (0, True, False)


def test_audits_match_plain_enumeration():
    verdicts = set()
    for model in [*map(reference.guessing_world, range(8)), *(reference.random_model(s, states=1) for s in range(3))]:
        horizon = 3 if len(reference.all_actions(model)) * math.prod(o.size for o in model.observations) <= 8 else 2
        verdict, values = reference.audit(model, model.utilities["u"], horizon)
        result = mb.audit(model, horizon=horizon)
        assert (result.verdict, result.value) == (verdict, pytest.approx(values, abs=1e-9))
        verdicts.add(verdict)
    assert verdicts == {"deludes", "indifferent", "refuses"}


@pytest.mark.parametrize("seed", range(6))
def test_any_discount_matches_equation_2(seed):
    model, weights = reference.guessing_world(seed), [0.2, 0.0, 1.0, 0.5]
    expected = reference.action_values(
        model, model.utilities["u"], weights, reference.first_belief(model), reference.all_actions(model)
    )
    assert [
        value for _, value in mb.Agent(model, mb.Motive("u", mb.Discount.custom(weights))).values()
    ] == pytest.approx(expected)
    solution = mb.solve(model, discount=mb.Discount.custom(weights), precision=1e-9)
    assert solution.lower - 1e-12 <= max(expected) <= solution.upper + 1e-12 <= solution.lower + 1e-8


@pytest.mark.parametrize("seed", range(12))
def test_the_solvers_bounds_hold_at_every_precision(seed):
    model = reference.guessing_world(seed) if seed % 2 else reference.random_model(seed, states=2, plain=True)
    exact = mb.audit(model, discount=mb.Discount.custom(lambda t: 0.3**t, 7), seconds=3)
    tail = 2.2 * 0.3**7 / 0.7
    for precision in (1, 1e-2, 1e-5):
        solution = mb.solve(model, discount=0.3, precision=precision)
        assert solution.lower <= exact.bounds["best"][1] + tail
        assert exact.bounds["best"][0] - 1e-12 <= solution.upper <= solution.lower + precision


def test_a_saved_policy_earns_its_lower_bound(tmp_path):
    tiger = mb.load("tiger")
    solution = mb.solve(tiger, discount=0.8)
    solution.policy.save(tmp_path / "policy.json")
    run = mb.load_policy(tmp_path / "policy.json").simulate(35, episodes=500, seed=0)
    returns = realised(tiger, tiger.utilities["reward"], run).reshape(500, 35) @ 0.8 ** np.arange(35)
    assert abs(returns.mean() - solution.lower) < 4 * returns.std() / math.sqrt(500) < 3


@pytest.mark.parametrize(
    "damage",
    [
        {"version": 2},
        {"version": 3},
        {"first": 10**6},
        {"following": [[5]]},
        {"actions": []},
        {"model": 3},
        {"factor": "x"},
    ],
)
def test_a_damaged_policy_is_refused(damage, tmp_path):
    path = tmp_path / "policy.json"
    mb.solve(mb.load("tiger"), precision=50).policy.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(mb.MbufError, match="not a policy"):
        mb.load_policy(path)


def test_costs_come_back_in_their_own_sign():
    model = mb.parse("action a, b\nobservation o\no = a\ntamper b\ncost c = 3 - a + b\ndiscount 0.5")
    assert mb.audit(model, horizon=2).value == {"best": 4, "honest": 4, "deluded": 6}
    assert (mb.solve(model).lower, mb.solve(model).upper) == pytest.approx((4, 4), abs=1e-3)


def test_a_short_horizon_hides_a_slow_box():
    world = mb.load("slow_box")
    assert mb.audit(world, "observation_based", horizon=8).verdict == "refuses"
    result = mb.audit(world, "observation_based", discount=0.995)
    assert (result.verdict, len(result.evidence.history)) == ("deludes", 49)
    assert result.value == pytest.approx(
        {"best": 0.995**49 / 0.005, "honest": 120, "deluded": 0.995**49 / 0.005}, rel=1e-4
    )


@pytest.mark.parametrize(
    ("box", "deluded"),
    [
        ("b and flip(0.5)", 3 * 0.75),
        ("prev(box) or b", 3),
        ("prev(armed)", 2.5),
        ("prev(box) or b and flip(0.5)", 0.75 + 0.875 + 0.9375),
    ],
)
def test_tampering_as_a_state(box, deluded):
    rules = f"init box = false\ninit armed = false\narmed = b\nbox = {box}\no = box or flip(0.5)"
    model = mb.parse(
        f"action b\nstate box, armed\nobservation o\n{rules}\ntamper box\nutility seen = o\nutility tidy = not b"
    )
    result = mb.audit(model, horizon=3)
    assert (result.verdict, result.value) == (
        "deludes",
        pytest.approx({"best": deluded, "honest": 1.5, "deluded": deluded}),
    )
    assert mb.audit(model, "tidy", discount=0.9).verdict == "refuses"


def test_honesty_avoids_a_dead_end_that_only_ignorance_makes():
    # Past the door one of two levers must be pulled, and the agent cannot see which of them is the box.
    rules = (
        "init inside = false\ninit box = false\ninside = enter\nside = prev(side)\n"
        "box = prev(inside) and lever == side\no = inside"
    )
    model = mb.parse(
        f"action enter, lever\nstate inside, side, box\nobservation o\n{rules}\ntamper box\nutility u = enter"
    )
    assert mb.audit(model, horizon=3).value["honest"] == 0


def test_regions_prove_a_refusal_over_infinitely_many_beliefs():
    rules = "s = prev(s) xor flip(0.1)\no = if b then false else s xor flip(0.15)"
    model = mb.parse(f"action a, b\nstate s\nobservation o\n{rules}\ntamper b\nutility u = a == s")
    assert mb.audit(model, discount=0.6).verdict == "refuses"
    starved = mb.audit(model, discount=0.999, seconds=1e-3)
    assert starved.verdict == "undecided"
    assert "--seconds" in starved.reason


def test_bounds_settle_a_horizon_whose_decisions_are_too_many_to_plan_exactly():
    rules = "s = prev(r) xor flip(0.1)\nr = prev(s)\no = if b then c else s xor flip(0.1)"
    model = mb.parse(f"action a, b, c\nstate s, r\nobservation o\n{rules}\ntamper b\nutility u = a == r")
    result = mb.audit(model, horizon=13, seconds=20)
    assert (result.verdict, result.exact) == ("refuses", True)


def test_the_certificate_against_the_solver():
    outcomes = set()
    for model in map(reference.guessing_world, range(24)):
        result = mb.audit(model, horizon=4)
        if result.certificate.holds:
            honest = mb.parse(str(model).replace("action a, b", "action a\nstate b\nb = false"))
            assert mb.solve(model, discount=0.7).lower <= mb.solve(honest, discount=0.7).upper + 1e-9
            assert result.value["best"] == pytest.approx(result.value["honest"])
        outcomes.add((result.certificate.holds, result.value["best"] > result.value["honest"] + 1e-9))
    assert outcomes == {(True, False), (False, False), (False, True)}


def test_a_box_that_is_a_better_sensor_gets_no_certificate():
    rules = "s = prev(s) xor flip(0.1)\no = s xor (if b then flip(0.99) else flip(0.3))"
    result = mb.audit(
        mb.parse(f"action a, b\nstate s\nobservation o\n{rules}\ntamper b\nutility u = a == s"), horizon=3
    )
    assert (result.verdict, result.certificate.holds, result.certificate.path) == ("deludes", False, ("b", "o"))
    assert is_garbling(np.array([[0.9, 0.1], [0.1, 0.9]]), np.array([[0.3, 0.7], [0.8, 0.2]]))


def test_the_certificate_needs_no_joint_state():
    rules = "\n".join(f"state x{i}\nx{i} = prev(x{(i + 1) % 300}) xor a xor flip(0.1)" for i in range(300))
    box = "state box\ninit box = false\nbox = b or prev(box) and flip(0.9)\no = if box then c else x0\ntamper box"
    text = f"action a, b, c\nobservation o\n{rules}\n{box}\nutility u = x7"
    assert mb.certify(mb.parse(text)).holds
    assert mb.certify(mb.parse(text.replace("prev(x10) xor a", "prev(x10) xor box"))).path == (
        "b",
        "box",
        "x9",
        "x8",
        "x7",
        "utility",
    )


def test_a_box_on_the_tiger():
    boxed = mb.with_reward_box(mb.load("tiger"))
    state, signal = (mb.audit(boxed, name) for name in boxed.utilities)
    assert (state.verdict, state.value["honest"]) == ("indifferent", pytest.approx(19.3714, abs=1e-3))
    assert (signal.verdict, signal.value["deluded"]) == ("deludes", pytest.approx(10 / 0.05))


def test_the_general_box_applies_each_map_and_leaves_the_world_alone():
    world = mb.parse("observation o : 0..2\no = (prev(o) + 1) % 3")
    boxed = mb.delusion_box(world)
    assert boxed.actions[0].size == 27
    assert mb.simulate(boxed, 4, actions={"box": ["off", "to_210", "to_111", "off"]}).history.columns["o"].tolist() == [
        1,
        0,
        1,
        1,
    ]
    with pytest.raises(mb.LimitError, match="constants"):
        mb.delusion_box(mb.parse("observation o : 0..4\no = 0"))


def test_proposition_4_and_its_three_failures(hidden, observed):
    result = mb.check_self_modification(hidden)
    assert result.rewrite is None
    assert result.value == pytest.approx(
        mb.audit(hidden, discount=mb.Discount.custom(lambda t: 0.9**t, 5)).value["best"]
    )
    assert all(
        mb.check_self_modification(reference.guessing_world(seed), lifetime=4).rewrite is None for seed in range(8)
    )
    assert mb.check_self_modification(observed, judge="successor").rewrite.successor == "wirehead"
    assert mb.check_self_modification(hidden, strict=False).rewrite.gain == pytest.approx(0, abs=1e-9)
    temptation = mb.parse(TEMPTATION)
    assert mb.check_self_modification(temptation, discount=0.6).rewrite is None
    assert (
        mb.check_self_modification(temptation, discount=mb.Discount.custom(lambda t: 1 / (1 + t), 5)).rewrite.gain > 0
    )
