"""Large worlds: the factored engine, the limits, particles and tree search."""

import math
import tracemalloc

import numpy as np
import pytest
from reference import guessing_world, random_history, random_model

import mbuf_ppl as mb
from mbuf_ppl.inference import checkpointing, compiler
from mbuf_ppl.inference.elimination import ordering
from mbuf_ppl.inference.factored import FactoredEngine
from mbuf_ppl.inference.flat import FlatEngine


def ring(bits, rule):
    rules = [
        f"state x{i}\nx{i} = "
        + rule.format(left=f"prev(x{(i - 1) % bits})", own=f"prev(x{i})", right=f"prev(x{(i + 1) % bits})")
        for i in range(bits)
    ]
    return "\n".join(["action a\nobservation o\no = x0 xor a xor flip(0.1)", *rules])


def register(bits):
    rules = [f"state x{i}\nx{i} = prev(x{i - 1})" for i in range(1, bits)]
    return mb.parse(
        "\n".join(
            [f"state x0\nobservation o\nx0 = prev(x{bits - 1}) xor prev(x{bits - 2}) xor flip(0.01)\no = x0", *rules]
        )
    )


@pytest.mark.parametrize(
    "text",
    [ring(7, "{left} xor ({own} or {right}) xor flip(0.05)"), ring(9, "{left} xor flip(0.02)"), str(register(12))],
)
def test_both_engines_agree_on_larger_worlds(text, monkeypatch):
    model, answers = mb.parse(text), []
    history = random_history(model, 12, 0, missing=0.2)
    for make in (FlatEngine, lambda part: FactoredEngine(part, ordering.greedy_buckets(part))):
        monkeypatch.setattr(compiler, "engine_for", make)
        compiler.compiled.cache_clear()
        smoothed = mb.smooth_states(model, history)
        answers.append(np.append([*smoothed.marginals.values()], mb.log_likelihood(model, history)))
    compiler.compiled.cache_clear()
    assert answers[0] == pytest.approx(answers[1], abs=1e-10)


def test_twenty_bits_against_the_closed_form():
    model = register(20)
    run = mb.simulate(model, 60, seed=0)
    x = run.states["x0"]
    slips = int((x[20:] ^ x[:-20] ^ x[1:-19]).sum())
    assert mb.log_likelihood(model, run.history) == pytest.approx(
        20 * math.log(0.5) + slips * math.log(0.01) + (40 - slips) * math.log(0.99)
    )
    assert mb.filter_states(model, run.history[:24]).marginals["x19"][-1, x[4]] == pytest.approx(1)


def test_independent_parts_are_kept_apart():
    rules = "\n".join(
        f"state s{i}\nobservation o{i}\ns{i} = prev(s{i}) xor flip(0.1)\no{i} = s{i} xor flip(0.2)" for i in range(60)
    )
    model = mb.parse(rules + "\nutility u = " + " + ".join(f"s{i}" for i in range(60)))
    history = mb.simulate(model, 20, seed=0).history
    one = mb.parse("\n".join(rules.splitlines()[:4]))
    singles = [mb.History((), one.observations, {"o0": column}) for column in history.columns.values()]
    assert mb.log_likelihood(model, history) == pytest.approx(sum(mb.log_likelihood(one, single) for single in singles))
    assert mb.expected_utility(model, history) == pytest.approx(
        sum(mb.filter_states(one, s).marginals["s0"][:, 1] for s in singles)
    )


def test_the_likelihood_holds_nothing_as_long_as_the_history(hidden):
    history = mb.simulate(hidden, 2_000_000, seed=0).history
    mb.log_likelihood(hidden, history[:10])
    tracemalloc.start()
    mb.log_likelihood(hidden, history)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24 * checkpointing.BLOCK_STEPS < len(history)


def test_many_episodes_on_threads_add_up(hidden):
    history = mb.simulate(hidden, 50_000, episodes=5, seed=0).history
    apart = sum(mb.log_likelihood(hidden, history[start : start + 50_000]) for start in history.starts)
    assert mb.log_likelihood(hidden, history) == pytest.approx(apart, rel=1e-12)


def test_what_cannot_fit_is_refused_with_its_size_and_the_alternative():
    model = mb.parse(ring(50, "{left} xor flip(0.1)") + "\ntamper a\nutility u = x3")
    with pytest.raises(mb.LimitError, match=r"2\^50 numbers .*particle_filter"):
        mb.log_likelihood(model, mb.simulate(model, 3).history)
    with pytest.raises(mb.LimitError, match="tree search"):
        mb.Agent(model).act()
    with pytest.raises(mb.LimitError, match="horizon"):
        mb.audit(model, horizon=10**12)
    with pytest.raises(mb.LimitError, match="steps"):
        mb.simulate(model, 10**12)


@pytest.mark.parametrize("seed", range(8))
def test_particles_agree_with_the_exact_filter(seed):
    model = random_model(seed)
    history = random_history(model, 8, seed, missing=0.2, episodes=2)
    exact, estimate = mb.filter_states(model, history), mb.particle_filter(model, history, 2000, seed=0)
    assert abs(estimate.log_likelihood - exact.log_likelihood) <= 5 * estimate.standard_error + 1e-9 < 0.6
    for name, table in exact.marginals.items():
        assert (abs(estimate.marginals[name] - table) <= 5 * estimate.marginal_errors[name] + 0.01).all()


def test_a_collapse_is_reported():
    model = register(16)
    estimate = mb.particle_filter(model, mb.simulate(model, 200, seed=0).history, 20, seed=0)
    assert estimate.collapses
    assert set(estimate.lost) <= set(estimate.collapses)


@pytest.mark.parametrize("seed", range(8))
def test_tree_search_picks_a_near_best_action(seed):
    model, motive = guessing_world(seed), mb.Motive("u", mb.Discount.horizon(3))
    exact, searcher = mb.Agent(model, motive), mb.SearchAgent(model, motive, simulations=40_000, seed=0)
    for agent in (exact, searcher):
        agent.observe({"a": False, "b": False, "o": True})
    chosen, values = searcher.act(), exact.values()
    best = max(value for _, value in values)
    assert next(value for action, value in values if action == chosen) > best - 0.05
    assert searcher.estimate.values.max() == pytest.approx(best, abs=0.12)


def test_an_agent_acts_in_a_world_of_sixty_variables():
    rules = "\n".join(f"state x{i}\nx{i} = prev(x{i - 1}) xor flip(0.01)" for i in range(1, 60))
    world = mb.parse(
        "action a\nstate x0\nobservation o\nx0 = a xor prev(x59) and flip(0.02)\n"
        f"{rules}\no = x5 xor flip(0.1)\nutility u = x2"
    )
    agent = mb.run(world, given=world, simulations=300, steps=60, horizon=4).agents["u"]
    assert agent.real > 0.85
    assert "estimate" in agent.warnings[0]
