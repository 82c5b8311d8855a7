"""Calling a user's function on all paths at once, by interpreting its source.

At a branch on an unknown, both sides run and their variables are merged, so the work follows the length of the
function and not the number of its paths. Whatever cannot be followed exactly raises `Untraceable`.
"""

import ast
import functools
import inspect
from dataclasses import dataclass
from types import FunctionType, MethodType
from typing import Any

import torch

from .branching import AllPaths
from .expressions import Expressions
from .library import call_library, reads_container
from .lifting import Lifting
from .paths import Untraceable
from .scopes import Scope, surroundings
from .shadows import Shadows
from .source import Definition, definition_of, is_users
from .statements import Statements

_Parameter = inspect.Parameter


@dataclass(frozen=True, eq=False)
class Closure:
    """An interpreted function. Library code may call it back, as `sorted` calls its key."""

    interpreter: "Interpreter"
    definition: Definition
    signature: inspect.Signature
    outside: Scope | dict[str, Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        interpreter = self.interpreter
        arguments = self.signature.bind(*args, **kwargs)
        arguments.apply_defaults()
        scope = Scope(interpreter.path, self.outside)
        scope.variables.update(arguments.arguments)
        expressions = Expressions(interpreter.lifting, interpreter, scope)
        body = self.definition.body
        return Statements(expressions).result(body) if isinstance(body, list) else expressions.value(body)


class Interpreter:
    def __init__(self, path: AllPaths, shadows: Shadows) -> None:
        self.path, self.lifting = path, Lifting(path, shadows)
        self._closures: dict[FunctionType, Closure] = {}

    def call(self, function: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if all(map(reads_container, self.lifting.options(function))):
            return self.lifting.pure(lambda definite: self._call(definite, args, kwargs), function, deep=False)
        return self.lifting.each(function, lambda definite: self._call(definite, args, kwargs))

    def _call(self, function: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if isinstance(function, Closure):
            return function(*args, **kwargs)
        if is_users(function):
            return self._closure(function)(*args, **kwargs)
        if isinstance(function, functools.partial):
            return self.call(function.func, [*function.args, *args], function.keywords | kwargs)
        if isinstance(function, MethodType) and is_users(function.__func__):
            return self._call(function.__func__, [function.__self__, *args], kwargs)
        if isinstance(function, type) and is_users(function.__init__) and not hasattr(function, "__dataclass_fields__"):  # type: ignore[misc]
            return self._constructed(function, args, kwargs)
        if is_users(inspect.unwrap(function)):
            if not hasattr(function, "cache_info"):
                raise Untraceable(f"{function.__name__} is inside a library's decorator")
            return self._call(function.__wrapped__, args, kwargs)
        for method in ("__call__", "forward") if isinstance(function, torch.nn.Module) else ("__call__",):
            if is_users(own := getattr(type(function), method, None)):
                return self._call(own, [function, *args], kwargs)
        args = [self._closure(value) if is_users(value) else value for value in args]
        kwargs = {name: self._closure(value) if is_users(value) else value for name, value in kwargs.items()}
        return call_library(self.lifting, function, args, kwargs)

    def _constructed(self, kind: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        instance = object.__new__(kind)
        self.path.made(vars(instance))
        self._call(kind.__init__, [instance, *args], kwargs)
        return instance

    def _closure(self, function: FunctionType) -> Closure:
        if function not in self._closures:
            signature = inspect.signature(function, follow_wrapped=False)
            self._closures[function] = Closure(self, definition_of(function), signature, surroundings(function))
        return self._closures[function]

    def define(self, definition: Definition, scope: Scope) -> Closure:
        """The function that a `def` or a `lambda` makes while it is being interpreted."""
        value, listed = Expressions(self.lifting, self, scope).value, definition.args

        def parameter(argument: ast.arg, kind: Any, default: ast.expr | None = None) -> inspect.Parameter:
            return _Parameter(argument.arg, kind, default=_Parameter.empty if default is None else value(default))

        positional = [*listed.posonlyargs, *listed.args]
        defaults = [None] * (len(positional) - len(listed.defaults)) + list(listed.defaults)
        parameters = [
            parameter(a, _Parameter.POSITIONAL_OR_KEYWORD, d) for a, d in zip(positional, defaults, strict=True)
        ]
        if listed.vararg:
            parameters.append(parameter(listed.vararg, _Parameter.VAR_POSITIONAL))
        for argument, default in zip(listed.kwonlyargs, listed.kw_defaults, strict=True):
            parameters.append(parameter(argument, _Parameter.KEYWORD_ONLY, default))
        if listed.kwarg:
            parameters.append(parameter(listed.kwarg, _Parameter.VAR_KEYWORD))
        return Closure(self, definition, inspect.Signature(parameters), scope)
