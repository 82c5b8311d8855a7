"""What a term may be a product of: tests of a step's variables, their numbers, and counts over variables alike."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ...model import Model, Variable
from ...model.checks import kind
from ...model.evaluation import expectation, total_of
from ...model.expressions import Binary, Const, Expr, Ref, Unary, references
from ...model.percepts import NOWHERE, RESET, REWARD, TERMINATED, TIME_UP, Place

# What it costs to name a variable's last value, and to read a sensor where a hidden state might do. A sensor can be
# fooled, so of two terms that fit alike, the one without it wins. The seen reward is known to be wrong somewhere, so it
# must save a whole term.
_EARLIER_BITS, _SENSOR_BITS, _REWARD_BITS = 1, 5, 24
_COORDINATE_BITS = 4
# A number is compared with each of its values if it has no more than this many.
_MOST_THRESHOLDS = 16

# The numbers of some variables at some steps, as [path, step]: a path is a draw of the hidden states.
Situations = Mapping[Ref, np.ndarray]


class Vocabulary(NamedTuple):
    """A term reads no variable that is `left_out`, and may count over each group of those `alike`. `widths` has the
    length of a row for each variable that is a place on a board. If it `may_count`, the program may gain counters."""

    left_out: Sequence[str] = ()
    alike: Sequence[Sequence[str]] = ()
    widths: Mapping[str, int] = MappingProxyType({})
    may_count: bool = True


class Atom(NamedTuple):
    """The sum of its `parts`."""

    parts: tuple[Expr, ...]
    bits: float

    def at(self, situations: Situations) -> np.ndarray:
        shape = next(iter(situations.values())).shape
        inputs = {ref: situations[ref].ravel() for part in self.parts for ref in references(part)}
        return np.sum([expectation(part, inputs, math.prod(shape)) for part in self.parts], axis=0).reshape(shape)


def product_of(atoms: Sequence[Atom], program: Model) -> Expr:
    """As a sum of small products, so that no mean needs the joint of many states."""

    def times(left: Expr, right: Expr) -> Expr:
        is_logic = kind(left, program.variables) == kind(right, program.variables) == "Boolean"
        return Binary("and" if is_logic else "*", left, right)

    return total_of([reduce(times, parts) for parts in itertools.product(*(atom.parts for atom in atoms))])


def readable(program: Model, left_out: Sequence[str]) -> list[Ref]:
    """What a term may read. An action and a step's outcomes have no last value."""
    momentary = {REWARD, TERMINATED, TIME_UP, *(action.name for action in program.actions)}
    names = [name for name in program.variables if name != RESET and name not in left_out]
    return [Ref(name) for name in names] + [Ref(name, 1) for name in names if name not in momentary]


def _has(ref: Ref, variable: Variable, number: float) -> Expr:
    if variable.kind == "Boolean":
        return ref if number else Unary("not", ref)
    return Binary("==", ref, Const(variable.values[variable.indices(np.array([number]))[0]]))


def _changed(name: str) -> Expr:
    return Binary("!=", Ref(name), Ref(name, 1))


def _of_one(program: Model, ref: Ref, met: np.ndarray, bits: float) -> Iterator[Atom]:
    variable = program.variables[ref.name]
    value_bits = math.log2(variable.size)
    yield from (Atom((_has(ref, variable, number),), bits + value_bits) for number in met)
    is_quantity = variable not in program.actions and not isinstance(program.percepts.get(ref.name), Place)
    if variable.kind != "numeric" or variable.size <= 2:
        return
    if ref.name == REWARD or is_quantity:
        yield Atom((ref,), bits + 1)
    for value in variable.values[2:-1] if is_quantity and variable.size <= _MOST_THRESHOLDS else ():
        yield Atom((Binary(">=", ref, Const(value)),), bits + value_bits + 1)
        yield Atom((Binary("<", ref, Const(value)),), bits + value_bits + 1)


def _of_coordinates(ref: Ref, width: int, met: np.ndarray, bits: float) -> Iterator[Atom]:
    """A thing's row and its column, and that each has some value."""
    for op, values in (("//", met // width), ("%", met % width)):
        coordinate, levels = Binary(op, ref, Const(width)), np.unique(values).astype(int).tolist()
        yield Atom((coordinate,), bits + _COORDINATE_BITS)
        price = bits + _COORDINATE_BITS + math.log2(len(levels))
        yield from (Atom((Binary("==", coordinate, Const(level)),), price) for level in levels)


def _of_alike(program: Model, names: Sequence[str], situations: Situations, bits: float) -> Iterator[Atom]:
    """How many have a value, had it, have just got it, or have just lost it."""
    for number in np.unique([situations[Ref(name, lag)] for name in names for lag in (0, 1)]):
        having = [program.variables[name] for name in names if number in program.variables[name].numbers]
        now, before = ([_has(Ref(v.name, lag), v, number) for v in having] for lag in (0, 1))
        counts = [now, before]
        if number == NOWHERE or not isinstance(program.percepts.get(names[0]), Place):
            for tests in (now, before):
                counts.append([Binary("and", test, _changed(v.name)) for test, v in zip(tests, having, strict=True)])
        price = bits + math.log2(max(variable.size for variable in having))
        yield from (Atom(tuple(parts), price + extra) for extra, parts in enumerate(counts) if len(parts) > 1)


def atoms_of(program: Model, situations: Situations, vocabulary: Vocabulary) -> list[Atom]:
    """For the values that the situations have."""
    naming, atoms = math.log2(len(situations)), list[Atom]()
    for ref, numbers in situations.items():
        reads_a_state = any(r.name in program.state_names for r in references(program.rules.get(ref.name, Const(0))))
        is_sensor = ref.name == TERMINATED or (reads_a_state and ref.name not in program.state_names)
        bits = naming + _EARLIER_BITS * ref.lag + (_REWARD_BITS if ref.name == REWARD else _SENSOR_BITS * is_sensor)
        atoms += _of_one(program, ref, np.unique(numbers), bits)
        if ref.name in vocabulary.widths:
            atoms += _of_coordinates(ref, vocabulary.widths[ref.name], np.unique(numbers), bits)
        if ref.lag:
            atoms.append(Atom((_changed(ref.name),), bits + 2))
            atoms.append(Atom((Binary("==", Ref(ref.name), ref),), bits + 2))
    things = [name for name, percept in program.percepts.items() if isinstance(percept, Place)]
    atoms += [Atom((Binary("==", Ref(a), Ref(b, 1)),), 2 * naming) for a, b in itertools.permutations(things, 2)]
    for names in (names for names in vocabulary.alike if len(names) > 1):
        atoms += _of_alike(program, names, situations, naming)
    return atoms
