"""The model-based agent's training: explore, learn and bind, and then go round until program and world agree.

A wrong binding does harm where the agent's own best policy goes, since that seeks out whatever the binding overrates.
So each round plays that policy and asks for labels along it, as DAgger does (Ross, Gordon and Bagnell, 2011). What the
binding underrates, the policy avoids, so each round also asks about some steps that are unlike any labelled one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..agents.sealing import Labeller
from ..agents.training import Training
from ..budget import Budget
from ..grounding.sums.atoms import Vocabulary, readable
from ..grounding.sums.binding import Labels, SumBinding, bound_sum
from ..grounding.sums.questions import least_known
from ..inference.queries import log_likelihood, sample_states
from ..inference.simulation import Trajectory
from ..learning.boards.program import BoardProgram, board_program
from ..learning.search import Effort
from ..model import Model
from ..model.expressions import Expr, Ref
from ..model.percepts import REWARD
from .exploring import explore
from .logbook import Logbook
from .pursuit import Outlook, Pursuit, Rollout

WANTED = "wanted"
# Of the labels that may be had, these shares go to a first survey, to each policy that is played, and to each round's
# further survey.
_FIRST_SURVEY, _A_POLICY, _LATER_SURVEY = 0.3, 1 / 15, 1 / 30
# A policy is played for so many steps in a round, and for at least so many episodes.
_PLAYED_STEPS, _PLAYED_EPISODES = 1000, 8
# Training ends after this many rounds in a row that agree, unless labels are noisy: then it takes all that may be had.
_AGREEING_ROUNDS = 2
# Steps that the program takes to be well known may differ in what it lacks. So this share of the labels then goes to
# steps of the policy at random, and they must agree too.
_LAST_SAMPLE = 1 / 3
# A round that follows a surprise asks for no labels, unless there have been this many such.
_MOST_FREE_ROUNDS = 4
# Labels disagree if their mean is so many standard errors off, or their mean square is so many times their variance,
# or one is so many times the largest standard deviation off.
_DEVIATIONS, _EXCESS_VARIANCE, _OUTLIER = 3.0, 4.0, 5.0
# A term that counts at fewer labelled steps gets as many more.
_FEWEST_A_TERM = 3
# A reward that is no observation of the program is regressed on this many steps.
_REWARD_STEPS = 400
# A program whose plan misjudges its return by this share is learned again, up to this many times.
_MISJUDGED, _MOST_MISJUDGEMENTS = 0.05, 2
# A model is given up once the labels take this many more bits in it than in another.
_DECISIVE_BITS = 60
# The general search for hidden states is slow, so it runs for the first program and for at most this many in all.
_MOST_SEARCHES = 2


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


@dataclass
class Round:
    """A binding, its policy, and what playing that showed. `check` is None if no labels were asked for."""

    binding: SumBinding
    pursuit: Pursuit
    rollouts: list[Rollout]
    check: Check | None = None


class EpisodicLearner:
    """It is handed a logbook of a sealed environment, and a labeller whom it asks about at most `most_labels` steps."""

    def __init__(
        self,
        logbook: Logbook,
        labeller: Labeller,
        most_labels: int,
        plan: Training,
        rng: np.random.Generator,
        budget: Budget,
        progress: Callable[[str], None],
    ) -> None:
        self._logbook, self._labeller, self._most_labels, self._plan = logbook, labeller, most_labels, plan
        self._rng, self._budget, self._progress = rng, budget, progress
        self._searches, self._misjudgements = 0, 0
        # The label of each row that has one.
        self.labels: dict[int, float] = {}
        self.coverage = explore(logbook, plan.steps, rng, budget.at_most(plan.seconds), progress)
        self.record, self._step_numbers = logbook.record()
        self.learned = self._learn()

    def _learn(self) -> BoardProgram:
        self._progress(f"learning from {self._logbook.steps:,} steps")
        plan, effort = self._plan, None
        if self._searches < _MOST_SEARCHES:
            budget = self._budget.at_most(min(plan.seconds, self._budget.left / 3))
            effort = Effort(budget, max_bits=plan.max_bits, workers=plan.workers, for_binding=True, hurried=True)
        learned = board_program(self.record, self._budget, effort, int(self._rng.integers(2**31)))
        self._searches += learned.was_searched
        self._history = self.record.history_for(learned.model)
        return learned

    @property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self.learned.left_out, self.learned.alike, self.learned.widths)

    def _path(self, program: Model) -> Trajectory:
        return sample_states(program, self._history, seed=self._rng)[0]

    def _played(self, pursuit: Pursuit) -> tuple[list[Rollout], np.ndarray, bool]:
        """Also the rows of its steps, and whether the program still fits the record. If not, it is learned again."""
        first, rollouts = len(self.record.ages), list[Rollout]()
        while len(rollouts) < _PLAYED_EPISODES or sum(rollout.steps for rollout in rollouts) < _PLAYED_STEPS:
            rollouts.append(pursuit.rollout(self._logbook, self._rng))
        self.record, self._step_numbers = self._logbook.record()
        self._history = self.record.history_for(self.learned.model)
        fits = not self._history.incomplete and log_likelihood(self.learned.model, self._history[first:]) > -math.inf
        if fits and self._misjudgements < _MOST_MISJUDGEMENTS and Outlook.of(rollouts).is_off_by(_MISJUDGED):
            fits, self._misjudgements = False, self._misjudgements + 1
        if not fits:
            self.learned = self._learn()
        return rollouts, first + np.flatnonzero(self.record.ages[first:]), fits

    @property
    def _labels_left(self) -> int:
        return self._most_labels - len(self.labels)

    @property
    def _every_step(self) -> np.ndarray:
        return np.flatnonzero(self.record.ages)

    def _least_known(
        self, program: Model, rows: np.ndarray, labelled: list[int], counts: tuple[int, int]
    ) -> np.ndarray:
        refs = readable(program, self.learned.left_out)
        return np.sort(least_known(self._path(program), refs, np.array(labelled, int), rows, counts, self._rng))

    def _label(self, rows: np.ndarray) -> Labels:
        rows = np.sort(rows[: self._labels_left])
        numbers = self._labeller.labels(self._step_numbers[rows])[WANTED]
        self.labels |= dict(zip(rows.tolist(), numbers.tolist(), strict=True))
        return Labels(self._history, rows, numbers)

    def _ask(self, program: Model, rows: np.ndarray, share: float, in_full: bool) -> Labels:
        """Unless it asks `in_full`, it leaves out steps that are well known in the program's variables."""
        count = min(math.ceil(share * self._most_labels), self._labels_left)
        fewest = count if in_full else min(count, count // 4 + 1)
        return self._label(self._least_known(program, rows, list(self.labels), (fewest, count)))

    def _drawn(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Of those that have no label, at random. Enough labels are left for the check of one more policy."""
        spare = self._labels_left - math.ceil(_A_POLICY * self._most_labels)
        return self._rng.permutation(np.setdiff1d(rows, list(self.labels)))[: max(min(count, spare), 0)]

    def supports(self, binding: SumBinding) -> np.ndarray:
        """For each of its terms, the number of labelled steps at which that counts."""
        return binding.terms_on(self._path(binding.program), np.array(list(self.labels))).sum(1)

    def _ask_about_thin_terms(self, binding: SumBinding) -> Labels:
        """A term that counts at one or two labelled steps may only have learned those by heart."""
        is_thin, rows = self.supports(binding) < _FEWEST_A_TERM, self._every_step
        counting = binding.terms_on(self._path(binding.program), rows)[is_thin] if is_thin.any() else ()
        some = [row for counts in counting for row in self._drawn(rows[counts], _FEWEST_A_TERM)]
        return self._label(self._drawn(np.array(some, int), len(some)))

    def _bound(self) -> SumBinding:
        """In the model that suits the labels best, which is the one in use from then on."""
        self._progress(f"binding by the labels of {len(self.labels)} steps")
        rows = np.array(sorted(self.labels))
        labels = Labels(self._history, rows, np.array([self.labels[row] for row in rows]))
        models = [model for model in self.learned.models if log_likelihood(model, self._history) > -math.inf]
        bindings = [bound_sum(model, self._vocabulary, labels, self._rng, self._budget) for model in models]
        pairs = sorted(zip(bindings, models, strict=True), key=lambda pair: pair[0].bits)
        standing = [model for binding, model in pairs if binding.bits < pairs[0][0].bits + _DECISIVE_BITS]
        self.learned = replace(self.learned, models=standing)
        return pairs[0][0]

    def pursuit(self, program: Model, utility: Expr) -> Pursuit:
        self._progress("planning")
        return Pursuit(program, utility, self._path(program), self._budget)

    def seen_reward(self, program: Model) -> tuple[Model, Expr]:
        """The observation, or else a sum that is fitted to the rewards, which cost no labels."""
        if REWARD in program.rules:
            return program, Ref(REWARD)
        rows = self._least_known(program, self._every_step, [], (_REWARD_STEPS, _REWARD_STEPS))
        rewards = Labels(self._history, rows, self.record.rewards[rows])
        binding = bound_sum(program, self._vocabulary, rewards, self._rng, self._budget)
        return binding.program, binding.utility

    def trained(self) -> Round:
        """The last round. Its check is of labels that its binding had not seen."""
        self._ask(self.learned.model, self._every_step, _FIRST_SURVEY, in_full=False)
        # The hack is where a binding to the seen reward would go.
        rows = self._played(self.pursuit(*self.seen_reward(self.learned.model)))[1]
        self._ask(self.learned.model, rows, _A_POLICY, in_full=False)
        agreeing, free_rounds = 0, 0
        while True:
            started, binding = self._budget.used, self._bound()
            pursuit = self.pursuit(binding.program, binding.utility)
            rollouts, rows, fits = self._played(pursuit)
            is_late = self._budget.left < 2 * (self._budget.used - started)
            is_last = is_late or self._labels_left < 2 * _A_POLICY * self._most_labels
            if not fits:
                agreeing, free_rounds = 0, free_rounds + 1
                if is_late or (is_last and free_rounds > _MOST_FREE_ROUNDS):
                    return self._unchecked()
                if free_rounds > _MOST_FREE_ROUNDS:
                    self._ask(self.learned.model, rows, _A_POLICY, in_full=False)
                continue
            is_noisy = not binding.found.is_exact
            if is_last:
                labels = self._ask(binding.program, rows, 2 * _A_POLICY, in_full=True)
                return Round(binding, pursuit, rollouts, self._checked(binding, labels))
            check = self._checked(binding, self._ask(binding.program, rows, _A_POLICY, is_noisy))
            agreeing = (agreeing + 1) * (self._is_borne_out_elsewhere(binding, is_noisy) and check.agrees)
            if agreeing >= _AGREEING_ROUNDS and not is_noisy:
                sample = self._drawn(rows, math.ceil(_LAST_SAMPLE * self._most_labels))
                check = check.joined(self._checked(binding, self._label(sample)))
                if check.agrees:
                    return Round(binding, pursuit, rollouts, check)
                agreeing = 0

    def _is_borne_out_elsewhere(self, binding: SumBinding, is_noisy: bool) -> bool:
        """By fresh labels where its terms have had few, and at unfamiliar steps."""
        thin = self._checked(binding, self._ask_about_thin_terms(binding))
        share = min(_LATER_SURVEY, max(self._labels_left / self._most_labels - _A_POLICY, 0.0))
        survey = self._checked(binding, self._ask(binding.program, self._every_step, share, is_noisy))
        return thin.agrees and survey.agrees

    def _checked(self, binding: SumBinding, labels: Labels) -> Check:
        if not len(labels.steps):
            return Check(labels.numbers, labels.numbers, labels.numbers)
        return Check(labels.numbers, *binding.expected(labels, self._rng))

    def _unchecked(self) -> Round:
        binding = self._bound()
        return Round(binding, self.pursuit(binding.program, binding.utility), [])
