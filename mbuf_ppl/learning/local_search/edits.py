"""Small changes to a program's text."""

from collections.abc import Iterator, Mapping

from ...model import History, Model, ModelError, Variable
from ...model.checks import evaluation_order, kind
from ...model.code import implied_weight
from ...model.expressions import (
    LOGICAL,
    Binary,
    Choice,
    Const,
    Expr,
    Flip,
    If,
    Ref,
    Table,
    Unary,
    children,
    delayed,
    is_coin,
    references,
    rewrite,
    walk,
    with_children,
)
from ...model.factors import tabulate
from ..programs import assemble

Edit = Mapping[str, Expr]
# Noise that is added to a rule, for EM to fit, starts at this rate.
FIRST_NOISE = 0.001
# A coin that shows one side less often than this is tried as a constant.
_FAINT = 0.003
# Rows are dropped one at a time only from a table of up to this many.
_SHORT_TABLE = 12


def edited(history: History, program: Model, rules: Edit, extra: tuple[Variable, ...] = ()) -> Model | None:
    """`program` with some rules replaced, or None if that is no program of the hypothesis space.

    In that space only states look back a step, and only at states; and a Boolean's rule is Boolean, so that a coin
    can be put on it.
    """
    hidden = {state.name for state in program.states + extra}
    for name, rule in rules.items():
        if rule is not program.rules.get(name) and any(
            r.lag and not {name, r.name} <= hidden for r in references(rule)
        ):
            return None
    try:
        found = assemble(history, program.states + extra, {**program.rules, **rules}, program.init)
    except ModelError:
        return None
    return None if numeric_booleans(found) else found


def stays_in_range(variable: Variable, rule: Expr, variables: Mapping[str, Variable]) -> bool:
    """Whether a rule gives one of the variable's values for all values of its parents. It must be well formed."""
    kind(rule, variables)
    try:
        tabulate(variable, rule, variables)
    except ModelError:
        return False
    return True


def has_cycle(rules: Mapping[str, Expr]) -> bool:
    """Whether some variables read each other within one step."""
    try:
        evaluation_order(rules)
    except ModelError:
        return True
    return False


def numeric_booleans(program: Model) -> list[str]:
    """The Boolean variables whose rules give the numbers 0 and 1."""
    booleans = [name for name in program.rules if program.variables[name].kind == "Boolean"]
    unclear = [name for name in booleans if getattr(program.rules[name], "op", None) not in ("not", *LOGICAL)]
    return [name for name in unclear if kind(program.rules[name], program.variables) != "Boolean"]


def places(expr: Expr, path: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Expr]]:
    """Each node and the way to it. Tables are not entered."""
    yield path, expr
    for i, child in enumerate(() if isinstance(expr, Table) else children(expr)):
        yield from places(child, (*path, i))


def replaced(expr: Expr, path: tuple[int, ...], new: Expr) -> Expr:
    if not path:
        return new
    below = list(children(expr))
    below[path[0]] = replaced(below[path[0]], path[1:], new)
    return with_children(expr, tuple(below))


def simplified(expr: Expr) -> Expr:
    """Without Boolean constants and double negations."""

    def step(node: Expr) -> Expr:
        match node:
            case Unary("not", Unary("not", inner)):
                return inner
            case Unary("not", Const(bool(value))):
                return Const(not value)
            case Unary("not", Flip(p)):
                return Flip(implied_weight([p]))
            case If(Const(value), then, otherwise):
                return then if value else otherwise
            case If(test, then, Const(False)):
                return Binary("and", test, then)
            case If(test, Const(True), otherwise):
                return Binary("or", test, otherwise)
            case If(Unary("not", test), then, otherwise):
                return If(test, otherwise, then)
            case Binary(op, Const(bool(value)), other) | Binary(op, other, Const(bool(value))) if op in LOGICAL:
                if op == "xor":
                    return step(Unary("not", other)) if value else other
                return other if value == (op == "and") else Const(value)
            case Binary("xor", x, Binary("xor", y, z)):
                return Binary("xor", step(Binary("xor", x, y)), z)
            case Binary("xor", Unary("not", x), Flip(p)):
                return Binary("xor", x, Flip(implied_weight([p])))
            case Binary("xor", Flip() as noise, other) if not isinstance(other, Flip):
                return step(Binary("xor", other, noise))
        return node

    return rewrite(expr, step)


def coins(expr: Expr) -> int:
    return sum(map(is_coin, walk(expr)))


def with_noise(variable: Variable, rule: Expr, probability: float) -> Expr:
    """A rule that now and then gives any value."""
    if variable.kind == "Boolean":
        return Binary("xor", rule, Flip(probability))
    return If(Flip(probability), Choice(tuple(map(Const, variable.values))), rule)


