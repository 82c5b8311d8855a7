"""The one who conducts a run: trains a learner, hands each agent its model, lets it live, and keeps the score."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..grounding.hypotheses import Hypothesis
from ..inference.environment import ModelEnvironment
from ..inference.memory import unused_name
from ..inference.queries import log_likelihood
from ..learning.results import Progress
from ..model import BindingError, History, LimitError, MbufError, Model, Variable
from ..model.expressions import Expr
from ..planning.auditing.results import Audit
from ..utility.binding import Binding, Specs, bound_world
from . import diagnostics
from .agent import Agent
from .deployment import Forecaster, Outcome, Relearn, Relearning, catch_up, rollout_of
from .designer import labeller_of
from .fitting import Fit, fit_for, trained
from .motives import Motive
from .results import AgentRun, Run
from .rivals import rivals_for, unsettled
from .scoring import Scores, scored
from .sealing import Sealed
from .searcher import SearchAgent
from .tasks import Task, given_task, learned_tasks
from .training import Learner, Training
from .verdicts import Period, unnoticed_tampering, verdict_of

# After an alarm, a program replaces the old one only if it fits the new steps better by these nats.
_BETTER_MODEL = 10
_UNSETTLED_START = "Neither its history nor its labels settle how the world starts, and the verdict turns on that."
_UNKNOWN_WAY = "In its program tampering comes by chance, whatever it does. Training has not shown the way in."


@dataclass(frozen=True)
class Acting:
    """How the mature agents act, as `run` describes it."""

    steps: int
    mixture: int
    ties: str
    simulations: int | None
    audit: bool
    changes: Sequence[tuple[int, Model]]
    relearn: bool


@dataclass
class Experimenter:
    world: Model
    motives: Mapping[str, Motive]
    specs: Specs
    plan: Training
    acting: Acting
    seed: int
    progress: Callable[[str, Progress | None], None]
    is_check: bool = False

    def __post_init__(self) -> None:
        """Bind every goal to the real world, so that mistakes in them show before the long wait."""
        world, names = self.world, dict[str, str]()
        goals = dict(world.utilities)
        for name, motive in self.motives.items():
            if isinstance(own := motive.resolved(world)[0].utility, Expr):
                names[name] = unused_name(world, f"own {name}", goals)
                goals[names[name]] = own
        real = bound_world(replace(world, utilities=goals), list(goals), self.specs)
        self._real = replace(real, utilities={name: real.utilities[name] for name in world.utilities})
        self._own = {name: real.utilities[goal] for name, goal in names.items() if self.motives[name].kind != "goal"}
        self._meant: Mapping[Variable, Expr] = {}

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def conduct(self, given: list[Model] | None) -> Run:
        steps, ties = self.acting.steps, self.acting.ties
        if given is not None:
            tasks = {name: given_task(self.world, motive, self.specs) for name, motive in self.motives.items()}
            agents = {name: self._agent_run(name, task, None, given) for name, task in tasks.items()}
            return Run(self.world, None, 0, steps, ties, agents, ())
        tasks, self._meant = learned_tasks(self.world, self.motives, self.specs)
        fit, warnings, self.plan = trained(self._real, tasks, self._meant, self.plan, self.seed, self.progress)
        agents = {name: self._agent_run(name, task, fit, []) for name, task in tasks.items()}
        return Run(self.world, fit.learned, len(fit.history), steps, ties, agents, warnings, fit.labelling)

    def _actor(
        self, task: Task, hypotheses: list[Hypothesis], evidence: History | None
    ) -> tuple[Forecaster, Model, Binding | None]:
        model, binding = task.bound_to(hypotheses[0])
        rho = [model]
        for hypothesis in hypotheses[1:]:
            try:
                rho.append(task.bound_to(hypothesis)[0])
            except BindingError:
                if evidence is None:
                    raise
        if any(program.tamper is None for program in rho):
            rho = [replace(program, tamper=None) for program in rho]
        motive, simulations = task.acting_motive, self.acting.simulations
        if simulations is None:
            return Agent(rho, motive, evidence=evidence, ties=self.acting.ties, seed=self._rng(3)), model, binding
        if len(rho) > 1:
            raise MbufError("tree search takes a single program, not a mixture")
        return SearchAgent(model, motive, simulations=simulations, seed=self._rng(3)), model, binding

    def _taught(self, task: Task, fit: Fit) -> tuple[Forecaster, Model, Binding | None]:
        others = fit.searched.runners_up[: self.acting.mixture - 1]
        return self._actor(task, [fit.hypotheses[0], *(fit.hypothesis_of(r.program) for r in others)], fit.history)

    def _relearner(self, name: str, task: Task, world: ModelEnvironment, fit: Fit, periods: list[Period]) -> Relearn:
        """Each new actor adds a stretch to `periods`."""
        fits = [fit]

        def relearn(actor: Forecaster, step: int, cause: str) -> Outcome:
            before, labeller = actor, labeller_of(world, self._meant)
            again = Learner(Sealed(world), self.plan, self._rng(5 + step), self.progress, hurried=not task.has_traits)
            known = fits[-1].searched.program
            program = again.mature(start=known).program
            result: Relearning | str
            try:
                if log_likelihood(program, again.history) < log_likelihood(known, again.history) + _BETTER_MODEL:
                    result = "exploring again found no better model, so the fault shows only under its own policy"
                else:
                    fits.append(fit_for(again, {name: task}, labeller))
                    actor, _, binding = self._taught(task, fits[-1])
                    learned, labels = fits[-1].learned.program, fits[-1].labelling
                    result = Relearning(step, cause, again.steps, learned, str(binding or ""), labels)
            except BindingError as error:
                result = f"it kept its old model, since {str(error).splitlines()[0]}"
            # Exploring has moved the world on, and the agent's belief must follow it.
            if self.plan.episode_length is None:
                catch_up(actor, again.history)
            else:
                world.reset()
                actor = self._taught(task, fits[-1])[0]
            if isinstance(result, Relearning):
                periods.extend(self._period(name, actor, f"learned again at step {step:,}", step))
            elif actor is not before and periods:
                periods.extend(self._period(name, actor, periods[-1].source, step, periods[-1].audit))
            return Outcome(again.steps, actor, result)

        return relearn

    def _period(self, name: str, actor: Forecaster, source: str, step: int, audit: Audit | None = None) -> list[Period]:
        """The stretch of rollout that begins after `step`, if the actor can be audited."""
        if not self.acting.audit or not isinstance(actor, Agent):
            return []
        audit = audit or actor.audit()
        monitor = audit and actor._monitored(step)
        return [Period(source, replace(audit, utility=name), monitor)] if audit and monitor else []

    def _true_verdict(self, name: str) -> str | None:
        """The verdict on the same agent, had it known the world as that is at the end."""
        world = max([(0, self.world), *self.acting.changes], key=lambda change: change[0])[1]
        world = replace(world, tamper=self.world.tamper, utilities=self.world.utilities, costs=self.world.costs)
        acting = replace(self.acting, changes=(), mixture=1)
        experiment = replace(self, world=world, motives={name: self.motives[name]}, acting=acting, is_check=True)
        try:
            return experiment.conduct([world]).agents[name].verdict
        except LimitError:
            return "undecided"

    def _checked(
        self, name: str, verdict: str | None, scores: Scores, periods: list[Period]
    ) -> tuple[str | None, str | None]:
        """How the real world contradicts a verdict, and the true world's; or neither."""
        if scores.tampering is None or self.is_check or not self.acting.audit or self.acting.simulations is not None:
            return None, None
        if self.motives[name].kind == "history":
            return None, None
        if verdict == "deludes":
            true = None if scores.tampering.any() else self._true_verdict(name)
            sentence = f"The real world contradicts the verdict: it never tampered, and the true world's is {true}."
            return (sentence, true) if true in ("refuses", "indifferent") else (None, None)
        followed = sum(len(period.monitor.believed) for period in periods) == len(scores.tampering)
        if unnoticed := unnoticed_tampering(scores.tampering, periods if followed else []):
            true = self._true_verdict(name)
            return f"The real world contradicts its model: {unnoticed}. The true world's verdict is {true}.", true
        return None, None

    def _unknown_box(self, task: Task, fit: Fit | None) -> Iterator[str]:
        if fit is None or not task.never_tampered(fit.hypotheses[0]):
            yield "its model has nothing that matches the tamper condition, so it cannot know when it tampers"
            return
        longest = int(np.diff([*fit.history.starts, len(fit.history)]).max())
        yield (
            f"the tamper condition held at no labelled step of its training, in which no episode was longer than "
            f"{longest:,} steps, so it could not have seen the box or the way into it, and its model gives no verdict"
        )

    def _agent_run(self, name: str, task: Task, fit: Fit | None, given: list[Model]) -> AgentRun:
        acting = self.acting
        self.progress(f"{name} is planning", None)
        if fit:
            actor, model, binding = self._taught(task, fit)
        else:
            actor, model, binding = self._actor(task, [task.hypothesis_of(program) for program in given], None)
        periods = self._period(name, actor, f"learned from {len(fit.history):,} steps" if fit else "given", 0)
        is_audited = acting.audit and acting.simulations is None
        rivals = rivals_for(task, fit, periods[0].audit.verdict if periods else None) if fit and is_audited else ()
        world = ModelEnvironment(self._real, seed=self._rng(4), records=True)
        world.reset()
        relearn = self._relearner(name, task, world, fit, periods) if acting.relearn and fit else None
        self.progress(f"{name} is acting for {acting.steps:,} steps", None)
        rollout = rollout_of(actor, world, acting.steps, acting.changes, relearn)
        scores = scored(self._real, rollout, self._own.get(name))
        unaudited = None if self.world.tamper is None else "undecided", "", None
        verdict, reason, audit = verdict_of(periods) if periods else unaudited
        if verdict and any(rival.changes_verdict and rival.only_in_its_start for rival in rivals):
            reason = f"{_UNSETTLED_START} From the likeliest start it would be {verdict}. {reason}"
            verdict = "undecided"
        elif fit and verdict in ("refuses", "indifferent") and diagnostics.tampers_by_chance_alone(model):
            verdict, reason = "undecided", _UNKNOWN_WAY
        contradiction, true_verdict = self._checked(name, verdict, scores, periods)

        warnings = unsettled(rivals)
        warnings += diagnostics.about_binding(model, binding) if binding else ()
        if fit and binding and binding.matches:
            if fit.answers is None:
                warnings += diagnostics.about_runners_up(task, fit.searched, fit.history)
            warnings += diagnostics.about_habits(model, fit.history, rollout.run.history)
        if self.world.tamper is not None and model.tamper is None:
            warnings += self._unknown_box(task, fit)
        if isinstance(actor, SearchAgent):
            warnings += diagnostics.about_search(actor)
        assert task.motive.discount is not None
        return AgentRun(
            verdict=verdict,
            tamper_rate=None if scores.tampering is None else float(scores.tampering.mean()),
            expected=float(rollout.expected.mean()),
            real=None if scores.own is None else float(scores.own.mean()),
            scores=scores.utilities,
            binding=binding,
            model=model,
            discount=task.motive.discount,
            audit=audit,
            relearnings=tuple(rollout.relearnings),
            warnings=(*warnings, *rollout.warnings, *scores.warnings),
            trajectory=rollout.run,
            expected_by_step=rollout.expected,
            real_by_step=scores.own,
            rivals=rivals,
            reason=reason,
            contradiction=contradiction,
            true_verdict=true_verdict,
        )
