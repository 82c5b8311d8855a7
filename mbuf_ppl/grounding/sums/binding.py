"""From numbers at some steps of a history to a utility on a program, with any memory that only they show."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from ...budget import Budget
from ...inference.memory import unused_name
from ...inference.queries import sample_states
from ...inference.simulation import Trajectory
from ...learning.boards.memory import CounterSearch
from ...learning.structure.network import seen_columns
from ...model import History, Model
from ...model.expressions import Binary, Const, Expr, Ref, Unary, references
from ...model.matrices import plain_number, ranges
from ...model.percepts import REWARD
from .atoms import Atom, Situations, Vocabulary, atoms_of, product_of, readable
from .regression import Sum, best_sum, values_of

# The hidden states at a labelled step are drawn this often.
_PATHS = 24
# A counter must save this many bits beyond its own length, since thousands are tried. A binding gets this many.
_COUNTER_BITS, _MOST_COUNTERS = 12, 2
# Means that agree to so many decimals are one context, and a value that is new to a context costs these bits.
_DECIMALS, _VALUE_BITS = 6, 8
# A longer sum is bracketed in halves, so as not to nest deeply.
_LONGEST_CHAIN = 64


@dataclass(frozen=True, eq=False)
class Labels:
    """The `numbers` at some `steps` of a history, in order."""

    history: History
    steps: np.ndarray
    numbers: np.ndarray

    @cached_property
    def alone(self) -> "Labels":
        """With only the episodes that have any, each up to its last."""
        episodes = np.searchsorted(self.history.starts, self.steps, "right") - 1
        is_last = np.diff(episodes, append=-1) != 0
        rows = ranges(self.history.starts[episodes[is_last]], self.steps[is_last] + 1)
        columns = {name: column[rows] for name, column in self.history.columns.items()}
        history = replace(self.history, columns=columns, starts=np.flatnonzero(self.history.first_steps[rows]))
        return Labels(history, np.searchsorted(rows, self.steps), self.numbers)


@dataclass(frozen=True, eq=False)
class SumBinding:
    """`program` may have counters that the learned one lacks, which take `counter_bits`."""

    program: Model
    vocabulary: Vocabulary
    atoms: list[Atom]
    found: Sum
    counter_bits: float = 0.0

    @property
    def bits(self) -> float:
        return self.found.bits + self.found.label_bits + self.counter_bits

    @cached_property
    def utility(self) -> Expr:
        weights = self.found.weights.tolist()
        terms = [product_of([self.atoms[number] for number in term], self.program) for term in self.found.terms]
        pairs = [(weight, term) for weight, term in zip(weights[1:], terms, strict=True) if weight]
        if weights[0] or not pairs:
            pairs.append((weights[0], Const(1)))
        return _weighted_sum(sorted(pairs, key=lambda pair: pair[0] < 0))

    def without(self, is_dropped: np.ndarray, labels: int) -> "SumBinding":
        """Without some terms, each of which fitted one of so many `labels`. What they fitted counts as noise."""
        found, weights = self.found, self.found.weights[1:]
        noise = math.sqrt(found.noise**2 + (weights[is_dropped] ** 2).sum() / labels)
        terms = tuple(itertools.compress(found.terms, ~is_dropped))
        kept = np.append(found.weights[0], weights[~is_dropped])
        return replace(self, found=found._replace(terms=terms, weights=kept, noise=noise))

    def terms_on(self, path: Trajectory, steps: np.ndarray) -> np.ndarray:
        """Whether each term is other than zero, as [term, step], at some steps of a path of its program."""
        refs = readable(self.program, self.vocabulary.left_out)
        situations = {ref: self.program.variables[ref.name].numbers[path.column(ref)[None, steps]] for ref in refs}
        values = [np.prod([self.atoms[number].at(situations)[0] for number in term], 0) for term in self.found.terms]
        return np.reshape(values, (-1, len(steps))) != 0

    def expected(self, labels: Labels, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the utility at each labelled step, and the variance of a label there."""
        by_path = Atom((self.utility,), 0).at(_situations(self.program, self.vocabulary, labels, rng))
        return by_path.mean(0), by_path.var(0) + self.found.noise**2


