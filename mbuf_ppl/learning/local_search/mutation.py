"""A random walk through the texts near a program, with Metropolis's rule for taking a step."""

from ...model import Model
from ...model.expressions import LOGICAL, Binary, Const, Expr, Flip, If, Ref, Table, Unary
from .. import work
from ..scoring import Candidate, Job, cheapest
from .edits import Edit, edited, places, replaced, simplified
from .polish import Race, shortened

# A node is replaced by a leaf, joined to one, replaced by a gate of two, put under a test, given another operator, or
# negated. The two smallest changes come twice as often as the rest.
_CHANGES = ("leaf", "leaf", "join", "join", "gate", "test", "operator", "negate")
# A new leaf is, as a rule, a state read in the usual way. An action, a state of the same step and a negation are each
# offered this often.
_UNUSUAL = 0.3
# The walk may go this many bits beyond the start's length, and takes a step up of about this many.
_LONGEST_EXCURSION, _HEAT = 40, 2


def _mutation(job: Job, program: Model) -> Edit:
    """A random change to one node of one rule."""
    rng, name = job.rng, job.pick(program.rules)
    is_state = name in program.state_names
    refs = [Ref(s.name, int(is_state)) for s in program.states]
    others = [*program.actions, *(s for s in program.states if is_state and s.name != name)]
    refs += [Ref(variable.name) for variable in others if rng.random() < _UNUSUAL]

    def leaf() -> Expr:
        if not refs:
            return Flip(1 / 2)
        ref = job.pick(refs)
        variable = program.variables[ref.name]
        if variable.kind != "Boolean":
            options: list[Expr] = [Binary("==", ref, Const(job.pick(variable.values))), ref]
            return job.pick(options)
        return Unary("not", ref) if rng.random() < _UNUSUAL else ref

    path, node = job.pick(places(program.rules[name]))
    change = "leaf" if isinstance(node, Table) else job.pick(_CHANGES)
    match change, node:
        case "leaf", _:
            new = leaf()
        case "join", _:
            new = Binary(job.pick(LOGICAL), node, leaf())
        case "gate", _:
            new = Binary(job.pick(LOGICAL), leaf(), leaf())
        case "test", _:
            new = If(leaf(), *job.pick([(node, leaf()), (leaf(), node)]))
        case "operator", Binary(op, left, right):
            new = Binary(job.pick(LOGICAL if op in (*LOGICAL, "==") else "+-"), left, right)
        case _:
            new = Unary("not", node)
    return {name: simplified(replaced(program.rules[name], path, new))}


def mutated(job: Job, start: Candidate, trials: int) -> Candidate:
    """A random walk that takes any edit that is better, and some that cost a few bits. Returns the best it met."""
    best, race, tried = start, Race(job, start), {start.program}
    for _ in range(trials):
        job.spend(work.EDIT)
        current = race.champion.program
        program = edited(job.history, current, _mutation(job, current))
        if program is None or program in tried or program.length_bits > start.program.length_bits + _LONGEST_EXCURSION:
            continue
        tried.add(program)
        found = race.run(program)
        if found and found.cost < race.champion.cost + job.rng.exponential(_HEAT):
            race = Race(job, found)
            best = found if found.cost < best.cost else best
    return cheapest([best, shortened(job, race.champion)])
