import math

import numpy as np
import pytest
from learning_checks import excess, learned_as_well_as
from reference import interpret, random_history, random_model

import mbuf_ppl as mb
from mbuf_ppl.model.expressions import Ref
from mbuf_ppl.model.factors import digits_of
from mbuf_ppl.synthesis.formulas import atom, boolean_rule
from mbuf_ppl.synthesis.parents import choose_parents

LATCH = mb.parse("action a, d\nstate s\nobservation o\ns = if a then d else prev(s)\no = s xor flip(0.05)")


def learn(history, iterations=6, **options):
    return mb.learn(history, iterations=iterations, workers=1, **options)


def log(world, steps=1500, **options):
    return mb.simulate(world, steps, seed=0, **options).history


def assert_recovered(world, history, **options):
    learned = learned_as_well_as(world, history)
    assert excess(world, learned.program, **options) <= 0.01
    assert learned.length_bits <= 1.25 * world.length_bits
    return learned.program


@pytest.mark.parametrize("seed", range(15))
def test_a_rule_reproduces_its_table_and_reports_its_loss(seed):
    rng, count = np.random.default_rng(seed), 1 + seed % 5
    chances = rng.choice([[0, 1], [0.02, 0.98], [0, 0.3]][seed % 3], 2**count)
    counts = np.column_stack([1000 * (1 - chances), 1000 * chances])
    fit = boolean_rule(tuple(atom(Ref(str(i)), 4) for i in range(count)), counts)
    found = [
        sum(p for value, p in interpret(fit.rule, lambda ref, row=row: bool(row[int(ref.name)])) if value)
        for row in digits_of(np.arange(2**count), [2] * count).T
    ]
    assert found == pytest.approx(chances, abs=1e-6)
    assert fit.loss == pytest.approx(-sum(n * math.log2(n / 1000) for n in counts.ravel() if n), abs=1e-3)


def test_the_parents_of_an_xor_are_found_although_none_helps_alone():
    columns = np.random.default_rng(0).integers(2, size=(9, 4000))
    target = columns[[0, 2, 3, 5, 8]].sum(0) % 2
    assert choose_parents(columns, np.full(9, 2), np.full(9, 6), target, 2, np.ones(4000)).tolist() == [0, 2, 3, 5, 8]


def test_section_4_4_is_learned_as_printed(hidden):
    learned = learned_as_well_as(hidden, log(hidden, 10_000), slack=0.5)
    assert learned.length_bits == hidden.length_bits
    assert excess(hidden, learned.program) == pytest.approx(0, abs=1e-12)
    assert "flip(0.01)" in str(learned.program)
    assert learned.runners_up[0].log2_odds <= 0


def test_an_xor_register_behind_a_box():
    rules = (
        "x = prev(y) xor prev(w) xor a xor flip(0.01)\ny = prev(x)\nz = prev(y)\nw = prev(z)\no = if b then c else x"
    )
    world = mb.parse(f"action a, b, c\nstate x, y, z, w\nobservation o\n{rules}")
    assert_recovered(world, log(world, 4000))


@pytest.mark.parametrize("seed", range(4))
def test_any_small_log_gets_a_program_that_explains_it(seed):
    history = random_history(
        random_model(seed), [1, 9, 60][seed % 3], seed, missing=0.2 * (seed % 2), episodes=1 + seed
    )
    learned = learn(history, 12)
    assert (
        -math.inf < learned.log_likelihood == pytest.approx(mb.log_likelihood(mb.parse(str(learned.program)), history))
    )


def test_a_column_of_many_values_that_no_term_fits():
    column = np.arange(600) * 7 % 40
    history = mb.History((), (mb.Variable("o", tuple(range(40))),), {"o": column})
    assert learn(history, 3).log_likelihood >= 600 * math.log(1 / 40) - 1e-6


def test_noise_gets_no_hidden_variable_and_a_warning():
    learned = learn(log(mb.parse("action a\nobservation o, p\no = flip(0.5)\np = flip(0.2)"), 500), 12)
    assert not learned.program.states
    assert any("no short program" in warning for warning in learned.warnings)


def test_irrelevant_columns_are_ignored():
    world = mb.parse(f"{LATCH}\naction x, y\nobservation n\nn = flip(0.5)")
    program = assert_recovered(world, log(world))
    assert {parent.name for factor in program.factors.values() for parent in factor.parents} == {"a", "d", "s1"}


def test_many_valued_columns():
    world = mb.parse(
        "action a\naction paint : {red, green, blue}\nstate s : {red, green, blue}\n"
        "observation o : {red, green, blue}\n"
        "s = if a then paint else prev(s)\no = if flip(0.1) then choice(red, green, blue) else s"
    )
    assert_recovered(world, log(world))


def test_missing_observations():
    history = log(LATCH)
    holes = np.where(np.random.default_rng(0).random(len(history)) < 0.3, -1, history.columns["o"])
    assert_recovered(LATCH, mb.History(history.actions, history.observations, {**history.columns, "o": holes}))


