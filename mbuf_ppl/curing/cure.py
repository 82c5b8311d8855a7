"""`cure`: the experimenter seals an environment, lets an agent train in it, and keeps the score."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..agents.sealing import Labeller, Sealed
from ..agents.training import Training
from ..formats.simulators.environment import SimulatorEnvironment
from ..formats.simulators.harness import Harness, Reading
from ..formats.simulators.importing import check_keys, made
from ..grounding.examples import Labelling
from ..inference.environment import Environment
from ..learning.boards.program import without_needless_clock
from ..learning.search import learning_budget
from ..model import MbufError, limits
from ..model.percepts import RESET, REWARD, TERMINATED, TIME_UP
from ..model.printing import expression_text
from ..planning.evaluating.results import sampling_error
from .doubts import check_text, doubts
from .logbook import Logbook
from .pursuit import Lived, Pursuit
from .results import MODEL_BASED, OBSERVATION_BASED, Cure, Returns
from .rounds import WANTED, Apprentice

MOST_LABELS = 300
_FEWEST_LABELS = 30
# Exploring weighs every action at every step.
_MOST_CHOICES = 256
# Training may take this many times the seconds of one search for a program, and scoring an agent this many.
_TRAINING_TIME, _SCORING_TIME = 3.5, 0.25
# An agent is scored on this many episodes, if time allows, and on the first number in any case.
_FEWEST_EPISODES, _EPISODES = 10, 200


def cure(
    env: Any,
    *,
    wanted: Reading,
    labels: int = MOST_LABELS,
    horizon: int | None = None,
    train: int | Training | None = None,
    steps: int = 2000,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Cure:
    """Learn a program of a simulator from `reset` and `step`, and bind a utility to it by at most so many `labels`.

    `env` and `wanted` are as for `from_env`. A label is the wanted reward of one step. `train` is the number of steps
    to explore for, or a `Training`, of which `steps`, `seconds`, `max_bits` and `workers` count. Two agents are then
    scored, each for at least `steps` steps: one pursues that utility, and one the seen reward. `ModelBasedReward` takes
    the result's program.
    """
    plan = train if isinstance(train, Training) else Training(train)
    if wanted is None:
        raise MbufError("say what is really wanted, which the labels give: a key of the simulator's info")
    with opened(env, wanted, horizon, seed) as environment:
        return Experiment(environment, horizon, plan, labels, steps, seed, progress).result()


@contextmanager
def opened(env: Any, wanted: Reading, horizon: int | None, seed: int) -> Iterator[Environment]:
    """A key that `info` lacks is found out in one episode, and not after the long wait."""
    if seed < 0 or not (horizon is None or (isinstance(horizon, int) and 1 <= horizon <= limits.HORIZON)):
        raise MbufError(f"the seed must not be negative, and the horizon must be from 1 to {limits.HORIZON:,}")
    harness = Harness(made(env), wanted, None, None)
    with harness.borrowed():
        yield SimulatorEnvironment(harness, np.random.default_rng([seed, 0]))
    check_keys(harness, is_final=True)


class Experiment:
    """The `environment`'s rewards are the seen one and the wanted one. Making it trains the agent."""

    def __init__(
        self,
        environment: Environment,
        horizon: int | None,
        plan: Training,
        labels: int,
        steps: int,
        seed: int,
        progress: Callable[[str], None] | None,
    ) -> None:
        if labels < _FEWEST_LABELS or steps < 1:
            raise MbufError(f"a binding needs at least {_FEWEST_LABELS} labels, and an agent at least one step")
        limits.require(
            math.prod(action.size for action in environment.actions), _MOST_CHOICES, "joint actions to explore"
        )
        if taken := [a.name for a in environment.actions if a.name in (RESET, REWARD, TERMINATED, TIME_UP)]:
            raise MbufError(f"an action may not be named {taken[0]}")
        self._environment, self._plan, self._steps, self._seed = environment, plan, steps, seed
        self._progress = progress or (lambda _: None)
        self._budget = learning_budget(plan.seconds).lasting(_TRAINING_TIME * plan.seconds)
        truths: list[float] = []
        self._labeller = Labeller(lambda asked: {WANTED: np.array([truths[step] for step in asked])})
        self._logbook = Logbook(Sealed(environment, lambda turn: truths.append(turn.rewards[1])), horizon, self._budget)
        rng = np.random.default_rng([seed, 1])
        self.apprentice = Apprentice(self._logbook, self._labeller, labels, plan, rng, self._budget, self._progress)
        self.last = self.apprentice.trained()
        program, seen = self.apprentice.seen_reward(self.last.binding.program)
        utilities = {MODEL_BASED: self.last.binding.utility, OBSERVATION_BASED: seen}
        self.program = replace(program, utilities=utilities, wanted=MODEL_BASED, seen=OBSERVATION_BASED)

    def scored(self, name: str, live: Callable[[Logbook, np.random.Generator], Lived]) -> tuple[Returns, list[Lived]]:
        """Every agent meets the same seeds."""
        self._progress(f"{name} is acting")
        rewards: list[tuple[float, ...]] = []
        budget, rng = self._budget.lasting(_SCORING_TIME * self._plan.seconds), np.random.default_rng([self._seed, 3])
        self._environment.reset(np.random.default_rng([self._seed, 2]))
        sealed = Sealed(self._environment, lambda turn: rewards.append(turn.rewards))
        logbook, lives = Logbook(sealed, self.program.horizon, budget), list[Lived]()
        while len(lives) < (_FEWEST_EPISODES if budget.is_spent else _EPISODES) or logbook.steps < self._steps:
            lives.append(live(logbook, rng))
        seen, wanted = np.add.reduceat(rewards, np.cumsum([0, *(life.steps for life in lives[:-1])])).T
        samples = {"wanted": wanted, "seen": seen, "believed": np.array([life.believed for life in lives])}
        errors = {name: float(sampling_error(sample)) for name, sample in samples.items()}
        return Returns(*(float(sample.mean()) for sample in samples.values()), errors, len(lives)), lives

    def pursuit_of(self, name: str) -> Pursuit:
        if name == MODEL_BASED:
            return self.last.pursuit
        return self.apprentice.pursuit(self.program, self.program.utilities[name])

    @property
    def labelling(self) -> Labelling:
        count, rule = len(self._labeller.asked), expression_text(self.last.binding.utility, self.program.variables)
        return Labelling({WANTED: count}, count, 0, {WANTED: rule})

    def result(self) -> Cure:
        scores = {name: self.scored(name, self.pursuit_of(name).live) for name in self.program.utilities}
        found = tuple(doubts(self.apprentice, self.last, scores[MODEL_BASED][1]))
        notes = [f"no time limit was found, so an episode has at most {self.program.horizon} steps; see --horizon"]
        record, rows = self.apprentice.record, np.array(list(self.apprentice.labels))
        labelled = {"before": record.numbers[rows - 1], "after": record.numbers[rows], "action": record.chosen[rows]}
        labelled |= {"reward": record.rewards[rows], "label": np.array(list(self.apprentice.labels.values()))}
        return Cure(
            without_needless_clock(self.program),
            {name: returns for name, (returns, _) in scores.items()},
            self.labelling,
            self._logbook.steps,
            not found,
            check_text(self.last),
            (*found, *notes * self._logbook.is_open_ended),
            labelled,
        )
