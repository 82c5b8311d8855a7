"""The one type that every world, written or learned, has."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

from . import limits
from .checks import evaluation_order, kind
from .code import encode
from .errors import ModelError
from .expressions import Choice, Const, Expr, Ref, The, is_coin, walk
from .factors import Factor, tabulate
from .markup import listing
from .percepts import Percept
from .printing import declarations, expression_text, name_text, probability_text
from .variables import Variable

# An episode without a time limit has this many steps.
DEFAULT_EPISODE = 100


class Caveat(NamedTuple):
    """Something that is known to be wrong with a world. With `steps`, it matters only in an episode that is longer."""

    text: str
    steps: int | None = None


@dataclass(frozen=True, repr=False)
class Model:
    """A dynamic Bayesian network: the paper's program q. `str(model)` is its `.dbn` text.

    `rules` has an expression for each state and observation. A state without an `init` starts uniform. The
    utilities named in `costs` are to be kept low. `discount` and `horizon` are those to plan with when no others
    are asked for. At the steps where `unlabelled` holds, the designer cannot see the states that the utilities
    name. For `compare`, `wanted` and `seen` name two of the utilities, and `parameters` the states that set the seen
    one.

    A world that `ends` is lived in episodes. One is over after the step at which that condition holds, or else after
    `horizon` steps, and `reset` has a rule for each observation that is shown before the first action. `sampled` is the
    number of a simulator's steps that the rules were estimated from, if they were. `simulator` is the one that
    `from_env` ran, and is neither saved nor compared. `caveats` say what is known to be wrong with a world that was
    read from another format; they are saved as comments, and not compared. `percepts` say where a program that was
    learned in a simulator finds its observations in the simulator's.

    >>> import mbuf_ppl
    >>> [state.name for state in mbuf_ppl.load("hidden_variable").states]
    ['s', 'r', 'v']
    """

    actions: tuple[Variable, ...]
    states: tuple[Variable, ...]
    observations: tuple[Variable, ...]
    rules: Mapping[str, Expr]
    init: Mapping[str, Expr] = field(default_factory=dict)
    tamper: Expr | None = None
    utilities: Mapping[str, Expr] = field(default_factory=dict)
    costs: frozenset[str] = frozenset()
    discount: float | None = None
    unlabelled: Expr | None = None
    horizon: int | None = None
    wanted: str | None = None
    seen: str | None = None
    parameters: tuple[str, ...] = ()
    ends: Expr | None = None
    reset: Mapping[str, Expr] = field(default_factory=dict)
    sampled: int | None = None
    simulator: Any = field(default=None, compare=False)
    caveats: tuple[Caveat, ...] = field(default=(), compare=False)
    percepts: Mapping[str, Percept] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("actions", "states", "observations"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        for name in ("rules", "init", "utilities", "reset"):
            object.__setattr__(self, name, MappingProxyType(dict(getattr(self, name))))
        object.__setattr__(self, "costs", frozenset(self.costs).intersection(self.utilities))
        # Like a cost, a role goes when its utility or its state is taken out.
        for role in ("wanted", "seen"):
            object.__setattr__(self, role, getattr(self, role) if getattr(self, role) in self.utilities else None)
        object.__setattr__(self, "parameters", tuple(name for name in self.parameters if name in self.state_names))
        percepts = {o.name: self.percepts[o.name] for o in self.observations if o.name in self.percepts}
        object.__setattr__(self, "percepts", MappingProxyType(percepts))
        if self.discount is not None and not 0 <= self.discount <= 1:
            raise ModelError(f"the discount {self.discount:g} is outside [0, 1]", "discount")
        if self.horizon is not None and not (isinstance(self.horizon, int) and 1 <= self.horizon <= limits.HORIZON):
            raise ModelError(f"the horizon must be a whole number from 1 to {limits.HORIZON:,}", "horizon")
        self._check_declarations()
        for name, rule in self.rules.items():
            self._check_rule(name, rule, initial=False)
        for name, rule in self.init.items():
            self._check_rule(name, rule, initial=True)
        self._check_episodes()
        self.order, self.initial_order  # noqa: B018 (computing them finds any cycle)
        if self.tamper is not None and kind(self.tamper, self.variables) not in ("Boolean", "unknown"):
            raise ModelError("the tamper condition must be Boolean", self.tamper)
        if self.unlabelled is not None and kind(self.unlabelled, self.variables) != "Boolean":
            raise ModelError("the condition after `unlabelled` must be Boolean", self.unlabelled)
        for node in walk(self.unlabelled) if self.unlabelled else ():
            if isinstance(node, The):
                raise ModelError("a specification may stand only in a utility or the tamper condition", node)
        for name, utility in self.utilities.items():
            if kind(utility, self.variables) == "named":
                raise ModelError(f"the utility {name} must be a number or a Boolean", utility)

    def _check_declarations(self) -> None:
        declared = self.actions + self.states + self.observations
        limits.require(len(declared), limits.VARIABLES, "variables")
        for variable in declared:
            if self.variables[variable.name] is not variable or (
                len(self.variables) < len(declared) and declared.count(variable) > 1
            ):
                raise ModelError(f"{variable.name} is declared twice", self.variables[variable.name])
        for variable in self.states + self.observations:
            if variable.name not in self.rules:
                raise ModelError(f"{variable.name} has no rule", variable)

    def _check_episodes(self) -> None:
        if self.ends is not None and kind(self.ends, self.variables) != "Boolean":
            raise ModelError("the condition after `ends` must be Boolean", self.ends)
        for node in walk(self.ends) if self.ends else ():
            if isinstance(node, The) or is_coin(node):
                raise ModelError("`ends` may hold neither a coin nor a specification; keep that in a state", node)
        for name, rule in self.reset.items():
            if self.ends is None:
                raise ModelError("only an episode has a reset: add a line `ends ...`, if only `ends false`", rule)
            if self.variables.get(name) not in self.observations:
                raise ModelError(f"{name} is not an observation, so a reset cannot show it", name, rule)
            if (kind(rule, self.variables) == "named") != (self.variables[name].kind == "named"):
                raise ModelError(f"{name} is {self.variables[name].kind}, but what a reset shows of it is not", rule)
            for node in walk(rule):
                if isinstance(node, The) or (isinstance(node, Ref) and (node.lag or node.name not in self.state_names)):
                    raise ModelError(f"reset {name} may read only the initial values of states", node)
        self.reset_factors  # noqa: B018 (this finds any result outside a variable's values)

    def _check_rule(self, name: str, rule: Expr, initial: bool) -> None:
        variable = self.variables.get(name)
        if variable is None:
            raise ModelError(f"unknown name {name}: declare it as a state or an observation", name, rule)
        if initial and name not in self.state_names:
            raise ModelError(f"{name} is not a state, so it cannot have an init", name, rule)
        if variable in self.actions:
            raise ModelError(f"{name} is an action: the agent chooses it, so it cannot have a rule", name, rule)
        found = kind(rule, self.variables)
        for node in walk(rule):
            if isinstance(node, The):
                raise ModelError("a specification may stand only in a utility or the tamper condition", node)
            if isinstance(node, Ref) and initial and (node.lag or node.name not in self.state_names):
                raise ModelError(f"init {name} may read only the initial values of other states", node)
            if isinstance(node, Ref) and node.lag > 1:
                raise ModelError("a rule may look back one step; add a state that remembers more", node)
        if (found == "named") != (variable.kind == "named"):
            raise ModelError(f"{name} is {variable.kind}, but its rule is {found}", rule)
        if not found == variable.kind == "Boolean":
            # This finds any result outside the variable's values. While the table is held, it is not worked out again.
            self.__dict__.setdefault("_tables", []).append(tabulate(variable, rule, self.variables))

    @cached_property
    def variables(self) -> Mapping[str, Variable]:
        return {v.name: v for v in self.actions + self.states + self.observations}

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @cached_property
    def order(self) -> tuple[str, ...]:
        """The states and observations, each after those that it reads in the same step."""
        return evaluation_order({v.name: self.rules[v.name] for v in self.states + self.observations})

    @cached_property
    def initial_order(self) -> tuple[str, ...]:
        return tuple(n for n in self.state_names if n not in self.init) + evaluation_order(self.init)

    @cached_property
    def factors(self) -> Mapping[str, Factor]:
        """Each rule as a table, in `order`."""
        return {name: tabulate(self.variables[name], self.rules[name], self.variables) for name in self.order}

    @cached_property
    def initial_factors(self) -> Mapping[str, Factor]:
        """The distribution of each state before step 1, in `initial_order`."""
        uniform = {s.name: Choice(tuple(map(Const, s.values))) for s in self.states if s.name not in self.init}
        rules = {**uniform, **self.init}
        return {name: tabulate(self.variables[name], rules[name], self.variables) for name in self.initial_order}

    @cached_property
    def reset_factors(self) -> Mapping[str, Factor]:
        """What a reset shows, given the initial states."""
        return {name: tabulate(self.variables[name], rule, self.variables) for name, rule in self.reset.items()}

    @cached_property
    def length_bits(self) -> int:
        """|q|: the length of the program's code word."""
        return len(encode(self.actions, self.states, self.observations, self.rules, self.init))

    def _paragraphs(self) -> Iterator[list[str]]:
        def line(head: str, name: str, expr: Expr) -> str:
            return f"{head}{name_text(name)} = {expression_text(expr, self.variables)}"

        sorts = {"action": self.actions, "state": self.states, "observation": self.observations}
        yield [text for role, variables in sorts.items() for text in declarations(role, variables)]
        yield [f"perceive {name_text(name)} = {percept}" for name, percept in self.percepts.items()]
        yield [line("init ", name, self.init[name]) for name in self.state_names if name in self.init]
        yield [line("reset ", name, rule) for name, rule in self.reset.items()]
        for group in (self.states, self.observations):
            yield [line("", variable.name, self.rules[variable.name]) for variable in group]
        conditions = {"tamper": self.tamper, "unlabelled": self.unlabelled, "ends": self.ends}
        stated = [f"{word} {expression_text(expr, self.variables)}" for word, expr in conditions.items() if expr]
        goals = [line("cost " if name in self.costs else "utility ", name, u) for name, u in self.utilities.items()]
        timing = [] if self.discount is None else [f"discount {probability_text(self.discount)}"]
        roles = {"wanted": [self.wanted], "seen": [self.seen], "parameters": self.parameters}
        for word, names in roles.items():
            goals += [f"{word} {', '.join(map(name_text, filter(None, names)))}"] * any(names)
        counts = {"horizon": self.horizon, "sampled": self.sampled}
        yield stated + goals + timing + [f"{word} {count}" for word, count in counts.items() if count]

    def __str__(self) -> str:
        return "\n\n".join("\n".join(lines) for lines in self._paragraphs() if lines) + "\n"

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return listing(self)

    @cached_property
    def _hash(self) -> int:
        return hash((self.actions, self.states, self.observations, frozenset(self.rules.items())))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        parts = (None if f.name == "simulator" else getattr(self, f.name) for f in fields(self))
        return Model, tuple(dict(part) if isinstance(part, Mapping) else part for part in parts)


