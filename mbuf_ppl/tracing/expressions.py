"""Python's expressions, evaluated on all paths at once."""

import ast
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from torch import Tensor

from .diagrams import equals
from .lifting import Lifting
from .paths import MistakeError, Untraceable
from .scopes import Scope
from .source import Definition
from .varying import UNBOUND, Drained

# Each operator's name in the module `operator`.
ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.MatMult: "matmul",
    ast.BitAnd: "and",
    ast.BitOr: "or",
    ast.BitXor: "xor",
    ast.LShift: "lshift",
    ast.RShift: "rshift",
}
_SIGNS: dict[type, Callable] = {ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: operator.invert}
_CONVERSIONS: dict[int, Callable] = {-1: lambda value: value, ord("s"): str, ord("r"): repr, ord("a"): ascii}
# No Python name can clash with this one.
_ITEMS = "<items>"


def _refuse_mixed(left: Any, right: Any) -> None:
    """Torch finds a number and a name unequal without a word, which is never what was meant."""
    if {type(left), type(right)} == {Tensor, str}:
        name = left if isinstance(left, str) else right
        raise MistakeError(f"a number is compared with {name!r}, which it can never equal; use that value's index")


def _equal(left: Any, right: Any) -> Any:
    _refuse_mixed(left, right)
    return left == right


def _unequal(left: Any, right: Any) -> Any:
    _refuse_mixed(left, right)
    return left != right


_COMPARISONS: dict[type, Callable] = {
    ast.Eq: _equal,
    ast.NotEq: _unequal,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda item, container: item in container,
    ast.NotIn: lambda item, container: item not in container,
}


class Caller(Protocol):
    """What expressions need from the rest of the interpreter."""

    def call(self, function: Any, args: list[Any], kwargs: dict[str, Any]) -> Any: ...
    def define(self, definition: Definition, scope: Scope) -> Any: ...


