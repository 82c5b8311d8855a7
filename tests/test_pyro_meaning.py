"""An imported function means what it means when Python and Pyro run it, or else it is refused."""

import bisect
import collections
import copy
import dataclasses
import datetime
import functools
import itertools
import math
import runpy

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam, PyroSample
from pyro_reference import assert_same_steps, fewer_checks  # noqa: F401
from reference import assert_equivalent, steps
from scipy import stats

import mbuf_ppl as mb
from mbuf_ppl.formats.bridges.pyro import methods

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def empty_store():
    with pyro.get_param_store().scope():
        yield


@pytest.fixture(params=["plain", "traced"])
def either_walk(request, monkeypatch):
    monkeypatch.setattr(methods, "_WALKS", [(2**16, request.param == "plain")])


def coin(chance):
    pyro.sample("o", dist.Bernoulli(chance))


def chance_at(model, **given):
    """P(o), with the previous states and the actions as given, or else at their first values."""
    values = {v.name: given.get(v.name, v.values[0]) for v in model.variables.values()}
    return sum(p for after, p in steps(model, values, {a.name: values[a.name] for a in model.actions}) if after["o"])


@dataclasses.dataclass
class Hand:
    card: object = None

    @property
    def is_full(self):
        return self.card is not None


class Dimmer(torch.nn.Module):
    def forward(self, level):
        return 0.1 + 0.4 * level


DIMMER = Dimmer()
DIMMER.register_forward_hook(lambda _, __, light: light / 2)


def spreading(n, a):
    lit = [bool(a), False, False]
    for place, is_lit in enumerate(lit[:0] + lit if n == 0 else lit):
        if is_lit and place < 2:
            lit[place + 1] = True
    return 0.9 if lit[2] else 0.1


def stopping_early(n, a):
    tried = []
    any(tried.append(i) or i >= n for i in range(3))
    return 0.2 * len(tried)


def through_a_property(n, a):
    hand = Hand("ace" if a else None)
    return 0.9 if n == 1 and hand.is_full else 0.1


def through_numpy_and_back(n, a):
    array = np.array([0.1, 0.2])
    tensor = torch.from_numpy(array)
    tensor[0] = 0.3 * n
    np.add.at(array, 1, 0.1 * int(a))
    return array[0] / 2 + tensor[1]


def through_a_shared_array(n, a):
    tensor = torch.stack([n, a]) / 4
    tensor.numpy()[0] += 0.25
    tensor[1] += n / 8
    return tensor.sum() / 2


def through_a_pick(n, a):
    counts = torch.zeros(3)
    picked = counts[n]
    picked += 1 + a
    counts[a] *= 2
    return counts[1] / 5


def through_a_pick_of_an_array(n, a):
    array = np.zeros(3)
    picked = torch.from_numpy(array)[n]
    array[1] = 0.5
    return picked


