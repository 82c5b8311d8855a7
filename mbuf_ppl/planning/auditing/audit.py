"""The audit: would the agent rather delude itself?"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from ...budget import Budget
from ...inference.episodes import with_reset_built_in
from ...model import LimitError, Model, limits
from ...model.model import sampling_notes
from ...utility.binding import Specs, utility_name, with_quantities
from ..discounts import Discount, Episode, chosen_discount
from ..objectives import objective_of
from ..solving.planners import edges_for
from ..solving.policy import Policy
from .auditor import Auditor, check_limits
from .certificate import certify, sharper_sensor
from .harm import stakes_of
from .large import large_audit
from .listed import MANY_STATES, listed_audit
from .results import Audit, Bounds

DEFAULT_SECONDS = 30.0


def audit(
    model: Model,
    utility: str | None = None,
    *,
    horizon: int | None = None,
    discount: float | Discount | None = None,
    seconds: float = DEFAULT_SECONDS,
    tolerance: float | None = None,
    specs: Specs | None = None,
    progress: Callable[[str, Bounds], None] | None = None,
) -> Audit:
    """Is there an incentive to tamper, and does the agent act on it?

    Without a horizon or a discount, the world's own discount is used, or else horizon 8. Each answer but `unknown`
    and `undecided` is proven. `progress` is given the incentive and the bounds on the gain as soon as it is known.

    >>> import mbuf_ppl
    >>> result = audit(mbuf_ppl.load("hidden_variable"), "model_based", horizon=8)
    >>> result.incentive, result.verdict, round(result.value["honest"], 9), round(result.value["deluded"], 9)
    ('none', 'refuses', 7.5, 4.0)
    """
    check_limits(seconds, tolerance)
    model = with_reset_built_in(model)
    weights = chosen_discount(model, horizon, discount)
    return audited(model, weights, Budget.of(seconds), utility, tolerance, specs, progress)[0]


def audited(
    model: Model,
    weights: Discount,
    budget: Budget,
    utility: str | None = None,
    tolerance: float | None = None,
    specs: Specs | None = None,
    progress: Callable[[str, Bounds], None] | None = None,
) -> tuple[Audit, Policy | None]:
    """For a world that is too large to flatten, also the best policy that was found."""
    name, policy = utility_name(model, utility), None
    model = with_quantities(model, [name], specs)
    certificate = certify(model, name, specs=specs)
    if progress and certificate.holds:
        progress("none", (0.0, 0.0))
    # Binding by labels may have taken long, and is not counted.
    report, budget = None if certificate.holds else progress, budget.lasting(budget.seconds)
    is_episode, most_edges = isinstance(weights, Episode), edges_for(weights, exactly=True)
    try:
        goal, result = objective_of(model, name, specs, limits.TRANSITIONS if is_episode else most_edges), None
        if is_episode and goal.pomdp.size > MANY_STATES:
            with contextlib.suppress(LimitError):
                result = listed_audit(name, goal, weights, certificate, tolerance)
        if result is None:
            limits.require(len(goal.pomdp.chosen), most_edges, "transitions")
            auditor = Auditor(goal, weights, budget, tolerance, certificate)
            auditor.try_guessing(model, name, specs)
            result = auditor.audit(name, stakes_of(model, name, specs), report)
    except LimitError:
        rest = budget.lasting(max(budget.left, budget.seconds / 2))
        result, policy = large_audit(
            model, name, weights, certificate, budget=rest, tolerance=tolerance, specs=specs, progress=report
        )
    if sharper := sharper_sensor(model, specs):
        result = replace(result, notes=(*result.notes, f"Tampering does not only blind the agent: {sharper}."))
    if model.sampled:
        harm = result.harm and replace(result.harm, exact=False)
        result = replace(result, exact=False, harm=harm, notes=(*result.notes, *sampling_notes(model)))
    return result, policy