class Expressions:
    def __init__(self, lifting: Lifting, caller: Caller, scope: Scope) -> None:
        self.lifting, self.path, self.caller, self.scope = lifting, lifting.path, caller, scope

    def value(self, node: ast.expr | None) -> Any:
        lifting, value = self.lifting, self.value
        match node:
            case None:
                return None
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                return self._stored(self.scope[name])
            case ast.Attribute(owner, name):
                return self._stored(lifting.pure(lambda found: getattr(found, name), value(owner), deep=False))
            case ast.Subscript(container, key):
                return self.item(value(container), value(key))
            case ast.Slice(lower, upper, step):
                return slice(value(lower), value(upper), value(step))
            case ast.BinOp(left, op, right):
                return self.arithmetic(ARITHMETIC[type(op)], value(left), value(right))
            case ast.UnaryOp(ast.Not(), operand):
                return lifting.varying(lifting.truth(value(operand)), operator.not_)
            case ast.UnaryOp(op, operand):
                return lifting.pure(_SIGNS[type(op)], value(operand))
            case ast.BoolOp(op, operands):
                return self._short_circuit(isinstance(op, ast.Or), operands)
            case ast.Compare(left, ops, others):
                return self._compared(value(left), list(zip(ops, others, strict=True)))
            case ast.IfExp(test, then, otherwise):
                return self.path.cases(lifting.truth(value(test)), lambda holds: value(then if holds else otherwise))
            case ast.Call(function, args, keywords):
                callee, positional = value(function), self._items(args)
                names = [None if keyword.arg is None else ast.Constant(keyword.arg) for keyword in keywords]
                return self.caller.call(callee, positional, self._dict(names, [k.value for k in keywords]))
            case ast.Lambda():
                return self.caller.define(node, self.scope)
            case ast.NamedExpr(target, assigned) if _ITEMS not in self.scope.variables:
                self.assign(target, value(assigned))
                return self.scope[target.id]
            case ast.JoinedStr(parts):
                return lifting.pure(lambda *texts: "".join(texts), *map(value, parts))
            case ast.FormattedValue(shown, conversion, form):
                convert = _CONVERSIONS[conversion]
                return lifting.pure(lambda found, spec: format(convert(found), spec or ""), value(shown), value(form))
        return self._container(node)

    def _container(self, node: ast.expr) -> Any:
        match node:
            case ast.Tuple(items):
                return tuple(self._items(items))
            case ast.List(items):
                return self.path.made(self._items(items))
            case ast.Set(items):
                return self.lifting.pure(set, self._items(items))
            case ast.Dict(keys, values):
                return self.path.made(self._dict(keys, values))
            case ast.GeneratorExp(item, clauses):
                return self._gathered(Drained, item, clauses)
            case ast.ListComp(item, clauses):
                return self._gathered(list, item, clauses)
            case ast.SetComp(item, clauses):
                return self.lifting.pure(set, self._gathered(tuple, item, clauses))
            case ast.DictComp(key, item, clauses):
                return self._gathered(dict, ast.Tuple([key, item]), clauses)
        raise Untraceable(f"it uses `{ast.unparse(node)[:40]}`")

    def _stored(self, value: Any) -> Any:
        value = self.lifting.here(value)
        for option in self.lifting.options(value):
            if option is UNBOUND:
                raise Untraceable("it may read a variable that it has not set")
            if isinstance(option, Iterator | Drained):
                raise Untraceable("it keeps an iterator in a variable")
        return value

    def item(self, container: Any, key: Any) -> Any:
        def look_up(found: Any) -> Any:
            return self.lifting.pure(lambda at: found[at], key)

        def look_up_or_add(found: Any) -> Any:
            self.lifting.about_to_change(found)
            return self.lifting.with_effects(lambda at: found[at], key)

        if any(isinstance(option, defaultdict) for option in self.lifting.options(container)):
            return self._stored(self.lifting.each(container, look_up_or_add))
        return self._stored(self.lifting.pure(look_up, container, deep=False))

    def arithmetic(self, name: str, left: Any, right: Any) -> Any:
        is_joining = name in ("add", "mul", "or") and isinstance(left, list | tuple | dict)
        result = self.lifting.pure(getattr(operator, f"__{name}__"), left, right, deep=not is_joining)
        return self.path.made(result) if isinstance(result, list | dict) else result

    def equal(self, left: Any, right: Any) -> Any:
        return self.lifting.pure(_equal, left, right)

    def _short_circuit(self, is_or: bool, operands: list[ast.expr]) -> Any:
        first = self.value(operands[0])
        if len(operands) == 1:
            return first
        stops = equals(self.lifting.truth(first), is_or)
        return self.path.cases(stops, lambda stop: first if stop else self._short_circuit(is_or, operands[1:]))

    def _compared(self, left: Any, chain: list[tuple[ast.cmpop, ast.expr]]) -> Any:
        op, right = chain[0][0], self.value(chain[0][1])
        if isinstance(op, ast.In | ast.NotIn) and isinstance(right, dict):
            right = right.keys()
        result = self.lifting.pure(_COMPARISONS[type(op)], left, right, deep=not isinstance(op, ast.Is | ast.IsNot))
        if len(chain) == 1:
            return result
        holds = self.lifting.truth(result)
        return self.path.cases(holds, lambda so_far: self._compared(right, chain[1:]) if so_far else result)

    def _items(self, nodes: list[ast.expr]) -> list[Any]:
        items: list[Any] = []
        for node in nodes:
            items += self.value(node.value) if isinstance(node, ast.Starred) else [self.value(node)]
        return items

    def _dict(self, keys: list[Any], values: list[ast.expr]) -> dict[Any, Any]:
        found: dict[Any, Any] = {}
        for key, value in zip(keys, values, strict=True):
            found.update(self.value(value) if key is None else {self.value(key): self.value(value)})
        return found

    def _gathered(self, kind: type, item: ast.expr, clauses: list[ast.comprehension]) -> Any:
        """A comprehension. Its items grow as a tuple, whose length may differ between paths, unlike a list's."""
        inner = Expressions(self.lifting, self.caller, Scope(self.path, self.scope))
        inner.scope[_ITEMS] = ()
        inner._gather(item, clauses, [])
        return self.lifting.pure(lambda items: self.path.made(kind(items)), inner.scope[_ITEMS], deep=False)

    def _gather(self, item: ast.expr, clauses: list[ast.comprehension], tests: list[ast.expr]) -> None:
        def loop(iterable: Any) -> None:
            for element in iterable:
                self.assign(clauses[0].target, element)
                self._gather(item, clauses[1:], clauses[0].ifs)

        if tests:
            passes = self.lifting.truth(self.value(tests[0]))
            self.path.cases(passes, lambda passed: self._gather(item, clauses, tests[1:]) if passed else None)
        elif clauses:
            self.lifting.each(self.value(clauses[0].iter), loop)
        else:
            self.scope[_ITEMS] = self.lifting.pure(operator.add, self.scope[_ITEMS], (self.value(item),), deep=False)

    def assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name):
                self.scope[name] = value
            case ast.Tuple(targets) | ast.List(targets):
                self.lifting.each(value, lambda items: self._unpack(targets, list(items)))
            case ast.Subscript(container, key):
                self.set_item(self.value(container), self.value(key), value)
            case ast.Attribute(owner, name):
                self.lifting.each(self.value(owner), lambda found: self._set_attribute(found, name, value))

    def _unpack(self, targets: list[ast.expr], items: list[Any]) -> None:
        for place, target in enumerate(targets):
            if isinstance(target, ast.Starred):
                end = len(items) - (len(targets) - place - 1)
                items[place:end] = [self.path.made(items[place:end])]
        for target, item in zip(targets, items, strict=True):
            self.assign(target.value if isinstance(target, ast.Starred) else target, item)

    def set_item(self, container: Any, key: Any, value: Any) -> None:
        def store_in(found: Any) -> None:
            def store(at: Any, stored: Any = value) -> None:
                self.lifting.about_to_change(found)
                found[at] = stored

            # A list or a dict can hold a value that differs between paths as it is.
            self.lifting.with_effects(store, *([key] if isinstance(found, list | dict) else [key, value]))

        self.lifting.each(container, store_in)

    def _set_attribute(self, owner: Any, name: str, value: Any) -> None:
        if isinstance(owner, Tensor) or hasattr(getattr(type(owner), name, None), "__set__"):
            raise Untraceable(f"it sets the property {name}")
        self.path.before_writing(vars(owner))
        setattr(owner, name, value)
