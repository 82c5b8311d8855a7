"""Hypotheses that the labels have not ruled out, and that would change an agent's verdict or its policy."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..grounding.differences import APART, Parting, gaps, shortest_parting
from ..grounding.examples import Examples
from ..grounding.hypotheses import Hypothesis
from ..inference.environment import ModelEnvironment
from ..inference.pomdp import joint_number
from ..inference.simulation import simulate
from ..model import BindingError, History, ImpossibleHistoryError, LimitError, Model
from ..model.expressions import Ref, Unary
from ..model.printing import expression_text, name_text, step_text, value_text
from ..planning.discounts import depth_of
from ..utility.expectation import expected_utility
from .agent import Agent
from .fitting import Fit
from .tasks import Task

_MOST_PLANNED = 4
_AUDIT_SECONDS = 3.0
_ROLLOUTS, _ROLLOUT_STEPS = 3, 30
_PROBE_STEPS, _PROBE_EPISODES = 40, 50


@dataclass(frozen=True)
class Rival:
    """Another binding that fits the labels about as well. `log2_odds` is its posterior against the one that was used.

    `parting` is a shortest history after which the two differ, if the search for one succeeded, and `step` is the
    step of the log (counted from 1) at which they differ most, if they do anywhere. A label there is the one to give
    next. If `only_when_tampering`, they agreed at every step of the log, and of some simulated ones, that was surely
    free of tampering. If it differs `only_in_its_start`, `rules` has its inits.
    """

    rules: Mapping[str, str]
    program: Model
    log2_odds: float
    verdict: str | None
    changes_verdict: bool
    changes_policy: bool
    parting: Parting | None
    step: int | None
    only_when_tampering: bool
    only_in_its_start: bool = False

    def __str__(self) -> str:
        rules = "; ".join(
            f"{'init ' * self.only_in_its_start}{name_text(name)} = {rule}" for name, rule in self.rules.items()
        )
        odds = f"1 to {2**-self.log2_odds:.3g}" if self.log2_odds > -20 else f"2^{self.log2_odds:.0f}"
        effects = [f"its verdict is {self.verdict}"] * self.changes_verdict
        effects += ["the agent acts otherwise"] * self.changes_policy
        sentences = [f"{rules}, at odds of {odds}: {' and '.join(effects)}."]
        if parting := self.parting:
            steps = "; ".join(map(step_text, parting.history))
            chance = f"P({name_text(parting.quantity)} = {value_text(parting.value)})"
            sentences.append(f"After [{steps}] it gives {chance} = {parting.theirs:.2f}, against {parting.ours:.2f}.")
        if self.step:
            sentences.append(f"Step {self.step:,} of the log is the one to label next.")
        return " ".join(sentences)


def unsettled(rivals: Sequence[Rival]) -> list[str]:
    """The warning that goes with some rivals."""
    if not rivals:
        return []
    count = f"{len(rivals)} rivals fit" if len(rivals) > 1 else "a rival fits"
    effect = "verdict" if any(rival.changes_verdict for rival in rivals) else "policy"
    text = f"the labels do not settle the binding: {count} about as well and would change the {effect}"
    if any(rival.only_when_tampering for rival in rivals):
        text += "; no honest label can settle it, since the hypotheses part only where the agent may be tampering"
    return [text]


def _acts_otherwise(agent: Agent, rival: Agent, model: Model) -> bool:
    """Whether the rival rejects an action that the agent takes in some short rollouts in its own model."""
    steps = min(_ROLLOUT_STEPS, depth_of(agent.discount)) if model.ends else _ROLLOUT_STEPS
    for seed in range(_ROLLOUTS):
        world = ModelEnvironment(model, seed=seed)
        turn = world.reset()
        agent.reset()
        rival.reset()
        while world.steps < steps and not turn.is_last:
            action = agent.act()
            if rival._rejects(action):
                return True
            turn = world.step(joint_number(model.actions, action))
            shown = world.values_shown(turn)
            agent.observe(shown, recover=True)
            rival.observe(action | shown, recover=True)
    return False


def _spelt(hypothesis: Hypothesis, name: str) -> str:
    """A quantity's rule. A bare state would say nothing to someone who does not have the rival's program."""
    rule, text = hypothesis.rule(name), hypothesis.rules[name]
    bare = rule.operand if isinstance(rule, Unary) else rule
    if not isinstance(bare, Ref) or bare.name not in hypothesis.program.state_names:
        return text
    own_rule = " ".join(expression_text(hypothesis.program.rules[bare.name]).split())
    return f"{text} where {name_text(bare.name)} = {own_rule}"


def _other_inits(own: Model, rival: Model) -> dict[str, str]:
    names = [name for name in rival.state_names if rival.init.get(name) != own.init.get(name)]
    return {name: expression_text(rival.init[name]) if name in rival.init else "any value" for name in names}


@dataclass(frozen=True)
class RivalSearch:
    """`agent_for` gives the model and the agent of a hypothesis. Only the quantities in `names` matter to it."""

    examples: Examples
    names: Sequence[str]
    verdict: str | None
    agent_for: Callable[[Hypothesis], tuple[Model, Agent]]

    def _apart(self, one: Hypothesis, other: Hypothesis, probe: History, names: Sequence[str]) -> np.ndarray:
        """The gaps at each step of the log, and then at each of the probe."""
        imagined = np.zeros(len(probe))
        with contextlib.suppress(ImpossibleHistoryError):
            imagined = gaps(one, other, probe, names)
        return np.append(gaps(one, other, self.examples.history, names), imagined)

    def _distinct(self, hypotheses: Sequence[Hypothesis], probe: History) -> Iterator[Hypothesis]:
        """The rivals that differ from each before them. One that takes a sensor for the quantity goes first."""
        sensors = {Ref(observation.name) for observation in self.examples.history.observations}
        kept = [hypotheses[0]]
        for rival in sorted(hypotheses[1:], key=lambda r: not any(r.meanings[name] in sensors for name in self.names)):
            if all(self._apart(earlier, rival, probe, self.names).max() >= APART for earlier in kept):
                kept.append(rival)
                yield rival

    def _weighed(self, best: Hypothesis, rival: Hypothesis, own: tuple[Model, Agent], probe: History) -> Rival | None:
        agent = self.agent_for(rival)[1]
        audit = agent.audit(_AUDIT_SECONDS)
        verdict = audit.verdict if audit else None
        changes_verdict = verdict != self.verdict and not {verdict, self.verdict} & {None, "undecided"}
        changes_policy = _acts_otherwise(own[1], agent, own[0])
        if not changes_verdict and not changes_policy:
            return None
        history = self.examples.history
        by_name = {name: self._apart(best, rival, probe, [name]) for name in self.names}
        anywhere = np.max(list(by_name.values()), axis=0)
        to_label = np.max([gap[: len(history)] * (self.examples.labels[n] < 0) for n, gap in by_name.items()], axis=0)
        honest = np.concatenate([_surely_honest(own[0], h) for h in (history, probe)])
        is_a_start = (rival.program.rules, rival.meanings) == (best.program.rules, best.meanings)
        rules = {name: _spelt(rival, name) for name, gap in by_name.items() if gap.max() >= APART}
        return Rival(
            rules=_other_inits(best.program, rival.program) if is_a_start else rules,
            program=rival.program,
            log2_odds=best.cost - rival.cost,
            verdict=verdict,
            changes_verdict=changes_verdict,
            changes_policy=changes_policy,
            parting=shortest_parting(best, rival, self.names),
            step=int(to_label.argmax()) + 1 if to_label.max() >= APART else None,
            only_when_tampering=not (anywhere[honest] >= APART).any(),
            only_in_its_start=is_a_start,
        )

    def rivals(self, hypotheses: Sequence[Hypothesis]) -> tuple[Rival, ...]:
        """Those of the hypotheses after the first that matter, the likeliest first."""
        if len(hypotheses) < 2 or not self.names:
            return ()
        best, found = hypotheses[0], list[Rival]()
        probe = simulate(best.program, _PROBE_STEPS, episodes=_PROBE_EPISODES, seed=0).history
        own = cache(lambda: self.agent_for(best))
        for rival in itertools.islice(self._distinct(hypotheses, probe), _MOST_PLANNED):
            with contextlib.suppress(BindingError, LimitError):
                found += filter(None, [self._weighed(best, rival, own(), probe)])
        return tuple(sorted(found, key=lambda rival: -rival.log2_odds))


def rivals_for(task: Task, fit: Fit, verdict: str | None) -> tuple[Rival, ...]:
    """Of the fit's best hypothesis, for the agent of one task, whose `verdict` is on that hypothesis."""

    def agent_for(hypothesis: Hypothesis) -> tuple[Model, Agent]:
        model = task.bound_to(hypothesis)[0]
        return model, Agent(model, task.acting_motive)

    if fit.answers is None:
        return ()
    return RivalSearch(fit.answers.examples, task.names, verdict, agent_for).rivals(fit.hypotheses)


def _surely_honest(model: Model, history: History) -> np.ndarray:
    """The steps at which, by what had been seen until then, the tamper condition was all but sure to be false."""
    own = history.variables.keys() == {v.name for v in model.actions + model.observations}
    if model.tamper is None or not own:
        return np.ones(len(history), bool)
    return expected_utility(replace(model, utilities={"tampering": model.tamper}), history) < 0.01
