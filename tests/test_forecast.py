import numpy as np
import pytest
from reference import explanations, marginal, random_history, random_model

import mbuf_ppl as mb
from mbuf_ppl.model.history import joined

# The worlds of the seeds that are left out have too many paths to list quickly.
SEEDS = [0, 1, 2, 3, 4, 5, 7, 8]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_forecast_against_every_path(seed):
    model = random_model(seed, states=2)
    history, future = random_history(model, 2, seed, missing=0.2), random_history(model, 2, seed + 1, missing=1.0)
    actions = {a.name: [a.values[i] for i in future.columns[a.name]] for a in model.actions}
    paths = explanations(model, joined([history, future], as_episodes=False))
    after_another_episode = joined([random_history(model, 3, seed + 2), history])
    for past in (history, after_another_episode):
        found = mb.forecast(model, past, 2, actions=actions).marginals
        for variable in model.states + model.observations:
            expected = [marginal(paths, variable, step) for step in (3, 4)]
            assert found[variable.name] == pytest.approx(np.array(expected))


@pytest.mark.parametrize("seed", SEEDS)
def test_soft_evidence_against_every_path(seed):
    model, rng = random_model(seed, states=2), np.random.default_rng(seed)
    history, soft = random_history(model, 3, seed, missing=1.0), (model.states[0], *model.observations)
    evidence = {v.name: 5 * rng.random((3, v.size)) for v in soft}
    evidence[soft[0].name][1] = np.nan

    def weight(path):
        return np.nanprod([evidence[v.name][t, v.index(path[t + 1][v.name])] for v in soft for t in range(3)])

    paths = [(path, p * weight(path)) for path, p in explanations(model, history)]
    online = mb.Filter(model)
    for t in range(3):
        acted = {a.name: a.values[history.columns[a.name][t]] for a in model.actions}
        online.update(acted | {name: rows[t] for name, rows in evidence.items()})
    smoothed = mb.smooth_states(model, history, evidence=evidence)
    totals = online.log_likelihood, smoothed.log_likelihood, mb.log_likelihood(model, history, evidence=evidence)
    assert np.exp(totals) == pytest.approx([sum(p for _, p in paths)] * 3)
    for state in model.states:
        assert online.marginals[state.name] == pytest.approx(marginal(paths, state, 3))
        assert smoothed.marginals[state.name] == pytest.approx(np.array([marginal(paths, state, t) for t in (1, 2, 3)]))


@pytest.mark.parametrize(
    ("given", "message"),
    [([0.2, 0.3, 0.5], "shape"), ([0, 0], "not all zero"), ([-1, 2], "not negative"), (["x", "y"], "numbers")],
)
def test_bad_soft_evidence_is_named(given, message):
    with pytest.raises(mb.MbufError, match=f"on o .*{message}"):
        mb.Filter(mb.parse("observation o\no = flip(0.5)")).update({"o": given})


def test_the_command(mbuf):
    found = mbuf("forecast tiger --do action=listen,listen --json")
    assert found["forecast"]["observation"] == [[0.5, 0.5]] * 2
    code, text = mbuf("forecast tiger --steps 2")
    assert (code, "needs a value for the action action" in text) == (2, True)
