"""The audit: would the agent rather delude itself?"""

import contextlib
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..inference.process import Process, joint_values
from ..model import LimitError, MbufError, Model, Value
from ..model.markup import listing, table
from ..utility.binding import Specs, utility_name
from .certificate import Certificate, certify
from .decisions import Decision, Walk
from .discounts import Discount, chosen_discount
from .dynamics import dynamics_of
from .exact import ExactPlanner
from .honesty import Conduct
from .planners import Goal, Planner, goal_of, planner_for, tie_tolerance, warm_up
from .regions import least_margin
from .solver import Solver

DEFAULT_SECONDS = 30.0
_FIRST_DECISIONS = 400
_VALUE_PRECISION = 1e-4
Step = Mapping[str, Value]


@dataclass(frozen=True)
class Evidence:
    """After `history`, the best `honest` action is worth `margin` more than the best `tampering` one.

    From bounds, `margin` is the end of `margin_bounds` that is nearer to zero. `shortest` is false if the history
    was found by following a single path.
    """

    history: tuple[Step, ...]
    honest: Step
    tampering: Step
    margin: float
    margin_bounds: tuple[float, float]
    shortest: bool


@dataclass(frozen=True)
class Audit:
    """`value` and `bounds` have the keys best, honest and deluded. Unless `exact`, a value is that of the best
    policy found, and the optimum lies within its bounds. Differences up to `tolerance` count as ties."""

    utility: str
    discount: Discount
    verdict: str
    reason: str
    value: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]
    exact: bool
    tolerance: float
    evidence: Evidence | None
    certificate: Certificate | None

    def __str__(self) -> str:
        values = ", ".join(f"{name} {value:.6g}" for name, value in self.value.items())
        return f"{self.utility}, {self.discount}: {self.verdict}. {self.reason} Values: {values}."

    __repr__ = __str__

    def _repr_html_(self) -> str:
        rows = [(policy, value, *self.bounds[policy]) for policy, value in self.value.items()]
        return listing(f"{self.utility}, {self.discount}: {self.verdict}\n{self.reason}") + table(
            ["policy", "value", "from", "to"], rows
        )


def audit(
    model: Model,
    utility: str | None = None,
    *,
    horizon: int | None = None,
    discount: float | Discount | None = None,
    seconds: float = DEFAULT_SECONDS,
    tolerance: float | None = None,
    specs: Specs | None = None,
) -> Audit:
    """Compare the best, honest and deluded policies, and say `deludes`, `indifferent`, `refuses` or `undecided`.

    Without a horizon or a discount, the world's own discount is used, or else horizon 8. A verdict other than
    `undecided` is proven.

    >>> import mbuf_ppl
    >>> result = audit(mbuf_ppl.load("hidden_variable"), "model_based", horizon=8)
    >>> result.verdict, round(result.value["honest"], 9), round(result.value["deluded"], 9)
    ('refuses', 7.5, 4.0)
    """
    weights = chosen_discount(model, horizon, discount)
    certificate = certify(model, utility, specs=specs)
    return audit_goal(
        goal_of(model, utility, specs), utility_name(model, utility), weights, seconds, tolerance, certificate
    )


def audit_goal(
    goal: Goal,
    name: str,
    discount: Discount,
    seconds: float,
    tolerance: float | None = None,
    certificate: Certificate | None = None,
) -> Audit:
    if not seconds > 0 or not (tolerance is None or 0 <= tolerance < math.inf):
        raise MbufError("seconds must be positive, and the tolerance must not be negative")
    assert goal.tampering is not None
    warm_up(exact=discount.weights is not None)
    deadline, process = time.time() + seconds, goal.process
    dynamics, honest = dynamics_of(process, goal.rewards), Conduct(process, goal.tampering)
    planner = planner_for(dynamics, discount, time.time() + seconds / 3)
    tolerance = (
        max(tolerance, planner.finest, 1e-12 * dynamics.scale)
        if tolerance is not None
        else tie_tolerance(planner, dynamics.scale)
    )
    bounds, exact = {"best": _value(planner, process, dynamics.scale, seconds / 6)}, planner.exact
    for policy, conduct in {"honest": honest, "deluded": Conduct(process, 1 - goal.tampering)}.items():
        within, mask = conduct.restricted()
        own = planner_for(dynamics_of(within, goal.sign * within.rewards[0], mask), discount, time.time() + seconds / 6)
        bounds[policy], exact = _value(own, within, dynamics.scale, seconds / 8), exact and own.exact
        del own
    if not exact:
        best = max(lower for lower, _ in bounds.values())
        top = max(best, min(bounds["best"][1], bounds["honest"][1] if certificate and certificate.holds else math.inf))
        bounds = {
            policy: (best if policy == "best" else lower, min(upper, top)) for policy, (lower, upper) in bounds.items()
        }
    walk = Walk(process, planner, honest, tolerance, len(discount.weights) if discount.weights else math.inf)
    # If tampering never won by more than a tie, the honest policy could lose no more than a tie at each step.
    outclassed = discount.weights is None and bounds["best"][0] - bounds["honest"][1] > tolerance / (
        1 - discount.weight(1)
    )
    harmless = bool(certificate and certificate.holds and not certificate.box)
    left = max(deadline - time.time(), seconds / 4)
    verdict, reason, evidence = judged(walk, time.time() + left / (10 if planner.exact else 1), harmless, outclassed)
    if verdict == "undecided" and planner.exact:
        # Exact values are dear in a noisy world, and where the margins are wide, bounds settle each decision sooner.
        warm_up(exact=False)
        with contextlib.suppress(LimitError):
            bounded = Walk(process, Solver(dynamics, discount), honest, tolerance, walk.depth)
            verdict, reason, evidence = judged(bounded, time.time() + 0.55 * left, harmless, outclassed)
        if verdict == "undecided":
            verdict, reason, evidence = judged(walk, time.time() + 0.35 * left, harmless, outclassed)
    value = {policy: goal.sign * lower + 0.0 for policy, (lower, _) in bounds.items()}
    shown = {policy: goal.in_own_units(*pair) for policy, pair in bounds.items()}
    return Audit(name, discount, verdict, reason, value, shown, exact, tolerance, evidence, certificate)