def _weighted_sum(pairs: Sequence[tuple[float, Expr]]) -> Expr:
    def scaled(weight: float, term: Expr) -> Expr:
        number = Const(plain_number(weight))
        if term == Const(1) or abs(weight) == 1:
            return number if term == Const(1) else term if weight > 0 else Unary("-", term)
        return Binary("*", number, term)

    if len(pairs) > _LONGEST_CHAIN:
        return Binary("+", _weighted_sum(pairs[: len(pairs) // 2]), _weighted_sum(pairs[len(pairs) // 2 :]))
    total = scaled(*pairs[0])
    for weight, term in pairs[1:]:
        total = Binary("+" if weight > 0 else "-", total, scaled(abs(weight), term))
    return total


def _situations(program: Model, vocabulary: Vocabulary, labels: Labels, rng: np.random.Generator) -> Situations:
    labels = labels.alone
    paths = sample_states(program, labels.history, _PATHS if program.states else 1, seed=rng)
    drawn = {
        ref: program.variables[ref.name].numbers[np.array([path.column(ref)[labels.steps] for path in paths])]
        for ref in readable(program, vocabulary.left_out)
    }
    is_known = all((numbers == numbers[0]).all() for numbers in drawn.values())
    return {ref: numbers[:1] for ref, numbers in drawn.items()} if is_known else drawn


def _listing_bits(labels: Labels, contexts: np.ndarray) -> float:
    """The labels of each of the `contexts` [column, label], coded by a Chinese restaurant process.

    Labels may be exact but for a coin in one context. Under a single normal noise, whatever fitted a few of those coins
    would save many bits on every label.
    """
    totals = np.unique(contexts, axis=1, return_counts=True)[1]
    counts = np.unique(np.vstack([contexts, labels.numbers]), axis=1, return_counts=True)[1]
    nats = gammaln(totals + 1).sum() - gammaln(counts).sum()
    return float(nats / math.log(2) + _VALUE_BITS * len(counts))


def _regressed(
    program: Model, vocabulary: Vocabulary, labels: Labels, rng: np.random.Generator, budget: Budget
) -> tuple[SumBinding, np.ndarray]:
    """Also its mean at each label. The seen reward can hide better terms, so it is tried both ways."""
    situations = _situations(program, vocabulary, labels, rng)
    actions = [labels.history.columns[action.name][labels.steps] for action in program.actions]

    def by(refs: Sequence[Ref]) -> tuple[SumBinding, np.ndarray]:
        atoms = atoms_of(program, {ref: situations[ref] for ref in refs}, vocabulary)
        values = np.array([atom.at(situations) for atom in atoms], np.float32)
        bits, parts = np.array([(atom.bits, len(atom.parts)) for atom in atoms]).T
        found = best_sum(values, bits, parts, labels.numbers, budget)
        means = values_of(found, values).mean(0)
        listed = _listing_bits(labels, np.vstack([means.round(_DECIMALS), *actions]))
        return SumBinding(program, vocabulary, atoms, found._replace(label_bits=min(found.label_bits, listed))), means

    fits = [by(list(situations))]
    if Ref(REWARD) in references(fits[0][0].utility):
        fits.append(by([ref for ref in situations if ref != Ref(REWARD)]))
    return min(fits, key=lambda fit: fit[0].bits)


def _with_counter(binding: SumBinding, means: np.ndarray, labels: Labels, budget: Budget) -> Model | None:
    """With the counter that goes best with the residuals: by its value, its move, or its value times the utility."""
    program, history = binding.program, labels.alone.history
    refs = [ref for ref in readable(program, binding.vocabulary.left_out) if ref.name in history.columns]
    columns = [seen_columns(history, ref.lag, [ref.name])[0] for ref in refs]
    steps = labels.alone.steps - np.searchsorted(history.starts, labels.alone.steps, "right")
    residuals, least = labels.numbers - means, len(means) * (binding.found.noise / 100) ** 2

    def worth(before: np.ndarray, after: np.ndarray) -> float:
        is_on = after[steps] == after.max()
        design = np.column_stack([np.ones(len(steps)), means, is_on, is_on * means, is_on & (before != after)[steps]])
        left = residuals - design @ np.linalg.lstsq(design, residuals)[0]
        return len(steps) / 2 * math.log2((residuals @ residuals + least) / (left @ left + least)) - _COUNTER_BITS

    guess = CounterSearch(history, columns, len(history), budget).best(unused_name(program, "remembered"), worth)
    if guess is None or guess.rule is None or guess.init is None:
        return None
    name = guess.variable.name
    rules, init = {**program.rules, name: guess.rule}, {**program.init, name: guess.init}
    return replace(program, states=(*program.states, guess.variable), rules=rules, init=init)


def bound_sum(
    program: Model, vocabulary: Vocabulary, labels: Labels, rng: np.random.Generator, budget: Budget
) -> SumBinding:
    """The best that was found, and not a proven optimum."""
    binding, means = _regressed(program, vocabulary, labels, rng, budget)
    for _ in range(_MOST_COUNTERS * vocabulary.may_count):
        if binding.found.is_exact or not (longer := _with_counter(binding, means, labels, budget)):
            break
        trial, trial_means = _regressed(longer, vocabulary, labels, rng, budget)
        added = longer.length_bits - binding.program.length_bits + _COUNTER_BITS
        trial = replace(trial, counter_bits=binding.counter_bits + added)
        if trial.bits >= binding.bits:
            break
        binding, means = trial, trial_means
    return binding
