"""Variable elimination on diagrams: summing the noise out of a trace leaves each variable's table given its parents."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....model import limits
from ....model.expressions import Ref
from ....synthesis.cases import FREE
from ....tracing.diagrams import Diagram, Node, Symbol, apply, cofactors, leaves, symbols_in, value_of
from .parents import noise_behind
from .traces import Trace

# A leaf of a joint distribution: pairs of some variables' values and their probability.
_Joint = tuple[tuple[tuple[int, ...], float], ...]


class Conditional(NamedTuple):
    """`cases` has an axis for each parent, and picks one of `rows` [row, value]."""

    name: str
    parents: list[Ref]
    cases: np.ndarray
    rows: np.ndarray


@dataclass
class Cluster:
    """Variables that share noise, in order, and so must be summed together."""

    names: list[str]
    noise: dict[Symbol, list[str]]

    def shared(self) -> list[Symbol]:
        return [symbol for symbol, readers in self.noise.items() if len(readers) > 1]

    def cells(self, trace: Trace, stand_ins: Mapping[str, Symbol]) -> int:
        """The size of their joint table."""
        diagrams = [trace.values[name] for name in self.names] + [trace.chances[symbol] for symbol in self.noise]
        axes = {symbol for diagram in diagrams for symbol in symbols_in(diagram)} - self.noise.keys()
        return math.prod(symbol.size for symbol in axes | {stand_ins[name] for name in self.names})


def clusters(trace: Trace) -> list[Cluster]:
    readers: dict[Symbol, list[str]] = defaultdict(list)
    for name, diagram in trace.values.items():
        for symbol in noise_behind(diagram, trace.chances):
            readers[symbol].append(name)
    together = {name: {name} for name in trace.values}
    for names in readers.values():
        merged = set().union(*(together[name] for name in names))
        together.update(dict.fromkeys(merged, merged))
    found: dict[int, Cluster] = {}
    for name in trace.values:
        found.setdefault(id(together[name]), Cluster([], {})).names.append(name)
    for symbol, names in readers.items():
        found[id(together[names[0]])].noise[symbol] = names
    return list(found.values())


def conditionals(cluster: Cluster, trace: Trace, stand_ins: Mapping[str, Symbol]) -> Iterator[Conditional]:
    own = [stand_ins[name] for name in cluster.names]
    joint = _joint(cluster, trace, own)
    given = symbols_in(joint)
    what = f"rows in the table of {cluster.names[-1]}"
    limits.require(math.prod(s.size for s in given), limits.TABLE_ENTRIES, what, "split the rule in two")
    options = leaves(joint)
    limits.require(len(options) * math.prod(s.size for s in own), limits.TABLE_ENTRIES, what, "split the rule in two")
    rows = np.zeros([len(options), *(symbol.size for symbol in own)])
    for row, option in zip(rows, options, strict=True):
        for values, probability in option:
            row[values] = probability
    cases = _dense(joint, given, {option: number for number, option in enumerate(options)})
    if len(own) == 1:
        yield Conditional(cluster.names[0], _refs(given), cases, rows)
        return
    place = {symbol: i for i, symbol in enumerate(stand_ins.values())}
    for count, symbol in enumerate(own, 1):
        # A later variable can matter only to the later members, which are summed out here.
        is_earlier = [place.get(s, -1) < place[symbol] for s in given]
        table = rows.sum(tuple(range(count + 1, rows.ndim)))[cases[tuple(slice(None) if e else 0 for e in is_earlier)]]
        parents = [s for s, earlier in zip(given, is_earlier, strict=True) if earlier] + own[: count - 1]
        flat = table.reshape(-1, symbol.size)
        occurs = flat.any(1)
        numbers = np.where(occurs, occurs.cumsum() - 1, FREE).reshape(table.shape[:-1])
        yield Conditional(cluster.names[count - 1], _refs(parents), numbers, flat[occurs])


def _refs(symbols: Sequence[Symbol]) -> list[Ref]:
    return [symbol.key for symbol in symbols if isinstance(symbol.key, Ref)]


def _joint(cluster: Cluster, trace: Trace, own: list[Symbol]) -> Diagram:
    """A diagram of the cluster's joint distribution, which asks for no noise."""
    joint = apply(lambda *values: ((values, 1.0),), *(trace.values[name] for name in cluster.names))
    asks = {symbol: set(symbols_in(trace.chances[symbol])) for symbol in cluster.noise}
    weighed: list[Symbol] = []
    while asks:
        # A draw is summed out once no other's chances ask for it. Two may ask for each other, on different paths.
        unasked = [symbol for symbol in asks if not any(symbol in others for others in asks.values())]
        symbol = max(unasked or asks, key=lambda s: s.serial)
        del asks[symbol]
        if unasked:
            joint = apply(_mixture, trace.chances[symbol], *cofactors(joint, symbol))
        else:
            joint = apply(lambda row, i, part: _mixture([row[i]], part), trace.chances[symbol], value_of(symbol), joint)
            weighed.append(symbol)
    for symbol in weighed:
        joint = apply(_mixture, (1.0,) * symbol.size, *cofactors(joint, symbol))
    for place, symbol in enumerate(own):
        if symbol in symbols_in(joint):
            joint = apply(lambda *parts, place=place: _diagonal(parts, place), *cofactors(joint, symbol))
    return joint


def _mixture(weights: Sequence[float], *parts: _Joint) -> _Joint:
    used = [(weight, part) for weight, part in zip(weights, parts, strict=True) if weight]
    total: dict[tuple[int, ...], float] = defaultdict(float)
    for weight, part in used:
        for values, probability in part:
            total[values] += weight * probability
    return tuple(sorted(total.items()))


def _diagonal(parts: Sequence[_Joint], place: int) -> _Joint:
    """Where a member of the cluster reads another, the value that it read is the value that the other took."""
    return tuple(entry for value, part in enumerate(parts) for entry in part if entry[0][place] == value)


def _dense(diagram: Diagram, axes: Sequence[Symbol], numbers: Mapping[Diagram, int]) -> np.ndarray:
    place = {symbol: i for i, symbol in enumerate(axes)}
    known: dict[Diagram, np.ndarray] = {}

    def visit(part: Diagram) -> np.ndarray:
        if type(part) is not Node:
            return np.full([1] * len(axes), numbers[part], np.int32)
        if part not in known:
            known[part] = np.concatenate(np.broadcast_arrays(*map(visit, part.children)), place[part.symbol])
        return known[part]

    return visit(diagram)
