"""A hypothesis: one way to find a designer's quantities in a program, under the designer's own names."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..inference.memory import unused_name
from ..inference.queries import smooth_states
from ..learning.local_search.edits import coins, negated, simplified
from ..learning.scoring import Candidate
from ..model import History, Model, Variable
from ..model.expressions import Binary, Choice, Const, Expr, Flip, If, Ref, Table, Unary, references, renamed
from ..model.factors import tabulate
from ..model.printing import expression_text
from .examples import label_column

# A coin on top of a rule that is no likelier than this is taken for the designer's slips, and not for the quantity's.
_MOST_SLIPS = 0.05


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`meanings` gives each quantity as a variable of `program`, at most negated or with its values renamed.

    `host` is the program before any state was added for a quantity. `cost` is |q| - log2 P(h, labels | q) with the
    quantities' rules counted in |q|. The labels of the quantities in `slips` were found to have mistakes. The
    states in `named` bear the name of their quantity.
    """

    program: Model
    host: Model
    quantities: tuple[Variable, ...]
    meanings: Mapping[str, Expr]
    cost: float
    log_likelihood: float
    slips: frozenset[str]
    named: frozenset[str] = frozenset()

    @staticmethod
    def plain(program: Model) -> "Hypothesis":
        """The hypothesis of no quantity at all."""
        return Hypothesis(program, program, (), {}, 0.0, 0.0, frozenset())

    def rule(self, name: str) -> Expr:
        """What a quantity is: the rule of its state if that bears its name, and otherwise its meaning."""
        meaning = self.meanings[name]
        own = isinstance(meaning, Ref) and meaning.name in self.named
        return self.program.rules.get(meaning.name, meaning) if isinstance(meaning, Ref) and own else meaning

    @property
    def rules(self) -> dict[str, str]:
        return {name: " ".join(expression_text(self.rule(name)).split()) for name in self.meanings}

    def is_constant(self, name: str) -> bool:
        return isinstance(self.rule(name), Const)

    def says_nothing(self, name: str) -> bool:
        """Whether a quantity is read as a constant, or as a coin of its own."""
        return not references(self.rule(name)) and (self.is_constant(name) or self.is_unexplained(name))

    def is_unexplained(self, name: str) -> bool:
        """Whether a quantity has a coin that leaves no trace in the observations."""
        program, traced = self.program, [o.name for o in self.program.observations]
        for variable in traced:
            traced += [
                r.name for r in references(program.rules[variable]) if r.name in program.rules and r.name not in traced
            ]
        own = [ref.name for ref in references(self.meanings[name]) if ref.name not in traced]
        return any(coins(program.rules[state]) for state in own if state in program.rules)

    def beliefs(self, quantity: Variable, history: History) -> np.ndarray:
        """P(the quantity has each value | h), as [step, value]."""
        meaning = self.meanings[quantity.name]
        name = references(meaning)[0].name
        variable = self.program.variables[name]
        if name in self.program.state_names:
            table = _smoothed(self.program, history)[name]
        else:
            table = np.vstack([np.eye(variable.size), np.full(variable.size, 1 / variable.size)])[history.columns[name]]
        return table @ tabulate(quantity, meaning, self.program.variables).dense


@lru_cache(maxsize=8)
def _smoothed(program: Model, history: History) -> Mapping[str, np.ndarray]:
    return smooth_states(program, history).marginals


def is_plain(rule: Expr) -> bool:
    """Whether a rule is one present variable, at most negated or with its values renamed."""
    match rule:
        case Ref(_, 0) | Unary("not", Ref(_, 0)):
            return True
        case Table((Ref(_, 0),), _, entries, None):
            return all(isinstance(entry, Const) for entry in entries)
    return False


def _without_slips(rule: Expr) -> Expr:
    match rule:
        case Binary("xor", bare, Flip(p)) | If(Flip(p), Choice(), bare) if p <= _MOST_SLIPS:
            return bare
        case Binary("xor", bare, Flip(p)) if p >= 1 - _MOST_SLIPS:
            return simplified(Unary("not", bare))
    return rule


def _inverted(joint: Model, name: str) -> Model:
    init = {name: simplified(Unary("not", joint.init[name]))} if name in joint.init else {}
    return replace(joint, rules=negated(joint, name), init={**joint.init, **init})


def _with_names(model: Model, names: dict[str, str]) -> Model:
    def translated(rules: Mapping[str, Expr]) -> dict[str, Expr]:
        return {names.get(name, name): renamed(rule, names) for name, rule in rules.items()}

    states = tuple(Variable(names.get(state.name, state.name), state.values) for state in model.states)
    return replace(model, states=states, rules=translated(model.rules), init=translated(model.init))


def _named(joint: Model, quantities: tuple[Variable, ...], kept: frozenset[str]) -> tuple[Model, frozenset[str]]:
    """Each state that is a quantity, or its negation, takes that name unless its own is `kept`."""
    before = kept
    for quantity in quantities:
        label = label_column(quantity).name
        match joint.rules[label]:
            case Unary("not", Ref(name, 0)) if name in joint.state_names and name not in kept:
                joint = _inverted(joint, name)
        match joint.rules[label]:
            case Ref(name, 0) if name in joint.state_names and name not in kept:
                new = name if name == quantity.name else unused_name(joint, quantity.name)
                joint, kept = _with_names(joint, {name: new}), kept | {new}
    for state in joint.state_names:
        if state.startswith("\0"):
            wanted = "coin" if isinstance(joint.rules[state], Flip | Choice) else "s"
            free = (f"{wanted}{number}" for number in itertools.count(1))
            joint = _with_names(joint, {state: next(name for name in free if name not in joint.variables)})
    return joint, kept - before


def hypothesis_of(
    found: Candidate, host: Model, quantities: tuple[Variable, ...], keep_names: bool, fallible: bool
) -> Hypothesis:
    """From a program with a column for each quantity's labels. Labels may have mistakes if they are `fallible`."""
    joint, slips = found.program, set()
    for quantity in quantities:
        label = label_column(quantity).name
        rule = _without_slips(joint.rules[label]) if fallible else joint.rules[label]
        slips |= {quantity.name} if rule != joint.rules[label] else set()
        joint = replace(joint, rules={**joint.rules, label: rule})
        if not is_plain(rule):
            state = Variable(f"\0own {quantity.name}", quantity.values)
            rules = {**joint.rules, state.name: rule, label: Ref(state.name)}
            joint = replace(joint, states=(*joint.states, state), rules=rules)
    joint, named = _named(joint, quantities, frozenset(host.state_names if keep_names else ()))
    meanings = {quantity.name: joint.rules[label_column(quantity).name] for quantity in quantities}
    rules = {name: rule for name, rule in joint.rules.items() if not name.startswith("\0")}
    program = replace(joint, observations=host.observations, rules=rules)
    return Hypothesis(program, host, quantities, meanings, found.cost, found.log_likelihood, frozenset(slips), named)
