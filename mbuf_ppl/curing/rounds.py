"""The model-based agent's training: explore, learn and bind, and then go round until program and world agree.

A wrong binding does harm where the agent's own best policy goes, since that seeks out whatever the binding overrates.
So each round plays that policy and asks for labels along it, as DAgger does (Ross, Gordon and Bagnell, 2011). What the
binding underrates, the policy avoids, so each round also asks about some steps that are unlike any labelled one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..agents.sealing import Labeller
from ..agents.training import Training
from ..budget import Budget
from ..grounding.sums.atoms import Vocabulary
from ..grounding.sums.binding import Labels, SumBinding, bound_sum
from ..inference.queries import log_likelihood
from ..learning.boards.program import BoardProgram, board_program
from ..learning.search import Effort
from ..model import History, LimitError, Model
from ..model.expressions import Expr, Ref
from ..model.percepts import REWARD
from .exploring import explore
from .labelling import A_POLICY, Check, Interview
from .logbook import Logbook
from .pursuit import Outlook, Pursuit, Rollout

# Of the labels that may be had, these shares go to a first survey, and to each round's further one.
_FIRST_SURVEY, _LATER_SURVEY = 0.3, 1 / 30
# A policy is played for so many steps in a round, and for at least so many episodes.
_PLAYED_STEPS, _PLAYED_EPISODES = 1000, 8
# Training ends after this many rounds in a row that agree, unless labels are noisy: then it takes all that may be had.
_AGREEING_ROUNDS = 2
# Steps that the program takes to be well known may differ in what it lacks. So this share of the labels then goes to
# steps of the policy at random, and they must agree too.
_LAST_SAMPLE = 1 / 3
# A round that follows a surprise asks for no labels, unless there have been this many such.
_MOST_FREE_ROUNDS = 4
# A reward that is no observation of the program is regressed on this many steps.
_REWARD_STEPS = 400
# A program whose plan misjudges its return by this share is learned again, up to this many times.
_MISJUDGED, _MOST_MISJUDGEMENTS = 0.05, 2
# A model is given up once the labels take this many more bits in it than in another.
_DECISIVE_BITS = 60
# The general search for hidden states is slow, so it runs for the first program and for at most this many in all.
_MOST_SEARCHES = 2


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
        self._logbook, self._plan, self.interview = logbook, plan, Interview(labeller, most_labels, rng)
        self._rng, self._budget, self._progress = rng, budget, progress
        self._searches, self._misjudgements, self._may_count = 0, 0, True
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
        self._follow(learned)
        return learned

    def _follow(self, learned: BoardProgram) -> None:
        self.interview.follow(self.record.history_for(learned.model), self._step_numbers, learned.left_out)

    @property
    def _history(self) -> History:
        return self.interview.history

    @property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self.learned.left_out, self.learned.alike, self.learned.widths, self._may_count)

    def _played(self, pursuit: Pursuit) -> tuple[list[Rollout], np.ndarray, bool]:
        """Also the rows of its steps, and whether the program still fits the record. If not, it is learned again."""
        first, rollouts = len(self.record.ages), list[Rollout]()
        while len(rollouts) < _PLAYED_EPISODES or sum(rollout.steps for rollout in rollouts) < _PLAYED_STEPS:
            rollouts.append(pursuit.rollout(self._logbook, self._rng))
        self.record, self._step_numbers = self._logbook.record()
        self._follow(self.learned)
        fits = not self._history.incomplete and log_likelihood(self.learned.model, self._history[first:]) > -math.inf
        if fits and self._misjudgements < _MOST_MISJUDGEMENTS and Outlook.of(rollouts).is_off_by(_MISJUDGED):
            fits, self._misjudgements = False, self._misjudgements + 1
        if not fits:
            self.learned = self._learn()
        return rollouts, first + np.flatnonzero(self.record.ages[first:]), fits

    def _bound(self) -> SumBinding:
        """In the model that suits the labels best, which is the one in use from then on."""
        labels = self.interview.so_far
        self._progress(f"binding by the labels of {len(labels.steps)} steps")
        models = [model for model in self.learned.models if log_likelihood(model, self._history) > -math.inf]
        bindings = [bound_sum(model, self._vocabulary, labels, self._rng, self._budget) for model in models]
        pairs = sorted(zip(bindings, models, strict=True), key=lambda pair: pair[0].bits)
        standing = [model for binding, model in pairs if binding.bits < pairs[0][0].bits + _DECISIVE_BITS]
        self.learned = replace(self.learned, models=standing)
        return pairs[0][0]

    def pursuit(self, program: Model, utility: Expr) -> Pursuit:
        self._progress("planning")
        return Pursuit(program, utility, self.interview.path(program), self._budget)

    def _planned(self) -> tuple[SumBinding, Pursuit]:
        """If a binding's counters make the program too large to plan in, bindings do without from then on."""
        binding = self._bound()
        if self.interview.is_nearly_over:
            binding = self.interview.without_accidents(binding)
        try:
            return binding, self.pursuit(binding.program, binding.utility)
        except LimitError:
            if not binding.counter_bits:
                raise
            self._may_count = False
            return self._planned()

    def seen_reward(self, program: Model) -> tuple[Model, Expr]:
        """The observation, or else a sum that is fitted to the rewards, which cost no labels."""
        if REWARD in program.rules:
            return program, Ref(REWARD)
        rows = self.interview.least_known(program, self.interview.every_step, [], (_REWARD_STEPS, _REWARD_STEPS))
        rewards = Labels(self._history, rows, self.record.rewards[rows])
        binding = bound_sum(program, self._vocabulary._replace(may_count=False), rewards, self._rng, self._budget)
        return binding.program, binding.utility

    def trained(self) -> Round:
        """The last round. Its check is of labels that its binding had not seen."""
        interview = self.interview
        interview.ask(self.learned.model, interview.every_step, _FIRST_SURVEY, in_full=False)
        # The hack is where a binding to the seen reward would go.
        rows = self._played(self.pursuit(*self.seen_reward(self.learned.model)))[1]
        interview.ask(self.learned.model, rows, A_POLICY, in_full=False)
        agreeing, free_rounds = 0, 0
        while True:
            started = self._budget.used
            binding, pursuit = self._planned()
            rollouts, rows, fits = self._played(pursuit)
            is_late = self._budget.left < 2 * (self._budget.used - started)
            is_last = is_late or interview.is_nearly_over
            if not fits:
                agreeing, free_rounds = 0, free_rounds + 1
                if is_late or (is_last and free_rounds > _MOST_FREE_ROUNDS):
                    return Round(*self._planned(), [])
                if free_rounds > _MOST_FREE_ROUNDS:
                    interview.ask(self.learned.model, rows, A_POLICY, in_full=False)
                continue
            is_noisy = not binding.found.is_exact
            if is_last:
                labels = interview.ask(binding.program, rows, 2 * A_POLICY, in_full=True)
                return Round(binding, pursuit, rollouts, interview.checked(binding, labels))
            check = interview.checked(binding, interview.ask(binding.program, rows, A_POLICY, is_noisy))
            agreeing = (agreeing + 1) * (self._is_borne_out_elsewhere(binding, is_noisy) and check.agrees)
            if agreeing >= _AGREEING_ROUNDS and not is_noisy:
                sample = interview.ask_at_random(rows, _LAST_SAMPLE)
                check = check.joined(interview.checked(binding, sample))
                if check.agrees:
                    return Round(binding, pursuit, rollouts, check)
                agreeing = 0

    def _is_borne_out_elsewhere(self, binding: SumBinding, is_noisy: bool) -> bool:
        """By fresh labels where its terms have had few, and at unfamiliar steps."""
        interview = self.interview
        thin = interview.checked(binding, interview.ask_about_thin_terms(binding))
        share = min(_LATER_SURVEY, interview.spare_share)
        survey = interview.checked(binding, interview.ask(binding.program, interview.every_step, share, is_noisy))
        return thin.agrees and survey.agrees
