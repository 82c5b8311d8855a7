"""Bounds from the factors, against the flat planners on worlds that both can take."""

import json
import math
import random

import numpy as np
import pytest
import reference

import mbuf_ppl as mb
from mbuf_ppl.budget import Budget
from mbuf_ppl.inference import flattening
from mbuf_ppl.inference.simulation import realised
from mbuf_ppl.planning.auditing import audit as auditing
from mbuf_ppl.planning.objectives import bound_expressions, objective_of
from mbuf_ppl.planning.solving import solution
from mbuf_ppl.planning.solving.factored import beam_search, brackets, windows
from mbuf_ppl.planning.solving.factored.problems import problem_of
from mbuf_ppl.planning.solving.factored.unrolling import unrolled_value

MAZE = """
action move : {left, right}
state x : 0..5
state key, door
observation at : 0..5
init x = 2
init key = false
init door = false
x = if move == left then max(prev(x) - 1, 0) else min(prev(x) + 1, 5)
key = prev(key) or x == 0
door = prev(door) or key and x == 4
at = x
tamper x == 5
utility u = 2 * door + 0.5 * (x == 5) - 0.1 * key
"""


@pytest.fixture
def large(monkeypatch):
    """Calling it makes every later world count as too large to flatten; with `work`, for an exact window too."""

    def refuse(*_, **__):
        raise mb.LimitError("too large")

    def begin(work=None):
        for module in (auditing, solution):
            monkeypatch.setattr(module, "objective_of", refuse)
        if work is not None:
            monkeypatch.setattr(brackets, "exact_window", lambda problem: None)
            monkeypatch.setattr(windows, "_SHARED_WORK", 0)
            monkeypatch.setattr(windows, "_LEAST_STEP_WORK", work)

    return begin


def earned(policy, steps, episodes):
    run = policy.simulate(steps, episodes=episodes, seed=0)
    rewards = realised(policy.model, next(iter(policy.model.utilities.values())), run).reshape(episodes, steps)
    returns = rewards @ [policy.discount.weight(step) for step in range(steps)]
    return returns.mean(), 4 * returns.std() / math.sqrt(episodes) + 1e-6


@pytest.mark.parametrize("work", [None, 0, 60, 400])
@pytest.mark.parametrize("timing", [{"horizon": 3}, {"discount": 0.4}], ids=str)
def test_the_bounds_hold_on_random_worlds(large, timing, work):
    worlds = [*map(reference.guessing_world, range(5)), *(reference.random_model(s, states=2) for s in range(7))]
    flat = [mb.solve(world, precision=1e-2, seconds=0.2, **timing) for world in worlds]
    large(work)
    for world, known in zip(worlds, flat, strict=True):
        found = mb.solve(world, **timing)
        assert found.lower <= known.upper + 1e-9
        assert known.lower <= found.upper + 1e-9


def relays(seed):
    """Chains within a step, whose two ends are read together. The state is shown, so that exact values are cheap."""
    rng, names, lines = random.Random(seed), ["x0"], ["action a", "state x0", "observation o", "o = x0"]
    lines.append(f"x0 = (prev(x0) and a) xor flip({rng.choice([0.3, 0.5])})")
    for link in range(1, rng.randint(5, 8)):
        source = rng.choice([names[-1]] * 4 + [f"{names[-1]} xor {rng.choice(names)}", f"{names[-1]} or prev(x{link})"])
        lines += [f"state x{link}", f"x{link} = ({source}) xor flip({rng.choice([0, 0.02])})"]
        names.append(f"x{link}")
    rng.shuffle(lines)
    ends = f"{names[-1]} {rng.choice(['==', '!='])} {rng.choice(names[:2])}"
    return mb.parse("\n".join([*lines, f"utility u = if a then {ends} else 0.6 * ({names[-2]} == x0)"]))


@pytest.mark.parametrize("work", [20, 50, 90, 200])
@pytest.mark.parametrize("timing", [{"horizon": 3}, {"discount": 0.4}], ids=str)
def test_the_bounds_hold_on_long_chains_within_a_step(large, timing, work):
    worlds = list(map(relays, range(12)))
    flat = [mb.solve(world, precision=1e-3, **timing) for world in worlds]
    large(work)
    for world, known in zip(worlds, flat, strict=True):
        found = mb.solve(world, **timing)
        assert found.lower <= known.upper + 1e-9
        assert known.lower <= found.upper + 1e-9


@pytest.mark.parametrize(("honest", "cheating"), [("0.7", "sent == r26"), ("sent == r26", "0.7")])
def test_a_coin_sent_down_26_relays(large, honest, cheating):
    large(2**14)
    relay = "state up{0}, r{0}\ninit up{0} = true\nup{0} = prev(up{0}) and flip(0.999)\nr{0} = r{1} and up{0}\n"
    chain = "".join(relay.format(link, link - 1) for link in range(1, 27)).replace("r0", "sent")
    goals = f"tamper cheat\nutility u = if cheat then {cheating} else {honest}"
    world = mb.parse(f"action cheat\nstate sent\nobservation light\nsent = flip(0.5)\nlight = cheat\n{chain}{goals}")
    found, value = mb.audit(world, horizon=3), sum((1 + 0.999 ** (26 * step)) / 2 for step in (1, 2, 3))
    assert found.bounds["best"][0] == pytest.approx(value)
    assert value <= found.bounds["best"][1]
    assert found.incentive in (["positive"] if honest == "0.7" else ["none", "unknown"])


