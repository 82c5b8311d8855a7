import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DynamicBayesianNetwork
from reference import all_actions, random_history, random_model, starts, steps

import mbuf_ppl as mb
from mbuf_ppl.formats import files


def assert_equivalent(one, other):
    """The same distribution of the first state, and of every step from every state and action."""

    def table(outcomes):
        return {frozenset(values.items()): p for values, p in outcomes}

    assert table(starts(other)) == pytest.approx(table(starts(one)), abs=1e-14)
    for before, _ in starts(one):
        for action in all_actions(one):
            assert table(steps(other, before, action)) == pytest.approx(table(steps(one, before, action)), abs=1e-14)


@pytest.mark.parametrize("form", ["pyro", "pgmpy"])
@pytest.mark.parametrize("name", ["hidden_variable", "observed_variable"])
def test_the_papers_worlds_are_the_same_in_all_three_forms(name, form):
    text, other = mb.load(name), mb.load(f"{name}_{form}")
    assert_equivalent(text, other)
    for utility in text.utilities:
        assert mb.audit(other, utility).value == pytest.approx(mb.audit(text, utility).value)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6])
def test_round_trips_through_pyro_source_and_pgmpy(seed, tmp_path):
    model = random_model(seed, states=2)
    mb.save(model, tmp_path / "world.py")
    names = {"actions": [a.name for a in model.actions], "observations": [o.name for o in model.observations]}
    history = random_history(model, 30, seed)
    for other in (mb.load(tmp_path / "world.py"), mb.from_pgmpy(mb.to_pgmpy(model), **names)):
        assert_equivalent(model, other)
        assert mb.log_likelihood(other, history) == pytest.approx(mb.log_likelihood(model, history))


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
        (lambda prev, action: pyro.sample("many", dist.Bernoulli(torch.full([40], 0.5))), "paths through"),
    ],
)
def test_a_pyro_function_that_is_no_finite_world(step, message):
    with pytest.raises(mb.MbufError, match=message):
        mb.from_pyro(step, observations=["o"])


def weather(column=(0.1, 0.9)):
    network = DynamicBayesianNetwork([(("sky", 0), ("sky", 1)), (("seed", 1), ("sky", 1)), (("sky", 0), ("wet", 0))])
    skies, seeds = ["sun", "cloud", "rain"], ["off", "on"]
    moves = [[0.8, 0.3, 0.1, 0.5, 0.0, 0.0], [0.2, 0.4, 0.3, 0.5, 0.2, 0.0], [0.0, 0.3, 0.6, 0.0, 0.8, 1.0]]
    network.add_cpds(
        TabularCPD(
            ("sky", 1),
            3,
            moves,
            [("seed", 1), ("sky", 0)],
            [2, 3],
            {("sky", 1): skies, ("seed", 1): seeds, ("sky", 0): skies},
        ),
        TabularCPD(("sky", 0), 3, [[0.5], [0.5], [0]], state_names={("sky", 0): skies}),
        # The parent's values in another order, and the sensor's table in slice 0 alone.
        TabularCPD(
            ("wet", 0),
            2,
            np.transpose([column, (0.7, 0.3), (1, 0)]),
            [("sky", 0)],
            [3],
            {("wet", 0): [False, True], ("sky", 0): skies[::-1]},
        ),
    )
    return network


def test_pgmpy_with_state_names_and_unequal_cardinalities():
    expected = mb.parse("""
        action seed : {off, on}
        state sky : {sun, cloud, rain}
        observation wet
        init sky = choice(sun, cloud)
        sky = table(prev(sky), seed) {
            sun, off: choice(sun: 0.8, cloud: 0.2); cloud, off: choice(sun: 0.3, cloud: 0.4, rain: 0.3);
            rain, off: choice(sun: 0.1, cloud: 0.3, rain: 0.6); sun, on: choice(sun, cloud);
            cloud, on: choice(cloud: 0.2, rain: 0.8); rain, on: rain }
        wet = if sky == rain then flip(0.9) else sky == cloud and flip(0.3)
    """)
    assert_equivalent(expected, mb.from_pgmpy(weather(), actions=["seed"], observations=["wet"]))
    with pytest.raises(mb.ModelError, match=r"\(wet, 0\) at sky = rain .* sum to one"):
        mb.from_pgmpy(weather((0.1, 0.8)), actions=["seed"], observations=["wet"])
    with pytest.raises(mb.ModelError, match="seed has no table"):
        mb.from_pgmpy(weather(), observations=["wet"])


def test_a_python_world_that_fails_names_its_line(tmp_path):
    (tmp_path / "w.py").write_text("x = 1\nworld = 1 / 0\n")
    with pytest.raises(mb.ModelError, match=r"w\.py, line 2: ZeroDivisionError"):
        mb.load(tmp_path / "w.py")


@pytest.mark.parametrize("name", ["hidden_variable", "tiger"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_world_files_in_any_encoding(name, encoding, ending, tmp_path):
    source = mb.formats.worlds.bundled()[name]
    path = tmp_path / source.name
    path.write_bytes(("# café\n" + source.read_text()).replace("\n", ending).encode(encoding))
    assert mb.load(path) == mb.load(name)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), files.replacing(tmp_path / "kept") as file:
        file.write("new")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept", "old")]
