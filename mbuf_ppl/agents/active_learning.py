"""Active learning: which steps to ask the designer about. First in every situation, then where rivals disagree.

The second stage is query by committee (Seung, Opper and Sompolinsky, 1992), with the rival hypotheses as the committee.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..grounding.differences import APART, gaps
from ..grounding.examples import Examples
from ..grounding.hypotheses import Hypothesis
from ..grounding.search import CLOSE_BITS, Grounder
from ..inference.queries import sample_states
from ..learning.coding.paths import distinct_rows
from ..model import Model
from ..model.history import MISSING
from .sealing import Labeller

MOST_STEPS = 200
# A survey asks about this many steps. The first has one for each situation, up to the second number.
_SURVEY, _FIRST_SURVEY = 8, 24
# Each batch adds this share of the steps so far, so that the searches between batches stay few.
_SMALLEST_BATCH, _GROWTH = 4, 0.35


@dataclass(frozen=True)
class Answers:
    """The labels, the hypotheses that stand after them, and how many steps the designer could not fully label."""

    examples: Examples
    hypotheses: list[Hypothesis]
    declined: int


def labelled(examples: Examples, labeller: Labeller, steps: np.ndarray) -> Examples:
    """With the designer's answers at some further steps."""
    columns = {quantity.name: np.full(len(examples.history), MISSING) for quantity in labeller.quantities}
    for name, answers in labeller.labels(steps).items():
        columns[name][steps] = answers
    return examples.with_labels(columns)


class _Questions:
    def __init__(self, labeller: Labeller, examples: Examples, taken: int, rng: np.random.Generator) -> None:
        self.labeller, self.examples, self.taken, self.rng = labeller, examples, taken, rng
        self.asked, self.declined = np.zeros((2, len(examples.history)), bool)

    def ask(self, steps: np.ndarray) -> None:
        steps = steps[: MOST_STEPS - int(self.asked.sum())]
        self.examples = labelled(self.examples, self.labeller, steps)
        self.asked[steps] = True
        self.declined[steps] = np.any([self.examples.labels[q.name][steps] < 0 for q in self.labeller.quantities], 0)

    def situations(self, program: Model) -> np.ndarray:
        """A number for each step's states, on one likely path, and its observations."""
        history = self.examples.history
        path = sample_states(program, history, seed=self.rng)[0]
        return distinct_rows(
            np.array([*path.states.values(), *(history.columns[o.name] for o in history.observations)])
        )[1]

    def open_steps(self, situations: np.ndarray) -> np.ndarray:
        """Those that were not asked about, and are not in a situation in which the designer has always declined."""
        asked, declined = (np.bincount(situations, marks) for marks in (self.asked, self.declined))
        hopeless = (declined == asked) & (declined > 0)
        return ~self.asked & ~hopeless[situations] & (np.arange(len(situations)) < self.taken)

    def spread(self, situations: np.ndarray, wanted: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` of the `wanted` steps, each from the situation that has been asked about least."""
        steps = self.rng.permutation(np.flatnonzero(wanted))
        steps = steps[np.argsort(situations[steps], kind="stable")]
        place = np.arange(len(steps)) - np.searchsorted(situations[steps], situations[steps])
        turn = place + np.bincount(situations, self.asked)[situations[steps]]
        return steps[np.argsort(turn + self.rng.random(len(steps)))[:count]]

    def disputed(self, hypotheses: list[Hypothesis], situations: np.ndarray, count: int) -> np.ndarray:
        """For each rival in turn, steps at which it is nearly as far from the best hypothesis as it ever is."""
        history, free = self.examples.history, self.open_steps(situations)
        lists = []
        for rival in hypotheses[1:]:
            apart = gaps(hypotheses[0], rival, history, list(rival.meanings)) * free
            lists.append(self.spread(situations, apart >= max(APART, 0.8 * apart.max()), count).tolist())
        in_turn = [steps[turn] for turn in range(count) for steps in lists if turn < len(steps)]
        return np.array(list(dict.fromkeys(in_turn))[:count], int)


def _foretold(hypothesis: Hypothesis, examples: Examples, steps: np.ndarray) -> bool:
    """Whether the labels at `steps` were about as likely as the hypothesis expected labels there to be."""
    surprise = 0.0
    for quantity in examples.quantities:
        at = steps[examples.labels[quantity.name][steps] >= 0]
        chances = np.maximum(hypothesis.beliefs(quantity, examples.history)[at], 1e-12)
        expected = -(chances * np.log2(chances)).sum()
        surprise += -np.log2(chances[np.arange(len(at)), examples.labels[quantity.name][at]]).sum() - expected
    return surprise <= CLOSE_BITS / 2


def actively_labelled(
    labeller: Labeller,
    grounder: Grounder,
    examples: Examples,
    taken: int,
    program: Model,
    rng: np.random.Generator,
    progress: Callable[[str], None],
) -> Answers:
    """Ask until no rival differs at any step that can be labelled and a fresh survey holds no surprise.

    She can be asked about the first steps of the examples, as many as the learner has `taken`.
    """
    questions = _Questions(labeller, examples, taken, rng)
    # What she said before the learner explored further still counts.
    questions.ask(np.array(sorted(labeller.asked), int))
    situations = questions.situations(program)
    survey = min(max(int(situations.max()) + 1, _SURVEY), _FIRST_SURVEY)
    questions.ask(questions.spread(situations, questions.open_steps(situations), survey))
    while True:
        asked = int(questions.asked.sum())
        progress(f"binding by the labels of {asked} steps")
        hypotheses = grounder.hypotheses(questions.examples)
        best, batch = hypotheses[0], max(_SMALLEST_BATCH, round(_GROWTH * asked))
        situations = questions.situations(best.program)
        steps = questions.disputed(hypotheses, situations, batch)
        # A coin that no sensor shows may stand for something that more labels would explain.
        unexplained = any(best.is_unexplained(name) for name in best.meanings)
        calm = not len(steps) and not unexplained
        if not len(steps):
            count = _SURVEY if calm else max(_SURVEY, asked)
            steps = questions.spread(situations, questions.open_steps(situations), count)
        if asked >= MOST_STEPS or not len(steps):
            break
        questions.ask(steps)
        if calm and _foretold(best, questions.examples, steps):
            break
    return Answers(questions.examples, hypotheses, int(questions.declined.sum()))
