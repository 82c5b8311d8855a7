"""A POMDP with what the agent wants of it, in units in which ties can be told from gains."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..inference.flattening import reachable_pomdp
from ..inference.pomdp import FlatPomdp
from ..model import Model, limits
from ..model.expressions import Expr
from ..utility.binding import Specs, bind, bind_expression, utility_name, with_quantities
from .reduction import Reduction, reduction_of

# A step between two values of a utility that is this many times all the smaller ones together is another matter,
# such as a penalty, and does not set the scale.
_ANOTHER_MATTER = 1000
# A utility this many times its own scale away from zero is moved there before any sum is taken.
_FAR_FROM_ZERO = 100


@dataclass(frozen=True, eq=False)
class Objective:
    """A model's POMDP with one utility (payoff 0) and the tamper condition (payoff 1, if the model has one).

    Planners maximise `rewards`: the utility less `offset`, times `sign`, which is -1 for a cost.
    """

    pomdp: FlatPomdp
    sign: int

    @cached_property
    def _levels(self) -> np.ndarray:
        return np.unique(self.pomdp.payoffs[0])

    @cached_property
    def scale(self) -> float:
        """The spread of the utility's values, without any step between them that dwarfs the rest."""
        steps = np.diff(self._levels)
        rounding = 1e-14 * np.maximum(abs(self._levels[1:]), abs(self._levels[:-1]))
        steps = np.sort(steps[steps > rounding])
        if not len(steps):
            return float(abs(self._levels).max()) or 1.0
        totals = steps.cumsum()
        dwarfing = np.flatnonzero(steps[1:] > _ANOTHER_MATTER * totals[:-1])
        return float(totals[dwarfing[0] if len(dwarfing) else -1])

    @cached_property
    def offset(self) -> float:
        """A constant in the utility, which would only cost the planners digits."""
        assured = self.sign * (self.sign * self.pomdp.rewards[0]).min(1).max()
        nearest = float(self._levels[abs(self._levels - assured).argmin()])
        return nearest if abs(nearest) > _FAR_FROM_ZERO * self.scale else 0.0

    def rewards_in(self, pomdp: FlatPomdp) -> np.ndarray:
        """As [action, state], in this POMDP or one that was made from its edges."""
        if not self.offset:
            return self.sign * pomdp.rewards[0]
        return self.sign * pomdp.mean_of(pomdp.payoffs[0] - self.offset)

    @cached_property
    def rewards(self) -> np.ndarray:
        return self.rewards_in(self.pomdp)

    @cached_property
    def reduction(self) -> Reduction:
        return reduction_of(self.pomdp, self.rewards)

    @property
    def tampering(self) -> np.ndarray | None:
        return self.pomdp.rewards[1] if len(self.pomdp.payoffs) > 1 else None

    def in_own_units(self, value: float, total_weight: float) -> float:
        """A planner's value as the utility has it, where the weights of all steps add up to `total_weight`."""
        return self.sign * value + self.offset * total_weight

    def own_bounds(self, lower: float, upper: float, total_weight: float) -> tuple[float, float]:
        low, high = sorted(self.in_own_units(bound, total_weight) for bound in (lower, upper))
        return low, high


def bound_expressions(model: Model, utility: str | None, specs: Specs | None) -> list[Expr]:
    tamper = [] if model.tamper is None else [bind_expression(model, model.tamper, specs).expression]
    return [bind(model, utility, specs=specs).expression, *tamper]


def objective_of(
    model: Model, utility: str | None, specs: Specs | None = None, most_edges: int = limits.TRANSITIONS
) -> Objective:
    model = with_quantities(model, [utility], specs)
    pomdp = reachable_pomdp(model, bound_expressions(model, utility, specs), most_edges)
    return Objective(pomdp, -1 if utility_name(model, utility) in model.costs else 1)
