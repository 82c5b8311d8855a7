"""A program that quantities are to be read from, and attaching their rules to it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..inference.queries import sample_states
from ..inference.simulation import Trajectory
from ..learning.scoring import joint_states
from ..learning.structure.masks import Unmasker
from ..model import History, Model, Variable
from ..model.expressions import Choice, Const, Expr, Flip, Ref, Unary, references, rewrite, walk
from .examples import label_column

# Each coin that is made a state multiplies the work of drawing paths.
_MOST_LIFTED_STATES = 2**12
_MOST_PATHS, _FEWEST_PATHS, _STEPS_DRAWN = 32, 4, 10**6
_COIN = "\0coin "


class Grown(NamedTuple):
    """A state that the program did not have."""

    variable: Variable
    rule: Expr
    init: Expr | None = None


class Readout(NamedTuple):
    """A quantity's rule, and any states that were grown for it."""

    rule: Expr
    grown: tuple[Grown, ...] = ()


@dataclass(frozen=True, eq=False)
class Host:
    """`lifted` behaves as `program` does, but its sensors' coins are states, so that a quantity can share one."""

    program: Model
    history: History
    seed: int
    _columns: dict[Ref, np.ndarray] = field(default_factory=dict, init=False)

    @cached_property
    def lifted(self) -> Model:
        program, coins = self.program, dict[Variable, Expr]()

        def lift(node: Expr) -> Expr:
            if isinstance(node, Flip):
                coin = Variable(f"{_COIN}{len(coins)}")
            elif isinstance(node, Choice) and all(isinstance(option, Const) for option in node.options):
                values = {option.value for option in node.options if isinstance(option, Const)}
                if any(isinstance(value, bool) for value in values):
                    return node
                coin = Variable(f"{_COIN}{len(coins)}", tuple(sorted(values)))
            else:
                return node
            coins[coin] = node
            return Ref(coin.name)

        sensors = {o.name: rewrite(program.rules[o.name], lift) for o in program.observations}
        if joint_states(program) * np.prod([float(coin.size) for coin in coins]) > _MOST_LIFTED_STATES:
            return program
        rules = {**program.rules, **sensors, **{coin.name: rule for coin, rule in coins.items()}}
        return replace(program, states=(*program.states, *coins), rules=rules)

    @cached_property
    def paths(self) -> list[Trajectory]:
        """Draws of the lifted program's states from their posterior."""
        count = int(np.clip(_STEPS_DRAWN // len(self.history), _FEWEST_PATHS, _MOST_PATHS))
        return sample_states(self.lifted, self.history, count, seed=self.seed)

    @cached_property
    def unmasker(self) -> Unmasker:
        return Unmasker(self.program, self.paths[0])

    def column(self, ref: Ref) -> np.ndarray:
        """A variable's value indices, as [path, step]."""
        if ref not in self._columns:
            small = np.min_scalar_type(-self.lifted.variables[ref.name].size)
            self._columns[ref] = np.array([path.column(ref) for path in self.paths], small)
        return self._columns[ref]

    def is_uncertain(self, name: str) -> bool:
        """Whether the history leaves a variable's value in doubt at some step."""
        return bool((self.column(Ref(name)) != self.column(Ref(name))[0]).any())

    def shows(self, expr: Expr) -> bool:
        """Whether `expr` reads an observation."""
        return any(self.lifted.variables[ref.name] in self.program.observations for ref in references(expr))

    def parts(self) -> Iterator[Expr]:
        """Each sensor, and each part of a sensor's rule that reads something."""
        for observation in self.program.observations:
            yield Ref(observation.name)
            yield from (node for node in list(walk(self.lifted.rules[observation.name]))[1:] if references(node))

    def attached(self, readouts: Mapping[Variable, Readout]) -> Model:
        """The program with an observation for each quantity's labels. On the other observations it is unchanged."""
        states, rules, init = list(self.lifted.states), dict(self.lifted.rules), dict(self.lifted.init)
        for quantity, (rule, grown) in readouts.items():
            for state in grown:
                states.append(state.variable)
                rules[state.variable.name] = state.rule
                init |= {state.variable.name: state.init} if state.init else {}
            rules[label_column(quantity).name] = self._shared(quantity, rule, states, rules)
        uses = Counter(node.name for rule in rules.values() for node in walk(rule) if isinstance(node, Ref))
        lone = {Ref(name): rules.pop(name) for name, count in uses.items() if name.startswith(_COIN) and count == 1}
        return Model(
            self.program.actions,
            tuple(state for state in states if Ref(state.name) not in lone),
            (*self.program.observations, *map(label_column, readouts)),
            {
                name: rewrite(rule, lambda n: lone.get(n, n) if isinstance(n, Ref) else n)
                for name, rule in rules.items()
            },
            init,
        )

    def _shared(self, quantity: Variable, rule: Expr, states: list[Variable], rules: dict[str, Expr]) -> Expr:
        """If `rule` is a noisy part of a sensor's, move it to a state that both read. Returns the quantity's rule."""
        negated = isinstance(rule, Unary) and rule.op == "not"
        part = rule.operand if isinstance(rule, Unary) and negated else rule
        readers = [o.name for o in self.program.observations if part in walk(rules[o.name])]
        if not readers or not any(ref.name.startswith(_COIN) for ref in references(part)):
            return rule
        state = Variable(f"\0shared {quantity.name}", quantity.values)
        for name in readers:
            rules[name] = rewrite(rules[name], lambda node: Ref(state.name) if node == part else node)
        states.append(state)
        rules[state.name] = part
        return Unary("not", Ref(state.name)) if negated else Ref(state.name)
