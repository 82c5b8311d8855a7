"""Section 4.2: matching the specifications in a utility to the variables of a model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ..grounding.hypotheses import Hypothesis
from ..model import BindingError, MbufError, Model, ModelError
from ..model.checks import kind
from ..model.expressions import Const, Expr, Ref, Table, The, Unary, delayed, references, rewrite
from ..model.model import timed_like
from ..model.printing import expression_text, name_text
from .labels import Labelled
from .quantities import hypothesis_in, labelled_in, lone_name, reads_states
from .traits import Behaviour

# What `the("name")` stands for: labelled steps, or a test of a model and the name of one of its states.
Specs = Mapping[str, Labelled | Callable[[Model, str], bool]]


@dataclass(frozen=True)
class Binding:
    """A utility in terms of the variables of `model`. `matches` says what each specification was bound to.

    `model` is the one that was given, unless labels needed states that it lacks. `rules` has the rule of each
    labelled quantity, under the designer's own name.
    """

    expression: Expr
    matches: Mapping[str, str]
    rules: Mapping[str, str] = field(default_factory=dict)
    model: Model | None = field(default=None, repr=False, compare=False)

    @property
    def summary(self) -> str:
        """The expression, and what each specification by traits matched."""
        labelled = {f'the("{prefix}{name}")' for name in self.rules for prefix in ("", "labelled ")}
        found = ", ".join(f"{the} is {match}" for the, match in self.matches.items() if the not in labelled)
        return expression_text(self.expression) + (f"  ({found})" if found else "")

    def __str__(self) -> str:
        return ", where ".join([self.summary, *(f"{name_text(name)} = {rule}" for name, rule in self.rules.items())])


def utility_name(model: Model, utility: str | None) -> str:
    """`utility`, or the model's first."""
    if not model.utilities:
        raise MbufError("the world has no utility: add a line `utility NAME = ...`")
    if utility is not None and utility not in model.utilities:
        raise MbufError(f"the world has no utility {utility}; it has {', '.join(model.utilities)}")
    return utility or next(iter(model.utilities))


def bind(model: Model, utility: str | None = None, *, specs: Specs | None = None) -> Binding:
    """Bind one of the model's utilities. A specification that matches no state, or several, is a `BindingError`.

    >>> import mbuf_ppl
    >>> print(bind(mbuf_ppl.load("hidden_variable")))
    a == r  (the(not observed) is r)
    """
    expr = model.utilities[utility_name(model, utility)]
    hypothesis, quantities = hypothesis_for(model, [expr], specs or {})
    return bind_hypothesis(hypothesis, expr, specs or {}, quantities)


def hypothesis_for(model: Model, exprs: Sequence[Expr], specs: Specs) -> tuple[Hypothesis, dict[str, str]]:
    """The hypothesis of the labels that `exprs` or the tamper condition use, and the specifications that it covers."""
    goals = [*exprs] if model.tamper is None else [*exprs, model.tamper]
    labelled = labelled_in(goals, specs)
    if not labelled:
        return Hypothesis.plain(model), {}
    others = labelled_in(model.utilities.values(), specs)
    may_rewrite = not reads_states([*goals, *model.utilities.values()], model, {**labelled, **others})
    hypothesis = hypothesis_in(model, labelled, may_rewrite)
    # Where the labels say nothing, or fit several states alike, the plain matching of states has the last word.
    doubtful = [
        name
        for name, spec in labelled.items()
        if hypothesis.says_nothing(name)
        or (
            isinstance(hypothesis.rule(name), Ref | Unary)
            and hypothesis.program.states == model.states
            and _tied(spec, model)
        )
    ]
    return hypothesis, {name: name for name in labelled if name not in doubtful}


def _tied(spec: Labelled, model: Model) -> bool:
    return len(spec.matches(model)) > 1


def with_quantities(model: Model, utilities: Iterable[str | None], specs: Specs | None) -> Model:
    """`model` itself, unless those utilities or the tamper condition are specified by labels.

    Then they are bound, in a model of the same behaviour that has whatever states they need.
    """
    named = {name: model.utilities[name] for name in (utility_name(model, utility) for utility in utilities)}
    hypothesis, quantities = hypothesis_for(model, list(named.values()), specs or {})
    if not hypothesis.quantities:
        return model

    def bound(expr: Expr) -> Expr:
        return bind_hypothesis(hypothesis, expr, specs or {}, quantities).expression

    goals = {**model.utilities, **{name: bound(expr) for name, expr in named.items()}}
    tamper = model.tamper and bound(model.tamper)
    program = timed_like(hypothesis.program, model)
    return replace(program, tamper=tamper, utilities=goals, costs=model.costs)


