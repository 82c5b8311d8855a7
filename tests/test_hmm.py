"""The forward-backward kernel, against the textbook recursions in logarithms and against every path."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm, poisson

from mbuf_ppl import ImpossibleHistoryError
from mbuf_ppl.inference.hmm import forward_backward, transitions
from mbuf_ppl.inference.hmm.model import HMM
from mbuf_ppl.inference.semirings import logarithm

LAYOUTS = {"dense": (transitions.DENSE, 7), "sparse": (transitions.SPARSE, 3), "paired": (transitions.PAIRED, 2)}


def matrices_of(edges, values):
    """A number for each edge, as [input, source, target]."""
    inputs, sources, targets = edges.edges(np.arange(len(values)))
    found = np.zeros((inputs.max() + 1, edges.size, edges.size))
    np.add.at(found, (inputs, sources, targets), values)
    return found


def textbook(hmm):
    """log P(e), the filtered marginals, and the posterior of [step, state before, state after]."""
    moves = logarithm(matrices_of(hmm.transitions, hmm.transitions.weights))
    logs = hmm.likelihoods if hmm.has_log_likelihoods else logarithm(hmm.likelihoods)
    steps = moves[hmm.inputs] + logs[hmm.rows].sum(1)[:, None]
    total, alpha, befores, filtered = 0.0, np.full(len(hmm.initial), -np.log(len(hmm.initial))), [], []
    for step, is_first in zip(steps, hmm.first, strict=True):
        befores.append(logarithm(hmm.initial) if is_first else alpha)
        alpha = np.logaddexp.reduce(befores[-1][:, None] + step, axis=0)
        gain = np.logaddexp.reduce(alpha)
        total, alpha = total + gain, alpha - gain
        filtered.append(np.exp(alpha))
    beta, pairs = np.zeros(len(alpha)), np.empty(steps.shape)
    for t in reversed(range(len(steps))):
        pairs[t] = befores[t][:, None] + steps[t] + beta
        beta = np.zeros(len(alpha)) if hmm.first[t] else np.logaddexp.reduce(steps[t] + beta, axis=1)
        beta -= beta.max()
    return total, np.array(filtered), np.exp(pairs - logsumexp(pairs, axis=(1, 2), keepdims=True))


def assert_agrees(hmm, tolerance=1e-9):
    total, filtered, pairs = textbook(hmm)
    smoothed = forward_backward.smoothed(hmm)
    for found in (forward_backward.log_likelihood(hmm), forward_backward.filtered(hmm).log_likelihood, smoothed[0]):
        assert found == pytest.approx(total, rel=tolerance)
    moved, seen = 0 * matrices_of(hmm.transitions, hmm.transitions.weights), np.zeros(hmm.likelihoods.shape)
    np.add.at(moved, hmm.inputs, pairs)
    np.add.at(seen, hmm.rows, pairs.sum(1)[:, None])
    for found, expected in [
        (forward_backward.filtered(hmm).marginals, filtered),
        (smoothed.marginals, pairs.sum(1)),
        (smoothed.counts.initial, pairs[hmm.first].sum((0, 2))),
        (matrices_of(hmm.transitions, smoothed.counts.transitions), moved),
        (smoothed.counts.likelihoods, seen),
    ]:
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def random_chain(layout, steps, seed, size=7):
    """With two inputs and a few episodes, but no evidence yet; and a path of it."""
    rng, (expected, degree) = np.random.default_rng(seed), LAYOUTS[layout]
    moves = np.zeros((2, size, size))
    for matrix in moves:
        order = rng.permutation(size)
        for shift in range(min(degree, size)):
            matrix[np.arange(size), np.roll(order, shift)] = rng.random(size) + 0.01
    moves /= moves.sum(2, keepdims=True)
    edges = transitions.from_edges((2, size), *moves.nonzero(), moves[moves > 0])
    assert edges.layout == expected
    initial = np.append(rng.dirichlet(np.ones(size - 1)), 0)
    inputs, first = rng.integers(2, size=steps, dtype=np.int32), rng.random(steps) < 3 / steps
    first[0], path = True, []
    for t in range(steps):
        path.append(rng.choice(size, p=initial @ moves[inputs[t]] if first[t] else moves[inputs[t], path[-1]]))
    return HMM(initial, edges, None, inputs, np.arange(steps, dtype=np.int32)[:, None], first), np.array(path), rng


def with_finite_sensors(hmm, path, rng):
    """Two sensors of three values. A third of their likelihoods are zero."""
    table = rng.random((2, len(hmm.initial), 3))
    table *= table > table.min(2, keepdims=True)
    table /= table.sum(2, keepdims=True)
    rows = [[3 * k + rng.choice(3, p=table[k, state]) for k in range(2)] for state in path]
    return hmm._replace(likelihoods=np.vstack(table.swapaxes(1, 2)).copy(), rows=np.array(rows, np.int32))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("steps", [1, 2000])
def test_finite_sensors_with_zeros(layout, steps):
    assert_agrees(with_finite_sensors(*random_chain(layout, steps, seed=0)))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("deviation", [1.0, 0.3, 0.01])
def test_normal_and_poisson_sensors(layout, deviation):
    """The narrowest has densities above 1, and ratios far beyond a float. Its outliers point to unreachable states."""
    hmm, path, rng = random_chain(layout, 300, seed=1)
    states, shown = np.arange(7), rng.normal(path, deviation)
    shown[::50] = 6 - shown[::50]
    logs = norm.logpdf(shown[:, None], states, deviation) + poisson.logpmf(rng.poisson(path)[:, None], states)
    assert_agrees(hmm._replace(likelihoods=logs, has_log_likelihoods=True), tolerance=1e-8)


def stuck(likelihoods, seen, moves=((1.0, 0.0), (0.0, 1.0))):
    rows = np.array(seen, np.int32)[:, None]
    edges, first = transitions.dense(np.array([moves])), np.arange(len(seen)) == 0
    return HMM(np.full(2, 0.5), edges, np.array(likelihoods), np.zeros(len(seen), np.int32), rows, first)


@pytest.mark.parametrize("length", [20, 66, 67, 500])
def test_a_state_that_all_but_vanishes_can_come_back(length):
    hmm = stuck([[0.999, 0.001], [0.001, 0.999]], [0] * length + [1] * (length + 1))
    assert_agrees(hmm)
    assert forward_backward.smoothed(hmm).marginals[0, 1] == pytest.approx(0.999)


def test_a_faint_transition_is_not_lost():
    assert_agrees(stuck([[1e-150, 1.0], [1.0, 0.0], [0.0, 1.0]], [1, 0, 2], moves=((1.0, 1e-290), (0.0, 1.0))))
    assert_agrees(stuck([[1.0, 1e-150], [1.0, 0.0]], [0, 1], moves=((0.0, 1.0), (1e-290, 1.0))))


def test_impossible_evidence_names_its_step():
    hmm = stuck([[1.0, 0.0], [0.0, 1.0]], [0, 0, 1, 0])
    for impossible in (hmm, hmm._replace(likelihoods=logarithm(hmm.likelihoods), has_log_likelihoods=True)):
        assert forward_backward.log_likelihood(impossible) == -np.inf
        with pytest.raises(ImpossibleHistoryError) as raised:
            forward_backward.smoothed(impossible)
        assert raised.value.step == 3


def test_a_stretch_from_within_an_episode_starts_uniform():
    hmm = with_finite_sensors(*random_chain("sparse", 30, seed=2))
    hmm.first[0] = False
    assert_agrees(hmm)


def test_the_approximate_pass_is_close_in_single_precision():
    hmm, _, rng = random_chain("dense", 500, seed=3)
    likelihoods = np.maximum(rng.random((5, 7)) ** 4, 1e-7).astype(np.float32)
    edges = hmm.transitions._replace(weights=hmm.transitions.weights.astype(np.float32))
    rows = rng.integers(5, size=(500, 20), dtype=np.int32)
    hmm = HMM(hmm.initial.astype(np.float32), edges, likelihoods, hmm.inputs, rows, hmm.first, negligible=1e-5)
    assert_agrees(hmm, tolerance=2e-3)
    joint = forward_backward.filtered(hmm).marginals * forward_backward.backward_messages(hmm)
    np.testing.assert_allclose(joint / joint.sum(1, keepdims=True), textbook(hmm)[2].sum(1), atol=2e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_paths_are_drawn_with_their_posterior_probability(layout):
    hmm, path, rng = random_chain(layout, 2, seed=4)
    hmm = with_finite_sensors(hmm._replace(first=np.array([True, False])), path, rng)
    moves = matrices_of(hmm.transitions, hmm.transitions.weights)[hmm.inputs]
    seen, expected, found = hmm.likelihoods[hmm.rows].prod(1), np.zeros((7, 7, 7)), np.zeros((7, 7, 7))
    for i, j, k in itertools.product(range(7), repeat=3):
        expected[i, j, k] = hmm.initial[i] * moves[0, i, j] * seen[0, j] * moves[1, j, k] * seen[1, k]
    for _ in range(3000):
        (i, j), (again, k) = forward_backward.sample_path(hmm, rng)
        assert j == again and expected[i, j, k] > 0
        found[i, j, k] += 1 / 3000
    np.testing.assert_allclose(found, expected / expected.sum(), atol=0.03)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_probabilities_of_every_order_of_magnitude(layout):
    """Some of these stay just within the range of the scaled passes, and some do not."""
    for seed in range(30):
        hmm, _, rng = random_chain(layout, 12, seed)
        weights = hmm.transitions.weights * 10 ** -rng.uniform(0, rng.choice([1, 40, 99]), len(hmm.transitions.weights))
        likelihoods = 10 ** -rng.uniform(0, rng.choice([10, 50, 150]), (6, 7))
        rows = rng.integers(6, size=(12, 1 + seed % 3), dtype=np.int32)
        edges = hmm.transitions._replace(weights=weights)
        assert_agrees(hmm._replace(transitions=edges, likelihoods=likelihoods, rows=rows))
