"""Reduced ordered decision diagrams (Bryant, 1986) with any leaves, as in ADDs (Bahar et al., 1993).

A diagram is a value as a function of a few finite symbols: a `Node`, which asks for one symbol, or else any hashable
leaf. Equal diagrams are one object, and none asks for a symbol that makes no difference. Ours differ in that a symbol
may have more than two values, and in that the order is fixed by rank and never sifted.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

from ..model import limits

Diagram = Any
# One operation may visit enough nodes to tell apart all values of 20 bits, which takes most of a minute.
_MOST_NODES = 3 * 2**20
# It is given up after this many if it reads more than any rule's table could hold.
_MOST_NODES_IF_HOPELESS = 2**17
_FEW_OPERANDS = 8


class Symbol:
    """Something with `size` values. Diagrams ask for symbols in the order of their `rank`."""

    __slots__ = ("key", "nodes", "rank", "serial", "size")

    def __init__(self, key: Hashable, size: int, serial: int, is_early: bool) -> None:
        self.key, self.size, self.serial = key, size, serial
        # A choice among many things is small only if it is asked for before them.
        self.rank = (not is_early, -size, serial)
        self.nodes: dict[tuple, Node] = {}

    def __repr__(self) -> str:
        return f"Symbol({self.key})"


class Symbols(dict[Hashable, Symbol]):
    """The symbols of one function, each made when it is first asked for."""

    def of(self, key: Hashable, size: int, is_early: bool = False) -> Symbol:
        if key not in self:
            self[key] = Symbol(key, size, len(self), is_early)
        return self[key]


class Node:
    __slots__ = ("children", "symbol")

    def __init__(self, symbol: Symbol, children: tuple) -> None:
        self.symbol, self.children = symbol, children


def node(symbol: Symbol, children: Sequence[Diagram]) -> Diagram:
    """The diagram that is `children[i]` where `symbol` is i. The children must ask only for later symbols."""
    children = tuple(children)
    if children.count(children[0]) == len(children):
        return children[0]
    # Python holds 1, 1.0 and True equal, but only one of them is an index.
    key = children, tuple(map(type, children))
    if key not in symbol.nodes:
        symbol.nodes[key] = Node(symbol, children)
    return symbol.nodes[key]


def value_of(symbol: Symbol) -> Diagram:
    return node(symbol, range(symbol.size))


def _first_asked(diagrams: Sequence[Diagram]) -> Symbol | None:
    first = None
    for diagram in diagrams:
        if type(diagram) is Node and (first is None or diagram.symbol.rank < first.rank):
            first = diagram.symbol
    return first


def _answers(diagrams: Sequence[Diagram], symbol: Symbol) -> Iterator[tuple]:
    """The diagrams at each value of a symbol that none of them asks for later than first."""
    columns = [d.children if type(d) is Node and d.symbol is symbol else (d,) * symbol.size for d in diagrams]
    return zip(*columns, strict=True)


def _in_order(symbol: Symbol, children: tuple, known: dict) -> Diagram:
    """`node` for children that may ask for any symbol."""
    first = _first_asked(children)
    if first is None or first.rank > symbol.rank:
        return node(symbol, children)
    if first is symbol:
        return node(symbol, [row[i] for i, row in enumerate(_answers(children, symbol))])
    if (symbol, children) not in known:
        known[symbol, children] = node(first, [_in_order(symbol, row, known) for row in _answers(children, first)])
    return known[symbol, children]


def refuse_if_hopeless(diagrams: Sequence[Diagram]) -> None:
    """An operation on many unrelated diagrams has too many cases, which need not be visited to know it."""
    if len(diagrams) > _FEW_OPERANDS:
        combinations = math.prod(len(leaves(diagram)) for diagram in diagrams)
        limits.require(min(combinations, _rows(diagrams)), _MOST_NODES, "cases of one value in the function")


def _rows(diagrams: Sequence[Diagram]) -> int:
    return math.prod(symbol.size for symbol in {s for diagram in diagrams for s in symbols_in(diagram)})


def _allowance(diagrams: Sequence[Diagram], visited: int) -> int:
    most = _MOST_NODES if _rows(diagrams) <= limits.TABLE_ENTRIES else _MOST_NODES_IF_HOPELESS
    limits.require(visited, most, "cases of one value in the function")
    return most


def apply(function: Callable[..., Diagram], *diagrams: Diagram) -> Diagram:
    """`function` of the leaves, once for each combination of them that occurs. It may itself return a diagram."""
    if _first_asked(diagrams) is None:
        return function(*diagrams)
    known: dict[tuple, Diagram] = {}
    reordered: dict[tuple, Diagram] = {}
    most = _MOST_NODES_IF_HOPELESS

    def visit(parts: tuple) -> Diagram:
        nonlocal most
        if parts not in known:
            if len(known) + len(reordered) > most:
                most = _allowance(diagrams, len(known) + len(reordered))
            first = _first_asked(parts)
            if first is None:
                known[parts] = function(*parts)
            else:
                known[parts] = _in_order(first, tuple([visit(row) for row in _answers(parts, first)]), reordered)
        return known[parts]

    return visit(diagrams)


def where(condition: Diagram, then: Diagram, otherwise: Diagram) -> Diagram:
    """As `apply` would give, but without walking the branch that is not taken."""
    if type(condition) is not Node:
        return then if condition else otherwise
    known: dict[tuple, Diagram] = {}
    most = _MOST_NODES_IF_HOPELESS

    def visit(parts: tuple) -> Diagram:
        nonlocal most
        if type(parts[0]) is not Node:
            return parts[1] if parts[0] else parts[2]
        if parts[1] == parts[2]:
            return parts[1]
        if parts not in known:
            if len(known) > most:
                most = _allowance((condition, then, otherwise), len(known))
            first = _first_asked(parts)
            assert first is not None
            known[parts] = node(first, [visit(row) for row in _answers(parts, first)])
        return known[parts]

    return visit((condition, then, otherwise))


def both(one: Diagram, other: Diagram) -> Diagram:
    return where(one, other, False)


def either(one: Diagram, other: Diagram) -> Diagram:
    return where(one, True, other)


def equals(diagram: Diagram, leaf: Hashable) -> Diagram:
    return apply(lambda found: found == leaf, diagram)


def restricted(diagram: Diagram, condition: Diagram) -> Diagram:
    """Coudert and Madre's restrict: the same wherever `condition` holds, with no leaf that occurs only elsewhere."""
    known: dict[tuple, Diagram] = {}

    def visit(part: Diagram, cared: Diagram) -> Diagram:
        if type(part) is not Node or type(cared) is not Node:
            return part
        if (part, cared) not in known:
            if cared.symbol.rank < part.symbol.rank:
                somewhere = False
                for child in dict.fromkeys(cared.children):
                    somewhere = either(somewhere, child)
                known[part, cared] = visit(part, somewhere)
            else:
                rows = enumerate(_answers((part, cared), part.symbol))
                live = {i: visit(child, child_cared) for i, (child, child_cared) in rows if child_cared}
                spare = next(iter(live.values()))
                known[part, cared] = node(part.symbol, [live.get(i, spare) for i in range(part.symbol.size)])
        return known[part, cared]

    return visit(diagram, condition)


