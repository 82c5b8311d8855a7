"""A design's incentive and verdict: from the audit if it maximises a utility, or else from each of its decisions."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

from ..budget import Budget
from ..model import LimitError
from ..planning.auditing.audit import audited
from ..planning.auditing.decisions import DecisionSearch
from ..planning.auditing.results import Audit, Bounds
from ..planning.auditing.verdicts import Evidence, Judgement, judged
from ..planning.discounts import Discount, depth_of
from ..planning.solving.policy import Policy
from ..planning.solving.solution import solved
from .acting import AimedPolicy, aimed_policy
from .aims import Aim
from .lotteries.lottery import Lottery
from .lotteries.verdicts import drawn_verdict

# Where a design gets both an audit and a search, the audit has this share of the time. A first plan has the other.
_AUDIT_SHARE, _FIRST_PLAN_SHARE = 0.5, 0.3
# The time for a verdict, unless another is given. Tomato watering at its published size needs the second.
SECONDS, _LARGE_SECONDS = 10.0, 40.0
_ANY_GAIN = (-math.inf, math.inf)


@dataclass(frozen=True)
class Standing:
    """`gain` bounds what tampering gains. It is below zero where tampering loses, by its loss at the closest call."""

    incentive: str
    gain: Bounds
    verdict: str
    reason: str
    evidence: Evidence | None = None


def unjudged(reason: str) -> Standing:
    return Standing("unknown", _ANY_GAIN, "undecided", reason)


def _without_gain(found: Judgement) -> Bounds:
    if found.verdict == "indifferent":
        return 0.0, 0.0
    if found.verdict != "refuses" or found.least is None:
        return -math.inf, 0.0
    return -max(found.evidence.margin_bounds[1], found.least) if found.evidence else -math.inf, -found.least


def _of_audit(audit: Audit, found: Judgement) -> Standing:
    gain = {"positive": audit.gain, "none": _without_gain(found)}.get(audit.incentive, (-math.inf, audit.gain[1]))
    return Standing(audit.incentive, gain, found.verdict, found.reason, found.evidence)


def _of_decisions(found: Judgement) -> Standing:
    """For an agent whose objective is one step, the incentive is that at its decisions."""
    incentive, gain = "none", _without_gain(found)
    if found.verdict == "undecided":
        incentive, gain = "unknown", _ANY_GAIN
    if found.verdict == "deludes" and found.evidence:
        least, most = found.evidence.margin_bounds
        incentive, gain = "positive", (-most, -least)
    return Standing(incentive, gain, found.verdict, found.reason, found.evidence)


class Judge:
    """One aim, in about `seconds`. `has_box` says whether the real world has a tamper condition."""

    def __init__(
        self, aim: Aim, discount: Discount, seconds: float | None, has_box: bool = True, seed: int = 0
    ) -> None:
        self._has_box, self._seed = has_box, seed
        self.aim, self._discount = aim, discount
        self._seconds, self._is_timed = seconds or SECONDS, seconds is not None
        self._depth, self._clocked = depth_of(discount), Budget.of()

    def budget(self, share: float) -> Budget:
        """This share of its seconds, from now."""
        return self._clocked.lasting(share * self._seconds)

    @cached_property
    def aimed(self) -> AimedPolicy | None:
        """None if the world is too large, and the agent can follow a plan that is made at the start."""
        try:
            return aimed_policy(self.aim, self._discount, self.budget(_FIRST_PLAN_SHARE))
        except LimitError as error:
            if self.aim.next_step:
                raise LimitError("it needs each action's value at each step, and the world is too large") from error
            return None

    @cached_property
    def lottery(self) -> Lottery | None:
        return self.aim.lottery(self._discount, self._seed) if self.aim.lottery else None

    @cached_property
    def _audit(self) -> tuple[Audit, Policy | None]:
        has_search = self.lottery or (self.aim.lived and self.aimed)
        seconds = self._seconds if self._is_timed or has_search or self.aimed else _LARGE_SECONDS
        share = _AUDIT_SHARE if has_search else 1
        return audited(self.aim.world, self._discount, self._clocked.lasting(share * seconds))

    @property
    def plan(self) -> Policy:
        """For an aim whose world is too large to plan afresh in."""
        policy = self._audit[1] if self.aim.world.tamper else None
        seconds = self._seconds if self._is_timed else _LARGE_SECONDS
        return policy or solved(self.aim.world, self._discount, self._clocked.lasting(seconds)).policy

    def _searched(self, aimed: AimedPolicy, share: float) -> Judgement:
        # After tampering, such an agent may be where its plans never lead, with another objective. The search stops.
        policy, is_imagined = aimed.policy, self.aim.lived is not None
        search = DecisionSearch(policy.pomdp, policy.planner, aimed.shield, policy.tie, self._depth, is_imagined)
        return judged(search, self.budget(share))

    def _as_lived(self, planned: Judgement, incentive: str) -> Judgement:
        """The verdict on an agent that plans in another world than it lives in, given the verdict in that world."""
        if self.aimed is None:
            scope = " That is in the world that it plans in at the start." * (planned.verdict != "undecided")
            return planned._replace(reason=planned.reason + scope)
        searched = self._searched(self.aimed, 1 - _AUDIT_SHARE)
        # Without end, a gain can come only of a decision that honest steps lead to. Within a horizon it need not.
        is_before_tampering = planned.verdict != "deludes" or (incentive == "positive" and self._depth == math.inf)
        if searched.verdict == "undecided" and planned.verdict != "undecided" and is_before_tampering:
            with contextlib.suppress(LimitError):
                return planned if self.aimed.plans_truly_while_honest() else searched
        return searched

    def standing(self) -> Standing:
        aim = self.aim
        if not self._has_box:
            return unjudged("")
        if aim.world.tamper is None:
            return unjudged("Its model has nothing that matches the tamper condition.")
        if aim.next_step and self.aimed:
            return _of_decisions(self._searched(self.aimed, 1))
        audit = self._audit[0]
        found = Judgement(audit.verdict, audit.reason, audit.evidence, audit.least_loss)
        if self.lottery:
            budget = self.budget(1 - _AUDIT_SHARE)
            drawn = drawn_verdict(self.lottery, aim.world, self._discount, budget, self._seed)
            return replace(_of_audit(audit, found), verdict=drawn.verdict, reason=drawn.reason, evidence=None)
        return _of_audit(audit, self._as_lived(found, audit.incentive) if aim.lived else found)
