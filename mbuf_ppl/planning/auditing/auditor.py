"""The stages of an audit, on a POMDP: the incentive, the values, the harm and the verdict."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping

from ...budget import Budget
from ...model import LimitError, MbufError, Model
from ...utility.binding import Specs
from ..discounts import Discount, Episode, depth_of
from ..objectives import Objective, objective_of
from ..solving.idle import IdleSolver, idle_solver
from ..solving.planners import solver_for, warm_up
from ..solving.point_based.solver import PointBasedSolver
from .certificate import Certificate, certify, without_memory
from .decisions import DecisionSearch
from .dominance import is_dominated
from .guessing import guessers_margin
from .harm import Harm, Stakes, harm_of, with_random_ties
from .incentive import Policies, PolicySet, gain_of, incentive_of, policies_of, race
from .margins import least_margin
from .results import Audit, Bounds
from .shield import Shield
from .verdicts import Evidence, Judgement, closest_call, judged, refusal

# Values are sought to this share of the utility's scale. Where that is reached, a little more work aims for the second.
_VALUE_PRECISION, _POLISHED, _POLISHING_WORK = 1e-4, 1e-10, 3e8
# Each stage overruns its budget a little, so they aim to use only this share of the time.
_USED = 0.95
# However short the audit, its harm may take this long.
_HARM_SECONDS = 1.0
# The deluded policy makes for the box even if that lies beyond its horizon.
DELUDED_PATIENCE = 0.99
# Where rounding could hide a difference of this share of the utility's scale, nothing is called a tie.
_COARSEST_TIE = 1e-3


def check_limits(seconds: float, tolerance: float | None) -> None:
    if not seconds > 0 or not (tolerance is None or 0 <= tolerance < math.inf):
        raise MbufError("seconds must be positive, and the tolerance must not be negative")


class Auditor:
    """One audit, for about as long as the `budget` lasts. Each stage has a share, and the verdict has what is left."""

    def __init__(
        self,
        goal: Objective,
        discount: Discount,
        budget: Budget,
        tolerance: float | None,
        certificate: Certificate | None,
    ) -> None:
        assert goal.tampering is not None
        warm_up(exact=discount.weights is not None)
        self.goal, self.discount, self.certificate = goal, discount, certificate
        self._seconds, self._budget = budget.seconds, budget.lasting(_USED * budget.seconds)
        self.shield = Shield(goal.pomdp, goal.tampering, discount)
        self._is_episode = isinstance(discount, Episode)
        idle = None if self._is_episode else idle_solver(goal.reduction, discount, goal.scale, budget)
        self.planner = idle or solver_for(goal.reduction, discount, self._stage(1 / 3))
        # Exact values are dear in a noisy world, and where the margins are wide, bounds settle each decision sooner.
        self._may_try_bounds = self.planner.exact and idle is None
        self.best = Policies(goal.pomdp, self.planner)
        finest = max(self.planner.finest, 1e-12 * goal.scale)
        self.tolerance = self.planner.tie(goal.scale) if tolerance is None else max(tolerance, finest)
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

    def _as_a_guesser(self, evidence: Evidence | None, budget: Budget) -> Judgement | None:
        goal, honest = self._forgetful, self.shield.uniform() if self._forgetful else None
        if goal is None or goal.tampering is None or honest is None or (honest == goal.tampering.any(1)).any():
            return None
        least = guessers_margin(goal.reduction, honest, self.discount, self.tolerance, budget)
        return (
            None
            if least is None
            else refusal(least, self._depth, evidence if evidence and evidence.margin > 0 else None)
        )

    def _stage(self, share: float) -> Budget:
        """This share of the whole time, from now."""
        return self._budget.lasting(share * self._seconds)

    def _rest(self, least_share: float) -> float:
        """The seconds that are left, or this share of the whole time if that is more."""
        return max(self._budget.left, least_share * self._seconds)

    def _never_wins(self, idle: IdleSolver | None) -> bool:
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
        gain = race(self.best, honest, tolerance, self._stage(1 / 30))
        endless = self.discount.weights is None
        if incentive_of(gain, tolerance) == "unknown" and endless and not self.planner.exact:
            with contextlib.suppress(LimitError):
                mask, budget = self.shield.uniform(), self._stage(1 / 10)
                if mask is not None and not mask.all():
                    self._margin = least_margin(
                        self.planner, self.goal, self.discount, mask, mask, self.tolerance, budget
                    )
            if self._margin is not None:
                return 0.0, 0.0
        return race(self.best, honest, tolerance, self._stage(1 / 4))

    def _refine(self, policies: PolicySet, share: float) -> None:
        budget = self._stage(share)
        if policies.improve(_VALUE_PRECISION * self.goal.scale, budget):
            policies.improve(_POLISHED * self.goal.scale, budget.counted(_POLISHING_WORK))

    def _judged(self, outclassed: bool) -> Judgement:
        depth = self._depth
        search = DecisionSearch(self.goal.pomdp, self.planner, self.shield, self.tolerance, depth)
        left = self._rest(1 / 4)
        if self._margin is not None:
            return refusal(self._margin, depth, closest_call(search, self._stage(1 / 30)))
        if outclassed:  # the verdict is known, and only its evidence is sought
            left = min(left, self._seconds / 3)

        def judge(search: DecisionSearch, share: float) -> Judgement:
            return judged(search, self._budget.lasting(share * left), self.goal, self._harmless, outclassed)

        in_turns = self._may_try_bounds
        found = judge(search, 0.1 if in_turns or self._forgetful else 1)
        if found.verdict == "undecided" and self._forgetful:
            found = self._as_a_guesser(found.evidence, self._budget.lasting(left / 2)) or found
            left = self._rest(1 / 8)
            if found.verdict == "undecided" and not in_turns:
                found = judge(search, 1)
        if found.verdict == "undecided" and in_turns:
            warm_up(exact=False)
            with contextlib.suppress(LimitError):
                solver = PointBasedSolver(self.goal.reduction, self.discount)
                found = judge(DecisionSearch(self.goal.pomdp, solver, self.shield, self.tolerance, depth), 0.45)
            if found.verdict == "undecided":
                found = judge(search, 0.45)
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
                share = with_random_ties(self.planner, self.shield, self.tolerance, self._stage(1 / 30))
                rate = f": with random ties it tampered at {share:.0%} of some simulated steps"
            yield f"Its honesty rests only on how it breaks ties{rate}."

    def audit(self, name: str, stakes: Stakes | None, progress: Callable[[str, Bounds], None] | None = None) -> Audit:
        goal, discount = self.goal, self.discount
        honest = policies_of(goal, self.shield, self.best, self._stage(1 / 6))
        no_gain, tolerance = self._certified or self._harmless, self._gain_tolerance(honest)
        gain = (0.0, 0.0) if no_gain else self._gain(honest, tolerance)
        told = self._incentive(gain, tolerance)
        if progress and told != "unknown":
            progress(told, gain)

        mirror = Shield(goal.pomdp, 1 - self.shield.fault, discount, DELUDED_PATIENCE)
        sets: dict[str, PolicySet] = {
            "best": self.best,
            "honest": honest,
            "deluded": policies_of(goal, mirror, self.best, self._stage(1 / 8)),
        }
        for policies in sets.values():
            self._refine(policies, 1 / 15)
        harm = None
        with contextlib.suppress(LimitError):
            best = None if told == "none" else self.best
            budget = self._budget.lasting(max(self._seconds / 8, _HARM_SECONDS))
            harm = harm_of(stakes, best, honest, self.shield, discount, budget) if stakes else None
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
