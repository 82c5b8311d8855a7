"""A pgmpy network as a model."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np

from ....model import Model, ModelError, Variable
from ....model.expressions import Const, Expr, If, Ref
from ....synthesis.exact import RuleWriter
from ...worlds.goals import Goal, define
from .tables import Table, cpds_of, table_of, variables_of

Tables = dict[str, Table]


def from_pgmpy(
    network: Any,
    *,
    actions: Sequence[str] = (),
    observations: Sequence[str] = (),
    tamper: Goal | None = None,
    utilities: Mapping[str, Goal] | None = None,
    first_slice: int = 1,
) -> Model:
    """The model of a pgmpy `DynamicBayesianNetwork`. Nodes that are not actions or observations are states.

    A history's first step is slice 1, and slice 0 is the unseen world before it. With `first_slice=0` the first step is
    slice 0, as in pgmpy's own samples. A node with no table in slice 1 and no parent in the earlier slice uses its
    table in slice 0. Tables of actions are ignored. Two unnamed values are false and true.
    """
    if first_slice not in (0, 1):
        raise ModelError(f"first_slice must be 0 or 1, not {first_slice!r}")
    variables = variables_of(network)
    for name in (*actions, *observations):
        if name not in variables:
            raise ModelError(f"{name} is not a node of the network; its nodes are {', '.join(variables)}")
    states = [name for name in variables if name not in (*actions, *observations)]
    first, later = _slices(network, cpds_of(network), variables, states, observations)
    acted, hidden, seen = (tuple(variables[name] for name in group) for group in (actions, states, observations))
    build = _from_unseen_start if first_slice else _from_seen_start
    return define(build(acted, hidden, seen, first, later), tamper=tamper, utilities=utilities)


def _slices(
    network: Any, cpds: Mapping, variables: Mapping[str, Variable], states: Sequence[str], observations: Sequence[str]
) -> tuple[Tables, Tables]:
    first, later = {}, {}
    for name in (*states, *observations):
        parents = {(str(n[0]), n[1]) for n, child in network.edges() if (str(child[0]), child[1]) == (name, 1)}
        cpd = cpds.get((name, 1), cpds.get((name, 0)))
        if cpd is None:
            raise ModelError(f"the node {name} has no table; if it is an action, list it in actions=")
        listed = {(str(n[0]), n[1] + 1 - cpd.variable[1]) for n in cpd.variables[1:]}
        if listed != parents:
            raise ModelError(f"the node ({name}, 1) has the parents {sorted(parents)}, but its table {sorted(listed)}")
        later[name] = table_of(cpd, variables)
        if (name, 0) in cpds:
            first[name] = table_of(cpds[name, 0], variables)
        elif name in observations and not any(parent.lag for parent in later[name].parents):
            first[name] = later[name]
    return first, later


def _rule(writer: RuleWriter, name: str, table: Table, initial: bool = False) -> Expr:
    *sizes, width = table.chances.shape
    cases = np.arange(math.prod(sizes)).reshape(sizes)
    return writer.rule(name, table.parents, cases, table.chances.reshape(-1, width), initial)


def _is_uniform(table: Table) -> bool:
    return not table.parents and np.ptp(table.chances) == 0


def _unused(wanted: str, taken: Container[str]) -> str:
    return _unused(wanted + "_", taken) if wanted in taken else wanted


def _from_seen_start(
    actions: tuple[Variable, ...],
    states: tuple[Variable, ...],
    seen: tuple[Variable, ...],
    first: Tables,
    later: Tables,
) -> Model:
    """A further state tells the first step from the others."""
    started = Variable(_unused("started", {v.name for v in actions + states + seen}))
    writer = RuleWriter(actions, (*states, started), seen)
    rules: dict[str, Expr] = {started.name: Const(True)}
    for variable in states + seen:
        name = variable.name
        if name not in first and variable in seen:
            raise ModelError(f"with first_slice=0 the node ({name}, 0) needs a table")
        start = _rule(writer, name, first.get(name, Table([], np.ones(variable.size))))
        rule = _rule(writer, name, later[name])
        rules[name] = rule if rule == start else If(Ref(started.name, 1), rule, start)
    return Model(actions, (*states, started), seen, rules, {started.name: Const(False)})


def _from_unseen_start(
    actions: tuple[Variable, ...],
    states: tuple[Variable, ...],
    seen: tuple[Variable, ...],
    first: Tables,
    later: Tables,
) -> Model:
    """An observation in slice 0 is not seen. Where its value matters, a further state holds it."""
    variables = {v.name: v for v in actions + states + seen}
    first = _with_sure_values_pinned(first, [a.name for a in actions], [o.name for o in seen])
    remembered = {parent.name for table in later.values() for parent in table.parents if parent.lag}
    first = _with_sensors_summed_out(first, [o.name for o in seen if o.name not in remembered])
    copies = {o.name: _unused(f"last_{o.name}", variables) for o in seen if o.name in first}

    def reading_copies(table: Table, lag: int) -> Table:
        parents = [Ref(copies.get(p.name, p.name), lag) if p.lag == lag else p for p in table.parents]
        return Table(parents, table.chances)

    states += tuple(Variable(copy, variables[name].values) for name, copy in copies.items())
    writer = RuleWriter(actions, states, seen)
    rules = {name: _rule(writer, name, reading_copies(table, 1)) for name, table in later.items()}
    rules |= {copy: Ref(name) for name, copy in copies.items()}
    starts = {copies.get(name, name): reading_copies(table, 0) for name, table in first.items()}
    init = {name: _rule(writer, name, table, initial=True) for name, table in starts.items() if not _is_uniform(table)}
    return Model(actions, states, seen, rules, init)


def _with_sure_values_pinned(first: Tables, actions: list[str], observations: list[str]) -> Tables:
    """Before step 1 an action has its first value, and so has an observation whose table allows no other."""
    pinned = actions + [name for name in observations if name not in first]
    while True:
        first = {name: table.on_needed_parents(pinned) for name, table in first.items() if name not in pinned}
        pinned = [name for name in observations if name in first and (first[name].chances[..., 0] == 1).all()]
        if not pinned:
            return first


def _with_sensors_summed_out(first: Tables, sensors: list[str]) -> Tables:
    """Without those of `sensors` that at most one node of slice 0 reads."""
    first = dict(first)
    while True:
        readers = {s: [n for n, table in first.items() if Ref(s) in table.parents] for s in sensors if s in first}
        sensor = next((name for name, found in readers.items() if len(found) <= 1), None)
        if sensor is None:
            return first
        table = first.pop(sensor)
        for reader in readers[sensor]:
            first[reader] = first[reader].without(Ref(sensor), table)
