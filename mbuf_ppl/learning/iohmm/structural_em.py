"""Structural EM (Friedman, 1998): soften a program, add variables, and choose all parents from expected counts.

Ours takes the E step on the joint state, in batches, and pulls the tables towards the chosen parents by degrees.
"""

import math

import numpy as np

from ...model import Model
from ...model.factors import digits_of
from ...synthesis.parents import PARENT_BITS, choose_parents
from .. import work
from ..coding.paths import Encoding, encoding_of
from ..scoring import Job
from .baum_welch import BATCH, IOHMM, SMOOTHING, Wiring, joint_size, memory

LARGEST_FIT = 128
_MOST_ENTRIES = 2**16
# Copies of a state differ at random, in their moves and in their sensors, by factors in this range. One time in three
# they also tend to stay what they are, which suits a slow variable.
_SPREAD, _STICKINESS = (0.3, 1.7), (0.0, 0.0, 3.0)
# The share of the time that each rule is taken to be wrong, so that EM can leave it.
SOFTNESS = (0.02, 0.05, 0.15)
# Updates of stepwise EM, and how many go by before the parents are chosen again.
_UPDATES, _UPDATES_A_CHOICE = 80, 5
# Parents are first chosen as if there were more data than there is, so that faint ones get in, and at last as if less.
_FIRST_WEIGHT, _LAST_WEIGHT = 3, 0.5
# The pull towards few parents, as a share of a row's counts, starts here and grows by this factor in all. It is then
# made total for the last passes.
_FIRST_PULL, _PULL_GROWTH, _TOTAL_PULL, _LAST_PASSES = 0.002, 5000, 1e6, 3


def affordable(job: Job, wiring: Wiring, states: int) -> bool:
    """Whether a dense HMM of this size can be fitted in a second or two."""
    return joint_size(job.history, wiring.movers) * states**2 <= _MOST_ENTRIES and states <= LARGEST_FIT


def flattened(job: Job, program: Model, wiring: Wiring, softness: float) -> IOHMM:
    """The program as an HMM, with each rule wrong a share `softness` of the time."""
    sizes, history = [state.size for state in program.states], job.history
    digits = dict(zip(program.state_names, digits_of(np.arange(math.prod(sizes)), sizes), strict=True))

    def chances(name: str, actions: tuple[str, ...], own: np.ndarray) -> np.ndarray:
        """P(name = own) on the axes [actions, old state or value, new state]."""
        factor, radices = program.factors[name], [history.variables[a].size for a in actions]
        acted = dict(zip(actions, digits_of(np.arange(math.prod(radices)), radices), strict=True))
        rows = np.zeros((math.prod(radices), 1, 1), int)
        for parent, stride in zip(factor.parents, factor.strides, strict=True):
            if parent.name in digits:
                rows = rows + stride * (digits[parent.name][:, None] if parent.lag else digits[parent.name])
            elif parent.name in acted:
                rows = rows + stride * acted[parent.name][:, None, None]
        return (1 - softness) * factor.dense[rows, own] + softness / factor.variable.size

    count = math.prod(sizes)
    moves = np.ones((joint_size(history, wiring.movers), count, count))
    for name in program.state_names:
        moves *= chances(name, wiring.movers, digits[name])
    senses = []
    for name, context in wiring.contexts.items():
        size = history.variables[name].size
        table = chances(name, context, np.arange(size)[:, None])[:, :size]
        senses.append(np.broadcast_to(table, (len(table), size, count)).reshape(-1, count))
    return IOHMM(wiring.groups(history), moves, np.vstack([*senses, np.ones(count)]), np.zeros(count))


def split(job: Job, iohmm: IOHMM, copies: int) -> IOHMM:
    """Each state as several, which differ at random. The copy is the last digit of a new state's number."""
    inputs, size, _ = iohmm.moves.shape
    stay = job.pick(_STICKINESS) * np.eye(copies)[None, None, :, None, :]
    own = job.rng.exponential(size=(inputs, size, copies, 1, copies)) ** 2 + stay * copies
    moves = iohmm.moves[:, :, None, :, None] * own * job.rng.uniform(*_SPREAD, (1, 1, copies, size, 1))
    senses = iohmm.senses.repeat(copies, 1) * job.rng.uniform(*_SPREAD, (len(iohmm.senses), size * copies))
    moves = moves.reshape(inputs, size * copies, -1)
    return IOHMM(iohmm.groups, moves / moves.sum(2, keepdims=True), senses, np.zeros(size * copies))


