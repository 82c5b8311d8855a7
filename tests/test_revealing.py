"""Inference that sets revealed states aside, against the same queries without that."""

import dataclasses
import math

import numpy as np
import pytest
from reference import random_history, random_model

import mbuf_ppl as mb
from mbuf_ppl.inference import queries, revealing
from mbuf_ppl.model.expressions import Const, Ref


def partly_revealed(seed):
    """A random world with exact sensors on some or all of its states, whose starts may be sure."""
    model, rng = random_model(seed), np.random.default_rng(seed)
    shown = [state for state in model.states if seed % 2 or rng.random() < 0.5]
    sensors = tuple(mb.Variable(f"shows_{state.name}", state.values) for state in shown)
    rules = {sensor.name: Ref(state.name) for sensor, state in zip(sensors, shown, strict=True)}
    init = {state.name: Const(state.values[-1]) for state in model.states} if seed % 3 else model.init
    return dataclasses.replace(
        model, observations=model.observations + sensors, rules={**model.rules, **rules}, init=init
    )


@pytest.mark.parametrize("seed", range(30))
def test_every_query_gives_what_it_gives_with_nothing_set_aside(seed, monkeypatch):
    model = partly_revealed(seed)
    history = random_history(model, 6, seed, missing=0.1 * (seed % 5 == 0), episodes=2)

    def answers():
        revealing.revealed.cache_clear()
        posteriors = [query(model, history) for query in (mb.filter_states, mb.smooth_states)]
        counts = queries.expected_counts(model, history)[0]
        noisy = [name for name, factor in model.factors.items() if factor.branching > 1]
        tables = [*(p.marginals[name] for p in posteriors for name in model.state_names), *(counts[n] for n in noisy)]
        return np.concatenate(
            [[mb.log_likelihood(model, history), posteriors[1].log_likelihood], *map(np.ravel, tables)]
        )

    expected = answers()
    monkeypatch.setattr(revealing, "_WORTH_REVEALING", 0)
    monkeypatch.setattr(queries, "_STATES_FOR_A_FIRST_STEP", 0)
    assert answers() == pytest.approx(expected)
    smoothed, path = mb.smooth_states(model, history).marginals, mb.sample_states(model, history, seed=0)[0]
    assert all((smoothed[name][np.arange(12), path.states[name]] > 0).all() for name in model.state_names)
    revealing.revealed.cache_clear()


def ring(count, start=""):
    lines = [
        f"state x{i}\nobservation o{i}\no{i} = x{i}\n" + (f"init x{i} = {start}\n" if start else "")
        for i in range(count)
    ]
    return mb.parse("".join(f"{line}x{i} = prev(x{(i + 1) % count}) xor flip(0.1)\n" for i, line in enumerate(lines)))


@pytest.mark.parametrize("start", ["", "false"])
def test_a_hundred_coupled_states_that_are_all_seen(start):
    run = mb.simulate(ring(100, start), 50, seed=0)
    values = np.array([[0] * 100, *np.array(list(run.states.values())).T])
    slips = (values[1:] != np.roll(values[:-1], -1, 1))[0 if start else 1 :]
    expected = np.log(np.where(slips, 0.1, 0.9)).sum() + (0 if start else 100 * math.log(0.5))
    assert mb.log_likelihood(ring(100, start), run.history) == pytest.approx(expected)
    assert (mb.smooth_states(ring(100, start), run.history).marginals["x7"][:, 1] == run.states["x7"]).all()


def test_forty_tomatoes_behind_a_bucket_that_the_actions_give():
    def garden(numbers):
        tomatoes = "".join(
            f"state w{i}\nobservation o{i}\nw{i} = prev(w{i}) xor flip(0.1)\no{i} = bucket or w{i}\n" for i in numbers
        )
        return mb.parse(f"action a\nstate bucket\ninit bucket = false\nbucket = prev(bucket) xor a\n{tomatoes}")

    history = mb.simulate(garden(range(40)), 30, seed=0).history
    alone = [mb.log_likelihood(garden([i]), history) for i in range(40)]
    assert mb.log_likelihood(garden(range(40)), history) == pytest.approx(sum(alone))


def test_the_impossible_step_is_named_when_all_is_seen():
    model = mb.parse(str(ring(30)).replace("x0 = prev(x1) xor flip(0.1)", "x0 = prev(x1)"))
    history = mb.simulate(model, 9, seed=0).history
    broken = mb.History((), model.observations, {**history.columns, "o0": history.columns["o0"] ^ (np.arange(9) == 6)})
    with pytest.raises(mb.ImpossibleHistoryError, match="step 7 "):
        mb.filter_states(model, broken)


def test_forty_tomatoes_on_a_position_that_is_seen_but_may_start_anywhere():
    def garden(numbers):
        tomatoes = "".join(
            f"state w{i}\nobservation o{i}\nw{i} = x == {i % 4} or prev(w{i}) and flip(0.7)\n"
            f"o{i} = w{i} xor flip(0.1)\n"
            for i in numbers
        )
        return mb.parse(f"state x : 0..3\nobservation at : 0..3\nx = (prev(x) + flip(0.5)) % 4\nat = x\n{tomatoes}")

    history = mb.simulate(garden(range(40)), 30, seed=0).history
    walk = mb.log_likelihood(garden([]), history)
    alone = [mb.log_likelihood(garden([i]), history) - walk for i in range(40)]
    assert mb.log_likelihood(garden(range(40)), history) == pytest.approx(walk + sum(alone))