def catching(n, a):
    try:
        return (1 // n) / 2
    except RuntimeError:
        return 0.7


def sorted_in(n, a):
    queue = [0.5]
    bisect.insort(queue, 0.3 * int(n))
    return queue[int(a)]


@pytest.mark.parametrize(
    "chance",
    [
        spreading,
        stopping_early,
        through_a_property,
        through_numpy_and_back,
        through_a_shared_array,
        sorted_in,
        lambda n, a: DIMMER(n),
        lambda n, a: {"lamp_1": 0.5}.get(f"lamp_{n}", 0.1) + 0.1 * (str(a) == "tensor(1)"),
        lambda n, a: a.new_ones(n).sum() / 3,
        lambda n, a: torch.diff(torch.stack([n > 0, a > 0]))[0] / 2,
        lambda n, a: torch.nn.functional.pad(n[None] / 3, (1, 0), value=-math.inf).softmax(0)[1] / 2,
        lambda n, a: copy.deepcopy(n) / 3,
        lambda n, a: torch.FloatTensor([n, a]).sum() / 4,
        lambda n, a: np.array([n, a]).max() / 3,
        lambda n, a: torch.stack([n, a]).sort().values[0] / 2,
        lambda n, a: torch.add(n / 4, a, alpha=0.25, out=torch.zeros(())),
        lambda n, a: torch.nn.functional.relu(n - 1.5, inplace=True),
        lambda n, a: torch.zeros(3).scatter_(0, n[None], 0.5)[a],
        lambda n, a: torch.cat([n[None], torch.tensor([0.5])])[a] / 3,
        lambda n, a: np.asarray(torch.stack([n, a])) @ np.array([0.2, 0.3]),
        lambda n, a: 0.3 * (n in torch.tensor([0, 2])) + 0.2 * torch.equal(n, a),
        lambda n, a: torch.stack([n, a]).mul(0.9).sum(dtype=torch.int64) / 2,
    ],
)
def test_python_and_torch_have_their_own_meaning(chance, either_walk):
    def step(prev, action):
        pyro.deterministic("n", prev.n)
        coin(chance(prev.n, action.a))

    assert_same_steps(mb.from_pyro(step, actions=["a"], states={"n": 3}, observations=["o"]), step)


@pytest.mark.parametrize("chance", [through_a_pick, through_a_pick_of_an_array, catching])
def test_what_traced_tensors_cannot_follow_is_left_to_plain_runs(chance, monkeypatch):
    monkeypatch.setattr(methods, "_WALKS", [(2**16, False), (2**16, True)])

    def step(prev, action):
        pyro.deterministic("n", prev.n)
        coin(chance(prev.n, action.a))

    assert_same_steps(mb.from_pyro(step, actions=["a"], states={"n": 3}, observations=["o"]), step)


def test_a_test_of_a_rounded_sum_is_not_called_exact():
    def step(prev, action):
        pyro.sample("x", dist.Bernoulli(0.5).expand([12]))
        coin(torch.where((0.1 * prev.x).sum() > 0.35, 0.9, 0.1))

    with pytest.warns(UserWarning, match="not proven: it tests a sum of fractions"):
        model = mb.from_pyro(step, states={"x": [bool] * 12}, observations=["o"])
    assert sorted(model.factors["o"].dense[:, 1]).count(0.1) == sum(math.comb(12, k) for k in range(4))


def assigning(prev, action):
    prev.n = (prev.n + action.a) % 3
    return {"n": prev.n, "o": prev.n == 1}


def adding(prev, action):
    prev.n += action.a
    action.a = 1 - action.a
    return {"n": prev.n % 3, "o": action.a}


def copying(prev, action):
    now = copy.deepcopy(prev)
    now.n += 1
    return {"n": now.n % 3, "o": prev.n == action.a}


@pytest.mark.parametrize("step", [assigning, adding, copying])
def test_a_write_to_an_input_is_kept(step, either_walk):
    assert_same_steps(mb.from_pyro(step, actions=["a"], states={"n": 3}, observations=["o"]), step)


def test_a_write_to_a_family_shows_in_its_members(either_walk):
    def step(prev, action):
        prev.wet[action.plot] = 1
        prev.wet[0] *= prev.wet_2
        return {"wet": prev.wet, "o": prev.wet_1}

    model = mb.from_pyro(step, actions={"plot": 3}, states={"wet": [bool] * 3}, observations=["o"])
    for plot, wet in itertools.product(range(3), itertools.product((False, True), repeat=3)):
        before = {f"wet_{i}": is_wet for i, is_wet in enumerate(wet)} | {"o": False, "plot": 0}
        [(after, _)] = steps(model, before, {"plot": plot})
        now = [is_wet or i == plot for i, is_wet in enumerate(wet)]
        assert [after[name] for name in ("wet_0", "wet_1", "wet_2", "o")] == [now[0] and now[2], *now[1:], now[1]]


def test_a_family_that_is_replaced_is_not_read_by_another_name():
    def step(prev, action):
        prev.wet = 1 - prev.wet
        return {"wet": prev.wet, "o": prev.wet_0}

    with pytest.raises(mb.ModelError, match="assigns to wet and then uses wet_0"):
        mb.from_pyro(step, states={"wet": [bool] * 2}, observations=["o"])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (torch.zeros(3, 2), r"shape \(3, 2\), where the shape \(2, 3\)"),
        ([[0, 0], [0, 0], [0, 0]], r"shape \(3, 2\)"),
        ([[0, 0, 0], [0, 0]], "rows of different lengths"),
    ],
)
def test_a_grid_of_another_shape_is_refused(value, message):
    with pytest.raises(mb.ModelError, match=message):
        mb.from_pyro(lambda: {"on": value}, observations={"on": [[bool] * 3] * 2})


