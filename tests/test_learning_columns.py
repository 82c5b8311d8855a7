"""Logs of many columns: what is seen costs no state, and what is hidden is sought in small groups."""

import numpy as np
import pytest
from learning_checks import excess, learned_as_well_as

import mbuf_ppl as mb


def learned_from(world, steps):
    return learned_as_well_as(world, mb.simulate(world, steps, seed=0).history, slack=30, most_tasks=12)


def genes(count, seed):
    rng, lines = np.random.default_rng(seed), []
    for i in range(count):
        a, b, c = (f"{rng.choice(['', 'not '])}prev(g{j})" for j in rng.choice(count, 3, replace=False))
        rule = rng.choice([a, f"{a} and {b}", f"{a} or {b} and {c}", f"({a}) xor ({b})"])
        lines.append(f"observation g{i}\ng{i} = ({rule}) xor flip(0.05)\n")
    return "".join(lines)


@pytest.mark.parametrize(("count", "seed"), [(6, 0), (30, 2)])
def test_a_network_of_seen_columns_needs_no_state_and_no_search(count, seed):
    world = mb.parse(genes(count, seed))
    learned = learned_from(world, 4000)
    assert not learned.program.states
    assert learned.iterations == 0
    assert excess(world, learned.program) < 0.002 * count


def test_a_hidden_state_is_added_only_where_something_is_left_to_explain():
    world = mb.parse(genes(7, 3) + "state s\nobservation o\ns = prev(s) xor flip(0.02)\no = s xor flip(0.1)")
    program = learned_from(world, 4000).program
    assert len(program.states) == 1
    assert excess(world, program) < 0.02


def test_a_wide_log_with_gaps_stays_possible():
    world = mb.parse(genes(6, 0).replace(" xor flip(0.05)", " or flip(0.05)"))
    history = mb.simulate(world, 2000, seed=0).history
    gaps = np.random.default_rng(0).random((6, 2000)) < 0.05
    columns = {
        name: np.where(gap, -1, column) for gap, (name, column) in zip(gaps, history.columns.items(), strict=True)
    }
    history = mb.History((), world.observations, columns)
    learned = mb.learn(history, iterations=6, workers=1)
    assert learned.log_likelihood > mb.log_likelihood(world, history) - 60


def test_a_parity_is_found_among_many_columns_although_it_goes_with_nothing():
    idle = "action a, b, c, d, e\n" + genes(6, 0)
    world = mb.parse(idle + "state u, v\nobservation o\nu = prev(v) xor c xor flip(0.02)\nv = prev(u)\no = u")
    assert excess(world, learned_from(world, 3000).program) < 0.03
