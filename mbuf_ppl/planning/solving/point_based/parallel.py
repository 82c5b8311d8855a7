"""Two solvers for one belief, each on a bound of its own and, if there are two cores, on a core of its own.

The paths that lower the upper bound are wide and shallow, and those that find good plans are narrow and deep.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ....budget import Budget
from ....inference import threads
from .solver import PointBasedSolver

# A problem that one solver settles with this much work, or about half a second, gets no second one.
_EASY_WORK = 2e8
# On one core, the lower bound gets this share of the time.
_FLOOR_SHARE = 0.25


class SolverPair:
    def __init__(self, solver: PointBasedSolver, belief: np.ndarray) -> None:
        self._above, self._belief = solver, belief
        self._below: PointBasedSolver | None = None

    @property
    def full(self) -> bool:
        return self._above.full and (self._below is None or self._below.full)

    @property
    def best(self) -> PointBasedSolver:
        """The one with the better plan."""
        return max(filter(None, [self._above, self._below]), key=lambda solver: solver.floor(self._belief))

    def bounds(self) -> tuple[float, float]:
        upper, lower = self._above.bounds(self._belief)[1], self.best.floor(self._belief)
        return lower, max(lower, upper)

    def improve(self, precision: float, budget: Budget) -> bool:
        """Says whether the gap reached `precision`."""
        above, belief = self._above, self._belief
        if above.work < _EASY_WORK and not above.full:
            return above.improve(belief, precision, budget.counted(_EASY_WORK - above.work))
        below = self._below = self._below or above.twin()
        if threads.CORES > 1:
            with ThreadPoolExecutor(1) as pool:
                raising = pool.submit(below.raise_the_floor, belief, budget.alongside())
                is_reached = above.lower_the_ceiling(belief, precision, budget)
                raising.result()
        else:
            below.raise_the_floor(belief, budget.share(1 if above.full else _FLOOR_SHARE))
            is_reached = above.lower_the_ceiling(belief, precision, budget)
        lower, upper = self.bounds()
        return is_reached or upper - lower <= precision