def test_many_episodes_teach_the_initial_state():
    world = mb.parse(
        "action a\nstate s\nobservation o\ninit s = false\ns = prev(s) or a and flip(0.2)\no = s xor flip(0.05)"
    )
    assert_recovered(world, log(world, 12, episodes=300), steps=12, episodes=1000)


def test_a_log_without_actions():
    world = mb.parse("state x, y\nobservation o\nx = not prev(y) xor flip(0.02)\ny = prev(x)\no = x xor flip(0.05)")
    assert_recovered(world, log(world, 3000))


def test_a_policy_that_reacts_to_what_it_sees():
    rules = str(LATCH).split("\n\n", 1)[1]
    closed = log(mb.parse(f"state s\nobservation a, d, o\na = prev(o) xor flip(0.2)\nd = flip(0.5)\n{rules}"))
    assert_recovered(LATCH, mb.History(LATCH.actions, LATCH.observations, closed.columns))


def test_two_slips_upward_do_not_rule_out_a_slip_downward():
    world = mb.parse("action a\nstate s\nobservation o\ns = prev(s) xor a xor flip(0.001)\no = s")
    actions, seen, state, slips = np.random.default_rng(0).integers(2, size=3000), [], 0, [500, 1500, 2500]
    for t, action in enumerate(actions):
        state ^= action
        if slips and t >= slips[0] and not state:
            state, slips = 1, slips[1:]
        seen.append(state)
    learned = learn(mb.History(world.actions, world.observations, {"a": actions, "o": seen}), 4)
    assert excess(world, learned.program) < 0.01


def test_a_rare_event_outside_the_searched_steps_is_explained():
    world = mb.parse("action a\nstate s\nobservation o\ns = prev(s) xor a\no = s")
    history = log(world, 60_000)
    glitch = history.columns["o"] ^ (np.arange(len(history)) == 7000)
    learned = learn(mb.History(world.actions, world.observations, {**history.columns, "o": glitch}), 2)
    assert -20 < learned.log_likelihood < 0


def test_an_action_that_was_hardly_tried_is_reported():
    learned = learn(log(LATCH, 500, actions={"d": True}), 1)
    assert any("d was false in 0 of 500" in warning for warning in learned.warnings)


def test_the_result_does_not_depend_on_the_workers():
    history = log(LATCH, 300)
    alone, shared = (mb.learn(history, iterations=7, seed=3, workers=workers) for workers in (1, 2))
    assert (alone.program, alone.runners_up) == (shared.program, shared.runners_up)


def test_a_dask_cluster_on_loopback():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster:
        remote = mb.learn(log(LATCH, 300), iterations=3, seed=3, dask=cluster.scheduler_address)
    assert remote.program == learn(log(LATCH, 300), 3, seed=3).program


def test_an_interruption_keeps_the_best_so_far():
    def interrupt(state):
        if state.program.states:
            raise KeyboardInterrupt

    learned = learn(log(LATCH), 100, progress=interrupt)
    assert learned.ended == "interrupted"
    assert learned.program.states


def test_the_deadline_ends_the_search(monkeypatch):
    monkeypatch.setenv("MBUF_COUNT_WORK", "1")
    first, second = (mb.learn(log(LATCH), seconds=0.3, workers=1) for _ in range(2))
    assert first.ended == "time"
    assert 0.3 <= first.seconds == second.seconds < 0.6


def test_going_on_from_a_program(hidden):
    start = mb.parse(str(hidden).replace("0.01", "0.2"))
    learned = learn(log(hidden, 5000), 1, start=start)
    assert excess(hidden, learned.program) < 0.001
    assert not learned.program.utilities


def test_a_bound_on_the_length():
    assert learn(log(LATCH, 300), 3, max_bits=LATCH.length_bits - 1).length_bits < LATCH.length_bits
    with pytest.raises(mb.MbufError, match="at most 3 bits"):
        learn(log(LATCH), max_bits=3)


def test_fitting_only_the_probabilities():
    text = (
        "action a\nstate s\nobservation o : 0..2\ns = prev(s) xor a xor flip({})\n"
        "o = if s then choice(0: {}, 2: {}) else 1"
    )
    fitted = mb.fit_probabilities(mb.parse(text.format(0.4, 0.5, 0.5)), log(mb.parse(text.format(0.1, 0.2, 0.8))))
    assert fitted.program == mb.parse(text.format(0.1, 0.2, 0.8))


def test_a_boolean_with_a_numeric_rule_can_be_given_noise():
    text = "action a\nstate s : 0..3\nobservation o\ns = (prev(s) + a) % 4\no = {}"
    history = log(mb.parse(text.format("s % 2 == 1 xor flip(0.1)")), 500)
    assert learn(history, 1, start=mb.parse(text.format("s % 2"))).log_likelihood > 500 * math.log(0.7)
