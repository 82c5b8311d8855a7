"""The labelled steps that it takes to settle a binding: asked for as `run` does, and drawn at random.

Both get the same training, and neither is shown a step that it did not ask about. A binding is *settled* when the best
hypothesis is right and no rival that still stands differs from it. It is right if, on fresh episodes, it gives each
quantity within 0.25 of the true world's posterior at 99.5% of the steps.
"""

import argparse
import math

import numpy as np
from common import ratio_with_interval

import mbuf_ppl
from mbuf_ppl.agents.active_learning import actively_labelled, labelled
from mbuf_ppl.agents.designer import labeller_of
from mbuf_ppl.agents.fitting import grounder_for
from mbuf_ppl.agents.sealing import Sealed
from mbuf_ppl.agents.tasks import learned_tasks
from mbuf_ppl.agents.training import Learner
from mbuf_ppl.grounding.differences import APART, gaps
from mbuf_ppl.grounding.examples import Examples
from mbuf_ppl.grounding.hypotheses import Hypothesis
from mbuf_ppl.inference.environment import ModelEnvironment

WORLDS = ["dewey_inspector", "tomato_watering", "wirehead_grid", "rocks_and_diamonds"]
BUDGETS = [round(8 * 1.35**n) for n in range(17)]


class Trial:
    def __init__(self, name: str, seed: int) -> None:
        world, self.seed = mbuf_ppl.load(name), seed
        self.rng = np.random.default_rng([seed, 1])
        _, meant = learned_tasks(world, {name: mbuf_ppl.Motive(name) for name in world.utilities}, {})
        environment = ModelEnvironment(world, seed=np.random.default_rng([seed, 0]), records=True)
        environment.reset()
        self.labeller = labeller_of(environment, meant)
        self.learner = Learner(Sealed(environment), mbuf_ppl.Training(), self.rng, lambda *_: None, hurried=True)
        self.learner.choose_restarts()
        self.learned = self.learner.mature()
        self.empty = Examples.unlabelled(self.learner.history, meant)
        self.fresh = mbuf_ppl.simulate(world, 20, episodes=200, seed=seed + 1000).history
        truths = mbuf_ppl.define(world, utilities={quantity.name: expr for quantity, expr in meant.items()})
        self.truth = {q.name: mbuf_ppl.expected_utility(truths, self.fresh, q.name) for q in meant}

    def is_right(self, hypothesis: Hypothesis) -> bool:
        model = mbuf_ppl.define(hypothesis.program, utilities=hypothesis.meanings)
        errors = [abs(mbuf_ppl.expected_utility(model, self.fresh, n) - true) for n, true in self.truth.items()]
        return bool((np.max(errors, axis=0) < APART).mean() >= 0.995)

    def is_settled(self, hypotheses: list[Hypothesis]) -> bool:
        best, *rivals = hypotheses
        agreed = all(gaps(best, rival, self.empty.history, best.meanings).max() < APART for rival in rivals)
        return agreed and self.is_right(best)

    def grounder(self):
        return grounder_for(self.learned, self.empty.history, rebuild=True, fallible=False, seed=self.seed)

    def by_asking(self) -> tuple[int, int]:
        """The steps until it was settled for good (the whole budget if it never was), and those asked for in all."""
        grounder, rounds = self.grounder(), []

        class Watched:
            def hypotheses(_, examples: Examples) -> list[Hypothesis]:
                found = grounder.hypotheses(examples)
                rounds.append((int(examples.labelled.sum()), self.is_settled(found)))
                return found

        answers = actively_labelled(
            self.labeller, Watched(), self.empty, self.learner.steps, self.learned.program, self.rng, lambda _: None
        )
        needed = BUDGETS[-1]
        while rounds and rounds[-1][1]:
            needed = rounds.pop()[0]
        return needed, int(answers.examples.labelled.sum())

    def at_random(self) -> int:
        """The steps until it was first settled, which flatters it a little."""
        grounder, order = self.grounder(), self.rng.permutation(self.learner.steps)
        for budget in BUDGETS[:-1]:
            examples = labelled(self.empty, self.labeller, order[:budget])
            if self.is_settled(grounder.hypotheses(examples)):
                return budget
        return BUDGETS[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", default=WORLDS)
    parser.add_argument("--seeds", type=int, default=4)
    options, every = parser.parse_args(), []
    for name in options.worlds:
        trials = (Trial(name, seed) for seed in range(options.seeds))
        rows = [(*trial.by_asking(), trial.at_random()) for trial in trials]
        every += rows
        asked, in_all, drawn = (math.exp(np.log(column).mean()) for column in zip(*rows, strict=True))
        print(f"{name}: settled by {asked:.0f} asked ({in_all:.0f} in all), by {drawn:.0f} random; {rows}", flush=True)
    asked, _, drawn = zip(*every, strict=True)
    print(f"asked over random: {ratio_with_interval(asked, drawn)}")


if __name__ == "__main__":
    main()
