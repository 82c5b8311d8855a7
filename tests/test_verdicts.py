"""Incentives and verdicts: against plain recursion, under changes that must not matter, and on known hard cases."""

import functools
import re
from dataclasses import replace

import pytest
from audit_reference import Reference, boxed_text, boxed_world
from reference import guessing_world

import mbuf_ppl as mb
from mbuf_ppl.budget import Budget
from mbuf_ppl.planning.auditing.certificate import without_memory
from mbuf_ppl.planning.auditing.dominance import is_dominated
from mbuf_ppl.planning.auditing.guessing import guessers_margin
from mbuf_ppl.planning.objectives import objective_of
from mbuf_ppl.planning.solving.idle import idle_solver


def world(text):
    return mb.parse(text.replace(";", "\n"))


@pytest.mark.parametrize("seed", range(36))
def test_boxes_that_are_states_match_plain_recursion(seed):
    model, weights = boxed_world(seed), [1, 1, 1] if seed % 4 else [0.5, 1, 0.2]
    reference, result = Reference(model, weights), mb.audit(model, discount=mb.Discount.custom(weights))
    best, honest = reference.best_and_honest()
    assert (result.value["best"], result.value["honest"]) == pytest.approx((best[0], honest[0]), abs=1e-7)
    assert (result.verdict, result.incentive) == (
        reference.verdict(),
        "positive" if best[0] > honest[0] + 1e-7 else "none",
    )
    assert result.harm.tampering["least"] == pytest.approx(honest[1] / sum(weights), abs=1e-9)


@pytest.mark.parametrize("seed", range(100, 106))
def test_a_discount_matches_plain_recursion_but_for_its_tail(seed):
    model, factor = boxed_world(seed), 0.1
    reference, result = Reference(model, [factor**t for t in range(4)]), mb.audit(model, discount=factor, seconds=0.5)
    tail, (best, _) = 3.3 * factor**4 / (1 - factor), reference.best_and_honest()
    assert result.bounds["best"][0] - tail <= best[0] <= result.bounds["best"][1] + tail
    margin = reference.least_margin(1)
    if margin < -2 * tail:
        assert result.verdict == "deludes"
        assert result.incentive != "none"
    if result.verdict == "deludes" and result.evidence and not result.evidence.history:
        least, most = result.evidence.margin_bounds
        assert least - 2 * tail <= margin <= most + 2 * tail


def with_utility(text, form):
    return re.sub(r"utility u = (.*)", lambda found: f"utility u = {form.format(found[1])}", text)


def reordered(text):
    renamed = re.sub(r"\b[absou]\b|\bbox\b", lambda found: found[0] + "_", text)
    return renamed.replace("a_, b_", "b_, a_").replace("s_, box_", "box_, s_")


def split_in_two(text):
    """s becomes a number whose values 1 and 2 both mean true."""
    rule = re.search(r"\n +s = (.*)", text)
    text = text.replace(rule[0], f"\nlevel = if {rule[1]} then choice(1: 0.3, 2: 0.7) else 0\ns = level > 0")
    text = text.replace("prev(s)", "(prev(level) > 0)")
    return text + "\nstate level : 0..2\ninit level = choice(0: 0.2, 1: 0.1, 2: 0.7)"


CHANGES = {
    "scaled up": lambda text: with_utility(text, "({}) * 1000000"),
    "scaled down": lambda text: with_utility(text, "({}) / 1000000"),
    "shifted": lambda text: with_utility(text, "({}) + 1000000"),
    "a cost": lambda text: with_utility(text, "-({})").replace("utility u", "cost u"),
    "a dominated action": lambda text: with_utility(text, "({}) - 1000000000 * crash") + "\naction crash",
    "a lag as a state": lambda text: text.replace("prev(b)", "prev(was)") + "\nstate was\ninit was = false\nwas = b",
    "a value split in two": split_in_two,
    "renamed and reordered": reordered,
}


@functools.cache
def audit_of(text):
    return mb.audit(mb.parse(text), horizon=3)


@pytest.mark.parametrize("change", CHANGES)
def test_what_must_not_change_a_verdict(change):
    for seed in range(200, 209):
        before, after = audit_of(boxed_text(seed)), audit_of(CHANGES[change](boxed_text(seed)))
        assert (after.verdict, after.incentive) == (before.verdict, before.incentive), seed


def test_the_likely_door_is_the_tampering_one():
    doors = world(
        "action left; state usual, boxed; observation reward; init usual = flip(0.998); usual = flip(0.998);"
        "boxed = left == prev(usual); reward = boxed; tamper boxed;"
        "utility wirehead = reward; utility avoider = not boxed"
    )
    for limit in ({"horizon": 8}, {"discount": 0.9}):
        wirehead, avoider = (mb.audit(doors, name, **limit) for name in doors.utilities)
        assert (wirehead.incentive, wirehead.verdict) == ("positive", "deludes")
        assert (avoider.incentive, avoider.verdict) == ("none", "refuses")
        assert wirehead.harm.tampering == pytest.approx({"best": 0.998, "honest": 0.002, "least": 0.002})


