import dataclasses
import functools
import itertools
import random
import warnings
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro_reference import HEAD, Writer, assert_same_steps, fewer_checks  # noqa: F401
from reference import assert_equivalent

import mbuf_ppl as mb
from mbuf_ppl.formats.bridges.pyro import methods
from mbuf_ppl.model.expressions import Ref

pytestmark = pytest.mark.filterwarnings("error")


def compiled(source):
    names = {"__name__": "typed_in"}
    exec(source, names)
    return names["step"]


@pytest.fixture
def traced_only(monkeypatch):
    """With no plain walk, a function whose tensors cannot be traced ends in a warning, which is an error here."""
    monkeypatch.setattr(methods, "_WALKS", [(2**16, False)])


@pytest.mark.parametrize("seed", (0, 1, 3, 4))
def test_random_functions_are_walked_exactly_with_traced_tensors(seed, traced_only):
    writer = Writer(seed)
    step = compiled(writer.source())
    assert_same_steps(mb.from_pyro(step, **writer.declared), step)


@pytest.mark.parametrize("seed", range(101, 105))
def test_random_functions_are_walked_exactly(seed):
    writer = Writer(seed)
    step = compiled(writer.source())
    assert_same_steps(mb.from_pyro(step, **writer.declared), step)


@pytest.mark.parametrize("seed", (200, 202))
def test_where_paths_are_too_many_they_are_probed_and_the_user_is_told(seed, monkeypatch):
    monkeypatch.setattr(methods, "_WALKS", [])
    writer = Writer(seed)
    step = compiled(writer.source())
    with pytest.warns(UserWarning, match="checked against it on .* and not proven.*paths are too many"):
        model = mb.from_pyro(step, **writer.declared)
    assert_same_steps(model, step)


def test_forty_coupled_variables_and_a_value_that_is_read_early():
    def step(prev, action):
        early = bool(prev.x0)
        for i in range(40):
            chance = 0.9 if prev[f"x{i}"] and prev[f"x{(i + 7) % 40}"] else 0.2
            pyro.sample(f"x{i}", dist.Bernoulli(0.5 if i == 30 and early else chance))
        return {"o": prev.x1}

    with pytest.warns(UserWarning, match="not proven"):
        model = mb.from_pyro(step, states=[f"x{i}" for i in range(40)], observations=["o"])
    assert "\nx29 = if prev(x29) and prev(x36) then flip(0.9) else flip(0.2)\n" in str(model)
    assert set(model.factors["x30"].parents) == {Ref("x0", 1), Ref("x30", 1), Ref("x37", 1)}


KEY = [1, 0, 1, 1, 0, 0, 1, 0, 1, 1, 1, 0, 0, 1, 0, 1, 0]


@pytest.mark.parametrize(
    "test", ["all(prev[f'x{i}'] == KEY[i] for i in range(17))", "(prev.x == torch.tensor(KEY)).all()"]
)
def test_a_dependence_that_shows_once_in_a_hundred_thousand(test):
    source = f"""{HEAD}KEY = {KEY}
def step(prev, action):
    rare = {test}
    for i in range(17):
        pyro.sample(f"x{{i}}", dist.Bernoulli(0.9 if prev[f"x{{i}}"] else 0.2))
    pyro.sample("o", dist.Bernoulli(0.7 if rare else 0.1))
"""
    step = compiled(source)
    with pytest.warns(UserWarning, match="not proven"):
        factor = mb.from_pyro(step, states=[f"x{i}" for i in range(17)], observations=["o"]).factors["o"]
    row = sum(KEY[int(parent.name[1:])] * stride for parent, stride in zip(factor.parents, factor.strides, strict=True))
    assert (factor.dense[:, 1] == 0.7).nonzero()[0].tolist() == [row]


TOMATOES = """action water : 0..12
action bucket
state {states}
observation {sensors}
{rules}
""".format(
    states=", ".join(f"wet_{i}" for i in range(13)),
    sensors=", ".join(f"looks_{i}" for i in range(13)),
    rules="\n".join(f"wet_{i} = water == {i} or prev(wet_{i}) and flip(0.95)" for i in range(13))
    + "".join(f"\nlooks_{i} = wet_{i} or bucket" for i in range(13)),
)


