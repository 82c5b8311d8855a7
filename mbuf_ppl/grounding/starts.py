"""Other starts of a program. An episode shows its start for a step or two, so a history seldom pays for an `init`."""

from collections.abc import Iterator
from dataclasses import replace

from ..model import Model, Variable
from ..model.expressions import Const, Ref

# A state of more values than this is not tried at each.
_MOST_VALUES = 8


def lasting_states(program: Model) -> list[Variable]:
    """Those whose start can matter, and can be changed on its own."""
    read = {parent for factor in program.factors.values() for parent in factor.parents}
    return [state for state in program.states if Ref(state.name, 1) in read and state.size <= _MOST_VALUES]


def other_starts(program: Model, state: Variable) -> Iterator[Model]:
    """The state begins with each of its values, or with any."""
    others = {name: rule for name, rule in program.init.items() if name != state.name}
    for init in [others, *({**others, state.name: Const(value)} for value in state.values)]:
        if init != program.init:
            yield replace(program, init=init)