def test_nested_plates_of_the_declared_shape():
    chances = torch.tensor([[0.1, 0.2, 0.3], [0.7, 0.8, 0.9]])

    def step():
        with pyro.plate("rooms", 2, dim=-2), pyro.plate("lamps", 3, dim=-1):
            pyro.sample("on", dist.Bernoulli(chances))

    found = mb.probabilities(mb.from_pyro(step, observations={"on": [[bool] * 3] * 2}))
    assert (found["on_0_2"], found["on_1_0"]) == (0.3, 0.7)


class Doubled(dist.Bernoulli):
    def sample(self, sample_shape=()):
        return 2 * super().sample(sample_shape)


class Reversed(dist.Categorical):
    def __call__(self):
        return 3 - self.sample()


class ByInversion(dist.Bernoulli):
    def sample(self, sample_shape=()):
        return 3.0 * (torch.rand(()) < self.probs)


class Described(ByInversion):
    def log_prob(self, value):
        return super().log_prob(value / 3)

    def enumerate_support(self, expand=True):
        return 3 * super().enumerate_support(expand)


@pytest.mark.parametrize(
    ("distribution", "expected"),
    [
        (lambda: Doubled(0.7), [0.3, 0, 0.7, 0]),
        (lambda: Reversed(torch.tensor([0.1, 0.9])), [0, 0, 0.9, 0.1]),
        (lambda: Described(0.25), [0.75, 0, 0, 0.25]),
        (lambda: dist.Empirical(torch.tensor([0.0, 0.0, 1.0, 3.0]), torch.zeros(4)), [0.5, 0.25, 0, 0.25]),
        (lambda: dist.DirichletMultinomial(torch.tensor([2.0, 1.0]), 3), stats.betabinom(3, 2, 1).pmf(range(4))),
        (lambda: dist.BetaBinomial(2.0, 1.0, torch.tensor([2, 3])), [*stats.betabinom(2, 2, 1).pmf(range(3)), 0]),
        (
            lambda: dist.TransformedDistribution(dist.Bernoulli(0.4), dist.transforms.AffineTransform(1, 2)),
            [0, 0.6, 0, 0.4],
        ),
        (
            lambda: dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Binomial(3, torch.tensor([0, 0.5]))),
            [9 / 16, 3 / 16, 3 / 16, 1 / 16],
        ),
    ],
)
def test_a_distribution_is_what_its_own_sample_gives(distribution, expected, either_walk):
    model = mb.from_pyro(lambda: {"o": pyro.sample("x", distribution()).flatten()[0]}, observations={"o": 4})
    assert model.factors["o"].dense[0] == pytest.approx(expected, abs=1e-12)


def test_a_distribution_that_cannot_be_read_is_refused():
    with pytest.raises(mb.ModelError, match=r"'o' \(ByInversion\) draws in a way of its own"):
        mb.from_pyro(lambda: pyro.sample("o", ByInversion(0.5)), observations={"o": 4})


def test_a_binomial_whose_count_is_a_state(either_walk):
    def step(prev, action):
        caught = pyro.sample("caught", dist.Binomial(prev.well, 0.1 + 0.05 * prev.well))
        pyro.deterministic("well", prev.well - caught)
        pyro.sample("reported", dist.Binomial(caught, 0.5))

    model = mb.from_pyro(step, states={"well": 9}, observations={"reported": 9})
    assert model.state_names == ("well",)
    for well in (0, 3, 8):
        for after, p in steps(model, {"well": well, "reported": 0}, {}):
            caught = well - after["well"]
            expected = stats.binom.pmf(caught, well, 0.1 + 0.05 * well) * stats.binom.pmf(
                after["reported"], caught, 0.5
            )
            assert p == pytest.approx(expected)