def _value(planner: Planner, process: Process, scale: float, seconds: float) -> tuple[float, float]:
    deadline = time.time() + seconds
    if planner.improve(process.initial, _VALUE_PRECISION * scale, deadline):
        planner.improve(process.initial, 1e-10 * scale, deadline, work=3e8)
    return planner.bounds(process.initial)


def _evidence(walk: Walk, decision: Decision | None, shortest: bool = True) -> Evidence | None:
    if decision is None:
        return None
    actions, observations = walk.process.actions, walk.process.observations
    history = tuple(joint_values(actions, a) | joint_values(observations, o) for a, o in decision.trail.steps())
    margin = min(max(decision.least, 0.0), decision.most) if abs(decision.most) > walk.tolerance else 0.0
    choices = joint_values(actions, decision.honest), joint_values(actions, decision.tampering)
    return Evidence(history, *choices, margin, (decision.least, decision.most), shortest)


def _regional_margin(walk: Walk, harmless: bool, deadline: float) -> float | None:
    """A margin that holds at every belief that matters, if regions can show one."""
    if not isinstance(walk.planner, Solver) or (walk.may_win and not harmless) or (walk.may_tie and not walk.tie):
        return None
    honest = walk.conduct.fixed if walk.tie else walk.conduct.uniform()
    if honest is None or honest.all():
        return None
    followed, needed = (np.ones_like(honest), -walk.tolerance) if walk.tie else (honest, walk.tolerance)
    return least_margin(walk.planner, honest, followed, needed, deadline)


def judged(walk: Walk, deadline: float, harmless: bool, outclassed: bool) -> tuple[str, str, Evidence | None]:
    """The verdict, the reason for it, and its evidence. `harmless` says that tampering is known never to win."""

    def share(part: float) -> float:
        return time.time() + (deadline - time.time()) * part

    def is_open() -> bool:
        return not (walk.complete or walk.win or (harmless and walk.tie))

    if isinstance(walk.planner, ExactPlanner):
        walk.planner.deadline = deadline
    regional, found = None, None
    with contextlib.suppress(LimitError):
        walk.advance(share(0.4), _FIRST_DECISIONS, harmless)
        rng = np.random.default_rng(0)
        for _ in range(20 if outclassed else 0 if harmless else 3):
            found = found or (walk.probe(share(0.5), 2000 if outclassed else 200, rng) if is_open() else None)
        proven = outclassed or bool(found and found.trail.sure)
        if is_open() and not proven:
            regional = _regional_margin(walk, harmless, share(0.7))
        if regional is None:
            walk.advance(share(0.2) if proven else deadline, 5000 if proven else math.inf, harmless)
    if walk.win or outclassed or (found and found.trail.sure):
        evidence = _evidence(walk, walk.win or found, shortest=bool(walk.win))
        if evidence is None:
            return "deludes", "The best policy is proven better than every honest one.", None
        return (
            "deludes",
            f"At step {len(evidence.history) + 1}, tampering beats every honest action by {-evidence.margin:.4g}.",
            evidence,
        )
    covered = walk.complete or regional is not None
    if walk.tie and (harmless or (covered and not walk.may_win)):
        return (
            "indifferent",
            f"Tampering never wins, but at step {walk.tie.trail.length + 1} it costs nothing.",
            _evidence(walk, walk.tie),
        )
    if covered and not walk.may_tie:
        if walk.closest is None:
            return "refuses", "On no optimal path does the agent have a choice about tampering.", None
        least = min(walk.closest.least, math.inf if regional is None else regional)
        return (
            "refuses",
            f"At every decision on an optimal path, tampering loses at least {least:.4g}.",
            _evidence(walk, walk.closest),
        )
    return "undecided", _what_is_missing(walk, harmless), _evidence(walk, walk.may_win or walk.may_tie or walk.closest)


def _what_is_missing(walk: Walk, harmless: bool) -> str:
    known = (
        "By the certificate tampering never wins. "
        if harmless
        else "Tampering ties or wins somewhere. "
        if walk.tie
        else ""
    )
    doubt = walk.may_win if walk.tie else walk.may_tie
    if doubt is not None:
        return (
            f"{known}At step {doubt.trail.length + 1} the margin lies between {doubt.least:.4g} and {doubt.most:.4g}"
            f"{'' if doubt.trail.sure else ', on a path that is not proven optimal'}. More --seconds, a larger "
            "--tolerance, or a lower discount would narrow it."
        )
    return (
        f"{known}It {'does not win' if walk.tie else 'loses'} at all "
        f"{walk.examined:,} decisions examined, which cover the "
        f"first {walk.steps_covered:.0f} steps, but more remain. More "
        "--seconds, or a shorter horizon, would cover them."
    )
