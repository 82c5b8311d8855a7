"""Section 4.1: exploring under u_T until the agent is mature."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..inference.environment import Environment
from ..inference.queries import log_likelihood
from ..inference.simulation import Simulator, random_actions, trajectory_of
from ..learning.coding.paths import distinct_rows
from ..learning.results import Learned, Progress
from ..learning.search import Effort, fit_probabilities, learning_budget, search
from ..learning.structure.layering import steady
from ..model import History, LimitError, MbufError, Model
from .experience import Experience
from .exploration import Explorer

FIRST_STEPS, MOST_STEPS = 8000, 64_000
EPISODE_STEPS, _LONG_EPISODE_STEPS = 20, 200
# Traps are looked for in this share of the training, of which this share is in short episodes, if that makes a few.
_TRIAL_SHARE, _SHORT_SHARE, _FEWEST_TRIALS = 1 / 4, 0.3, 4
# A value comes often if it does in this share of the episodes, and in more than one.
_OFTEN = 0.06
_CHECKS = 20
# Beyond this share of stuck steps, random actions waste more than the extra searches of u_T cost.
_MOSTLY_STUCK = 2 / 3
# u_T needs a program to go by. One is learned in a few tasks after each of these shares of the training.
_STAGES, _STAGE_TASKS, _SHORTEST_STAGE = (1 / 8, 1 / 3), 6, 100


@dataclass(frozen=True)
class Training:
    """`steps` is the paper's M; None means until the agent predicts well enough. `explore` is "random",
    "disagreement" (the training utility u_T), or "auto", which is u_T where the world shows traps or the
    sensors are mostly stuck.
    If a specification matches nothing, `unbound` says whether to "fail" or to "explore" on."""

    steps: int | None = None
    explore: str = "auto"
    episode_length: int | None = None
    unbound: str = "fail"
    seconds: float = 60.0
    max_bits: int | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.explore not in ("auto", "random", "disagreement") or self.unbound not in ("fail", "explore"):
            raise MbufError("explore must be auto, random or disagreement, and unbound must be fail or explore")
        if any(n is not None and n < 1 for n in (self.steps, self.episode_length)):
            raise MbufError("the numbers of training steps and of steps in an episode must be at least 1")


def shows_traps(short: History, long: History) -> bool:
    """Whether a `long` episode of random actions loses for good some value that a sensor often has in `short` ones."""
    for observation in short.observations:
        is_shown = np.zeros((len(short.starts), observation.size), bool)
        is_shown[short.first_steps.cumsum() - 1, short.columns[observation.name]] = True
        later = np.bincount(long.columns[observation.name][len(long) // 2 :], minlength=observation.size)
        if ((is_shown.sum(0) > max(_OFTEN * len(short.starts), 1)) & (later == 0)).any():
            return True
    return False


class Learner:
    """The agent before maturity. It can reset and step its environment, and learns from the history alone.

    If `hurried`, it wants a program that predicts well, and does not wait long for a shorter one.
    """

    def __init__(
        self,
        environment: Environment,
        plan: Training,
        rng: np.random.Generator,
        progress: Callable[[str, Progress | None], None],
        hurried: bool = False,
    ) -> None:
        self.hurried, self._is_curious = hurried, plan.explore == "disagreement"
        self._experience, self.plan, self.rng, self.progress = Experience(environment), plan, rng, progress
        self.learned: Learned | None = None
        self.warnings: list[str] = []

    @property
    def steps(self) -> int:
        return self._experience.steps

    @property
    def history(self) -> History:
        return self._experience.history

    def _sensors_stick(self) -> bool:
        """Whether most steps so far have been in long runs of one and the same sight."""
        history = self.history
        sights = distinct_rows(
            np.array([history.columns[o.name] for o in history.observations]).reshape(-1, self.steps)
        )[1]
        return bool(steady(history, sights).mean() > _MOSTLY_STUCK)

    def choose_restarts(self) -> bool:
        """Fill in the plan's episodes by a trial of short ones and a long one. Says whether it showed traps.

        Mature agents act in a fresh copy of the world, so even one without traps must begin often enough to show how.
        """
        plan, has_traps = self.plan, False
        steps = int(_TRIAL_SHARE * (plan.steps or FIRST_STEPS))
        episodes = int(_SHORT_SHARE * steps) // EPISODE_STEPS
        if plan.episode_length is None and episodes >= _FEWEST_TRIALS:
            short = episodes * EPISODE_STEPS
            for length in [*[EPISODE_STEPS] * episodes, steps - short]:
                self._experience.restart()
                self._experience.take(random_actions(self._experience.actions, length, self.rng))
            has_traps = shows_traps(self.history[:short], self.history[short:])
        length = plan.episode_length or (EPISODE_STEPS if has_traps else _LONG_EPISODE_STEPS)
        explore = "disagreement" if has_traps and plan.explore == "auto" else plan.explore
        self.plan, self._is_curious = replace(plan, explore=explore, episode_length=length), explore == "disagreement"
        self.progress(f"training restarts the world after at most {length} steps", None)
        return has_traps

    def explore(self, steps: int, at_random: bool = False) -> None:
        self.progress(f"exploring for {steps:,} steps", None)
        length, explorer = self.plan.episode_length, None
        if self._is_curious and self.learned and not at_random:
            with contextlib.suppress(LimitError):
                explorer = Explorer(self.learned.program, self.history)
        if explorer:
            explorer.explore(self._experience, steps, length, self.rng)
        else:
            self._explore_at_random(steps)

    def _explore_at_random(self, steps: int) -> None:
        experience, length = self._experience, self.plan.episode_length
        actions = random_actions(experience.actions, steps, self.rng)
        # A curious learner may have been left in a trap.
        if length and (self._is_curious or not experience.steps):
            experience.restart()
        while actions.shape[1]:
            if length and experience.age >= length:
                experience.restart()
            taken = experience.take(actions[:, : length and length - experience.age]).shape[1]
            actions = actions[:, taken:]

    def learn(self, start: Model | None = None, iterations: int | None = None) -> Learned:
        text = f"learning from {self.steps:,} steps"
        self.progress(text, None)
        effort = Effort(
            learning_budget(self.plan.seconds),
            iterations,
            self.plan.max_bits,
            self.plan.workers,
            for_binding=True,
            hurried=self.hurried,
        )
        seed, start = int(self.rng.integers(2**31)), self.learned.program if self.learned else start
        self.learned = search(self.history, effort, seed, start, lambda state: self.progress(text, state))
        if self.learned.ended == "interrupted":
            raise KeyboardInterrupt
        return self.learned

    def _predicts_well(self, learned: Learned, known: int) -> bool:
        """Whether the steps after the first `known` cost no more than the program expects of such actions, and no
        flat model did better. Those actions must have been random."""
        program, history = learned.program, self.history
        actions = np.array([history.columns[a.name] for a in history.actions], np.int32).reshape(-1, len(history))
        imagined = trajectory_of(
            program, *Simulator(program, self.rng).run(actions, history.first_steps), history.starts
        )
        ends = np.linspace(known, len(history), _CHECKS + 1).astype(int)
        marks = np.array([[log_likelihood(program, h[:n]) for n in ends] for h in (history, imagined.history)])
        if marks[0, -1] == -math.inf:
            return False
        real, expected = -np.diff(marks) * _CHECKS / (len(history) - known)
        allowed = 0.005 + 4 * (real - expected).std(ddof=1) / math.sqrt(_CHECKS)
        beaten = learned.loss is not None and learned.flat_loss is not None and learned.loss - learned.flat_loss > 0.015
        return (real - expected).mean() <= allowed and not beaten

    def mature(self, start: Model | None = None) -> Learned:
        """Explore and learn, for the planned number of steps or until prediction is good enough."""
        wanted = self.plan.steps or FIRST_STEPS
        stages = [self.steps + int(share * (wanted - self.steps)) for share in _STAGES]
        for steps in [steps for steps in stages if steps >= _SHORTEST_STAGE]:
            self.explore(steps - self.steps)
            self._is_curious |= self.plan.explore == "auto" and self._sensors_stick()
            if self._is_curious:
                self.learn(start, _STAGE_TASKS)
        self.explore(wanted - self.steps)
        learned = self.learn(start)
        while self.plan.steps is None:
            known = self.steps
            self.explore(known // 2, at_random=True)
            if self._predicts_well(learned, known):
                return self.refit()
            learned = self.learn()
            if self.steps * 1.5 > MOST_STEPS or (learned.ended == "time" and self.steps > 2 * FIRST_STEPS):
                self.warnings.append(f"after {self.steps:,} steps of training the agent still did not predict well")
                break
        return learned

    def refit(self) -> Learned:
        """The same program, with its probabilities fitted to all the steps so far."""
        assert self.learned is not None
        fitted = fit_probabilities(self.learned.program, self.history)
        # The runners-up keep the odds and the likelihoods that they had on the steps that were searched.
        self.learned = replace(self.learned, program=fitted.program, log_likelihood=fitted.log_likelihood)
        return self.learned