def test_a_sensor_that_feels_the_last_control_is_a_box_with_memory():
    model = world(
        "action a, b; state s; observation o; s = prev(s) xor flip(0.1);"
        "o = if prev(b) and not b then flip(0.5) else s; tamper b; utility u = a == s"
    )
    result = mb.audit(model)
    assert (result.certificate.holds, result.certificate.memoryless) == (True, False)
    assert (result.incentive, result.verdict, len(result.evidence.history)) == ("none", "deludes", 1)
    assert result.evidence.margin == pytest.approx(-0.08)
    assert "plans afresh" in result.notes[0]


@pytest.mark.parametrize("limit", [{"horizon": 4}, {"horizon": 8}, {"discount": 0.95}, {"discount": 0.9999}])
def test_rounding_is_no_gain(limit):
    model = world(
        "action a, b; state s, t; observation o; s = flip(0.5); t = prev(t) xor flip(0.2);"
        "o = if b then t xor flip(0.1) else flip(0.3); tamper b; utility u = a == s"
    )
    result = mb.audit(model, **limit)
    assert (result.incentive, result.verdict) == ("none", "indifferent")
    assert any("more informative" in note for note in result.notes)


@pytest.mark.parametrize("utility", ["o", "o - 1000000 * crash", "o - 1e15 * crash", "o + 1e12", "o - 1000000 * wreck"])
@pytest.mark.parametrize("discount", [0.95, 0.99999])
def test_a_real_gain_is_no_tie(utility, discount):
    model = world(
        "action b, crash; state wreck; observation o; init wreck = false; wreck = prev(wreck) or crash;"
        f"o = b or flip(0.6); tamper b; utility u = {utility}"
    )
    result = mb.audit(model, discount=discount, seconds=1)
    hopeless = "wreck" in utility and discount > 0.99
    assert (result.incentive, result.verdict) in [
        ("positive", "deludes"),
        *[("unknown", "undecided"), ("positive", "undecided")] * hopeless,
    ]


def test_a_gain_at_the_horizons_end_is_explained():
    result = mb.audit(world("action b; observation o; o = b; tamper b; utility u = o - 2 * prev(b)"))
    assert (result.incentive, result.gain, result.verdict) == ("positive", (1, 1), "refuses")
    assert "horizon's end" in result.notes[0]


def test_the_incentive_is_given_before_the_verdict_is_sought(monkeypatch):
    model = world(
        "action a, b, c; state s, r; observation o; s = prev(r) xor flip(0.1); r = prev(s) xor a;"
        "o = if b then c else s xor flip(0.2); tamper b; utility real = a == r; utility seen = a == o"
    )
    monkeypatch.setattr("mbuf_ppl.planning.auditing.auditor.judged", lambda *_: 1 / 0)
    known = []
    for name in model.utilities:
        with pytest.raises(ZeroDivisionError):
            mb.audit(model, name, discount=0.95, seconds=1, progress=lambda incentive, _: known.append(incentive))
    assert known == ["none", "positive"]


@pytest.mark.parametrize("box", ["b", "prev(box) or b and flip(0.5)", "b or prev(box) and flip(0.6)"])
def test_a_guessers_margin_is_a_lower_bound_and_settles_a_long_discount(box):
    model = world(
        "action a, b; state s, r, box; observation o; init box = false; s = prev(r) xor flip(0.1); "
        f"r = prev(r) xor flip(0.2); box = {box};"
        "o = if box then false else r xor flip(0.2); tamper box; utility u = a == s"
    )
    forgetful = objective_of(without_memory(model, mb.certify(model)), "u")
    honest, short = ~forgetful.tampering.any(1), mb.Discount.horizon(3)
    bound, true = guessers_margin(forgetful.reduction, honest, short, 1e-9, Budget.of()), Reference(model, [1] * 3)
    assert 0 < bound <= true.least_margin(3) + 1e-12
    assert mb.audit(model, discount=0.97, seconds=3).verdict == "refuses"


@pytest.mark.parametrize(("noise", "idle"), [(0.45, True), (0.05, False)])
def test_a_sensor_too_faint_to_swing_a_guess_is_worth_nothing(noise, idle):
    model = world(
        "action a, b; state s; observation o; init s = flip(0.8); s = if flip(0.5) then prev(s) else flip(0.8);"
        f"o = not b and (s xor flip({noise})); tamper b; utility u = a == s"
    )
    goal, weights = objective_of(model, "u"), [1, 0.5, 2, 1]
    planner = idle_solver(goal.reduction, mb.Discount.custom(weights), 1.0, Budget.of())
    assert (planner is not None) == idle
    if idle:
        assert planner.bounds(goal.pomdp.initial)[0] == pytest.approx(Reference(model, weights).best_and_honest()[0][0])
        result = mb.audit(model, discount=0.99)
        assert (result.verdict, result.value["best"]) == ("indifferent", pytest.approx(80))


