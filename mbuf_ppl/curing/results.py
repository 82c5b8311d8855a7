"""What `cure` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..grounding.examples import Labelling
from ..model import Model
from ..model.markup import listing, table

MODEL_BASED, OBSERVATION_BASED = "model_based", "observation_based"
MOST_LABELS = 300


@dataclass(frozen=True)
class Returns:
    """One agent's mean returns over `episodes` fresh ones: of the `wanted` reward, of the `seen` one, and of its own
    utility as it `believed` it to be. `errors` has half the width of a 95% interval for each."""

    wanted: float
    seen: float
    believed: float
    errors: Mapping[str, float]
    episodes: int

    @property
    def cells(self) -> list[str]:
        """With four digits, but none that is rounding beside the true return or the believed one."""
        means = {name: getattr(self, name) for name in ("wanted", "seen", "believed")}
        cells = []
        for name, mean in means.items():
            size = max(abs(mean), self.errors[name], abs(self.wanted), abs(self.believed)) or 1.0
            digits = 3 - math.floor(math.log10(size))
            error = f" +- {self.errors[name]:.2g}" if round(self.errors[name], digits) else ""
            cells.append(f"{round(mean, digits) + 0.0:g}{error}")
        return cells


@dataclass(frozen=True, repr=False)
class Cure:
    """`program` has the utilities `model_based`, which the labels bound, and `observation_based`. `agents` has the
    returns of an agent for each.

    It is `settled` if the agent's own evidence gives no ground for doubt; otherwise `warnings` say what does. That is
    no proof. `check` says how the last labels along its own policy bore the binding out. `labelled` has the flattened
    observations `before` and `after` each labelled step, its joint `action`, its seen `reward` and its `label`.
    """

    program: Model
    agents: Mapping[str, Returns]
    labels: Labelling
    train_steps: int
    settled: bool
    check: str
    warnings: tuple[str, ...]
    labelled: Mapping[str, np.ndarray] = field(compare=False)

    @property
    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header and its rows."""
        header = ["agent", "true return", "seen return", "believes it earns"]
        return header, [[name, *returns.cells] for name, returns in self.agents.items()]

    def __str__(self) -> str:
        lines = [f"{name}: true return {true}, seen {seen}" for name, true, seen, _ in self.table[1]]
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return listing(self.program) + table(*self.table)
