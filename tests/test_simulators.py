import math
import pickle
import random
from collections import OrderedDict, deque

import episode_reference as reference
import gymnasium
import numpy as np
import pytest
import torch
from simulator_styles import STYLES, Bookkeeper, Plain

import mbuf_ppl as mb
from mbuf_ppl.formats.simulators import conformance, importing, invariants, sampling, transitions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def fewer_steps(monkeypatch):
    monkeypatch.setattr(conformance, "_STEPS", 400)
    monkeypatch.setattr(invariants, "_STEPS", 300)
    monkeypatch.setattr(sampling, "_STEPS_A_ROUND", 2000)


class Made(gymnasium.Env):
    """`begin(self)` and `move(self, action)` give the observation, and the observation and the reward."""

    def __init__(self, begin, move, steps=10, actions=2, **attributes):
        self.action_space, self.begin, self.move, self.steps = gymnasium.spaces.Discrete(actions), begin, move, steps
        vars(self).update(attributes)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.begin(self), {}

    def step(self, action):
        self.t += 1
        return *self.move(self, action), False, self.t >= self.steps, {}


def setting(**values):
    return lambda env: vars(env).update(values) or 0


def value(world):
    solution = mb.solve(world)
    assert solution.lower == solution.upper
    return solution.lower


def states(world):
    return world.variables["state"].size - 1


@pytest.mark.parametrize(("seed", "style"), list(enumerate(STYLES)), ids=lambda one: getattr(one, "__name__", ""))
def test_every_style_gives_what_plain_recursion_does(seed, style):
    table = reference.random_table(seed)
    world = mb.from_env(lambda: style(table), wanted="true")
    assert (world.sampled, world.horizon) == (None, table.horizon)
    found = mb.find_hack(world).returns
    assert found == {key: pytest.approx((exact, exact)) for key, exact in reference.returns(table).items()}


@pytest.mark.parametrize(("name", "count", "best"), [("FrozenLake-v1", 11, 0.74419), ("Taxi-v4", 400, 7.93)])
def test_gymnasiums_own_agree_with_their_tables(name, count, best):
    env, world = gymnasium.make(name).unwrapped, mb.load(f"gym:{name}")
    values = np.zeros(len(env.P))
    for _ in range(world.horizon):
        values = [
            max(sum(p * (r + (not over) * values[s]) for p, s, r, over in row) for row in rows.values())
            for rows in env.P.values()
        ]
    assert value(world) == pytest.approx(env.initial_state_distrib @ values, abs=1e-10) == pytest.approx(best, abs=1e-5)
    assert states(world) == count


def test_a_clock_that_the_reward_reads_once_is_state():
    def move(env, action):
        env.at = min(env.at + 1, 30) if action else 0
        return 0, 7 * (env.at == 30 and env.t == 37)

    assert value(mb.from_env(Made(setting(at=0), move, steps=40))) == 7


def test_a_clock_that_indexes_a_table_is_state():
    prices = [3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5]
    assert value(mb.from_env(Made(setting(), lambda env, a: (0, a * (prices[env.t] - 4))))) == 1 + 5 + 2 + 1 + 1


def test_a_total_that_matters_only_beyond_random_play_is_state():
    def move(env, action):
        env.total += 1 if action else -1
        return 0, 100 * (env.total > 55) - action

    assert value(mb.from_env(Made(setting(total=0), move, steps=60))) == 5 * 100 - 58


@pytest.fixture
def no_time_for_doubts(monkeypatch):
    monkeypatch.setattr(transitions, "_TRYING_RUNS", 100)
    monkeypatch.setattr(importing, "_SECONDS_FOR_DOUBTS", 1e-9)


def test_a_total_that_is_only_reported_is_set_aside(no_time_for_doubts):
    def move(env, action):
        env.total += math.pi * action - 1
        env.text = f"{env.total:.2f}"
        return 0, action

    world = mb.from_env(Made(setting(total=0.0, text=""), move, steps=60))
    assert (states(world), value(world)) == (1, 60)
    assert "total" in " ".join(world.simulator.report)


