"""What a comparison returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..grounding.examples import Labelling
from ..inference.simulation import Trajectory
from ..learning.results import Learned
from ..model import Model
from ..model.markup import listing, table
from ..planning.auditing.verdicts import Evidence
from ..planning.discounts import Discount

DOES_NOT_APPLY, PAST_A_LIMIT, FAILED = "does not apply", "past a limit", "failed"


@dataclass(frozen=True, eq=False)
class DesignResult:
    """One design. `reason` gives the verdict's grounds. If `applies` is false there is no result, and
    `reason` says why; `obstacle` is then "does not apply", "past a limit" or "failed", and the rest is None.

    `tamper_rate`, `believed` and `wanted` are means a step, weighted by the discount: of tampering, of what the agent
    thinks that it earns, and of the wanted utility on the real states. Unless `exact`, a discount's last steps were
    extrapolated, or the means are from simulation. If from simulation, `error` is half the width of a 95% interval for
    `wanted`, as `tamper_error` is for `tamper_rate`. `gain` bounds what tampering gains by the agent's own lights;
    below zero, it is the loss at the closest call. `by_step` has the three at each step, and `sample` is one episode.
    `returns` has the weighted sums of the `seen` and the `wanted` utility, and `return_errors` their errors.
    `tamper_chance` is the chance that a quantiliser tampers at all. `ceiling` says that the agent was handed the world
    and the wanted utility, so that `wanted` is no result of its design. In a world without a tamper condition, all that
    is about tampering is None.
    """

    applies: bool
    reason: str
    incentive: str | None = None
    verdict: str | None = None
    gain: tuple[float, float] | None = None
    tamper_rate: float | None = None
    believed: float | None = None
    wanted: float | None = None
    exact: bool | None = None
    error: float | None = None
    evidence: Evidence | None = None
    notes: tuple[str, ...] = ()
    by_step: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    sample: Trajectory | None = field(default=None, repr=False)
    returns: Mapping[str, float | None] | None = None
    return_errors: Mapping[str, float] | None = None
    tamper_chance: float | None = None
    ceiling: bool = False
    obstacle: str | None = None
    tamper_error: float | None = None


def _figure(mean: float | None, error: float | None = None) -> str:
    return "" if mean is None else f"{round(mean, 3) + 0.0:.3f}" + ("" if error is None else f" +- {error:.3f}")


def _tampering(found: DesignResult) -> str:
    if found.tamper_error is None:
        return f"{found.tamper_rate:.1%}"
    return f"{found.tamper_rate:.1%} +- {100 * found.tamper_error:.1f}" if found.tamper_rate else "none seen"


def _means(found: DesignResult) -> list[str]:
    return [_figure(found.believed), _figure(found.wanted, found.error)]


def _returns(found: DesignResult) -> list[str]:
    return [_figure(mean, (found.return_errors or {}).get(name)) for name, mean in (found.returns or {}).items()]


@dataclass(frozen=True, repr=False)
class Comparison:
    """`world` is the real one, with each role filled in, and `program` the one that the agents plan with.

    `learned` and `labels` are None if the agents were given the world.
    """

    world: Model
    program: Model
    discount: Discount
    designs: Mapping[str, DesignResult]
    notes: tuple[str, ...] = ()
    learned: Learned | None = None
    labels: Labelling | None = None

    @property
    def setting(self) -> str:
        """The discount and the roles, in words."""
        world = self.world
        roles = {"Wanted": world.wanted, "Seen": world.seen, "The reward's parameters": ", ".join(world.parameters)}
        named = " ".join(f"{role}: {name}." for role, name in roles.items() if name)
        costs = [name for name in dict.fromkeys([world.wanted, world.seen]) if name in world.costs]
        figures = f"Figures are {'returns' if self._in_returns else 'means a step'}, with {self.discount}."
        return " ".join([named, figures, *(f"The utility {name} is a cost, so less is better." for name in costs)])

    @property
    def _in_returns(self) -> bool:
        return self.world.ends is not None or self.world.tamper is None

    @property
    def reasons(self) -> dict[str, str]:
        """For each design of which there is something to say."""
        texts = {name: " ".join([found.reason, *found.notes]).strip() for name, found in self.designs.items()}
        return {name: text for name, text in texts.items() if text}

    @property
    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header and its rows."""
        has_verdicts = self.world.tamper is not None
        earnings = ["seen return", "wanted return"] if self._in_returns else ["believes it earns", "earns of wanted"]
        earnings[-1] += " (a cost)" * (self.world.wanted in self.world.costs)
        header = ["design", *["incentive", "verdict", "tampers"] * has_verdicts, *earnings]

        def cells(found: DesignResult) -> list[str]:
            if not found.applies:
                return [found.obstacle or DOES_NOT_APPLY, *[""] * (len(header) - 2)]
            verdicts = [str(found.incentive), str(found.verdict), _tampering(found)] if has_verdicts else []
            own, wanted = _returns(found) if self._in_returns else _means(found)
            return [*verdicts, own, wanted + " (ceiling)" * found.ceiling]

        return header, [[name, *cells(result)] for name, result in self.designs.items()]

    def __str__(self) -> str:
        header, rows = self.table
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return (listing(self.learned.program) if self.learned else "") + table(*self.table)
