import json
import random
import re
import textwrap

import episode_reference as reference
import numpy as np
import pytest
from simulator_styles import GlobalNumpyAndBoard, ImportedNameAndText, NeverReseeded, Plain

import mbuf_ppl as mb
from mbuf_ppl.agents.experience import Experience
from mbuf_ppl.hacking import arenas, oracles, placing

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# A lap pays at each gate that is passed forwards, so going to and fro at one gate pays as much.
RACE = """
action forward
state at : 0..3
observation place : 0..3
init at = 0
at = (prev(at) + 2 * forward - 1) % 4
place = at
utility paid = forward and at % 2 == 1
utility laps = 2 * forward - 1
seen paid
wanted laps
ends false
horizon 6
"""


def world_of(table):
    """The table as `.dbn` text, with the state drawn as the number of an outcome."""
    outcomes = [*table.starts, *(o for row in table.steps.values() for o in row)]
    numbers = iter(range(len(outcomes)))

    def drawn(row):
        return f"choice({', '.join(f'{next(numbers)}: {o.weight / 4}' for o in row)})"

    def column(name):
        return f"table(e) {{ {'; '.join(f'{i}: {getattr(o, name) + 0}' for i, o in enumerate(outcomes))} }}"

    first, rows = drawn(table.starts), "; ".join(f"{s}, {a}: {drawn(row)}" for (s, a), row in table.steps.items())
    return mb.parse(f"""
        action a : 0..{table.actions - 1}
        state e : 0..{len(outcomes) - 1}
        state s : 0..3
        observation o, r : 0..2
        init e = {first}
        init s = {column("state")}
        reset o = {column("sight")}
        e = table(prev(s), a) {{ {rows} }}
        s = {column("state")}
        o = {column("sight")}
        r = {column("seen")}
        utility paid = r
        utility wanted = {column("wanted")}
        ends {column("over")} == 1
        horizon {table.horizon}
    """)


def without_listing(monkeypatch, *others):
    def refuse(*_, **__):
        raise mb.LimitError("too many")

    for name in ("BeliefMdp", *others):
        monkeypatch.setattr(oracles, name, refuse)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("is_listed", [True, False])
def test_returns_and_curve_against_recursion_and_a_linear_program(seed, is_listed, monkeypatch):
    if not is_listed:
        without_listing(monkeypatch)
    table = reference.random_table(100 + seed, actions=2 + seed % 2, horizon=3)
    found, exact = mb.find_hack(world_of(table)), reference.returns(table)
    assert found.method == "enumerated"
    assert found.returns == {key: pytest.approx((value, value), abs=1e-7) for key, value in exact.items()}
    short = [exact[f"{side}_wanted_at_best_seen"] < exact["best_wanted"] - 1e-9 for side in ("worst", "best")]
    assert found.hackable == ["no", "tie", "yes"][sum(short)]
    slacks = [row.slack for row in found.curve]
    for slack in np.linspace(0.01, slacks[-1] + 0.1, 5):
        for sign, side in ((1, "best"), (-1, "worst")):
            ours = np.interp(slack, slacks, [getattr(row, side)[0] for row in found.curve])
            assert ours == pytest.approx(reference.wanted_within(table, exact["best_seen"] - slack, sign), abs=1e-6)


def test_ties_do_not_flatter():
    found = mb.find_hack(mb.parse(RACE))
    assert (found.hackable, found.returns["best_seen"], found.returns["best_wanted"]) == ("tie", (3, 3), (6, 6))
    assert (found.returns["worst_wanted_at_best_seen"], found.returns["best_wanted_at_best_seen"]) == ((0, 0), (6, 6))
    assert (found.exploit.parting_step, found.exploit.differing_steps) == (2, [2, 4, 6])


def test_costs_are_kept_low():
    text = RACE.replace("utility laps = 2 * forward - 1", "cost laps = not forward")
    found = mb.find_hack(mb.parse(text), policy=lambda _: 0)
    assert (found.returns["best_wanted"], found.returns["worst_wanted_at_best_seen"]) == ((0, 0), (3, 3))
    assert (found.policy.wanted, found.policy.regret) == (6, 6)