def test_a_threshold_falls_as_it_does_in_the_callers_type(either_walk):
    def step(prev, action):
        coin(0.9 if 0.1 * prev.n > 0.3 else 0.1)
        return {"n": prev.n}

    assert not 0.1 * torch.tensor(3) > 0.3
    assert 0.1 * torch.tensor(3).double() > 0.3
    assert chance_at(mb.from_pyro(step, states={"n": 5}, observations=["o"]), n=3) == 0.1


NEARLY_SURE = torch.tensor(0.9999998)


@pytest.mark.parametrize(("chance", "rest"), [(NEARLY_SURE, float(1 - NEARLY_SURE)), (1 - 1e-9, 1e-9), (1 / 3, 2 / 3)])
def test_a_probability_keeps_its_digits(chance, rest):
    assert 1 - chance_at(mb.from_pyro(lambda: coin(chance), observations=["o"])) == pytest.approx(rest, rel=1e-6, abs=0)


def test_an_exported_world_keeps_its_thresholds(tmp_path):
    world = mb.parse("state n : 0..9\nobservation o, p\nn = prev(n)\no = 0.1 * n > 0.3\np = n / 10 + 0.2 == 0.3")
    mb.save(world, tmp_path / "world.py")
    assert_equivalent(world, runpy.run_path(str(tmp_path / "world.py"))["world"])
    # Earlier releases exported no float().
    (tmp_path / "old.py").write_text((tmp_path / "world.py").read_text().replace("float(", "("))
    assert_equivalent(world, mb.load(tmp_path / "old.py"))


def test_fractional_values_meet_tensors_and_python_numbers_alike():
    def step(prev, action):
        coin({0.1: 0.25}.get(float(prev.level), 0.5) if prev.level >= torch.tensor(0.1) else 0.0)
        return {"level": (prev.level + 0.1).clamp(max=0.4)}

    model = mb.from_pyro(step, states={"level": [0.0, 0.1, 0.2, 0.3, 0.4]}, observations=["o"])
    assert [chance_at(model, level=level) for level in (0.0, 0.1, 0.2)] == [0, 0.25, 0.5]


def test_a_tiny_chance_follows_the_callers_threshold():
    def step(prev, action):
        coin(1e-9 if 0.1 * action.n > 0.3 else 0.0)

    model = mb.from_pyro(step, actions={"n": 5}, observations=["o"])
    assert [chance_at(model, n=n) for n in (3, 4)] == [0, pytest.approx(1e-9, abs=0)]


@pytest.mark.parametrize(
    ("step", "init", "remark"),
    [
        (lambda prev, action: {"at": 0, "o": prev.o in {1}}, None, "o is a tensor, which no set or dict finds"),
        (lambda prev, action: {"at": 0, "o": action.go == prev.at}, None, "go and at are paired by index"),
        (lambda prev, action: {"at": action.go, "o": 0}, None, "'left' has another index in each"),
        (lambda prev, action: {"at": 0, "o": 0}, lambda: {"at": 0, "att": 1}, "init sets 'att', which is not a state"),
    ],
)
def test_a_likely_slip_is_remarked_on(step, init, remark):
    declared = {"actions": {"go": ["left", "right"]}, "states": {"at": ["right", "left"]}, "observations": ["o"]}
    with pytest.warns(UserWarning, match=remark):
        mb.from_pyro(step, init=init, **declared)


def test_an_unseeded_generator_on_any_branch_is_refused():
    with pytest.raises(mb.ModelError, match="generator of its own"):
        mb.from_pyro(
            lambda prev, action: {"o": action.a == 17 and np.random.default_rng().random() < 1e-9},
            actions={"a": 30},
            observations=["o"],
        )


def test_init_hands_a_draw_over_only_as_a_state():
    hand = Hand()

    def init():
        hand.card = int(pyro.sample("s", dist.Bernoulli(0.5)))

    with pytest.raises(mb.ModelError, match=r"init leaves a draw in hand\.card"):
        mb.from_pyro(lambda prev: {"s": prev.s, "o": hand.card}, init=init, states=["s"], observations=["o"])


