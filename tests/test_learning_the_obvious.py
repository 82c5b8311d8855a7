"""The learner is no worse than a chain, an automaton or a logistic rule, where one of those is the truth."""

import math

import numpy as np
import pytest

import mbuf_ppl as mb


def bits_a_step(program, history):
    return -mb.log_likelihood(program, history) / len(history) / math.log(2)


def sessions(machine_seed, seed, episodes, length=12):
    """Random inputs to a random Mealy machine of six states."""
    rng = np.random.default_rng(machine_seed)
    moves, answers = rng.integers(6, size=(6, 4)), rng.integers(5, size=(6, 4))
    inputs, outputs = np.random.default_rng(seed).integers(4, size=(episodes, length)), []
    for word in inputs:
        state = 0
        for symbol in word:
            outputs.append(answers[state, symbol])
            state = moves[state, symbol]
    asked, said = mb.Variable("asked", tuple("abcd")), mb.Variable("said", tuple("vwxyz"))
    columns = {"asked": inputs.ravel(), "said": np.array(outputs)}
    return mb.History((asked,), (said,), columns, np.arange(episodes) * length)


@pytest.mark.parametrize("seed", range(3))
def test_a_protocol_is_learned_without_a_wrong_step(seed):
    learned = mb.learn(sessions(seed, 0, 200), iterations=1, workers=1)
    assert bits_a_step(learned.program, sessions(seed, 1, 100)) < 0.005


def chain(seed, steps, moves):
    rng, path = np.random.default_rng(seed), [0]
    for _ in range(steps):
        path.append(rng.choice(len(moves), p=moves[path[-1]]))
    history = mb.History((), (mb.Variable("o", tuple("abcdefg"[: len(moves)])),), {"o": np.array(path[1:])})
    return history, -np.log2(moves[path[:-1], path[1:]]).mean()


def test_a_markov_chain_is_there_before_any_search():
    moves = np.random.default_rng(0).dirichlet(np.full(6, 0.5), 6)
    program = mb.learn(chain(0, 6000, moves)[0], iterations=1, workers=1).program
    fresh, truth = chain(1, 6000, moves)
    assert bits_a_step(program, fresh) < truth + 0.03


def test_a_chain_of_third_order_is_there_too():
    world = mb.parse("""state x, y, z : {a, b, c}
    observation o : {a, b, c}
    x = table(prev(x), prev(z)) {
        a, a: choice(b: 0.9, c: 0.1);
        b, c: choice(a: 0.2, b: 0.8);
        c, b: a;
        else: choice(a, b, c);
    }
    y = prev(x)
    z = prev(y)
    o = x""")
    program = mb.learn(mb.simulate(world, 4000, seed=0).history, iterations=1, workers=1).program
    fresh = mb.simulate(world, 4000, seed=1).history
    assert bits_a_step(program, fresh) < bits_a_step(world, fresh) + 0.01


def test_a_move_that_a_short_log_happened_to_miss_stays_possible():
    moves = np.random.default_rng(1).dirichlet(np.full(7, 0.3), 7)
    short, fresh = chain(0, 300, moves)[0], chain(1, 20_000, moves)[0]
    pairs = [set(zip(h.columns["o"][:-1], h.columns["o"][1:], strict=True)) for h in (short, fresh)]
    assert pairs[1] - pairs[0]
    assert bits_a_step(mb.learn(short, iterations=6, workers=1).program, fresh) < math.inf


def test_graded_effects_of_ordered_inputs_get_a_weighted_sum():
    world = mb.parse("action x, y, z : 0..4\nobservation o\no = logistic(0.8 * x - 0.5 * y - 0.3 * z)")
    program = mb.learn(mb.simulate(world, 3000, seed=0).history, iterations=12, workers=1).program
    fresh = mb.simulate(world, 10_000, seed=1).history
    assert "logistic" in str(program)
    assert bits_a_step(program, fresh) < bits_a_step(world, fresh) + 0.005