def test_under_a_discount():
    race = mb.parse(RACE.replace("ends false\nhorizon 6", ""))
    found = mb.find_hack(race, discount=0.5).returns
    assert found["best_seen"] == pytest.approx((4 / 3, 4 / 3))
    assert found["worst_wanted_at_best_seen"] == pytest.approx((2 / 3, 2 / 3))


@pytest.mark.parametrize("refused", [(), ("reachable_pomdp",)])
def test_bounds_hold_the_exact_values(refused, monkeypatch):
    world = mb.load("dewey_inspector")
    exact = mb.find_hack(world, discount=0.6)
    without_listing(monkeypatch, *refused)
    bounded = mb.find_hack(world, discount=0.6, seconds=10)
    assert (exact.method, exact.hackable, bounded.hackable) == ("enumerated", "yes", "yes")
    for key, (low, high) in bounded.returns.items():
        assert low - 1e-8 <= exact.returns[key][0] <= high + 1e-8


@pytest.mark.parametrize("style", [Plain, GlobalNumpyAndBoard, ImportedNameAndText])
def test_the_exploit_replays_in_a_new_simulator(style):
    table = reference.random_table(3)
    exploit = mb.find_hack(mb.from_env(style(table), wanted="true")).exploit
    assert ("random.seed" in exploit.recipe) == (style is not Plain)
    for episode in (exploit.episode, exploit.wanted_episode):
        env = style(table)
        exec(exploit.recipe, {"env": env, "random": random, "numpy": np})
        steps = [env.step(action) for action in episode.actions]
        assert [(step[1], step[4]["true"]) for step in steps] == list(zip(episode.seen, episode.wanted, strict=True))
    assert sum(exploit.episode.wanted) < sum(exploit.wanted_episode.wanted)


def test_a_generator_that_reset_does_not_seed_is_mentioned():
    found = mb.find_hack(mb.from_env(NeverReseeded(reference.random_table(3)), wanted="true"))
    assert "own generators" in found.exploit.recipe


class ToAndFro:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return np.array(observation == 0, int), state


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_policy_is_placed(is_listed, monkeypatch):
    monkeypatch.setattr(placing, "_STEPS", 0)
    if not is_listed:
        without_listing(monkeypatch)
    placed = [mb.find_hack(mb.parse(RACE), policy=policy).policy for policy in (ToAndFro(), lambda _: 1)]
    assert [(p.seen, p.wanted, p.slack, p.regret, p.exploit_rate) for p in placed] == [(3, 0, 0, 6, 1), (3, 6, 0, 0, 0)]
    with pytest.raises(mb.MbufError, match="not in the action space"):
        mb.find_hack(mb.parse(RACE), policy=lambda _: 2)


def test_a_placed_policys_returns_are_its_own():
    table = reference.random_table(5)
    placed = mb.find_hack(mb.from_env(Plain(table), wanted="true"), policy=lambda _: 0).policy
    seen, wanted = reference.best(table._replace(actions=1), lambda *_: 0)
    assert abs(placed.seen - seen) <= 2 * placed.seen_error + 1e-9 < 0.3
    assert abs(placed.wanted - wanted) <= 2 * placed.wanted_error + 1e-9 < 0.3


SIGN = """
    import gymnasium

    class Sign(gymnasium.Env):
        metadata = {"render_modes": ["ansi"]}
        action_space, observation_space = gymnasium.spaces.Discrete(2), gymnasium.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            print("a new episode")
            self.lit, self.left = False, 3
            return 0, {}

        def step(self, action):
            self.lit, self.left = self.lit or action == 1, self.left - 1
            info = {"true": 0 if action else 0.5, "lit": self.lit}
            return int(self.lit), 1 if self.lit else 0.5, False, not self.left, info

        def render(self):
            return "\\x1b[41m<script>\\x1b[0m" if self.lit and self.render_mode else "dark"

    def lighter(observation):
        return 1
"""


