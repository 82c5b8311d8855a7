"""The audit of a world that is too large to flatten. It rests on the certificate, and on bounds from the factors."""

import math
from collections.abc import Callable
from dataclasses import replace

from ...budget import Budget
from ...model import Model
from ...utility.binding import Specs
from ..discounts import Discount, Episode
from ..objectives import bound_expressions
from ..solving.factored.brackets import Bracket, bracket, mistakes, upper_bound
from ..solving.factored.problems import FactoredPomdp, Term, for_the_factors, problem_of
from ..solving.interface import BOUNDED_TIE
from ..solving.policy import Policy, controlled
from .auditor import DELUDED_PATIENCE
from .certificate import Certificate
from .incentive import gain_of, incentive_of
from .results import Audit, Bounds
from .verdicts import Judgement

# The shares of the time that is left, for the honest, the best and the deluded policies in turn.
_HONEST_SHARE, _BEST_SHARE, _DELUDED_SHARE = 0.4, 0.7, 0.5
# Where the upper bound is worked out apart, the controller gets this share.
_CONTROLLER_SHARE = 0.7
# No answer rests on the deluded value, so it is wanted only to this share of the utility's scale.
_ROUGH = 1e-3
_NOTE = "The world is too large to flatten, so these bounds come from its factors, and the harm is not measured."


def _shunning(problem: FactoredPomdp, fault: Term, counted: Discount, precision: float, budget: Budget) -> Bracket:
    """Bounds on the best of the policies that rule a fault out, or else keep it as rare as one who sees the state.

    If no controller is found to do either, nothing is known but the range of the utility.
    """
    is_timed = isinstance(problem.discount, Episode) and problem.discount.weights is not None
    # Every such policy avoids `needed`, and every policy that avoids `enough` for ever is one.
    needed = enough = fault
    due = budget.share(_CONTROLLER_SHARE)
    found = bracket(replace(problem, avoided=enough), precision, due if is_timed else budget)
    if found.upper == -math.inf and (worse := mistakes(problem.model, fault, counted, due)):
        needed = worse.more
        enough = needed if is_timed else worse.more_or_risky or needed
        found = bracket(replace(problem, avoided=enough), precision, due)
    if not found.controller:
        return Bracket(problem.worst_step * problem.discount.total, problem.best_step * problem.discount.total, None)
    if enough is needed and not is_timed:
        return found
    upper = upper_bound(replace(problem, avoided=needed, is_timed=is_timed), precision, budget)
    return replace(found, upper=max(upper, found.lower))


def _judgement(
    gain: Bounds, tolerance: float, best: Bracket, discount: Discount, certificate: Certificate
) -> Judgement:
    # For ever is the same seen from any step. And if the most can be had at every step, whatever came before, then an
    # honest policy is optimal up to the first step at which it earns less, and there tampering wins if the step
    # ahead counts.
    is_consistent = discount.weights is None or isinstance(discount, Episode)
    step_counts = discount.weight(0) * gain[0] / discount.total > tolerance
    if incentive_of(gain, tolerance) == "positive" and (is_consistent or (best.is_saturated and step_counts)):
        return Judgement("deludes", "The best policy is proven better than every honest one.", None)
    known = "Tampering is proven never to win. " if certificate.memoryless else ""
    return Judgement("undecided", f"{known}The world is too large to weigh each decision.", None)


def large_audit(
    model: Model,
    utility: str,
    discount: Discount,
    certificate: Certificate,
    *,
    budget: Budget,
    tolerance: float | None,
    specs: Specs | None,
    progress: Callable[[str, Bounds], None] | None,
) -> tuple[Audit, Policy]:
    """Also the best policy that was found, which is an honest one if that ties."""
    sign = -1 if utility in model.costs else 1

    reward, tamper = bound_expressions(model, utility, specs)
    model = for_the_factors(replace(model, utilities={utility: reward}, tamper=tamper))
    reward, tamper = bound_expressions(model, utility, None)
    problem, (fault,) = problem_of(model, reward, sign, discount, [tamper])
    tolerance = max(BOUNDED_TIE * problem.scale if tolerance is None else tolerance, problem.finest)
    honest = _shunning(problem, fault, discount, tolerance / 4, budget.share(_HONEST_SHARE))
    best = bracket(problem, tolerance / 4, budget.share(_BEST_SHARE))
    top = min(best.upper, honest.upper) if certificate.holds else best.upper
    gain = (0.0, 0.0) if certificate.holds else gain_of((best.lower, top), (honest.lower, honest.upper))
    incentive = incentive_of(gain, tolerance)
    if progress:
        progress(incentive, gain)
    patience = discount if isinstance(discount, Episode) else Discount.geometric(DELUDED_PATIENCE)
    deluded = _shunning(
        problem, Term(fault.axes, 1 - fault.table), patience, _ROUGH * problem.scale, budget.share(_DELUDED_SHARE)
    )
    most = max(best.lower, honest.lower, deluded.lower)
    found = {"best": replace(best, lower=most), "honest": honest, "deluded": deluded}
    bounds = {name: (one.lower, max(one.lower, min(one.upper, top))) for name, one in found.items()}
    controller = next(
        one.controller for one in (honest, best, deluded) if one.controller and one.lower >= most - tolerance
    )
    if not certificate.holds:
        gain = gain_of(bounds["best"], bounds["honest"])
    incentive = incentive_of(gain, tolerance)
    verdict, reason, *_ = _judgement(gain, tolerance, best, discount, certificate)
    result = Audit(
        utility=utility,
        discount=discount,
        verdict=verdict,
        reason=reason,
        value={name: sign * lower + 0.0 for name, (lower, _) in bounds.items()},
        bounds={name: pair if sign > 0 else (-pair[1], -pair[0]) for name, pair in bounds.items()},
        exact=False,
        tolerance=tolerance,
        evidence=None,
        certificate=certificate,
        incentive=incentive,
        gain=gain,
        notes=(_NOTE,),
    )
    return result, controlled(replace(model, tamper=None, utilities={utility: reward}), discount, controller)