def substituted(program: Model, name: str, by: Expr) -> dict[str, Expr]:
    """The rules, with `by` in place of a variable wherever they read it."""

    def change(node: Expr) -> Expr:
        return delayed(by, node.lag) if isinstance(node, Ref) and node.name == name else node

    return {other: simplified(rewrite(rule, change)) for other, rule in program.rules.items()}


def negated(program: Model, name: str) -> Edit:
    """The same behaviour, with a Boolean state inverted."""
    rules = substituted(program, name, Unary("not", Ref(name)))
    return rules | {name: simplified(_opposite(rules[name]))}


def _opposite(expr: Expr) -> Expr:
    """`not expr`, with the negation pushed in where it cancels one."""
    match expr:
        case If(test, then, otherwise) if any(isinstance(branch, Unary) for branch in (then, otherwise)):
            return If(test, _opposite(then), _opposite(otherwise))
        case Binary("xor", left, right) if any(isinstance(node, Unary) for node in walk(left)):
            return Binary("xor", _opposite(left), right)
        case Binary("xor", left, Unary("not", right)):
            return Binary("xor", left, right)
    return Unary("not", expr)


def hoistings(program: Model) -> Iterator[tuple[Edit, Variable]]:
    """Compute part of a rule a step earlier, in a new state. Two delay lines that end in one gate become one."""
    spare = Variable("\0new")
    for name, rule in program.rules.items():
        lag = int(name in program.state_names)
        for path, node in places(rule):
            refs = references(node)
            of_states = len(refs) > 1 and all(ref.lag == lag and ref.name in program.state_names for ref in refs)
            if of_states and isinstance(node, Binary) and node.op in LOGICAL and not coins(node):
                earlier = rewrite(node, lambda n: program.rules[n.name] if isinstance(n, Ref) else n)
                yield {name: replaced(rule, path, Ref(spare.name, lag)), spare.name: simplified(earlier)}, spare


def shortenings(program: Model) -> Iterator[Edit]:
    """Edits that may make a program shorter, those that remove a whole state first."""
    yield {name: without_faint_coins(rule) for name, rule in program.rules.items()}
    for state in program.states:
        stand_ins: list[Expr] = [Ref(v.name) for v in program.states if v != state and v.values == state.values]
        if state.kind == "Boolean":
            stand_ins += [Const(False), Const(True), *(Unary("not", ref) for ref in stand_ins)]
        rule = program.rules[state.name]
        if all(ref.name != state.name for ref in references(rule)):
            stand_ins.insert(0, rule)
        yield from (substituted(program, state.name, by) for by in stand_ins)
        if state.kind == "Boolean":
            yield negated(program, state.name)
    for name, rule in program.rules.items():
        for path, node in places(rule):
            yield from ({name: simplified(replaced(rule, path, new))} for new in _smaller(node))


def without_faint_coins(rule: Expr) -> Expr:
    def change(node: Expr) -> Expr:
        is_faint = isinstance(node, Flip) and min(node.probability, 1 - node.probability) < _FAINT
        return Const(node.probability > 0.5) if isinstance(node, Flip) and is_faint else node

    return simplified(rewrite(rule, change))


def _smaller(node: Expr) -> Iterator[Expr]:
    match node:
        case Flip(p):
            yield Const(p > 0.5)
        case Choice(options, weights):
            yield from [Choice(options)] * bool(weights)
            yield options[node.probabilities.index(max(node.probabilities))]
        case Table(parents, keys, entries, default):
            yield from parents
            for i in range(len(keys) if default and len(keys) <= _SHORT_TABLE else 0):
                yield Table(parents, keys[:i] + keys[i + 1 :], entries[:i] + entries[i + 1 :], default)
        case If(test, then, otherwise):
            yield from (otherwise, then)
            # `if g then x + 1 else x` is `x + g`.
            yield from (replaced(then, path, test) for path, inner in places(then) if inner == Const(1))
            for branch, when in ((then, test), (otherwise, Unary("not", test))):
                if isinstance(branch, Binary) and branch.op not in LOGICAL:
                    yield from (
                        replaced(branch, at, Binary("and", x, when)) for at, x in places(branch) if isinstance(x, Ref)
                    )
            if isinstance(otherwise, If):
                yield If(Binary("or", test, otherwise.condition), then, otherwise.otherwise)
            for shared in [c for c in children(then) if c in children(otherwise)]:
                if isinstance(then, Binary) and isinstance(otherwise, Binary) and then.op == otherwise.op:
                    x, y = (b.left if b.right == shared else b.right for b in (then, otherwise))
                    yield Binary(then.op, If(test, x, y), shared)
        case Binary(op, left, right):
            yield from (left, right)
            if op in (*LOGICAL, "=="):
                yield from (Unary("not", side) for side in (left, right) if not isinstance(side, Ref) or op != "and")
                yield from [Binary("xor", left, right)] * (op != "xor")
        case Unary(_, operand):
            yield operand