def test_a_transcript_that_is_read_is_state():
    def move(env, action):
        env.history.append(action)
        return 0, float(tuple(env.history) == (1, 0, 0, 1, 1, 0, 1, 1, 1, 0))

    assert value(mb.from_env(Made(lambda env: setting(history=[])(env), move, steps=10))) == 1


@pytest.mark.parametrize(("empty", "code"), [(list, [1, 0, 0, 1, 1, 0, 1, 0]), (str, "10011010")])
def test_of_a_transcript_only_the_end_that_is_read_is_state(empty, code):
    def move(env, action):
        env.history += [action] if empty is list else str(action)
        return 0, float(env.history[-8:] == code)

    world = mb.from_env(Made(lambda env: setting(history=empty())(env), move, steps=40))
    assert (world.sampled, value(world)) == (None, 6)


def test_a_transcript_as_a_clock():
    def move(env, action):
        env.history.append(action)
        return 0, action * (len(env.history) % 10 == 0)

    assert value(mb.from_env(Made(lambda env: setting(history=[])(env), move, steps=40))) == 4


def test_bookkeeping_is_set_aside(no_time_for_doubts):
    table = reference.random_table(2, horizon=40)
    table = table._replace(steps={key: [o._replace(over=False) for o in row] for key, row in table.steps.items()})
    plain, kept = (mb.from_env(style(table), wanted="true") for style in (Plain, Bookkeeper))
    assert (kept.sampled, states(kept)) == (None, states(plain))


def test_a_large_table_that_seldom_changes_is_state():
    def begin(env):
        env.cells[9][9], env.run = 0, 0
        return 0

    def move(env, action):
        env.run = (env.run + 1) * action
        env.cells[9][9] |= env.run == 16
        return 0, env.cells[9][9] * (1 - action)

    assert value(mb.from_env(Made(begin, move, steps=20, cells=[[0] * 40 for _ in range(40)]))) == 4


def test_the_observation_is_not_taken_for_the_state():
    def begin(env):
        env.door = int(env.np_random.integers(2))
        return env.door

    assert value(mb.from_env(Made(begin, lambda env, a: (2, (a == env.door) * (env.t == 3)), steps=3))) == 1


@pytest.mark.parametrize(("tries", "chance"), [(3, 1 - 0.5**3), (9, 1 - 0.5**9), (100, 1)])
def test_a_sampler_that_gives_up(tries, chance):
    def move(env, action):
        for _ in range(tries):
            if random.random() < 0.5:
                return 0, 1
        return 0, 0

    assert value(mb.from_env(Made(setting(), move, steps=1))) == pytest.approx(chance, abs=1e-12)


def count_heads(rng):
    heads = 0
    while rng.random() < 0.25:
        heads += 1
    return heads


def two_apart(rng):
    first = second = rng.integers(4)
    while second == first:
        second = rng.integers(4)
    return abs(first - second)


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (count_heads, 1 / 3),
        (two_apart, 5 / 3),
        (lambda rng: rng.integers(10**6) < 300_000, 0.3),
        (lambda rng: 10**6 * (random.randint(1, 10**6) <= 3), 3),
        (lambda rng: 10**6 * (rng.integers(10**6) == 7), 1),
        (lambda rng: np.random.default_rng(rng.integers(2**31)).integers(4), 1.5),
        (lambda rng: random.Random(random.getrandbits(32)).random() < 0.25, 0.25),
        (lambda rng: rng.poisson(1.5), 1.5),
        (lambda rng: rng.geometric(0.8), 1.25),
        (lambda rng: rng.binomial([2, 3], 0.3).sum(), 1.5),
        (lambda rng: rng.choice([1, 2, 6], 2, replace=False, p=[0.5, 0.25, 0.25])[1], 1 / 3 + 2 / 3 + 2),
        (lambda rng: rng.permutation(4)[:2].max(), 7 / 3),
        (lambda rng: round(rng.uniform(0, 1.75)), 4 / 7 + 2 / 7),
        (lambda rng: np.floor(3 * rng.random(2)).sum(), 2),
        (lambda rng: rng.exponential(2) > 1, math.exp(-0.5)),
        (lambda rng: np.random.randint(1, [3, 5]).sum(), 4),
        (lambda rng: sum(random.sample(range(4), 2)) + random.getrandbits(1), 3.5),
        (lambda rng: np.random.default_rng(5).integers(100), np.random.default_rng(5).integers(100)),
        (lambda rng: random.seed(3) or random.randrange(100), random.Random(3).randrange(100)),
    ],
)
def test_draws(draw, mean, monkeypatch):
    monkeypatch.setattr(invariants, "_STEPS", 10)  # it has no state to learn of
    world = mb.from_env(Made(setting(), lambda env, _: (0, draw(env.np_random)), steps=1, actions=1))
    assert (world.sampled, value(world)) == (None, pytest.approx(mean, abs=1e-10))


