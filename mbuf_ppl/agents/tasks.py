"""Carrying a utility and the tamper condition from the world that they were written for to another program."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..grounding.hypotheses import Hypothesis
from ..inference.memory import unused_name
from ..model import BindingError, Model, Variable
from ..model.evaluation import expectation
from ..model.expressions import Expr, Ref, The, Trait, is_coin, references, rewrite, walk
from ..utility.binding import Binding, Specs, bind_hypothesis, hypothesis_for
from ..utility.quantities import labelled_in, lone_name
from .motives import Motive

_TAMPERING = "tampering"


@dataclass(frozen=True)
class Task:
    """What the designer hands an agent. `quantities` names the quantity that each specification by labels means."""

    motive: Motive
    is_cost: bool
    tamper: Expr | None
    specs: Specs
    quantities: Mapping[str, str]

    @property
    def goals(self) -> list[Expr]:
        return [expr for expr in (self.motive.utility, self.tamper) if isinstance(expr, Expr)]

    def names_in(self, expr: Expr | None) -> list[str]:
        """The quantities that one of the goals reads."""
        specifications = [lone_name(node) or "" for node in walk(expr)] if expr else []
        return list(dict.fromkeys(self.quantities[name] for name in specifications if name in self.quantities))

    @property
    def names(self) -> list[str]:
        """The quantities that the utility reads, and then those that the tamper condition does."""
        return [name for goal in self.goals for name in self.names_in(goal)]

    @property
    def has_traits(self) -> bool:
        return any(isinstance(n, The) and lone_name(n) not in self.quantities for e in self.goals for n in walk(e))

    def hypothesis_of(self, program: Model) -> Hypothesis:
        """For a program that is given and not learned."""
        return hypothesis_for(program, self.goals, self.specs)[0]

    def bound_to(self, hypothesis: Hypothesis) -> tuple[Model, Binding | None]:
        """The hypothesis's program with the utility and, if it can be bound, the tamper condition."""
        program, tamper = replace(hypothesis.program, tamper=None, utilities={}, unlabelled=None), None
        if self.tamper and not self.never_tampered(hypothesis):
            with contextlib.suppress(BindingError):
                tamper = bind_hypothesis(hypothesis, self.tamper, self.specs, self.quantities).expression
        if not isinstance(self.motive.utility, Expr):
            return replace(program, tamper=tamper), None
        binding = bind_hypothesis(hypothesis, self.motive.utility, self.specs, self.quantities)
        costs = frozenset(["u"] * self.is_cost)
        return replace(program, tamper=tamper, utilities={"u": binding.expression}, costs=costs), binding

    def never_tampered(self, hypothesis: Hypothesis) -> bool:
        """Whether the labels make the tamper condition false at every step, whatever is done."""
        fixed = {name: hypothesis.rule(name) for name in self.names_in(self.tamper) if hypothesis.is_constant(name)}
        if not self.tamper or not fixed:
            return False
        condition = rewrite(self.tamper, lambda n: fixed.get(self.quantities.get(lone_name(n) or "", ""), n))
        return not any(isinstance(n, The | Ref) for n in walk(condition)) and not expectation(condition, {}, 1)[0]

    @property
    def acting_motive(self) -> Motive:
        return replace(self.motive, utility="u") if isinstance(self.motive.utility, Expr) else self.motive


def given_task(world: Model, motive: Motive, specs: Specs) -> Task:
    task = Task(*motive.resolved(world), world.tamper, specs, {})
    return replace(task, quantities={name: name for name in labelled_in(task.goals, specs)})


def _specification(name: str, lag: int = 0) -> The:
    return The((Trait(f"labelled {name}", supplied=True),), lag)


def learned_tasks(
    world: Model, motives: Mapping[str, Motive], specs: Specs, whole_tamper: bool = True
) -> tuple[dict[str, Task], dict[Variable, Expr]]:
    """Tasks that name no state, and what the designer means by each quantity that takes the place of one.

    A state's name means nothing in a learned program, so each named state becomes a specification by labels. With
    `whole_tamper`, a condition on other states than the utilities name is one quantity, which gives less away.
    """
    meant: dict[Variable, Expr] = {}

    def specified(node: Expr) -> Expr:
        if isinstance(node, The):
            named: list[Any] = [trait.by and specified(trait.by) for trait in node.traits]
            return replace(node, traits=tuple(replace(t, by=by) for t, by in zip(node.traits, named, strict=True)))
        if not isinstance(node, Ref) or node.name not in world.state_names:
            return node
        meant[world.variables[node.name]] = Ref(node.name)
        return _specification(node.name, node.lag)

    tasks = {name: given_task(world, motive, specs) for name, motive in motives.items()}
    for name, task in tasks.items():
        if isinstance(task.motive.utility, Expr):
            tasks[name] = replace(task, motive=replace(task.motive, utility=rewrite(task.motive.utility, specified)))
    tamper = world.tamper
    if tamper and whole_tamper and _is_labelled_whole(tamper, world, meant):
        whole = Variable(unused_name(world, _TAMPERING, specs))
        meant[whole], tamper = tamper, _specification(whole.name)
    elif tamper:
        tamper = rewrite(tamper, specified)
    names = {f"labelled {quantity.name}": quantity.name for quantity in meant}
    return {n: replace(b, tamper=tamper, quantities={**b.quantities, **names}) for n, b in tasks.items()}, meant


def _is_labelled_whole(tamper: Expr, world: Model, named: Mapping[Variable, Expr]) -> bool:
    read = [world.variables[ref.name] for ref in references(tamper)]
    sure = not any(isinstance(node, The) or is_coin(node) for node in walk(tamper))
    of_states = all(variable in world.states for variable in read)
    return sure and of_states and not isinstance(tamper, Ref) and not set(read) <= set(named)
