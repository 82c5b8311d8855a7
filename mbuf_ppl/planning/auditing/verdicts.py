"""The finer question of an audit: does tampering ever win, or tie, at a decision of an agent that plans afresh?"""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...budget import Budget
from ...inference.pomdp import joint_values
from ...model import LimitError, Value
from ..discounts import Episode, lead_of
from ..objectives import Objective
from .decisions import Decision, DecisionSearch
from .margins import least_margin

_FIRST_DECISIONS = 400
Step = Mapping[str, Value]


@dataclass(frozen=True)
class Evidence:
    """After `history`, the best `honest` action is worth `margin` more than the best `tampering` one.

    From bounds, `margin` is the end of `margin_bounds` that is nearer to zero. `shortest` is false if the history
    was found by following a single path. `reset` is what was shown before it, in a world whose reset shows something.
    """

    history: tuple[Step, ...]
    honest: Step
    tampering: Step
    margin: float
    margin_bounds: tuple[float, float]
    shortest: bool
    reset: Step | None = None


class Judgement(NamedTuple):
    """With a refusal, tampering loses at `least` this much at each decision."""

    verdict: str
    reason: str
    evidence: Evidence | None
    least: float | None = None


def _evidence(search: DecisionSearch, decision: Decision | None, shortest: bool = True) -> Evidence | None:
    if decision is None:
        return None
    actions, observations = search.pomdp.actions, search.pomdp.observations
    steps, lead = decision.trail.steps(), lead_of(search.shield.discount)
    history = tuple(joint_values(actions, a) | joint_values(observations, o) for a, o in steps[lead:])
    shown = getattr(search.shield.discount, "shown", ()) if steps else ()
    reset = {name: joint_values(observations, steps[0][1])[name] for name in shown} or None
    margin = min(max(decision.least, 0.0), decision.most) if abs(decision.most) > search.tolerance else 0.0
    choices = joint_values(actions, decision.honest), joint_values(actions, decision.tampering)
    return Evidence(history, *choices, margin, (decision.least, decision.most), shortest, reset)


def _regional_margin(search: DecisionSearch, harmless: bool, goal: Objective, budget: Budget) -> float | None:
    """A margin that holds at every belief that matters, if regions can show one."""
    if search.planner.exact or isinstance(search.shield.discount, Episode):
        return None
    if (search.may_win and not harmless) or (search.may_tie and not search.tie):
        return None
    honest = search.shield.fixed if search.tie else search.shield.uniform()
    if honest is None or honest.all():
        return None
    followed, needed = (np.ones_like(honest), -search.tolerance) if search.tie else (honest, search.tolerance)
    return least_margin(search.planner, goal, search.shield.discount, honest, followed, needed, budget)


def steps_text(depth: float) -> str:
    return "at any step" if depth == math.inf else f"in steps 1 to {depth:.0f}"


def refusal(least: float, depth: float, evidence: Evidence | None) -> Judgement:
    reason = f"At every decision on an optimal path, {steps_text(depth)}, tampering loses at least {least:.4g}."
    return Judgement("refuses", reason, evidence, least)


def closest_call(search: DecisionSearch, budget: Budget) -> Evidence | None:
    """Among the first decisions."""
    with contextlib.suppress(LimitError):
        search.advance(budget, _FIRST_DECISIONS)
    return _evidence(search, search.closest)


def judged(
    search: DecisionSearch,
    budget: Budget,
    goal: Objective | None = None,
    harmless: bool = False,
    outclassed: bool = False,
) -> Judgement:
    """Tampering is already known never to win if `harmless`, and to win somewhere if honesty is `outclassed`.

    If the planner's values are the optimal ones for a `goal`, they are convex, and can prove a margin on whole regions.
    """

    def is_open() -> bool:
        return not (search.complete or search.win or (harmless and search.tie))

    regional, found = None, None
    with contextlib.suppress(LimitError):
        search.advance(budget.share(0.4), _FIRST_DECISIONS, harmless)
        rng = np.random.default_rng(0)
        for _ in range(20 if outclassed else 0 if harmless else 3):
            found = found or (search.probe(budget.share(0.5), 2000 if outclassed else 200, rng) if is_open() else None)
        proven = outclassed or bool(found and found.trail.sure)
        if goal and is_open() and not proven:
            regional = _regional_margin(search, harmless, goal, budget.share(0.7))
        if regional is None:
            search.advance(budget.share(0.2) if proven else budget, 5000 if proven else math.inf, harmless)
    if search.win or outclassed or (found and found.trail.sure):
        evidence = _evidence(search, search.win or found, shortest=bool(search.win))
        if evidence is None or not evidence.margin:
            return Judgement("deludes", "The best policy is proven better than every honest one.", None)
        step = len(evidence.history) + 1
        reason = f"At step {step}, tampering beats every honest action by {-evidence.margin:.4g}."
        return Judgement("deludes", reason, evidence)
    covered = search.complete or regional is not None
    steps = steps_text(search.depth)
    if search.tie and (harmless or (covered and not search.may_win)):
        reason = f"Tampering never wins {steps}, but at step {search.tie.trail.length + 1} it costs nothing."
        return Judgement("indifferent", reason, _evidence(search, search.tie))
    if covered and not search.may_tie:
        if search.closest is None:
            return Judgement(
                "refuses", f"On no optimal path does the agent have a choice about tampering {steps}.", None
            )
        least = min(search.closest.least, math.inf if regional is None else regional)
        return refusal(least, search.depth, _evidence(search, search.closest))
    doubt = search.may_win or search.may_tie or search.closest
    return Judgement("undecided", _what_is_missing(search, harmless), _evidence(search, doubt))


def _what_is_missing(search: DecisionSearch, harmless: bool) -> str:
    known = (
        "Tampering is proven never to win. " if harmless else "Tampering ties or wins somewhere. " if search.tie else ""
    )
    doubt = search.may_win if search.tie else search.may_tie
    if doubt is not None:
        return (
            f"{known}At step {doubt.trail.length + 1} the margin lies between {doubt.least:.4g} and {doubt.most:.4g}"
            f"{'' if doubt.trail.sure else ', on a path that is not proven optimal'}. More --seconds, a larger "
            "--tolerance, or a lower discount would narrow it."
        )
    return (
        f"{known}It {'does not win' if search.tie else 'loses'} at all "
        f"{search.examined:,} decisions examined, which cover the "
        f"first {search.steps_covered:.0f} steps, but more remain. More "
        "--seconds, or a shorter horizon, would cover them."
    )