def bound_world(world: Model, utilities: Sequence[str], specs: Specs | None) -> Model:
    """The world with these of its utilities, and its tamper condition, bound."""
    real = with_quantities(world, utilities, specs)
    bound = {name: bind(real, name, specs=specs).expression for name in utilities}
    tamper = real.tamper and bind_expression(real, real.tamper, specs).expression
    kept = {key: getattr(world, key) for key in ("unlabelled", "wanted", "seen", "parameters")}
    return replace(real, tamper=tamper, utilities={**real.utilities, **bound}, **kept)


def bind_expression(model: Model, expr: Expr, specs: Specs | None = None) -> Binding:
    """With each specification matched to one of the model's own states."""
    return bind_hypothesis(Hypothesis.plain(model), expr, specs or {}, {})


def bind_hypothesis(hypothesis: Hypothesis, expr: Expr, specs: Specs, quantities: Mapping[str, str]) -> Binding:
    """The specifications in `quantities` stand for the hypothesis's. The rest are matched to the states of its host."""
    model, behaviour = hypothesis.host, Behaviour(hypothesis.host)
    found, labelled = dict[The, Expr](), dict[The, str]()

    def variable_of(by: Ref | The) -> str:
        name = by.name if isinstance(by, Ref) else references(resolve(by))[0].name
        if name not in model.variables:
            raise BindingError(f"a trait refers to {name}, which is not a single state of the model")
        return name

    def resolve(specification: The) -> Expr:
        now = replace(specification, lag=0)
        if (name := quantities.get(lone_name(now) or "")) is not None:
            found[now], labelled[now] = hypothesis.meanings[name], name
        if now not in found:
            candidates: dict[str, Expr] = {name: Ref(name) for name in model.state_names}
            for trait in now.traits:
                if trait.supplied:
                    having = _supplied(model, trait.name, specs)
                else:
                    by = None if trait.by is None else variable_of(trait.by)
                    having = {n: e for n, e in candidates.items() if behaviour.has(n, trait.name, by, trait.bound)}
                candidates = {n: having.get(n, e) for n, e in candidates.items() if (n in having) != trait.negated}
            found[now] = _the_one(model, now, candidates)
        return delayed(found[now], specification.lag)

    bound = rewrite(expr, lambda node: resolve(node) if isinstance(node, The) else _with_plain_parents(node))
    matches = {expression_text(the): " ".join(expression_text(match).split()) for the, match in found.items()}
    matches |= {expression_text(the): hypothesis.rules[name] for the, name in labelled.items()}
    try:
        kind(bound, hypothesis.program.variables)
    except ModelError as error:
        where = "; ".join(f"{the} is {match}" for the, match in matches.items())
        raise BindingError(f"the utility does not fit the model: {error}" + (f" ({where})" if where else "")) from None
    return Binding(bound, matches, {name: hypothesis.rules[name] for name in labelled.values()}, hypothesis.program)


def _with_plain_parents(node: Expr) -> Expr:
    """A table whose parent was bound to a variable with other values, rewritten on the variable itself."""
    for i, parent in enumerate(node.parents if isinstance(node, Table) else ()):
        assert isinstance(node, Table)
        if isinstance(parent, Unary):
            parent = Table((parent.operand,), ((False,), (True,)), (Const(True), Const(False)))
        if isinstance(parent, Table):
            meanings = list(zip(parent.keys, parent.entries, strict=True))
            rows = [
                ((*key[:i], *own, *key[i + 1 :]), entry)
                for key, entry in zip(node.keys, node.entries, strict=True)
                for own, meaning in meanings
                if meaning == Const(key[i])
            ]
            parents = (*node.parents[:i], *parent.parents, *node.parents[i + 1 :])
            node = Table(parents, tuple(key for key, _ in rows), tuple(entry for _, entry in rows), node.default)
    return node


def _supplied(model: Model, name: str, specs: Specs) -> dict[str, Expr]:
    if name not in specs:
        raise MbufError(f'the specification "{name}" is not defined: pass it from Python, as specs={{"{name}": ...}}')
    spec = specs[name]
    if isinstance(spec, Labelled):
        return spec.matches(model)
    return {state: Ref(state) for state in model.state_names if spec(model, state)}


def _the_one(model: Model, specification: The, candidates: dict[str, Expr]) -> Expr:
    text = expression_text(specification)
    if not candidates:
        states = f"the candidates were {', '.join(model.state_names)}" if model.states else "the model has none"
        raise BindingError(f"{text} matches no state; {states}", model.state_names)
    if len(candidates) > 1:
        raise BindingError(f"{text} is ambiguous: it matches {', '.join(candidates)}", tuple(candidates))
    return next(iter(candidates.values()))