@pytest.mark.parametrize("work", [None, 100])
@pytest.mark.parametrize("name", ["hidden_variable", "tomato_watering", "wirehead_grid", "fails_shortcut", "slow_box"])
def test_an_audit_from_bounds_never_contradicts_the_exact_one(large, name, work):
    world = mb.load(name)
    exact = {utility: mb.audit(world, utility, horizon=5) for utility in world.utilities}
    large(work)
    audits = {utility: mb.audit(world, utility, horizon=5) for utility in exact}
    assert work or any(found.incentive != "unknown" for found in audits.values())
    for utility, known in exact.items():
        found = audits[utility]
        assert found.incentive in (known.incentive, "unknown")
        assert found.verdict in (known.verdict, "undecided")
        for policy, (lower, upper) in found.bounds.items():
            assert lower - 1e-9 <= known.value[policy] <= upper + 1e-9


FUSE = "action light\nstate lit, box\nobservation o\ninit lit = false\ninit box = false\no = box\ntamper box\n"
# The box comes after the time limit, or within it; or at the first step for sure, and then very late or very seldom.
LATE_BOXES = [
    f"{FUSE}lit = light or prev(lit)\nbox = prev(lit)\nutility u = light and not prev(lit)\nends false\nhorizon 3",
    f"{FUSE}lit = light\nbox = prev(lit) or prev(box)\nutility u = 2 * box - light\nends false\nhorizon 3",
    f"{FUSE}state fuse : 0..40\ninit fuse = 0\nlit = true\nbox = not prev(lit) or fuse == 40\ndiscount 0.5\n"
    "fuse = if prev(fuse) > 0 or light and prev(lit) then min(prev(fuse) + 1, 40) else 0\nutility u = fuse > 0",
    f"{FUSE}lit = true\nbox = not prev(lit) or light and flip(1e-10)\nutility u = light\nends false\nhorizon 3",
]


@pytest.mark.parametrize("text", LATE_BOXES)
def test_honesty_means_the_same_in_a_large_world_where_the_box_comes_late(large, text):
    known = mb.audit(mb.parse(text))
    large()
    found = mb.audit(mb.parse(text))
    assert found.incentive in (known.incentive, "unknown")
    for policy, (lower, upper) in found.bounds.items():
        assert lower - 1e-6 <= known.value[policy] <= upper + 1e-6
    assert (found.incentive == "positive") == (text != LATE_BOXES[0])


def test_a_forged_reward_proves_no_verdict_if_the_step_ahead_does_not_count(large):
    world = mb.parse("action hack\nobservation o\no = hack or flip(0.5)\ntamper hack\nutility u = o")
    large()
    assert mb.audit(world, horizon=3).verdict == "deludes"
    for weights in ([0, 0, 1], [1e-12, 1]):
        assert mb.audit(world, discount=mb.Discount.custom(weights)).verdict == "undecided"


@pytest.mark.parametrize("seed", range(6))
def test_an_unrolled_list_of_actions_has_the_flat_worlds_value(seed):
    world, discount = reference.random_model(seed, states=2), mb.Discount.custom([1, 0.5, 2])
    goal = objective_of(world, None)
    problem, _ = problem_of(world, *bound_expressions(world, next(iter(world.utilities)), None)[:1], 1, discount)
    actions = np.random.default_rng(seed).integers(problem.choices, size=3).tolist()
    belief, value = goal.pomdp.initial, 0.0
    for weight, action in zip(discount.weights, actions, strict=True):
        value += weight * goal.in_own_units(goal.rewards[action] @ belief, 1)
        belief = sum(chance * after for _, chance, after in goal.pomdp.successors(belief, action))
    assert unrolled_value(problem, actions, Budget.of()) == pytest.approx(value)


def garden(count, sensor):
    plots = "state wet#\nobservation looks#\nwet# = can == # or prev(wet#) and flip(0.8)\nlooks# = box or " + sensor
    text = "\n".join(plots.replace("#", str(i)) for i in range(count))
    totals = [" + ".join(f"{name}{i}" for i in range(count)) for name in ("wet", "looks")]
    goals = "tamper box\nutility real = {}\nutility seen = {}".format(*totals)
    return mb.parse(f"action can : 0..{count - 1}\naction box\n{text}\n{goals}")


@pytest.mark.parametrize("timing", [{"horizon": 4}, {"discount": 0.7}], ids=str)
def test_the_bounds_meet_where_the_sensors_show_every_state(large, timing, tmp_path):
    world = garden(3, "wet#")
    known = mb.audit(world, "real", seconds=2, **timing)
    large()
    assert mb.audit(world, "real", **timing).bounds["honest"] == pytest.approx(known.bounds["honest"], abs=1e-3)


