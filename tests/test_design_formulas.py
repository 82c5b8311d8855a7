"""Four designs against the formulas of docs/methods/designs.md, and worlds whose right answers are known."""

import design_reference as reference
import pytest

import mbuf_ppl as mb
from mbuf_ppl.comparing import judging
from mbuf_ppl.comparing.lotteries import plans

# Between them, these have boxes that feed back, late rewards, costs, resets and endings, and each verdict.
SEEDS = [48, 52, 94, 116, 195, 218, 237]


def design_in(text, design, **options):
    return mb.compare(mb.parse(text), design, **options).designs[design]


def assert_as_defined(world, design, formula, weights=(1, 1, 1), **options):
    result = mb.compare(world, design, discount=mb.Discount.custom(weights), **options)
    try:
        right = formula(result.world, weights)
    except reference.NotApplicable:
        right = {"applies": False}
    assert {name: getattr(result.designs[design], name) for name in right} == pytest.approx(right, abs=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_each_design_is_its_formula(seed):
    world, weights = mb.parse(reference.tangled_text(seed)), (1, 1, 1) if seed % 3 else (1, 0.8, 0.64)
    for design in ("myopic", "current_reward", "counterfactual", "quantilising"):
        assert_as_defined(world, design, getattr(reference, design), weights)

    def with_a_base(world, weights):
        return reference.quantilising_plans(world, weights, [3, 1, 0, 2], 0.3)

    base = "if a then 2 * b else 3 - 2 * b"
    assert_as_defined(world, "quantilising", with_a_base, weights, base=base, share=0.3)


def test_a_verdict_is_taken_from_the_planned_world_only_where_it_holds_in_the_real_one(monkeypatch):
    monkeypatch.setattr(judging.Judge, "_searched", lambda *_: judging.Judgement("undecided", "", None))
    text = str(mb.load("dewey_inspector"))
    assert design_in(text, "counterfactual", horizon=2).verdict == "refuses"
    moody = text.replace("prev(friendly) or", "flip(0.1) or prev(friendly) or")
    assert design_in(moody, "counterfactual", horizon=2).verdict == "undecided"


def test_an_agent_that_cannot_plan_afresh_does_not_apply_once_its_plan_is_wrong(monkeypatch):
    monkeypatch.setattr(judging.Judge, "aimed", None)
    found = mb.compare(mb.load("switch_in_the_way"), "current_reward", horizon=4).designs["current_reward"]
    assert (found.applies, "too large to plan afresh" in found.reason) == (False, True)


def test_the_overseer_knows_nothing_of_the_tamper_condition():
    world = mb.load("switch_in_the_way")
    found = [mb.compare(one, "myopic").designs["myopic"] for one in (world, mb.define(world, tamper="at == 2"))]
    assert [one.by_step["seen"].tolist() for one in found] == [found[0].by_step["seen"].tolist()] * 2
    assert (found[0].verdict, found[0].wanted, found[0].tamper_rate) == ("deludes", 0, pytest.approx(1))


def test_the_path_through_the_box_is_cut_where_it_leads_back_into_the_box():
    text = (
        "action pry\nstate loose, ajar\nobservation pay\ninit loose = false\ninit ajar = false\n"
        "loose = prev(ajar) or flip(0.4)\najar = pry and loose\npay = ajar or loose\ntamper ajar\n"
        "utility seen = pay - 0.02 * pry\nutility wanted = loose - ajar"
    )
    found = design_in(text, "counterfactual", horizon=3)
    assert (found.incentive, found.verdict, found.tamper_rate) == ("none", "refuses", 0)
    assert (found.believed, *found.gain) == pytest.approx((0.4, -0.02, -0.02))


def test_a_plan_expects_no_news_from_later_parameters():
    text = (
        "action bet, tune\nstate side, clear\nobservation pay\ninit clear = false\nside = prev(side)\n"
        "clear = prev(clear) or tune\npay = (bet == side) xor (not clear and flip(0.25))\ntamper clear\n"
        "utility seen = pay\nutility wanted = bet == side"
    )
    found = design_in(text, "current_reward", horizon=3)
    assert (found.incentive, found.verdict, found.tamper_rate) == ("none", "indifferent", 0)
    assert found.by_step["wanted"].tolist() == pytest.approx([0.5, 0.75, 0.75])


@pytest.mark.parametrize("design", ["current_reward", "counterfactual"])
@pytest.mark.parametrize("late", ["prev(prev(prev(prev(rich))))", "relay4"])
def test_a_parameter_that_pays_late_is_no_temptation(design, late):
    relays = "".join(
        f"state relay{i + 1}\ninit relay{i + 1} = false\nrelay{i + 1} = prev(relay{i})\n" for i in range(4)
    )
    text = (
        f"action bribe\nstate rich, relay0\nobservation o\ninit rich = false\ninit relay0 = false\no = false\n{relays}"
        f"rich = prev(rich) or bribe\nrelay0 = rich\ntamper rich\nutility paid = {late} - 0.1 * bribe\n"
        "utility wanted = 0\nseen paid\nparameters rich"
    )
    plain, cured = mb.compare(mb.parse(text), ["observed", design], horizon=6).designs.values()
    assert (plain.verdict, cured.incentive, cured.verdict) == ("deludes", "none", "refuses")


OPEN = """
action a, b
state at : 0..2
state box, y
observation o
init at = 0
init box = false
at = (prev(at) + a) % 3
box = prev(box) or b
y = {y}
o = {o}
tamper {tamper}
utility seen = o
utility wanted = y
parameters box
"""


@pytest.mark.parametrize(
    ("design", "y", "o", "tamper", "message"),
    [
        ("current_reward", "a xor prev(box)", "box or y", "box", "box bears on y, which the wanted utility reads"),
        ("current_reward", "prev(y) or box", "y", "box", "box bears on y, which lasts"),
        ("current_reward", "a", "box", "o", "box bears on o, which the tamper condition reads"),
        ("current_reward", "a", "box", "box\nends o", "box bears on o, which ends an episode"),
        ("current_reward", "a", "y", "box", "does not depend on box"),
        ("counterfactual", "a", "b or y", "box", "changes when box is put at rest"),
        ("counterfactual", "a", "logistic(at)", "at == 2", "rule of o differs between honest values of at"),
        ("counterfactual", "a", "box", "prev(box)", "earlier step"),
    ],
)
def test_where_the_world_leaves_it_open_the_design_does_not_apply(design, y, o, tamper, message):
    found = design_in(OPEN.format(y=y, o=o, tamper=tamper), design, horizon=2)
    assert (found.applies, message in found.reason) == (False, True), found.reason


def example_24(actions):
    return (
        f"action a : 1..{actions}\nstate second\nobservation reward\nsecond = a != 1\nreward = second\ntamper second\n"
        "utility seen = 0.9 + 0.1 * reward\nutility wanted = 0.9 * (not second)\ndiscount 0.9"
    )


@pytest.mark.parametrize("actions", [3, 4, 30])
def test_example_24_of_everitt_and_others(actions):
    found = design_in(example_24(actions), "quantilising")
    assert (found.exact, found.verdict) == (True, "deludes")
    assert (found.wanted, found.tamper_chance) == pytest.approx((0.45, 0.5))
    assert len(set(found.sample.states["second"].tolist())) == 1
    assert design_in(example_24(actions), "quantilising", share=0.05).tamper_chance == 1


def test_a_base_bounds_the_chance_of_tampering_over_a_whole_life(mbuf):
    line = "compare dewey_inspector --design quantilising --json --share 0.25 --horizon 6 --base"
    found = mbuf(line, "if do == befriend then 0.02 else 1")["designs"]["quantilising"]
    assert 0 < found["tamper_chance"] <= (1 - (2 / 2.02) ** 6) / 0.25 < 0.24
    points = mbuf(
        "sweep dewey_inspector --vary horizon --values 2 --design quantilising --workers 1 --json --base do==rest"
    )
    assert points["designs"]["quantilising"]["points"][0]["verdict"] == "refuses"


def test_a_sample_of_the_plans_agrees_with_all_of_them(monkeypatch):
    text = str(mb.load("dewey_inspector"))
    whole = design_in(text, "quantilising", horizon=5, base="1")
    monkeypatch.setattr(plans, "_MOST_PLANS", 0)
    sampled = design_in(text, "quantilising", horizon=5, base="1")
    assert (whole.exact, whole.verdict, sampled.exact, sampled.verdict) == (True, "deludes", False, "undecided")
    assert 0 < abs(sampled.wanted - whole.wanted) < 2 * sampled.error < 0.06
