"""Programs that differ from one in a single rule, and only where the history hardly shows it.

If an action always masks the sensor, nothing seen says what else it does. The learner then gives it whichever effect
is shortest to write, and an agent may tamper for the sake of that effect. Only labels can choose among such twins.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..inference.queries import log_likelihood
from ..learning.local_search.edits import coins, has_cycle, places, replaced, simplified, stays_in_range
from ..learning.structure.counters import tests_of
from ..learning.structure.sketches import action_columns, guess_from, state_columns
from ..model import History, LimitError, Model, Variable
from ..model.expressions import Binary, Const, Expr, If, Ref, Unary, references
from .hosts import Host

# A twin fits the history at most these nats worse. Most edits are far off after the first of the heats.
_SAME_FIT = 8.0
_HEAT = 400
_MOST_EDITS = 300


def _edits(state: Variable, rule: Expr, tests: list[Expr], masks: list[Expr]) -> Iterator[Expr]:
    """One test in a rule exchanged for another of the same variable; or the state held or set while a mask holds."""
    for path, node in places(rule):
        if isinstance(node, Binary) and isinstance(node.left, Ref) and isinstance(node.right, Const):
            others = [test for test in tests if references(test) == (node.left,)]
            yield from (replaced(rule, path, test) for test in others)
            joined = (
                Binary("and" if test.op == "!=" else "or", node, test) for test in others if isinstance(test, Binary)
            )
            yield from (replaced(rule, path, test) for test in joined)
    for mask in masks:
        for held in (Ref(state.name, 1), Const(state.values[0]), Const(state.values[-1])):
            yield If(mask, held, rule)
        for path, node in places(rule):
            if node in tests and not references(node)[0].lag:
                yield replaced(rule, path, Binary("and", node, Unary("not", mask)))


def _fits_alike(twin: Model, heats: list[tuple[History, float]]) -> bool:
    return all(log_likelihood(twin, history) >= fit - _SAME_FIT for history, fit in heats)


def twins(host: Host) -> list[Model]:
    """Twins that differ in a noisy state. They have the same states under the same names."""
    program, history = host.program, host.history
    guesses = [guess_from(host.paths[0], state) for state in program.states]
    acted = [test.expr for column in action_columns(history) for test in tests_of(column)]
    present, past = ([t.expr for column in state_columns(guesses, lag) for t in tests_of(column)] for lag in (0, 1))
    heats = [(part, log_likelihood(program, part)) for part in (history[:_HEAT], history)]
    edits = [
        (state, edit)
        for state in program.states
        if coins(program.rules[state.name])
        for edit in _edits(state, program.rules[state.name], acted + present + past, host.unmasker.masks)
    ]
    found: dict[tuple, Model] = {}
    for state, edit in edits[:_MOST_EDITS]:
        rules = {**program.rules, state.name: simplified(edit)}
        with contextlib.suppress(LimitError):  # the edit may make the rule's table too large
            if has_cycle(rules) or not stays_in_range(state, rules[state.name], program.variables):
                continue
            twin = replace(program, rules=rules)
            own, other = twin.factors[state.name], program.factors[state.name]
            if own.parents == other.parents and np.array_equal(own.dense, other.dense):
                continue
            key = (state.name, own.parents, own.dense.tobytes())
            if (key not in found or twin.length_bits < found[key].length_bits) and _fits_alike(twin, heats):
                found[key] = twin
    return list(found.values())
