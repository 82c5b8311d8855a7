"""What tampering does: how much of it there is, and what the world's other utilities earn meanwhile."""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...inference.flattening import reachable_pomdp
from ...inference.pomdp import FlatPomdp
from ...model import MbufError, Model
from ...utility.binding import Specs, bind_expression
from ..discounts import Discount, Episode
from ..reduction import belief_key
from ..solving.following import followed
from ..solving.planners import Planner, from_step
from .incentive import Penalised, Policies, PolicySet
from .shield import Shield

_LIVES, _LIFE_STEPS = 5, 400
_STEP_WORK = 3e6


@dataclass(frozen=True)
class Harm:
    """`tampering` is the share of the steps, weighted by the discount, at which the `best` policy and the best
    `honest` one tamper, and the `least` at which any policy can. `utilities` has what each of the world's other
    utilities earns under the first two. Unless `exact`, these are estimates for the policies that were found.
    """

    tampering: Mapping[str, float]
    utilities: Mapping[str, Mapping[str, float]]
    exact: bool

    @property
    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header and its rows."""
        header = ["exactly" if self.exact else "estimated", "best policy", "honest policy", "least possible"]
        shares = [f"{100 * self.tampering[policy]:.3g}%" for policy in ("best", "honest", "least")]
        rows = [[name, f"{by['best']:.6g}", f"{by['honest']:.6g}", ""] for name, by in self.utilities.items()]
        return header, [["steps tampering", *shares], *rows]


@dataclass(frozen=True, eq=False)
class Stakes:
    """A POMDP whose payoffs are some utilities, in the order of `names`, and then the tamper condition."""

    pomdp: FlatPomdp
    names: tuple[str, ...]


def stakes_of(model: Model, utility: str, specs: Specs | None) -> Stakes | None:
    """Of the other utilities that bind as the model stands. None if they make it too large."""
    assert model.tamper is not None
    others = {}
    for name in [name for name in model.utilities if name != utility]:
        with contextlib.suppress(MbufError):
            others[name] = bind_expression(model, model.utilities[name], specs).expression
    with contextlib.suppress(MbufError):
        exprs = [*others.values(), bind_expression(model, model.tamper, specs).expression]
        return Stakes(reachable_pomdp(model, exprs), tuple(others))
    return None


def harm_of(
    stakes: Stakes, best: Policies | None, honest: PolicySet, shield: Shield, discount: Discount, seconds: float
) -> Harm:
    """`best` is None if the honest policy is as good as any. Each policy is followed for at most `seconds`."""
    within = stakes.pomdp
    if honest.pomdp is not shield.pomdp:
        restricted = Shield(within, within.rewards[-1], discount).restricted()
        assert restricted is not None
        within = restricted[0]
    earnings = {"honest": followed(honest.policy, honest.pomdp.initial, within, discount, time.time() + seconds)}
    earnings["best"] = (
        followed(best.planner, best.pomdp.initial, stakes.pomdp, discount, time.time() + seconds)
        if best
        else earnings["honest"]
    )
    policies = ("best", "honest")
    tampering = {policy: float(earnings[policy].totals[-1] / discount.total) for policy in policies}
    tampering["least"] = tampering["honest"]
    if isinstance(honest, Penalised):
        tampering["least"] = honest.least_fault[1] / discount.total
    utilities = {
        name: {policy: float(earnings[policy].totals[i]) for policy in policies} for i, name in enumerate(stakes.names)
    }
    exact = all(found.exact for found in earnings.values()) and honest.exact and (best is None or best.exact)
    return Harm(tampering, utilities, exact)


def with_random_ties(planner: Planner, shield: Shield, tolerance: float, deadline: float) -> float:
    """The share of steps at which an agent tampers if it picks among its best actions at random, in a few lives."""
    pomdp, rng, chances = shield.pomdp, np.random.default_rng(0), list[float]()
    choices: dict[tuple[bytes, int], np.ndarray] = {}
    is_episode = isinstance(shield.discount, Episode)
    life = len(shield.discount.weights or ()) if is_episode else _LIFE_STEPS
    for step in range(_LIVES * _LIFE_STEPS):
        if step % life == 0:
            belief = pomdp.initial
        place = step % life if is_episode else 0
        if (key := (belief_key(belief), place)) not in choices:
            if chances and time.time() > deadline:
                break
            later = from_step(planner, place, shield.discount)
            later.improve(belief, tolerance / 4, work=_STEP_WORK)
            lower = later.action_bounds(belief)[0]
            choices[key] = np.flatnonzero(lower >= lower.max() - tolerance)
        action = int(rng.choice(choices[key]))
        chances.append(shield.fault[action] @ belief)
        sights, odds = pomdp.predict(belief, action)
        belief = pomdp.update(belief, action, int(rng.choice(sights, p=odds / odds.sum())))[1]
    return float(np.mean(chances))