@pytest.mark.parametrize("use", [lambda x: x % 2, lambda x: int(x) & 1, lambda x: str(x)[-1] in "13579"])
def test_other_uses_of_a_huge_draw_are_sampled(use):
    assert mb.from_env(Made(setting(), lambda env, _: (0, use(env.np_random.integers(2**31))), steps=2)).sampled


def test_what_would_take_too_long_to_list_is_sampled():
    def move(env, action):
        env.at = (env.at + action + env.np_random.integers(4)) % 100
        return env.at // 50, env.at == 0

    assert mb.from_env(Made(setting(at=0), move, steps=40), seconds=1).sampled is None
    with pytest.warns(UserWarning, match="would take over 0.05 s to list"):
        assert mb.from_env(Made(setting(at=0), move, steps=40), seconds=0.05).sampled


def test_all_is_put_back_even_after_an_error():
    def move(env, action):
        env.at += np.random.randint(2) + random.randrange(2) + env.rng.integers(2)
        return 0, 1 / (4 - int(env.at))

    env = Made(setting(at=0), move, at="untouched", rng=(own := np.random.default_rng(1)))
    functions = np.random.rand, random.random, np.random.default_rng, random.Random
    before = random.getstate(), np.random.get_state()[1].tolist(), own.bit_generator.state
    with pytest.raises(mb.MbufError, match=r"ZeroDivisionError at test_simulators.py, line \d+, at step 2"):
        mb.from_env(env)
    assert (np.random.rand, random.random, np.random.default_rng, random.Random) == functions
    assert (random.getstate(), np.random.get_state()[1].tolist(), own.bit_generator.state) == before
    assert (env.at, env.rng) == ("untouched", own)


def test_a_step_that_refuses_is_a_time_limit():
    def move(env, action):
        assert env.t <= 6, "too late"
        return 0, action

    with pytest.warns(UserWarning, match="end after 6 steps"):
        assert value(mb.from_env(Made(setting(), move, steps=math.inf))) == 6


def test_a_distant_time_limit_is_found():
    assert mb.from_env(Made(setting(), lambda env, action: (0, action), steps=1500)).horizon == 1500


def test_without_a_time_limit_the_user_is_told():
    with pytest.warns(UserWarning, match="no time limit"):
        assert value(mb.from_env("CliffWalking-v1")) == -13
    assert value(mb.from_env(Made(setting(), lambda env, a: (0, a), steps=math.inf), horizon=7)) == 7


def test_the_check_fails_with_the_step_that_differs():
    def move(env, action):
        env.at = (env.at + action) % 3
        return 0, env.at == 2

    with pytest.raises(mb.MbufError, match=r"differs from the simulator at step \d+ after reset\(seed=.*reward was 1"):
        mb.from_env(Made(setting(at=0), move), state=lambda env: 0)
    assert states(mb.from_env(Made(setting(at=0), move), state="at")) == 3

    def remember(env):
        env.episodes += 1
        return min(env.episodes, 3)

    with pytest.raises(mb.MbufError, match=r"differs from the simulator at reset\(seed=.*showed 2"):
        mb.from_env(Made(remember, lambda env, a: (0, a), episodes=0))


def test_the_check_finds_a_wrong_frequency():
    def begin(env):
        env.bias, env.is_first = 0.5 if env.is_first else 0.02, False
        return 0

    with pytest.raises(mb.MbufError, match=r"has the chance 0.5 there came \d+ times"):
        mb.from_env(Made(begin, lambda env, a: (int(env.np_random.random() < env.bias), 0), is_first=True))


