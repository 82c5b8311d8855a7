"""New states for a quantity whose labels show something that the program has no memory of."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..learning.local_search.edits import simplified
from ..learning.scoring import Job
from ..learning.structure.chains import Evidence, Parents, drawn
from ..learning.structure.counter_search import Target, tracked
from ..learning.structure.layering import MOST_VALUES
from ..learning.structure.sketches import Guess, action_columns, guess_from, rule_from, state_columns
from ..model import History, Variable
from ..model.expressions import Const, Expr, Flip, Ref, references, rewrite
from ..model.matrices import ranges
from .hosts import Grown, Host, Readout
from .readouts import roughly

_MOST_COUNTERS = 2
# A drawn path has the labels' worth of information or somewhat more, so rules are fitted at these multiples of it.
_SHARES = (2, 10)
# Only the steps just before a label say anything of a chain. Even on those, EM is this much slower than on a sensor.
_LEAD_UP, _MOST_LABELS, _SLOWNESS = 24, 2000, 6
# Between labels that lie far apart, EM leaves a little chance on what never happens.
_FAINT = 0.06


def _without_faint_coins(rule: Expr) -> Expr:
    def sure(node: Expr) -> Expr:
        faint = isinstance(node, Flip) and min(node.probability, 1 - node.probability) < _FAINT
        return Const(node.probability > 0.5) if isinstance(node, Flip) and faint else node

    return simplified(rewrite(rule, sure))


def _counted(job: Job, known: list[Guess], quantity: Variable, labels: np.ndarray) -> Iterator[Readout]:
    """A rule on latches, toggles and other counters."""
    counters = tracked(job, [Target(labels, quantity.size, [])], known, _MOST_COUNTERS, f"\0for {quantity.name}")
    if counters:
        columns = state_columns(known + counters, 0) + action_columns(job.history)
        rule = roughly(rule_from(quantity, columns, labels).rule)
        needed, grown = {ref.name for ref in references(rule)}, list[Grown]()
        for guess in reversed(counters):
            if guess.rule and guess.variable.name in needed:
                needed |= {ref.name for ref in references(guess.rule)}
                grown.insert(0, Grown(guess.variable, guess.rule, guess.init))
        yield Readout(rule, tuple(grown))


def _lead_ups(history: History, labels: np.ndarray) -> tuple[np.ndarray, History]:
    """The steps that lead up to a label within its episode, and those steps as a history of their own."""
    steps = np.flatnonzero(labels >= 0)[:_MOST_LABELS]
    begun = history.starts[np.searchsorted(history.starts, steps, side="right") - 1]
    kept = np.unique(ranges(np.maximum(begun, steps - _LEAD_UP), steps + 1))
    first = history.first_steps[kept] | (np.diff(kept, prepend=-2) > 1)
    columns = {name: column[kept] for name, column in history.columns.items()}
    return kept, replace(history, columns=columns, starts=np.flatnonzero(first))


def _chained(job: Job, known: list[Guess], quantity: Variable, labels: np.ndarray) -> Iterator[Readout]:
    """The quantity as a noisy state that remembers its own last value."""
    kept, history = _lead_ups(job.history, labels)
    job, labels = job.on(history), labels[kept]
    known = [Guess(guess.variable, guess.before[kept], guess.after[kept]) for guess in known]
    columns = state_columns(known, 0, "other state") + action_columns(history)
    evidence = Evidence(columns, np.full(len(history), -1), labels, range(len(columns)), _SLOWNESS)
    chain = evidence.best_chain(job, quantity.size, labels, Parents())
    guess = drawn(job, chain, Variable(f"\0grown {quantity.name}", quantity.values))
    inputs = state_columns([guess], 1) + [columns[i] for i in sorted(chain.parents.moving)]
    usual = Const(quantity.values[np.bincount(guess.before[history.starts]).argmax()])
    for share in _SHARES:
        rule = rule_from(guess.variable, inputs, guess.after, min(1.0, share * float(np.mean(labels >= 0)))).rule
        for option, init in itertools.product((rule, _without_faint_coins(rule)), (None, usual)):
            yield Readout(Ref(guess.variable.name), (Grown(guess.variable, roughly(option), init),))


def grown_readouts(job: Job, host: Host, quantity: Variable, labels: np.ndarray) -> list[Readout]:
    """Proposals, whose probabilities are still to be fitted. The job's history is the host's."""
    known = [guess_from(host.paths[0], state) for state in host.program.states]
    found = list(_counted(job, known, quantity, labels))
    if 2 <= quantity.size <= MOST_VALUES:
        found += _chained(job, known, quantity, labels)
    return list(dict.fromkeys(found))
