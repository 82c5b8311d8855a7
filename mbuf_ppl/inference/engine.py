"""What the flat and the factored engine have in common: each moves a belief over the joint state of one `Component`.

A `mode` is one of the `semirings`.
"""

from typing import Any, Protocol

import numpy as np

from .components import Columns, Component

Counts = dict[str, np.ndarray]


class Engine(Protocol):
    component: Component
    initial: np.ndarray

    def prepare(self, columns: Columns, first: np.ndarray) -> Any:
        """Whatever the other methods need for a block of steps; `first` marks those that begin an episode."""

    def forward(self, block: Any, mode: int, belief: np.ndarray, kept: np.ndarray) -> tuple[int, int, float]:
        """Advance `belief` in place, and write each step's belief to `kept` unless that is empty.

        Returns a status, the step at which it stopped, and the log-likelihood of the block.
        """

    def backward(self, block: Any, mode: int, kept: np.ndarray, later: np.ndarray, counts: Counts | None) -> np.ndarray:
        """Turn the filtered beliefs `kept[1:]` into smoothed ones, in place; `kept[0]` is the belief before them.

        `later` is the smoothed belief at the last step, and is replaced by the one before the first step. Expected
        counts [row, value] are added to `counts`. Returns the summed posterior of the episodes' initial states.
        """

    def trace(self, block: Any, mode: int, kept: np.ndarray, last: int, uniforms: np.ndarray) -> np.ndarray:
        """Walk back from the joint state `last` (-1 to pick it), at random or, under LOG_MAX, along the best path.

        Returns the joint states as [step, (before, after)].
        """
