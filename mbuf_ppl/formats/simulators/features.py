"""Yes-or-no questions about an observation of any shape: does this cell hold that value, or more than that?"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...model import MbufError
from ...model.variables import as_number

_MOST_NUMBERS, _MOST_FEATURES = 2**12, 2**9
# A part of the observation with up to this many values gets a question for each, and any other this many thresholds.
_FEW_VALUES, _THRESHOLDS = 128, 32


def numbers_of(observation: Any) -> np.ndarray:
    """Text counts as one number, which stands for it."""
    if isinstance(observation, np.ndarray) and observation.dtype.kind in "biuf":
        numbers = observation.astype(np.float32).ravel()
    elif isinstance(observation, Mapping):
        numbers = numbers_of([observation[name] for name in sorted(observation, key=str)])
    elif isinstance(observation, list | tuple | np.ndarray):
        numbers = np.concatenate([np.zeros(0, np.float32), *map(numbers_of, observation)])
    else:
        is_number = isinstance(observation, int | float | np.number | np.bool_)
        numbers = np.array([observation if is_number else as_number(str(observation))], np.float32)
    if len(numbers) > _MOST_NUMBERS:
        raise MbufError(f"an observation has more than {_MOST_NUMBERS:,} numbers, too many to learn from samples")
    return numbers


def stacked(observations: list[np.ndarray]) -> np.ndarray:
    if len(set(map(len, observations))) > 1:
        raise MbufError("its observations differ in size, so they cannot be estimated from samples")
    return np.array(observations)


class Features:
    """Feature f holds if number `columns[f]` lies between `lows[f]` and `highs[f]`."""

    def __init__(self, examples: np.ndarray) -> None:
        tests = []
        for column, numbers in enumerate(examples.T):
            values = np.unique(numbers)
            if 1 < len(values) <= _FEW_VALUES:
                tests += [(column, value, value) for value in (values if len(values) > 2 else values[1:])]
            elif len(values) > 1:
                cuts = np.quantile(values, np.arange(1, _THRESHOLDS) / _THRESHOLDS, method="nearest")
                tests += [(column, cut, np.inf) for cut in cuts]
        columns, self.lows, self.highs = np.array(tests or [(0, 0, 0)], np.float32).T
        self.columns = columns.astype(int)
        answers = self.of(examples)
        # Of those that always agree, one is enough. If there are still too many, the most balanced stay.
        kept = np.sort(np.unique(np.packbits(answers, axis=0), axis=1, return_index=True)[1])
        kept = kept[np.argsort(abs(answers[:, kept].mean(0) - 0.5), kind="stable")[:_MOST_FEATURES]]
        self.columns, self.lows, self.highs = self.columns[kept], self.lows[kept], self.highs[kept]

    def of(self, numbers: np.ndarray) -> np.ndarray:
        """For one observation's numbers, or for each row of them."""
        read = numbers[..., self.columns]
        return (read >= self.lows) & (read <= self.highs)
