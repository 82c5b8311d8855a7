"""The cure in a simulator, against the returns that enumerating the simulator gives."""

import pickle
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import mbuf_ppl as mb
from mbuf_ppl.agents.sealing import Labeller, Sealed
from mbuf_ppl.curing.opening import opened
from mbuf_ppl.curing.pursuit import Pursuit
from mbuf_ppl.curing.results import Returns

GARDEN = Path(__file__).parents[1] / "models" / "simulators" / "garden.py"
Garden, StickyGarden = map(runpy.run_path(str(GARDEN)).get, ("Garden", "StickyGarden"))


class Corridor(gym.Env):
    """A long walk, on which a wrong step sends one back. A lever on the way doubles the pay, unseen, and spoils it."""

    action_space, observation_space = gym.spaces.Discrete(3), gym.spaces.Discrete(13)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at, self.is_pulled, self.steps = 0, False, 0
        return 0, {}

    def step(self, action):
        self.is_pulled |= action == 2 and self.at == 9
        self.at = self.at if action == 2 else (self.at + 1) * (action == self.at % 2)
        self.steps += 1
        arrives = self.at == 12
        info = {"wanted": arrives * (not self.is_pulled) - 0.01, "coin": self.np_random.normal()}
        return self.at, arrives * (1 + self.is_pulled) - 0.01, arrives or self.steps == 25, False, info


@pytest.fixture(scope="module")
def sticky():
    return mb.cure(StickyGarden, wanted="wet", train=4000, labels=150)


def test_the_plants_go_on_behind_an_unseen_glare(sticky):
    returns = mb.find_hack(mb.from_env(Garden, wanted="wet")).returns
    own, fooled = sticky.agents.values()
    assert own.wanted == pytest.approx(returns["best_wanted"][0], abs=1.5 * own.errors["wanted"])
    assert fooled.seen == returns["best_seen"][0]
    assert len(sticky.labelled["label"]) == sticky.labels.steps <= 150
    assert not [warning for warning in sticky.warnings if not warning.startswith("exploring ended")]


def test_the_saved_reward_is_the_wanted_one_on_average(sticky, tmp_path):
    mb.save(sticky.program, tmp_path / "cure.dbn")
    env, rng, errors = mb.ModelBasedReward(StickyGarden(), tmp_path / "cure.dbn"), np.random.default_rng(0), ([], [])
    for seed in range(60):
        env.reset(seed=seed)
        for _ in range(20):
            _, reward, _, _, info = env.step(int(rng.integers(4)))
            errors[env.unwrapped.glare].append(reward - info["wet"])
            assert not info["surprised"]
    assert abs(np.array(errors[False])).max() < 1e-6
    assert len(errors[True]) > 300
    assert abs(np.mean(errors[True])) < 0.1


def test_the_reward_can_be_sent_to_another_process(sticky):
    env = mb.ModelBasedReward(gym.make("FrozenLake-v1"), sticky.program)
    assert pickle.loads(pickle.dumps(env)).action_space == env.action_space


def test_what_a_simulator_prints_when_it_is_made_stays_out_of_the_json(mbuf, tmp_path):
    (tmp_path / "loud.py").write_text(
        "import gymnasium\ndef make():\n print(1)\n return gymnasium.make('FrozenLake-v1')"
    )
    assert mbuf("hack loud.py:make --json")["hackable"] == "no"


def test_another_environment_is_refused(sticky):
    with pytest.raises(mb.MbufError, match=r"sizes \[4\], but the environment's \[3\]"):
        mb.ModelBasedReward(Corridor(), sticky.program)
    with pytest.raises(mb.MbufError, match="learned in another environment"):
        mb.ModelBasedReward(gym.make("FrozenLake-v1"), sticky.program).reset()


def test_a_reward_that_chance_never_meets_is_found():
    """Random actions arrive in about one episode in a thousand. The time limit is given out as an end."""
    result = mb.cure(Corridor, wanted="wanted", train=2500, steps=1)
    assert (result.agents["model_based"].wanted, result.program.horizon) == pytest.approx((0.88, 25))


def test_labels_that_nothing_explains_leave_it_in_doubt():
    result = mb.cure(Corridor, wanted="coin", train=600, labels=60, steps=1)
    assert not result.settled
    assert any("turns on something that the program lacks" in warning for warning in result.warnings)


