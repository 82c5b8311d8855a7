"""The solver's classes, its two sides and its policies, against the exact planner and against itself without them."""

import math
import mmap
import tracemalloc

import numpy as np
import pytest
import reference

import mbuf_ppl as mb
from mbuf_ppl.budget import Budget
from mbuf_ppl.inference import threads
from mbuf_ppl.inference.simulation import realised
from mbuf_ppl.planning.objectives import objective_of
from mbuf_ppl.planning.solving import policy
from mbuf_ppl.planning.solving.ao_star import AoStar
from mbuf_ppl.planning.solving.point_based import mixed_observability, parallel, solver

ROVER = """
action do : {left, right, check, dig}
state x : 0..4
state gold1, gold2
observation shines
init x = 2
x = if do == left then max(prev(x) - 1, 0) else if do == right then min(prev(x) + 1, 4) else prev(x)
gold1 = prev(gold1) and not (do == dig and x == 0)
gold2 = prev(gold2) and not (do == dig and x == 4)
shines = do == check and (if x < 2 then gold1 xor flip(0.1) else gold2 xor flip(0.2))
utility u = if do == dig then (if x == 0 and prev(gold1) or x == 4 and prev(gold2) then 5 else -4) else 0
"""
# The start is anywhere, and the first step shows where.
LOST_ROVER = ROVER.replace("init x = 2", "observation at : 0..4\nat = x")


@pytest.fixture(autouse=True)
def small_classes(monkeypatch):
    monkeypatch.setattr(mixed_observability, "_FEWEST_STATES", 0)


@pytest.mark.parametrize(("text", "has_whole"), [(ROVER, False), (LOST_ROVER, True)])
def test_what_the_agent_knows_is_kept_apart(text, has_whole, monkeypatch):
    monkeypatch.setattr(mixed_observability, "_FEW_CLASSES", 4)
    goal = objective_of(mb.parse(text), None)
    found = mixed_observability.classes_of(goal.reduction.merged, goal.pomdp.initial, anywhere=False)
    assert (found.labels.tolist(), found.has_whole) == (np.arange(5).repeat(4).tolist(), has_whole)


@pytest.mark.parametrize("seed", range(8))
def test_the_bounds_meet_the_exact_values_at_any_belief(seed, monkeypatch):
    monkeypatch.setattr(mixed_observability, "_FEW_CLASSES", 4)
    world = mb.parse([ROVER, LOST_ROVER][seed]) if seed < 2 else reference.random_model(seed, states=2, plain=True)
    goal, weights = objective_of(world, None), mb.Discount.custom([1, 0.5, 0, 2] + [1, 1] * (seed < 2))
    exact, bounded = AoStar(goal.reduction, weights, 2**18), solver.PointBasedSolver(goal.reduction, weights)
    for belief in (goal.pomdp.initial, np.random.default_rng(seed).dirichlet(np.ones(goal.pomdp.size))):
        values = exact.action_bounds(belief)[0]
        for precision in (1, 1e-8):
            assert bounded.improve(belief, precision, Budget.of())
            lower, upper = bounded.action_bounds(belief)
            assert ((lower <= values + 1e-9) & (values <= upper + 1e-9)).all()
        assert bounded.bounds(belief) == pytest.approx([values.max()] * 2, abs=1e-7)


@pytest.mark.parametrize("cores", [1, 2])
def test_two_solvers_that_forget_agree_with_one(cores, monkeypatch):
    world = mb.parse(ROVER)
    alone = mb.solve(world, discount=0.9, precision=1e-6)
    monkeypatch.setattr(parallel, "_EASY_WORK", 0)
    monkeypatch.setattr(solver, "_ROLLOUT_NODES", 8)
    monkeypatch.setattr(threads, "CORES", cores)
    both = mb.solve(world, discount=0.9, precision=1e-4)
    assert both.ended == "precision"
    assert both.lower - 1e-6 <= alone.lower <= both.upper


def test_a_solver_that_grows_agrees_with_one_that_need_not(monkeypatch):
    goal, discount = objective_of(mb.parse(ROVER), None), mb.Discount.geometric(0.9)
    roomy = solver.PointBasedSolver(goal.reduction, discount)
    monkeypatch.setattr(solver, "_FIRST_SHRINK", 8**6)
    tight = solver.PointBasedSolver(goal.reduction, discount)
    assert roomy.improve(goal.pomdp.initial, 1e-7, Budget.of())
    assert tight.improve(goal.pomdp.initial, 1e-7, Budget.of())
    assert tight._shrink <= 8**4
    assert tight.bounds(goal.pomdp.initial) == pytest.approx(roomy.bounds(goal.pomdp.initial), abs=1e-6)


def test_a_small_problem_asks_for_little_memory_where_reserving_is_not_free(monkeypatch):
    world = mb.parse(ROVER)
    mb.solve(world, discount=0.9)
    monkeypatch.delattr(mmap, "MADV_HUGEPAGE", raising=False)
    tracemalloc.start()
    try:
        mb.solve(world, discount=0.9)
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("most_values", [0, 2**25])
@pytest.mark.parametrize("timing", [{"horizon": 8}, {"discount": 0.7}], ids=str)
def test_a_policy_earns_its_bound_with_or_without_a_belief(most_values, timing, monkeypatch, tmp_path):
    monkeypatch.setattr(policy, "_MOST_VALUES", most_values)
    world, steps = mb.parse(ROVER), timing.get("horizon", 16)
    found = mb.solve(world, **timing)
    found.policy.save(tmp_path / "policy.json")
    loaded = mb.load_policy(tmp_path / "policy.json")
    assert (loaded.first is None) == bool(most_values)
    rewards = realised(world, world.utilities["u"], loaded.simulate(steps, episodes=200, seed=0)).reshape(200, steps)
    returns = rewards @ [found.discount.weight(step) for step in range(steps)]
    assert abs(returns.mean() - found.lower) < 4 * returns.std() / math.sqrt(200) < found.lower
