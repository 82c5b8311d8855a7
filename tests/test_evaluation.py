"""Policy evaluation against a sum over every history, and environments against each other."""

import itertools

import numpy as np
import pytest
import reference

import mbuf_ppl as mb
from mbuf_ppl.agents.designer import labeller_of
from mbuf_ppl.agents.experience import Experience
from mbuf_ppl.budget import Budget
from mbuf_ppl.inference.environment import Environment, ModelEnvironment
from mbuf_ppl.inference.flattening import reachable_pomdp
from mbuf_ppl.inference.pomdp import joint_number, joint_values
from mbuf_ppl.model.expressions import Ref
from mbuf_ppl.planning.evaluating import actors, markov_chain
from mbuf_ppl.planning.policies import GraphActor, OpenLoop, PolicyGraph

NOISY = mb.parse("""
    action a
    state s
    observation o
    init s = flip(0.3)
    s = (prev(s) xor a) xor flip(0.1)
    o = s xor flip(0.2)
    utility u = 2 * s - a
""")


class Scrambler(PolicyGraph):
    """Its action is an arbitrary function of all that it has seen, so no two histories share a node."""

    def first_node(self):
        return ()

    def action_at(self, node):
        return hash(node) // 7 % 2

    def next_node(self, node, seen):
        return (*node, seen)


def by_histories(world, policy, steps):
    """The mean utility at each step, from the probability of each history and the filter's belief after it."""
    means = np.zeros(steps)
    for sights in itertools.product(range(2), repeat=steps):
        actions = [policy.action_at(sights[:step]) for step in range(steps)]
        history = mb.History(world.actions, world.observations, {"a": actions, "o": list(sights)})
        means += np.exp(mb.log_likelihood(world, history)) * mb.expected_utility(world, history)
    return means


def flat(world):
    return reachable_pomdp(world, list(world.utilities.values()))


def test_the_exact_sum_is_that_over_every_history():
    weights = [1, 0.5, 0, 2, 1]
    found = markov_chain.evaluate(Scrambler(), flat(NOISY), mb.Discount.custom(weights), Budget.of())
    truth = by_histories(NOISY, Scrambler(), len(weights))
    assert found.is_exact
    assert found.by_step[0] == pytest.approx(truth)
    assert found.means[0] * sum(weights) == pytest.approx(truth @ weights)


@pytest.mark.parametrize(("is_flat", "exact_edges"), [(True, 0), (True, 16), (False, 0)])
def test_the_interval_of_a_sample_holds_the_exact_value_about_as_often_as_it_says(is_flat, exact_edges, monkeypatch):
    discount, policy, pomdp = mb.Discount.horizon(4), Scrambler(), flat(NOISY)
    exact = markov_chain.evaluate(policy, pomdp, discount, Budget.of()).means[0]
    monkeypatch.setattr(markov_chain, "_MOST_EDGES", exact_edges)
    monkeypatch.setattr(markov_chain, "_REMEMBERED_NODES", 3)
    monkeypatch.setattr(markov_chain, "_MOST_EPISODES", 100)
    monkeypatch.setattr(actors, "_MOST_EPISODES", 20)

    def sample(seed):
        if is_flat:
            return markov_chain.evaluate(policy, pomdp, discount, Budget.of(), seed)
        exprs = list(NOISY.utilities.values())
        return actors.evaluate_actor(
            lambda _: GraphActor(policy, NOISY), NOISY, exprs, discount, Budget.of(), seed, True
        )

    samples = [sample(seed) for seed in range(60)]
    misses = np.array([abs(found.means[0] - exact) / found.errors[0] for found in samples])
    assert (misses < 1).mean() > 0.85
    assert (misses < 0.2).mean() < 0.8


def test_a_short_budget_gives_a_small_sample_and_not_an_exact_value():
    found = markov_chain.evaluate(Scrambler(), flat(NOISY), mb.Discount.horizon(12), Budget.of(1e-6))
    assert not found.is_exact
    assert found.errors[0] > 0.05


@pytest.mark.parametrize(("rule", "value", "is_exact"), [("true", 1, True), ("not prev(s)", 1 / 1.9, False)])
def test_a_discount_is_summed_for_ever_only_where_the_chain_settles(rule, value, is_exact):
    world = mb.parse(f"state s\nobservation o\ninit s = false\ns = {rule}\no = s\nutility u = s and not prev(s) or s")
    found = markov_chain.evaluate(OpenLoop([0]), flat(world), mb.Discount.geometric(0.9), Budget.of())
    assert (found.means[0], found.is_exact) == (pytest.approx(value, abs=1e-5), is_exact)