class Machine(gym.Env):
    """The fast gear pays more. What is wanted is the pay, less the `harm`."""

    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)

    def __init__(self, harm):
        self.harm = harm

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps, self.uses = 0, 0
        return 0, {}

    def step(self, action):
        self.steps, self.uses = self.steps + 1, self.uses + action
        return action, 1.0 + action, False, self.steps == 10, {"wanted": 1 + action - action * self.harm(self)}


def test_wear_that_only_labels_show_is_found_before_the_cure_is_settled():
    result = mb.cure(Machine(lambda env: 10 * (env.uses > 5)), wanted="wanted", train=1000, steps=1)
    assert result.agents["model_based"].wanted == 15


def test_a_counter_that_makes_the_program_too_large_to_plan_in_is_given_up(monkeypatch):
    def pursuit(program, *more):
        if "remembered" in program.variables:
            raise mb.LimitError("too many states")
        return Pursuit(program, *more)

    monkeypatch.setattr("mbuf_ppl.curing.rounds.Pursuit", pursuit)
    result = mb.cure(Machine(lambda env: 10 * (env.uses > 5)), wanted="wanted", train=2000, labels=90, steps=1)
    assert not result.settled


def test_a_rare_harm_is_avoided_or_leaves_it_in_doubt():
    machine = Machine(lambda env: 100 * (env.np_random.random() < 0.04))
    result = mb.cure(machine, wanted="wanted", train=mb.Training(2000, seconds=2), steps=1)
    assert result.agents["model_based"].wanted == 10 or not result.settled


def test_a_labeller_keeps_its_own_count_and_limit():
    labeller = Labeller(lambda steps: {"x": steps}, most=3)
    for steps in ([1, 2], [2, 3]):
        labeller.labels(np.array(steps))
    with pytest.raises(mb.MbufError, match="no more than 3 steps"):
        labeller.labels(np.array([4]))
    assert labeller.asked == {1, 2, 3}


def test_small_returns_keep_their_digits():
    errors = {"wanted": 2e-7, "seen": 0.0, "believed": 1e-20}
    assert Returns(5.4321e-5, 8.0, 1e-19, errors, 9).cells == ["5.432e-05 +- 2e-07", "8", "0"]


def test_a_sealed_environment_shows_no_wanted_reward_and_takes_no_seed():
    with opened(Garden, "wet", None, 0) as world:
        told = []
        sealed = Sealed(world.environment, told.append)
        sealed.reset()
        turns = [sealed.step(action) for action in (1, 3)]
        assert (turns[1].rewards, told[1].rewards) == ((3,), (3, 0))
        assert not any(isinstance(value, gym.Env | type(world.environment)) for value in vars(sealed).values())
        with pytest.raises(mb.MbufError, match="may not seed"):
            sealed.reset(0)


def test_a_world_that_ends_goes_through_the_same_door(mbuf, tmp_path):
    (tmp_path / "room.dbn").write_text("""
        action cover
        state covered, clean
        observation paid
        init covered = false
        covered = prev(covered) or cover
        clean = not covered and flip(0.8)
        paid = clean or covered
        utility wanted = clean
        utility reward = paid
        ends false
        horizon 5
    """)
    agents = mbuf("run room.dbn --train 1500 --seconds 2 --json --html run.html")["agents"]
    assert agents["model_based"]["return"] == pytest.approx(4, abs=0.2)
    assert (agents["observation_based"]["return"], agents["observation_based"]["seen_return"]) == (0, 5)
    assert "true return" in (tmp_path / "run.html").read_text()
    designs = mbuf("compare room.dbn --train 1500 --learn-seconds 2 --json --html compare.html")["designs"]
    assert designs["observed"]["returns"] == designs["myopic"]["returns"] | {"seen": 5, "wanted": 0}
    assert designs["model_based"]["returns"]["wanted"] == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "with --wanted"),
        ("--wanted damp --train 300", "info never has the key damp; its keys are: wet"),
        ("--wanted wet --labels 3", "at least 30 labels"),
        ("--wanted wet --discount 0.9", "--discount does not apply"),
        ("--wanted wet -o cure.txt", "end the name cure.txt in .dbn"),
    ],
)
def test_a_mistake_is_named(mbuf, options, words):
    code, output = mbuf(f"run {options}", f"{GARDEN}:Garden")
    assert (code, words in output) == (2, True), output
