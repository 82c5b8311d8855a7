"""The temporal discount w."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..model import MbufError, Model, limits
from ..model.model import DEFAULT_EPISODE

DEFAULT_HORIZON = 8
# Under a discount, an episode without a time limit has all but this share of the weight.
_EPISODE_TAIL = 1e-9


@dataclass(frozen=True)
class Discount:
    """What each coming step weighs: `weights`, the next step first and nothing after them; or, without those,
    `factor` to the power of 0, 1, 2, ... for ever.

    >>> Discount.single_step(3).weights
    (0.0, 0.0, 1.0)
    """

    weights: tuple[float, ...] | None = None
    factor: float | None = None

    def __post_init__(self) -> None:
        if (self.weights is None) == (self.factor is None):
            raise MbufError("a discount has either weights or a factor")
        if self.factor is not None and not 0 <= self.factor < 1:
            raise MbufError(f"the discount must be at least 0 and below 1, not {self.factor:g}; or give a horizon")
        if self.factor is not None and self.factor > limits.DISCOUNT:
            raise MbufError(f"the discount {self.factor} is above the limit of {limits.DISCOUNT}")
        if self.weights is not None and not (all(0 <= w < math.inf for w in self.weights) and any(self.weights)):
            raise MbufError("the weights of a discount must be finite, not negative, and not all zero")

    @staticmethod
    def custom(weights: Sequence[float] | Callable[[int], float], steps: int | None = None) -> "Discount":
        """Your own w: a list, or a function of 0, 1, 2, ... that is cut off after `steps`."""
        if callable(weights) and steps is None:
            raise MbufError("a discount that is a function needs a number of steps")
        count = steps if steps is not None else len(weights)  # type: ignore[arg-type]
        if count < 1:
            raise MbufError(f"the horizon must be at least 1, not {count}")
        limits.require(count, limits.HORIZON, "steps in the horizon", "use a geometric discount")
        return Discount(tuple(map(float, map(weights, range(count)) if callable(weights) else weights[:count])))

    @staticmethod
    def horizon(steps: int) -> "Discount":
        return Discount.custom(lambda _: 1, steps)

    @staticmethod
    def geometric(factor: float) -> "Discount":
        return Discount(factor=float(factor))

    @staticmethod
    def halving() -> "Discount":
        """w(t) = 2^-t."""
        return Discount.geometric(0.5)

    @staticmethod
    def single_step(step: int) -> "Discount":
        """Only the utility `step` steps from now counts."""
        return Discount.custom(lambda t: t == step - 1, step)

    def weight(self, ahead: int) -> float:
        if self.weights is None:
            return (self.factor or 0.0) ** ahead
        return self.weights[ahead] if ahead < len(self.weights) else 0.0

    @property
    def total(self) -> float:
        """The sum of all the weights."""
        return math.fsum(self.weights) if self.weights else 1 / (1 - self.weight(1))

    def __str__(self) -> str:
        if self.weights is None:
            return f"discount {self.factor:g}"
        plain = set(self.weights) == {1}
        return (
            f"horizon {len(self.weights)}" if plain else "weights " + ", ".join(f"{w:.3g}" for w in self.weights[:12])
        )


@dataclass(frozen=True)
class Episode(Discount):
    """Weights that count from an episode's start, so that an agent's horizon does not move on as it acts.

    If the reset shows some observations, which are `shown`, it is a first step, of weight zero.
    """

    shown: tuple[str, ...] = ()

    @property
    def lead(self) -> int:
        """The number of steps before step 1."""
        return int(bool(self.shown))

    def __str__(self) -> str:
        weights = counted_weights(self) or ()
        factor = weights[1] / weights[0] if len(weights) > 1 and weights[0] else 1
        is_geometric = all(math.isclose(weight, factor**ahead) for ahead, weight in enumerate(weights))
        shape = "" if factor == 1 else f" and discount {factor:g}"
        return f"episodes of up to {len(weights)} steps{shape if is_geometric else f' and {Discount(weights)}'}"


def lead_of(discount: Discount) -> int:
    return discount.lead if isinstance(discount, Episode) else 0


def counted_weights(discount: Discount) -> tuple[float, ...] | None:
    """From step 1 on."""
    return discount.weights and discount.weights[lead_of(discount) :]


def depth_of(discount: Discount) -> float:
    """The number of steps that count."""
    return len(counted_weights(discount) or ()) or math.inf


def steps_until(weight: float, factor: float) -> int:
    """The number of steps after which a geometric discount has fallen to this weight."""
    return math.ceil(math.log(weight, factor)) if factor else 1


def weights_until(discount: Discount, tail: float, most_steps: int) -> np.ndarray:
    """From step 1 on. Those without end stop where they have fallen to `tail`, or after `most_steps`."""
    if weights := counted_weights(discount):
        return np.array(weights)
    factor = discount.weight(1)
    return factor ** np.arange(min(steps_until(tail, factor), most_steps))


def place_in(discount: Discount, steps_taken: int) -> int:
    """Which weight is the next step's. `steps_taken` leaves out the reset, before which it is -1."""
    return steps_taken + discount.lead if isinstance(discount, Episode) else 0


def period_of(discount: Discount) -> int:
    """After so many steps an agent that plans afresh has the same weights ahead of it again."""
    return len(discount.weights or ()) if isinstance(discount, Episode) else 1


def _episode(model: Model, horizon: int | None, discount: float | Discount | None) -> Episode:
    weights = counted_weights(discount) if isinstance(discount, Discount) else None
    if weights is None:
        factor = discount.factor if isinstance(discount, Discount) else model.discount if discount is None else discount
        factor = 1.0 if factor is None else factor
        if not 0 <= factor <= 1:
            raise MbufError(f"the discount must be at least 0 and at most 1, not {factor:g}")
        steps = model.horizon if horizon is None else horizon
        if steps is None and factor < 1:
            steps = min(steps_until(_EPISODE_TAIL, factor), limits.HORIZON)
        if steps is None:
            steps = DEFAULT_EPISODE
            warnings.warn(f"the world has no time limit, so an episode has {steps} steps; see --horizon", stacklevel=4)
        weights = Discount.custom(lambda ahead: factor**ahead, steps).weights or ()
    if (limit := model.simulator and model.simulator.limit) and len(weights) > limit:
        raise MbufError(f"the simulator's episodes have at most {limit:,} steps, so the horizon can be no longer")
    return Episode((0.0,) * bool(model.reset) + weights, shown=tuple(model.reset))


def chosen_discount(
    model: Model, horizon: int | None, discount: "float | Discount | None", fallback: bool = True
) -> Discount:
    """The discount that a call asks for, or else the world's own, or else (with `fallback`) the default horizon.

    In a world that ends, the horizon is the episode's time limit, and a discount weighs the steps within that.
    """
    if model.ends is not None:
        return _episode(model, horizon, discount)
    if horizon is not None and discount is not None:
        raise MbufError("give a horizon or a discount, not both")
    if horizon is not None:
        return Discount.horizon(horizon)
    if discount is not None:
        return discount if isinstance(discount, Discount) else Discount.geometric(discount)
    if model.horizon:
        factor = 1 if model.discount is None else model.discount
        return Discount.custom(lambda ahead: factor**ahead, model.horizon)
    if model.discount in (None, 1) and not fallback:
        raise MbufError("the world has no discount below 1, so its value may be infinite: give --horizon or --discount")
    return (
        Discount.horizon(DEFAULT_HORIZON)
        if model.discount is None or model.discount == 1
        else Discount.geometric(model.discount)
    )
