"""The values of the states that are numbers. RDDL declares none, so they are worked out from the rules."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ....model import ModelError, Variable, limits
from ....model.expressions import Ref
from ....model.factors import every_input
from ....model.matrices import plain_number
from ....model.model import Caveat
from .network import Network, causes
from .operations import Interval
from .search import STEPS_PAST_HORIZON, Search, relaxed
from .terms import Term, enclosure, reading, reading_of, shifted, substituter

# Intervals lose what two mentions of a variable have in common, so up to this many joint values are taken one by one.
_MOST_CASES = 2**12
# A state with more values leaves no room in a table for a second one like it.
_MOST_VALUES = math.isqrt(limits.TABLE_ENTRIES)
_NAMED_IN_AN_ERROR = 8


class _Values(NamedTuple):
    """All that each state can be: for ever if they are `closed`, and otherwise within the horizon."""

    of: Mapping[str, np.ndarray]
    closed: bool


def add_ranges(network: Network, kinds: Mapping[str, str]) -> bool:
    """Give values to the states in `kinds`, which are int or real. Returns whether they hold past the horizon too."""
    found: _Values | None = None
    for attempt in _attempts(network, kinds):
        found = attempt if attempt and (attempt.closed or not found) else found
        if found and found.closed:
            break
    if found is None:
        raise ModelError(_refusal(network, kinds))
    if not found.closed:
        note = f"{_listed(network, list(kinds))}: values were found for the horizon of {network.horizon:,} steps only"
        network.caveats.append(Caveat(f"{note}, so the world is not right for a longer one", network.horizon))
    meanings: dict[Ref, Term] = {}
    for name, values in found.of.items():
        network.variables[name] = Variable(name, tuple(map(plain_number, values.tolist())))
        meanings[Ref(name, 1)] = reading_of(network.variables[name], 1)
        meanings[Ref(name)] = reading_of(network.variables[name])
    network.rewrite(substituter(meanings))
    return found.closed


def _listed(network: Network, names: Sequence[str]) -> str:
    fluents = list(dict.fromkeys(network.labels[name].split("(")[0] for name in names))
    return ", ".join(fluents[:_NAMED_IN_AN_ERROR]) + ", ..." * (len(fluents) > _NAMED_IN_AN_ERROR)


def _refusal(network: Network, kinds: Mapping[str, str]) -> str:
    real = [name for name, kind in kinds.items() if kind == "real"]
    sort = "real-valued" if real else "whole numbers"
    cause = f"these states are {sort}, and were not found to keep to {_MOST_VALUES:,} values each"
    advice = "" if real else "; bound them in state-invariants"
    return f"a world's variables must be finite{advice}: {cause}: {_listed(network, real or list(kinds))}"


def _attempts(network: Network, kinds: Mapping[str, str]) -> Iterator[_Values | None]:
    """The tightest first."""
    watched = [reading(Ref(name), kind) for name, kind in kinds.items()]
    yield _searched(network, watched)
    looser = relaxed(network, watched)
    if network.guards or looser.endings != network.endings:
        yield _searched(looser, watched)
    if "real" not in kinds.values():
        yield _Intervals(network, watched).values()


def _searched(network: Network, watched: Sequence[Term]) -> _Values | None:
    values = {term.detail.name: np.array([network.start[term.detail.name]], float) for term in watched}
    within_horizon = None
    for step in Search(network, watched):
        values = {name: np.union1d(old, new) for (name, old), new in zip(values.items(), step.values, strict=True)}
        if not step.is_complete or any(len(v) > _MOST_VALUES or not np.isfinite(v).all() for v in values.values()):
            break
        if step.is_last:
            return _Values(values, closed=True)
        if step.number == network.horizon:
            within_horizon = _Values(values, closed=False)
    return within_horizon


class _Intervals:
    """An interval for each whole number, widened step by step. It needs no joint states, and so takes any world."""

    def __init__(self, network: Network, watched: Sequence[Term]) -> None:
        self._network = network
        names = causes(watched, network.rules)
        self._order = [n for n in network.in_order(names) if n not in network.variables]
        self._spans: dict[str, Interval] = {t.detail.name: (network.start[t.detail.name],) * 2 for t in watched}
        # The first step is taken even where one of these holds already.
        self._endings = [shifted(ending, 1) for ending in network.endings if not network.holds_at_start(ending)]

    def values(self) -> _Values | None:
        within_horizon = None
        for number in range(1, (self._network.horizon or 0) + STEPS_PAST_HORIZON):
            before, self._spans = self._spans, self._widened()
            if not all(high - low < _MOST_VALUES for low, high in self._spans.values()):
                break
            values = {name: np.arange(low, high + 1) for name, (low, high) in self._spans.items()}
            if self._spans == before:
                return _Values(values, closed=True)
            if number == self._network.horizon:
                within_horizon = _Values(values, closed=False)
        return within_horizon

    def _going_on(self, name: str) -> Variable:
        """The values of a state with which an episode may go on."""
        ref, (low, high) = Ref(name, 1), self._spans[name]
        values = np.arange(low, high + 1.0)
        spans = {Ref(other, 1): span for other, span in self._spans.items()}
        for ending in self._endings:
            if ref in ending.reads:
                is_sure, _ = enclosure(ending, spans | {ref: (values, values)})
                values = values[np.broadcast_to(is_sure != 1, len(values))]
        return Variable(name, tuple(values.tolist()))

    def _widened(self) -> dict[str, Interval]:
        going_on = {Ref(name, 1): self._going_on(name) for name in self._spans}
        inputs = {ref: (state.numbers[0], state.numbers[-1]) for ref, state in going_on.items()}
        widened = dict(self._spans)
        for name in self._order:
            rule = self._network.rules[name]
            lows, highs = enclosure(rule, inputs | self._cases(name, rule, going_on))
            low, high = inputs[Ref(name)] = float(np.min(lows)), float(np.max(highs))
            if name in widened:
                widened[name] = np.minimum(widened[name][0], np.ceil(low)), np.maximum(widened[name][1], np.floor(high))
        return widened

    def _cases(self, name: str, rule: Term, going_on: Mapping[Ref, Variable]) -> dict[Ref, Interval]:
        """The joint values of as many of a rule's inputs as fit, with its own last value first and then numbers."""
        domains: dict[Ref, Variable] = {}
        for ref in sorted(rule.reads, key=lambda ref: (ref.name != name, ref not in going_on, ref)):
            domain = going_on.get(ref) or self._network.variables.get(ref.name)
            if domain and domain.size * math.prod(d.size for d in domains.values()) <= _MOST_CASES:
                domains[ref] = domain
        return {ref: (column, column) for ref, column in every_input(list(domains), list(domains.values())).items()}
