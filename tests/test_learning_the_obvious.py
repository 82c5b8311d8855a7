"""The learner is no worse than a chain, an automaton or a logistic rule, where one of those is the truth."""

import math

import numpy as np
import pytest
from learning_checks import bits_a_step, learned_as_well_as

import mbuf_ppl as mb
from mbuf_ppl.learning.iohmm.lumping import lumped
from mbuf_ppl.learning.iohmm.tabulating import answering, walking, walking_bits
from mbuf_ppl.learning.structure.residuals import Residuals
from mbuf_ppl.model.expressions import Ref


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


@pytest.mark.parametrize("seed", range(2))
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


def test_the_effects_of_ordered_inputs_get_a_weighted_sum():
    world = mb.parse("action x, y, z : 0..4\nobservation o\no = logistic(0.8 * x - 0.5 * y - 0.3 * z)")
    program = learned_as_well_as(world, mb.simulate(world, 3000, seed=0).history, slack=15).program
    fresh = mb.simulate(world, 10_000, seed=1).history
    assert "logistic" in str(program)
    assert bits_a_step(program, fresh) < bits_a_step(world, fresh) + 0.005


def test_a_walk_is_cheaper_with_its_moves_stated_once():
    ends = {"left": "max(prev(x) - 1, 0)", "right": "min(prev(x) + 1, 5)"}
    world = mb.parse(f"""
        action move : {{left, right}}
        state x : 0..5
        state stuck
        observation ground : {{wall, mud, grass, sand}}
        x = if flip(0.2) then prev(x) else if move == left then {ends["left"]} else {ends["right"]}
        stuck = x == prev(x)
        ground = if stuck then wall else if x % 3 == 0 then mud else if x % 3 == 1 then grass else sand
    """)
    run = mb.simulate(world, 3000, seed=0)
    history = run.history[1:]
    after = 2 * run.column(Ref("x")) + run.column(Ref("stuck"))
    path = lumped(history, after[:-1], after[1:], walking_bits)
    program = walking(history, *path)
    assert sorted(state.size for state in program.states) == [2, 6]
    assert mb.log_likelihood(program, history) > mb.log_likelihood(world, history) - 20
    assert program.length_bits < answering(history, *path).length_bits


def test_only_a_wrong_program_leaves_a_pattern():
    text = "state x\nobservation o\nx = prev(x) xor flip(0.01)\no = x xor flip(0.01)"
    history = mb.simulate(mb.parse(text), 20_000, seed=0).history
    assert not Residuals(history, mb.parse(text)).patterned().any()
    too_simple = mb.parse("observation o\no = prev(o) xor flip(0.03)")
    assert Residuals(history, too_simple).patterned().any()