def sampling_notes(model: Model) -> list[str]:
    """What must be said beside any figure about this world."""
    if not model.sampled:
        return []
    return [f"The world was estimated from {model.sampled:,} sampled steps, so every figure is an estimate."]


def timed_like(model: Model, source: Model) -> Model:
    """`model` with the discount and the episodes of `source`, whose variables it must have."""
    kept = ("discount", "horizon", "ends", "reset", "sampled")
    return replace(model, **{name: getattr(source, name) for name in kept})


def with_roles(model: Model, wanted: str | None, seen: str | None, parameters: Sequence[str] | None) -> Model:
    """With those of them that are given. An unknown name is an error."""
    for name in filter(None, (wanted, seen)):
        if name not in model.utilities:
            raise ModelError(f"the world has no utility {name}; it has {', '.join(model.utilities) or 'none'}", name)
    for name in parameters or ():
        if name not in model.state_names:
            raise ModelError(f"{name} is not a state, so it cannot be a parameter of the reward", name)
    states = tuple(dict.fromkeys(map(str, model.parameters if parameters is None else parameters)))
    wanted, seen = (name and str(name) for name in (wanted or model.wanted, seen or model.seen))
    return replace(model, wanted=wanted, seen=seen, parameters=states)


# Where another action may stand in for the one that is chosen, the choice is `chosen_x` and the state `x` what is done.
CHOSEN = "chosen_"


def choice_names(model: Model) -> dict[str, str]:
    """Each such action by its state's name, which may be used for it wherever only an action can be meant."""
    names = {action.name.removeprefix(CHOSEN): action.name for action in model.actions}
    return {short: name for short, name in names.items() if short in model.state_names}