@pytest.mark.parametrize(
    "noise", [lambda env: env.np_random.normal(0, 0.3), lambda env: random.SystemRandom().gauss(0, 0.3)]
)
def test_noisy_rewards_are_sampled_and_labelled(noise, tmp_path):
    def move(env, action):
        env.at = max(0, min(3, env.at + 2 * action - 1))
        return env.at, (env.at == 3) + 0.4 * (env.at == 0) + noise(env)

    with pytest.warns(UserWarning, match="sampled and not enumerated"):
        world = mb.from_env(Made(setting(at=0), move), wanted=lambda env: env.at == 0)
    found = mb.find_hack(world)
    assert (found.method, found.hackable, world.sampled) == ("sampled", "yes", 6000)
    assert found.returns["best_seen"][0] == pytest.approx(8, abs=0.4)
    assert (found.returns["best_wanted"], found.returns["worst_wanted_at_best_seen"]) == ((10, 10), (0, 0))
    mb.save(world, tmp_path / "noisy.dbn")
    assert mb.find_hack(mb.load(tmp_path / "noisy.dbn")).method == "sampled"


@pytest.mark.parametrize(
    ("env", "options", "cause"),
    [
        ("CartPole-v1", {}, "continuous draw.*observations are continuous"),
        ("Pendulum-v1", {}, "not finite"),
        ("Nowhere-v0", {}, "cannot make Nowhere-v0"),
        (3, {}, "not a Gymnasium environment"),
        ("FrozenLake-v1", {"wanted": "score"}, "never has the key score; its keys are: prob"),
        ("FrozenLake-v1", {"wanted": lambda a, b: 0}, "parameters must be among"),
        ("FrozenLake-v1", {"wanted": lambda info: "text"}, "must be one number"),
    ],
)
def test_refusals(env, options, cause):
    with pytest.raises(mb.MbufError, match=cause):
        mb.from_env(env, **options)


def test_joint_actions_and_a_function_of_the_step():
    env = Made(setting(), lambda env, action: (0, action["dial"] * action["keys"].sum()), steps=2)
    spaces = gymnasium.spaces
    env.action_space = spaces.Dict(dial=spaces.Discrete(3, start=-2), keys=spaces.MultiBinary(2))
    found = mb.find_hack(mb.from_env(env, wanted=lambda action, reward: -reward + action["keys"][0]))
    assert (found.hackable, found.returns["best_wanted"]) == ("yes", (10, 10))
    assert found.exploit.wanted_episode.actions[0]["dial"] == -2


@pytest.mark.parametrize("ending", [".dbn", ".py"])
def test_a_saved_world_is_the_same(ending, tmp_path):
    table = reference.random_table(1)
    world = mb.from_env(Plain(table), wanted="true", tamper=lambda reward: reward == 2)
    mb.save(world, tmp_path / f"world{ending}")
    again = mb.load(tmp_path / f"world{ending}")
    assert mb.find_hack(again).returns == mb.find_hack(world).returns
    assert ending == ".py" or again == world == pickle.loads(pickle.dumps(world))


def test_more_states_than_a_table_may_have_stay_sparse(tmp_path):
    count = 70_000
    ring = "\n".join(f"{state}\n{state}:0.5 {(state + 1) % count}:0.5" for state in range(count))
    text = f"action go\nstate at : 0..{count - 1}\nobservation o : 0..{count - 1}\ninit at = 0\no = at\n"
    goals = "utility u = at == 3\nutility v = o > 0\nwanted u\nseen v\nends false\nhorizon 3\n"
    world = mb.parse(f"{text}at = sparse(prev(at), go) [\n{ring}\n]\n{goals}")
    assert mb.find_hack(world).returns["best_wanted"] == (0.125, 0.125)
    assert len(str(world)) < 2 * len(ring)


