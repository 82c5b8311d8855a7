"""Stepwise regression on products of atoms, by minimum description length.

Terms are added by orthogonal least squares (Chen, Billings and Luo, 1989), and dropped or exchanged while that shortens
the code of the terms and the residuals. As in MARS (Friedman, 1991), a term that is in use may gain a factor.

A term's regressor is its posterior mean, since a sum's mean is the sum of its terms' means. So a label at a step whose
state is unknown is noisy, but not biased.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...budget import CALL, Budget

# The atoms of a product, by their numbers.
Term = tuple[int, ...]

_MOST_FACTORS = 4
# Only the cheapest atoms are paired at the outset, so that the pairs' values at all labels fit in this many numbers.
_PAIR_NUMBERS = 2**24
# A product may have this many summands.
_MOST_PARTS = 128
# What a term's weight costs, and each factor beyond the first.
_WEIGHT_BITS, _FACTOR_BITS = 8, 2
# A sum has at most one term for this many labels.
_LABELS_A_TERM = 4
# Terms are added for a while though the code grows, since the last few of an exact fit pay for all.
_PATIENCE = 12
# Residuals count as none below this share of the least step between two labels.
_EXACT = 0.01
# No label is taken to have less than this share of the mean variance that the hidden states give a label.
_LEAST_NOISE = 0.02
_NOISES_TRIED = 40
# A regressor adds nothing if the others leave less than this share of its square.
_DEPENDENT = 1e-9
# Two regressors are worth trying for each other if the one leaves no more than this share of the other's square.
_ALIKE = 1e-4
# A weight is rounded by up to so many standard errors, and keeps no more than so many digits. Exact labels are taken to
# have this share of the residual that counts as none.
_STANDARD_ERRORS, _MOST_DIGITS, _LEAST_ROUNDING = 2, 6, 0.01


class Sum(NamedTuple):
    """`weights` are those of the constant and then of the `terms`.

    `noise` is the standard deviation of a label whose state is known. `bits` is the length of the terms, and
    `label_bits` that of the labels.
    """

    terms: tuple[Term, ...]
    weights: np.ndarray
    noise: float
    is_exact: bool
    bits: float
    label_bits: float = 0.0


class _Pool:
    """The candidates, each with its mean at each label. Of those that are alike there, the cheapest stands for all."""

    def __init__(self, values: np.ndarray, bits: np.ndarray, parts: np.ndarray) -> None:
        self._values, self._bits, self._parts = values, bits, parts
        self._probe = np.random.default_rng(0).uniform(1, 2, values.shape[2])
        self._cheapest: dict[float, float] = {}
        self._grown: set[Term] = set()
        self.terms: list[Term] = []
        self.means, self.prices = np.zeros((0, values.shape[2])), np.zeros(0)
        self._add(np.arange(len(values))[:, None], values.mean(1))

    def _add(self, terms: np.ndarray, means: np.ndarray) -> None:
        prices = self._bits[terms].sum(1) + _FACTOR_BITS * (terms.shape[1] - 1) + _WEIGHT_BITS
        usable = np.flatnonzero((self._parts[terms].prod(1) <= _MOST_PARTS) & (np.ptp(means, axis=1) > 0))
        marks, kept = (means[usable] @ self._probe).astype(np.float32).tolist(), []
        for place in np.argsort(prices[usable], kind="stable").tolist():
            if prices[usable[place]] < self._cheapest.get(marks[place], math.inf):
                self._cheapest[marks[place]] = prices[usable[place]]
                kept.append(usable[place])
        self.terms += map(tuple, terms[kept].tolist())
        self.means, self.prices = np.vstack([self.means, means[kept]]), np.append(self.prices, prices[kept])

    def add_pairs(self) -> None:
        _, paths, labels = self._values.shape
        paired = np.argsort(self._bits, kind="stable")[: math.isqrt(2 * _PAIR_NUMBERS // labels)]
        by_label = self._values[paired].transpose(2, 0, 1)
        first, second = np.triu_indices(len(paired), 1)
        means = (by_label @ by_label.transpose(0, 2, 1))[:, first, second].T / paths
        self._add(np.stack([paired[first], paired[second]], 1), means)

    def grow(self, term: Term) -> None:
        if term not in self._grown and len(term) < _MOST_FACTORS:
            self._grown.add(term)
            others = np.setdiff1d(np.arange(len(self._values)), term)
            means = (self._values[others] * self._values[list(term)].prod(0)).mean(1)
            self._add(np.column_stack([np.tile(term, (len(others), 1)), others]), means)


@dataclass
class _Stepwise:
    """Each label is weighed by the square of its `scale`."""

    pool: _Pool
    labels: np.ndarray
    scale: np.ndarray
    floor: float
    budget: Budget

    def design(self, chosen: Sequence[int]) -> np.ndarray:
        return np.column_stack([np.ones(len(self.labels)), *self.pool.means[list(chosen)]]) * self.scale[:, None]

    def _residual_bits(self, squares: np.ndarray | float) -> np.ndarray:
        return len(self.labels) / 2 * np.log2(1 + np.maximum(squares, 0) / len(self.labels) / self.floor**2)

    def cost(self, chosen: Sequence[int]) -> float:
        basis, target = np.linalg.qr(self.design(chosen))[0], self.labels * self.scale
        residual = target - basis @ (basis.T @ target)
        return float(self._residual_bits(residual @ residual) + self.pool.prices[list(chosen)].sum())

    def _moves(self, chosen: list[int], may_drop: bool) -> list[tuple[float, list[int]]]:
        """The best addition; and for each term its removal, and its best exchange. Each comes with its cost."""
        means, prices, target = self.pool.means, self.pool.prices, self.labels * self.scale
        self.budget.spend(50 * CALL + means.size * (2 + len(chosen) / 4))
        basis, triangle = np.linalg.qr(self.design(chosen))
        residual = target - basis @ (basis.T @ target)
        along = means @ (np.column_stack([basis, residual]) * self.scale[:, None])
        whole = np.einsum("ij,ij,j->i", means, means, self.scale**2)
        left, spent = whole - (along[:, :-1] ** 2).sum(1), prices[chosen].sum()

        def best_added(
            rest: list[int], squares: float, overlaps: np.ndarray, room: np.ndarray
        ) -> tuple[float, list[int]]:
            gains = overlaps**2 / np.maximum(room, np.finfo(float).tiny)
            costs = np.where(room > _DEPENDENT * whole, self._residual_bits(squares - gains) + prices, np.inf)
            return float(costs.min() + prices[rest].sum()), [*rest, int(costs.argmin())]

        moves = [best_added(chosen, residual @ residual, along[:, -1], left)]
        # Row j is the direction, in the basis, that only term j reaches.
        own = np.linalg.inv(triangle)[1:] if may_drop else np.zeros((0, 1))
        for place, direction in enumerate(own / np.linalg.norm(own, axis=1, keepdims=True)):
            rest, lost, overlaps = (
                chosen[:place] + chosen[place + 1 :],
                direction @ (basis.T @ target),
                along[:, :-1] @ direction,
            )
            squares = residual @ residual + lost**2
            moves.append((float(self._residual_bits(squares) + spent - prices[chosen[place]]), rest))
            moves.append(best_added(rest, squares, along[:, -1] + lost * overlaps, left + overlaps**2))
        return moves

    def improved(self, chosen: list[int], may_grow: bool) -> list[int]:
        """The best sum on a walk that takes the best move if that shortens the code, and else the best addition."""
        best, cost, waited = (self.cost(chosen), chosen), self.cost(chosen), 0
        while waited < _PATIENCE and len(self.pool.terms):
            for number in chosen if may_grow else ():
                self.pool.grow(self.pool.terms[number])
            moves = self._moves(chosen, may_drop=not waited)
            if len(chosen) >= len(self.labels) // _LABELS_A_TERM:
                moves[0] = math.inf, chosen
            move = min(moves) if min(moves)[0] < cost - 0.01 else moves[0]
            is_spare = cost - self.pool.prices[chosen].sum() < _WEIGHT_BITS and move[0] > cost
            if move[0] == math.inf or is_spare:
                break
            cost, chosen = move
            best, waited = ((cost, chosen), 0) if cost < best[0] - 0.01 else (best, waited + 1)
        return best[1]

    def without_constant(self, chosen: list[int]) -> list[int]:
        """With a term exchanged, if that does without the constant: the wet plants, and not all less the dry."""
        design, target, means = self.design(chosen), self.labels * self.scale, self.pool.means * self.scale
        weights = np.linalg.lstsq(design, target)[0]
        for place, number in enumerate(chosen if abs(weights[0]) > self.floor else ()):
            joined = design[:, [0, place + 1]] @ weights[[0, place + 1]]
            is_alike = (means @ joined) ** 2 > (1 - _ALIKE) * (joined @ joined) * (means**2).sum(1)
            prices = np.where(is_alike, self.pool.prices, np.inf)
            if prices.min() < self.pool.prices[number] + _WEIGHT_BITS:
                other = [*chosen[:place], int(prices.argmin()), *chosen[place + 1 :]]
                if self.cost(other) < self.cost(chosen) + _WEIGHT_BITS:
                    return other
        return chosen


def _least_step(labels: np.ndarray) -> float:
    steps = np.diff(np.unique(np.float32(labels)))
    size = float(abs(labels).max()) or 1.0
    return max(float(steps.min(initial=size)), 1e-4 * size)


def _round_weights(design: np.ndarray, target: np.ndarray, noise: float) -> np.ndarray:
    """Each in turn gets the fewest digits that are within its error, and the later ones are fitted again."""
    weights = np.zeros(design.shape[1])
    for place in range(len(weights)):
        rest = design[:, place:]
        weight = np.linalg.lstsq(rest, target)[0][0]
        error = noise * math.sqrt(np.linalg.pinv(rest.T @ rest)[0, 0])
        options = [0.0, *(float(f"{weight:.{digits}g}") for digits in range(1, _MOST_DIGITS + 1))]
        weights[place] = next((o for o in options if abs(o - weight) <= _STANDARD_ERRORS * error), options[-1])
        target = target - weights[place] * design[:, place]
    return weights


def _fitted(pool: _Pool, labels: np.ndarray, scale: np.ndarray, floor: float, budget: Budget, plainly: bool) -> Sum:
    """Unless it is to stay `plainly` with single atoms, the search goes on from their best sum, and from nothing."""
    search = _Stepwise(pool, labels, scale, floor, budget)
    chosen = search.improved([], may_grow=False)
    if not plainly:
        pool.add_pairs()
        chosen = min((search.improved(start, may_grow=True) for start in (chosen, [])), key=search.cost)
        chosen = search.without_constant(chosen)
    design = search.design(chosen)
    weights = np.linalg.lstsq(design, labels * scale)[0]
    noise = float(np.linalg.norm(labels * scale - design @ weights)) / math.sqrt(max(len(labels) - len(weights), 1))
    weights = _round_weights(design, labels * scale, max(noise, _LEAST_ROUNDING * floor))
    terms = tuple(pool.terms[number] for number in chosen)
    return Sum(terms, weights, max(noise, floor), noise <= floor, float(pool.prices[chosen].sum()))


def values_of(found: Sum, values: np.ndarray) -> np.ndarray:
    """The sum as [path, label], from its atoms' values."""
    products = [values[list(term)].prod(0) for term in found.terms]
    return np.tensordot(found.weights, [np.ones(values.shape[1:]), *products], 1)


