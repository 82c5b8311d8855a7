"""Whether a step without meaning, such as one with a probability of 1.2, can occur.

pyRDDLGym raises an error when it meets one. A model has a row for every case, so it must be settled beforehand.
"""

import contextlib
from collections.abc import Sequence

from ....model import LimitError, ModelError
from ....model.expressions import Ref
from ....model.model import Caveat
from ....model.printing import value_text
from ....model.variables import as_number
from .narrowing import Narrower
from .network import Fault, Network, causes
from .search import Columns, Search, relaxed
from .terms import Term, evaluated, made, shifted

_NAMED_IN_AN_ERROR = 8
# Searches that each prove a few faults away stop when they have done this much work in all: a few seconds.
_MOST_WORK = 2**30


def check_faults(network: Network) -> bool:
    """Raise an error if a fault can occur within the horizon. Returns False, with a note, if one is met after it."""
    going_on = [shifted(made("not", ending), 1) for ending in network.endings if not network.holds_at_start(ending)]
    narrower = Narrower(dict(network.variables), lambda label: f"{label} ")
    faults = [fault for fault in network.faults if _is_conceivable(fault.condition, going_on, narrower)]
    faults = _not_ruled_out(network, faults)
    if not faults:
        return True
    is_right_within_horizon = False
    for step in Search(network, [fault.condition for fault in faults]):
        for fault, values, inputs in zip(faults, step.values, step.inputs, strict=True):
            if values.any():
                _report(network, fault, step.number, {ref: column[values != 0][:1] for ref, column in inputs.items()})
                return False
        if step.is_last and step.is_complete:
            return True
        is_right_within_horizon |= step.is_complete and step.number == network.horizon
    when = " past the horizon" * is_right_within_horizon
    searched = f"a search from the start did not meet the following case, but could not rule it out{when}"
    cause = faults[0].cause.format("that is out of range")
    steps = network.horizon if is_right_within_horizon else None
    network.caveats.append(Caveat(f"{searched}; if it occurs, the world is not right: {cause}", steps))
    return True


def _is_conceivable(condition: Term, going_on: Sequence[Term], narrower: Narrower) -> bool:
    """Whether some values of its variables meet the condition, and the invariants on those variables."""
    assumed = made("and", condition, *(clause for clause in going_on if not clause.reads.isdisjoint(condition.reads)))
    with contextlib.suppress(LimitError):
        return 1 in narrower.values(narrower.narrowed(assumed if narrower.is_plain(assumed) else condition))
    return True


def _not_ruled_out(network: Network, faults: Sequence[Fault]) -> list[Fault]:
    """Each is looked for among the few states that it depends on, even where the whole world has too many."""
    groups: dict[frozenset[str], list[Fault]] = {}
    loose = relaxed(network, []).rules
    for fault in faults:
        states = frozenset(causes([fault.condition], loose)).intersection(network.start)
        groups.setdefault(states, []).append(fault)
    left, work = [], 0
    for group in groups.values():
        conditions = [fault.condition for fault in group]
        search = Search(relaxed(network, conditions), conditions)
        if work > _MOST_WORK or not _never_holds(search):
            left += group
        work += search.work
    return left


def _never_holds(search: Search) -> bool:
    for step in search:
        if not step.is_complete or any(values.any() for values in step.values):
            return False
    return step.is_last


def _report(network: Network, fault: Fault, step: int, case: Columns) -> None:
    def shown(ref: Ref) -> str:
        prime = "'" * (ref.name in network.start and not ref.lag)
        values = [value for value in network.variables[ref.name].values if as_number(value) == case[ref][0]]
        return f"{network.labels[ref.name]}{prime} = {value_text(values[0]) if values else case[ref][0]}"

    is_known = fault.culprit.reads <= case.keys()
    cause = fault.cause.format(f"{evaluated(fault.culprit, case, 1)[0]:.7g}" if is_known else "that is out of range")
    values = [shown(ref) for ref in sorted(case)]
    where = ", ".join(values[:_NAMED_IN_AN_ERROR]) + ", ..." * (len(values) > _NAMED_IN_AN_ERROR)
    message = f"{cause}, as can happen at step {step:,} with {where}" if case else cause
    if network.horizon is None or step <= network.horizon:
        raise ModelError(message)
    note = f"the world is not right for a horizon longer than its own, of {network.horizon:,}: {message}"
    network.caveats.append(Caveat(note, network.horizon))
