"""Situations that stand in for states, when there are only samples: U-Tree (McCallum, 1996) on the observation.

A tree of questions is split wherever that helps to predict what an action is worth, by either reward. Ours differs in
that the rewards are first shaped (Ng, Harada and Russell, 1999) by a value that is linear in the features. So a feature
that only adds to the value, such as a tomato far away, needs no split, and a lasting gain is felt at once.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .features import Features

_MOST_SITUATIONS, _STEPS_A_SITUATION, _MOST_ROUNDS = 1000, 100, 80
# The sweeps of value iteration between two rounds of splitting.
_SWEEPS = 30
# Noise is taken to be at least this share of the spread of a step's rewards, so that no trifle is worth a split.
_LEAST_NOISE = 0.02
# A split must explain this many times what chance would, for each number that it adds.
_EVIDENCE = 4.0
# A round makes the splits that gain at least this share of what the best one does.
_NEARLY_BEST = 0.25
_RIDGE = 1e-3


@dataclass(frozen=True)
class Samples:
    """Step i went from `observations[before[i]]` to `observations[after[i]]`. `rewards` is [step, seen and wanted]."""

    observations: np.ndarray
    before: np.ndarray
    actions: np.ndarray
    after: np.ndarray
    rewards: np.ndarray
    is_terminal: np.ndarray
    choices: int


class UTree:
    """`situation_of[i]` is the situation of the i-th observation of the samples."""

    def __init__(self, samples: Samples, horizon: int) -> None:
        self._samples, self._features, self._horizon = samples, Features(samples.observations), horizon
        self._answers = self._features.of(samples.observations).astype(np.float32)
        # Splits are judged by a discount that looks about a third of an episode ahead.
        self._factor = float(np.clip(1 - 3 / horizon, 0.5, 0.98))
        self._potentials = self._linear_values()
        self._splits: list[dict[int, tuple[int, int]]] = []
        self.situation_of, self.size = np.zeros(len(samples.observations), np.int64), 1
        shaped, values = self._shaped(self._factor), np.zeros((1, 2))
        for _ in range(_MOST_ROUNDS):
            rewards, moves = self._means(shaped)
            for _ in range(_SWEEPS):
                values = (rewards + self._factor * moves @ values).reshape(self.size, -1, 2).max(1)
            later = values[self.situation_of[samples.after]] * ~samples.is_terminal[:, None]
            if not (parents := self._split(shaped + self._factor * later)):
                break
            values = np.concatenate([values, values[parents]])

    def action(self, plan: np.ndarray, steps_left: int, numbers: np.ndarray) -> int:
        """By one of the `plans`, for the numbers of an observation."""
        answers, situation = self._features.of(numbers).tolist(), 0
        for splits in self._splits:
            if situation in splits and answers[splits[situation][0]]:
                situation = splits[situation][1]
        return int(plan[min(steps_left, len(plan)) - 1, situation])

    def _linear_values(self) -> np.ndarray:
        """Of the sampled behaviour, for each observation, by least-squares temporal differences."""
        samples, features = self._samples, np.column_stack([self._answers, np.ones(len(self._answers))])
        now = features[samples.before]
        changes = now - self._factor * features[samples.after] * ~samples.is_terminal[:, None]
        weights = np.linalg.solve(now.T @ changes + _RIDGE * np.eye(features.shape[1]), now.T @ samples.rewards)
        return features @ weights

    def _shaped(self, factor: float) -> np.ndarray:
        samples = self._samples
        later = self._potentials[samples.after] * ~samples.is_terminal[:, None]
        return samples.rewards + factor * later - self._potentials[samples.before]

    @property
    def rows(self) -> np.ndarray:
        """Each step's situation and action."""
        return self.situation_of[self._samples.before] * self._samples.choices + self._samples.actions

    def _means(self, rewards: np.ndarray) -> tuple[np.ndarray, Any]:
        """For each row, the mean rewards, and the chance of each situation after it."""
        samples, rows, count = self._samples, self.rows, self.size * self._samples.choices
        shares = 1 / np.bincount(rows, minlength=count)[rows]
        moves = csr_array((shares * ~samples.is_terminal, (rows, self.situation_of[samples.after])), (count, self.size))
        return np.column_stack([np.bincount(rows, shares * column, count) for column in rewards.T]), moves

    def _gains(self, targets: np.ndarray) -> np.ndarray:
        """The share of the targets' unexplained variance that each feature would explain in each situation.

        It is zero where that could be chance, or where one side would lack some action.
        """
        samples, rows, shape = self._samples, self.rows, (self.size, self._samples.choices, -1)
        count = self.size * samples.choices

        def sums(weights: np.ndarray) -> np.ndarray:
            table = csr_array((weights.astype(np.float32), (rows, samples.before)), (count, len(self._answers)))
            return (table @ self._answers).reshape(shape)

        yes = sums(np.ones(len(rows)))
        trials = np.bincount(rows, minlength=count).reshape(shape)
        is_tried = ((yes > 0) & (yes < trials)).all(1)
        gains, evidence, situations = np.zeros(is_tried.shape), np.zeros(is_tried.shape), rows // samples.choices
        for target, mean, reward in zip(targets.T, self._means(targets)[0].T, samples.rewards.T, strict=True):
            errors, least = target - mean[rows], (_LEAST_NOISE * (reward.std() or 1)) ** 2
            explained = (sums(errors) ** 2 * trials / np.maximum(yes * (trials - yes), 1)).sum(1)
            gains += explained / (np.mean(errors**2) + least)
            evidence += explained / (np.bincount(situations, errors**2) / np.bincount(situations) + least)[:, None]
        return gains * (is_tried & (evidence > _EVIDENCE * (2 * samples.choices + np.log(self._answers.shape[1]))))

    def _split(self, targets: np.ndarray) -> list[int]:
        """The situations that gain most by it, once each. Returns those that were split."""
        gains, samples = self._gains(targets), self._samples
        room = min(_MOST_SITUATIONS, max(len(samples.actions) // _STEPS_A_SITUATION, 2)) - self.size
        best = gains.max(1)
        parents = [one for one in np.argsort(-best)[:room].tolist() if best[one] > _NEARLY_BEST * best.max()]
        self._splits.append({old: (int(gains[old].argmax()), new) for new, old in enumerate(parents, self.size)})
        for old, (feature, new) in self._splits[-1].items():
            members = np.flatnonzero(self.situation_of == old)
            self.situation_of[members[self._answers[members, feature] > 0]] = new
        self.size += len(parents)
        return parents

    def plans(self) -> np.ndarray:
        """The action that seems best, as [seen and wanted, steps left less one, situation]."""
        rewards, moves = self._means(self._shaped(1))
        counts = np.bincount(self.situation_of, minlength=self.size)
        values = -np.column_stack(
            [np.bincount(self.situation_of, one, self.size) / counts for one in self._potentials.T]
        )
        plans = np.empty((2, self._horizon, self.size), np.int64)
        for left in range(self._horizon):
            worths = (rewards + moves @ values).reshape(self.size, -1, 2)
            plans[:, left], values = worths.argmax(1).T, worths.max(1)
        return plans
