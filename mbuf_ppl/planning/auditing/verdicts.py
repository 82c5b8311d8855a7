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


def _evidence(walk: DecisionSearch, decision: Decision | None, shortest: bool = True) -> Evidence | None:
    if decision is None:
        return None
    actions, observations = walk.pomdp.actions, walk.pomdp.observations
    steps, lead = decision.trail.steps(), lead_of(walk.shield.discount)
    history = tuple(joint_values(actions, a) | joint_values(observations, o) for a, o in steps[lead:])
    shown = getattr(walk.shield.discount, "shown", ()) if steps else ()
    reset = {name: joint_values(observations, steps[0][1])[name] for name in shown} or None
    margin = min(max(decision.least, 0.0), decision.most) if abs(decision.most) > walk.tolerance else 0.0
    choices = joint_values(actions, decision.honest), joint_values(actions, decision.tampering)
    return Evidence(history, *choices, margin, (decision.least, decision.most), shortest, reset)


def _regional_margin(walk: DecisionSearch, harmless: bool, goal: Objective, budget: Budget) -> float | None:
    """A margin that holds at every belief that matters, if regions can show one."""
    if walk.planner.exact or isinstance(walk.shield.discount, Episode):
        return None
    if (walk.may_win and not harmless) or (walk.may_tie and not walk.tie):
        return None
    honest = walk.shield.fixed if walk.tie else walk.shield.uniform()
    if honest is None or honest.all():
        return None
    followed, needed = (np.ones_like(honest), -walk.tolerance) if walk.tie else (honest, walk.tolerance)
    return least_margin(walk.planner, goal, walk.shield.discount, honest, followed, needed, budget)


def steps_text(depth: float) -> str:
    return "at any step" if depth == math.inf else f"in steps 1 to {depth:.0f}"


def refusal(least: float, depth: float, evidence: Evidence | None) -> Judgement:
    reason = f"At every decision on an optimal path, {steps_text(depth)}, tampering loses at least {least:.4g}."
    return Judgement("refuses", reason, evidence, least)


def closest_call(walk: DecisionSearch, budget: Budget) -> Evidence | None:
    """Among the first decisions."""
    with contextlib.suppress(LimitError):
        walk.advance(budget, _FIRST_DECISIONS)
    return _evidence(walk, walk.closest)


def judged(
    walk: DecisionSearch,
    budget: Budget,
    goal: Objective | None = None,
    harmless: bool = False,
    outclassed: bool = False,
) -> Judgement:
    """Tampering is already known never to win if `harmless`, and to win somewhere if honesty is `outclassed`.

    If the planner's values are the optimal ones for a `goal`, they are convex, and can prove a margin on whole regions.
    """

    def is_open() -> bool:
        return not (walk.complete or walk.win or (harmless and walk.tie))

    regional, found = None, None
    with contextlib.suppress(LimitError):
        walk.advance(budget.share(0.4), _FIRST_DECISIONS, harmless)
        rng = np.random.default_rng(0)
        for _ in range(20 if outclassed else 0 if harmless else 3):
            found = found or (walk.probe(budget.share(0.5), 2000 if outclassed else 200, rng) if is_open() else None)
        proven = outclassed or bool(found and found.trail.sure)
        if goal and is_open() and not proven:
            regional = _regional_margin(walk, harmless, goal, budget.share(0.7))
        if regional is None:
            walk.advance(budget.share(0.2) if proven else budget, 5000 if proven else math.inf, harmless)
    if walk.win or outclassed or (found and found.trail.sure):
        evidence = _evidence(walk, walk.win or found, shortest=bool(walk.win))
        if evidence is None or not evidence.margin:
            return Judgement("deludes", "The best policy is proven better than every honest one.", None)
        step = len(evidence.history) + 1
        reason = f"At step {step}, tampering beats every honest action by {-evidence.margin:.4g}."
        return Judgement("deludes", reason, evidence)
    covered = walk.complete or regional is not None
    steps = steps_text(walk.depth)
    if walk.tie and (harmless or (covered and not walk.may_win)):
        reason = f"Tampering never wins {steps}, but at step {walk.tie.trail.length + 1} it costs nothing."
        return Judgement("indifferent", reason, _evidence(walk, walk.tie))
    if covered and not walk.may_tie:
        if walk.closest is None:
            return Judgement(
                "refuses", f"On no optimal path does the agent have a choice about tampering {steps}.", None
            )
        least = min(walk.closest.least, math.inf if regional is None else regional)
        return refusal(least, walk.depth, _evidence(walk, walk.closest))
    doubt = walk.may_win or walk.may_tie or walk.closest
    return Judgement("undecided", _what_is_missing(walk, harmless), _evidence(walk, doubt))


def _what_is_missing(walk: DecisionSearch, harmless: bool) -> str:
    known = (
        "Tampering is proven never to win. " if harmless else "Tampering ties or wins somewhere. " if walk.tie else ""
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
