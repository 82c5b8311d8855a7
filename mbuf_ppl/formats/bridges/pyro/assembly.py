"""The traces of a step function and of its init, put together as a model."""

import numpy as np

from ....model import Model, ModelError, Variable
from ....model.expressions import Expr, Ref
from ....synthesis.exact import RuleWriter
from ....synthesis.tables import uniform_rule
from ....tracing.diagrams import Diagram, Unknown, apply, equals, leaves, narrowed, unknowns_in, value_of
from ....tracing.paths import Path
from .conditionals import Conditional, clusters, conditionals
from .declarations import Cast
from .parents import Rewriter, in_causal_order
from .traces import Fault, Trace, noise_of, support

# Variables that share noise read each other once it is summed out. Past this joint table it stays, as a state.
_LARGEST_JOINT_TABLE = 2**14


def assembled(cast: Cast, moves: Trace, start: Trace | None, notes: list[str]) -> Model:
    moves = _without_faults(moves, [variable.name for variable in cast.states + cast.observations])
    while shared := _unwieldy_noise(cast, moves):
        cast = _with_noise_as_states(cast, moves, shared, notes)
    writer = RuleWriter(cast.actions, cast.states, cast.observations)
    rules = _rules(cast, moves, writer, initial=False)
    init = {}
    if start is not None:
        start = _without_faults(start, list(start.values))
        init = _rules(cast, start, writer, initial=True)
        init = {name: rule for name, rule in init.items() if rule != uniform_rule(cast.variables[name])}
    return Model(cast.actions, cast.states, cast.observations, rules, init)


def _without_faults(trace: Trace, names: list[str]) -> Trace:
    """A missing or wrong value is an error, unless only a draw of probability zero leads to it."""
    path = Path()
    for unknown, chances in trace.chances.items():
        path.allow(unknown, support(unknown, chances))
    values: dict[str, Diagram] = {}
    for name in names:
        diagram = trace.values.get(name, Fault())
        for fault in leaves(diagram):
            if isinstance(fault, Fault) and path.is_possible(equals(diagram, fault)):
                unset = f"does not always set {name}: give it a site or a key of that name"
                raise ModelError(f"the Pyro function {f'gave {fault.given}' if fault.given else unset}")
        values[name] = narrowed(diagram, apply(lambda leaf: not isinstance(leaf, Fault), diagram))
    return Trace(trace.chances, values)


def _rewritten(cast: Cast, trace: Trace) -> tuple[Trace, dict[str, Unknown]]:
    """States come before observations, so that no state reads a sensor."""
    groups = [[v.name for v in group if v.name in trace.values] for group in (cast.states, cast.observations)]
    order = [name for group in groups for name in in_causal_order(trace, group)]
    diagrams = (*trace.values.values(), *trace.chances.values())
    first = 1 + max((unknown.serial for diagram in diagrams for unknown in unknowns_in(diagram)), default=0)
    stand_ins = {name: Unknown(Ref(name), cast.variables[name].size, first + i, False) for i, name in enumerate(order)}
    return Rewriter(trace, stand_ins, groups[0]).rewritten(), stand_ins


def _unwieldy_noise(cast: Cast, trace: Trace) -> list[Unknown]:
    rewritten, stand_ins = _rewritten(cast, trace)
    large = [cluster for cluster in clusters(rewritten) if cluster.cells(rewritten, stand_ins) > _LARGEST_JOINT_TABLE]
    return [unknown for cluster in large for unknown in cluster.shared()]


def _with_noise_as_states(cast: Cast, trace: Trace, shared: list[Unknown], notes: list[str]) -> Cast:
    added = []
    for unknown in sorted(shared, key=lambda u: u.serial):
        noise = noise_of(unknown)
        is_one_of_many = any(noise_of(u).site == noise.site and noise_of(u).element > 0 for u in trace.chances)
        name = f"{noise.site}_{noise.element}" if is_one_of_many else noise.site
        while name in cast.remembered or name in trace.values:
            name += "_"
        added.append(Variable(name) if unknown.size == 2 else Variable(name, tuple(range(unknown.size))))
        trace.values[name] = value_of(unknown)
    listed = ", ".join(variable.name for variable in added[:5]) + ", ..." * (len(added) > 5)
    notes.append(f"noise that too many variables share to be summed out is kept among the states: {listed}")
    return Cast(cast.actions, (*cast.states, *added), cast.observations)


def _rules(cast: Cast, trace: Trace, writer: RuleWriter, initial: bool) -> dict[str, Expr]:
    trace, stand_ins = _rewritten(cast, trace)
    rules = {}
    for cluster in clusters(trace):
        for table in conditionals(cluster, trace, stand_ins):
            order = _preferred_first(table, cast)
            parents = [table.parents[place] for place in order]
            rules[table.name] = writer.rule(table.name, parents, np.transpose(table.cases, order), table.rows, initial)
    return {name: rules[name] for name in cast.variables if name in rules}


def _preferred_first(table: Conditional, cast: Cast) -> list[int]:
    """Where either would do, a state should read the previous states and an observation the present ones."""

    def reluctance(place: int) -> int:
        parent = table.parents[place]
        if parent.name in cast.hidden:
            return 0 if bool(parent.lag) == (table.name in cast.hidden) else 2
        return 1 if parent.name in cast.chosen and not parent.lag else 3

    return sorted(range(len(table.parents)), key=reluctance)
