"""The syntax tree of a user's function, if its source can be found and is what Python is running."""

import ast
import dis
import linecache
import sys
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

from .paths import Untraceable

_LIBRARIES = frozenset({"torch", "pyro", "numpy", "scipy", "mbuf_ppl"}) | sys.stdlib_module_names
Definition = ast.FunctionDef | ast.Lambda


def package_of(function: Any) -> str:
    """The module that holds the code. `__module__` would name the wrapped function's, under a decorator."""
    if isinstance(function, FunctionType):
        return str(function.__globals__.get("__name__"))
    return str(getattr(function, "__module__", None) or type(function).__module__)


def is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def is_users(function: Any) -> bool:
    return isinstance(function, FunctionType) and not is_library(package_of(function))


def definition_of(function: FunctionType) -> Definition:
    code = function.__code__
    found = _definition(code, "".join(linecache.getlines(code.co_filename, function.__globals__)))
    if found is None:
        raise Untraceable(f"the source of {function.__name__} cannot be read")
    return found


@lru_cache(maxsize=1024)
def _definition(code: CodeType, text: str) -> Definition | None:
    parsed = _parsed(text)
    if parsed is None:
        return None
    tree, compiled = parsed
    alike = [
        other for other in compiled if (other.co_name, other.co_firstlineno) == (code.co_name, code.co_firstlineno)
    ]
    if _gist(code) not in map(_gist, alike):
        return None
    if code.co_name != "<lambda>":
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef) and node.name == code.co_name]
        return next((f for f in functions if _first_line(f) == code.co_firstlineno), None)
    # Several lambdas may share a line. Ours is the innermost around all of its instructions.
    spans = [((line, column), (end, end_column)) for line, end, column, end_column in code.co_positions() if end_column]
    lambdas = [node for node in ast.walk(tree) if isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno]
    around = [node for node in lambdas if all(_covers(node, span) for span in spans)]
    exact = [node for node in around if all(_covers(node.body, span) for span in spans)]
    return (exact or around)[-1] if around and (spans or len(lambdas) == 1) else None


def _first_line(function: ast.FunctionDef) -> int:
    return function.decorator_list[0].lineno if function.decorator_list else function.lineno


def _covers(node: ast.expr, span: tuple) -> bool:
    return (node.lineno, node.col_offset) <= span[0] and span[1] <= (node.end_lineno, node.end_col_offset)


@lru_cache(maxsize=16)
def _parsed(text: str) -> tuple[ast.Module, list[CodeType]] | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text)
            return tree, list(_nested(compile(tree, "<source>", "exec", dont_inherit=True)))
    except SyntaxError:
        return None


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _gist(code: CodeType) -> list:
    """The instructions, less those that differ when a notebook compiles one statement at a time."""
    gist: list = []
    for instruction in dis.get_instructions(code):
        name, argument = instruction.opname.replace("METHOD", "ATTR"), instruction.argval
        if name not in ("PUSH_NULL", "EXTENDED_ARG"):
            is_jump = instruction.opcode in dis.hasjrel
            gist.append((name, _gist(argument) if isinstance(argument, CodeType) else None if is_jump else argument))
    return gist