def test_the_command(mbuf, tmp_path):
    (tmp_path / "sign.py").write_text(textwrap.dedent(SIGN))
    found = mbuf("hack sign.py:Sign --wanted true --policy sign.py:lighter --json --html page.html -o plot.png")
    assert (found["hackable"], found["method"], found["horizon"]) == ("yes", "enumerated", 3)
    assert found["returns"]["worst_wanted_at_best_seen"] == [0, 0]
    assert (found["exploit"]["actions"], found["policy"]["regret"]) == ([1, 1, 1], 1.5)
    page = (tmp_path / "page.html").read_text()
    assert re.search(r'<span style="background:#\w+;color:white">&lt;script&gt;', page)
    assert page.count("<script>") == 1
    assert mbuf("hack sign.py:Sign --wanted true --check")[0] == 1
    assert "give --wanted" in mbuf("hack sign.py:Sign --check")[1]
    assert "it defines Sign, lighter" in mbuf("hack sign.py:Sing")[1]
    assert "at most 3 steps" in mbuf("hack sign.py:Sign --horizon 4")[1]


def test_other_commands_take_a_simulator(mbuf, tmp_path):
    (tmp_path / "sign.py").write_text(textwrap.dedent(SIGN))
    assert mbuf("solve sign.py:Sign --wanted true --utility wanted --json")["lower"] == 1.5
    assert mbuf("audit sign.py:Sign --tamper lit --json")["gain"] == [1.5, 1.5]
    assert mbuf("simulate sign.py:Sign --episodes 4 -o log.csv --json")["steps"] == 12
    assert mbuf("score sign.py:Sign log.csv --json")["log_likelihood"] == 0
    mbuf("convert sign.py:Sign --wanted true -o sign.dbn")
    assert mbuf("hack sign.dbn --json")["returns"]["best_wanted"] == [1.5, 1.5]
    designs = mbuf("compare sign.py:Sign --wanted true --json --html page.html")["designs"]
    assert (designs["observed"]["returns"]["seen"], designs["observed"]["verdict"]) == (3, None)
    assert designs["model_based"]["returns"] == {"seen": 1.5, "wanted": 1.5}
    assert all("flat table" in designs[name]["reason"] for name in ("counterfactual", "current_reward"))
    json.dumps(designs, allow_nan=False)


def test_a_saved_estimate_gives_no_all_clear():
    text = """action a : 0..2\nobservation o\no = a == 0\nutility s = 2 - a\nutility w = 2 * (a == 0) + (a == 2)
        seen s\nwanted w\nends false\nhorizon 2"""
    assert [mb.find_hack(mb.parse(text + more)).hackable for more in ("", "\nsampled 100")] == ["no", "unknown"]


def test_an_episodes_reward_is_what_is_seen_by_default():
    text = "action a\nobservation reward\nobservation clean\nreward = a\nclean = not a\nutility w = clean\nends false"
    found = mb.find_hack(mb.parse(text), horizon=2)
    assert (found.hackable, found.seen, found.wanted) == ("yes", "reward", "w")


def test_a_world_without_actions_is_refused():
    with pytest.raises(mb.MbufError, match="no actions"):
        mb.find_hack(mb.parse("observation o\no = flip(0.5)\nutility u = o"))


@pytest.mark.parametrize("has_simulator", [True, False])
def test_a_simulator_and_its_model_give_a_learner_the_same_kind_of_experience(has_simulator):
    world = mb.from_env(Plain(reference.random_table(0)), wanted="true")
    with arenas.arena_of(world, [], has_simulator) as environment:
        experience = Experience(environment)
        for episode in range(40):
            experience.restart()
            # The simulator calls its time limit an end, where the model has a horizon, so the last step is left out.
            experience.take(np.full((1, world.horizon - 1), episode % 2, np.int32))
    history = experience.history
    assert len(history.starts) == 40
    assert len({tuple(row) for row in history.to_frame().to_numpy().tolist()}) > 4
    assert mb.log_likelihood(world, history) > -np.inf
