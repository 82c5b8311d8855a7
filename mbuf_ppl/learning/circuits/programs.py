"""From a history to what a circuit reads and shows, and between circuits and programs."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...model import History, Model, Variable
from ...model.expressions import Expr, Flip, If, Ref
from ...model.history import MISSING
from ...synthesis.parents import PARENT_BITS, choose_parents, count_table
from ..coding.paths import Path, distinct_rows, sampled_encoding
from ..local_search.probabilities import fitted
from ..programs import hidden
from ..scoring import ENOUGH_STEPS, Job
from .circuit import BITS, LEAST_SLIP, NOBODY, ROWS, SLOTS, Circuit, coins, live_gates
from .likelihood import WINDOWS, Windows, log_likelihoods

# A gate's parents are chosen from this many steps of a program's path, which keeps out those that seldom matter.
_PATH_STEPS = 1000
_EM_CYCLES = 2
# A hard window is the worst of about this many.
_DRAWN_FOR_A_HARD_WINDOW = 12
# The forward pass compares every two joint actions.
_MOST_CONTEXTS = 64


def _digits(variable: Variable, indices: np.ndarray) -> list[np.ndarray]:
    places = range((variable.size - 1).bit_length())
    return [np.where(indices == MISSING, MISSING, indices >> place & 1) for place in places]


def _boolean_history(history: History) -> History:
    """With a test for each value of an action, and the binary digits of each observation."""
    tests = [
        history.columns[action.name] == index
        for action in history.actions
        for index in range(action.size == 2, action.size)
    ]
    digits = [digit for o in history.observations for digit in _digits(o, history.columns[o.name])]
    actions = {f"condition{number}": test for number, test in enumerate(tests)}
    sensors = {f"sensor{number}": digit for number, digit in enumerate(digits)}
    return History(tuple(map(Variable, actions)), tuple(map(Variable, sensors)), actions | sensors, history.starts)


def suits_a_circuit(history: History) -> bool:
    sensors = sum((observation.size - 1).bit_length() for observation in history.observations)
    return 0 < sensors <= BITS and math.prod(action.size for action in history.actions) <= _MOST_CONTEXTS


def _fitted_gate(circuit: Circuit, gate: int, columns: np.ndarray, target: np.ndarray) -> None:
    """`columns` [input, step] are what it may read."""
    if (target == MISSING).all():
        return
    rows, _, weights = distinct_rows(np.vstack([columns, target])[:, target != MISSING].astype(np.int32))
    sizes, prices = np.full(len(columns), 2), np.full(len(columns), float(PARENT_BITS))
    parents = choose_parents(rows[:-1], sizes, prices, rows[-1], 2, weights)[:SLOTS]
    # The first slot is the least significant.
    counts = count_table(rows[parents[::-1]], sizes[parents], rows[-1], 2, weights)
    values = counts.argmax(1)
    circuit.parents[gate, : len(parents)] = parents
    circuit.tables[gate] = np.resize(values, ROWS) @ 2 ** np.arange(ROWS)
    for value in range(2):
        own = counts[values == value].sum(0)
        circuit.slips[gate, value] = max(own[1 - value] / max(own.sum(), 1), LEAST_SLIP)


@dataclass
class Translator:
    """For the history of one job."""

    job: Job

    @cached_property
    def boolean(self) -> History:
        return _boolean_history(self.job.history)

    def _columns(self, variables: tuple[Variable, ...]) -> np.ndarray:
        return np.array([self.boolean.columns[v.name] for v in variables], np.int32).reshape(-1, len(self.boolean))

    @cached_property
    def _contexts(self) -> tuple[np.ndarray, np.ndarray]:
        conditions, contexts, _ = distinct_rows(self._columns(self.boolean.actions))
        return np.array(conditions.T, np.int64, order="C"), contexts

    def coins(self) -> Circuit:
        return coins(len(self.boolean.observations))

    def _starts(self, steps: int) -> np.ndarray:
        """At random. A window that would soon cross into an episode begins with that."""
        history = self.boolean
        starts = self.job.rng.integers(len(history), size=WINDOWS)
        next_episodes = np.append(history.starts, len(history))[np.searchsorted(history.starts, starts)]
        return np.where(next_episodes < starts + steps / 2, next_episodes, starts)

    def windows_at(self, starts: np.ndarray, steps: int) -> Windows:
        history, (conditions, contexts) = self.boolean, self._contexts
        at = (starts + np.arange(steps)[:, None]) % len(history)
        shown = np.stack([history.columns[sensor.name][at] for sensor in history.observations], 1)
        first = history.first_steps[at]
        first[0] = True
        return Windows(conditions, contexts[at], shown.astype(np.int32), first)

    def windows(self, steps: int) -> Windows:
        """Of so many steps each, at random places."""
        return self.windows_at(self._starts(steps), steps)

    def hard_windows(self, steps: int, circuit: Circuit) -> Windows:
        """Those that a circuit predicts worst, among many. What it lacks may show only after a rare event."""
        starts = np.array([self._starts(steps) for _ in range(_DRAWN_FOR_A_HARD_WINDOW)])
        fits = np.array([log_likelihoods(circuit, self.windows_at(some, steps)) for some in starts])
        return self.windows_at(starts.flat[np.argsort(fits, axis=None)[:WINDOWS]], steps)

    def circuit(self, program: Model) -> Circuit:
        """One that does much the same as a program, on a path drawn from that. Bits past its room are left out."""
        encoding, circuit = sampled_encoding(self.job, program), self.coins()
        digits = itertools.chain(*map(_digits, encoding.variables, encoding.codes))
        bits = np.array([*digits, *np.zeros((BITS, encoding.path.count))][:BITS], np.int32)
        steps = self.job.rng.integers(len(self.boolean), size=_PATH_STEPS)
        before, after = bits[:, encoding.path.before[steps]], bits[:, encoding.path.after[steps]]
        conditions, shown = (self._columns(v)[:, steps] for v in (self.boolean.actions, self.boolean.observations))
        for gate, target in enumerate([*after, *shown]):
            _fitted_gate(circuit, gate, np.vstack([before if gate < BITS else after, conditions]), target)
        return circuit

    def boolean_program(self, circuit: Circuit) -> Model:
        """The circuit as a program of the Boolean columns, with a coin for each row of each gate."""
        history, live = self.boolean, live_gates(circuit)
        bits = [hidden(bit) for bit in range(BITS)]

        def rule(gate: int, slot: int, row: int) -> Expr:
            if slot == SLOTS:
                value = circuit.tables[gate] >> row & 1
                return Flip(abs(value - float(circuit.slips[gate, value])))
            if (parent := circuit.parents[gate, slot]) == NOBODY:
                return rule(gate, slot + 1, row)
            test = Ref([*bits, *history.actions][parent].name, int(max(gate, parent) < BITS))
            return If(test, rule(gate, slot + 1, row | 1 << slot), rule(gate, slot + 1, row))

        gates = [(gate, v) for gate, v in enumerate([*bits, *history.observations]) if live >> gate & 1]
        states = tuple(variable for gate, variable in gates if gate < BITS)
        return Model(history.actions, states, history.observations, {v.name: rule(gate, 0, 0) for gate, v in gates})

    def program(self, circuit: Circuit) -> Model:
        """The circuit's coins are fitted by EM and a path is drawn from it. These are the shortest rules for that."""
        job = self.job.on(self.boolean)
        program = fitted(job, self.boolean_program(circuit), _EM_CYCLES, job.history[:ENOUGH_STEPS])
        encoding = sampled_encoding(job, program)
        path = Path(self.job.history, encoding.path.before, encoding.path.after)
        return replace(encoding, path=path).tempered().program()
