"""The traces of a step function and of its init, put together as a model."""

import numpy as np

from ....model import Model, ModelError, Variable
from ....model.expressions import Expr, Ref
from ....synthesis.exact import RuleWriter
from ....synthesis.tables import uniform_rule
from ....tracing.diagrams import Diagram, Symbol, apply, equals, leaves, restricted, symbols_in, value_of
from ....tracing.paths import Path
from .conditionals import Conditional, clusters, conditionals
from .declarations import Schema
from .parents import Rewriter, in_causal_order
from .traces import Fault, Trace, noise_of, support

# Variables that share noise read each other once it is summed out. Past this joint table it stays, as a state.
_LARGEST_JOINT_TABLE = 2**14


def assembled(schema: Schema, moves: Trace, start: Trace | None, notes: list[str]) -> Model:
    moves = _without_faults(moves, [variable.name for variable in schema.states + schema.observations])
    while shared := _unwieldy_noise(schema, moves):
        schema = _with_noise_as_states(schema, moves, shared, notes)
    writer = RuleWriter(schema.actions, schema.states, schema.observations)
    rules = _rules(schema, moves, writer, initial=False)
    init = {}
    if start is not None:
        start = _without_faults(start, list(start.values))
        init = _rules(schema, start, writer, initial=True)
        init = {name: rule for name, rule in init.items() if rule != uniform_rule(schema.variables[name])}
    return Model(schema.actions, schema.states, schema.observations, rules, init)


def _without_faults(trace: Trace, names: list[str]) -> Trace:
    """A missing or wrong value is an error, unless only a draw of probability zero leads to it."""
    path = Path()
    for symbol, chances in trace.chances.items():
        path.allow(symbol, support(symbol, chances))
    values: dict[str, Diagram] = {}
    for name in names:
        diagram = trace.values.get(name, Fault())
        for fault in leaves(diagram):
            if isinstance(fault, Fault) and path.is_possible(equals(diagram, fault)):
                unset = f"does not always set {name}: give it a site or a key of that name"
                raise ModelError(f"the Pyro function {f'gave {fault.given}' if fault.given else unset}")
        values[name] = restricted(diagram, apply(lambda leaf: not isinstance(leaf, Fault), diagram))
    return Trace(trace.chances, values)


def _rewritten(schema: Schema, trace: Trace) -> tuple[Trace, dict[str, Symbol]]:
    """States come before observations, so that no state reads a sensor."""
    groups = [[v.name for v in group if v.name in trace.values] for group in (schema.states, schema.observations)]
    order = [name for group in groups for name in in_causal_order(trace, group)]
    diagrams = (*trace.values.values(), *trace.chances.values())
    first = 1 + max((symbol.serial for diagram in diagrams for symbol in symbols_in(diagram)), default=0)
    stand_ins = {name: Symbol(Ref(name), schema.variables[name].size, first + i, False) for i, name in enumerate(order)}
    return Rewriter(trace, stand_ins, groups[0]).rewritten(), stand_ins


def _unwieldy_noise(schema: Schema, trace: Trace) -> list[Symbol]:
    rewritten, stand_ins = _rewritten(schema, trace)
    large = [cluster for cluster in clusters(rewritten) if cluster.cells(rewritten, stand_ins) > _LARGEST_JOINT_TABLE]
    return [symbol for cluster in large for symbol in cluster.shared()]


def _with_noise_as_states(schema: Schema, trace: Trace, shared: list[Symbol], notes: list[str]) -> Schema:
    added = []
    for symbol in sorted(shared, key=lambda s: s.serial):
        noise = noise_of(symbol)
        is_one_of_many = any(noise_of(s).site == noise.site and noise_of(s).element > 0 for s in trace.chances)
        name = f"{noise.site}_{noise.element}" if is_one_of_many else noise.site
        while name in schema.remembered or name in trace.values:
            name += "_"
        added.append(Variable(name) if symbol.size == 2 else Variable(name, tuple(range(symbol.size))))
        trace.values[name] = value_of(symbol)
    listed = ", ".join(variable.name for variable in added[:5]) + ", ..." * (len(added) > 5)
    notes.append(f"noise that too many variables share to be summed out is kept among the states: {listed}")
    return Schema(schema.actions, (*schema.states, *added), schema.observations)


def _rules(schema: Schema, trace: Trace, writer: RuleWriter, initial: bool) -> dict[str, Expr]:
    trace, stand_ins = _rewritten(schema, trace)
    rules = {}
    for cluster in clusters(trace):
        for table in conditionals(cluster, trace, stand_ins):
            order = _preferred_first(table, schema)
            parents = [table.parents[place] for place in order]
            rules[table.name] = writer.rule(table.name, parents, np.transpose(table.cases, order), table.rows, initial)
    return {name: rules[name] for name in schema.variables if name in rules}


def _preferred_first(table: Conditional, schema: Schema) -> list[int]:
    """Where either would do, a state should read the previous states and an observation the present ones."""

    def reluctance(place: int) -> int:
        parent = table.parents[place]
        if parent.name in schema.hidden:
            return 0 if bool(parent.lag) == (table.name in schema.hidden) else 2
        return 1 if parent.name in schema.chosen and not parent.lag else 3

    return sorted(range(len(table.parents)), key=reluctance)
