"""Counters, chains and masks: the learner's parts that work on known columns."""

import itertools
import math

import numpy as np
import pytest

import mbuf_ppl as mb
from mbuf_ppl.learning.scoring import Job
from mbuf_ppl.learning.structure.chains import Evidence, Parents
from mbuf_ppl.learning.structure.counters import Conditions, long_counters, switches
from mbuf_ppl.learning.structure.counters import tests_of as conditions_on
from mbuf_ppl.learning.structure.layering import best_layered
from mbuf_ppl.learning.structure.masks import Unmasker
from mbuf_ppl.learning.structure.sketches import action_columns
from mbuf_ppl.model.expressions import Ref


def job_on(history):
    return Job(history, 0)


def test_each_counters_rule_gives_the_values_that_its_kernel_does():
    blank = mb.parse("action a\naction b : {x, y, z}\nobservation o\no = a")
    history = mb.simulate(blank, 12, episodes=5, seed=0).history
    conditions = Conditions(len(history))
    moves = conditions.numbers([test for column in action_columns(history) for test in conditions_on(column)])
    taken = {a.name: [a.values[i] for i in history.columns[a.name]] for a in blank.actions}
    for counter in [*list(long_counters(moves))[::23], *list(switches(moves, moves))[::3]]:
        guess = conditions.guess(counter, "c", history)
        rules = {**blank.rules, "c": guess.rule}
        model = mb.Model(blank.actions, (guess.variable,), blank.observations, rules, {"c": guess.init})
        assert mb.simulate(model, 12, episodes=5, actions=taken).states["c"].tolist() == guess.after.tolist()


def test_a_chains_posterior_is_that_of_every_path():
    world = mb.parse("action a\nobservation o\no = flip(0.5)")
    history = mb.simulate(world, 4, episodes=2, seed=3).history
    acted, shown, known = history.columns["a"], history.columns["o"], np.array([-1, 1, -1, -1, -1, -1, 0, -1])
    start = np.random.default_rng(0).dirichlet(np.ones(4), 8).reshape(8, 2, 2)
    evidence = Evidence(action_columns(history), shown, known, range(1))
    found = evidence.fitted(job_on(history), Parents(moving=frozenset([0])), start, 1).pairs

    def rows(counts):
        return (counts + 1e-3) / (counts + 1e-3).sum(-1, keepdims=True)

    first, moves = rows(start[[0, 4]].sum((0, 2))), rows(np.array([start[acted == a].sum(0) for a in (0, 1)]))
    senses, expected = rows(np.array([start[shown == o].sum((0, 1)) for o in (0, 1)]).T), np.zeros((8, 2, 2))
    for offset, path in itertools.product((0, 4), itertools.product((0, 1), repeat=5)):
        steps = [(offset + t, *pair) for t, pair in enumerate(itertools.pairwise(path))]
        weight = math.prod(moves[acted[t], i, j] * senses[j, shown[t]] * (known[t] in (-1, j)) for t, i, j in steps)
        for step in steps:
            expected[step] += first[path[0]] * weight
    assert found == pytest.approx(expected / expected.sum((1, 2), keepdims=True))


def test_a_ring_with_a_toggle_on_it_is_found_exactly():
    world = mb.parse("""
        action up, down, use
        state at : 0..4
        state on
        observation o : 0..2
        init at = 0
        init on = false
        at = (prev(at) + up - down) % 5
        on = prev(on) xor (use and at == 2)
        o = on + (at == 0)
    """)
    program = best_layered(job_on(mb.simulate(world, 30, episodes=100, seed=0).history)).program
    assert sorted(state.size for state in program.states) == [2, 5]
    assert mb.log_likelihood(program, mb.simulate(world, 500, seed=1).history) == 0


def test_a_state_goes_on_behind_the_mask():
    head = "action a, b\nstate box, s\nobservation o\ninit box = false\nbox = prev(box) or b and flip(0.2)\n"
    moving = "(if a then flip(0.8) else prev(s) and flip(0.5))"
    frozen, going = mb.parse(f"{head}s = box or {moving}\no = s"), mb.parse(f"{head}s = {moving}\no = box or s")
    history = mb.simulate(going, 20, episodes=400, seed=0).history
    unmasker = Unmasker(frozen, mb.sample_states(frozen, history, seed=0)[0])
    assert unmasker.masks == [Ref("box")]
    found = unmasker.unmasked(job_on(history), Ref("box"))
    assert found.program.length_bits == going.length_bits
    true = mb.smooth_states(going, history).marginals["s"]
    assert min(abs(table - true).mean() for table in mb.smooth_states(found.program, history).marginals.values()) < 1e-6
