"""Rewriting a trace so that each variable reads the variables before it, and not the noise that they came from."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

from ....model.expressions import Ref
from ....tracing.diagrams import (
    Diagram,
    Symbol,
    apply,
    both,
    collapsed,
    leaves,
    restricted,
    symbols_in,
    value_of,
    where,
)
from .traces import Trace, support

# The leaf for inputs that cannot occur together.
_ANYTHING = object()
# A state reads other states of the same step, which cost more in |q|, only if its table shrinks by more than this.
_WORTH_A_PRESENT_STATE = 2
# The work of trying several states at once grows with their joint values, and with each further symbol they bring.
_MOST_JOINT_SOURCES = 2**10
_UNRELATED_WEIGHT = 4


class _NeededError(Exception):
    """A symbol makes a difference after all."""


def noise_behind(diagram: Diagram, chances: Mapping[Symbol, Diagram]) -> list[Symbol]:
    """The draws that a diagram asks for, and those that their chances ask for."""
    found = [symbol for symbol in symbols_in(diagram) if symbol in chances]
    for symbol in found:
        found += [s for s in symbols_in(chances[symbol]) if s in chances and s not in found]
    return found


def in_causal_order(trace: Trace, names: Sequence[str]) -> list[str]:
    """What is computed from another variable comes after it: it has a later draw, more symbols, or fewer values."""

    def lateness(name: str) -> tuple[int, int, int]:
        symbols = symbols_in(trace.values[name])
        last_draw = max((s.serial for s in symbols if s in trace.chances), default=-1)
        return last_draw, len(symbols), -len(leaves(trace.values[name]))

    return sorted(names, key=lateness)


class Rewriter:
    """`stand_ins` has a symbol for each variable, in the order in which they may read each other."""

    def __init__(self, trace: Trace, stand_ins: Mapping[str, Symbol], states: Sequence[str]) -> None:
        self._trace, self._stand_ins, self._states = trace, stand_ins, set(states)
        self._symbols = {name: symbols_in(trace.values[name]) for name in stand_ins}

    def rewritten(self) -> Trace:
        result, earlier = Trace(), list[str]()
        for name in self._stand_ins:
            result.values[name] = self._simplest(self._trace.values[name], name, earlier)
            waiting = symbols_in(result.values[name])
            for symbol in waiting:
                if symbol in self._trace.chances and symbol not in result.chances:
                    result.chances[symbol] = self._simplest(self._trace.chances[symbol], name, earlier)
                    waiting += symbols_in(result.chances[symbol])
            earlier.append(name)
        return result

    def _cost(self, diagram: Diagram, reader: str) -> tuple[int, int, float]:
        """Noise is worst, as it may be shared. Then a sensor that reads the past, and then a large table."""
        symbols = symbols_in(diagram)
        noise = sum(symbol in self._trace.chances for symbol in symbols)
        past = sum(isinstance(symbol.key, Ref) and symbol.key.lag for symbol in symbols)
        return noise, 0 if reader in self._states else past, math.prod(symbol.size for symbol in symbols)

    def _simplest(self, diagram: Diagram, reader: str, earlier: Sequence[str]) -> Diagram:
        """The better of two searches. One variable at a time scales; but a place needs both coordinates at once."""
        singly = diagram
        asked = set(symbols_in(diagram))
        sources = self._likely_sources(asked, earlier)
        for name in reversed(earlier):
            if not asked.isdisjoint(self._symbols[name]):
                trial = self._in_terms_of(singly, [name])
                # Reading a sensor would change what a box on that sensor does, so only shared noise is worth it.
                is_allowed = name in self._states or self._cost(trial, reader)[0] < self._cost(singly, reader)[0]
                if is_allowed and self._is_better(trial, singly, reader):
                    singly, asked = trial, set(symbols_in(trial))
        if len(sources) < 2:
            return singly
        jointly = self._in_terms_of(diagram, sources)
        is_best = self._is_better(jointly, diagram, reader) and self._cost(jointly, reader) < self._cost(singly, reader)
        return jointly if is_best else singly

    def _is_better(self, trial: Diagram, diagram: Diagram, reader: str) -> bool:
        noise, past, rows = self._cost(trial, reader)
        return (noise, past, rows * (_WORTH_A_PRESENT_STATE if reader in self._states else 1)) < self._cost(
            diagram, reader
        )

    def _likely_sources(self, asked: set[Symbol], earlier: Sequence[str]) -> list[str]:
        """The states that a diagram may have been computed from: it asks for all of their symbols, or all but one."""
        missing = {name: sum(s not in asked for s in self._symbols[name]) for name in earlier if name in self._states}
        related = [
            name for name in reversed(missing) if missing[name] <= 1 and missing[name] < len(self._symbols[name])
        ]
        sources, rows = [], 1
        for name in sorted(related, key=missing.__getitem__):
            rows *= self._stand_ins[name].size * (_UNRELATED_WEIGHT if missing[name] else 1)
            if rows > _MOST_JOINT_SOURCES:
                break
            sources.append(name)
        return sources

    def _in_terms_of(self, diagram: Diagram, names: Sequence[str]) -> Diagram:
        """`diagram` with some variables in the place of as many of their own symbols as they can replace."""
        found = self._replaced(diagram, names, True)
        left = [s for name in names for s in self._symbols[name] if s in self._trace.chances and s in symbols_in(found)]
        # A variable may tell a draw's outcome only among those that it can have, as with a Binomial of few trials.
        possible = reduce(both, (support(symbol, self._trace.chances[symbol]) for symbol in left), True)
        if possible is True:
            return found
        narrower = self._replaced(diagram, names, possible)
        return found if set(left) <= set(symbols_in(narrower)) else narrower

    def _replaced(self, diagram: Diagram, names: Sequence[str], possible: Diagram) -> Diagram:
        partial = where(possible, diagram, _ANYTHING)
        for name in names:
            consistent = apply(lambda x, y: x == y, self._trace.values[name], value_of(self._stand_ins[name]))
            partial = where(consistent, partial, _ANYTHING)
        own = {symbol for name in names for symbol in self._symbols[name]}
        noise_first = sorted(own, key=lambda s: (s not in self._trace.chances, -s.serial))
        large_first = sorted((self._stand_ins[name] for name in names), key=lambda s: (-s.size, s.serial))
        for dropped in [own, *({symbol} for symbol in noise_first + large_first)]:
            with suppress(_NeededError):
                partial = collapsed(partial, dropped, _unified)
        return restricted(partial, apply(lambda leaf: leaf is not _ANYTHING, partial))


def _unified(diagrams: list[Diagram]) -> Diagram:
    def unified(one: Any, other: Any) -> Any:
        if one is not _ANYTHING and other is not _ANYTHING and one != other:
            raise _NeededError
        return other if one is _ANYTHING else one

    return reduce(lambda one, other: apply(unified, one, other), dict.fromkeys(diagrams))
