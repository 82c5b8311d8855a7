"""A GLM-HMM (Ashwood and others, 2022): a logistic regression whose weights follow slow latent states.

Theirs has free weights in each state. Here a latent state is ordered: each step up adds the same to a weight, so that
many values take no more numbers than two. Weights are added and dropped stepwise, by description length.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ...inference.hmm import forward_backward
from ...inference.hmm.model import HMM
from ...inference.hmm.transitions import dense
from ...model import Model, Variable
from ...model.code import NODE_BITS
from ...model.expressions import Binary, Choice, Const, Expr, Flip, If, Ref, Unary, references
from ...model.factors import digits_of
from ...model.linear import Term, weighted_sum
from ...synthesis.rounding import rounded_weights
from .. import work
from ..local_search.edits import with_noise
from ..programs import assemble, hidden
from ..scoring import BITS_PER_NAT, Job
from .features import features_for

# About the length of a weight of one or two digits, and of the product with the latent state.
_WEIGHT_BITS, _SHIFT_BITS = 11, NODE_BITS["*"] + NODE_BITS["state"] + 1
# The rule is tabulated over all that it reads.
_MOST_ROWS = 2**18
# A faint prior on the weights keeps them finite where a feature decides the outcome.
_RIDGE = 1e-2
# One step of Newton's method changes no log-odds by more than this, lest it overshoot.
_LONGEST_STEP = 3
# Passes of EM: to let a latent state take shape, to judge a change of weights, and to settle at the end.
_FIRST_PASSES, _TRIAL_PASSES, _LAST_PASSES = 25, 5, 20
# This many of the weakest weights, and of the most promising new ones, are tried in each round.
_TRIED = 3
# A latent state first lasts this many steps, on a log scale between the two.
_FIRST_DURATIONS = (10, 500)
# A latent state's changes are inferred and not seen, so its rate is rounded as if this many had been.
_CHANGES_SEEN = 20
# A weight gets another decimal if it would otherwise lose more nats than this, which is about that digit's price.
_WORTH_A_DIGIT = 4


class LatentState(NamedTuple):
    """It has `size` values. If it `walks`, it changes by one at a time; otherwise it is now and then drawn afresh."""

    size: int
    walks: bool = False

    def moves(self, rate: float) -> np.ndarray:
        if not self.walks:
            return (1 - rate) * np.eye(self.size) + rate / self.size
        steps = rate / 2 * (np.eye(self.size, k=1) + np.eye(self.size, k=-1))
        return steps + np.diag(1 - steps.sum(1))

    def rate(self, flows: np.ndarray) -> float:
        """A draw or a step off the end may leave the state as it was, so there were more of them than changes."""
        return min((flows.sum() - flows.trace()) / flows.sum() * self.size / (self.size - 1), 1 / 2)

    def rule(self, variable: Variable, rate: float) -> Expr:
        last, shown = Ref(variable.name, 1), rate / 2 if self.size == 2 else rate
        chance = float(rounded_weights(np.array([1 - shown, shown]) * _CHANGES_SEEN / shown)[1])
        if not self.walks or self.size == 2:
            return with_noise(variable, last, chance)
        moved = Choice((Binary("+", last, Const(1)), Binary("-", last, Const(1))))
        return If(Flip(chance), Binary("max", Binary("min", moved, Const(self.size - 1)), Const(0)), last)


class _Weight(NamedTuple):
    """It multiplies the feature of this number, or nothing; and the state of this number, counted from 1, or none."""

    feature: int | None
    latent: int = 0


@dataclass(frozen=True, eq=False)
class _Fit:
    """`posterior[k, t]` is that of the states' joint value k, and `chances[k, t]` that of the second value."""

    latents: tuple[LatentState, ...]
    weights: tuple[_Weight, ...]
    values: np.ndarray
    rates: Sequence[float]
    posterior: np.ndarray
    chances: np.ndarray
    curvature: np.ndarray
    log_likelihood: float


def _levels(latents: Sequence[LatentState]) -> np.ndarray:
    """A row of ones, and a row for each latent state's value, over their joint values."""
    sizes = [latent.size for latent in latents]
    return np.vstack([np.ones(math.prod(sizes)), digits_of(np.arange(math.prod(sizes)), sizes)])