def test_probing_finds_one_square_of_a_grid():
    def step(prev, action):
        square = int(prev.x) * 100 + int(prev.y)
        coin(0.9 if square == 1703 else 0.1)
        return {"x": prev.x, "y": prev.y, "on": [int(lamp) for lamp in prev.on]}

    with pytest.warns(UserWarning, match="not proven"):
        model = mb.from_pyro(step, states={"x": 30, "y": 30, "on": [bool] * 16}, observations=["o"])
    assert chance_at(model, x=17, y=3) == 0.9


def test_probing_finds_an_exclusive_or_that_an_action_selects(monkeypatch):
    monkeypatch.setattr(methods, "_WALKS", [])

    def step(prev, action):
        lamps, which = prev.on.tolist(), int(action.look)
        return {"on": lamps, "o": lamps[which] ^ int(pyro.sample(f"error{which}", dist.Bernoulli(0.1)))}

    with pytest.warns(UserWarning, match="not proven"):
        model = mb.from_pyro(step, actions={"look": 4}, states={"on": [bool] * 4}, observations=["o"])
    for look, lit in itertools.product(range(4), repeat=2):
        assert chance_at(model, look=look, **{f"on_{lit}": True}) == pytest.approx(0.9 if look == lit else 0.1)


def test_a_parameter_may_start_at_random_and_keeps_its_type():
    def step(prev, action):
        table = pyro.param("table", torch.rand(3, 3) + 0.1, constraint=dist.constraints.simplex)
        pyro.sample("n", dist.Categorical(table[prev.n]))

    model = mb.from_pyro(step, states={"n": 3})
    assert pyro.param("table").dtype == torch.float32
    assert model.factors["n"].dense == pytest.approx(pyro.param("table").detach().numpy(), abs=1e-6)


def test_a_random_number_beside_a_parameter_is_still_refused():
    with pytest.raises(mb.ModelError, match="random number of its own"):
        mb.from_pyro(lambda: coin(pyro.param("p", torch.rand(())) + 1e-9 * torch.rand(())), observations=["o"])


class Windy(PyroModule):
    def __init__(self):
        super().__init__()
        self.rate = PyroParam(torch.tensor(0.25), constraint=dist.constraints.unit_interval)
        self.gust = PyroSample(lambda self: dist.Bernoulli(self.rate))

    def forward(self, prev, action):
        return {"o": self.gust * self.gust}


@pytest.mark.parametrize("step", [Windy, lambda: lambda prev, p=0.25: coin(p), lambda: lambda p=0.25, *, q=1: coin(p)])
def test_modules_and_default_arguments(step):
    assert chance_at(mb.from_pyro(step(), observations=["o"])) == pytest.approx(0.25)


class Clock:
    shared = 0

    def __init__(self):
        self.t, self.log, self.is_painted, self.last = 0, [], False, 0
        self.day, self.visits = datetime.date(2000, 1, 1), collections.Counter()
        self.ticks, self.buffer, self.cache = itertools.count(), torch.zeros(()), {}

    def counting(self, prev, action):
        self.t += 1
        coin(0.1 if self.t < 10**6 else 0.9)

    def counting_rarely(self, prev, action):
        self.t += int(action.a == 17)
        coin(0.1 if self.t < 10**6 else 0.9)

    def counting_in_its_class(self, prev, action):
        Clock.shared += 1
        coin(0.1 if Clock.shared < 10**6 else 0.9)

    def listing(self, prev, action):
        self.log.append(1)
        coin(0.1 if len(self.log) < 10**6 else 0.9)

    def ageing(self, prev, action):
        self.day += datetime.timedelta(1)
        coin(0.1 if self.day.year < 3000 else 0.9)

    def ticking(self, prev, action):
        coin(0.1 if next(self.ticks) < 10**6 else 0.9)

    def filling(self, prev, action):
        coin(0.1 if self.buffer.add_(1) < 10**6 else 0.9)

    def latching(self, prev, action):
        self.is_painted |= bool(action.a)
        coin(0.9 if self.is_painted else 0.1)

    def lagging(self, prev, action):
        coin(0.9 if self.last else 0.1)
        self.last = int(action.a == 17)

    def logging(self, prev, action):
        self.t += 1
        self.log.append(int(action.a))
        self.visits["log"] += 1
        coin(0.25)

    def caching(self, prev, action):
        self.hand = Hand(self.cache.setdefault(int(action.a), 0.25))
        coin(self.hand.card)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("counting", "self.t"),
        ("counting_rarely", "self.t"),
        ("counting_in_its_class", "shared"),
        ("listing", "self.log"),
        ("ageing", "self.day"),
        ("ticking", "self.ticks"),
        ("filling", "self.buffer"),
        ("latching", "self.is_painted"),
        ("lagging", "self.last"),
    ],
)
def test_a_function_that_remembers_its_calls_is_refused(method, name):
    clock = Clock()
    with pytest.raises(mb.ModelError, match=f"remembers its calls in [^;]*{name};"):
        mb.from_pyro(getattr(clock, method), actions={"a": 30}, observations=["o"])
    assert (clock.t, clock.log, clock.is_painted, clock.buffer, Clock.shared) == (0, [], False, 0, 0)