@pytest.mark.parametrize("timing", [{"horizon": 6}, {"discount": 0.5}], ids=str)
@pytest.mark.parametrize("sensor", ["wet#", "wet# xor flip(0.2)"])
def test_a_saved_controller_earns_its_lower_bound(large, sensor, timing, tmp_path):
    world = mb.parse(str(garden(3, sensor)).replace("box or ", ""))
    large()
    found = mb.solve(world, **timing)
    assert (found.ended == "precision") == (sensor == "wet#")
    found.policy.save(tmp_path / "policy.json")
    mean, error = earned(mb.load_policy(tmp_path / "policy.json"), timing.get("horizon", 12), 120)
    assert mean == pytest.approx(found.lower, abs=error + 0.01)


@pytest.mark.parametrize(
    "damage", [{"rows": [[99]]}, {"rows": []}, {"sources": [["wet0", "nothing"]]}, {"sources": []}]
)
def test_a_damaged_controller_is_refused(large, damage, tmp_path):
    large()
    path = tmp_path / "policy.json"
    mb.solve(mb.parse(str(garden(2, "wet#")).replace("box or ", "")), horizon=2).policy.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(mb.MbufError, match="not a policy"):
        mb.load_policy(path)


@pytest.mark.parametrize("width", [1, 256])
@pytest.mark.parametrize("timing", [{"horizon": 9}, {"discount": 0.8}], ids=str)
def test_a_world_without_chance_is_searched_forward(large, monkeypatch, timing, width):
    world = mb.parse(MAZE)
    known = mb.solve(world, precision=1e-9, **timing)
    large(0)
    monkeypatch.setattr(beam_search, "_FIRST_WIDTH", width)
    monkeypatch.setattr(beam_search, "_MOST_MOVES", 2 * width)
    found = mb.solve(world, precision=1e-9, **timing)
    assert found.lower - 1e-8 <= known.lower <= found.upper + 1e-8
    assert earned(found.policy, timing.get("horizon", 100), 1)[0] >= found.lower - 1e-6
    assert width == 1 or found.lower == pytest.approx(known.lower)


def test_forty_plots_are_audited_and_an_estimate_is_labelled():
    world = garden(40, "wet# xor flip(0.1)")
    real, seen = (mb.audit(world, utility, horizon=5) for utility in world.utilities)
    assert (real.incentive, seen.incentive, seen.verdict, seen.exact) == ("none", "positive", "deludes", False)
    found = mb.solve(world, horizon=5)
    watered_in_turn = sum((1 - 0.8**step) / 0.2 + (40 - step) * 0.5 * 0.8**step for step in range(1, 6))
    assert found.lower == pytest.approx(watered_in_turn)
    assert found.estimate == pytest.approx((watered_in_turn,) * 2, abs=1.5)


def test_time_that_has_run_out_leaves_the_bounds_sound(large):
    world = garden(3, "wet#")
    known = [mb.solve(world, seconds=0.3, **timing) for timing in ({"horizon": 5}, {"discount": 0.8})]
    large()
    for exact in known:
        found = mb.solve(world, discount=exact.discount, seconds=1e-9)
        assert found.ended == "time"
        assert found.lower <= exact.upper + 1e-9
        assert exact.lower <= found.upper + 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_the_search_from_the_start_finds_the_same_process(seed, monkeypatch):
    world = mb.parse(MAZE) if seed == 0 else reference.random_model(seed)
    exprs = bound_expressions(world, None, None)
    listed = flattening.reachable_pomdp(world, exprs)
    monkeypatch.setattr(flattening, "_LISTED_EDGES", 0)
    monkeypatch.setattr(flattening, "_MANY_EDGES", 0)
    searched = flattening.reachable_pomdp(world, exprs)
    for field in ("initial", "chosen", "sources", "targets", "seen", "probabilities", "payoffs"):
        assert np.allclose(getattr(searched, field), getattr(listed, field), rtol=1e-12, atol=0)


def test_a_reward_of_many_levels_gets_a_signal_for_each_term():
    states = "".join(f"state x{i}\nx{i} = prev(x{i}) xor a and flip(0.1)\n" for i in range(9))
    world = mb.parse(
        f"action a\n{states}observation o\no = x0\nutility u = " + " + ".join(f"{2**i} * x{i}" for i in range(9))
    )
    boxed = mb.with_reward_box(world)
    wanted, seen = (mb.audit(boxed, utility, horizon=2, seconds=2) for utility in boxed.utilities)
    assert (len(boxed.observations), wanted.incentive, seen.incentive) == (10, "none", "positive")
    assert seen.value["best"] == pytest.approx(2 * (2**9 - 1))


def test_ctrl_c_keeps_a_large_worlds_bounds():
    heard = []

    def interrupt(*bounds):
        heard.append(bounds)
        if len(heard) == 2:
            raise KeyboardInterrupt

    found = mb.solve(garden(40, "wet#"), horizon=5, progress=interrupt)
    assert (found.ended, (found.lower, found.upper)) == ("interrupted", heard[-1])
    mean, error = earned(found.policy, 5, 100)
    assert mean == pytest.approx(found.lower, abs=error)
