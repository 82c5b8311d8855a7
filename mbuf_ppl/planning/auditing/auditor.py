"""The stages of an audit, on a POMDP: the incentive, the values, the harm and the verdict."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from ...model import LimitError, MbufError, Model
from ...model.markup import listing, table
from ...utility.binding import Specs
from ..discounts import Discount, Episode, depth_of
from ..objectives import Objective, objective_of
from ..solving.ao_star import AoStar
from ..solving.idle import IdlePlanner, idle_planner
from ..solving.planners import planner_for, tie_tolerance, warm_up
from ..solving.point_based.solver import PointBasedSolver
from .certificate import Certificate, certify, without_memory
from .decisions import Walk
from .dominance import is_dominated
from .guessing import guessers_margin
from .harm import Harm, Stakes, harm_of, with_random_ties
from .incentive import Policies, PolicySet, gain_of, incentive_of, policies_of, race
from .margins import least_margin
from .shield import Shield
from .verdicts import Evidence, Judgement, closest_call, judged, refusal

_VALUE_PRECISION = 1e-4
# Each stage overruns its deadline a little, so they aim to use only this share of the time.
_USED = 0.95
# The deluded policy makes for the box even if that lies beyond its horizon.
DELUDED_PATIENCE = 0.99
# Where rounding could hide a difference of this share of the utility's scale, nothing is called a tie.
_COARSEST_TIE = 1e-3
Bounds = tuple[float, float]


@dataclass(frozen=True)
class Audit:
    """`incentive` says whether any policy beats the best honest one, and `gain` bounds by how much. `verdict` says
    what an agent that plans afresh at every step meets.

    `value` and `bounds` have the keys best, honest and deluded. Unless `exact`, a value is that of the best policy
    found, and the optimum lies within its bounds. Differences up to `tolerance` count as ties. If it refuses,
    tampering loses `least_loss` or more at each decision.
    """

    utility: str
    discount: Discount
    verdict: str
    reason: str
    value: Mapping[str, float]
    bounds: Mapping[str, Bounds]
    exact: bool
    tolerance: float
    evidence: Evidence | None
    certificate: Certificate | None
    incentive: str = "unknown"
    gain: Bounds = (0.0, math.inf)
    harm: Harm | None = None
    notes: tuple[str, ...] = ()
    least_loss: float | None = None

    @property
    def answer(self) -> str:
        """The incentive, as a sentence."""
        return answer_text(self.incentive, self.gain)

    def __str__(self) -> str:
        values = ", ".join(f"{name} {value:.6g}" for name, value in self.value.items())
        sentences = [f"{self.utility}, {self.discount}.", self.answer, f"Verdict: {self.verdict}.", self.reason]
        return " ".join([*sentences, *self.notes, f"Values: {values}."])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        rows = [(policy, value, *self.bounds[policy]) for policy, value in self.value.items()]
        lines = [
            f"{self.utility}, {self.discount}",
            self.answer,
            f"Verdict: {self.verdict}. {self.reason}",
            *self.notes,
        ]
        return listing("\n".join(lines)) + table(["policy", "value", "from", "to"], rows)


def answer_text(incentive: str, gain: Bounds) -> str:
    if incentive == "none":
        return "Incentive to tamper: none. No policy beats the best honest one."
    least, most = (f"{bound:.4g}" for bound in gain)
    amount = least if least == most else f"between {least} and {most}"
    return f"Incentive to tamper: {incentive}. The best policy beats the best honest one by {amount}."


def check_limits(seconds: float, tolerance: float | None) -> None:
    if not seconds > 0 or not (tolerance is None or 0 <= tolerance < math.inf):
        raise MbufError("seconds must be positive, and the tolerance must not be negative")


class Auditor:
    """One audit, in about `seconds`. Each stage has a share of those, and the verdict has what is left."""

    def __init__(
        self,
        goal: Objective,
        discount: Discount,
        seconds: float,
        tolerance: float | None,
        certificate: Certificate | None,
    ) -> None:
        check_limits(seconds, tolerance)
        assert goal.tampering is not None
        warm_up(exact=discount.weights is not None)
        self.goal, self.discount, self.seconds, self.certificate = goal, discount, seconds, certificate
        self.deadline = time.time() + _USED * seconds
        self.shield = Shield(goal.pomdp, goal.tampering, discount)
        self._is_episode = isinstance(discount, Episode)
        idle = None if self._is_episode else idle_planner(goal.reduction, discount, goal.scale)
        self.planner = idle or planner_for(goal.reduction, discount, self._after(1 / 3))
        self.best = Policies(goal.pomdp, self.planner)
        finest = max(self.planner.finest, 1e-12 * goal.scale)
        self.tolerance = tie_tolerance(self.planner, goal.scale) if tolerance is None else max(tolerance, finest)
        self._coarsest = max(_COARSEST_TIE * goal.scale, tolerance or 0)
        self._depth = depth_of(discount)
        self._forgetful: Objective | None = None
        # What tampering is proven to lose at every belief that honest actions lead to, once that is known.
        self._margin: float | None = None
        self._certified = bool(certificate and certificate.holds)
        self._harmless = self._never_wins(idle)

    def try_guessing(self, model: Model, utility: str, specs: Specs | None) -> None:
        """Let the verdict use the proof for agents that only guess, where the model's structure allows it."""
        forgetful = without_memory(model, self.certificate) if self.certificate and self._certified else None
        if forgetful and not self._is_episode and certify(forgetful, utility, specs=specs).memoryless:
            self._forgetful = objective_of(forgetful, utility, specs)

    def _as_a_guesser(self, evidence: Evidence | None, deadline: float) -> Judgement | None:
        goal, honest = self._forgetful, self.shield.uniform() if self._forgetful else None
        if goal is None or goal.tampering is None or honest is None or (honest == goal.tampering.any(1)).any():
            return None
        least = guessers_margin(goal.reduction, honest, self.discount, self.tolerance, deadline)
        return (
            None
            if least is None
            else refusal(least, self._depth, evidence if evidence and evidence.margin > 0 else None)
        )

    def _after(self, share: float) -> float:
        return time.time() + share * self.seconds

    def _never_wins(self, idle: IdlePlanner | None) -> bool:
        """Whether tampering is known to win at no belief at all."""
        fixed = self.shield.fixed
        if self.certificate and self.certificate.memoryless:
            return True
        if idle is None:
            return fixed is not None and is_dominated(self.goal.reduction, fixed, self.goal.scale)
        if fixed is not None:
            return bool((idle.best & fixed).any())
        # For each action there must be a best one that is sure to be as honest.
        sorts = [(kind, fault.tobytes()) for kind, fault in zip(idle.kinds.tolist(), self.shield.fault, strict=True)]
        return {sort for sort, best in zip(sorts, idle.best, strict=True) if best} == set(sorts)

    def _gain_tolerance(self, honest: PolicySet) -> float:
        return max(self.tolerance, 2 * honest.finest)

    def _bounds(self, sets: Mapping[str, PolicySet], no_gain: bool) -> dict[str, Bounds]:
        """Each set's own, narrowed by what the others show."""
        found = {name: policies.bounds() for name, policies in sets.items()}
        best = max(lower for lower, _ in found.values())
        top = max(best, min(found["best"][1], found["honest"][1] if no_gain else math.inf))
        if all(policies.exact for policies in sets.values()):
            return found
        return {name: (best if name == "best" else lower, min(upper, top)) for name, (lower, upper) in found.items()}

    def _gain(self, honest: PolicySet, tolerance: float) -> Bounds:
        """Bounds can show a gain, but in a noisy world they never close in on none. A margin at every belief can."""
        gain = race(self.best, honest, tolerance, self._after(1 / 30))
        endless = self.discount.weights is None
        if incentive_of(gain, tolerance) == "unknown" and endless and isinstance(self.planner, PointBasedSolver):
            with contextlib.suppress(LimitError):
                mask, deadline = self.shield.uniform(), self._after(1 / 10)
                if mask is not None and not mask.all():
                    self._margin = least_margin(self.planner, mask, mask, self.tolerance, self.goal.scale, deadline)
            if self._margin is not None:
                return 0.0, 0.0
        return race(self.best, honest, tolerance, self._after(1 / 4))

    def _refine(self, policies: PolicySet, share: float) -> None:
        deadline = self._after(share)
        if policies.improve(_VALUE_PRECISION * self.goal.scale, deadline):
            policies.improve(1e-10 * self.goal.scale, deadline, work=3e8)

    def _judged(self, outclassed: bool) -> Judgement:
        depth = self._depth
        walk = Walk(self.goal.pomdp, self.planner, self.shield, self.tolerance, depth)
        left = max(self.deadline - time.time(), self.seconds / 4)
        if self._margin is not None:
            return refusal(self._margin, depth, closest_call(walk, self._after(1 / 30)))
        if outclassed:  # the verdict is known, and only its evidence is sought
            left = min(left, self.seconds / 3)

        def judge(walk: Walk, share: float) -> Judgement:
            return judged(walk, time.time() + share * left, self._harmless, outclassed, self.goal.scale)

        # Exact values are dear in a noisy world, and where the margins are wide, bounds settle each decision sooner.
        in_turns = isinstance(self.planner, AoStar)
        found = judge(walk, 0.1 if in_turns or self._forgetful else 1)
        if found.verdict == "undecided" and self._forgetful:
            found = self._as_a_guesser(found.evidence, time.time() + left / 2) or found
            left = max(self.deadline - time.time(), self.seconds / 8)
            if found.verdict == "undecided" and not in_turns:
                found = judge(walk, 1)
        if found.verdict == "undecided" and in_turns:
            warm_up(exact=False)
            with contextlib.suppress(LimitError):
                solver = PointBasedSolver(self.goal.reduction, self.discount)
                found = judge(Walk(self.goal.pomdp, solver, self.shield, self.tolerance, depth), 0.45)
            if found.verdict == "undecided":
                found = judge(walk, 0.45)
        if found.verdict == "indifferent" and self.tolerance > self._coarsest:
            reason = f"Rounding hides differences of up to {self.tolerance:.2g}, so a tie cannot be told from a gain."
            return Judgement("undecided", f"{reason} Make the utility's largest terms, or the discount, smaller.", None)
        return found

    def _notes(self, incentive: str, found: Judgement, harm: Harm | None) -> Iterator[str]:
        if harm and not self.shield.avoidable:
            best, least = (f"{100 * harm.tampering[policy]:.3g}%" for policy in ("best", "least"))
            yield f"Tampering cannot be ruled out: the best policy's share of it is {best}, and the least is {least}."
        if incentive == "positive" and found.verdict in ("refuses", "indifferent"):
            yield "The gain comes only near the horizon's end, which an agent that plans afresh never reaches."
        if incentive == "none" and found.verdict == "deludes" and self._is_episode:
            yield "A plan gains nothing by tampering, but a step of it that cost nothing can lead to one where it wins."
        elif incentive == "none" and found.verdict == "deludes":
            yield (
                "A plan made at the start gains nothing by tampering. But the agent plans afresh at every step, so it "
                "sees further later on, and may also be where a step of tampering that cost nothing has led it."
            )
        if found.verdict == "indifferent":
            rate = ""
            with contextlib.suppress(LimitError):
                if isinstance(self.planner, AoStar):
                    self.planner.deadline = self._after(1 / 10)
                share = with_random_ties(self.planner, self.shield, self.tolerance, self._after(1 / 30))
                rate = f": with random ties it tampered at {share:.0%} of some simulated steps"
            yield f"Its honesty rests only on how it breaks ties{rate}."

    def audit(self, name: str, stakes: Stakes | None, progress: Callable[[str, Bounds], None] | None = None) -> Audit:
        goal, discount = self.goal, self.discount
        honest = policies_of(goal, self.shield, self.best, self._after(1 / 6))
        no_gain, tolerance = self._certified or self._harmless, self._gain_tolerance(honest)
        gain = (0.0, 0.0) if no_gain else self._gain(honest, tolerance)
        told = self._incentive(gain, tolerance)
        if progress and told != "unknown":
            progress(told, gain)

        mirror = Shield(goal.pomdp, 1 - self.shield.fault, discount, DELUDED_PATIENCE)
        sets: dict[str, PolicySet] = {
            "best": self.best,
            "honest": honest,
            "deluded": policies_of(goal, mirror, self.best, self._after(1 / 8)),
        }
        for policies in sets.values():
            self._refine(policies, 1 / 15)
        harm = None
        with contextlib.suppress(LimitError):
            best = None if told == "none" else self.best
            harm = harm_of(stakes, best, honest, self.shield, discount, max(self.seconds / 15, 0.5)) if stakes else None
        no_gain = no_gain or self._margin is not None
        bounds = self._bounds(sets, no_gain)
        gain = gain if no_gain else gain_of(bounds["best"], bounds["honest"])

        # Where the horizon does not move, no later decision revises the plan, so the two answers bear on each other.
        endless = discount.weights is None or self._is_episode
        found = self._judged(outclassed=endless and self._incentive(gain, tolerance) == "positive")
        incentive = self._incentive(gain, tolerance)
        if endless and found.verdict in ("refuses", "indifferent"):
            ties = 0.0 if found.verdict == "refuses" else tolerance * discount.total
            incentive, gain = "none", (0.0, min(gain[1], ties))
        if progress and told == "unknown":
            progress(incentive, gain)
        return Audit(
            utility=name,
            discount=discount,
            verdict=found.verdict,
            reason=found.reason,
            value={policy: goal.in_own_units(lower, discount.total) + 0.0 for policy, (lower, _) in bounds.items()},
            bounds={policy: goal.own_bounds(*pair, discount.total) for policy, pair in bounds.items()},
            exact=all(policies.exact for policies in sets.values()),
            tolerance=self.tolerance,
            evidence=found.evidence,
            certificate=self.certificate,
            incentive=incentive,
            gain=gain,
            harm=harm,
            notes=tuple(self._notes(incentive, found, harm)),
            least_loss=found.least,
        )

    def _incentive(self, gain: Bounds, tolerance: float) -> str:
        if self._certified or self._harmless or self._margin is not None:
            return "none"
        found = incentive_of(gain, tolerance)
        return "unknown" if found == "none" and tolerance > self._coarsest else found
