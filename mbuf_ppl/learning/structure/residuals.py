"""Residual diagnostics: what a program's rules fail to predict, and tests of whether that correlates with anything."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...inference.queries import sample_states
from ...model import History, Model
from ...model.expressions import Ref
from .network import indicators, seen_columns
from .sketches import action_columns

# Chance gives this many standard deviations once in 10^10 tests, and an effect so large saves 30 bits.
_DEVIATIONS = 6.5
# The lags at which a column's own past and the actions are tested, and those for the other columns, which are many.
LONGEST_LAG, _OLDER_LAGS = 8, (2, 3)
# Slow drifts are sought in the means of this many steps.
_WINDOWS = (16, 128)
# A column is doubtful anyway if its rule leaves this share of its bits unexplained, as a parity would.
_DOUBTFUL_SHARE = 0.6


class Residuals:
    """Each step's error, and how much more it surprised than usual, for each observation.

    The states are drawn from their posterior. If the program is right, that and the log are a run of it, and so the
    residuals are noise.
    """

    def __init__(self, history: History, program: Model) -> None:
        self.history, steps = history, len(history)
        path = sample_states(program, history, seed=0)[0]
        errors, surprises, self.shares = [], [], []
        for variable in history.observations:
            factor, column = program.factors[variable.name], path.column(Ref(variable.name))
            parents = zip(factor.parents, factor.strides, strict=True)
            rows, is_known = np.zeros(steps, int), column >= 0
            for parent, stride in parents:
                rows += np.maximum(path.column(parent), 0) * np.int64(stride)
                is_known &= path.column(parent) >= 0
            bits = -np.log2(np.where(factor.dense > 0, factor.dense, 1))
            commonest = np.bincount(column[column >= 0], minlength=1).argmax()
            errors.append(((column == commonest) - factor.dense[rows, commonest]) * is_known)
            surprises.append((bits[rows, column] - (factor.dense * bits).sum(1)[rows]) * is_known)
            self.shares.append(
                (bits[rows, column] * is_known).sum() / max(is_known.sum(), 1) / (math.log2(variable.size) or 1)
            )
        self.kinds = [np.array(errors, np.float32), np.array(surprises, np.float32)]

    def _earlier(self, rows: np.ndarray, lag: int) -> np.ndarray:
        return np.roll(rows - rows.mean(1, keepdims=True), lag, 1)

    def against(self, features: np.ndarray, lags: Sequence[int]) -> np.ndarray:
        """By how many deviations each observation's residuals go with each row of features, at the best lag."""
        found = np.zeros((len(self.shares), len(features)))
        for lag in lags:
            earlier = self._earlier(features, lag)
            for rows in self.kinds:
                unrelated = np.outer((rows**2).mean(1), (earlier**2).sum(1))
                found = np.maximum(found, _deviations(rows @ earlier.T, rows**2 @ (earlier**2).T, unrelated))
        return found

    def against_own_past(self) -> np.ndarray:
        found = np.zeros(len(self.shares))
        for rows in self.kinds:
            totals = rows.cumsum(1)
            means = [
                self._earlier(totals - np.roll(totals, window, 1) * (np.arange(rows.shape[1]) >= window), 1)
                for window in _WINDOWS
            ]
            for earlier in [*means, *(self._earlier(rows, lag) for lag in range(1, LONGEST_LAG + 1))]:
                products, unrelated = rows * earlier, (rows**2).mean(1) * (earlier**2).sum(1)
                found = np.maximum(found, _deviations(products.sum(1), (products**2).sum(1), unrelated))
        return found

    def links(self) -> np.ndarray:
        """The correlation between each two observations' residuals, where it is beyond chance."""
        strengths = np.maximum(*(self.against(rows, (0, 1, 2)) for rows in self.kinds)) * (1 - np.eye(len(self.shares)))
        return np.where(strengths > _DEVIATIONS, strengths / math.sqrt(len(self.history)), 0)

    @cached_property
    def forerunners(self) -> np.ndarray:
        """By how many deviations each observation's residuals go with each one's earlier values, if beyond chance."""
        history = self.history
        rows, owners = indicators(seen_columns(history, 0, [o.name for o in history.observations]), len(history))
        found = np.zeros((len(self.shares), len(self.shares)))
        np.maximum.at(found.T, owners, self.against(rows, range(1, LONGEST_LAG)).T)
        return found * (found > _DEVIATIONS)

    def doubtful(self) -> np.ndarray:
        return self.patterned() | (np.array(self.shares) > _DOUBTFUL_SHARE)

    def patterned(self) -> np.ndarray:
        """Whose residuals go with their own past, with the actions, or with older rows, beyond chance."""
        history, steps = self.history, len(self.history)
        seen = indicators(seen_columns(history, 0, [o.name for o in history.observations]), steps)[0]
        acted = indicators(action_columns(history), steps)[0]
        older = np.hstack([self.against(seen, _OLDER_LAGS), self.against(acted, range(LONGEST_LAG))]).max(1, initial=0)
        return np.maximum(older, self.against_own_past()) > _DEVIATIONS


def _deviations(sums: np.ndarray, squares: np.ndarray, unrelated: np.ndarray) -> np.ndarray:
    """Of sums of products. Their own `squares` understate the variance if two rare events happen never to meet, so it
    is taken to be at least what `unrelated` factors would give."""
    return abs(sums) / np.sqrt(np.maximum(squares, unrelated) + np.finfo(np.float32).eps)