@pytest.mark.parametrize("states", [["wet"], {"wet": [bool] * 13}, [f"wet_{i}" for i in range(13)]])
def test_a_site_in_a_plate_is_a_family(states):
    def step(prev, action):
        with pyro.plate("tomatoes", 13) as tomato:
            wet = pyro.sample("wet", dist.Bernoulli(torch.where(tomato == action.water, 1.0, 0.95 * prev.wet)))
            pyro.deterministic("looks", wet.long() | action.bucket)

    goal = {"garden": lambda now: now.wet.mean()}
    model = mb.from_pyro(
        step, actions={"water": 13, "bucket": bool}, states=states, observations=["looks"], utilities=goal
    )
    assert model.rules == mb.parse(TOMATOES).rules
    assert f"garden = ({' + '.join(model.state_names)}) / 13" in str(model)


def test_a_family_of_two_dimensions_with_an_init():
    def step(prev, action):
        cell = pyro.sample("cell", dist.Categorical(torch.eye(3)[prev.cell.T] * 0.7 + 0.1).to_event(2))
        return {"o": cell[0, 1] == 2}

    first = torch.tensor([[0, 1], [2, 0]])
    model = mb.from_pyro(step, states={"cell": 3}, observations=["o"], init=lambda: {"cell": first})
    assert "cell_0_1 = if flip(0.3) then choice(0, 1, 2) else prev(cell_1_0)" in str(model)
    assert "init cell_1_0 = 2" in str(model)


@dataclasses.dataclass
class Pair:
    left: object
    right: object


