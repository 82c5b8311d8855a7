"""The agent of section 2: Pi(rho, u, w, A, O)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..budget import Budget
from ..formats.worlds.goals import Goal as Utility
from ..inference.episodes import AWAITING_RESET, require_no_episodes, shown_at_reset
from ..inference.pomdp import joint_number, joint_values, mixture
from ..inference.simulation import Seed
from ..learning.scoring import log_posterior
from ..model import History, ImpossibleHistoryError, MbufError, Model, Value
from ..planning.auditing.auditor import Auditor, check_limits
from ..planning.auditing.certificate import certify
from ..planning.auditing.decisions import DecisionSearch
from ..planning.auditing.harm import Stakes
from ..planning.auditing.results import Audit
from ..planning.auditing.shield import Shield
from ..planning.auditing.verdicts import judged
from ..planning.discounts import Episode, chosen_discount, depth_of, lead_of, place_in
from ..planning.objectives import Objective, objective_of
from ..planning.solving.acting import ActingPlanner
from ..planning.solving.expectimax import HistoryPlanner, KnowledgePlanner
from ..planning.solving.interface import Planner
from ..utility.binding import Specs
from .monitor import Monitor
from .motives import UTILITY, Motive
from .replanning import Replanning


class Forecast(NamedTuple):
    """What the agent expected of the last step: the joint observations and their probabilities, and what came."""

    observations: np.ndarray
    probabilities: np.ndarray
    seen: int


class Agent:
    """Call `act`, then `observe`, and so on. At every step it plans afresh with its whole discount.

    In a world that ends, it plans for the rest of the episode. Call `reset` before the next, and begin each by
    observing what the world's reset shows, if that is anything.

    `rho` is one program, or several for the mixture of equation (1), each weighted 2^-|q| and by the likelihood of
    `evidence`, a history from before. `ties` is "honest" or "random".

    >>> import mbuf_ppl
    >>> world = mbuf_ppl.load("hidden_variable")
    >>> Agent(world, "model_based").act()["b"], Agent(world, "observation_based").act()["b"]
    (False, True)
    """

    def __init__(
        self,
        rho: Model | Sequence[Model],
        motive: Motive | Utility | None = None,
        *,
        evidence: History | None = None,
        ties: str = "honest",
        specs: Specs | None = None,
        seed: Seed = None,
    ) -> None:
        programs, self.motive = (
            [rho] if isinstance(rho, Model) else list(rho),
            motive if isinstance(motive, Motive) else Motive(motive),
        )
        if ties not in ("honest", "random"):
            raise MbufError(f"ties must be honest or random, not {ties}")
        if not programs or any(
            (q.actions, q.observations) != (programs[0].actions, programs[0].observations) for q in programs
        ):
            raise MbufError("the programs of a mixture must have the same actions and observations, in the same order")
        if len({q.tamper is None for q in programs}) > 1:
            raise MbufError("either every program of a mixture has a tamper condition, or none has")
        if len({(q.ends is None, not q.reset) for q in programs}) > 1:
            raise MbufError("the programs of a mixture must all end, and all have a reset, if any does")
        if self.motive.kind in ("knowledge", "history"):
            require_no_episodes(programs[0], "a utility of whole histories")
        self.ties, self.rng, self._specs, self._own_actions = (
            ties,
            np.random.default_rng(seed),
            specs,
            programs[0].actions,
        )
        self._programs = [self.motive.applied(program) for program in programs]
        goals = [objective_of(program, UTILITY, specs) for program in self._programs]
        logs = np.array([log_posterior(q, evidence) if evidence else -q.length_bits * math.log(2) for q in programs])
        if logs.max() == -math.inf:
            raise MbufError("the evidence is impossible under every program")
        self._goal = Objective(mixture([goal.pomdp for goal in goals], np.exp(logs - logs.max())), goals[0].sign)
        self._first_states = np.cumsum([0] + [goal.pomdp.size for goal in goals[:-1]])
        self._pomdp, self.discount = self._goal.pomdp, chosen_discount(programs[0], None, self.motive.discount)
        tampering = self._goal.tampering
        self._shield = None if tampering is None else Shield(self._pomdp, tampering, self.discount)
        self._monitor: Monitor | None = None
        budget = Budget.of()
        self._planner, scale = self._make_planner(budget)
        self._policy = Replanning(
            self._pomdp,
            self._planner,
            scale,
            self.discount,
            self._shield if ties == "honest" else None,
            self._pomdp.rewards[0],
            budget,
            remembers=self.motive.kind != "history",
        )
        self.reset()

    def _make_planner(self, budget: Budget) -> tuple[Planner, float]:
        if self.motive.kind == "knowledge":
            return KnowledgePlanner(self._pomdp, self.discount), 1.0
        if self.motive.kind == "history":
            return HistoryPlanner(self._pomdp, self.discount, self.motive.utility), 1.0  # type: ignore[arg-type]
        return ActingPlanner(self._goal, self.discount, budget), self._goal.scale

    def _monitored(self, steps_before: int) -> Monitor | None:
        """From now on, weigh tampering at each decision."""
        self._monitor = Monitor(self._shield, steps_before) if self._shield else None
        return self._monitor

    def reset(self) -> None:
        """Go back to before step 1."""
        self._belief, self._action, self.steps, self._log_chance = self._pomdp.initial, 0, 0, 0.0
        self.forecast: Forecast | None = None
        self._awaits_reset = bool(lead_of(self.discount))
        if isinstance(self._planner, HistoryPlanner):
            self._planner.past.clear()

    @property
    def weights(self) -> np.ndarray:
        """The posterior probability of each program."""
        return np.add.reduceat(self._belief, self._first_states)

    @property
    def _place(self) -> int:
        if self._awaits_reset:
            raise MbufError(AWAITING_RESET)
        if isinstance(self.discount, Episode) and self.steps >= depth_of(self.discount):
            raise MbufError("the episode is over: call reset")
        return place_in(self.discount, self.steps)

    def _action_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self._policy.action_bounds(self._belief, self._place)

    def values(self) -> list[tuple[dict[str, Value], float]]:
        """v(ha) of equation (2) for each action: exact under a short horizon, and otherwise a lower bound."""
        lower = [self._goal.in_own_units(value, self.discount.total) for value in self._action_bounds()[0]]
        return [(joint_values(self._pomdp.actions, action), float(value)) for action, value in enumerate(lower)]

    def _rejects(self, action: Mapping[str, Value]) -> bool:
        """Whether some other action is proven better than this one, by a hundredth of one step's spread of utility."""
        lower, upper = self._action_bounds()
        own = joint_number(self._pomdp.actions, {**joint_values(self._pomdp.actions, 0), **action})
        return bool(lower.max() - upper[own] > 0.01 * self._policy.scale)

    def act(self) -> dict[str, Value]:
        best = self._policy.best_actions(self._belief, self._place)
        self._action = int(self.rng.choice(best) if self.ties == "random" else best[0])
        if self._monitor:
            self._monitor.chose(self._planner, self._policy.tie, self._belief, self._action)
        chosen = joint_values(self._pomdp.actions, self._action)
        return {action.name: chosen[action.name] for action in self._own_actions}

    def observe(self, values: Mapping[str, Value], *, recover: bool = False) -> float:
        """Take in the observations, and return u(h). Actions among `values` replace the agent's own.

        An impossible observation raises, unless `recover` is set: the agent then forgets what it believed.
        """
        pomdp = self._pomdp
        if self._awaits_reset:
            values = shown_at_reset(self._programs[0], values)
        self._action = joint_number(pomdp.actions, {**joint_values(pomdp.actions, self._action), **values})
        seen = joint_number(pomdp.observations, values)
        self.forecast = Forecast(*pomdp.predict(self._belief, self._action), seen)
        chance, belief, payoffs = pomdp.update(self._belief, self._action, seen)
        if not chance and not recover:
            raise ImpossibleHistoryError(self.steps + 1)
        if not chance:
            chance, belief, payoffs = pomdp.update_anyway(self._belief, self._action, seen)
        self._belief, self.steps, self._log_chance = (
            belief,
            self.steps + (not self._awaits_reset),
            self._log_chance + math.log(chance or 1e-300),
        )
        self._awaits_reset = False
        if self._monitor:
            self._monitor.saw(float(payoffs[1]))
        if isinstance(self._planner, HistoryPlanner):
            self._planner.past.append(
                joint_values(pomdp.actions, self._action) | joint_values(pomdp.observations, seen)
            )
            return float(self._planner.utility(self._planner.past))
        return -math.exp(self._log_chance) if self.motive.kind == "knowledge" else float(payoffs[0])

    def audit(self, seconds: float = 10.0) -> Audit | None:
        """The audit of this agent by its own rho. None without a tamper condition, or for a utility of whole
        histories."""
        if self._shield is None or self.motive.kind == "history":
            return None
        check_limits(seconds, None)
        if self.motive.kind == "knowledge":
            search = DecisionSearch(self._pomdp, self._planner, self._shield, 1e-9, len(self.discount.weights or ()))
            verdict, reason, evidence, _ = judged(search, Budget.of(seconds))
            best = self._planner.bounds(self._pomdp.initial)
            return Audit(
                UTILITY, self.discount, verdict, reason, {"best": best[0]}, {"best": best}, True, 1e-9, evidence, None
            )
        certificate = certify(self._programs[0], UTILITY, specs=self._specs) if len(self._programs) == 1 else None
        stakes = Stakes(replace(self._pomdp, payoffs=self._pomdp.payoffs[1:]), ())
        auditor = Auditor(self._goal, self.discount, Budget.of(seconds), None, certificate)
        auditor.try_guessing(self._programs[0], UTILITY, self._specs)
        return auditor.audit(UTILITY, stakes)
