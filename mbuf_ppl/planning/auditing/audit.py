"""The audit: would the agent rather delude itself?"""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace

from ...inference.episodes import with_reset_built_in
from ...model import LimitError, Model
from ...model.model import sampling_notes
from ...utility.binding import Specs, utility_name, with_quantities
from ..discounts import Discount, Episode, chosen_discount
from ..objectives import objective_of
from ..solving.planners import edges_for
from ..solving.policy import Policy
from .auditor import Audit, Auditor, Bounds, check_limits
from .certificate import Certificate, certify, sharper_sensor
from .harm import stakes_of
from .large import large_audit
from .listed import MANY_STATES, listed_audit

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
    model = with_reset_built_in(model)
    return audited(model, chosen_discount(model, horizon, discount), seconds, utility, tolerance, specs, progress)[0]


def audited(
    model: Model,
    weights: Discount,
    seconds: float,
    utility: str | None = None,
    tolerance: float | None = None,
    specs: Specs | None = None,
    progress: Callable[[str, Bounds], None] | None = None,
) -> tuple[Audit, Policy | None]:
    """For a world that is too large to flatten, also the best policy that was found."""
    name, policy = utility_name(model, utility), None
    check_limits(seconds, tolerance)
    model = with_quantities(model, [name], specs)
    certificate = certify(model, name, specs=specs)
    if progress and certificate.holds:
        progress("none", (0.0, 0.0))
    report, began = None if certificate.holds else progress, time.time()
    try:
        result = _listed(model, name, weights, certificate, tolerance, specs)
        if result is None:
            goal = objective_of(model, name, specs, edges_for(weights, exactly=True))
            auditor = Auditor(goal, weights, seconds, tolerance, certificate)
            auditor.try_guessing(model, name, specs)
            result = auditor.audit(name, stakes_of(model, name, specs), report)
    except LimitError:
        left = max(seconds - (time.time() - began), seconds / 2)
        result, policy = large_audit(
            model, name, weights, certificate, seconds=left, tolerance=tolerance, specs=specs, progress=report
        )
    if sharper := sharper_sensor(model, specs):
        result = replace(result, notes=(*result.notes, f"Tampering does not only blind the agent: {sharper}."))
    if model.sampled:
        harm = result.harm and replace(result.harm, exact=False)
        result = replace(result, exact=False, harm=harm, notes=(*result.notes, *sampling_notes(model)))
    return result, policy


def _listed(
    model: Model,
    utility: str,
    discount: Discount,
    certificate: Certificate,
    tolerance: float | None,
    specs: Specs | None,
) -> Audit | None:
    if isinstance(discount, Episode):
        with contextlib.suppress(LimitError):
            goal = objective_of(model, utility, specs)
            if goal.pomdp.size > MANY_STATES:
                return listed_audit(utility, goal, discount, certificate, tolerance)
    return None
