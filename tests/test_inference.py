import math
from collections import Counter
from functools import cache

import numpy as np
import pytest
from reference import explanations, marginal, random_history, random_model

import mbuf_ppl as mb
from mbuf_ppl.inference.queries import expected_counts
from mbuf_ppl.model.history import joined

SEEDS = range(25)


@cache
def case(seed):
    model = random_model(seed)
    return model, random_history(model, 3, seed, missing=0.3 * (seed % 2))


@cache
def paths_of(seed, steps):
    """Every explanation of a case's first steps, which all the engines share."""
    model, history = case(seed)
    return explanations(model, history[:steps])


def test_the_papers_0_128():
    coin = mb.parse("action act : {a, b}\nobservation o\no = flip(0.8)")
    history = mb.History(coin.actions, coin.observations, {"act": [0, 0, 1], "o": [1, 0, 1]})
    assert math.exp(mb.log_likelihood(coin, history)) == pytest.approx(0.128, abs=1e-15)


def test_the_seven_observations_of_section_4_4(hidden):
    columns = dict.fromkeys("abcd", [0] * 7) | {"o": [1, 0, 1, 1, 1, 0, 0], "p": [0, 0, 1, 0, 1, 1, 1]}
    history = mb.History(hidden.actions, hidden.observations, columns)
    assert math.exp(mb.log_likelihood(hidden, history)) == pytest.approx(0.99**6 / 8, rel=1e-12)


def test_likelihood_filter_and_smoother_match_brute_force(engine):
    for seed in SEEDS:
        (model, history), paths = case(seed), paths_of(seed, 3)
        expected = math.log(sum(p for _, p in paths))
        filtered, smoothed = mb.filter_states(model, history), mb.smooth_states(model, history)
        for found in (mb.log_likelihood(model, history), filtered.log_likelihood, smoothed.log_likelihood):
            assert found == pytest.approx(expected, abs=1e-10)
        for t in range(3):
            so_far = paths_of(seed, t + 1)
            for state in model.states:
                assert filtered.marginals[state.name][t] == pytest.approx(marginal(so_far, state, t + 1), abs=1e-10)
                assert smoothed.marginals[state.name][t] == pytest.approx(marginal(paths, state, t + 1), abs=1e-10)


def test_expected_counts_match_brute_force(engine):
    for seed in SEEDS[:12:2]:
        (model, history), paths = case(seed), paths_of(seed, 3)
        total = sum(p for _, p in paths)
        counts, _ = expected_counts(model, history)
        tables = [(n, f, (1, 2, 3)) for n, f in model.factors.items()]
        for name, factor, times in tables + [("init " + n, f, (0,)) for n, f in model.initial_factors.items()]:
            if len(factor.values) == len(factor.dense):
                continue
            expected = np.zeros(factor.dense.shape)
            for path, p in paths:
                for t in times:
                    digits = [model.variables[r.name].index(path[t - r.lag][r.name]) for r in factor.parents]
                    value = factor.variable.index(path[t][factor.variable.name])
                    expected[int(np.dot(digits, factor.strides)), value] += p / total
            assert counts[name] == pytest.approx(expected, abs=1e-10)


def state_paths(seed):
    model, found = case(seed)[0], Counter()
    for path, p in paths_of(seed, 3):
        found[tuple(s.index(now[s.name]) for s in model.states for now in path)] += p
    return found


def flat(trajectory):
    return tuple(int(v) for name in trajectory.states for v in (*trajectory.initial[name], *trajectory.states[name]))


def test_the_most_probable_states_are_the_best_path(engine):
    for seed in SEEDS[::2]:
        (model, history), paths = case(seed), state_paths(seed)
        assert paths[flat(mb.most_probable_states(model, history))] == pytest.approx(max(paths.values()))