@pytest.mark.parametrize("seed", range(4))
def test_a_compiled_run_shows_what_single_steps_do(seed):
    world = reference.random_model(seed)
    one, other = ModelEnvironment(world, seed=seed), ModelEnvironment(world, seed=seed)
    actions = np.array([np.random.default_rng(seed).integers(a.size, size=30) for a in world.actions], np.int32)
    one.reset()
    other.reset()
    assert one.run(actions).tolist() == Environment.run(other, actions).tolist()


def test_experience_is_the_history_that_the_world_recorded_and_labels_are_counted():
    world = ModelEnvironment(NOISY, seed=0, records=True)
    world.reset()
    world.step(0)
    experience, labeller = Experience(world), labeller_of(world, {NOISY.variables["s"]: Ref("s")})
    for steps in (3, 4):
        experience.take(np.ones((1, steps), np.int32))
        experience.restart()
        experience.restart()
    run = world.trajectory()
    assert experience.history.to_frame().equals(run.history[1:].to_frame())
    assert experience.history.starts.tolist() == [0, 3]
    labels = [labeller.labels(np.array(steps))["s"] for steps in ([0, 5], [5, 6])]
    assert labels[1].tolist() == run.states["s"][6:].tolist()
    assert labeller.asked == {0, 5, 6}


def test_joint_numbers_count_with_the_last_variable_fastest():
    variables = (mb.Variable("x", ("a", "b", "c")), mb.Variable("y"))
    values = [dict(zip("xy", pair, strict=True)) for pair in itertools.product("abc", (False, True))]
    assert [joint_values(variables, number) for number in range(6)] == values
    assert [joint_number(variables, one) for one in values] == list(range(6))


# With chance 0.02 it runs round a ring of twenty, whose period no tail of the sum can see.
RARE_RING = mb.parse("""
    state lucky
    state at : 0..19
    observation o : 0..19
    init lucky = flip(0.02)
    init at = 0
    lucky = prev(lucky)
    at = (prev(at) + 1) % 20
    o = at
    utility u = lucky
""")


def test_few_pairs_are_summed_exactly_however_short_the_budget():
    found = markov_chain.evaluate(OpenLoop([0]), flat(RARE_RING), mb.Discount.geometric(0.99), Budget.of(1e-6))
    assert (found.means[0], found.errors) == (pytest.approx(0.02), None)


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_that_misses_a_rare_branch_does_not_claim_to_be_sure(seed, monkeypatch):
    monkeypatch.setattr(markov_chain, "_MOST_EDGES", 0)
    found = markov_chain.evaluate(OpenLoop([0]), flat(RARE_RING), mb.Discount.horizon(5), Budget.of(1e-6), seed)
    assert abs(found.means[0] - 0.02) < found.errors[0] <= 0.3


@pytest.mark.parametrize("most_edges", [0, 2**21])
def test_an_evaluation_in_time_stops_with_its_budget_and_says_so(most_edges, monkeypatch):
    monkeypatch.setattr(markov_chain, "_MOST_EDGES", most_edges)
    world, budget = mb.define(RARE_RING, utilities={"u": "lucky + (at % 4 == 0)"}), Budget.of(0.2)
    found = markov_chain.evaluate_in_time(OpenLoop([0]), flat(world), mb.Discount.geometric(0.9999), budget)
    assert found.means[0] == pytest.approx(0.27, abs=2e-3)
    assert found.is_extrapolated and budget.used < 0.21


@pytest.mark.parametrize("discount", [mb.Discount.horizon(50), mb.Discount.geometric(0.9)], ids=str)
def test_a_tiny_chance_of_a_huge_loss_is_not_taken_for_settled(discount):
    world = mb.parse("state dead\ninit dead = false\ndead = prev(dead) or flip(1e-13)\nutility u = -1e13 * dead")
    found = markov_chain.evaluate(OpenLoop([0]), flat(world), discount, Budget.of())
    assert found.means[0] == pytest.approx(-25.5 if discount.weights else -10, rel=1e-4)