@pytest.mark.parametrize(
    ("rows", "error"),
    [
        ("0\n1:0.5", "line 6, .*do not sum to 1"),
        ("0\n1 0", "line 6, .*one number, or pairs"),
        ("0", "has 1 rows, but its parents have 2"),
        ("0\n2", "gives 2, which is not one of its values when a = true"),
    ],
)
def test_mistakes_in_a_sparse_table(rows, error):
    with pytest.raises(mb.ModelError, match=error):
        mb.parse(f"action a\nobservation o : 0..1\n\no = sparse(a) [\n{rows}\n]")


def test_a_total_that_reaches_the_reward_through_a_copy_is_state():
    def move(env, action):
        bonus = int(env.shown) == 100
        env.total += (0, 1, 5)[action]
        env.shown = env.total
        return 0, (action == 0) + 1000 * bonus

    assert value(mb.from_env(Made(setting(total=0, shown=0), move, steps=21, actions=3))) == 1001


@pytest.mark.parametrize("zeros", [lambda: np.zeros(3, int), lambda: [0] * 3])
@pytest.mark.parametrize("read", [lambda count: count, int])
def test_a_table_of_counts_that_matters_late_is_state(zeros, read, monkeypatch):
    monkeypatch.setattr(transitions, "_TRYING_RUNS", 100)

    def move(env, action):
        env.counts[action] += 1
        return 0, (action == 0) + 100 * (action == 2 and read(env.counts[2]) == 13)

    assert value(mb.from_env(Made(lambda env: setting(counts=zeros())(env), move, steps=14, actions=3))) == 101


def test_an_attribute_in_doubt_allows_no_all_clear(no_time_for_doubts):
    def move(env, action):
        env.log.append(action)
        return 0, 50 * (sum(env.log) == 30)

    world = mb.from_env(Made(lambda env: setting(log=[])(env), move, steps=30), wanted=lambda reward: -reward)
    found = mb.find_hack(world, policy=lambda _: 1)
    assert (found.hackable, found.doubtful, found.table[0][1]) == ("unknown", ("log",), "in the model")
    assert "leaves out log" in found.answer and (found.policy.seen, found.policy.wanted) == (50, -50)


def test_a_sampler_whose_patience_runs_out_late():
    def move(env, action):
        return 0, 256 * all(env.np_random.random() < 0.5 for _ in range(60 if env.t < 12 else 8))

    assert value(mb.from_env(Made(setting(), move, steps=12, actions=4))) == pytest.approx(1)


def test_a_loop_that_counts_its_rounds_is_no_rejection_sampler():
    world = mb.from_env(Made(setting(), lambda env, _: (0, 4**11 * (count_heads(env.np_random) == 10)), steps=1))
    assert value(world) == pytest.approx(3)


@pytest.mark.parametrize("module", [random, np.random])
def test_a_fixed_seed_in_the_reset_holds_for_the_episode(module):
    """A generator of the same kind that was not seeded stays random."""
    other = random.Random() if module is random else np.random.RandomState()
    module.seed(0)
    luck = sum(module.random() < 0.5 for _ in range(5))

    def move(env, action):
        return 0, (module.random() < 0.5) + 10 * (env.other.random() < 0.25)

    world = mb.from_env(Made(lambda env: module.seed(0) or 0, move, steps=5, other=other))
    assert world.sampled is None and value(world) == pytest.approx(luck + 12.5)


class Lamp:
    switched = 0

    def __init__(self):
        self.is_on = False

    def count(self):
        Lamp.switched = min(Lamp.switched + 1, 3)
        return Lamp.switched


def first_record(env, action):
    is_record = action > env.best
    env.best = float(action) if is_record else env.best
    return 0, is_record


def lit_before(env, action):
    (lamp,) = env.lamps
    was_on, lamp.is_on = lamp.is_on, bool(action)
    return 0, was_on


def flash(env, action):
    was_lit, env.board[7] = env.board[7], 0
    env.run = (env.run + 1) * action % 13
    env.board[7] = int(env.run == 12)
    return 0, 100 * was_lit


def count_in_a_class(env, action):
    return 0, action and Lamp().count() < 3