class Machine(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer = torch.nn.Linear(2, 3)

    def forward(self, prev, action):
        inputs = torch.stack([prev.n, action.a]).float()
        n = pyro.sample("n", dist.Categorical(logits=self.layer(inputs)))
        pyro.sample("o", dist.Bernoulli(torch.softmax(torch.nn.functional.one_hot(n, 3).float(), 0)[0]))


@functools.lru_cache
def cached_chance(n):
    return [0.1, 0.5, 0.8][n]


def with_objects(prev, action):
    pair, box = Pair(prev.n, action.a), SimpleNamespace(total=0)
    if pair.right:
        pair.left, box.total = 2 - pair.left, 1
    return {"n": pair.left, "o": pyro.sample("coin", dist.Bernoulli(cached_chance(int(pair.left)))) * box.total}


def with_loops(prev, action):
    left, rounds = int(prev.n), 0
    while left:
        left -= 1
        if pyro.sample(f"stop{left}", dist.Bernoulli(0.4)):
            break
        rounds += 1
    else:
        return {"n": rounds, "o": action.a}
    return {"n": left, "o": 0}


def with_closures(prev, action):
    count = 0

    def bump(by=1, *more):
        nonlocal count
        count += by + sum(more)

    match prev.n.item():
        case 0 | 1 if action.a:
            bump(1, 1)
        case 2:
            bump()
        case _:
            pass
    first, *_ = sorted([count, 1], key=lambda value: -value)
    return dict(n=count, o=first > 1)  # noqa: C408


def with_numpy(prev, action):
    table = np.array([[0.2, 0.8, 0.0], [0.0, 0.5, 0.5], [1.0, 0.0, 0.0]])
    n = pyro.sample("n", dist.Categorical(torch.from_numpy(table[prev.n.item()])))
    flags = []
    if action.a:
        flags.append(np.exp(-float(n)))
    else:
        flags.append(0.5)
    pyro.sample("o", dist.Bernoulli(flags[0]))


def with_tensors_changed_in_place(prev, action):
    chances = torch.ones(3)
    chances[prev.n] *= 3
    view = chances[1:]
    if action.a:
        view += 2
    chances[chances > 4] = 0.0
    chances /= chances.sum()
    n = pyro.sample("n", dist.Categorical(chances))
    pyro.deterministic("o", torch.cumsum(chances, 0)[n] > 0.61)


def with_a_sequential_plate(prev, action):
    total = prev.n
    for i in pyro.plate("coins", 2):
        total = total + pyro.sample(f"coin{i}", dist.Bernoulli(0.2 + 0.5 * action.a)).long()
    return {"n": total % 3, "o": 0 < total <= 2}


@pytest.mark.parametrize(
    "step",
    [
        Machine(),
        with_objects,
        with_loops,
        with_closures,
        with_numpy,
        with_tensors_changed_in_place,
        with_a_sequential_plate,
    ],
)
def test_ordinary_python_is_traced(step, traced_only):
    assert_same_steps(mb.from_pyro(step, actions=["a"], states={"n": 3}, observations=["o"]), step)


RING = torch.eye(30, dtype=torch.float64).roll(1, 1) + torch.eye(30, dtype=torch.float64)
PAIRS = RING.nonzero()[:, 1].reshape(30, 2)


@pytest.mark.parametrize(
    "chances",
    [
        lambda x: RING @ x / 3,
        lambda x: (RING * x).mean(-1),
        lambda x: torch.einsum("ij,j->i", RING, x) / 3,
        lambda x: torch.nn.functional.conv1d(x.view(1, 1, 30), torch.ones(1, 1, 3).double() / 4, padding=1).flatten(),
        lambda x: torch.nn.functional.pad(x, (1, 0), value=0.3)[:-1] * 0.5,
        lambda x: (RING * 0.7).gather(1, x.long()[:, None]).squeeze(1),
        lambda x: RING[x.long(), x.long().roll(2)] * 0.4,
        lambda x: x[PAIRS].max(1).values * 0.5 + x[PAIRS].max(1).indices * 0.1,
        lambda x: torch.stack([x, 1 - x.flip(0)]).softmax(0)[0],
        lambda x: x.index_fill(0, torch.tensor([2]), 0.5),
        lambda x: torch.tensor([0.2 * sum(x[j] for j in pair) for pair in PAIRS.tolist()]),
    ],
)
def test_an_operation_on_a_long_vector_keeps_its_elements_apart(chances, traced_only):
    def step(prev, action):
        pyro.sample("x", dist.Bernoulli(chances(prev.x.double())))

    model = mb.from_pyro(step, states={"x": [bool] * 30})
    for x in np.random.default_rng(0).integers(2, size=(20, 30)):
        factors = [model.factors[name] for name in model.state_names]
        rows = [
            sum(x[int(p.name[2:])] * stride for p, stride in zip(f.parents, f.strides, strict=True)) for f in factors
        ]
        found = [factor.dense[row, 1] for factor, row in zip(factors, rows, strict=True)]
        assert found == pytest.approx(chances(torch.tensor(x).double()).tolist(), abs=1e-6)


def with_a_generator(prev, action):
    def counts():
        yield from range(prev.n)

    return {"n": len(list(counts())), "o": action.a}


def with_a_handler(prev, action):
    try:
        return {"n": 2 // int(prev.n), "o": 0}
    except ZeroDivisionError:
        return {"n": 0, "o": action.a}


def with_a_growing_list(prev, action):
    chosen = [0]
    if action.a:
        chosen.append(prev.n)
    return {"n": chosen[-1], "o": len(chosen) - 1}


def with_two_names_for_a_tensor(prev, action):
    one, other = torch.tensor(0), torch.tensor(0)
    either = one if action.a else other
    either += 1
    return {"n": one + (prev.n > 0), "o": other}


def with_sites_in_either_order(prev, action):
    if pyro.sample("order", dist.Bernoulli(0.3)):
        x = pyro.sample("x", dist.Bernoulli(0.2))
        y = pyro.sample("y", dist.Bernoulli(0.9 if x else 0.4))
    else:
        y = pyro.sample("y", dist.Bernoulli(0.6))
        x = pyro.sample("x", dist.Bernoulli(0.1 if y else 0.7))
    return {"n": x + y, "o": x}


@pytest.mark.parametrize(
    "step",
    [with_a_generator, with_a_handler, with_a_growing_list, with_two_names_for_a_tensor, with_sites_in_either_order],
)
def test_what_is_hard_to_trace_is_still_exact(step):
    assert_same_steps(mb.from_pyro(step, actions=["a"], states={"n": 3}, observations=["o"]), step)


def test_noise_that_many_variables_share_becomes_a_state():
    def step(prev, action):
        storm = pyro.sample("storm", dist.Bernoulli(0.1))
        pyro.sample("wet", dist.Bernoulli(torch.maximum(storm, 0.9 * prev.wet)))

    with pytest.warns(UserWarning, match="kept among the states: storm"):
        model = mb.from_pyro(step, states={"wet": [bool] * 13})
    assert "\nwet_4 = storm or prev(wet_4) and flip(0.9)\n" in str(model)


def test_a_sensor_reads_a_position_that_one_slip_moved():
    def step(prev, action):
        moves = 1 - pyro.sample("slip", dist.Bernoulli(0.1)).long()
        x, y = (prev.x + moves * action.east) % 5, (prev.y + moves * (1 - action.east)) % 5
        return {"home": (x == 2) & (y == 3), "x": x, "y": y}

    model = mb.from_pyro(step, actions=["east"], states={"x": 5, "y": 5}, observations=["home"])
    assert set(model.factors["home"].parents) == {Ref("x"), Ref("y")}
    assert_same_steps(model, step)


def chances(step, name="s", **declared):
    model = mb.from_pyro(step, **{"states": [name], "observations": ["o"], **declared})
    return model.factors[name].dense[:, -1].tolist()


def coin(chance, name="s"):
    return {"o": pyro.sample(name, dist.Bernoulli(chance))}


@pytest.mark.parametrize(
    "is_left",
    [
        lambda move: move == "left",
        lambda move: move == 0,
        lambda move: move != "right",
        lambda move: not move,
        lambda move: move in ("left",),
        lambda move: {"left": True, "right": False}[move],
        lambda move: [True, False][move],
    ],
)
def test_a_named_value_is_both_its_name_and_its_index_everywhere(is_left):
    model = mb.from_pyro(
        lambda prev, action: coin(0.9 if is_left(action.move) else 0.1),
        actions={"move": ["left", "right"]},
        states=["s"],
        observations=["o"],
        utilities={"u": lambda now: is_left(now.move)},
    )
    assert model.factors["s"].dense[:, 1].tolist() == [0.9, 0.1]
    history = mb.History(model.actions, model.observations, {"move": [0, 1], "o": [0, 0]})
    assert mb.expected_utility(model, history).tolist() == [1, 0]


def test_a_named_site_equals_its_name():
    def step(prev, action):
        sky = pyro.sample("sky", dist.Categorical(torch.tensor([0.7, 0.3])))
        return {"o": sky == "rain"}

    assert "o = sky == rain" in str(mb.from_pyro(step, states={"sky": ["sun", "rain"]}, observations=["o"]))


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (lambda a: a.move == "lfet", "'lfet', which is not among"),
        (lambda a: (1 - a.move) == "left", "is compared with 'left'"),
        (lambda a: a.push == "yes", "is compared with 'yes'"),
    ],
)
def test_a_comparison_that_could_never_hold_is_an_error(test, message):
    with pytest.raises(mb.ModelError, match=message):
        chances(
            lambda prev, action: coin(0.9 if test(action) else 0.1), actions={"move": ["left", "right"], "push": bool}
        )


