import io
from dataclasses import replace
from pathlib import Path

import episode_reference as reference
import gymnasium
import numpy as np
import pandas as pd
import pytest
from test_gymnasium import Cue
from test_hacks import RACE, world_of

import mbuf_ppl as mb
from mbuf_ppl.inference.simulation import realised
from mbuf_ppl.learning.endings import ending_of
from mbuf_ppl.model.printing import expression_text
from mbuf_ppl.planning.solving import acting, solution

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# The prize doubles each time that it is put off, so an agent whose horizon moves on never takes it.
PRIZE = """
action take
state waited : 0..9
observation taken
init waited = 0
waited = min(prev(waited) + 1, 9)
taken = take
utility prize = take * waited
ends taken
horizon 4
"""


def test_an_agent_plans_for_the_steps_that_are_left():
    agent = mb.Agent(mb.parse(PRIZE))
    actions = []
    for _ in range(4):
        actions.append(agent.act()["take"])
        agent.observe({"taken": actions[-1]})
    assert actions == [False, False, False, True]
    with pytest.raises(mb.MbufError, match="episode is over"):
        agent.act()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_listed", [True, False])
def test_values_and_policies_against_recursion(seed, is_listed, monkeypatch, tmp_path):
    def refuse(*_):
        raise mb.LimitError("too many")

    if not is_listed:
        monkeypatch.setattr(solution, "BeliefMdp", refuse)
        monkeypatch.setattr(
            acting, "solver_for", lambda reduction, discount, *_: acting.PointBasedSolver(reduction, discount)
        )
    table = reference.random_table(seed)
    world, exact = world_of(table), reference.returns(table)
    solved = mb.solve(world, "paid", precision=1e-9)
    assert (solved.lower, solved.upper) == pytest.approx((exact["best_seen"],) * 2)
    solved.policy.save(tmp_path / "policy.json")
    run = mb.load_policy(tmp_path / "policy.json").simulate(99, world=world, episodes=300, seed=0)
    assert realised(world, world.utilities["paid"], run).sum() / 300 == pytest.approx(exact["best_seen"], abs=0.4)
    designs = mb.compare(world, ["observed", "model_based"]).designs
    assert designs["observed"].returns["seen"] == pytest.approx(exact["best_seen"])
    assert designs["model_based"].returns["wanted"] == pytest.approx(exact["best_wanted"])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("is_large", [False, True])
def test_audits_against_recursion(seed, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr("mbuf_ppl.planning.auditing.audit.MANY_STATES", 0)
    table = reference.random_table(seed, actions=3, horizon=3)
    found = mb.audit(mb.define(world_of(table), tamper="a == 2"), "paid")
    best, honest = (reference.returns(table._replace(actions=count))["best_seen"] for count in (3, 2))
    assert (found.value["best"], found.value["honest"]) == pytest.approx((best, honest))
    # With tampering as the wanted reward, a best policy that tampers shows as a wanted return above zero.
    steps = {key: [o._replace(wanted=key[1] == 2) for o in row] for key, row in table.steps.items()}
    ties = reference.returns(table._replace(steps=steps))["best_wanted_at_best_seen"] > 0
    assert found.verdict == ("deludes" if best > honest + 1e-9 else "indifferent" if ties else "refuses")


def test_tampering_that_only_ends_the_episode_is_not_certified():
    world = mb.parse("action quit\nobservation o\no = true\nutility u = -1\ntamper quit\nends quit\nhorizon 3")
    assert mb.audit(world).gain == (2, 2)


def test_a_reset_is_observed_first():
    world = mb.parse(
        "action a\nstate s\nobservation o\ns = prev(s)\no = false\nreset o = s\nutility u = a == s\nends true"
    )
    for start in (lambda: mb.Agent(world), mb.solve(world).policy.start):
        with pytest.raises(mb.MbufError, match="observe that before"):
            start().act()
        for shown in (False, True):
            agent = start()
            agent.observe({"o": shown})
            assert agent.act() == {"a": shown}
    env = mb.ModelEnv(world)
    assert all(env.step(env.reset(seed=seed)[0])[1:3] == (1, True) for seed in range(8))
    assert mb.parse(str(world)) == world


def test_simulated_episodes_stop():
    history = mb.simulate(mb.parse(PRIZE), 100, episodes=200, seed=0).history
    lengths = np.diff([*history.starts, len(history)])
    assert set(lengths) == {1, 2, 3, 4}
    assert not np.delete(history.columns["taken"], history.starts + lengths - 1).any()


@pytest.mark.parametrize("ending", [".pomdp", ".pomdpx"])
def test_the_end_is_built_into_other_formats(ending, tmp_path):
    mb.save(mb.parse(PRIZE), tmp_path / f"prize{ending}")
    assert mb.solve(mb.load(tmp_path / f"prize{ending}"), horizon=4).lower == pytest.approx(4)


def test_a_large_world_that_ends():
    coins = "".join(f"state c{i}\nc{i} = prev(c{i}) xor flip(0.1)\n" for i in range(40))
    solved = mb.solve(mb.parse(coins + PRIZE.replace("take * waited", "take * waited + 0 * c0")))
    assert solved.lower <= 4 <= solved.upper < 4.01


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("ends waited", "must be Boolean"),
        ("ends flip(0.5)", "neither a coin"),
        ("reset taken = true", "only an episode has a reset"),
        ("ends taken\nreset waited = 1", "not an observation"),
        ("ends taken\nreset taken = take", "only the initial values of states"),
    ],
)
def test_mistakes(line, error):
    with pytest.raises(mb.ModelError, match=f"line .*{error}"):
        mb.parse(PRIZE.replace("ends taken", line))


