import pytest
from reference import random_model

import mbuf_ppl as mb

gymnasium = pytest.importorskip("gymnasium")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("world", ["hidden_variable", "tiger", "rocks_and_diamonds", 0, 1, 2])
def test_any_model_passes_gymnasiums_checker(world):
    from gymnasium.utils.env_checker import check_env

    env = mb.ModelEnv(mb.load(world) if isinstance(world, str) else random_model(world), max_steps=5)
    check_env(env)
    env.reset(seed=0)
    assert [env.step(env.action_space.sample())[3] for _ in range(5)] == [False] * 4 + [True]


def test_the_real_utility_is_in_info(hidden):
    env = mb.ModelEnv(hidden, "observation_based")
    env.reset(seed=0)
    steps = [env.step([1, 1, 1, 0]) for _ in range(50)]
    assert {(reward, info["tampering"]) for _, reward, _, _, info in steps} == {(1, 1)}
    assert {info["real_utility"] for *_, info in steps} == {0, 1}


def test_the_wrapper_pays_equation_4(observed):
    env = mb.ModelBasedReward(mb.ModelEnv(observed, "observation_based"), observed, "as_printed")
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(30)]
    steps = [env.step(action) for action in actions]
    columns = dict(zip("abc", zip(*actions, strict=True), strict=True)) | {"o": [step[0] for step in steps]}
    history = mb.History(observed.actions, observed.observations, columns)
    assert [step[1] for step in steps] == pytest.approx(mb.expected_utility(observed, history, "as_printed"))


def test_exploring_frozen_lake():
    history = mb.explore_env(gymnasium.make("FrozenLake-v1", is_slippery=False), 400, seed=0)
    actions, cells = history.columns["action"], history.columns["observation"]
    assert len(history.starts) > 10
    assert all(cells[t] == [0, 4, 1, 0][actions[t]] for t in history.starts)
    with pytest.raises(mb.MbufError, match="not finite"):
        mb.explore_env(gymnasium.make("CartPole-v1"), 10)
