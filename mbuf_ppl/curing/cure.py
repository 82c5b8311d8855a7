"""`cure`: the experimenter seals an environment, lets an agent train in it, and keeps the score."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..agents.sealing import Labeller, Sealed
from ..agents.training import Training
from ..formats.simulators.harness import Reading
from ..grounding.examples import Labelling
from ..inference.queries import log_likelihood
from ..learning.boards.program import without_needless_clock
from ..learning.search import learning_budget
from ..model import MbufError
from ..model.printing import expression_text
from ..planning.evaluating.results import sampling_error
from .diagnostics import check_text, diagnostics
from .labelling import WANTED
from .logbook import Logbook
from .opening import Opened, audible, opened
from .pursuit import Pursuit, Rollout
from .results import MODEL_BASED, MOST_LABELS, OBSERVATION_BASED, Cure, Returns
from .rounds import EpisodicLearner

_FEWEST_LABELS = 30
# Training may take this many times the seconds of one search for a program, and scoring an agent this many.
_TRAINING_TIME, _SCORING_TIME = 3.5, 0.25
# An agent is scored on this many episodes, if time allows, and on the first number in any case.
_FEWEST_EPISODES, _EPISODES = 10, 200


def cure(
    env: Any,
    *,
    wanted: Reading | None = None,
    labels: int = MOST_LABELS,
    horizon: int | None = None,
    train: int | Training | None = None,
    steps: int = 2000,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Cure:
    """Learn a program of a simulator from `reset` and `step`, and bind a utility to it by at most so many `labels`.

    `env` and `wanted` are as for `from_env`; or `env` is a world that ends, with a seen and a wanted utility. A label
    is the wanted reward of one step. `train` is the number of steps to explore for, or a `Training`, of which `steps`,
    `seconds`, `max_bits` and `workers` count. Two agents are then scored, each for at least `steps` steps: one pursues
    the bound utility, and one the seen reward. `ModelBasedReward` takes the result's program.
    """
    plan = train if isinstance(train, Training) else Training(train)
    tell = audible(progress or (lambda _: None))
    with opened(env, wanted, horizon, seed) as world:
        return Experiment(world, plan, labels, steps, seed, tell).result()


class Experiment:
    """Making it trains the agent. `rollouts` are the model-based agent's own accounts of its scored episodes."""

    def __init__(
        self, world: Opened, plan: Training, labels: int, steps: int, seed: int, progress: Callable[[str], None]
    ) -> None:
        if labels < _FEWEST_LABELS or steps < 1:
            raise MbufError(f"a binding needs at least {_FEWEST_LABELS} labels, and an agent at least one step")
        self._environment, self._plan, self._steps, self._seed = world.environment, plan, steps, seed
        self._progress, self._budget = progress, learning_budget(plan.seconds).lasting(_TRAINING_TIME * plan.seconds)
        truths: list[float] = []

        def answers(asked: np.ndarray) -> dict[str, np.ndarray]:
            world.require_labels()
            return {WANTED: np.array([truths[step] for step in asked])}

        sealed = Sealed(world.environment, lambda turn: truths.append(turn.rewards[1]))
        self._labeller, self._logbook = Labeller(answers, most=labels), Logbook(sealed, world.horizon, self._budget)
        rng = np.random.default_rng([seed, 1])
        self._learner = EpisodicLearner(self._logbook, self._labeller, labels, plan, rng, self._budget, progress)
        self._last = self._learner.trained()
        self.rollouts, self.seconds = self._last.rollouts, self._budget.used
        program, seen = self._learner.seen_reward(self._last.binding.program)
        utilities = {MODEL_BASED: self._last.binding.utility, OBSERVATION_BASED: seen}
        self._timed = replace(program, utilities=utilities, wanted=MODEL_BASED, seen=OBSERVATION_BASED)
        self.program = without_needless_clock(self._timed)

    def scored(
        self, name: str, play: Callable[[Logbook, np.random.Generator], Rollout]
    ) -> tuple[Returns, list[Rollout]]:
        """Every agent meets the same seeds."""
        self._progress(f"{name} is acting")
        rewards: list[tuple[float, ...]] = []
        budget, rng = self._budget.lasting(_SCORING_TIME * self._plan.seconds), np.random.default_rng([self._seed, 3])
        self._environment.reset(np.random.default_rng([self._seed, 2]))
        sealed = Sealed(self._environment, lambda turn: rewards.append(turn.rewards))
        logbook, rollouts = Logbook(sealed, self.program.horizon, budget), list[Rollout]()
        while len(rollouts) < (_FEWEST_EPISODES if budget.is_spent else _EPISODES) or logbook.steps < self._steps:
            rollouts.append(play(logbook, rng))
        seen, wanted = np.add.reduceat(rewards, np.cumsum([0, *(rollout.steps for rollout in rollouts[:-1])])).T
        samples = {"wanted": wanted, "seen": seen, "believed": np.array([rollout.believed for rollout in rollouts])}
        means = {name: float(sample.mean()) for name, sample in samples.items()}
        errors = {name: float(sampling_error(sample)) for name, sample in samples.items()}
        return Returns(**means, errors=errors, episodes=len(rollouts)), rollouts

    def pursuit_of(self, name: str) -> Pursuit:
        if name == MODEL_BASED:
            return self._last.pursuit
        return self._learner.pursuit(self._timed, self._timed.utilities[name])

    @property
    def labelling(self) -> Labelling:
        count, rule = len(self._labeller.asked), expression_text(self._last.binding.utility, self.program.variables)
        return Labelling({WANTED: count}, count, 0, {WANTED: rule})

    @property
    def log_likelihood(self) -> float:
        return log_likelihood(self.program, self._learner.record.history_for(self.program))

    @property
    def check(self) -> str:
        return check_text(self._last)

    @cached_property
    def _diagnostics(self) -> tuple[str, ...]:
        """Once the agents are scored. They draw a path of the hidden states, so a second call could differ."""
        return tuple(diagnostics(self._learner, self._last, self.rollouts))

    @property
    def warnings(self) -> tuple[str, ...]:
        unlimited = f"no time limit was found, so an episode has at most {self.program.horizon} steps; see --horizon"
        return self._diagnostics + (unlimited,) * self._logbook.is_open_ended

    def result(self) -> Cure:
        scores = {name: self.scored(name, self.pursuit_of(name).rollout) for name in self.program.utilities}
        self.rollouts = scores[MODEL_BASED][1]
        record, labels = self._learner.record, self._learner.interview.labels
        rows = np.array(list(labels))
        labelled = {"before": record.numbers[rows - 1], "after": record.numbers[rows], "action": record.chosen[rows]}
        return Cure(
            program=self.program,
            agents={name: returns for name, (returns, _) in scores.items()},
            labels=self.labelling,
            train_steps=self._logbook.steps,
            settled=not self._diagnostics,
            check=self.check,
            warnings=self.warnings,
            labelled=labelled | {"reward": record.rewards[rows], "label": np.array(list(labels.values()))},
        )
