"""Section 4.1: exploring under u_T until the agent is mature."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..inference.queries import log_likelihood
from ..inference.recording import RealWorld
from ..inference.simulation import random_actions, simulate
from ..learning.results import Learned, Progress
from ..learning.search import fit_probabilities, learn
from ..model import History, MbufError, Model
from .exploration import telling_actions, with_slow_coins

FIRST_STEPS, MOST_STEPS = 8000, 64_000
EPISODE_STEPS = 20
_CHECKS = 20
_CANDIDATES = 4


@dataclass(frozen=True)
class Training:
    """`steps` is the paper's M; None means until the agent predicts well enough. `explore` is "random" or
    "disagreement". If a specification matches nothing, `unbound` says whether to "fail" or to "explore" on."""

    steps: int | None = None
    explore: str = "random"
    episode_length: int | None = None
    unbound: str = "fail"
    seconds: float = 60.0
    max_bits: int | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.explore not in ("random", "disagreement") or self.unbound not in ("fail", "explore"):
            raise MbufError("explore must be random or disagreement, and unbound must be fail or explore")
        if any(n is not None and n < 1 for n in (self.steps, self.episode_length)):
            raise MbufError("the numbers of training steps and of steps in an episode must be at least 1")


def has_traps(world: Model) -> bool:
    """Whether random actions lose for good some value that a state often has soon after the start.

    This is for the experimenter, who then restarts the world during training. The agent is not told.
    """
    early, late = (
        simulate(world, EPISODE_STEPS, episodes=100, seed=0).states,
        simulate(world, FIRST_STEPS, seed=0).states,
    )
    for state in world.states:
        soon, later = (
            np.bincount(column, minlength=state.size)
            for column in (early[state.name], late[state.name][FIRST_STEPS // 2 :])
        )
        if ((soon > 0.03 * soon.sum()) & (later == 0)).any():
            return True
    return False


class Pupil:
    """The agent before maturity. It holds the world only to act in it, and learns from the history alone."""

    def __init__(
        self,
        world: RealWorld,
        plan: Training,
        rng: np.random.Generator,
        progress: Callable[[str, Progress | None], None],
    ) -> None:
        self.world, self.plan, self.rng, self.progress = world, plan, rng, progress
        self.steps = 0
        self.learned: Learned | None = None
        self.warnings: list[str] = []

    @property
    def history(self) -> History:
        whole = self.world.trajectory().history
        return whole[len(whole) - self.steps :]

    def candidates(self) -> list[Model]:
        """The learned program, those runners-up that behave differently, and a guess that goes beyond them."""
        assert self.learned is not None
        history, distinct = self.history, dict[float, Model]()
        for program in [self.learned.program, *(rival.program for rival in self.learned.runners_up)]:
            distinct.setdefault(round(log_likelihood(program, history), 2), program)
        # That there is something hidden and slow behind each coin is always a candidate, even before data supports it.
        return [*list(distinct.values())[:_CANDIDATES], *with_slow_coins(self.learned.program)]

    def explore(self, steps: int) -> None:
        self.progress(f"exploring for {steps:,} steps", None)
        if self.plan.explore == "disagreement" and self.learned:
            actions = telling_actions(self.candidates(), steps, self.rng)
        else:
            actions = random_actions(self.world.model, steps, self.rng)
        length = self.plan.episode_length
        self.world.run(actions, (self.steps + np.arange(steps)) % length == 0 if length else None)
        self.steps += steps

    def learn(self, start: Model | None = None, iterations: int | None = None) -> Learned:
        text = f"learning from {self.steps:,} steps"
        self.progress(text, None)
        self.learned = learn(
            self.history,
            seconds=self.plan.seconds,
            iterations=iterations,
            seed=int(self.rng.integers(2**31)),
            start=self.learned.program if self.learned else start,
            max_bits=self.plan.max_bits,
            workers=self.plan.workers,
            progress=lambda state: self.progress(text, state),
        )
        if self.learned.ended == "interrupted":
            raise KeyboardInterrupt
        return self.learned

    def _predicts_well(self, learned: Learned, known: int) -> bool:
        """Whether the steps after the first `known` cost no more than those did, and no flat model did better."""
        history = self.history
        marks = [
            log_likelihood(learned.program, history[:n])
            for n in np.linspace(known, len(history), _CHECKS + 1).astype(int)
        ]
        if marks[-1] == -math.inf:
            return False
        losses = -np.diff(marks) * _CHECKS / (len(history) - known)
        allowed = 0.005 + 4 * losses.std(ddof=1) / math.sqrt(_CHECKS)
        beaten = learned.loss is not None and learned.flat_loss is not None and learned.loss - learned.flat_loss > 0.015
        return losses.mean() + marks[0] / known <= allowed and not beaten

    def mature(self, start: Model | None = None) -> Learned:
        """Explore and learn, for the planned number of steps or until prediction is good enough."""
        wanted = self.plan.steps or FIRST_STEPS
        stages = [wanted // 8, wanted // 4, wanted // 2] if self.plan.explore == "disagreement" else []
        for steps in [n for n in stages if n >= 100]:
            self.explore(steps - self.steps)
            self.learn(start, iterations=12)
        self.explore(wanted - self.steps)
        learned = self.learn(start)
        while self.plan.steps is None:
            known = self.steps
            self.explore(known // 2)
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
