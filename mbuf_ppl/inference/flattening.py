"""A model as a `FlatPomdp`: over all its joint states, or over those that a search from its start reaches."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..model import LimitError, Model, Variable, limits
from ..model.evaluation import expectation
from ..model.expressions import Expr, Ref, references
from ..model.factors import Factor, digits_of
from .episodes import Openings, with_absorbing_state, with_opening_step
from .memory import with_memory
from .packed_network import Edges, Enumerator, enumerate_steps, slots_of
from .pomdp import FlatPomdp, distinct, place_values

_ADVICE = "`solve` and `audit` give bounds at any size, and an agent can act by tree search (--simulations)"
# Up to this many edges all states are listed, unless a search ends within one in `_SEARCH_FIRST` of those edges.
# The search gives up at the other numbers, within a second.
_LISTED_EDGES, _SEARCH_FIRST = 2**23, 8
_SEARCHED_EDGES, _SEARCHED_STATES, _SEARCHED_STEPS = 2**21, 2**17, 2**12
_MANY_EDGES = 2**16
# It also gives up if its next states would not fit with this many times fewer edges each than the last ones had.
_LEEWAY = 1.25


class _Flattening:
    """A state is the joint value of the `carried` variables, and an edge's target that of all that a step gives.

    If it is `in_episodes`, the world's end and its reset are built in.
    """

    def __init__(self, model: Model, exprs: Sequence[Expr], every_state: bool, in_episodes: bool) -> None:
        self._ends = [model.ends] if in_episodes and model.ends else []
        self._reset = model.reset_factors if in_episodes else {}
        model, self._exprs = with_memory(model, [*exprs, *self._ends], reach=1)
        scored = {ref for expr in self._exprs for ref in references(expr)}
        read = scored | {parent for factor in model.factors.values() for parent in factor.parents}
        self.carried = tuple(state for state in model.states if every_state or Ref(state.name, 1) in read)
        passing = tuple(state for state in model.states if state not in self.carried and Ref(state.name) in read)
        self._model = model
        outputs = tuple(state for state in passing if Ref(state.name) in scored) + model.observations + self.carried
        self.size, self._choices = _joint_size(self.carried), _joint_size(model.actions)
        limits.require(self._choices, limits.JOINT_ACTIONS, "joint actions")
        limits.require(_joint_size(outputs), 2**62, "joint outcomes of a step", _ADVICE)
        # A state that only other rules read is drawn, but has no place in a target.
        self._strides = {state.name: 0 for state in passing} | place_values(outputs)
        self._actions = place_values(model.actions)
        # It would be exact if each rule's number of outcomes had nothing to do with the others'.
        self.likely_edges = self.size * self._choices * math.prod(model.factors[n].branching for n in self._strides)

    def _enumerator(self) -> Enumerator:
        model, joint = self._model, np.arange(self._choices)
        given = {Ref(action.name): joint // self._actions[action.name] % action.size for action in model.actions}
        sources = {Ref(state.name, 1): state.size for state in self.carried}
        return Enumerator(list(model.factors.values()), slots_of(model), given, sources, self._strides)

    def _start_factors(self) -> tuple[list[Factor], dict[str, int]]:
        factors = self._model.initial_factors
        places = {parent.name: 0 for name in self._model.init for parent in factors[name].parents}
        return list(factors.values()), places | place_values(self.carried)

    def listed(self, most_edges: int) -> FlatPomdp:
        limits.require(self.size, limits.PLANNING_STATES, "joint states to plan over", _ADVICE)
        limits.require(int(self.likely_edges), most_edges, "transitions (about)", _ADVICE)
        factors, places = self._start_factors()
        start = enumerate_steps(factors, slots_of(self._model), {}, {}, places)
        return self._pomdp(np.arange(self.size), start, self._enumerator().every(most_edges))

    def searched(self, most_edges: int) -> FlatPomdp:
        factors, places = self._start_factors()
        start = Enumerator(factors, slots_of(self._model), {}, {}, places).every(_SEARCHED_STATES)
        return self.around(start, most_edges)[0]

    def around(self, start: Edges, most_edges: int) -> tuple[FlatPomdp, np.ndarray]:
        """On the states that can be reached from the targets of `start`. Also their joint values."""
        enumerator, room = self._enumerator(), most_edges
        states = frontier = np.unique(start.targets)
        for _ in range(_SEARCHED_STEPS):
            targets = enumerator.among(frontier, room).targets
            edges_a_state, room = len(targets) / len(frontier), room - len(targets)
            frontier = np.setdiff1d(distinct(targets % self.size), states, assume_unique=True)
            if len(targets) > _MANY_EDGES:
                limits.require(
                    int(edges_a_state * len(frontier) / _LEEWAY), room, "further transitions (about)", _ADVICE
                )
            if not len(frontier):
                return self._pomdp(states, start, enumerator.among(states, most_edges)), states
            states = np.sort(np.append(states, frontier))
            limits.require(len(states), _SEARCHED_STATES, "states that can be reached (at least)", _ADVICE)
        raise LimitError(f"some states are more than {_SEARCHED_STEPS:,} steps from the start; {_ADVICE}")

    def _pomdp(self, states: np.ndarray, start: Edges, edges: Edges) -> FlatPomdp:
        """`states` are the joint values that are kept, in order."""
        model = self._model
        chosen, sources = np.divmod(np.arange(self._choices * len(states)).repeat(np.diff(edges.pointers)), len(states))

        def numbered(values: np.ndarray) -> np.ndarray:
            return values if len(states) == self.size else np.searchsorted(states, values)

        def column(ref: Ref) -> np.ndarray:
            variable = model.variables[ref.name]
            if ref.name in self._actions:
                return (np.arange(self._choices) // self._actions[ref.name] % variable.size)[chosen]
            digits = (states if ref.lag else edges.targets) // self._strides[ref.name] % variable.size
            return digits[sources] if ref.lag else digits

        payoffs = np.array([_on_edges(model, expr, column, len(chosen)) for expr in self._exprs]).reshape(
            -1, len(chosen)
        )
        initial = np.bincount(numbered(start.targets), start.probabilities, len(states))
        targets, seen = (
            numbered(edges.targets % self.size),
            edges.targets // self.size % _joint_size(model.observations),
        )
        pomdp = FlatPomdp(
            model.actions, model.observations, initial, chosen, sources, targets, seen, edges.probabilities, payoffs
        )
        if self._ends:
            pomdp = with_absorbing_state(pomdp)
        if self._reset:
            first = self._first_sights()
            sights, starts = np.divmod(first.targets, self.size)
            pomdp = with_opening_step(pomdp, Openings(numbered(starts), sights, first.probabilities))
        return pomdp

    def _first_sights(self) -> Edges:
        """The joint values of the start and of what the reset shows."""
        factors, places = self._start_factors()
        places = {parent.name: 0 for factor in self._reset.values() for parent in factor.parents} | places
        places |= {name: self._strides[name] for name in self._reset}
        return enumerate_steps([*factors, *self._reset.values()], slots_of(self._model), {}, {}, places)


def _joint_size(variables: Sequence[Variable]) -> int:
    return math.prod(variable.size for variable in variables)


def _on_edges(model: Model, expr: Expr, column: Callable[[Ref], np.ndarray], count: int) -> np.ndarray:
    """The mean of an expression on each edge, from the value indices that `column` gives.

    Where the edges far outnumber the joint values that it reads, it is worked out once for each of those.
    """
    refs = references(expr)
    domains = [model.variables[ref.name] for ref in refs]
    if count < _MANY_EDGES or (rows := _joint_size(domains)) > count:
        return expectation(expr, {ref: d.numbers[column(ref)] for ref, d in zip(refs, domains, strict=True)}, count)
    row = np.zeros(count, np.int64)
    for ref, domain in zip(refs, domains, strict=True):
        row = row * domain.size + column(ref)
    used, means = np.bincount(row, minlength=rows).nonzero()[0], np.zeros(rows)
    digits = zip(refs, domains, digits_of(used, [domain.size for domain in domains]), strict=True)
    means[used] = expectation(expr, {ref: domain.numbers[digit] for ref, domain, digit in digits}, len(used))
    return means[row]


def flatten(model: Model, exprs: Sequence[Expr], every_state: bool = False) -> tuple[FlatPomdp, tuple[Variable, ...]]:
    """The POMDP of `model`, and the variables whose joint value is its state.

    Unless `every_state` is set, these are only the states that the next step reads. It takes no notice of episodes.
    """
    flattening = _Flattening(model, exprs, every_state, in_episodes=False)
    return flattening.listed(limits.TRANSITIONS), flattening.carried


def reachable_pomdp(model: Model, exprs: Sequence[Expr], most_edges: int = limits.TRANSITIONS) -> FlatPomdp:
    """The POMDP of `model` on the states that can occur, which may be few among very many.

    After an episode's end nothing is earned. If the reset shows something, that is a step before the first.
    """
    flattening = _Flattening(model, exprs, every_state=False, in_episodes=True)
    is_listable = (
        flattening.likely_edges <= min(_LISTED_EDGES, most_edges) and flattening.size <= limits.PLANNING_STATES
    )
    room = int(flattening.likely_edges) // _SEARCH_FIRST if is_listable else min(_SEARCHED_EDGES, most_edges)
    if not is_listable or room > _MANY_EDGES:
        with contextlib.suppress(LimitError):
            return flattening.searched(room).trimmed() if model.ends else flattening.searched(room)
    return flattening.listed(most_edges).trimmed()


def pomdp_around(
    model: Model, expr: Expr, met: Callable[[str], np.ndarray]
) -> tuple[FlatPomdp, tuple[Variable, ...], np.ndarray]:
    """On the states that can be reached from some that were `met`, which gives a state's value indices by its name.

    Also the variables that make up a state, and each state's joint value of them. It takes no notice of episodes.
    """
    flattening = _Flattening(model, [expr], every_state=False, in_episodes=False)
    joints = [met(name).astype(np.int64) * stride for name, stride in place_values(flattening.carried).items()]
    targets = np.unique(sum(joints))
    start = Edges(np.array([0, len(targets)]), targets, np.full(len(targets), 1 / len(targets)))
    pomdp, states = flattening.around(start, _SEARCHED_EDGES)
    return pomdp, flattening.carried, states