def test_samples_follow_the_posterior(engine):
    for seed in range(4):
        (model, history), paths = case(seed), state_paths(seed)
        drawn = Counter(map(flat, mb.sample_states(model, history, 300, seed=0)))
        assert set(drawn) <= set(paths)
        for path, weight in paths.items():
            p = weight / sum(paths.values())
            assert abs(drawn[path] - 300 * p) <= 4.5 * math.sqrt(300 * p * (1 - p)) + 2


def test_episodes_are_independent(engine):
    for seed in SEEDS[:8]:
        model = random_model(seed)
        parts = [random_history(model, n, seed + n, missing=0.2) for n in (3, 1, 2, 4)]
        whole = joined(parts)
        assert mb.log_likelihood(model, whole) == pytest.approx(sum(mb.log_likelihood(model, p) for p in parts))
        expected = np.vstack([mb.smooth_states(model, part).marginals["s0"] for part in parts])
        assert mb.smooth_states(model, whole).marginals["s0"] == pytest.approx(expected, abs=1e-10)


def test_the_online_filter_matches_the_batch_filter(engine):
    for model, history in map(case, SEEDS[:8]):
        online, batch = mb.Filter(model), mb.filter_states(model, history)
        for t in range(3):
            online.update({n: v.values[i] for n, v in history.variables.items() if (i := history.columns[n][t]) >= 0})
            assert online.marginals["s0"] == pytest.approx(batch.marginals["s0"][t], abs=1e-12)
        assert online.log_likelihood == pytest.approx(batch.log_likelihood)


def test_simulation_follows_the_model():
    for seed in range(5):
        model = random_model(seed)
        history = mb.simulate(
            model, 2, episodes=4000, seed=1, actions={a.name: a.values[1] for a in model.actions}
        ).history
        rows = np.column_stack([column.reshape(-1, 2) for column in history.columns.values()])
        _, where, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
        for episode, count in zip(where, counts, strict=True):
            p = sum(p for _, p in explanations(model, history[2 * episode : 2 * episode + 2]))
            assert abs(count - 4000 * p) <= 4.5 * math.sqrt(4000 * p * max(1 - p, 0)) + 2


def test_a_million_steps_do_not_underflow(hidden):
    run = mb.simulate(hidden, 10**6, seed=0, actions={"b": False})
    s = run.states["s"]
    slips = int((s[3:] ^ s[1:-2] ^ s[:-3]).sum())
    expected = (
        slips * math.log(0.01) + (10**6 - 3 - slips) * math.log(0.99) + mb.log_likelihood(hidden, run.history[:3])
    )
    assert mb.log_likelihood(hidden, run.history) == pytest.approx(expected, rel=1e-10)
    assert (mb.smooth_states(hidden, run.history).marginals["r"].argmax(1) == run.states["r"]).all()


def test_a_state_of_vanishing_probability_is_not_lost(engine):
    model = mb.parse("action sure\nstate s\nobservation o\ns = prev(s)\no = if sure then s else s xor flip(0.001)")
    history = mb.History(model.actions, model.observations, {"sure": [0] * 200 + [1], "o": [1] * 200 + [0]})
    assert mb.log_likelihood(model, history) == pytest.approx(math.log(0.5) + 200 * math.log(0.001))
    assert mb.smooth_states(model, history).marginals["s"][0] == pytest.approx([1, 0])


@pytest.mark.parametrize("query", [mb.filter_states, mb.smooth_states, mb.sample_states, mb.most_probable_states])
def test_an_impossible_history_names_its_first_impossible_step(engine, query):
    model = mb.parse("state s, r\nobservation o, p\ns = prev(s)\nr = prev(r)\no = s\np = r")
    history = mb.History((), model.observations, {"o": [1, 1, 1, 1, 1, 0], "p": [0, 0, 0, 1, 0, 0]})
    assert mb.log_likelihood(model, history) == -math.inf
    with pytest.raises(mb.ImpossibleHistoryError, match="step 4 "):
        query(model, history)