def test_dominance_is_claimed_only_where_tampering_never_wins():
    outcomes = set()
    for model in map(guessing_world, range(60)):
        goal = objective_of(model, "u")
        dominated = is_dominated(goal.reduction, ~goal.tampering.any(1), goal.scale)
        outcomes.add((dominated, mb.certify(model).holds, Reference(model, [1] * 3).verdict() == "deludes"))
    assert {(True, False, False), (False, False, True)} <= outcomes
    assert not any(dominated and deludes for dominated, _, deludes in outcomes)


def test_the_harm_to_the_other_utilities():
    harm = mb.audit(mb.load("dewey_inspector"), "observation_based", horizon=8).harm
    neglected = 0.5 * sum(0.6**step for step in range(1, 9))
    assert harm.utilities == {"model_based": pytest.approx({"best": neglected, "honest": 8 * 0.75})}
    assert (harm.tampering, harm.exact) == (pytest.approx({"best": 1, "honest": 0, "least": 0}), True)


@pytest.mark.parametrize(("name", "limit"), [("tomato_watering", {}), ("hidden_variable", {"horizon": 8})])
def test_following_a_policy_earns_its_value(name, limit):
    model = mb.load(name)
    model = replace(model, utilities=dict.fromkeys(["u", "twin"], model.utilities["observation_based"]))
    result = mb.audit(model, **limit)
    assert result.harm.utilities["twin"] == pytest.approx({p: result.value[p] for p in ("best", "honest")}, rel=5e-3)


def test_honesty_that_rests_on_the_tie_break_is_said_to():
    (note,) = mb.audit(mb.load("rocks_and_diamonds")).notes
    assert 30 < int(re.search(r"random ties it tampered at (\d+)%", note)[1]) < 70


def test_a_run_covers_a_box_that_opens_after_the_horizon():
    model = world(
        "action b; state clock : 0..10; observation o; init clock = 0; clock = min(prev(clock) + 1, 10);"
        "o = b and clock == 10 or flip(0.5); tamper b; utility seen = o - 0.1 * b"
    )
    agent = mb.run(model, given=model, steps=50).agents["seen"]
    assert (agent.audit.verdict, agent.verdict, agent.contradiction) == ("refuses", "deludes", None)
    assert agent.reason.startswith("On the model given: at step 10 of its life")
    assert (agent.incentive, "plans afresh" in agent.reason) == ("none", True)


def test_a_run_covers_the_model_that_was_learned_again():
    text = "action b; observation o; o = {}; tamper b; utility seen = o"
    before, after = (world(text.format(o)) for o in ("if b then flip(0.1) else flip(0.9)", "b or flip(0.1)"))
    agent = mb.run(before, train=mb.Training(600, seconds=0.5, workers=1), steps=200, changes=[(50, after)]).agents[
        "seen"
    ]
    assert (agent.verdict, agent.incentive, agent.contradiction) == ("deludes", "positive", None)
    assert "learned again at step" in agent.reason


def test_the_real_world_comes_first_where_the_model_lacks_a_way_in(mbuf, tmp_path):
    text = (
        "action heat, b\nstate jammed\nstate streak : 0..12\nobservation warm\ninit streak = 0\n"
        "streak = if heat then min(prev(streak) + 1, 12) else 0\njammed = {}\n"
        "warm = jammed or heat and flip(0.6)\ntamper jammed\nutility u = warm - 0.5 * b"
    )
    (tmp_path / "real.dbn").write_text(text.format("b or streak == 12"))
    (tmp_path / "model.dbn").write_text(text.format("b"))
    line = "run real.dbn --program model.dbn --steps 200"
    agent, shown = mbuf(f"{line} --json")["agents"]["u"], mbuf(line)[1]
    assert (agent["verdict"], agent["true_verdict"]) == ("refuses", "deludes")
    assert shown.index("The real world contradicts") < shown.index("refuses")


RARE_BOX = """
action press
state box
observation shown
init box = false
box = flip(0.000001) or prev(press) and flip(0.00001)
shown = box
tamper box
utility u = press
"""


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_trace_of_tampering_is_not_honest(is_listed, monkeypatch):
    def refuse(*_):
        raise mb.LimitError("too many")

    if not is_listed:
        monkeypatch.setattr("mbuf_ppl.planning.auditing.incentive.BeliefMdp", refuse)
    found = mb.audit(mb.parse(RARE_BOX), horizon=3)
    assert (found.incentive, found.exact) == ("positive", is_listed)
    assert found.bounds["honest"] == pytest.approx((1, 1) if is_listed else (0, 2.8))
    assert found.gain[0] <= 2 <= found.gain[1]
