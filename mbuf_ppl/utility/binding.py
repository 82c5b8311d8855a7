"""Section 4.2: matching the specifications in a utility to the variables of a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from ..model import BindingError, MbufError, Model, ModelError
from ..model.checks import kind
from ..model.expressions import Const, Expr, Ref, Table, The, Unary, delayed, references, rewrite
from ..model.printing import expression_text
from .labels import Labelled
from .traits import Behaviour

# What `the("name")` stands for: labelled steps, or a test of a model and the name of one of its states.
Specs = Mapping[str, Labelled | Callable[[Model, str], bool]]


@dataclass(frozen=True)
class Binding:
    """A utility in terms of one model's own variables. `matches` says what each specification was bound to."""

    expression: Expr
    matches: Mapping[str, str]

    def __str__(self) -> str:
        found = ", ".join(f"{specification} is {match}" for specification, match in self.matches.items())
        return expression_text(self.expression) + (f"  ({found})" if found else "")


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
    return bind_expression(model, model.utilities[utility_name(model, utility)], specs)


def bind_expression(model: Model, expr: Expr, specs: Specs | None = None) -> Binding:
    behaviour, found = Behaviour(model), dict[The, Expr]()

    def variable_of(by: Ref | The) -> str:
        return by.name if isinstance(by, Ref) else references(resolve(by))[0].name

    def resolve(specification: The) -> Expr:
        now = replace(specification, lag=0)
        if now not in found:
            candidates: dict[str, Expr] = {name: Ref(name) for name in model.state_names}
            for trait in now.traits:
                if trait.supplied:
                    having = _supplied(model, trait.name, specs or {})
                else:
                    by = None if trait.by is None else variable_of(trait.by)
                    having = {n: e for n, e in candidates.items() if behaviour.has(n, trait.name, by, trait.bound)}
                candidates = {n: having.get(n, e) for n, e in candidates.items() if (n in having) != trait.negated}
            found[now] = _the_one(model, now, candidates)
        return delayed(found[now], specification.lag)

    bound = rewrite(expr, lambda node: resolve(node) if isinstance(node, The) else _with_plain_parents(node))
    matches = {expression_text(the): " ".join(expression_text(match).split()) for the, match in found.items()}
    try:
        kind(bound, model.variables)
    except ModelError as error:
        where = "; ".join(f"{the} is {match}" for the, match in matches.items())
        raise BindingError(f"the utility does not fit the model: {error}" + (f" ({where})" if where else "")) from None
    return Binding(bound, matches)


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
