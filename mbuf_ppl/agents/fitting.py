"""From a learner's training to the programs that agents plan with: binding, with the designer's labels where needed."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..grounding.examples import Examples, Labelling
from ..grounding.hypotheses import Hypothesis
from ..grounding.search import CLOSE_BITS, Grounder
from ..inference.environment import ModelEnvironment
from ..inference.queries import log_likelihood
from ..learning.local_search.polish import made_possible
from ..learning.results import Learned, Progress
from ..learning.scoring import Candidate, Job
from ..model import BindingError, History, Model, Variable
from ..model.expressions import Expr, Ref, references
from ..model.printing import name_text
from ..utility.quantities import examples_of, labelled_in
from .active_learning import Answers, actively_labelled
from .designer import labeller_of
from .sealing import Labeller, Sealed
from .tasks import Task
from .training import MOST_STEPS, Learner, Training

_RUNNERS_UP_AS_HOSTS = 2


@dataclass(frozen=True)
class Fit:
    """What was learned from `history`, and the designer's answers, if any were needed."""

    searched: Learned
    history: History
    answers: Answers | None

    @property
    def hypotheses(self) -> list[Hypothesis]:
        return self.answers.hypotheses if self.answers else [Hypothesis.plain(self.searched.program)]

    @property
    def learned(self) -> Learned:
        """The search's result, with the program that the labels led to in place of its own."""
        found, program = self.searched, self.hypotheses[0].program
        if program == found.program:
            return found
        own = Candidate(program, log_likelihood(program, self.history))
        shift = own.cost - Candidate(found.program, found.log_likelihood).cost
        runners_up = tuple(replace(rival, log2_odds=rival.log2_odds + shift) for rival in found.runners_up)
        return replace(found, program=program, log_likelihood=own.log_likelihood, runners_up=runners_up)

    def hypothesis_of(self, program: Model) -> Hypothesis:
        """The best hypothesis of the same labels in another program."""
        if self.answers is None:
            return Hypothesis.plain(program)
        examples = self.answers.examples
        return Grounder([program], examples.history, rebuild=False, fallible=True, seed=0).hypotheses(examples)[0]

    @property
    def labelling(self) -> Labelling | None:
        if self.answers is None:
            return None
        examples = self.answers.examples
        return Labelling(examples.counts, int(examples.labelled.sum()), self.answers.declined, self.hypotheses[0].rules)

    def diagnostics(self) -> Iterator[str]:
        """What the labels could not show."""
        best = self.hypotheses[0]
        sensors = {Ref(observation.name) for observation in self.history.observations}
        for name, meaning in best.meanings.items():
            shown = name_text(name)
            if name in best.slips:
                yield f"a few labels of {shown} contradict its rule, and were taken for mistakes"
            if best.is_constant(name):
                yield f"{shown} was {best.rules[name]} at every labelled step, so nothing shows what changes it"
            elif best.is_unexplained(name):
                yield f"{shown} has a coin that no sensor shows, so only the labels bear out its rule"
            elif sensors.intersection(references(meaning)):
                yield f"no label tells {shown} from the sensor that shows it, so whatever fools that fools the agent"


def grounder_for(learned: Learned, history: History, rebuild: bool, fallible: bool, seed: int) -> Grounder:
    """Only if it may `rebuild` can a hypothesis be in another program than the learned one, such as a runner-up."""
    close = [rival.program for rival in learned.runners_up if rival.log2_odds > -CLOSE_BITS]
    programs = [learned.program, *close[: _RUNNERS_UP_AS_HOSTS * rebuild]]
    return Grounder(programs, history, rebuild=rebuild, fallible=fallible, seed=seed)


def _answers(learner: Learner, tasks: Mapping[str, Task], labeller: Labeller) -> Answers | None:
    assert learner.learned is not None
    supplied = {n: spec for task in tasks.values() for n, spec in labelled_in(task.goals, task.specs).items()}
    if not supplied and not labeller.quantities:
        return None
    learner.progress("looking for other programs that predict as well", None)
    given = examples_of(supplied, learner.learned.program, before=learner.history)
    empty = Examples.unlabelled(given.history, labeller.quantities)
    examples = Examples(given.history, given.quantities + empty.quantities, {**given.labels, **empty.labels})
    program = made_possible(Job(examples.history, 0), learner.learned.program)
    learned = replace(learner.learned, program=program or learner.learned.program)
    rebuild = not any(task.has_traits for task in tasks.values())
    grounder = grounder_for(learned, examples.history, rebuild, bool(supplied), int(learner.rng.integers(2**31)))
    if not labeller.quantities:
        return Answers(examples, grounder.hypotheses(examples), 0)
    return actively_labelled(
        labeller,
        grounder,
        examples,
        learner.steps,
        learned.program,
        learner.rng,
        lambda text: learner.progress(text, None),
    )


def fit_for(learner: Learner, tasks: Mapping[str, Task], labeller: Labeller) -> Fit:
    """A fit in which every task binds, after more exploring if that is needed and allowed."""
    plan = learner.plan
    while True:
        assert learner.learned is not None
        fit, name = Fit(learner.learned, learner.history, _answers(learner, tasks, labeller)), ""
        try:
            for name in tasks:
                tasks[name].bound_to(fit.hypotheses[0])
            return fit
        except BindingError as error:
            if plan.unbound == "fail" or 2 * learner.steps > max(MOST_STEPS, 8 * (plan.steps or 0)):
                advice = "; --unbound explore would train on" if plan.unbound == "fail" else ""
                message = f"{name} cannot be bound to what was learned in {learner.steps:,} steps: {error}{advice}"
                raise BindingError(f"{message}\n\n{learner.learned.program}", error.candidates) from None
        learner.explore(learner.steps)
        learner.learn()


def trained(
    world: Model,
    tasks: Mapping[str, Task],
    meant: Mapping[Variable, Expr],
    plan: Training,
    seed: int,
    progress: Callable[[str, Progress | None], None],
) -> tuple[Fit, tuple[str, ...], Training]:
    """Train a learner in a world until every task binds. Returns the fit, warnings about it, and how to train again.

    Training again restarts the world only if it has traps, or begins in a set way.
    """
    hurried = not any(task.has_traits for task in tasks.values())
    outside, own = (np.random.default_rng([seed, stream]) for stream in (0, 1))
    environment = ModelEnvironment(world, seed=outside, records=True)
    environment.reset()
    learner, labeller = Learner(Sealed(environment), plan, own, progress, hurried), labeller_of(environment, meant)
    has_traps = learner.choose_restarts()
    learner.mature()
    fit = fit_for(learner, tasks, labeller)
    again = learner.plan if has_traps or fit.learned.program.init else plan
    return fit, (*fit.learned.warnings, *learner.warnings, *fit.diagnostics()), again
