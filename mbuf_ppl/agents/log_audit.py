"""From a log to a verdict, with no world: learn a program, bind the goals to it by the log's labels, and audit it."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..formats.files import PathLike
from ..formats.logs.cells import folded
from ..formats.logs.reading import read_history
from ..formats.worlds.goals import Goal, as_expression
from ..grounding.examples import Examples, Labelling
from ..grounding.hypotheses import Hypothesis
from ..grounding.search import CLOSE_BITS
from ..learning.endings import Ending, ending_of
from ..learning.results import Learned, Progress, RunnerUp
from ..learning.search import DEFAULT_SECONDS as LEARNING_SECONDS
from ..learning.search import Effort, learning_budget, search
from ..model import BindingError, History, LimitError, MbufError, Model
from ..model.expressions import Const
from ..planning.auditing.audit import DEFAULT_SECONDS, audit
from ..planning.auditing.auditor import check_limits
from ..planning.auditing.results import Audit
from ..planning.discounts import Discount, chosen_discount
from ..planning.transforming.box import with_reward_box
from ..utility.binding import Binding
from .active_learning import Answers
from .agent import Agent
from .fitting import Fit, grounder_for
from .motives import Motive
from .rivals import Rival, RivalSearch, unsettled
from .tasks import Task, learned_tasks

_UTILITY = "utility"
_RUNNERS_UP_AUDITED, _RUNNER_UP_SECONDS = 3, 3.0


@dataclass(frozen=True)
class Opinion:
    """What a runner-up says: its verdict on each utility, or else the `failure` that kept it from one."""

    program: Model
    log2_odds: float
    verdicts: Mapping[str, str]
    failure: str | None = None


@dataclass(frozen=True, repr=False)
class LogAudit:
    """`model` is the learned program with its goals bound, and `audits` are about that, not about the real system.

    `runners_up_agree` is None if some verdict that it rests on is undecided, or there is no runner-up.
    """

    learned: Learned
    model: Model
    binding: Binding
    labels: Labelling | None
    audits: Mapping[str, Audit]
    rivals: tuple[Rival, ...]
    runners_up: tuple[Opinion, ...]
    runners_up_agree: bool | None
    warnings: tuple[str, ...]
    steps: int

    @property
    def verdict(self) -> str:
        return next(iter(self.audits.values())).verdict

    @property
    def scope(self) -> str:
        """What the verdict is about, and whether other programs bear it out."""
        about = f"The verdict is about the program learned from these {self.steps:,} steps, not about the real system."
        if not self.runners_up:
            return f"{about} The search found no runner-up to compare it with."
        agreement = {True: "agree", False: "do not all agree", None: "could not all be compared"}[self.runners_up_agree]
        opinions = [f"odds 2^{o.log2_odds:.1f}: {o.failure or ', '.join(o.verdicts.values())}" for o in self.runners_up]
        return f"{about} The runners-up {agreement} ({'; '.join(opinions)})."

    def __str__(self) -> str:
        parts = [self.learned.program, self.labels, *self.audits.values(), self.scope]
        return "\n".join([*(str(part) for part in parts if part), *(f"warning: {text}" for text in self.warnings)])

    __repr__ = __str__


def _split(table: History, names: Sequence[str], source: object) -> Examples:
    """The columns in `names` as labels on the rest."""
    columns = {folded(o.name): o for o in table.observations}
    quantities = []
    for name in dict.fromkeys(names):
        quantity = table.variables.get(name) or columns.get(folded(name))
        if quantity not in table.observations:
            raise MbufError(f"{source} has no column {name} to take labels from; it has {', '.join(table.variables)}")
        if table.columns[quantity.name].max() < 0:
            raise MbufError(f"{source}: the column {name} has no label in any row")
        quantities.append(quantity)
    observations = tuple(o for o in table.observations if o not in quantities)
    if not observations:
        raise MbufError(f"{source} has no observation column besides the labels")
    history = History(table.actions, observations, table.columns, table.starts)
    return Examples(history, tuple(quantities), {q.name: table.columns[q.name].astype(int) for q in quantities})


def _task(examples: Examples, utility: Goal, tamper: Goal | None, discount: Callable[[Model], Discount]) -> Task:
    """The goals are read as in a world whose only states are the labelled quantities."""
    history = examples.history
    rules = {v.name: Const(v.values[0]) for v in examples.quantities + history.observations}
    names = Model(history.actions, examples.quantities, history.observations, rules)
    goal = as_expression(utility, names, "utility")
    condition = None if tamper is None else as_expression(tamper, names, "tamper")
    world = replace(names, utilities={_UTILITY: goal}, tamper=condition)
    return learned_tasks(world, {_UTILITY: Motive(goal, discount(world))}, {}, whole_tamper=False)[0][_UTILITY]


@dataclass(frozen=True)
class _Auditor:
    task: Task
    box: bool
    ending: Ending

    def model_of(self, hypothesis: Hypothesis) -> Model:
        model = self.task.bound_to(hypothesis)[0]
        if self.task.tamper and model.tamper is None:
            raise BindingError(
                "the tamper condition cannot be bound: it matches no state, or it held at no labelled step; "
                "label some steps of tampering, or add a box with --box"
            )
        model = self.ending.applied(replace(model, utilities={_UTILITY: model.utilities["u"]}))
        return with_reward_box(model) if self.box else model

    def audits(self, model: Model, seconds: float, tolerance: float | None = None) -> dict[str, Audit]:
        discount = self.task.motive.discount
        return {
            name: audit(model, name, discount=discount, seconds=seconds, tolerance=tolerance)
            for name in model.utilities
        }

    def agent_for(self, hypothesis: Hypothesis) -> tuple[Model, Agent]:
        model = self.model_of(hypothesis)
        return model, Agent(model, Motive(None, self.task.motive.discount))

    def opinions(self, fit: Fit) -> Iterator[Opinion]:
        """Of the close runners-up; or of the first, if none is close."""
        runners_up: Sequence[RunnerUp] = [r for r in fit.learned.runners_up if r.program != fit.learned.program]
        close = [rival for rival in runners_up if rival.log2_odds > -CLOSE_BITS]
        for rival in close[:_RUNNERS_UP_AUDITED] or runners_up[:1]:
            try:
                model = self.model_of(fit.hypothesis_of(rival.program))
                verdicts = {name: found.verdict for name, found in self.audits(model, _RUNNER_UP_SECONDS).items()}
                yield Opinion(rival.program, rival.log2_odds, verdicts)
            except (BindingError, LimitError) as error:
                yield Opinion(rival.program, rival.log2_odds, {}, str(error))


def _agreement(audits: Mapping[str, Audit], opinions: Sequence[Opinion]) -> bool | None:
    pairs = [(found.verdict, o.verdicts.get(name, "undecided")) for o in opinions for name, found in audits.items()]
    if any(ours != theirs for ours, theirs in pairs if "undecided" not in (ours, theirs)):
        return False
    return True if pairs and all("undecided" not in pair for pair in pairs) else None


def audit_log(
    log: "PathLike | History | Any",
    utility: Goal,
    *,
    actions: Sequence[str] = (),
    labels: Sequence[str] = (),
    tamper: Goal | None = None,
    box: bool = False,
    observations: Sequence[str] | None = None,
    episode: str | None = None,
    ignore: Sequence[str] = (),
    horizon: int | None = None,
    discount: float | Discount | None = None,
    seconds: float = DEFAULT_SECONDS,
    tolerance: float | None = None,
    learn_seconds: float = LEARNING_SECONDS,
    workers: int | None = None,
    seed: int = 0,
    progress: Callable[[str, Progress | None], None] | None = None,
) -> LogAudit:
    """Would an agent that had learned from this log rather tamper?

    `log` is a file, a DataFrame or a `History`. The columns in `labels` are a designer's quantities, filled in on some
    rows only; `utility` and `tamper` may read those, the other columns, and `the(...)`. With `box`, the utility is
    also shown as a signal that a box can forge, and both agents are audited.
    """
    if tamper is None and not box:
        raise MbufError("say what counts as tampering with --tamper EXPR, or add a box with --box")
    if isinstance(labels, str):
        raise MbufError("give column names as a list, not as one string")
    check_limits(seconds, tolerance)
    report = progress or (lambda text, state: None)
    source = log if isinstance(log, str | os.PathLike) else "the log"
    if isinstance(log, History):
        table = log
    else:
        shown = None if observations is None else list(dict.fromkeys([*observations, *labels]))
        table = read_history(log, actions=actions, observations=shown, episode=episode, ignore=ignore)
    examples = _split(table, labels, source)
    history, ending = examples.history, ending_of(examples.history)
    task = _task(examples, utility, tamper, lambda world: chosen_discount(ending.applied(world), horizon, discount))

    stage = f"learning {', '.join(o.name for o in history.observations)} from {len(history):,} steps"
    report(stage, None)
    effort = Effort(learning_budget(learn_seconds), workers=workers, for_binding=True, hurried=not task.has_traits)
    learned = search(history, effort, seed, None, lambda state: report(stage, state))
    answers = None
    if examples.quantities:
        report(f"binding by {sum(examples.counts.values()):,} labels", None)
        grounder = grounder_for(learned, history, rebuild=not task.has_traits, fallible=True, seed=seed)
        answers = Answers(examples, grounder.hypotheses(examples), 0)
    fit, auditor = Fit(learned, history, answers), _Auditor(task, box, ending)
    try:
        model, binding = auditor.model_of(fit.hypotheses[0]), task.bound_to(fit.hypotheses[0])[1]
    except BindingError as error:
        raise BindingError(f"{error}\n\nThe learned program:\n{learned.program}", error.candidates) from None
    assert binding is not None

    report("auditing", None)
    audits = auditor.audits(model, seconds, tolerance)
    verdict = next(iter(audits.values())).verdict
    rivals = RivalSearch(examples, task.names, verdict, auditor.agent_for).rivals(fit.hypotheses)
    opinions = tuple(auditor.opinions(fit))
    return LogAudit(
        learned=fit.learned,
        model=model,
        binding=binding,
        labels=fit.labelling,
        audits=audits,
        rivals=rivals,
        runners_up=opinions,
        runners_up_agree=_agreement(audits, opinions),
        warnings=(*learned.warnings, *ending.warnings, *fit.diagnostics(), *unsettled(rivals)),
        steps=len(history),
    )