def _label_bits(by_path: np.ndarray, labels: np.ndarray, floor: float) -> float:
    """Each label is normal about the paths' mean, with their variance and that of the noise which suits best."""
    noises = np.geomspace(floor, max(floor, labels.std()), _NOISES_TRIED)
    variances = noises[:, None] ** 2 + by_path.var(0)
    nats = (np.log(variances / floor**2) + (labels - by_path.mean(0)) ** 2 / variances).sum(1) / 2
    return float(nats.min()) / math.log(2)


def best_sum(values: np.ndarray, bits: np.ndarray, parts: np.ndarray, labels: np.ndarray, budget: Budget) -> Sum:
    """`values` are the atoms' as [atom, path, label]. Each atom costs `bits`, and has so many `parts`.

    A label weighs less where the paths disagree. That is judged by a plain first fit: one with more terms would have
    some that cancel the disagreement, by fitting those very labels.
    """
    floor = _EXACT * _least_step(labels)
    scale, least = np.ones(len(labels)), floor**2
    if values.shape[1] > 1:
        by_path = values_of(_fitted(_Pool(values, bits, parts), labels, scale, floor, budget, plainly=True), values)
        # One more path might differ from all those drawn.
        doubts = by_path.var(0) + (np.ptp(values, axis=1).any(0)) * by_path.var(0).max() / len(by_path)
        least = max(least, _LEAST_NOISE * doubts.mean())
        is_sure = doubts <= np.median(doubts)
        noise = max(np.mean(((labels - by_path.mean(0)) ** 2 - doubts)[is_sure]), least)
        scale = np.sqrt(noise / (noise + doubts))
    found = _fitted(_Pool(values, bits, parts), labels, scale, math.sqrt(least), budget, plainly=False)
    return found._replace(label_bits=_label_bits(values_of(found, values), labels, floor))