def collapsed(diagram: Diagram, symbols: set[Symbol], combine: Callable[[list[Diagram]], Diagram]) -> Diagram:
    """Each node that asks for one of `symbols` replaced by `combine` of its children."""
    known: dict[Node, Diagram] = {}

    def visit(part: Diagram) -> Diagram:
        if type(part) is not Node:
            return part
        if part not in known:
            children = [visit(child) for child in part.children]
            known[part] = combine(children) if part.symbol in symbols else node(part.symbol, children)
        return known[part]

    return visit(diagram)


def cofactors(diagram: Diagram, symbol: Symbol) -> list[Diagram]:
    if type(diagram) is Node and diagram.symbol is symbol:
        return list(diagram.children)
    return [collapsed(diagram, {symbol}, lambda children, i=i: children[i]) for i in range(symbol.size)]  # type: ignore[misc]


def parts_of(diagram: Diagram) -> list[Diagram]:
    """Every node and leaf, once."""
    found, waiting = {diagram: None}, [diagram]
    for part in waiting:
        for child in part.children if type(part) is Node else ():
            if child not in found:
                found[child] = None
                waiting.append(child)
    return waiting


def leaves(diagram: Diagram) -> list[Any]:
    return [part for part in parts_of(diagram) if type(part) is not Node]


def symbols_in(diagram: Diagram) -> list[Symbol]:
    """In the order in which they were made."""
    return sorted({part.symbol for part in parts_of(diagram) if type(part) is Node}, key=lambda s: s.serial)


def leaf_at(diagram: Diagram, assignment: Mapping[Symbol, int]) -> Any:
    while type(diagram) is Node:
        diagram = diagram.children[assignment[diagram.symbol]]
    return diagram


def paths_to_leaves(diagram: Diagram) -> dict[Any, dict[Symbol, int]]:
    """For each leaf, values of some symbols that lead to it."""
    ways: dict[Diagram, dict[Symbol, int]] = {diagram: {}}
    for part in parts_of(diagram):
        for value, child in enumerate(part.children if type(part) is Node else ()):
            if child not in ways:
                ways[child] = {**ways[part], part.symbol: value}
    return {part: way for part, way in ways.items() if type(part) is not Node}
