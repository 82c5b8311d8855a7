"""Putting programs together from rules, and from each other."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from ..model import History, Model, Variable
from ..model.expressions import Const, Expr, Ref, Table, Unary, references, renamed, rewrite, walk

# Fewer episodes than this cannot pay for an init.
FEWEST_EPISODES = 4
# Editing longer tables row by row leads nowhere.
_EDITABLE_ROWS = 24


def hidden(index: int | str, values: tuple = (False, True)) -> Variable:
    """A state under a working name that no column has. `assemble` gives it its real one."""
    return Variable(f"\0{index}", values)


def state_names(history: History, count: int) -> list[str]:
    """s1, s2, ..., or another letter if the log has taken those."""
    prefixes = itertools.chain("szx", ("s" + "_" * n for n in itertools.count(1)))
    return next(
        names for p in prefixes if history.columns.keys().isdisjoint(names := [f"{p}{i + 1}" for i in range(count)])
    )


def assemble(
    history: History, states: Iterable[Variable], rules: Mapping[str, Expr], init: Mapping[str, Expr] | None = None
) -> Model:
    """The program of these rules, without the states that nothing needs, and the rest named in order of use."""
    by_name, init = {state.name: state for state in states}, init or {}
    needed = [observation.name for observation in history.observations]
    for name in needed:
        reads = references(rules[name]) + (references(init[name]) if name in init else ())
        needed.extend(n for n in dict.fromkeys(ref.name for ref in reads) if n in by_name and n not in needed)
    kept = needed[len(history.observations) :]
    names = dict(zip(kept, state_names(history, len(kept)), strict=True))
    same = all(old == new for old, new in names.items())

    def translated(exprs: Mapping[str, Expr]) -> dict[str, Expr]:
        return {names.get(n, n): exprs[n] if same else renamed(exprs[n], names) for n in needed if n in exprs}

    variables = tuple(by_name[old] if old == new else Variable(new, by_name[old].values) for old, new in names.items())
    return Model(history.actions, variables, history.observations, translated(rules), translated(init))


def crossed(history: History, host: Model, donor: Model, observations: Collection[str]) -> Model:
    """`host`, with the rules of some observations, and the states behind them, taken from `donor`."""
    states = [hidden(f"donated {i}", state.values) for i, state in enumerate(donor.states)]
    names = {old.name: new.name for old, new in zip(donor.states, states, strict=True)}
    rules, init = ({names.get(n, n): renamed(r, names) for n, r in part.items()} for part in (donor.rules, donor.init))
    taken = {name: rule for name, rule in rules.items() if name in observations or name in names.values()}
    return assemble(history, [*host.states, *states], {**host.rules, **taken}, {**host.init, **init})


def seen_reads(program: Model) -> list[Ref]:
    """What the rules read of the log itself, apart from this step's actions."""
    refs = dict.fromkeys(ref for rule in program.rules.values() for ref in references(rule))
    return [r for r in refs if r.name not in program.state_names and (r.lag or r.name in program.rules)]


def is_editable(program: Model) -> bool:
    """Whether a program is one to build on: it keeps its memory in states, and has no large table or weighted sum."""
    nodes = [node for rule in program.rules.values() for node in walk(rule)]
    rows = sum(len(node.keys) for node in nodes if isinstance(node, Table))
    has_sum = any(isinstance(node, Unary) and node.op == "logistic" for node in nodes)
    return rows <= _EDITABLE_ROWS and not has_sum and not seen_reads(program)


def through_copies(program: Model, expr: Expr) -> Expr:
    """`expr`, reading the state itself wherever it reads a sensor that is a plain copy of one."""

    def source(node: Expr) -> Expr:
        if isinstance(node, Ref) and not node.lag and node.name not in program.state_names:
            rule = program.rules.get(node.name)
            return rule if isinstance(rule, Ref) and not rule.lag and rule.name in program.state_names else node
        return node

    return rewrite(expr, source)


def remembering_in_states(history: History, program: Model) -> Model:
    """The same behaviour with all memory in states, so that a utility has something to be bound to."""
    program = replace(program, rules={name: through_copies(program, rule) for name, rule in program.rules.items()})
    read = {ref.name for ref in seen_reads(program)}
    readers = {
        o.name for o in program.observations if set(references(program.rules[o.name])) & set(seen_reads(program))
    }
    holders = {
        name: hidden(f"holds {name}", history.variables[name].values)
        for name in history.columns
        if name in read | readers
    }

    def held(node: Expr) -> Expr:
        if isinstance(node, Ref) and node.name in holders and (node.lag or node.name in program.rules):
            return Ref(holders[node.name].name, node.lag)
        return node

    rules = {name: rewrite(rule, held) for name, rule in program.rules.items()}
    for name, holder in holders.items():
        rules[holder.name] = rules.get(name, Ref(name))
        if name in program.rules:
            rules[name] = Ref(holder.name)
    init = {holder.name: Const(holder.values[0]) for name, holder in holders.items() if name in read}
    return assemble(history, [*program.states, *holders.values()], rules, {**program.init, **init})