class _Factored:
    """Smooths an HMM's counts towards a network in which each variable has few parents."""

    def __init__(self, job: Job, wiring: Wiring, sizes: list[int]) -> None:
        self.job, self.sizes, self.count = job, sizes, math.prod(sizes)
        self.digits = digits_of(np.arange(self.count), sizes)
        self.member = [np.eye(size)[digit] for size, digit in zip(sizes, self.digits, strict=True)]
        readers = [wiring.movers] * len(sizes) + list(wiring.contexts.values())
        self.radices = [[job.history.variables[a].size for a in actions] + sizes for actions in readers]
        self.columns = [digits_of(np.arange(math.prod(radices)), radices) for radices in self.radices]
        self.values = sizes + [job.history.variables[name].size for name in wiring.contexts]
        self.cells = [np.zeros(columns.shape[1], int) for columns in self.columns]

    def _tables(self, counts: IOHMM) -> list[np.ndarray]:
        tables, offset = [counts.moves.reshape(-1, self.count) @ member for member in self.member], 0
        for columns, size in list(zip(self.columns, self.values, strict=True))[len(self.sizes) :]:
            rows = columns.shape[1] // self.count * size
            tables.append(
                counts.senses[offset : offset + rows].reshape(-1, size, self.count).swapaxes(1, 2).reshape(-1, size)
            )
            offset += rows
        return tables

    def choose(self, counts: IOHMM, weight: float) -> None:
        """Pick each variable's parents, as if the counts were `weight` times as many."""
        for rule, table in enumerate(self._tables(counts)):
            weights = (table * weight + self.job.rng.random(table.shape)).astype(int)
            row, value = weights.nonzero()
            radices, columns = np.array(self.radices[rule]), self.columns[rule]
            chosen = choose_parents(
                columns[:, row],
                radices,
                np.full(len(radices), PARENT_BITS),
                value,
                table.shape[1],
                weights[row, value],
            )
            self.cells[rule] = (
                np.ravel_multi_index(tuple(columns[chosen]), radices[chosen]) if len(chosen) else 0 * columns[0]
            )

    def smoothed(self, counts: IOHMM, pull: float) -> IOHMM:
        """Each row of each table is its own counts, plus `pull` counts spread as in the rows with the same parents."""
        chances = []
        for table, cells in zip(self._tables(counts), self.cells, strict=True):
            pooled = np.column_stack([np.bincount(cells, column) for column in table.T])[cells] + SMOOTHING
            blend = table + pull * pooled / pooled.sum(1, keepdims=True)
            chances.append(blend / blend.sum(1, keepdims=True))
        moves = np.ones((len(chances[0]), self.count))
        for chance, digit in zip(chances, self.digits, strict=False):
            moves *= chance[:, digit]
        senses = [
            c.reshape(-1, self.count, c.shape[1]).swapaxes(1, 2).reshape(-1, self.count)
            for c in chances[len(self.sizes) :]
        ]
        return IOHMM(
            counts.groups, moves.reshape(counts.moves.shape), np.vstack([*senses, np.ones(self.count)]), counts.starts
        )


def reshaped(job: Job, program: Model, wiring: Wiring, added: list[int]) -> Encoding:
    """A path from the softened program with new variables of the sizes `added`, after some steps of EM."""
    steps = wiring.steps(job.history)
    iohmm = flattened(job, program, wiring, job.pick(SOFTNESS))
    for size in added:
        iohmm = split(job, iohmm, size)
    domains = [state.values for state in program.states] + [(False, True) if n == 2 else tuple(range(n)) for n in added]
    network, total = _Factored(job, wiring, [len(values) for values in domains]), len(steps.moves)
    batch, counts, rows = min(total, BATCH), None, iohmm.moves.shape[0] * iohmm.size
    for update in range(_UPDATES):
        job.spend(work.forward_backward(batch, iohmm.size) + work.EDIT)
        start, progress = int(job.rng.integers(total - batch + 1)), update / _UPDATES
        fresh = iohmm.expected_counts(steps.part(start, start + batch))[0]
        counts = fresh if counts is None else counts.blended(fresh, memory(progress), 1)
        if update % _UPDATES_A_CHOICE == 0:
            network.choose(counts, _FIRST_WEIGHT + (_LAST_WEIGHT - _FIRST_WEIGHT) * progress)
        iohmm = network.smoothed(counts, batch / rows * _FIRST_PULL * _PULL_GROWTH**progress)
    network.choose(iohmm.expected_counts(steps)[0], _LAST_WEIGHT)
    for _ in range(_LAST_PASSES):
        iohmm = network.smoothed(iohmm.expected_counts(steps)[0], _TOTAL_PULL)
    before, after = iohmm.sample(steps, job.rng)
    return encoding_of(job.history, domains, network.digits[:, before], network.digits[:, after])
