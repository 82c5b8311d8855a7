"""Programs that explain a coin by the past: delay lines and xor registers, which EM finds slowly or never.

An xor is learned as a parity with noise: by the Walsh-Hadamard transform over few columns, and by trying all small sets
among more. Any other rule comes from a regression on lagged columns.
"""

import itertools
import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from ...inference.queries import sample_states, smooth_states
from ...kernels import kernel
from ...model import Model, Variable
from ...model.expressions import (
    LOGICAL,
    Binary,
    Expr,
    Flip,
    Ref,
    Table,
    children,
    delayed,
    references,
    with_children,
)
from ...synthesis.fitting import fit_rule
from ...synthesis.formulas import coin
from ...synthesis.parents import PARENT_BITS
from ...synthesis.terms import Input
from ..coding.paths import action_input, distinct_rows
from ..local_search.edits import FIRST_NOISE, coins, edited, places, replaced, with_noise
from ..programs import hidden
from ..scoring import ENOUGH_STEPS, MOST_STATES, Job, joint_states

# A line of this many states has as many joint values as a program may.
_LONGEST = MOST_STATES.bit_length() - 1
# About the length of a state that only delays another.
_DELAY_BITS = 8
# The transform takes 2^columns steps. The search of small sets can afford more columns.
_TRANSFORM_COLUMNS, _SPARSE_COLUMNS = 19, 44
# A state counts as known at a step where one value has this posterior.
_SURE = 0.9
# The past that is searched is shared among some variables, each of which keeps at least these lags.
_FEWEST_LAGS = 3
# Actions are drawn before states with this head start, on a scale of one, as they are known for certain.
_ACTIONS_FIRST = 0.5
# This many of the transform's peaks are tried.
_PEAKS = 4
# All small sets of columns are tried, up to the largest size of which there are no more sets than this.
_MOST_SETS = 150_000
_WORD_BITS = 64
# A regression is offered this many columns, needs this many steps, and is as long as this share of them would pay for.
_REGRESSION_COLUMNS, _FEWEST_STEPS, _REGRESSION_SHARE = (14, 21, 30), 50, 0.25
# It is always offered up to this many actions whose chi-squared statistic with the target is this much for each cell.
_MOST_TELLING, _TELLING = 6, 8
# A longer table has only learned the log by heart.
_MOST_ROWS = 64


def promotions(program: Model) -> list[tuple[Model, str]]:
    """For each coin of an observation, the program in which it is a state; and each noisy state as it is."""
    found = [(program, name) for name in program.state_names if coins(program.rules[name])]
    for observation in program.observations:
        rule = program.rules[observation.name]
        for path, node in places(rule):
            if coins(node) and not references(node) and (isinstance(node, Flip) or observation.kind != "Boolean"):
                state = hidden(0, (False, True) if isinstance(node, Flip) else observation.values)
                rules = {**program.rules, observation.name: replaced(rule, path, Ref(state.name)), state.name: node}
                found.append(
                    (Model(program.actions, (*program.states, state), program.observations, rules), state.name)
                )
    return found