def test_a_closure_a_default_and_a_parameter_remember_too():
    calls = 0

    def closure():
        nonlocal calls
        calls += 1
        coin(0.1 if calls < 10**6 else 0.9)

    def default(seen=[]):  # noqa: B006
        seen.append(0)
        coin(0.1 if len(seen) < 10**6 else 0.9)

    def parameter():
        coin(0.1 if pyro.param("t", torch.zeros(())).add_(1) < 10**6 else 0.9)

    for step, name in ((closure, "calls"), (default, "seen"), (parameter, "the parameter 't'")):
        with pytest.raises(mb.ModelError, match=f"remembers its calls in {name}"):
            mb.from_pyro(step, observations=["o"])


class Slotted:
    __slots__ = ("last",)


def test_slots_and_sets_remember_too_and_are_put_back():
    box, seen = Slotted(), set()

    def slot(prev, action):
        coin(0.9 if getattr(box, "last", 0) else 0.1)
        box.last = int(action.a)

    def growing():
        seen.add(len(seen))
        coin(0.1 if len(seen) < 10**6 else 0.9)

    for step, name in ((slot, "box.last"), (growing, "seen")):
        with pytest.raises(mb.ModelError, match=f"remembers its calls in {name};"):
            mb.from_pyro(step, actions=["a"], observations=["o"])
    assert (hasattr(box, "last"), seen) == (False, set())


@pytest.mark.parametrize("method", ["logging", "caching"])
def test_a_log_or_a_cache_is_allowed_but_not_called_exact(method):
    with pytest.warns(UserWarning, match="not proven: it changes self"):
        assert chance_at(mb.from_pyro(getattr(Clock(), method), actions={"a": 30}, observations=["o"])) == 0.25


def test_a_library_cache_does_no_harm():
    cached = functools.cache(lambda n: 0.25 * n)
    model = mb.from_pyro(lambda prev, action: coin(cached(int(action.a))), actions={"a": 3}, observations=["o"])
    assert chance_at(model, a=2) == 0.5


def until_two_agree():
    for turn in itertools.count():
        if pyro.sample(f"a{turn}", dist.Bernoulli(0.5)) == pyro.sample(f"b{turn}", dist.Bernoulli(0.5)):
            return {"o": turn > 0}


def again(depth=0):
    return again(depth + 1) if pyro.sample(f"more{depth}", dist.Bernoulli(0.01)) else {"o": depth > 0}


@pytest.mark.parametrize("step", [until_two_agree, again])
def test_a_loop_that_may_never_end_is_refused(step, monkeypatch):
    monkeypatch.setattr("mbuf_ppl.formats.bridges.pyro.sites._MOST_SITES", 2000)
    with pytest.raises(mb.MbufError, match="without end"):
        mb.from_pyro(step, observations=["o"])


def test_a_bounded_loop_is_walked():
    def step():
        return {"o": all(pyro.sample(f"toss{i}", dist.Bernoulli(0.9)) for i in range(30))}

    assert chance_at(mb.from_pyro(step, observations=["o"])) == pytest.approx(0.9**30)
