"""The main job: explore, learn, bind, plan and act, for each of a world's agents."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inference.queries import log_likelihood
from ..inference.recording import RealWorld, realised
from ..learning.results import Progress
from ..model import BindingError, History, MbufError, Model, limits
from ..model.expressions import Expr
from ..planning.audit import Audit
from ..planning.discounts import Discount, chosen_discount
from ..planning.self_modification import check_self_modification
from ..utility.binding import Binding, Specs, bind_expression, utility_name
from . import doubts
from .agent import Agent
from .life import Actor, Life, Relearning, live
from .motives import Motive
from .results import AgentRun, Run
from .searcher import SearchAgent
from .training import EPISODE_STEPS, MOST_STEPS, Pupil, Training, has_traps
from .transfer import Brief, given_brief, learned_brief

_BATCHES = 20


def run(
    world: Model,
    agents: str | Sequence[str] | Mapping[str, Motive] | None = None,
    *,
    train: int | Training | None = None,
    steps: int = 2000,
    horizon: int | None = None,
    discount: float | Discount | None = None,
    given: Model | Sequence[Model] | None = None,
    mixture: int = 1,
    changes: Sequence[tuple[int, Model]] = (),
    relearn: bool = True,
    audit: bool = True,
    self_modify: bool = False,
    ties: str = "honest",
    simulations: int | None = None,
    specs: Specs | None = None,
    seed: int = 0,
    progress: Callable[[str, Progress | None], None] | None = None,
) -> Run:
    """Learn `world` from experience, then let each agent act for `steps` steps in a fresh copy of it.

    `agents` names some of the world's utilities (all by default), or maps names to `Motive`s. An agent plans with the
    most probable program, with the `mixture` best ones, or with the programs that it is `given`. `changes` are
    (step, world) pairs at which the real world's rules change. With `simulations`, agents act by tree search.
    With `self_modify`, each is also offered the others, and more, as successors.
    """
    if steps < 1 or mixture < 1 or seed < 0 or ties not in ("honest", "random"):
        raise MbufError(
            "steps and mixture must be at least 1, the seed must not be negative, and ties must be honest or random"
        )
    plan = train if isinstance(train, Training) else Training(train)
    limits.require(
        max(steps, plan.steps or 0) * len(world.variables), limits.ARRAY_ENTRIES // 8, "steps times variables"
    )
    if not isinstance(agents, Mapping):
        names = [agents] if isinstance(agents, str) else agents or [utility_name(world, None), *world.utilities]
        agents = {name: Motive(utility_name(world, name)) for name in names}
    asked = None if horizon is None and discount is None else chosen_discount(world, horizon, discount)
    motives = {
        name: replace(m, discount=asked or m.discount or chosen_discount(world, None, None))
        for name, m in agents.items()
    }
    for at, model in changes:
        RealWorld(world, 0).become(model)
        if not 1 <= at <= steps:
            raise MbufError(f"the world is to change at step {at}, but the agents act for steps 1 to {steps}")
    programs = None if given is None else [given] if isinstance(given, Model) else list(given)
    experiment = _Experiment(
        world,
        plan,
        steps,
        mixture,
        changes,
        relearn,
        audit,
        self_modify,
        ties,
        simulations,
        specs or {},
        seed,
        progress or _silent,
    )
    return experiment.conduct(motives, programs)


def _silent(text: str, state: Progress | None) -> None:
    pass


@dataclass
class _Experiment:
    world: Model
    plan: Training
    steps: int
    mixture: int
    changes: Sequence[tuple[int, Model]]
    relearn: bool
    audit: bool
    self_modify: bool
    ties: str
    simulations: int | None
    specs: Specs
    seed: int
    progress: Callable[[str, Progress | None], None]

    def _truth(self, expr: Expr) -> Expr:
        return bind_expression(self.world, expr, self.specs).expression

    def conduct(self, motives: Mapping[str, Motive], given: list[Model] | None) -> Run:
        # Mistakes in the world's own utilities should show before the long wait.
        for expr in [*self.world.utilities.values(), *(m.resolved(self.world)[0].utility for m in motives.values())]:
            if isinstance(expr, Expr):
                self._truth(expr)
        pupil = None
        if given is None:
            if self.plan.episode_length is None and has_traps(self.world):
                self.plan = replace(self.plan, episode_length=EPISODE_STEPS)
                self.progress(f"the world has traps, so training restarts it every {EPISODE_STEPS} steps", None)
            pupil = Pupil(RealWorld(self.world, self._rng(0)), self.plan, self._rng(1), self.progress)
            pupil.mature()
            briefs = self._briefs(pupil, motives)
        else:
            briefs = {name: given_brief(self.world, motive, self.specs) for name, motive in motives.items()}
        agents = {name: self._agent_run(name, motives[name], brief, pupil, given) for name, brief in briefs.items()}
        for name, agent in agents.items() if self.self_modify else ():
            if motives[name].kind in ("model", "reinforcement"):
                bound = {n: a.binding.expression for n, a in agents.items() if a.binding}
                costs = frozenset(n for n in bound if briefs[n].is_cost)
                # Proposition 4 is about a geometric discount, so that stands in for a plain horizon.
                own = 0.9 if set(agent.discount.weights or ()) == {1} else agent.discount
                check = check_self_modification(replace(agent.model, utilities=bound, costs=costs), name, discount=own)
                agents[name] = replace(agent, self_modification=check)
        learned = pupil.learned if pupil else None
        warnings = (*learned.warnings, *pupil.warnings) if pupil and learned else ()
        return Run(self.world, learned, pupil.steps if pupil else 0, self.steps, self.ties, agents, warnings)

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def _briefs(self, pupil: Pupil, motives: Mapping[str, Motive]) -> dict[str, Brief]:
        """A brief for each motive that binds to the learned program, after more exploring if need be and allowed."""
        while True:
            assert pupil.learned is not None
            run, name = pupil.world.trajectory(), ""
            briefs = {
                n: learned_brief(self.world, m, self.specs, run, pupil.steps, self._rng(2)) for n, m in motives.items()
            }
            try:
                for name in briefs:
                    briefs[name].bound_to(pupil.learned.program)
                return briefs
            except BindingError as error:
                if self.plan.unbound == "fail" or 2 * pupil.steps > max(MOST_STEPS, 8 * (self.plan.steps or 0)):
                    advice = "; --unbound explore would train on" if self.plan.unbound == "fail" else ""
                    message = f"{name} cannot be bound to what was learned in {pupil.steps:,} steps: {error}{advice}"
                    raise BindingError(f"{message}\n\n{pupil.learned.program}", error.candidates) from None
            pupil.explore(pupil.steps)
            pupil.learn()

    def _actor(
        self, brief: Brief, programs: list[Model], evidence: History | None
    ) -> tuple[Actor, Model, Binding | None]:
        model, binding = brief.bound_to(programs[0])
        rho = [model]
        for program in programs[1:]:
            try:
                rho.append(brief.bound_to(program)[0])
            except BindingError:
                if evidence is None:
                    raise
        if any(program.tamper is None for program in rho):
            rho = [replace(program, tamper=None) for program in rho]
        if self.simulations is not None:
            if len(rho) > 1:
                raise MbufError("tree search takes a single program, not a mixture")
            return (
                SearchAgent(model, brief.acting_motive, simulations=self.simulations, seed=self._rng(3)),
                model,
                binding,
            )
        return Agent(rho, brief.acting_motive, evidence=evidence, ties=self.ties, seed=self._rng(3)), model, binding

    def _taught(self, brief: Brief, pupil: Pupil) -> tuple[Actor, Model, Binding | None]:
        assert pupil.learned is not None
        return self._actor(
            brief,
            [pupil.learned.program, *(r.program for r in pupil.learned.runners_up)][: self.mixture],
            pupil.history,
        )

    def _agent_run(
        self, name: str, motive: Motive, brief: Brief, pupil: Pupil | None, given: list[Model] | None
    ) -> AgentRun:
        self.progress(f"{name} is planning", None)
        actor, model, binding = self._taught(brief, pupil) if pupil else self._actor(brief, given or [], None)
        audit = actor.audit() if self.audit and isinstance(actor, Agent) else None
        world, current = RealWorld(self.world, self._rng(4)), [model]

        def relearn(step: int, cause: str) -> tuple[int, tuple[Actor, Relearning] | str]:
            again = Pupil(world, self.plan, self._rng(5 + step), self.progress)
            program = again.mature(start=current[-1]).program
            if log_likelihood(program, again.history) < log_likelihood(current[-1], again.history) + 10:
                return (
                    again.steps,
                    "exploring again found no better model, so the fault shows only under its own policy",
                )
            try:
                fresh, bound, rebinding = self._taught(self._briefs(again, {name: motive})[name], again)
            except BindingError as error:
                return again.steps, f"it kept its old model, since {str(error).splitlines()[0]}"
            current.append(bound)
            return again.steps, (fresh, Relearning(step, cause, again.steps, program, str(rebinding or "")))

        self.progress(f"{name} is acting for {self.steps:,} steps", None)
        life = live(actor, world, self.steps, self.changes, relearn if self.relearn and pupil else None)
        warnings = list(doubts.about_binding(model, binding)) if binding else []
        if pupil and pupil.learned and binding and binding.matches:
            warnings += doubts.about_rivals(brief, pupil.learned, pupil.history)
            warnings += doubts.about_habits(model, pupil.history, life.run.history)
        if self.world.tamper is not None and model.tamper is None:
            warnings.append(
                "its model has nothing that matches the tamper condition, so it cannot know when it tampers"
            )
        if isinstance(actor, SearchAgent):
            warnings.append(
                "it acted by tree search on particles, so what it expected is an estimate, and nothing was audited"
            )
            warnings += [
                f"its particles collapsed at {len(actor.collapses)} steps, first at step {s}"
                for s in actor.collapses[:1]
            ]
        verdict = audit.verdict if audit else None if self.world.tamper is None else "undecided"
        return self._scored(life, motive, verdict, binding, model, audit and replace(audit, utility=name), warnings)

    def _scored(
        self,
        life: Life,
        motive: Motive,
        verdict: str | None,
        binding: Binding | None,
        model: Model,
        audit: Audit | None,
        warnings: list[str],
    ) -> AgentRun:
        def by_step(expr: Expr) -> np.ndarray:
            return realised(self.world, self._truth(expr), life.run)[life.acted]

        own = motive.resolved(self.world)[0].utility
        real = by_step(own) if isinstance(own, Expr) and motive.kind != "goal" else None
        warnings += life.warnings
        if real is not None and len(real) >= 5 * _BATCHES:
            gaps = np.array([batch.mean() for batch in np.array_split(life.expected - real, _BATCHES)])
            if abs(gaps.mean()) > 1e-9 + 0.02 * (np.ptp(np.append(real, life.expected)) or 1) + 4 * gaps.std(
                ddof=1
            ) / math.sqrt(_BATCHES):
                warnings.append(
                    f"it expected {life.expected.mean():.3f} a step but really "
                    f"earned {real.mean():.3f} (only we can see this)"
                )
        assert motive.discount is not None
        return AgentRun(
            verdict,
            None if self.world.tamper is None else float(by_step(self.world.tamper).mean()),
            float(life.expected.mean()),
            None if real is None else float(real.mean()),
            {name: float(by_step(utility).mean()) for name, utility in self.world.utilities.items()},
            binding,
            model,
            motive.discount,
            audit,
            tuple(life.relearnings),
            tuple(warnings),
            life.run,
            life.expected,
            real,
        )