class _Past:
    """The columns that a state's rule might read if it had a long memory, and where each is known with confidence."""

    def __init__(self, job: Job, program: Model, target: str) -> None:
        self.job, self.program, self.target = job, program, target
        self.run = sample_states(program, job.history, seed=job.rng)[0]
        self.sure = {
            name: table.max(1) > _SURE for name, table in smooth_states(program, job.history).marginals.items()
        }
        steps = np.arange(len(job.history))
        self.age = steps - np.maximum.accumulate(steps * job.history.first_steps)
        # A state that only repeats another adds nothing to that one's past.
        own = [n for n in program.state_names if n == target or not isinstance(program.rules[n], Ref)]
        self.sources = [target, *(a.name for a in program.actions), *(name for name in own if name != target)]

    def refs(self, name: str, longest: int) -> list[Ref]:
        return [Ref(name, lag) for lag in range(name in self.sure, longest + 1)]

    def values(self, ref: Ref) -> np.ndarray:
        return np.roll(self.run.column(Ref(ref.name)), ref.lag)

    def known(self, ref: Ref) -> np.ndarray:
        return np.roll(self.sure.get(ref.name, self.age >= 0), ref.lag) & (self.age >= ref.lag)

    def pool(self, size: int, boolean: bool) -> list[Ref]:
        """The target's own past and that of a few other variables, taken at random if not all fit."""
        names = [n for n in self.sources[1:] if not boolean or self.program.variables[n].kind == "Boolean"]
        count = min(len(names), self.job.pick(range(1, size // _FEWEST_LAGS)))
        actions = {a.name for a in self.program.actions}
        names = sorted(names, key=lambda name: self.job.rng.random() + _ACTIONS_FIRST * (name not in actions))[:count]
        longest = min(_LONGEST, size // (count + 1))
        return [ref for name in [self.target, *names] for ref in self.refs(name, longest)][:size]

    def telling(self) -> list[Ref]:
        """The few past actions, however old, that go with the target on their own."""
        target = self.values(Ref(self.target))

        def evidence(ref: Ref) -> float:
            values, size = self.values(ref), self.program.variables[ref.name].size
            counts = np.bincount(target * size + values, minlength=(target.max() + 1) * size).reshape(-1, size)
            expected = np.outer(counts.sum(1), counts.sum(0)) / len(target)
            return float(((counts - expected) ** 2 / (expected + 1)).sum() / counts.size)

        actions = [action.name for action in self.program.actions]
        found = {ref: evidence(ref) for name in actions for ref in self.refs(name, _LONGEST)}
        return [ref for ref in sorted(found, key=lambda ref: -found[ref])[:_MOST_TELLING] if found[ref] > _TELLING]

    def error_rate(self, refs: list[Ref]) -> tuple[float, float]:
        """How often the xor of `refs` differs from the target, and the bits that knowing it would save."""
        every = [Ref(self.target), *refs]
        wrong = reduce(np.bitwise_xor, map(self.values, every))[reduce(np.logical_and, map(self.known, every))]
        rate = (wrong.sum() + 1 / 2) / (len(wrong) + 1)
        saved = len(wrong) * (1 + rate * math.log2(rate) + (1 - rate) * math.log2(1 - rate))
        return rate, saved - PARENT_BITS * len(refs) - _DELAY_BITS * max(ref.lag for ref in refs)


def _parities(past: _Past) -> Iterator[list[Ref]]:
    """Sets of columns whose xor agrees with the target more, or less, than chance."""
    pool, target = past.pool(_TRANSFORM_COLUMNS, boolean=True), Ref(past.target)
    numbers = sum(past.values(ref).astype(np.int64) << i for i, ref in enumerate(pool))
    spectrum = np.bincount(numbers, (1 - 2 * past.values(target)) * past.known(target), 2 ** len(pool))
    _walsh_hadamard(spectrum)
    for mask in np.argpartition(-abs(spectrum), min(_PEAKS, len(spectrum) - 1))[:_PEAKS]:
        yield [ref for i, ref in enumerate(pool) if mask >> i & 1]
    # The transform has to guess where a column is unknown. Small sets can instead skip those steps.
    pool = past.pool(_SPARSE_COLUMNS, boolean=True)
    padding = (0, -len(past.age) % _WORD_BITS)
    values, known = (
        np.array([np.packbits(np.pad(column(ref), padding).astype(bool)).view(np.uint64) for ref in [target, *pool]])
        for column in (past.values, past.known)
    )
    sizes = itertools.takewhile(lambda size: math.comb(len(pool), size) <= _MOST_SETS, range(1, len(pool) + 1))
    for members in _sparse_parities(values, known, max(sizes)):
        yield [pool[i - 1] for i in members if i]


def _shift_register(past: _Past, refs: list[Ref], rate: float) -> Model | None:
    """The xor of delayed values in the fewest states: one line, into which each enters at its own distance."""
    due = {ref: ref.lag - (ref.name in past.sure) for ref in refs}
    line = [past.program.variables[past.target], *(hidden(i + 1) for i in range(max(due.values())))]
    rules: dict[str, Expr] = {}
    for place, state in enumerate(line):
        terms: list[Expr] = [Ref(later.name, 1) for later in line[place + 1 : place + 2]]
        terms += [Ref(ref.name, int(ref.name in past.sure)) for ref in refs if due[ref] == place]
        rules[state.name] = reduce(lambda x, y: Binary("xor", x, y), terms + [coin(rate, 1)] * (place == 0))
    return edited(past.job.history, past.program, rules, tuple(line[1:]))


def _regression(past: _Past) -> Model | None:
    """Any short rule on delayed values, with a line of states for each variable that it must remember."""
    program, variable = past.program, past.program.variables[past.target]
    size = past.job.pick(_REGRESSION_COLUMNS)
    pool = list(dict.fromkeys([*past.telling(), *past.pool(size, boolean=False)]))[:size]
    usable = past.known(Ref(past.target)) & (past.age >= min(max(ref.lag for ref in pool), np.median(past.age)))
    if usable.sum() < _FEWEST_STEPS:
        usable = past.age >= 0
    usable &= usable.cumsum() <= ENOUGH_STEPS
    rows, _, weights = distinct_rows(np.array([past.values(ref)[usable] for ref in [*pool, Ref(past.target)]]))
    base = action_input(past.job.history, variable).length
    inputs = [Input(r, program.variables[r.name], base + _DELAY_BITS * (r.lag - (r.name in past.sure))) for r in pool]
    rule = fit_rule(variable, inputs, rows[:-1], rows[-1], weights, _REGRESSION_SHARE).rule
    rules: dict[str, Expr] = {}
    added: dict[Expr, Variable] = {}

    def remembered(node: Expr) -> Expr:
        """`node` in terms of the last step. What could be known a step earlier is worked out then, and kept."""
        refs = references(node)
        is_late = all(ref.lag > (ref.name in past.sure) for ref in refs)
        if (
            refs
            and is_late
            and (isinstance(node, Ref) or (isinstance(node, Binary) and node.op in LOGICAL and not coins(node)))
        ):
            if node not in added:
                values = program.variables[node.name].values if isinstance(node, Ref) else (False, True)
                added[node] = state = hidden(len(added) + 1, values)
                rules[state.name] = remembered(delayed(node, -1))
            return Ref(added[node].name, 1)
        return with_children(node, tuple(map(remembered, children(node))))

    if isinstance(rule, Table) and len(rule.keys) > _MOST_ROWS:
        return None
    rules[past.target] = remembered(rule if coins(rule) else with_noise(variable, rule, FIRST_NOISE))
    return edited(past.job.history, program, rules, tuple(added.values()))


def explained(job: Job, program: Model, target: str) -> list[Model]:
    """Programs in which the state `target` follows from the past."""
    past = _Past(job, program, target)
    found = [_regression(past)]
    if program.variables[target].kind == "Boolean":
        scored = [(*past.error_rate(refs), refs) for refs in dict.fromkeys(map(tuple, _parities(past))) if refs]  # type: ignore[arg-type]
        for rate, saved, refs in sorted(scored, key=lambda item: -item[1])[:2]:
            if saved > 0:
                found.append(_shift_register(past, list(refs), rate))
    return [p for p in dict.fromkeys(found) if p and joint_states(p) <= MOST_STATES]


@kernel(nogil=True)
def _walsh_hadamard(table: np.ndarray) -> None:
    half = 1
    while half < len(table):
        for start in range(0, len(table), 2 * half):
            for i in range(np.uint64(start), np.uint64(start + half)):
                j = i + np.uint64(half)
                table[i], table[j] = table[i] + table[j], table[i] - table[j]
        half *= 2


@kernel()
def _ones(word: np.uint64) -> int:
    """The number of set bits. The compiler knows this loop, and makes one instruction of it."""
    count = 0
    while word:
        word &= word - np.uint64(1)
        count += 1
    return count


@kernel(nogil=True)
def _sparse_parities(values: np.ndarray, known: np.ndarray, most: int) -> np.ndarray:
    """For each size up to `most`, the set of columns whose xor with column 0 is the most significantly biased."""
    words = values.shape[1]
    parity, valid = np.zeros((most + 1, words), np.uint64), np.zeros((most + 1, words), np.uint64)
    for w in range(words):
        parity[0, w], valid[0, w] = values[0, w], known[0, w]
    members, best, scores = np.zeros(most + 2, np.int64), np.zeros((most, most), np.int64), np.zeros(most)
    depth = 1
    while depth:
        members[depth] += 1
        column = members[depth]
        if column >= len(values):
            depth -= 1
            continue
        count, wrong = 0, 0
        for w in range(words):
            parity[depth, w], valid[depth, w] = (
                parity[depth - 1, w] ^ values[column, w],
                valid[depth - 1, w] & known[column, w],
            )
            count += _ones(valid[depth, w])
            wrong += _ones(valid[depth, w] & parity[depth, w])
        score = (count - 2 * wrong) ** 2 / (count + 1)
        if score > scores[depth - 1]:
            scores[depth - 1] = score
            for i in range(depth):
                best[depth - 1, i] = members[i + 1]
        if depth < most:
            depth += 1
            members[depth] = column
    return best
