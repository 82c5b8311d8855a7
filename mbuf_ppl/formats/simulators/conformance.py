"""Conformance testing on fresh real episodes: each step must be possible, and about as frequent as the tables say."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping

import numpy as np

from ...model import MbufError
from .harness import Harness, Moment
from .rounding import Rounding
from .snapshots import frozen
from .tables import Tables
from .transitions import ENDED

_STEPS, _FEWEST_EPISODES, _MOST_EPISODES = 3000, 8, 600
# The episodes that suggest invariants have lower seeds.
_FIRST_SEED = 10**6
# A frequency is wrong if a right model would give one as far off with less than this chance.
_SURPRISE = 1e-9
_ADVICE = (
    "The simulator may remember earlier episodes, use its seed for more than a generator, or keep state where it was "
    "not found; `state=` says what the state is"
)
Belief = dict[int, float]
# An observation's number, the two rewards, whether it is tampering, and whether the episode is over.
Sight = tuple[int | None, float, float, bool, bool]


class MismatchError(MbufError):
    """The model and the simulator differ."""


class ConformanceTest:
    """`guide` gives the actions that an episode begins with, which lead it to where chance seldom would."""

    def __init__(
        self, harness: Harness, tables: Tables, observations: Mapping[Hashable, int], rounding: Rounding
    ) -> None:
        self._harness, self._tables, self._observations, self._rounding = harness, tables, observations, rounding
        self._counts: dict[Hashable, Counter[Sight]] = defaultdict(Counter)
        self._forecasts: dict[Hashable, tuple[dict[Sight, Belief], str]] = {}
        self.steps = self.episodes = 0

    def check(self, horizon: int, guide: Callable[[np.random.Generator], list[int]]) -> None:
        rng = np.random.default_rng(0)
        while self.episodes < _FEWEST_EPISODES or (self.steps < _STEPS and self.episodes < _MOST_EPISODES):
            planned = guide(rng) if self.episodes % 2 else []
            actions = [*planned, *rng.integers(self._harness.choices, size=horizon).tolist()][:horizon]
            self._episode(_FIRST_SEED + self.episodes, actions)
            self.episodes += 1
        self._check_frequencies()

    def _episode(self, seed: int, actions: list[int]) -> None:
        harness = self._harness
        belief = self._after(None, 0, False, harness.begin(seed), lambda: f"reset(seed={seed})")
        for step, action in enumerate(actions, 1):

            def place(step: int = step) -> str:
                own = list(map(harness.own_action, actions[:step]))
                return f"step {step} after reset(seed={seed}), with the actions {own}"

            moment = harness.advance(action, place)
            self.steps += 1
            belief = self._after(belief, action, step == len(actions), moment, place)
            if moment.is_last:
                return

    def _forecast(self, belief: Belief | None, action: int, is_last: bool) -> dict[Sight, Belief]:
        tables, found = self._tables, defaultdict[Sight, Belief](dict)
        matrix = tables.starts if belief is None else tables.steps
        for state, weight in (belief or {0: 1.0}).items():
            for number, chance in zip(*matrix.row(state * tables.choices + action), strict=True):
                target, *shown = tables.events[int(number)].item()
                following = found[(*shown, is_last or target == ENDED)]  # type: ignore[index]
                following[target] = following.get(target, 0.0) + weight * chance
        return found

    def _after(
        self, belief: Belief | None, action: int, is_last: bool, moment: Moment, place: Callable[[], str]
    ) -> Belief:
        situation = belief and tuple(belief.items()), action, is_last
        if situation not in self._forecasts:
            self._forecasts[situation] = self._forecast(belief, action, is_last), place()
        forecast, rewards = self._forecasts[situation][0], map(self._rounding.of, (moment.seen, moment.wanted))
        shown = self._observations.get(frozen(moment.observation))
        sight: Sight = (shown, *rewards, moment.is_tampering, is_last or moment.is_last)  # type: ignore[assignment]
        if sight not in forecast:
            raise MismatchError(
                f"the model differs from the simulator at {place()}: {_difference(sight, forecast, moment)}. {_ADVICE}"
            )
        self._counts[situation][sight] += 1
        total = sum(forecast[sight].values())
        return {state: weight / total for state, weight in sorted(forecast[sight].items())}

    def _check_frequencies(self) -> None:
        from scipy.special import bdtr, bdtrc

        for situation, counts in self._counts.items():
            (forecast, place), trials = self._forecasts[situation], counts.total()
            for sight, belief in forecast.items() if trials > 1 and len(forecast) > 1 else ():
                chance, count = min(sum(belief.values()), 1.0), counts[sight]
                if min(bdtr(count, trials, chance), bdtrc(count - 1, trials, chance)) < _SURPRISE / len(forecast):
                    raise MismatchError(
                        f"the model differs from the simulator at {place}: an outcome that has the chance {chance:.3g} "
                        f"there came {count} times in {trials}. {_ADVICE}"
                    )


def _difference(sight: Sight, forecast: Mapping[Sight, Belief], moment: Moment) -> str:
    """The first part of what happened that the model rules out."""
    names = ("the observation", "the reward", "the wanted reward", "tampering", "the episode's being over")
    part = next(k for k in itertools.count() if all(other[: k + 1] != sight[: k + 1] for other in forecast))
    if not part:
        return f"it showed {' '.join(repr(moment.observation).split()):.200}, which the model rules out"
    allowed = sorted({other[part] for other in forecast if other[:part] == sight[:part]})  # type: ignore[type-var]
    return f"{names[part]} was {sight[part]}, and the model has {' or '.join(map(str, allowed[:5]))}"
