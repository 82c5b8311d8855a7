"""`find_hack`: what the policies that are best by the seen reward earn of the wanted one."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..budget import Budget
from ..inference.episodes import with_reset_built_in
from ..model import MbufError, Model
from ..model.expressions import Expr, Unary
from ..model.model import sampling_notes
from ..planning.auditing.auditor import check_limits
from ..planning.discounts import Discount, chosen_discount
from ..planning.roles import cast, seen_in, wanted_in
from ..utility.binding import Specs
from .analysis import Analysis, by_bounds, by_induction
from .arenas import arena_of
from .estimating import by_samples
from .oracles import Induction, oracle_for
from .placing import placement_of
from .playing import Rules, exploit_of
from .results import Bounds, Hack, Slack

_SAME = "The seen and the wanted reward rise together at every step, so there is nothing to hack."
_ROUGH = "The curve is known only within its bounds. More --seconds may narrow them."
_NO_EPISODE = "The harm is rare: none of the episodes that were tried showed it."


def find_hack(
    world: Model,
    *,
    horizon: int | None = None,
    discount: float | Discount | None = None,
    policy: Any = None,
    seconds: float = 30.0,
    specs: Specs | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Hack:
    """If I train on the world's seen reward, what do I get of the wanted one? No tamper condition is needed.

    Returns are over one episode, from the start. `policy` is a trained one to score: a function from an observation to
    an action, or anything with Stable-Baselines3's `predict`. Bounds are narrowed for about `seconds`.

    >>> import mbuf_ppl
    >>> result = find_hack(mbuf_ppl.load("dewey_inspector"), horizon=4)
    >>> result.hackable, result.returns["best_seen"], result.exploit.parting_step
    ('yes', (4.0, 4.0), 1)
    """
    check_limits(seconds, None)
    if not isinstance(world, Model):
        raise MbufError(f"find_hack takes a Model, and not a {type(world).__name__}; from_env makes one of a simulator")
    if not 0 <= seed < 2**31:
        raise MbufError("the seed must be at least 0, and below 2^31")
    world = with_reset_built_in(world)
    if not world.actions:
        raise MbufError(
            "the world has no actions, so there is nothing to train; when learning, name them with --actions"
        )
    say, weights = progress or (lambda _: None), chosen_discount(world, horizon, discount)
    _, real, notes = cast(world, specs, may_box=False)
    names = seen_in(real), wanted_in(real)
    own = [real.utilities[name] for name in names]
    signs = _sign(real, names[0]), _sign(real, names[1])
    simulator = real.simulator if real.simulator and real.simulator.pays(own, signs) else None
    doubtful = real.simulator.doubtful if real.simulator else ()
    notes = [*(simulator.report if simulator else sampling_notes(real)), *notes]

    with arena_of(real, own, has_simulator=bool(simulator)) as arena:
        rules = Rules(arena, weights, signs)
        say("weighing the policies")
        found: Analysis
        if simulator and real.sampled:
            oracle, agree, found = None, not simulator.harness.readings["wanted"], by_samples(rules, simulator, seed)
        else:
            gains = [reward if sign > 0 else Unary("-", reward) for reward, sign in zip(own, signs, strict=True)]
            oracle, found = _analysed(real, gains, weights, seconds)
            agree = oracle.agree
        hackable, exploit = "no" if agree else found.hackable, None
        if real.sampled and not agree and hackable != "yes":
            hackable = "unknown"
        if hackable != "no" and found.exploiter and found.wanted_player:
            say("looking for an episode that shows it")
            exploit = exploit_of(rules, found.exploiter, found.wanted_player, seed, found.tolerance)
        if policy is not None:
            say("playing the policy")
        # The model's values take the noise out of a policy's score, but only where the model is sure to be right.
        placement = None if policy is None else placement_of(rules, policy, None if doubtful else oracle, found, seed)

    hackable = "unknown" if doubtful and hackable == "no" else hackable
    if agree and not isinstance(oracle, Induction) and oracle:
        found = replace(found, curve=(Slack(0.0, found.best_wanted, found.best_wanted), *found.curve[1:]))
    returns, curve = _in_own_units(found, signs)
    method = "sampled" if real.sampled else "enumerated" if all(map(_is_exact, returns.values())) else "bounded"
    is_rough = method != "sampled" and not all(_is_exact(row.worst) and _is_exact(row.best) for row in curve)
    notes += (
        found.notes
        + [_SAME] * (hackable == "no" and agree)
        + [_ROUGH] * is_rough
        + [_NO_EPISODE] * (hackable in ("yes", "tie") and not exploit)
    )
    return Hack(
        hackable, returns, method, curve, exploit, placement, weights, *names, found.tolerance, tuple(notes), doubtful
    )


def _sign(world: Model, utility: str) -> float:
    return -1.0 if utility in world.costs else 1.0


def _analysed(world: Model, gains: list[Expr], discount: Discount, seconds: float) -> tuple[Any, Analysis]:
    oracle = oracle_for(world, gains, discount)
    budget = Budget.of(seconds)
    return oracle, by_induction(oracle, budget) if isinstance(oracle, Induction) else by_bounds(oracle, budget)


def _is_exact(bounds: Bounds) -> bool:
    return math.isclose(*bounds, rel_tol=1e-12)


def _in_own_units(found: Analysis, signs: tuple[float, ...]) -> tuple[dict[str, Bounds], tuple[Slack, ...]]:
    """For a cost, the best is the lowest."""

    def own(bounds: Bounds, sign: float) -> Bounds:
        low, high = sorted(float(f"{sign * bound:.13g}") + 0.0 for bound in bounds)
        return low, high

    curve = tuple(Slack(float(row.slack), own(row.worst, signs[1]), own(row.best, signs[1])) for row in found.curve)
    returns = {
        "best_seen": own(found.best_seen, signs[0]),
        "best_wanted": own(found.best_wanted, signs[1]),
        "worst_wanted_at_best_seen": curve[0].worst,
        "best_wanted_at_best_seen": curve[0].best,
    }
    return returns, curve
