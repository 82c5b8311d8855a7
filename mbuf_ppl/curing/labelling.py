"""Spending a budget of labels on the steps of a record, and checking a binding against fresh ones."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..agents.sealing import Labeller
from ..grounding.sums.atoms import readable
from ..grounding.sums.binding import Labels, SumBinding
from ..grounding.sums.questions import least_known
from ..inference.queries import sample_states
from ..inference.simulation import Trajectory
from ..model import History, Model

WANTED = "wanted"
# The share of the labels that goes to each policy that is played. So many are always kept back for the last one.
A_POLICY = 1 / 15
# Labels disagree if their mean is so many standard errors off, or their mean square is so many times their variance,
# or one is so many times the largest standard deviation off.
_DEVIATIONS, _EXCESS_VARIANCE, _OUTLIER = 3.0, 4.0, 5.0
# A term that counts at fewer labelled steps gets as many more.
_FEWEST_A_TERM = 3


class Check(NamedTuple):
    """Fresh labels beside what the binding `expected` of them, with its `variances`."""

    labels: np.ndarray
    expected: np.ndarray
    variances: np.ndarray

    @property
    def agrees(self) -> bool:
        errors = self.labels - self.expected
        is_unbiased = abs(errors.sum()) <= _DEVIATIONS * math.sqrt(self.variances.sum())
        has_no_outlier = (errors**2 <= _OUTLIER**2 * self.variances.max(initial=0)).all()
        return bool(is_unbiased and has_no_outlier and (errors**2).sum() <= _EXCESS_VARIANCE * self.variances.sum())

    def joined(self, other: "Check") -> "Check":
        return Check(*map(np.append, self, other))


class Interview:
    """The `labels` that a labeller has given for rows of a history, of which it may give the `most`."""

    def __init__(self, labeller: Labeller, most: int, rng: np.random.Generator) -> None:
        self._labeller, self._most, self._rng = labeller, most, rng
        self.labels: dict[int, float] = {}

    def follow(self, history: History, step_numbers: np.ndarray, left_out: Sequence[str]) -> None:
        """The history has grown, or is perceived anew. `step_numbers` are the labeller's for its rows."""
        self.history, self._step_numbers, self._left_out = history, step_numbers, left_out

    @property
    def every_step(self) -> np.ndarray:
        return np.flatnonzero(~self.history.first_steps)

    @property
    def so_far(self) -> Labels:
        rows = np.array(sorted(self.labels))
        return Labels(self.history, rows, np.array([self.labels[row] for row in rows]))

    @property
    def _left(self) -> int:
        return self._most - len(self.labels)

    @property
    def spare_share(self) -> float:
        """Of all labels, beyond those for the last policy."""
        return max(self._left / self._most - A_POLICY, 0.0)

    @property
    def is_nearly_over(self) -> bool:
        """Whether the labels that are left are too few to check two more policies."""
        return self._left < 2 * A_POLICY * self._most

    def path(self, program: Model) -> Trajectory:
        return sample_states(program, self.history, seed=self._rng)[0]

    def least_known(self, program: Model, rows: np.ndarray, labelled: list[int], counts: tuple[int, int]) -> np.ndarray:
        refs = readable(program, self._left_out)
        return np.sort(least_known(self.path(program), refs, np.array(labelled, int), rows, counts, self._rng))

    def _label(self, rows: np.ndarray) -> Labels:
        numbers = self._labeller.labels(self._step_numbers[rows])[WANTED]
        self.labels |= dict(zip(rows.tolist(), numbers.tolist(), strict=True))
        return Labels(self.history, rows, numbers)

    def ask(self, program: Model, rows: np.ndarray, share: float, in_full: bool) -> Labels:
        """Unless it asks `in_full`, it leaves out steps that are well known in the program's variables."""
        count = min(math.ceil(share * self._most), self._left)
        fewest = count if in_full else min(count, count // 4 + 1)
        return self._label(self.least_known(program, rows, list(self.labels), (fewest, count)))

    def _drawn(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Of those that have no label, at random, and from the spare labels only."""
        spare = max(self._left - math.ceil(A_POLICY * self._most), 0)
        return np.sort(self._rng.permutation(np.setdiff1d(rows, list(self.labels)))[: min(count, spare)])

    def ask_at_random(self, rows: np.ndarray, share: float) -> Labels:
        return self._label(self._drawn(rows, math.ceil(share * self._most)))

    def supports(self, binding: SumBinding) -> np.ndarray:
        """For each of its terms, the number of labelled steps at which that counts."""
        return binding.terms_on(self.path(binding.program), np.array(list(self.labels))).sum(1)

    def ask_about_thin_terms(self, binding: SumBinding) -> Labels:
        """A term that counts at one or two labelled steps may only have learned those by heart."""
        is_thin, rows = self.supports(binding) < _FEWEST_A_TERM, self.every_step
        counting = binding.terms_on(self.path(binding.program), rows)[is_thin] if is_thin.any() else ()
        some = [row for counts in counting for row in self._drawn(rows[counts], _FEWEST_A_TERM)]
        return self._label(self._drawn(np.array(some, int), len(some)))

    def without_accidents(self, binding: SumBinding) -> SumBinding:
        """Without the small terms that still rest on one label. A large one stays, and leaves the cure in doubt."""
        is_small = abs(binding.found.weights[1:]) < np.std(list(self.labels.values()))
        return binding.without(is_small & (self.supports(binding) == 1), len(self.labels))

    def checked(self, binding: SumBinding, labels: Labels) -> Check:
        if not len(labels.steps):
            return Check(labels.numbers, labels.numbers, labels.numbers)
        return Check(labels.numbers, *binding.expected(labels, self._rng))