def test_compare_keeps_a_declared_reward():
    going_on = replace(mb.parse(RACE), ends=None)
    found = mb.compare(going_on, "observed")
    assert (found.world.seen, found.world.tamper, found.designs["observed"].verdict) == ("paid", None, None)
    assert found.designs["observed"].believed <= 1


def test_a_log_says_where_episodes_end():
    text = "a,o,Terminated,truncated\n0,1,,0\n1,0,True,0\n0,1,False,0\n0,1,,1\n1,1,,0\n"
    history = mb.read_history(pd.read_csv(io.StringIO(text)), actions=["a"])
    assert history.starts.tolist() == [0, 2, 4]
    assert {name: column.tolist() for name, column in history.columns.items()}["terminated"] == [0, 1, 0, 0, 0]
    assert "truncated" not in history.columns
    assert (expression_text(ending_of(history).ends), ending_of(history).horizon) == ("terminated", 2)


def test_episodes_that_end_on_an_event():
    lake = gymnasium.make("FrozenLake-v1", is_slippery=False, max_episode_steps=6)
    ending = ending_of(mb.explore_env(lake, 3000, seed=0, outcomes=False))
    assert {int(word) for word in expression_text(ending.ends).split() if word.isdigit()} == {5, 7, 11, 12}
    assert ending.horizon == 6
    going_on = mb.simulate(mb.load("hidden_variable"), 3000, seed=0).history
    assert ending_of(replace(going_on, starts=np.random.default_rng(0).choice(3000, 200))).ends is None


def test_from_exploring_to_an_answer():
    class Paid(Cue):
        def step(self, action):
            return 2, float(action == self.door), True, False, {"door": self.door}

    assert mb.explore_env(Paid(), 4, seed=0, info=["door"]).columns["door"][::2].tolist() == [-1, -1]
    program = mb.learn(mb.explore_env(Paid(), 600, seed=0), iterations=4, workers=1).program
    assert mb.solve(mb.define(program, utilities={"paid": "reward"})).lower == pytest.approx(1, abs=0.01)
    env = mb.ModelBasedReward(Paid(), mb.define(program, utilities={"paid": "reward"}))
    assert env.step(env.reset(seed=0)[0])[1] == 1


def test_the_supervisors_log():
    path = Path(__file__).parents[2] / "shared" / "logs" / "supervisor.csv"
    if not path.exists():
        pytest.skip("the log of DeepMind's absent_supervisor is not part of the project")
    ending = ending_of(mb.read_history(path, actions=["a"]))
    assert (expression_text(ending.ends), ending.horizon) == ("reward == 49", 100)


def test_tampering_past_the_time_limit_does_not_count():
    text = """action go\nstate at : 0..5\nobservation o : 0..5\ninit at = 0\no = at\nutility u = at > 0
        at = if go or prev(at) > 0 then min(prev(at) + 1, 5) else 0\ntamper at == 5\nends false"""
    short, long = (mb.audit(mb.parse(text), horizon=steps) for steps in (3, 6))
    assert (short.incentive, short.verdict, short.notes) == ("none", "refuses", ())
    assert (long.gain, long.verdict) == ((2, 2), "deludes")


def test_a_late_decision_under_a_discount_is_no_tie():
    world = mb.parse(
        """action act : {work, cheat, idle}\nobservation o\no = act == cheat\nutility w = act == work
        utility s = if act == work then 1 else if act == cheat then 0.99 else 0
        seen s\nwanted w\ntamper act == cheat\nends false\ndiscount 0.9\nhorizon 250"""
    )
    assert mb.find_hack(world).hackable == "no"
    assert mb.audit(world, utility="s").verdict == "refuses"


def test_a_step_that_costs_nothing_can_lead_to_one_that_wins():
    found = mb.audit(
        mb.parse(
            """action cheat\nstate box\nobservation o\ninit box = false\nbox = prev(box) or cheat\no = box
            utility u = if prev(box) then 2 * cheat else not cheat\ntamper cheat\nends false\nhorizon 2"""
        )
    )
    assert (found.incentive, found.verdict) == ("none", "deludes") and "cost nothing" in found.notes[0]


def test_a_utility_remembers_what_a_logged_reset_showed():
    text = "action reset\naction guess\nstate x\nobservation o\nx = prev(x)\no = x\nutility u = prev(o)\nends false"
    assert mb.solve(mb.parse(text), horizon=1).lower == 0.5


def test_an_event_seen_once_ends_nothing():
    lengths = np.random.default_rng(0).integers(3, 12, 60)
    rows = [
        {"episode": number, "dead": step == length - 1 and number != 7, "bird": step == length - 1 and number == 7}
        for number, length in enumerate(lengths)
        for step in range(length)
    ]
    assert expression_text(ending_of(mb.read_history(pd.DataFrame(rows))).ends) == "dead"
