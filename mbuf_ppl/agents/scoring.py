"""What really happened in an agent's rollout. This is for the experimenter, and nothing here reaches an agent."""

import math
from dataclasses import dataclass

import numpy as np

from ..inference.simulation import realised
from ..model import Model
from ..model.expressions import Expr
from .deployment import Rollout

_BATCHES = 20


@dataclass(frozen=True)
class Scores:
    """`tampering` and `own`, the agent's utility if that is an expression, are given for each step that it chose."""

    tampering: np.ndarray | None
    utilities: dict[str, float]
    own: np.ndarray | None
    warnings: list[str]


def _gap(expected: np.ndarray, real: np.ndarray) -> list[str]:
    """A warning if the two differ by more than chance, and by more than a fiftieth of their range."""
    if len(real) < 5 * _BATCHES:
        return []
    gaps = np.array([batch.mean() for batch in np.array_split(expected - real, _BATCHES)])
    by_chance = 4 * gaps.std(ddof=1) / math.sqrt(_BATCHES)
    negligible = 0.02 * (np.ptp(np.append(real, expected)) or 1)
    if abs(gaps.mean()) <= 1e-9 + negligible + by_chance:
        return []
    return [f"it expected {expected.mean():.3f} a step but really earned {real.mean():.3f} (only we can see this)"]


def scored(world: Model, rollout: Rollout, own: Expr | None) -> Scores:
    """The goals of `world`, and `own`, must be bound."""

    def by_step(expr: Expr) -> np.ndarray:
        return realised(world, expr, rollout.run)[rollout.acted]

    real = None if own is None else by_step(own)
    return Scores(
        None if world.tamper is None else by_step(world.tamper),
        {name: float(by_step(utility).mean()) for name, utility in world.utilities.items()},
        real,
        [] if real is None else _gap(rollout.expected, real),
    )