class GLMHMM:
    def __init__(self, job: Job, observation: Variable) -> None:
        self._job, self._observation = job, observation
        self._features = features_for(job.history, observation)
        column = job.history.columns[observation.name]
        self._target, self._is_seen = 1.0 * (column > 0), column >= 0
        self._inputs = np.array([*(feature.values for feature in self._features), np.ones(len(column))])

    def _rows_of(self, weights: Sequence[_Weight]) -> tuple[np.ndarray, np.ndarray]:
        """What each weight multiplies at each step, and the number of its latent state."""
        rows = self._inputs[[-1 if weight.feature is None else weight.feature for weight in weights]]
        return rows, np.array([weight.latent for weight in weights], int)

    def _moments(self, fit: _Fit) -> tuple[np.ndarray, np.ndarray]:
        """Each step's error times each row of the levels, and its variance times each two rows."""
        levels, shares = _levels(fit.latents), fit.posterior * self._is_seen
        errors, variances = shares * (self._target - fit.chances), shares * fit.chances * (1 - fit.chances)
        return levels @ errors, levels[:, None] * levels @ variances

    def _fitted(
        self,
        latents: tuple[LatentState, ...],
        weights: Sequence[_Weight],
        values: np.ndarray,
        rates: Sequence[float],
        passes: int,
    ) -> _Fit:
        """EM, in which each M step is one step of Newton's method."""
        rows, owners = self._rows_of(weights)
        levels, curvature, sizes = _levels(latents), np.eye(len(rows)), [latent.size for latent in latents]
        for remaining in reversed(range(passes + 1)):
            self._job.spend(work.forward_backward(rows.shape[1], levels.shape[1] + len(rows)))
            chances = expit((levels[owners].T * values) @ rows)
            likelihoods = np.where(self._is_seen, abs(1 - self._target - chances), 1) + np.finfo(float).eps
            moves: np.ndarray = np.ones((1, 1))
            for latent, rate in zip(latents, rates, strict=True):
                moves = np.kron(moves, latent.moves(rate))
            posterior, flows, total = _smoothed(likelihoods.T.copy(), moves, self._job.history.first_steps)
            fit = _Fit(latents, tuple(weights), values, rates, posterior.T, chances, curvature, total)
            if remaining:
                errors, variances = self._moments(fit)
                curvature = np.array(
                    [(rows * variances[owner, owners]) @ row for row, owner in zip(rows, owners, strict=True)]
                )
                curvature += _RIDGE * np.eye(len(rows))
                step = np.linalg.solve(curvature, (rows * errors[owners]).sum(1) - _RIDGE * values)
                values = values + step * min(1, _LONGEST_STEP / (abs((levels[owners].T * step) @ rows).max() + _RIDGE))
                members = [np.eye(size)[digits.astype(int)] for size, digits in zip(sizes, levels[1:], strict=True)]
                rates = [
                    latent.rate(member.T @ flows @ member) for latent, member in zip(latents, members, strict=True)
                ]
        return fit

    def _length(self, weights: Sequence[_Weight]) -> float:
        features = [self._features[weight.feature] for weight in weights if weight.feature is not None]
        helpers = {helper for feature in features for helper in feature.helpers}
        shifted = sum(_SHIFT_BITS for weight in weights if weight.latent)
        inputs = sum(feature.length for feature in features) + sum(helper.length for helper in helpers)
        return _WEIGHT_BITS * len(weights) + shifted + inputs

    def _cost(self, fit: _Fit) -> float:
        return self._length(fit.weights) - fit.log_likelihood * BITS_PER_NAT

    def _fits_a_table(self, weights: Sequence[_Weight], latents: Sequence[LatentState]) -> bool:
        features = [self._features[weight.feature] for weight in weights if weight.feature is not None]
        variables = self._job.history.variables | {h.variable.name: h.variable for f in features for h in f.helpers}
        read = {ref for feature in features for ref in references(feature.expr)}
        return (
            math.prod([*(latent.size for latent in latents), *(variables[ref.name].size for ref in read)]) <= _MOST_ROWS
        )

    def _additions(self, fit: _Fit) -> list[_Weight]:
        """The weights that promise most for their length, by the score test."""
        (rows, owners), (errors, variances) = self._rows_of(fit.weights), self._moments(fit)
        profits, length = {}, self._length(fit.weights)
        for latent in range(len(errors)):
            shared = self._inputs @ (rows * variances[latent, owners]).T
            explained = (shared * np.linalg.solve(fit.curvature, shared.T).T).sum(1)
            spread = abs(self._inputs**2 @ variances[latent, latent] - explained)
            gains = (self._inputs @ errors[latent]) ** 2 / (2 * spread + 1) * BITS_PER_NAT
            for feature, gain in zip([*range(len(self._features)), None], gains.tolist(), strict=True):
                more = (*fit.weights, _Weight(feature, latent))
                if gain > _WEIGHT_BITS and more[-1] not in fit.weights and self._fits_a_table(more, fit.latents):
                    profits[more[-1]] = gain - (self._length(more) - length)
        return sorted(profits, key=lambda weight: -profits[weight])[:_TRIED]

    def _removals(self, fit: _Fit) -> Iterator[tuple[tuple[_Weight, ...], np.ndarray]]:
        """Without each of the weights that do least for their length, by Wald's test. The others make up for it."""
        covariance = np.linalg.inv(fit.curvature)
        fewer = [fit.weights[:i] + fit.weights[i + 1 :] for i in range(len(fit.weights))]
        costs = fit.values**2 / (2 * covariance.diagonal()) * BITS_PER_NAT + list(map(self._length, fewer))
        for i in np.argsort(costs)[: _TRIED * (len(fit.weights) > 1)]:
            yield fewer[i], np.delete(fit.values - covariance[i] * fit.values[i] / covariance[i, i], i)

    def _improved(self, fit: _Fit) -> _Fit:
        """Drop or add one weight at a time, for as long as that makes the whole cheaper."""
        while True:
            additions = (((*fit.weights, weight), np.append(fit.values, 0)) for weight in self._additions(fit))
            changes = itertools.chain(self._removals(fit), additions)
            trials = (self._fitted(fit.latents, *change, fit.rates, _TRIAL_PASSES) for change in changes)
            better = next((trial for trial in trials if self._cost(trial) < self._cost(fit)), None)
            if better is None:
                return self._fitted(fit.latents, fit.weights, fit.values, fit.rates, _LAST_PASSES if fit.latents else 1)
            fit = better

    def _with_latent(self, fit: _Fit, latent: LatentState) -> _Fit:
        """A further latent state starts by scaling every plain weight, and by moving the constant."""
        # A running mean or an age may only be standing in for the state, so the state starts without them.
        kept = [i for i, w in enumerate(fit.weights) if w.feature is None or not self._features[w.feature].is_slow]
        weights, values, rng = [fit.weights[i] for i in kept], fit.values[kept], self._job.rng
        is_plain = np.array([not weight.latent for weight in weights])
        shifts = np.where([w.feature is None for w in weights], rng.normal(), values * rng.uniform(-1, 1)) * is_plain
        weights += [weight._replace(latent=len(fit.latents) + 1) for weight in weights if not weight.latent]
        values = np.concatenate([values - shifts / 2, shifts[is_plain] / (latent.size - 1)])
        rate = math.exp(-rng.uniform(*np.log(_FIRST_DURATIONS)))
        return self._fitted((*fit.latents, latent), weights, values, [*fit.rates, rate], _FIRST_PASSES)

    def programs(self, latents: Sequence[LatentState], host: Model) -> Iterator[Model]:
        """`host` with a logistic rule for the observation: without a latent state, and then with one more at a time."""
        fit = self._improved(self._fitted((), [_Weight(None)], np.zeros(1), [], _TRIAL_PASSES))
        yield self._program(fit, host)
        for latent in latents:
            fit = self._improved(self._with_latent(fit, latent))
            yield self._program(fit, host)

    def _program(self, fit: _Fit, host: Model) -> Model:
        history = self._job.history
        latents = [
            hidden(f"latent {i}", (False, True) if m.size == 2 else tuple(range(m.size)))
            for i, m in enumerate(fit.latents)
        ]
        states, init = [*host.states, *latents], dict(host.init)
        rules = {
            **host.rules,
            **{v.name: m.rule(v, rate) for v, m, rate in zip(latents, fit.latents, fit.rates, strict=True)},
        }
        terms: list[Term] = []
        for (number, latent), weight in zip(fit.weights, _rounded(fit.values, fit.curvature), strict=True):
            factors: list[Expr] = [Ref(latents[latent - 1].name)] if latent else []
            if number is not None:
                factors.append(self._features[number].expr)
                for variable, rule, _ in self._features[number].helpers:
                    states.append(variable)
                    rules[variable.name], init[variable.name] = rule, Const(variable.values[0])
            if weight:
                terms.append((weight, Binary("*", *factors) if len(factors) == 2 else next(iter(factors), None)))
        coin, values = Unary("logistic", weighted_sum(terms or [(0, None)])), self._observation.values
        is_boolean = self._observation.kind == "Boolean"
        rules[self._observation.name] = coin if is_boolean else If(coin, Const(values[1]), Const(values[0]))
        return assemble(history, states, rules, init)


