"""Adding states that remember, so that an expression about several steps becomes one about a single step."""

from collections.abc import Container, Sequence

from ..model import Model, Variable
from ..model.expressions import Const, Expr, Ref, rewrite


def unused_name(model: Model, wanted: str, taken: Container[str] = ()) -> str:
    while wanted in model.variables or wanted in taken:
        wanted += "_"
    return wanted


def with_memory(
    model: Model, exprs: Sequence[Expr], reach: int, known: Container[str] = ()
) -> tuple[Model, list[Expr]]:
    """A model of the same behaviour, and `exprs` rewritten to look back at most `reach` steps, and only at states.

    The rules too then look back only at states. References to the columns in `known` are left as they are.
    """
    added: dict[Ref, Variable] = {}
    rules, init = dict(model.rules), dict(model.init)

    def holder(ref: Ref) -> str:
        """The state whose present value is that of `ref`."""
        if not ref.lag and ref.name in model.state_names:
            return ref.name
        if ref not in added:
            source = Ref(holder(Ref(ref.name, ref.lag - 1)), 1) if ref.lag else ref
            name = unused_name(model, f"{ref.name}_{ref.lag}_ago", rules)
            added[ref] = Variable(name, model.variables[ref.name].values)
            rules[name], init[name] = source, Const(added[ref].values[0])
        return added[ref].name

    def within(expr: Expr, steps: int) -> Expr:
        def change(node: Expr) -> Expr:
            if isinstance(node, Ref) and node.lag and node.name not in known:
                return Ref(holder(Ref(node.name, node.lag - steps)), steps)
            return node

        return rewrite(expr, change)

    rewritten = [within(expr, reach) for expr in exprs]
    for name, factor in model.factors.items():
        if any(parent.lag and parent.name not in model.state_names for parent in factor.parents):
            rules[name] = within(model.rules[name], 1)
    if not added:
        return model, rewritten
    return Model(model.actions, model.states + tuple(added.values()), model.observations, rules, init), rewritten
