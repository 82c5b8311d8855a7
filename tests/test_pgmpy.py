import numpy as np
import pandas as pd
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import VariableElimination
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork
from reference import assert_equivalent

import mbuf_ppl as mb

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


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


def random_network(seed):
    """A network whose observations W and Y have children, and the same unrolled over slices 0 to 2."""
    rng, sizes = np.random.default_rng(seed), {"W": 2, "A": 2, "Y": 3, "B": 2}
    names = list(sizes)
    within = [(x, y) for i, x in enumerate(names) for y in names[i + 1 :] if rng.random() < 0.6 or x + y == "AY"]
    across = [(x, y) for x in names for y in names if rng.random() < 0.25]
    network, unrolled = DynamicBayesianNetwork(), DiscreteBayesianNetwork()
    network.add_nodes_from(names)
    network.add_edges_from([((x, 0), (y, 0)) for x, y in within] + [((x, 0), (y, 1)) for x, y in across])
    for name in names:
        if not any(name in edge for edge in within) and (name, name) not in across:
            across.append((name, name))
            network.add_edge((name, 0), (name, 1))
    for name in names:
        for time in (0, 1):
            parents = [(x, time) for x, y in within if y == name] + [(x, 0) for x, y in across if y == name and time]
            counts = [sizes[x] for x, _ in parents]
            table = rng.dirichlet(np.ones(sizes[name]), int(np.prod(counts))).T
            network.add_cpds(TabularCPD((name, time), sizes[name], table, parents or None, counts or None))
            for shift in range(time + 1):
                node, sources = f"{name}{time + shift}", [f"{x}{t + shift}" for x, t in parents]
                unrolled.add_node(node)
                unrolled.add_edges_from([(source, node) for source in sources])
                unrolled.add_cpds(TabularCPD(node, sizes[name], table, sources or None, counts or None))
    return network, VariableElimination(unrolled)


@pytest.mark.parametrize("first_slice", [0, 1])
@pytest.mark.parametrize("seed", range(10))
def test_observations_with_children_agree_with_variable_elimination(seed, first_slice):
    network, exact = random_network(seed)
    model = mb.from_pgmpy(network, observations=["W", "Y"], first_slice=first_slice)
    history = mb.History((), model.observations, {"W": [1, 0], "Y": [2, 1]})
    seen = {f"{name}{first_slice + t}": int(value) for name in "WY" for t, value in enumerate(history.columns[name])}
    posterior = mb.filter_states(model, history)
    assert np.exp(posterior.log_likelihood) == pytest.approx(exact.query(list(seen)).get_value(**seen))
    assert posterior.marginals["A"][1] == pytest.approx(exact.query([f"A{first_slice + 1}"], seen).values)


def chain(start=(0.5, 0.5)):
    network = DynamicBayesianNetwork([(("Z", 0), ("Z", 1)), (("Z", 0), ("Y", 0))])
    network.add_cpds(
        TabularCPD(("Z", 0), 2, [[p] for p in start]),
        TabularCPD(("Z", 1), 2, [[0.9, 0.1], [0.1, 0.9]], [("Z", 0)], [2]),
        TabularCPD(("Y", 0), 2, [[0.8, 0.3], [0.2, 0.7]], [("Z", 0)], [2]),
    )
    return network


def test_of_two_tables_the_one_that_pgmpy_uses_counts():
    network = chain()
    network.add_cpds(TabularCPD(("Z", 1), 2, [[0.6, 0.4], [0.4, 0.6]], [("Z", 0)], [2]))
    with pytest.warns(UserWarning, match=r"\(Z, 1\) has two tables"):
        model = mb.from_pgmpy(network, observations=["Y"])
    assert model.factors["Z"].dense[0, 0] == network.get_cpds(("Z", 1)).values[0, 0] == 0.9


def test_a_table_that_is_rounded_as_pgmpy_allows_is_rescaled():
    model = mb.from_pgmpy(chain((0.333, 0.666)), observations=["Y"])
    assert model.initial_factors["Z"].dense[0] == pytest.approx([1 / 3, 2 / 3])


@pytest.mark.parametrize("layout", ["wide", "pd-multiindex", "sorted"])
def test_pgmpys_own_samples_are_episodes(layout):
    network = chain()
    network.initialize_initial_state()
    wide, frame = (network.simulate(3, 4, seed=0, show_progress=False, return_format=f) for f in ("wide", layout))
    history = mb.read_history(frame, mb.from_pgmpy(network, observations=["Y"], first_slice=0))
    assert history.starts.tolist() == [0, 4, 8]
    assert (
        history.columns["Y"].tolist() == pd.DataFrame({t: wide["Y", t] for t in range(4)}).to_numpy().ravel().tolist()
    )


def test_pgmpy_can_sample_an_export_with_nodes_that_nothing_reads():
    model = mb.parse("action a\nstate s\nobservation o, p\ns = prev(s) xor flip(0.1)\no = s\np = flip(0.5)")
    assert len(mb.to_pgmpy(model).simulate(2, show_progress=False)) == 2
    assert mb.from_pgmpy(mb.to_pgmpy(model), actions=["a"], observations=["o", "p"]) == model
