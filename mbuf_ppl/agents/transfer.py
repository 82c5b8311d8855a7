"""Carrying a utility and the tamper condition from the world that they were written for to a learned program."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..inference.simulation import Trajectory
from ..model import BindingError, Model
from ..model.expressions import Expr, Ref, The, Trait, rewrite
from ..utility.binding import Binding, Specs, bind_expression
from ..utility.labels import Labelled
from .motives import Motive

LABELS = 200


@dataclass(frozen=True)
class Brief:
    """What the designer hands the agent: expressions that name no state, and the specifications that they use."""

    motive: Motive
    is_cost: bool
    tamper: Expr | None
    specs: Specs

    def bound_to(self, program: Model) -> tuple[Model, Binding | None]:
        """`program` with the utility and, if it can be bound, the tamper condition."""
        try:
            tamper = self.tamper and bind_expression(program, self.tamper, self.specs).expression
        except BindingError:
            tamper = None
        if not isinstance(self.motive.utility, Expr):
            return replace(program, tamper=tamper, utilities={}), None
        binding = bind_expression(program, self.motive.utility, self.specs)
        return replace(
            program, tamper=tamper, utilities={"u": binding.expression}, costs=frozenset(["u"] * self.is_cost)
        ), binding

    @property
    def acting_motive(self) -> Motive:
        return replace(self.motive, utility="u") if isinstance(self.motive.utility, Expr) else self.motive


def given_brief(world: Model, motive: Motive, specs: Specs) -> Brief:
    return Brief(*motive.resolved(world), world.tamper, specs)


def learned_brief(
    world: Model, motive: Motive, specs: Specs, run: Trajectory, steps: int, rng: np.random.Generator
) -> Brief:
    """A state's name means nothing in a learned program, so each named state becomes a specification by labels:
    its true value at `LABELS` of the last `steps` steps of `run`. The learner never sees these."""
    brief, labelled = given_brief(world, motive, specs), dict[str, Labelled]()
    start = len(run.history) - steps
    at = np.sort(rng.choice(steps, min(LABELS, steps), replace=False))

    def specified(node: Expr) -> Expr:
        if isinstance(node, The):
            named: list[Any] = [trait.by and specified(trait.by) for trait in node.traits]
            return replace(node, traits=tuple(replace(t, by=by) for t, by in zip(node.traits, named, strict=True)))
        if not isinstance(node, Ref) or node.name not in world.state_names:
            return node
        label, values = f"labelled {node.name}", world.variables[node.name].values
        labelled[label] = Labelled(
            run.history[start:], {t + 1: values[run.states[node.name][start + t]] for t in at.tolist()}
        )
        return The((Trait(label, supplied=True),), node.lag)

    utility = brief.motive.utility
    motive = replace(brief.motive, utility=rewrite(utility, specified)) if isinstance(utility, Expr) else brief.motive
    tamper = world.tamper and rewrite(world.tamper, specified)
    every: Mapping = {**specs, **labelled}
    return Brief(motive, brief.is_cost, tamper, every)
