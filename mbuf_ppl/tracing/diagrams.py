"""Decision diagrams: a value as a function of a few finite unknowns, in room that follows its structure.

A diagram is a `Node`, which asks for one unknown, or else any hashable leaf. Equal diagrams are one object, and none
asks for an unknown that makes no difference.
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


class Unknown:
    """Something with `size` values. Diagrams ask for unknowns in the order of their `rank`."""

    __slots__ = ("key", "nodes", "rank", "serial", "size")

    def __init__(self, key: Hashable, size: int, serial: int, is_early: bool) -> None:
        self.key, self.size, self.serial = key, size, serial
        # A choice among many things is small only if it is asked for before them.
        self.rank = (not is_early, -size, serial)
        self.nodes: dict[tuple, Node] = {}

    def __repr__(self) -> str:
        return f"Unknown({self.key})"


class Unknowns(dict[Hashable, Unknown]):
    """The unknowns of one function, each made when it is first asked for."""

    def of(self, key: Hashable, size: int, is_early: bool = False) -> Unknown:
        if key not in self:
            self[key] = Unknown(key, size, len(self), is_early)
        return self[key]


class Node:
    __slots__ = ("children", "unknown")

    def __init__(self, unknown: Unknown, children: tuple) -> None:
        self.unknown, self.children = unknown, children


def node(unknown: Unknown, children: Sequence[Diagram]) -> Diagram:
    """The diagram that is `children[i]` where `unknown` is i. The children must ask only for later unknowns."""
    children = tuple(children)
    if children.count(children[0]) == len(children):
        return children[0]
    # Python holds 1, 1.0 and True equal, but only one of them is an index.
    key = children, tuple(map(type, children))
    if key not in unknown.nodes:
        unknown.nodes[key] = Node(unknown, children)
    return unknown.nodes[key]


def value_of(unknown: Unknown) -> Diagram:
    return node(unknown, range(unknown.size))


def _first_asked(diagrams: Sequence[Diagram]) -> Unknown | None:
    first = None
    for diagram in diagrams:
        if type(diagram) is Node and (first is None or diagram.unknown.rank < first.rank):
            first = diagram.unknown
    return first


def _answers(diagrams: Sequence[Diagram], unknown: Unknown) -> Iterator[tuple]:
    """The diagrams at each value of an unknown that none of them asks for later than first."""
    columns = [d.children if type(d) is Node and d.unknown is unknown else (d,) * unknown.size for d in diagrams]
    return zip(*columns, strict=True)


def _in_order(unknown: Unknown, children: tuple, known: dict) -> Diagram:
    """`node` for children that may ask for any unknown."""
    first = _first_asked(children)
    if first is None or first.rank > unknown.rank:
        return node(unknown, children)
    if first is unknown:
        return node(unknown, [row[i] for i, row in enumerate(_answers(children, unknown))])
    if (unknown, children) not in known:
        known[unknown, children] = node(first, [_in_order(unknown, row, known) for row in _answers(children, first)])
    return known[unknown, children]


def refuse_if_hopeless(diagrams: Sequence[Diagram]) -> None:
    """An operation on many unrelated diagrams has too many cases, which need not be visited to know it."""
    if len(diagrams) > _FEW_OPERANDS:
        combinations = math.prod(len(leaves(diagram)) for diagram in diagrams)
        limits.require(min(combinations, _rows(diagrams)), _MOST_NODES, "cases of one value in the function")


def _rows(diagrams: Sequence[Diagram]) -> int:
    return math.prod(unknown.size for unknown in {u for diagram in diagrams for u in unknowns_in(diagram)})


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


def narrowed(diagram: Diagram, condition: Diagram) -> Diagram:
    """A diagram that is the same wherever `condition` holds, and has no leaf that occurs only elsewhere."""
    known: dict[tuple, Diagram] = {}

    def visit(part: Diagram, cared: Diagram) -> Diagram:
        if type(part) is not Node or type(cared) is not Node:
            return part
        if (part, cared) not in known:
            if cared.unknown.rank < part.unknown.rank:
                somewhere = False
                for child in dict.fromkeys(cared.children):
                    somewhere = either(somewhere, child)
                known[part, cared] = visit(part, somewhere)
            else:
                rows = enumerate(_answers((part, cared), part.unknown))
                live = {i: visit(child, child_cared) for i, (child, child_cared) in rows if child_cared}
                spare = next(iter(live.values()))
                known[part, cared] = node(part.unknown, [live.get(i, spare) for i in range(part.unknown.size)])
        return known[part, cared]

    return visit(diagram, condition)


def collapsed(diagram: Diagram, unknowns: set[Unknown], combine: Callable[[list[Diagram]], Diagram]) -> Diagram:
    """Each node that asks for one of `unknowns` replaced by `combine` of its children."""
    known: dict[Node, Diagram] = {}

    def visit(part: Diagram) -> Diagram:
        if type(part) is not Node:
            return part
        if part not in known:
            children = [visit(child) for child in part.children]
            known[part] = combine(children) if part.unknown in unknowns else node(part.unknown, children)
        return known[part]

    return visit(diagram)


def at_each_value(diagram: Diagram, unknown: Unknown) -> list[Diagram]:
    if type(diagram) is Node and diagram.unknown is unknown:
        return list(diagram.children)
    return [collapsed(diagram, {unknown}, lambda children, i=i: children[i]) for i in range(unknown.size)]  # type: ignore[misc]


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


def unknowns_in(diagram: Diagram) -> list[Unknown]:
    """In the order in which they were made."""
    return sorted({part.unknown for part in parts_of(diagram) if type(part) is Node}, key=lambda u: u.serial)


def leaf_at(diagram: Diagram, setting: Mapping[Unknown, int]) -> Any:
    while type(diagram) is Node:
        diagram = diagram.children[setting[diagram.unknown]]
    return diagram


def ways_to_leaves(diagram: Diagram) -> dict[Any, dict[Unknown, int]]:
    """For each leaf, values of some unknowns that lead to it."""
    ways: dict[Diagram, dict[Unknown, int]] = {diagram: {}}
    for part in parts_of(diagram):
        for value, child in enumerate(part.children if type(part) is Node else ()):
            if child not in ways:
                ways[child] = {**ways[part], part.unknown: value}
    return {part: way for part, way in ways.items() if type(part) is not Node}