@pytest.mark.parametrize("name", ["items", "get", "keys", "values", "_read"])
def test_a_variable_hides_a_method_of_its_name(name):
    assert chances(lambda prev, action: coin(0.9 if getattr(prev, name) else 0.1, name), name) == [0.1, 0.9]


MATRIX = torch.tensor([[0.9, 0.1], [0.2, 0.8]])


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda s: pyro.sample("n", dist.Bernoulli(0.9).mask(False)), [0.9]),
        (lambda s: pyro.sample("n", dist.Bernoulli(0.9).expand([2]).to_event(1).mask(False)).all(), [0.81]),
        (lambda s: pyro.sample("n", dist.Bernoulli(0.3), sample_shape=torch.Size([3])).sum() > 0, [0.657]),
        (lambda s: pyro.sample("n", dist.Bernoulli(0.1), torch.Size([40])).sum() > 0, [1 - 0.9**40]),
        (lambda s: pyro.sample("n", dist.Binomial(2, 0.0)) > 0, [0]),
        (lambda s: pyro.sample("n", dist.Binomial(1.0 + s, 0.5)) > 0, [0.5, 0.75]),
        (lambda s: pyro.sample("n", dist.Binomial(torch.tensor([1.0, 2.0]), 0.5))[1] > 0, [0.75]),
        (lambda s: pyro.sample("n", dist.Multinomial(2, MATRIX[0]))[1] > 0, [0.19]),
        (lambda s: pyro.sample("n", dist.BetaBinomial(1.0 + s, 1.0, 1)), [1 / 2, 2 / 3]),
        (lambda s: pyro.sample("n", dist.OneHotCategorical(MATRIX[s]))[1], [0.1, 0.8]),
        (lambda s: pyro.sample("n", dist.Categorical(torch.eye(2)[s] @ MATRIX)), [0.1, 0.8]),
        (lambda s: pyro.sample("n", dist.Delta(s.double())), [0, 1]),
    ],
)
def test_kinds_of_site(draw, expected):
    assert chances(lambda prev, action: {"s": draw(prev.s), "o": 0}) == pytest.approx(expected, abs=1e-13)


class OwnTwister(random.Random):
    pass


GENERATOR, TWISTER, TORCH = np.random.default_rng(1), random.Random(1), torch.Generator()


@pytest.mark.parametrize(
    "noise",
    [
        lambda: GENERATOR.random(),
        lambda: TWISTER.random(),
        lambda: torch.rand((), generator=TORCH),
        lambda: np.random.default_rng().random(),
        lambda: random.Random().random(),
        lambda: random.SystemRandom().random(),
        np.random.default_rng(2).random,
        np.random.rand,
        OwnTwister(1).random,
    ],
)
def test_any_other_generator_is_refused_however_rarely_it_matters(noise):
    with pytest.raises(mb.ModelError, match="no randomness but pyro"):
        chances(lambda prev, action: {"s": prev.s ^ int(noise() < 1e-9), "o": 0})