def _rounded(values: np.ndarray, curvature: np.ndarray) -> list[float]:
    """Each weight with the fewest decimals at which one more would not pay. The later ones make up for the earlier."""
    values, covariance, found = values.copy(), np.linalg.inv(curvature), [0.0] * len(values)
    for i in np.argsort(-curvature.diagonal()):
        options = (round(float(values[i]), decimals) for decimals in itertools.count())
        found[i] = next(x for x in options if (x - values[i]) ** 2 / (2 * covariance[i, i]) < _WORTH_A_DIGIT)
        values += covariance[i] * (found[i] - values[i]) / covariance[i, i]
        covariance = covariance - np.outer(covariance[i], covariance[i]) / covariance[i, i]
    return found


def _smoothed(likelihoods: np.ndarray, moves: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """For a chain that starts uniform: the posterior [step, state], its expected moves, and the log-likelihood."""
    steps, size = likelihoods.shape
    # An episode's first step is an input of its own, so that its move is not counted.
    inputs, rows = first.astype(np.int32), np.arange(steps, dtype=np.int32)[:, None]
    hmm = HMM(np.full(size, 1 / size), dense(np.array([moves, moves])), likelihoods, inputs, rows, first)
    log_likelihood, posterior, counts = forward_backward.smoothed(hmm)
    return posterior, counts.transitions.reshape(2, size, size)[0] + _RIDGE, log_likelihood
