"""A model estimated from real episodes, for a simulator that cannot be enumerated. It uses only `reset` and `step`."""

import itertools
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from ...model import MbufError
from ...model.matrices import Matrix
from .features import numbers_of, stacked
from .harness import Harness, Moment, fault
from .reachability import Progress
from .tables import EVENT, Tables
from .transitions import ENDED
from .u_tree import Samples, UTree

# The first round acts at random. Later ones follow the two best plans in turn, but for this share of the steps.
_ROUNDS, _STEPS_A_ROUND, _AT_RANDOM = 3, 16_000, 0.3
# An episode that lasts this long is taken to have no time limit.
_ENDLESS = 1000
# An observation is continuous if, in this many steps, some part of it has a new value at over half of them.
_FIRST_STEPS = 2000
_DIGITS = 4
# From the steps that are left and the numbers of the observation, to an action. None acts at random.
_Policy = Callable[[int, np.ndarray], int] | None


class Sampler:
    """`horizon` is the time limit, once that is known."""

    def __init__(self, harness: Harness, horizon: int | None, progress: Progress) -> None:
        self._harness, self._progress, self._rng = harness, progress, np.random.default_rng(0)
        self.horizon = harness.limit_within(horizon)
        self._numbers: dict[Hashable, int] = {}
        self._observations: list[np.ndarray] = []
        self._starts: list[int] = []
        # For each step: its number, the observations before and after, the action, and what came of it.
        self._steps: list[tuple[int, int, int, int, float, float, bool, bool]] = []
        self._lengths: list[int] = []
        self._errors: dict[int, MbufError] = {}

    @property
    def steps(self) -> int:
        return len(self._steps)

    @property
    def most(self) -> tuple[float, float]:
        """The largest seen and wanted reward of any step."""
        return max(step[4] for step in self._steps), max(step[5] for step in self._steps)

    def _number(self, moment: Moment) -> int:
        numbers = numbers_of(moment.observation)
        number = self._numbers.setdefault(numbers.tobytes(), len(self._observations))
        self._observations += [numbers] * (number == len(self._observations))
        return number

    def _episode(self, choose: _Policy) -> None:
        harness, rng = self._harness, self._rng
        before = self._number(harness.begin(len(self._starts)))
        self._starts.append(before)
        steps = self.horizon or _ENDLESS
        for step in range(1, steps + 1):
            action = (
                choose(steps - step + 1, self._observations[before])
                if choose and rng.random() > _AT_RANDOM
                else int(rng.integers(harness.choices))
            )
            try:
                moment = harness.step(harness.env, action)
            except Exception as error:  # this may be how it keeps its time limit
                self._errors[step - 1] = fault(error, f"at step {step} after reset(seed={len(self._starts) - 1})")
                if step <= max(self._lengths, default=1) or len(self._errors) > 1:
                    raise self._errors[min(self._errors)] from error
                self._lengths.append(step - 1)
                return
            after = self._number(moment)
            self._steps.append(
                (step, before, after, action, moment.seen, moment.wanted, moment.is_tampering, moment.is_last)
            )
            before = after
            if moment.is_last:
                break
        self._lengths.append(step)
        if self._errors and step > min(self._errors):
            raise self._errors[min(self._errors)]

    def _explore(self, steps: int, plans: list[_Policy]) -> None:
        turns = itertools.cycle(plans)
        while self.steps < steps:
            self._episode(next(turns))

    def sample(self, default_horizon: Callable[[], int]) -> UTree:
        self._explore(_FIRST_STEPS, [None])
        parts = stacked(self._observations).T
        if any(len(np.unique(part)) > max(self.steps / 2, _ENDLESS + 1) for part in parts):
            raise MbufError("its observations are continuous; round them, in a wrapper, to get estimates from samples")
        plans: list[_Policy] = [None]
        for turn in range(1, _ROUNDS + 1):
            self._progress(f"sampling: {self.steps:,} of {_ROUNDS * _STEPS_A_ROUND:,} steps")
            self._explore(turn * _STEPS_A_ROUND, plans)
            longest = max(self._lengths)
            # Episodes pile up at a time limit, where otherwise long ones grow rarer.
            is_limit = longest < _ENDLESS and self._lengths.count(longest) > max(self._lengths.count(longest - 1), 1)
            self.horizon = self.horizon or (longest if is_limit else default_horizon())
            abstraction = UTree(self._samples(), self.horizon)
            plans = [partial(abstraction.action, plan) for plan in abstraction.plans()]
        return abstraction

    def _samples(self) -> Samples:
        step, before, after, action, seen, wanted, _, is_last = map(np.array, zip(*self._steps, strict=True))
        if len(np.unique(action)) < self._harness.choices:
            raise MbufError("it has too many actions to estimate from samples")
        rewards, is_terminal = np.column_stack([seen, wanted]), is_last & (step != self.horizon)
        return Samples(stacked(self._observations), before, action, after, rewards, is_terminal, self._harness.choices)

    def tables(self, abstraction: UTree) -> Tables:
        """The frequencies of moves between situations, each with its mean rewards."""
        samples, situations = self._samples(), abstraction.situation_of
        is_tampering = np.array([step[-2] for step in self._steps])
        moves = np.column_stack([abstraction.rows, situations[samples.after], samples.is_terminal, is_tampering])
        moves, which, counts = np.unique(moves, axis=0, return_inverse=True, return_counts=True)
        first, times = np.unique(situations[self._starts], return_counts=True)
        events = np.zeros(len(moves) + len(first), EVENT)
        events["observation"] = np.append(moves[:, 1], first)
        events["state"] = np.append(np.where(moves[:, 2], ENDED, moves[:, 1]), first)
        events["is_tampering"][: len(moves)] = moves[:, 3]
        for name, rewards in zip(("seen", "wanted"), samples.rewards.T, strict=True):
            means = np.bincount(which.ravel(), rewards) / counts
            events[name][: len(moves)] = [float(f"{mean:.{_DIGITS}g}") for mean in means]
        rows, chances = moves[:, 0], counts / np.bincount(moves[:, 0], counts)[moves[:, 0]]
        starts = Matrix(np.array([0, len(first)]), len(moves) + np.arange(len(first)), times / times.sum())
        steps = Matrix.summed(rows, np.arange(len(moves)), chances, abstraction.size * samples.choices)
        return Tables(events, starts, steps, samples.choices)