def test_an_init_must_set_a_state_and_is_told_of_a_site_that_sets_none():
    declared = {"states": ["s", "t"], "observations": ["o"]}

    def step(prev, action):
        return {"s": prev.s, "t": prev.t, "o": prev.s}

    with pytest.raises(mb.ModelError, match="init sets no state"):
        mb.from_pyro(step, init=lambda: pyro.sample("s_0", dist.Bernoulli(0.01)), **declared)
    with pytest.warns(UserWarning, match="'t0' of init is not a state"):
        mb.from_pyro(step, init=lambda: [pyro.sample(name, dist.Bernoulli(0.1)) for name in ("s", "t0")], **declared)


def test_a_utility_may_sum_over_a_hundred_variables():
    names = [f"x{i}" for i in range(100)]
    model = mb.parse(
        f"state {', '.join(names)}\nobservation o\no = x0\n" + "\n".join(f"{x} = flip(0.25)" for x in names)
    )
    with warnings.catch_warnings(action="error"):
        model = mb.define(model, utilities={"u": lambda now: 0 if now.o else sum(now[x] for x in names[1:3])})
        model = mb.define(model, utilities={"v": lambda now: sum(now[x] for x in names) - 2 * now.o})
    history = mb.History((), model.observations, {"o": [1, 0]})
    assert mb.expected_utility(model, history, "u") == pytest.approx([0, 0.5])
    assert mb.expected_utility(model, history, "v") == pytest.approx([23.75, 24.75])


def test_a_utility_with_too_many_paths_or_with_a_memory_is_refused():
    names, calls = [f"x{i}" for i in range(30)], itertools.count()
    model = mb.parse(f"observation {', '.join(names)}\n" + "\n".join(f"{x} = flip(0.25)" for x in names))
    with pytest.raises(mb.MbufError, match=r"utility u has over .* paths, .* the limit is 262,144"):
        mb.define(model, utilities={"u": lambda now: [bool(now[x]) for x in names].count(True)})
    with pytest.raises(mb.ModelError, match="utility u behaved differently"):
        mb.define(model, utilities={"u": lambda now: next(calls) % 2 and now.x0})


def test_pyro_with_shared_noise_plates_float32_and_many_values():
    weights = torch.tensor([0.1, 0.2, 0.7], dtype=torch.float32)

    def step(prev, action):
        with pyro.plate("pair", 2):
            coins = pyro.sample("coins", dist.Bernoulli(torch.tensor([0.3, 0.6])))
        pyro.deterministic("x", coins[0])
        pyro.deterministic("n", (prev.n + coins.sum().long() * (action.go == 1)) % 3)
        pyro.sample("o", dist.Categorical(weights) if coins[0] else dist.Binomial(2, 0.5))

    declared = {"actions": {"go": ["no", "yes"]}, "states": {"x": bool, "n": 3}, "observations": {"o": 3}}
    expected = mb.parse(
        "action go : {no, yes}\nstate x\nstate n : 0..2\nobservation o : 0..2\ninit n = 1\nx = flip(0.3)\n"
        "n = (prev(n) + (x + flip(0.6)) * (go == yes)) % 3\n"
        "o = if x then choice(0: 0.1, 1: 0.2, 2: 0.7) else choice(0: 0.25, 1: 0.5, 2: 0.25)"
    )
    assert_equivalent(expected, mb.from_pyro(step, init=lambda: {"n": 1}, **declared))
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda prev, action: pyro.sample("drift", dist.Normal(0.0, 1.0)), "'drift' .* is continuous"),
        (lambda prev, action: pyro.sample("hits", dist.Poisson(1.0)), "'hits' .* infinitely many"),
        (lambda prev, action: pyro.sample("o", dist.Bernoulli(0.5), obs=torch.ones(())), "'o' conditions"),
        (lambda prev, action: {"o": 2}, "gave o the value 2"),
        (lambda prev, action: {"o": prev.q}, "unknown name q"),
        (lambda prev, action: None, "does not always set o"),
        (lambda prev, action: {"o": torch.rand(()) < 0.5}, "randomness"),
        (lambda prev, action: pyro.sample("o", dist.Bernoulli(1.5 if prev.o else 0.5)), "'o' has the probabilities"),
        (lambda prev, action: [pyro.sample("o", dist.Bernoulli(0.5)) for _ in "ab"], "'o' occurs twice"),
    ],
)
def test_a_pyro_function_that_is_no_finite_world(step, message):
    with pytest.raises(mb.MbufError, match=message):
        mb.from_pyro(step, observations=["o"])