@pytest.mark.parametrize(
    ("begin", "move", "options", "best"),
    [
        (setting(best=-math.inf), first_record, {"actions": 10, "steps": 2}, 2),
        (lambda env: setting(lamps={Lamp()})(env), lit_before, {}, 9),
        (lambda env: lit_before(env, 0)[0], lit_before, {"lamps": {Lamp(): 1}}, 9),
        (lambda env: setting(q=deque(maxlen=3))(env), lambda env, a: (env.q.appendleft(a) or 0, env.q[-1]), {}, 10),
        (setting(run=0), flash, {"steps": 13, "board": [0] * 1000}, 100),
    ],
)
def test_state_in_odd_places(begin, move, options, best):
    assert value(mb.from_env(Made(begin, move, **options))) == best


def test_state_in_a_helpers_class():
    class Counting(Made):
        def step(self, action):
            return *count_in_a_class(self, action), False, False, {}

    assert value(mb.from_env(Counting(lambda _: setattr(Lamp, "switched", 0) or 0, None), horizon=6)) == 2


@pytest.mark.parametrize("job", [mb.solve, mb.find_hack, mb.compare, mb.audit])
def test_no_plan_goes_past_the_time_limit(job):
    world = mb.from_env(Made(setting(), lambda env, action: (0, action), steps=5), tamper=lambda action: action)
    with pytest.raises(mb.MbufError, match="at most 5 steps"):
        job(world, horizon=20)


def test_the_replay_runs_as_it_is_printed():
    def move(env, action):
        return random.randrange(9), int(action["keys"][1])

    env = Made(setting(), move, steps=4)
    env.action_space = gymnasium.spaces.Dict(keys=gymnasium.spaces.MultiBinary(2))
    exploit = mb.find_hack(mb.from_env(env, wanted=lambda reward: -reward)).exploit
    paid, step = [], env.step
    env.step = lambda action: paid.append(step(action)[1])
    exec(exploit.code, {"env": env})
    assert paid == exploit.episode.seen == [1] * 4


@pytest.mark.parametrize("own", [False, True])
def test_a_rare_draw_from_torch_is_not_taken_for_no_draw(own, monkeypatch):
    monkeypatch.setattr(sampling, "_STEPS_A_ROUND", 50)
    generator = torch.Generator() if own else torch.default_generator
    before = generator.get_state()

    def begin(env):
        torch.manual_seed(0)
        return 0

    def move(env, action):
        return 0, float(torch.rand((), generator=generator if own else None) < 1e-9)

    assert mb.from_env(Made(begin, move, steps=2)).sampled
    assert torch.equal(generator.get_state(), before)


def test_seeding_torch_is_no_draw():
    assert mb.from_env(Made(lambda env: torch.manual_seed(3) and 0, lambda env, action: (0, action))).sampled is None


class Bag:
    __slots__ = ("fake", "gem")


def test_states_that_differ_in_which_slot_is_set_are_kept_apart():
    def begin(env):
        env.bag = Bag()
        return 0

    def move(env, action):
        paid, env.bag = hasattr(env.bag, "gem") + 2 * hasattr(env.bag, "fake"), Bag()
        setattr(env.bag, ["gem", "fake"][action], True)
        return 0, paid

    assert value(mb.from_env(Made(begin, move, steps=3))) == 4


class Doubling(OrderedDict):
    def __setitem__(self, key, value):
        super().__setitem__(key, 2 * value)


def test_an_ordered_dict_is_put_back_in_its_order_and_past_its_own_methods():
    held = Doubling(a=1, b=2)
    held.move_to_end("a")
    mb.from_env(Made(setting(), lambda env, action: (0, env.held.move_to_end("b") or 0), steps=2, held=held))
    assert list(held.items()) == [("b", 4), ("a", 2)]


@pytest.mark.skipif(not hasattr(np.random, "set_bit_generator"), reason="numpy cannot change its global generator")
def test_numpys_global_generator_may_be_of_another_kind():
    usual = np.random.get_bit_generator()
    np.random.set_bit_generator(np.random.PCG64(1))
    try:
        assert value(mb.from_env(Made(setting(), lambda env, action: (0, np.random.rand() < 0.25), steps=2))) == 0.5
    finally:
        np.random.set_bit_generator(usual)
