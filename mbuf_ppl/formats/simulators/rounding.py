"""Rewards that differ only by rounding, as when one is the change in a running total, are the same reward."""

import bisect
import math

# The relative difference that is put down to rounding, and the absolute one near zero.
_ROUNDING, _ALL_BUT_ZERO = 1e-10, 1e-13
_SHORT_DIGITS = 8


class Rounding:
    def __init__(self) -> None:
        self._sorted, self._known = [0.0], {0.0: 0.0}

    def of(self, number: float) -> float:
        """The level that stands for a number."""
        if number not in self._known:
            self._known[number] = self._nearest(number)
        return self._known[number]

    def _nearest(self, number: float) -> float:
        place = bisect.bisect(self._sorted, number)
        for level in self._sorted[max(place - 1, 0) : place + 1]:
            if math.isclose(level, number, rel_tol=_ROUNDING, abs_tol=_ALL_BUT_ZERO):
                return level
        short = float(f"{number:.{_SHORT_DIGITS}g}")
        self._sorted.insert(place, short if math.isclose(short, number, rel_tol=_ROUNDING / 10) else number)
        return self._sorted[place]
