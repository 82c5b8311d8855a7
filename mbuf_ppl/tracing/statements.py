"""Python's statements, run on all paths at once.

`return`, `break` and `continue` set a variable, `<flow>`, which differs between paths like any other. What follows
them runs only on the paths that are still going.
"""

import ast
import enum
import importlib
import itertools
import operator
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

from torch import Tensor

from .diagrams import Diagram, either, equals, narrowed
from .expressions import ARITHMETIC, Expressions
from .lifting import MOST_ITEMS
from .paths import Untraceable
from .source import package_of
from .varying import Held, diagram_of

# No Python name can clash with these.
_FLOW, _RESULT = "<flow>", "<result>"
# Beyond this many rounds, a `while` whose end differs between paths probably has none, like tossing until heads.
_MOST_UNCERTAIN_ROUNDS = 256


class _Flow(enum.Enum):
    GOING = enum.auto()
    CONTINUE = enum.auto()
    BREAK = enum.auto()
    EXHAUSTED = enum.auto()
    RETURN = enum.auto()


class Statements:
    """One call of a function."""

    def __init__(self, expressions: Expressions) -> None:
        self.expressions, self.value = expressions, expressions.value
        self.lifting, self.path, self.scope = expressions.lifting, expressions.path, expressions.scope

    def result(self, body: list[ast.stmt]) -> Any:
        self.scope[_FLOW] = _Flow.GOING
        self.scope[_RESULT] = None
        self._block(body)
        return self.lifting.here(self.scope[_RESULT])

    def _going(self) -> Diagram:
        flow = self.scope[_FLOW]
        if isinstance(flow, _Flow):
            return flow is _Flow.GOING
        return narrowed(equals(diagram_of(flow), Held(_Flow.GOING)), self.path.guard)

    def _where_going(self, run: Callable[[], None]) -> None:
        self.path.cases(self._going(), lambda going: run() if going else None)

    def _resume(self, after: _Flow) -> None:
        self.scope[_FLOW] = self.lifting.pure(lambda flow: _Flow.GOING if flow is after else flow, self.scope[_FLOW])

    def _block(self, body: list[ast.stmt]) -> None:
        for place, statement in enumerate(body):
            if self._going() != True:  # noqa: E712 (a diagram is true without being always true)
                rest = body[place:]
                return self._where_going(lambda: self._block(rest))  # noqa: B023 (it is called at once)
            self._run(statement)

    def _run(self, statement: ast.stmt) -> None:
        match statement:
            case ast.Expr(value):
                self.value(value)
            case ast.Assign(targets, value):
                result = self.value(value)
                for target in targets:
                    self.expressions.assign(target, result)
            case ast.AnnAssign(target, _, value) if value is not None:
                self.expressions.assign(target, self.value(value))
            case ast.AugAssign(target, op, value):
                self._augment(target, ARITHMETIC[type(op)], value)
            case ast.If(test, then, otherwise):
                self.path.cases(self._truth(test), lambda holds: self._block(then if holds else otherwise))
            case ast.For(target, iterable, body, otherwise):
                self.lifting.each(self.value(iterable), lambda items: self._for(target, items, body, otherwise))
            case ast.While(test, body, otherwise):
                self._while(test, body, otherwise)
            case ast.Return(value):
                self.scope[_RESULT] = self.value(value)
                self.scope[_FLOW] = _Flow.RETURN
            case ast.Break():
                self.scope[_FLOW] = _Flow.BREAK
            case ast.Continue():
                self.scope[_FLOW] = _Flow.CONTINUE
            case ast.With(items, body):
                self._with(items, body)
            case ast.Match(subject, cases):
                self._match(self.value(subject), cases)
            case ast.FunctionDef(name, decorator_list=[]):
                self.scope[name] = self.expressions.caller.define(statement, self.scope)
            case ast.Try(body, _, otherwise, []):
                # An exception on any path ends the tracing, so no handler is ever wanted.
                self._block(body + otherwise)
            case ast.Assert(test):
                if self.path.is_possible(equals(self._truth(test), False)):
                    raise Untraceable("one of its assertions can fail")
            case ast.Nonlocal(names):
                self.scope.nonlocals.update(names)
            case ast.Import(aliases):
                for alias in aliases:
                    module = importlib.import_module(alias.name)
                    top = alias.name.partition(".")[0]
                    self.scope[alias.asname or top] = module if alias.asname else importlib.import_module(top)
            case ast.Pass() | ast.AnnAssign():
                pass
            case _:
                raise Untraceable(f"it uses `{ast.unparse(statement).split()[0]}` at line {statement.lineno}")

    def _truth(self, test: ast.expr) -> Diagram:
        return self.lifting.truth(self.value(test))

    def _augment(self, target: ast.expr, name: str, value: ast.expr) -> None:
        if isinstance(target, ast.Subscript):
            container, key = self.value(target.value), self.value(target.slice)
            # Part of a tensor is written back below in any case, so it need not change in place first.
            combine = self.expressions.arithmetic if isinstance(container, Tensor) else self._augmented
            result = combine(name, self.expressions.item(container, key), self.value(value))
            self.expressions.set_item(container, key, result)
        else:
            self.expressions.assign(target, self._augmented(name, self.value(target), self.value(value)))

    def _augmented(self, name: str, old: Any, operand: Any) -> Any:
        method = f"__i{name}__"
        if not any(hasattr(option, method) for option in self.lifting.options(old)):
            return self.expressions.arithmetic(name, old, operand)

        def change(target: Any) -> Any:
            def in_place(definite: Any) -> Any:
                self.lifting.about_to_change(target)
                return getattr(operator, method)(target, definite)

            if isinstance(target, list) and isinstance(operand, list | tuple):
                return in_place(operand)
            return self.lifting.with_effects(in_place, operand)

        return self.lifting.each(old, change)

    def _for(self, target: ast.expr, items: Iterable, body: list[ast.stmt], otherwise: list[ast.stmt]) -> None:
        def one_round(item: Any) -> None:
            self.expressions.assign(target, item)
            self._block(body)
            self._resume(_Flow.CONTINUE)

        for item in items:
            self._where_going(lambda: one_round(item))  # noqa: B023 (it is called at once)
            if not self._going():
                break
        self._after_loop(otherwise)

    def _while(self, test: ast.expr, body: list[ast.stmt], otherwise: list[ast.stmt]) -> None:
        def one_round(holds: bool) -> None:
            if holds:
                self._block(body)
                self._resume(_Flow.CONTINUE)
            else:
                self.scope[_FLOW] = _Flow.EXHAUSTED

        for rounds in itertools.count():
            going = self._going()
            if not going:
                break
            if rounds > (MOST_ITEMS if going == True else _MOST_UNCERTAIN_ROUNDS):  # noqa: E712 (as above)
                raise Untraceable("it has a loop that may not end")
            self._where_going(lambda: self.path.cases(self._truth(test), one_round))
        self._resume(_Flow.EXHAUSTED)
        self._after_loop(otherwise)

    def _after_loop(self, otherwise: list[ast.stmt]) -> None:
        # A `break` in the `else` block belongs to the loop around this one, so it must not be resumed here.
        unbroken = self._going()
        self._resume(_Flow.BREAK)
        if otherwise:
            self.path.cases(unbroken, lambda runs: self._block(otherwise) if runs else None)

    def _with(self, items: list[ast.withitem], body: list[ast.stmt]) -> None:
        with ExitStack() as stack:
            for item in items:
                manager = self.value(item.context_expr)
                if package_of(manager).partition(".")[0] not in ("pyro", "torch"):
                    raise Untraceable(f"it uses `with {ast.unparse(item.context_expr)[:40]}`")
                entered = stack.enter_context(manager)
                if item.optional_vars:
                    self.expressions.assign(item.optional_vars, entered)
            self._block(body)

    def _match(self, subject: Any, cases: list[ast.match_case]) -> None:
        if not cases:
            return
        case = cases[0]

        def guarded(matches: bool) -> Any:
            return self.value(case.guard) if matches and case.guard else bool(matches)

        taken = self.lifting.truth(self.path.cases(self._matches(subject, case.pattern), guarded))
        self.path.cases(taken, lambda holds: self._block(case.body) if holds else self._match(subject, cases[1:]))

    def _matches(self, subject: Any, pattern: ast.pattern) -> Diagram:
        match pattern:
            case ast.MatchValue(value):
                return self.lifting.truth(self.expressions.equal(subject, self.value(value)))
            case ast.MatchSingleton(value):
                return self.lifting.truth(self.lifting.pure(operator.is_, subject, value, deep=False))
            case ast.MatchOr(patterns):
                found = False
                for alternative in patterns:
                    found = either(found, self._matches(subject, alternative))
                return found
            case ast.MatchAs(None, None):
                return True
        raise Untraceable(f"it uses the pattern `{ast.unparse(pattern)[:40]}`")
